"""How deep a system's truncation must be, judged from how fast one table's probabilities fall towards its edges.

A tail is taken to be geometric, with the ratio that two bands of levels near the edge have. Where it does not fall, or
falls too slowly for any table, the drift far out says whether to go on.
"""

import itertools
import math

import numpy as np

from qjax.analysis.steady.far_levels import FarField, Tile, far_field
from qjax.analysis.steady.table_averages import Averages, Solved, band
from qjax.backend.arrays import epsilon, stop_gradient, xp
from qjax.backend.shapes import Flags, Floats, Integers
from qjax.core.measures import MEASURE_SLACK
from qjax.rules.system.measures import Binning
from qjax.rules.system.reading import StateSpace
from qjax.rules.system.table import SystemTable
from qjax.rules.table import MOST_STATES

MOST_GROWTH = 8  # of a depth, from one try to the next; the table may grow by its square
BLIND_GROWTH = 4  # where the tail does not fall, and so tells nothing of the depth
WAITING_GROWTH = 1.5  # of a crowded variable, while another's tail does not fall
SMALL_TABLE = 2**15  # states: the size of the table in traced code, and that up to which no point is given up
DEEP = 256  # a depth at which a tail's ratio can be trusted, and a further step costs much
FINEST = 64  # units of rounding; no truncation is asked to cost less
MARGIN = 4  # times less than is allowed, the next table should lose, since the loss also grows with the mean
FLAT = 1e-9  # a tail that falls by less at each level is one of a load of 1, and rounding
SATURATED, CROWDED = 0.05, 0.001  # probabilities at an edge: the variable is held back by it; it is near to that
EASING = 0.9  # a load far out that is less than this, times the one near by, is falling with the level
PAST_THE_CELLS = 1.5  # times the levels of a joint law, a table must have, for the last of them to be right


def truncated_axes(table: SystemTable) -> list[int]:
    """The unbounded variables that do go past the table."""
    return [axis for axis, moves in table.overflows.items() if len(moves)]


