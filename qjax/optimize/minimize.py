"""The public entries to optimisation."""

import functools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax import Array

from qjax.core.kinds import Count
from qjax.core.lanes import prepared
from qjax.core.model import Model, tolerance
from qjax.core.names import ArgumentError, require_known
from qjax.optimize.batch import Optimising, at_every_point
from qjax.optimize.box import Box
from qjax.optimize.goal import Choice, Function, Goal, named, shared_measures, with_constants
from qjax.optimize.optimum import Optimum
from qjax.optimize.point import Outcome, best_at
from qjax.optimize.search import Effort
from qjax.sweeping.design import Design, Grid, read_design
from qjax.sweeping.labelling import labelled
from qjax.sweeping.measuring import Measuring
from qjax.sweeping.plan import Plan
from qjax.sweeping.sweep import execute, method_for, require_plain_queue

MAX_STARTS = 100_000

_SWEEPING = "measures", "progress", "store", "client", "overwrite"


def minimize(
    cost: Function,
    queue: Model,
    over: Mapping[str, Any],
    subject_to: Sequence[Function] | Mapping[str, Function] = (),
    *,
    constants: Mapping[str, Any] | None = None,
    optimizer: Any = None,
    starts: int | None = None,
    method: str | None = None,
    tol: float | None = None,
    grid: Mapping[str, Any] | None = None,
    points: Any = None,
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
        method, tol: as for `solve`.
        grid, points: as for `sweep`, to find an optimum at each point. Its other arguments then apply too.

    Returns:
        An `Optimum`, which can be differentiated in the fixed parameters and in values that the functions close over.
        With `grid` or `points`, a Dataset.
    """
    if not isinstance(queue, Model):
        raise ArgumentError(f"the queue must be a model with its parameters given, not {queue!r}")
    goal = Goal.checked(queue, cost, over, subject_to)
    priced = with_constants(queue, constants).unchecked(goal.statics(queue)[0])
    priced = priced.unchecked({path: 1.0 for path, x in priced.reals().items() if path in goal.paths and np.ndim(x)})
    if grid is not None or points is not None:
        effort = _effort(goal, optimizer, starts, many=not (isinstance(grid, Mapping) and not grid))
        return _sweep(goal, priced, effort._replace(path_length=0), method, tol, grid, points, **sweeping)
    for name in sweeping:
        require_known(
            "argument", name, [*_SWEEPING, "subject_to", "constants", "optimizer", "starts", "method", "grid"]
        )
        raise ArgumentError(f"{name} applies only with a grid or points")

    model, many = prepared(priced), any(np.ndim(value) for value in priced.reals().values())
    choices, effort = goal.choices(model, _counts(queue)), _effort(goal, optimizer, starts, many)
    outcome = _minimize(model, choices, goal.box, tolerance(tol), priced.choose_method(method), effort)
    return Optimum(outcome, queue, tuple(name for name, _ in goal.constraints))


def trade_off(
    cost: Function,
    queue: Model,
    over: Mapping[str, Any],
    measure: str,
    *,
    at_least: Any = None,
    at_most: Any = None,
    subject_to: Sequence[Function] | Mapping[str, Function] = (),
    **options: Any,
) -> xr.Dataset:
    """The least cost at each of several service levels, as a Dataset over `at_least` or `at_most`.

    The level is the first constraint, so its shadow price is the curve's steepness. The other arguments are those of
    `minimize`; a `grid` gives a family of curves.
    """
    require_plain_queue(queue)
    require_known(f"{type(queue).__name__} measure", measure, queue.measures)
    if (at_least is None) == (at_most is None):
        raise ArgumentError(f"give the levels of {measure} as either at_least or at_most")
    side, levels, sign = ("at_least", at_least, 1) if at_most is None else ("at_most", at_most, -1)
    constraints = {measure: lambda q, s: sign * (getattr(s, measure) - getattr(q, side))} | dict(named(subject_to))
    options["constants"] = {**(options.get("constants") or {}), side: 0.0}
    options["grid"] = {**(options.get("grid") or {}), side: levels}
    return minimize(cost, queue, over, constraints, **options)


def _effort(goal: Goal, optimizer: Any, starts: Any, many: bool) -> Effort:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ArgumentError(f"optimizer must be an optax optimiser, such as optax.adam(0.05), not {optimizer!r}")
    if starts is None:
        starts = (64 if many else 1024) * max(len(goal.bounds), 2)
    if not (isinstance(starts, numbers.Integral) and 1 <= int(starts) <= MAX_STARTS):
        raise ValueError(f"starts must be a whole number from 1 to {MAX_STARTS:,}, not {starts!r}")
    return Effort(int(starts), min(6 + int(starts) // 64, 64), 0 if many else 200, optimizer)


@functools.partial(jax.jit, static_argnames=("method", "effort"))
def _minimize(model: Model, choices: list[Choice], box: Box, tol: Array, method: str, effort: Effort) -> Outcome:
    def at(point: Model) -> Outcome:
        return best_at(point, choices, box, tol, method, effort)

    if effort.path_length:
        return at(model)
    return at_every_point(at, model)


def _sweep(
    goal: Goal, queue: Model, effort: Effort, method: Any, tol: Any, grid: Any, points: Any, **rest: Any
) -> xr.Dataset:
    for name in rest:
        require_known("argument", name, _SWEEPING)
    require_plain_queue(queue)
    design = read_design(queue, grid, points)
    task = _task(goal, queue, design, effort, method, rest.pop("measures", None))
    return execute(queue, design, task, tol=tol, progress=rest.pop("progress", None), **rest)


def _task(goal: Goal, queue: Model, design: Design, effort: Effort, method: Any, measures: Any) -> Optimising:
    swept = {axis.path for axis in design.axes}
    for path in goal.paths:
        if swept & {path, path.partition(".")[0]}:
            raise ValueError(f"{path} cannot be both swept and optimised")
    method = method_for(queue, design, method)
    fixed = [(path, count) for path, count in _counts(queue).items() if not swept & {path, path.partition(".")[0]}]
    shared = shared_measures(queue, goal.statics(queue))
    measures = Measuring.checked(queue, method, shared if measures is None else measures, None).measures
    if lacking := [name for name in measures if name not in shared]:
        raise ValueError(f"{lacking[0]} is not a measure at every value of the integers in over; leave it out")
    return Optimising(goal, effort, method, measures, tuple(fixed))


def _counts(queue: Model) -> dict[str, Any]:
    return {path: value for path, kind, value in queue.walk() if isinstance(kind, Count) and kind.padded}


def as_dataset(
    optimum: Optimum,
    cost: Function,
    over: Mapping[str, Any],
    subject_to: Mapping[str, Function],
    *,
    constants: Mapping[str, Any],
    starts: int | None,
    measures: Sequence[str] | None,
    tol: float | None,
) -> xr.Dataset:
    """The one optimum that `minimize` found with these arguments, labelled like those of a grid."""
    goal, design = Goal.checked(optimum._start, cost, over, subject_to), Grid(())
    queue = with_constants(optimum._start, constants).unchecked(goal.statics(optimum._start)[0])
    task = _task(goal, queue, design, _effort(goal, None, starts, False), optimum.solution.method, measures)
    results = {name: np.asarray(x)[..., None] for name, x in task.results(optimum._outcome, queue).items()}
    return labelled(Plan(queue, design, task, tolerance(tol), at_once=1), results)
