"""Markovian arrival processes: a chain of phases, some of whose moves bring a customer.

With D₀ the rates of the moves that bring nobody, D₁ those of the moves that bring one, and θ the stationary vector of
D₀ + D₁, customers come at the rate θ D₁ 1.

M. F. Neuts, "A versatile Markovian point process", Journal of Applied Probability 16 (1979), 764–779.
W. Fischer and K. Meier-Hellstern, "The Markov-modulated Poisson process (MMPP) cookbook", Performance Evaluation 18
(1993), 149–171.
"""

import abc
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax.backend.arrays import broadcasting, epsilon, on_jax, on_numpy, stop_gradient, working_dtype, xp
from qjax.backend.pointwise import Pointwise, is_staged, is_traced
from qjax.backend.shapes import Flags, Floats, Lanes, Mask, Series, Squares
from qjax.core.distributions.counts import Law
from qjax.core.distributions.times import MOST_PHASES, PhasedLaw, mean_of, pattern_of, phases_of
from qjax.core.kinds import Kind, PositiveRate, as_numbers, frozen
from qjax.core.names import ArgumentError
from qjax.numerics.dense import Dense, lifted
from qjax.numerics.stationary import stationary_weights

SAME_RATE = 64  # units of rounding within which a process's rate is taken to be that of its matrices


class Switches(NamedTuple):
    """The rates of an arrival process's moves."""

    silent: Squares  # D₀, with 0 on its diagonal
    arriving: Squares  # D₁

    def shares(self) -> Series:
        """θ."""
        size = len(self.silent)
        weights = stationary_weights(Dense(self.silent + self.arriving), range(size), self.silent[0, 0])
        return weights.array / weights.sum()  # type: ignore[attr-defined]

    def rate(self) -> Lanes:
        """θ D₁ 1."""
        return xp.sum(self.shares() * xp.sum(self.arriving, axis=1), axis=0)


@dataclass(frozen=True)
class _ByPhase(Kind):
    """A list of rates, one for each phase. It is one leaf."""

    rank: ClassVar[int] = 1

    def __str__(self) -> str:
        return f"a flat list of 1 to {MOST_PHASES} rates"

    def convert(self, name: str, value: object) -> Array | Floats:
        array = as_numbers(value)
        if array is None or array.ndim != self.rank or len(set(array.shape)) > 1 or not 1 <= len(array) <= MOST_PHASES:
            raise ArgumentError(self._refusal(name, value))
        return frozen(array)


@dataclass(frozen=True)
class _BetweenPhases(_ByPhase):
    rank: ClassVar[int] = 2

    def __str__(self) -> str:
        return f"a square matrix of rates, with 1 to {MOST_PHASES} rows"


