"""A system's steady state from its tables: by which solver, and within which truncation.

In the direct engine each point begins at the first table, and goes on as `next_truncation` says. Traced code has one
fixed table.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import jax
import numpy as np
from jax import Array

from qjax.analysis.deepening import Settled, deepened, joined
from qjax.analysis.steady.clocked import TOO_LONG, clocked_state
from qjax.analysis.steady.far_levels import FarField, Tile, far_field
from qjax.analysis.steady.next_truncation import SMALL_TABLE, Tails, truncated_axes
from qjax.analysis.steady.table_averages import (
    LAW,
    Averages,
    Solved,
    averages,
    band,
    by_point,
    eliminated_averages,
    mean_names,
)
from qjax.backend.arrays import is_direct, stop_gradient, xp
from qjax.backend.derivatives import by_forward_jacobian
from qjax.backend.host import on_host
from qjax.backend.shapes import Flags, Integers, Lanes
from qjax.backend.tiles import distinct, in_groups, in_parts, lanes_of, map_lanes
from qjax.core.measures import Conditioning, Estimate
from qjax.core.memory import ALWAYS_FITS, available_memory
from qjax.core.status import Remark
from qjax.markov.finite.anchored import Anchored, by_elimination
from qjax.markov.finite.graph import Rates
from qjax.markov.finite.relaxation import by_iteration
from qjax.markov.finite.sums import Sums
from qjax.markov.reachability import closed_classes
from qjax.rules.system.calling import RuleError
from qjax.rules.system.measures import Binning
from qjax.rules.system.reading import StateSpace
from qjax.rules.system.table import SystemTable
from qjax.rules.table import TooManyStates, Truncation

Method = Literal["elimination", "iteration"]

QUICK_WORK = 5e9  # operations; about what iteration takes at the least
WORK_PER_STATE = 3e6  # operations; about what iteration takes on a chain that mixes slowly
MOST_WORK = 2e13  # operations of an elimination: a quarter of an hour
SECOND_TRY = 2e12  # at most, where it follows an iteration that failed
NUMBERS_AT_ONCE = 2**22  # in an array over the moves and the lanes
FILL = 64  # numbers that the factors of an elimination have for each state, about
MOST_EFFORT = 2  # that a deeper table may be expected to take, as a share of the limit on a clock's series
ITERATION_AIM, ITERATION_LIMIT = 1 / 16, 1 / 4  # of `tol`; the rest is for the truncation, and for rounding


def method_for(space: StateSpace) -> Method:
    """Elimination, unless the states are too closely knit for it."""
    return "elimination" if len(space.unbounded) < 3 and _is_affordable(space.table()) else "iteration"


def deep_truncation(space: StateSpace) -> Truncation:
    """One that gives about `SMALL_TABLE` states."""
    growth = (SMALL_TABLE / space.table().size) ** (1 / max(len(space.unbounded), 1))
    return tuple(max(int(last * growth), last) for last in space.first_truncation)


def _is_affordable(table: SystemTable) -> bool:
    return table.graph.work <= max(QUICK_WORK, WORK_PER_STATE * table.size)


@dataclass(frozen=True)
class TableSolver:
    """How a system's tables are to be solved.

    Attributes:
        traced_cuts: those that the user has set for traced code, by name.
        binning: a joint law to find as well.
    """

    space: StateSpace
    method: Method
    tol: float
    traced_cuts: Mapping[str, int]
    binning: Binning | None = None

    def estimate(self, leaves: list[Array], lanes: Lanes) -> Estimate:
        if is_direct():
            return self._deepened((leaves, lanes))
        if self.space.clocks.general:
            return self._on_host((leaves, lanes))

        def one(leaves: list[Array], lane: Array) -> Estimate:
            found = self._traced(([x[..., None] for x in leaves], lane[None]))
            return jax.tree.map(lambda x: x[..., 0], found)

        def each(tile: Tile) -> Estimate:
            return map_lanes(one, *tile, 1)

        return (by_forward_jacobian(each) if self.method == "iteration" else each)((leaves, lanes))

    def _on_host(self, tile: Tile) -> Estimate:
        """A general clock's series is as long as the rates ask, so it is summed on NumPy."""
        names = [reward.name for reward in self.space.rewards]
        shapes = dict.fromkeys(names, ()) | ({LAW: (math.prod(self.binning.shape),)} if self.binning else {})

        def direct(tile: Tile) -> list[Array]:
            measures, error, errors, *_ = self._deepened(tile)
            return [error, *(errors[name] for name in names), *(measures[name] for name in shapes)]  # type: ignore[index]

        error, *rest = on_host(direct, tile, [(), *[()] * len(names), *shapes.values()])
        errors, measures = dict(zip(names, rest, strict=False)), dict(zip(shapes, rest[len(names) :], strict=True))
        return Estimate(measures, *stop_gradient((error, errors)))

    def _traced(self, tile: Tile) -> Estimate:
        table = self.space.table(self._fixed_truncation())
        if complaint := table.split():
            raise RuleError(complaint)
        values = table.values(*tile)
        solved, _ = self._solved(table, by_point(stop_gradient(values.rates)))
        found = eliminated_averages(table, solved, values, np.zeros(1, int), self.binning)
        fields = [
            far_field(self.space, table, axis, (), solved.masses, stop_gradient(tile)) for axis in truncated_axes(table)
        ]
        return _estimate(table, found, [field for field in fields if field])

    def _fixed_truncation(self) -> Truncation:
        names = (self.space.variables[i].name for i in self.space.unbounded)
        return tuple(map(self.traced_cuts.get, names, deep_truncation(self.space)))

    def _iterates(self, table: SystemTable) -> bool:
        """The method that the structure chose gives way where a deeper table does not suit it."""
        if self.method == "iteration":
            return True
        return is_direct() and not _is_affordable(table) and method_for(self.space) == "elimination"

    def _solved(self, table: SystemTable, all_rates: Rates) -> tuple[Anchored, Remark]:
        graph, rates = table.graph, all_rates[:, table.graph.moves]

        def is_too_shallow(masses: Array) -> bool:
            return any(masses[band(table, axis, 0)].sum() > self.tol * masses.sum() for axis in truncated_axes(table))

        if self._iterates(table):
            solved = by_iteration(graph, rates, ITERATION_AIM * self.tol, is_too_shallow)
            is_final = not is_direct() or np.isnan(rates).any() or is_too_shallow(solved.masses[0])
            if is_final or solved.error.sum() <= ITERATION_LIMIT * self.tol * solved.masses.sum():
                return solved, Remark(method="iteration")
            if method_for(self.space) != self.method or graph.work > SECOND_TRY:
                reason = "the iteration could not bound its error, as when rates are far apart in size"
                return solved, Remark(reason, method="iteration")
        _require_room(table)
        return by_elimination(graph, rates), Remark(method="elimination")

    def _deepened(self, tile: Tile) -> Estimate:
        """Lanes that differ only in their slopes are one point, and share their factors."""
        points = distinct(*(x.reshape(-1, x.shape[-1]) for x in [*tile[0], tile[1]]))

        def attempt(truncation: Truncation, lanes: Integers) -> tuple[Estimate, Integers]:
            table, own = self.space.table(truncation), np.unique(points[lanes], return_inverse=True)[1]
            if self.space.clocks.general:
                most = NUMBERS_AT_ONCE // (FILL * table.size)
                return in_parts(functools.partial(self._attempt_with_clocks, table), lanes_of(tile, lanes), most)
            at_once = 1 if self._iterates(table) else max(NUMBERS_AT_ONCE // (FILL * table.size), 1)
            return in_groups(
                lambda _, x: self._attempt(table, *x), own // at_once, (lanes_of(tile, lanes), own % at_once)
            )

        return joined(map(_with_its_refusal, deepened(attempt, self.space.first_truncation, np.arange(len(points)))))

    def _attempt(self, table: SystemTable, tile: Tile, points: Integers) -> tuple[Estimate, Integers]:
        """The estimate from one table, and the truncation that each lane should have next."""
        fixed = stop_gradient(lanes_of(tile, np.unique(points, return_index=True)[1]))
        rates, wanted = by_point(table.values(*fixed).rates), np.asarray(fixed[1] == 0)
        solved, remark = self._solved(table, rates)
        remarks, valid = np.full(len(rates), remark, object), np.isfinite(rates.sum(axis=1))
        if len(rates) == 1 and wanted[0] and not valid[0]:
            remarks[0] = replace(remark, fault=table.fault(fixed[0]))
        ignored = np.zeros(solved.masses.shape, bool)
        for i in np.flatnonzero(wanted & valid & ~np.isfinite(solved.error.sum(axis=1))):
            ignored[i], fault = _left_for_good(table, np.asarray(rates[i] > 0))
            remarks[i] = replace(remark, fault=fault)
        if ignored.any() and remark.method == "elimination":
            solved = by_elimination(table.graph, rates[:, table.graph.moves], ignored)

        def part(given: tuple[Tile, Integers]) -> Averages:
            return eliminated_averages(table, solved, table.values(*given[0]), given[1], self.binning)

        found = in_parts(part, (tile, points), NUMBERS_AT_ONCE // max(len(table.source), table.size))
        tails = Tails(
            self.space, table, Solved(solved.masses, solved.error, solved.jumps), found, fixed, points, self.tol
        )
        following, reasons = tails.next_truncation((wanted & valid)[points], self.binning)
        remarks = remarks[points]
        for lane, reason in reasons.items():
            remarks[lane] = replace(remarks[lane], reason=reason)
        return _estimate(table, found, tails.fields)._replace(remarks=remarks), following

    def _attempt_with_clocks(self, table: SystemTable, tile: Tile) -> tuple[Estimate, Integers]:
        values, fixed, lanes = table.values(*tile), stop_gradient(tile), np.arange(len(tile[1]))
        watched = [
            Sums(row, int(x.size)) for x, row in zip(table.variables, table.states, strict=True) if x.values is not None
        ]
        state = clocked_state(
            table.clocked, values.rates, self.space.clocks.laws(self.space.rules.system(tile[0])), watched
        )
        time, at_rings, error = map(by_point, state[:3])
        solved = Solved(time, error, xp.zeros(len(lanes)), at_rings)
        found = averages(table, solved, values, self.binning)
        tails = Tails(self.space, table, stop_gradient(solved), found, fixed, lanes, self.tol)
        following, reasons = tails.next_truncation(np.isfinite(state.error.sum(axis=0)), self.binning)
        depths = table.tops[self.space.unbounded, None]
        is_spent = state.effort * np.prod(following / depths, axis=0) > MOST_EFFORT
        is_faulty = len(lanes) == 1 and fixed[1][0] == 0 and np.isnan(stop_gradient(values.rates)).any()
        remark = Remark(method="elimination", fault=table.fault(fixed[0]) if is_faulty else None)
        remarks = [replace(remark, reason=TOO_LONG if is_spent[i] else reasons.get(i, "")) for i in lanes.tolist()]
        estimate = _estimate(table, found, tails.fields)._replace(remarks=np.array(remarks, object))
        return estimate, np.where(is_spent, depths, following)


def _with_its_refusal(group: Settled[Estimate]) -> Settled[Estimate]:
    if group.refusal is None or group.result is None or group.result.remarks is None:
        return group
    reason = f"deeper cuts are needed, but then {group.refusal}"
    remarks = np.array([replace(remark, reason=reason) for remark in group.result.remarks], object)
    return group._replace(result=group.result._replace(remarks=remarks))


def _left_for_good(table: SystemTable, moving: Flags) -> tuple[Flags | bool, RuleError | None]:
    """At rates with which some state does not lead to the anchor: the states to leave out, or why that cannot help."""
    classes = closed_classes(table.size, table.source[moving], table.target[moving])
    if classes.max() == 0:
        return classes < 0, None
    if truncated_axes(table) and table.size <= SMALL_TABLE:  # a shallow truncation may itself be what traps the system
        return False, None
    if complaint := table.split():
        raise RuleError(complaint)
    return False, RuleError(f"at these rates {table.split(moving)}")


def _require_room(table: SystemTable) -> None:
    graph = table.graph
    if graph.work <= MOST_WORK:
        needed = 8 * graph.ordering.numbers
        if needed <= 64 * ALWAYS_FITS or needed <= available_memory():
            return
    widest = table.variables[int(np.argmax(np.ptp(table.states, axis=1)))].name
    raise TooManyStates(
        f"eliminating {table.size:,} states, {graph.separator:,} of them at once, would take too long or too much "
        f'memory; {widest} takes the most values. Narrow a range, or use method="iteration"'
    )


def _estimate(table: SystemTable, found: Averages, fields: list[FarField]) -> Estimate:
    errors = dict(found.errors)
    error = functools.reduce(xp.maximum, [errors[name] for name in mean_names(table) or errors])
    for field in fields:
        error = xp.where(field.overloaded > 0, np.inf, error)
        for name, earned in field.earned.items():
            errors[name] = xp.where(earned & (found.measures[name] == 0), np.inf, errors[name])
        for name, term in field.hidden.items():
            errors[name] = errors[name] + xp.where(term > 0, term / xp.abs(found.measures[name]), 0)
    errors = {name: xp.where(x >= 0, x, np.inf) for name, x in errors.items()}
    nothing = xp.zeros_like(error)
    return Estimate(found.measures, *stop_gradient((error, errors, Conditioning(nothing, nothing, found.jumps))))
