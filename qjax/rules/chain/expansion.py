"""A chain's pieces, laid out over some of their levels as arrays of moves."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from qjax.backend.arrays import is_direct, scattered, working_dtype, xp
from qjax.backend.shapes import Flags, Integers, Real, Series
from qjax.markov.clocks.graph import Timer
from qjax.rules.chain.pieces import Piece, Transition
from qjax.rules.clocks import Clock


class Run(NamedTuple):
    """A piece at some of its levels, and the numbers of those states."""

    piece: Piece
    n: Integers
    states: Integers

    @property
    def levels(self) -> Series:
        """As a column, to go with values by lane."""
        return self.n[:, None].astype(float)  # type: ignore[return-value]


class Expansion:
    """The moves out of the states that have `numbers`, by level and phase; the others have −1."""

    def __init__(self, pieces: Iterable[Piece], numbers: Integers) -> None:
        self.runs = []
        for piece in pieces:
            states = numbers[piece.low : int(min(piece.high, len(numbers))), piece.phase]
            if (held := np.flatnonzero(states >= 0)).size:
                self.runs.append(Run(piece, piece.low + held, states[held]))
        self._moves = [move for run in self.runs for move in run.piece.moves]
        self._counts = [len(run.n) for run in self.runs for _ in run.piece.moves]
        self._firsts = np.cumsum([0, *self._counts])

    def __len__(self) -> int:
        return int(self._firsts[-1])

    def columns(self) -> tuple[Integers, Integers, Integers]:
        """Of each move: the number of its source, and the level and the phase to which it leads."""
        spread = [np.tile(np.stack([run.states, run.n]), len(run.piece.moves)) for run in self.runs]
        source, n = np.hstack([np.zeros((2, 0), int), *spread])
        level, relative, phase = (
            np.array([move[:3] for move in self._moves], int).reshape(-1, 3).T.repeat(self._counts, axis=1)
        )
        return source, level + n * relative, phase

    def named(self, flow: str) -> Flags:
        """Which moves have this name."""
        return np.array([move.flow == flow for move in self._moves], bool).repeat(self._counts)

    def origins(self) -> Integers:
        """Of each move, the number of its rule among those of all the runs."""
        return np.arange(len(self._moves)).repeat(self._counts)

    def timers(self, clocks: Iterable[Clock]) -> list[Timer]:
        return [timer_of(x, self._moves).of(self.origins()) for x in clocks]

    def move(self, number: int) -> Transition:
        return self._moves[np.searchsorted(self._firsts, number, "right") - 1]

    def values(self, leaves: Sequence[Array]) -> list[list[Real]]:
        """Of each run's piece, by level and lane."""
        return [run.piece.values(leaves, run.levels) for run in self.runs]

    def rates(self, values: Sequence[Sequence[Real]], lanes: int) -> Series:
        """By move and lane, from those values."""
        return self.joined(
            [own[x.rate] for run, own in zip(self.runs, values, strict=True) for x in run.piece.moves], lanes
        )

    def joined(self, rates: Sequence[Real], lanes: int) -> Series:
        """The same, from the rate of each move of each run."""
        if not is_direct():
            parts = zip(rates, self._counts, strict=True)
            return xp.concatenate([xp.broadcast_to(x, (count, lanes)) for x, count in parts], dtype=working_dtype())
        firsts = self._firsts.tolist()
        return scattered(rates, [(slice(*ends),) for ends in itertools.pairwise(firsts)], (len(self), lanes))


def timer_of(clock: Clock, moves: Sequence[Transition]) -> Timer:
    rings, restarts = [x.clock == clock.name for x in moves], [x.flow in clock.restarted_by for x in moves]
    return Timer(np.array(rings, bool), np.array(restarts, bool), clock.resumes)


def edges(pieces: Iterable[Piece], phases: int, levels: int) -> tuple[Integers, Integers]:
    """Of the graph on all the states of so many levels, each of which has the number level · `phases` + phase."""
    sources, targets = [np.zeros(0, np.int32)], [np.zeros(0, np.int32)]
    for piece in pieces:
        n = np.arange(piece.low, min(piece.high, levels), dtype=np.int32)
        for level, relative, target in {move[:3] for move in piece.moves} if len(n) else ():
            after = level + n * relative
            inside = (after >= 0) & (after < levels)
            sources.append(n[inside] * phases + piece.phase)
            targets.append(after[inside] * phases + target)
    return np.concatenate(sources), np.concatenate(targets)
