"""The result of a search for equilibria."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from qjax.backend.pointwise import is_staged, is_traced
from qjax.core.model import Model
from qjax.core.solution import Solution, count_statuses, with_times
from qjax.core.status import Status
from qjax.core.time_measures import time_measure_of
from qjax.equilibria.field import Kind
from qjax.equilibria.search import MOST_LISTED, Survey

if TYPE_CHECKING:
    import xarray as xr

DIMENSION = "equilibrium"

_OBSTACLES = {
    Kind.JUMP: "the gain jumps past 0 at {where}, so no customer is indifferent there",
    Kind.SATURATED: "customers still gain at {where}, beyond which the queue is unstable or cannot be solved",
    Kind.UNKNOWN: "the gain is NaN at {where}, or the queue cannot be solved there; narrow the bounds",
}


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["_values", "_solution", "_survey", "_start"], meta_fields=["_paths"]
)
@dataclass(frozen=True, repr=False, eq=False)
class Equilibrium:
    """The stable equilibrium with the greatest parameters. Unless `status` is `OK`, they and the measures are NaN.

    >>> import qjax
    >>> queue = qjax.models.MultiServer(arrival_rate=1, service_rate=2, servers=1)
    >>> found = qjax.equilibrium(lambda q, s: 4 - s.mean_sojourn, queue, {"arrival_rate": (0, 5)})
    >>> round(found.queue.arrival_rate, 9), found.message
    (1.75, 'the only equilibrium, which is stable')
    """

    _values: list[Array]
    _solution: Solution
    _survey: Survey  # with the points' axes first
    _start: Model
    _paths: tuple[str, ...]

    @property
    def status(self) -> Array:
        """`OK`; `NOT_CONVERGED` if customers come to rest at no equilibrium; or that of the queue where they do."""
        return self._solution.status

    @property
    def error(self) -> Array:
        """The estimated relative error of the steady state at the equilibrium."""
        return self._solution.error

    @property
    def parameters(self) -> dict[str, Array]:
        """The value of each parameter that customers choose."""
        return dict(zip(self._paths, self._values, strict=True))

    @property
    def queue(self) -> Model:
        """The queue with those parameters."""
        values = {path: x if is_traced(x) or np.ndim(x) else float(x) for path, x in self.parameters.items()}
        return self._start._unchecked(values)

    @property
    def solution(self) -> Solution:
        """Its steady state. On a bound where it has none, as when nobody joins, it is that of a point just inside."""
        solution = jax.tree.map(lambda x: x, self._solution)  # a copy
        return with_times(solution, lambda name, t: time_measure_of(self.queue, name, t))

    @property
    def all(self) -> "xr.Dataset":
        """Every equilibrium that was found, in rising order over `equilibrium`: each parameter, and `stable`.

        If the queue holds arrays their axes come first, and a point with fewer equilibria than another ends in NaN.
        """
        import xarray as xr

        found = self._known()
        most = min(int(found.number.max(initial=0)), MOST_LISTED)
        dims = [*(f"dim_{n}" for n in range(found.number.ndim)), DIMENSION]
        columns = {path: found.listed[..., axis, :] for axis, path in enumerate(self._paths)}
        columns["stable"] = found.stable == 1
        return xr.Dataset({name: (dims, x[..., :most]) for name, x in columns.items()})

    @property
    def message(self) -> str:
        """The status in words: if there is no answer, why not."""
        found = self._known()
        if np.ndim(self.status):
            return ", ".join(f"{count:,} {code.name}" for code, count in count_statuses(self.status).items())
        status, kind, count = Status(int(self.status)), Kind(int(found.kind)), int(found.number)
        where = ", ".join(f"{path} = {x:.6g}" for path, x in zip(self._paths, found.x, strict=True))
        listed = f"; only the greatest {MOST_LISTED} are listed" if count > MOST_LISTED else ""
        if status == Status.OK and count == 1:
            return "the only equilibrium, which is stable"
        if status == Status.OK:
            return f"the greatest stable one of {count} equilibria{listed}"
        if kind == Kind.STABLE or status == Status.INVALID:
            return f"at {where}, {status.explanation}"
        if kind in _OBSTACLES:
            return _OBSTACLES[kind].format(where=where)
        if count:
            return f"no equilibrium is stable, of the {count} found{listed}"
        return "no equilibrium was found; the gains may jump, or stay positive up to saturation"

    def _known(self) -> Survey:
        """As plain numbers, which under `grad` alone it has."""
        if is_traced(self._survey) and is_staged(self._survey):
            raise ValueError("under jit or vmap, and in a cost, read an equilibrium's parameters, solution and status")
        return jax.tree.map(lambda x: np.asarray(jax.lax.stop_gradient(x) if is_traced(x) else x), self._survey)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.status):
            return f"Equilibrium(parameters={self.parameters!r}, status={self.status!r})"
        rows: dict[str, Any] = {"status": f"{Status(int(self.status)).name}: {self.message}"}
        if self.status == Status.OK:
            rows |= {path: f"{float(x):.10g}" for path, x in self.parameters.items()}
        width = max(map(len, rows)) + 2
        return "\n".join(f"{name:<{width}}{text}" for name, text in rows.items())
