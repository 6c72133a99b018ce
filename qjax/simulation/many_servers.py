"""The jump chain of a `MultiServer`, whose state is the number present."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax.backend.arrays import epsilon
from qjax.backend.shapes import Lanes
from qjax.core.measures import Measures, with_customer_measures
from qjax.models import MultiServer
from qjax.numerics.variates import unit_gamma
from qjax.simulation.walk import Jumps


@dataclass(frozen=True)
class ManyServers:
    """A `Walk` whose events are an arrival who joins, the end of a service, and a customer giving up."""

    queue: MultiServer
    coins: ClassVar[int] = 0

    def empty(self, replications: int) -> Array:
        return jnp.zeros(replications)

    def moves(self, n: Array, coins: Array) -> Jumps[Array]:
        joining, serving, abandoning = self._rates(n)
        return Jumps(jnp.stack([joining, serving + abandoning]), lambda move: jnp.where(move == 0, n + 1, n - 1))

    def rewards(self, n: Array, key: Array) -> dict[str, Array]:
        servers = self.queue.servers.value
        joining, serving, abandoning = self._rates(n)
        must_wait = (n >= servers) & (joining > 0)
        return {
            "mean_in_system": n,
            "square": n**2,
            "prob_empty": n == 0,
            "prob_busy": n > 0,
            "utilization": jnp.minimum(n, servers) / servers,
            "mean_in_queue": jnp.maximum(n - servers, 0),
            "throughput": serving,
            "abandon_rate": abandoning,
            "block_rate": self.queue.arrival_rate - joining,
            "prob_wait": must_wait,
            "prob_full": joining == 0,
            "service_level": (n < servers) | (must_wait & self._in_time(key, jnp.maximum(n - servers, 0))),
        }

    def measure(self, averages: dict[str, Lanes]) -> Measures:
        return with_customer_measures(**averages, var_in_system=averages["square"] - averages["mean_in_system"] ** 2)

    def _rates(self, n: Array) -> tuple[Array, Array, Array]:
        """Of joining, of service and of giving up, when n are present."""
        queue, servers = self.queue, self.queue.servers.value
        has_room = n < servers + queue._places()
        return (
            queue.arrival_rate * has_room,
            queue.service_rate * jnp.minimum(n, servers),
            queue.impatience_rate * jnp.maximum(n - servers, 0),
        )

    def _in_time(self, key: Array, ahead: Array) -> Array:
        """Whether an arrival who joins behind `ahead` others in line reaches a server within the target wait.

        The wait is a sum of exponential times at the rates cμ + jθ for j = 0 to `ahead`. That is −log(B)/θ for B of
        the beta law (cμ/θ, ahead + 1), so two gamma variates sample it whatever the length of the line.
        """
        θ, target = self.queue.impatience_rate, self.queue.target_wait
        serving = self.queue.service_rate * self.queue.servers.value

        def sampled() -> Array:
            keys, steadiness = jax.random.split(key, 3), jnp.minimum(serving / jnp.abs(θ), 1 / epsilon(θ))
            pace = serving * unit_gamma(keys[0], jnp.broadcast_to(steadiness, ahead.shape))
            if_all_stay = (ahead + 1) * unit_gamma(keys[1], ahead + 1) / pace
            wait = jnp.where(θ > 0, jnp.log1p(θ * if_all_stay) / θ, if_all_stay)
            return (wait <= target) & (θ * wait <= jax.random.exponential(keys[2], ahead.shape))

        return lax.cond(target > 0, sampled, lambda: jnp.zeros(ahead.shape, bool))
