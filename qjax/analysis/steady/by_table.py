"""A system's steady state from its tables: which solver, and how deep to cut each unbounded variable.

In the direct engine each point begins at the first table. How fast its probabilities fall towards each cut says how
deep the next must be. Cuts lie on a coarse ladder, so that points share their tables. Traced code has one fixed table.
"""

import functools
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import jax
import numpy as np
from jax import Array

from qjax.analysis.steady.far_levels import FarField, Tile, far_field
from qjax.analysis.steady.next_truncation import SMALL_TABLE, Outlook, truncated_axes
from qjax.analysis.steady.table_averages import Averages, Numbers, averages, band, mean_names
from qjax.backend.arrays import is_direct, stop_gradient, xp
from qjax.backend.derivatives import by_forward_jacobian
from qjax.backend.shapes import Integers, Lanes
from qjax.backend.tiles import in_groups, in_parts, lanes_of, map_lanes
from qjax.core.measures import Conditioning, Estimate
from qjax.core.memory import ALWAYS_FITS, available_memory
from qjax.markov.finite.anchored import Anchored, by_elimination
from qjax.markov.finite.network import Rates
from qjax.markov.finite.relaxation import by_iteration
from qjax.markov.reachability import closed_classes
from qjax.rules.system.calling import RuleError
from qjax.rules.system.exploration import TooManyStates
from qjax.rules.system.measures import Binning
from qjax.rules.system.reading import Cuts, StateSpace
from qjax.rules.system.table import TransitionTable

Method = Literal["elimination", "iteration"]

QUICK_WORK = 5e9  # operations; about what iteration takes at the least
WORK_PER_STATE = 3e6  # operations; about what iteration takes on a chain that mixes slowly
MOST_WORK = 2e13  # operations of an elimination: a quarter of an hour
SECOND_TRY = 2e12  # at most, where it follows an iteration that failed
NUMBERS_AT_ONCE = 2**22  # in an array over the moves and the lanes


class _Notes(threading.local):
    """What this thread's last direct solve can tell the user, if it was of one point."""

    fault: RuleError | None = None
    reason = ""
    cuts: Cuts | None = None
    method: Method | None = None  # the last that ran


notes = _Notes()


def method_for(space: StateSpace) -> Method:
    """Elimination, unless the states are too closely knit for it."""
    return "elimination" if len(space.unbounded) < 3 and _is_affordable(space.table()) else "iteration"


def deep_cuts(space: StateSpace) -> Cuts:
    """Those that give about `SMALL_TABLE` states."""
    growth = (SMALL_TABLE / space.table().size) ** (1 / max(len(space.unbounded), 1))
    return tuple(max(int(cut * growth), cut) for cut in space.first_cuts)


def _is_affordable(table: TransitionTable) -> bool:
    return 10.0 * table.network.width**3 <= max(QUICK_WORK, WORK_PER_STATE * table.size)


