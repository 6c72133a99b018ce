"""An optimum in every lane of a tile, and the sweep task that is made of it."""

import hashlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax.core.kinds import Padded
from qjax.core.lanes import over_points, prepared
from qjax.core.model import Model
from qjax.optimize.goal import Goal
from qjax.optimize.point import Outcome, best_at
from qjax.optimize.search import Effort
from qjax.sweeping.task import Variable


def each_lane(function: Callable[[Model], Outcome], tile: Model) -> Outcome:
    """A function of one point, over the lanes of a tile."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)(tile)


def at_every_point(function: Callable[[Model], Outcome], model: Model) -> Outcome:
    """A function of one point, over the broadcast parameters of a prepared model."""

    def fill(x: Array) -> Array | _Empty:
        return x if x.size else _Empty(x.shape[:-1], x.dtype)

    def restore(x: Array | _Empty) -> Array:
        return jnp.empty(best.status.shape + x.shape, x.dtype) if isinstance(x, _Empty) else x

    best = over_points(lambda tile: jax.tree.map(fill, each_lane(function, tile)), model)
    return jax.tree.map(restore, best, is_leaf=lambda x: isinstance(x, _Empty))


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Empty:
    """Stands for a result with no entries, such as the slack when there is no constraint, which tiles cannot join."""

    shape: tuple[int, ...]
    dtype: Any


def padded_counts(model: Model) -> dict[str, Any]:
    """The values of a prepared model's padded counts, by path."""
    return {path: value.value for path, _, value in model.walk() if isinstance(value, Padded)}


@dataclass(frozen=True)
class Optimising:
    """Gives the best parameters, the cost, chosen measures there, and each constraint's slack and shadow price."""

    goal: Goal
    effort: Effort
    method: str
    measures: tuple[str, ...]
    counts: tuple[tuple[str, int], ...]  # the padded counts that are not swept, which the cost sees as plain integers

    def __call__(self, tile: Model, tol: Array) -> dict[str, Array]:
        def at(point: Model) -> Outcome:
            choices = self.goal.choices(point, padded_counts(point) | dict(self.counts))
            return best_at(point, choices, self.goal.box, tol, self.method, self.effort)

        return self.results(each_lane(at, tile), tile)

    def results(self, best: Outcome, queue: Model) -> dict[str, Array]:
        """What is kept of an outcome."""
        sides = {f"{path}_at_bound": side.astype(best.cost.dtype) for path, side in best.at_bound.items()}
        results = best.parameters | best.solution.measures | {"slack": best.slack, "shadow_price": best.shadow_price}
        results |= sides | {"cost": best.cost, "status": best.status, "error": best.solution.error}
        return {name: results[name] for name in [*self.variables(queue), "status", "error"]}

    def variables(self, queue: Model) -> dict[str, Variable]:
        names = tuple(name for name, _ in self.goal.constraints)
        variables = {path: Variable(f"the best {path}") for path in self.goal.paths}
        variables["cost"] = Variable("the least cost")
        variables |= {name: Variable(queue.measures[name]) for name in self.measures}
        for path, _ in self.goal.bounds:
            variables[f"{path}_at_bound"] = Variable("-1 on the lower bound, 1 on the upper, else 0")
        if names:
            variables["slack"] = Variable("the constraint's value; below 0, how far it is missed", "constraint", names)
            variables["shadow_price"] = Variable("rise of the cost per unit of tightening", "constraint", names)
        return variables

    def attrs(self, queue: Model) -> dict[str, str]:
        over = [f"{path} in [{b.low!r}, {b.high!r}]" for path, b in self.goal.bounds]
        over += [f"{path} in {values!r}" for path, values in self.goal.ranges]
        search = f"{self.effort.starts} starts, {'L-BFGS' if self.effort.optimizer is None else 'a custom optimiser'}"
        return {"method": self.method, "over": "; ".join(over), "search": search, "objective": self._fingerprint(queue)}

    def _fingerprint(self, queue: Model) -> str:
        """A digest of what the cost and the constraints compute, which changes when they do."""
        model, digest = prepared(queue), hashlib.sha256()
        for choice in self.goal.choices(model, padded_counts(model) | dict(self.counts)):
            steps = [(step.primitive.name, step.settings, step.operands) for step in choice.program.steps]
            digest.update(re.sub(r" at 0x\w+", "", repr((steps, choice.program.outputs))).encode())
            for constant in choice.program.constants:
                digest.update(np.asarray(constant).tobytes())
        return digest.hexdigest()[:16]
