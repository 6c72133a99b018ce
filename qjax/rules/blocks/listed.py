"""Rules that are listed once for each phase, and the dense blocks that they make.

A chain of thousands of phases has too many moves to read one by one as formulas. It can list them instead, if each
holds over a range of levels, and has for its rate a whole number times the product of two elementary rates. Then all
the moves of a level are evaluated, and put in their places, by a few operations on arrays.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from qjax.backend.arrays import binned, is_direct, xp
from qjax.backend.shapes import Integers, Scalar, Series
from qjax.markov.qbd.blocks import Blocks
from qjax.numerics.dense import Dense, lifted


class Rule(NamedTuple):
    """A move by `step` levels to the phase `target`, from the levels `low` up to, but not including, `high`.

    Its rate is (`times` + `slope` · n) times the two elementary rates that have the numbers `factors`.
    """

    low: float
    high: float
    step: int
    target: Hashable
    factors: tuple[int, int]
    times: int = 1
    slope: int = 0
    name: str | None = None


class Listing:
    """The rules of all the phases, as columns. A phase exists from its `lowest` level up; they come in that order."""

    def __init__(
        self, phases: Sequence[Hashable], lowest: Sequence[int], rules_of: Callable[[Hashable], Iterable[Rule]]
    ) -> None:
        numbers = {phase: i for i, phase in enumerate(phases)}
        rows = [
            (i, numbers[rule.target], rule.low, min(rule.high, 2**62), rule.step, *rule.factors, rule.times, rule.slope)
            for phase, i in numbers.items()
            for rule in rules_of(phase)
            if rule.low < rule.high and (rule.step or rule.target != phase)
        ]
        self._columns, self._lowest = np.array(rows).T, np.array(lowest)
        _, _, low, high, *_, slope = self._columns
        self._changes = np.union1d(low, high)
        self._settled = max(lowest[-1] + 1, high[slope != 0].max(initial=0))  # from here sizes and rates stay

    def size_at(self, n: int) -> int:
        """How many phases a level has."""
        return int(np.searchsorted(self._lowest, max(n, 0), side="right"))

    def blocks_of(self, rates: Series) -> Callable[[int | Scalar], Blocks]:
        """The blocks of any level, given the elementary rates. Compiled, they are padded to all the phases."""
        if not is_direct():
            return functools.partial(self._padded, rates)
        exact = functools.lru_cache(maxsize=1)(functools.partial(self._exact, rates))
        return lambda n: exact(self._first_like(int(n)))

    def _first_like(self, n: int) -> int:
        """A level that has the same blocks as this one, and as all others that do."""
        first = int(self._changes[np.searchsorted(self._changes, n, side="right") - 1])
        return n if n <= self._settled else max(first, self._settled)

    def _exact(self, rates: Series, n: int) -> Blocks:
        low, high = self._columns[2:4]
        source, target, _, _, step, first, second, times, slope = self._columns[:, (low <= n) & (n < high)]
        amounts, size = rates[first] * rates[second] * (times + slope * n)[:, None], self.size_at(n)

        def block(change: int) -> Dense:
            chosen, width = step == change, self.size_at(n + change)
            cells = binned(amounts[chosen], source[chosen] * width + target[chosen], size * width)
            return Dense(cells.reshape(size, width, -1))

        return Blocks(block(-1), block(0), block(1))

    def _padded(self, rates: Series, n: int | Scalar) -> Blocks:
        """As in `Levels`, a phase that the level lacks falls one level."""
        source, target, low, high, step, first, second, times, slope = self._columns
        size, high = len(self._lowest), np.minimum(high, np.iinfo(np.int32).max)
        counts = xp.where((low <= n) & (n < high), times + slope * n, 0).astype(rates.dtype)
        places: Integers = np.ravel_multi_index((step + 1, source, target), (3, size, size))
        cells = jax.ops.segment_sum(rates[first] * rates[second] * lifted(counts, rates), places, 3 * size**2)
        down, local, up = cells.reshape(3, size, size, *rates.shape[1:])
        return Blocks(Dense(down + lifted(xp.diag(self._lowest > n), down)), Dense(local), Dense(up))