class ArrivalProcess(Law, abc.ABC):
    """A Markovian arrival process. Its last parameter is `rate`, and the others give its shape.

    A `rate` that is left out is that of the others, and follows them when they are replaced.
    """

    def __init__(self, *args: object, **values: object) -> None:
        super().__init__(*args, **values)
        if vars(self)["rate"] is None:
            vars(self)["rate"] = self._own_rate()

    @abc.abstractmethod
    def _unscaled(self) -> Switches:
        """The rates as they were given, in any lanes."""

    @abc.abstractmethod
    def _faults(self) -> dict[str, Array]:
        """For each complaint, the entries or the rows to which it applies, in any lanes."""

    def _arriving_pattern(self, size: int) -> Flags:
        return np.ones((size, size), bool)

    def _shape(self) -> dict[str, Array]:
        return {name: vars(self)[name] for name in self.parameters if name != "rate"}

    def _sizes(self) -> set[int]:
        return {x.shape[0] for x in self._shape().values()}

    def _own_rate(self) -> Array | float:
        """Of a process that has no lanes. Outside `jit` it compiles nothing."""
        shape = self._shape()

        def rate(arrays: list[Array]) -> list[Array]:
            return [Law._unchecked(self, dict(zip(shape, arrays, strict=True)))._unscaled().rate()]

        if is_traced(shape) and is_staged(shape):
            with on_jax():
                return broadcasting(rate)([xp.asarray(x) for x in shape.values()])[0]
        (found,) = Pointwise(rate, tuple(x.ndim for x in shape.values())).at_points(list(shape.values()))
        return found if is_traced(found) else float(found)

    def _unchecked(self, changes: Mapping[str, object]) -> Self:
        changed, rate = super()._unchecked(changes), vars(self)["rate"]
        if "rate" in changes and changes["rate"] is not None:
            return changed
        if len(changed._sizes()) > 1:  # the rest of a new shape is still to come
            return Law._unchecked(changed, {"rate": None if self._follows(rate) is True else rate})
        follows = "rate" in changes or self._follows(rate)
        if isinstance(follows, bool):
            return Law._unchecked(changed, {"rate": changed._own_rate()}) if follows else changed
        return Law._unchecked(changed, {"rate": jnp.where(follows, changed._own_rate(), rate)})

    unchecked = _unchecked

    def _follows(self, rate: Array | float | None) -> Array | bool:
        """Whether the rate is that of the other parameters."""
        if rate is None or np.ndim(rate) or len(self._sizes()) > 1:
            return rate is None
        ratio, slack = self._own_rate() / rate, SAME_RATE * float(np.finfo(working_dtype()).eps)
        same = (ratio > 1 - slack) & (ratio < 1 + slack)
        return same if is_traced(same) else bool(same)

    def _check(self) -> None:
        if len(self._sizes()) > 1:
            sizes = " and ".join(f"{name} has {len(x)}" for name, x in self._shape().items())
            raise ValueError(f"the numbers of phases differ: {sizes}")
        if is_traced(self._shape()):
            return
        plain = Law._unchecked(self, {name: np.asarray(x) for name, x in self._shape().items()})
        with on_numpy():
            faults, (silent, arriving) = plain._faults(), plain._unscaled()
        for complaint, where in faults.items():
            if where.any():
                raise ValueError(complaint.format(np.argwhere(where)[0].tolist()))
        leads = np.linalg.matrix_power((silent + arriving > 0) | np.eye(len(silent), dtype=bool), len(silent))
        if not (recurrent := leads.all(axis=0)).any():
            raise ValueError(
                "no phase can be reached from all the others, so the rate of arrivals would depend on where the "
                "process starts; add a rate that connects them"
            )
        if not arriving[recurrent].any():
            raise ValueError("in the long run nobody arrives: the phases that the process keeps to bring no customers")

    def __repr__(self) -> str:
        shown = {name: x.tolist() if isinstance(x, np.ndarray) else x for name, x in self._shape().items()}
        if is_traced(self) or self._follows(vars(self)["rate"]) is not True:
            shown["rate"] = vars(self)["rate"]
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in shown.items())})"


def _bad_rates(name: str, rates: Array, *, but_for_the_diagonal: bool = False) -> dict[str, Array]:
    checked = Dense(rates).off_diagonal().array if but_for_the_diagonal else rates
    return {f"{name}{{}} is not a finite number": ~xp.isfinite(rates), f"{name}{{}} is a negative rate": checked < 0}


def _unbalanced(rows: Squares) -> Array:
    """Which rows do not add up to 0, by the slack that a QBD's blocks have."""
    slack = 1e-9 if rows.dtype == np.float64 and epsilon(rows) < 1e-9 else 1e-5
    return xp.abs(xp.sum(rows, axis=1)) > slack * xp.sum(xp.abs(rows), axis=1)


