"""The chain of one tagged customer, from the queue's states and moves. It has no rates, only their coefficients.

A state is the customer's rank and the state of the queue, so there are as many as the square of the depth. Most can be
lumped. For each phase, and for those who wait and those in service, there is a *horizon*: how many of the customers
behind can matter. A state with more behind is replaced by the lowest of its phase that has so many. That is exact when
the generator maps functions of the lumped states to such functions, which is tested on one that looks random. Horizons
start at 0, and widen where the test fails.

P. Buchholz, "Exact and ordinary lumpability in finite Markov chains", Journal of Applied Probability 31 (1994), 59–75.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qjax.analysis.customers.ranks import GONE, can_interrupt, integers_between, order_matters, rank_transitions
from qjax.backend import dual
from qjax.backend.caches import kept
from qjax.backend.shapes import Flags, Floats, Integers, Series
from qjax.markov.finite.graph import Graph, sparse_matrix
from qjax.rules.census import Census
from qjax.rules.table import STATE_BYTES

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_STATES = 2**20  # they take about a gigabyte, and half a minute
TESTED_LEVELS = 32  # past the last change of the rules; polynomials that agree at so many are the same
ALIKE = 1e-13  # of a state's rates: a difference that rounding explains
ENDLESS = 2**40  # as a horizon: more than any number present, and far from overflowing a key
INTERIOR = 0.618  # the share of the line ahead of one more tested rank: the golden section, near no simple fraction
AROUND = np.arange(-1, 3)  # the ranks tested about one at which a rule may change: two up to it, and two after it
SCRAMBLING = 1e4  # neighbouring keys up to 10⁷ get angles over a radian apart
WAITS, IN_SERVICE = 0, 1  # the sides of the line, each of which has a horizon in each phase
SERVED, LOST = -1, -2  # in the place of a state's key: the ways in which the chain ends

_REST_OF_A_BATCH = (
    "in this chain a customer's time depends on how many come behind, so a batch must have a largest size; give its "
    "law as a list of the probabilities of 1, 2, 3, … The mean wait and the mean sojourn of solve() need no such limit"
)


class TaggedChain(NamedTuple):
    """Those who wait are in its first states. Each matrix takes the rates, or the flows, of the census's moves."""

    graph: Graph
    waiting: int  # how many of the states
    rank: Integers  # of each state
    state: Integers  # of the queue, in each
    rates: "csr_array"
    served: "csr_array"  # each state's rate of ending that way
    lost: "csr_array"
    start: "csr_array"  # arrivals into each state, and in a last row those for whom it has ended at once


class _Test(NamedTuple):
    """Pairs of states that would be lumped. Each matrix takes the rates of the census's moves."""

    difference: "csr_array"  # between the two states, of the generator applied to the test function
    scale: "csr_array"  # the size of the terms in that difference
    kind: Integers  # of each pair, as a place among the horizons
    unlike: Integers  # the kinds that have a pair in which one waits and the other does not


