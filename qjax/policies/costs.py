"""A user's cost as a rate in each state. That it has one is what being linear in the averages means."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from jax import Array

from qjax.backend.jaxprs.interpreter import over_lanes
from qjax.backend.jaxprs.program import Operation
from qjax.backend.shapes import Series
from qjax.core.kinds import Padded
from qjax.core.measures import Measures
from qjax.core.model import Model
from qjax.core.solution import Solution
from qjax.sweeping.user_functions import Function, UserProgram

# Steps that are linear in all their operands together; those that are in all but an index; and products.
_SUMS = {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "concatenate", "stack", "copy", "convert_element_type"}
_SUMS |= {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "split", "unstack", "pad"}
_PICKS = {"select_n": slice(1), "gather": slice(1, None), "dynamic_slice": slice(1, None), "div": slice(1, None)}
_PRODUCTS = {"mul", "dot_general"}

_ADVICE = {
    "mean_sojourn": "; by Little's law, a cost for each unit of a customer's time is one of mean_in_system",
    "mean_wait": "; by Little's law, a cost for each unit of a customer's wait is one of mean_in_queue",
    "prob_served": "; charge for each customer who is lost instead, by a rate such as abandon_rate",
}


def traced_cost(
    cost: Function, model: Model, averages: Collection[str], others: Collection[str]
) -> tuple[UserProgram, list[Array]]:
    """For a prepared model that has these measures; and the traced values that it closes over, its last inputs."""
    counts = {path: value.bound for path, _, value in model._walk() if isinstance(value, Padded)}
    traced = UserProgram.of([("the cost", cost)], model, counts, (), measures=[*averages, *others])
    for name in traced.reads:
        if name not in averages:
            raise ValueError(
                f"the cost reads {name}, which under a policy is no average over the states"
                f"{_ADVICE.get(name, '')}. It must be linear in: {', '.join(averages)}"
            )
    _require_linear(traced)
    program, closed_over = traced.program.opened()
    return replace(traced, program=program), closed_over


def cost_rates(cost: UserProgram, tile: Model, earnings: Measures, closed_over: Sequence[Array]) -> Series:
    """By state and lane, where an axis of length 1 stands for all."""
    solution = Solution(earnings, np.zeros((), np.int8), np.zeros(()), "")  # type: ignore[arg-type]
    return over_lanes(cost.program, [*cost.inputs(tile, solution), *closed_over])[0]


def _require_linear(cost: UserProgram) -> None:
    program, culprits = cost.program, list[str]()

    def degree(step: Operation, operands: list[float]) -> list[float]:
        found = _degree_after(step, operands)
        culprits.extend([step.name] if max(operands, default=0) <= 1 < found else [])
        return [found] * len(step.results)

    reals = len(program.inputs) - len(cost.reads) - 2  # the status and the error come last
    if program.walk([0] * reals + [1] * len(cost.reads) + [0, 0], [0] * len(program.constants), degree)[0] > 1:
        raise ValueError(
            f"the cost must be linear in the measures, but it applies {culprits[0]!r} to some of "
            f"{', '.join(cost.reads)}. Only then does each state have a cost of its own. For the average of a function "
            "of the state, write a @qjax.expectation; for the best fixed parameters under any cost, use qjax.minimize"
        )


def _degree_after(step: Operation, operands: list[float]) -> float:
    """As a polynomial in the measures; infinite if it may be none."""
    if not any(operands):
        return 0
    if step.results[0].dtype.kind != "f":
        return math.inf
    if step.name in _SUMS or (step.name in _PICKS and not any(operands[_PICKS[step.name]])):
        return max(operands)
    if step.name == "integer_pow" and (power := step.settings.values["y"]) > 0:
        return power * operands[0]
    return sum(operands) if step.name in _PRODUCTS else math.inf
