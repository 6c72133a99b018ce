"""Probability laws that a parameter can hold."""

import abc
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

import jax
import numpy as np
from jax import Array

from qjax.backend.arrays import xp
from qjax.backend.shapes import Floats, Lanes, Real, Series
from qjax.core.distributions.uses import InRules
from qjax.core.kinds import POSITIVE, Count, Interval, Kind, Padded, Simplex
from qjax.core.names import ArgumentError
from qjax.core.record import Record
from qjax.numerics import series
from qjax.numerics.taylor import Point

LARGEST_COUNT = 65_536  # arrays are this long in each lane

Stored = TypeVar("Stored", bound="Law")


def _first(count: int) -> np.ndarray:
    return np.arange(Count(0, LARGEST_COUNT).convert("the number of probabilities", count))


class Law(Record, InRules):
    """A probability law, given as a parameter of a model."""


def named_as(public: type[Law]) -> Callable[[type[Stored]], type[Stored]]:
    """For the form in which a parameter stores a `public` law.

    Reprs, equality and stores' identities go by a class's name, so it takes that law's. Pickle goes by the qualified
    name, which stays its own.
    """

    def rename(stored: type[Stored]) -> type[Stored]:
        stored.__name__ = public.__name__
        return stored

    return rename


class Deterministic(Law):
    """Always `value`. Where the parameter counts, it must be a whole number, and is static.

    Args:
        value: a length of time, or a count.

    >>> import qjax
    >>> round(float(qjax.models.GeneralService(0.5, qjax.Deterministic(1)).solve().mean_in_system), 9)
    0.75
    """

    value: Annotated[Any, POSITIVE]


class CountingLaw(Law, abc.ABC):
    """A law of X on 1, 2, …, with what solvers need of it, lane by lane.

    Its kth tail series is dₖ(z) = Σⱼ E[C(X−1−j, k−1); X > j] zʲ. So d₁(z) = Σⱼ P(X > j) zʲ, and dₖ(1) = E[C(X, k)].
    These are the divided differences of the generating function over z and 1, with nothing left to cancel.
    """

    @abc.abstractmethod
    def expectation(self) -> Lanes:
        """E[X]."""

    @abc.abstractmethod
    def tail_series(self, order: int) -> "TailSeries":
        """d₁ for order 1, and so on."""

    @abc.abstractmethod
    def overshoots(self, z: Lanes, gap: Lanes, size: int) -> tuple[Series, Series]:
        """Σ_{j≥m} P(X = j) z^(j−m) and Σ_{j≥m} P(X > j) z^(j−m) for m = 1 to at most `size`; `gap` is 1 − z."""

    @abc.abstractmethod
    def thinned_tails(self, keep: Lanes, size: int) -> Series:
        """The first `size` coefficients in z of d₁(1 − keep + keep · z)."""