class Lumping:
    """A customer's states under some `horizons`. If `until_service`, the chain ends when it reaches a server."""

    def __init__(self, census: Census, until_service: bool, horizons: tuple[int, ...]) -> None:
        self.census, self._until_service, self._horizons = census, until_service, np.array(horizons)
        self._interrupts, self._ordered = can_interrupt(census), order_matters(census)
        self._stride = int(census.present.max()) + 2  # more than any rank, so that two numbers pack into one
        self._sizes = np.maximum.accumulate(census.phase * self._stride + census.present)  # to search among
        self._moves = np.flatnonzero(census.possible)[np.argsort(census.source[census.possible], kind="stable")]
        self._first_move = np.searchsorted(census.source[self._moves], np.arange(len(census.n) + 1))
        follows = np.diff(census.phase, prepend=-1) == 0
        self._below = np.where(follows, np.roll(census.present, 1), -ENDLESS)  # how many the level below has

    @property
    def is_refused(self) -> bool:
        """Whether the rest of a geometric batch would matter."""
        return self.census.has_endless_batches and (bool(self._horizons.any()) or not self._ordered)

    def _kind(self, rank: Integers, state: Integers) -> Integers:
        """The place among the horizons, which come in pairs by phase."""
        return 2 * self.census.phase[state] + np.where(rank <= self.census.serving[state], IN_SERVICE, WAITS)

    def _horizon(self, state: Integers, side: int) -> Integers:
        return self._horizons[2 * self.census.phase[state] + side]

    def _representative(self, rank: Integers, state: Integers) -> Integers:
        """One rank for all that fare alike in a state."""
        if_in_service = rank if self._interrupts else 1
        if_waiting = rank if self._ordered else self.census.present[state]
        return np.where(rank <= self.census.serving[state], if_in_service, if_waiting)

    def _key(self, rank: Integers, state: Integers) -> Integers:
        """A number for each lumped state, whose digits are its side, its rank and its state of the queue."""
        rank = self._representative(rank, state)
        kind, phase = self._kind(rank, state), self.census.phase[state]
        lowest = np.searchsorted(self._sizes, phase * self._stride + rank + self._horizons[kind])
        return (kind % 2 * self._stride + rank) * len(self._sizes) + np.minimum(lowest, state)

    def _destinations(self, move: Integers, rank: Integers) -> tuple[Integers, Floats, Integers]:
        """For each transition of a customer of each `rank` in each `move`: its case, its probability, and its key."""
        census = self.census
        case, probability, rank, _ = rank_transitions(census, move, rank)
        target, ending = census.target[move[case]], np.where(census.served[move[case]], SERVED, LOST)
        done = (target < 0) | (self._until_service & (rank <= census.serving[target]))  # next to none pass the top
        return case, probability, np.where(rank == GONE, ending, np.where(done, SERVED, self._key(rank, target)))

    def _transitions(self, rank: Integers, state: Integers) -> tuple[Integers, Integers, Floats, Integers]:
        """Each transition out of some states: the number of the state, the move, the probability and the next key."""
        which, places = integers_between(self._first_move[state], self._first_move[state + 1] - 1)
        case, probability, key = self._destinations(self._moves[places], rank[which])
        return which[case], self._moves[places][case], probability, key

    def _tested_states(self) -> Flags:
        """Those with a level below. Where the rates are polynomials in the level, a few levels stand for the rest."""
        census, farthest = self.census, self._horizons[self._horizons < ENDLESS].max(initial=0)
        top = census.repeats_from() + farthest + TESTED_LEVELS
        truncated = np.isin(np.arange(len(census.n)), census.source[census.possible & (census.target < 0)])
        return census.timed & (census.n < top) & (self._below > 0) & ~truncated

    def _tested(self) -> tuple[Integers, Integers]:
        """Ranks and states that would be lumped with the level below.

        Rates are linear in the rank between the breakpoints, so the ranks around those, and one more, stand for all.
        """
        census = self.census
        moves = self._moves[self._tested_states()[census.source[self._moves]]]
        state = census.source[moves]
        breakpoints = [
            np.zeros_like(state),
            census.serving[state],
            census.serving[census.target[moves]] + census.leaving[moves],  # the last who is in service afterwards
            self._below[state] - self._horizon(state, WAITS),  # the last who is lumped
            self._below[state] - self._horizon(state, IN_SERVICE),
            (self._below[state] * INTERIOR).astype(int),
        ]
        ranks = np.clip(np.stack(breakpoints)[..., None] + AROUND, 0, self._stride - 1)
        state, rank = np.divmod(np.unique(state[:, None] * self._stride + ranks), self._stride)
        lumped = (rank > 0) & (rank + self._horizons[self._kind(rank, state)] <= self._below[state])
        return rank[lumped], state[lumped]

    @functools.cached_property
    def _test(self) -> _Test:
        rank, state = self._tested()
        kind, below = self._kind(rank, state), self._kind(rank, state - 1)
        followed = (kind % 2 == WAITS) | (not self._until_service)
        unlike = kind[(kind != below) & followed]
        rank, state, kind = (x[followed & (rank == self._representative(rank, state))] for x in (rank, state, kind))

        def generator_at(state: Integers) -> "csr_array":
            which, move, probability, key = self._transitions(rank, state)
            change = probability * (_scrambled(key) - _scrambled(self._key(rank, state))[which])
            return sparse_matrix(change, which, move, (len(rank), len(self.census.source)))

        here, there = generator_at(state), generator_at(state - 1)
        # Nor can a phase be lumped in which a higher level has fewer present.
        shrinking = self.census.phase[self.census.timed & (self.census.present < self._below)]
        unlike = np.concatenate([unlike, 2 * shrinking + WAITS, 2 * shrinking + IN_SERVICE])
        return _Test(here - there, abs(here) + abs(there), kind, unlike[self._horizons[unlike] < ENDLESS])

    def widened(self, rates: Series | Floats) -> "Lumping":
        """Itself, if it is exact at these rates and for their derivatives. Otherwise the next lumping to try."""
        difference, scale, kind, unlike = self._test
        failing: Flags = np.isin(np.arange(len(self._horizons)), unlike)
        for part in dual.layers(rates):
            failing[kind[(abs(difference @ part) > ALIKE * (scale @ abs(part))).any(axis=1)]] = True
        wider = np.where(self._horizons == 0, self.census.first_horizon, ENDLESS)
        horizons = tuple(np.where(failing, wider, self._horizons).tolist())
        return _lumping(self.census, self._until_service, horizons) if failing.any() else self

    @functools.cached_property
    def _ranks(self) -> list[tuple[Integers, Integers]]:
        """For each side, the lowest and the highest rank that each timed state stands for."""
        census, state = self.census, np.flatnonzero(self.census.timed)
        present, serving = census.present[state], census.serving[state]
        ranks = {WAITS: (serving + 1 if self._ordered else np.maximum(present, serving + 1), present)}
        if not self._until_service:
            ranks[IN_SERVICE] = np.ones_like(serving), serving if self._interrupts else np.minimum(serving, 1)
        return [  # lower ranks are lumped with the level below
            (np.maximum(low, self._below[state] + 1 - self._horizon(state, side)), high)
            for side, (low, high) in ranks.items()
        ]

    @property
    def size(self) -> int:
        return int(sum(np.maximum(high + 1 - low, 0).sum() for low, high in self._ranks))

    @property
    def nbytes(self) -> int:
        return self.census.nbytes + STATE_BYTES * self.size * (self.size <= MOST_STATES)

    @functools.cached_property
    def chain(self) -> TaggedChain | None:
        """None if it has more than `MOST_STATES`."""
        if self.size > MOST_STATES:
            return None
        timed, listed = np.flatnonzero(self.census.timed), (integers_between(low, high) for low, high in self._ranks)
        keys = np.unique(np.concatenate([self._key(rank, timed[i]) for i, rank in listed]))
        census, size, count = self.census, len(keys), len(self.census.source)
        in_service, rank = np.divmod(keys // len(census.n), self._stride)
        source, move, probability, key = self._transitions(rank, keys % len(census.n))
        served, lost = (
            sparse_matrix(probability[x], source[x], move[x], (size, count)) for x in (key == SERVED, key == LOST)
        )
        moving = (key >= 0) & (key != keys[source])
        pairs, number = np.unique(source[moving] * size + np.searchsorted(keys, key[moving]), return_inverse=True)
        rates = sparse_matrix(probability[moving], number, move[moving], (len(pairs), count))

        bringing, place = integers_between(np.ones(count, int), census.arriving * census.possible)
        case, probability, key = self._destinations(bringing, census.present[census.source[bringing]] + place)
        start = sparse_matrix(
            probability, np.where(key < 0, size, np.searchsorted(keys, key)), bringing[case], (size + 1, count)
        )
        graph = Graph(size, *np.divmod(pairs, max(size, 1)))
        return TaggedChain(graph, size - int(in_service.sum()), rank, keys % len(census.n), rates, served, lost, start)


_lumping = kept(Lumping)


def exact_lumping(census: Census, rates: Series | Floats, *, until_service: bool) -> Lumping:
    """With the narrowest horizons that are exact at these rates of the census's moves."""
    lumping = _lumping(census, until_service, (0,) * (2 * census.phases))
    while (wider := lumping.widened(rates)) is not lumping:
        lumping = wider
    return lumping


def tagged_chain(census: Census, rates: Series, *, until_service: bool) -> TaggedChain | None:
    """That of the `exact_lumping`, or None if it has too many states."""
    if (lumping := exact_lumping(census, rates, until_service=until_service)).is_refused:
        raise ValueError(_REST_OF_A_BATCH)
    return lumping.chain


def _scrambled(keys: Integers) -> Floats:
    """The test function: between −1 and 1, and with no pattern that the keys have.

    The square root keeps evenly spaced keys from giving a sinusoid, and half-integers have no rational one.
    """
    return np.sin(SCRAMBLING * np.sqrt(keys - LOST + 1.5))
