"""A finite chain by iteration, with a bound on the error of every probability. It suits states of many variables.

After a first guess by aggregation, each round finds the residual r = x Q, and corrects x by GMRES
on several damped sweeps of Jacobi's method. The unknowns are scaled by the flows w that they carry, so that unlikely
states are found as accurately as likely ones.

A small residual is no bound. But with the M of `anchored`, M⁻¹ ≥ 0. So if |r| ≤ ρ w, and some u, however it was found,
is seen to have u M ≥ c w with c > 0, then x is within ρ u / c of the solution in every entry.

That needs r to more digits than x has. So in the direct engine x is carried with the rest that rounding drops from it,
and r is found by splitting each number into parts whose products and sums are exact.

W. J. Stewart, Introduction to the Numerical Solution of Markov Chains, Princeton University Press, 1994.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from qjax.backend.arrays import is_direct, xp
from qjax.backend.loops import iterate, repeat
from qjax.backend.shapes import Integers, Real
from qjax.core.progress import progress
from qjax.markov.finite.anchored import Anchored, by_elimination
from qjax.markov.finite.graph import Graph, Rates, totals
from qjax.markov.finite.multifrontal import Sides

DAMPING = 0.9  # below 1, so that a periodic chain settles
SWEEPS = 16  # in one step of GMRES, whose own work then counts for little
STEPS = 24  # of GMRES in a round
MOST_ROUNDS = 200
MOST_IDLE = 12  # rounds; in so many, mass can travel thousands of states
MOST_AGGREGATIONS = 24
SETTLED = 0.02  # the relative change below which aggregation has done what it can
GAIN = 1e-7  # by which a round tries to cut the residual; more is wasted while the scaling is still rough
FLOOR = 1e-30  # of a flow, beside the greatest; smaller ones keep only their absolute accuracy
SLOPE_ERROR = 1e-8  # of a slope, relative to the probability's
HEAD_BITS = 26  # of a float64's 53, so that the product of two heads is exact

Vector = Float[Array, " states"]
Moves = Float[Array, " moves"]


class _Round(NamedTuple):
    x: Vector
    rest: Vector  # what rounding has dropped from x
    miss: Vector  # the residual
    excess: Array  # the most that it is of what is allowed
    best: Array
    idle: Array  # rounds since the excess last fell to half the best


def _head(x: Array) -> Array:
    """The leading bits."""
    return (x.view(np.int64) & -(1 << (53 - HEAD_BITS))).view(float)


def _split_totals(terms: Moves, states: Integers, most: Vector) -> tuple[Vector, Vector]:
    """For each state, the exact sum of its terms on a grid that is set by the `most` it can be; and the small rest."""
    grid = (4 * most)[states]
    coarse = (terms + grid) - grid
    return totals(coarse[None], states, len(most))[0], totals((terms - coarse)[None], states, len(most))[0]


class _AccurateResidual:
    """x Q on NumPy. The flows of the heads cancel exactly, and only what is 2²⁵ times smaller is rounded."""

    def __init__(self, graph: Graph, rates: Moves, inflow: Callable[[Vector], Vector], leaving: Vector) -> None:
        self._network, self._inflow, self._leaving, self._heads = graph, inflow, leaving, _head(rates)
        self._inflow_by_tails = graph.inflow_matrix(np.asarray(rates - self._heads)).dot
        coarse, fine = _split_totals(rates, graph.source, leaving)
        self._leaving_head = _head(coarse)
        self._leaving_tail = (coarse - self._leaving_head) + fine

    def __call__(self, x: Vector, rest: Real) -> Vector:
        head, graph = _head(x), self._network
        tail = (x - head) + rest
        coarse, fine = _split_totals(head[graph.source] * self._heads, graph.target, self._inflow(xp.abs(x)))
        small = (
            fine + self._inflow_by_tails(head) + self._inflow(tail) - head * self._leaving_tail - tail * self._leaving
        )
        return (coarse - head * self._leaving_head) + small


def _added(x: Vector, rest: Vector, step: Vector) -> tuple[Vector, Vector]:
    """x + `rest` + `step`, as a rounded sum and its rest. Traced code keeps no rest."""
    total = x + (step + rest)
    return total, (step + rest) - (total - x) if is_direct() else rest


class _Balance:
    """The balance equations at one point."""

    def __init__(self, graph: Graph, rates: Moves) -> None:
        self.inflow = self._inflow(graph, rates)
        self.leaving = totals(rates[None], graph.source, graph.size)[0]
        self.pace = xp.where(self.leaving > 0, self.leaving, xp.maximum(self.leaving.max(), 1))
        self._step, self._stay = DAMPING / self.pace, 1 - DAMPING * self.leaving / self.pace
        self._accurate, eps = None, np.finfo(rates.dtype).eps
        if is_direct():
            self._accurate = _AccurateResidual(graph, rates, self.inflow, self.leaving)
            eps *= 2.0 ** (1 - HEAD_BITS)
        terms = np.bincount(np.concatenate([graph.source, graph.target]), minlength=1).mean()
        self.rounding = float(eps * (2 + np.sqrt(terms)))

    @staticmethod
    def _inflow(graph: Graph, rates: Array) -> Callable[[Vector], Vector]:
        if is_direct():
            return graph.inflow_matrix(np.asarray(rates)).dot
        return lambda x: totals((x[graph.source] * rates)[None], graph.target, graph.size)[0]

    def swept(self, x: Vector, right: Vector | None = None, count: int = SWEEPS) -> Vector:
        def sweep(_: object, x: Vector) -> Vector:
            entering = self.inflow(x) if right is None else self.inflow(x) + right
            entering *= self._step
            entering += self._stay * x
            return entering

        return repeat(sweep, x, count)

    def residual(self, x: Vector, rest: Real = 0.0) -> Vector:
        return self._accurate(x, rest) if self._accurate else self.inflow(x) - x * self.leaving

    def flows(self, x: Vector) -> Vector:
        flows = xp.abs(x) * self.pace
        return flows + FLOOR * flows.max()

    def refined(self, x: Vector, right: Vector | None, allowed: Callable[[Vector], Vector]) -> _Round:
        """An x with −x Q = `right`, whose residual is within what is `allowed` at x if it can be. With none, x ≥ 0."""

        def judged(x: Vector, rest: Vector, best: Real, idle: Array) -> _Round:
            miss = self.residual(x, rest) + (0.0 if right is None else right)
            excess = (xp.abs(miss) / allowed(x)).max()
            gained = excess < best / 2
            return _Round(x, rest, miss, excess, xp.where(gained, excess, best), xp.where(gained, 0, idle + 1))

        def improve(last: _Round) -> _Round:
            plain = self.swept(xp.zeros_like(last.miss), last.miss)
            scale = xp.maximum(self.flows(xp.abs(last.x) + xp.abs(plain)), allowed(last.x)) / self.pace
            gain = xp.maximum(0.03 / last.excess, GAIN)
            step = scale * _gmres(lambda z: z - self.swept(z * scale) / scale, plain / scale, gain)
            x, rest = _added(last.x, last.rest, step)
            if right is None:
                factor = xp.sign(x) / 2 ** xp.round(xp.log2(xp.abs(x).sum()))  # a power of 2 rounds nothing
                x, rest = x * factor, rest * factor
                x, rest = _added(x, rest, self.swept(xp.zeros_like(plain), self.residual(x, rest)))
            advance(1)
            return judged(x, rest, last.best, last.idle)

        def unfinished(last: _Round) -> Array:
            return (last.excess > 1) & (last.idle < MOST_IDLE)

        with progress("rounds of iteration", None, long=is_direct()) as advance:
            first = judged(x.astype(self.pace.dtype), xp.zeros_like(self.pace), np.inf, xp.zeros((), int))
            return iterate(improve, first, unfinished=unfinished, limit=MOST_ROUNDS)


def _gmres(operator: Callable[[Vector], Vector], right: Vector, gain: Array) -> Vector:
    """Traced code takes plain steps, since GMRES would take most of a minute to compile."""
    if not is_direct():
        return repeat(lambda _, z: z + right - operator(z), right, STEPS)
    from scipy.sparse import linalg

    wrapped = linalg.LinearOperator((len(right),) * 2, operator, dtype=float)
    return linalg.gmres(wrapped, right, rtol=float(gain), restart=STEPS, maxiter=1)[0]


def _aggregated(graph: Graph, chain: _Balance, rates: Rates) -> Vector:
    """A first guess. Each coordinate in turn is given the law that it would have, were the rest right given its value.

    That moves mass at once over distances which would take sweeps very long.
    """
    x = xp.ones(graph.size)
    for _ in range(MOST_AGGREGATIONS):
        change = 0.0
        for values, moves, merged, coarse in graph.projections:
            x = xp.maximum(x / x.sum(), FLOOR**4)
            masses = totals(x[None], values, coarse.size)
            flows = totals(rates[:, moves] * x[graph.source[moves]], merged, len(coarse.source))
            solved = by_elimination(coarse, flows / masses[:, coarse.source])
            if np.isfinite(solved.error).all():
                factors = (solved.masses / solved.masses.sum() / masses)[0]
                change = max(change, float(xp.abs(factors - 1)[masses[0] > FLOOR].max()))
                x = x * factors[values]
        x = chain.swept(x)
        if change < SETTLED:
            break
    return x


def by_iteration(graph: Graph, rates: Rates, aim: float, rough: Callable[[Vector], bool]) -> Anchored:
    """At one point. It stops once the bound is below the relative error `aim`, or rounding allows no better.

    If a first solution shows that a `rough` one will do, it is returned with a large error and no slopes.
    """
    chain, states = _Balance(graph, rates[0]), xp.arange(graph.size)
    if is_direct():
        start = _aggregated(graph, chain, rates)
    else:
        start = chain.swept(1.0 * (states == 0), count=4 * SWEEPS + int(np.ptp(graph.coordinates, axis=1).sum()))
    x = chain.refined(start, None, lambda x: np.finfo(rates.dtype).eps ** 0.4 * chain.flows(x)).x
    if is_direct() and rough(x):
        masses = x[None]
        return Anchored(0 * masses, masses, xp.zeros_like, None, masses / 4, xp.zeros(1))

    flows = chain.flows(x)
    here = (states == flows.argmax()).astype(rates.dtype)
    exits, shape = chain.pace * here, x / (x * here).sum()

    def anchored(y: Vector, total: Array) -> Vector:
        """Of the y that differ by a multiple of π, the one that is stopped at this rate in all."""
        return y + (total / exits.sum() - (y * here).sum()) * shape

    def unanchored(right: Vector, allowed: Callable[[Vector], Vector]) -> _Round:
        balanced = right - right.sum() * here
        return chain.refined(chain.swept(xp.zeros_like(right), balanced), balanced, allowed)

    u = anchored(unanchored(flows, lambda _: flows / 4).x, flows.sum())
    least = ((u * exits - chain.residual(u) - chain.rounding * chain.flows(u)) / flows).min()
    u = xp.where(least > 0, u / least, np.inf)
    jumps = u.sum() / x.sum()

    wanted = xp.where(least > 0, xp.maximum(aim / jumps, 2 * chain.rounding), 1)
    x, _, miss, *_ = chain.refined(x, None, lambda x: wanted * chain.flows(x))
    error = ((xp.abs(miss) + chain.rounding * chain.flows(x)) / flows).max() * u
    error, shape = error / (x * here).sum(), x / (x * here).sum()

    def solve_one(right: Vector) -> Vector:
        spread = xp.abs(right - right.sum() * here).sum() / flows.sum()
        share = xp.maximum(SLOPE_ERROR / jumps, 8 * np.finfo(rates.dtype).eps)
        found = unanchored(right, lambda y: share * (spread * flows + chain.flows(y)) + np.finfo(rates.dtype).tiny)
        return xp.where(found.excess <= 1, anchored(found.x, right.sum()), np.nan)

    def solve(right: Sides) -> Sides:
        if not is_direct():
            return jax.vmap(solve_one, 1, 1)(right[0])[None]
        return xp.stack([solve_one(side) for side in right[0].T], axis=1)[None]

    return Anchored(exits[None], shape[None], solve, None, error[None], jumps[None])
