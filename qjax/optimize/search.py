"""The optimum of one problem: screen, descend into each basin, polish the best, and differentiate it implicitly."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from qjax.backend.arrays import broadcasting
from qjax.backend.derivatives import holding_the_rest, perturbed
from qjax.backend.loops import select
from qjax.optimize.descent import Descent, Searcher
from qjax.optimize.polish import polish
from qjax.optimize.problem import FEASIBLE, USELESS, Problem, Rank, norm, positive
from qjax.optimize.starts import screen
from qjax.optimize.tolerances import Tolerances

_Turn = tuple[Array, Array, tuple[Descent, Array]]  # descents so far, the basins that are left, and the best


class Effort(NamedTuple):
    """How to search."""

    starts: int  # points screened
    descents: int  # at most, from the best basins among them
    path_length: int
    optimizer: optax.GradientTransformation | None  # the user's own
    direct: bool = False  # whether the search is for the direct engine, which descends into all the basins at once

    def stepper(self, size: int) -> optax.GradientTransformationExtraArgs:
        """The optimiser for so many parameters. By default it is L-BFGS."""
        default = optax.lbfgs(memory_size=min(2 * size + 1, 10), linesearch=None)
        return optax.with_extra_args_support(default if self.optimizer is None else self.optimizer)


class Found(NamedTuple):
    """The best point that was found. `rank` has its cost, if it is feasible."""

    u: Array
    multipliers: Array
    rank: Rank
    binding: Array  # for the limits, then the lower faces, then the upper faces
    sides: Array
    optimal: Array
    path: Array


def _best_descent(problem: Problem, effort: Effort) -> tuple[Descent, Array]:
    """The best of the descents from each basin, with the kinks held to each combination of sides; and its sides."""
    points, rank, basins = screen(problem, effort.starts)
    dtype, size = points.dtype, points.shape[1]
    combinations = jnp.array(list(itertools.product([1, -1], repeat=problem.kinks)), dtype)
    searcher = Searcher(problem, effort.stepper(size), guarded=effort.optimizer is None, path_length=effort.path_length)
    if effort.direct:
        return _all_at_once(searcher, points, rank.first(effort.descents, among=basins), combinations)

    def advance(state: _Turn) -> _Turn:
        n, basins, best = state
        start, sides = rank.best(among=basins), combinations[n % len(combinations)]
        found = searcher.descend(points[start], sides)
        used = ((n + 1) % len(combinations) == 0) & (jnp.arange(len(points)) == start)
        return n + 1, basins & ~used, select(found.rank.beats(best[0].rank), (found, sides), best)

    multipliers = jnp.zeros(problem.constraints + problem.kinks, dtype)
    path = jnp.full((effort.path_length, size + 1), jnp.nan, dtype)
    nothing = Descent(points[0], multipliers, Rank(jnp.asarray(USELESS), jnp.asarray(jnp.inf, dtype)), path)
    limit, first = effort.descents * len(combinations), (jnp.asarray(0), basins, (nothing, combinations[0]))
    return lax.while_loop(lambda state: (state[0] < limit) & state[1].any(), advance, first)[2]


def _all_at_once(searcher: Searcher, points: Array, starts: Array, combinations: Array) -> tuple[Descent, Array]:
    """The same descents as a map, from the points at `starts`. A start of −1 is no basin, and ends at once."""
    starts, sides = jnp.repeat(starts, len(combinations)), jnp.tile(combinations, (len(starts), 1))
    found = lax.map(lambda item: searcher.descend(*item), (points[starts], sides, starts >= 0))
    winner = found.rank.best(among=starts >= 0)
    return jax.tree.map(lambda x: x[winner], (found, sides))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
@broadcasting
def search(problem: Problem, effort: Effort) -> Found:
    """The best point of a problem with at least one real parameter."""
    descent, sides = _best_descent(problem, effort)
    u, multipliers, binding, optimal = polish(
        problem, descent.u, descent.multipliers, sides, descent.rank.tier == FEASIBLE
    )
    return Found(jnp.where(optimal, u, descent.u), multipliers, descent.rank, binding, sides, optimal, descent.path)


@functools.partial(search.defjvp, symbolic_zeros=True)
@broadcasting
def _implicitly(effort: Effort, primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Found, Found]:
    """The binding rows stay at 0 and the Lagrangian stays level. The cost follows by the envelope theorem."""
    found = search(primals[0], effort)
    u, multipliers, size, count = found.u, found.multipliers, len(found.u), len(found.multipliers)
    moving, directions = perturbed(tangents[0])
    directions = [jnp.where(found.optimal, direction, 0) for direction in directions]

    def conditions(problem: Problem, u: Array) -> tuple[Array, Array, Array]:
        values, slopes = problem.with_slopes(u, found.sides)
        return slopes.cost - multipliers @ slopes.limits, values.limits, slopes.cost

    def lagrangian(problem: Problem) -> Array:
        values = problem.values(u, found.sides)
        return values.cost - multipliers @ values.limits

    restricted, leaves = holding_the_rest(lambda pair: conditions(*pair), (primals[0], u), [*moving, -1])
    (_, _, gradient), push_forward = jax.linearize(restricted, leaves)
    still = [jnp.zeros_like(direction) for direction in directions]
    hessian, normals, _ = jax.vmap(lambda unit: push_forward([*still, unit]))(jnp.eye(size, dtype=u.dtype))
    tilt, rise, _ = push_forward([*directions, jnp.zeros_like(u)])

    free, binding = ~found.binding[count:].reshape(2, size).any(axis=0), found.binding[:count]
    hessian, normals = jnp.where(free & free[:, None], hessian, 0), jnp.where(free[:, None] & binding, normals, 0)
    scale, units = lax.stop_gradient(
        (positive(jnp.abs(hessian).max() + norm(gradient * free)), positive(norm(normals.T)))
    )
    matrix = jnp.block([[hessian / scale, -normals / units], [(normals / units).T, jnp.zeros((count, count), u.dtype)]])
    inverse = jnp.linalg.pinv(jnp.where(found.optimal, matrix, 0), rtol=Tolerances(u).rank_cutoff)
    change = -inverse @ jnp.concatenate([jnp.where(free, tilt, 0) / scale, jnp.where(binding, rise, 0) / units])

    envelope, leaves = holding_the_rest(lagrangian, primals[0], moving)
    zero = jax.tree.map(
        lambda x: jnp.zeros_like(x) if x.dtype == u.dtype else np.zeros(x.shape, jax.dtypes.float0), found
    )
    rank = zero.rank._replace(score=jax.jvp(envelope, (leaves,), (directions,))[1])
    return found, zero._replace(
        u=jnp.where(free, change[:size], 0), multipliers=change[size:] * scale / units, rank=rank
    )
