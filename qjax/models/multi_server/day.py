"""A many-server queue whose rates and servers change from one interval to the next: M(t)/M(t)/c(t) + M(t).

The law p of the number present follows p′ = pQ, by uniformization. An interval's service level is the mean, over the
times s in it, of Σₙ pₙ(s) P(one who arrives at s behind n others reaches a server by s + t). Those n leave at the rate
cμ + (n − c)θ, and the arrival is served once they are fewer than c, whatever interval it is by then. So when servers
leave, their customers go back to the head of the line. Where the whole wait lies in the arrival's own interval the mean
over s is a Poisson sum, and elsewhere it is taken by Gauss's rule.

L. V. Green and J. Soares, "Computing time-dependent waiting time probabilities in M(t)/M/s(t) queuing systems",
Manufacturing & Service Operations Management 9 (2007), 54–61.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qjax.backend.shapes import Floats
from qjax.markov.finite.uniformization import steps_for
from qjax.models.multi_server.birth_death_in_time import SkipFreeChain
from qjax.models.multi_server.integrals import gauss_rule

NEGLIGIBLE = 1e-17  # a probability at either end of a law that is dropped
MOST_LOST = 1e-13  # of the mass, through the ends of the levels that are kept, in one interval
DEVIATIONS = 8.5  # standard deviations that those levels first reach to, beyond which a normal law has 1e-17


class Shift(NamedTuple):
    """The queue during one interval, with time in units of the interval."""

    λ: float
    μ: float
    θ: float
    t: float  # the target wait
    c: int
    full: float  # the number present at which arrivals are turned away; may be infinite

    def departures(self, n: Floats) -> Floats:
        return self.μ * np.minimum(n, self.c) + self.θ * np.maximum(n - self.c, 0)


@dataclass(frozen=True, eq=False)
class Present:
    """The law of the number present, from `low` up; and an estimate of the error that it has gathered."""

    low: int
    p: Floats
    error: float = 0.0

    @property
    def high(self) -> int:
        return self.low + len(self.p) - 1

    def over(self, low: int, high: int) -> Floats:
        """The probabilities of a range that holds them all."""
        return np.concatenate([np.zeros(self.low - low), self.p, np.zeros(high - self.high)])

    def distance(self, other: "Present") -> float:
        ends = min(self.low, other.low), max(self.high, other.high)
        return float(np.abs(self.over(*ends) - other.over(*ends)).sum())


EMPTY = Present(0, np.ones(1))


class IntervalEnd(NamedTuple):
    """What one interval makes of the law that it starts with.

    Attributes:
        busy: the mean number of busy servers.
        times: when some arrivals come, who stand for all.
        found: for each of them and each number present from `low` up, the share of all arrivals that it stands for.
    """

    end: Present
    busy: float
    times: Floats
    low: int
    found: Floats


def pass_through(start: Present, shift: Shift) -> IntervalEnd:
    """The levels that are kept are widened until no mass leaves them.

    They are a window about the mean, in one lane, so this needs neither a table nor `deepened`.
    """
    times, weights, steady = _arrivals(shift)
    margin = DEVIATIONS
    while True:
        low, high = _levels(start, shift, margin)
        n = np.arange(low, high + 1.0)
        chain = SkipFreeChain(shift.λ * (n < shift.full), shift.departures(n))
        later, early = chain.laws(start.over(low, high), at=[steady], integrated_to=[steady])
        *at_times, end, late = chain.laws(later, at=np.append(times, 1) - steady, integrated_to=[1 - steady])
        if (lost := start.p.sum() - end.sum()) < MOST_LOST + chain.rounding(1):
            break
        margin *= 2
    found = np.array([early, *(weight * law for weight, law in zip(weights, at_times, strict=True))])
    kept = np.flatnonzero(end > NEGLIGIBLE)
    end = end[kept[0] : kept[-1] + 1] / end.sum()
    present = Present(low + int(kept[0]), end, start.error + abs(lost) + np.finfo(float).eps)
    return IntervalEnd(
        present, (early + late) @ np.minimum(n, shift.c), np.append(0, times), low, found * (n < shift.full)
    )


def service_level(passage: IntervalEnd, shifts: Sequence[Shift]) -> float:
    """The share of an interval's arrivals who are served in time, under its shift and all that their waits reach."""
    timely, low, times, target = 0.0, passage.low, passage.times, shifts[0].t
    fastest = max(shift.departures(np.array(low + passage.found.shape[1])) for shift in shifts)
    hopeless = max(shift.c for shift in shifts) + int(steps_for(fastest * target))  # so many ahead cannot leave in time
    waiting = passage.found[:, : max(hopeless - low, 0)]
    for index, shift in enumerate(shifts):
        if index:
            times, waiting = times[times + target > index], waiting[times + target > index]
        first = max(shift.c - low, 0)
        timely, low, waiting = timely + waiting[:, :first].sum(), low + first, waiting[:, first:]
        if not (held := np.flatnonzero(waiting.sum(axis=0) > NEGLIGIBLE)).size:
            break
        spans = np.minimum(times + target, index + 1) - np.maximum(times, index)
        served, low, waiting = _advance(shift, low, waiting[:, : held[-1] + 1], spans)
        timely += served
    return min(float(timely), 1.0)


