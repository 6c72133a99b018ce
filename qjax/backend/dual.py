"""Dual numbers over NumPy arrays: forward-mode derivatives for the direct engine.

A dual number x + x′ε, with ε² = 0, carries a value and its slope in one direction. Its parts may be dual numbers in
turn, which gives higher derivatives. At ties and at the edges of a domain the slopes are those that JAX gives.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Concatenate, ParamSpec, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

Options = ParamSpec("Options")
Value: TypeAlias = Any  # an array, a plain number or a `Dual`, which share no type

new_tag = itertools.count(1).__next__  # one for each differentiation; the latest is the outermost part of a number


class Dual:
    """`value` + `slope` · ε, for the ε with this `tag`. The two parts have one shape."""

    __slots__ = ("slope", "tag", "value")

    def __init__(self, value: Value, slope: Value, tag: int) -> None:
        self.value, self.tag = value, tag
        self.slope = slope if slope.shape == value.shape else broadcast_to(slope, value.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    @property
    def ndim(self) -> int:
        return self.value.ndim

    @property
    def size(self) -> int:
        return self.value.size

    @property
    def dtype(self) -> np.dtype:
        return self.value.dtype

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator["Dual"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: object) -> "Dual":
        return Dual(self.value[index], self.slope[index], self.tag)

    def reshape(self, *shape: int | Sequence[int]) -> "Dual":
        return Dual(self.value.reshape(*shape), self.slope.reshape(*shape), self.tag)

    def astype(self, dtype: DTypeLike) -> Value:
        return self if np.dtype(dtype).kind == "f" else self.value.astype(dtype)

    def __array__(self, *_: object, **__: object) -> None:
        raise TypeError("this NumPy function would drop the slope of a dual number; add it to qjax.backend.arrays")

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Value) -> Value:
        if function in _BINARY:
            return _BINARY[function](*operands)
        if function in _SLOPES:
            result = function(self.value)
            return Dual(result, _SLOPES[function](self.value, result) * self.slope, self.tag)
        return function(*map(plain, operands)) if function in _FLAT else NotImplemented

    def __neg__(self) -> "Dual":
        return Dual(-self.value, -self.slope, self.tag)

    def __abs__(self) -> "Dual":
        return where(plain(self) >= 0, self, -self)

    def __add__(self, other: Value) -> "Dual":
        return _add(self, other) if isinstance(other, _NUMBERS) else NotImplemented

    def __sub__(self, other: Value) -> "Dual":
        return _add(self, -other) if isinstance(other, _NUMBERS) else NotImplemented

    def __rsub__(self, other: Value) -> "Dual":
        return _add(-self, other)

    def __mul__(self, other: Value) -> "Dual":
        return _multiply(self, other) if isinstance(other, _NUMBERS) else NotImplemented

    def __truediv__(self, other: Value) -> "Dual":
        return _divide(self, other) if isinstance(other, _NUMBERS) else NotImplemented

    def __rtruediv__(self, other: Value) -> "Dual":
        return _divide(other, self)

    def __pow__(self, exponent: ArrayLike) -> "Dual":
        return _power(self, exponent)

    def __lt__(self, other: Value) -> np.ndarray:
        return plain(self) < plain(other)

    def __le__(self, other: Value) -> np.ndarray:
        return plain(self) <= plain(other)

    def __gt__(self, other: Value) -> np.ndarray:
        return plain(self) > plain(other)

    def __ge__(self, other: Value) -> np.ndarray:
        return plain(self) >= plain(other)

    def __eq__(self, other: object) -> np.ndarray:  # type: ignore[override]
        return plain(self) == plain(other)

    def __ne__(self, other: object) -> np.ndarray:  # type: ignore[override]
        return plain(self) != plain(other)

    __radd__, __rmul__ = __add__, __mul__


_NUMBERS: tuple[Any, ...] = Dual, np.ndarray, float, int, np.generic


def plain(x: Value) -> Value:
    """The value without any slope."""
    while type(x) is Dual:
        x = x.value
    return x


def depth(x: Value) -> int:
    """How many times a number is being differentiated."""
    return 1 + max(depth(x.value), depth(x.slope)) if type(x) is Dual else 0


def magnitude(x: Value) -> Value:
    """The size of the value, or where that is 0, of the first slope that is not."""
    if type(x) is not Dual:
        return np.abs(x)
    size = magnitude(x.value)
    return np.where(size == 0, magnitude(x.slope), size)


def layers(x: Value) -> Iterator[np.ndarray]:
    """The value, and then each of its slopes, of any order."""
    if type(x) is Dual:
        yield from layers(x.value)
        yield from layers(x.slope)
    else:
        yield x


def outermost(values: Sequence[Value]) -> int:
    """The latest tag among some values, or 0 if none is a dual number."""
    return max([x.tag for x in values if type(x) is Dual], default=0)


def parts(x: Value, tag: int) -> tuple[Value, Value]:
    """The value, and the slope that goes with `tag`, or None if there is none."""
    return (x.value, x.slope) if type(x) is Dual and x.tag == tag else (x, None)


def filled_parts(x: Value, tag: int) -> tuple[Value, Value]:
    """The same, with zeros for no slope."""
    return (x.value, x.slope) if type(x) is Dual and x.tag == tag else (x, np.zeros(np.shape(plain(x))))


def with_all_slopes(x: Value) -> Value:
    """The same number, with zeros for the slopes that some of its parts lack. So it can take any product of those."""

    def tags(x: Value) -> set[int]:
        return {x.tag} | tags(x.value) | tags(x.slope) if type(x) is Dual else set()

    def filled(x: Value, tags: list[int]) -> Value:
        if not tags:
            return x
        value, slope = (filled(part, tags[:-1]) for part in filled_parts(x, tags[-1]))
        return Dual(value, slope, tags[-1])

    return filled(x, sorted(tags(x)))


def add_into(view: Value, amount: Value) -> None:
    """In place, for a view of an array that has every slope of the amount."""
    if type(view) is not Dual:
        view += amount
        return
    value, slope = parts(amount, view.tag)
    add_into(view.value, value)
    if slope is not None:
        add_into(view.slope, slope)


def _both(a: Value, b: Value) -> tuple[Value, Value, Value, Value, int]:
    first, second = a.tag if type(a) is Dual else 0, b.tag if type(b) is Dual else 0
    if first == second:
        return a.value, a.slope, b.value, b.slope, first
    return (a.value, a.slope, b, None, first) if first > second else (a, None, b.value, b.slope, second)


def _add(a: Value, b: Value) -> Dual:
    x, dx, y, dy, tag = _both(a, b)
    return Dual(x + y, dy if dx is None else dx if dy is None else dx + dy, tag)


def _multiply(a: Value, b: Value) -> Dual:
    x, dx, y, dy, tag = _both(a, b)
    return Dual(x * y, x * dy if dx is None else dx * y if dy is None else dx * y + x * dy, tag)


def _divide(a: Value, b: Value) -> Dual:
    x, dx, y, dy, tag = _both(a, b)
    ratio = x / y
    return Dual(ratio, (dx if dy is None else -(ratio * dy) if dx is None else dx - ratio * dy) / y, tag)


def _power(base: Dual, exponent: Value) -> Dual:
    """For an exponent that is not being differentiated."""
    lowered = base.value ** np.where(exponent == 0, 0, exponent - 1)
    return Dual(base.value**exponent, exponent * lowered * base.slope, base.tag)


def _extreme(function: np.ufunc, a: Value, b: Value) -> Dual:
    x, dx, y, dy, tag = _both(a, b)
    result = function(x, y)
    dx, dy = (0.0 if slope is None else slope for slope in (dx, dy))
    return Dual(result, where(x == y, (dx + dy) / 2, where(result == x, dx, dy)), tag)


def _blend(function: np.ufunc, weight: Callable[[Value, Value], Value], a: Value, b: Value) -> Dual:
    """A function whose slope in each operand is `weight(operand, result)`."""
    x, dx, y, dy, tag = _both(a, b)
    result = function(x, y)
    first, *second = (weight(value, result) * slope for value, slope in ((x, dx), (y, dy)) if slope is not None)
    return Dual(result, sum(second, first), tag)


def where(condition: ArrayLike, yes: Value, no: Value) -> Value:
    if type(yes) is not Dual and type(no) is not Dual:
        return np.where(condition, yes, no)
    x, dx, y, dy, tag = _both(yes, no)
    return Dual(where(condition, x, y), where(condition, 0.0 if dx is None else dx, 0.0 if dy is None else dy), tag)


def linear(function: Callable[Concatenate[Value, Options], Value]) -> Callable[Concatenate[Value, Options], Value]:
    """Extend to dual numbers a function that is linear in its first argument: an array, or a list of them."""

    def extended(x: Value, /, *args: Options.args, **options: Options.kwargs) -> Value:
        if type(x) is Dual:
            return Dual(extended(x.value, *args, **options), extended(x.slope, *args, **options), x.tag)
        if isinstance(x, list | tuple) and (tag := outermost(x)):
            values, slopes = zip(*(filled_parts(one, tag) for one in x), strict=True)
            return Dual(extended(values, *args, **options), extended(slopes, *args, **options), tag)
        return function(x, *args, **options)

    return extended


def bilinear(function: Callable[[Value, Value], Value]) -> Callable[[Value, Value], Value]:
    """Extend to dual numbers a function that is linear in each of its two arguments."""

    def extended(a: Value, b: Value) -> Value:
        if type(a) is not Dual and type(b) is not Dual:
            return function(a, b)
        x, dx, y, dy, tag = _both(a, b)
        if dx is None or dy is None:
            return Dual(extended(x, y), extended(x, dy) if dx is None else extended(dx, y), tag)
        return Dual(extended(x, y), extended(dx, y) + extended(x, dy), tag)

    return extended


broadcast_to = linear(np.broadcast_to)

_BINARY: dict[np.ufunc, Callable[..., Value]] = {
    np.add: _add,
    np.subtract: lambda a, b: _add(a, -b),
    np.multiply: _multiply,
    np.divide: _divide,
    np.absolute: abs,
    np.maximum: functools.partial(_extreme, np.maximum),
    np.minimum: functools.partial(_extreme, np.minimum),
    np.hypot: functools.partial(_blend, np.hypot, lambda x, result: x / result),
    np.logaddexp: functools.partial(_blend, np.logaddexp, lambda x, result: np.exp(x - result)),
}
_SLOPES: dict[np.ufunc, Callable[[Value, Value], Value]] = {  # from the argument and the result
    np.sinh: lambda x, _: np.cosh(x),
    np.cosh: lambda x, _: np.sinh(x),
    np.sqrt: lambda _, y: 0.5 / y,
    np.exp: lambda _, y: y,
    np.expm1: lambda x, _: np.exp(x),
    np.log: lambda x, _: 1 / x,
    np.log1p: lambda x, _: 1 / (1 + x),
}
_FLAT: set[np.ufunc] = {np.floor, np.ceil, np.isnan, np.isinf, np.isfinite}
_FLAT |= {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal}
