"""The stationary distribution of a chain whose moves are short in one direction, for many lanes at once.

The states are eliminated from the last, with no subtraction, so every probability and its slope keep their digits. It
is for the direct engine.

W. K. Grassmann, M. I. Taksar and D. P. Heyman, "Regenerative analysis and steady state distributions for Markov
chains", Operations Research 33 (1985), 1107–1116.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from qjax.backend import dual
from qjax.backend.arrays import xp
from qjax.backend.shapes import Floats, Integers, Series
from qjax.markov.finite.sums import Sums

LARGE = 2.0**300  # a weight above it is scaled back, which leaves room for a factor of 1e200 in one step


class Skyline:
    """Where elimination can fill a generator, given moves that lead to other states.

    Attributes:
        numbers: that it holds, in each lane.
        work: its multiplications.
    """

    def __init__(self, size: int, source: Integers, target: Integers) -> None:
        states = np.arange(size)
        self._top, self._left = _envelope(target, source, size), _envelope(source, target, size)
        self._right = np.searchsorted(self._top, states, "right")
        above, below = states - self._top, states - self._left
        self._stride = min(int(above.max() + below.max()), size)
        self.size, self.numbers, self.work = size, (size - 1) * (self._stride + 1) + 1, float(above @ below)
        self.narrow_side = int(min(above.max(), below.max()))
        self._into_band = Sums(source * self._stride + target, self.numbers)

    def weights(self, rates: Series) -> Series:
        """By state and lane, up to a factor. A lane in which some state does not lead to the first is not finite."""
        rates = dual.with_all_slopes(rates)
        matrix, exits = dual.linear(self._square)(self._into_band(rates)), {}
        for j, top, left in zip(
            range(self.size - 1, 0, -1), self._top[::-1].tolist(), self._left[::-1].tolist(), strict=False
        ):
            if left == j - 1:
                exits[j] = matrix[j, left]
                dual.add_into(matrix[top:left, left], matrix[top:left, j])
            else:
                exits[j] = xp.sum(row := matrix[j, left:j], axis=0)
                dual.add_into(matrix[top:j, left:j], matrix[top:j, j, None] * (row / exits[j]))

        weights = dual.linear(lambda x: np.zeros((self.size, x.shape[1])))(rates)
        dual.add_into(weights[0], 1.0)
        for j, right in enumerate(self._right.tolist()):
            weight = weights[j] / exits[j] if j else weights[j]
            dual.put_into(weights[j], weight)
            if np.fmax.reduce(size := dual.plain(weight)) > LARGE:
                scale = np.where(size > LARGE, 2.0 ** -np.frexp(size)[1], 1.0)
                dual.put_into(weights[:right], weights[:right] * scale)
            dual.add_into(weights[j + 1 : right], weights[j] * matrix[j, j + 1 : right])
        return weights

    def _square(self, band: Floats) -> Floats:
        """A view with rows and columns. Places outside the band stand for others within it."""
        step, lane = band.strides
        return as_strided(band, (self.size, self.size, band.shape[1]), (self._stride * step, step, lane))


def _envelope(ends: Integers, others: Integers, size: int) -> Integers:
    """For each state, the least of itself and of the other ends of the moves that have one end there or later."""
    least = np.arange(size)
    np.minimum.at(least, ends, others)
    return np.minimum.accumulate(least[::-1])[::-1]
