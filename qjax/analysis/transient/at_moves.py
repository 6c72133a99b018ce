"""The law of the state just before, or just after, the moves of one name: what arrivals or departures see."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jax import Array

from qjax.analysis.transient.cells import Cells
from qjax.analysis.transient.scenario import AtMoves, sample_of
from qjax.analysis.transient.starts import NO_STEADY_STATE, steady_laws
from qjax.backend import dual
from qjax.backend.arrays import is_direct, on_numpy, scattered, stop_gradient, xp
from qjax.backend.engines import Engine, named_engine
from qjax.backend.host import on_host
from qjax.backend.loops import only
from qjax.backend.pointwise import is_traced
from qjax.backend.shapes import Lanes, Scalar, Series
from qjax.backend.tiles import count_lanes
from qjax.core.evaluation import at_points
from qjax.core.kinds import tolerance
from qjax.core.lanes import count_points, prepared
from qjax.core.memory import require_room_for_pmf
from qjax.core.model import Model
from qjax.core.names import ArgumentError, unknown
from qjax.core.status import Remark, Remarks, remarks_for
from qjax.markov.finite.sums import Sums
from qjax.rules.watch import warn_the_user


def named_moves(queue: Any, before: object = None, after: object = None) -> AtMoves | None:
    """From a user's arguments, checked."""
    if before is None and after is None:
        return None
    if before is not None and after is not None:
        raise ArgumentError("give before or after, not both")
    queue._refresh()
    with on_numpy():
        known = sample_of(prepared(queue, bound=int))._dynamics().move_names()
    if not isinstance(name := after if before is None else before, str) or name not in known:
        advice = f"its named moves are {', '.join(map(repr, known))}" if known else "it has no named moves"
        raise ArgumentError(f"{type(queue).__name__} has an {unknown('move', name, known).partition(';')[0]}; {advice}")
    return AtMoves(name, before is None)


def law_at_moves(queue: Model, moves: AtMoves, cells: Cells, tol: float | None, engine: Engine | None) -> Array:
    """At each point, on new last axes."""
    require_room_for_pmf(math.prod(cells.shape), count_points(queue))
    (law, error), remark = at_points(
        _AtMoves(moves, cells), prepared(queue, bound=int), tolerance(tol), named_engine(engine)
    )
    if not (is_traced(error) or error.ndim or error < np.inf):
        if fault := queue._rate_fault():
            raise fault
        if remark.reason not in ("", NO_STEADY_STATE):
            warn_the_user(f"{remark.reason}, so its law is NaN")
    return law.reshape(*law.shape[:-1], *cells.shape)


@dataclass(frozen=True)
class _AtMoves:
    """The work of such a law."""

    moves: AtMoves
    cells: Cells

    def __call__(self, tile: Any, tol: Scalar) -> tuple[list[Array], Remarks]:
        given = tile, xp.reshape(tol, -1)
        if is_direct():
            return self._direct(*given)
        law, error = on_host(lambda x: self._direct(*x)[0], given, [(math.prod(self.cells.shape),), ()])
        return [law, stop_gradient(error)], None

    def _direct(self, tile: Any, tol: Lanes) -> tuple[list[Array], Remarks]:
        count, cells, limit = (
            count_lanes(tile),
            math.prod(self.cells.shape),
            float(np.nanmin(dual.plain(tol), initial=1)),
        )
        reach = self.cells.farthest(tile._dynamics().initial(None).states)
        parts, places, error, remarks = list[Series](), [], np.full(count, np.inf), remarks_for(count)
        for found in steady_laws(tile, count, limit, self.moves, reach):
            if found.law is None or found.table is None or found.dynamics is None:
                remarks[found.lanes] = Remark(found.reason)
                continue
            parts.append(Sums(self.cells.of_states(found.dynamics, found.table), cells + 1)(found.law.p)[:cells])
            places.append((slice(None), found.lanes))
            error[found.lanes] = found.error
        return [only(error <= limit, scattered(parts, places, (cells, count))), xp.asarray(error)], remarks

    def compile_seconds(self, model: Any) -> float:
        return math.inf  # it is done on NumPy in either engine

    def for_compiling(self) -> Self:
        return self