class Tails:
    """Those of a table that was `solved` at some `fixed` points, in lanes that are these `points` but for their slopes.

    Attributes:
        fields: what lies far out, in the lanes for which the table itself seems deep enough.
    """

    def __init__(
        self,
        space: StateSpace,
        table: SystemTable,
        solved: Solved,
        found: Averages,
        fixed: Tile,
        points: Integers,
        tol: float,
    ) -> None:
        self._space, self._table, self._found = space, table, found
        self._fixed, self._points, self._tol = fixed, points, tol
        is_solved = np.isfinite(solved.error.sum(axis=1, keepdims=True))
        self._p = np.where(is_solved, solved.masses / solved.masses.sum(axis=1, keepdims=True), np.nan)
        self._at_rings = None if solved.at_rings is None else solved.at_rings / solved.masses.sum(axis=1, keepdims=True)
        aim = max(tol, FINEST * epsilon(solved.masses)) / (1 + len(table.overflows))
        excess = np.maximum(found.truncation[0], found.truncation[1] / MEASURE_SLACK) / aim
        self._excess = np.where(np.isnan(self._p[points, 0]), np.inf, excess)  # the loss over its aim, by axis and lane
        self._enough = (self._excess <= 1).all(axis=0)
        axes = truncated_axes(table) if self._enough.any() else []
        self._fields = {axis: field for axis in axes if (field := self._field(axis, ()))}
        self.fields = [x._replace(load=xp.where(self._enough, x.load, np.nan)) for x in self._fields.values()]

    def next_truncation(self, wanted: Flags, binning: Binning | None) -> tuple[Integers, dict[int, str]]:
        """By axis and lane, for the lanes that are `wanted`; and by lane, why any is given up."""
        table, axes = self._table, list(self._table.overflows)
        depths, reasons = np.broadcast_to(table.tops[axes, None], self._excess.shape), dict[int, str]()
        if not truncated_axes(table):
            return depths, reasons
        needed = np.array([self._needed(axis, x, binning) for axis, x in zip(axes, self._excess, strict=True)])
        is_trusted = (table.size > SMALL_TABLE) & ((depths >= DEEP).any(axis=0) | (table.size > 8 * SMALL_TABLE))
        hopeless = is_trusted & (table.size * np.prod(needed / depths, axis=0) > 2 * MOST_STATES)
        for lane in np.flatnonzero(hopeless & wanted).tolist():
            hopeless[lane] = not self._eases(lane, needed[:, lane] > depths[:, lane])
            name = table.variables[axes[int(np.argmax(needed[:, lane] / depths[:, lane]))]].name
            reasons[lane] = f"{name} grows without bound, or needs a deeper cut than {MOST_STATES:,} states allow"
        deeper = _on_ladder(self._growth(needed / depths) * depths)
        return np.where(wanted & ~hopeless & (needed > depths), deeper, depths).astype(int), reasons

    def _growth(self, needed: Floats) -> Floats:
        """The factors by which to deepen now, given those that are `needed` in the end."""
        rising = np.isinf(needed)
        growth = np.minimum(needed, np.where(np.isfinite(needed), MOST_GROWTH, BLIND_GROWTH))
        if rising.any():  # until those that still rise have turned, the others wait
            crowded = np.array([self._mass(axis, 0) > CROWDED for axis in self._table.overflows])
            waiting = np.minimum(growth, np.where(crowded, WAITING_GROWTH, 1))
            growth = np.where(rising | ~rising.any(axis=0), growth, waiting)
        return growth ** np.minimum(math.log(MOST_GROWTH**2) / np.log(growth).sum(axis=0), 1)

    def _needed(self, axis: int, excess: Floats, binning: Binning | None) -> Floats:
        """The depth that would do, were the tail geometric. It is infinite if the tail does not fall."""
        table, depth = self._table, int(self._table.tops[axis])
        if axis not in truncated_axes(table):
            return np.full(len(excess), float(depth))
        fall = np.log(self._mass(axis, 2) / self._mass(axis, 1)) / max(depth // 8, 1)  # for each level
        # The error is that of the edge, which begins at seven eighths of the depth.
        needed = np.where(fall > FLAT, depth + 8 / 7 * np.log(MARGIN * excess) / fall, np.inf)
        underflows = np.isnan(fall) & (self._mass(axis, 0) < SATURATED)
        needed = np.where(excess <= 1, depth, np.where(underflows, 2 * depth, np.maximum(needed, depth + 1)))
        if field := self._fields.get(axis):
            unseen = self._has_unseen_rewards(field) & (table.size < SMALL_TABLE)
            deeper = np.maximum(2 * field.overloaded, BLIND_GROWTH * depth * unseen)
            needed = np.where(self._enough, np.maximum(needed, deeper), needed)
        if binning and axis in binning.axes and binning.exact:
            return np.maximum(needed, PAST_THE_CELLS * binning.shape[binning.axes.index(axis)])
        return needed

    def _has_unseen_rewards(self, field: FarField) -> Flags:
        measures = stop_gradient(self._found.measures)
        never = [earned & (measures[name] == 0) for name, earned in field.earned.items()]
        more = [np.isfinite(x) & (x > self._tol * np.abs(measures[name])) for name, x in field.hidden.items()]
        return np.any([*never, *more], axis=0)

    def _eases(self, lane: int, short: Flags) -> bool:
        """Whether the load falls far out, so that a tail which is not yet falling fast enough will do so.

        A saturated variable is moved out with all that keep up with it, as the other of two lines does when arrivals
        join the shorter. Alone it would seem to ease.
        """
        table, eases = self._table, []
        means = {axis: self._p[self._points[lane]] @ table.states[axis] for axis in table.overflows}
        for axis in itertools.compress(table.overflows, short):
            saturated = self._mass(axis, 0)[lane] >= SATURATED
            moved = tuple(other for other, mean in means.items() if saturated and mean >= means[axis] / 2)
            if field := self._field(axis, moved):
                near, far = field.load[[0, -1], lane]
                eases.append(far < EASING * near)
                if not far < 1 or (saturated and not eases[-1]):
                    return False
        return any(eases)

    def _field(self, axis: int, moved: tuple[int, ...]) -> FarField | None:
        field = far_field(self._space, self._table, axis, moved, self._p, self._fixed, self._at_rings)  # type: ignore[arg-type]
        if field is None:
            return None
        earned = {name: x[self._points] for name, x in field.earned.items()}
        hidden = {name: x[self._points] for name, x in field.hidden.items()}
        return field._replace(load=field.load[:, self._points], earned=earned, hidden=hidden)

    def _mass(self, axis: int, eighth: int) -> Floats:
        return (self._p * band(self._table, axis, eighth)).sum(axis=1)[self._points]


def _on_ladder(depth: Floats) -> Floats:
    """Up to the next of 2ᵏ and 1.5 · 2ᵏ, so that points share tables; once `DEEP`, of 1.25 and 1.75 times it too."""
    unit = 2 ** (np.floor(np.log2(depth)) - np.where(depth < DEEP, 1, 2))
    return np.ceil(depth / unit) * unit
