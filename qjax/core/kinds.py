"""Kinds of parameter: what each accepts, and how it is stored."""

import abc
import math
import numbers
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax.backend.arrays import epsilon, working_dtype
from qjax.backend.pointwise import is_traced
from qjax.backend.shapes import Lanes
from qjax.core.names import ArgumentError, require_known

Numbers = TypeVar("Numbers", Array, np.ndarray)


class Kind(abc.ABC):
    """The values that a parameter may take. `str(kind)` says so in words."""

    static: ClassVar[bool] = False  # whether the value is part of the pytree's structure, not a leaf
    rank: ClassVar[int] = 0  # the axes of one value: 1 for a list, 2 for a matrix

    @abc.abstractmethod
    def convert(self, name: str, value: object) -> Any:
        """The value as it is stored, or a `ValueError` that names the parameter."""

    def holds(self, value: Any) -> Any:
        """For each lane, whether a value that `convert` could not check is in range."""
        return True

    def of(self, value: object) -> "Kind":
        """The kind of one stored value, which may be narrower."""
        return self

    def _refusal(self, name: str, value: object) -> str:
        shown = repr(value.item() if isinstance(value, np.generic) else value)
        return f"{name} must be {self}, not {shown if len(shown) <= 80 else shown[:77] + '...'}"


def as_numbers(value: Any) -> Any:
    """`value` as an array of floats, or None if it is not made of real numbers."""
    try:
        array = jnp.asarray(value) if is_traced(value) or isinstance(value, jax.Array) else np.asarray(value)
        if array.dtype == object and all(isinstance(x, numbers.Real) for x in array.ravel()):
            return array.astype(float)
    except (TypeError, ValueError, OverflowError):
        return None
    if np.ma.isMaskedArray(value):
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    real = jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.kind in "iu"
    return array.astype(float, copy=False) if real else None


def frozen(array: Numbers) -> Numbers:
    """An array that its former owner cannot change."""
    if isinstance(array, np.ndarray):
        array = array.copy()
        array.flags.writeable = False
    return array


@dataclass(frozen=True)
class Interval(Kind):
    """A finite real number between two bounds. It is a leaf, and may be an array."""

    low: float
    high: float = math.inf
    low_allowed: bool = True
    high_allowed: bool = True

    def __str__(self) -> str:
        if self.low == -math.inf:
            return "a finite number"
        if self.high == math.inf:
            return f"a finite number {'at least' if self.low_allowed else 'above'} {self.low:g}"
        return f"a number in {'(['[self.low_allowed]}{self.low:g}, {self.high:g}{')]'[self.high_allowed]}"

    def holds(self, value: Any) -> Any:
        above = value >= self.low if self.low_allowed else value > self.low
        return above & (value <= self.high if self.high_allowed and self.high < math.inf else value < self.high)

    def convert(self, name: str, value: object) -> Any:
        if type(value) is float:
            number = value
        elif (array := as_numbers(value)) is None:
            raise ArgumentError(self._refusal(name, value))
        elif array.ndim or is_traced(array):
            return frozen(array)
        else:
            number = float(array)
        if not self.holds(number):
            raise ValueError(self._refusal(name, value if isinstance(value, int) else number))
        return number


@dataclass(frozen=True)
class Count(Kind):
    """A whole number that sets the state space. If `padded`, solvers get it as a `Padded`, and share their code."""

    low: int = 0
    high: float = math.inf
    padded: bool = False
    static: ClassVar[bool] = True

    def __str__(self) -> str:
        reach = f"at least {self.low}" if self.high == math.inf else f"from {self.low} to {self.high:,}"
        return f"a whole number {reach}"

    def holds(self, value: Any) -> Any:
        return True if isinstance(value, Padded) else (value >= self.low) & (value <= self.high) & (value % 1 == 0)

    def convert(self, name: str, value: object) -> int:
        array = as_numbers(value)
        if array is not None and (array.ndim or is_traced(array)):
            raise ArgumentError(f"{name} sets the state space, so it must be one plain integer; qjax.sweep can vary it")
        if array is None or not self.holds(float(array)):
            raise ValueError(self._refusal(name, value))
        return int(array)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Padded:
    """A count as solvers see it: a `value` in each lane, under a static `bound` that sizes the arrays."""

    value: Lanes
    bound: int = field(metadata={"static": True})


