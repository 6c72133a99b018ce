"""The steady state of a quasi-birth-death process with dense blocks, whose level N is the number present.

The boundary, levels 0 to `top`, has a probability for each state. Any levels above are level-independent:
πₙ₊₁ = πₙ R from the top on.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from qjax.backend.arrays import epsilon, stop_gradient, xp
from qjax.backend.loops import scan
from qjax.backend.shapes import Lanes, Scalar, Series
from qjax.core.measures import Conditioning, Measures
from qjax.markov.qbd.blocks import ERROR, ROUNDINGS, SIZE, TIME, Blocks, relative_error
from qjax.markov.qbd.cyclic_reduction import by_cyclic_reduction
from qjax.markov.qbd.growing_levels import growing_weights
from qjax.markov.qbd.matrix_geometric import RepeatingLevels
from qjax.markov.qbd.odd_even import Weights
from qjax.numerics import series
from qjax.numerics.dense import Dense, DenseVector, lifted

# Columns of the rewards of level top + 1 + j, beside TIME, SIZE and ERROR. One for the time in each phase follows them.
_ABOVE, _ABOVE_SQUARED, _PHASES = ERROR + 1, ERROR + 2, ERROR + 3


@dataclass(frozen=True)
class StationaryLevels:
    """The steady state, and the sums over it.

    Attributes:
        probabilities: by phase and level, up to the top.
        beyond: by phase, the probability of all the higher levels.
        above, above_squared: the means of max(N − top − 1, 0) and of its square.
    """

    probabilities: Weights
    beyond: Series
    above: Lanes
    above_squared: Lanes
    repeating: RepeatingLevels | None
    blocks: Blocks  # of the highest level that was looked at
    doubt: Lanes  # what the sum over the higher levels adds to the error of the mean size

    @property
    def _levels(self) -> tuple[Series, Series]:
        """The levels up to the top, and their probabilities."""
        by_level = xp.sum(self.probabilities, axis=0)
        return lifted(np.arange(len(by_level), dtype=by_level.dtype), by_level), by_level

    @property
    def conditioning(self) -> Conditioning | None:
        return self.repeating.conditioning if self.repeating else None

    @property
    def error(self) -> Lanes:
        size = stop_gradient(self.size_measures())
        mean, variance = size["mean_in_system"], size["var_in_system"]
        return relative_error(self.doubt + ROUNDINGS * epsilon(mean) * (variance + mean**2), mean, len(self.beyond))

    def mean(self, reward: Series | float, low: float = 0, high: float = math.inf) -> Lanes:
        """Of a reward by phase that is earned from level `low` up to, but not including, `high`.

        Neither lies among the levels above the top.
        """
        count = self.probabilities.shape[1]
        shares = self.probabilities[:, int(min(low, count)) : int(min(high, count))]
        lasting = self.beyond if low < high == math.inf else xp.zeros_like(self.beyond)
        return xp.sum((xp.sum(shares, axis=1) + lasting) * reward, axis=0)

    def mean_excess(self, level: int) -> Lanes:
        """The mean of max(N − level, 0), for a level up to the first above the top."""
        n, by_level = self._levels
        listed = xp.sum(xp.maximum(n - level, 0) * by_level, axis=0)
        return listed + self.above + (len(n) - level) * xp.sum(self.beyond, axis=0)

    def size_measures(self) -> Measures:
        """The variance is summed about the mean, so that a small one keeps its digits."""
        (n, by_level), mean = self._levels, self.mean_excess(0)
        gap = xp.sum((len(n) - n) * by_level, axis=0) - self.above  # top + 1 − mean, right even where it is tiny
        higher = self.above_squared + gap * (2 * self.above + gap * xp.sum(self.beyond, axis=0))
        variance = xp.sum((n - mean) ** 2 * by_level, axis=0) + higher
        return {"mean_in_system": mean, "var_in_system": variance, "prob_empty": by_level[0]}

    def pmf(self, size: int) -> Series:
        by_level = self._levels[1]
        if self.repeating is None or size <= len(by_level):
            return series.resized(by_level, size)
        R, top = self.repeating.R, DenseVector(self.probabilities[:, -1])
        higher = scan(lambda level, _: (level @ R, level.sum()), top @ R, length=size - len(by_level))[1]
        return xp.concatenate([by_level, higher])


def stationary_levels(
    blocks_at: Callable[[int | Scalar], Blocks], top: int, lowest: range, lanes: Lanes, *, repeats: bool
) -> StationaryLevels:
    """Level 0 has the `lowest` phases. If the chain `repeats`, all its levels above the `top` have the same blocks."""
    blocks = blocks_at(top + repeats)
    tail = RepeatingLevels(blocks, by_cyclic_reduction) if repeats else None
    weights = growing_weights(blocks_at, top, tail.G if tail else None, lowest, lanes)
    sums = xp.zeros((_PHASES + len(weights), *lanes.shape), lanes.dtype)
    if tail is not None:
        inflow = DenseVector(weights[:, -1]) @ blocks_at(top).up
        sums = cast(DenseVector, inflow @ tail.deferred_rewards(_rewards_above(top, len(weights), lanes))).array
    scale = 1 / (xp.sum(xp.sum(weights, axis=0), axis=0) + sums[TIME])
    sums = sums * scale
    beyond, above, above_squared = sums[_PHASES:], sums[_ABOVE], sums[_ABOVE_SQUARED]
    return StationaryLevels(weights * scale, beyond, above, above_squared, tail, blocks, sums[ERROR])


def _rewards_above(top: int, size: int, lanes: Lanes) -> list[Dense]:
    """Those of level top + 1 + j, as a polynomial in j."""
    terms = np.zeros((3, size, _PHASES + size), lanes.dtype)
    terms[0, :, _PHASES:] = np.eye(size)
    polynomials = {TIME: [1, 0, 0], SIZE: [top + 1, 1, 0], _ABOVE: [0, 1, 0], _ABOVE_SQUARED: [0, 1, 2]}
    for column, coefficients in polynomials.items():
        terms[:, :, column] = np.array(coefficients)[:, None]
    return [Dense(xp.asarray(term).reshape(term.shape + (1,) * lanes.ndim)) for term in terms]
