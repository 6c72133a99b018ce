"""Sampled designs, for more parameters than a grid can cover.

Each is a set of space-filling points in the unit cube, stretched over the user's ranges. Any stretch of any coordinate
can be made without the points before it, so a sample can be larger than memory.
"""

import abc
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from qjax.backend.shapes import Floats
from qjax.core.kinds import Count, Interval, as_numbers
from qjax.core.model import Model
from qjax.core.names import ArgumentError, require_known
from qjax.sweeping.axes import Axis, read_axis, require_untraced

BITS = 52  # of a Sobol' point: as many as a float64 holds after its leading one
ROUNDS = 3  # of the shuffle in a Latin hypercube, each of which mixes both halves of a number
MOST_INTEGERS = 10**6  # in the range of an integer parameter, whose values are all listed in memory

Words = NDArray[np.integer]  # unsigned, of 64 bits


class UnitPoints(Protocol):
    def coordinate(self, dimension: int, start: int, stop: int) -> Floats:
        """One coordinate, in [0, 1], of the points from `start` to `stop`."""


@dataclass(frozen=True)
class SobolPoints:
    """SciPy's scrambled Sobol' sequence, from its direction numbers.

    SciPy reaches the nth point only by stepping through all before it. But that point is the shift, XOR the direction
    number of each bit in the Gray code of n; and the next Gray code differs in the lowest set bit of n + 1.
    """

    directions: Words
    shifts: Words

    @classmethod
    def seeded(cls, dimensions: int, seed: int) -> "SobolPoints":
        from scipy.stats import qmc

        engine = qmc.Sobol(dimensions, bits=BITS, rng=seed)
        return cls(engine._sv, engine._shift)  # not public, so a test holds the points against SciPy's own

    def coordinate(self, dimension: int, start: int, stop: int) -> Floats:
        directions, gray = self.directions[dimension], start ^ (start >> 1)
        set_bits = (gray >> np.arange(BITS)) & 1 == 1
        first = np.bitwise_xor.reduce(directions[set_bits]) ^ self.shifts[dimension]
        n = np.arange(start + 1, stop)
        lowest_set_bit = np.bitwise_count(n ^ (n - 1)) - 1
        steps = np.concatenate([[first], directions[lowest_set_bit]])
        return np.bitwise_xor.accumulate(steps)[: stop - start] * 2.0**-BITS


@dataclass(frozen=True)
class LatinPoints:
    """A Latin hypercube: in each coordinate, one point at random in each of `size` equal strata.

    A shuffled list of strata would grow with the sample. So the shuffle is a keyed Feistel network on a set a little
    larger than `size`, applied again to whatever lands outside.
    """

    size: int
    keys: Words  # for each dimension: one to place a point in its stratum, then a pair for each round

    @classmethod
    def seeded(cls, dimensions: int, size: int, seed: int) -> "LatinPoints":
        each = 1 + 2 * ROUNDS
        keys = np.random.SeedSequence(seed).generate_state(dimensions * each, np.uint64)
        return cls(size, keys.astype(np.uint64).reshape(dimensions, each))

    def coordinate(self, dimension: int, start: int, stop: int) -> Floats:
        n, keys = np.arange(start, stop, dtype=np.uint64), self.keys[dimension]
        strata = self._shuffled(n, keys[1:])
        while (outside := np.flatnonzero(strata >= self.size)).size:
            strata[outside] = self._shuffled(strata[outside], keys[1:])
        within = (_hashed(n, keys[0]) + 0.5) * 2.0**-32
        return (strata + within) / self.size

    def _shuffled(self, n: Words, keys: Words) -> Words:
        bits = self.size.bit_length() // 2
        mask, rows = (1 << bits) - 1, math.ceil(self.size / (1 << bits))
        row, column = n >> bits, n & mask
        for column_key, row_key in keys.reshape(-1, 2):
            column ^= _hashed(row, column_key) & mask
            row += _hashed(column, row_key)
            row -= row // rows * rows  # several times faster than %
        return row << bits | column


def _hashed(n: Words, key: np.uint64) -> Words:
    """32 well-mixed bits for each number, by the multipliers of SplitMix64."""
    x = (n + key) * np.uint64(0xBF58476D1CE4E5B9)
    x ^= x >> 29
    x *= np.uint64(0x94D049BB133111EB)
    return x >> 32


