"""The roots of one gain along lines on which the other parameters are fixed.

A change of sign between two nodes brackets a root. Where the gain comes near 0 and turns back, there may be two roots
between the nodes, or a tangency; so the cells on both sides are scanned again, more finely, until it is clear which.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qjax.backend.shapes import Floats, Integers
from qjax.equilibria.field import Field, Findings, Kind
from qjax.numerics.brackets import Brackets, narrowed

FINER_NODES = 9  # over two cells, so each scan is four times as fine as the last
MAX_SCANS = 20  # 4²⁰ is 10¹², which takes a cell at 0 down to the least size that counts


class _Scan(NamedTuple):
    """In each row, a gain at some nodes of a line."""

    line: Integers
    nodes: Floats
    gain: Floats


@dataclass(frozen=True)
class Lines:
    """Each runs along `axis` through a column of `x`, in one lane. `typical` is the size of the gain there."""

    field: Field
    axis: int
    lane: Integers
    x: Floats
    typical: Floats

    def roots(self, nodes: Floats, gain: Floats) -> Findings:
        """From the gain at the same `nodes` on each line. A root is stable if the gain falls through it."""
        scan = _Scan(np.arange(len(gain)), np.broadcast_to(nodes, gain.shape), gain)
        crossings, found = [], []
        for _ in range(MAX_SCANS):
            crossings.append(_crossings(scan))
            line, low, high, touching = self._near_misses(scan)
            found.append(touching)
            if not len(line):
                break
            finer = np.linspace(low, high, FINER_NODES, axis=-1)
            scan = _Scan(line, finer, self._gain(line[:, None], finer))
        line, *ends = (np.concatenate(columns) for columns in zip(*crossings, strict=True))
        return Findings.joined([*found, self._within(line, Brackets(*ends))])

    def _points(self, line: Integers, t: Floats) -> list[Floats]:
        return [t if axis == self.axis else row[line] for axis, row in enumerate(self.x)]

    def _gain(self, line: Integers, t: Floats) -> Floats:
        return np.fmax(self.field.at(self.lane[line], self._points(line, t))[self.axis], -np.inf)

    def _findings(self, line: Integers, t: Floats, kind: Integers | Kind) -> Findings:
        return Findings(self.lane[line], np.stack(self._points(line, t)), np.broadcast_to(kind, line.shape))

    def _near_misses(self, scan: _Scan) -> tuple[Integers, Floats, Floats, Findings]:
        """The lines and ends of the stretches to scan again, and the tangencies among those too short for that."""
        size, last = np.abs(scan.gain), scan.gain.shape[1] - 1
        falls = np.pad(size[:, 1:] < size[:, :-1], [(0, 0), (1, 1)], constant_values=(True, False))
        row, node = np.nonzero(falls[:, :-1] & ~falls[:, 1:])
        around = row, np.stack([np.maximum(node - 1, 0), node, np.minimum(node + 1, last)])
        line, (low, t, high), sizes, positive = scan.line[row], scan.nodes[around], size[around], scan.gain[around] > 0

        # A parabola passes its nearest node by at most an eighth of its rise to the next. This allows the whole rise.
        near = (positive == positive[1]).all(axis=0) & (sizes.max(axis=0) - sizes[1] > sizes[1])
        tolerances = self.field.tolerances
        short = high - low <= tolerances.same * self.field.size(t)[self.axis]
        inner = (low < t) & (t < high)
        touching = near & short & inner & (sizes.max(axis=0) <= tolerances.residual * self.typical[line])
        again = near & ~short
        return line[again], low[again], high[again], self._findings(line[touching], t[touching], Kind.UNSTABLE)

    def _within(self, line: Integers, brackets: Brackets) -> Findings:
        """What each bracket closes on. A jump that repels customers is nothing."""
        tolerances, falling = self.field.tolerances, brackets.at_a > 0
        floor = self.field.size(np.zeros(1))[self.axis, 0]
        last = narrowed(lambda which, t: self._gain(line[which], t), brackets, 4 * tolerances.eps, floor)
        is_root = np.abs(last.at_a) <= tolerances.residual * self.typical[line]
        stuck = np.where(np.isinf(last.at_b), Kind.SATURATED, Kind.JUMP)
        kind = np.where(is_root, np.where(falling, Kind.STABLE, Kind.UNSTABLE), stuck)
        return self._findings(line, last.a, kind).taking(is_root | falling)


def _crossings(scan: _Scan) -> tuple[Integers, Floats, Floats, Floats, Floats]:
    """For each cell in which the gain changes sign: its line, its ends, and the gain at each."""
    positive = scan.gain > 0
    row, cell = np.nonzero(positive[:, 1:] != positive[:, :-1])
    left, right = (row, cell), (row, cell + 1)
    return scan.line[row], scan.nodes[left], scan.nodes[right], scan.gain[left], scan.gain[right]