def bound_for(count: int) -> int:
    """The next power of 4, so that counts from 1 to 256 need four compiles."""
    return max(4, 4 ** (((count - 1).bit_length() + 1) // 2))


@dataclass(frozen=True)
class Choice(Kind):
    """One of a few named options."""

    options: tuple[str, ...]
    static: ClassVar[bool] = True

    def __str__(self) -> str:
        return " or ".join(f'"{option}"' for option in self.options)

    def convert(self, name: str, value: object) -> str:
        require_known(f"{name} option", value, self.options)
        return str(value)


@dataclass(frozen=True)
class Switch(Kind):
    """True or False."""

    static: ClassVar[bool] = True

    def __str__(self) -> str:
        return "true or false"

    def convert(self, name: str, value: object) -> bool:
        if isinstance(value, str) and value.lower() in ("true", "false"):  # as a table or a command may spell it
            return value.lower() == "true"
        if not isinstance(value, bool | np.bool_):
            raise ArgumentError(self._refusal(name, value))
        return bool(value)


@dataclass(frozen=True)
class WholeNumbers(Kind):
    """Several whole numbers that set the state space, such as thresholds. They are stored as a tuple."""

    static: ClassVar[bool] = True
    rank: ClassVar[int] = 1

    def __str__(self) -> str:
        return "a flat list of whole numbers"

    def convert(self, name: str, value: object) -> tuple[int, ...]:
        array = as_numbers(value)
        if array is None or array.ndim != 1 or is_traced(array):
            raise ArgumentError(self._refusal(name, value))
        if not all(float(x).is_integer() for x in array):
            raise ValueError(self._refusal(name, value))
        return tuple(map(int, array))


@dataclass(frozen=True)
class RateArray(Kind):
    """A vector or a matrix of rates that every point shares. It is one leaf.

    A square matrix may be a generator, or a part of one: its diagonal may be negative if no row adds up to more than 0.
    """

    rank: ClassVar[int] = 1

    def __str__(self) -> str:
        return "a vector or a matrix of finite numbers at least 0 (but for the diagonal of a generator)"

    def of(self, value: object) -> Kind:
        return _RateMatrix() if getattr(value, "ndim", 1) == 2 else self

    def holds(self, value: Any) -> Any:
        allowed = value >= 0
        if value.ndim == 3 and len(value) == value.shape[1]:
            diagonal = np.eye(len(value), dtype=bool)[..., None]
            allowed |= diagonal & (value > -math.inf)
        return (allowed & (value < math.inf)).all(axis=tuple(range(value.ndim - 1)))

    def convert(self, name: str, value: object) -> Any:
        array = as_numbers(value)
        if array is None or array.ndim not in (1, 2) or not array.size:
            raise ArgumentError(self._refusal(name, value))
        if not is_traced(array):
            array = np.asarray(array)
            is_generator = array.ndim == 2 and (array.sum(axis=1) <= 1e-9 * abs(array).sum(axis=1)).all()
            if not self.holds(array[..., None]) or (array.min() < 0 and not is_generator):
                raise ValueError(self._refusal(name, array.tolist()))
        return frozen(array)


class _RateMatrix(RateArray):
    rank: ClassVar[int] = 2


@dataclass(frozen=True)
class Simplex(Kind):
    """A list of probabilities. It is one leaf."""

    longest: int
    rank: ClassVar[int] = 1

    def __str__(self) -> str:
        return f"a flat list of 1 to {self.longest:,} probabilities that add up to 1"

    def holds(self, value: Any) -> Any:
        slack = 1e-9 if value.dtype == np.float64 and epsilon(value) < 1e-9 else 1e-5
        return (value >= 0).all(axis=0) & (abs(value.sum(axis=0) - 1) <= slack)

    def convert(self, name: str, value: object) -> Any:
        array = as_numbers(value)
        if array is None or array.ndim != 1 or not 1 <= len(array) <= self.longest:
            raise ArgumentError(self._refusal(name, value))
        if not is_traced(array) and not self.holds(array):
            raise ValueError(f"{self._refusal(name, array.tolist())}, whose sum is {array.sum():.12g}")
        return frozen(array)


POSITIVE = Interval(0, low_allowed=False)
ANY_REAL = Interval(-math.inf, low_allowed=False)

Rate = Annotated[Any, Interval(0)]
"""Annotates a parameter that is a number at least 0."""
Rates = Annotated[Any, RateArray()]
"""Annotates a vector or a matrix of rates, which every point shares. A generator may keep its negative diagonal."""
PositiveRate = Annotated[Any, POSITIVE]
"""Annotates a parameter that is a number above 0."""
Duration = Annotated[Any, POSITIVE]
Probability = Annotated[Any, Interval(0, 1)]
"""Annotates a parameter that is a number from 0 to 1."""
PositiveProbability = Annotated[Any, Interval(0, 1, low_allowed=False)]
OpenProbability = Annotated[Any, Interval(0, 1, low_allowed=False, high_allowed=False)]


def tolerance(tol: object) -> Any:
    """`tol` checked, or the default for the working precision, as an array."""
    dtype = working_dtype()
    if tol is None:
        return np.asarray(1e-10 if dtype == np.float64 else 1e-4, dtype)
    if np.ndim(number := POSITIVE.convert("tol", tol)):
        raise ValueError("tol must be one number, not an array")
    return number if is_traced(number) else np.asarray(number, dtype)
