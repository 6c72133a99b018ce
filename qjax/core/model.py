"""The base of every queueing model."""

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import jax
import numpy as np
from jax import Array

from qjax.backend.engines import Engine, named_engine
from qjax.backend.pointwise import is_traced
from qjax.backend.shapes import Codes
from qjax.core.customer_times import Customers, CustomerTime
from qjax.core.evaluation import at_one_point, at_points
from qjax.core.kinds import tolerance
from qjax.core.lanes import count_points, prepared
from qjax.core.memory import require_room_for_pmf
from qjax.core.names import ArgumentError, fault_in, require_known
from qjax.core.solution import Solution, with_reason, with_times
from qjax.core.solvable import Solvable
from qjax.core.solving import Solving, Tabulating, find_pmf
from qjax.core.status import Remark, Status
from qjax.core.time_distribution import TimeDistribution
from qjax.core.time_measures import customer_time, time_measure_of

# Members whose names a user's parameter, expectation or constant may have, since qjax itself does not call them so.
FREE_NAMES = frozenset(
    {"wait", "sojourn", "in_service", "joint", "transient", "time_until", "walk", "reals", "unchecked"}
)

M = TypeVar("M", bound="Model")


class Model(Solvable):
    """A queue: an immutable pytree of parameters that can be solved. Write your own as a `Chain`.

    >>> import qjax
    >>> isinstance(qjax.models.MultiServer(arrival_rate=4, service_rate=1, servers=5), qjax.Model)
    True
    """

    stability: ClassVar[str]  # the condition, in words
    _instability: ClassVar[str] = ""  # what an `UNSTABLE` point says, if not the usual
    _caps: ClassVar[dict[str, str]] = {}  # by method, the cap that ends it without an answer, in words
    _matrices: ClassVar[tuple[str, ...]] = ()  # results of `solve` that are no measures

    def solve(self, method: str | None = None, tol: float | None = None, *, engine: Engine | None = None) -> Solution:
        """The steady state at every point of the broadcast parameters.

        Args:
            method: one of the model's `methods`; by default the first.
            tol: the largest estimated relative error that counts as `OK`; by default 1e-10, or 1e-4 in float32.
            engine: `"direct"` compiles nothing, and `"compiled"` is quickest once it has. `"auto"`, the default unless
                the variable `QJAX_ENGINE` sets another, takes whichever should finish first.

        >>> import qjax
        >>> solution = qjax.models.MultiServer(arrival_rate=[1, 3], service_rate=2, servers=1).solve()
        >>> solution.mean_in_system.round(9).tolist(), solution.status.tolist()
        ([1.0, nan], [0, 1])
        """
        limit, chosen, method = tolerance(tol), named_engine(engine), self.choose_method(method)
        self._refresh()
        work = Solving(method, (*self.measures, *self._matrices))
        if not self._matrices and isinstance(limit, np.ndarray) and _is_one_plain_point(self):
            (*values, status, error), remark = at_one_point(work, self, limit, chosen)
            status = status.astype(np.int8)
        else:
            results, remark = at_points(work, prepared(self), limit, chosen)
            *values, status, error = on_device(results)
        measures = dict(zip(work.names, values, strict=True))
        solution = Solution(measures, status, error, remark.method or method, self._matrices)
        with_times(solution, functools.partial(time_measure_of, self, tol=tol, engine=engine))
        if not (failure := _lone_failure(self, status, remark)) or failure == Status.INVALID:
            return solution
        if failure == Status.UNSTABLE:
            return with_reason(solution, self._instability)
        return with_reason(solution, remark.reason or self._reason(solution.method, float(error), remark))

    def pmf(self, size: int, tol: float | None = None, *, engine: Engine | None = None) -> Array:
        """P(N = 0), …, P(N = size − 1) on a new last axis, for N the number present. NaN where `solve` is not `OK`.

        Args:
            size: how many probabilities.
            tol, engine: as for `solve`.

        >>> import qjax
        >>> qjax.models.MultiServer(arrival_rate=1, service_rate=2, servers=1).pmf(3).round(9).tolist()
        [0.5, 0.25, 0.125]
        """
        count = max(checked_size(size), 1)
        probabilities = tabulated(self, Tabulating(find_pmf, count, count), tol, engine)
        return on_device([probabilities if probabilities.shape[-1] == size else probabilities[..., : int(size)]])[0]

    def wait(
        self,
        of: Customers = "served",
        tol: float | None = None,
        *,
        given: Callable[..., Any] | None = None,
        line: str | None = None,
        engine: Engine | None = None,
    ) -> TimeDistribution:
        """The law of the time from a customer's arrival until it first reaches a server, in the steady state.

        Args:
            of: `"served"` counts those who are served in the end. `"joined"` counts all who join, and the wait of one
                who gives up ends then.
            given: a function of `(n, phase)`, or for a `System` of `s`, to count only those who arrive in such a state.
            line: in a `System` that has several lines, the variable that counts these customers.
            tol, engine: as for `solve`.

        >>> import qjax
        >>> wait = qjax.models.MultiServer(arrival_rate=21, service_rate=1, servers=20, impatience_rate=0.5).wait()
        >>> round(float(wait.quantile(0.95)), 6), round(float(wait.cdf(0.5)), 6)
        (0.627601, 0.895517)
        """
        return customer_time(self, CustomerTime("wait", of, given, line), tol, engine)

    def sojourn(
        self,
        of: Customers = "served",
        tol: float | None = None,
        *,
        given: Callable[..., Any] | None = None,
        line: str | None = None,
        engine: Engine | None = None,
    ) -> TimeDistribution:
        """The law of the time from a customer's arrival until it leaves, in the steady state.

        Args:
            of: `"served"` counts those who are served, and `"joined"` all who join.
            given, line: as for `wait`.
            tol, engine: as for `solve`.

        >>> import qjax
        >>> round(float(qjax.models.ImpatientVacation(3, 5, 2, 2, 0.5).sojourn().quantile(0.95)), 6)
        1.710794
        """
        return customer_time(self, CustomerTime("sojourn", of, given, line), tol, engine)

    def choose_method(self, method: str | None) -> str:
        """The method that `solve(method)` runs, or a `ValueError` if there is none such for these options.

        Args:
            method: a name, or None for the default.

        >>> import qjax
        >>> qjax.models.ImpatientVacation(4, 5, 2, 2, 0.5).choose_method(None)
        'balance'
        """
        if method is None:
            return self.methods[0]
        require_known(f"{type(self).__name__} method", method, self.methods)
        return method

    def _check(self) -> None:
        if _has_only_scalars(self):
            return
        shapes = {path: value.shape for path, value in self._reals().items() if getattr(value, "shape", ())}
        try:
            np.broadcast_shapes(*shapes.values())
        except ValueError:
            listed = ", ".join(f"{path} {shape}" for path, shape in shapes.items())
            raise ValueError(f"the parameters' shapes do not broadcast together: {listed}") from None

    def _rate_fault(self) -> ValueError | None:
        """At one plain point, a rate that is not allowed is an error, as a parameter out of range is."""
        return None

    def _reason(self, method: str, error: float, remark: Remark) -> str:
        """Why one plain point is `NOT_CONVERGED`, if its solver's `remark` does not say."""
        if math.isfinite(error):
            return "rounding has cost too many digits, as at a load very near 1; a larger tol accepts the rest"
        return self._caps.get(method, "the method has no answer here; try another")

    def _require_rules(self) -> None:
        """Raise a `ValueError` if, with these integers and options, the rules give no one steady state at any rates."""

    def _digest(self) -> str:
        """Of what a user's rules compute now, if they are all that the results depend on."""
        return ""


