"""Work whose arrays are sized by its numbers, and so must run on NumPy, called from traced code.

JAX calls back to the direct engine. As in `pointwise`, slopes come from each lane's small Jacobian, to any order.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax.backend.arrays import broadcasting, is_direct, on_numpy, working_dtype
from qjax.backend.derivatives import perturbed
from qjax.backend.dual import Value
from qjax.backend.engines import unmetered
from qjax.backend.platforms import require_cpu
from qjax.backend.pointwise import LaneFunction, Pointwise, WithJacobian, as_lanes, as_points, is_staged, points_shape

Tile = TypeVar("Tile")
Shape = tuple[int, ...]


def on_host(function: Callable[[Tile], Sequence[Array]], tile: Tile, shapes: Sequence[Shape]) -> list[Array]:
    """`function(tile)` in the direct engine, from either. It gives floats of these `shapes` in each lane."""
    if is_direct():
        return list(function(tile))
    require_cpu()
    leaves, layout = jax.tree.flatten(tile)
    lanes = max(x.shape[-1] for x in leaves)
    columns = [jnp.broadcast_to(x, (*x.shape[:-1], lanes)) for x in leaves]
    return _called_back(lambda columns: list(function(jax.tree.unflatten(layout, columns))), shapes, columns)


def at_points_on_host(
    function: LaneFunction, arguments: Sequence[Value], ranks: tuple[int, ...], shapes: Sequence[Shape]
) -> list[Value]:
    """As `Pointwise.at_points`, but traced code calls back to it, and so must know its results' `shapes`."""
    if not is_staged(arguments):
        return Pointwise(function, ranks).at_points(arguments)
    points = points_shape(arguments, ranks)
    columns = [as_lanes(jnp, jnp.asarray(x), rank, points) for x, rank in zip(arguments, ranks, strict=True)]
    return [as_points(jnp, x, points) for x in on_host(function, columns, shapes)]


def _called_back(function: LaneFunction, shapes: Sequence[Shape], columns: list[Array]) -> list[Array]:
    owns, lanes, dtype = [x.shape[:-1] for x in columns], columns[0].shape[-1], working_dtype()

    def run(*arguments: Array) -> list[np.ndarray]:
        """The first axes that `vmap` adds become further lanes."""
        mapped = arguments[0].shape[: -1 - len(owns[0])]
        copies = math.prod(mapped)
        stacks = [np.asarray(x, float).reshape(copies, *own, lanes) for x, own in zip(arguments, owns, strict=True)]
        with jax.enable_x64(dtype == np.float64), on_numpy(), unmetered():
            results = function([np.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], copies * lanes) for x in stacks])
        wide = (np.broadcast_to(x, (*x.shape[:-1], copies * lanes)) for x in results)
        stacks = [np.moveaxis(x.reshape(*x.shape[:-1], copies, lanes), -2, 0) for x in wide]
        return [x.reshape(mapped + x.shape[1:]).astype(dtype) for x in stacks]

    @jax.custom_jvp
    def call(columns: list[Array]) -> list[Array]:
        results = [jax.ShapeDtypeStruct((*shape, lanes), dtype) for shape in shapes]
        return jax.pure_callback(run, results, *columns, vmap_method="broadcast_all")

    def with_slopes(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[list[Array], list[Array]]:
        moving, directions = perturbed(tangents[0])
        wider = [shape + own for shape in shapes for own in [(), *(owns[i] for i in moving)]]
        results, stride = _called_back(WithJacobian(function, tuple(moving)), wider, primals[0]), 1 + len(moving)

        def slope(first: int) -> Array:
            pairs = zip(results[first + 1 : first + stride], directions, strict=True)
            return jnp.sum(jnp.stack([jnp.sum(x * dx, axis=range(-dx.ndim, -1)) for x, dx in pairs]), axis=0)

        return results[::stride], [slope(first) for first in range(0, len(results), stride)]

    call.defjvp(broadcasting(with_slopes), symbolic_zeros=True)
    return call(columns)
