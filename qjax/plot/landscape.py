"""The cost and the constraints of an optimisation, worked out on a line or a plane through its result."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from qjax.backend.pointwise import is_traced
from qjax.backend.shapes import Floats, Integers
from qjax.core.kinds import Count
from qjax.core.model import Model, rule_fault
from qjax.core.names import ArgumentError, require_known
from qjax.core.solution import Solution, with_times
from qjax.core.status import Status
from qjax.core.time_measures import time_measure_of
from qjax.optimize.box import Bounds
from qjax.optimize.goal import Constraints, Function, Goal, with_constants
from qjax.optimize.optimum import Optimum

Over = Mapping[str, Sequence[float]]  # the bounds of each real parameter, or the range of an integer

REALS = {1: 400, 2: 160}  # how many values a real parameter takes, on a line and on a plane
INTEGERS = {1: 200, 2: 30}  # and at most how many an integer one does
LOG_FROM = 20  # the ratio of the bounds from which the values are spaced evenly in their logarithms
WIDEST_LOG = 1e8  # and up to which: a lower bound nearer to 0 stands for 0
ZOOM = 10  # evenly spaced values reach at most so many times as far from the lower bound as the optimum lies


@dataclass(frozen=True)
class Landscape:
    """A goal, and the queue at its optimum or, if there is none, at the best point that was seen."""

    goal: Goal
    order: tuple[str, ...]  # of the parameters in `over`
    optimum: Optimum
    constants: Mapping[str, object] | None

    @classmethod
    def of(cls, optimum: Optimum) -> Self:
        """Of the problem that an optimum keeps, as `minimize` returned it."""
        assert optimum._statement
        goal, order, constants, *_ = optimum._statement
        return cls(goal, order, optimum, constants)

    @classmethod
    def checked(
        cls,
        cost: Function,
        optimum: Optimum,
        over: Over,
        subject_to: Constraints,
        constants: Mapping[str, float] | None,
    ) -> Self:
        """Raise unless these are the arguments that gave this optimum, though `over` may be a part of them."""
        if not isinstance(optimum, Optimum) or is_traced(optimum) or np.ndim(optimum.status):
            raise ArgumentError("give one optimum from qjax.minimize; draw a Dataset of them as curves or a heat map")
        if optimum.status == Status.INVALID:
            raise ValueError(f"there is no cost to draw: {optimum.message}")
        goal = Goal.checked(optimum._start, cost, over, subject_to)
        for path in goal.paths:
            require_known("optimised parameter", path, optimum.nearest)
        if len(goal.constraints) != len(optimum.constraints):
            raise ValueError(
                f"the optimum was found under {len(optimum.constraints)} constraint(s), and subject_to has "
                f"{len(goal.constraints)}; give the same as to minimize"
            )
        landscape = cls(goal, tuple(over), optimum, constants)
        if optimum.status == Status.OK:
            landscape._require_same_problem()
        return landscape

    @functools.cached_property
    def centre(self) -> dict[str, float]:
        return self.optimum._values_seen()

    @functools.cached_property
    def queue(self) -> Model:
        return with_constants(self.optimum._start, self.constants)._unchecked(self.centre)

    @property
    def paths(self) -> list[str]:
        """The parameters to draw: those that have room to vary, if any has."""
        return [path for path in self.order if np.ptp(self._values(path, 1))] or [self.order[0]]

    def over(self, paths: Sequence[str]) -> xr.Dataset:
        """The `cost`, each constraint's `slack`, the load and the `status` on a grid of one or two parameters."""
        axes = {path: self._values(path, len(paths)) for path in paths}
        counts = [path for path in paths if isinstance(self.queue.kind_of(path), Count)]
        reals = [path for path in paths if path not in counts]
        planes = np.meshgrid(*(axes[path].astype(float) for path in reals), indexing="ij")
        mesh = {path: plane.ravel() for path, plane in zip(reals, planes, strict=True)}
        parts = [
            self._solved(dict(zip(counts, map(int, whole), strict=True)), mesh)
            for whole in itertools.product(*(axes[path] for path in counts))
        ]
        dims = counts + reals
        shape = [len(axes[path]) for path in dims]
        status, load, cost, *slacks = (np.reshape(column, shape) for column in zip(*parts, strict=True))
        cost, *slacks = (np.where((status == Status.OK) & np.isfinite(x), x, np.nan) for x in (cost, *slacks))
        variables = {"status": (dims, status), "traffic_intensity": (dims, load), "cost": (dims, cost)}
        variables["slack"] = ["constraint", *dims], np.reshape(slacks, (-1, *shape))
        return xr.Dataset(variables, axes | {"constraint": list(self.optimum.constraints)}).transpose(..., *paths)

    def _solved(self, counts: dict[str, int], reals: dict[str, Floats]) -> list[Floats]:
        queue = self.queue._unchecked(counts)
        if rule_fault(queue):
            unknown = np.full(np.broadcast_shapes(*map(np.shape, reals.values())), np.nan)
            return [np.full(unknown.shape, Status.INVALID), *[unknown] * (2 + len(self.goal.constraints))]
        solution = queue._unchecked(reals).solve(self.optimum.solution.method)

        def judge(values: Mapping[str, Array | Floats], solution: Solution) -> list[Array]:
            point = queue._unchecked(values)
            return self._judge(point, with_times(solution, functools.partial(time_measure_of, point)))

        values = jax.vmap(judge)(reals, solution) if reals else judge(reals, solution)
        load = solution.measures.get("traffic_intensity", 2.0 * (np.asarray(solution.status) == Status.UNSTABLE))
        return jax.device_get([solution.status, load, *values])

    def _judge(self, queue: Model, solution: Solution) -> list[Array]:
        """The cost, then each constraint."""
        return [jnp.asarray(f(queue, solution), float) for f in (self.goal.cost, *dict(self.goal.constraints).values())]

    def _require_same_problem(self) -> None:
        found = np.append(self.optimum.cost, self.optimum.slack)
        here = np.array(self._judge(self.queue, self.optimum.solution))
        close = np.sqrt(np.finfo(found.dtype).eps)
        slack = close * max(1.0, *(abs(float(x)) for x in self.centre.values()), abs(found[0]))
        for name, given, known in zip(["the cost", *self.optimum.constraints], here, found, strict=True):
            if not np.isclose(given, known, rtol=close, atol=close * slack if name == "the cost" else slack):
                raise ValueError(
                    f"{name} is {given:.6g} at the optimum, where minimize had {known:.6g}; "
                    "give the same cost, subject_to and constants as to minimize"
                )

    def _values(self, path: str, dimensions: int) -> Floats | Integers:
        """Where a parameter is drawn. The centre is one of the values, if it lies among them."""
        allowed, centre = dict((*self.goal.bounds, *self.goal.ranges))[path], self.centre[path]
        if not isinstance(allowed, Bounds):
            whole, most = np.sort(allowed), INTEGERS[dimensions]  # type: ignore[call-overload]
            first = np.clip(np.searchsorted(whole, centre) - most // 2, 0, max(len(whole) - most, 0))
            return whole[first : first + most]
        low, high = allowed.low, allowed.high
        if high / WIDEST_LOG < low <= high / LOG_FROM:
            values = np.geomspace(low, high, REALS[dimensions])
        else:
            reach = low + ZOOM * (centre - low) if centre > low else high
            values = np.unique(np.linspace(low, min(high, reach), REALS[dimensions]))
        if 0 < (nearest := np.abs(values - centre).argmin()) < len(values) - 1:
            values[nearest] = centre
        return values
