"""From a log to the spec of a `PhaseTypeQueue`: how many phases to fit, which servers to try, and the text."""

import json
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qjax.core.distributions.arrivals import MAP
from qjax.core.distributions.times import PhaseType
from qjax.fitting.fit import Fit, fit_arrivals, fit_time
from qjax.fitting.observations import spread_ties
from qjax.fitting.pauses import pauses
from qjax.fitting.replay import Replay
from qjax.fitting.steadiness import changing_rate
from qjax.io.errors import at, tell
from qjax.io.read.request_log import RequestLog
from qjax.io.read.units import Unit, seconds_in
from qjax.models.phase_type_queue.queue import PhaseTypeQueue, require_room

# The phases of the arrivals and of the service, from the best fit to the smallest queue.
CHOICES = (3, 5), (3, 4), (3, 3), (2, 3), (3, 2), (2, 2), (1, 2), (2, 1), (1, 1)
QUICK_PHASES = 400  # of the queue, which then takes a second or so for each number of servers
LOADS = 0.95, 0.9, 0.8, 0.7, 0.6, 0.5  # at most, at the numbers of servers that are tried
SLOWDOWN = 1.1  # of a p99 by waiting; the servers that are tried go on until a replay of the log has no more
MOST_TRIED = 12  # numbers of servers
COARSE_TICK = 2  # mean services; a burst within a shorter tick hardly lengthens the line
FEWEST_TO_SPAN = 10  # gaps, which should then last longer than a service
NOTABLE_BIAS = 1.05  # of the mean service, by spreading its zeros
MOST_CHECKED = 3  # numbers of servers at which a spec is solved, unless it has few phases
FEW_PHASES = 100
NOTABLE_RATIO = 1.25  # of a spec's p99 to the replay's, or the other way round
STANDARD_ERRORS = 3  # of the replay's, by which they must differ too
MEASURES = "utilization", "prob_wait", "mean_wait", "mean_sojourn", "sojourn_p99"


class FittedQueue(NamedTuple):
    arrivals: Fit
    service: Fit
    rate: float  # as counted, which a process with long bursts may miss by a little
    replayed: dict[int, float]  # for each number of servers to try, the p99 of a sojourn when the log is replayed
    solved: dict[int, float]  # for some or all of them, that of the fitted queue
    replay: Replay


def fit_queue(
    log: RequestLog, arrival_phases: int | None, service_phases: int | None, servers: int | None
) -> FittedQueue:
    """Phases that are not given are as many as the log supports, and as leave the queue quick to solve."""
    gaps, durations = np.diff(log.arrivals), log.durations
    if min(len(gaps), len(durations)) < 2 or not (gaps.any() and durations.any()):
        raise ValueError("a fit needs at least three requests, not all at one time, and some durations above 0")
    rate, replay = 1 / gaps.mean(), Replay(spread_ties(gaps)[0], durations)
    offered = rate * durations.mean()
    wanted = [servers] if servers else _servers_to_try(offered, replay.fewest_servers(SLOWDOWN))
    supported = math.isqrt(len(gaps)), (len(durations) + 1) // 2
    choices = [(arrival_phases or min(a, supported[0]), service_phases or min(m, supported[1])) for a, m in CHOICES]
    phases, tried = _affordable(choices, wanted, offered)
    if tried != wanted:
        tell(f"The spec stops at {tried[-1]:,} servers, not {wanted[-1]:,}: more would need laws of fewer phases.")
    with at("arrivals"):
        arrivals = fit_arrivals(gaps, phases[0])
    if arrival_phases is None and not _is_better(arrivals, poisson := fit_arrivals(gaps, 1), phases[0] ** 2 - 1):
        tell("The arrivals are fitted as a Poisson process, since more phases explain them no better.")
        arrivals = poisson
    with at("durations"):
        service = fit_time(durations, phases[1])
    replayed = {count: replay.sojourn_p99(count) for count in tried}
    return FittedQueue(arrivals, service, rate, replayed, _solved(arrivals, service, rate, tried), replay)


def _solved(arrivals: Fit, service: Fit, rate: float, tried: list[int]) -> dict[int, float]:
    """The p99 of a sojourn that the spec gives, or NaN."""
    process, law = arrivals.law, service.law
    assert isinstance(process, MAP) and isinstance(law, PhaseType)
    if len(process.d0) * math.comb(tried[-1] + len(law.initial) - 1, tried[-1]) > FEW_PHASES:
        tried = sorted({tried[round(n)] for n in np.linspace(0, len(tried) - 1, MOST_CHECKED).tolist()})
    queues = {count: PhaseTypeQueue(MAP(process.d0, process.d1, rate=rate), law, count) for count in tried}
    return {count: float(queue.sojourn().quantile(0.99)) for count, queue in queues.items()}


