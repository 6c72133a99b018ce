"""A function on NumPy that has a pass backwards, which `jax.grad` takes in the place of a Jacobian.

Its slopes are a linear primitive. Transposed at concrete numbers, that is the pass backwards. Under any other
transform it is the product with the Jacobian that `pointwise` gives.
"""

import functools
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from qjax.backend.arrays import on_numpy, working_dtype
from qjax.backend.derivatives import perturbed
from qjax.backend.dual import Value
from qjax.backend.pointwise import Pointwise, as_lanes, as_points, is_traced, no_slope, points_shape
from qjax.backend.shapes import Floats


class Linearized(NamedTuple):
    """A function's results in one lane.

    From a weight for each number in them, `pull` gives the gradient of the weighted sum in each of some arguments.
    """

    results: list[np.ndarray]
    pull: Callable[[list[Floats]], list[Floats]]


@dataclass(frozen=True, kw_only=True)
class WithAdjoint(Pointwise):
    """The gradients in its `reversible` arguments are found a point at a time, by a pass backwards.

    Attributes:
        linearized: of the arguments in one lane, and the numbers of some reversible ones. Where it gives None, or a
            gradient that is not finite, the Jacobian is used after all.
    """

    reversible: tuple[int, ...]
    linearized: Callable[[list[Floats], Sequence[int]], Linearized | None]

    def _jvp(self, primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[list[Value], list[Value]]:
        arguments, moving = primals[0], dict(zip(*perturbed(tangents[0]), strict=True))
        chosen = {i: moving.pop(i) for i in self.reversible if is_traced(moving.get(i))}  # else it is forward mode
        if not chosen or is_traced(arguments) or (linear := _Slopes.at(self, arguments, list(chosen))) is None:
            return super()._jvp(primals, tangents)
        slopes = _applied(linear, (jnp.broadcast_to(x, linear.shape_of(i)) for i, x in chosen.items()))
        if moving:
            others = self.with_slopes(arguments, list(moving))[1](list(moving.values()))
            slopes = list(map(jnp.add, slopes, _real(others)))
        rest = iter(slopes)
        return linear.results, [next(rest) if x.dtype.kind == "f" else no_slope(x) for x in linear.results]


def _real(slopes: Sequence[Array | SymbolicZero]) -> list[Array]:
    return [x for x in slopes if not isinstance(x, SymbolicZero)]


class _Slopes:
    """The linear map from directions in the `chosen` arguments, at every point, to the slopes of the real results."""

    def __init__(
        self, function: WithAdjoint, arguments: list[Value], chosen: list[int], lanes: list[Linearized]
    ) -> None:
        self._function, self._arguments, self._chosen, self._lanes = function, arguments, chosen, lanes
        self._points = points_shape(arguments, function.ranks)
        self.results = self._at_points([lane.results for lane in lanes])
        self.shapes = [jax.core.ShapedArray(x.shape, x.dtype) for x in self.results if x.dtype.kind == "f"]

    @classmethod
    def at(cls, function: WithAdjoint, arguments: Sequence[Value], chosen: list[int]) -> "_Slopes | None":
        arguments, lanes = [np.array(x) for x in arguments], []  # copies, since they may be needed much later
        points = points_shape(arguments, function.ranks)
        columns = function.columns(arguments, points)
        for k in range(columns[0].shape[-1]):
            with on_numpy():
                if (lane := function.linearized([x[..., k : k + 1] for x in columns], chosen)) is None:
                    return None
            lanes.append(lane)
        return cls(function, arguments, chosen, lanes)

    def shape_of(self, argument: int) -> tuple[int, ...]:
        x = self._arguments[argument]
        return self._points + x.shape[x.ndim - self._function.ranks[argument] :]

    def pushed(self, *directions: Array) -> list[Array]:
        return _real(self._by_jacobian(list(directions)))

    def pulled(self, weights: list[Array]) -> list[Array]:
        if not is_traced(weights):
            gradients = self._backwards(weights)
            if all(np.isfinite(x).all() for x in gradients):
                return gradients
        directions = (jax.ShapeDtypeStruct(self.shape_of(i), working_dtype()) for i in self._chosen)
        return list(jax.linear_transpose(self.pushed, *directions)(weights))

    @functools.cached_property
    def _by_jacobian(self) -> Callable[[list[Array]], list[Value]]:
        return self._function.with_slopes(self._arguments, self._chosen)[1]

    def _backwards(self, weights: list[Array]) -> list[Value]:
        rest = iter(weights)
        given = (np.asarray(next(rest), float) if x.dtype.kind == "f" else np.zeros(x.shape) for x in self.results)
        columns = [as_lanes(np, x, x.ndim - len(self._points), self._points) for x in given]
        with on_numpy():
            found = [lane.pull([x[..., k : k + 1] for x in columns]) for k, lane in enumerate(self._lanes)]
        return self._at_points(found)

    def _at_points(self, lanes: list[list[np.ndarray]]) -> list[Value]:
        joined = (np.concatenate(parts, axis=-1) for parts in zip(*lanes, strict=True))
        return [as_points(np, x.astype(working_dtype()) if x.dtype.kind == "f" else x, self._points) for x in joined]


# JAX's caches keep a primitive's parameters alive, unless they are jaxprs. So an empty one stands for each linear map.
_maps = weakref.WeakKeyDictionary[Jaxpr, _Slopes]()


def _applied(linear: _Slopes, directions: Iterable[Array]) -> list[Array]:
    _maps[key := jax.make_jaxpr(lambda: ())().jaxpr.replace()] = linear
    return _slopes.bind(*directions, key=key)


def _pushed(*directions: Array, key: Jaxpr) -> list[Array]:
    return _maps[key].pushed(*directions)


def _transposed(weights: list[Array], *_: object, key: Jaxpr) -> list[Array]:
    return _maps[key].pulled([np.zeros(x.aval.shape, x.aval.dtype) if type(x) is ad.Zero else x for x in weights])


def _mapped(directions: Sequence[Array], axes: Sequence[int | None], *, key: Jaxpr) -> tuple[list[Array], list[int]]:
    return jax.vmap(_maps[key].pushed, tuple(axes))(*directions), [0] * len(_maps[key].shapes)


_slopes = Primitive("slopes")
_slopes.multiple_results = True
_slopes.def_impl(_pushed)
_slopes.def_abstract_eval(lambda *_, key: _maps[key].shapes)
ad.deflinear2(_slopes, _transposed)
batching.primitive_batchers[_slopes] = _mapped
mlir.register_lowering(_slopes, mlir.lower_fun(_pushed), cacheable=False)
