"""The sample paths of each kind of queue, event by event, with a lane for each replication."""

from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax.analysis.built_in import keeps_its_rules
from qjax.analysis.chain import Chain
from qjax.backend.loops import select
from qjax.backend.shapes import Lanes, Real
from qjax.core.distributions.times import FixedTime, TimeLaw
from qjax.core.lanes import split
from qjax.core.measures import Measures, with_customer_measures
from qjax.core.model import Model
from qjax.models import QBD, DeterministicBalking, GeneralService, MultiServer
from qjax.models.phase_type_queue.queue import PhaseTypeQueue
from qjax.simulation.chain_walks import BlockWalk, RuleWalk
from qjax.simulation.many_servers import ManyServers
from qjax.simulation.phased_servers import PhasedServers
from qjax.simulation.walk import State, Totals, Walk, draw

BLOCK = 256  # events whose random numbers are drawn together: enough to vectorise, and few enough for the cache


class Process(Protocol[State, Totals]):
    """A queue's sample paths. Its state has a lane for each replication."""

    def start(self, replications: int, key: Array) -> State:
        """The empty system."""

    def advance(self, state: State, key: Array) -> tuple[State, Lanes, Totals]:
        """The state `BLOCK` events later, the time that they took, and what was integrated or counted meanwhile."""

    def measure(self, averages: Totals) -> Measures:
        """The measures, from the totals per unit time. `mean_in_system` and `var_in_system` are among them."""


class _Staggered(NamedTuple, Generic[State]):
    state: State
    delay: Array  # events that the replication sits out before it starts; fewer than `BLOCK`


@dataclass(frozen=True)
class JumpChain(Generic[State, Totals]):
    """The sample paths of any Markov queue. An event is one of the moves of its `walk`.

    Each stay counts for its mean length, which lowers the variance. That is 1 over the rate of leaving in continuous
    time, and 1 over the probability of leaving in discrete time, so the two need no different treatment.
    """

    walk: Walk[State, Totals]

    def start(self, replications: int, key: Array) -> _Staggered[State]:
        """The starts are staggered. In step, the runs of a periodic chain would share an error that none revealed."""
        return _Staggered(self.walk.empty(replications), jax.random.randint(key, (replications,), 0, BLOCK))

    def advance(self, runs: _Staggered[State], key: Array) -> tuple[_Staggered[State], Lanes, Totals]:
        for_moves, for_rewards = jax.random.split(key)
        coins = jax.random.uniform(for_moves, (BLOCK, 1 + self.walk.coins, len(runs.delay)))
        begun = jnp.arange(BLOCK)[:, None] >= runs.delay
        state, visited = lax.scan(jax.vmap(self._jump, in_axes=(0, -1)), runs.state, (coins, begun))
        path, stays = visited
        totals = jax.tree.map(lambda x: jnp.sum(x * stays, axis=-2), self.walk.rewards(path, for_rewards))
        return _Staggered(state, jnp.zeros_like(runs.delay)), stays.sum(axis=0), totals

    def measure(self, averages: Totals) -> Measures:
        return self.walk.measure(averages)

    def _jump(self, state: State, event: tuple[Array, Array]) -> tuple[State, tuple[State, Array]]:
        """The next state; then this one, and the length of its stay, which is NaN if a rate is negative."""
        coins, begun = event
        rates, target = self.walk.moves(state, coins[1:])
        move, leaving = draw(jnp.where(rates >= 0, rates, jnp.nan), coins[0])
        stay = begun / jnp.where(leaving == 0, 1, leaving)  # any length will do in a state that is never left
        return select(begun & (leaving > 0), target(move), state), (state, stay)


class _AtServer(NamedTuple):
    present: Lanes
    left: Lanes  # of the service under way; infinite if there is none


@dataclass(frozen=True)
class SingleServer:
    """An event is an arrival, whether it joins or not, or the end of a service."""

    arrival_rate: Lanes
    service: TimeLaw
    capacity: Real
    join_when_idle: Real = 1.0
    join_when_busy: Real = 1.0

    @classmethod
    def of(cls, queue: DeterministicBalking | GeneralService) -> "SingleServer":
        capacity = jnp.inf if queue.capacity is None else queue.capacity.value
        if isinstance(queue, GeneralService):
            return cls(queue.arrival_rate, queue.service, capacity)
        when_idle = 1.0 if queue.balk_when == "busy" else queue.join_prob
        return cls(queue.arrival_rate, FixedTime(queue.service_time), capacity, when_idle, queue.join_prob)

    def start(self, replications: int, key: Array) -> _AtServer:
        return _AtServer(jnp.zeros(replications), jnp.full(replications, jnp.inf, float))

    def advance(self, state: _AtServer, key: Array) -> tuple[_AtServer, Array, dict[str, Lanes]]:
        shape, keys = (BLOCK, len(state.present)), jax.random.split(key, 3)
        # Arrivals have no memory, so the time to the next can be drawn afresh at every event.
        gaps = jax.random.exponential(keys[0], shape) / self.arrival_rate
        coins, services = jax.random.uniform(keys[1], shape), self.service.sample(keys[2], shape)
        state, path = lax.scan(self._step, state, (gaps, coins, services))

        n, left = path
        time, arrives = jnp.minimum(gaps, left), gaps < left
        willing, full = self._willing(n, coins), n == self.capacity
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

    def measure(self, averages: dict[str, Lanes]) -> Measures:
        return with_customer_measures(**averages, var_in_system=averages["square"] - averages["mean_in_system"] ** 2)

    def _willing(self, n: Array, coin: Array) -> Array:
        return coin < jnp.where(n == 0, self.join_when_idle, self.join_when_busy)

    def _step(self, state: _AtServer, draws: tuple[Array, Array, Array]) -> tuple[_AtServer, _AtServer]:
        """The state after the next event, and before it."""
        (n, left), (gap, coin, service) = state, draws
        arrives = gap < left
        after = jnp.where(arrives, n + (self._willing(n, coin) & (n < self.capacity)), n - 1)
        goes_on = arrives & (n > 0)  # else a new service begins, if anyone is there
        left = jnp.where(goes_on, left - gap, service)
        return _AtServer(after, jnp.where(after == 0, jnp.inf, left)), state


def process_of(model: Model) -> Process[Any, Any]:
    """The sample paths of a prepared model at one point."""
    if isinstance(model, PhaseTypeQueue) and keeps_its_rules(type(model)):
        return JumpChain(PhasedServers(model))
    if isinstance(model, QBD) and keeps_its_rules(type(model)):
        return JumpChain(BlockWalk(model))
    if isinstance(model, Chain):
        return JumpChain(RuleWalk(model))
    if isinstance(model, MultiServer):
        return JumpChain(ManyServers(model))
    if isinstance(model, DeterministicBalking | GeneralService):
        leaves, tile = split(model)
        return SingleServer.of(tile([jnp.reshape(leaf, 1) for leaf in leaves]))
    raise TypeError(f"{type(model).__name__} has no rules to simulate; write it as a qjax.Chain")
