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
from qjax.backend.shapes import Floats, Integers, Series, Squares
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
        top, left = _envelope(target, source, size), _envelope(source, target, size)
        self._spans = list(zip(range(size), top.tolist(), left.tolist(), strict=True))
        self._right: list[int] = np.searchsorted(top, states, "right").tolist()
        above, below = states - top, states - left
        self._stride = min(int(above.max() + below.max()), size)
        self.size, self.numbers, self.work = size, (size - 1) * (self._stride + 1) + 1, float(above @ below)
        self.narrow_side = int(min(above.max(), below.max()))
        self._into_band = Sums(source * self._stride + target, self.numbers)

    def weights(self, rates: Series) -> Series:
        """By state and lane, up to a factor. A lane in which some state does not lead to the first is not finite."""
        rates = dual.with_all_slopes(rates)
        matrix = dual.linear(self._square)(self._into_band(rates))
        exits = self._eliminate(matrix)
        weights = self._substituted(matrix, exits, rescaling=False)
        overflows = ~(dual.plain(weights).max(axis=0) < LARGE) & (dual.plain(exits).min(axis=0) > 0)
        return self._substituted(matrix, exits, rescaling=True) if overflows.any() else weights

    def _eliminate(self, matrix: Squares) -> Series:
        """In place. Returns each state's rate of going to an earlier one, with the later ones left out."""
        exits = []
        for j, top, left in self._spans[:0:-1]:
            if left == j - 1:
                exits.append(matrix[j, left])
                dual.add_into(matrix[top:left, left], matrix[top:left, j])
            else:
                exits.append(xp.sum(row := matrix[j, left:j], axis=0))
                dual.add_into(matrix[top:j, left:j], matrix[top:j, j, None] * (row / exits[-1]))
        return xp.stack([xp.ones(matrix.shape[2]), *reversed(exits)])

    def _substituted(self, matrix: Squares, exits: Series, *, rescaling: bool) -> Series:
        inflows = dual.linear(lambda x: np.zeros(x.shape[1:]))(matrix)
        dual.add_into(inflows[0], 1.0)
        for j, right in enumerate(self._right):
            weight = inflows[j] / exits[j]
            if rescaling and (is_large := dual.plain(weight) > LARGE).any():
                scale = np.where(is_large, 2.0 ** -np.frexp(dual.plain(weight))[1], 1.0)
                weight = weight * scale
                for layer in dual.layers(inflows):
                    layer[:right] *= scale
            dual.add_into(inflows[j + 1 : right], weight * matrix[j, j + 1 : right])
        return inflows / exits

    def _square(self, band: Floats) -> Floats:
        """A view with rows and columns. Places outside the band stand for others within it."""
        step, lane = band.strides
        return as_strided(band, (self.size, self.size, band.shape[1]), (self._stride * step, step, lane))


def _envelope(ends: Integers, others: Integers, size: int) -> Integers:
    """For each state, the least of itself and of the other ends of the moves that have one end there or later."""
    least = np.arange(size)
    np.minimum.at(least, ends, others)
    return np.minimum.accumulate(least[::-1])[::-1]
