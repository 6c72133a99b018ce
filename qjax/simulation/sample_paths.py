"""The sample paths of each kind of queue, event by event, with a lane for each replication."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax.analysis.built_in import keeps_its_rules
from qjax.analysis.chain import Chain, measures_from
from qjax.backend.arrays import epsilon
from qjax.backend.loops import select
from qjax.backend.shapes import Lanes, Real
from qjax.core.distributions.times import FixedTime, TimeLaw
from qjax.core.lanes import split
from qjax.core.measures import Measures, with_customer_measures
from qjax.core.model import Model
from qjax.markov.qbd.blocks import TIME
from qjax.models import QBD, DeterministicBalking, GeneralService, MultiServer
from qjax.models.phase_type_queue.queue import PhaseTypeQueue
from qjax.numerics.variates import unit_gamma
from qjax.rules.blocks.columns import SteadyState
from qjax.simulation.phased_servers import PhasedServers
from qjax.simulation.walk import Walk

BLOCK = 256  # events whose random numbers are drawn together: enough to vectorise, and few enough for the cache

State = TypeVar("State")
Totals = TypeVar("Totals")  # an array or a dict of them, the replications on the last axis


class Process(Protocol[State, Totals]):
    """A queue's sample paths. Its state has a lane for each replication."""

    def start(self, replications: int, key: Array) -> State:
        """The empty system."""

    def advance(self, state: State, key: Array) -> tuple[State, Lanes, Totals]:
        """The state `BLOCK` events later, the time that they took, and what was integrated or counted meanwhile."""

    def measure(self, averages: Totals) -> Measures:
        """The measures, from the totals per unit time. `mean_in_system` and `var_in_system` are among them."""


@dataclass(frozen=True)
class BlockWalk:
    """What `Walk` gives for other chains, looked up in a QBD's blocks.

    Tracing a rule for each of their entries would take far longer to compile.
    """

    queue: QBD

    def moves(self, n: Array, phase: Array) -> tuple[Array, Array, Array]:
        queue, phases = self.queue, jnp.arange(len(self.queue.up))
        within = jnp.where(phases == phase, 0, jnp.where(n > 0, queue.local[phase], queue.local0[phase]))
        rates = jnp.concatenate([queue.down[phase] * (n > 0), within, queue.up[phase]])
        return rates, n + jnp.repeat(jnp.arange(-1, 2), len(phases)), jnp.tile(phases, 3)

    def rewards(self, n: Array, phase: Array) -> Array:
        level = n.astype(float)
        return jnp.array([1, level, level**2, n == 0, self.queue.down.sum(axis=1)[phase] * (n > 0)])

    def measures(self, sums: Array) -> Measures:
        _, mean, square, empty, served = sums / sums[0]
        size = {"mean_in_system": mean, "var_in_system": square - mean**2, "prob_empty": empty}
        return measures_from(self.queue, SteadyState(size, mean, share={}, flow={"served": served}, expected={}))


class _InChain(NamedTuple):
    level: Array
    phase: Array
    delay: Array  # events that the replication sits out before it starts


@dataclass(frozen=True)
class JumpChain:
    """An event is a move to another state.

    Each stay counts for its mean length, which lowers the variance. That is 1 over the rate of leaving in continuous
    time, and 1 over the probability of leaving in discrete time, so the two need no different treatment.
    """

    walk: Walk | BlockWalk

    def start(self, replications: int, key: Array) -> _InChain:
        """The starts are staggered. In step, the runs of a periodic chain would share an error that none revealed."""
        first = jnp.zeros(replications, int)
        return _InChain(first, first, jax.random.randint(key, (replications,), 0, BLOCK))

    def advance(self, state: _InChain, key: Array) -> tuple[_InChain, Array, Array]:
        coins = jax.random.uniform(key, (BLOCK, len(state.level)))
        state, path = lax.scan(jax.vmap(self._jump), state, coins)
        visited, stays = path
        rewards = jax.vmap(jax.vmap(self.walk.rewards, out_axes=-1))(visited.level, visited.phase)
        totals = jnp.sum(rewards * stays[:, None], axis=0)
        return state, totals[TIME], totals

    def measure(self, averages: Array) -> Measures:
        return jax.vmap(self.walk.measures, in_axes=-1)(averages)

    def _jump(self, state: _InChain, coin: Array) -> tuple[_InChain, tuple[_InChain, Array]]:
        """The next state; then this one, and the length of its stay, which is NaN if a rate is negative."""
        n, phase, delay = state
        rates, levels, phases = self.walk.moves(n, phase)
        thresholds = jnp.cumsum(jnp.where((levels == n) & (phases == phase), 0, rates))
        leaving = thresholds[-1]
        move, moving = jnp.argmax(thresholds > coin * leaving), (leaving > 0) & (delay == 0)
        n, phase = select(moving, (levels[move], phases[move]), (n, phase))
        stay = jnp.where(moving, 1 / leaving, delay == 0)  # any length will do in a state that is never left
        stay = jnp.where((rates >= 0).all(), stay, jnp.nan)
        return _InChain(n, phase, jnp.maximum(delay - 1, 0)), (state, stay)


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


@dataclass(frozen=True)
class ManyServers:
    """An event is an arrival who joins, the end of a service, or a customer giving up.

    Each state counts for the mean time that it lasts, and each flow for its rate, which lowers the variance.
    """

    queue: MultiServer

    def start(self, replications: int, key: Array) -> Array:
        return jnp.zeros(replications)

    def advance(self, state: Array, key: Array) -> tuple[Array, Array, dict[str, Lanes]]:
        def step(n: Array, coin: Array) -> tuple[Array, Array]:
            joining, serving, abandoning = self._rates(n)
            return jnp.where(coin * (joining + serving + abandoning) < joining, n + 1, n - 1), n

        moves, waits = jax.random.split(key)
        state, n = lax.scan(step, state, jax.random.uniform(moves, (BLOCK, len(state))))

        servers = self.queue.servers.value
        joining, serving, abandoning = self._rates(n)
        time, must_wait = 1 / (joining + serving + abandoning), (n >= servers) & (joining > 0)
        rewards = {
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
            "service_level": (n < servers) | (must_wait & self._in_time(waits, jnp.maximum(n - servers, 0))),
        }
        return state, time.sum(axis=0), {name: jnp.sum(time * x, axis=0) for name, x in rewards.items()}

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

        return lax.cond(target[0] > 0, sampled, lambda: jnp.zeros(ahead.shape, bool))


def process_of(model: Model) -> Process[Any, Any]:
    """The sample paths of a prepared model at one point."""
    if isinstance(model, PhaseTypeQueue) and keeps_its_rules(type(model)):
        return PhasedServers(model, BLOCK)
    if isinstance(model, Chain):
        return JumpChain(BlockWalk(model) if isinstance(model, QBD) and keeps_its_rules(type(model)) else Walk(model))
    leaves, tile = split(model)
    queue = tile([jnp.reshape(leaf, 1) for leaf in leaves])
    if isinstance(queue, DeterministicBalking | GeneralService):
        return SingleServer.of(queue)
    if isinstance(queue, MultiServer):
        return ManyServers(queue)
    raise TypeError(f"{type(queue).__name__} has no rules to simulate; write it as a qjax.Chain")
