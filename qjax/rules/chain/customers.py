"""A chain's states and moves as its customers see them: how many are present and in service, who comes and who goes.

Moves are those of the rules as written, long jumps and all. It is for the direct engine.
"""

import functools
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from qjax.backend.arrays import on_numpy, xp
from qjax.backend.caches import kept
from qjax.backend.shapes import Flags, Integers, Series
from qjax.rules.blocks.piecewise import PiecewiseLevels
from qjax.rules.chain.cross_check import arbitrary
from qjax.rules.chain.declaration import SERVED, WAITING
from qjax.rules.chain.discipline import POOLS
from qjax.rules.chain.expansion import Expansion
from qjax.rules.chain.pieces import name_state
from qjax.rules.chain.structure import Structure

IN_SERVICE, ANYONE, FIRST, LAST = map(POOLS.index, ("in_service", "anyone", "first", "last"))
NOBODY = -1
ALIKE = 1e-9  # relative; rates that are nearer are one formula, but for rounding


class Census:
    """The states below level `high`, numbered by phase and then by level; and the moves out of them.

    Attributes:
        n, phase, present, serving: of each state.
        timed: whether a state takes time. A vanishing one has the counts of the state in which it settles.
        source, target: of each move. The target has settled, and is −1 above the levels.
        pool, leaving, arriving: whom it removes, as a place in `POOLS`; how many; and how many it brings.
        served: whether they leave served.
    """

    def __init__(self, structure: Structure, high: int) -> None:
        assert structure.discipline is not None
        self.structure, self.discipline, self.high = structure, structure.discipline, high
        held = structure.states[np.minimum(np.arange(high), structure.start), : len(structure.phases)].T
        self.phase, self.n = np.nonzero(held)
        numbers = np.full((len(held), high + 1), -1)
        numbers[self.phase, self.n] = np.arange(len(self.n))
        self._written, self._settled = Expansion(structure.written, numbers.T), numbers[list(structure.settles_in)]
        self.has_endless_batches = self._settle_batches(numbers)
        inputs = next(piece.program.inputs for piece in structure.written if piece.program)
        leaves = [arbitrary(kind.shape, i) for i, kind in enumerate(inputs[:-1])]
        with on_numpy():
            values = self._written.values(leaves)  # type: ignore[arg-type]
            self._count_customers(values)
            self._count_moves()
            self._require_fit(rates := self._written.rates(values, 1))
        self._arbitrary_rates = rates[:, 0]

    @property
    def nbytes(self) -> int:
        return 64 * len(self.n) + 80 * len(self.source)

    @functools.cached_property
    def service_by_phase(self) -> str:
        """Two states, in words, that have as many present and several in service, who leave at other rates; or none."""
        leaving = np.where(self.possible & np.isin(self.pool, (IN_SERVICE, ANYONE)), self._arbitrary_rates, 0)
        rates, states = np.bincount(self.source, leaving, len(self.n)), np.flatnonzero(self.timed & (self.serving > 1))
        states = states[np.lexsort((self.present[states], self.serving[states]))]
        first, second = states[:-1], states[1:]
        same = (self.serving[first] == self.serving[second]) & (self.present[first] == self.present[second])
        differing = np.flatnonzero(same & ~np.isclose(rates[first], rates[second], rtol=ALIKE, atol=0))
        return next((f"{self._name(first[i])} and {self._name(second[i])}" for i in differing), "")

    def rates(self, levels: PiecewiseLevels) -> Series:
        """Of each move, in the lanes of a chain."""
        rates = levels.rates_of(self._written)
        self._require_fit(rates)
        return rates

    def _settle_batches(self, numbers: Integers) -> bool:
        """While one arrives, the chain would settle where its end leads."""
        runs = [x for x in self._written.runs if getattr(self.structure.phases[x.piece.phase], "batch", None)]
        for piece, n, _ in runs:
            for move in piece.moves:
                ends = move.level + n * move.relative == n
                self._settled[piece.phase, n[ends]] = numbers[move.target, n[ends]]
        return bool(runs)

    def _count_customers(self, values: Sequence[Sequence[Series | float]]) -> None:
        present, waiting, self.timed = (np.zeros(len(self.n), kind) for kind in (int, float, bool))
        for (piece, n, states), own in zip(self._written.runs, values, strict=True):
            if piece.present:
                if piece.reads_parameters(term := dict(piece.expectations)[WAITING]):
                    state = self._name(states[0])
                    raise ValueError(f"in {state}, in_service depends on a real parameter; declare that as an int")
                present[states], self.timed[states] = piece.present[0] * n + piece.present[1], True
                waiting[states] = np.ravel(own[term])
        serving = present - waiting
        for state in np.flatnonzero((serving % 1 != 0) | (serving < 0) | (waiting < 0))[:1]:
            raise ValueError(
                f"in {self._name(state)}, in_service gives {serving[state]:g}, but must give a whole number from 0 "
                f"to the {present[state]} present, as min(n, servers) does"
            )
        settled = self._settled[self.phase, self.n]
        self.present, self.serving = present[settled], serving[settled].astype(int)

    def _count_moves(self) -> None:
        self.source, level, phase = self._written.columns()
        level, self.pool = np.clip(level, -1, self.high), np.full(len(level), NOBODY)
        self.target = self._settled[phase, level]
        for name, pool in self.discipline.leavers:
            self.pool[self._written.named(name)] = POOLS.index(pool)
        inside, present, serving = self.target >= 0, self.present[self.source], self.serving[self.source]
        rise = np.where(inside, self.present[self.target] - present, 0)
        # In one slot, a customer may leave and another come.
        self.leaving = np.where(inside & (self.pool != NOBODY), np.maximum(-rise, int(self.structure.discrete)), 0)
        self.arriving, self.served = np.maximum(rise + self.leaving, 0), self._written.named(SERVED)
        self._room = np.select([self.pool == IN_SERVICE, self.pool == ANYONE], [serving, present], present - serving)
        unnamed = (self.pool == NOBODY) & (rise < 0)
        self._misfit = inside & (unnamed | ((self.pool != NOBODY) & (self.leaving == 0)) | (self.leaving > self._room))
        self.possible: Flags = ~self._misfit & (inside | (level == self.high))

    def _require_fit(self, rates: Series) -> None:
        """A move that does not fit the declarations does no harm while its rate is 0."""
        suspects = np.flatnonzero(self._misfit)
        wrong = suspects[np.asarray(xp.asarray(rates)[suspects] > 0).any(axis=1)]
        if wrong.size:
            self._refuse(wrong[np.argmin(self.n[self.source[wrong]])])

    def _refuse(self, i: int) -> NoReturn:
        move = self._written.move(i)
        before, after = self.present[self.source[i]], self.present[self.target[i]]
        pools = ", ".join(f'"{pool}"' for pool in POOLS)
        if self.pool[i] == NOBODY:
            name = move.flow or "lost"
            naming = "" if move.flow else f'give it a name, as in yield n - 1, phase, rate, "{name}", and '
            complaint = f'removes a customer, so {naming}add "{name}" to leavers, with one of {pools}'
        elif self.leaving[i] == 0:
            complaint = (
                f'is named "{move.flow}", which is in leavers, but takes the number present from {before} to {after}; '
                "yield it only where someone leaves, or give it another name there"
            )
        else:
            complaint = (
                f'removes {self.leaving[i]} by leavers["{move.flow}"] = "{POOLS[self.pool[i]]}", but in_service gives '
                f"{self.serving[self.source[i]]} of the {before} present, which leaves {self._room[i]} to choose from; "
                f"correct in_service, or choose another of {pools}"
            )
        raise ValueError(f"in {self._name(self.source[i])}, {move.rule} {complaint}")

    def _name(self, state: int) -> str:
        return name_state(self.n[state], self.structure.phases[self.phase[state]])


census_of = kept(Census)
