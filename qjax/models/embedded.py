"""The chain that an M/G/1/K queue embeds at departures, solved by level crossing, which only adds.

With A the number who join during one service, qₙ₊₁ P(A=0) = q₀ P(A>n) + Σᵢ qᵢ P(A>n−i+1).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qjax.numerics import series
from qjax.numerics.counts import Tails
from qjax.numerics.loops import count_down, select
from qjax.numerics.running import Spread, products


class TimeWeights(NamedTuple):
    """In proportion to the time spent at N = 0, at 0 < N < K and at N = K; and the law of N − 1 given N > 0."""

    empty: Array
    between: Array
    full: Array
    waiting: Spread


class _Departures(NamedTuple):
    """Weights of the number that a departure leaves behind, scaled so that those from 1 up add to 1."""

    empty: Array
    recent: Array  # from the top level down; level 1 includes level 0, since both start the same service
    occupied: Spread


class Embedded(NamedTuple):
    """The embedded chain, given the law of A."""

    arrivals: Tails

    def time_weights(self, capacity: Array) -> TimeWeights:
        """The steady state for each lane's own capacity. Differentiate it in forward mode."""
        q = count_down(lambda _, q: self._next_level(q), self._first_level(), capacity - 2)
        full, one = self._overflow(q), jnp.ones_like(q.empty)
        return select(
            capacity == 1,
            TimeWeights(one, jnp.zeros_like(one), self.arrivals.excess[0], Spread.at_zero(one)),
            TimeWeights(q.empty, one, full, q.occupied.extended(1 / (1 + full), full / (1 + full))),
        )

    def level_weights(self, capacity: int) -> Array:
        """In proportion to the time spent at N = 0, 1, …, capacity."""
        one = jnp.ones_like(self.arrivals.none)[None]
        if capacity == 1:
            return jnp.concatenate([one, self.arrivals.excess[:1]])
        q, (old, new) = lax.scan(
            lambda q, _: (self._next_level(q), self._shares(q)), self._first_level(), length=capacity - 2
        )
        between = jnp.concatenate([one, new]) * products(jnp.concatenate([old, one]), reverse=True)
        return jnp.concatenate([q.empty[None], between, self._overflow(q)[None]])

    def _first_level(self) -> _Departures:
        none, more_than, _ = self.arrivals
        recent = series.resized(1 / more_than[:1], len(more_than) - 1)
        return _Departures(none / more_than[0], recent, Spread.at_zero(none))

    def _shares(self, q: _Departures) -> tuple[Array, Array]:
        """The shares of the old levels and of the next one, once that is added."""
        none, crossing = self.arrivals.none, series.inner(q.recent, self.arrivals.more_than[1:])
        return none / (none + crossing), crossing / (none + crossing)

    def _next_level(self, q: _Departures) -> _Departures:
        old, new = self._shares(q)
        return _Departures(q.empty * old, series.shifted(q.recent * old, new), q.occupied.extended(old, new))

    def _overflow(self, q: _Departures) -> Array:
        """The mean number turned away during one service."""
        return series.inner(q.recent, self.arrivals.excess[1:])
