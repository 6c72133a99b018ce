"""A tagged customer's chain as levels that go on for ever. Like that chain, it has no rates, only their coefficients.

A customer's level is its place among those who wait, and 0 in service; or its rank, if a service can be interrupted.
When customers are served in order it never rises. Each level has the same few *slots* for its states: a side of the
line, a phase, and how many are behind. From some level on the moves repeat, and their rates are linear in the level.

All this is read from the tagged chain of a shallow truncation, at generic rates, and so holds at all rates.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qjax.analysis.customers.ranks import can_interrupt
from qjax.analysis.customers.tagged import ALIKE, LOST, SERVED, TaggedChain, exact_lumping
from qjax.backend.arrays import on_numpy
from qjax.backend.caches import keep
from qjax.backend.shapes import Flags, Floats, Integers
from qjax.core.customer_times import CustomerTime
from qjax.markov.reachability import reached_from_any
from qjax.rules.chain.customers import ChainCensus, census_of
from qjax.rules.chain.declaration import WAITING
from qjax.rules.chain.generic import generic_rates
from qjax.rules.chain.pieces import Piece
from qjax.rules.chain.structure import Structure

if TYPE_CHECKING:
    from scipy.sparse import csr_array

CONFIRMED = 8  # levels at which the moves must be seen to repeat
MOST_LISTED = 2**14  # states of the queue below its repeating levels; each lane holds the rates of their moves
MOST_PIECES = 64  # each is traced by itself
MOST_ENTRIES = 160  # moves of one level; they are unrolled, and more would take minutes to compile
MOST_SHARES = 2**25  # numbers in the table of arrivals; batches of up to about 60 fit
BOTTOM = -(2**30)  # in the place of a change of level: to level 0 from wherever, or out of the chain
ENDS = SERVED  # in the place of a slot: the time ends, and counts. With `LOST` it does not count


class Entry(NamedTuple):
    """A kind of move: from a slot to the `target` slot, so many levels down or at the `BOTTOM`."""

    slot: int
    drop: int
    target: int


class Band(NamedTuple):
    """Some consecutive levels. Each term adds a multiple of the rate of a move of the census to one entry's rate.

    Attributes:
        cell: of each term, the level within the band times the number of entries, plus the entry.
        idle: by level and entry, 1 for the exit of a slot that has no state there, so that its block has an inverse.
    """

    entries: tuple[Entry, ...]
    move: Integers
    coefficient: Floats
    cell: Integers
    idle: Floats


@dataclass(frozen=True, eq=False)
class Arrivals:
    """Some `moves` of pieces bring customers to *destinations*: a `slot`, at a level that is `rise` above the queue's.

    Attributes:
        rise: it may be `BOTTOM`, and then the slot may be `ENDS`.
        shares: how many customers, by level of the queue, move and destination. The last level goes on for ever.
        rises: covers them all, and level 1 from the queue's lowest level.
        slots: those that occur, in order.
    """

    moves: tuple[tuple[Piece, int], ...]
    rise: Integers
    slot: Integers
    shares: Floats
    rises: range
    slots: Integers


@dataclass(frozen=True, eq=False)
class TaggedLevels:
    """Level 0, those from 1 that are `listed`, and the first two that repeat.

    Attributes:
        timed: for each slot, whether the time runs in it. A wait is followed on, to learn if the customer is served.
        linear: for each entry of the repeating levels, whether its rate changes with the level.
    """

    census: ChainCensus
    timed: Flags
    bottom: Band
    listed: Band
    repeating: Band
    linear: Flags
    arrivals: Arrivals


class _Moves(NamedTuple):
    """Terms of the rates between numbered states. A target may be `ENDS` or `LOST`; an arrival has no source."""

    source: Integers
    target: Integers
    move: Integers
    coefficient: Floats

    def part(self, chosen: Flags) -> "_Moves":
        return _Moves._make(x[chosen] for x in self)


def _joined(*parts: _Moves) -> _Moves:
    return _Moves._make(map(np.concatenate, zip(*parts, strict=True)))


class _Kept(NamedTuple):
    levels: TaggedLevels | None
    nbytes: int


def tagged_levels(structure: Structure, time: CustomerTime) -> TaggedLevels | None:
    """None if the customer's chain is not of this form, or its levels are too large to be unrolled."""

    def made() -> _Kept:
        with on_numpy():
            levels = _read(structure, time) if time.given is None and _may_have_levels(structure) else None
        return _Kept(levels, levels.census.nbytes + levels.arrivals.shares.nbytes if levels else 0)

    return keep((TaggedLevels, structure, time), made).levels


