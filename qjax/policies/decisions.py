"""The tables of a queue's variants as one: the states that any policy can reach, and each action's moves there."""

from collections.abc import Sequence

import numpy as np

from qjax.analysis.transient.dynamics import Dynamics
from qjax.backend.arrays import xp
from qjax.backend.shapes import Series
from qjax.markov.finite.graph import Graph
from qjax.markov.finite.sums import Sums
from qjax.rules.system.exploration import codes_of, find
from qjax.rules.table import Table, Truncation


class DecisionTable:
    """Within one truncation. The variants' `tables` have the same states, each in an order of its own.

    Attributes:
        start: the number of the state in which the queue starts.
        graph: the moves of all the variants.
    """

    def __init__(self, variants: Sequence[Dynamics], truncation: Truncation) -> None:
        start = variants[0].initial(None).states[:, :1]
        tables = [variant.table(truncation, start) for variant in variants]
        while (states := _all_states(tables)).shape[1] > min(table.size for table in tables):
            tables = [variant.table(truncation, states) for variant in variants]
        self.truncation, self.tables, self.states, self.size = truncation, tables, tables[0].states, tables[0].size
        self.start = int(find(self.states, start)[0])
        self._rows = [find(table.states, self.states) for table in tables]
        if len(tables) == 1:
            self.graph = tables[0].graph
            self._sums = [Sums(np.arange(len(self.graph.source)), len(self.graph.source))]
        else:
            self.graph, self._sums = self._joined()

    def _joined(self) -> tuple[Graph, list[Sums]]:
        """One move for each pair of states that some variant joins; and how each variant's moves add up to those."""
        numbers = zip(self.tables, map(np.argsort, self._rows), strict=True)
        own = [number[table.graph.source] * self.size + number[table.graph.target] for table, number in numbers]
        pairs = np.unique(np.concatenate(own))
        graph = Graph(self.size, *np.divmod(pairs, self.size), self.states)
        return graph, [Sums(np.searchsorted(pairs, x), len(pairs)) for x in own]

    def by_move(self, rates: Sequence[Series]) -> Series:
        """By move of the graph, and by the lanes of one variant after another, from the rates in their own tables."""
        parts = zip(self.tables, self._sums, rates, strict=True)
        return xp.concatenate([added(x[table.graph.moves]) for table, added, x in parts], axis=1)

    def by_state(self, amounts: Sequence[Series | float], lanes: int) -> Series:
        """The same for amounts by state and lane, which may be the same along either axis."""
        parts = zip(self._rows, amounts, strict=True)
        return xp.concatenate([(x + np.zeros((self.size, lanes)))[rows] for rows, x in parts], axis=1)


def _all_states(tables: Sequence[Table]) -> np.ndarray:
    if len(tables) == 1:
        return tables[0].states
    states = np.hstack([table.states for table in tables])
    return states.take(np.sort(np.unique(codes_of(states), return_index=True)[1]), axis=1)
