"""A model as an analysis in time sees it: finite regions of its states, with their moves, rates and measures.

Nothing here assumes a steady state, or that the chain starts empty. It is all for the direct engine.
"""

import abc
import functools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from qjax.backend import dual
from qjax.backend.arrays import scattered, xp
from qjax.backend.shapes import Flags, Floats, Integers, Series
from qjax.core.measures import Measures
from qjax.markov.finite.flow_graph import FlowGraph
from qjax.markov.finite.network import totals
from qjax.rules.system.exploration import codes_of, find
from qjax.rules.system.variables import Positions

FIRST_CUT = 32  # levels above the start
LOWEST = 64  # states, whose expectations give the scale against which those of the others are judged

Cuts = tuple[int, ...]
Condition = Callable[..., Any]  # a user's test of a state
Path = Float[Array, "times lanes states"]  # the probabilities at some times


class StateLaw(NamedTuple):
    """Some states, and their probabilities in each lane."""

    states: Positions
    p: Series

    @classmethod
    def at(cls, *state: int) -> "StateLaw":
        return cls(np.array(state)[:, None], np.ones((1, 1)))  # type: ignore[arg-type]

    def held(self) -> "StateLaw":
        """Without the states that have no probability in any lane."""
        kept = dual.magnitude(self.p).any(axis=1)
        return StateLaw(self.states[:, kept], self.p[kept])

    def merged(self) -> "StateLaw":
        """With each state once."""
        _, first, bins = np.unique(codes_of(self.states), return_index=True, return_inverse=True)
        return StateLaw(self.states[:, first], xp.swapaxes(totals(xp.swapaxes(self.p, 0, 1), bins, len(first)), 0, 1))


@dataclass(frozen=True, eq=False)
class Region:
    """The states within some cuts, and their moves.

    Attributes:
        overflows: for each cut, the moves that would pass it. Their `target` is a state nearby.
        sizes: of each state, such as the number present.
    """

    states: Positions
    source: Integers
    target: Integers
    overflows: tuple[Integers, ...]
    sizes: Floats
    table: Any = None  # what its model needs for the rates

    @property
    def size(self) -> int:
        return self.states.shape[1]

    @functools.cached_property
    def leaking(self) -> Integers:
        """The targets, if what passes a cut is lost to a further state, one for each cut."""
        target = self.target.copy()
        for number, moves in enumerate(self.overflows):
            target[moves] = self.size + number
        return target

    @functools.cached_property
    def graph(self) -> FlowGraph:
        """Of those."""
        return FlowGraph(self.size + len(self.overflows), self.source, self.leaking)

    def placed(self, law: StateLaw) -> Series:
        """A law's probabilities by the states of the graph."""
        if law.states is self.states:
            return xp.concatenate([law.p, np.zeros((len(self.overflows), law.p.shape[1]))])
        states, p = law.held()
        return scattered([p], [(find(self.states, states),)], (self.size + len(self.overflows), p.shape[1]))

    def weights(self, values: "RegionValues") -> Floats:
        """By state of the graph and lane, how much an error in a probability adds to a variance or an expectation."""
        weights = self._squares + np.zeros(values.rates.shape[1])
        for earned in map(dual.magnitude, values.expectations.values()):
            usual = earned[self._lowest].max(axis=0)
            weights[: self.size] += np.nan_to_num(earned / np.where(usual > 0, usual, earned.max(axis=0)), posinf=0)
            weights[self.size :] = weights.max(axis=0)
        return weights

    @functools.cached_property
    def _squares(self) -> Floats:
        return 1 + np.append(self.sizes, [self.sizes.max()] * len(self.overflows))[:, None] ** 2

    @functools.cached_property
    def _lowest(self) -> Integers:
        return np.argsort(self.sizes, kind="stable")[:LOWEST]


@dataclass(frozen=True)
class RegionValues:
    """A region's numbers, by move or by state, and by lane. A rate that is not allowed is NaN."""

    rates: Series
    expectations: Mapping[str, Series] = field(default_factory=dict)


class Dynamics(abc.ABC):
    """A tile's chain.

    Attributes:
        family: equal for those that can take over from each other.
        outline: equal for chains that differ only in their rates, and so share their regions.
        unbounded_means: the measures that are the means of what is cut.
    """

    family: ClassVar[str]
    outline: Hashable
    discrete = False
    unbounded_means: tuple[str, ...] = ("mean_in_system",)

    @abc.abstractmethod
    def initial(self, state: object) -> StateLaw:
        """The law of a state as a user names it, or of the model's own start for None. Else it raises."""

    @abc.abstractmethod
    def carried(self, law: StateLaw, before: "Dynamics") -> StateLaw:
        """The law of this chain, just after it has taken over from another of its family."""

    def first_cuts(self, starts: Positions) -> Cuts:
        return (FIRST_CUT + int(starts[0].max()),)

    @abc.abstractmethod
    def region(self, cuts: Cuts, starts: Positions) -> Region:
        """One that has all that the `starts` lead to within the cuts. It may raise `TooManyStates`."""

    @abc.abstractmethod
    def values(self, region: Region) -> RegionValues: ...

    def raise_for_rates(self, region: Region) -> None:  # noqa: B027
        """At one point, say which rule gives a rate that is not allowed."""

    @abc.abstractmethod
    def measures(self, region: Region, values: RegionValues, path: Path) -> Measures:
        """By time and lane."""

    @abc.abstractmethod
    def meets(self, condition: Condition, states: Positions) -> Flags:
        """Which states pass a user's test."""

    def far_out(self, states: Positions, factor: int) -> Positions:
        """States like these, with their unbounded coordinates multiplied."""
        return np.vstack([states[:1] * factor, states[1:]])


def mean(path: Path, reward: np.ndarray | Array) -> Series:
    """Of a reward by state, and perhaps by lane before that."""
    return xp.sum(path * reward, axis=-1)


def mean_and_variance(path: Path, values: Floats) -> tuple[Series, Series]:
    centre = mean(path, values)
    return centre, mean(path, (values - centre[..., None]) ** 2)


def size_measures(path: Path, present: Floats) -> Measures:
    centre, variance = mean_and_variance(path, present)
    return {"mean_in_system": centre, "var_in_system": variance, "prob_empty": mean(path, present == 0)}


def flow(path: Path, region: Region, rates: Series, moves: Integers) -> Series:
    """How often some moves happen."""
    return mean(path, totals(xp.swapaxes(rates[moves], 0, 1), region.source[moves], region.size))


def shares(path: Path, bins: Integers, count: int) -> list[Series]:
    """The probability of each of `count` bins."""
    sums = totals(path.reshape(-1, path.shape[-1]), bins, count).reshape(*path.shape[:-1], count)
    return [sums[..., i] for i in range(count)]
