"""Markovian arrivals, phase-type service and several servers: MAP/PH/c and MAP/PH/c/K.

The level is the number present. The phase is that of the arrivals, and the number of servers in each phase of service.

S. Asmussen and J. R. Møller, "Calculation of the steady state waiting time distribution in GI/PH/c and MAP/PH/c
queues", Queueing Systems 37 (2001), 9–29.
"""

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NamedTuple, TypeVar, cast

import numpy as np
from jax import Array

from qjax.analysis.built_in import SolvedChain, own_methods, shortcut
from qjax.analysis.customers.following import followed
from qjax.backend.arrays import xp
from qjax.backend.derivatives import by_forward_jacobian
from qjax.backend.platforms import on_cpu
from qjax.backend.shapes import Integers, Lanes, Mask, Scalar, Series
from qjax.backend.tiles import map_lanes
from qjax.core.customer_times import CustomerTime, Event
from qjax.core.distributions.arrivals import ArrivalProcess, is_sound, possible_switches, rate_of, switches_of
from qjax.core.distributions.phased_kinds import Arrivals, PhasedTimes
from qjax.core.distributions.times import Phases, mean_of, order_of, pattern_of, phases_of
from qjax.core.distributions.two_moments import with_own_phases
from qjax.core.kinds import Count
from qjax.core.lanes import lane_marks
from qjax.core.measures import COMMON_MEASURES, Estimate, Measures, with_customer_measures
from qjax.core.names import PastLimit
from qjax.core.record import about
from qjax.core.survival import Answers, Ask, answers
from qjax.markov.qbd.drift import rounded_to_one
from qjax.markov.qbd.stationary_levels import StationaryLevels, stationary_levels
from qjax.models.phase_type_queue.age_process import Turns, waiting_phases
from qjax.models.phase_type_queue.dynamics import StationDynamics
from qjax.models.phase_type_queue.phased_time import PhasedTime, one_after_another
from qjax.numerics.dense import Dense, DenseVector, lifted
from qjax.numerics.shares import shares
from qjax.rules.blocks.columns import SteadyState
from qjax.rules.blocks.listed import Listing, Rule
from qjax.rules.chain.declaration import WAITING, Moves, N, OtherInputs
from qjax.rules.chain.discipline import Pool
from qjax.rules.chain.reading import markov_chain
from qjax.rules.chain.vanishing import MAX_PHASES

MOST_QUEUE_PHASES = 2048  # a solve then takes about half a minute
MOST_LAW_PHASES = 256  # of one law; its rates are kept as a full matrix
MOST_LEVELS = 100_000
MOST_ENTRIES = 2**27  # in the rate matrices of all the levels together, which then take a gigabyte
MOST_WORTH_COMPILING = 64  # phases
LEVELS_IN_CACHE = 64  # rate matrices of a lane, beyond which fewer lanes are solved at once
ONE = 0  # the number of the elementary rate that is always 1

Result = TypeVar("Result")
Phase = tuple[int, ...]  # the phase of the arrivals, then the servers in each phase of service but the first
Numbers = dict[tuple[int, ...], int]  # for each entry of an array that can be other than 0, its elementary rate


