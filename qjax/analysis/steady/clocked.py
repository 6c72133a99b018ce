"""The steady state of a finite chain with general clocks, with series as long as each lane needs.

A clock that can be paused becomes a counter, and so does one whose series would fill in too much. The others are
eliminated, which leaves the chain embedded at their starts. It is for the direct engine.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qjax.analysis.deepening import deepened, joined, rounded_depth
from qjax.backend.arrays import epsilon, stop_gradient, xp
from qjax.backend.caches import keep
from qjax.backend.shapes import Floats, Integers, Lanes, Series
from qjax.backend.tiles import DIRECT_NUMBERS, in_groups, in_parts, lanes_of
from qjax.core.distributions.times import TimeLaw, mean_of
from qjax.markov.clocks.counter import Counter, counter_effort
from qjax.markov.clocks.embedding import MOST_STEPS, Embedding, possible_moves
from qjax.markov.clocks.graph import ClockedGraph, Occupation, Timing
from qjax.markov.finite.sums import Sums
from qjax.rules.table import Truncation

FEWEST_COUNTS = 8
USUAL_COUNTS = 32  # that are looked at first; they do for a fixed time in which four events are expected
LONG_SERIES = 256  # a longer one is tried at first only if a variable has that many values
WATCHED_COUNTS = 24  # what the rarest state of a long, finite line needs at a usual load
WATCHED_DOUBT = 2**10  # units of rounding, relative to a probability that may be very small
SAFETY = 4  # what the moves that were not followed may do, over the time in which they were not
FEWEST_LANES = 256  # with fewer, the calls for each state cost more than leaving the cache does
MOST_NUMBERS = 2**21  # in an array over a series' terms and several lanes

TOO_LONG = "a clock's series is too long to sum: its tail is heavy, or very many moves can happen within its time"


class Clocked(NamedTuple):
    """As an `Occupation` whose times add up to 1, with a bound on their `error`."""

    time: Series
    at_rings: Series
    error: Series
    effort: Lanes


class _Given(NamedTuple):
    rates: Series
    laws: Sequence[TimeLaw]
    paces: list[tuple[Lanes, Series]]


def clocked_state(graph: ClockedGraph, rates: Series, laws: Sequence[TimeLaw], watched: Sequence[Sums] = ()) -> Clocked:
    """The time in each bin of the `watched` sums is found to nearly all its digits, however small it is."""
    paces = [graph.pace(i, rates, mean_of(law)) for i, law in enumerate(laws)]
    given = _Given(rates, laws, paces)
    least = np.clip(max((sums.count for sums in watched), default=0), FEWEST_COUNTS, WATCHED_COUNTS)
    most = max(int(graph.coordinates.max()) + 1, LONG_SERIES)
    counts = np.array([_likely_count(law, x[0], least, most) for law, x in zip(laws, paces, strict=True)])
    choices, which = np.unique(counts * counts.all(axis=0), axis=1, return_inverse=True)

    def from_choice(choice: float, given: _Given) -> Clocked:
        def attempt(counts: Truncation, lanes: Integers) -> tuple[Clocked, Integers]:
            return _attempt(graph, counts, given if len(lanes) == width else lanes_of(given, lanes), watched)

        first, width = tuple(choices[:, int(choice)].tolist()), given.rates.shape[1]
        if not all(first):
            nothing = xp.full((graph.size, width), np.nan)
            return Clocked(nothing, nothing, nothing, nothing[0])
        return joined(deepened(attempt, first, np.arange(width)))

    return in_groups(from_choice, which.ravel(), given)


def _likely_count(law: TimeLaw, pace: Lanes, least: int, most: int) -> Integers:
    """How many terms leave out less than a rounding of the clock's time; or 0, if there is no hope."""
    law, pace = stop_gradient((law, pace))
    expected, size = pace * mean_of(law), USUAL_COUNTS
    hopeful = expected < MOST_STEPS
    while True:
        events = law.events(xp.where(hopeful, pace, np.nan), size)
        rest = np.cumsum(events.more_than[::-1], axis=0)[::-1] + events.beyond
        count = np.count_nonzero(rest > epsilon(pace) * expected, axis=0) + 1
        if size >= most or (count <= size).all():
            return np.where(hopeful, _on_ladder(np.clip(count, least, most)), 0).astype(int)
        size = min(4 * size, most)


