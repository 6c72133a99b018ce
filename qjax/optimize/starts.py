"""Where to start: a fixed spread of points is solved, and each that beats its neighbours marks a basin."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.spatial import KDTree

from qjax.backend.shapes import Floats, Integers
from qjax.core.status import Status
from qjax.optimize.problem import VIOLATING, Problem, Rank, positive


@functools.cache
def _spread(count: int, dimensions: int) -> tuple[Floats, Integers]:
    """Up to `count` evenly spread points of the unit cube, some on its faces, and the neighbours of each."""
    golden = 2.0  # generalised to the dimension: the steps of a low-discrepancy sequence are its inverse powers
    for _ in range(60):
        golden = (1 + golden) ** (1 / (dimensions + 1))
    points = (0.5 + np.arange(count)[:, None] * golden ** -np.arange(1, dimensions + 1)) % 1
    points = np.unique(np.clip(1.1 * points - 0.05, 0, 1), axis=0)
    nearest = range(min(2, len(points)), min(3 * dimensions + 1, len(points)) + 1)  # the first is the point itself
    return points, KDTree(points).query(points, list(nearest))[1]


def screen(problem: Problem, count: int) -> tuple[Array, Rank, Array]:
    """The points, their ranks, and which are worth a descent. The queue's own parameters are the last point."""
    spread, neighbours = _spread(count, len(problem.box.paths))
    parts = jnp.asarray(spread, problem.tol.dtype), problem.box.position(problem.model._reals())[None]
    reals = (jax.vmap(problem.box.values)(part) for part in parts)  # apart, since a batch shares the first
    points, values = jnp.concatenate(parts), problem.values_at_each(jax.tree.map(jnp.append, *reals))

    shortfall = jnp.where((values.status == Status.OK)[:, None], jnp.maximum(-values.limits, 0), 0)
    violation = jnp.sum(shortfall / positive(shortfall.max(axis=0)), axis=1)
    rank = Rank.of(values, violation == 0, violation)
    beaten = Rank(*(x[neighbours] for x in rank)).beats(Rank(*(x[:-1, None] for x in rank))).any(axis=1)
    basin = jnp.append(~beaten, False) & (rank.tier <= jnp.maximum(rank.tier.min(), VIOLATING))

    # A basin narrower than the spread may hide beside the best points, so a few of them are tried regardless.
    def add_next_best(_: int, chosen: Array) -> Array:
        return chosen | (jnp.arange(len(points)) == rank.best(among=~chosen))

    return points, rank, basin | lax.fori_loop(0, 1 + min(count // 256, 8), add_next_best, jnp.zeros_like(basin))
