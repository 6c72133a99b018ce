"""Sums of rows over fixed bins, in the direct engine."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from qjax.backend import dual
from qjax.backend.shapes import Flags, Floats, Integers, Series
from qjax.markov.finite.graph import sparse_matrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array

FEW_LANES = 8  # up to here a call for each lane is as quick as a sparse product, and SciPy need not be imported


class Sums:
    """For each of `count` bins, the sum of the rows that fall in it. They are added in order, in any lanes."""

    def __init__(self, bins: Integers, count: int) -> None:
        self.bins, self.count = bins, count
        self._is_idle = len(bins) == count and bool((bins == np.arange(count)).all())

    def __call__(self, rows: Series) -> Series:
        """It may be `rows` itself."""
        return rows if self._is_idle else dual.linear(self._added)(rows)

    def _added(self, rows: Floats) -> Floats:
        if rows.shape[1] > FEW_LANES:
            return self._matrix @ rows
        return np.stack([np.bincount(self.bins, lane, self.count) for lane in rows.T], axis=1, dtype=float)

    @functools.cached_property
    def _matrix(self) -> "csr_array":
        rows = len(self.bins)
        return sparse_matrix(np.ones(rows), self.bins, np.arange(rows), (self.count, rows))


def following(bounds: Integers, items: Integers) -> tuple[Integers, Integers]:
    """Each place among some `items`, once for every number from `bounds[item]` up to `bounds[item + 1]`; and those."""
    counts = bounds[items + 1] - bounds[items]
    places = np.arange(len(items)).repeat(counts)
    return places, np.arange(len(places)) + (bounds[items] - counts.cumsum() + counts)[places]


def numbered(present: Flags) -> Integers:
    """0, 1, … for the entries that are true, in the order of `np.nonzero`; −1 for the others."""
    return np.where(present, present.cumsum().reshape(present.shape) - 1, -1)
