"""`transient` and `time_until`: what every model that is a Markov chain can say of its way through time."""

import inspect
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from qjax.analysis.transient.adjoint import Direction
from qjax.analysis.transient.at_moves import law_at_moves, named_moves
from qjax.analysis.transient.cells import BySize, Cells
from qjax.analysis.transient.dynamics import Condition, Dynamics, StateLaw
from qjax.analysis.transient.first_passage import FirstPassage, PassageAnswers
from qjax.analysis.transient.projection import Crossing, Projection, Wanted, count_rows
from qjax.analysis.transient.scenario import STEADY, Changes, Scenario, closed_at_zero, sample_of, scenario_of
from qjax.analysis.transient.scheduled_passage import ScheduledPassage
from qjax.analysis.transient.starts import starts_of
from qjax.backend import dual
from qjax.backend.adjoints import Linearized, WithAdjoint
from qjax.backend.arrays import is_direct, on_numpy, scattered, stop_gradient, xp
from qjax.backend.engines import Engine, named_engine
from qjax.backend.host import on_host
from qjax.backend.loops import only
from qjax.backend.pointwise import is_staged, is_traced, points_shape
from qjax.backend.shapes import Codes, Flags, Floats, Integers, Lanes, Mask, Scalar, Series
from qjax.backend.tiles import count_lanes, distinct, in_every_lane, in_groups, lanes_of
from qjax.core.evaluation import Evaluated, at_points
from qjax.core.kinds import Kind, as_numbers, tolerance
from qjax.core.lanes import leaf_paths, leaf_ranks, prepared
from qjax.core.memory import require_memory
from qjax.core.model import Model, checked_size, on_device, refreshed
from qjax.core.names import ArgumentError
from qjax.core.record import Record
from qjax.core.solution import Solution, with_laws, with_reason
from qjax.core.status import Remark, Remarks, Status, remarks_for
from qjax.core.steps import Steps
from qjax.core.survival import Ask
from qjax.core.time_distribution import Held, HeldRow, TimeDistribution
from qjax.rules.chain.declaration import Rules
from qjax.rules.clocks import require_stages
from qjax.rules.watch import warn_the_user

METHOD = "transient"
COPIES = 3  # of the results, that exist at once
FEWEST_STEPS = 8  # of a schedule, for each point, from which a pass backwards is quicker than a direction for each


class Outcome(NamedTuple):
    values: Series
    error: Floats
    failure: Integers  # the status, should the error be too large
    remarks: Remarks = None


Solve = Callable[[Scenario, Series, float], Outcome]  # of a scenario, some rows, and `tol`


