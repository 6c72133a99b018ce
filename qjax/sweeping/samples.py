"""Sampled designs, as users ask for them: for more parameters than a grid can cover."""

import abc
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qjax.core.kinds import Count, Interval, as_numbers
from qjax.core.model import Model
from qjax.core.names import ArgumentError, require_known
from qjax.sweeping.axes import Axis, read_axis
from qjax.sweeping.sequences import BITS, LatinPoints, SobolPoints, UnitPoints

MOST_INTEGERS = 10**6


@dataclass(frozen=True)
class Sample(abc.ABC):
    """Points spread over ranges, for `sweep(queue, points=...)`.

    Attributes:
        ranges: by parameter, `(low, high)`, or `(low, high, "log")` to spread the logarithm evenly. An integer
            parameter takes the whole numbers from `low` to `high`, or those of a `range`.
        size: the number of points.
        seed: the same seed gives the same points.
    """

    ranges: Mapping[str, Any]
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
    """`Sobol(ranges, size, seed=0)`: a scrambled Sobol' sequence. It is most even when `size` is a power of 2."""

    def _unit_points(self) -> UnitPoints:
        return SobolPoints.seeded(len(self.ranges), int(self.seed))


class LatinHypercube(Sample):
    """`LatinHypercube(ranges, size, seed=0)`: one point in each of `size` equal parts of every range."""

    def _unit_points(self) -> UnitPoints:
        return LatinPoints.seeded(len(self.ranges), self.size, int(self.seed))


def read_range(queue: Model, path: str, given: Any) -> tuple[Axis, str]:
    """The axis of a sampled parameter and its scale: two ends on a "linear" or "log" one, or every "whole" number."""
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


def _read_ends(path: str, given: Any) -> tuple[float, float, str]:
    ends = as_numbers(given[:2]) if isinstance(given, tuple | list) and len(given) in (2, 3) else None
    if ends is None or ends.shape != (2,):
        raise ArgumentError(f'the range of {path} must be [low, high] or [low, high, "log"], not {given!r}')
    (low, high), scale = ends.tolist(), given[2] if len(given) == 3 else "linear"
    require_known("scale", scale, ["linear", "log"])
    if not (low < high and math.isfinite(high - low)):
        raise ValueError(f"the range of {path} must run from a finite number to a larger one, not {given!r}")
    if scale == "log" and low <= 0:
        raise ValueError(f'the range of {path} must be above 0 to be "log", not {given!r}')
    return low, high, scale
