"""The stationary distribution of a finite chain, and its slopes, from one nonsingular system.

Let the chain be stopped at the rate κ in one state a, the *anchor*, so that M = κ eₐ eₐᵀ − Q is an M-matrix. Since
π M = κ πₐ eₐ, the solution of x M = eₐ is a multiple of π, and its slope solves dx M = x dQ with the same matrix. The
anchor is data, so one order of elimination serves every point.

Slopes lose about as many digits as the chain makes jumps on its way to the anchor, so that should be a likely state.
Every state is also stopped at a vanishing rate ε. Then no time can overflow, and one that comes near 1/ε shows a state
that does not lead to the anchor.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from qjax.backend import dual
from qjax.backend.arrays import contiguous, is_direct, xp
from qjax.backend.derivatives import differentiated_by
from qjax.backend.shapes import Flags, Floats, Integers, Series
from qjax.backend.tiles import distinct
from qjax.markov.finite import multifrontal
from qjax.markov.finite.graph import Graph, Masses, Rates, totals
from qjax.markov.finite.multifrontal import Front, Sides

MOST_ANCHORS = 3  # the first may be transient, and the second unlikely
LEAST_SHARE = 1e-3  # of the busiest state's visits, for an anchor that will do
WALK_FROM = 4096  # states; with fewer, a second elimination is as quick as a guess at the anchor
WALK = 4096  # steps of the random walk that makes that guess; they take a few milliseconds

Points = Float[Array, " points"]


class Anchored(NamedTuple):
    """A chain at some points, solved.

    Attributes:
        exits: the row sums of M.
        masses: x.
        solve: from b to y with y M = b; `transposed`, if there is one, to y with M y = b.
        error: a bound on the error of each mass, beyond its own rounding. It is infinite if there is no answer.
        jumps: the mean number between the anchor and a state that is drawn from π.
    """

    exits: Masses
    masses: Masses
    solve: Callable[[Sides], Sides]
    transposed: Callable[[Sides], Sides] | None
    error: Masses
    jumps: Points


class _Attempt(NamedTuple):
    exits: Masses
    fronts: list[Front]
    masses: Masses
    stopped: Points  # summed over the states as starts, the probability of being stopped by ε
    better: Array  # an anchor, which is the same if that was good enough


def by_elimination(graph: Graph, rates: Rates, ignored: Flags | None = None) -> Anchored:
    """The states that are `ignored` at a point are not reached from the others, and need not lead to the anchor."""
    ordering, leaving, states = graph.ordering, totals(rates, graph.source, graph.size), xp.arange(graph.size)
    fastest = leaving.max(axis=1, keepdims=True)
    pace = xp.where(fastest > 0, fastest, 1)
    vanishing = pace * np.finfo(rates.dtype).tiny ** 0.4  # a product of two such is still far from underflow
    starts = vanishing if ignored is None else vanishing * ~ignored

    def attempt(anchor: Array) -> _Attempt:
        here = (states == anchor[:, None]).astype(rates.dtype)
        fronts = multifrontal.factor(ordering, rates, exits := vanishing + pace * here)
        found = multifrontal.solve(ordering, fronts, xp.stack([pace * here, starts + 0 * here], axis=-1))
        visits = found[..., 0] * (leaving + vanishing**0.5 * pace**0.5)
        good = (visits * here).sum(axis=1) >= LEAST_SHARE * visits.max(axis=1)
        better = xp.where(good, anchor, visits.argmax(axis=1))
        return _Attempt(exits, fronts, found[..., 0], found[..., 1].sum(axis=1), better)

    exits, fronts, masses, stopped, _ = _until_anchored(attempt, _first_anchor(graph, rates, ignored))

    def solve(right: Sides, rows: bool = True) -> Sides:
        return multifrontal.solve(ordering, fronts, right, rows=rows)

    jumps = solve((masses * leaving)[..., None])[..., 0].sum(axis=1) / masses.sum(axis=1)
    error = masses * xp.where(stopped < 0.5, stopped, np.inf)[:, None]
    return Anchored(exits, masses, solve, lambda right: solve(right, rows=False), error, jumps)


def stationary(graph: Graph, rates: Series) -> tuple[Series, Anchored]:
    """The distribution by state and lane, with its slopes, from the rates of all the moves that the graph was given.

    It is for the direct engine. Lanes that differ only in their slopes share their factors.
    """
    points, own = distinct(rates), contiguous(xp.swapaxes(rates[graph.moves], 0, 1))
    solved = by_elimination(graph, dual.plain(own)[np.unique(points, return_index=True)[1]])
    masses = xp.swapaxes(with_slopes(graph, solved, own, points), 0, 1)
    return masses / xp.sum(masses, axis=0), solved


def _first_anchor(graph: Graph, rates: Rates, ignored: Flags | None) -> Array:
    if ignored is not None:
        return xp.where(ignored.any(axis=1), ignored.argmin(axis=1), _first_anchor(graph, rates, None))
    if is_direct() and graph.size >= WALK_FROM:
        return xp.array([_likely_state(graph, np.asarray(row)) for row in rates])
    return xp.zeros(len(rates), int)


def _likely_state(graph: Graph, rates: Floats) -> int:
    """A guess at the mode: where a seeded walk from the first state is most often, in its second half."""
    (order, ends), state, path = graph.in_order, 0, []
    for coin in np.random.default_rng(0).random(WALK).tolist():
        moves = order[ends[state] : ends[state + 1]]
        shares = rates[moves].tolist()
        left = coin * sum(shares)
        for move, share in zip(moves.tolist(), shares, strict=True):
            if (left := left - share) < 0:
                state = graph.target[move]
                break
        path.append(state)
    return int(np.bincount(path[WALK // 2 :]).argmax())


def _until_anchored(attempt: Callable[[Array], _Attempt], anchor: Array) -> _Attempt:
    if is_direct():
        for _ in range(MOST_ANCHORS - 1):
            if ((found := attempt(anchor)).better == anchor).all():
                return found
            anchor = found.better
            del found  # or two sets of factors would be held at once
        return attempt(anchor)

    def unfinished(state: tuple[Array, Array, _Attempt]) -> Array:
        return (state[0] < MOST_ANCHORS) & (state[1] != state[2].better).any()

    def again(state: tuple[Array, Array, _Attempt]) -> tuple[Array, Array, _Attempt]:
        return state[0] + 1, state[2].better, once(state[2].better)

    once = jax.jit(attempt)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), once.eval_shape(anchor))
    return lax.while_loop(unfinished, again, (jnp.array(0), anchor - 1, blank._replace(better=anchor)))[2]


def with_slopes(graph: Graph, solved: Anchored, rates: Rates, points: Integers) -> Masses:
    """The masses for each row of `rates`, with the slopes that it has. Its values are those of one of the `points`."""
    if not is_direct():

        def times_m(masses: Masses) -> Masses:
            return graph.net_outflow(masses, rates) + masses * solved.exits

        def by(solve: Callable[[Sides], Sides]) -> Callable[[object, Masses], Masses]:
            return lambda _, right: solve(right[..., None])[..., 0]

        right = solved.exits * (solved.exits == solved.exits.max(axis=1, keepdims=True))
        return lax.custom_linear_solve(times_m, right, by(solved.solve), solved.transposed and by(solved.transposed))

    order, side = np.argsort(points, kind="stable"), np.empty_like(points)
    side[order] = np.arange(len(points)) - np.searchsorted(points[order], points[order])

    def slope(given: tuple[Rates, Masses], value: Masses, change: tuple[Rates, Masses]) -> Masses:
        return solution((given[0], change[1] - graph.net_outflow(value, change[0])))

    @differentiated_by(slope)
    def solution(given: tuple[Rates, Masses]) -> Masses:
        sides = np.zeros((*solved.masses.shape, side.max() + 1))
        sides[points, :, side] = given[1]
        return solved.solve(sides)[points, :, side]  # type: ignore[arg-type]

    @differentiated_by(lambda rates, value, change: solution((rates, -graph.net_outflow(value, change))))  # type: ignore[arg-type]
    def masses(_: Rates) -> Masses:
        return solved.masses[points]

    return masses(rates) if dual.depth(rates) else solved.masses[points]
