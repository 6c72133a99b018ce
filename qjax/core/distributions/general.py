"""Laws of a time that have no phases: uniform, lognormal, Weibull's, and that of a sample."""

import functools
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import jax
import numpy as np
from jax import Array

from qjax.backend.arrays import stop_gradient, xp
from qjax.backend.pointwise import is_traced
from qjax.backend.shapes import Floats, Integers, Lanes
from qjax.core.distributions.mixed import ByDensity, MixedLaw, in_lanes
from qjax.core.kinds import POSITIVE, Duration, Interval, Kind, as_numbers, frozen
from qjax.core.names import ArgumentError
from qjax.numerics.mixtures import Mixture
from qjax.numerics.panels import Density, Panels, resolving
from qjax.numerics.special import log_gamma

MOST_SAMPLES = 100_000  # each is a term of every sum, in every lane
MOST_SHOWN = 8  # samples in a repr


def _normal(z: Floats) -> Floats:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def _log_exponential(z: Floats) -> Floats:
    return np.exp(z - np.exp(z))


# First edges for each density. They leave out less than 1e-30 below, and 1e-70 above, where high powers of a time lie.
_EDGES: dict[Density, Sequence[float]] = {
    np.ones_like: (0, 0.5, 1),
    _normal: range(-12, 19, 6),
    _log_exponential: (-72, -56, -40, -28, -16, -8, -2, 1, 5.2),
}


@functools.cache
def _panels_of(density: Density) -> Panels:
    return resolving(density, np.array(_EDGES[density], float))


def _exponential(mean: Lanes, slope: Lanes, log_mean: Lanes) -> Callable[[Integers, Floats], Array]:
    """exp(slope · z), whose own mean has this logarithm, scaled to a `mean`."""

    def stretch(lane: Integers, z: Floats) -> Array:
        own_mean, own_slope, own_log = in_lanes(lane, mean, slope, log_mean)
        return own_mean * xp.exp(own_slope * z - own_log)

    return stretch


class _Standardised(ByDensity):
    """A law whose Z is one of those in `_EDGES`."""

    def _panels(self) -> Panels:
        return _panels_of(self._density)


