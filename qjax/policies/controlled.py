"""A queue with its choices and its cost: the rates, the earnings and the cost of every action in every state."""

import functools
import inspect
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from qjax.analysis.built_in import BuiltInChain, keeps_its_rules
from qjax.analysis.transient.dynamics import Dynamics, outflow
from qjax.backend.arrays import on_numpy, xp
from qjax.backend.shapes import Floats, Series
from qjax.backend.tiles import count_lanes, lanes_of
from qjax.core.lanes import leaf_ranks
from qjax.core.measures import Measures
from qjax.core.model import Model, refreshed
from qjax.core.names import fault_in
from qjax.policies.choices import Choices
from qjax.policies.costs import cost_rates, traced_cost
from qjax.policies.decisions import DecisionTable
from qjax.policies.measures import ON_ARRIVAL, derived_from
from qjax.rules.chain.declaration import expectations_of
from qjax.rules.landmarks import landmarks_of
from qjax.rules.table import Truncation, require_at_most
from qjax.sweeping.user_functions import Function, UserProgram

MOST_STATES = 2**20  # a step of the iteration then takes some seconds, and gigabytes
MOST_RATES = 2**26  # of the moves under all the actions; a step holds a few such arrays
MOST_WORK = 3e11  # operations of one elimination, which take about ten seconds
LINE_DEPTHS = 64, 4096  # the least and the most for the first truncation of a single line, where depth costs little


@dataclass(frozen=True, eq=False)
class Problem:
    """What holds for all the values of the real parameters.

    Attributes:
        costs: for each variant; and the numbers of the `closed_over` values that it takes.
        averages: the measures that are averages over states. `derived` are those that follow from them.
        first: the first truncation.
    """

    choices: Choices
    costs: list[tuple[UserProgram, range]]
    averages: tuple[str, ...]
    derived: tuple[str, ...]
    first: Truncation

    @classmethod
    def of(cls, cost: Function, model: Model, choices: Choices) -> tuple["Problem", list[Array]]:
        """For a prepared model with exact counts; and the traced values that the cost closes over."""
        models, listed = list(map(refreshed, choices.models(model))), dict[str, str]()
        with on_numpy():
            sample = Controlled(choices.variants(_blank_tile(model)))
            first = sample.first_truncation()
            earned = {name: None for earnings in sample.tabulated(first).earnings for name in earnings}
        for one in models:  # an integer may leave no steady state if it is taken in all states, and so list nothing
            fault_in(lambda one=one: listed.update(one.measures))  # type: ignore[misc]
        hidden = _no_averages(model, choices.paths)
        if isinstance(inspect.getattr_static(model, "measures"), dict):  # a built-in model lists all that it has
            hidden |= earned.keys() - listed
        averages = tuple(name for name in listed | earned if name in earned and name[0] != "_" and name not in hidden)
        derived = derived_from([name for name in earned if name not in hidden], listed)
        costs, closed_over = list[tuple[UserProgram, range]](), list[Array]()
        for one in models:
            program, more = traced_cost(cost, one, averages, [name for name in listed if name not in averages])
            costs.append((program, range(len(closed_over), len(closed_over := closed_over + more))))
        return cls(choices, costs, averages, derived, first), closed_over

    @property
    def measures(self) -> tuple[str, ...]:
        return *self.averages, *self.derived

    def at(self, tile: Model, closed_over: Sequence[Array]) -> "Controlled":
        """In some lanes of the direct engine."""
        variants = self.choices.variants(tile)
        lanes = np.arange(count_lanes(variants[0])) % count_lanes(tile)
        costs = [(cost, [lanes_of(closed_over[i], lanes) for i in own]) for cost, own in self.costs]
        return Controlled(variants, costs)


