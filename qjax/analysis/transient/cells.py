"""The cells of a law over the states of any table: by the number present, or by level and phase."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from qjax.analysis.transient.dynamics import Dynamics
from qjax.backend.shapes import Integers
from qjax.rules.system.measures import Binning
from qjax.rules.table import Positions, Table


class Cells(Hashable, Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    def of_states(self, dynamics: Dynamics, table: Table) -> Integers:
        """Each state's cell, or the number of cells for a state that is in none."""

    def farthest(self, origin: Positions) -> Positions:
        """A state as far out as they go."""


@dataclass(frozen=True)
class BySize:
    shape: tuple[int]

    def of_states(self, dynamics: Dynamics, table: Table) -> Integers:
        return np.minimum(table.sizes.astype(int), self.shape[0])

    def farthest(self, origin: Positions) -> Positions:
        return np.vstack([origin[:1] + self.shape[0], origin[1:]])


@dataclass(frozen=True)
class ByLevelAndPhase:
    levels: int
    phases: tuple[Hashable, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.levels, len(self.phases)

    def of_states(self, dynamics: Dynamics, table: Table) -> Integers:
        numbers = {phase: i for i, phase in enumerate(self.phases)}
        n, phase = table.states[0], np.array([numbers.get(x, -1) for x in dynamics.phases_of(table.states)], int)
        return np.where((n < self.levels) & (phase >= 0), n * len(numbers) + phase, self.levels * len(numbers))

    def farthest(self, origin: Positions) -> Positions:
        return BySize((self.levels,)).farthest(origin)


@dataclass(frozen=True)
class ByVariables:
    binning: Binning

    @property
    def shape(self) -> tuple[int, ...]:
        return self.binning.shape

    def of_states(self, dynamics: Dynamics, table: Table) -> Integers:
        return self.binning.of(table.states)[0]

    def farthest(self, origin: Positions) -> Positions:
        states = origin.copy()
        states[list(self.binning.axes)] = np.array(self.shape)[:, None] * self.binning.exact
        return states
