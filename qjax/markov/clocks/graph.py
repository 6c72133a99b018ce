"""A finite chain's moves, with those that happen at the ring of a general clock marked.

Such a move is given the rate that it would have if the clock were exponential: its probability over the clock's mean.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qjax.backend.arrays import stop_gradient, xp
from qjax.backend.shapes import Flags, Integers, Lanes, Series
from qjax.markov.finite.sums import Sums
from qjax.markov.reachability import reached_from_any
from qjax.numerics.events import Events

IDLE_EVENTS = 2.0**-10  # in a clock's mean time, if nothing else can happen then; any positive number is exact


class Timer(NamedTuple):
    """The moves that a clock makes, and those that start it afresh; and whether it is paused where it has no move."""

    rings: Flags
    restarts: Flags
    resumes: bool

    def of(self, moves: Integers) -> "Timer":
        """For a graph that has these of its moves."""
        return Timer(self.rings[moves], self.restarts[moves], self.resumes)


class Timing(NamedTuple):
    """A clock's law, as a Poisson process sees it that is quick enough to bring every other move.

    Attributes:
        pace: the rate of that process.
        leaving: by state, the rate of the other moves while the clock runs.
        events: the law of their number within the clock's time.
    """

    pace: Lanes
    leaving: Series
    mean: Lanes
    events: Events


class Occupation(NamedTuple):
    """By state and lane, up to a factor in each lane.

    Attributes:
        at_rings: what takes the place of the `time` in the flow of a move on a clock.
        doubt: the time in which moves were not followed, since a series had ended.
        effort: by lane, the share of the limit on work that it took.
    """

    time: Series
    at_rings: Series
    doubt: Series
    effort: Lanes


class ClockedGraph:
    """States with these `coordinates`. Those that are `instant` take no time, so a clock is held in them."""

    def __init__(
        self, coordinates: Integers, source: Integers, target: Integers, timers: Sequence[Timer], instant: Flags
    ) -> None:
        self.coordinates, self.source, self.target, self.timers = coordinates, source, target, timers
        self.size, self.instant = len(instant), instant
        self.running = [np.bincount(source[timer.rings], minlength=self.size) > 0 for timer in timers]

    def clash(self) -> tuple[int, int, int] | None:
        """The first state in which two clocks run, and those."""
        if not (states := np.flatnonzero(np.sum(self.running, axis=0, dtype=int) > 1)).size:
            return None
        first, second, *_ = (i for i, running in enumerate(self.running) if running[states[0]])
        return int(states[0]), first, second

    def by_move(self, time: Series, at_rings: Series) -> Series:
        """From an `Occupation`, what each move's rate is multiplied by to give its flow."""
        rings = np.any([timer.rings for timer in self.timers], axis=0)
        return xp.where(rings[:, None], at_rings[self.source], time[self.source])

    def keeps(self, clock: int) -> Flags:
        """The moves that do not themselves end a clock's time."""
        return ~(self.timers[clock].rings | self.timers[clock].restarts)

    def others(self, clock: int) -> Flags:
        """The moves that change something while a clock runs."""
        timer = self.timers[clock]
        return self.running[clock][self.source] & ~timer.rings & ((self.source != self.target) | timer.restarts)

    def pace(self, clock: int, rates: Series, mean: Lanes) -> tuple[Lanes, Series]:
        """As for a `Timing`. It has the slopes of the quickest state, so that no idle move is needed there."""
        moves, by_source = self._others[clock]
        leaving = by_source(rates[moves])
        pace = leaving[np.argmax(stop_gradient(leaving), axis=0), np.arange(leaving.shape[1])]
        return xp.where(pace == 0, IDLE_EVENTS / stop_gradient(mean), pace), leaving

    @functools.cached_property
    def _others(self) -> list[tuple[Integers, Sums]]:
        others = (np.flatnonzero(self.others(clock)) for clock in range(len(self.timers)))
        return [(moves, Sums(self.source[moves], self.size)) for moves in others]

    @functools.cached_property
    def paused(self) -> list[Flags]:
        """For each clock, the states in which it may be held part of the way, to go on later."""
        found = []
        for clock, (timer, running) in enumerate(zip(self.timers, self.running, strict=True)):
            holds = ~running & (self.instant | timer.resumes)
            into, out_of = (self.keeps(clock) & holds[ends] for ends in (self.target, self.source))
            if into.any():
                starts = np.flatnonzero(running)
                holds &= reached_from_any(starts, self.size, self.source[into], self.target[into])
                holds &= reached_from_any(starts, self.size, self.target[out_of], self.source[out_of])
            found.append(holds & into.any())
        return found


def cut_short(events: Events, count: int) -> tuple[Series, Series]:
    """P(N = k) and P(N > k) for k below `count`, with the sum of all later terms added to the last of each."""
    exactly, more_than, last = events.exactly, events.more_than, count - 1
    rest = exactly[last] + more_than[last], xp.sum(more_than[last:], axis=0) + events.beyond
    return xp.concatenate([exactly[:last], rest[0][None]]), xp.concatenate([more_than[:last], rest[1][None]])
