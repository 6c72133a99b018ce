"""Steps of value iteration between those of policy iteration.

On a grid, a policy's switching curve moves by about one state for each solve. Each sweep of

    h ← h + (min over a of [c + Q h] − g) / pace

carries the news of a change one move further, at a small share of the cost. It keeps c + Q h ≤ g for the best action,
so the policy that is best for the new h has a gain of at most g.
"""

import math

import numpy as np

from qjax.backend.shapes import Floats
from qjax.markov.finite.graph import Graph

CROSSINGS = 3  # of the grid, that the sweeps may carry a change over
TERMS_PER_STATE, WORK_PER_TERM = 2400, 20  # a solve takes as long as so many of a sweep's terms, and for its work
LAZY = 1.1  # times the fastest rate out of a state; at 1 the sweeps could oscillate


class Lookahead:
    """For `rates` by move and action. The moves of each state are laid side by side, so a sweep is one product."""

    def __init__(self, graph: Graph, rates: Floats) -> None:
        order, ends = graph.in_order
        source, shape = graph.source[order], (rates.shape[1], int(np.diff(ends).max()), graph.size)
        affordable = (TERMS_PER_STATE * graph.size + graph.work / WORK_PER_TERM) // max(math.prod(shape), 1)
        self.sweeps = int(min(CROSSINGS * graph.separator, affordable))
        if self.sweeps:
            places = np.arange(len(order)) - ends[source]
            self._targets, self._rates = np.tile(np.arange(graph.size), (shape[1], 1)), np.zeros(shape)
            self._targets[places, source], self._rates[:, places, source] = graph.target[order], rates[order].T
            fastest = self._rates.sum(axis=1).max(axis=0)
            self._step = np.divide(1, LAZY * fastest, np.zeros(graph.size), where=fastest > 0)

    def values(self, costs: Floats, gain: float, bias: Floats) -> Floats:
        """The bias after the sweeps, for `costs` by state and action."""
        above = np.ascontiguousarray(costs.T) - gain
        for _ in range(self.sweeps):
            drifts = np.einsum("amx,mx->ax", self._rates, bias.take(self._targets) - bias)
            bias = bias + self._step * (above + drifts).min(axis=0)
        return bias
