"""The task of a sweep in time: chosen measures at some times, and their gradients."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from qjax.analysis.transient.evolving import METHOD, checked_scenario, checked_times, follow
from qjax.analysis.transient.scenario import STEADY, Scenario, spelled_schedule
from qjax.backend.arrays import xp
from qjax.backend.compiling import Options
from qjax.backend.engines import Engine
from qjax.backend.host import on_host
from qjax.backend.pointwise import WithJacobian, points_shape
from qjax.backend.shapes import Scalar
from qjax.core.kinds import Count, Interval
from qjax.core.lanes import lane_marks, leaf_paths, leaf_ranks, prepared
from qjax.core.model import Model
from qjax.core.names import ArgumentError, fault_in, require_known
from qjax.core.status import Status
from qjax.core.steps import Steps
from qjax.sweeping.measuring import Chosen, listed_names
from qjax.sweeping.task import TIME, Task, TileTask, Variable
from qjax.sweeping.validity import known_measures


@dataclass(frozen=True, eq=False)
class Tracking(Task, TileTask):
    """Gives each measure over `time`, `d_<measure>` over that and `wrt`, `status` and `error`.

    Each point is the queue that the `scenario` lacks. It may start from its `own` steady state. The `start` and
    the `schedule` are as the user gave them. The host chooses the tables, and the `engine` takes the steps on them.
    """

    scenario: Scenario
    own: bool
    times: tuple[float, ...]
    measures: tuple[str, ...]
    gradients: tuple[str, ...]
    start: object
    schedule: Mapping[str, Steps] | None
    engine: Engine = "direct"

    @classmethod
    def checked(
        cls,
        queue: Model,
        times: object,
        start: object,
        schedule: Mapping[str, Steps] | None,
        measures: Chosen | None = None,
        gradients: Sequence[str] | None = None,
    ) -> "Tracking":
        if TIME in queue.parameters:
            raise ValueError(f"a sweep in time has a dimension called {TIME}; give the parameter another name")
        scenario, known = checked_scenario(queue, start, schedule)
        when, own = checked_times(times, scenario), isinstance(start, str) and start == STEADY
        if when.ndim > 1 or len(np.unique(when)) < when.size:
            raise ValueError("times must be a flat list of different numbers")
        scenario = scenario._unchecked({"queue": None, "before": None if own else scenario.before})
        shared = prepared(scenario)
        if points_shape(jax.tree.leaves(shared), leaf_ranks(shared)):
            raise ValueError("in a sweep, the start and the schedule are those of every point, and hold no arrays")
        if isinstance(measures, Mapping) and any(map(callable, measures.values())):
            raise ArgumentError("in time, measures must be names; compute your own from the Dataset")
        names, paths = listed_names(known if measures is None else measures), listed_names(gradients)
        if not names:
            raise ValueError("measures is empty; leave it out to get them all")
        for name in names:
            require_known(f"{type(queue).__name__} measure in time", name, known)
        for path in paths:
            if not isinstance(queue.kind_of(path), Interval):
                raise ValueError(f"there is no gradient in {path}; the real parameters are {', '.join(queue._reals())}")
        return cls(scenario, own, tuple(when.ravel().tolist()), names, paths, start, schedule)

    def require_effect(self, swept: Sequence[str]) -> None:
        """Raise for a swept parameter whose values would never be used."""
        for change in () if self.own else self.scenario.changes or ():
            if (path := change.what.path) in swept and change.times[0] <= 0:
                raise ValueError(f"{path} is swept, but its schedule replaces it from time 0; remove one of the two")

    def fault(self, queue: Model) -> ValueError | None:
        """No steady state is needed. A padded count here stands for all below its bound, so its lanes are judged."""
        if any(isinstance(x.kind, Count) and x.kind.padded for x in queue.parameters.values()):
            return None
        return fault_in_time(queue, self.start, self.schedule)

    def variables(self, queue: Model) -> dict[str, Variable]:
        meanings = known_measures(queue)  # it may have no one steady state
        found = {name: Variable(_at_an_instant(meanings.get(name, name)), times=self.times) for name in self.measures}
        slopes = {f"d_{name}": Variable(f"derivative of {name}", "wrt", self.gradients, self.times) for name in found}
        return found | (slopes if self.gradients else {})

    def attrs(self, queue: Model) -> dict[str, str]:
        state, before, changes = self.scenario.state, self.scenario.before, self.scenario.changes
        with np.printoptions(precision=17, threshold=2**31):
            start = STEADY if self.own else "first state" if state is before is None else repr(before or state)
        return {"method": METHOD, "start": start} | ({"schedule": spelled_schedule(changes)} if changes else {})

    def for_structure(self, template: Model) -> TileTask:
        return self

    def compile_seconds(self, queue: Model) -> float:
        return math.inf  # compiled as a whole, it would only call back to the host

    def options(self, queue: Model) -> Options:
        return self.compiler_options  # the queue need have no blocks

    def __call__(self, tile: Model, tol: Scalar) -> dict[str, Array]:
        layout, stride = jax.tree.structure(tile), 1 + len(self.gradients)
        scenario = jax.tree.map(lambda x: x.astype(float)[..., None], prepared(self.scenario, bound=int))
        times: Any = np.array(self.times)[:, None]

        def solve(columns: list[Array]) -> list[Array]:
            queue = jax.tree.unflatten(layout, columns[:-1])
            asked = scenario._unchecked({"queue": queue} | ({"before": queue} if self.own else {}))
            values, status, error, _ = follow(asked, times, self.measures, columns[-1], self.engine)
            return [values, status.astype(float), error]

        def with_slopes(columns: list[Array]) -> list[Array]:
            if not self.gradients:
                return solve(columns)
            found = WithJacobian(solve, tuple(map(list(leaf_paths(tile)).index, self.gradients)))(columns)
            return [*found[::stride], xp.stack(found[1:stride], axis=1)]

        size = len(self.measures), len(self.times)
        shapes = [size, (), (), (size[0], stride - 1, size[1])][: 3 + bool(self.gradients)]
        values, status, error, *slopes = on_host(
            with_slopes, [*jax.tree.leaves(tile), tol + xp.zeros_like(lane_marks(tile))], shapes
        )
        results = dict(zip(self.measures, values, strict=True)) | {"status": status.astype(np.int8), "error": error}
        for name, x in zip(self.measures, slopes[0] if slopes else (), strict=False):
            results[f"d_{name}"] = xp.where(status == Status.OK, x, np.nan)
        return results


def fault_in_time(queue: Model, start: object, schedule: Mapping[str, Steps] | None) -> ValueError | None:
    """Why the queue cannot be followed from this start and by this schedule, if it cannot."""
    return fault_in(lambda: checked_scenario(queue, start, schedule))


def _at_an_instant(meaning: str) -> str:
    return meaning.replace("share of the time in", "probability of").replace("share of the time", "probability")
