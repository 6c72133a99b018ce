"""The chain embedded at the starts of the general clocks, which is what is left when their counters are eliminated.

Let P be one step of the other moves, uniformized at the pace q, and N the number of steps within a clock's time. From
a start in e, the time in each state is Σₖ P(N > k) e Pᵏ / q, and the clock rings in it with the probability
Σₖ P(N = k) e Pᵏ. Only the entries of e Pᵏ that can be other than 0 are kept, and which those are is found once.

R. German, Performance Analysis of Communication Systems, Wiley, 2000, part II.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qjax.backend.arrays import matters, stop_gradient, xp
from qjax.backend.shapes import Flags, Integers, Series
from qjax.backend.tiles import distinct, gathered, lanes_of
from qjax.markov.clocks.graph import ClockedGraph, Occupation, Timing, cut_short
from qjax.markov.finite.anchored import stationary
from qjax.markov.finite.banded import Skyline
from qjax.markov.finite.graph import Graph
from qjax.markov.finite.sums import Sums, following

MOST_TERMS = 2**24  # products in a clock's series; finding them takes a few seconds, and a gigabyte
STEP_TERMS = 256  # as many as take the time of the calls in one step
MOST_STEPS = MOST_TERMS // STEP_TERMS
NARROW = 8  # diagonals on one side, up to which a band is quicker than dissection however wide the other
LITTLE_WORK = 2**22  # multiplications in a band, that take no longer than finding another order would
MOST_BAND = 2**26  # numbers
MOST_FACTORS = 2**29  # numbers that dissection may hold; it then takes some minutes


class _Step(NamedTuple):
    """From e Pᵏ to e Pᵏ⁺¹: the two factors of each term, and their sums."""

    entry: Integers
    link: Integers
    sums: Sums


class _Cycles:
    """What follows each start of one clock, as pairs of a `start` and a `state`.

    Attributes:
        links: the moves that keep the clock running.
        idle: the states that have an idle move.
    """

    def __init__(self, graph: ClockedGraph, starts: Integers, links: Integers, idle: Integers, count: int) -> None:
        self.links, self.idle, size = links, idle, graph.size
        source, target = (np.concatenate([ends[links], idle]) for ends in (graph.source, graph.target))
        order = np.argsort(source, kind="stable")
        bounds = np.searchsorted(source[order], np.arange(size + 1))
        fronts: list[Integers] = [starts * size + starts]
        self.steps, self.terms = list[_Step](), len(starts)
        while len(fronts) < count and len(fronts[-1]) and self.terms < MOST_TERMS:
            if len(fronts) > 1 and np.array_equal(fronts[-2], fronts[-1]):
                step, front = self.steps[-1], fronts[-1]
            else:
                start, state = np.divmod(fronts[-1], size)
                entry, place = following(bounds, state)
                front, bins = _numbered(start[entry] * size + target[order[place]])
                step = _Step(entry, order[place], Sums(bins, len(front)))
            fronts.append(front)
            self.steps.append(step)
            self.terms += len(step.entry) + STEP_TERMS
        pairs, bins = np.concatenate(fronts), np.arange(sum(map(len, fronts)))
        if len(idle) > 1 or max(map(len, fronts)) > len(starts):  # else a pair seldom comes twice
            pairs, bins = _numbered(pairs)
        (self.start, self.state), self._last = np.divmod(pairs, size), np.divmod(fronts[-1], size)
        self._starts, self._by_pair = len(starts), Sums(bins, len(pairs))
        self.by_state, self._last_by_state = Sums(self.state, size), Sums(self._last[1], size)

    def summed(self, rates: Series, timing: Timing) -> tuple[Series, Series, Series]:
        """By pair, the time, and the probability of ringing times the mean; and the last term of the time."""
        chances = xp.concatenate([rates[self.links], timing.pace - timing.leaving[self.idle]]) / timing.pace
        powers = [xp.ones((self._starts, rates.shape[1]))]
        for entry, link, sums in self.steps:
            powers.append(sums(powers[-1][entry] * chances[link]))
        exactly, more_than = cut_short(timing.events, len(powers))
        times = [power * weight for power, weight in zip(powers, more_than / timing.pace, strict=True)]
        rings = [power * weight for power, weight in zip(powers, exactly * timing.mean, strict=True)]
        return self._by_pair(xp.concatenate(times)), self._by_pair(xp.concatenate(rings)), stop_gradient(times[-1])

    def doubt(self, weights: Series, last: Series, timing: Timing) -> Series:
        """As for an `Occupation`, from the `weights` of the starts."""
        weights, moving = stop_gradient((weights, timing.leaving / timing.pace))
        return self._last_by_state(weights[self._last[0]] * last) * moving


def _numbered(keys: Integers) -> tuple[Integers, Integers]:
    """As `np.unique` with its inverse. Keys come in rising runs, which a stable sort only has to merge."""
    order, bins = np.argsort(keys, kind="stable"), np.empty_like(keys)
    rising = keys[order]
    is_new = np.concatenate([np.ones(min(len(keys), 1), bool), rising[1:] != rising[:-1]])
    bins[order] = is_new.cumsum() - 1
    return rising[is_new], bins


def possible_moves(rates: Series, timings: Sequence[Timing]) -> Flags:
    """Which moves matter in some lane; and after them, for each clock, in which states an idle move does."""
    return np.concatenate([matters(x).any(axis=1) for x in (rates, *(x.pace - x.leaving for x in timings))])


class Embedding:
    """Of a graph whose clocks never pause, with so many `counts` in their series. See `possible_moves`.

    Attributes:
        efforts: by clock, the share of the limit that its series has. From 1 on, it was cut short.
    """

    def __init__(self, graph: ClockedGraph, counts: Sequence[int], possible: Flags) -> None:
        moving, *idling = np.split(possible, len(graph.source) + graph.size * np.arange(len(counts)))
        self._is_free = ~np.any([np.zeros(graph.size, bool), *graph.running], axis=0)
        inside = [graph.keeps(i) & x[graph.source] & x[graph.target] for i, x in enumerate(graph.running)]
        afresh = moving & ~np.any([np.zeros_like(moving), *inside], axis=0)
        is_kept = self._is_free | (np.bincount(graph.target[afresh], minlength=graph.size) > 0)
        self._numbers, self._coordinates = is_kept.cumsum() - 1, graph.coordinates[:, is_kept]

        self._free = np.flatnonzero(afresh & self._is_free[graph.source] & (graph.source != graph.target))
        source, target = [graph.source[self._free]], [graph.target[self._free]]
        self._cycles, self._exits = list[_Cycles](), list[tuple[Integers, Integers]]()
        for i, (timer, running) in enumerate(zip(graph.timers, graph.running, strict=True)):
            links, idle = np.flatnonzero(inside[i] & graph.others(i) & moving), np.flatnonzero(idling[i] & running)
            self._cycles.append(cycles := _Cycles(graph, np.flatnonzero(is_kept & running), links, idle, counts[i]))
            for kind in ~timer.rings, timer.rings:
                pair, move = _exits(graph, cycles, np.flatnonzero(afresh & running[graph.source] & kind))
                self._exits.append((pair, move))
                source.append(cycles.start[pair])
                target.append(graph.target[move])
        self._source, self._target = (self._numbers[np.concatenate(ends)] for ends in (source, target))
        self._band = Skyline(max(int(is_kept.sum()), 1), self._source, self._target)
        self._is_banded = self._band.numbers <= MOST_BAND and (
            self._band.narrow_side <= NARROW or self._band.work <= LITTLE_WORK
        )
        terms = [cycles.terms for cycles in self._cycles]
        self.efforts = [x / MOST_TERMS for x in terms]
        self.numbers = max(sum(len(x.state) for x in self._cycles), len(self._source), len(graph.source))
        self.nbytes = 64 * (sum(terms) + len(self._source))

    def occupation(self, rates: Series, timings: Sequence[Timing]) -> Occupation:
        series = [cycles.summed(rates, timing) for cycles, timing in zip(self._cycles, timings, strict=True)]
        amounts = (x for times, rings, _ in series for x in (times, rings))
        exits = [x[pair] * rates[move] for x, (pair, move) in zip(amounts, self._exits, strict=True)]
        weights = self._weights(xp.concatenate([rates[self._free], *exits]))[self._numbers]
        time = xp.where(self._is_free[:, None], weights, 0.0)
        at_rings = doubt = xp.zeros_like(time)
        for cycles, timing, (times, rings, last) in zip(self._cycles, timings, series, strict=True):
            starts = weights[cycles.start]
            time, at_rings = time + cycles.by_state(starts * times), at_rings + cycles.by_state(starts * rings)
            doubt = doubt + cycles.doubt(weights, last, timing)
        return Occupation(time, at_rings, doubt, xp.zeros(time.shape[1]))

    def _weights(self, rates: Series) -> Series:
        """Of the embedded chain. Where the first state is left for good, or all but so, a band gives no answer."""
        if not self._is_banded:
            return self._by_dissection(rates)
        weights = self._band.weights(rates)
        failed = ~np.isfinite(stop_gradient(weights).sum(axis=0))
        if not (failed.any() and (failed := failed & np.isfinite(stop_gradient(rates).sum(axis=0))).any()):
            return weights
        groups = [np.flatnonzero(~failed), np.flatnonzero(failed)]
        again = self._by_dissection(lanes_of(rates, groups[1]))
        return again if failed.all() else gathered([lanes_of(weights, groups[0]), again], groups)

    def _by_dissection(self, rates: Series) -> Series:
        if self._graph.ordering.numbers > MOST_FACTORS:
            return xp.full((self._band.size, rates.shape[1]), np.nan)
        weights, solved = stationary(self._graph, rates)
        return xp.where(np.isfinite(solved.error.sum(axis=1))[distinct(rates)], weights, np.nan)

    @functools.cached_property
    def _graph(self) -> Graph:
        return Graph(self._band.size, self._source, self._target, self._coordinates)


def _exits(graph: ClockedGraph, cycles: _Cycles, moves: Integers) -> tuple[Integers, Integers]:
    """Each pair with each of some moves out of its state, but for those that lead back to its start."""
    moves = moves[np.argsort(graph.source[moves], kind="stable")]
    pair, place = following(np.searchsorted(graph.source[moves], np.arange(graph.size + 1)), cycles.state)
    elsewhere = cycles.start[pair] != graph.target[moves[place]]
    return pair[elsewhere], moves[place[elsewhere]]