class Evolving(Model):
    """A model that can be asked about its way through time. Those that are Markov chains answer."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "transitions" in vars(cls) and not issubclass(cls, Rules) and not hasattr(cls, "moves"):
            warn_the_user(f"{cls.__name__}.transitions is not used, since its parent has no rules; subclass qjax.Chain")
        for name in "leavers", "resumes", "restarts":
            if isinstance(vars(cls).get(name[:-1]), str | tuple | list | set | dict) and not hasattr(cls, name):
                warn_the_user(f"{cls.__name__}.{name[:-1]} is not used; the declaration is called {name}")

    def pmf(
        self,
        size: int,
        tol: float | None = None,
        *,
        before: str | None = None,
        after: str | None = None,
        engine: Engine | None = None,
    ) -> Array:
        """P(N = 0), …, P(N = size − 1) on a new last axis, for N the number present. NaN where `solve` is not `OK`.

        Args:
            size: how many probabilities.
            before, after: the name of a move, for the law that such moves find, or leave behind.
            tol, engine: as for `solve`.

        >>> import qjax
        >>> queue = qjax.models.PhaseTypeQueue(qjax.Gamma(2, shape=2), qjax.Exponential(1))
        >>> [round(float(queue.pmf(1, **when)[0]), 4) for when in ({}, {"before": "arrival"})]
        [0.5, 0.618]
        """
        if (moves := named_moves(self, before, after)) is None:
            return super().pmf(size, tol, engine=engine)
        return on_device([law_at_moves(self, moves, BySize((checked_size(size),)), tol, engine)])[0]

    def transient(
        self,
        times: ArrayLike | Sequence[float],
        start: object = None,
        schedule: Mapping[str, Steps] | None = None,
        tol: float | None = None,
        *,
        engine: Engine | None = None,
    ) -> Solution:
        """The measures that are averages over states, at some instants. The queue need not be stable.

        The axes of `times` come last in each measure. `status` and `error` are those of a point's whole way. The result
        also has the queue's `pmf(size)`, and its `joint(levels)` or `marginal(...)`, whose new axes follow those.

        Args:
            times: from 0 on, in any order; in discrete time, whole numbers of slots.
            start: the state at time 0: a level `n`, a pair `(n, phase)`, or for a `System` a dict by variable. Another
                queue stands for its steady state, and `"steady"` for this one's. By default it is the first state.
            schedule: a `qjax.Steps` for each parameter that changes, by name.
            tol, engine: as for `solve`.

        >>> import qjax
        >>> calm = qjax.models.MultiServer(arrival_rate=1, service_rate=2, servers=1)
        >>> surge = calm.replace(arrival_rate=3).transient([0, 1, 10], start=calm)
        >>> [round(float(x), 4) for x in surge.mean_in_system]
        [1.0, 2.5546, 12.3743]
        """
        limit, chosen = tolerance(tol), named_engine(engine)
        scenario, names = checked_scenario(self, start, schedule)
        when = checked_times(times, scenario)
        asked = prepared(Instants(scenario, when.reshape(-1)), bound=int)

        def followed(wanted: Wanted) -> Evaluated:
            points = math.prod(points_shape(jax.tree.leaves(asked), leaf_ranks(asked)))
            require_memory(points, 8 * COPIES * count_rows(wanted) * when.size, ", or fewer times")
            if is_staged((asked, limit)):
                return at_points(_Transient(wanted), asked, limit, chosen)
            if is_traced(scenario.changes):
                return _with_adjoint(_Transient(wanted), asked, limit, points)
            return at_points(_Transient(wanted, chosen), asked, limit, "direct")

        def law(cells: Cells) -> Array:
            found = followed(cells).results[0]
            return found.reshape(found.shape[:-2] + when.shape + cells.shape)

        (*values, status, error), remark = followed(names)
        *values, status, error = on_device([*(x.reshape(x.shape[:-1] + when.shape) for x in values), status, error])
        solution = Solution(dict(zip(names, values, strict=True)), status, error, METHOD)
        with_laws(solution, self._laws_from(law, when, tol))
        if is_traced((asked, status)) or status.ndim:
            return solution
        if remark.fault and int(status) == Status.INVALID:
            raise remark.fault
        return with_reason(solution, remark.reason)

    def time_until(
        self,
        condition: Condition,
        start: object = None,
        tol: float | None = None,
        *,
        after: str | None = None,
        schedule: Mapping[str, Steps] | None = None,
        engine: Engine | None = None,
    ) -> TimeDistribution:
        """The law of the time until a condition first holds, which is 0 if it holds at the start.

        If it may never hold, the mean is infinite, and `sf(inf)` is the probability of that.

        Args:
            condition: a function of `(n, phase)`, or for a `System` of `s`.
            start, schedule: as for `transient`.
            after: the name of a move, to start just after one in the steady state, as a busy period does.
            tol, engine: as for `solve`.

        >>> import qjax
        >>> busy = qjax.models.MultiServer(1, 2, servers=1).time_until(lambda n, phase: n == 0, start=1)
        >>> round(float(busy.mean), 9), round(float(busy.var), 9)
        (1.0, 3.0)
        """
        if not callable(condition):
            raise ArgumentError(
                f"the condition must be a function, such as lambda n, phase: n >= 15, not {condition!r}"
            )
        start = STEADY if after is not None and start is None else start
        scenario = checked_scenario(self, start, schedule, condition)[0]
        if after is not None:
            if scenario.before is None:
                raise ArgumentError("after starts from a steady state, so start can only be a queue; leave it out")
            scenario = scenario._unchecked({"moves": named_moves(scenario.before, after=after)})
        return TimeDistribution(scenario, tolerance(tol), _Until(condition), named_engine(engine))

    def _dynamics(self) -> Dynamics:
        """Of a tile whose lanes share their counts. A model that has none raises a `ValueError` that says why."""
        raise ValueError(
            f"{type(self).__name__} has no transient or time_until: its service takes a fixed time, so its state is no "
            "Markov chain. Use qjax.simulate, or a PhaseTypeQueue with a service of qjax.TwoMoments(mean, scv=0.05)"
        )

    def _laws_from(
        self, law: Callable[[Cells], Array], times: Array, tol: float | None
    ) -> dict[str, Callable[..., Any]]:
        """The methods of a transient that give laws."""

        def pmf(size: int) -> Array:
            return on_device([law(BySize((checked_size(size),)))])[0]

        return {"pmf": pmf}

    def _kind_in_time(self, path: str) -> Kind:
        """The values that a schedule may give a parameter."""
        return closed_at_zero(self.kind_of(path))

    def _in_range_in_time(self) -> Mask:
        """It must not ask for a steady state. Rates that are not allowed are found where they are reached."""
        return self._in_range()


class Instants(Record):
    """A scenario, and the times that are asked for."""

    scenario: Annotated[Any, Held()]
    times: Annotated[Any, HeldRow()]


def checked_scenario(
    queue: Model, start: object, schedule: Mapping[str, Steps] | None, condition: Condition | None = None
) -> tuple[Scenario, tuple[str, ...]]:
    """The scenario and the names of its measures. What is wrong with it is raised here, and not from compiled code."""
    if not isinstance(queue, Evolving):
        raise ValueError(f"{type(queue).__name__} has no transient, since it does not give its states")
    scenario = scenario_of(refreshed(queue), refreshed(start) if isinstance(start, Model) else start, schedule)
    for model in filter(None, (queue, scenario.before)):
        require_stages(model, "transients and first passages")
    with on_numpy():
        sample = sample_of(prepared(scenario, bound=int))
        listed = isinstance(inspect.getattr_static(queue, "measures"), dict)  # as a built-in model's are
        periods = list(itertools.islice(sample.periods(), 1 if listed else None))
        first = periods[0].queue._dynamics()
        if sample.before is not None:
            _require_alike(queue, first, sample.before)
        starts, names, seen = first.initial(sample.state).states, dict[str, None](), set[object]()
        for dynamics in (period.queue._dynamics() for period in periods):
            if dynamics.outline not in seen:
                starts = dynamics.initial(None).states if seen else starts
                seen.add(dynamics.outline)
                table = dynamics.table(dynamics.first_truncation(starts), starts)
                names |= dict.fromkeys(dynamics.measures(table, dynamics.values(table), np.zeros((1, 1, table.size))))
                if condition is not None:
                    dynamics.meets(condition, table.states)
    scenario.require_fit(first.discrete)
    return scenario, tuple(name for name in (queue.measures if listed else names) if name in names)


def _require_alike(queue: Model, dynamics: Dynamics, before: Any) -> None:
    other = before._dynamics() if isinstance(before, Evolving) else None
    if other is None or other.family != dynamics.family:
        raise ValueError(
            f"a {type(queue).__name__} cannot start from the steady state of a {type(before).__name__}, whose states "
            "are of another sort"
        )


def checked_times(times: object, scenario: Scenario) -> Array:
    when = as_numbers(times)
    if when is None or not when.size:
        raise ArgumentError(f"times must be a number or an array of numbers, not {times!r:.80}")
    if not is_traced(when):
        when, discrete = np.asarray(when), getattr(scenario.queue, "discrete_time", False)
        if (wrong := np.extract(~_are_times(when, discrete), when)).size:
            words = "whole numbers of slots, since the model is in discrete time" if discrete else "finite numbers"
            raise ValueError(f"times must be {words}, and at least 0, not {wrong[0]:g}")
    return when


def _are_times(times: Floats, discrete: bool) -> Flags:
    return (times >= 0) & (times < np.inf) & (not discrete or np.floor(times) == times)


def _by_groups(
    solve: Solve,
    given: tuple[Scenario, Series, Scalar],
    shape: tuple[int, ...],
    *,
    at_times: bool,
) -> tuple[Series, Codes, Lanes, Remarks]:
    """The values of `solve(scenario, rows, tol)`, of this `shape` in each lane, which are NaN unless they are right;
    the status; the error; and the remarks. It gets valid lanes that share their counts and times, in either engine."""

    def group(key: float, part: tuple[Scenario, Series, Lanes]) -> list[Array]:
        scenario, rows, tol = part[0], part[1], float(dual.plain(part[2])[0])
        if not key or not (scenario := scenario.with_exact_counts()).counts_fit():
            nothing = np.full((*shape, count_lanes(part)), np.nan)
            return [nothing, np.full(1, float(Status.INVALID)), np.full(1, np.nan), remarks_for(1)]  # type: ignore[list-item]
        values, error, failure, remarks = solve(scenario, rows, tol)
        error = np.where(failure == Status.NOT_CONVERGED, np.where(error >= 0, error, np.inf), np.nan)
        remarks = remarks_for(1) if remarks is None else remarks
        return [only(error <= tol, values), np.where(error <= tol, 0.0, failure), error, remarks]  # type: ignore[list-item]

    def on_numpy_lanes(given: tuple[Scenario, Series, Lanes]) -> list[Array]:
        lanes = count_lanes(given)
        given = scenario, rows, _ = in_every_lane(given)
        discrete = getattr(scenario.queue, "discrete_time", False)
        valid = scenario.in_range(discrete) & (not at_times or _are_times(dual.plain(rows), discrete).all(axis=0))
        keys = valid * (1 + distinct(np.zeros((1, lanes)), *scenario.shared(), *[rows] * at_times))
        return [xp.broadcast_to(x, (*x.shape[:-1], lanes)) for x in in_groups(group, keys, given)]

    scenario, rows, tol = given
    given = scenario, rows, xp.reshape(tol, -1)
    if is_direct():
        values, status, error, remarks = on_numpy_lanes(given)
    else:
        (values, status, error), remarks = on_host(lambda x: on_numpy_lanes(x)[:-1], given, [shape, (), ()]), None
    return values, stop_gradient(status).astype(np.int8), stop_gradient(error), remarks  # type: ignore[return-value]


def _unmoved_at_zero(solve: Solve) -> Solve:
    """For rows that are times. A change at time 0 has its slopes from the right, but time 0 itself comes before it."""

    def solved(scenario: Scenario, times: Series, tol: float) -> Outcome:
        found = solve(scenario, times, tol)
        if not (times == 0).any() or not scenario.has_slopes_at_zero():
            return found
        at_zero = solve(scenario.with_fixed_times(), times - dual.plain(times), tol).values
        return found._replace(values=xp.where(times == 0, at_zero, found.values))

    return solved


def follow(
    scenario: Scenario, times: Series, names: Wanted, tol: Scalar, engine: Engine, trail: list[Crossing] | None = None
) -> tuple[Series, Codes, Lanes, Remarks]:
    """By measure, time and lane of a tile; the status; the error; and the remarks. One lane may leave a `trail`."""

    def solve(scenario: Scenario, times: Series, tol: float) -> Outcome:
        found = Projection(scenario, times, names, tol, engine, retracing=trail is not None)
        values = found.run()
        if trail is not None:
            trail.extend(found.trail)
        return Outcome(values, found.error, found.failure, found.remarks)

    return _by_groups(_unmoved_at_zero(solve), (scenario, times, tol), (count_rows(names), len(times)), at_times=True)


@dataclass(frozen=True)
class _Transient:
    """The work of `transient`. The host chooses its tables, and the `engine` is that of the steps on them."""

    names: Wanted
    engine: Engine = "direct"

    def __call__(self, tile: Any, tol: Scalar, trail: list[Crossing] | None = None) -> tuple[list[Array], Remarks]:
        values, status, error, remarks = follow(tile.scenario, tile.times, self.names, tol, self.engine, trail)
        results = list(values) if isinstance(self.names, Sequence) else [xp.swapaxes(values, 0, 1)]
        return [*results, status, error], remarks

    def compile_seconds(self, model: Record) -> float:
        return math.inf  # compiled as a whole, it would only call back to the host

    def for_compiling(self) -> Self:
        return self

    def linearized(self, tile: Any, tol: Scalar, changes: Mapping[str, Changes]) -> Linearized | None:
        """In one lane, and in the values of some `changes`, which are by the path of those values."""
        passes = list[tuple[str, Direction, list[Crossing]]]()
        for path, change in changes.items():
            for direction in (Direction(change, entry) for entry in range(math.prod(change.what.shape))):
                passes.append((path, direction, trail := list[Crossing]()))
                results = stop_gradient(self(tile._unchecked({path: direction.values()}), tol, trail)[0])
                if not trail or results[-2] != Status.OK:
                    return None

        def pull(weights: list[Floats]) -> list[Floats]:
            weights = [np.where(np.isnan(x), 0, weight) for x, weight in zip(results, weights, strict=True)]
            rows = np.stack(weights[:-2]) if isinstance(self.names, Sequence) else weights[0].swapaxes(0, 1)
            gradients = {path: np.zeros(change.values.shape) for path, change in changes.items()}
            for path, direction, trail in passes:
                gradients[path][direction.places, 0] = direction.gradient(trail, self.names, rows[..., 0])
            return list(gradients.values())

        return Linearized(results, pull)


def _with_adjoint(work: _Transient, asked: Instants, tol: Scalar, points: int) -> Evaluated:
    """Directly, and with a pass backwards for the values of the long schedules."""
    (leaves, layout), paths = jax.tree.flatten(asked), list(leaf_paths(asked))

    def changes_in(record: Any) -> dict[str, Changes]:
        return {f"scenario.changes.{'rest.' * k}values": x for k, x in enumerate(record.scenario.changes)}

    def function(columns: list[Array]) -> list[Array]:
        return work(jax.tree.unflatten(layout, columns[:-1]), dual.plain(columns[-1]))[0]

    def linearized(columns: list[Any], chosen: Sequence[int]) -> Linearized | None:
        changes = changes_in(tile := jax.tree.unflatten(layout, columns[:-1]))
        return work.linearized(tile, columns[-1], {paths[i]: changes[paths[i]] for i in chosen})

    long = [path for path, x in changes_in(asked).items() if 0 < FEWEST_STEPS * points <= x.times.shape[-1]]
    reversible = tuple(i for i, path in enumerate(paths) if path in long)
    pointwise = WithAdjoint(function, (*leaf_ranks(asked), 0), reversible=reversible, linearized=linearized)
    return Evaluated(pointwise.at_points([*leaves, tol]))


@dataclass(frozen=True)
class _Until:
    """The time of `time_until`."""

    condition: Condition

    def __str__(self) -> str:
        return "time until the condition holds"

    def __call__(self, tile: Scenario, tol: Scalar, ask: Ask, at: Series) -> tuple[Series, Codes, Lanes, Remarks]:
        shape = (2 if ask == "moments" else len(at),)

        def solve(scenario: Scenario, at: Series, tol: float) -> Outcome:
            count, parts, places = count_lanes((scenario, at)), list[Series](), list[tuple[slice, Integers]]()
            error, failure, remarks = np.full(count, np.inf), np.zeros(count, int), remarks_for(count)
            for lanes, law, before, start_error, status, _, reason in starts_of(scenario, tol):
                failure[lanes], remarks[lanes] = status, Remark(reason if law is None else "")
                if law is not None and before is not None:
                    found, valid = self._passage(lanes_of(scenario, lanes), law, before, ask, at[:, lanes], tol)
                    error[lanes], failure[lanes] = start_error + found.error, np.where(valid, status, Status.INVALID)
                    parts.append(only(found.errors <= tol, found.values))
                    places.append((slice(None), lanes))
            return Outcome(scattered(parts, places, (*shape, count)), error, failure, remarks)

        chosen = _unmoved_at_zero(solve) if ask == "sf" else solve
        return _by_groups(chosen, (tile, at, tol), shape, at_times=False)

    def _passage(
        self, scenario: Scenario, law: StateLaw, before: Dynamics, ask: Ask, at: Series, tol: float
    ) -> PassageAnswers:
        first, *later = scenario.periods()
        dynamics = first.queue._dynamics()
        states, p = dynamics.carried(law, before).held()
        if not later:
            return FirstPassage(self.condition, ask, tol, states).answer(first.queue, p, at)

        def at_a_point(_: float, point: tuple[Scenario, Series, Series]) -> PassageAnswers:
            periods = list(point[0].periods())
            passage = ScheduledPassage(self.condition, ask, tol, periods)
            return passage.answer(StateLaw(states, point[1]), periods[0].queue._dynamics(), point[2])

        given, count = (scenario, p, at), p.shape[1]
        rows = (dual.plain(x).reshape(-1, x.shape[-1]) + np.zeros(count) for x in jax.tree.leaves(given))
        return in_groups(at_a_point, distinct(*rows), given)

    def compile_seconds(self, model: Record) -> float:
        return math.inf
