"""Space-filling points in the unit cube. Any stretch of any coordinate can be made without the points before it."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

BITS = 52


class UnitPoints(Protocol):
    def coordinate(self, dimension: int, start: int, stop: int) -> NDArray[Any]:
        """One coordinate, in [0, 1], of the points from `start` to `stop`."""


@dataclass(frozen=True)
class SobolPoints:
    """SciPy's scrambled Sobol' sequence, from its direction numbers.

    SciPy reaches the nth point only by stepping through all before it. But that point is the shift, XOR the direction
    number of each bit in the Gray code of n; and the next Gray code differs in the lowest set bit of n + 1.
    """

    directions: NDArray[Any]
    shifts: NDArray[Any]

    @classmethod
    def seeded(cls, dimensions: int, seed: int) -> "SobolPoints":
        from scipy.stats import qmc

        engine = qmc.Sobol(dimensions, bits=BITS, rng=seed)
        return cls(engine._sv, engine._shift)  # not public, so a test holds the points against SciPy's own

    def coordinate(self, dimension: int, start: int, stop: int) -> NDArray[Any]:
        directions, gray = self.directions[dimension], start ^ (start >> 1)
        first = np.bitwise_xor.reduce(directions[(gray >> np.arange(BITS)) & 1 == 1]) ^ self.shifts[dimension]
        n = np.arange(start + 1, stop)
        steps = np.concatenate([[first], directions[np.bitwise_count(n ^ (n - 1)) - 1]])
        return np.bitwise_xor.accumulate(steps)[: stop - start] * 2.0**-BITS


@dataclass(frozen=True)
class LatinPoints:
    """A Latin hypercube: in each coordinate, one point at random in each of `size` equal strata.

    A shuffled list of strata would grow with the sample. So the shuffle is a keyed Feistel network on a set a little
    larger than `size`, applied again to whatever lands outside.
    """

    size: int
    keys: NDArray[Any]  # for each dimension: one to place a point in its stratum, then a pair for each round

    @classmethod
    def seeded(cls, dimensions: int, size: int, seed: int) -> "LatinPoints":
        keys = np.random.SeedSequence(seed).generate_state(dimensions * 7, np.uint64)
        return cls(size, keys.reshape(dimensions, 7))

    def coordinate(self, dimension: int, start: int, stop: int) -> NDArray[Any]:
        n, keys = np.arange(start, stop, dtype=np.uint64), self.keys[dimension]
        strata = self._shuffled(n, keys[1:])
        while (outside := np.flatnonzero(strata >= self.size)).size:
            strata[outside] = self._shuffled(strata[outside], keys[1:])
        return (strata + (_hashed(n, keys[0]) + 0.5) * 2.0**-32) / self.size

    def _shuffled(self, n: NDArray[Any], keys: NDArray[Any]) -> NDArray[Any]:
        bits = self.size.bit_length() // 2
        mask, rows = (1 << bits) - 1, math.ceil(self.size / (1 << bits))
        row, column = n >> bits, n & mask
        for column_key, row_key in keys.reshape(-1, 2):
            column ^= _hashed(row, column_key) & mask
            row += _hashed(column, row_key)
            row -= row // rows * rows  # several times faster than %
        return row << bits | column


def _hashed(n: NDArray[Any], key: np.uint64) -> NDArray[Any]:
    """32 well-mixed bits for each number, by the multipliers of SplitMix64."""
    x = (n + key) * np.uint64(0xBF58476D1CE4E5B9)
    x ^= x >> 29
    x *= np.uint64(0x94D049BB133111EB)
    return x >> 32
