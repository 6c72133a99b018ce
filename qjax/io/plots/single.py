"""The check that pictures of one queue share."""

from typing import Any

import numpy as np

from qjax.core.kinds import is_traced
from qjax.core.model import Model
from qjax.core.names import ArgumentError
from qjax.core.solution import Solution
from qjax.core.status import Status


def require_single(queue: Any) -> None:
    """Raise unless this is a model with one plain value for each parameter."""
    if not isinstance(queue, Model):
        raise ArgumentError(f"give a model with its parameters, not a {type(queue).__name__}")
    if is_traced(queue):
        raise ValueError("a picture cannot be drawn under jit, vmap or grad")
    for path, value in queue.reals().items():
        if np.ndim(value):
            raise ValueError(f"{path} is an array, and this picture is of one queue; give it one value")


def steady_state(queue: Any, tol: float | None, name: str = "the queue") -> Solution:
    """The solution of a single queue, or an error that says why there is none."""
    require_single(queue)
    solution = queue.solve(tol=tol)
    if np.ndim(solution.status):
        raise ValueError(f"{name} holds an array of points, and this picture is of one")
    if status := Status(int(solution.status)):
        raise ValueError(f"{name} is {status.name}, so there is nothing to draw: {status.explanation}")
    return solution
