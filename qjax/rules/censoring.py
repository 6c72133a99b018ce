"""Leaving out the states that take no time, for the analyses in time. It is for the direct engine."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from qjax.backend.arrays import xp
from qjax.backend.shapes import Flags, Integers, Lanes, Series
from qjax.markov.finite.sums import Sums, following
from qjax.rules.table import MOST_MOVES, Table, TableValues, require_at_most


class _Walks(NamedTuple):
    """The paths of one length."""

    before: Integers  # each one's number among those that are a move shorter
    last: Integers  # its last move
    ended: Flags


class Paths:
    """From each state that is `timed` to the next, by moves that lead on where `goes_on`, and at most `longest` more.

    Attributes:
        first, last: the moves of each.
    """

    def __init__(self, source: Integers, target: Integers, timed: Flags, goes_on: Flags, longest: float) -> None:
        order, self._source, self._by_source = np.argsort(source, kind="stable"), source, Sums(source, len(timed))
        bounds = np.searchsorted(source[order], np.arange(len(timed) + 1))
        first = last = before = np.flatnonzero(timed[source])
        self._walks, ends = list[_Walks](), list[tuple[Integers, Integers]]()
        while len(last) or not ends:
            ended = ~goes_on[last] | (len(ends) >= longest)
            self._walks.append(_Walks(before, last, ended))
            ends.append((first[ended], last[ended]))
            require_at_most(len(ends) * len(last), MOST_MOVES, "moves")
            places, moves = following(bounds, target[last[~ended]])
            before = np.flatnonzero(~ended)[places]
            first, last = first[before], order[moves]
        self.first, self.last = map(np.concatenate, zip(*ends, strict=True))

    def out_of_the_source(self, rates: Series) -> Series:
        """For each move, the sum over all that leave its state."""
        return self._by_source(rates)[self._source]

    def rates(self, rates: Series) -> Series:
        """Of the paths, from those of the moves."""
        chances, amounts, parts = rates / self.out_of_the_source(rates), rates, []
        for length, (before, last, ended) in enumerate(self._walks):
            amounts = amounts[before] * chances[last] if length else amounts[before]
            parts.append(amounts[ended])
        return xp.concatenate(parts)


class CensoredTable(Table):
    """A table without its `instant` states. Every path through those must end, or pass a truncation."""

    def __init__(self, whole: Table, instant: Flags) -> None:
        self._whole, self._timed, goes_on = whole, np.flatnonzero(~instant), instant[whole.target]
        for moves in whole.overflows.values():
            goes_on[moves] = False
        self._paths = paths = Paths(whole.source, whole.target, ~instant, goes_on, np.inf)
        numbers, ends = (~instant).cumsum() - 1, whole.target[paths.last]
        self.states, self.sizes, self.rewards = whole.states[:, self._timed], whole.sizes[self._timed], whole.rewards
        self.source = numbers[whole.source[paths.first]]
        self.target = np.where(instant[ends], self.source, numbers[ends])
        self.flows = {name: np.flatnonzero(np.isin(paths.first, moves)) for name, moves in whole.flows.items()}
        self.timers = [timer.of(paths.first) for timer in whole.timers]
        self.overflows = {axis: np.flatnonzero(np.isin(paths.last, moves)) for axis, moves in whole.overflows.items()}

    def values(self, inputs: Sequence[Array], lanes: Lanes) -> TableValues:
        rates, expectations = self._whole.values(inputs, lanes)
        return TableValues(self._paths.rates(rates), {name: x[self._timed] for name, x in expectations.items()})

    def rule(self, move: int) -> object:
        return self._whole.rule(self._paths.first[move])

    def fault(self, inputs: Sequence[Array]) -> ValueError | None:
        return self._whole.fault(inputs)
