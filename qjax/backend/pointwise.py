"""A function that runs on NumPy, as JAX sees it: one that `jax.grad` can pass without tracing it.

Outside `jit`, a derivative rule is given concrete numbers. So the rule here finds each point's small Jacobian with
dual numbers, and hands JAX a product with it, which JAX can transpose. Applied to itself it gives any order.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import mlir

from qjax.backend import dual
from qjax.backend.arrays import on_numpy, working_dtype, xp
from qjax.backend.derivatives import perturbed
from qjax.backend.dual import Value
from qjax.backend.tiles import DIRECT_NUMBERS, DIRECT_TILE, in_parts

LaneFunction = Callable[[list[Value]], list[Value]]

_probe = Primitive("probe")
_probe.def_impl(lambda: np.False_)
_probe.def_abstract_eval(lambda: jax.core.ShapedArray((), bool))
mlir.register_lowering(_probe, mlir.lower_fun(lambda: False, multiple_results=False))  # a kernel may keep dead code

_call = Primitive("pointwise")  # only the interpreter can run it
_call.multiple_results = True
_call.def_abstract_eval(lambda *_, function: [jax.core.ShapedArray((), working_dtype())] * function.count)


def is_traced(tree: object) -> bool:
    """Whether a JAX transform has a hold on some leaf."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staged(tree: object) -> bool:
    """Whether the numbers are out of reach, as under `jit` or `vmap`. Under `grad` alone they are not."""
    return isinstance(_probe.bind(), jax.core.Tracer) or any(_concrete(x) is None for x in jax.tree.leaves(tree))


def _concrete(x: Value) -> Value:
    return x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x


