"""What one policy costs from each state: its gain g and its bias h, which solve

    Q g = 0,    g = c + Q h.

A policy may leave several closed classes. As in `markov.finite.anchored` the chain is stopped in one likely state of
each, which makes an M-matrix M whose one factorisation gives the stationary distributions, g and h.

M. L. Puterman, "Markov Decision Processes" (1994), chapters 8 and 9.
"""

import numpy as np

from qjax.backend.shapes import Floats, Integers
from qjax.markov.finite import multifrontal
from qjax.markov.finite.anchored import LEAST_SHARE, MOST_ANCHORS
from qjax.markov.finite.graph import Graph
from qjax.markov.reachability import closed_classes


class PolicyChain:
    """A graph with the rates of one policy, factored. `anchor` is a guess at a likely state.

    Attributes:
        classes: for each state the number of its closed class, or −1. If there is just one, all states have 0.
        anchors: a state of each.
        masses: in each class, a multiple of its stationary distribution.
        is_solved: false if some state takes longer to reach an anchor than a float can tell.
    """

    def __init__(self, graph: Graph, rates: Floats, anchor: int) -> None:
        self.graph, self.rates, self.classes = graph, rates, np.zeros(graph.size, int)
        leaving = np.bincount(graph.source, rates, graph.size)
        self.pace = leaving.max() or 1.0
        self._vanishing = self.pace * np.finfo(float).tiny ** 0.4
        weights, better, has_classes = leaving + np.sqrt(self._vanishing * self.pace), np.array([anchor]), False
        for _ in range(MOST_ANCHORS + 1):
            stopped = self._factor(better)
            self.is_solved = bool(stopped.sum() < 0.5)
            if not (self.is_solved or has_classes):
                self.classes = closed_classes(graph.size, graph.source[rates > 0], graph.target[rates > 0], start=None)
                has_classes = True
                better = self._greatest(stopped * weights)
                continue
            visits = self.masses * weights
            better = self._greatest(visits)
            if (visits[self.anchors] >= LEAST_SHARE * visits[better]).all():
                break

    def _factor(self, anchors: Integers) -> Floats:
        """Returns by state, and summed over all starts, the probability of being stopped there before any anchor."""
        self.anchors, self.exits = anchors, np.full(self.graph.size, self._vanishing)
        self.exits[anchors] += self.pace
        self._fronts = multifrontal.factor(self.graph.ordering, self.rates[None], self.exits[None])  # type: ignore[arg-type]
        sides = np.stack([self._at_anchors(1.0), np.full(self.graph.size, self._vanishing)], axis=1)
        self.masses, stopped = self.solve(sides).T
        return stopped

    def solve(self, sides: Floats, *, rows: bool = True) -> Floats:
        """x with x M = b, or else with M x = b, by state and side."""
        return np.asarray(multifrontal.solve(self.graph.ordering, self._fronts, sides[None], rows=rows)[0])  # type: ignore[arg-type]

    def limit(self, amounts: Floats) -> Floats:
        """From each state, the long-run average of some amounts by state."""
        if len(self.anchors) == 1:
            return np.full(self.graph.size, self.masses @ amounts / self.masses.sum())
        closed = self.classes >= 0
        totals, weights = (np.bincount(self.classes[closed], x[closed]) for x in (self.masses * amounts, self.masses))
        means = totals / weights
        return np.where(closed, means[self.classes], self.solve(self._at_anchors(means)[:, None], rows=False)[:, 0])

    def bias(self, costs: Floats, gains: Floats) -> tuple[Floats, Floats]:
        """h, and the sizes of the terms that it is a sum of, which bound its rounding."""
        bias, bulk = self.solve(np.stack([costs - gains, abs(costs) + abs(gains)], axis=1), rows=False).T
        if len(self.anchors) > 1:  # classes can be compared only if each has a mean bias of 0
            return bias - self.limit(bias), bulk + self.limit(bulk)
        return bias, bulk

    def ends_from(self, state: int) -> Integers:
        """The closed classes that it leads to."""
        if len(self.anchors) == 1:
            return np.zeros(1, int)
        return np.flatnonzero(self.solve(1.0 * (np.arange(self.graph.size) == state)[:, None])[self.anchors, 0])

    def masses_of(self, closed_class: int) -> Floats:
        return np.where(self.classes == closed_class, self.masses, 0)

    def _at_anchors(self, amounts: Floats | float) -> Floats:
        side = np.zeros(self.graph.size)
        side[self.anchors] = self.pace * amounts
        return side

    def _greatest(self, amounts: Floats) -> Integers:
        """In each class, the state that has the most."""
        if not self.classes.any():
            return amounts.argmax(axis=0, keepdims=True)
        order = np.lexsort((amounts, self.classes))
        return order[np.searchsorted(self.classes[order], np.arange(self.classes.max() + 1), "right") - 1]
