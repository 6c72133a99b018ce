"""All that can be known of a chain before its rates: its recurrent states, and how to solve it."""

import functools
import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Literal

import jax
import numpy as np
from jax import Array

from qjax.backend.jaxprs.growth import trends_of
from qjax.backend.jaxprs.program import PLAIN_POWERS, digest_of, digest_text
from qjax.backend.shapes import Flags, Integers, Lanes
from qjax.core.distributions.times import TimeLaw
from qjax.markov.reachability import classes_of, pattern_of_times
from qjax.rules.blocks.columns import Columns
from qjax.rules.chain.declaration import RECOUNTS, Rules, owner_of, settles_in
from qjax.rules.chain.discipline import Discipline, discipline_of
from qjax.rules.chain.pieces import Piece, name_state, own_phase
from qjax.rules.chain.reachable import read_where_reached
from qjax.rules.chain.reader import Reader
from qjax.rules.chain.recurrence import Support, support
from qjax.rules.chain.vanishing import in_unit_steps
from qjax.rules.clocks import Clock, Clocks

MOST_UNROLLED = 80  # entries in a level's inverse and first-passage matrix; beyond, full matrices are quicker
MOST_MOVES = 160  # unrolled, more take over ten seconds to compile
PIECE_MOVES = 4  # what a piece's rewards count for among those
STEP_MOVES = 0.5  # and each step of its formulas
_POWERS_OF_4 = [4**k for k in range(12)]

Tail = Literal["none", "level-independent", "level-dependent"]


