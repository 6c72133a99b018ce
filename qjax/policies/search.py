"""The best policy at one point, within truncations that grow until a deeper one changes nothing."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qjax.analysis.deepening import deepened
from qjax.backend.arrays import working_dtype
from qjax.backend.shapes import Flags, Integers
from qjax.core.solving import solve_tile
from qjax.core.status import Remark, Status
from qjax.policies.controlled import MOST_STATES, Controlled, Tabulated
from qjax.policies.edges import Earlier, Edges
from qjax.policies.iteration import ROUNDING, Best, Process, best_policy
from qjax.rules.table import Truncation

SMALL_TABLE, FEW_MOVES = 2**14, 2**19  # up to here any suspicion is reason to go deeper, and no point is given up
MOST_GROWTH = 4  # of the states, from one truncation to the next
LEAST_COVERED = 0.99  # of the time, that is spent in the states where the policy is trusted
CROWDED = 0.1  # of an even share of the time, spent at the edge: the tail may not fall at all
SURE = 1e-6  # of the range of the costs, the most that rounding may hide in any one state, however unlikely
STRAIGHT = 1e-6  # a sequence whose steps grow by a smaller share is linear, but for rounding

_UNSTABLE = "whatever is chosen, the queue grows without bound"
_BY_CHANCE = "the best policy may end in either of two closed classes, so its long-run cost is a matter of chance"
_ROUNDING = "rounding hides which choice is best, as when rates are far apart in size; a larger tol may accept that"
_HOPELESS = "under the best of policies the lines grow without bound, or need a deeper truncation than is allowed"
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

    def earlier(self) -> Earlier | None:
        if self.numbers is None or self.best is None:
            return None
        return Earlier(self.numbers.table, self.best.policy, self.best.chain.anchors[0])


def searched(controlled: Controlled, first: Truncation, tol: float) -> Trial:
    """For one plain point."""
    last, growth = Trial(), min(2, MOST_GROWTH ** (1 / max(controlled.lines, 1)))

    def attempt(truncation: Truncation, _: Integers) -> tuple[Trial, Integers]:
        nonlocal last
        before, last = last.earlier(), Trial(error=last.error)  # so that two sets of factors are never held at once
        last = _tried(controlled.tabulated(truncation), before, tol)
        return last, np.ceil(np.multiply(truncation, np.where(last.short or False, growth, 1))).reshape(-1, 1)

    (settled,) = deepened(attempt, first, np.arange(1))
    if settled.refusal:
        return replace(last, remark=Remark(f"{settled.refusal}: {_TOO_DEEP}"))
    return last


def _tried(numbers: Tabulated, before: Earlier | None, tol: float) -> Trial:
    if fault := numbers.fault():
        return Trial(status=Status.INVALID, remark=Remark(str(fault), fault))
    table, costs, edges = numbers.table, np.asarray(numbers.costs), Edges(numbers)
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
    rounding = p @ best.regret / scale + max(ROUNDING, np.finfo(working_dtype()).eps)
    is_small = table.size < SMALL_TABLE and len(table.graph.source) < FEW_MOVES
    is_tempting = is_small and edges.least(costs) < p @ own
    short = ~(lost <= tol / (1 + len(lost)))
    short[: edges.lines] = edges.is_open and (short.any() or is_tempting or p @ trusted < LEAST_COVERED)
    trial = Trial(numbers, best, trusted, tuple(short), error=float(lost.sum() + rounding))
    if short.any():
        if is_small or not (at_edge[: edges.lines] * edges.depth > CROWDED).any():
            return trial
        return _given_up(numbers, tol, is_saturated=p @ (edges.reach < 1 / 4) < 1 / 3) or trial
    if len(ends) > 1:
        return Trial(remark=Remark(_BY_CHANCE))
    if not (trial.error <= tol and best.chain.is_solved and best.regret[trusted].max() <= max(SURE, tol) * span):
        return Trial(error=trial.error if trial.error > tol else math.inf, remark=Remark(_ROUNDING))
    return replace(trial, status=Status.OK)


def _given_up(numbers: Tabulated, tol: float, *, is_saturated: bool) -> Trial | None:
    """The verdict, if no policy is stable, or if several lines would need far more states than are allowed.

    Unless it `is_saturated` the queue is often short, and may only have long excursions, as after a rare breakdown.
    """
    controlled, table, lines = numbers.controlled, numbers.table, numbers.controlled.lines
    fall = _steepest_fall(controlled, table.truncation)
    if is_saturated and not fall and not (lines == 1 and any(_settles(tile, tol) for tile in controlled.variants)):
        return Trial(status=Status.UNSTABLE, remark=Remark(_UNSTABLE))
    if lines > 1 and table.size * max(-math.log(tol), 0) ** lines > MOST_GROWTH * MOST_STATES * fall**lines:
        return Trial(error=math.inf, remark=Remark(_HOPELESS))
    return None


def _steepest_fall(controlled: Controlled, truncation: Truncation) -> float:
    """The logarithm of the factor by which the best of policies can make a tail fall within a truncation, or 0.

    At the depth N, the longest mean time between overflows is about a + b exp(θN). At a load of 1 it is linear in N,
    and above that it levels off.
    """
    times, lines, before = [], controlled.lines, None
    quarters = np.array(truncation[:lines]) // 4
    for factor in (1, 2, 4):
        numbers = controlled.tabulated((*(factor * quarters).tolist(), *truncation[lines:]))
        table, edges = numbers.table, Edges(numbers)
        overflows = edges.rates[:lines].sum(axis=0)
        best = best_policy(Process(table.graph, np.asarray(numbers.rates), overflows), *edges.carried(before))
        times.append(1 / best.chain.limit(overflows[np.arange(table.size), best.policy])[table.start])
        before = Trial(numbers, best).earlier()
    first, second = np.diff(times)
    if second <= 2 * max(first, 0) + STRAIGHT * times[1] < math.inf:
        return 0
    return 4 * math.log(math.sqrt(1 / 4 + second / first) - 1 / 2) if first > 0 else math.inf


def _settles(tile: Any, tol: float) -> bool:
    """With some action taken in all states. That looks further out than a table does."""
    try:
        found = solve_tile(tile, np.array(tol), tile._default_method(), ())  # type: ignore[arg-type]
    except ValueError:  # it has two closed classes, say
        return False
    return bool((found.status == Status.OK).any())