class TailSeries(abc.ABC):
    """A tail series, ready to be evaluated many times."""

    @abc.abstractmethod
    def __call__(self, z: Point, gap: Point) -> Point:
        """The value at z, an array or a `Taylor` expansion. `gap` is 1 − z, known more precisely."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Polynomial(TailSeries):
    coefficients: Series

    def __call__(self, z: Point, gap: Point) -> Point:
        return series.evaluate(self.coefficients, z)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Pole(TailSeries):
    height: Lanes
    slope: Lanes

    def __call__(self, z: Point, gap: Point) -> Point:
        return self.height / (1 + self.slope * gap)


class Geometric(CountingLaw):
    """The memoryless law on 1, 2, …

    Args:
        mean: at least 1.

    >>> import qjax
    >>> round(float(qjax.models.SlottedRetrial(0.2, 0, 0.5, service=qjax.Geometric(4)).solve().prob_busy), 9)
    0.444444444
    """

    mean: Annotated[Any, Interval(1)]

    def probabilities(self, count: int) -> Array | Floats:
        """P(X = 1), …, P(X = count), on a new last axis. Every law that a `qjax.CountLaw` holds has this.

        Args:
            count: how many. What lies beyond is left out, so they may add up to less than 1.

        >>> import qjax
        >>> qjax.Geometric(2).probabilities(3).tolist()
        [0.5, 0.25, 0.125]
        """
        first = 1 / (self.mean if hasattr(self.mean, "shape") else np.asarray(self.mean))[..., None]
        return first * (1 - first) ** _first(count)

    def expectation(self) -> Lanes:
        return self.mean

    def tail_series(self, order: int) -> TailSeries:
        return _Pole(height=self.mean * (self.mean - 1) ** (order - 1), slope=self.mean - 1)

    def overshoots(self, z: Lanes, gap: Lanes, size: int) -> tuple[Series, Series]:
        extra = self.mean - 1
        exactly = series.geometric(1 / (1 + extra * gap), extra / self.mean, size)
        return exactly, extra * exactly

    def thinned_tails(self, keep: Lanes, size: int) -> Series:
        kept = (self.mean - 1) * keep
        return series.geometric(self.mean / (1 + kept), kept / (1 + kept), size)


class _Bounded(CountingLaw):
    """A law with a largest value."""

    @abc.abstractmethod
    def _masses(self) -> Series:
        """P(X = 1), P(X = 2), …, on the first axis."""

    def _tails(self, order: int = 1) -> Series:
        coefficients = series.accumulate(self._masses(), reverse=True)
        for _ in range(order - 1):
            coefficients = series.tails(coefficients)
        return coefficients

    def tail_series(self, order: int) -> TailSeries:
        return _Polynomial(self._tails(order))

    def overshoots(self, z: Lanes, gap: Lanes, size: int) -> tuple[Series, Series]:
        masses = self._masses()
        exactly, beyond = (series.accumulate(terms, z, reverse=True) for terms in (masses, series.tails(masses)))
        return exactly[:size], beyond[:size]

    def thinned_tails(self, keep: Lanes, size: int) -> Series:
        return series.substitute(self._tails(), 1 - keep, keep, size)


class Listed(_Bounded):
    """The law that a list of probabilities on 1, 2, … stands for. Its gradient is that of the list over its sum."""

    probabilities: Annotated[Any, Simplex(LARGEST_COUNT)]

    def __repr__(self) -> str:
        return repr(
            self.probabilities.tolist() if type(self.probabilities).__module__ == "numpy" else self.probabilities
        )

    def expectation(self) -> Lanes:
        return xp.sum(self._tails(), axis=0)

    def _masses(self) -> Series:
        return self.probabilities / xp.sum(self.probabilities, axis=0)


@named_as(Deterministic)
class FixedCount(Deterministic, _Bounded):
    """`Deterministic`, as a parameter that counts stores it."""

    value: Annotated[Any, Count(1, LARGEST_COUNT, padded=True)]

    def expectation(self) -> Lanes:
        return self.value.value

    def _masses(self) -> Series:
        count = self.value.value
        return (xp.arange(1, self.value.bound + 1)[:, None] == count).astype(count.dtype)


@named_as(Deterministic)
class KnownCount(Deterministic):
    """`Deterministic`, as a user's rules get it. Its value is a plain integer, so they know which moves there are."""

    value: Annotated[Any, Count(1, LARGEST_COUNT)]

    def probabilities(self, count: int) -> Floats:
        return 1.0 * (_first(count) + 1 == self.value)


class Masses(Law):
    """A list of probabilities on 1, 2, …, as a user's rules get it. Its gradient is that of the list over its sum."""

    masses: Annotated[Any, Simplex(LARGEST_COUNT)]

    def __repr__(self) -> str:
        return repr(self.masses.tolist() if isinstance(self.masses, np.ndarray) else self.masses)

    def probabilities(self, count: int) -> Array | Floats:
        places, length = _first(count), len(self.masses)
        return (self.masses / self.masses.sum())[np.minimum(places, length - 1)] * (places < length)


@dataclass(frozen=True)
class LawOfCounts(Kind):
    """The kind of a parameter that holds a law on 1, 2, …, for a built-in solver or `for_rules` of a user's."""

    for_rules: bool = False

    def __str__(self) -> str:
        return "a law on 1, 2, …: a list of probabilities, Geometric(mean) or Deterministic(value)"

    def convert(self, name: str, value: object) -> Law:
        fixed, listed = (KnownCount, Masses) if self.for_rules else (FixedCount, Listed)
        if isinstance(value, Geometric | fixed | listed):
            return value
        if isinstance(value, Deterministic):
            return fixed(value=fixed.parameters["value"].kind.convert(f"{name}.value", value.value))
        if isinstance(value, Listed | Masses):
            (value,) = vars(value).values()
        if isinstance(value, str | dict) or not (isinstance(value, list | tuple) or hasattr(value, "ndim")):
            raise ArgumentError(self._refusal(name, value))
        return listed(Simplex(LARGEST_COUNT).convert(name, value))


Counts = Annotated[Any, LawOfCounts()]
CountLaw = Annotated[Any, LawOfCounts(for_rules=True)]
"""Annotates a distribution on 1, 2, …: a list of probabilities, a `Geometric` or a `Deterministic`."""


def largest(law: Any) -> int:
    """How many values a rule must tell apart. A geometric law has only its first step."""
    if isinstance(law, Listed):
        return law.probabilities.shape[0]
    if isinstance(law, Geometric):
        return 1
    return law.value.bound if isinstance(law.value, Padded) else law.value


def outcomes(law: Any) -> Iterator[tuple[int, Real]]:
    """For a rule: each value that a law with a largest one may take, and its probability."""
    if isinstance(law, Listed):
        yield from enumerate(law.probabilities / law.probabilities.sum(), 1)
    elif isinstance(law.value, Padded):  # it stands for every count above a quarter of its bound
        bound = law.value.bound
        yield from ((k, 1.0 * (law.value.value == k)) for k in range(1 if bound == 4 else bound // 4 + 1, bound + 1))
    else:
        yield law.value, 1.0