@dataclass(frozen=True, eq=False)
class Structure:
    """A chain as a quasi-birth-death process on the levels from `base` up.

    From level `start` on, every level has the same states and the same moves, or there are no more levels.
    """

    phases: tuple[Hashable, ...]
    written: tuple[Piece, ...]  # as the rules give them
    size: int  # the number of phases, with those that long jumps add
    pieces: tuple[Piece, ...]  # in unit steps, each beginning and ending with a state that holds probability
    states: Flags  # those states, by level and phase, up to `start`
    base: int
    start: int
    recurrent: bool
    discrete: bool
    expectations: tuple[str, ...]
    signed: frozenset[int]  # the leaves that may be negative
    discipline: Discipline | None
    settles_in: tuple[int, ...]  # for each of the `phases`, itself, or the one that it vanishes into
    clocks: tuple[Clock, ...] = ()  # those that are not phase-type

    @functools.cached_property
    def own_phases(self) -> dict[Hashable, int]:
        """The phases as the chain's author knows them, with their numbers."""
        return {phase: i for i, phase in enumerate(dict.fromkeys(map(own_phase, self.phases)))}

    @functools.cached_property
    def top(self) -> list[Piece]:
        """The pieces that go on for ever."""
        return [piece for piece in self.pieces if piece.high == math.inf]

    @functools.cached_property
    def tail(self) -> Tail:
        """It is level-independent if its rates are constant, and its rewards at most quadratic in the level.

        General clocks have no blocks to sum such levels by.
        """
        steep = any(piece.growth[term].degree > 2 for piece in self.top for _, term in piece.expectations)
        if not self.top:
            return "none"
        return "level-dependent" if steep or self.varies or self.clocks else "level-independent"

    @functools.cached_property
    def digest(self) -> str:
        """Of what the rules compute in the states that count. It is the same in every process.

        So it ignores the order of a state's moves and of a label's letters, which may be that of a set.
        """
        labels = [sorted(digest_text(phase)) for phase in self.phases]
        pieces = [(p.phase, p.low, p.high, p.present, _formulas_of(p)) for p in self.pieces]
        customers = [tuple(self.discipline)] if self.discipline else []
        marks: list[object] = [PLAIN_POWERS] if any(piece.has_plain_powers for piece in self.written) else []
        marks += map(tuple, self.clocks)
        return digest_of((labels, sorted(self.flows), self.discrete, self.states.tobytes(), pieces, *customers, *marks))

    def is_truncated(self, *, has_iteration: bool) -> bool:
        """Level-independent levels are summed exactly, if there is an iteration for their returns."""
        return self.tail == "level-dependent" or (self.tail == "level-independent" and not has_iteration)

    @functools.cached_property
    def largest_listed_size(self) -> int:
        """The greatest N up to level `start`. A mean above it has a variance as large, and needs no centring."""
        lines = [(piece.present, min(piece.high - 1, self.start)) for piece in self.pieces if piece.present]
        return int(max(slope * n + offset for (slope, offset), n in lines))

    def held(self, high: int, low: int = 0) -> Flags:
        """The states that hold probability, by level and phase, from `low` up to, but not including, `high`."""
        return self.states[np.minimum(np.arange(low, high), self.start)]

    @functools.cached_property
    def lowest_phases(self) -> list[int]:
        """The recurrent phases of the lowest level."""
        return np.flatnonzero(self.states[self.base]).tolist()

    @functools.cached_property
    def varies(self) -> bool:
        """Whether rates keep changing with the level."""
        return any(piece.varies for piece in self.top)

    @functools.cached_property
    def is_monotone(self) -> bool:
        """Whether it is proved of each rate at high levels that it is linear, or changes only in favour of falling."""
        for piece in self.top:
            curved = [move for move in piece.moves if piece.growth[move.rate].degree > 1]
            if curved and piece.program and not self.signed.isdisjoint(piece.program.inputs_read()):
                return False
            trends = trends_of(piece.program) if curved and piece.program else []
            if any(not move.level or trends[move.rate] != -move.level for move in curved):
                return False
        return True

    @functools.cached_property
    def flows(self) -> list[str]:
        return list(dict.fromkeys(move.flow for piece in self.written for move in piece.moves if move.flow))

    @functools.cached_property
    def columns(self) -> Columns:
        return Columns(self.phases, self.flows, self.expectations, self.pieces)

    @functools.cached_property
    def may_disconnect(self) -> bool:
        """False if rates that cannot be 0 lead from every phase to a common one."""
        sure = [(p.phase, m.target) for p in self.pieces for m in p.moves if p.growth[m.rate].positive]
        sources, targets = np.array(sure, int).reshape(-1, 2).T
        labels = classes_of(self.size, sources, targets)
        left = labels[sources[labels[sources] != labels[targets]]]
        return bool(self.states[0, 0]) and len({labels[piece.phase] for piece in self.pieces} - set(left)) > 1

    @functools.cached_property
    def dense(self) -> bool:
        """Whether its blocks fill in too much, or its rules are too many, to be unrolled."""
        moves = sum(PIECE_MOVES + len(piece.moves) for piece in self.pieces)
        arithmetic = sum(len(piece.program.steps) for piece in self.pieces if piece.program)
        if self.size > MOST_UNROLLED or moves + arithmetic * STEP_MOVES > MOST_MOVES:
            return True
        blocks = np.zeros((3, self.size, self.size))
        for piece in self.top or self.pieces:
            for move in piece.moves:
                blocks[move.level, piece.phase, move.target] = 1
        local, up, down = blocks
        times = pattern_of_times(down, local, up)
        return bool(times.sum() + np.sign(times @ down).sum() + np.sign(times @ up).sum() / 2 > MOST_UNROLLED)

    @functools.lru_cache(maxsize=4096)  # noqa: B019
    def samples(self, piece: Piece, first: int) -> Integers:
        """Levels at which to look at a piece's rates: if they vary, its `first` few, its last, and some between."""
        last = (
            (piece.low + _POWERS_OF_4[-1] if piece.high == math.inf else int(piece.high) - 1)
            if piece.varies
            else piece.low
        )
        levels = np.array(sorted({min(n, last) for n in (*range(piece.low, piece.low + first), *_POWERS_OF_4, last)}))
        return levels[(levels >= piece.low) & self.states[np.minimum(levels, self.start), piece.phase]]

    def at(self, n: float) -> list[Piece]:
        """The pieces of a level."""
        row = self.states[int(min(n, self.start))]
        return [piece for piece in self.pieces if piece.low <= n < piece.high and row[piece.phase]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MarkovChain:
    """A structure with its numbers, in each lane of a tile: all that an analysis needs of a model."""

    leaves: list[Array]
    lanes: Lanes  # 0, or NaN in a lane that is switched off
    structure: Structure = field(metadata={"static": True})
    laws: tuple[TimeLaw, ...] = ()  # of its general clocks


def structure_from(blank: Rules, reader: Reader, written: list[Piece], signed: frozenset[int]) -> Structure:
    """From a chain's first pieces. Those that have a fault are read level by level, if they can be reached."""
    discipline, expectations, phases = discipline_of(blank), tuple(reader.expectations), tuple(reader.phases)

    def name(n: int, phase: int) -> str:
        return name_state(n, phases[phase])

    def searched(written: list[Piece]) -> tuple[list[Piece], int, Support]:
        pieces, size = in_unit_steps(written, len(phases), name)
        return pieces, size, support(pieces, size, lambda n, i: name(n, i) if i < len(phases) else f"level {n}")

    found = None
    try:
        found = searched(written)
    except ValueError as error:
        if not any(error is piece.fault for piece in written):
            raise
    if found is None:
        written = read_where_reached(reader, written, blank)
        found = searched(written)
    pieces, size, (states, finite, recurrent) = found
    base, start, states = _extent(states, finite, max(piece.low for piece in pieces), size)
    kept = tuple(part for piece in pieces if (part := _trimmed(piece, states)))
    settled = tuple(reader.phases.get(settles_in(blank, phase), i) for i, phase in enumerate(phases))
    chain = phases, tuple(written), size, kept, states, base, start, recurrent, blank.discrete_time
    return Structure(*chain, expectations, signed, discipline, settled, Clocks(owner_of(blank)).general)


def _formulas_of(piece: Piece) -> list[str]:
    """Without the counts that follow from the others, which stores of earlier releases lack."""
    return sorted(digest_text(formula) for formula in piece.formulas() if formula[0] not in RECOUNTS)


def _extent(states: Flags, finite: bool, settled: int, size: int) -> tuple[int, int, Flags]:
    """The lowest level, the first of the tail, and the states up to there. In the tail a phase is at every level."""
    levels = np.flatnonzero(states.any(axis=1))
    base, for_ever = int(levels[0]), states[-size - 1 :].any(axis=0) & (not finite)
    last = np.flatnonzero(states[:, ~for_ever].any(axis=1)).max(initial=base)
    start = int(last + 1 if finite else max(last + 1, settled))
    return base, start, np.vstack([states[:start], for_ever])


def _trimmed(piece: Piece, states: Flags) -> Piece | None:
    start, column = len(states) - 1, states[:, piece.phase]
    held = np.flatnonzero(column[piece.low : int(min(piece.high, start + 1))]) + piece.low
    if not held.size:
        return None
    return replace(piece, low=int(held[0]), high=piece.high if held[-1] == start else int(held[-1]) + 1)
