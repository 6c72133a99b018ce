"""Laws of a time that have no phases: uniform, lognormal, Weibull's, and that of a sample."""

import hashlib
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import jax
import numpy as np
from jax import Array

from qjax.backend.arrays import stop_gradient, xp
from qjax.backend.pointwise import is_traced
from qjax.backend.shapes import Lanes
from qjax.core.distributions.times import TimeLaw
from qjax.core.kinds import POSITIVE, Duration, Interval, Kind, as_numbers, frozen
from qjax.core.names import ArgumentError
from qjax.numerics.counts import Tails
from qjax.numerics.events import Events
from qjax.numerics.special import log_gamma

MOST_SAMPLES = 100_000  # each is a term of every sum, in every lane
MOST_SHOWN = 8  # samples in a repr


class GeneralLaw(TimeLaw):
    """A law that solvers take as a mixture of fixed times."""

    def events(self, rate: Lanes, size: int) -> Events:
        raise NotImplementedError

    def arrivals(self, rate: Lanes, size: int) -> Tails:
        raise NotImplementedError


class Uniform(GeneralLaw):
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
        return xp.where(self.low < self.high, 2.0, np.nan)

    def moments(self, rate: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        a, b = rate * self.low, rate * self.high
        return (a + b) / 2, (a * a + a * b + b * b) / 6, (a + b) * (a * a + b * b) / 24

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.low + (self.high - self.low) * jax.random.uniform(key, shape)


class LogNormal(GeneralLaw):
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


class Weibull(GeneralLaw):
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
        return 4 + xp.abs(log_gamma(1 + 3 / stop_gradient(xp.asarray(self.shape))))

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.mean * xp.exp(xp.log(jax.random.exponential(key, shape)) / self.shape - self._log_moment(1))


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


class Empirical(GeneralLaw):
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
        return 1 + len(self.samples) ** 0.5 / 4

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.choice(key, xp.reshape(self.samples, -1), shape)
