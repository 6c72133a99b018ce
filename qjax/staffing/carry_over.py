"""The servers for a run of intervals in which the line that one leaves starts the next.

Going forward, each interval gets the fewest servers that meet its own target and those of the earlier arrivals who may
still be waiting. That plan meets every target. Then any server that the whole plan can do without is dropped.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from qjax.backend.shapes import Flags, Integers
from qjax.core.status import Status
from qjax.models.multi_server.day import (
    DEVIATIONS,
    EMPTY,
    IntervalEnd,
    Present,
    Shift,
    pass_through,
    service_level,
    shifts_reached,
)
from qjax.staffing.steady import Demand, Staffed, Targets, fewest

MOST_EVENTS = 10**6  # in one interval; each trial of a number of servers takes a step for each
MOST_IN_A_WAIT = 10_000  # events within a target wait; a trial takes a time that grows with their power 2.5
FURTHEST_TARGET = 100  # intervals that a target wait may span; each trial follows the arrivals of so many
FORGOTTEN = 1e-12  # the distance between two laws at which a change of plan has no more effect
FIRST_STEPS = 16  # of a search, to the square root of the servers; a guess is seldom off by more than one
PASSAGES_KEPT = 4  # for each interval that is being looked at
OUTCOMES_KEPT = 2**17  # enough for the trials of a year of half hours


def require_within_limits(demand: Demand, interval: float) -> None:
    """For intervals with any arrivals or none, and parameters in range."""
    line = np.sqrt(demand.load + 1) * demand.impatience_rate
    rate = 2 * demand.arrival_rate + demand.service_rate + DEVIATIONS * line
    if (events := rate.max() * interval) > MOST_EVENTS:
        raise ValueError(
            f"an interval has about {events:.2g} events, and carrying a line over is limited to {MOST_EVENTS:,}; "
            "check the units, or leave it out, since so busy a queue soon settles"
        )
    if (span := demand.target_wait.max() / interval) > FURTHEST_TARGET:
        raise ValueError(
            f"target_wait spans {span:.4g} intervals, and carrying a line over is limited to {FURTHEST_TARGET}; "
            "check the units, or use longer intervals"
        )
    if (events := (rate * demand.target_wait).max()) > MOST_IN_A_WAIT:
        raise ValueError(
            f"target_wait spans about {events:.2g} events, and carrying a line over is limited to {MOST_IN_A_WAIT:,}; "
            "check the units, or leave it out"
        )


def lagged(demand: Demand, interval: float) -> Demand:
    """Steady demand that keeps as many busy, in each interval, as the real one would with unlimited servers.

    This is the modified offered load, and the steady plan for it is a close guess.
    """
    present, rates = 0.0, []
    for load, μ in zip(demand.load.tolist(), demand.service_rate.tolist(), strict=True):
        settled = -math.expm1(-μ * interval)  # the share of the way to the load that the mean number goes
        rates.append(μ * load + (present - load) * settled / interval if load else 0.0)
        present += (load - present) * settled
    return demand._replace(arrival_rate=np.maximum(rates, demand.arrival_rate * np.finfo(float).eps))


def staff_in_turn(demand: Demand, interval: float, targets: Targets, guess: Integers) -> Staffed:
    """For intervals that follow one another from an empty queue. The last one's servers stay for those who wait."""
    day = _Day(demand, interval, targets, guess)
    if not day.fill():
        unknown = np.full(len(guess), np.nan)
        return Staffed(guess, unknown, unknown, np.full_like(guess, Status.INFEASIBLE), unknown, unknown, unknown)
    while sum(day.drop(index) for index in range(len(guess))):
        pass
    return day.staffed()