def _may_have_levels(structure: Structure) -> bool:
    if structure.discipline is None or structure.discrete or structure.clocks:
        return False
    waiting = (piece.growth[term] for piece in structure.top for name, term in piece.expectations if name == WAITING)
    small = len(structure.written) <= MOST_PIECES and structure.start * len(structure.phases) <= MOST_LISTED
    return small and all(growth.degree <= 1 for growth in waiting)


def _read(structure: Structure, time: CustomerTime) -> TaggedLevels | None:
    endless = structure.tail != "none"
    # Below `whole` no move passes the truncation, and there is room for a horizon and for the servers above `start`.
    whole = structure.start + endless * (2 * structure.largest_listed_size + structure.size + 4 * CONFIRMED)
    census = census_of(structure, whole + endless * structure.size)
    rates, selective = generic_rates(census.written, census.high), census.is_selective(time.of)
    lumping = exact_lumping(census, rates, until_service=time.event == "wait" and not selective)
    too_wide = lumping.size > MOST_ENTRIES * census.high
    if not census.fits(rates) or lumping.is_refused or too_wide or (chain := lumping.chain) is None:
        return None
    moves, arriving, timed = _followed(chain, selective=selective, until_service=time.event == "wait")
    reached = _reached(moves, arriving, len(timed))
    rank, state = (np.resize(x, len(timed)) for x in (chain.rank, chain.state))  # for a second copy too
    level = rank if can_interrupt(census) else np.maximum(rank - census.serving[state], 0)
    slot, timed_slots = _slots(census, rank, level, state, timed, reached)

    count = level[reached & (census.n[state] >= whole)].min(initial=whole) if endless else level.max(initial=0) + 1
    shown = reached & (level < count)
    held = np.zeros((max(count, 1), len(timed_slots)), int)
    np.add.at(held, (level[shown], slot[shown]), 1)
    table = _Table(moves.part(shown[moves.source]), level, slot, held > 0)
    if held.max(initial=0) > 1 or table.rises:
        return None
    first, linear = table.repeats_from(rates[:, 0]) if endless else (count, np.zeros(0, bool))
    arrivals = _arrivals(census, arriving.part(census.n[census.source[arriving.move]] < whole), level, slot, whole)
    if arrivals is None or (endless and (first > count - CONFIRMED or len(arrivals.shares) > whole - CONFIRMED)):
        return None
    bands = table.band(0, 1), table.band(1, first), table.band(first, min(first + 2, count))
    if max(len(band.entries) for band in bands) > MOST_ENTRIES:
        return None
    return TaggedLevels(census, timed_slots, *bands, linear, arrivals)


def _slots(
    census: ChainCensus, rank: Integers, level: Integers, state: Integers, timed: Flags, reached: Flags
) -> tuple[Integers, Flags]:
    """The slot of each state that is reached, and for each slot whether the time runs in it."""
    served_ahead = (rank - level) * (level > 0)  # it varies if a server waits for a full batch
    kinds = np.stack(
        [timed, rank <= census.serving[state], census.phase[state], census.present[state] - rank, served_ahead]
    )
    kinds, numbers = np.unique(kinds[:, reached], axis=1, return_inverse=True)
    slot = np.zeros(len(timed), int)
    slot[reached] = numbers.ravel()
    return slot, kinds[0] > 0


def _terms(matrix: "csr_array", source: Integers, target: Integers) -> _Moves:
    """Of a matrix whose rows are the rates between these states."""
    terms = matrix.tocoo()
    return _Moves(source[terms.row], target[terms.row], terms.col, terms.data).part(terms.data != 0)


def _followed(chain: TaggedChain, *, selective: bool, until_service: bool) -> tuple[_Moves, _Moves, Flags]:
    """The moves and the arrivals, and the states in which the time runs.

    For the wait of those who are served, a customer who reaches a server goes on in a second copy of the states.
    """
    size = chain.graph.size
    states = np.arange(size)
    moves = _joined(
        _terms(chain.rates, chain.graph.source, chain.graph.target),
        _terms(chain.served, states, np.full(size, ENDS)),
        _terms(chain.lost, states, np.full(size, LOST if selective else ENDS)),
    )
    arrivals = _terms(chain.start, np.zeros(size + 1, int), np.append(states, ENDS))
    if not (selective and until_service):
        return moves, arrivals, np.ones(size, bool)
    copied = moves._replace(source=moves.source + size, target=moves.target + size * (moves.target >= 0))
    moves, arrivals = (x._replace(target=x.target + size * (x.target >= chain.waiting)) for x in (moves, arrivals))
    return _joined(moves, copied), arrivals, np.arange(2 * size) < size


