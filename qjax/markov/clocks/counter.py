"""A general clock as a counter, which makes a Markov chain with the same time averages and flows.

While the clock runs, each other move adds 1 to the counter k, and so does an idle move, at the rest of the pace q. With
N the number of Poisson(q) events within the clock's time, it rings at the rate q P(N = k) / P(N > k). The counter
stands still while the clock is paused, which the chain embedded at the rings has no cheap way to follow.
"""

import numpy as np

from qjax.backend.arrays import stop_gradient, xp
from qjax.backend.shapes import Series
from qjax.markov.clocks.graph import ClockedGraph, Occupation, Timer, Timing, cut_short
from qjax.markov.finite.sums import Sums, following

MOST_COUNTED = 2**19  # states with their counts; with a few dozen counts their elimination takes several seconds
LEAST_TAIL = 1e-290  # of P(N > k); below it the rate of ringing is lost to underflow, and makes no difference


def counter_effort(graph: ClockedGraph, clock: int, count: int) -> float:
    """As for an `Occupation`."""
    return count * int((graph.running[clock] | graph.paused[clock]).sum()) / MOST_COUNTED


class Counter:
    """The `graph` that has a count for one clock, in place of its timer. The count is below `count`, if that fits."""

    def __init__(self, written: ClockedGraph, clock: int, count: int) -> None:
        running, counted = written.running[clock], written.running[clock] | written.paused[clock]
        self._effort = counter_effort(written, clock, count)
        self._count = count = max(min(count, MOST_COUNTED // int(counted.sum())), 1)
        first = np.concatenate([[0], np.where(counted, count, 1).cumsum()])
        self._state, states = following(first, np.arange(written.size))
        self._k = np.where(running[self._state], states - first[self._state], count)  # or one more, if it stands still

        self._move, source = following(first, written.source)
        target, timer = written.target[self._move], written.timers[clock]
        k = np.minimum(source - first[self._state[source]] + written.others(clock)[self._move], count - 1)
        target = first[target] + np.where(written.keeps(clock)[self._move] & counted[target], k, 0)
        self._rings_at = np.where(timer.rings[self._move], self._k[source], count)
        self._idle = np.flatnonzero(self._k < count - 1)

        none = np.zeros(len(self._idle), bool)
        timers = [
            Timer(
                np.concatenate([x.rings[self._move], none]), np.concatenate([x.restarts[self._move], none]), x.resumes
            )
            for x in written.timers
            if x is not timer
        ]
        coordinates = np.vstack([written.coordinates[:, self._state], states - first[self._state]])
        source, target = np.concatenate([source, self._idle]), np.concatenate([target, self._idle + 1])
        self.graph = ClockedGraph(coordinates, source, target, timers, written.instant[self._state])
        self._by_state, self.nbytes = Sums(self._state, written.size), 100 * len(source)

    def rates(self, rates: Series, timing: Timing) -> Series:
        """Of the graph's moves, from those of the moves as they were written."""
        factors = xp.concatenate([self._hazards(timing), xp.ones_like(rates[:1])])
        idle = (timing.pace - timing.leaving)[self._state[self._idle]]
        return xp.concatenate([rates[self._move] * factors[self._rings_at], idle])

    def spread(self, other: Timing) -> Timing:
        """Another clock's, for the graph's states."""
        return other._replace(leaving=other.leaving[self._state])

    def folded(self, found: Occupation, timing: Timing) -> Occupation:
        """For the states as they were written."""
        factors = xp.concatenate([self._hazards(timing), xp.zeros_like(found.time[:1])])
        at_rings = found.at_rings + found.time * factors[self._k]
        time, moving = stop_gradient((found.time, timing.leaving / timing.pace))
        doubt = found.doubt + time * moving[self._state] * (self._k == self._count - 1)[:, None]
        time, at_rings, doubt = map(self._by_state, (found.time, at_rings, doubt))
        return Occupation(time, at_rings, doubt, xp.maximum(found.effort, self._effort))

    def _hazards(self, timing: Timing) -> Series:
        """By count, the rate of ringing, over what it would be for an exponential clock."""
        exactly, more_than = cut_short(timing.events, self._count)
        return timing.pace * timing.mean * xp.where(more_than > LEAST_TAIL, exactly / more_than, 1.0)