def _on_ladder(count: Integers) -> Floats:
    """Up to a multiple of the fewest, too, since a few more terms cost less than one more group of lanes."""
    return rounded_depth(np.ceil(count / FEWEST_COUNTS) * FEWEST_COUNTS, np.inf)


def _attempt(
    graph: ClockedGraph, counts: Truncation, given: _Given, watched: Sequence[Sums]
) -> tuple[Clocked, Integers]:
    pairs = zip(given.laws, given.paces, counts, strict=True)
    timings = [
        Timing(pace, leaving, mean_of(law) + xp.zeros_like(pace), law.events(pace, count))
        for law, (pace, leaving), count in pairs
    ]
    found = _occupation(graph, counts, given.rates, timings)
    whole = xp.sum(found.time, axis=0)
    time, at_rings, doubt = found.time / whole, found.at_rings / whole, found.doubt / stop_gradient(whole)
    fixed, lost, rounding = stop_gradient(time), xp.sum(doubt, axis=0), epsilon(whole)

    is_doubtful = (doubt > rounding / graph.size) & (lost > rounding)
    for sums in watched:
        is_doubtful |= (sums(doubt) > WATCHED_DOUBT * rounding * sums(fixed))[sums.bins] & (doubt > 0)
    is_short = np.array([is_doubtful[running].any(axis=0) for running in graph.running]) & (found.effort < 1)
    longer = rounded_depth(np.array(counts, float)[:, None] * np.where(lost > rounding**0.5, 2, 1.25), MOST_STEPS)

    error = SAFETY * (doubt + lost * fixed) + fixed * sum(timing.events.error for timing in timings)
    # What is wrong with one cycle, a queue carries on over about as many cycles as its length varies.
    sizes = graph.coordinates.sum(axis=0)[:, None]
    error = error * (1 + xp.sqrt(xp.sum(fixed * (sizes - xp.sum(fixed * sizes, axis=0)) ** 2, axis=0)))
    wanted = np.where(is_short, longer, np.array(counts)[:, None])
    return Clocked(time, at_rings, stop_gradient(error), found.effort), wanted.astype(int)


def _occupation(graph: ClockedGraph, counts: Truncation, rates: Series, timings: Sequence[Timing]) -> Occupation:
    clock = next((i for i, paused in enumerate(graph.paused) if paused.any()), None)
    if clock is None:
        possible, efforts = possible_moves(rates, timings), [counter_effort(graph, *x) for x in enumerate(counts)]
        embedding = keep((graph, counts, np.packbits(possible).tobytes()), lambda: Embedding(graph, counts, possible))
        clock = next((i for i, x in enumerate(embedding.efforts) if x >= 1 >= efforts[i]), None)
        if clock is None:
            found = in_parts(lambda x: embedding.occupation(*x), (rates, timings), _most_lanes(embedding.numbers))
            return found._replace(effort=found.effort + np.minimum(embedding.efforts, efforts).max(initial=0))
    counter = keep((graph, clock, counts[clock]), lambda: Counter(graph, clock, counts[clock]))

    def counted(part: tuple[Series, Sequence[Timing]]) -> Occupation:
        rates, own = part[0], part[1][clock]
        others = [counter.spread(timing) for i, timing in enumerate(part[1]) if i != clock]
        found = _occupation(counter.graph, counts[:clock] + counts[clock + 1 :], counter.rates(rates, own), others)
        return counter.folded(found, own)

    return in_parts(counted, (rates, timings), _most_lanes(len(counter.graph.source)))


def _most_lanes(numbers: int) -> int:
    return min(max(DIRECT_NUMBERS // numbers, FEWEST_LANES), MOST_NUMBERS // numbers)
