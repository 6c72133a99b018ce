"""A study: a queue, its points, and what to find at each. A spec or a command line describes one."""

import math
from collections.abc import Mapping, Sized
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qjax.backend.engines import Engine
from qjax.backend.shapes import Floats
from qjax.core.memory import require_memory
from qjax.core.model import Model
from qjax.io.errors import at
from qjax.study.grids import GridAxis, Range

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from distributed import Client

    from qjax.optimize.optimum import Optimum
    from qjax.study.timeline import Timeline
    from qjax.study.tuning import Tuning
    from qjax.sweeping.samples import Sample

FLOAT_BYTES = 8
AXIS_COPIES = 4  # that exist at once while an axis is made, checked and labelled


@dataclass(frozen=True)
class Spec:
    """A queue, and what to ask of it. `points` is a sample or a table. With no grid and no points it is one point."""

    queue: Model
    grid: Mapping[str, GridAxis] = field(default_factory=dict)
    measures: list[str] | None = None
    gradients: list[str] | None = None
    method: str | None = None
    tol: float | None = None
    engine: Engine | None = None
    title: str | None = None
    points: "pd.DataFrame | Sample | None" = None
    tuning: "Tuning | None" = None
    timeline: "Timeline | None" = None

    @property
    def is_one_point(self) -> bool:
        return not self.grid and self.points is None

    @property
    def size(self) -> int:
        """The number of points, each counted once for each of its times."""
        times = len(self.timeline.times) if self.timeline else 1
        if self.points is None:
            return times * math.prod(len(axis) for axis in self.grid.values())
        return times * (len(self.points) if isinstance(self.points, Sized) else self.points.size)

    def run(self, store: Path | None = None, client: "Client | None" = None, overwrite: bool = False) -> "xr.Dataset":
        """Solve every point, or find the optimum at each. The arguments are those of `qjax.sweep`."""
        from qjax.sweeping.sweep import sweep  # it brings in xarray

        with at("grid"):
            self._require_memory(for_results=store is None)
        arguments: dict[str, Any] = {"grid": self._axes()} if self.points is None else {"points": self.points}
        arguments |= {"measures": self.measures, "method": self.method, "tol": self.tol, "engine": self.engine}
        arguments |= {"store": store, "client": client, "overwrite": overwrite}
        arguments |= self.timeline.arguments() if self.timeline else {}
        if self.tuning is None:
            return self._titled(sweep(self.queue, gradients=self.gradients, **arguments))
        from qjax.optimize.minimize import minimize  # and this optax

        return self._titled(minimize(queue=self.queue, **vars(self.tuning), **arguments))

    def optimum(self) -> tuple["Optimum", "xr.Dataset"]:
        """The optimum of a study that has one point; and the same as a Dataset."""
        from qjax.optimize.minimize import as_dataset, minimize

        best = minimize(queue=self.queue, **vars(self.tuning), method=self.method, tol=self.tol, engine=self.engine)
        return best, self._titled(as_dataset(best, self.measures))

    def _titled(self, results: "xr.Dataset") -> "xr.Dataset":
        return results.assign_attrs(title=self.title) if self.title else results

    def _axes(self) -> dict[str, Floats | list[object]]:
        grid = {}
        for path, axis in self.grid.items():
            with at(f"grid.{path}"):
                grid[path] = axis.values() if isinstance(axis, Range) else axis
        return grid

    def _require_memory(self, for_results: bool) -> None:
        """A sweep checks this too, but only once its axes exist, and a range alone may not fit."""
        lengths = [len(axis) for axis in self.grid.values()]
        if not for_results:
            why = " along one axis, since even with a store the axes are kept in memory"
            require_memory(sum(lengths), FLOAT_BYTES * AXIS_COPIES, why)
            return
        points = math.prod(lengths)
        known = type(self.queue).measures if self.timeline else self.queue.measures  # it may have no steady state
        results = len(self.measures or known) * (1 + len(self.gradients or ())) + 1
        copies_of_axes = AXIS_COPIES * sum(lengths) // points
        require_memory(points, FLOAT_BYTES * (results + copies_of_axes))
