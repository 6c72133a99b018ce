"""The best policy in each lane of a tile, and at each point of a model under any of JAX's transforms."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qjax.backend.arrays import stop_gradient, xp
from qjax.backend.host import at_points_on_host
from qjax.backend.pointwise import is_staged, is_traced
from qjax.backend.shapes import Integers, Lanes
from qjax.backend.tiles import count_lanes, distinct, in_every_lane, in_groups, in_parts, lanes_of
from qjax.core.lanes import leaf_ranks
from qjax.core.model import Model
from qjax.core.status import Remark, Status
from qjax.policies.controlled import MOST_RATES, Problem
from qjax.policies.measures import measured
from qjax.policies.search import Trial, searched
from qjax.rules.table import Positions

NUMBERS_PER_RATE = 8  # that are held while slopes are found, about

Point = tuple[Any, Sequence[Array]]  # a tile, and the values that the cost closes over


class Policy(NamedTuple):
    """At one point, the number of the action in each of some states, which are none unless it has an answer."""

    coordinates: dict[str, Sequence[Hashable] | None]
    states: Positions
    actions: Integers
    remark: Remark


def best_in_lanes(problem: Problem, given: Point, tol: float) -> list[Any]:
    """The cost, the measures, the status, the error and the `Policy` in each lane of the direct engine."""
    lanes = count_lanes(given)
    given = in_every_lane(given)
    points = distinct(np.zeros((1, lanes)), *(x.reshape(-1, lanes) for x in jax.tree.leaves(given)))
    found = in_groups(lambda _, point: _at_a_point(problem, point, tol), points, given)
    return [xp.broadcast_to(x, (lanes,)) for x in found]


def _at_a_point(problem: Problem, point: Point, tol: float) -> list[Any]:
    """In lanes that differ only in their slopes."""
    fixed = stop_gradient(lanes_of(point, np.arange(1)))
    controlled = problem.at(*fixed)
    is_valid = np.all(fixed[0]._in_range_in_time())
    trial = searched(controlled, problem.first, tol) if is_valid else Trial(status=Status.INVALID)
    policy = np.empty(1, object)
    verdict = [np.full(1, float(trial.status)), np.full(1, trial.error), policy]
    if trial.status != Status.OK or not (trial.numbers and trial.best):
        nowhere = np.zeros((len(controlled.coordinates), 0), int)
        policy[0] = Policy(controlled.coordinates, nowhere, nowhere[0], trial.remark)
        return [np.full(1, np.nan)] * (1 + len(problem.measures)) + verdict
    numbers, best = trial.numbers, trial.best
    states = numbers.table.states[: len(controlled.coordinates), trial.trusted]
    policy[0] = Policy(controlled.coordinates, states, best.policy[trial.trusted], trial.remark)

    def part(some: Point) -> list[Lanes]:
        is_plain = count_lanes(some) == 1 and all(type(x) is np.ndarray for x in jax.tree.leaves(some))
        own = numbers if is_plain else problem.at(*some).tabulated(numbers.table.truncation)
        cost, measures = measured(problem, own, best)
        return [cost, *measures.values()]

    return in_parts(part, point, MOST_RATES // (NUMBERS_PER_RATE * numbers.rates.size + 1)) + verdict


def best_at_points(problem: Problem, model: Model, closed_over: Sequence[Array], tol: float) -> list[Any]:
    """The same for a prepared model, with the shape of its points. If it is traced, None stands for the policies."""
    arguments, layout = jax.tree.flatten((model, [x.astype(float) for x in closed_over], np.zeros(())))
    ranks, traced = (*leaf_ranks(model), *(x.ndim for x in closed_over), 0), is_traced(arguments) or is_staged(())

    def on_numpy_lanes(columns: list[Array]) -> list[Any]:
        found = best_in_lanes(problem, jax.tree.unflatten(layout, columns)[:2], tol)
        return [xp.broadcast_to(x, columns[-1].shape) for x in (found[:-1] if traced else found)]

    return at_points_on_host(on_numpy_lanes, arguments, ranks, [()] * (3 + len(problem.measures))) + [None] * traced
