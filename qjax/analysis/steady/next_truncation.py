"""How deep a system's cuts must be, judged from how fast one table's probabilities fall towards them."""

import itertools
import math

import numpy as np

from qjax.analysis.steady.far_levels import FarField, Tile, far_field
from qjax.analysis.steady.table_averages import Averages, band
from qjax.backend.arrays import epsilon, stop_gradient, xp
from qjax.backend.shapes import Floats, Integers
from qjax.core.measures import MEASURE_SLACK
from qjax.rules.system.measures import Binning
from qjax.rules.system.reading import StateSpace
from qjax.rules.system.table import TransitionTable
from qjax.rules.system.variables import MOST_STATES

MOST_GROWTH = 8  # of a cut, from one try to the next
SMALL_TABLE = 2**15  # states: the size of the table in traced code, and that up to which no point is given up
FLAT = 1e-9  # a tail that falls by less at each level is one of a load of 1, and rounding
PILED = 0.05  # the probability at a rim from which its variable counts as pressing on its cut


def truncated_axes(table: TransitionTable) -> list[int]:
    """The unbounded variables that do go past their cuts."""
    return [axis for axis, moves in table.overflows.items() if len(moves)]


class Outlook:
    """Whether each lane's cuts are deep enough, and if not, how deep they should be."""

    def __init__(
        self,
        space: StateSpace,
        tol: float,
        binning: Binning | None,
        table: TransitionTable,
        found: Averages,
        weights: Floats,
        distinct: Tile,
        points: Integers,
        valid: np.ndarray,
    ) -> None:
        self._space, self._binning, self._table, self._found, self._points = space, binning, table, found, points
        self._tol = tol
        self.reason = ""  # why a point is given up
        self._weights, self._distinct, self._valid = weights, distinct, (valid & (distinct[1] == 0))[points]
        aim = max(tol, 64 * epsilon(weights)) / (1 + len(table.overflows))  # type: ignore[arg-type]
        self._excess = np.maximum(found.truncation[0], found.truncation[1] / MEASURE_SLACK) / aim
        self._excess = np.where(np.isnan(weights[points, 0]), np.inf, self._excess)
        self._enough = (self._excess <= 1).all(axis=0)
        looked = [self._field(axis, ()) for axis in truncated_axes(table)] if self._enough.any() else []
        self._fields = {axis: field for axis, field in zip(truncated_axes(table), looked, strict=False) if field}
        self.fields = [
            field._replace(load=xp.where(self._enough, field.load, np.nan)) for field in self._fields.values()
        ]

    def _field(self, axis: int, moved: tuple[int, ...]) -> FarField | None:
        field = far_field(self._space, self._table, axis, moved, self._weights, self._distinct)  # type: ignore[arg-type]
        if field is None:
            return None
        earned = {name: x[self._points] for name, x in field.earned.items()}
        hidden = {name: x[self._points] for name, x in field.hidden.items()}
        return field._replace(load=field.load[:, self._points], earned=earned, hidden=hidden)

    def _mass(self, axis: int, eighth: int) -> Floats:
        return (self._weights * band(self._table, axis, eighth)).sum(axis=1)[self._points]

    def next_cuts(self) -> Integers:
        table, axes = self._table, list(self._table.overflows)
        cuts = np.broadcast_to(table.cuts[axes, None], self._excess.shape)
        if not truncated_axes(table):
            return cuts
        needed = np.array([self._needed(axis, excess) for axis, excess in zip(axes, self._excess, strict=True)])
        doomed = table.size * np.prod(needed / cuts, axis=0) > 2 * MOST_STATES
        doomed &= (table.size > SMALL_TABLE) & ((cuts >= 256).any(axis=0) | (table.size > 8 * SMALL_TABLE))
        for lane in np.flatnonzero(doomed & self._valid).tolist():
            doomed[lane] = not self._is_relieved(lane, needed[:, lane] > cuts[:, lane])
            name = table.variables[axes[int(np.argmax(needed[:, lane] / cuts[:, lane]))]].name
            self.reason = f"{name} grows without bound, or needs a deeper cut than {MOST_STATES:,} states allow"
        growth = np.minimum(needed / cuts, np.where(np.isfinite(needed), MOST_GROWTH, MOST_GROWTH / 2))
        if (rising := np.isinf(needed)).any():  # until those that still rise have turned, the others wait
            crowded = np.array([self._mass(axis, 0) > PILED / 50 for axis in axes])
            growth = np.where(rising | ~rising.any(axis=0), growth, np.minimum(growth, np.where(crowded, 1.5, 1)))
        growth **= np.minimum(math.log(MOST_GROWTH**2) / np.log(growth).sum(axis=0), 1)
        return np.where(self._valid & ~doomed & (needed > cuts), _on_ladder(growth * cuts), cuts).astype(int)

    def _needed(self, axis: int, excess: Floats) -> Floats:
        """The cut that would do, were the tail geometric. It is infinite if the tail does not fall."""
        table, cut = self._table, int(self._table.cuts[axis])
        if axis not in truncated_axes(table):
            return np.full(len(excess), float(cut))
        fall = np.log(self._mass(axis, 2) / self._mass(axis, 1)) / max(cut // 8, 1)  # for each level
        # The error is that of the rim, which begins at seven eighths of the cut, and it grows with the mean there.
        needed = np.where(fall > FLAT, cut + 8 / 7 * np.log(4 * excess) / fall, np.inf)
        needed = np.where(np.isnan(fall) & (self._mass(axis, 0) < PILED), 2 * cut, np.maximum(needed, cut + 1))
        needed = np.where(excess <= 1, cut, needed)
        if field := self._fields.get(axis):
            unseen = [earned & (self._found.measures[name] == 0) for name, earned in field.earned.items()]
            unseen += [
                np.isfinite(term) & (term > self._tol * np.abs(stop_gradient(self._found.measures[name])))
                for name, term in field.hidden.items()
            ]
            deeper = np.maximum(2 * field.overloaded, 4 * cut * (np.any(unseen, axis=0) & (table.size < SMALL_TABLE)))
            needed = np.where(self._enough, np.maximum(needed, deeper), needed)
        if (binning := self._binning) and axis in binning.axes and binning.exact:
            return np.maximum(needed, 1.5 * binning.shape[binning.axes.index(axis)])
        return needed

    def _is_relieved(self, lane: int, short: np.ndarray) -> bool:
        """Whether the load falls far out, so that a tail which is not yet falling fast enough will do so.

        A variable that presses on its cut is moved out with all that keep up with it, as the other of two lines does
        when arrivals join the shorter. Alone it would seem relieved.
        """
        table, eases = self._table, []
        means = {axis: self._weights[self._points[lane]] @ table.states[axis] for axis in table.overflows}
        for axis in itertools.compress(table.overflows, short):
            piled = self._mass(axis, 0)[lane] >= PILED
            moved = tuple(other for other, mean in means.items() if piled and mean >= means[axis] / 2)
            if field := self._field(axis, moved):
                near, far = field.load[[0, -1], lane]
                eases.append(far < 0.9 * near)
                if not far < 1 or (piled and not eases[-1]):
                    return False
        return any(eases)


def _on_ladder(depth: Floats) -> Floats:
    """Up to the next of 2ᵏ and 1.5 · 2ᵏ; from 256 on, where a step costs more, of 1.25 and 1.75 times it too."""
    unit = 2 ** (np.floor(np.log2(depth)) - np.where(depth < 256, 1, 2))
    return np.ceil(depth / unit) * unit
