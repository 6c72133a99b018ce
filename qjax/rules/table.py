"""The finite form of a model: the states within a truncation, their moves, and what they earn.

Either front end gives it, and so do the built-in models that have no rules. It holds for all the values of the real
parameters, and its rates are a function of those.
"""

import abc
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from qjax.backend.arrays import xp
from qjax.backend.shapes import Floats, Integers, Lanes, Series
from qjax.core.measures import Measures
from qjax.core.names import PastLimit
from qjax.markov.clocks.graph import ClockedGraph, Timer
from qjax.markov.finite.graph import Graph, totals
from qjax.rules.probes import Probe
from qjax.rules.rewards import Expected, Flow, Moment, Reward, Share

MOST_STATES = 4_000_000  # in one table; in two dimensions their elimination takes about 12 GiB
MOST_MOVES = 2**25  # in a table of a chain; with their rates they take a gigabyte
STATE_BYTES, MOVE_BYTES = 600, 120  # that a table holds once its graphs and its order of elimination have been made

Truncation: TypeAlias = tuple[int, ...]  # for each unbounded coordinate, its last value
Positions: TypeAlias = Int[np.ndarray, "coordinates states"]  # of each coordinate's value among its values
Probabilities: TypeAlias = Float[Array, "... lanes states"]


class TooManyStates(PastLimit):
    """A table is past a limit on its size."""


class TableValues(NamedTuple):
    """A table's numbers, by move or by state, and by lane. A rate that is not allowed is NaN."""

    rates: Series
    expectations: Mapping[str, Series]


class Table(abc.ABC):
    """A finite Markov chain, whatever its rates.

    Attributes:
        source, target: of each move, as numbers of states. A move may lead back to its source, and is then only flow.
        flows: by name, the moves that have it.
        overflows: by unbounded coordinate, the moves that would pass its truncation. They lead to a state nearby.
        sizes: of each state, such as the number present.
        rewards: the measures that are its averages.
        timers: of its general clocks.
    """

    states: Positions
    source: Integers
    target: Integers
    flows: Mapping[str, Integers]
    overflows: Mapping[int, Integers]
    sizes: Floats
    rewards: Sequence[Reward] = ()
    timers: Sequence[Timer] = ()

    @property
    def size(self) -> int:
        return self.states.shape[1]

    @property
    def nbytes(self) -> int:
        return (STATE_BYTES + 8 * len(self.states)) * self.size + (MOVE_BYTES + 8 * len(self.states)) * len(self.source)

    @abc.abstractmethod
    def values(self, inputs: Sequence[Array], lanes: Lanes) -> TableValues:
        """With their slopes, from a tile's `inputs`, which are usually its leaves."""

    def rule(self, move: int) -> object:
        """Where a move is written, for a message."""
        return "a rule"

    def fault(self, inputs: Sequence[Array]) -> ValueError | None:
        """At one point, which rule gives a rate that is not allowed, if one does."""
        return None

    @functools.cached_property
    def graph(self) -> Graph:
        return Graph(self.size, self.source, self.target, self.states)

    @functools.cached_property
    def clocked(self) -> ClockedGraph:
        return ClockedGraph(self.states, self.source, self.target, self.timers, np.zeros(self.size, bool))

    @functools.cached_property
    def by_size(self) -> Integers:
        """The states, the smallest first."""
        return np.argsort(self.sizes, kind="stable")

    @functools.cached_property
    def leaking_target(self) -> Integers:
        """The targets, if what passes a truncation is lost to a further state, one for each."""
        target = self.target.copy()
        for number, moves in enumerate(self.overflows.values()):
            target[moves] = self.size + number
        return target

    @functools.cached_property
    def leaking_graph(self) -> Graph:
        return Graph(self.size + len(self.overflows), self.source, self.leaking_target)

    def earnings(self, values: TableValues, p: Probabilities) -> Iterator[tuple[str, Integers | slice, Array]]:
        """For each reward: its name, the states that earn it, which may repeat, and what they earn, by lane."""
        for reward in self.rewards:
            match reward:
                case Moment(name, _, axis, value, central):
                    x = xp.asarray(value(self.states[axis]), p.dtype)
                    offsets = x - x[0]  # so that a constant has the variance 0
                    yield name, slice(None), (offsets - mean(p, offsets)[..., None]) ** 2 if central else x
                case Share(name, _, axis, position):
                    yield name, self._by_position[axis].get(position, self.source[:0]), xp.ones((), p.dtype)
                case Flow(name, _, flow):
                    moves = self.flows.get(flow, self.source[:0])
                    yield name, self.source[moves], xp.swapaxes(values.rates[moves], 0, 1)
                case Expected(name, _):
                    yield name, slice(None), xp.swapaxes(values.expectations[name], 0, 1)

    def averages(self, values: TableValues, p: Probabilities) -> Measures:
        return {name: mean(p[..., states], amounts) for name, states, amounts in self.earnings(values, p)}

    def flow(self, moves: Integers, rates: Series, p: Probabilities) -> Series:
        """How often some moves happen."""
        return mean(p, totals(xp.swapaxes(rates[moves], 0, 1), self.source[moves], self.size))

    @functools.cached_property
    def _by_position(self) -> dict[int, dict[int, Integers]]:
        """By coordinate that has shares, and by position, the states that have it."""
        found = dict[int, dict[int, Integers]]()
        for axis in {reward.axis for reward in self.rewards if isinstance(reward, Share)}:
            order = np.argsort(self.states[axis], kind="stable")
            found[axis] = dict(enumerate(np.split(order, np.bincount(self.states[axis]).cumsum())))
        return found


def require_at_most(count: int, most: int, what: str) -> None:
    if count > most:
        raise TooManyStates(f"the queue needs more than {most:,} {what}, which is the limit")


def mean(p: Probabilities, reward: np.ndarray | Array) -> Series:
    """Of a reward by state, and perhaps by lane before that."""
    return p.mean(reward) if isinstance(p, Probe) else xp.sum(p * reward, axis=-1)


def shares(p: Probabilities, bins: Integers, count: int) -> Array:
    """By bin, and then as `mean` gives it, the probability of the states that fall in each."""
    if isinstance(p, Probe):
        return p.shares(bins, count)
    return xp.moveaxis(totals(p.reshape(-1, len(bins)), bins, count).reshape(*p.shape[:-1], count), -1, 0)
