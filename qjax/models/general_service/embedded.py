"""The chain that an M/G/1/K queue embeds at departures, solved by level crossing, which only adds.

With A the number who join during one service, qₙ₊₁ P(A=0) = q₀ P(A>n) + Σᵢ qᵢ P(A>n−i+1). This is the scalar case of
V. Ramaswami, "A stable recursion for the steady state vector in Markov chains of M/G/1 type", Stochastic Models 4
(1988), 183–188.
"""

from typing import NamedTuple

from jax import Array

from qjax.backend.arrays import stop_gradient, xp
from qjax.backend.loops import advance_rows, repeat, scan, select
from qjax.backend.shapes import Lanes, Real, Series
from qjax.markov.birth_death import Spread
from qjax.numerics import series
from qjax.numerics.counts import Tails
from qjax.numerics.dense import lifted
from qjax.numerics.series import products

STRIDE = 8  # levels to a pass over the long sums; more would only lengthen the compile


class TimeWeights(NamedTuple):
    """In proportion to the time spent at N = 0, at 0 < N < K and at N = K; and the law of N − 1 given N > 0."""

    empty: Lanes
    between: Lanes
    full: Lanes
    waiting: Spread


class _Departures(NamedTuple):
    """Weights of the number that a departure leaves behind, scaled so that those from 1 up add to 1."""

    empty: Lanes
    ahead: Series  # the sum on the right for the next level and for those after it, over the levels so far


class _Climb(NamedTuple):
    """The same weights with their moments. The sums that would end in the overflow are kept as one."""

    empty: Lanes
    ahead: Series
    occupied: Spread
    full: Lanes  # the mean number turned away during one service
    past: Lanes  # what the latest level adds to that, for each unit of its weight


class Embedded(NamedTuple):
    """The embedded chain, given the law of A."""

    arrivals: Tails

    def time_weights(self, capacity: Lanes) -> TimeWeights:
        """The steady state for each lane's own capacity. Differentiate it in forward mode."""
        one = xp.ones_like(self.arrivals.none)
        empty, _, occupied, full, _ = self._climb(xp.maximum(stop_gradient(capacity) - 1, 1))
        return select(
            capacity == 1,
            TimeWeights(one, xp.zeros_like(one), self.arrivals.mean, Spread.at_zero(one)),
            TimeWeights(empty, one, full, occupied.extended(1 / (1 + full), full / (1 + full))),
        )

    def level_weights(self, capacity: int) -> Series:
        """In proportion to the time spent at N = 0, 1, …, capacity."""
        one = xp.ones_like(self.arrivals.none)[None]
        if capacity == 1:
            return xp.concatenate([one, self.arrivals.mean[None]])
        reach = self._reach()
        q, (old, new) = scan(
            lambda q, _: (self._next_level(q, reach), self._shares(q)), self._first_level(), length=capacity - 2
        )
        between = xp.concatenate([one, new]) * products(xp.concatenate([old, one]), reverse=True)
        return xp.concatenate([q.empty[None], between, series.summed(q.ahead)[None]])

    def _first_level(self) -> _Departures:
        none, more_than, *_ = self.arrivals
        # Level 1 counts with level 0, since both start the same service.
        return _Departures(none / more_than[0], self._reach() / more_than[0])

    def _reach(self, zeros: int = 0) -> Series:
        """P(A > k) from k = 1. The last entry stands for all that follow, so that they add up to the overflow."""
        _, more_than, _, excess = self.arrivals
        rows = series.resized(more_than[1:], len(more_than) - 1 + zeros)
        return xp.where(lifted(xp.arange(len(rows)) == len(more_than) - 2, rows), excess, rows)

    def _shares(self, q: _Departures) -> tuple[Lanes, Lanes]:
        return _old_and_new(self.arrivals.none, q.ahead[0])

    def _next_level(self, q: _Departures, reach: Series) -> _Departures:
        old, new = self._shares(q)
        ahead = series.resized(q.ahead[1:], len(q.ahead)) * old + reach * new
        return _Departures(q.empty * old, ahead)

    def _climb(self, levels: Lanes) -> _Climb:
        """Add each lane's own number of `levels`, `STRIDE` of them to a pass over the long sums.

        All lanes end together, so they share the number of levels that are left, and only so many sums are kept up.
        Until its first level a lane has no weights, and its steps change nothing.
        """
        none, more_than, *_ = self.arrivals
        blocks, zero = -(-(len(more_than) - 1) // STRIDE), xp.zeros_like(none)
        reach, last = self._reach(zeros=(blocks + 1) * STRIDE + 1 - len(more_than)), blocks * STRIDE
        strides = xp.ceil(xp.max(xp.where(levels > 1, levels, 1)) / STRIDE).astype(int)
        first = 1 / more_than[0]  # level 1 counts with level 0, since both start the same service

        def stride(k: Array | int, state: _Climb) -> _Climb:
            (empty, ahead, occupied, full, past), later = state, strides - 1 - k
            crossings, weights = ahead[:STRIDE], list[Real]([1.0])
            own, near = levels - later * STRIDE, xp.minimum(later, blocks) * STRIDE
            for left in reversed(range(STRIDE)):
                old, new = _old_and_new(xp.where(own > left + 1, none, 1), crossings[0])
                new, past = xp.where(own == left + 1, first, new), past + reach[near + left]
                empty, occupied, full = empty * old, occupied.extended(old, new), full * old + past * new
                crossings, weights = crossings[1:] * old + reach[:left] * new, [*(x * old for x in weights), new]

            def update(moved: Series, reach: Series) -> Series:
                return sum((reach[STRIDE - j : -j] * weights[j] for j in range(1, STRIDE + 1)), moved * weights[0])

            ahead = advance_rows(update, ahead, reach, STRIDE, xp.minimum(later, blocks))
            return _Climb(empty, ahead, occupied, full, past)

        past = repeat(lambda k, past: past + reach[last - 1 - k], zero, last - strides * STRIDE)
        unbegun = Spread(zero, zero + (levels - 1 - strides * STRIDE), zero)  # its room is counted up to −1
        return repeat(stride, _Climb(none * first, xp.zeros_like(reach), unbegun, zero, past), strides)


def _old_and_new(none: Lanes, crossing: Lanes) -> tuple[Lanes, Lanes]:
    """The shares of the old levels and of the next one, once that is added."""
    return none / (none + crossing), crossing / (none + crossing)
