"""The sample paths of a `PhaseTypeQueue`. They follow its laws, not its table of phases, so they suit any size."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax.backend.shapes import Lanes
from qjax.core.distributions.arrivals import switches_of
from qjax.core.distributions.times import order_of, phases_of
from qjax.core.measures import Measures, with_customer_measures
from qjax.models.phase_type_queue.queue import PhaseTypeQueue


class _AtStation(NamedTuple):
    present: Array
    phase: Array  # of the arrivals
    serving: Array  # how many servers are in each phase of service


@dataclass(frozen=True)
class PhasedServers:
    """An event is a move of the arrival process, or of one server. Each state counts for its mean length."""

    queue: PhaseTypeQueue
    block: int  # events in one advance

    def start(self, replications: int, key: Array) -> _AtStation:
        zero = jnp.zeros(replications, int)
        return _AtStation(zero, zero, jnp.zeros((replications, order_of(self.queue.service)), int))

    def advance(self, state: _AtStation, key: Array) -> tuple[_AtStation, Array, dict[str, Lanes]]:
        (silent, arriving), (initial, onward, exits) = switches_of(self.queue.arrivals), phases_of(self.queue.service)
        servers, capacity = self.queue.servers, self.queue.capacity or jnp.inf
        of_arrivals = jnp.concatenate([silent, arriving], axis=1)
        of_service = jnp.concatenate([onward, exits[:, None]], axis=1)  # its last column is the end
        phases = jnp.arange(len(initial))

        def event(state: _AtStation, coins: Array) -> tuple[_AtStation, tuple[_AtStation, Array]]:
            n, phase, serving = state
            rates = jnp.append(serving * of_service.sum(axis=1), of_arrivals[phase].sum())
            mover = _chosen(rates, coins[0])  # a phase of service, or after them the arrival process
            at_server = mover < len(phases)
            following = _chosen(of_service[jnp.minimum(mover, phases[-1])], coins[1])
            arrives, switched = jnp.divmod(_chosen(of_arrivals[phase], coins[1]), len(silent))
            joins, leaves = ~at_server & (arrives > 0) & (n < capacity), at_server & (following == len(phases))
            starts = (joins & (n < servers)) | (leaves & (n > servers))
            serving += at_server * ((phases == following).astype(int) - (phases == mover))
            serving += starts * (phases == _chosen(initial, coins[2]))
            return _AtStation(n + joins - leaves, jnp.where(at_server, phase, switched), serving), (state, rates.sum())

        coins = jax.random.uniform(key, (self.block, len(state.present), 3))
        state, path = lax.scan(jax.vmap(event), state, coins)
        (n, phase, serving), leaving = path
        offered, time = arriving.sum(axis=1)[phase], 1 / leaving
        rewards = {
            "mean_in_system": n,
            "square": n.astype(time.dtype) ** 2,
            "prob_empty": n == 0,
            "prob_busy": n > 0,
            "utilization": jnp.minimum(n, servers) / servers,
            "mean_in_queue": jnp.maximum(n - servers, 0),
            "throughput": serving @ exits,
            "offered": offered,
            "delayed": offered * (n >= servers) * (n < capacity),
            "block_rate": offered * (n == capacity),
        }
        return state, time.sum(axis=0), {name: jnp.sum(time * x, axis=0) for name, x in rewards.items()}

    def measure(self, averages: dict[str, Lanes]) -> Measures:
        return with_customer_measures(
            **averages,
            var_in_system=averages["square"] - averages["mean_in_system"] ** 2,
            prob_wait=averages["delayed"] / averages["offered"],
            prob_full=averages["block_rate"] / averages["offered"],
        )


def _chosen(weights: Array, coin: Array) -> Array:
    thresholds = jnp.cumsum(weights)
    return jnp.argmax(thresholds > coin * thresholds[-1])
