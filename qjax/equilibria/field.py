"""The gains of a tile's lanes, as functions of what customers choose; and what a search finds in them."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from qjax.backend.arrays import on_jax
from qjax.backend.engines import Engine
from qjax.backend.shapes import Flags, Floats, Integers
from qjax.core.evaluation import at_points
from qjax.equilibria.game import Gaining, Situation
from qjax.optimize.box import Bounds


class Kind(enum.IntEnum):
    """What a search has found at a point. Where two findings coincide, the later kind holds."""

    STABLE = 0
    UNSTABLE = 1
    JUMP = 2  # the gain falls past 0 without being 0
    SATURATED = 3  # it is positive as far as the queue can be solved
    UNKNOWN = 4  # it is NaN


class Findings(NamedTuple):
    """Any number of points in each lane. The parameters are the rows of `x`."""

    lane: Integers
    x: Floats
    kind: Integers

    @classmethod
    def joined(cls, parts: Sequence["Findings"]) -> "Findings":
        return cls(*(np.concatenate(columns, axis=-1) for columns in zip(*parts, strict=True)))

    def taking(self, which: Flags | Integers) -> "Findings":
        return Findings(self.lane[which], self.x[:, which], self.kind[which])


class Tolerances:
    """Each is a power of the machine epsilon. The figures in brackets are those of double precision."""

    def __init__(self, tol: Floats) -> None:
        self.eps = eps = float(np.finfo(tol.dtype).eps)

        # As shares of a parameter.
        self.same = eps**0.38  # (1e-6) rounding splits a double root by about √eps, and its halves must count as one
        self.settled = eps**0.8  # (3e-13) a Newton step after which the next would be lost in rounding
        self.difference_step = eps**0.45  # (9e-8) over √eps, as a gain has many rounding errors

        # As shares of the width of the bounds.
        self.inside = eps**0.57, eps**0.38  # (1e-9, 1e-6) where a limit on a bound is taken, the nearer first

        # As shares of a gain's typical size.
        self.residual = eps**0.4  # (5e-7) more than this at the end of a search is a jump, and no root
        self.indifference = eps**0.75  # (2e-12) less than this on a bound presses neither way

        self.singular = eps**0.33  # (7e-6) well over the error of a Jacobian by differences, whose rows have length 1


@dataclass(frozen=True)
class Field:
    """The gains in each lane of a direct `tile`, which has no slopes."""

    gaining: Gaining
    tile: Situation
    paths: tuple[str, ...]
    bounds: tuple[Bounds, ...]
    tol: Floats
    engine: Engine

    @property
    def tolerances(self) -> Tolerances:
        return Tolerances(self.tol)

    @property
    def low(self) -> Floats:
        return np.array([[bounds.low] for bounds in self.bounds])

    @property
    def high(self) -> Floats:
        return np.array([[bounds.high] for bounds in self.bounds])

    def size(self, x: Floats) -> Floats:
        """What a change in a parameter is measured against: itself, unless it is nearly 0 or its bounds are close."""
        width = self.high - self.low
        return np.clip(np.abs(x), self.tolerances.same * width, width)

    def outwards(self, x: Floats) -> Floats:
        """For each parameter, −1 on its lower bound, 1 on its upper, and else 0."""
        return (x == self.high).astype(float) - (x == self.low)

    def on_bound(self, x: Floats) -> Flags:
        """The points at which some parameter is."""
        return ((x == self.low) | (x == self.high)).any(axis=0)

    def inside(self, x: Floats, share: float) -> Floats:
        """The points with each parameter that is on a bound moved in by a share of the width."""
        return x - share * (self.high - self.low) * self.outwards(x)

    def at(self, lane: Integers, x: Sequence[Floats] | Floats) -> Floats:
        """The gains on a new first axis, for lanes and parameters that broadcast. NaN is a gain that is not known."""
        gains, failing = self._solved(lane, x)
        if not (missing := np.isnan(gains).any(axis=0)).any():
            return gains
        lane, *rows = (np.broadcast_to(column, missing.shape)[missing] for column in (lane, *x))
        points, limits = np.stack(rows), gains[:, missing]
        for share in self.tolerances.inside:
            if (again := np.isnan(limits).any(axis=0) & self.on_bound(points)).any():
                inner = self._limit(lane[again], points[:, again], share)
                limits[:, again] = np.where(np.isnan(limits[:, again]), inner, limits[:, again])
        gains[:, missing] = np.where(np.isnan(limits), failing[missing], limits)
        return gains

    def with_jacobian(self, lane: Integers, x: Floats, axes: Sequence[int]) -> tuple[Floats, Floats]:
        """The gains along `axes`, and for each point their Jacobian by differences, downwards where there is room."""
        step = self.tolerances.difference_step * np.maximum(self.size(x), 1e-2 * (self.high - self.low))
        step = np.where(x - step > self.low, -step, step)
        moves = np.eye(len(x))[:, axes, None] * step[:, None]
        gains = self.at(lane, np.concatenate([x[:, None], x[:, None] + moves], axis=1))[list(axes)]
        return gains[:, 0], np.moveaxis((gains[:, 1:] - gains[:, :1]) / step[list(axes)], -1, 0)

    def _limit(self, lane: Integers, x: Floats, share: float) -> Floats:
        """The gains on a bound, along the line through two points inside it. One that diverges keeps its sign."""
        inner = np.stack([self.inside(x, share), self.inside(x, 2 * share)], axis=1)
        near, far = self._solved(lane, inner)[0].swapaxes(0, 1)
        return np.where(np.isfinite(far), 2 * near - far, near)

    def _solved(self, lane: Integers, x: Sequence[Floats] | Floats) -> tuple[Floats, Floats]:
        def by_point(leaf: Floats) -> Floats:
            if leaf.shape[-1] == 1 or not leaf.strides[-1]:
                return leaf[..., 0].astype(self.tol.dtype)
            return np.moveaxis(leaf, -1, 0).astype(self.tol.dtype, copy=False)[lane]

        shape = np.broadcast_shapes(lane.shape, *(row.shape for row in x))
        rows = [np.broadcast_to(row, shape) for row in x]
        points = jax.tree.map(by_point, self.tile).with_values(self.paths, rows)
        if not rows[0].size:
            return np.empty((len(rows), *shape)), np.empty(shape)
        with on_jax():
            *gains, failing = at_points(self.gaining, points, self.tol, self.engine).results  # type: ignore[arg-type]
        return np.stack(gains, dtype=float), np.asarray(failing)