class Uniform(_Standardised):
    """A time that is equally likely to be anywhere between two bounds.

    Args:
        low: at least 0.
        high: above `low`.

    >>> import qjax
    >>> round(float(qjax.models.GeneralService(0.5, qjax.Uniform(0, 2)).solve().mean_wait), 9)
    0.666666667
    """

    low: Annotated[Any, Interval(0)]
    high: Duration

    def _check(self) -> None:
        if isinstance(self.low, float) and isinstance(self.high, float) and self.low >= self.high:
            fixed = f"; a fixed time is Deterministic({self.low:g})" if self.low == self.high else ""
            raise ValueError(f"Uniform's high must be above its low, {self.low:g}, not {self.high:g}{fixed}")

    def roundings(self) -> Lanes:
        return xp.where(self.low < self.high, 4.0, np.nan)

    def moments(self, rate: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        a, b = rate * self.low, rate * self.high
        return (a + b) / 2, (a * a + a * b + b * b) / 6, (a + b) * (a * a + b * b) / 24

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.low + (self.high - self.low) * jax.random.uniform(key, shape)

    def _least(self) -> Lanes:
        return self.low

    def _is_smooth(self) -> bool:
        return False

    _density = staticmethod(np.ones_like)

    def _stretch(self) -> Callable[[Integers, Floats], Array]:
        return lambda lane, z: in_lanes(lane, self.high - self.low)[0] * z


class LogNormal(_Standardised):
    """A time whose logarithm is normal, with variance log(1 + `scv`).

    Args:
        mean: of the time itself, above 0.
        scv: its squared coefficient of variation, which is the variance over mean².

    >>> import qjax
    >>> round(float(qjax.models.GeneralService(0.5, qjax.LogNormal(mean=1, scv=3)).solve().mean_wait), 9)
    2.0
    """

    mean: Duration
    scv: Annotated[Any, POSITIVE]

    def moments(self, rate: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        load = rate * self.mean
        return load, load**2 * (1 + self.scv) / 2, (load * (1 + self.scv)) ** 3 / 6

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        variance = xp.log1p(self.scv)
        return self.mean * xp.exp(xp.sqrt(variance) * jax.random.normal(key, shape) - variance / 2)

    def roundings(self) -> Lanes:
        """Those of the logarithm of a time."""
        return 4 + 2 * xp.log1p(stop_gradient(self.scv))

    _density = staticmethod(_normal)

    def _stretch(self) -> Callable[[Integers, Floats], Array]:
        variance = xp.log1p(self.scv)
        return _exponential(self.mean, xp.sqrt(variance), variance / 2)


class Weibull(_Standardised):
    """Weibull's law: P(S > t) = exp(−(t / scale)^shape), where the scale is mean / Γ(1 + 1 / shape).

    Args:
        mean: above 0.
        shape: above 0. At 1 the time is exponential, and below it is more variable.

    >>> import qjax
    >>> round(float(qjax.models.GeneralService(0.5, qjax.Weibull(mean=1, shape=0.5)).solve().mean_wait), 9)
    3.0
    """

    mean: Duration
    shape: Annotated[Any, POSITIVE]

    def _log_moment(self, order: int) -> Lanes:
        """Of S over its scale."""
        return log_gamma(1 + order / xp.asarray(self.shape))

    def moments(self, rate: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        load, first = rate * self.mean, self._log_moment(1)
        second, third = (xp.exp(self._log_moment(j) - j * first) for j in (2, 3))
        return load, load**2 * second / 2, load**3 * third / 6

    def roundings(self) -> Lanes:
        """Those of the logarithms of its moments."""
        return 32 + 2 * xp.abs(log_gamma(1 + 3 / stop_gradient(xp.asarray(self.shape))))

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.mean * xp.exp(xp.log(jax.random.exponential(key, shape)) / self.shape - self._log_moment(1))

    def _onset(self) -> Lanes:
        return xp.where(self.shape < 1, xp.inf, (self.shape == 1) / self.mean)

    _density = staticmethod(_log_exponential)

    def _stretch(self) -> Callable[[Integers, Floats], Array]:
        return _exponential(self.mean, 1 / self.shape, self._log_moment(1))


@dataclass(frozen=True)
class Samples(Kind):
    """Observed lengths of time. They are one leaf."""

    rank: ClassVar[int] = 1

    def __str__(self) -> str:
        return f"a flat list of 1 to {MOST_SAMPLES:,} finite times at least 0, not all 0"

    def holds(self, value: Any) -> Any:
        return ((value >= 0) & (value < np.inf)).all(axis=0) & (value > 0).any(axis=0)

    def convert(self, name: str, value: object) -> Any:
        array = as_numbers(value)
        if array is None or array.ndim != 1 or not len(array):
            raise ArgumentError(self._refusal(name, value))
        if len(array) > MOST_SAMPLES:
            raise ValueError(f"{name} must be {self}, not {len(array):,} of them; take some at random")
        if is_traced(array):
            return array
        array = np.asarray(array)
        if len(wrong := np.flatnonzero(~((array >= 0) & (array < np.inf)))):
            raise ValueError(f"{name} must be {self}, but {name}[{wrong[0]}] is {array[wrong[0]]:g}")
        if not array.any():
            raise ValueError(self._refusal(name, array.tolist()))
        return frozen(array)


class Empirical(MixedLaw):
    """One of some observed times, each equally likely.

    Args:
        samples: 1 to 100,000 finite times at least 0, not all 0.

    >>> import qjax
    >>> round(float(qjax.models.GeneralService(0.25, qjax.Empirical([1, 1, 4])).solve().mean_wait), 9)
    1.5
    """

    samples: Annotated[Any, Samples()]

    def __repr__(self) -> str:
        """It labels the law in a sweep, so it tells apart samples that are too many to show."""
        if not isinstance(self.samples, np.ndarray) or self.samples.ndim != 1:
            return super().__repr__()
        if len(self.samples) <= MOST_SHOWN:
            return f"Empirical(samples={self.samples.tolist()})"
        digest = hashlib.sha256(self.samples.astype("<f8").tobytes()).hexdigest()[:16]
        return f"Empirical({len(self.samples):,} samples of mean {self.samples.mean():.6g}, digest {digest})"

    def moments(self, rate: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        loads, count = rate * self.samples, len(self.samples)
        first, second, third = (xp.sum(x, axis=0) / count for x in (loads, loads * loads, loads * loads * loads))
        return first, second / 2, third / 6

    def roundings(self) -> float:
        """Those of a long sum."""
        return 8 + len(self.samples) ** 0.5 / 4

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.choice(key, xp.reshape(self.samples, -1), shape)

    def _nodes(self) -> int:
        return len(self.samples)

    def _loads(self, rate: Lanes, size: int) -> Mixture:
        loads, count = xp.swapaxes(rate * self.samples, 0, 1).reshape(-1), len(self.samples)
        return Mixture(np.arange(len(loads)) // count, xp.full(len(loads), 1 / count), loads)