def require_queue(queue: object) -> None:
    if not isinstance(queue, Model):
        raise ArgumentError(f"the queue must be a model with its parameters given, not {queue!r}")


def checked_size(size: object) -> int:
    if isinstance(size, bool) or not isinstance(size, numbers.Integral) or size < 0:
        raise ValueError(f"size must be a plain whole number at least 0, not {size!r}")
    return int(size)


def _has_only_scalars(model: Model) -> bool:
    """The usual case, which is quick to see."""
    return all(value is None or type(value) in (float, int, str) for value in vars(model).values())


def _is_one_plain_point(model: Model) -> bool:
    if _has_only_scalars(model):
        return True
    return all(type(value) is float for value in model._reals().values()) and not is_traced(model)


def _lone_failure(model: Model, status: Codes, remark: Remark) -> Status | None:
    """The status of one plain point that has no answer. If its rates are at fault, that is raised."""
    if isinstance(status, jax.core.Tracer) or status.ndim or not int(status) or is_traced(model):
        return None
    if int(status) != Status.UNSTABLE and (fault := remark.fault or model._rate_fault()):
        raise fault
    return Status(int(status))


def tabulated(model: Model, work: Tabulating, tol: float | None, engine: Engine | None) -> Array:
    """A distribution at each point, on a new last axis."""
    require_room_for_pmf(work.count, count_points(model))
    model._refresh()
    limit, chosen = tolerance(tol), named_engine(engine)
    (probabilities, status), remark = at_points(work, prepared(model, bound=int), limit, chosen, work.count)
    _lone_failure(model, status, remark)
    return probabilities


def refreshed(model: M) -> M:
    """The model, once all that was made from earlier rules of its class is dropped."""
    model._refresh()
    return model


def rule_fault(model: Model) -> ValueError | None:
    """Why its integers and options make no model with a steady state, if they do not. A `PastLimit` is raised."""
    return fault_in(model._require_rules)


def rules_digest(model: Model) -> str:
    return model._digest()


def on_device(results: Sequence[Array]) -> list[Array]:
    """NumPy's arrays as JAX's. That compiles nothing."""
    hosted = iter(jax.device_put([x for x in results if not isinstance(x, jax.Array)]))
    return [x if isinstance(x, jax.Array) else next(hosted) for x in results]
