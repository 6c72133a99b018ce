"""Equilibria as the task of a sweep."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import xarray as xr

from qjax.backend.engines import Engine
from qjax.backend.shapes import Scalar
from qjax.core.distributions.clocks import with_real_shapes
from qjax.core.lanes import prepared
from qjax.core.model import Model
from qjax.core.names import require_known
from qjax.equilibria.game import CELLS_FOR_MANY, CELLS_FOR_TABLES, Game, Situation
from qjax.equilibria.result import DIMENSION
from qjax.equilibria.search import MOST_LISTED
from qjax.equilibria.settling import Results, Settling
from qjax.optimize.goal import SWEEPING, is_solved_by_tables
from qjax.sweeping.axes import require_untraced
from qjax.sweeping.design import read_design, real_paths
from qjax.sweeping.measuring import Measuring, fixed_counts
from qjax.sweeping.sweep import execute, method_for, require_plain_queue
from qjax.sweeping.task import Task, TileTask, Variable
from qjax.sweeping.validity import first_valid

LISTED = "all_"  # before a parameter's name, for its value at every equilibrium


def sweep_equilibria(
    game: Game,
    queue: Model,
    grid: object,
    points: object,
    resolution: int | None,
    method: str | None,
    tol: float | None,
    engine: Engine,
    **rest: Any,
) -> xr.Dataset:
    """The equilibria at each point of a grid, a table or a sample."""
    for name in rest:
        require_known("argument", name, SWEEPING)
    require_plain_queue(queue)
    queue = with_real_shapes(queue, real_paths(queue, grid, points))
    design = read_design(queue, grid, points)
    swept = [axis.path for axis in design.axes]
    design.require_none_of(game.paths, "chosen by the customers")
    queue = first_valid(queue, itertools.chain([{}], design.all_settings()))
    method = method_for(queue, design, method)
    measuring = Measuring.checked(queue, method, rest.pop("measures", None), None, swept)
    own = {DIMENSION, "equilibria", "stable", *(LISTED + path for path in game.paths)}
    if taken := own & {*measuring.measures, *queue.parameters}:
        raise ValueError(f"{min(taken)} is a result of equilibrium already; choose another name")
    cells = game.cells(resolution, CELLS_FOR_TABLES if is_solved_by_tables(queue, method) else CELLS_FOR_MANY)
    task = _Equilibrating(game, cells, engine, measuring, fixed_counts(queue, swept))
    results = execute(queue, design, task, tol=tol, engine="direct", progress=rest.pop("progress", None), **rest)
    most = int(results["equilibria"].fillna(0).values.max(initial=0))
    results = results.drop_vars(DIMENSION).isel({DIMENSION: slice(most)})
    return results.assign(stable=(results["stable"] == 1).assign_attrs(results["stable"].attrs))


@dataclass(frozen=True)
class _Equilibrating(Task):
    """Gives the greatest stable equilibrium, chosen measures there, and the list of all."""

    game: Game
    cells: int
    engine: Engine  # for the gains; the search itself is always direct
    measuring: Measuring
    counts: tuple[tuple[str, int], ...]

    def for_structure(self, template: Model) -> "_EquilibratingTiles":
        gaining, closed = self.game.work(template, dict(self.counts), self.measuring.method)
        require_untraced("a value that the gain reads", closed)
        measure = self.measuring.for_structure(template)
        settling = Settling(gaining, self.game.paths, self.game.bounds, self.cells, self.engine, measure)
        return _EquilibratingTiles(settling, gaining.key + measure.digest)

    def variables(self, queue: Model) -> dict[str, Variable]:
        paths, places = self.game.paths, tuple(map(str, range(MOST_LISTED)))
        variables = {path: Variable(f"{path} at the greatest stable equilibrium") for path in paths}
        variables |= self.measuring.variables(queue) | {"equilibria": Variable("how many equilibria were found")}
        variables |= {LISTED + path: Variable(f"{path} at each equilibrium", DIMENSION, places) for path in paths}
        return variables | {"stable": Variable("whether the equilibrium is stable", DIMENSION, places)}

    def attrs(self, queue: Model) -> dict[str, str]:
        game, method = self.game, self.measuring.method
        over = "; ".join(f"{path} in [{b.low!r}, {b.high!r}]" for path, b in zip(game.paths, game.bounds, strict=True))
        gain = game.work(prepared(queue), dict(self.counts), method)[0].key
        return {"method": method, "over": over, "search": f"a scan of {self.cells} cells", "objective": gain}


@dataclass(frozen=True)
class _EquilibratingTiles(TileTask):
    settling: Settling
    key: str

    def __call__(self, tile: Model, tol: Scalar) -> Results:
        x, results, found = self.settling(Situation(tile), tol)  # type: ignore[arg-type]
        for path, value, listed in zip(self.settling.paths, x, found.listed, strict=True):
            results |= {path: value, LISTED + path: listed}
        return results | {"equilibria": found.number, "stable": found.stable}

    def compile_seconds(self, queue: Model) -> float:
        return math.inf

    @property
    def digest(self) -> str:
        return self.key
