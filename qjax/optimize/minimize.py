"""The public entries to optimisation."""

import itertools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import optax
import pandas as pd
import xarray as xr
from jax import Array
from numpy.typing import ArrayLike

from qjax.backend.engines import Engine, named_engine
from qjax.backend.loops import only
from qjax.core.distributions.clocks import with_real_shapes
from qjax.core.distributions.two_moments import with_enough_phases
from qjax.core.kinds import tolerance
from qjax.core.lanes import prepared
from qjax.core.model import Model, require_queue
from qjax.core.names import ArgumentError, require_known
from qjax.core.solution import Solution
from qjax.core.status import Status
from qjax.core.time_measures import meaning_of, time_measure_of, times_among
from qjax.optimize.batch import Optimising, optimise, results_of
from qjax.optimize.goal import (
    SWEEPING,
    Constraints,
    Function,
    Goal,
    is_solved_by_tables,
    named,
    require_no_sweeping,
    shared_measures,
    with_constants,
)
from qjax.optimize.optimum import Optimum, Statement
from qjax.optimize.search import Effort
from qjax.sweeping.design import Design, Grid, read_design, real_paths
from qjax.sweeping.labelling import labelled, report
from qjax.sweeping.measuring import Chosen, Measuring, fixed_counts
from qjax.sweeping.plan import Plan
from qjax.sweeping.samples import Sample
from qjax.sweeping.sweep import execute, method_for, require_plain_queue
from qjax.sweeping.validity import first_valid, measures_fault, screened

Points: TypeAlias = Mapping[str, object] | pd.DataFrame | Sample | None

MAX_STARTS = 100_000  # each is solved, and compared with its neighbours

TABLE_STARTS = 16  # for each real parameter of a System that is no chain, whose solves are a thousand times as slow


def minimize(
    cost: Function,
    queue: Model,
    over: Mapping[str, object],
    subject_to: Constraints = (),
    *,
    constants: Mapping[str, object] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    starts: int | None = None,
    method: str | None = None,
    tol: float | None = None,
    grid: Mapping[str, object] | None = None,
    points: Points = None,
    engine: Engine | None = None,
    **sweeping: Any,
) -> Any:
    """The parameters of least cost, among those that are stable, within their bounds, and meet the constraints.

    Args:
        cost: a JAX function of a queue and its solution.
        queue: the model, holding the parameters that are fixed. It need not be stable.
        over: what may vary: `(low, high)` for a real parameter, a `range` for an integer.
        subject_to: functions like `cost` that must each be at least 0; a dict gives them names.
        constants: prices and targets by name. The functions read them as `q.name`, and a grid may vary them.
        optimizer: any optax optimiser, in place of L-BFGS.
        starts: how many points to solve in looking for basins; by default 1024 a real parameter, or 64 in a batch.
            The values of integers share the 1024, down to 256 each.
        method, tol, engine: as for `solve`.
        grid, points: as for `sweep`, to find an optimum at each point. Its other arguments then apply too.

    Returns:
        An `Optimum`, which can be differentiated in the fixed parameters and in values that the functions close over.
        With `grid` or `points`, a Dataset.

    >>> import qjax
    >>> queue = qjax.models.MultiServer(arrival_rate=1, service_rate=5, servers=1)
    >>> best = qjax.minimize(lambda q, s: 4 * s.mean_in_system + q.service_rate, queue, {"service_rate": (1, 9)})
    >>> round(best.queue.service_rate, 6), round(float(best.cost), 6)
    (3.0, 5.0)
    """
    require_queue(queue)
    continuous = [path for path, x in over.items() if not isinstance(x, range)] if isinstance(over, Mapping) else []
    queue = with_real_shapes(queue, [*continuous, *real_paths(queue, grid, points)])
    goal = Goal.checked(queue, cost, over, subject_to)
    priced = with_constants(queue, constants)
    priced = priced._unchecked({path: 1.0 for path, x in priced._reals().items() if path in goal.paths and np.ndim(x)})
    priced = with_enough_phases(priced, dict(zip(goal.box.paths, goal.box.low, strict=True)))
    design = None if grid is None and points is None else read_design(priced, grid, points)
    settings = itertools.chain([{}], design.all_settings() if design else ())
    priced = first_valid(priced, (swept | choice for swept in settings for choice in goal.statics(queue)))
    if starts is None and is_solved_by_tables(priced if measures_fault(queue) else queue, method):
        starts = TABLE_STARTS * max(len(goal.bounds), 1)
    if design:
        effort = _effort(goal, optimizer, starts, many=not (isinstance(grid, Mapping) and not grid))
        return _sweep(goal, priced, effort._replace(path_length=0), method, tol, design, engine, **sweeping)
    require_no_sweeping(sweeping, ["subject_to", "constants", "optimizer", "starts", "method", "engine", "grid"])

    model, many = prepared(priced), any(np.ndim(value) for value in priced._reals().values())
    candidates = goal.candidates(model, dict(fixed_counts(queue)))
    effort = _effort(goal, optimizer, starts, many, choices=len(candidates))
    outcome = optimise(
        model, candidates, goal.box, tolerance(tol), priced.choose_method(method), effort, named_engine(engine)
    )
    report({}, screened(priced, goal.statics(queue))[1])
    statement = Statement(goal, tuple(over), dict(constants or {}), effort, tol)
    return Optimum(outcome, queue, tuple(name for name, _ in goal.constraints), statement)


