"""The base of every queueing model."""

import abc
import functools
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar, get_args

import jax
import numpy as np
from jax import Array

from qjax.backend.arrays import is_direct, stop_gradient, working_dtype, xp
from qjax.backend.derivatives import by_forward_jacobian, flat_where_failed, without_slopes
from qjax.backend.engines import Engine, named_engine
from qjax.backend.loops import every, only
from qjax.backend.pointwise import is_traced, points_shape
from qjax.backend.shapes import Codes, Lanes, Mask, Real, Scalar, Series
from qjax.backend.tiles import DIRECT_NUMBERS, in_parts
from qjax.core.customer_times import Customers, CustomerTime, Event
from qjax.core.evaluation import at_one_point, at_points
from qjax.core.kinds import POSITIVE, Padded
from qjax.core.lanes import leaf_ranks, prepared
from qjax.core.measures import COMMON_MEASURES, MEASURE_SLACK, SLOPE_SLACK, Estimate
from qjax.core.memory import require_room_for_pmf
from qjax.core.names import fault_in, require_known
from qjax.core.record import Record
from qjax.core.solution import Solution, with_reason, with_times
from qjax.core.status import Status
from qjax.core.survival import Answers, Ask, Survival, answers
from qjax.core.time_distribution import TimeDistribution
from qjax.core.time_measures import of_times_in, time_measure_of, times_among

SHORTEST_COMPILED_PMF = 64  # and above it powers of 2, so that few sizes compile

# Members whose names a user's parameter, expectation or constant may have, since qjax itself does not call them so.
FREE_NAMES = frozenset(
    {"wait", "sojourn", "in_service", "joint", "transient", "time_until", "walk", "reals", "unchecked"}
)

Solver = TypeVar("Solver", bound=Callable[[Any], Estimate])
Values = TypeVar("Values")
M = TypeVar("M", bound="Model")


def declares_method(*names: str) -> Callable[[Solver], Solver]:
    """Mark the function of a tile that runs when a user asks for one of these methods."""

    def mark(solver: Solver) -> Solver:
        solver._method_names = names  # type: ignore[attr-defined]
        return solver

    return mark


@functools.cache
def _solvers(cls: type["Model"]) -> dict[str, str]:
    """By method, the name of its solver, which a subclass may override."""
    members = (item for base in reversed(cls.__mro__) for item in vars(base).items())
    return {method: name for name, member in members for method in getattr(member, "_method_names", ())}


