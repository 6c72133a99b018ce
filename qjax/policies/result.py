"""What `control` returns."""

import functools
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from qjax.backend.pointwise import is_traced
from qjax.core.solution import Solution, explanation, table_of
from qjax.core.status import Status
from qjax.policies.choices import Choices
from qjax.policies.lanes import Policy

if TYPE_CHECKING:
    import xarray as xr


class Control:
    """The best policy that `qjax.control` found. Where the status is not `OK`, its numbers are NaN.

    Attributes:
        cost: the least long-run average cost.
        solution: the measures under that policy: the averages over states, the variances and the mean times.
        status: a `Status` code. It is `UNSTABLE` if no policy is stable.
        error: the estimated relative error of the cost and the mean size, with that of the truncation.

    >>> import qjax
    >>> queue = qjax.models.MultiServer(arrival_rate=5, service_rate=1, servers=1)
    >>> qjax.control(lambda q, s: s.mean_in_system + q.servers, queue, {"servers": [2, 4]}).message
    'whatever is chosen, the queue grows without bound'
    """

    _policies: tuple[Choices, np.ndarray] | None = None

    def __init__(self, cost: Array, solution: Solution) -> None:
        self.cost, self.solution, self.status, self.error = cost, solution, solution.status, solution.error

    @property
    def message(self) -> str:
        """What the status of a single point means."""
        if is_traced(self.status) or np.ndim(self.status):
            raise ValueError("only a single point outside jit, vmap and grad has a message; read status instead")
        return explanation(self.solution, Status(int(self.status)))

    @functools.cached_property
    def policy(self) -> "xr.Dataset":
        """Each chosen parameter, over `n` and any `phase`, or over a system's variables.

        It covers the states in which a deeper truncation changes nothing, and is NaN in a state that does not exist.
        The axes of any array parameters come first.
        """
        if self._policies is None:
            raise ValueError(
                "the size of a policy depends on the numbers, so there is none under jit, vmap or grad; call control "
                "outside them"
            )
        return _labelled(*self._policies)

    def __repr__(self) -> str:
        if is_traced(self) or np.asarray(self.status).dtype.kind not in "iu":
            return f"Control(cost={self.cost!r})"
        return table_of({"cost": self.cost, **self.solution.measures}, self.status, self.error, self.solution._reason)


jax.tree_util.register_pytree_node(Control, lambda x: ((x.cost, x.solution), None), lambda _, parts: Control(*parts))


def with_policies(best: Control, choices: Choices, policies: np.ndarray) -> Control:
    """The result, which now has a `Policy` for each point. It loses them as a pytree."""
    best._policies = choices, policies
    return best


def _labelled(choices: Choices, policies: np.ndarray) -> "xr.Dataset":
    import xarray as xr

    found: list[Policy] = policies.ravel().tolist()
    coordinates = found[0].coordinates if found else {}
    if clash := coordinates.keys() & choices.paths:
        raise ValueError(f"{min(clash)} names both a chosen parameter and a variable of the state; rename one")
    axes = [
        _axis(values, [int(x.states[k].max(initial=0)) for x in found]) for k, values in enumerate(coordinates.values())
    ]
    actions = np.full((len(found), *(len(labels) for labels, _ in axes)), -1)
    for own, policy in zip(actions, found, strict=True):
        own[tuple(places[row] for (_, places), row in zip(axes, policy.states, strict=True))] = policy.actions
    actions = actions.reshape(policies.shape + actions.shape[1:])
    points = ["point"] if policies.ndim == 1 else [f"point_{i}" for i in range(policies.ndim)]

    def values_of(path: str) -> np.ndarray:
        values = np.array([action[path] for action in choices.actions])
        if (actions >= 0).all():
            return values[actions]
        return np.where(actions < 0, np.nan, values.astype(object if values.dtype.kind == "U" else float)[actions])

    variables = {path: ([*points, *coordinates], values_of(path)) for path in choices.paths}
    return xr.Dataset(variables, {name: labels for name, (labels, _) in zip(coordinates, axes, strict=True)})


def _axis(values: Sequence[Hashable] | None, lasts: list[int]) -> tuple[Any, np.ndarray]:
    """The labels of a coordinate, each once, and the place among them of each position."""
    if values is None or isinstance(values, range):
        places = np.arange(max(lasts) + 1)
        return places if values is None else np.array(values[: len(places)]), places
    labels = {value: i for i, value in enumerate(dict.fromkeys(values))}
    is_plain = len({type(x) for x in labels}) == 1 and type(values[0]) in (str, int, float, bool)
    return np.array(list(labels)) if is_plain else np.fromiter(labels, object), np.array([labels[x] for x in values])
