"""The order of candidates: feasible by cost, then infeasible by violation, then unstable by load."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qjax.core.status import Status
from qjax.optimize.problem import Values

FEASIBLE, VIOLATING, UNSOLVED, USELESS = range(4)


class Rank(NamedTuple):
    """Lower is better, by `tier` first."""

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

    def best(self, among: Array | bool = True) -> Array:
        """The position of the first best of an array of ranks."""
        tier = jnp.where(among, self.tier, USELESS + 1)
        return jnp.argmin(
            jnp.where(tier == tier.min(), jnp.minimum(self.score, jnp.finfo(self.score.dtype).max), jnp.inf)
        )