class Model(Record, abc.ABC):
    """A queue: an immutable pytree of parameters that can be solved. Write your own as a `Chain`.

    >>> import qjax
    >>> isinstance(qjax.models.MultiServer(arrival_rate=4, service_rate=1, servers=5), qjax.Model)
    True
    """

    # A subclass declares its parameters as annotations. It implements `_load` and `_pmf`, and marks a solver for each
    # of its `methods` with `declares_method`. Those see a tile, in which the lanes that have no answer are NaN.

    methods: ClassVar[tuple[str, ...]]  # the first is the default
    measures: ClassVar[dict[str, str]] = COMMON_MEASURES  # name: meaning
    stability: ClassVar[str]  # the condition, in words
    bounded: ClassVar[bool] = False  # a bounded queue is stable at any load
    _caps: ClassVar[dict[str, str]] = {}  # by method, the cap that ends it without an answer, in words
    _compiles_in: ClassVar[float] = 0.8  # seconds, for `_compile_seconds`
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
        work = _Solving(method, (*self.measures, *self._matrices))
        if not self._matrices and isinstance(limit, np.ndarray) and _is_one_plain_point(self):
            *values, status, error = at_one_point(work, self, limit, chosen)
            status = status.astype(np.int8)
        else:
            *values, status, error = _on_device(at_points(work, prepared(self), limit, chosen))
        solution = Solution(dict(zip(work.names, values, strict=True)), status, error, method, self._matrices)
        with_times(solution, functools.partial(time_measure_of, self, tol=tol, engine=engine))
        if _is_one_failure(self, status):
            self._raise_for_rates()
            return solution if status == Status.INVALID else with_reason(solution, self._reason(method, float(error)))
        return solution

    def pmf(self, size: int, tol: float | None = None, *, engine: Engine | None = None) -> Array:
        """P(N = 0), …, P(N = size − 1) on a new last axis, for N the number present. NaN where `solve` is not `OK`.

        Args:
            size: how many probabilities.
            tol, engine: as for `solve`.

        >>> import qjax
        >>> qjax.models.MultiServer(arrival_rate=1, service_rate=2, servers=1).pmf(3).round(9).tolist()
        [0.5, 0.25, 0.125]
        """
        if isinstance(size, bool) or not isinstance(size, numbers.Integral) or size < 0:
            raise ValueError(f"size must be a plain whole number at least 0, not {size!r}")
        size, model = int(size), prepared(self, bound=int)
        require_room_for_pmf(size, math.prod(points_shape(jax.tree.leaves(model), leaf_ranks(model))))
        self._refresh()
        probabilities, status = at_points(_Distribution(max(size, 1)), model, tolerance(tol), named_engine(engine))
        if _is_one_failure(self, status):
            self._raise_for_rates()
        return _on_device([probabilities if probabilities.shape[-1] == size else probabilities[..., :size]])[0]

    def wait(
        self, of: Customers = "served", tol: float | None = None, *, engine: Engine | None = None
    ) -> TimeDistribution:
        """The law of the time from a customer's arrival until it first reaches a server, in the steady state.

        Args:
            of: `"served"` counts those who are served in the end. `"joined"` counts all who join, and the wait of one
                who gives up ends then.
            tol, engine: as for `solve`.

        >>> import qjax
        >>> wait = qjax.models.MultiServer(arrival_rate=21, service_rate=1, servers=20, impatience_rate=0.5).wait()
        >>> round(float(wait.quantile(0.95)), 6), round(float(wait.cdf(0.5)), 6)
        (0.627601, 0.895517)
        """
        return self._distribution("wait", of, tol, engine)

    def sojourn(
        self, of: Customers = "served", tol: float | None = None, *, engine: Engine | None = None
    ) -> TimeDistribution:
        """The law of the time from a customer's arrival until it leaves, in the steady state.

        Args:
            of: `"served"` counts those who are served, and `"joined"` all who join.
            tol, engine: as for `solve`.

        >>> import qjax
        >>> round(float(qjax.models.ImpatientVacation(3, 5, 2, 2, 0.5).sojourn().quantile(0.95)), 6)
        1.710794
        """
        return self._distribution("sojourn", of, tol, engine)

    def _distribution(self, event: Event, of: Customers, tol: float | None, engine: Engine | None) -> TimeDistribution:
        require_known("choice of customers", of, get_args(Customers))
        self._refresh()
        self._require_times(event)
        return TimeDistribution(self, tolerance(tol), CustomerTime(event, of), named_engine(engine))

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

    @abc.abstractmethod
    def _load(self) -> Lanes:
        """The traffic intensity in each lane."""

    @abc.abstractmethod
    def _pmf(self, size: int) -> Series:
        """The first `size` probabilities of N, by lanes."""

    def _survival(self, time: CustomerTime) -> Survival:
        """The law of one of a customer's times in each lane. It need pass only forward derivatives."""
        raise NotImplementedError

    def _has_own_times(self) -> bool:
        return type(self)._survival is not Model._survival

    def _require_times(self, event: Event) -> None:
        """Raise a `ValueError` that says why, unless the model has a customer's times."""
        if not self._has_own_times():
            raise ValueError(f"{type(self).__name__} gives no waits or sojourns; write it as a Chain")

    def _time(self, time: CustomerTime, ask: Ask, at: Series) -> Answers:
        """What is asked of one of a customer's times. By default it is read from `_survival`."""

        def find(asked: tuple[Model, Series]) -> Answers:
            return answers(asked[0]._survival(time), ask, asked[1])

        return by_forward_jacobian(find)((self, at))

    def _error_under_times(self) -> Real:
        """That of the steady state, unless `_time` has counted it."""
        return stop_gradient(self)._estimate(self._default_method()).error

    def _time_compile_seconds(self) -> float:
        return 2 + self._compile_seconds(self.methods[0])

    def _time_or_nan(
        self, tol: Scalar, find: Callable[[Self, Series], Answers], at: Series
    ) -> tuple[Series, Codes, Lanes]:
        """The values of `find(tile, at)`, which are NaN unless they are right; the status; and the error."""

        def compute(tile: Self, at: Series) -> tuple[tuple[Series, Series], Lanes]:
            values, errors, error = find(tile, at)
            return (values, stop_gradient(errors)), error

        def solve(part: tuple[Any, Scalar]) -> tuple[Series, Codes, Lanes]:
            (tile, at), tol = part
            (values, errors), _, status, error = tile._answer(tol, compute, at)
            return only(errors <= tol, values), status, error

        return _within_the_cache(solve, (self, at), tol, max(self._breadth(), len(at)))  # type: ignore[arg-type]

    def _unstable(self, load: Lanes) -> Mask:
        """The lanes in which the queue grows without bound, given their `load`."""
        return xp.zeros_like(load, bool) if self._is_bounded() else load >= 1

    def _is_bounded(self) -> bool:
        return self.bounded

    def _default_method(self) -> str:
        return self.methods[0]

    def _in_range(self) -> Mask:
        return every(kind.holds(stop_gradient(x) if is_direct() else x) for _, kind, x in self._walk() if x is not None)

    def _check(self) -> None:
        if _has_only_scalars(self):
            return
        shapes = {path: value.shape for path, value in self._reals().items() if getattr(value, "shape", ())}
        try:
            np.broadcast_shapes(*shapes.values())
        except ValueError:
            listed = ", ".join(f"{path} {shape}" for path, shape in shapes.items())
            raise ValueError(f"the parameters' shapes do not broadcast together: {listed}") from None

    def _raise_for_rates(self) -> None:
        """At one plain point, a rate that is not allowed is an error, as a parameter out of range is."""

    def _reason(self, method: str, error: float) -> str:
        """Why one plain point is `NOT_CONVERGED`."""
        if math.isfinite(error):
            return "rounding has cost too many digits, as at a load very near 1; a larger tol accepts the rest"
        return self._caps.get(method, "the method has no answer here; try another")

    def _require_rules(self) -> None:
        """Raise a `ValueError` if, with these integers and options, the rules give no one steady state at any rates."""

    def _refresh(self) -> None:
        """Drop whatever was made from a user's rules, if they have changed since."""

    def _digest(self) -> str:
        """Of what a user's rules compute now, if they are all that the results depend on."""
        return ""

    def _compile_seconds(self, method: str) -> float:
        """About how long the first compiled solve takes, on the machine of `engines.YARDSTICK`."""
        return self._compiles_in

    def _breadth(self) -> int:
        """About how many numbers a lane of a tile has in a solver's largest array."""
        bounds = (value.bound for path, _, value in self._walk() if isinstance(value, Padded) and "." in path)
        return max([1, *bounds, *(math.prod(leaf.shape[:-1]) for leaf in jax.tree.leaves(self))])

    def _answer(
        self, tol: Scalar, compute: Callable[..., tuple[Values, Lanes]], *more: Series
    ) -> tuple[Values, Lanes, Codes, Lanes]:
        """Run `compute(tile, *more)` in the valid, stable lanes. Returns its values, the load, status and error."""
        valid = self._in_range()
        load = xp.where(valid, only(valid, self)._load(), np.nan)
        unstable = valid & self._unstable(load)
        solvable = valid & ~unstable

        def of_all(given: tuple[Any, ...]) -> tuple[Values, Lanes]:
            return compute(*given)

        values, error = flat_where_failed(of_all)(only(solvable, (self, *more)))
        error = stop_gradient(xp.where(solvable, xp.where(error >= 0, error, np.inf), np.nan))
        failure = xp.where(valid, xp.where(unstable, Status.UNSTABLE, Status.NOT_CONVERGED), Status.INVALID)
        status = xp.where(error <= tol, Status.OK, failure).astype(np.int8)
        return only(error <= tol, values), load, status, error

    def _estimate(self, method: str) -> Estimate:
        found = getattr(self, _solvers(type(self))[method])()
        error = found.error if found.conditioning is None else xp.maximum(found.error, found.conditioning.error)
        error = xp.where(xp.isfinite(found.measures["mean_in_system"]), error, np.inf)
        measures = {name: x if xp.ndim(x) else xp.full_like(error, x) for name, x in found.measures.items()}
        return found._replace(measures=measures, error=error)


