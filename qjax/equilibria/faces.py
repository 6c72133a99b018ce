"""The common roots of two or three gains: Newton's method, from each node of a scan that may be near one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qjax.backend.shapes import Flags, Floats, Integers
from qjax.equilibria.field import Field, Findings, Kind

MAX_ZOOMS = 8  # each at least halves the region
MAX_STEPS = 60  # at a double root a step only halves the distance
LEAST_DAMPING = 1e-3  # a start that can take no more of its step than this is near no root


def on_grid(field: Field, lane: Integers, nodes: Sequence[Floats]) -> Floats:
    """The gains, by lanes and then by the nodes of each parameter. Those have a row for each lane, or one for all."""
    others = [[1 + other for other in range(len(nodes)) if other != axis] for axis in range(len(nodes))]
    return field.at(lane.reshape(-1, *[1] * len(nodes)), list(map(np.expand_dims, nodes, others)))


@dataclass(frozen=True)
class Face:
    """A face of the box, on which the parameters along `axes` are free. `typical` has the gains' sizes in each lane."""

    field: Field
    axes: list[int]
    typical: Floats

    def roots(self, nodes: Sequence[Floats], gains: Floats) -> Findings:
        """From a scan of every lane, as `on_grid` gives it. Their stability is not judged yet."""
        lane, starts = np.arange(gains.shape[1]), []
        nodes = [np.broadcast_to(row, (len(lane), row.shape[-1])) for row in nodes]
        for _ in range(MAX_ZOOMS):
            solved = np.logical_and.reduce(np.isfinite(gains[self.axes]))
            row, *place = np.nonzero(solved & self._within_reach(gains[self.axes]))
            starts.append((lane[row], np.stack([x[row, i] for x, i in zip(nodes, place, strict=True)])))
            small, nodes = self._around(solved, nodes)
            if not len(lane := lane[small]):
                break
            gains = on_grid(self.field, lane, nodes)
        return self._newton(*(np.concatenate(parts, axis=-1) for parts in zip(*starts, strict=True)))

    def _within_reach(self, gains: Floats) -> Flags:
        """The nodes at which each gain is no further from 0 than it changes over one cell.

        The fall to −∞ where the queue turns unstable counts only for a gain that is positive.
        """
        reach = np.zeros_like(gains)
        for axis in self.axes:
            here = np.moveaxis(gains, 2 + axis, 0)
            beside = np.stack([np.concatenate([here[:1], here[:-1]]), np.concatenate([here[1:], here[-1:]])])
            change = np.where(np.isinf(beside) & (here < 0), 0, np.abs(beside - here))
            reach += np.moveaxis(change.max(axis=0), 0, 2 + axis)
        return np.logical_and.reduce(np.abs(gains) <= reach)

    def _around(self, solved: Flags, nodes: Sequence[Floats]) -> tuple[Flags, list[Floats]]:
        """The rows in which the queue is stable in only a small part of the scan, and nodes that cover just that."""
        share, ends, rows = np.ones(len(solved)), [], np.arange(len(solved))
        for axis, x in enumerate(nodes):
            seen = np.logical_or.reduce(np.moveaxis(solved, 1 + axis, 1).reshape(*x.shape, -1), axis=-1)
            last = x.shape[1] - 1
            low = np.maximum(seen.argmax(axis=1) - 1, 0)
            high = last - np.maximum(seen[:, ::-1].argmax(axis=1) - 1, 0)
            share *= (high - low) / last if last else 1
            ends.append((x[rows, low], x[rows, high], last + 1))
        small = share <= 0.5
        return small, [np.linspace(low[small], high[small], count, axis=-1) for low, high, count in ends]

    def _newton(self, lane: Integers, x: Floats) -> Findings:
        """A step is taken if it shortens the next, as the old Jacobian gives that: Deuflhard's test of monotonicity."""
        field, axes, tolerances = self.field, self.axes, self.field.tolerances
        gains, jacobian = field.with_jacobian(lane, x, axes)
        inverse, width = self._inverse(jacobian), (field.high - field.low)[axes]
        step, damping, going = _times(inverse, -gains), np.ones(len(lane)), np.arange(len(lane))

        def length(step: Floats, x: Floats) -> Floats:
            return np.abs(step / field.size(x)[axes]).max(axis=0)

        for _ in range(MAX_STEPS):
            going = going[(length(step[:, going], x[:, going]) > tolerances.settled) & (damping[going] > LEAST_DAMPING)]
            going = going[~(field.outwards(x[:, going])[axes] * step[:, going] > 0).any(axis=0)]  # it leaves the box
            if not len(going):
                break
            trial = x[:, going]
            trial[axes] += damping[going] * step[:, going]
            trial = np.clip(trial, field.low, field.high)
            there, jacobian = field.with_jacobian(lane[going], trial, axes)
            new, old = (np.linalg.norm(s / width, axis=0) for s in (_times(inverse[going], there), step[:, going]))
            better = (new < (1 - damping[going] / 4) * old) & np.isfinite(jacobian).all(axis=(1, 2))
            damping[going] = np.where(better, np.minimum(2 * damping[going], 1), damping[going] / 4)
            moved = going[better]
            x[:, moved], gains[:, moved] = trial[:, better], there[:, better]
            inverse[moved] = self._inverse(jacobian[better])
            step[:, moved] = _times(inverse[moved], -gains[:, moved])
        level = (np.abs(gains) <= tolerances.residual * self.typical[axes][:, lane]).all(axis=0)
        near = length(step, x) <= tolerances.same / 2
        return Findings(lane, x, np.full(len(lane), Kind.STABLE)).taking(level & near)

    def _inverse(self, jacobian: Floats) -> Floats:
        """The pseudo-inverse, taken without units. Gains that differ by a constant have no inverse anywhere."""
        width = (self.field.high - self.field.low)[self.axes]
        rows, lengths = unit_rows(jacobian * width.T)
        inverse = np.linalg.pinv(rows, rcond=self.field.tolerances.difference_step)
        return np.where(np.isfinite(jacobian).all(axis=(1, 2), keepdims=True), width * inverse / lengths.mT, np.nan)


def unit_rows(matrices: Floats) -> tuple[Floats, Floats]:
    """The matrices with rows of length 1, or of zeros where they have none; and what each row was divided by."""
    lengths = np.linalg.norm(matrices, axis=-1, keepdims=True)
    usable = np.isfinite(lengths) & (lengths > 0)
    return np.where(usable, matrices / lengths, 0), np.where(usable, lengths, 1)


def _times(matrices: Floats, columns: Floats) -> Floats:
    return np.einsum("nij,jn->in", matrices, columns)
