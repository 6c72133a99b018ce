"""Running a solver in the lanes that can have an answer, and judging what it finds."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qjax.backend.arrays import is_direct, stop_gradient, xp
from qjax.backend.derivatives import flat_where_failed
from qjax.backend.loops import only
from qjax.backend.shapes import Codes, Lanes, PyTree, Scalar, Series
from qjax.backend.tiles import DIRECT_NUMBERS, in_parts
from qjax.core.status import Remarks, Status

Tile = TypeVar("Tile")
Result = TypeVar("Result")


class Found(NamedTuple):
    """What a solver gives in each lane, and its relative error."""

    values: PyTree
    error: Lanes
    remarks: Remarks = None


class Verdict(NamedTuple):
    """The values are NaN unless the status is `OK`."""

    values: PyTree
    load: Lanes
    status: Codes
    error: Lanes
    remarks: Remarks


def judged(compute: Callable[..., Found], tile: Any, tol: Scalar, *more: Series) -> Verdict:
    """`compute(tile, *more)` in the valid, stable lanes of a `Solvable`."""

    def traced(given: tuple[Any, ...]) -> tuple[PyTree, Lanes]:
        return compute(*given)[:2]

    valid = tile._in_range()
    load = xp.where(valid, only(valid, tile)._load(), np.nan)
    unstable = valid & tile._unstable(load)
    solvable = valid & ~unstable
    given = only(solvable, (tile, *more))
    values, error, remarks = compute(*given) if is_direct() else Found(*flat_where_failed(traced)(given))
    error = stop_gradient(xp.where(solvable, xp.where(error >= 0, error, np.inf), np.nan))
    failure = xp.where(valid, xp.where(unstable, Status.UNSTABLE, Status.NOT_CONVERGED), Status.INVALID)
    status = xp.where(error <= tol, Status.OK, failure).astype(np.int8)
    return Verdict(only(error <= tol, values), load, status, error, remarks)


def within_the_cache(function: Callable[[Tile, Scalar], Result], tile: Tile, tol: Scalar, breadth: int) -> Result:
    """`function(tile, tol)`; directly, for as many lanes at once as suit a `breadth` of so many numbers in each."""
    if not is_direct():
        return function(tile, tol)
    return in_parts(lambda part: function(*part), (tile, np.atleast_1d(tol)), 8 * DIRECT_NUMBERS // breadth)  # type: ignore[arg-type]
