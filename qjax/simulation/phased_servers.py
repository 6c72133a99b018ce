"""The jump chain of a `PhaseTypeQueue`. It follows the laws, not the table of phases, so it suits any size."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from qjax.backend.shapes import Lanes
from qjax.core.distributions.arrivals import switches_of
from qjax.core.distributions.times import order_of, phases_of
from qjax.core.measures import Measures, with_customer_measures
from qjax.models.phase_type_queue.queue import PhaseTypeQueue
from qjax.simulation.walk import Jumps, draw


class _AtStation(NamedTuple):
    present: Array
    phase: Array  # of the arrivals
    serving: Array  # how many servers are in each phase of service


@dataclass(frozen=True)
class PhasedServers:
    """A `Walk` whose events are the moves of the arrival process, and those of each server."""

    queue: PhaseTypeQueue
    coins: ClassVar[int] = 2  # for the mover's next phase, and for the first phase of a new service

    def empty(self, replications: int) -> _AtStation:
        zero = jnp.zeros(replications, int)
        return _AtStation(zero, zero, jnp.zeros((replications, order_of(self.queue.service)), int))

    def moves(self, state: _AtStation, coins: Array) -> Jumps[_AtStation]:
        """One for each phase of service, and after them one for the arrival process."""
        (silent, arriving), (initial, onward, exits) = switches_of(self.queue.arrivals), phases_of(self.queue.service)
        (n, phase, serving), servers, capacity = state, self.queue.servers, self.queue.capacity or jnp.inf
        of_arrivals = jnp.concatenate([silent, arriving], axis=1)[phase]
        of_service = jnp.concatenate([onward, exits[:, None]], axis=1)  # its last column is the end
        phases = jnp.arange(len(initial))

        def target(mover: Array) -> _AtStation:
            at_server = mover < len(phases)
            following = draw(of_service[jnp.minimum(mover, len(phases) - 1)], coins[0]).choice
            arrives, switched = jnp.divmod(draw(of_arrivals, coins[0]).choice, len(silent))
            joins, leaves = ~at_server & (arrives > 0) & (n < capacity), at_server & (following == len(phases))
            starts = (joins & (n < servers)) | (leaves & (n > servers))
            moved = at_server * ((phases == following).astype(int) - (phases == mover))
            started = starts * (phases == draw(initial, coins[1]).choice)
            return _AtStation(n + joins - leaves, jnp.where(at_server, phase, switched), serving + moved + started)

        return Jumps(jnp.append(serving * of_service.sum(axis=1), of_arrivals.sum()), target)

    def rewards(self, path: _AtStation, key: Array) -> dict[str, Array]:
        (n, phase, serving), servers, capacity = path, self.queue.servers, self.queue.capacity or jnp.inf
        offered = switches_of(self.queue.arrivals).arriving.sum(axis=1)[phase]
        return {
            "mean_in_system": n,
            "square": n.astype(offered.dtype) ** 2,
            "prob_empty": n == 0,
            "prob_busy": n > 0,
            "utilization": jnp.minimum(n, servers) / servers,
            "mean_in_queue": jnp.maximum(n - servers, 0),
            "throughput": serving @ phases_of(self.queue.service).exits,
            "offered": offered,
            "delayed": offered * (n >= servers) * (n < capacity),
            "block_rate": offered * (n == capacity),
        }

    def measure(self, averages: dict[str, Lanes]) -> Measures:
        return with_customer_measures(
            **averages,
            var_in_system=averages["square"] - averages["mean_in_system"] ** 2,
            prob_wait=averages["delayed"] / averages["offered"],
            prob_full=averages["block_rate"] / averages["offered"],
        )
