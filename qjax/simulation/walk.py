"""What a Markov queue tells the simulator: the moves out of a state, and what a state earns."""

import itertools
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array

from qjax.core.measures import Measures

MOST_UNROLLED = 8  # weights whose sums are written out, so that XLA fuses them into the step

State = TypeVar("State")
Totals = TypeVar("Totals")  # an array or a dict of them, the replications on the last axis


class Jumps(NamedTuple, Generic[State]):
    """The moves out of one state. A rate may be 0."""

    rates: Array
    target: Callable[[Array], State]  # given the number of the move that is made


class Walk(Protocol[State, Totals]):
    """A queue at one point, as a jump chain."""

    coins: ClassVar[int]  # how many uniform variates `moves` needs, for targets that are random

    def empty(self, replications: int) -> State:
        """The empty system, in a lane for each replication."""

    def moves(self, state: State, coins: Array, /) -> Jumps[State]:
        """For one replication."""

    def rewards(self, path: State, key: Array, /) -> Totals:
        """What each state of a path earns per unit time. The last two axes are the events and the replications."""

    def measure(self, averages: Totals) -> Measures:
        """The measures, from the rewards' averages over time."""


class Draw(NamedTuple):
    choice: Array
    total: Array  # of the weights


def draw(weights: Array, coin: Array) -> Draw:
    """An index in proportion to the `weights`, given a uniform variate."""
    if len(weights) <= MOST_UNROLLED:
        *thresholds, total = itertools.accumulate(weights)
        return Draw(sum((x <= coin * total for x in thresholds), jnp.zeros((), int)), total)
    sums = jnp.cumsum(weights)
    return Draw(jnp.sum(sums[:-1] <= coin * sums[-1]), sums[-1])
