"""The equilibrium in each lane of a direct tile: found, differentiated through its equations, and measured."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax.backend import dual
from qjax.backend.arrays import stop_gradient, xp
from qjax.backend.derivatives import jvp, with_implicit_slopes
from qjax.backend.dual import Value
from qjax.backend.engines import Engine
from qjax.backend.loops import only
from qjax.backend.shapes import Floats
from qjax.backend.tiles import count_lanes, distinct, gathered, in_parts, lanes_of
from qjax.core.model import Model
from qjax.core.status import Status
from qjax.equilibria.field import Field, Kind
from qjax.equilibria.game import Gaining, Situation
from qjax.equilibria.search import Survey, survey
from qjax.optimize.box import Bounds

NODES_AT_ONCE = 2**19  # in the scans of the lanes that are searched together

Results = dict[str, Value]  # some measures, `status` and `error`


class Settled(NamedTuple):
    """The parameters, as rows, and the results there. Both are NaN unless the status is `OK`."""

    parameters: Value
    results: Results
    survey: Survey


@dataclass(frozen=True)
class Settling:
    """The work on the tiles of one structure. `measure` gives the results of a tile, and `engine` the gains."""

    gaining: Gaining
    paths: tuple[str, ...]
    bounds: tuple[Bounds, ...]
    cells: int
    engine: Engine
    measure: Callable[[Model, Any], Results]

    def __call__(self, tile: Situation, tol: Floats) -> Settled:
        plain, sloped = stop_gradient(tile), bool(dual.outermost(jax.tree.leaves(tile)))
        field = self._field(plain, tol)
        found = self._survey_of_copies(plain, tol) if sloped else self._survey(plain, tol)
        rests = found.kind == Kind.STABLE
        x = np.where(rests | (found.kind == Kind.UNKNOWN), found.x, np.nan)  # its status tells if a point is invalid
        x = self._with_slopes(field, tile, x) if sloped else x
        results = self._measured(field, tile, x, [field.tolerances.eps**2, *field.tolerances.inside])
        invalid = (found.kind == Kind.UNKNOWN) & (results["status"] == Status.INVALID)
        status = np.where(rests | invalid, results.pop("status"), Status.NOT_CONVERGED).astype(float)
        x, results = only(status == Status.OK, (x, results))
        return Settled(x, results | {"status": status}, found)

    def _field(self, tile: Situation, tol: Floats) -> Field:
        return Field(self.gaining, tile, self.paths, self.bounds, tol, self.engine)

    def _survey(self, tile: Situation, tol: Floats) -> Survey:
        most = NODES_AT_ONCE // (self.cells + 1) ** len(self.paths)
        return in_parts(lambda part: survey(self._field(part, tol), self.cells), tile, most)

    def _survey_of_copies(self, tile: Situation, tol: Floats) -> Survey:
        """Where slopes are wanted a point has a lane for each direction, and one search serves them all."""
        rows = [leaf.reshape(-1, leaf.shape[-1]) for leaf in jax.tree.leaves(tile)]
        _, first, copy = np.unique(distinct(*rows), return_index=True, return_inverse=True)
        return lanes_of(self._survey(lanes_of(tile, first), tol), copy)

    def _with_slopes(self, field: Field, tile: Situation, x: Floats) -> Value:
        """The free gains stay at 0, and a parameter that is on a bound stays there."""
        free, eye = (field.low < x) & (x < field.high), np.eye(len(x))

        def gains(tile: Situation, x: Value) -> Value:
            *values, _ = self.gaining(tile.with_values(self.paths, list(x)), field.tol)[0]  # type: ignore[arg-type]
            return xp.where(free, xp.stack(values), 0)

        at: Value = np.where(free.any(axis=0), x, np.nan)
        if (free.any(axis=0) & field.on_bound(x)).any():  # a free gain may be a limit at the bound of another
            for share in field.tolerances.inside:
                at = np.where(np.isnan(gains(field.tile, at)).any(axis=0), field.inside(x, share), at)
        columns = [jvp(lambda x: gains(field.tile, x), at, unit[:, None] * free)[1] for unit in eye]
        jacobian = np.where(free.T[:, None], np.stack(columns).T, eye)
        regular = (np.abs(np.linalg.det(jacobian)) > 0)[:, None, None]
        inverse = np.where(regular, np.linalg.inv(np.where(regular, jacobian, eye)), np.nan).transpose(1, 2, 0)
        moved = with_implicit_slopes(at, lambda x: gains(tile, x), lambda miss: xp.sum(inverse * miss, axis=1))
        return xp.where(free, x + (moved - at), x)

    def _measured(self, field: Field, tile: Situation, x: Value, shares: Sequence[float]) -> Results:
        """On a bound where the queue has no answer, they are taken inside it, by the first of `shares` with one."""
        results = self.measure(tile.with_values(self.paths, list(x)).model, field.tol)
        results = {name: xp.broadcast_to(value, (count_lanes(x),)) for name, value in results.items()}
        if not shares:
            return results
        inwards = field.inside(dual.plain(x), shares[0]) - dual.plain(x)
        failed = field.on_bound(x) & (results["status"] != Status.OK)
        if not failed.any():
            return results
        kept, again = np.flatnonzero(~failed), np.flatnonzero(failed)
        inner = self._measured(field, lanes_of(tile, again), (x + inwards)[:, again], shares[1:])
        return gathered([lanes_of(results, kept), inner], [kept, again]) if len(kept) else inner