def shifts_reached(t: float) -> int:
    """How many later intervals the waits of an interval's arrivals can reach before their target."""
    return math.ceil(t)


def _advance(shift: Shift, low: int, waiting: Floats, spans: Floats) -> tuple[float, int, Floats]:
    """The share that reach a server in their spans of time; and the others, by how many are ahead of them."""
    lowest = max(shift.c - 1, 0)
    n = np.arange(lowest, low + waiting.shape[1], dtype=float)
    waits = n >= shift.c
    chain = SkipFreeChain(np.zeros_like(n), shift.departures(n) * waits, shift.θ * waits)
    after = chain.each_after(np.pad(waiting, ((0, 0), (low - lowest, 0))), spans)
    return (after[:, 0].sum(), shift.c, after[:, 1:]) if shift.c else (0.0, 0, after)


def _arrivals(shift: Shift) -> tuple[Floats, Floats, float]:
    """Gauss's times and weights, and the time up to which none are needed since the target lies within the interval.

    The rule is split where the target passes from one interval into the next. What it integrates is a sum of
    exponentials with rates of up to about twice the fastest event, which n nodes give to within e^(−2n²/events).
    """
    split = 1 - shift.t % 1
    pieces = [(0, split), (split, 1)][shift.t < 1 :]
    rate = shift.λ + shift.μ * shift.c + shift.θ * (1 + DEVIATIONS * math.sqrt(shift.c + 1))
    times: list[Floats] = [np.empty(0)]
    weights: list[Floats] = [np.empty(0)]
    for begin, end in pieces:
        if end > begin and shift.λ:
            points, shares = gauss_rule(2 * math.ceil(1.5 * math.sqrt(rate * (end - begin)) + 3))
            times.append(begin + (end - begin) * points)
            weights.append((end - begin) * shares)
    return np.concatenate(times), np.concatenate(weights), split if shift.t < 1 else 0.0


def _levels(start: Present, shift: Shift, margin: float) -> tuple[int, int]:
    """The least and the greatest number present that should have any mass during the interval."""
    λ, μ, θ, _, c, full = shift
    busy, excess = min(λ / μ, c), max(λ - c * μ, 0)
    low = min(start.low, busy - margin * math.sqrt(busy)) - margin
    line = excess + margin * math.sqrt(λ + c * μ)
    if θ:
        line = min(line, excess / θ + margin * math.sqrt(λ / θ))
    if 0 < λ < c * μ:
        line = min(line, margin**2 / 2 / math.log(c * μ / λ))
    spread = line if λ and start.high > c and not θ else 0  # with no pull towards c, a long line may grow from its end
    high = max(start.high + spread, min(c + line, start.high + λ + margin * math.sqrt(λ))) + 2 * margin
    return max(math.floor(low), 0), math.ceil(max(min(high, full), start.high))
