"""Where a truncation cuts moves off, and how far in it may change a policy.

A truncation turns arrivals away for nothing, so a policy could gain by idling at its edge. So each move that would pass
it is fined, by more than one more customer can cost. The best policy then keeps away from the edge if it can, which
also finds a stable one, and is distorted only near it. It is trusted as far as the truncation before agreed with it.
"""

import math
from typing import NamedTuple

import numpy as np

from qjax.backend.shapes import Flags, Floats, Integers
from qjax.policies.controlled import Tabulated
from qjax.policies.decisions import DecisionTable
from qjax.policies.iteration import Best
from qjax.rules.system.exploration import find

NEAR = 0.9  # of the way to the edge; a large batch passes it from much further in


class Earlier(NamedTuple):
    """What is kept of a shallower truncation: its best policy, and a likely state."""

    table: DecisionTable
    policy: Integers
    anchor: int


class Edges:
    """Those of one table.

    Attributes:
        rates: of the moves that are cut off, by axis, state and action.
        is_open: whether any is on a line. If not, the table has all that can be reached.
        reach: for each state, how much of the way to the edge its longest line has gone.
        fines: by state and action, in units of the range of the costs.
    """

    def __init__(self, numbers: Tabulated) -> None:
        self._table, self.lines, table = numbers.table, numbers.controlled.lines, numbers.table
        self.rates = numbers.overflows().reshape(len(table.truncation), table.size, numbers.rates.shape[1])
        self._axes, tops = list(table.tables[0].overflows)[: self.lines], np.array(table.truncation[: self.lines])
        self.reach = (table.states[self._axes] / tops[:, None]).max(axis=0, initial=0)
        self.depth, fastest = tops.max(initial=1), self.rates.max(axis=(1, 2), initial=0)
        self.is_open = bool(fastest[: self.lines].any())
        if len(fastest) > self.lines:  # a batch that is too large is cut off in any state, but seldom
            fastest[-1] = fastest[0] or np.max(numbers.rates, initial=0)
        self._shares = self.rates / np.where(fastest > 0, fastest, 1)[:, None, None]
        # One more customer costs at most the range of the costs until the line has shortened again. In a table that is
        # deep enough, that takes less time than `depth` arrivals do.
        self.fines = self.depth * self._shares.sum(axis=0)

    def time_at(self, p: Floats) -> Floats:
        """By axis. It counts too if the policy refuses to pass the edge, as it might not if that were further off."""
        return self._shares.max(axis=2) @ p

    def least(self, costs: Floats) -> float:
        """At the edge of a line. If that is below the average, something better may lie beyond."""
        passing = self.rates[: self.lines].any(axis=(0, 2))
        return costs[passing & (self.reach >= NEAR * self.reach[passing].max(initial=0))].min(initial=math.inf)

    def carried(self, before: Earlier | None) -> tuple[Integers | None, int]:
        """A first policy, which acts as the one before did in the nearest state; and a likely state."""
        if before is None:
            return None, self._table.start
        old, states = before.table.states, self._table.states.copy()
        states[self._axes] = np.minimum(states[self._axes], old[self._axes].max(axis=1, keepdims=True))
        return before.policy[find(old, states)], int(find(self._table.states, old[:, [before.anchor]])[0])

    def zones(self, before: Earlier | None, best: Best) -> tuple[Flags, Flags]:
        """The states where the policy is trusted, and those where the fines may have changed it.

        The first are the largest box in which the policy before is still best. The others lie outside a box that is the
        same share of this truncation. The time spent there counts as an error, however seldom the edge is reached.
        """
        if not self.is_open or before is None:
            return np.full(self._table.size, not self.is_open), np.full(self._table.size, self.is_open)
        same, old_edge = (
            find(self._table.states, before.table.states),
            before.table.truncation[0] / self._table.truncation[0],
        )
        agreed = self.reach[same[best.excess[same, before.policy] > 0]].min(initial=old_edge)
        return self.reach < agreed, self.reach >= agreed / old_edge
