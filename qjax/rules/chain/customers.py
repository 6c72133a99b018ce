"""A chain's `Census`. Moves are those of the rules as written, long jumps and all."""

import math
from collections.abc import Sequence

import numpy as np

from qjax.backend.arrays import on_numpy
from qjax.backend.caches import kept
from qjax.backend.shapes import Integers, Series
from qjax.rules.blocks.piecewise import PiecewiseLevels
from qjax.rules.census import Census, doubt_served
from qjax.rules.chain.cross_check import arbitrary
from qjax.rules.chain.declaration import WAITING
from qjax.rules.chain.expansion import Expansion
from qjax.rules.chain.pieces import name_state
from qjax.rules.chain.structure import Structure

FAR = 2**20  # levels above its first, at which a piece that goes on for ever is looked at


class ChainCensus(Census):
    """The states below level `high`. A vanishing one has the counts of the state in which it settles.

    Attributes:
        entering: of each move, the state that it leads to, which may be vanishing.
        written: the moves, by the pieces of the rules.
    """

    naming = 'yield n - 1, phase, rate, "{}"'

    def __init__(self, structure: Structure, high: int) -> None:
        assert structure.discipline is not None
        self.structure, self.discipline, self.high = structure, structure.discipline, high
        self.discrete, self.first_horizon = structure.discrete, structure.largest_listed_size + 1
        held = structure.states[np.minimum(np.arange(high), structure.start), : len(structure.phases)].T
        (self.phase, self.n), self.phases = np.nonzero(held), len(held)
        numbers = np.full((len(held), high + 1), -1)
        numbers[self.phase, self.n] = np.arange(len(self.n))
        self.written, self._settled = Expansion(structure.written, numbers.T), numbers[list(structure.settles_in)]
        self.has_endless_batches = self._settle_batches(numbers)
        self.source, level, phase = self.written.columns()
        level = np.clip(level, -1, high)
        self.target, self.entering = self._settled[phase, level], numbers[phase, level]
        inputs = next(piece.program.inputs for piece in structure.written if piece.program)
        leaves = [arbitrary(kind.shape, i) for i, kind in enumerate(inputs[:-1])]
        with on_numpy():
            values = self.written.values(leaves)  # type: ignore[arg-type]
            self._count_customers(values)
            self._count_moves(self.written.named, level == high, self.written.rates(values, 1))

    def rates(self, levels: PiecewiseLevels) -> Series:
        """Of each move, in the lanes of a chain."""
        return self.fitting(levels.rates_of(self.written))

    def repeats_from(self) -> float:
        values = [(x, move.rate) for x in self.structure.top for move in x.moves]
        values += [(x, term) for x in self.structure.top for name, term in x.expectations if name == WAITING]
        return self.structure.start if all(piece.growth[i].degree < math.inf for piece, i in values) else math.inf

    def _settle_batches(self, numbers: Integers) -> bool:
        """While one arrives, the chain would settle where its end leads."""
        runs = [x for x in self.written.runs if getattr(self.structure.phases[x.piece.phase], "batch", None)]
        for piece, n, _ in runs:
            for move in piece.moves:
                ends = move.level + n * move.relative == n
                self._settled[piece.phase, n[ends]] = numbers[move.target, n[ends]]
        return bool(runs)

    def _count_customers(self, values: Sequence[Sequence[Series | float]]) -> None:
        present, waiting, self.timed = (np.zeros(len(self.n), kind) for kind in (int, float, bool))
        for (piece, n, states), own in zip(self.written.runs, values, strict=True):
            if piece.present:
                if piece.reads_parameters(term := dict(piece.expectations)[WAITING]):
                    state = self._name(states[0])
                    raise ValueError(f"in {state}, in_service depends on a real parameter; declare that as an int")
                present[states], self.timed[states] = piece.present[0] * n + piece.present[1], True
                waiting[states] = np.ravel(own[term])
        serving, settled = self._checked(present - waiting, present), self._settled[self.phase, self.n]
        self.present, self.serving = present[settled], serving[settled]

    def _rule(self, move: int) -> tuple[object, str | None]:
        found = self.written.move(move)
        return found.rule, found.flow

    def _name(self, state: int) -> str:
        return name_state(self.n[state], self.structure.phases[self.phase[state]])


census_of = kept(ChainCensus)


def doubt_in_service(structure: Structure) -> None:
    """Warn if it counts more than are present, or fewer than none. The measures that do not need it are still right."""
    for piece in structure.written:
        if piece.present and piece.program and not piece.reads_parameters(term := dict(piece.expectations)[WAITING]):
            n = np.array([piece.low, piece.low + 1, min(piece.high - 1, piece.low + FAR)], int)
            n = n[(n < piece.high) & structure.states[np.minimum(n, structure.start), piece.phase]]
            leaves = [arbitrary(kind.shape, i) for i, kind in enumerate(piece.program.inputs[:-1])]
            with on_numpy():
                waiting = np.ravel(piece.values(leaves, n[:, None].astype(float))[term])  # type: ignore[arg-type]
            present = piece.present[0] * n + piece.present[1]
            if doubt_served(present - waiting, present, lambda i: name_state(n[i], structure.phases[piece.phase])):  # noqa: B023
                return
