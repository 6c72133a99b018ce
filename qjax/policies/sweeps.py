"""The least cost at every point of a grid or a table, as a sweep's task."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from jax import Array

from qjax.backend.arrays import xp
from qjax.backend.shapes import Scalar
from qjax.backend.tiles import count_lanes, distinct, in_groups
from qjax.core.kinds import Padded
from qjax.core.lanes import prepared
from qjax.core.model import Model
from qjax.core.names import fault_in
from qjax.core.status import Status
from qjax.policies.choices import Choices
from qjax.policies.controlled import Problem
from qjax.policies.lanes import best_in_lanes
from qjax.sweeping.axes import require_untraced
from qjax.sweeping.design import read_design
from qjax.sweeping.sweep import execute, require_plain_queue
from qjax.sweeping.task import Task, TileTask, Variable
from qjax.sweeping.user_functions import Function, padded_counts


def over_design(
    cost: Function, queue: Model, choices: Choices, grid: Mapping[str, object] | None, points: object, tol: float | None
) -> xr.Dataset:
    require_plain_queue(queue)
    design = read_design(queue, grid, points)
    design.require_none_of(choices.paths, "chosen")
    problem, closed_over = Problem.of(cost, prepared(queue, bound=int), choices)
    require_untraced("a value that the cost closes over", closed_over)
    if "cost" in problem.measures:
        raise ValueError("cost is a result of control already; give the measure another name")
    task = _Controlling(cost, choices, problem.measures)
    return execute(queue, design, task, tol=tol, progress=None, engine="direct")


@dataclass(frozen=True, eq=False)
class _Controlling(Task):
    cost: Function
    chosen: Choices
    measures: tuple[str, ...]

    def for_structure(self, template: Model) -> TileTask:
        return _ControllingTiles(self, template)

    def variables(self, queue: Model) -> dict[str, Variable]:
        meanings = dict[str, str]()
        fault_in(lambda: meanings.update(queue.measures))
        return {"cost": Variable("least cost")} | {name: Variable(meanings.get(name, name)) for name in self.measures}

    def attrs(self, queue: Model) -> dict[str, str]:
        values = self.chosen.statics | self.chosen.reals
        return {"method": "policy iteration"} | {path: f"chosen from {list(x)}" for path, x in values.items()}

    def fault(self, queue: Model) -> ValueError | None:
        """The queue's own values of the chosen parameters need give no steady state."""
        return fault_in(lambda: self.chosen.require_fit(queue))


@dataclass(frozen=True, eq=False)
class _ControllingTiles(TileTask):
    task: _Controlling
    template: Model
    _problems: dict[tuple[int, ...], Problem | None] = field(default_factory=dict)

    def __call__(self, tile: Model, tol: Scalar) -> dict[str, Array]:
        names, lanes = ("cost", *self.task.measures, "status", "error"), count_lanes(tile)
        counts = [x + np.zeros((1, lanes)) for x in padded_counts(tile).values()]

        def with_the_same_counts(_: float, part: Model) -> dict[str, Array]:
            exact = {path: (x, int(np.nan_to_num(x[0]))) for path, x in padded_counts(part).items()}
            nothing = dict.fromkeys(names, np.full(1, np.nan)) | {"status": np.full(1, float(Status.INVALID))}
            if not (problem := self._problem({path: count for path, (_, count) in exact.items()})):
                return nothing  # type: ignore[return-value]
            part = part._unchecked({path: Padded(*pair) for path, pair in exact.items()})
            results = best_in_lanes(problem, (part, []), float(np.max(tol)))
            found = dict(zip(("cost", *problem.measures, "status", "error"), results, strict=False))
            return {
                name: found.get(name, 0 * found["cost"] if name.startswith(("share_", "flow_")) else nothing[name])
                for name in names
            }

        found = in_groups(with_the_same_counts, distinct(np.zeros((1, lanes)), *counts), tile)
        found = {name: xp.broadcast_to(x, (lanes,)) for name, x in found.items()}
        return found | {"status": found["status"].astype(np.int8)}

    def _problem(self, counts: dict[str, int]) -> Problem | None:
        """None if the counts do not go with the choices."""
        if (key := tuple(counts.values())) not in self._problems:
            queue, (cost, choices) = self.template._unchecked(counts), (self.task.cost, self.task.chosen)
            fits = not self.task.fault(queue)
            self._problems[key] = Problem.of(cost, prepared(queue, bound=int), choices)[0] if fits else None
        return self._problems[key]

    def compile_seconds(self, queue: Model) -> float:
        return math.inf  # it is done on NumPy
