"""Laws of a length of time, such as a service."""

import abc
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from qjax.backend.arrays import at_least_zero, epsilon, stop_gradient, xp
from qjax.backend.loops import scan
from qjax.backend.pointwise import is_traced
from qjax.backend.shapes import Flags, Lanes, Real, Series, Squares
from qjax.core.distributions.counts import Deterministic, Law, named_as
from qjax.core.kinds import POSITIVE, Count, Duration, Kind, Simplex, as_numbers, frozen
from qjax.core.names import ArgumentError
from qjax.numerics import series
from qjax.numerics.counts import Tails, negative_binomial_counts, poisson_counts
from qjax.numerics.dense import Dense
from qjax.numerics.events import Events, negative_binomial_events, poisson_events
from qjax.numerics.gth import times_before_exit
from qjax.numerics.variates import unit_gamma

MOST_PHASES = 64  # a matrix of them is inverted in each lane


class TimeLaw(Law, abc.ABC):
    """A law of a time S, with what solvers need of it, lane by lane. A counts the Poisson arrivals during S."""

    @abc.abstractmethod
    def moments(self, rate: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        """E[(rate · S)ʲ] / j! for j = 1, 2, 3, which is E[C(A, j)]."""

    @abc.abstractmethod
    def arrivals(self, rate: Lanes, size: int) -> Tails:
        """The law of A, for k below `size` or as far as it can matter."""

    @abc.abstractmethod
    def events(self, rate: Lanes, size: int) -> Events:
        """The law of A, term by term, for every k below `size`. It is for the direct engine alone."""

    @abc.abstractmethod
    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Independent draws of S, for a law with one lane."""

    def roundings(self) -> Real:
        """The relative error of the law's time scale, in units of the machine epsilon.

        It is NaN in a lane whose parameters, each fine alone, make no law.
        """
        return 1.0

    def _finite_moments(self) -> int:
        """How many of the three `moments` are known to be finite. The others are infinite, or NaN."""
        return 3


class Phases(NamedTuple):
    """A time as a Markov chain that ends: where it starts, its rates between phases, and its rates of ending."""

    initial: Series
    rates: Squares  # with 0 on the diagonal
    exits: Series


class PhasedLaw(TimeLaw):
    """A law that is phase-type, with a number of phases that no real parameter changes."""

    @abc.abstractmethod
    def _phases(self) -> Phases:
        """The chain, in any lanes."""

    @abc.abstractmethod
    def _pattern(self) -> tuple[Flags, Flags, Flags]:
        """Which entries of `_phases` can be other than 0."""

    def _order(self) -> int:
        """The number of phases."""
        return len(self._pattern()[0])


def phases_of(law: PhasedLaw) -> Phases:
    return law._phases()


def pattern_of(law: PhasedLaw) -> tuple[Flags, Flags, Flags]:
    return law._pattern()


def mean_of(law: TimeLaw) -> Lanes:
    return vars(law)["mean"] if "mean" in law.parameters else law.moments(xp.ones(()))[0]


def order_of(law: PhasedLaw) -> int:
    return law._order()


def _in_series(count: int) -> tuple[Flags, Flags, Flags]:
    """The pattern of phases that are passed one after another."""
    return np.arange(count) == 0, np.eye(count, k=1, dtype=bool), np.arange(count) == count - 1


def _erlang(count: int, mean: Real) -> Phases:
    rate = count / xp.asarray(mean)
    initial, rates, exits = (x.reshape(x.shape + (1,) * rate.ndim) for x in _in_series(count))
    return Phases(xp.ones_like(rate) * initial, rate * rates, rate * exits)


@named_as(Deterministic)
class FixedTime(Deterministic, TimeLaw):
    """`Deterministic`, as a parameter that is a time stores it."""

    def moments(self, rate: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        load = rate * self.value
        return load, load**2 / 2, load**3 / 6

    def arrivals(self, rate: Lanes, size: int) -> Tails:
        return poisson_counts(rate * self.value, size)

    def events(self, rate: Lanes, size: int) -> Events:
        return poisson_events(rate * self.value, size)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return xp.broadcast_to(self.value, shape)


class Exponential(PhasedLaw):
    """The memoryless time.

    Args:
        mean: above 0.

    >>> import qjax
    >>> round(float(qjax.models.GeneralService(0.5, qjax.Exponential(1)).solve().mean_in_system), 9)
    1.0
    """

    mean: Duration

    def moments(self, rate: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        load = rate * self.mean
        return load, load**2, load**3

    def arrivals(self, rate: Lanes, size: int) -> Tails:
        load = rate * self.mean
        more_than = series.geometric(load / (1 + load), load / (1 + load), size)
        return Tails(1 / (1 + load), more_than, load, (1 + load) * more_than[-1])

    def events(self, rate: Lanes, size: int) -> Events:
        return negative_binomial_events(rate * self.mean, xp.ones(()), size)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.mean * jax.random.exponential(key, shape)

    def _phases(self) -> Phases:
        return _erlang(1, self.mean)

    def _pattern(self) -> tuple[Flags, Flags, Flags]:
        return _in_series(1)


class Gamma(TimeLaw):
    """The gamma law. Its variance is mean² / shape.

    Args:
        mean: above 0.
        shape: above 0. A whole shape makes it Erlang's law.

    >>> import qjax
    >>> round(float(qjax.models.GeneralService(0.5, qjax.Gamma(mean=1, shape=2)).solve().mean_in_system), 9)
    0.875
    """

    mean: Duration
    shape: Annotated[Any, POSITIVE]

    def moments(self, rate: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        load = rate * self.mean
        pairs = load * (load + load / self.shape) / 2
        return load, pairs, pairs * (load + 2 * load / self.shape) / 3

    def arrivals(self, rate: Lanes, size: int) -> Tails:
        return negative_binomial_counts(rate * self.mean, self.shape, size)

    def events(self, rate: Lanes, size: int) -> Events:
        return negative_binomial_events(rate * self.mean, self.shape, size)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.mean * unit_gamma(key, xp.broadcast_to(self.shape, shape))


@named_as(Gamma)
class WholeGamma(Gamma, PhasedLaw):
    """`Gamma`, as a parameter that needs its phases stores it: Erlang's law, whose shape sets the state space."""

    shape: Annotated[Any, Count(1)]

    def _phases(self) -> Phases:
        return _erlang(self.shape, self.mean)

    def _pattern(self) -> tuple[Flags, Flags, Flags]:
        return _in_series(self.shape)

    def _order(self) -> int:
        return self.shape


def _rounding_of_rows(generator: Any) -> Any:
    """How far from 0 rounding can take the sum of a row that is meant to add up to 0."""
    return 4 * epsilon(generator) * abs(generator).sum(axis=1)


@dataclass(frozen=True)
class Subgenerator(Kind):
    """The rates between the phases of a chain that ends. It is one leaf."""

    rank: ClassVar[int] = 2

    def __str__(self) -> str:
        return (
            f"a square matrix of 1 to {MOST_PHASES} rows, with no negative rate off its diagonal"
            " and no row that adds up to more than 0"
        )

    def holds(self, value: Any) -> Any:
        diagonal = np.eye(len(value), dtype=bool).reshape(value.shape[:2] + (1,) * (value.ndim - 2))
        entries = (abs(value) < np.inf) & (diagonal | (value >= 0))
        return entries.all(axis=(0, 1)) & (value.sum(axis=1) <= _rounding_of_rows(value)).all(axis=0)

    def convert(self, name: str, value: object) -> Any:
        array = as_numbers(value)
        if array is None or array.ndim != 2 or not 1 <= array.shape[0] == array.shape[1] <= MOST_PHASES:
            raise ArgumentError(self._refusal(name, value))
        if not is_traced(array) and not self.holds(array):
            raise ValueError(self._refusal(name, array.tolist()))
        return frozen(array)


class PhaseType(PhasedLaw):
    """The time until a Markov chain ends.

    Args:
        initial: the probability of starting in each phase.
        generator: the rates between the phases. A row falls short of 0 by the rate at which the chain ends from there.

    >>> import qjax
    >>> erlang = qjax.PhaseType(initial=[1, 0], generator=[[-2, 2], [0, -2]])
    >>> round(float(qjax.models.GeneralService(0.5, erlang).solve().mean_in_system), 9)
    0.875
    """

    initial: Annotated[Any, Simplex(MOST_PHASES)]
    generator: Annotated[Any, Subgenerator()]

    def __repr__(self) -> str:
        initial, generator = (x.tolist() if isinstance(x, np.ndarray) else x for x in (self.initial, self.generator))
        return f"PhaseType(initial={initial!r}, generator={generator!r})"

    def _check(self) -> None:
        if len(self.initial) != len(self.generator):
            raise ValueError(f"initial has {len(self.initial)} phases, but generator has {len(self.generator)}")
        if not is_traced(self.generator):
            generator = np.asarray(self.generator)
            ends = -generator.sum(axis=1) > _rounding_of_rows(generator)
            for _ in generator:
                ends |= (generator > 0) @ ends
            if not ends.all():
                raise ValueError(
                    f"generator never ends from phase {np.argmin(ends)}: it leads to no row with a sum below 0"
                )

    def _start(self) -> Series:
        return self.initial / xp.sum(self.initial, axis=0)

    def _exits(self) -> Series:
        """The rate of ending from each phase."""
        return at_least_zero(-series.compensated_sum(xp.swapaxes(self.generator, 0, 1)))

    def _phases(self) -> Phases:
        return Phases(self._start(), Dense(self.generator).off_diagonal().array, self._exits())

    def _pattern(self) -> tuple[Flags, Flags, Flags]:
        size = self.initial.shape[0]
        return np.ones(size, bool), ~np.eye(size, dtype=bool), np.ones(size, bool)

    def _times(self, rate: Real = 0.0) -> Squares:
        """The mean time in each phase from each, until the end or the first event at this `rate`."""
        return times_before_exit(self.generator, self._exits() + rate)

    def moments(self, rate: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        counts = rate * self._times()
        first = _step(self._start(), counts)
        second = _step(first, counts)
        return xp.sum(first, axis=0), xp.sum(second, axis=0), xp.sum(_step(second, counts), axis=0)

    def arrivals(self, rate: Lanes, size: int) -> Tails:
        until_next, to_come = self._times(rate), rate * xp.sum(self._times(), axis=1)

        def next_arrival(phase: Lanes, _: None) -> tuple[Lanes, tuple[Lanes, Lanes]]:
            following = _step(phase, rate * until_next)
            return following, (xp.sum(following, axis=0), xp.sum(phase * to_come, axis=0))

        none = xp.sum(_step(self._start(), until_next) * self._exits(), axis=0)
        more_than, excess = scan(next_arrival, self._start(), length=size)[1]
        return Tails(none, more_than, excess[0], excess[-1])

    def events(self, rate: Lanes, size: int) -> Events:
        until_next, to_come = self._times(rate), rate * xp.sum(self._times(), axis=1)
        onward, ends = rate * until_next, xp.sum(until_next * self._exits(), axis=1)
        last, phases = scan(lambda phase, _: (_step(phase, onward), phase), self._start() + 0 * ends, length=size)
        exactly, more_than = (xp.sum(phases * x, axis=1) for x in (ends, xp.sum(onward, axis=1)))
        steps = stop_gradient(self.roundings() + xp.sum(more_than, axis=0))
        return Events(exactly, more_than, xp.sum(last * to_come, axis=0), 4 * epsilon(steps) * steps)

    def roundings(self) -> Lanes:
        """Each phase that is visited may add a rounding."""
        return xp.sum(_step(self._start(), self._times()) * xp.sum(xp.abs(self.generator), axis=1), axis=0)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        size = len(self.initial)
        moves = xp.where(xp.eye(size, dtype=bool), 0, self.generator[..., 0])
        thresholds = xp.cumsum(xp.concatenate([moves, self._exits()], axis=1), axis=1)

        def jump(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            key, phase, time = state
            key, when, where = jax.random.split(key, 3)
            rates, running = thresholds[xp.minimum(phase, size - 1)], phase < size
            following = xp.sum(rates <= jax.random.uniform(where, shape)[..., None] * rates[..., -1:], axis=-1)
            stay = jax.random.exponential(when, shape) / rates[..., -1]
            return key, xp.where(running, following, phase), time + xp.where(running, stay, 0)

        key, first = jax.random.split(key)
        start = key, jax.random.choice(first, size, shape, p=self._start()[:, 0]), xp.zeros(shape)
        return lax.while_loop(lambda state: xp.any(state[1] < size), jump, start)[2]


def _step(row: Series, matrix: Squares) -> Series:
    return xp.sum(row[:, None] * matrix, axis=0)


def is_from_scipy(value: object) -> bool:
    return any(base.__module__.startswith("scipy.stats") for base in type(value).__mro__)


@dataclass(frozen=True)
class LawOfTimes(Kind):
    """The kind of a parameter that holds the law of a time."""

    def __str__(self) -> str:
        return (
            "the law of a time: Deterministic(value), Exponential(mean), Gamma(mean, shape),"
            " TwoMoments(mean, scv), PhaseType(initial, generator), Uniform(low, high), LogNormal(mean, scv),"
            " Weibull(mean, shape), Empirical(samples) or a frozen distribution of scipy.stats"
        )

    def convert(self, name: str, value: object) -> TimeLaw:
        if isinstance(value, TimeLaw):
            return value
        if isinstance(value, Deterministic):
            return FixedTime(value=value.value)
        if is_from_scipy(value):
            from qjax.core.distributions.from_scipy import Distribution, SciPyLaw  # it brings in scipy.stats

            return SciPyLaw(Distribution().convert(name, value))
        raise ArgumentError(self._refusal(name, value))


Times = Annotated[Any, LawOfTimes()]