def _has_only_scalars(model: Model) -> bool:
    """The usual case, which is quick to see."""
    return all(value is None or type(value) in (float, int, str) for value in vars(model).values())


def _is_one_plain_point(model: Model) -> bool:
    if _has_only_scalars(model):
        return True
    return all(type(value) is float for value in model._reals().values()) and not is_traced(model)


def _is_one_failure(model: Model, status: Codes) -> bool:
    if isinstance(status, jax.core.Tracer) or status.ndim:
        return False
    return int(status) in (Status.INVALID, Status.NOT_CONVERGED) and not is_traced(model)


def tolerance(tol: object) -> Any:
    """`tol` checked, or the default for the working precision, as an array."""
    dtype = working_dtype()
    if tol is None:
        return np.asarray(1e-10 if dtype == np.float64 else 1e-4, dtype)
    if np.ndim(number := POSITIVE.convert("tol", tol)):
        raise ValueError("tol must be one number, not an array")
    return number if is_traced(number) else np.asarray(number, dtype)


def refreshed(model: M) -> M:
    """The model, once all that was made from earlier rules of its class is dropped."""
    model._refresh()
    return model


def rule_fault(model: Model) -> ValueError | None:
    """Why its integers and options make no model with a steady state, if they do not. A `PastLimit` is raised."""
    return fault_in(model._require_rules)


