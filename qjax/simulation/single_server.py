"""One server whose service times are sampled, event by event."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax.core.measures import Measures, with_customer_measures
from qjax.core.times import FixedTime, TimeLaw
from qjax.models import DeterministicBalking, GeneralService
from qjax.simulation.process import BLOCK

_State = tuple[Array, Array]  # the number present, and the time left of the service, which is infinite if there is none


@dataclass(frozen=True)
class SingleServer:
    """An event is an arrival, whether it joins or not, or the end of a service."""

    arrival_rate: Array
    service: TimeLaw
    capacity: Any
    join_when_idle: Any = 1.0
    join_when_busy: Any = 1.0

    @classmethod
    def of(cls, queue: DeterministicBalking | GeneralService) -> "SingleServer":
        capacity = jnp.inf if queue.capacity is None else queue.capacity.value
        if isinstance(queue, GeneralService):
            return cls(queue.arrival_rate, queue.service, capacity)
        when_idle = 1.0 if queue.balk_when == "busy" else queue.join_prob
        return cls(queue.arrival_rate, FixedTime(queue.service_time), capacity, when_idle, queue.join_prob)

    def start(self, replications: int, key: Array) -> _State:
        return jnp.zeros(replications), jnp.full(replications, jnp.inf, float)

    def advance(self, state: _State, key: Array) -> tuple[_State, Array, dict[str, Array]]:
        shape, keys = (BLOCK, len(state[0])), jax.random.split(key, 3)
        # Arrivals have no memory, so the time to the next can be drawn afresh at every event.
        gaps = jax.random.exponential(keys[0], shape) / self.arrival_rate
        coins, services = jax.random.uniform(keys[1], shape), self.service.sample(keys[2], shape)
        state, path = lax.scan(self._step, state, (gaps, coins, services))

        n, left = path
        time, arrives, willing, full = jnp.minimum(gaps, left), gaps < left, self._willing(n, coins), n == self.capacity
        totals = {
            "mean_in_system": time * n,
            "square": time * n**2,
            "prob_empty": time * (n == 0),
            "prob_busy": time * (n > 0),
            "mean_in_queue": time * jnp.maximum(n - 1, 0),
            "prob_full": time * full,
            "throughput": ~arrives,
            "balk_rate": arrives & ~willing,
            "block_rate": arrives & willing & full,
        }
        return state, time.sum(axis=0), {name: x.sum(axis=0, dtype=time.dtype) for name, x in totals.items()}

    def measure(self, averages: dict[str, Array]) -> Measures:
        return with_customer_measures(**averages, var_in_system=averages["square"] - averages["mean_in_system"] ** 2)

    def _willing(self, n: Array, coin: Array) -> Array:
        return coin < jnp.where(n == 0, self.join_when_idle, self.join_when_busy)

    def _step(self, state: _State, draws: tuple[Array, Array, Array]) -> tuple[_State, _State]:
        """The state after the next event, and before it."""
        (n, left), (gap, coin, service) = state, draws
        arrives = gap < left
        after = jnp.where(arrives, n + (self._willing(n, coin) & (n < self.capacity)), n - 1)
        return (after, jnp.where(after == 0, jnp.inf, jnp.where(arrives & (n > 0), left - gap, service))), state
