"""Models that are written as transition rules."""

import abc
import functools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from qjax.chains import qbd, returns
from qjax.chains.rules import Row, read_rules
from qjax.core.measures import LOAD_MEASURE, SIZE_MEASURES, Estimate, Measures
from qjax.core.model import Model
from qjax.numerics import series
from qjax.numerics.matrix import add, collect, total


@dataclass(frozen=True)
class SteadyState:
    """What a chain's measures are made from."""

    size: Measures  # mean_in_system, var_in_system and prob_empty
    mean_level: Array
    share: dict[Hashable, Array]  # of the time, by phase
    flow: dict[str, Array]  # moves per unit time, by name


class Chain(Model):
    """A continuous-time Markov chain on levels 0, 1, … and a few `phases`, given by its `transitions`.

    Moves go at most one level up or down, and from some level on the rates no longer depend on the level.
    """

    phases: ClassVar[Sequence[Hashable]] = (None,)  # the chain starts at level 0 in the first
    methods: ClassVar[tuple[str, ...]] = ("qbd", "fixed_point")
    measures: ClassVar[dict[str, str]] = SIZE_MEASURES | LOAD_MEASURE
    stability: ClassVar[str] = "at high levels the drift upwards is below the drift downwards"

    @abc.abstractmethod
    def transitions(self, n: Any, phase: Any) -> Iterable[tuple[Any, ...]]:
        """Yield (next level, next phase, rate), and optionally the name of a flow, for each move out of a state."""

    def in_system(self, n: Any, phase: Any) -> Any:
        """The number of customers present in a state."""
        return n

    def _measure(self, state: SteadyState) -> Measures:
        return state.size

    def _rows(self) -> list[Row]:
        return read_rules(self.transitions, self.in_system, tuple(self.phases), jax.tree.leaves(self.reals())[0])

    def _in_range(self) -> Array:
        rates = (move.rate for row in self._rows() for move in row.moves)
        return functools.reduce(jnp.logical_and, (rate >= 0 for rate in rates), super()._in_range())

    def _load(self) -> Array:
        return qbd.drift_ratio(self._rows()[-1])

    def _by_qbd(self) -> Estimate:
        return self._summarise(qbd.steady_weights(self._rows(), returns.cyclic_reduction))

    def _by_fixed_point(self) -> Estimate:
        return self._summarise(qbd.steady_weights(self._rows(), returns.plain_iteration))

    def _summarise(self, weights: qbd.Weights) -> Estimate:
        rows, scale = self._rows(), _normaliser(weights)
        head, (mass, first, second) = jax.tree.map(lambda x: x * scale, (weights.head, weights.tail))
        levels, top = [*head, mass], rows[-1].present
        states = [(row.present[i], x) for row, level in zip(rows, levels, strict=True) for i, x in level.items()]

        beyond = total(first.values())
        mean = total(count * x for count, x in states if count) + beyond
        spread = total((count - mean) ** 2 * x for count, x in states)
        spread += total((2 * (top[i] - mean) + 1) * x for i, x in first.items()) + 2 * total(second.values())
        empty = total(x for count, x in states if count == 0)
        if any(count <= 0 for count in top.values()):
            empty = self._pmf(1)[0]
        shares = add(*levels)
        state = SteadyState(
            size={"mean_in_system": mean, "var_in_system": spread, "prob_empty": empty},
            mean_level=total(n * x for n, level in enumerate(levels) if n for x in level.values()) + beyond,
            share={phase: shares.get(i, jnp.zeros_like(mean)) for i, phase in enumerate(self.phases)},
            flow=collect(flow for row, level in zip(rows, levels, strict=True) for flow in row.flows(level)),
        )
        return Estimate(self._measure(state), weights.error)

    def _pmf(self, size: int) -> Array:
        rows = self._rows()
        weights = qbd.steady_weights(rows, returns.cyclic_reduction)
        runs = [
            (row.present[i], x[None]) for row, level in zip(rows, weights.head, strict=False) for i, x in level.items()
        ]
        runs += [(rows[-1].present[i], x) for i, x in qbd.level_weights(rows, returns.cyclic_reduction, size).items()]
        return total(series.resized(jnp.pad(x, [(count, 0), (0, 0)]), size) for count, x in runs) * _normaliser(weights)


def _normaliser(weights: qbd.Weights) -> Array:
    return 1 / total(add(*weights.head, weights.tail[0]).values())
