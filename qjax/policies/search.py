"""The best policy at one point, within truncations that grow until a deeper one changes nothing.

A truncation turns arrivals away for nothing, so a policy could gain by idling at its edge. So each move that would pass
it is fined, by more than one more customer can cost. The best policy then keeps away from the edge if it can, which
also finds a stable one, and is distorted only near it. It is trusted as far as the truncation before agreed with it.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qjax.analysis.deepening import deepened
from qjax.backend.shapes import Flags, Floats, Integers
from qjax.core.solving import solve_tile
from qjax.core.status import Remark, Status
from qjax.policies.controlled import MOST_STATES, Controlled, Tabulated
from qjax.policies.iteration import ROUNDING, Best, Process, best_policy
from qjax.rules.system.exploration import find
from qjax.rules.table import Truncation

SMALL_TABLE = 2**14  # states; up to here any suspicion is reason to go deeper, and no point is given up
MOST_GROWTH = 4  # of the states, from one truncation to the next
LEAST_COVERED = 0.99  # of the time, that is spent in the states where the policy is trusted
CROWDED = 0.1  # of an even share of the time, spent at the edge: the tail may not fall at all
SURE = 1e-6  # of the range of the costs, the most that rounding may hide in any one state, however unlikely
STRAIGHT = 1e-6  # a sequence whose steps grow by a smaller share is linear, but for rounding

_UNSTABLE = "whatever is chosen, the queue grows without bound"
_BY_CHANCE = "the best policy may end in either of two closed classes, so its long-run cost is a matter of chance"
_ROUNDING = "rounding hides which choice is best, as when rates are far apart in size; a larger tol may accept that"
_HOPELESS = "under the best of policies the load is 1, or too near it for any truncation that is allowed"
_TOO_DEEP = "the load is too near 1 for this tol, or the cost does too little to keep the queue short"


@dataclass(frozen=True)
class Trial:
    """The best policy within one truncation.

    Attributes:
        trusted: the states in which a deeper one would choose the same.
        short: by axis, whether it must be deeper. If none must, the status is final.
    """

    numbers: Tabulated | None = None
    best: Best | None = None
    trusted: Flags | None = None
    short: tuple[bool, ...] = ()
    status: Status = Status.NOT_CONVERGED
    error: float = math.nan
    remark: Remark = Remark()  # noqa: RUF009


def searched(controlled: Controlled, first: Truncation, tol: float) -> Trial:
    """For one plain point."""
    last, growth = Trial(), min(2, MOST_GROWTH ** (1 / max(controlled.lines, 1)))

    def attempt(truncation: Truncation, _: Integers) -> tuple[Trial, Integers]:
        nonlocal last
        last = _tried(controlled.tabulated(truncation), last, tol)
        return last, np.ceil(np.multiply(truncation, np.where(last.short or False, growth, 1))).reshape(-1, 1)

    (settled,) = deepened(attempt, first, np.arange(1))
    if settled.refusal:
        return replace(last, remark=Remark(f"{settled.refusal}: {_TOO_DEEP}"))
    return last


def _tried(numbers: Tabulated, before: Trial, tol: float) -> Trial:
    if fault := numbers.fault():
        return Trial(status=Status.INVALID, remark=Remark(str(fault), fault))
    table, costs, edges = numbers.table, np.asarray(numbers.costs), _Edges(numbers)
    span = float(np.ptp(costs)) or 1.0
    process = Process(table.graph, np.asarray(numbers.rates), costs + span * edges.fines)
    best = best_policy(process, *edges.carried(before))
    ends = best.chain.ends_from(table.start)
    if not len(ends):
        return Trial(error=math.inf, remark=Remark(_ROUNDING))
    p = np.mean([x / x.sum() for x in map(best.chain.masses_of, ends)], axis=0)
    own = costs[np.arange(table.size), best.policy]
    scale = p @ abs(own) or span

    (trusted, distorted), at_edge = edges.zones(before, best), edges.time_at(p)
    times = at_edge + (np.arange(len(at_edge)) == 0) * (p @ distorted)
    lost = times * edges.depth * max(span / scale, edges.depth)  # the mean size is to be right too
    rounding = p @ best.regret / scale + ROUNDING
    is_tempting = table.size < SMALL_TABLE and edges.least(costs) < p @ own
    short = ~(lost <= tol / (1 + len(lost)))
    short[: edges.lines] = edges.is_open and (short.any() or is_tempting or p @ trusted < LEAST_COVERED)
    trial = Trial(numbers, best, trusted, tuple(short), error=float(lost.sum() + rounding))
    if short.any():
        crowded = at_edge[: edges.lines] * edges.depth > CROWDED
        return (table.size >= SMALL_TABLE and crowded.any() and _given_up(numbers, tol)) or trial
    if len(ends) > 1:
        return Trial(remark=Remark(_BY_CHANCE))
    if not (trial.error <= tol and best.chain.is_solved and best.regret[trusted].max() <= max(SURE, tol) * span):
        return Trial(error=trial.error if trial.error > tol else math.inf, remark=Remark(_ROUNDING))
    return replace(trial, status=Status.OK)


class _Edges:
    """Where a table's truncation cuts moves off.

    Attributes:
        rates: of those moves, by axis, state and action.
        is_open: whether any is on a line. If not, the table has all that can be reached.
        fines: by state and action, in units of the range of the costs.
    """

    def __init__(self, numbers: Tabulated) -> None:
        self._table, self.lines, table = numbers.table, numbers.controlled.lines, numbers.table
        self.rates = numbers.overflows().reshape(len(table.truncation), table.size, numbers.rates.shape[1])
        self._axes = list(table.tables[0].overflows)[: self.lines]
        self._tops = np.array(table.truncation[: self.lines], int)[:, None]
        self.depth, fastest = self._tops.max(initial=1), self.rates.max(axis=(1, 2), initial=0)
        self.is_open = bool(fastest[: self.lines].any())
        if len(fastest) > self.lines:  # a batch that is too large is cut off in any state, but seldom
            fastest[-1] = fastest[0] or np.max(numbers.rates, initial=0)
        self._shares = self.rates / np.where(fastest > 0, fastest, 1)[:, None, None]
        # One more customer costs at most the range of the costs until the line has shortened again. In a table that is
        # deep enough, that takes less time than `depth` arrivals do.
        self.fines = self.depth * self._shares.sum(axis=0)

    def time_at(self, p: Floats) -> Floats:
        """By axis. It counts too if the policy refuses to pass the edge, as it might not if it were further off."""
        return self._shares.max(axis=2) @ p

    def least(self, costs: Floats) -> float:
        """At the edge of a line. If that is below the average, something better may lie beyond."""
        return costs[self.rates[: self.lines].any(axis=(0, 2))].min(initial=math.inf)

    def carried(self, before: Trial) -> tuple[Integers | None, int]:
        """A first policy, which acts as the one before did in the nearest state; and a likely state."""
        if before.numbers is None or before.best is None:
            return None, self._table.start
        old, states = before.numbers.table, self._table.states.copy()
        states[self._axes] = np.minimum(states[self._axes], old.states[self._axes].max(axis=1, keepdims=True))
        anchor = find(self._table.states, old.states[:, before.best.chain.anchors[:1]])[0]
        return before.best.policy[find(old.states, states)], int(anchor)

    def zones(self, before: Trial, best: Best) -> tuple[Flags, Flags]:
        """The states where the policy is trusted, and those where the fines may have changed it.

        The first are the largest box in which the policy before is still best. The others lie outside a box that is the
        same share of this truncation. The time spent there counts as an error, however seldom the edge is reached.
        """
        if not self.is_open or before.numbers is None or before.best is None:
            return np.full(self._table.size, not self.is_open), np.full(self._table.size, self.is_open)
        old, reach = before.numbers.table, (self._table.states[self._axes] / self._tops).max(axis=0)
        same = find(self._table.states, old.states)
        worse, old_reach = (
            same[best.excess[same, before.best.policy] > 0],
            old.truncation[0] / self._table.truncation[0],
        )
        first = reach[worse].min(initial=old_reach)
        return reach < first, reach >= first / old_reach


def _given_up(numbers: Tabulated, tol: float) -> Trial | None:
    """The verdict, if no policy is stable, or if several lines would need far more states than are allowed."""
    controlled, table, lines = numbers.controlled, numbers.table, numbers.controlled.lines
    if lines == 1 and any(_has_a_steady_state(tile, tol) for tile in controlled.variants):
        return None
    if not (fall := _steepest_fall(controlled, table.truncation)):
        return Trial(status=Status.UNSTABLE, remark=Remark(_UNSTABLE))
    if lines > 1 and table.size * (max(-math.log(tol), 0) / fall) ** lines > MOST_GROWTH * MOST_STATES:
        return Trial(error=math.inf, remark=Remark(_HOPELESS))
    return None


def _steepest_fall(controlled: Controlled, truncation: Truncation) -> float:
    """The logarithm of the factor by which the best of policies can make a tail fall within a truncation, or 0.

    At the depth N, the longest mean time between overflows is about a + b exp(θN). At a load of 1 it is linear in N,
    and above that it levels off.
    """
    times, lines, before = [], controlled.lines, Trial()
    quarters = np.array(truncation[:lines]) // 4
    for factor in (1, 2, 4):
        numbers = controlled.tabulated((*(factor * quarters).tolist(), *truncation[lines:]))
        table, edges = numbers.table, _Edges(numbers)
        overflows = edges.rates[:lines].sum(axis=0)
        best = best_policy(Process(table.graph, np.asarray(numbers.rates), overflows), *edges.carried(before))
        times.append(1 / best.chain.limit(overflows[np.arange(table.size), best.policy])[table.start])
        before = Trial(numbers, best)
    first, second = np.diff(times)
    if second <= 2 * max(first, 0) + STRAIGHT * times[1] < math.inf:
        return 0
    return 4 * math.log(math.sqrt(1 / 4 + second / first) - 1 / 2) if first > 0 else math.inf


def _has_a_steady_state(tile: Any, tol: float) -> bool:
    """With some action taken in all states. That looks further out than a table does."""
    try:
        found = solve_tile(tile, np.array(tol), tile._default_method(), ())  # type: ignore[arg-type]
    except ValueError:  # it has two closed classes, say
        return False
    return bool((found.status == Status.OK).any())
