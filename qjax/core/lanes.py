"""Turning a user's model, with parameters of any shapes, into the tiles that solvers work on.

In a tile every leaf has the lanes as its last axis. A real parameter or a padded count is one value a lane.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax.backend.arrays import stop_gradient, working_dtype, xp
from qjax.backend.compiling import FOR_DENSE_BLOCKS, Options
from qjax.backend.fusion import as_one_kernel
from qjax.backend.pointwise import as_lanes, as_points, points_shape
from qjax.backend.shapes import Lanes
from qjax.backend.tiles import map_tiles
from qjax.core.kinds import Count, Interval, Kind, Padded, bound_for
from qjax.core.record import Record

R = TypeVar("R", bound=Record)
Result = TypeVar("Result")


def with_padded_counts(model: R, bound: Callable[[int], int] = bound_for) -> R:
    """The model with its padded counts as leaves, so that all counts under one bound share their code."""
    counts = {
        path: Padded(value, bound(value))
        for path, kind, value in model._walk()
        if type(kind) is Count and kind.padded and value is not None
    }
    return model._unchecked(counts) if counts else model


def prepared(model: R, bound: Callable[[int], int] = bound_for) -> R:
    """The model with padded counts as leaves and every leaf in one dtype, so that equal structures compile once."""
    dtype = working_dtype()

    def converted(leaf: Array | float) -> Array | np.ndarray:
        if not isinstance(leaf, jax.core.Tracer):
            return np.asarray(leaf, dtype)
        return jnp.asarray(leaf, dtype)

    return jax.tree.map(converted, with_padded_counts(model, bound))


def one_lane(model: R) -> R:
    """A model at one point, as a tile for the direct engine."""
    return jax.tree.map(lambda x: np.asarray(x, float)[..., None], prepared(model))


def leaf_paths(model: Record) -> dict[str, Kind]:
    """The path and the kind of each leaf, in order."""
    return {
        path: kind.of(value)
        for path, kind, value in model._walk()
        if isinstance(value, Padded) or not (kind.static or value is None or isinstance(value, Record))
    }


def leaf_kinds(model: Record) -> list[Kind]:
    return list(leaf_paths(model).values())


def positive_leaves(model: Record) -> list[bool]:
    """Which of them cannot be 0 or less."""
    return [isinstance(kind, Interval) and kind.low >= 0 and not kind.holds(0) for kind in leaf_kinds(model)]


def leaf_ranks(model: Record) -> tuple[int, ...]:
    """For each leaf, how many of its last axes belong to one point."""
    return tuple(kind.rank for kind in leaf_kinds(model))


def count_points(model: Record) -> int:
    model = prepared(model)
    return math.prod(points_shape(jax.tree.leaves(model), leaf_ranks(model)))


def options_for(model: Record, usual: Options) -> Options:
    """With what XLA is to compile some work on this model."""
    return FOR_DENSE_BLOCKS if model._has_dense_blocks() else usual


def lane_marks(tile: Record) -> Lanes:
    """0 in each lane of a tile, or NaN in one that is switched off."""
    leaves = jax.tree.leaves(tile)
    if not leaves:
        return xp.zeros(1, working_dtype())
    return 0 * stop_gradient(leaves[0])[(0,) * (leaves[0].ndim - 1)]


def varying(model: Record) -> list[int]:
    """Which leaves vary by point. The others are arrays that all points share."""
    pairs = zip(jax.tree.leaves(model), leaf_ranks(model), strict=True)
    return [i for i, (leaf, rank) in enumerate(pairs) if not rank or leaf.ndim > rank]


def split(model: R, chosen: Sequence[int] | None = None) -> tuple[list[Array], Callable[[list[Array]], R]]:
    """The leaves that are `varying`, or else `chosen`; and what makes a tile from one column of lanes for each."""
    (leaves, layout), chosen = jax.tree.flatten(model), varying(model) if chosen is None else chosen

    def tile(columns: list[Array]) -> R:
        given, width = dict(zip(chosen, columns, strict=False)), columns[0].shape[-1]
        widened = [
            given[i] if i in given else xp.broadcast_to(x[..., None], (*x.shape, width)) for i, x in enumerate(leaves)
        ]
        return jax.tree.unflatten(layout, widened)

    return [leaves[i] for i in chosen] or [np.zeros((), working_dtype())], tile


def over_points(function: Callable[[R], Result], model: R) -> Result:
    """Trace a function of a tile at every point of a prepared model. In each result the points' axes come first."""
    leaves, tile = split(model)
    ranks = [leaf_ranks(model)[i] for i in varying(model)] or [0]
    shape = points_shape(leaves, ranks)
    columns = [as_lanes(jnp, jnp.asarray(leaf), rank, shape) for leaf, rank in zip(leaves, ranks, strict=True)]
    results = map_tiles(as_one_kernel(lambda columns: function(tile(columns))), columns)
    return jax.tree.map(lambda x: as_points(jnp, x, shape), results)