def _reached(moves: _Moves, arrivals: _Moves, size: int) -> Flags:
    inner = moves.part(moves.target >= 0)
    return reached_from_any(arrivals.target[arrivals.target >= 0], size, inner.source, inner.target)


def _places(target: Integers, level: Integers, slot: Integers) -> tuple[Integers, Integers]:
    """The level and the slot of each target. One that is out of the chain is at level 0, and keeps its number."""
    levels, slots = (np.append(x, ends) for x, ends in ((level, [0, 0]), (slot, sorted([ENDS, LOST]))))
    return levels[target], slots[target]


class _Table:
    """The moves by level and entry. `held` says which slots of each level have a state."""

    def __init__(self, moves: _Moves, level: Integers, slot: Integers, held: Flags) -> None:
        self._moves, self._held, self._level = moves, held, level[moves.source]
        after, target = _places(moves.target, level, slot)
        drop = np.where((target < 0) | ((after == 0) & (self._level > 0)), BOTTOM, self._level - after)
        self._entries, self.rises = np.stack([slot[moves.source], drop, target]), bool((after > self._level).any())

    def band(self, low: int, high: int) -> Band:
        inside, held = (self._level >= low) & (self._level < high), self._held[low:high]
        empty_level, empty = np.nonzero(~held & held.any(axis=0))
        exits = np.stack([empty, np.full_like(empty, BOTTOM), np.full_like(empty, LOST)])
        entries, numbers = np.unique(np.hstack([self._entries[:, inside], exits]), axis=1, return_inverse=True)
        own, idle_entry = np.split(numbers.ravel(), [np.count_nonzero(inside)])
        idle = np.zeros((len(held), entries.shape[1]))
        idle[empty_level, idle_entry] = 1
        cell, terms = (self._level[inside] - low) * entries.shape[1] + own, self._moves.part(inside)
        return Band(tuple(Entry(*x) for x in entries.T.tolist()), terms.move, terms.coefficient, cell, idle)

    def repeats_from(self, rates: Floats) -> tuple[int, Flags]:
        """The first level from which each rate is linear in the level; and of the entries there, which are not flat."""

        def by_level(band: Band, amounts: Floats) -> Floats:
            return np.bincount(band.cell, amounts, band.idle.size).reshape(band.idle.shape).astype(float)

        band = self.band(0, len(self._held))
        terms = band.coefficient * rates[band.move]
        values, scale, used = by_level(band, terms), by_level(band, abs(terms)), by_level(band, band.coefficient) > 0
        bent = abs(np.diff(values, 2, axis=0)) > ALIKE * (scale[2:] + scale[:-2])
        changes = (used[1:] != used[:-1]).any(axis=1) | np.append(bent.any(axis=1), False)[: len(used) - 1]
        first = int(np.flatnonzero(changes).max(initial=0)) + 1
        if first >= len(used):
            return first, np.zeros(0, bool)
        return first, (abs(values[-1] - values[first]) > ALIKE * scale[-1])[used[first]]


def _arrivals(census: ChainCensus, terms: _Moves, level: Integers, slot: Integers, levels: int) -> Arrivals | None:
    """From their terms at so many `levels` of the queue. None if nobody arrives, or if there are too many shares."""
    n, (after, target) = census.n[census.source[terms.move]], _places(terms.target, level, slot)
    origins, move = np.unique(census.written.origins()[terms.move], return_inverse=True)
    places = np.stack([np.where(after > 0, after - n, BOTTOM), target])
    (rise, slot), destination = np.unique(places, axis=1, return_inverse=True)
    if not 0 < levels * len(origins) * len(rise) <= MOST_SHARES:
        return None
    shares = np.zeros((levels, len(origins), len(rise)))
    np.add.at(shares, (n, move, destination.ravel()), terms.coefficient)
    unlike_the_last = (abs(shares - shares[-1]) > ALIKE).any(axis=(1, 2))
    listed = np.flatnonzero(unlike_the_last).max(initial=-1) + 1
    written = [(run.piece, i) for run in census.written.runs for i in range(len(run.piece.moves))]
    rises = [1 - census.structure.base, *rise[rise != BOTTOM].tolist()]
    moves, span = tuple(written[i] for i in origins), range(min(rises), max(rises) + 1)
    return Arrivals(moves, rise, slot, shares[: listed + 1].copy(), span, np.unique(slot))
