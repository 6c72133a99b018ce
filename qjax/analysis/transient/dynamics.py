"""A model as an analysis in time sees it: a table within any truncation, its measures, and laws over its states.

Nothing here assumes a steady state, or that the chain starts empty. It is all for the direct engine.
"""

import abc
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from qjax.backend import dual
from qjax.backend.arrays import scattered, xp
from qjax.backend.shapes import Flags, Floats, Integers, Lanes, Series
from qjax.core.distributions.times import TimeLaw
from qjax.core.measures import Measures
from qjax.markov.finite.graph import totals
from qjax.markov.finite.sums import Sums
from qjax.rules.system.exploration import codes_of, find
from qjax.rules.table import Positions, Probabilities, Table, TableValues, Truncation, mean

FIRST_DEPTH = 32  # levels above the start
LOWEST = 64  # states, whose expectations give the scale against which those of the others are judged

Condition = Callable[..., Any]  # a user's test of a state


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

    def placed_in(self, table: Table) -> Series:
        """Its probabilities by the states of a table's leaking graph."""
        if self.states is table.states:
            return xp.concatenate([self.p, np.zeros((len(table.overflows), self.p.shape[1]))])
        states, p = self.held()
        return scattered([p], [(find(table.states, states),)], (table.size + len(table.overflows), p.shape[1]))


class Dynamics(abc.ABC):
    """A tile's chain.

    Attributes:
        family: equal for those that can take over from each other.
        outline: equal for chains that differ only in their rates, and so share their tables.
        inputs, lanes: what those tables need for their values.
        unbounded_means: the measures that are the means of what is truncated.
        laws: of its general clocks. With any, it has only a steady state.
    """

    family: ClassVar[str]
    outline: Hashable
    inputs: Sequence[Array]
    lanes: Lanes
    discrete = False
    unbounded_means: tuple[str, ...] = ("mean_in_system",)
    laws: Sequence[TimeLaw] = ()

    @abc.abstractmethod
    def initial(self, state: object) -> StateLaw:
        """The law of a state as a user names it, or of the model's own start for None. Else it raises."""

    @abc.abstractmethod
    def carried(self, law: StateLaw, before: "Dynamics") -> StateLaw:
        """The law of this chain, just after it has taken over from another of its family."""

    def first_truncation(self, starts: Positions) -> Truncation:
        return (FIRST_DEPTH + int(starts[0].max()),)

    def holding(self, starts: Positions, truncation: Truncation | None) -> Truncation:
        """A truncation that was in use, made deeper where it does not hold these states."""
        first, margins = self.first_truncation(starts), self.first_truncation(0 * starts)
        if truncation is None or len(truncation) != len(first):
            return first
        return tuple(old if old >= new - x else new for old, new, x in zip(truncation, first, margins, strict=True))

    @abc.abstractmethod
    def table(self, truncation: Truncation, starts: Positions) -> Table:
        """One that has all that the `starts` lead to within the truncation. It may raise `TooManyStates`."""

    def values(self, table: Table) -> TableValues:
        return table.values(self.inputs, self.lanes)

    @abc.abstractmethod
    def measures(self, table: Table, values: TableValues, p: Probabilities) -> Measures:
        """By time and lane. It must read `p`, which may be a `Probe`, only through `mean` and `shares`."""

    @abc.abstractmethod
    def earnings(self, table: Table, values: TableValues) -> Measures:
        """By state and lane, the amounts whose averages are measures. An axis of length 1 stands for all."""

    def coordinates(self) -> dict[str, Sequence[Hashable] | None]:
        """The first rows of a state, as a user names them: the value at each position, or None for 0, 1, 2, …"""
        return {"n": None}

    @abc.abstractmethod
    def meets(self, condition: Condition, states: Positions) -> Flags:
        """Which states pass a user's test."""

    def phases_of(self, states: Positions) -> list[Hashable]:
        """As a user knows them, if the first coordinate is a level."""
        return list(map(tuple, states[1:].T.tolist()))

    def move_names(self) -> list[str]:
        origin = self.initial(None).states
        return list(self.table(self.first_truncation(origin), origin).flows)

    def far_out(self, states: Positions, factor: int) -> Positions:
        """States like these, with their unbounded coordinates multiplied."""
        return np.vstack([states[:1] * factor, states[1:]])


def error_weights(table: Table, values: TableValues) -> Floats:
    """By state of the leaking graph and lane, how much an error in a probability adds to a variance or expectation."""
    sizes = np.append(table.sizes, [table.sizes.max()] * len(table.overflows))
    weights = 1 + sizes[:, None] ** 2 + np.zeros(values.rates.shape[1])
    for earned in map(dual.magnitude, values.expectations.values()):
        usual = earned[table.by_size[:LOWEST]].max(axis=0)
        weights[: table.size] += np.nan_to_num(earned / np.where(usual > 0, usual, earned.max(axis=0)), posinf=0)
        weights[table.size :] = weights.max(axis=0)
    return weights


def size_measures(table: Table, p: Probabilities) -> Measures:
    centre = mean(p, table.sizes)
    variance = mean(p, (table.sizes - centre[..., None]) ** 2)
    return {"mean_in_system": centre, "var_in_system": variance, "prob_empty": mean(p, table.sizes == 0)}


def size_earnings(table: Table) -> Measures:
    return {"mean_in_system": table.sizes[:, None], "prob_empty": 1.0 * (table.sizes[:, None] == 0)}


def outflow(table: Table, moves: Integers, rates: Series) -> Series:
    """By state and lane, the total rate of some moves."""
    return Sums(table.source[moves], table.size)(rates[moves])
