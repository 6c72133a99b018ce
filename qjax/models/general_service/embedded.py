"""The chain that an M/G/1/K queue embeds at departures, solved by level crossing, which only adds.

With A the number who join during one service, and qₙ the probability that a departure leaves n behind, the chain
crosses from n + 1 down to n as often as it crosses upwards there:

    qₙ₊₁ P(A=0) = q₀ P(A>n) + Σᵢ qᵢ P(A>n−i+1),    i = 1, …, n.

The right side is the *upcrossing* of level n. The levels are added one at a time, and the weights scaled at each, so
that none overflows. This is the scalar case of
V. Ramaswami, "A stable recursion for the steady state vector in Markov chains of M/G/1 type", Stochastic Models 4
(1988), 183–188.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from qjax.backend.arrays import stop_gradient, xp
from qjax.backend.loops import advance_rows, repeat, scan, select
from qjax.backend.shapes import Lanes, Real, Series
from qjax.markov.birth_death import Spread
from qjax.numerics import series
from qjax.numerics.counts import Tails
from qjax.numerics.dense import lifted
from qjax.numerics.series import products

STRIDE = 8  # levels to a pass over the upcrossings; more would only lengthen the compile


class TimeWeights(NamedTuple):
    """In proportion to the time spent at N = 0, at 0 < N < K and at N = K; and the moments of N − 1 given N > 0."""

    empty: Lanes
    between: Lanes
    full: Lanes
    waiting: Spread


class _Departures(NamedTuple):
    """Weights of the number that a departure leaves behind, scaled so that those from 1 up add to 1."""

    empty: Lanes
    upcrossings: Series  # of the highest level so far, and of each above it, from the levels so far


class _Moments(NamedTuple):
    """The same weights, of which only the moments are kept. Upcrossings past the capacity are kept as one sum."""

    empty: Lanes
    upcrossings: Series
    occupied: Spread
    overflow: Lanes  # the mean number turned away during one service
    latest_overflow: Lanes  # what the latest level adds to that, for each unit of its weight


class Embedded(NamedTuple):
    """The embedded chain, given the distribution of A."""

    arrivals: Tails

    def time_weights(self, capacity: Lanes) -> TimeWeights:
        """The steady state for each lane's own capacity. Differentiate it in forward mode."""
        one = xp.ones_like(self.arrivals.none)
        empty, _, occupied, full, _ = self._moments(xp.maximum(stop_gradient(capacity) - 1, 1))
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
        q, (old, new) = self._with_levels(self._first_level(), capacity - 2)
        between = xp.concatenate([one, new]) * products(xp.concatenate([old, one]), reverse=True)
        return xp.concatenate([q.empty[None], between, series.summed(q.upcrossings)[None]])

    def left_behind(self, capacity: Lanes, bound: int) -> Series:
        """q₀, q₁, … up to the `bound`, for each lane's own capacity."""
        first = self._first_level()
        _, (old, new) = self._with_levels(first, bound - 2)
        inside, one = np.arange(2, bound)[:, None] < capacity, xp.ones_like(first.empty)[None]
        kept = products(xp.concatenate([xp.where(inside, old, 1), one]), reverse=True)
        weights = xp.concatenate([first.empty * kept[:1], kept[:1], xp.where(inside, new, 0) * kept[1:]])
        return xp.where(capacity == 1, np.arange(bound)[:, None] == 0, weights / series.summed(weights))

    def _first_level(self) -> _Departures:
        none, more_than, *_ = self.arrivals
        # Level 1 counts with level 0, since both start the same service.
        return _Departures(none / more_than[0], self._tails() / more_than[0])

    def _with_levels(self, start: _Departures, count: int) -> tuple[_Departures, tuple[Series, Series]]:
        """The weights with so many more levels; and as each was added, the shares of the old ones and of it."""
        tails = self._tails()

        def add_level(q: _Departures, _: None) -> tuple[_Departures, tuple[Lanes, Lanes]]:
            old, new = _old_and_new(self.arrivals.none, q.upcrossings[0])
            upcrossings = series.resized(q.upcrossings[1:], len(tails)) * old + tails * new
            return _Departures(q.empty * old, upcrossings), (old, new)

        return scan(add_level, start, length=count)

    def _tails(self, zeros: int = 0) -> Series:
        """P(A > k) from k = 1, and then some `zeros`.

        The last k stands for all that follow, so that the tails add up to the overflow.
        """
        _, more_than, _, excess = self.arrivals
        rows = series.resized(more_than[1:], len(more_than) - 1 + zeros)
        return xp.where(lifted(xp.arange(len(rows)) == len(more_than) - 2, rows), excess, rows)

    def _moments(self, levels: Lanes) -> _Moments:
        """Add each lane's own number of `levels`, `STRIDE` of them to a pass over the upcrossings.

        All lanes end together, so they share the number of levels that are left, and only so many upcrossings are kept
        up to date. Until its first level a lane has no weights, and its steps change nothing.
        """
        none, more_than, *_ = self.arrivals
        count, zero = len(more_than) - 1, xp.zeros_like(none)
        blocks = math.ceil(count / STRIDE)
        tails = self._tails(zeros=(blocks + 1) * STRIDE - count)  # whole blocks, and one to read past the end
        strides = xp.ceil(xp.max(xp.where(levels > 1, levels, 1)) / STRIDE).astype(int)  # a lane of NaN counts as 1
        first = 1 / more_than[0]  # level 1 counts with level 0, since both start the same service

        def stride(k: Array | int, state: _Moments) -> _Moments:
            empty, upcrossings, occupied, overflow, latest = state
            strides_left = strides - 1 - k
            blocks_left, own_levels = xp.minimum(strides_left, blocks), levels - strides_left * STRIDE

            # The stride's own levels need only the nearest upcrossings.
            nearest, weights = upcrossings[:STRIDE], list[Real]([1.0])  # of all the older levels, then of each new one
            for left in reversed(range(STRIDE)):
                has_begun, begins = own_levels > left + 1, own_levels == left + 1
                old, new = _old_and_new(xp.where(has_begun, none, 1), nearest[0])
                new, latest = xp.where(begins, first, new), latest + tails[blocks_left * STRIDE + left]
                empty, occupied, overflow = empty * old, occupied.extended(old, new), overflow * old + latest * new
                nearest, weights = nearest[1:] * old + tails[:left] * new, [*(x * old for x in weights), new]

            # The further ones then get what all those levels add, in one pass.
            def update(further: Series, tails: Series) -> Series:
                added = (tails[STRIDE - j : -j] * weights[j] for j in range(1, STRIDE + 1))
                return sum(added, further * weights[0])

            upcrossings = advance_rows(update, upcrossings, tails, STRIDE, blocks_left)
            return _Moments(empty, upcrossings, occupied, overflow, latest)

        # Jumps longer than all the strides overflow from any level. They are summed from the smallest.
        latest = repeat(lambda k, total: total + tails[blocks * STRIDE - 1 - k], zero, (blocks - strides) * STRIDE)
        # Each idle step adds 1 to a lane's room, which must be −1 when its first level comes.
        occupied = Spread(zero, zero + (levels - 1 - strides * STRIDE), zero)
        return repeat(stride, _Moments(none * first, xp.zeros_like(tails), occupied, zero, latest), strides)


def _old_and_new(none: Lanes, upcrossing: Lanes) -> tuple[Lanes, Lanes]:
    """The shares of the old levels and of the next one, once that is added."""
    return none / (none + upcrossing), upcrossing / (none + upcrossing)
