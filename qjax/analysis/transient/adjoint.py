"""The gradient of a weighted sum of a transient's results in all the values of a schedule, by one pass backwards.

The pass forwards moves all of one parameter's values at once, and so carries one slope s of the law. The pass
backwards carries the costate v, which is the gradient in the law of all the results that come later. If m is the
weighted sum of an interval's own results, then what its value adds to the slope is

    m′ + (v · s) at its end − (v · s) at its beginning.

The pass backwards transposes the very steps that were taken, so what earlier values add cancels up to rounding.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qjax.analysis.transient.dynamics import StateLaw
from qjax.analysis.transient.projection import Crossing, Wanted
from qjax.analysis.transient.scenario import Changes
from qjax.backend import dual
from qjax.backend.arrays import stop_gradient, xp
from qjax.backend.shapes import Floats
from qjax.markov.finite.propagation import pulled_back
from qjax.rules.probes import gradient_in_law
from qjax.rules.system.exploration import find

CARRIED_AT_ONCE = 128  # states; each has a lane of its own


class Direction(NamedTuple):
    """Of a schedule's `change`: one `entry` of each of its values moves, each at its own speed."""

    change: Changes
    entry: int

    @property
    def speeds(self) -> Floats:
        """No sum of some equals that of others, so a state that only slopes reach is not lost by their cancelling."""
        return 1 + np.sin(1 + np.arange(len(self.change.times))) / 2

    @property
    def places(self) -> slice:
        """In the row of the values."""
        return slice(self.entry, None, math.prod(self.change.what.shape))

    def values(self) -> dual.Dual:
        slope = np.zeros(self.change.values.shape)
        slope[self.places, 0] = self.speeds
        return dual.Dual(self.change.values, slope, dual.new_tag())

    def gradient(self, trail: Sequence[Crossing], wanted: Wanted, weights: Floats) -> Floats:
        """In each value, from the `trail` of a lane that had those `values`. The `weights` are by measure and time."""
        steps = np.searchsorted(self.change.times[:, 0], [x.begins for x in trail], side="right")
        return np.bincount(steps, _shares(trail, wanted, weights), 1 + len(self.speeds))[1:] / self.speeds


def _shares(trail: Sequence[Crossing], wanted: Wanted, weights: Floats) -> Floats:
    """What each interval adds to the slope of the weighted sum."""
    shares = np.zeros(len(trail))
    costate: Floats = np.zeros(trail[-1].table.size)
    for k, crossing in reversed(list(enumerate(trail))):
        table, rows, laws = crossing.table, crossing.interval.rows, crossing.found.laws
        sources: dual.Value = np.zeros(laws.shape)
        graph = table.leaking_graph
        if (own := weights[:, rows]).any():
            shares[k] += np.sum(own * _slope(crossing.measures), where=own != 0)
            sources[: len(rows), : table.size, 0] = _of_measures(crossing, wanted, own)
        if not k:
            break
        sources[-1, : table.size, 0] += costate
        rates, times = dual.plain(crossing.values.rates)[graph.moves], dual.plain(crossing.interval.spans)[:, 0]
        start = pulled_back(graph, rates, sources, times, crossing.found.runs[0], discrete=crossing.dynamics.discrete)
        costate, law = (
            _before_the_change(trail[k - 1], crossing, np.asarray(start)[: table.size, 0]),
            trail[k - 1].law.p,
        )
        costate = costate - costate @ dual.plain(law)[:, 0]  # a constant adds nothing but rounding
        shares[[k - 1, k]] += np.array([1, -1]) * (costate @ _slope(law))
    return shares


def _slope(x: dual.Value) -> Floats:
    """In the one lane."""
    return dual.filled_parts(x, dual.outermost([x]))[1][..., 0]


def _of_measures(crossing: Crossing, wanted: Wanted, weights: Floats) -> Floats:
    """By time and state, the gradient in the law of an interval's own results."""
    dynamics, table = crossing.dynamics, crossing.table
    if not isinstance(wanted, Sequence):
        return np.pad(weights, [(0, 1), (0, 0)])[wanted.of_states(dynamics, table)].T
    p = np.maximum(dual.plain(crossing.found.laws)[: weights.shape[1], : table.size].swapaxes(1, 2), 0)
    values = stop_gradient(crossing.values)
    return gradient_in_law(lambda p: dynamics.measures(table, values, p), p, dict(zip(wanted, weights, strict=True)))


def _before_the_change(before: Crossing, after: Crossing, costate: Floats) -> Floats:
    """A costate at the beginning of an interval, over the states of the one before."""
    if after.table is before.table and after.dynamics.outline == before.dynamics.outline:
        return costate
    held = np.flatnonzero(dual.magnitude(before.law.p))
    states, costate, found = before.table.states[:, held], np.append(costate, 0), np.zeros(before.table.size)
    if after.dynamics.outline == before.dynamics.outline:
        found[held] = costate[find(after.table.states, states)]
        return found
    blocks = np.split(states, range(CARRIED_AT_ONCE, len(held), CARRIED_AT_ONCE), axis=1)
    laws = [after.dynamics.carried(StateLaw(x, xp.eye(x.shape[1])), before.dynamics) for x in blocks]
    reached = costate[find(after.table.states, np.hstack([law.states for law in laws]))]
    parts = np.split(reached, np.cumsum([len(law.p) for law in laws[:-1]], dtype=int))
    found[held] = np.concatenate([part @ dual.plain(law.p) for part, law in zip(parts, laws, strict=True)])
    return found
