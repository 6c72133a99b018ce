"""Probability laws that a parameter can hold."""

import abc
from dataclasses import dataclass
from typing import Annotated, Any

import jax.numpy as jnp
from jax import Array

from qjax.core.kinds import POSITIVE, Count, Interval, Kind, Simplex
from qjax.core.names import ArgumentError
from qjax.core.record import Record
from qjax.numerics import series

LARGEST_COUNT = 65_536


class Law(Record):
    """A probability law, given as a parameter of a model."""


class Deterministic(Law):
    """Always `value`. Where the parameter counts, it must be a whole number, and is static."""

    value: Annotated[Any, POSITIVE]


class CountingLaw(Law, abc.ABC):
    """A law of X on 1, 2, …, with what solvers need of it, lane by lane.

    Its kth tail series is dₖ(z) = Σⱼ E[C(X−1−j, k−1); X > j] zʲ. So d₁(z) = Σⱼ P(X > j) zʲ, and dₖ(1) = E[C(X, k)].
    These are the divided differences of the generating function over z and 1, with nothing left to cancel.
    """

    @abc.abstractmethod
    def expectation(self) -> Array:
        """E[X]."""

    @abc.abstractmethod
    def tail_series(self, order: int) -> "TailSeries":
        """d₁ for order 1, and so on."""

    @abc.abstractmethod
    def overshoots(self, z: Array, gap: Array, size: int) -> tuple[Array, Array]:
        """Σ_{j≥m} P(X = j) z^(j−m) and Σ_{j≥m} P(X > j) z^(j−m) for m = 1 to at most `size`; `gap` is 1 − z."""

    @abc.abstractmethod
    def thinned_tails(self, keep: Array, size: int) -> Array:
        """The first `size` coefficients in z of d₁(1 − keep + keep · z)."""


class TailSeries(Record, abc.ABC):
    """A tail series, ready to be evaluated many times."""

    @abc.abstractmethod
    def __call__(self, z: Any, gap: Any) -> Any:
        """The value at z, an array or a `Taylor` expansion. `gap` is 1 − z, known more precisely."""


class _Polynomial(TailSeries):
    coefficients: Annotated[Any, Interval(0)]

    def __call__(self, z: Any, gap: Any) -> Any:
        return series.evaluate(self.coefficients, z)


class _Pole(TailSeries):
    height: Annotated[Any, Interval(0)]
    slope: Annotated[Any, Interval(0)]

    def __call__(self, z: Any, gap: Any) -> Any:
        return self.height / (1 + self.slope * gap)


class Geometric(CountingLaw):
    """The memoryless law on 1, 2, … with this `mean`."""

    mean: Annotated[Any, Interval(1)]

    def expectation(self) -> Array:
        return self.mean

    def tail_series(self, order: int) -> TailSeries:
        return _Pole(height=self.mean * (self.mean - 1) ** (order - 1), slope=self.mean - 1)

    def overshoots(self, z: Array, gap: Array, size: int) -> tuple[Array, Array]:
        extra = self.mean - 1
        exactly = series.geometric(1 / (1 + extra * gap), extra / self.mean, size)
        return exactly, extra * exactly

    def thinned_tails(self, keep: Array, size: int) -> Array:
        kept = (self.mean - 1) * keep
        return series.geometric(self.mean / (1 + kept), kept / (1 + kept), size)


class _Bounded(CountingLaw):
    """A law with a largest value."""

    @abc.abstractmethod
    def _masses(self) -> Array:
        """P(X = 1), P(X = 2), …, on the first axis."""

    def _tails(self, order: int = 1) -> Array:
        coefficients = series.accumulate(self._masses(), reverse=True)
        for _ in range(order - 1):
            coefficients = series.tails(coefficients)
        return coefficients

    def tail_series(self, order: int) -> TailSeries:
        return _Polynomial(coefficients=self._tails(order))

    def overshoots(self, z: Array, gap: Array, size: int) -> tuple[Array, Array]:
        masses = self._masses()
        return series.accumulate(masses, z, reverse=True)[:size], series.accumulate(
            series.tails(masses), z, reverse=True
        )[:size]

    def thinned_tails(self, keep: Array, size: int) -> Array:
        return series.substitute(self._tails(), 1 - keep, keep, size)


class Listed(_Bounded):
    """The law that a list of probabilities on 1, 2, … stands for. Its gradient is that of the list over its sum."""

    probabilities: Annotated[Any, Simplex(LARGEST_COUNT)]

    def __repr__(self) -> str:
        return repr(
            self.probabilities.tolist() if type(self.probabilities).__module__ == "numpy" else self.probabilities
        )

    def expectation(self) -> Array:
        return jnp.sum(self._tails(), axis=0)

    def _masses(self) -> Array:
        return self.probabilities / jnp.sum(self.probabilities, axis=0)


class FixedCount(Deterministic, _Bounded):
    """`Deterministic`, as a parameter that counts stores it."""

    value: Annotated[Any, Count(1, LARGEST_COUNT, padded=True)]

    def expectation(self) -> Array:
        return self.value.value

    def _masses(self) -> Array:
        count = self.value.value
        return (jnp.arange(1, self.value.bound + 1)[:, None] == count).astype(count.dtype)


FixedCount.__name__ = Deterministic.__name__


@dataclass(frozen=True)
class LawOfCounts(Kind):
    """The kind of a parameter that holds a law on 1, 2, …"""

    def __str__(self) -> str:
        return "a law on 1, 2, …: a list of probabilities, Geometric(mean) or Deterministic(value)"

    def convert(self, name: str, value: Any) -> CountingLaw:
        if isinstance(value, CountingLaw):
            return value
        if isinstance(value, Deterministic):
            return FixedCount(value=FixedCount.parameters["value"].kind.convert(f"{name}.value", value.value))
        if isinstance(value, str | dict) or not (isinstance(value, list | tuple) or hasattr(value, "ndim")):
            raise ArgumentError(self._refusal(name, value))
        return Listed(probabilities=Listed.parameters["probabilities"].kind.convert(name, value))


Counts = Annotated[Any, LawOfCounts()]