class MAP(ArrivalProcess):
    """A Markovian arrival process, whose gaps may be bursty or smooth, and correlated.

    Args:
        d0: the rates between phases that bring no customer, with the diagonal that makes each row of `d0 + d1` add up
            to 0.
        d1: the rates of the moves that bring one.
        rate: customers per unit time; by default that of the matrices. Any other speeds up or slows down time.

    >>> import qjax
    >>> arrivals = qjax.MAP(d0=[[-1.3, 0.3], [0.5, -4.5]], d1=[[1, 0], [0, 4]])
    >>> round(arrivals.rate, 9)
    2.125
    """

    d0: Annotated[Any, _BetweenPhases()]
    d1: Annotated[Any, _BetweenPhases()]
    rate: PositiveRate = None

    def _unscaled(self) -> Switches:
        return Switches(Dense(self.d0).off_diagonal().array, self.d1)

    def _faults(self) -> dict[str, Array]:
        rows = _unbalanced(xp.concatenate([self.d0, self.d1], axis=1))
        entries = _bad_rates("d0", self.d0, but_for_the_diagonal=True) | _bad_rates("d1", self.d1)
        return entries | {"row {} of d0 + d1 does not add up to 0; set the diagonal of d0 so that it does": rows}


class MMPP(ArrivalProcess):
    """A Markov-modulated Poisson process: Poisson arrivals whose rate depends on a phase, such as quiet or busy.

    Args:
        rates: of arrivals, in each phase.
        switching: the rates from each phase to each other. The diagonal is 0, or makes each row add up to 0.
        rate: customers per unit time; by default that of the other two. Any other speeds up or slows down time.

    >>> import qjax
    >>> round(qjax.MMPP(rates=[1, 4], switching=[[0, 0.3], [0.5, 0]]).rate, 9)
    2.125
    """

    rates: Annotated[Any, _ByPhase()]
    switching: Annotated[Any, _BetweenPhases()]
    rate: PositiveRate = None

    def _unscaled(self) -> Switches:
        eye = lifted(np.eye(len(self.rates), dtype=bool), self.switching)
        return Switches(Dense(self.switching).off_diagonal().array, eye * self.rates[:, None])

    def _arriving_pattern(self, size: int) -> Flags:
        return np.eye(size, dtype=bool)

    def _faults(self) -> dict[str, Array]:
        rows = _unbalanced(self.switching) & (Dense(self.switching).diagonal().array != 0)
        entries = _bad_rates("rates", self.rates) | _bad_rates("switching", self.switching, but_for_the_diagonal=True)
        return entries | {"row {} of switching must have 0 on the diagonal, or add up to 0; it holds rates": rows}


Source = ArrivalProcess | PhasedLaw  # of customers: a process, or the law of independent gaps


def switches_of(source: Source) -> Switches:
    """The moves of a process at its `rate`, or of the one that starts a law of the gaps again whenever it ends."""
    if isinstance(source, PhasedLaw):
        initial, rates, exits = phases_of(source)
        return Switches(rates, exits[:, None] * initial[None])
    given = source._unscaled()
    scale = rate_of(source) / given.rate()
    return Switches(given.silent * scale, given.arriving * scale)


def rate_of(source: Source) -> Lanes:
    """Customers per unit time."""
    return 1 / mean_of(source) if isinstance(source, PhasedLaw) else vars(source)["rate"]


def possible_switches(source: Source) -> tuple[Flags, Flags]:
    """Which entries of `switches_of` can be other than 0."""
    if isinstance(source, PhasedLaw):
        initial, rates, exits = pattern_of(source)
        return rates, np.outer(exits, initial)
    size = max(source._sizes())
    return ~np.eye(size, dtype=bool), source._arriving_pattern(size)


def is_sound(source: Source) -> Mask:
    """The lanes in which the parts of a process or a law, each in range, go together."""
    source = stop_gradient(source)
    if isinstance(source, PhasedLaw):
        return xp.isfinite(source.roundings())
    faults = xp.concatenate([x.reshape(-1, x.shape[-1]) for x in source._faults().values()])
    return ~faults.any(axis=0) & (source._unscaled().rate() > 0)
