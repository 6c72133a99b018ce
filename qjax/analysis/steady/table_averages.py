"""A system's long-run averages over one table, with what its cuts and its solver may have cost each of them.

Here the lanes are on the first axis of every array over the states.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from qjax.backend.arrays import contiguous, epsilon, is_direct, stop_gradient, xp
from qjax.backend.derivatives import by_forward_jacobian
from qjax.backend.dual import magnitude
from qjax.backend.shapes import Flags, Integers, Lanes, Series
from qjax.core.measures import Measures
from qjax.markov.finite.anchored import Anchored, with_slopes
from qjax.markov.finite.network import Masses, Rates, totals
from qjax.rules.system.measures import Binning, flow_name, share_names_of
from qjax.rules.system.table import TransitionTable

SAFETY = 4  # what lies past a cut, over what its rim holds; that is enough for a tail as heavy as n⁻³
ROUNDINGS = 8  # units of rounding for each value over which a variable spreads; tests hold this against high precision
LAW = "joint law"  # among the measures, if one was asked for


class Averages(NamedTuple):
    """In each lane.

    Attributes:
        errors: of each measure, relative to the mean of its absolute value.
        truncation: by cut, the most that it adds to the error of a mean; then the same for any measure.
        jumps: as for `Anchored`.
    """

    measures: Measures
    errors: Measures
    truncation: tuple[Series, Series]
    jumps: Lanes


class Numbers(NamedTuple):
    """A table's rates and expectations."""

    rates: Rates
    expectations: dict[str, Masses]

    @classmethod
    def of(cls, table: TransitionTable, leaves: Sequence[Array], lanes: Lanes) -> "Numbers":
        """A lane whose rates are not allowed gets NaN.

        In reverse mode a rate that is infinite in a state where it is ruled out would spoil every slope.
        """
        rates, expectations = by_forward_jacobian(lambda given: table.values(*given))((list(leaves), lanes))  # type: ignore[misc]
        if not (is_direct() and np.all(allowed := table.allows(stop_gradient(rates)))):
            rates = xp.where(allowed if is_direct() else table.allows(rates), rates, np.nan)
        turned = (lambda x: contiguous(xp.swapaxes(x, 0, 1))) if is_direct() else xp.transpose
        return cls(turned(rates), {name: turned(x) for name, x in expectations.items()})


def band(table: TransitionTable, axis: int, eighth: int) -> Flags:
    """The states in one eighth of a cut variable's values, counted from the top."""
    top, width = table.cuts[axis], max(table.cuts[axis] // 8, 1)
    return (table.states[axis] <= top - eighth * width) & (table.states[axis] > top - (eighth + 1) * width)


def averages(
    table: TransitionTable, solved: Anchored, numbers: Numbers, points: Integers, binning: Binning | None
) -> Averages:
    """For lanes that have these `numbers`, and the values of these `points`."""
    masses = with_slopes(table.network, solved, numbers.rates[:, table.network.moves], points)
    probabilities = masses / _total(masses)[:, None]
    weights, doubts = (x / solved.masses.sum(axis=1, keepdims=True) for x in (solved.masses, solved.error))
    weights, doubts = weights[points], 2 * doubts[points]

    spread = sum(xp.sqrt(_variance(weights, x.astype(weights.dtype))) for x in table.states)
    rounding = ROUNDINGS * epsilon(weights) * (8 + spread) + _total(doubts) / 2
    rims = [_rim(table, axis, numbers.rates) for axis in table.overflows]
    edges = [SAFETY * xp.where(rim, weights, 0) for rim in rims]
    shifts = [(1 + spread / SAFETY) * _total(edge) for edge in edges]  # what a cut does to the states far from it
    shifts = [x + _unseen(probabilities, rim) for x, rim in zip(shifts, rims, strict=True)]

    measures, errors, cut = {}, {}, {}
    for name, states, reward in _rewards(table, numbers, probabilities):
        measures[name] = _total(probabilities[:, states] * reward)
        size = xp.abs(stop_gradient(reward))
        whole = _total(weights[:, states] * size)

        def share(part: Masses, states: Integers | slice = states, size: Array = size, whole: Lanes = whole) -> Lanes:
            amount = _total(part[:, states] * size)
            return xp.where(amount == 0, 0, amount / whole)

        cut[name] = [share(edge) + shift for edge, shift in zip(edges, shifts, strict=True)]
        errors[name] = rounding + share(doubts) / 2 + sum(cut[name])
    if binning is not None:
        bins, count = binning.of(table.states)
        measures[LAW] = xp.swapaxes(totals(probabilities, bins, count + 1)[:, :count], 0, 1)

    def worst(names: list[str]) -> Series:
        rows = [functools.reduce(xp.maximum, [cut[name][i] for name in names], x) for i, x in enumerate(shifts)]
        return xp.stack(rows) if rows else xp.zeros((0, len(points)), weights.dtype)

    return Averages(measures, errors, (worst(mean_names(table)), worst(list(cut))), solved.jumps[points])


def mean_names(table: TransitionTable) -> list[str]:
    return [f"mean_{variable.name}" for variable in table.variables if variable.is_number]


def _total(x: Masses) -> Lanes:
    return xp.sum(x, axis=1)


def _variance(weights: Masses, x: np.ndarray) -> Lanes:
    return _total(weights * (x - _total(weights * x)[:, None]) ** 2)


def _rim(table: TransitionTable, axis: int, rates: Rates) -> Array:
    """The top eighth of a variable's values, and any state from which a move would pass them."""
    if not len(moves := table.overflows[axis]):
        return xp.zeros((1, table.size), bool)
    moving = (magnitude(rates[:, moves]) if is_direct() else rates[:, moves]) > 0
    return (totals(moving.astype(rates.dtype), table.source[moves], table.size) > 0) | band(table, axis, 0)


def _unseen(probabilities: Masses, rim: Array) -> Lanes | float:
    """Where a rate of 0 leaves states with no probability, the share that the rim has of their slopes."""
    if not is_direct() or not (empty := stop_gradient(probabilities) == 0).any():
        return 0.0
    sizes = magnitude(probabilities)
    return SAFETY * _total(xp.where(empty & rim, sizes, 0)) / _total(sizes)


def _rewards(
    table: TransitionTable, numbers: Numbers, probabilities: Masses
) -> Iterator[tuple[str, Integers | slice, Array]]:
    """Each measure, the states that earn it, and what they earn."""
    every, dtype = slice(None), probabilities.dtype
    for variable, positions in zip(table.variables, table.states, strict=True):
        if variable.is_number:
            values = xp.asarray(variable.at(positions), dtype)
            yield f"mean_{variable.name}", every, values
            offsets = values - values[0]  # so that a constant has the variance 0
            yield f"var_{variable.name}", every, (offsets - _total(probabilities * offsets)[:, None]) ** 2
        for i, name in enumerate(share_names_of(variable)):
            yield name, np.flatnonzero(positions == i), xp.ones((), dtype)
    for name, moves in table.flows.items():
        yield flow_name(name), table.source[moves], numbers.rates[:, moves]
    for name, reward in numbers.expectations.items():
        yield name, every, reward
