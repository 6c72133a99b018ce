"""The result of an optimisation."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qjax.backend.pointwise import is_traced
from qjax.backend.shapes import Floats
from qjax.core.display import optimum_html
from qjax.core.kinds import Count
from qjax.core.model import Model
from qjax.core.solution import Solution, count_statuses, with_times
from qjax.core.status import Status
from qjax.core.time_measures import time_measure_of
from qjax.optimize.goal import Goal
from qjax.optimize.point import Outcome
from qjax.optimize.search import Effort


class Statement(NamedTuple):
    """The problem as it was put to `minimize`, but for the queue."""

    goal: Goal
    order: tuple[str, ...]  # of the parameters in `over`
    constants: Mapping[str, object]
    effort: Effort
    tol: float | None


# A pytree or a pickle leaves the statement behind. Its functions may hold tracers and cannot be pickled, and as static
# data they would make `jit` compile again for a cost that is only written again.
@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["_outcome", "_start"],
    meta_fields=["constraints"],
    drop_fields=["_statement"],
)
@dataclass(frozen=True, repr=False, eq=False)
class Optimum:
    """The best parameters, and what holds there. Unless `status` is `OK`, they and the cost are NaN.

    Attributes:
        constraints: their names, in the order of `slack`, `shadow_prices` and `binding`.

    >>> import qjax
    >>> queue = qjax.models.MultiServer(arrival_rate=4, service_rate=1, servers=1)
    >>> best = qjax.minimize(lambda q, s: s.mean_in_system + q.servers, queue, {"servers": range(1, 10)})
    >>> best.queue.servers, best.message
    (6, 'the optimality conditions hold')
    """

    _outcome: Outcome
    _start: Model
    constraints: tuple[str, ...]
    _statement: Statement | None = None

    @property
    def status(self) -> Array:
        """`OK` if the optimality conditions were checked; else `INFEASIBLE`, `NOT_CONVERGED` or `INVALID`."""
        return self._outcome.status

    @property
    def cost(self) -> Array:
        return self._outcome.cost

    @property
    def parameters(self) -> dict[str, Array]:
        """The best value of each parameter that could vary."""
        return {path: self._without_slope(path, x) for path, x in self._outcome.parameters.items()}

    def _without_slope(self, path: str, value: Array) -> Array:
        """An integer has none, so under `grad` alone it can be a plain array, which a queue can take."""
        if isinstance(value, jax.core.Tracer) and isinstance(self._start.kind_of(path), Count):
            known = value.to_concrete_value()
            return value if known is None else known
        return value

    @property
    def solution(self) -> Solution:
        """The steady state at the best parameters, with any percentiles that the cost or a constraint reads."""
        solution = jax.tree.map(lambda x: x, self._outcome.solution)  # a copy
        return with_times(solution, lambda name, t: time_measure_of(self.queue, name, t))

    @property
    def queue(self) -> Model:
        """The queue with the best parameters."""
        values: dict[str, Any] = self.parameters
        for path in values:
            if isinstance(self._start.kind_of(path), Count):
                chosen = values[path]
                if is_traced(chosen) or np.ndim(chosen):
                    raise ValueError(f"a queue holds one plain {path}; here read .parameters[{path!r}] and .solution")
                if int(self.status) != Status.OK:
                    raise ValueError(f"there is no best {path}: {self.message}")
                values[path] = int(chosen)
            elif not is_traced(values[path]) and not np.ndim(values[path]):
                values[path] = float(values[path])
        return self._start._unchecked(values)

    @property
    def slack(self) -> Array:
        """Each constraint's value, on the last axis. If `INFEASIBLE`, it is negative by how far it was missed."""
        return self._outcome.slack

    @property
    def shadow_prices(self) -> Array:
        """For each constraint, on the last axis, the rise of the best cost per unit by which it is tightened."""
        return self._outcome.shadow_price

    @property
    def binding(self) -> Array:
        """For each constraint, on the last axis, whether the optimum lies on it."""
        return self._outcome.binding

    @property
    def at_bound(self) -> dict[str, Array]:
        """For each real parameter: −1 on its lower bound, 1 on its upper bound, else 0."""
        return dict(self._outcome.at_bound)

    @property
    def nearest(self) -> dict[str, Array]:
        """The parameters of the best point that was seen, even if it is no optimum."""
        return dict(self._outcome.nearest)

    @property
    def path(self) -> dict[str, Floats]:
        """The real parameters and the `cost` at each stable step of the winning search, ending at the optimum."""
        steps = jax.device_get(self._outcome.path)
        if np.ndim(self.status):
            raise ValueError("a path is kept only for a single optimisation")
        last = jax.device_get(self.parameters | {"cost": self.cost})
        kept = ~np.isnan(np.append(steps["cost"], last["cost"]))
        return {name: np.append(values, last[name])[kept] for name, values in steps.items()}

    @property
    def message(self) -> str:
        """The status in words: if there is no optimum, why not."""
        if np.ndim(self.status):
            return ", ".join(f"{count:,} {code.name}" for code, count in count_statuses(self.status).items())
        status, load = Status(int(self.status)), float(self._outcome.load)
        where = ", ".join(f"{path} = {float(x):.6g}" for path, x in self.nearest.items())
        missed = [
            f"{name} by {-x:.6g}" for name, x in zip(self.constraints, np.asarray(self.slack), strict=True) if x < 0
        ]
        if status == Status.OK:
            return "the optimality conditions hold"
        if status == Status.INVALID:
            return status.explanation
        if status == Status.NOT_CONVERGED:
            hint = (
                "the cost may fall all the way to saturation" if 0.999 < load < 1 else "is the cost smooth and finite?"
            )
            return f"the optimality conditions do not hold at the best point found, {where}; {hint}"
        if missed and self._outcome.solved:
            return f"no point meets the constraints; the nearest, {where}, misses {' and '.join(missed)}"
        return f"no point within the bounds is stable; the least traffic_intensity is {load:.6g}, at {where}"

    def _values_seen(self) -> dict[str, float]:
        """`nearest` as plain numbers, for one optimum."""
        whole = [path for path in self.nearest if isinstance(self._start.kind_of(path), Count)]
        return {path: int(x) if path in whole else float(x) for path, x in self.nearest.items()}

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._outcome, self._start, self.constraints)

    def _repr_html_(self) -> str | None:
        return optimum_html(self)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.status):
            return f"Optimum(cost={self.cost!r}, parameters={self.parameters!r}, status={self.status!r})"
        rows = {"status": f"{Status(int(self.status)).name}: {self.message}"}
        if self.status == Status.OK:
            rows["cost"] = f"{float(self.cost):.10g}"
            for path, value in self.parameters.items():
                side = ["", "  (on its upper bound)", "  (on its lower bound)"][int(self.at_bound.get(path, 0))]
                rows[path] = f"{float(value):.10g}{side}"
            for name, slack, price, binds in zip(
                self.constraints, self.slack, self.shadow_prices, self.binding, strict=True
            ):
                rows[name] = (
                    f"binds, shadow price {float(price):.6g}" if binds else f"holds with {float(slack):.6g} to spare"
                )
        width = max(map(len, rows)) + 2
        return "\n".join(f"{name:<{width}}{text}" for name, text in rows.items())