def reasons_for_doubt(log: RequestLog, fitted: FittedQueue) -> Iterator[str]:
    """What in a log may make its fitted queue misleading."""
    gaps, per = np.diff(log.arrivals), log.unit or "unit of time"
    if (idle := pauses(gaps, float(3600 / seconds_in(log.unit)) if log.unit else math.inf)).size:
        units = f"{log.unit}s" if log.unit in ("second", "minute", "hour", "day") else f"× {per}"
        rate = (len(gaps) - len(idle)) / (gaps.sum() - idle.sum() or math.nan)
        yield (
            f"the log looks like {len(idle) + 1:,} runs, with pauses of up to {idle.max():.4g} {units} "
            f"that take {idle.sum() / gaps.sum():.0%} of its time. The spec averages over them; within the runs, "
            f"{rate:.4g} arrivals per {per} would occupy {rate * log.durations.mean():.4g} servers. Unless the pauses "
            "are part of the traffic, fit one run: cut the file, or choose its rows with --where."
        )
    elif rates := changing_rate(fitted.arrivals.samples):
        yield (
            f"the rate of arrivals changes over the log, from about {rates[0]:.3g} to {rates[1]:.3g} per "
            f"{per}. If those are bursts, the log holds too few of them; fit a longer one. "
            "If not, no steady state describes it; fit the busiest stretch, or give arrivals.rate a schedule."
        )
    if len(gaps) >= FEWEST_TO_SPAN and gaps.sum() < log.durations.mean():
        yield (
            "all the arrivals come within one mean service, so no steady state can be seen. Check the units, and the "
            'column of stamps, which --column "HEADER=arrival" names; or fit a longer log.'
        )
    if log.tick > COARSE_TICK * log.durations.mean():
        yield (
            f"the log's clock ticks only once in {log.tick / log.durations.mean():.3g} mean services. Bursts within a "
            "tick cannot be seen, so the waits may come out too short; use finer stamps if there are any."
        )
    if (bias := fitted.service.samples.mean() / log.durations.mean()) > NOTABLE_BIAS:
        yield (
            f"{np.mean(log.durations == 0):.0%} of the durations are 0, and giving them a length adds {bias - 1:.0%} "
            "to the load; measure them with a finer clock."
        )
    yield from _disagreement(fitted)


def _disagreement(fitted: FittedQueue) -> Iterator[str]:
    """At the most servers with which the spec and the replay differ by more than the log's noise."""
    for servers, solved in reversed(fitted.solved.items()):
        replayed = fitted.replayed[servers]
        apart = abs(math.log(solved / replayed)) if solved > 0 < replayed else 0
        if apart > math.log(NOTABLE_RATIO) and apart > STANDARD_ERRORS * fitted.replay.noise(servers):
            yield (
                f"at servers = {servers} the spec's p99 is {solved:.4g}, and the replay of the log gives "
                f"{replayed:.4g}, which is further off than the log's noise explains. The spec may ask for too "
                f"{'many' if solved > replayed else 'few'} servers; go by the replay, or fit a longer or steadier log, "
                "or try more --arrival-phases and --service-phases."
            )
            return


def _servers_to_try(offered: float, enough: int) -> list[int]:
    """A large pool needs less spare capacity, about the square root of its size; but bursts need `enough`."""
    least = math.floor(offered) + 1
    counts = [
        min(math.ceil(offered / load), least + round(k * math.sqrt(offered) / 2) + 1) for k, load in enumerate(LOADS)
    ]
    most = max(*counts, least + 2, enough)
    return sorted({round(x) for x in np.linspace(counts[0], most, MOST_TRIED).tolist()})


def _affordable(choices: list[tuple[int, int]], tried: list[int], offered: float) -> tuple[tuple[int, int], list[int]]:
    """The first choice that is quick; or else the first of the small ones that can be solved, with its servers."""
    varied = [(a, m) for a, m in choices if min(a, m) > 1] or choices[:1]
    quick = [(a, m) for a, m in varied if a * math.comb(tried[-1] + m - 1, m - 1) <= QUICK_PHASES]
    refusal = None
    for phases in [*quick, *choices[choices.index(varied[-1]) :]]:
        possible = []
        for servers in tried:
            try:
                require_room(*phases, servers, None)
                possible.append(servers)
            except ValueError as error:
                refusal = error
        if possible:
            if phases not in varied:
                plain = "a service is taken to be exponential" if phases[1] == 1 else "arrivals are taken to be Poisson"
                tell(f"So many servers leave room for few phases, and {plain}.")
            return phases, possible
    raise ValueError(f"it keeps {offered:.4g} servers busy, and {refusal}. If that is too many, check the log's units")


def _is_better(fit: Fit, simpler: Fit, more_parameters: int) -> bool:
    """By Schwarz's criterion."""
    return fit.log_likelihood - simpler.log_likelihood > more_parameters * math.log(len(fit.samples)) / 2


def spec_text(fitted: FittedQueue, source: str, unit: str | None) -> str:
    """Every number is written in full, so the spec holds the very laws that were fitted.

    The rate has no unit, since a matrix can have none: another `time_unit` would rescale the arrivals alone.
    """
    process, service = fitted.arrivals.law, fitted.service.law
    assert isinstance(process, MAP) and isinstance(service, PhaseType)
    title = "Fitted to " + "".join(x if x.isprintable() else "?" for x in source)
    scale = str(Unit("time", unit)) if unit else "in the log's own unit"
    loads = [float(f"{factor * fitted.rate:.3g}") for factor in (1, 1.5, 2)]
    lines = [
        f"# Fitted to {len(fitted.arrivals.samples) + 1:,} requests. Times are {scale}.",
        "",
        f"title = {json.dumps(title, ensure_ascii=False)}",
        'model = "PhaseTypeQueue"',
        *([f'# time_unit = "{unit}"  # for values with a unit, such as sojourn_cdf(200ms)'] if unit else []),
        f"measures = {json.dumps(MEASURES)}",
        "",
        "[parameters.arrivals]",
        'law = "map"',
        f"rate = {float(fitted.rate)!r}",
        f"d0 = {_matrix(process.d0)}",
        f"d1 = {_matrix(process.d1)}",
        "",
        "[parameters.service]",
        'law = "phase_type"',
        f"initial = {service.initial.tolist()}",
        f"generator = {_matrix(service.generator)}",
        "",
        "[grid]",
        f"servers = {list(fitted.replayed)}",
        f"# arrivals.rate = {loads}  # for other loads",
    ]
    return "\n".join(lines) + "\n"


def _matrix(rows: np.ndarray) -> str:
    return "[\n" + "".join(f"    {row},\n" for row in rows.tolist()) + "]"
