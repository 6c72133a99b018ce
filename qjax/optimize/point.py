"""The optimum at one point of the fixed parameters: the best over every choice of the integers."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax.backend.shapes import Scalar
from qjax.core.model import Model
from qjax.core.solution import Solution
from qjax.core.status import Status
from qjax.optimize.box import Box
from qjax.optimize.goal import Candidate
from qjax.optimize.problem import FEASIBLE, Problem, Rank, Values
from qjax.optimize.search import Effort, Found, search
from qjax.optimize.tolerances import Tolerances


class Outcome(NamedTuple):
    """An optimum as arrays. Without one, `nearest` is the best point seen, and `slack` and `load` describe it."""

    status: Array
    cost: Array
    parameters: dict[str, Array]
    solution: Solution
    slack: Array
    shadow_price: Array
    binding: Array
    at_bound: dict[str, Array]
    nearest: dict[str, Array]
    load: Array
    solved: Array
    path: dict[str, Array]


def _without_reals(values: Values, path_length: int) -> Found:
    """What a search would find where there is nothing to vary."""
    shortfall, nothing = jnp.maximum(-values.limits, 0).sum(), values.limits[:0]
    rank, path = Rank.of(values, shortfall == 0, shortfall), jnp.full((path_length, 1), jnp.nan, nothing.dtype)
    return Found(nothing, jnp.zeros_like(values.limits), rank, values.limits == 0, nothing, rank.tier == FEASIBLE, path)


def _with_candidate(problem: Problem, effort: Effort, names: Sequence[str]) -> tuple[Outcome, Rank]:
    box, tol, method = problem.box, problem.tol, problem.method
    found = search(problem, effort) if box.paths else None
    own = problem.candidate.reported
    best, solution = problem.solve(box.values(found.u) if found else {}, own.reads if own else names)
    measures = dict(zip(names, own.program(own.inputs(best, solution)), strict=True)) if own else solution.measures
    values = problem.judge(best, solution, problem.free_sides)
    found = found or _without_reals(values, effort.path_length)

    count, size = problem.constraints, len(box.paths)
    ok = found.optimal & (values.status == Status.OK) & (values.limits >= -Tolerances(tol).reported_violation).all()
    feasible = (found.rank.tier == FEASIBLE) | (values.status == Status.NOT_CONVERGED)
    failure = jnp.where(values.status == Status.INVALID, Status.INVALID, Status.INFEASIBLE)
    status = jnp.where(ok, Status.OK, jnp.where(feasible, Status.NOT_CONVERGED, failure)).astype(jnp.int8)

    # The cost's value is that of the returned point, and its slope that of the search, which needs no Hessian.
    cost = lax.stop_gradient(values.cost) + (found.rank.score - lax.stop_gradient(found.rank.score))
    lower, upper = found.binding[len(found.multipliers) :].reshape(2, size).astype(jnp.int8)
    point = box.values(found.u) | problem.candidate.values
    path = jax.vmap(box.values)(found.path[:, :-1]) | {"cost": found.path[:, -1]}
    answer = cost, point, measures, found.multipliers[:count]
    cost, parameters, measures, prices = jax.tree.map(lambda x: jnp.where(ok, x, jnp.nan), answer)
    outcome = Outcome(
        status=status,
        cost=cost,
        parameters=parameters,
        solution=Solution({n: measures[n] for n in names}, status, jnp.where(ok, solution.error, jnp.nan), method),
        slack=values.limits[:count],
        shadow_price=prices,
        binding=ok & found.binding[:count],
        at_bound=dict(zip(box.paths, ok * (upper - lower), strict=True)),
        nearest=lax.stop_gradient(point),
        load=lax.stop_gradient(values.load),
        solved=values.status == Status.OK,
        path=lax.stop_gradient(path),
    )
    return outcome, Rank(found.rank.tier, lax.stop_gradient(jnp.where(ok, values.cost, found.rank.score)))


def best_at(
    model: Model, groups: Sequence[Candidate], box: Box, tol: Scalar, method: str, effort: Effort, names: Sequence[str]
) -> Outcome:
    """The optimum of a prepared model at one point, with the named measures there."""

    def at(candidate: Candidate) -> tuple[Outcome, Rank]:
        return _with_candidate(Problem(model, candidate, box, tol, method, effort.direct), effort, names)

    def over(group: Candidate) -> tuple[Outcome, Rank]:
        """A lone candidate needs no loop, through which a reverse-mode Hessian would be NaN."""
        if any(len(values) > 1 for values in group.values.values()):
            return lax.map(at, group)
        return jax.tree.map(lambda x: x[None], at(jax.tree.map(lambda x: x[0], group)))

    outcomes, ranks = jax.tree.map(lambda *parts: jnp.concatenate(parts), *map(over, groups))
    winner = ranks.best()
    return jax.tree.map(lambda x: x[winner], outcomes)