def rules_digest(model: Model) -> str:
    return model._digest()


def compile_seconds(model: Model, method: str, names: Sequence[str] = ()) -> float:
    """For a solve that gives the named measures, and perhaps others."""
    return model._compile_seconds(method) + (model._time_compile_seconds() if times_among(model, names) else 0)


def solve_tile(tile: Model, tol: Scalar, method: str, names: Sequence[str]) -> Solution:
    """The named measures in each lane of a tile: the plain function under `solve`, sweeps and searches."""

    def compute(tile: Model) -> tuple[Estimate, Lanes]:
        measures, error, errors, conditioning = tile._estimate(method)
        if asked := times_among(tile, names):
            of_times, worst = of_times_in(tile, asked, error)
            measures, error = measures | of_times, xp.maximum(error, worst)
        # In a sweep over an integer, some points of a chain may lack a phase or a flow that others have.
        lacking = {name for name in names if name not in measures and name.startswith(("share_", "flow_"))}
        wanted = [name for name in names if name != "traffic_intensity"]
        measures = {name: xp.zeros_like(error) if name in lacking else measures[name] for name in wanted}
        errors = {name: x for name, x in (errors or {}).items() if name in measures}
        return Estimate(measures, *stop_gradient((error, errors, conditioning))), error

    def solve(part: tuple[Model, Scalar]) -> Solution:
        tile, tol = part
        (measures, _, errors, conditioning), load, status, error = tile._answer(tol, compute)
        for name, own in (errors or {}).items():
            lost = own > MEASURE_SLACK * tol
            measures[name] = without_slopes(lost, xp.where(lost, np.nan, measures[name]))
        if conditioning is not None:
            measures = without_slopes(conditioning.slope_error(stop_gradient(load)) > SLOPE_SLACK * tol, measures)
        return Solution({name: measures.get(name, load) for name in names}, status, error, method)

    return _within_the_cache(solve, tile, tol, tile._breadth())


def _within_the_cache(
    function: Callable[[tuple[Model, Scalar]], Values], tile: Model, tol: Scalar, breadth: int
) -> Values:
    if not is_direct():
        return function((tile, tol))
    return in_parts(function, (tile, np.atleast_1d(tol)), 8 * DIRECT_NUMBERS // breadth)  # type: ignore[arg-type]


def _on_device(results: Sequence[Array]) -> list[Array]:
    """NumPy's arrays as JAX's. That compiles nothing."""
    hosted = iter(jax.device_put([x for x in results if not isinstance(x, jax.Array)]))
    return [x if isinstance(x, jax.Array) else next(hosted) for x in results]


@dataclass(frozen=True)
class _Solving:
    """The work of `solve`: the named results, then the status and the error."""

    method: str
    names: tuple[str, ...]

    def __call__(self, tile: Any, tol: Scalar) -> list[Array]:
        return jax.tree.leaves(solve_tile(tile, tol, self.method, self.names))

    def compile_seconds(self, model: Any) -> float:
        return model._compile_seconds(self.method)

    def for_compiling(self) -> Self:
        return self


@dataclass(frozen=True)
class _Distribution:
    """The work of `pmf`: the probabilities, and the status."""

    size: int

    def __call__(self, tile: Any, tol: Scalar) -> list[Array]:
        def compute(tile: Model) -> tuple[Series, Lanes]:
            return tile._pmf(self.size), stop_gradient(tile)._estimate(tile._default_method()).error

        def solve(part: tuple[Model, Scalar]) -> list[Array]:
            probabilities, _, status, _ = part[0]._answer(part[1], compute)
            return [probabilities, status]

        return _within_the_cache(solve, tile, tol, max(tile._breadth(), self.size))

    def compile_seconds(self, model: Any) -> float:
        return 2 * model._compile_seconds(model.methods[0])

    def for_compiling(self) -> "_Distribution":
        return _Distribution(max(SHORTEST_COMPILED_PMF, 1 << (self.size - 1).bit_length()))