@dataclass(frozen=True)
class Sample(abc.ABC):
    """Points spread over ranges, for `sweep(queue, points=...)`."""

    ranges: Mapping[str, Sequence[float | str]]
    size: int
    seed: int = 0

    def __post_init__(self) -> None:
        if not (isinstance(self.ranges, Mapping) and self.ranges):
            raise ArgumentError(f"ranges must give (low, high) for one or more parameters by name, not {self.ranges!r}")
        if isinstance(self.seed, bool) or not isinstance(self.seed, numbers.Integral) or self.seed < 0:
            raise ValueError(f"seed must be a whole number at least 0, not {self.seed!r}")
        object.__setattr__(self, "size", Count(1, 2**BITS).convert("size", self.size))

    @abc.abstractmethod
    def _unit_points(self) -> UnitPoints: ...


class Sobol(Sample):
    """A scrambled Sobol' sequence over ranges, for `sweep(queue, points=...)`.

    It is most even when `size` is a power of 2, and a larger sample begins with the smaller.

    Attributes:
        ranges: by parameter, `(low, high)`, or `(low, high, "log")` to spread the logarithm evenly. An integer
            parameter takes the whole numbers from `low` to `high`, or those of a `range`.
        size: the number of points.
        seed: the same seed gives the same points.

    >>> import qjax
    >>> queue = qjax.models.MultiServer(arrival_rate=4, service_rate=1, servers=5)
    >>> sample = qjax.Sobol({"arrival_rate": (1, 3), "service_rate": (1, 10, "log")}, size=64)
    >>> results = qjax.sweep(queue, points=sample, measures=["mean_wait"])
    >>> int((results.arrival_rate < 2).sum())
    32
    """

    def _unit_points(self) -> UnitPoints:
        return SobolPoints.seeded(len(self.ranges), int(self.seed))


class LatinHypercube(Sample):
    """One point at random in each of `size` equal parts of every range, for `sweep(queue, points=...)`.

    Attributes:
        ranges: by parameter, `(low, high)`, or `(low, high, "log")` to spread the logarithm evenly. An integer
            parameter takes the whole numbers from `low` to `high`, or those of a `range`.
        size: the number of points.
        seed: the same seed gives the same points.

    >>> import qjax
    >>> queue = qjax.models.MultiServer(arrival_rate=4, service_rate=1, servers=5)
    >>> sample = qjax.LatinHypercube({"arrival_rate": (0, 4), "servers": (5, 8)}, size=4)
    >>> results = qjax.sweep(queue, points=sample, measures=["mean_wait"])
    >>> sorted(results.servers.values.tolist())
    [5, 6, 7, 8]
    """

    def _unit_points(self) -> UnitPoints:
        return LatinPoints.seeded(len(self.ranges), self.size, int(self.seed))


def read_range(queue: Model, path: str, given: object) -> tuple[Axis, str]:
    """The axis of a sampled parameter and its scale: two ends on a "linear" or "log" one, or every "whole" number."""
    require_untraced(path, given)
    kind = queue.kind_of(path)
    if not isinstance(kind, Interval | Count):
        raise ValueError(f"only numbers can be sampled, and {path} is {kind}")
    if not (isinstance(kind, Count) and isinstance(given, range)):
        low, high, scale = _read_ends(path, given)
        if isinstance(kind, Interval):
            return read_axis(queue, path, [low, high], strict=True), scale
        if low % 1 or high % 1 or scale != "linear":
            raise ValueError(f"{path} is an integer, so its range needs whole ends and a linear scale, not {given!r}")
        given = range(int(low), int(high) + 1)
    if not given or given[MOST_INTEGERS:]:
        raise ValueError(f"the range of {path} must hold from 1 to {MOST_INTEGERS:,} whole numbers")
    return read_axis(queue, path, np.asarray(given), strict=True), "whole"


def _read_ends(path: str, given: object) -> tuple[float, float, str]:
    parts = given if isinstance(given, tuple | list) else ()
    ends = as_numbers(parts[:2]) if len(parts) in (2, 3) else None
    if ends is None or ends.shape != (2,):
        raise ArgumentError(f'the range of {path} must be [low, high] or [low, high, "log"], not {given!r}')
    low, high = ends.tolist()
    scale = parts[2] if len(parts) == 3 else "linear"
    require_known("scale", scale, ["linear", "log"])
    if not (low < high and math.isfinite(high - low)):
        raise ValueError(f"the range of {path} must run from a finite number to a larger one, not {given!r}")
    if scale == "log" and low <= 0:
        raise ValueError(f'the range of {path} must be above 0 to be "log", not {given!r}')
    return low, high, scale