def trade_off(
    cost: Function,
    queue: Model,
    over: Mapping[str, object],
    measure: str,
    *,
    at_least: ArrayLike | None = None,
    at_most: ArrayLike | None = None,
    subject_to: Constraints = (),
    **options: Any,
) -> xr.Dataset:
    """The least cost at each of several service levels, as a Dataset over `at_least` or `at_most`.

    The level is the first constraint, so its shadow price is the curve's steepness.

    Args:
        cost, queue, over, subject_to: as for `minimize`.
        measure: the name of the measure whose level is set.
        at_least, at_most: its levels; give one of the two.
        options: other arguments of `minimize`. A `grid` gives a family of curves.

    >>> import qjax
    >>> queue = qjax.models.MultiServer(arrival_rate=1, service_rate=5, servers=1)
    >>> over = {"service_rate": (1, 9)}
    >>> curve = qjax.trade_off(lambda q, s: q.service_rate, queue, over, "mean_sojourn", at_most=[0.25, 1])
    >>> curve.cost.values.round(6).tolist()
    [5.0, 2.0]
    """
    require_plain_queue(queue)
    if (at_least is None) == (at_most is None):
        raise ArgumentError(f"give the levels of {measure} as either at_least or at_most")
    side, levels, sign = ("at_least", at_least, 1) if at_most is None else ("at_most", at_most, -1)

    def surplus(q: Model, s: Solution) -> Array:
        meaning_of(q, measure)  # here the integers are valid, so the measures are known
        return sign * (getattr(s, measure) - getattr(q, side))

    constraints = {measure: surplus} | dict(named(subject_to))
    options["constants"] = {**(options.get("constants") or {}), side: 0.0}
    options["grid"] = {**(options.get("grid") or {}), side: levels}
    return minimize(cost, queue, over, constraints, **options)


def _effort(
    goal: Goal, optimizer: optax.GradientTransformation | None, starts: int | None, many: bool, choices: int = 1
) -> Effort:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ArgumentError(f"optimizer must be an optax optimiser, such as optax.adam(0.05), not {optimizer!r}")
    if starts is None:
        starts = (64 if many else max(1024 // choices, 256)) * max(len(goal.bounds), 2)
    if not (isinstance(starts, numbers.Integral) and 1 <= int(starts) <= MAX_STARTS):
        raise ValueError(f"starts must be a whole number from 1 to {MAX_STARTS:,}, not {starts!r}")
    return Effort(int(starts), min(6 + int(starts) // 64, 64), 0 if many else 200, optimizer)


def _sweep(
    goal: Goal,
    queue: Model,
    effort: Effort,
    method: str | None,
    tol: float | None,
    design: Design,
    engine: Engine | None,
    **rest: Any,
) -> xr.Dataset:
    for name in rest:
        require_known("argument", name, SWEEPING)
    require_plain_queue(queue)
    task = _task(goal, queue, design, effort, method, rest.pop("measures", None))
    return execute(queue, design, task, tol=tol, engine=engine, progress=rest.pop("progress", None), **rest)


def _task(
    goal: Goal, queue: Model, design: Design, effort: Effort, method: str | None, measures: Chosen | None
) -> Optimising:
    swept = {axis.path for axis in design.axes}
    design.require_none_of(goal.paths, "optimised")
    method = method_for(queue, design, method)
    shared, counts = shared_measures(queue, screened(queue, goal.statics(queue))[0]), fixed_counts(queue, swept)
    if measures is None:
        measures = [*shared, *next(goal.jaxprs(prepared(queue), dict(counts)))[2]]
    chosen = Measuring.checked(queue, method, measures, None)
    if chosen.functions and (taken := {"cost", "slack", "shadow_price", "constraint"} & set(chosen.measures)):
        raise ValueError(f"{min(taken)} is a result of minimize already; give the measure another name")
    known = [*shared, *times_among(queue, chosen.measures), *dict(chosen.functions)]
    if lacking := [name for name in chosen.measures if name not in known]:
        raise ValueError(f"{lacking[0]} is not a measure at every value of the integers in over; leave it out")
    return Optimising(goal, effort, method, chosen.measures, counts, chosen.functions)


def as_dataset(optimum: Optimum, measures: Sequence[str] | None) -> xr.Dataset:
    """One optimum, as `minimize` returned it, labelled like those of a grid."""
    assert optimum._statement
    (goal, _, constants, effort, tol), design = optimum._statement, Grid(())
    queue = first_valid(with_constants(optimum._start, constants), goal.statics(optimum._start))
    task = _task(goal, queue, design, effort, optimum.solution.method, measures)
    solution, best = optimum._outcome.solution, queue._unchecked(optimum._values_seen())
    more = {name: time_measure_of(best, name, tol=tol) for name in task.measures if name not in solution.measures}
    measures_there = solution.measures | only(optimum.status == Status.OK, more)
    outcome = optimum._outcome._replace(solution=Solution(measures_there, solution.status, solution.error, task.method))
    results = {
        name: np.asarray(x)[..., None]
        for name, x in results_of(outcome, [*task.variables(queue), "status", "error"]).items()
    }
    return labelled(Plan(queue, design, task, tolerance(tol), at_once=1), results)