@dataclass(frozen=True)
class Question:
    """What is asked of a system's tables.

    Attributes:
        traced_cuts: those that the user has set for traced code, by name.
        binning: a joint law to find as well.
    """

    space: StateSpace
    method: Method
    tol: float
    traced_cuts: Mapping[str, int]
    binning: Binning | None = None

    def answer(self, leaves: list[Array], lanes: Lanes) -> Estimate:
        if is_direct():
            vars(notes).clear()
            return self._from_cuts(self.space.first_cuts, (leaves, lanes))

        def one(leaves: list[Array], lane: Array) -> Estimate:
            found = self._traced(([x[..., None] for x in leaves], lane[None]))
            return jax.tree.map(lambda x: x[..., 0], found)

        def each(tile: Tile) -> Estimate:
            return map_lanes(one, *tile, 1)

        return (by_forward_jacobian(each) if self.method == "iteration" else each)((leaves, lanes))

    def _traced(self, tile: Tile) -> Estimate:
        table = self.space.table(self._fixed_cuts())
        if complaint := table.split():
            raise RuleError(complaint)
        numbers = Numbers.of(table, *tile)
        solved = self._solved(table, stop_gradient(numbers.rates))
        found = averages(table, solved, numbers, np.zeros(1, int), self.binning)
        fields = [
            far_field(self.space, table, axis, (), solved.masses, stop_gradient(tile)) for axis in truncated_axes(table)
        ]
        return _estimate(table, found, [field for field in fields if field])

    def _fixed_cuts(self) -> Cuts:
        names = (self.space.variables[i].name for i in self.space.unbounded)
        return tuple(map(self.traced_cuts.get, names, deep_cuts(self.space)))

    def _iterates(self, table: TransitionTable) -> bool:
        """The method that the structure chose gives way where a deeper table does not suit it."""
        if self.method == "iteration":
            return True
        return is_direct() and not _is_affordable(table) and method_for(self.space) == "elimination"

    def _solved(self, table: TransitionTable, all_rates: Rates) -> Anchored:
        network, rates = table.network, all_rates[:, table.network.moves]
        if self._iterates(table):

            def is_cut_short(masses: Array) -> bool:
                return any(
                    masses[band(table, axis, 0)].sum() > self.tol * masses.sum() for axis in truncated_axes(table)
                )

            solved, notes.method = by_iteration(network, rates, self.tol / 16, is_cut_short), "iteration"
            if not is_direct() or np.isnan(rates).any() or is_cut_short(solved.masses[0]):
                return solved
            if solved.error.sum() <= self.tol * solved.masses.sum() / 4:
                return solved
            if method_for(self.space) != self.method or 10.0 * network.width**3 > SECOND_TRY:
                notes.reason = "the iteration could not bound its error, as when rates are far apart in size"
                return solved
        _require_room(table)
        notes.method = "elimination"
        return by_elimination(network, rates)

    def _from_cuts(self, cuts: Cuts, tile: Tile) -> Estimate:
        """Lanes that differ only in their slopes are one point, and share their factors."""
        table, values = self.space.table(cuts), [x.reshape(-1, x.shape[-1]) for x in stop_gradient([*tile[0], tile[1]])]
        rows, notes.cuts = np.ascontiguousarray(np.concatenate(values).T), cuts
        points = np.unique(rows.view(f"V{rows[0].nbytes}")[:, 0], return_inverse=True)[1]
        at_once = 1 if self._iterates(table) else max(NUMBERS_AT_ONCE // (64 * table.size), 1)
        found, deeper = in_groups(lambda _, part: self._try(table, *part), points // at_once, (tile, points % at_once))
        choices, choice = np.unique(deeper, axis=1, return_inverse=True)

        def go_on(k: float, both: tuple[Tile, Estimate]) -> Estimate:
            if (following := tuple(choices[:, int(k)].tolist())) != cuts:
                try:
                    return self._from_cuts(following, both[0])
                except TooManyStates as error:
                    notes.reason = f"deeper cuts are needed, but then {error}"
            return both[1]

        return in_groups(go_on, choice.ravel(), (tile, found))

    def _try(self, table: TransitionTable, tile: Tile, points: Integers) -> tuple[Estimate, Integers]:
        """The estimate from one table, and the cuts that each lane should have next."""
        distinct = stop_gradient(lanes_of(tile, np.unique(points, return_index=True)[1]))
        rates = Numbers.of(table, *distinct).rates
        solved = self._settled(table, rates, self._solved(table, rates), distinct[1])

        def part(given: tuple[Tile, Integers]) -> Averages:
            return averages(table, solved, Numbers.of(table, *given[0]), given[1], self.binning)

        found = in_parts(part, (tile, points), NUMBERS_AT_ONCE // max(len(table.source), table.size))
        settled = np.isfinite(solved.error.sum(axis=1, keepdims=True))
        weights = np.where(settled, solved.masses / solved.masses.sum(axis=1, keepdims=True), np.nan)
        valid = np.isfinite(rates.sum(axis=1))
        outlook = Outlook(self.space, self.tol, self.binning, table, found, weights, distinct, points, valid)
        deeper = outlook.next_cuts()
        notes.reason = outlook.reason or notes.reason
        return _estimate(table, found, outlook.fields), deeper

    def _settled(self, table: TransitionTable, rates: Rates, solved: Anchored, lanes: Lanes) -> Anchored:
        """Where some state does not lead to the anchor: say why, or leave out the states that the start never sees."""
        failed = [
            i for i, error in enumerate(solved.error.sum(axis=1)) if not np.isfinite(error + lanes[i]) and lanes[i] == 0
        ]
        if not failed:
            return solved
        network, ignored = table.network, np.zeros(solved.masses.shape, bool)
        for i in failed:
            if np.isnan(rates[i]).any():
                continue
            moving = np.asarray(rates[i] > 0)
            classes = closed_classes(table.size, table.source[moving], table.target[moving])
            if classes.max() == 0:
                ignored[i] = classes < 0
            elif (
                not truncated_axes(table) or table.size > SMALL_TABLE
            ):  # a shallow cut may itself be what traps the system
                if complaint := table.split():
                    raise RuleError(complaint)
                notes.fault = RuleError(f"at these rates {table.split(moving)}")
        if not ignored.any() or notes.method == "iteration":
            return solved
        return by_elimination(network, rates[:, network.moves], ignored)


def _require_room(table: TransitionTable) -> None:
    network = table.network
    if 10.0 * network.width**3 <= MOST_WORK:
        needed = 8 * network.ordering.numbers
        if needed <= 64 * ALWAYS_FITS or needed <= available_memory():
            return
    widest = table.variables[int(np.argmax(np.ptp(table.states, axis=1)))].name
    raise TooManyStates(
        f"eliminating {table.size:,} states, {network.width:,} of them at once, would take too long or too much "
        f'memory; {widest} takes the most values. Narrow a range, or use method="iteration"'
    )


def _estimate(table: TransitionTable, found: Averages, fields: list[FarField]) -> Estimate:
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
