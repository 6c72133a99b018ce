"""A stand-in for the level in a transition rule, which finds out for how many levels the rule stays the same."""

import math
import numbers
import operator
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, Literal, NamedTuple, TypeAlias

import jax

from qjax.core.distributions.uses import is_of_a_law
from qjax.backend.jaxprs.symbols import Symbol

Exact = int | Fraction
Operand: TypeAlias = Any  # whatever a rule combines with n, and whatever that makes

MOST_PINNED = 256  # levels in a span whose n may be used as a plain integer, each being read on its own


class NotPlain(TypeError):
    """The level was used where only one plain number will do."""


class PlainUse(NamedTuple):
    """slope · n + offset was wanted as a plain value: a key to look up, a count or an index, or any other number."""

    kind: Literal["key", "count", "number"]
    slope: Exact
    offset: Exact


@dataclass
class Span:
    """The levels from `low` up to, but not including, `high`. `value` is a traced one of them.

    A `tentative` span gives its lowest level to whatever needs a plain number, and does not shrink. What a rule does is
    then known only for that level, if there are any `plain_uses`. A span is `over` once its rule has returned.
    """

    low: int
    value: Operand
    high: float = math.inf
    tentative: bool = False
    plain_uses: set[PlainUse] = field(default_factory=set)
    pinned: bool = False  # it has shrunk to one level, for a rule that needs a plain number
    has_plain_powers: bool = False  # and that level has then been an exponent
    over: bool = False


