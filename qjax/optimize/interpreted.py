"""A search in the direct engine: traced once with the solver left out, and then interpreted.

The trace has a hole where the queue is solved, which the direct engine fills. The integers pass through that hole as
data, so one trace serves all their values, and they are searched side by side, as the basins are.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from qjax.backend import dual
from qjax.backend.arrays import broadcasting, on_jax, working_dtype
from qjax.backend.jaxprs.interpreter import interpret, lanes_at_once
from qjax.backend.jaxprs.program import ArrayType, Program, from_jaxpr
from qjax.backend.pointwise import Pointwise
from qjax.backend.shapes import Lanes, Scalar
from qjax.backend.tiles import in_groups, in_parts
from qjax.core.kinds import Count, Padded, bound_for
from qjax.core.lanes import leaf_ranks
from qjax.core.model import Model
from qjax.core.solution import Solution
from qjax.core.solving import solve_tile


def solve_in_the_hole(
    model: Model, integers: Mapping[str, Scalar], tol: Scalar, method: str, names: Sequence[str]
) -> Solution:
    """While a search is traced: the solution at one point of a prepared model, with these values for its integers."""
    leaves, layout = jax.tree.flatten(model)
    solving = _SolvingByIntegers(layout, tuple(integers), method, tuple(names))
    call = Pointwise(solving, leaf_ranks(model) + (0,) * (len(integers) + 1), count=len(names) + 2)
    *values, status, error = call.at_points([*leaves, *jax.lax.stop_gradient([*integers.values(), tol])])
    return Solution(dict(zip(names, values, strict=True)), status.astype(np.int8), error, method)


@dataclass(frozen=True)
class _SolvingByIntegers:
    """From a tile's leaves, the integers at `paths` and `tol`, to the named measures, the status and the error."""

    layout: PyTreeDef
    paths: tuple[str, ...]
    method: str
    names: tuple[str, ...]

    def __call__(self, columns: list[Lanes]) -> list[Lanes]:
        count = self.layout.num_leaves
        *integers, tol = map(dual.plain, columns[count:])
        tile = jax.tree.unflatten(self.layout, [x.astype(float) for x in columns[:count]])
        return self._grouped(tile, dict(zip(self.paths, integers, strict=True)), tol)

    def _grouped(self, tile: Model, integers: dict[str, np.ndarray], tol: Lanes) -> list[Lanes]:
        """The lanes are parted by one integer after another: by its value, or by its bound if it is padded."""
        if not integers:
            return [x.astype(float) for x in jax.tree.leaves(solve_tile(tile, tol, self.method, self.names))]
        path = next(iter(integers))
        padded = isinstance(kind := tile.kind_of(path), Count) and kind.padded
        distinct, which = np.unique(integers[path].astype(int), return_inverse=True)
        keys = np.array([bound_for(n) if padded else n for n in distinct.tolist()])[which]

        def solve(key: float, part: tuple[Model, dict[str, np.ndarray], Lanes]) -> list[Lanes]:
            tile, rest, tol = part[0], dict(part[1]), part[2]
            values = rest.pop(path).astype(float)
            return self._grouped(tile._unchecked({path: Padded(values, int(key)) if padded else int(key)}), rest, tol)  # type: ignore[arg-type]

        return in_groups(solve, keys, (tile, integers, tol))


@dataclass(frozen=True)
class Interpreted:
    """A function of a pytree at one point, as a function of its leaves in many lanes. Equal ones share a trace."""

    function: Callable[..., object]
    settings: tuple[object, ...]  # its further arguments, which are static
    layout: PyTreeDef
    types: tuple[ArrayType, ...]

    @classmethod
    def of(cls, function: Callable[..., object], settings: tuple[object, ...], example: object) -> "Interpreted":
        """The `example` has the shapes of one point."""
        leaves, layout = jax.tree.flatten(example)
        types = (ArrayType(x.shape, working_dtype() if x.dtype.kind == "f" else x.dtype) for x in leaves)
        return cls(function, settings, layout, tuple(types))

    def __call__(self, columns: list[Array]) -> list[Array]:
        program = _traced(self)[0]
        return in_parts(functools.partial(interpret, program), columns, lanes_at_once(program))

    @property
    def results(self) -> PyTreeDef:
        return _traced(self)[1]


@functools.lru_cache(maxsize=64)
def _traced(call: Interpreted) -> tuple[Program, PyTreeDef]:
    @broadcasting
    def function(leaves: list[Array]) -> object:
        return call.function(jax.tree.unflatten(call.layout, leaves), *call.settings)

    with on_jax():
        closed, shapes = jax.make_jaxpr(function, return_shape=True)([jax.ShapeDtypeStruct(*x) for x in call.types])
    return from_jaxpr(closed), jax.tree.structure(shapes)
