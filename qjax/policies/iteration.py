"""Howard's policy iteration for the least long-run average cost, on a finite chain that may have several classes.

In each state, take the actions whose moves lead to the least gain, and of those the one with the least

    c(x, a) + Σ q(x, y, a) (h(y) − h(x)).

A state keeps its action unless another is better by more than rounding could explain.

R. A. Howard, "Dynamic Programming and Markov Processes" (1960), chapters 4 and 6.
"""

from typing import NamedTuple

import numpy as np

from qjax.backend.shapes import Floats, Integers
from qjax.markov.finite.graph import Graph, totals
from qjax.policies.lookahead import Lookahead
from qjax.policies.poisson import PolicyChain

MOST_STEPS = 1000  # ten are usual, but a state that is cut off may have to wait for its neighbour to change
BOLD_STEPS = 30  # that look ahead; only the plain ones after them are sure to end
ROUNDING = 16 * np.finfo(float).eps  # of a bias, against the sizes of its terms


class Process(NamedTuple):
    """A Markov decision process: `rates` by move and action, and `costs` by state and action."""

    graph: Graph
    rates: Floats
    costs: Floats


class Best(NamedTuple):
    """A policy, as the action in each state, and its chain.

    Attributes:
        excess: by state and action, how much more it costs per unit time to take that action instead, at the least.
        regret: by state, how much less it may cost, for all that rounding shows. It is infinite if the steps ran out.
    """

    policy: Integers
    chain: PolicyChain
    excess: Floats
    regret: Floats


class _Comparison(NamedTuple):
    """By state and action, how much more it costs than what a policy does, and a bound on the rounding of that."""

    excess: Floats
    doubt: Floats

    def improved(self, policy: Integers) -> Integers:
        clear = np.where(self.excess < -self.doubt, self.excess, 0)
        return np.where(clear.any(axis=1), clear.argmin(axis=1), policy)


class _Evaluation:
    """A chain whose costs are its `own`, against the actions of a process."""

    def __init__(self, process: Process, chain: PolicyChain, own: Floats) -> None:
        self._process, self._chain, self._own = process, chain, own
        self._changes, self._dearer = process.rates - chain.rates[:, None], process.costs - own[:, None]
        self._gains = chain.limit(own)
        self._bias, self._bulk = chain.bias(own, self._gains)

    def compared(self) -> _Comparison:
        excess, doubt = self._by_bias(self._bias)
        if len(self._chain.anchors) == 1:
            return _Comparison(excess, doubt)
        rise, unsure = self._drift(self._gains, self._chain.limit(abs(self._own)))
        escapes = (rise < -unsure).any(axis=1, keepdims=True)
        excess = np.where(escapes, rise, np.where(rise > unsure, np.inf, excess))
        return _Comparison(excess, np.where(escapes, unsure, doubt))

    def foreseen(self, lookahead: Lookahead) -> _Comparison:
        if len(self._chain.anchors) > 1:
            return self.compared()
        return self._by_bias(lookahead.values(self._process.costs, self._gains[0], self._bias))

    def _by_bias(self, bias: Floats) -> _Comparison:
        excess, doubt = self._drift(bias, self._bulk)
        return _Comparison(excess + self._dearer, doubt + ROUNDING * abs(self._dearer))

    def _drift(self, values: Floats, bulk: Floats) -> tuple[Floats, Floats]:
        """What each action adds to Q times the values, and a bound on its rounding."""
        graph = self._process.graph
        steps, sizes = values[graph.target] - values[graph.source], bulk[graph.target] + bulk[graph.source]
        terms = np.vstack([self._changes.T * steps, abs(self._changes.T) * (ROUNDING * sizes)])
        drift, doubt = np.split(np.asarray(totals(terms, graph.source, graph.size)), 2)  # type: ignore[arg-type]
        return drift.T, doubt.T


def best_policy(process: Process, policy: Integers | None = None, anchor: int = 0) -> Best:
    """From a first `policy`; or else from taking an action at random, which cuts off no state."""
    graph, rates, costs = process
    states, moves, lookahead = np.arange(graph.size), np.arange(len(rates)), Lookahead(graph, rates)
    if policy is None:
        chain = PolicyChain(graph, rates.mean(axis=1), anchor)
        policy = _Evaluation(process, chain, costs.mean(axis=1)).foreseen(lookahead).excess.argmin(axis=1)
        anchor = chain.anchors[0]
    for step in range(MOST_STEPS):
        chain = PolicyChain(graph, rates[moves, policy[graph.source]], anchor)
        evaluation = _Evaluation(process, chain, costs[states, policy])
        excess, doubt = comparison = evaluation.compared()
        if ((better := comparison.improved(policy)) == policy).all():
            return Best(policy, chain, excess - doubt, (doubt - excess).max(axis=1))
        further = evaluation.foreseen(lookahead).improved(policy) if step < BOLD_STEPS else policy
        policy, anchor = better if (further == policy).all() else further, chain.anchors[0]
    return Best(policy, chain, excess, np.full(graph.size, np.inf))