class Controlled:
    """The tiles of the variants, and for each its cost with the values that this closes over."""

    def __init__(self, variants: Sequence[Any], costs: Sequence[tuple[UserProgram, list[Array]]] = ()) -> None:
        self.variants, self.costs, self.lanes = variants, costs, count_lanes(variants[0])
        self.dynamics: list[Dynamics] = [variant._dynamics() for variant in variants]
        self.coordinates = self.dynamics[0].coordinates()
        if any(x.coordinates() != self.coordinates for x in self.dynamics):
            raise ValueError(
                "the choices change which phases or values of a variable the queue has; keep those the same for all, "
                "and let a choice change only the moves"
            )

    @property
    def lines(self) -> int:
        """How many coordinates are unbounded. A truncation may have one more axis, for the sizes of batches."""
        return len(self.dynamics[0].unbounded_means)

    def first_truncation(self) -> Truncation:
        """A single line's reaches past the whole numbers in its rules, where they may change."""
        first = max((x.first_truncation(x.initial(None).states) for x in self.dynamics), key=len)
        if self.lines != 1:
            return first
        least, most = LINE_DEPTHS
        most = max(least, most * first[0] // max(x.table(first, x.initial(None).states).size for x in self.dynamics))
        marks = [n for variant in self.variants for n in landmarks_of(variant).numbers if least <= n < most]
        return 2 ** max(marks, default=least - 1).bit_length(), *first[1:]

    def tabulated(self, truncation: Truncation) -> "Tabulated":
        table = DecisionTable(self.dynamics, truncation)
        require_at_most(table.size, MOST_STATES, "states under control")
        require_at_most(len(table.graph.source) * len(self.variants) * self.lanes, MOST_RATES, "rates under control")
        require_at_most(int(table.graph.work), int(MOST_WORK), "operations to solve for one policy")
        return Tabulated(self, table)


class Tabulated:
    """Its numbers in one table. The last axis of each runs over the actions, and within those over the lanes."""

    def __init__(self, controlled: Controlled, table: DecisionTable) -> None:
        self.controlled, self.table = controlled, table
        self._own = [(x, own, x.values(own)) for x, own in zip(controlled.dynamics, table.tables, strict=True)]

    @functools.cached_property
    def rates(self) -> Series:
        return self.table.by_move([values.rates + np.zeros(self.controlled.lanes) for _, _, values in self._own])

    @functools.cached_property
    def earnings(self) -> list[Measures]:
        """For each variant, in its own order."""
        return [dynamics.earnings(table, values) for dynamics, table, values in self._own]

    def earned(self, name: str) -> Series:
        """A variant that never makes the moves of some name has no flow of them."""
        return self.table.by_state([x.get(name, 0.0) for x in self.earnings], self.controlled.lanes)

    @functools.cached_property
    def costs(self) -> Series:
        controlled, rates = self.controlled, []
        for tile, (cost, closed_over), earned in zip(controlled.variants, controlled.costs, self.earnings, strict=True):
            read = {name: xp.asarray(earned.get(name, 0.0), float) for name in cost.reads}
            rates.append(cost_rates(cost, tile, read, closed_over))
        return self.table.by_state(rates, controlled.lanes)

    def overflows(self) -> Floats:
        """By axis of the truncation first, the rate of the moves that would pass it."""
        found = np.zeros((len(self.table.truncation), len(self._own), self.table.size, self.controlled.lanes))
        for number, (_, table, values) in enumerate(self._own):
            for axis, moves in enumerate(table.overflows.values()):
                found[axis, number] = outflow(table, moves, values.rates)
        return np.array([self.table.by_state(list(x), self.controlled.lanes) for x in found])

    def fault(self) -> ValueError | None:
        """In a single lane for each action, which rule or cost gives a number that is not allowed, if one does."""
        for tile, (_, table, values) in zip(self.controlled.variants, self._own, strict=True):
            if (lanes := np.flatnonzero(np.isnan(values.rates).any(axis=0))).size:
                fault = table.fault(lanes_of(tile, lanes[:1])._dynamics().inputs)
                return fault or ValueError("one of the choices gives a rate that is not a number")
        if not np.isfinite(self.costs).all():
            return ValueError("the cost is not a finite number in every state, under every choice")
        return None


def _blank_tile(model: Model) -> Model:
    """One lane with the model's structure and no numbers, since those may be traced."""
    leaves, layout = jax.tree.flatten(model)
    shapes = (x.shape[x.ndim - rank :] for x, rank in zip(leaves, leaf_ranks(model), strict=True))
    return jax.tree.unflatten(layout, [np.full((*shape, 1), np.nan) for shape in shapes])


def _no_averages(model: Model, paths: Collection[str]) -> set[str]:
    """What arrivals find is an average over time only if they come at one rate, whatever the state."""
    is_poisson = not any(path.startswith("arrival") for path in paths)
    is_poisson &= not isinstance(model, BuiltInChain) or keeps_its_rules(type(model))
    return set() if is_poisson else set(ON_ARRIVAL) - set(expectations_of(type(model)))
