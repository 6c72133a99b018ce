"""The cost and the measures of a queue under one policy, with their slopes.

A best policy stays the best when the parameters change a little, but where two are tied. So its slopes are those of the
least cost.
"""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import numpy as np

from qjax.backend import dual
from qjax.backend.arrays import contiguous, xp
from qjax.backend.derivatives import without_slopes
from qjax.backend.shapes import Integers, Lanes, Series
from qjax.core.measures import Measures, with_customer_measures
from qjax.markov.finite.anchored import Anchored, with_slopes
from qjax.policies.iteration import Best
from qjax.rules.chain.declaration import JOINING

if TYPE_CHECKING:
    from qjax.policies.controlled import Problem, Tabulated

ON_ARRIVAL = frozenset({"prob_wait", "prob_full"})  # measures of the built-in models that arrivals find

_FLOWS = {"mean_in_system", "mean_in_queue", "throughput", "abandon_rate"}  # that those need for Little's law


def derived_from(averages: Collection[str], listed: Collection[str]) -> tuple[str, ...]:
    """Of the measures that a model lists, the variances and those per customer that follow from these averages."""
    known = {*_per_customer(dict.fromkeys(averages, 1.0)), *(_variance_of(name) for name in averages)}  # type: ignore[arg-type]
    return tuple(name for name in listed if name in known and name not in averages)


def measured(problem: "Problem", numbers: "Tabulated", best: Best) -> tuple[Lanes, Measures]:
    """In lanes that differ only in their slopes from the point for which the policy is best."""
    table, chain, actions = numbers.table, best.chain, len(problem.choices.actions)

    def chosen(amounts: Series, policy: Integers) -> Series:
        return amounts.reshape(len(policy), actions, amounts.shape[1] // actions)[np.arange(len(policy)), policy]

    (end,), rates = chain.ends_from(table.start), chosen(numbers.rates, best.policy[table.graph.source])
    solved = Anchored(chain.exits[None], chain.masses_of(end)[None], lambda x: chain.solve(x[0])[None], *[None] * 3)  # type: ignore[arg-type, return-value]
    masses = with_slopes(table.graph, solved, contiguous(xp.swapaxes(rates, 0, 1)), np.zeros(rates.shape[1], int))
    leaks = np.delete(dual.magnitude(masses)[:, chain.anchors], end, axis=1).any(axis=1)  # from a rate of 0, for good
    p = without_slopes(leaks, xp.swapaxes(masses, 0, 1) / xp.sum(masses, axis=1))

    def mean(amounts: Series) -> Lanes:
        return xp.sum(p * amounts, axis=0)

    measures = dict[str, Lanes]()
    for name in [*problem.averages, *(JOINING for x in numbers.earnings[:1] if JOINING in x)]:
        measures[name] = mean(earned := chosen(numbers.earned(name), best.policy))
        if _variance_of(name) in problem.derived:
            measures[_variance_of(name)] = mean((earned - measures[name]) ** 2)
    measures = _per_customer(measures) | measures
    return mean(chosen(numbers.costs, best.policy)), {name: measures[name] for name in problem.measures}


def _variance_of(name: str) -> str:
    return name.replace("mean_", "var_", 1) if name.startswith("mean_") else ""


def _per_customer(averages: Mapping[str, Lanes]) -> Measures:
    """By Little's law, for a chain that declares its customers, or a built-in model."""
    if JOINING in averages:
        times = {"mean_wait": "mean_in_queue", "mean_sojourn": "mean_in_system"}
        return {time: averages[number] / averages[JOINING] for time, number in times.items()}
    return with_customer_measures(**averages) if averages.keys() >= _FLOWS else {}