class _Day:
    """A plan as it is being made, with the law of the number present at the start of each interval."""

    def __init__(self, demand: Demand, interval: float, targets: Targets, guess: Integers) -> None:
        λ, μ, θ, t, self._capacity, self._room = demand
        self._unstaffed = np.transpose([λ * interval, μ * interval, θ * interval, t / interval]).tolist()
        self._open, self._targets, self._most = λ > 0, targets, demand.most_servers
        self._reach = [shifts_reached(wait) for *_, wait in self._unstaffed]
        self._furthest = max(self._reach)
        self._passage = functools.lru_cache(PASSAGES_KEPT * (self._furthest + 1))(pass_through)
        self._outcome_under = functools.lru_cache(OUTCOMES_KEPT)(self._find_outcome)
        self.servers, self.starts = guess.tolist(), [EMPTY] * (len(guess) + 1)

    def fill(self) -> bool:
        """Give each interval in turn the fewest servers that those so far need. False if no number will do."""
        for index in range(len(self.servers)):
            if self._open[index]:
                here = slice(index, index + 1)
                meets = functools.partial(self._would_meet, index)
                guess = np.array(self.servers[here])
                step = 1 + math.isqrt(guess[0]) // FIRST_STEPS
                (count,) = fewest(meets, guess, np.zeros(1, int), self._most[here], step).tolist()
                if count > self._most[index]:
                    return False
                self.servers[index] = count
            self.starts[index + 1] = self._through(index).end
        return True

    def drop(self, index: int) -> int:
        """Take from an interval all the servers that the plan can do without. Returns how many."""
        before = self.servers[index]
        while self.servers[index]:
            self.servers[index] -= 1
            if not (self._met_so_far(index) and self._met_after(index)):
                self.servers[index] += 1
                break
        return before - self.servers[index]

    def staffed(self) -> Staffed:
        servers, rows = np.array(self.servers), range(len(self.servers))
        found = [(*self._outcome(index), self.starts[index + 1].error) for index in rows]
        level, busy, error = np.array(found).T
        occupancy, unknown = busy / np.maximum(servers, 1), np.full(len(servers), np.nan)
        return Staffed(servers, level, occupancy, servers * 0 + Status.OK, error, unknown, unknown)

    def _would_meet(self, index: int, _: Integers, counts: Integers) -> Flags:
        self.servers[index] = int(counts[0])
        return np.array([self._met_so_far(index)])

    def _met_so_far(self, index: int) -> bool:
        """Whether this interval meets the target, and each earlier one whose arrivals may wait into it."""
        earlier = range(index, max(index - self._furthest, 0) - 1, -1)
        return all(self._meets(n) for n in earlier if n + self._reach[n] >= index)

    def _met_after(self, index: int) -> bool:
        """Whether the later intervals still meet it, after a change to this one. If so, their starts are updated."""
        old = {}
        for later in range(index + 1, len(self.starts)):
            start = self._through(later - 1).end
            if start.distance(self.starts[later]) < FORGOTTEN:
                break
            old[later], self.starts[later] = self.starts[later], start
            if later < len(self.servers) and not self._meets(later):
                self.starts[index + 1 : later + 1] = old.values()
                return False
        return True

    def _shift(self, index: int) -> Shift:
        index = min(index, len(self.servers) - 1)
        (λ, μ, θ, t), servers = self._unstaffed[index], self.servers[index]
        return Shift(λ, μ, θ, t, servers, min(self._capacity[index], servers + self._room[index]))

    def _shifts_from(self, index: int) -> Iterator[Shift]:
        return map(self._shift, range(index, index + self._reach[index] + 1))

    def _through(self, index: int) -> IntervalEnd:
        return self._passage(self.starts[index], self._shift(index))

    def _outcome(self, index: int) -> tuple[float, float]:
        """The service level, and the mean number of busy servers."""
        return self._outcome_under(self.starts[index], *self._shifts_from(index))

    def _meets(self, index: int) -> bool:
        level, busy = self._outcome(index)
        return bool(self._targets.met_by(level, busy / max(self.servers[index], 1)))

    def _find_outcome(self, start: Present, *shifts: Shift) -> tuple[float, float]:
        if not shifts[0].λ:
            return 1.0, 0.0
        passage = self._passage(start, shifts[0])
        return service_level(passage, shifts), passage.busy
