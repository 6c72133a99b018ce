"""The chain of one tagged customer, derived from a census of the rules. It has no rates, only their coefficients.

A state is the customer's rank and the state of the queue, so there are as many as the square of the depth. Most can be
lumped. For each phase, and for those who wait and those in service, there is a *horizon*: how many of the customers
behind can matter. A state with more behind is replaced by the lowest of its phase that has so many. That is exact when
the generator maps functions of the lumped states to such functions, which is tested on one that looks random. Horizons
start at 0, and widen where the test fails.

P. Buchholz, "Exact and ordinary lumpability in finite Markov chains", Journal of Applied Probability 31 (1994), 59–75.
"""

import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qjax.analysis.customers.ranks import GONE, after, can_interrupt, order_matters, spans
from qjax.backend import dual
from qjax.backend.shapes import Flags, Floats, Integers, Series
from qjax.markov.finite.graph import Graph, sparse_matrix
from qjax.rules.chain.customers import Census
from qjax.rules.chain.declaration import WAITING

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_STATES = 2**20  # they take about a gigabyte, and half a minute
TESTED_LEVELS = 32  # past the last change of the rules; polynomials that agree at so many are the same
ALIKE = 1e-13  # of a state's rates: a difference that rounding explains
ENDLESS = 2**40  # as a horizon
SERVED, LOST = -1, -2  # in the place of a state's key: the ways in which the chain ends


class TaggedChain(NamedTuple):
    """Those who wait are in its first states. Each matrix takes the rates, or the flows, of the census's moves."""

    graph: Graph
    waiting: int  # how many of the states
    rates: "csr_array"
    served: "csr_array"  # each state's rate of ending that way
    lost: "csr_array"
    start: "csr_array"  # arrivals into each state, and in a last row those for whom it has ended at once


class _Test(NamedTuple):
    """Pairs of states that would be lumped. Each matrix takes the rates of the census's moves."""

    difference: "csr_array"
    scale: "csr_array"
    kind: Integers  # of each pair, as a place among the horizons
    unlike: Integers  # the kinds that have a pair in which one waits and the other does not