class PhaseTypeQueue(SolvedChain):
    """Bursty or smooth arrivals, service times of any phase-type law, and many servers: MAP/PH/c and MAP/PH/c/K.

    Customers are served in order of arrival, and those who find every place taken are turned away.

    Args:
        arrivals: a `MAP`, an `MMPP`, or the law of the independent gaps between arrivals.
        service: the law of a service's length: `Exponential`, `Gamma` of a whole shape, `TwoMoments` or `PhaseType`.
        servers: c.
        capacity: K places, counting those in service; no limit if left out.

    >>> import qjax
    >>> bursts = qjax.MMPP(rates=[1, 4], switching=[[0, 0.3], [0.5, 0]])
    >>> queue = qjax.models.PhaseTypeQueue(bursts, qjax.Gamma(mean=5 / 6, shape=2), servers=3)
    >>> round(float(queue.solve().mean_wait), 6)
    0.608296
    """

    arrivals: Arrivals = about("D₀, D₁", "the arrival process, or the law of the gaps")
    service: PhasedTimes = about("α, T", "length of a service")
    servers: Annotated[Any, Count(1, MOST_LEVELS)] = about("c", "servers", default=1)
    capacity: Annotated[Any, Count(1, MOST_LEVELS)] = about(
        "K", "places, counting those in service; no limit if left out", default=None
    )

    methods = own_methods("qbd")
    leavers: ClassVar[dict[str, Pool]] = {"served": "in_service"}
    stability = "λE[S] < c; stable at any load with a capacity"
    measures: ClassVar[dict[str, str]] = COMMON_MEASURES | {
        "prob_busy": "probability that at least one server is busy",
        "mean_in_queue": "mean number waiting",
        "mean_wait": "mean time spent waiting, per customer who joins",
        "traffic_intensity": "the load λE[S]/c",
        "utilization": "mean share of the servers that are busy",
        "prob_wait": "share of all arrivals who join and must wait",
        "prob_full": "share of all arrivals who find every place taken",
        "block_rate": "customers per unit time who find the system full",
    }

    @property
    def phases(self) -> list[Phase]:  # type: ignore[override]
        return self._station().phases

    def transitions(self, n: N, phase: Phase) -> Moves:
        rates = vars(self).get("_given") or self._rates()
        for low, high, step, target, (first, second), times, slope, name in self._station().rules(phase):
            if low <= n and (high == math.inf or n < high):
                rate = rates[first] if second == ONE else rates[first] * rates[second]
                yield n + step, target, (times + slope * n if slope else times) * rate, name

    def in_service(self, n: N, phase: Phase) -> N:
        return min(n, self.servers)

    @shortcut
    def _rule_inputs(self) -> list[Array]:
        return list(self._rates())

    @shortcut
    def _in_other_inputs(self) -> OtherInputs:
        def given(rates: Sequence[object]) -> SolvedChain:
            vars(queue := self._unchecked({}))["_given"] = rates
            return queue

        count = max(self._station().exits.values()) + 1
        return OtherInputs(((),) * count, [False] * count, given)

    def _check(self) -> None:
        super()._check()
        self.arrivals._check()
        self.service._check()
        if self.capacity is not None and self.capacity < self.servers:
            raise ValueError(
                f"capacity counts those in service, so must be at least servers ({self.servers}), not {self.capacity}"
            )
        self._require_room()

    def _measure(self, state: SteadyState) -> Measures:
        """For a subclass with other rules."""
        return {"utilization": (state.size["mean_in_system"] - state.expected[WAITING]) / self.servers}

    def _require_room(self) -> None:
        arrival = len(possible_switches(self.arrivals)[0]) if isinstance(self.arrivals, ArrivalProcess) else 0
        require_room(arrival or order_of(self.arrivals), order_of(self.service), self.servers, self.capacity)

    def _station(self) -> "_Station":
        self._require_room()
        patterns = (*possible_switches(self.arrivals), *pattern_of(self.service))
        capacity = math.inf if self.capacity is None else max(self.capacity, self.servers)
        return _station(tuple((x.shape, x.tobytes()) for x in patterns), self.servers, capacity)

    def _rates(self) -> Series:
        """The elementary rates: 1, and then the entries of D₀, D₁, α, T and t that can be other than 0."""
        arrays = (*switches_of(self.arrivals), *phases_of(self.service))
        patterns = (*possible_switches(self.arrivals), *pattern_of(self.service))
        parts = [array[pattern.nonzero()] for array, pattern in zip(arrays, patterns, strict=True)]
        return xp.concatenate([xp.ones_like(parts[-1][:1]), *parts])

    @shortcut
    def _is_bounded(self) -> bool:
        return self.capacity is not None

    def _in_range(self) -> Mask:
        fits = self.capacity is None or self.capacity >= self.servers
        return super()._in_range() & is_sound(self.arrivals) & is_sound(self.service) & fits

    @shortcut
    def _load(self) -> Lanes:
        return rounded_to_one(rate_of(self.arrivals) * mean_of(self.service) / self.servers)

    def _breadth(self) -> int:
        return len(self.phases) * (len(self.phases) + (self.capacity or self.servers))

    @shortcut
    def _has_dense_blocks(self) -> bool:
        return True

    @shortcut
    def _compile_seconds(self, method: str) -> float:
        """With many phases the time goes into products of matrices, which on a CPU are quicker done directly."""
        return 3.0 if len(self.phases) <= MOST_WORTH_COMPILING or not on_cpu() else math.inf

    def _in_each_lane(self, function: Callable[["_Stationary"], Result]) -> Result:
        station = self._station()
        size, top = len(station.phases), int(station.servers if self.capacity is None else station.capacity)

        def solve(given: tuple[Series, Series, Phases], lanes: Lanes) -> Result:
            rates, arriving, service = given
            blocks, lowest = station.listing.blocks_of(rates), range(station.listing.size_at(0))
            state = stationary_levels(blocks, top, lowest, lanes, repeats=self.capacity is None)
            return function(_Stationary(state, arriving[station.arrival_phase], service))

        given = self._rates(), xp.sum(switches_of(self.arrivals).arriving, axis=1), phases_of(self.service)
        return map_lanes(solve, given, lane_marks(self), size**2 * (1 + top // LEVELS_IN_CACHE))

    def _of_the_steady_state(self, function: Callable[["_Stationary"], Result]) -> Result:
        return with_own_phases(lambda tile, _: tile._in_each_lane(function), self, None)

    @shortcut
    def _by_qbd(self) -> Estimate:
        servers, capacity = self.servers, self.capacity or math.inf

        def averages(solved: _Stationary) -> Estimate:
            state, arriving, _ = solved
            found = state.size_measures() | {
                "prob_busy": state.mean(1.0, low=1),
                "mean_in_queue": state.mean_excess(servers),
                "at_once": state.mean(arriving, high=servers),
                "waiting": state.mean(arriving, low=servers, high=capacity),
                "block_rate": state.mean(arriving, low=capacity),
            }
            return Estimate(found, state.error, conditioning=state.conditioning)

        estimate = self._of_the_steady_state(averages)
        found, rate, service = dict(estimate.measures), rate_of(self.arrivals), mean_of(self.service)
        at_once, waiting = found.pop("at_once"), found.pop("waiting")
        admitted, blocked = shares(at_once + waiting, found["block_rate"])
        measures = with_customer_measures(
            **found,
            throughput=rate * admitted,
            utilization=rate * admitted * service / servers,
            prob_wait=shares(waiting, at_once + found["block_rate"])[0],
            prob_full=blocked,
        )
        # As plain quotients, these two would lose their slopes in a tiny λ.
        measures |= {"prob_served": admitted, "mean_sojourn": measures["mean_wait"] + service}
        return estimate._replace(measures=measures)

    @shortcut
    def _pmf(self, size: int) -> Series:
        return self._of_the_steady_state(lambda solved: solved.state.pmf(size))

    @shortcut
    def _dynamics(self) -> StationDynamics:
        """Gaps of a law start afresh, and a process starts in its first phase."""
        station, rates = self._unchecked({"capacity": None})._station(), self._rates()
        first = xp.eye(station.arrival_phases, 1)
        gap = first if isinstance(self.arrivals, ArrivalProcess) else phases_of(self.arrivals).initial
        return StationDynamics(station, self.capacity or math.inf, rates, gap, phases_of(self.service).initial)

    @shortcut
    def _require_times(self, event: Event) -> None:
        if self.capacity is None:
            return
        if len(self.phases) > MAX_PHASES:
            raise ValueError(
                f"with a capacity, waits and sojourns need at most {MAX_PHASES} phases, and this queue has "
                f"{len(self.phases):,}; leave the capacity out, or use fewer servers or laws of fewer phases"
            )
        super()._require_times(event)

    @shortcut
    def _time(self, time: CustomerTime, ask: Ask, at: Series, tol: Scalar) -> Answers:
        """With a capacity a customer is followed through the rules. Without, the age process is a shorter way."""

        def find(tile: PhaseTypeQueue, at: Series) -> Answers:
            if tile.capacity is not None or time.given is not None:
                return followed(markov_chain(tile), time, ask, at, service=phases_of(tile.service))
            return by_forward_jacobian(from_the_law)((tile, at))

        def from_the_law(asked: tuple[PhaseTypeQueue, Series]) -> Answers:
            return answers(asked[0]._survival(time), ask, asked[1])

        return with_own_phases(find, self, at)

    @shortcut
    def _survival(self, time: CustomerTime) -> PhasedTime:
        arrival_phase, servers = self._station().arrival_phase, self.servers
        of_servers = arrival_phase[:, None] == arrival_phase

        def law(solved: _Stationary) -> PhasedTime:
            state, arriving, service = solved
            down, local, up = cast(tuple[Dense, ...], state.blocks)
            quiet = [Dense(local.array * lifted(chosen, local.array)) for chosen in (of_servers, ~of_servers)]
            inflow = DenseVector(state.probabilities[:, -1]) @ up
            wait, error = waiting_phases(inflow, Turns(quiet[0], down), Turns(quiet[1], up))
            rate, at_once = state.mean(arriving), state.mean(arriving, high=servers)
            wait = wait._replace(initial=wait.initial / rate)
            phases = wait if time.event == "wait" else one_after_another(wait, at_once / rate, service)
            return PhasedTime.of(phases, error + state.error)

        return self._in_each_lane(law)

    @shortcut
    def _time_compile_seconds(self) -> float:
        return 2 * self._compile_seconds("qbd") if self.capacity is None else math.inf


def require_room(arrival: int, service: int, servers: int, capacity: int | None) -> None:
    """Raise if laws of so many phases make too large a queue."""
    fewer = "use fewer servers or laws of fewer phases (TwoMoments has 2 from an scv of 0.5 up, and else 1 / scv)"
    if max(arrival, service) > MOST_LAW_PHASES:
        raise PastLimit(f"a law has {max(arrival, service):,} phases, and the limit is {MOST_LAW_PHASES}; {fewer}")

    def phases(servers: int) -> int:
        return arrival * math.comb(servers + service - 1, service - 1)

    def too_large(servers: int) -> bool:
        return phases(servers) > MOST_QUEUE_PHASES or servers * phases(servers) ** 2 > MOST_ENTRIES

    count, sizes = phases(servers), f"{arrival} phases of arrival, {service} of service and {servers:,} servers"
    if servers > MOST_LEVELS or too_large(servers):
        most = bisect.bisect(range(1, MOST_LEVELS + 1), False, key=too_large)
        shown = f"{count:,}" if count < 10**12 else "over a trillion"
        shown += f" phases, and the limit is {MOST_QUEUE_PHASES:,}" if count > MOST_QUEUE_PHASES else " phases"
        raise PastLimit(f"{sizes} make {shown}; with these laws the limit on servers is {most:,}; {fewer}")
    if capacity and capacity * count**2 > MOST_ENTRIES:
        raise PastLimit(
            f"{sizes} make {count:,} phases, with which the limit on capacity "
            f"is {MOST_ENTRIES // count**2:,}, not {capacity:,}; {fewer}"
        )


class _Stationary(NamedTuple):
    state: StationaryLevels
    arriving: Series  # the rate of arrivals in each phase
    service: Phases


@dataclass(frozen=True, eq=False)
class _Station:
    """What the rules need that no real parameter changes. Each dict numbers the entries of an array; see `_rates`."""

    arrival_phases: int
    service_phases: int
    servers: int
    capacity: float
    silent: Numbers  # D₀
    arriving: Numbers  # D₁
    initial: Numbers  # α
    onward: Numbers  # T
    exits: Numbers  # t

    def rules(self, phase: Phase) -> Iterator[Rule]:
        """Of the min(n, c) who are in service, those that the phase does not count are in the first phase of it."""
        (i, *later), c, K = phase, self.servers, self.capacity
        low, end = sum(later), K + 1

        def moved(j: int = i, leaves: int = 0, enters: int = 0) -> Phase:
            counts = [0, *later]
            counts[leaves] -= 1
            counts[enters] += 1
            return j, *counts[1:]

        for j in range(self.arrival_phases):
            if switch := self.silent.get((i, j)):
                yield Rule(low, end, 0, moved(j), (switch, ONE))
            if arrival := self.arriving.get((i, j)):
                for (k,), start in self.initial.items():
                    yield Rule(low, c, +1, moved(j, enters=k), (arrival, start))
                yield Rule(c, K, +1, moved(j), (arrival, ONE))
                yield Rule(K, end, 0, moved(j), (arrival, ONE), name="blocked")

        for k, count in enumerate([c - low, *later]):  # with every server busy
            if not count:
                continue
            # While nobody waits, the first phase of service holds n − low.
            first, times, slope = (low, count, 0) if k else (low + 1, -low, 1)
            for m in range(self.service_phases):
                if progress := self.onward.get((k, m)):
                    yield Rule(first, c + 1, 0, moved(leaves=k, enters=m), (progress, ONE), times, slope)
                    yield Rule(c + 1, end, 0, moved(leaves=k, enters=m), (progress, ONE), count)
            if finish := self.exits.get((k,)):
                yield Rule(first, c + 1, -1, moved(leaves=k), (finish, ONE), times, slope, "served")
                for (m,), start in self.initial.items():
                    yield Rule(c + 1, end, -1, moved(leaves=k, enters=m), (finish, start), count, name="served")

    @functools.cached_property
    def phases(self) -> list[Phase]:
        """In the order of how many servers they count, so that a level's phases are the first of the next level's."""
        others = range(self.service_phases - 1)
        busy = range(self.servers + 1 if others else 1)
        chosen = (x for count in busy for x in itertools.combinations_with_replacement(others, count))
        return [
            (i, *later) for x in chosen for later in [list(map(x.count, others))] for i in range(self.arrival_phases)
        ]

    @functools.cached_property
    def arrival_phase(self) -> Integers:
        return np.array([phase[0] for phase in self.phases])

    @functools.cached_property
    def listing(self) -> Listing:
        return Listing(self.phases, [sum(phase[1:]) for phase in self.phases], self.rules)  # type: ignore[arg-type]


@functools.lru_cache(maxsize=256)
def _station(patterns: tuple[tuple[tuple[int, ...], bytes], ...], servers: int, capacity: float) -> _Station:
    numbers = itertools.count(ONE + 1)
    places = (np.argwhere(np.frombuffer(flags, bool).reshape(shape)).tolist() for shape, flags in patterns)
    tables = [{tuple(place): next(numbers) for place in some} for some in places]
    return _Station(patterns[0][0][0], patterns[-1][0][0], servers, capacity, *tables)
