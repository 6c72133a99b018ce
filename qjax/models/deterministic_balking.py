"""A finite queue with fixed service times and balking (Kaparwan, Singh and Purohit)."""

from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qjax.core.kinds import Count, Duration, Padded, PositiveProbability, PositiveRate
from qjax.core.measures import COMMON_MEASURES, Estimate, with_customer_measures
from qjax.core.model import Model
from qjax.core.record import about
from qjax.numerics import series
from qjax.numerics.derivatives import by_forward_jacobian
from qjax.numerics.loops import count_down, epsilon, select
from qjax.numerics.poisson import poisson_tails

MEMORY = 64  # a jump over more levels than this changes no probability that a float can hold


class _Occupied(NamedTuple):
    """The law of N − 1 on 0, 1, …, top, built up a level at a time. Nothing in it is found by subtraction."""

    mean: Array
    room: Array  # top − mean
    variance: Array

    def extended(self, old: Array, new: Array) -> "_Occupied":
        """With one more level on top, of probability `new`, the others scaled by `old`."""
        rise = self.room + 1
        return _Occupied(self.mean + new * rise, old * rise, old * (self.variance + new * rise**2))


class _Departures(NamedTuple):
    """Weights of the number that a departure leaves behind, scaled so that those from 1 up add to 1."""

    empty: Array
    recent: Array  # from the top level down; level 1 includes level 0, since both start the same service
    occupied: _Occupied


class _Embedded(NamedTuple):
    """The embedded chain, by level crossing: qₙ₊₁ P(A=0) = q₀ P(A>n) + Σ qᵢ P(A>n−i+1), A the joiners in a service."""

    load: Array
    none: Array  # P(A = 0)
    more_than: Array  # P(A > k), from k = 0
    excess: Array  # E[max(A − k, 0)], from k = 0

    @classmethod
    def of(cls, load: Array, capacity: Padded) -> "_Embedded":
        return cls(load, jnp.exp(-load), *poisson_tails(load, min(capacity.bound, MEMORY) + 1))

    def first_level(self) -> _Departures:
        zero, some = jnp.zeros_like(self.load), self.more_than[0]
        return _Departures(
            self.none / some, series.resized(1 / some[None], len(self.excess) - 1), _Occupied(zero, zero, zero)
        )

    def shares(self, q: _Departures) -> tuple[Array, Array]:
        """The shares of the old levels and of the next one, once that is added."""
        crossing = series.inner(q.recent, self.more_than[1:])
        return self.none / (self.none + crossing), crossing / (self.none + crossing)

    def next_level(self, q: _Departures) -> _Departures:
        old, new = self.shares(q)
        return _Departures(q.empty * old, series.shifted(q.recent * old, new), q.occupied.extended(old, new))


@by_forward_jacobian
def _time_weights(point: tuple[Array, Padded]) -> tuple[Array, Array, Array, _Occupied]:
    """The weights in time of N = 0, of 0 < N < capacity and of N = capacity; and the law of N given N > 0."""
    chain, capacity = _Embedded.of(*point), point[1].value
    q = count_down(lambda _, q: chain.next_level(q), chain.first_level(), capacity - 2)
    full = series.inner(q.recent, chain.excess[1:])  # the mean overflow in one service
    zero, one = jnp.zeros_like(full), jnp.ones_like(full)
    return select(
        capacity == 1,
        (one, zero, chain.load, _Occupied(zero, zero, zero)),
        (q.empty, one, full, q.occupied.extended(1 / (1 + full), full / (1 + full))),
    )


class DeterministicBalking(Model):
    """An M/D/1 queue of finite capacity, which each arrival joins only with some probability."""

    arrival_rate: PositiveRate = about("λ", "Poisson arrivals")
    service_time: Duration = about("T", "length of every service")
    join_prob: PositiveProbability = about("β", "an arrival tries to join")
    capacity: Annotated[Any, Count(1, 1_000_000, padded=True)] = about("N", "places, counting the one in service")
    balk_when: Literal["always", "busy"] = about(
        "", "arrivals may balk always, or only at a busy server", default="always"
    )

    methods = ("embedded",)
    bounded = True
    stability = "stable at any load λβT"
    measures: ClassVar[dict[str, str]] = COMMON_MEASURES | {
        "prob_full": "probability that every place is taken",
        "block_rate": "customers per unit time who would join, but find the system full",
    }

    def _load(self) -> Array:
        return self.arrival_rate * self.service_time * self.join_prob

    def _idle(self, empty: Array) -> Array:
        """The weight of N = 0: idle periods are shorter if nobody balks at an idle server."""
        return empty * self.join_prob if self.balk_when == "busy" else empty

    def _by_embedded(self) -> Estimate:
        λ, β, ρ = self.arrival_rate, self.join_prob, self._load()
        empty, between, full, waiting = _time_weights((ρ, self.capacity))
        scale = 1 / (self._idle(empty) + between + full)
        idle, busy = self._idle(empty) * scale, (between + full) * scale
        measures = with_customer_measures(
            mean_in_system=busy * (1 + waiting.mean),
            var_in_system=busy * (waiting.variance + idle * (1 + waiting.mean) ** 2),
            prob_empty=idle,
            prob_busy=busy,
            mean_in_queue=busy * waiting.mean,
            throughput=busy / self.service_time,
            balk_rate=λ * (1 - β) * (busy if self.balk_when == "busy" else 1),
            prob_full=full * scale,
            block_rate=λ * β * full * scale,
        )
        # Rounding builds up over the levels that hold mass, and the running mean takes one rounding for each level.
        levels = jnp.minimum(self.capacity.value, 1 / jnp.abs(1 - ρ))
        return Estimate(measures, epsilon(ρ) * (16 + 4 * levels + waiting.mean / 2))

    def _pmf(self, size: int) -> Array:
        chain, capacity = _Embedded.of(self._load(), self.capacity), self.capacity.bound
        empty, between, full, _ = _time_weights((self._load(), self.capacity))
        old, new = lax.scan(
            lambda q, _: (chain.next_level(q), chain.shares(q)), chain.first_level(), length=max(capacity - 2, 0)
        )[1]
        one = jnp.ones_like(full)[None]
        later = lax.scan(lambda kept, old: (kept * old,) * 2, one[0], old, reverse=True)[1]
        inner = (jnp.concatenate([one, new]) * jnp.concatenate([later, one]))[: capacity - 1]
        weights = jnp.concatenate([self._idle(empty)[None], inner, full[None]])
        return series.resized(weights, size) / (self._idle(empty) + between + full)