@dataclass(frozen=True)
class Pointwise:
    """A lane-wise `function` of a list of arrays, to be called on arrays of points.

    Attributes:
        ranks: for each argument, how many of its last axes belong to one point. Those before them broadcast.
        count: for a call inside an interpreted program, how many results there are. Each is then a real scalar.
    """

    function: LaneFunction
    ranks: tuple[int, ...]
    count: int = 0

    def __call__(self, columns: list[Value]) -> list[Value]:
        return self.function(columns)

    def at_points(self, arguments: Sequence[Value]) -> list[Value]:
        """The results, each with the points' axes first."""
        if not is_traced(arguments):
            return self._evaluate(arguments)
        differentiable = jax.custom_jvp(self._evaluate)
        differentiable.defjvp(self._jvp, symbolic_zeros=True)
        return differentiable(list(arguments))

    def _evaluate(self, arguments: Sequence[Value]) -> list[Value]:
        if is_traced(arguments):
            return _call.bind(*arguments, function=self)
        shape, dtype = points_shape(arguments, self.ranks), working_dtype()
        columns = self.columns(arguments, shape)
        with on_numpy():
            results = in_parts(self.function, columns, _width(columns))
        return [as_points(np, x.astype(dtype) if x.dtype.kind == "f" else x, shape) for x in results]

    def columns(self, arguments: Sequence[Value], shape: tuple[int, ...]) -> list[np.ndarray]:
        """The arguments as the function takes them, for points of this `shape`."""
        columns = [as_lanes(np, np.asarray(x), rank, shape) for x, rank in zip(arguments, self.ranks, strict=True)]
        return [x.astype(float, copy=False) if x.dtype.kind == "f" else x for x in columns]

    def _jvp(self, primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[list[Value], list[Value]]:
        moving, directions = perturbed(tangents[0])
        values, slopes = self.with_slopes(primals[0], moving)
        return values, slopes(directions)

    def with_slopes(self, arguments: list[Value], moving: list[int]) -> tuple[list[Value], LaneFunction]:
        """The results, and the linear function from directions in the `moving` arguments to their slopes."""
        wider = Pointwise(WithJacobian(self.function, tuple(moving)), self.ranks, self.count * (1 + len(moving)))
        results, stride = wider.at_points(arguments), 1 + len(moving)
        ranks, points = [self.ranks[i] for i in moving], len(points_shape(arguments, self.ranks))

        def slope(first: int, directions: list[Array]) -> Array | SymbolicZero:
            value, *jacobians = results[first : first + stride]
            if value.dtype.kind != "f":
                return no_slope(value)
            terms = map(functools.partial(_contracted, value.ndim - points), jacobians, directions, ranks)
            change, known = functools.reduce(jnp.add, terms), _concrete(value)
            if known is None or not np.isnan(known).any():
                return change
            return jnp.where(np.isnan(known), 0, change)  # or a NaN would flow back from a point that has no answer

        return results[::stride], lambda directions: [slope(k, directions) for k in range(0, len(results), stride)]


def no_slope(integers: Array) -> SymbolicZero:
    return SymbolicZero(jax.core.ShapedArray(integers.shape, jax.dtypes.float0))


def _contracted(own: int, jacobian: Array, direction: Array, rank: int) -> Array:
    """A Jacobian over the points, `own` axes of the result and `rank` of the argument, times a direction."""
    if own and direction.ndim > rank:
        direction = jnp.expand_dims(direction, range(-rank - own, -rank))
    change = jnp.broadcast_to(direction, jacobian.shape) * jacobian
    return change.sum(axis=tuple(range(-rank, 0))) if rank else change


@dataclass(frozen=True)
class WithJacobian:
    """Each result of a function, followed by its slopes in each of the `moving` arguments."""

    function: LaneFunction
    moving: tuple[int, ...]

    def __call__(self, columns: list[Value]) -> list[Value]:
        shapes, lanes = [columns[i].shape[:-1] for i in self.moving], columns[0].shape[-1]
        firsts = np.cumsum([0, *map(math.prod, shapes)])

        def along(numbers: np.ndarray) -> list[list[Value]]:
            """Every lane has a copy for each direction, and these are the `numbers` of some."""
            (direction, lane), tag = np.divmod(numbers, lanes), dual.new_tag()
            copies = [x[..., lane] for x in columns]
            for i, shape, first in zip(self.moving, shapes, firsts, strict=False):
                unit = np.arange(math.prod(shape))[:, None] == direction - first
                copies[i] = dual.Dual(copies[i], unit.reshape(copies[i].shape).astype(float), tag)
            parts = (dual.filled_parts(x, tag) for x in self.function(copies))
            return [[xp.broadcast_to(x, (*x.shape[:-1], len(numbers))) for x in pair] for pair in parts]

        results = []
        for value, slopes in in_parts(along, np.arange(firsts[-1] * lanes), _width(columns)):
            own = value.shape[:-1]
            blocks = (slopes[..., first * lanes : last * lanes] for first, last in itertools.pairwise(firsts))
            results += [
                value[..., :lanes],
                *(x.reshape(*own, *shape, lanes) for x, shape in zip(blocks, shapes, strict=True)),
            ]
        return results


def _width(columns: Sequence[Value]) -> int:
    return min(DIRECT_TILE, 8 * DIRECT_NUMBERS // max(1, *(math.prod(x.shape[:-1]) for x in columns)))


def points_shape(arguments: Sequence[Value], ranks: Sequence[int]) -> tuple[int, ...]:
    return np.broadcast_shapes(*{np.shape(x)[: np.ndim(x) - rank] for x, rank in zip(arguments, ranks, strict=True)})


def as_lanes(module: Value, x: Value, rank: int, shape: tuple[int, ...]) -> Value:
    """An argument with its points, broadcast to `shape`, as lanes. With no points there is one lane, switched off."""
    own = x.shape[x.ndim - rank :]
    if not math.prod(shape):
        return module.full((*own, 1), np.nan, x.dtype)
    if not shape:
        return x[..., None]
    return module.moveaxis(module.broadcast_to(x, shape + own).reshape(math.prod(shape), *own), 0, -1)


def as_points(module: Value, x: Value, shape: tuple[int, ...]) -> Value:
    """A result with its lanes as the first axes, of this `shape`."""
    if not shape:
        return x[..., 0]
    size, own = math.prod(shape), x.shape[:-1]
    return module.moveaxis(module.broadcast_to(x[..., :size], (*own, size)), -1, 0).reshape(shape + own)
