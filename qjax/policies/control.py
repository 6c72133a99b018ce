"""The public entry to control."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from qjax.backend.arrays import stop_gradient
from qjax.backend.pointwise import is_traced
from qjax.core.kinds import tolerance
from qjax.core.lanes import prepared
from qjax.core.model import Model, on_device, require_queue
from qjax.core.names import ArgumentError
from qjax.core.solution import Solution, with_reason, with_times
from qjax.policies.choices import Choices
from qjax.policies.controlled import Problem
from qjax.policies.lanes import best_at_points
from qjax.policies.result import Control, with_policies
from qjax.sweeping.user_functions import Function

if TYPE_CHECKING:
    from qjax.optimize.minimize import Points

METHOD = "policy iteration"


def control(
    cost: Function,
    queue: Model,
    choose: Mapping[str, Iterable[object]],
    *,
    constants: Mapping[str, object] | None = None,
    tol: float | None = None,
    grid: Mapping[str, object] | None = None,
    points: "Points" = None,
) -> Any:
    """The value that some parameters should have in each state, for the least long-run average cost.

    Args:
        cost: a JAX function of a queue and its solution, as for `minimize`. It must be linear in measures that are
            averages over states. A chosen parameter counts at the value that it has in each state.
        queue: the model, holding the parameters that are fixed. It need not be stable.
        choose: the values to choose from, for each parameter by name. All their combinations are allowed.
        constants: prices by name. The cost reads them as `q.name`, and a grid may vary them.
        tol: as for `solve`.
        grid, points: as for `sweep`, to find the least cost at each point.

    Returns:
        A `Control`, which can be differentiated in the fixed parameters and in values that the cost closes over. With
        `grid` or `points`, a Dataset of the cost and the measures.

    >>> import qjax
    >>> queue = qjax.models.MultiServer(arrival_rate=1, service_rate=2, servers=1)
    >>> best = qjax.control(lambda q, s: s.mean_in_system + q.service_rate**2, queue, {"service_rate": [1, 2, 3]})
    >>> round(float(best.cost), 6), best.policy.service_rate.values[:8].tolist()
    (3.282609, [1.0, 1.0, 2.0, 2.0, 3.0, 3.0, 3.0, 3.0])
    """
    require_queue(queue)
    if not callable(cost):
        raise ArgumentError(f"the cost must be a function of the queue and its solution, not {cost!r}")
    if is_traced(limit := tolerance(tol)):
        raise ArgumentError("tol must be a plain number, which JAX is not tracing")
    choices = Choices.checked(queue, choose)
    queue = choices.without_arrays(queue)
    if constants:
        from qjax.optimize.goal import with_constants

        queue = with_constants(queue, constants)
    if grid is not None or points is not None:
        from qjax.policies.sweeps import over_design  # it brings in xarray

        return over_design(cost, queue, choices, grid, points, tol)

    problem, closed_over = Problem.of(cost, model := prepared(queue, bound=int), choices)
    *values, status, error, policies = best_at_points(problem, model, closed_over, float(limit))
    least, *values, status, error = on_device([*values, stop_gradient(status).astype(np.int8), stop_gradient(error)])
    solution = Solution(dict(zip(problem.measures, values, strict=True)), status, error, METHOD)
    with_times(solution, _no_times)
    if policies is None:
        return Control(least, solution)
    if not status.ndim:
        if (remark := policies.item().remark).fault:
            raise remark.fault
        with_reason(solution, remark.reason)
    return with_policies(Control(least, solution), choices, policies)


def _no_times(name: str, _: object) -> NoReturn:
    raise AttributeError(f"a controlled queue has no {name}; write the policy into the rules of a Chain to have it")
