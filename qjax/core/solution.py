"""The result of a solve."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from qjax.backend.pointwise import is_traced
from qjax.backend.shapes import Codes, Lanes
from qjax.core.customer_times import is_cdf_name, offered_for, time_measure
from qjax.core.display import solution_html
from qjax.core.names import unknown
from qjax.core.status import Status

_Static = tuple[tuple[str, ...], str, tuple[str, ...]]  # the names of the results, the method, and the matrices

OfTimes = Callable[[str, Any], Lanes]  # gives a percentile by its name, or `wait_cdf` or `sojourn_cdf` at a time

# What is often looked for on a solution, and where it is.
_ELSEWHERE = {name: f"call queue.{name}()" for name in ("wait", "sojourn", "pmf", "joint", "marginal", "transient")}
_ELSEWHERE |= dict.fromkeys(
    ("mean_in_queue", "throughput", "mean_wait", "mean_sojourn"), "a Chain has it if it declares in_service and leavers"
)


def count_statuses(status: ArrayLike) -> dict[Status, int]:
    """How many points have each status that occurs."""
    codes = np.asarray(status)
    if codes.size and not np.count_nonzero(codes):  # the usual case, in one pass
        return {Status.OK: codes.size}
    return {code: count for code in Status if (count := int(np.count_nonzero(codes == code.value)))}


class Solution:
    """A model's steady state. Each measure is an attribute, shaped like the broadcast parameters.

    Percentiles of the times of those who are served, such as `wait_p95` and `sojourn_p99_9`, are computed when they are
    read. So are `wait_cdf(t)` and `sojourn_cdf(t)`.

    Attributes:
        measures: every measure, by name.
        status: a `Status` code for each point. Where it is not `OK`, the measures are NaN but for `traffic_intensity`.
        error: the estimated relative error of the mean size and of the normalisation.
        method: the name of the method that ran.
        matrices: the names of further attributes that are no measures, such as a QBD's `R`.

    >>> import qjax
    >>> solution = qjax.models.MultiServer(arrival_rate=1, service_rate=2, servers=1).solve()
    >>> round(float(solution.prob_empty), 9), solution.status == qjax.Status.OK, solution.method
    (0.5, np.True_, 'recursion')
    """

    __slots__ = ("_laws", "_matrices", "_measures", "_reason", "_times", "error", "method", "status")
    _measures: dict[str, Lanes]
    _laws: Mapping[str, Callable[..., Any]]
    _matrices: tuple[str, ...]
    _reason: str
    _times: "OfTimes | None"
    status: Codes
    error: Lanes
    method: str

    def __init__(
        self, measures: Mapping[str, Lanes], status: Codes, error: Lanes, method: str, matrices: tuple[str, ...] = ()
    ) -> None:
        for name, value in zip(
            Solution.__slots__, ({}, matrices, dict(measures), "", None, error, method, status), strict=True
        ):
            object.__setattr__(self, name, value)

    @property
    def measures(self) -> dict[str, Lanes]:
        """Every measure, by name."""
        return {name: value for name, value in self._measures.items() if name not in self._matrices}

    def __getattr__(self, name: str) -> Lanes:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self._measures:
            return self._measures[name]
        if name in self._laws:
            return self._laws[name]  # type: ignore[return-value]
        if not (is_cdf_name(name) or time_measure(name)):
            if name in _ELSEWHERE:
                raise AttributeError(f"this solution has no {name}; {_ELSEWHERE[name]}")
            known = [*self._measures, *offered_for(name), "status", "error", "method"]
            raise AttributeError(unknown("measure", name, known))
        if self._times is None:
            raise AttributeError(f"this solution has come away from its queue; for {name}, use wait() or sojourn()")
        return functools.partial(self._times, name) if is_cdf_name(name) else self._times(name, None)  # type: ignore[return-value]

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Solution is immutable")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._measures]

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._measures, self.status, self.error, self.method, self._matrices)

    def __repr__(self) -> str:
        if is_traced(self) or np.asarray(self.status).dtype.kind not in "iu":
            return f"Solution({self._measures!r}, method={self.method!r})"
        return table_of(self._measures, self.status, self.error, self._reason, method=self.method)

    def _repr_html_(self) -> str | None:
        return solution_html(self)

    def _verdict(self) -> str:
        return _verdict(self.status, self._reason)

    def _flatten_with_keys(self) -> tuple[list[tuple[object, Array]], _Static]:
        values, static = self._flatten()
        names = map(jax.tree_util.GetAttrKey, [*self._measures, "status", "error"])
        return list(zip(names, values, strict=True)), static

    def _flatten(self) -> tuple[list[Array], _Static]:
        return [*self._measures.values(), self.status, self.error], (tuple(self._measures), self.method, self._matrices)

    @classmethod
    def _unflatten(cls, static: _Static, leaves: Iterable[Array]) -> "Solution":
        *values, status, error = leaves
        return cls(dict(zip(static[0], values, strict=True)), status, error, *static[1:])


jax.tree_util.register_pytree_with_keys(Solution, Solution._flatten_with_keys, Solution._unflatten, Solution._flatten)


def with_reason(solution: Solution, reason: str) -> Solution:
    """A solution of one point, which will say this of its status."""
    object.__setattr__(solution, "_reason", reason)
    return solution


def with_times(solution: Solution, times: OfTimes) -> Solution:
    """The solution, which can now give measures of a customer's times. It loses that as a pytree or a pickle."""
    object.__setattr__(solution, "_times", times)
    return solution


def with_laws(solution: Solution, laws: Mapping[str, Callable[..., Any]]) -> Solution:
    """A transient, which now has these methods, such as `pmf`. It loses them as a pytree or a pickle."""
    object.__setattr__(solution, "_laws", laws)
    return solution


def explanation(solution: Solution, status: Status) -> str:
    return solution._reason or status.explanation


def table_of(results: Mapping[str, Lanes], status: Codes, error: Lanes, reason: str = "", **more: str) -> str:
    """Results as lines of text, followed by the status and the error."""
    rows = {name: _shown(value, 10) for name, value in results.items()}
    rows |= {"status": _verdict(status, reason), "error": _shown(error, 2), **more}
    width = max(map(len, rows)) + 2
    return "\n".join(f"{name:<{width}}{text}".replace("\n", "\n" + " " * width) for name, text in rows.items())


def _verdict(status: Codes, reason: str) -> str:
    lines = [
        (f"{count:,} " if np.ndim(status) else "") + code.name + (f": {reason or code.explanation}" if code else "")
        for code, count in count_statuses(status).items()
    ]
    return "\n".join(lines)


def _shown(value: object, digits: int) -> str:
    formatter: Any = {"float_kind": lambda x: f"{x:.{digits}g}"}
    return np.array2string(np.asarray(value), formatter=formatter, threshold=12, edgeitems=2, max_line_width=96)
