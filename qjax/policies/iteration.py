"""Howard's policy iteration for the least long-run average cost, on a finite chain that may have several classes.

In each state, take the actions whose moves lead to the least gain, and of those the one with the least

    c(x, a) + Σ q(x, y, a) (h(y) − h(x)).

A state keeps its action unless another is better by more than rounding could explain.

R. A. Howard, "Dynamic Programming and Markov Processes" (1960), chapters 4 and 6.
"""

from typing import NamedTuple

import numpy as np

from qjax.backend.shapes import Floats, Integers
from qjax.markov.finite.graph import Graph
from qjax.markov.finite.sums import Sums
from qjax.policies.poisson import PolicyChain

MOST_STEPS = 1000  # ten are usual, but a state that is cut off may have to wait for its neighbour to change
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


def best_policy(process: Process, policy: Integers | None = None, anchor: int = 0) -> Best:
    """From a first `policy`; or else from taking an action at random, which cuts off no state."""
    graph, rates, costs = process
    states, moves, by_source = np.arange(graph.size), np.arange(len(rates)), Sums(graph.source, graph.size)

    def drift(changes: Floats, values: Floats, bulk: Floats) -> tuple[Floats, Floats]:
        """What some `changes` of the rates add to Q times the values, and a bound on its rounding."""
        steps, sizes = values[graph.target] - values[graph.source], bulk[graph.target] + bulk[graph.source]
        return by_source(changes * steps[:, None]), ROUNDING * by_source(abs(changes) * sizes[:, None])  # type: ignore[return-value]

    def compared(chain: PolicyChain, own: Floats) -> tuple[Floats, Floats]:
        """By state and action, the excess over a chain whose costs are its `own`, and a bound on its rounding."""
        gains, changes, dearer = chain.limit(own), rates - chain.rates[:, None], costs - own[:, None]
        excess, doubt = drift(changes, *chain.bias(own, gains))
        excess, doubt = excess + dearer, doubt + ROUNDING * abs(dearer)
        if len(chain.anchors) == 1:
            return excess, doubt
        rise, unsure = drift(changes, gains, chain.limit(abs(own)))
        escapes = (rise < -unsure).any(axis=1, keepdims=True)
        excess = np.where(escapes, rise, np.where(rise > unsure, np.inf, excess))
        return excess, np.where(escapes, unsure, doubt)

    if policy is None:
        chain = PolicyChain(graph, rates.mean(axis=1), anchor)
        policy, anchor = compared(chain, costs.mean(axis=1))[0].argmin(axis=1), chain.anchors[0]
    for _ in range(MOST_STEPS):
        chain = PolicyChain(graph, rates[moves, policy[graph.source]], anchor)
        excess, doubt = compared(chain, costs[states, policy])
        if not (is_better := excess < -doubt).any():
            return Best(policy, chain, excess - doubt, (doubt - excess).max(axis=1))
        policy = np.where(is_better.any(axis=1), np.where(is_better, excess, 0).argmin(axis=1), policy)
        anchor = chain.anchors[0]
    return Best(policy, chain, excess, np.full(graph.size, np.inf))
