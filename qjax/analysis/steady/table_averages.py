"""A system's long-run averages over one table, with what its truncation and its solver may have cost each of them.

Here the lanes are on the first axis of every array over the states.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from qjax.backend.arrays import contiguous, epsilon, is_direct, stop_gradient, xp
from qjax.backend.dual import magnitude
from qjax.backend.shapes import Flags, Integers, Lanes, Series
from qjax.core.measures import Measures
from qjax.markov.finite.anchored import Anchored, with_slopes
from qjax.markov.finite.graph import Masses, Rates, totals
from qjax.rules.chain.declaration import AT_RINGS
from qjax.rules.rewards import flow_name
from qjax.rules.system.measures import Binning
from qjax.rules.system.table import SystemTable
from qjax.rules.table import TableValues

SAFETY = 4  # what lies past a truncation, over what its edge holds; that is enough for a tail as heavy as n⁻³
ROUNDINGS = 8  # units of rounding for each value over which a variable spreads; tests hold this against high precision
LAW = "joint law"  # among the measures, if one was asked for


class Solved(NamedTuple):
    """A table's steady state at some points, as for `Anchored`; and with general clocks, as for an `Occupation`."""

    masses: Masses
    error: Masses
    jumps: Lanes
    at_rings: Masses | None = None


class Averages(NamedTuple):
    """In each lane.

    Attributes:
        errors: of each measure, relative to the mean of its absolute value.
        truncation: by unbounded variable, the most that it adds to the error of a mean; then the same for any measure.
        jumps: as for `Anchored`.
    """

    measures: Measures
    errors: Measures
    truncation: tuple[Series, Series]
    jumps: Lanes


def by_point(rates: Series) -> Rates:
    return contiguous(xp.swapaxes(rates, 0, 1)) if is_direct() else xp.transpose(rates)


def band(table: SystemTable, axis: int, eighth: int) -> Flags:
    """The states in one eighth of an unbounded variable's values, counted from the top."""
    top, width = table.tops[axis], max(table.tops[axis] // 8, 1)
    return (table.states[axis] <= top - eighth * width) & (table.states[axis] > top - (eighth + 1) * width)


def eliminated_averages(
    table: SystemTable, solved: Anchored, values: TableValues, points: Integers, binning: Binning | None
) -> Averages:
    """For lanes that have these `values`, and but for their slopes are these `points`."""
    masses = with_slopes(table.graph, solved, by_point(values.rates[table.graph.moves]), points)
    return averages(table, Solved(masses, solved.error[points], solved.jumps[points]), values, binning)


def averages(table: SystemTable, solved: Solved, values: TableValues, binning: Binning | None) -> Averages:
    """From masses that have their slopes."""
    masses, error = (xp.where(table.instant, 0.0, x) for x in solved[:2]) if table.instant.any() else solved[:2]
    probabilities = masses / (whole := _total(masses)[:, None])
    weights, doubts = stop_gradient((probabilities, 2 * error / whole))

    spread = sum(xp.sqrt(_variance(weights, x.astype(weights.dtype))) for x in table.states)
    rounding = ROUNDINGS * epsilon(weights) * (8 + spread) + _total(doubts) / 2
    edges = [_edge(table, axis, values.rates) for axis in table.overflows]
    masses_there = [SAFETY * xp.where(edge, weights, 0) for edge in edges]
    shifts = [(1 + spread / SAFETY) * _total(x) for x in masses_there]  # what is done to the states far away
    shifts = [x + _unseen(probabilities, edge) for x, edge in zip(shifts, edges, strict=True)]

    measures, errors, truncated = {}, {}, {}
    for name, states, reward in table.earnings(values, probabilities):
        measures[name] = _total(probabilities[:, states] * reward)
        size = xp.abs(stop_gradient(reward))
        earned = _total(weights[:, states] * size)

        def share(part: Masses, states: Integers | slice = states, size: Array = size, earned: Lanes = earned) -> Lanes:
            amount = _total(part[:, states] * size)
            return xp.where(amount == 0, 0, amount / earned)

        truncated[name] = [share(x) + shift for x, shift in zip(masses_there, shifts, strict=True)]
        errors[name] = rounding + share(doubts) / 2 + sum(truncated[name])
    if solved.at_rings is not None:
        on_clocks = table.excerpt.marked(lambda firing: firing.clock)
        for name, moves in table.flows.items():
            by_move = xp.where(
                on_clocks[moves], solved.at_rings[:, table.source[moves]], masses[:, table.source[moves]]
            )
            measures[flow_name(name)] = _total(by_move / whole * xp.swapaxes(values.rates[moves], 0, 1))
        for name in filter(lambda name: name.endswith(AT_RINGS), values.expectations):
            measures[name] = _total(solved.at_rings / whole * xp.swapaxes(values.expectations[name], 0, 1))
    if binning is not None:
        bins, count = binning.of(table.states)
        measures[LAW] = xp.swapaxes(totals(probabilities, bins, count + 1)[:, :count], 0, 1)

    def worst(names: list[str]) -> Series:
        rows = [functools.reduce(xp.maximum, [truncated[name][i] for name in names], x) for i, x in enumerate(shifts)]
        return xp.stack(rows) if rows else xp.zeros((0, len(weights)), weights.dtype)

    return Averages(measures, errors, (worst(mean_names(table)), worst(list(truncated))), solved.jumps)


def mean_names(table: SystemTable) -> list[str]:
    return [f"mean_{variable.name}" for variable in table.variables if variable.is_number]


def _total(x: Masses) -> Lanes:
    return xp.sum(x, axis=1)


def _variance(weights: Masses, x: np.ndarray) -> Lanes:
    return _total(weights * (x - _total(weights * x)[:, None]) ** 2)


def _edge(table: SystemTable, axis: int, rates: Series) -> Array:
    """The top eighth of a variable's values, and any state from which a move would pass them."""
    if not len(moves := table.overflows[axis]):
        return xp.zeros((1, table.size), bool)
    moving = (magnitude(rates[moves]) if is_direct() else rates[moves]).T > 0
    return (totals(moving.astype(rates.dtype), table.source[moves], table.size) > 0) | band(table, axis, 0)


def _unseen(probabilities: Masses, edge: Array) -> Lanes | float:
    """Where a rate of 0 leaves states with no probability, the share that the edge has of their slopes."""
    if not is_direct() or not (empty := stop_gradient(probabilities) == 0).any():
        return 0.0
    sizes = magnitude(probabilities)
    return SAFETY * _total(xp.where(empty & edge, sizes, 0)) / _total(sizes)