class Lumping:
    """A customer's states under some `horizons`. If `until_service`, the chain ends when it reaches a server."""

    def __init__(self, census: Census, until_service: bool, horizons: tuple[int, ...]) -> None:
        self.census, self._until_service, self._horizons = census, until_service, np.array(horizons)
        self._interrupts, self._ordered = can_interrupt(census), order_matters(census)
        self._stride = int(census.present.max()) + 2
        self._sizes = np.maximum.accumulate(census.phase * self._stride + census.present)  # to search among
        self._moves = np.flatnonzero(census.possible)[np.argsort(census.source[census.possible], kind="stable")]
        self._first_move = np.searchsorted(census.source[self._moves], np.arange(len(census.n) + 1))
        follows = np.diff(census.phase, prepend=-1) == 0
        self._below = np.where(follows, np.roll(census.present, 1), -ENDLESS)  # how many the level below has

    def _kind(self, rank: Integers, state: Integers) -> Integers:
        return 2 * self.census.phase[state] + (rank <= self.census.serving[state])

    def _usual(self, rank: Integers, state: Integers) -> Integers:
        """One rank for all that fare alike in a state."""
        in_service = rank <= self.census.serving[state]
        return np.where(
            in_service, rank if self._interrupts else 1, rank if self._ordered else self.census.present[state]
        )

    def _key(self, rank: Integers, state: Integers) -> Integers:
        """A number for each lumped state. Those who wait have the smaller ones."""
        rank = self._usual(rank, state)
        kind, phase = self._kind(rank, state), self.census.phase[state]
        lowest = np.searchsorted(self._sizes, phase * self._stride + rank + self._horizons[kind])
        return (kind % 2 * self._stride + rank) * len(self._sizes) + np.minimum(lowest, state)

    def _destinations(self, move: Integers, rank: Integers) -> tuple[Integers, Floats, Integers]:
        """For each fate of a customer of each `rank` in each `move`: its case, its probability, and its key."""
        census = self.census
        case, share, rank, _ = after(census, move, rank)
        target, ending = census.target[move[case]], np.where(census.served[move[case]], SERVED, LOST)
        done = (target < 0) | (self._until_service & (rank <= census.serving[target]))  # next to none pass the top
        return case, share, np.where(rank == GONE, ending, np.where(done, SERVED, self._key(rank, target)))

    def _outcomes(self, rank: Integers, state: Integers) -> tuple[Integers, Integers, Floats, Integers]:
        """All that can befall a customer in each of some states: its number, the move, the probability, the key."""
        which, places = spans(self._first_move[state], self._first_move[state + 1] - 1)
        case, share, key = self._destinations(self._moves[places], rank[which])
        return which[case], self._moves[places][case], share, key

    def _tested(self) -> tuple[Integers, Integers]:
        """Ranks and states that would be lumped with the level below. Rates are linear in the rank between these."""
        census, structure = self.census, self.census.structure
        values = [(x, move.rate) for x in structure.top for move in x.moves]
        values += [(x, term) for x in structure.top for name, term in x.expectations if name == WAITING]
        regular = all(piece.growth[i].degree < math.inf for piece, i in values)
        farthest = self._horizons[self._horizons < ENDLESS].max(initial=0)
        top = structure.start + farthest + TESTED_LEVELS if regular else math.inf
        at_the_edge = np.isin(np.arange(len(census.n)), census.source[census.possible & (census.target < 0)])
        chosen = census.timed & (census.n < top) & (self._below > 0) & ~at_the_edge
        moves = self._moves[chosen[census.source[self._moves]]]
        state = census.source[moves]
        marks = [0, census.serving[state], census.serving[census.target[moves]] + census.leaving[moves]]
        marks += [self._below[state] - self._horizons[2 * census.phase[state] + side] for side in (0, 1)]
        marks += [self._below[state] * 0.618]  # and somewhere between
        ranks = np.clip(np.stack(np.broadcast_arrays(*marks))[..., None] + np.arange(-1, 3), 0, self._stride - 1)
        state, rank = np.divmod(np.unique(state[:, None] * self._stride + ranks.astype(int)), self._stride)
        lumped = (rank > 0) & (rank + self._horizons[self._kind(rank, state)] <= self._below[state])
        return rank[lumped], state[lumped]

    @functools.cached_property
    def _test(self) -> _Test:
        rank, state = self._tested()
        kind, below = self._kind(rank, state), self._kind(rank, state - 1)
        followed = (kind % 2 == 0) | (not self._until_service)
        unlike = kind[(kind != below) & followed]
        rank, state, kind = (x[followed & (rank == self._usual(rank, state))] for x in (rank, state, kind))

        def drift(state: Integers) -> "csr_array":
            which, move, share, key = self._outcomes(rank, state)
            change = share * (_scrambled(key) - _scrambled(self._key(rank, state))[which])
            return sparse_matrix(change, which, move, (len(rank), len(self.census.source)))

        here, there = drift(state), drift(state - 1)
        shrinking = self.census.phase[self.census.timed & (self.census.present < self._below)]
        unlike = np.concatenate([unlike, 2 * shrinking, 2 * shrinking + 1])
        return _Test(here - there, abs(here) + abs(there), kind, unlike[self._horizons[unlike] < ENDLESS])

    def widened(self, rates: Series) -> "Lumping":
        """Itself, if it is exact at these rates and for their slopes. Otherwise the next lumping to try."""
        difference, scale, kind, unlike = self._test
        failing: Flags = np.isin(np.arange(len(self._horizons)), unlike)
        for part in dual.layers(rates):
            failing[kind[(abs(difference @ part) > ALIKE * (scale @ abs(part))).any(axis=1)]] = True
        wider = np.where(self._horizons == 0, self.census.structure.largest_listed_size + 1, ENDLESS)
        horizons = tuple(np.where(failing, wider, self._horizons).tolist())
        return _lumping(self.census, self._until_service, horizons) if failing.any() else self

    def _keys(self) -> Integers | None:
        """Of all the lumped states, in order; or None if there are too many."""
        census, state = self.census, np.flatnonzero(self.census.timed)
        present, serving = census.present[state], census.serving[state]
        sides = [(serving + 1 if self._ordered else np.maximum(present, serving + 1), present)]
        sides += [] if self._until_service else [(1, serving if self._interrupts else np.sign(serving))]
        ranges = [
            (np.maximum(low, self._below[state] + 1 - self._horizons[2 * census.phase[state] + side]), high)
            for side, (low, high) in enumerate(sides)
        ]
        if sum(np.maximum(high + 1 - low, 0).sum() for low, high in ranges) > MOST_STATES:
            return None
        return np.unique(np.concatenate([self._key(rank, state[i]) for i, rank in (spans(*x) for x in ranges)]))

    @functools.cached_property
    def chain(self) -> TaggedChain | None:
        """None if it has more than `MOST_STATES`."""
        if (keys := self._keys()) is None:
            return None
        census, size, count = self.census, len(keys), len(self.census.source)
        in_service, rank = np.divmod(keys // len(census.n), self._stride)
        source, move, share, key = self._outcomes(rank, keys % len(census.n))
        served, lost = (
            sparse_matrix(share[x], source[x], move[x], (size, count)) for x in (key == SERVED, key == LOST)
        )
        moving = (key >= 0) & (key != keys[source])
        pairs, number = np.unique(source[moving] * size + np.searchsorted(keys, key[moving]), return_inverse=True)
        rates = sparse_matrix(share[moving], number, move[moving], (len(pairs), count))

        bringing, place = spans(np.ones(count, int), census.arriving * census.possible)
        case, share, key = self._destinations(bringing, census.present[census.source[bringing]] + place)
        start = sparse_matrix(
            share, np.where(key < 0, size, np.searchsorted(keys, key)), bringing[case], (size + 1, count)
        )
        graph = Graph(size, *np.divmod(pairs, max(size, 1)))
        return TaggedChain(graph, size - int(in_service.sum()), rates, served, lost, start)


_lumping = functools.lru_cache(maxsize=64)(Lumping)


def tagged_chain(census: Census, rates: Series, *, until_service: bool) -> TaggedChain | None:
    """With the narrowest horizons that are exact at these rates of the census's moves."""
    lumping = _lumping(census, until_service, (0,) * (2 * len(census.structure.phases)))
    while (wider := lumping.widened(rates)) is not lumping:
        lumping = wider
    return lumping.chain


def _scrambled(keys: Integers) -> Floats:
    """A function of the keys, between −1 and 1, that follows no pattern of theirs."""
    return np.sin(1e4 * np.sqrt(keys - LOST + 1.5))
