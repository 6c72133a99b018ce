"""`qjax.simulate`: checking its arguments, and choosing how long to run."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.special import stdtrit

from qjax.analysis.chain import Chain
from qjax.analysis.system import System
from qjax.backend.arrays import on_numpy
from qjax.backend.platforms import keeping_to_the_cpu
from qjax.backend.pointwise import is_traced
from qjax.core.distributions.clocks import ring_rate
from qjax.core.distributions.times import Exponential
from qjax.core.kinds import Count, Interval
from qjax.core.lanes import one_lane, prepared
from qjax.core.model import Model
from qjax.core.names import PastLimit, a_kind_of
from qjax.core.solution import Solution, explanation
from qjax.core.status import Status
from qjax.models import MultiServer
from qjax.rules.chain.reading import ChainReading
from qjax.rules.clocks import Clash, laws_of
from qjax.rules.system.reading import space_of
from qjax.rules.table import TooManyStates
from qjax.rules.watch import is_users_class
from qjax.simulation.chain_runs import ChainRuns
from qjax.simulation.impatient_runs import ImpatientRuns
from qjax.simulation.replications import Replications, Replicator, Stretch, rounding
from qjax.simulation.result import UNSETTLED, Measured, Simulation
from qjax.simulation.sample_paths import BLOCK
from qjax.simulation.system_runs import SystemRuns

FIRST_EVENTS = 2**16  # in each replication: enough to settle at an ordinary load, in a fraction of a second
MOST_EVENTS = 2**22  # beyond this the user is asked, since a run takes many seconds
MOST_SLOW_EVENTS = 2**20  # the same, for a System or a law of patience, whose events take longer
EVENTS_LIMIT = 2**38  # keeps the number of blocks within a 32-bit loop counter
FEWEST_SAMPLES = 40  # independent values of N that a replication must be worth, for its mean to be near normal
FALSE_ALARMS = 1e-4  # the chance of seeing a drift where there is none

M = TypeVar("M", bound=Model)


@keeping_to_the_cpu()
def simulate(
    queue: Model,
    *,
    seed: int = 0,
    replications: int = 32,
    events: int | None = None,
    warm_up: int | None = None,
    confidence: float = 0.95,
) -> Simulation:
    """Estimate a queue's measures, with confidence intervals, from independent runs that start empty.

    Args:
        queue: a stable model at one point.
        seed: the same seed and arguments give the same result.
        replications: how many runs there are. They advance side by side.
        events: how many events each run observes, rounded up to a multiple of 512. By default 65,536, and until the
            runs have settled they become the warm-up of runs twice as long, up to 4,194,304 events.
        warm_up: how many events each run discards first; by default a quarter of `events`.
        confidence: the probability that an interval holds the true value.

    >>> import qjax
    >>> sim = qjax.simulate(qjax.models.GeneralService(0.5, qjax.Deterministic(1)))
    >>> sim.mean_in_system.low < 0.75 < sim.mean_in_system.high
    True
    """
    seed = _whole("seed", seed, 0, 2**32 - 1)
    replications = _whole("replications", replications, 2, 2**16)
    length = FIRST_EVENTS if events is None else _whole("events", events, 1)
    half = math.ceil(length / (2 * BLOCK))
    discarded = math.ceil((length / 4 if warm_up is None else _whole("warm_up", warm_up, 0)) / BLOCK)
    confidence = Interval(0, 1, low_allowed=False, high_allowed=False).convert("confidence", confidence)
    if not isinstance(confidence, float):
        raise ValueError("confidence must be one number, not an array")
    _require_one_point(queue)
    if isinstance(queue, System):
        require = functools.partial(_require_stable_system, has_length=events is not None)
        _require_stable_with_clocks(queue, require, has_length=events is not None)
        runs: Replicator = SystemRuns(queue, replications, seed)
        varies, most_events = False, MOST_SLOW_EVENTS
    elif isinstance(queue, Chain) and is_users_class(type(queue)) and ChainReading.of(queue).written:
        _require_stable_with_clocks(queue, _solved_if_stable, has_length=events is not None)
        runs, varies, most_events = ChainRuns(queue, replications, seed), False, MOST_SLOW_EVENTS
    else:
        solution = _solved_if_stable(queue)
        varies = not solution.var_in_system <= rounding(float(solution.mean_in_system) ** 2)
        if isinstance(queue, MultiServer) and queue._has_patience():
            runs, most_events = ImpatientRuns(queue, replications, seed), MOST_SLOW_EVENTS
        else:
            runs, most_events = Replications(prepared(queue), replications, seed), MOST_EVENTS
    runs.advance(discarded)
    while True:
        early, late = runs.advance(half), runs.advance(half)
        settled = _has_settled(runs, early, late, varies=varies)
        if settled or events is not None or 2 * half * BLOCK >= most_events:
            break
        discarded, half = discarded + 2 * half, 2 * half
    if not settled:
        warnings.warn(UNSETTLED, RuntimeWarning, stacklevel=3)  # past the decorator

    quantile = stdtrit(replications - 1, (1 + confidence) / 2)
    measures = {name: Measured(x, quantile * error) for name, (x, error) in runs.estimate(early.then(late)).items()}
    return Simulation(measures, confidence, replications, 2 * half * BLOCK, discarded * BLOCK, settled)


def _whole(name: str, value: int, low: int, high: int = EVENTS_LIMIT) -> int:
    kind = Count(low, high)
    if np.ndim(value) or is_traced(value):
        raise ValueError(f"{name} must be {kind}, not an array")
    return kind.convert(name, value)


def _require_one_point(queue: Model) -> None:
    if not isinstance(queue, Model):
        raise TypeError(f"simulate takes a queue, such as MultiServer(4, 1, 5), not {a_kind_of(queue)}")
    if is_traced(queue):
        raise ValueError("simulate cannot run under jit, vmap or grad; solve can")
    if arrays := [path for path, value in queue._reals().items() if np.ndim(value)]:
        raise ValueError(f"simulate takes one point, but {arrays[0]} is an array; call it for each value")


def _require_stable_with_clocks(queue: M, require: Callable[[M], object], *, has_length: bool) -> None:
    """Where its clocks allow no exact solution, exponential ones of the same means give a warning sign."""
    try:
        require(queue)
    except (Clash, PastLimit):
        if not (laws := laws_of(queue)):
            raise
        if has_length:
            return
        with on_numpy():
            means = {name: 1 / np.asarray(ring_rate(one_lane(law))).item() for name, law in laws.items()}
        memoryless = queue.replace(**{name: Exponential(x) for name, x in means.items()})
        if memoryless.solve(tol=1e-3).status == Status.UNSTABLE:
            raise ValueError(
                "this queue may have no steady state, since with exponential clocks of the same means it is unstable; "
                "pass events= to simulate it all the same"
            ) from None


def _require_stable_system(system: System, *, has_length: bool) -> None:
    """A rough solve tells, where it is quick. A simulation must also serve a system that is too large to solve."""
    if len(space_of(system).unbounded) not in (1, 2):
        return
    with contextlib.suppress(TooManyStates):
        solution = system.solve(tol=1e-3)
        if solution.status == Status.UNSTABLE:
            raise ValueError("this system is unstable, so it has no steady state to simulate")
        if solution.status != Status.OK and not has_length:
            reason = explanation(solution, Status(int(solution.status)))
            raise ValueError(
                f"this system may have no steady state: {reason}; pass events= to simulate it all the same"
            )


def _solved_if_stable(queue: Model) -> Solution:
    solution = queue.solve()
    if np.ndim(solution.status):
        raise ValueError(f"simulate takes one point, but this queue holds an array of {np.shape(solution.status)}")
    if solution.status == Status.INVALID:
        raise ValueError(f"this queue cannot be simulated: {Status.INVALID.explanation}, in {queue!r}")
    if solution.status == Status.UNSTABLE:
        raise ValueError(
            f"this queue is unstable, so it has no steady state to simulate: its traffic_intensity is "
            f"{float(solution.traffic_intensity):.6g}"
        )
    return solution


def _has_settled(runs: Replicator, early: Stretch, late: Stretch, *, varies: bool) -> bool:
    """Whether each watched mean is level between the two halves, and a replication is worth many independent samples.

    If it `varies` in the long run, runs in which it has not moved show nothing.
    """
    count, whole, halves = len(early.time), runs.estimate(early.then(late)), list(map(runs.estimate, (early, late)))

    def has_settled(name: str, spread: str | None) -> bool:
        (before, first_error), (after, second_error), (mean, error) = (x[name] for x in (*halves, whole))
        variance = mean * (1 - mean) if spread is None else whole[spread][0]
        if variance <= rounding(mean**2):
            return not varies
        chance = stdtrit(count - 1, 1 - FALSE_ALARMS / 2) * math.hypot(first_error, second_error)
        is_level = abs(after - before) <= min(chance, math.sqrt(variance))
        return bool(is_level and FEWEST_SAMPLES * count * error**2 <= variance)

    return all(has_settled(*pair) for pair in runs.watched)
