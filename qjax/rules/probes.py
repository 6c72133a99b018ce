"""The gradient of measures in the law that they are read from, in the direct engine.

Measures see a law only through a few averages. A `Probe` stands in for the law and notes those, so the gradient
takes a direction for each average, and not one for each state.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qjax.backend import dual
from qjax.backend.dual import Value
from qjax.backend.shapes import Floats, Integers
from qjax.core.measures import Measures

Transpose = Callable[[Floats], Floats]  # from slopes in some averages, by time and average, to those in their states


@dataclass(frozen=True)
class Probe:
    """Stands for some `states` of a law `p`, which is by time, one lane, and state.

    Attributes:
        directions: if there are any, they are the lanes of the averages, and each average moves in its own.
        noted: for each call so far, the directions of its averages, its states, and its transpose.
    """

    p: Floats
    states: Integers
    tag: int = 0
    directions: int = 0
    noted: list[tuple[slice, Integers, Transpose]] = field(default_factory=list)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.p.shape

    @property
    def dtype(self) -> np.dtype:
        return self.p.dtype

    @property
    def count(self) -> int:
        """Of the averages so far."""
        return self.noted[-1][0].stop if self.noted else 0

    def __getitem__(self, index: tuple[Any, Integers | slice]) -> "Probe":
        return replace(self, p=self.p[index], states=self.states[index[-1]])

    def mean(self, reward: Value) -> Value:
        """The reward may have axes before that of time, and may depend on earlier averages."""
        found = dual.linear(np.sum)(self.p * reward, axis=-1)

        def transpose(slopes: Floats) -> Floats:
            rows = np.broadcast_to(dual.plain(reward), (*found.shape, len(self.states)))[..., 0, :]
            return np.einsum("tk,kts->ts", slopes, rows.reshape(*slopes.T.shape, len(self.states)))

        return self._moving(found, transpose)

    def shares(self, bins: Integers, count: int) -> Value:
        """By bin, time and lane."""
        found = np.array([np.bincount(bins, row, count) for row in self.p[:, 0]]).T[..., None]
        return self._moving(found, lambda slopes: slopes[:, bins])

    def _moving(self, averages: Value, transpose: Transpose) -> Value:
        own, first = averages.shape[:-2], self.count
        self.noted.append((slice(first, first + math.prod(own)), self.states, transpose))
        if not self.directions:
            return averages
        units = np.eye(math.prod(own), self.directions, first).reshape(*own, 1, self.directions)
        return averages + dual.Dual(np.zeros(units.shape), units, self.tag)


def gradient_in_law(measures: Callable[[Any], Measures], p: Floats, weights: Mapping[str, Floats]) -> Floats:
    """By time and state, of the sum of some measures with these `weights`, which are by time."""
    states, gradient = np.arange(p.shape[-1]), np.zeros(p[:, 0].shape)
    measures(counting := Probe(p, states))
    found = measures(probe := Probe(p, states, dual.new_tag(), counting.count))
    slopes = np.zeros((len(p), probe.directions))
    for name, weight in weights.items():
        if weight.any() and (slope := _slope(found.get(name), probe.tag)) is not None:
            slopes += np.where(weight[:, None] == 0, 0, weight[:, None] * slope)
    for directions, some, transpose in probe.noted:
        if slopes[:, directions].any():
            np.add.at(gradient.T, some, transpose(slopes[:, directions]).T)
    return gradient


def _slope(x: Value, tag: int) -> Floats | None:
    """The measure may also have slopes in the parameters, which are older."""
    return dual.plain(dual.parts(x, tag)[1])
