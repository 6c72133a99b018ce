"""A steady state in a tile, and the work of finding one, or a distribution, at every point of a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from qjax.backend.arrays import stop_gradient, xp
from qjax.backend.derivatives import without_slopes
from qjax.backend.shapes import Lanes, Scalar
from qjax.backend.tiles import DIRECT_NUMBERS
from qjax.core.measures import MEASURE_SLACK, SLOPE_SLACK, Estimate
from qjax.core.solution import Solution
from qjax.core.solvable import Solvable
from qjax.core.status import Remarks
from qjax.core.time_measures import of_times_in, times_among
from qjax.core.verdicts import Found, judged, within_the_cache

SHORTEST_COMPILED_PMF = 64  # and above it powers of 2, so that few sizes compile


def solve_tile(tile: Solvable, tol: Scalar, method: str, names: Sequence[str]) -> Solution:
    """The named measures in each lane of a tile: the plain function under `solve`, sweeps and searches."""
    return _solved(tile, tol, method, names)[0]


def _solved(tile: Solvable, tol: Scalar, method: str, names: Sequence[str]) -> tuple[Solution, Remarks]:
    def compute(tile: Solvable, lanes_tol: Lanes) -> Found:
        measures, error, errors, conditioning, remarks = tile._estimate(method, tol)
        if asked := times_among(tile, names):
            of_times, worst = of_times_in(tile, asked, error, lanes_tol)
            measures, error = measures | of_times, xp.maximum(error, worst)
        # In a sweep over an integer, some points of a chain may lack a phase or a flow that others have.
        lacking = {name for name in names if name not in measures and name.startswith(("share_", "flow_"))}
        wanted = [name for name in names if name != "traffic_intensity"]
        measures = {name: xp.zeros_like(error) if name in lacking else measures[name] for name in wanted}
        errors = {name: x for name, x in (errors or {}).items() if name in measures}
        return Found(Estimate(measures, *stop_gradient((error, errors, conditioning))), error, remarks)

    def solve(tile: Solvable, tol: Scalar) -> tuple[Solution, Remarks]:
        (measures, _, errors, conditioning, _), load, status, error, remarks = judged(compute, tile, tol, tol)
        for name, own in (errors or {}).items():
            lost = own > MEASURE_SLACK * tol
            measures[name] = without_slopes(lost, xp.where(lost, np.nan, measures[name]))
        if conditioning is not None:
            measures = without_slopes(conditioning.slope_error(stop_gradient(load)) > SLOPE_SLACK * tol, measures)
        return Solution({name: measures.get(name, load) for name in names}, status, error, method), remarks

    return within_the_cache(solve, tile, tol, tile._breadth())


def compile_seconds(model: Solvable, method: str, names: Sequence[str] = ()) -> float:
    """For a solve that gives the named measures, and perhaps others."""
    return model._compile_seconds(method) + (model._time_compile_seconds() if times_among(model, names) else 0)


@dataclass(frozen=True)
class Solving:
    """The work of `solve`: the named results, then the status and the error."""

    method: str
    names: tuple[str, ...]

    def __call__(self, tile: Any, tol: Scalar) -> tuple[list[Array], Remarks]:
        solution, remarks = _solved(tile, tol, self.method, self.names)
        return jax.tree.leaves(solution), remarks

    def compile_seconds(self, model: Any) -> float:
        return model._compile_seconds(self.method)

    def for_compiling(self) -> Self:
        return self


@dataclass(frozen=True)
class Tabulating:
    """The work of a distribution: the `count` probabilities that `find(tile, cells, tol)` gives, and the status."""

    find: Callable[[Any, Any, Scalar], Found]
    cells: Any
    count: int

    def __call__(self, tile: Any, tol: Scalar) -> tuple[list[Array], Remarks]:
        def solve(tile: Solvable, part: Scalar) -> tuple[list[Array], Remarks]:
            verdict = judged(lambda lanes: self.find(lanes, self.cells, tol), tile, part)
            return [verdict.values, verdict.status], verdict.remarks

        cells = min(self.count, DIRECT_NUMBERS // 2)  # so that a point's slopes share its factors in 16 lanes or more
        return within_the_cache(solve, tile, tol, max(tile._breadth(), cells))

    def compile_seconds(self, model: Any) -> float:
        return 2 * model._compile_seconds(model.methods[0])

    def for_compiling(self) -> Self:
        if self.find is not find_pmf:
            return self
        size = max(SHORTEST_COMPILED_PMF, 1 << (self.count - 1).bit_length())
        return replace(self, cells=size, count=size)


def find_pmf(tile: Solvable, size: int, _: Scalar) -> Found:
    return Found(tile._pmf(size), stop_gradient(tile)._estimate().error)
