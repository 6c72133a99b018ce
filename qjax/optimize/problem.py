"""One optimisation over real parameters, as the search sees it, and the order in which it prefers points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qjax.backend.fusion import as_one_kernel
from qjax.backend.loops import every
from qjax.backend.shapes import Scalar
from qjax.core.lanes import over_points
from qjax.core.model import Model
from qjax.core.solution import Solution
from qjax.core.solving import solve_tile
from qjax.core.status import Status
from qjax.optimize.box import Box
from qjax.optimize.goal import Candidate
from qjax.optimize.interpreted import solve_in_the_hole
from qjax.optimize.tolerances import Tolerances

FEASIBLE, VIOLATING, UNSOLVED, USELESS = range(4)


class Values(NamedTuple):
    """What is known of one point. Each of `limits` must be at least 0: the constraints, then the kinks' margins."""

    cost: Array
    limits: Array
    load: Array
    status: Array


_Verdict = tuple[Array, list[Array], Array, Array]  # the same, with a list of limits: a kernel holds no empty array


def _as_values(cost: Array, limits: list[Array], load: Array, status: Array) -> Values:
    return Values(cost, jnp.array(limits, cost.dtype).reshape(len(limits), *cost.shape).T, load, status)


class Rank(NamedTuple):
    """Lower is better, by `tier` first: feasible by cost, then infeasible by violation, then unstable by load."""

    tier: Array
    score: Array

    @classmethod
    def of(cls, values: Values, feasible: Array, violation: Array) -> "Rank":
        solved = values.status == Status.OK
        tier = jnp.where(solved, jnp.where(feasible, FEASIBLE, VIOLATING), UNSOLVED)
        score = jnp.where(solved, jnp.where(feasible, values.cost, violation), values.load)
        return cls(jnp.where(jnp.isnan(score), USELESS, tier), jnp.where(jnp.isnan(score), jnp.inf, score))

    def beats(self, other: "Rank") -> Array:
        return (self.tier < other.tier) | ((self.tier == other.tier) & (self.score < other.score))

    def first(self, count: int, among: Array) -> Array:
        """The positions of the `count` best among some, in order, and then −1 if there are fewer."""

        def take(left: Array, _: None) -> tuple[Array, Array]:
            best = self.best(among=left)
            return left & (jnp.arange(len(left)) != best), jnp.where(left.any(), best, -1)

        return jax.lax.scan(take, among, length=count)[1]

    def best(self, among: Array | bool = True) -> Array:
        """The position of the first best of an array of ranks."""
        tier = jnp.where(among, self.tier, USELESS + 1)
        return jnp.argmin(
            jnp.where(tier == tier.min(), jnp.minimum(self.score, jnp.finfo(self.score.dtype).max), jnp.inf)
        )


class Slopes(NamedTuple):
    """The gradients of the `Values`, in the unit cube."""

    cost: Array
    limits: Array
    load: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """A prepared model at one point, with one candidate for its integers."""

    model: Model
    candidate: Candidate
    box: Box
    tol: Scalar
    method: str = field(metadata={"static": True})
    direct: bool = field(metadata={"static": True})

    @property
    def kinks(self) -> int:
        return self.candidate.judged.program.kinks

    @property
    def constraints(self) -> int:
        return len(self.candidate.judged.program.outputs) - 1

    @property
    def free_sides(self) -> Array:
        return jnp.zeros(self.kinks, self.tol.dtype)

    def solve(self, reals: Mapping[str, Array], names: Sequence[str]) -> tuple[Model, Solution]:
        """The queue with these `reals`, and those of its measures that are named or that the program reads."""
        candidate, names = (
            self.candidate,
            list(dict.fromkeys([*self.candidate.judged.reads, *names, "traffic_intensity"])),
        )
        model = self.model._unchecked({**candidate.leaves, **dict(candidate.statics), **reals})
        if self.direct:
            integers = {path: x for path, x in candidate.values.items() if path not in candidate.leaves}
            return model, solve_in_the_hole(model, integers, self.tol, self.method, names)
        return model, over_points(lambda tile: solve_tile(tile, self.tol, self.method, names), model)

    def values(self, u: Array, sides: Array) -> Values:
        return self.judge(*self.solve(self.box.values(u), ()), sides)

    def values_at_each(self, reals: Mapping[str, Array]) -> Values:
        """For columns of parameters, with the kinks left free."""

        def at_each(reals: Mapping[str, Array]) -> _Verdict:
            return jax.lax.map(lambda point: self._verdict(*self.solve(point, ()), self.free_sides), reals)

        return _as_values(*(at_each if self.direct else as_one_kernel(at_each))(reals))

    def judge(self, model: Model, solution: Solution, sides: Array) -> Values:
        return _as_values(*self._verdict(model, solution, sides))

    def _verdict(self, model: Model, solution: Solution, sides: Array) -> _Verdict:
        inputs = self.candidate.judged.inputs(model, solution)
        (cost, *limits), margins = self.candidate.judged.program.held(inputs, sides)
        usable = (solution.status != Status.OK) | every(map(jnp.isfinite, [cost, *limits, *margins]))
        status = jnp.where(usable, solution.status, Status.NOT_CONVERGED)
        return cost, limits + margins, solution.traffic_intensity, status

    def with_slopes(self, u: Array, sides: Array) -> tuple[Values, Slopes]:
        def differentiable(u: Array) -> tuple[Slopes, Values]:
            values = self.values(u, sides)
            return Slopes(*values[:3]), values

        # Just off the lower faces, where a cost such as sqrt(rate) would have no slope.
        slopes, values = jax.jacfwd(differentiable, has_aux=True)(jnp.maximum(u, Tolerances(u).face_offset))
        return values, slopes


def norm(x: Array) -> Array:
    """The Euclidean length along the last axis."""
    return jnp.sqrt(jnp.sum(x * x, axis=-1))


def positive(scale: Array) -> Array:
    """A scale that is safe to divide by."""
    return jnp.where(scale > 0, scale, 1)


def limit_units(values: Values, slopes: Slopes) -> Array:
    """For each limit a size that turns it into roughly a distance in the cube."""
    return positive(norm(slopes.limits) + jnp.abs(values.limits))