@jax.tree_util.register_pytree_node_class
class SymbolicLevel:
    """slope · n + offset, for every n in a span.

    A comparison is answered for the span's lowest level, and ends the span where the answer would change. Arithmetic
    that leaves the rational linear functions, and `jax.numpy`, see the traced value.
    """

    __array_ufunc__ = None  # so that NumPy's numbers leave arithmetic to this class

    def __init__(self, span: Span, slope: Exact = 1, offset: Exact = 0) -> None:
        self._span, self.slope, self.offset = span, slope, offset

    @property
    def span(self) -> Span:
        if self._span.over:
            raise TypeError("a level was kept from an earlier call")
        return self._span

    def at(self, n: int) -> Exact:
        return self.slope * n + self.offset

    def _pinned(self, kind: Literal["key", "count", "number"]) -> int | float:
        """The value as a plain number. A short span shrinks to one level, and a long one refuses.

        The refusal is noted, since a rule may catch it. JAX only tries whether an index is plain, and manages without.
        """
        span = self.span
        if span.tentative:
            span.plain_uses.add(PlainUse(kind, self.slope, self.offset))
        elif span.high - span.low <= MOST_PINNED:
            span.high, span.pinned = span.low + 1, True
        else:
            if sys._getframe(2).f_globals.get("__name__", "").partition(".")[0] != "jax":
                span.plain_uses.add(PlainUse(kind, self.slope, self.offset))
            raise NotPlain
        return _plain(self.at(span.low))

    def traced(self) -> Operand:
        """The value as JAX sees it. Where it is 0 it is a plain 0, which shows that a rate such as n · μ vanishes."""
        if self == 0:
            return self.span.value.dtype.type(0)
        scale = math.lcm(self.slope.denominator, self.offset.denominator)
        value = self.span.value if self.slope * scale == 1 else self.span.value * int(self.slope * scale)
        value = value + int(self.offset * scale) if self.offset else value
        return value if scale == 1 else value / scale

    def _linear(self, slope: Exact, offset: Exact) -> Operand:
        return SymbolicLevel(self.span, slope, offset) if slope else _plain(offset)

    def _compare(self, compare: Callable[[Operand, Operand], Operand], other: Operand) -> Operand:
        if isinstance(other, SymbolicLevel):
            return compare(self - other, 0)
        if not isinstance(other, int | numbers.Real):
            return compare(self.traced(), other) if hasattr(other, "dtype") else NotImplemented
        answer = bool(compare(self.at(self.span.low), other))
        if math.isfinite(other):
            edge = (_exact(other) - self.offset) // self.slope
            flips = (n for n in (edge, edge + 1) if n > self.span.low and compare(self.at(n), other) != answer)
            self.span.high = min([self.span.high, *flips])
        return answer

    def __add__(self, other: Operand) -> Operand:
        if is_of_a_law(other):
            return NotImplemented
        if isinstance(other, SymbolicLevel) and other.span is self.span:
            return self._linear(self.slope + other.slope, self.offset + other.offset)
        if isinstance(other, int | numbers.Rational):
            return self._linear(self.slope, self.offset + _exact(other))
        return self.traced() + other

    def __mul__(self, other: Operand) -> Operand:
        if is_of_a_law(other):
            return NotImplemented
        if isinstance(other, numbers.Rational):
            return self._linear(self.slope * _exact(other), self.offset * _exact(other))
        return self.traced() * _traced(other)

    def __truediv__(self, other: Operand) -> Operand:
        return (
            self * Fraction(1, _exact(other)) if isinstance(other, numbers.Rational) else self.traced() / _traced(other)
        )

    def __divmod__(self, other: Operand) -> tuple[Operand, Operand]:
        return self // other, self % other

    def __rdivmod__(self, other: Operand) -> tuple[Operand, Operand]:
        return other // self, other % self

    def __floordiv__(self, other: Operand) -> Operand:
        return self._quotient(other) if self._divides_exactly(other) else self.as_operand() // _traced(other)

    def __mod__(self, other: Operand) -> Operand:
        if self._divides_exactly(other):
            return self - self._quotient(other) * other
        return self.as_operand() % _traced(other)

    def _divides_exactly(self, divisor: Operand) -> bool:
        """Over endless levels a quotient would make endless pieces, so there it stays a formula."""
        return self.span.tentative and self.span.high < math.inf and isinstance(divisor, numbers.Integral)

    def _quotient(self, divisor: int) -> int:
        """The quotient at the lowest level. The span ends where it changes."""
        ratio = self / divisor
        quotient = math.floor(ratio.at(self.span.low))
        ratio._compare(operator.ge, quotient)
        ratio._compare(operator.lt, quotient + 1)
        return int(quotient)

    def __sub__(self, other: Operand) -> Operand:
        return NotImplemented if is_of_a_law(other) else self + -other

    def __rsub__(self, other: Operand) -> Operand:
        return -self + other

    def __neg__(self) -> Operand:
        return self * -1

    def __pos__(self) -> Operand:
        return self

    def __abs__(self) -> Operand:
        return self if self >= 0 else -self

    def __bool__(self) -> bool:
        return bool(self != 0)

    def __eq__(self, other: object) -> Operand:
        """A level that a cache has kept equals nothing, so what was worked out for its span is never used again."""
        if self._span.over or (isinstance(other, SymbolicLevel) and other._span.over):
            return False
        return self._compare(operator.eq, other)

    def __ne__(self, other: object) -> Operand:
        return self._compare(operator.ne, other)

    def __lt__(self, other: Operand) -> Operand:
        return self._compare(operator.lt, other)

    def __le__(self, other: Operand) -> Operand:
        return self._compare(operator.le, other)

    def __gt__(self, other: Operand) -> Operand:
        return self._compare(operator.gt, other)

    def __ge__(self, other: Operand) -> Operand:
        return self._compare(operator.ge, other)

    def __index__(self) -> int:
        return operator.index(self._pinned("count"))  # type: ignore[arg-type]

    def __float__(self) -> float:
        return float(self._pinned("number"))

    def __hash__(self) -> int:
        return hash(_plain(self.at(self._span.low)) if self._span.over else self._pinned("key"))

    def __format__(self, form: str) -> str:
        return format(self._pinned("number"), form)

    def __repr__(self) -> str:
        if not self._span.over:
            return repr(self._pinned("number"))
        return f"{'' if self.slope == 1 else f'{self.slope} * '}n{f' + {self.offset}' if self.offset else ''}"

    def tree_flatten(self) -> tuple[list[Operand], None]:
        """Passed to a jitted function, such as most of `jax.numpy`, a level arrives as an array."""
        return [self.traced()], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: list[Operand]) -> Operand:
        return leaves[0]

    __radd__, __rmul__ = __add__, __mul__

    def __jax_array__(self) -> jax.Array:
        if isinstance(self.span.value, Symbol):
            raise TypeError("jax.numpy needs a traced level")
        return jax.numpy.asarray(self.traced())

    def as_operand(self) -> Operand:
        """The traced value, even where it is 0, so that dividing by it does not raise."""
        value = self.span.value
        return value.like(self.traced()) if isinstance(value, Symbol) else self.__jax_array__()

    def __rtruediv__(self, other: Operand) -> Operand:
        return other / self.as_operand()

    def __rfloordiv__(self, other: Operand) -> Operand:
        return other // self.as_operand()

    def __rmod__(self, other: Operand) -> Operand:
        return other % self.as_operand()

    def __pow__(self, other: Operand) -> Operand:
        return self.as_operand() ** _traced(other)

    def __rpow__(self, other: Operand) -> Operand:
        """At one level, a power is plain arithmetic. JAX takes a millisecond to trace each of a binomial's terms."""
        span, exponent = self.span, self.at(self.span.low)
        if span.pinned and isinstance(span.value, Symbol) and exponent.denominator == 1:
            span.has_plain_powers = True
            return (float(other) if isinstance(other, numbers.Real) else other) ** int(exponent)
        return other ** self.as_operand()


def _traced(value: Operand) -> Operand:
    return value.traced() if isinstance(value, SymbolicLevel) else value


def _exact(number: Operand) -> Exact:
    return number if type(number) is int else Fraction(number.item() if hasattr(number, "item") else number)


def _plain(number: Exact) -> int | float:
    return int(number) if number.denominator == 1 else float(number)
