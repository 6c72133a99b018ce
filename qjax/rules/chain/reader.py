"""Reading a chain's rules, by calling them with stand-ins for the level and for the parameters."""

import contextlib
import enum
import math
import numbers
import operator
import traceback
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from qjax import backend, core, rules
from qjax.backend.arrays import on_jax
from qjax.backend.jaxprs.growth import Growth, growth_of
from qjax.backend.jaxprs.program import ArrayType, Program, from_jaxpr, jaxpr_of
from qjax.backend.jaxprs.symbols import Symbol, record
from qjax.core.distributions.uses import MisusedLaw
from qjax.core.names import PastLimit, unknown
from qjax.rules.chain.declaration import N
from qjax.rules.chain.level import NotPlain, Operand, PlainUse, Span, SymbolicLevel
from qjax.rules.chain.moves import Place, RuleFault, WrittenMove, described
from qjax.rules.chain.pieces import Piece, SourceLine, Transition, name_state

MOST_UNASKED = 300  # pieces of one phase that are read before it is known whether the chain reaches them
MAX_MOVES = 50_000  # reading them takes about a second

_Rule = Callable[[list[Operand]], list[Operand]]  # from a chain's leaves and the level to a piece's values

_LIBRARIES = tuple(
    str(Path(file).parent) for file in (rules.__file__, backend.__file__, core.__file__, jax.__file__, np.__file__)
)
_NO_BRANCHING = (
    "branches on a real parameter, or on a function of n over endless levels. For Python's `if`, `min` and `max` write "
    "jnp.where(condition, a, b), jnp.minimum(a, b) or jnp.maximum(a, b) in the rate; or declare a count as an `int`"
)
_NO_PLAIN_LEVEL = (
    "needs n as a plain number. Bound the chain, or let the rule settle, as in table[min(n, len(table) - 1)] and "
    "range(min(n, most)); or give the rate as a formula, with jnp.exp(n) for math.exp(n) or np.exp(n), and "
    "min(n, most) for np.minimum(n, most)"
)
_NO_PLAIN_PARAMETERS = (
    "needs a plain number, but real parameters are traced, and so is all that jax.numpy gives. Write jnp.exp(x) for "
    "math.exp(x) or np.exp(x), declare a count or a key as an `int`, and pass no real parameter to a cached function"
)
_NO_PHASES = 'declare the phases, as in phases = ("up", "down"); or if there is only one, pass `phase` on unchanged'
_PAST_THE_TABLE = "if the chain should get this far, write table[min(n, len(table) - 1)] or table.get(n, default)"
_TOO_LARGE = "bound the chain, or give the rate as a formula, with jnp.exp(n) for math.exp(n)"
_WRAPS = "gives an integer that is about to overflow 64 bits; use floats, as in 2.0 ** n for np.power(2, n)"


class Given(enum.Enum):
    """What a rule gets for n."""

    SPAN = enum.auto()  # a `SymbolicLevel`
    TENTATIVE_SPAN = enum.auto()
    INTEGER = enum.auto()


class Way(NamedTuple):
    """How to call a rule. With no `traced_level`, the type of n in a trace by JAX, it gets symbols."""

    given: Given
    traced_level: np.dtype | None


class Reading(NamedTuple):
    """One call of a rule: a piece that has no `growth` yet, and may have moves of rate 0."""

    piece: Piece
    way: Way
    plain_uses: set[PlainUse]


class Readable(Protocol):
    """A chain's rules, as a reader calls them."""

    def in_system(self, n: N, phase: Any, /) -> N: ...

    def _written_moves(self, n: N, phase: Any, /) -> list[WrittenMove]: ...

    def _term(self, name: str, n: N, phase: Any, /) -> N: ...

    def _vanishes(self, phase: Any, /) -> bool: ...


@dataclass(frozen=True)
class Reader:
    """Reads the rules of `build(leaves)`, a chain whose leaves have these `types`, and this `growth`."""

    build: Callable[[Sequence[object]], Readable]
    types: list[ArrayType]
    growth: list[Growth]
    phases: Mapping[Hashable, int]
    expectations: Sequence[str]
    dtype: np.dtype
    integers_only: bool = False  # for rules that can tell a stand-in from an integer

    def pieces(self) -> list[Piece]:
        """Every phase's pieces, which together cover all levels. Where a span will not do, one has a fault."""
        found: list[Piece] = []
        moves = 0
        for phase in self.phases:
            first, low = len(found), 0.0
            while low < math.inf:
                if len(found) - first < MOST_UNASKED:
                    piece = self.finished(self.read(phase, int(low), math.inf, Given.SPAN).piece)
                else:
                    advice = ValueError("give the rate as a formula in n")
                    piece = Piece(self.phases[phase], int(low), math.inf, fault=advice)
                found.append(piece)
                low, moves = piece.high, moves + len(piece.moves)
                if moves > MAX_MOVES:
                    raise PastLimit(f"the rules make more than {MAX_MOVES:,} different moves, which is the limit")
        return found

    def read(self, phase: Hashable, low: int, high: float, given: Given) -> Reading:
        """By the quickest way that works. A traced level is a float, which cannot overflow, unless it is an index."""
        if self.integers_only and given is not Given.INTEGER:
            fault = ValueError(f"in {name_state(low, phase)}, a rule {_NO_PLAIN_LEVEL}")
            return Reading(Piece(self.phases[phase], low, high, fault=fault), Way(given, None), set())
        if not any(kind.shape for kind in self.types):
            reading = self.read_by(Way(given, None), phase, low, high)
            if not reading.piece.fault:
                return reading
        reading = self.read_by(Way(given, self.dtype), phase, low, high)
        if reading.piece.fault and "integer" in str(reading.piece.fault.__cause__):
            again = self.read_by(Way(given, jax.dtypes.canonicalize_dtype(np.int64)), phase, low, high)
            return reading if again.piece.fault else again
        return reading

    def read_by(self, way: Way, phase: Hashable, low: int, high: float) -> Reading:
        """The rule from level `low`, up to `high` at most."""
        plain, drafts = way.given is Given.INTEGER, list[Piece]()
        span = Span(low, None, low + 1 if plain else high, tentative=way.given is Given.TENTATIVE_SPAN)

        def rule(inputs: list[Operand]) -> list[Operand]:
            *leaves, span.value = inputs
            draft, values = self._call(self.build(leaves), low if plain else SymbolicLevel(span), low, phase)
            if span.plain_uses and not span.tentative:
                raise NotPlain  # the rule caught it, and took a branch that an integer would not
            drafts.append(draft)
            return values

        try:
            program = self._program(rule, way)
            piece = replace(drafts[0], high=span.high, program=program, has_plain_powers=span.has_plain_powers)
        except Exception as error:  # a rule may fail in any way in a state that is never reached
            span.over = True
            piece = Piece(self.phases[phase], low, span.high, fault=_explained(error, name_state(low, phase), plain))
        span.over = True
        return Reading(piece, way, span.plain_uses)

    def finished(self, piece: Piece) -> Piece:
        """A reading's piece, with the growth of its values, and without the moves whose rate is 0."""
        if piece.program is None:
            return piece
        low, single = piece.low, piece.high == piece.low + 1
        growth = growth_of(piece.program, [*self.growth, Growth.of(low) if single else Growth(1)])
        moves = [
            move._replace(level=move.level - low, relative=True)
            if single and not move.relative and abs(move.level - low) <= 1
            else move
            for move in piece.moves
            if growth[move.rate].known != 0
        ]
        return replace(piece, moves=tuple(moves), growth=tuple(growth))

    def _program(self, rule: _Rule, way: Way) -> Program:
        if way.traced_level is None:
            # jax.numpy must give a plain number for a plain n, even if the chain is first met inside a `jax.jit`
            with jax.ensure_compile_time_eval() if way.given is Given.INTEGER else contextlib.nullcontext():
                return record(rule, len(self.types) + 1, self.dtype)
        with on_jax():
            return from_jaxpr(jaxpr_of(rule, [*self.types, ArrayType((), way.traced_level)]))

    def _call(self, chain: Readable, n: SymbolicLevel | int, low: int, phase: Hashable) -> tuple[Piece, list[Operand]]:
        moves, values = [], list[Operand]()
        for level, target, rate, flow, place, clock, batch in chain._written_moves(n, phase):
            number = self._number_of(target, place)
            moves.append(Transition(*_destination(level, place), number, len(values), flow, place, clock, batch))
            if isinstance(n, int) and isinstance(rate, float) and not math.isfinite(rate):
                raise RuleFault(place, f"gives the rate {rate}; {_TOO_LARGE}")
            values.append(self._real(rate, place))

        expectations = tuple((name, len(values) + i) for i, name in enumerate(self.expectations))
        values += [self._real(chain._term(name, n, phase), name) for name in self.expectations]
        present = None if chain._vanishes(phase) else _count(chain.in_system(n, phase), low)
        return Piece(self.phases[phase], low, math.inf, tuple(moves), present, expectations), values

    def _number_of(self, phase: Hashable, place: Place) -> int:
        try:
            return self.phases[phase]
        except NotPlain:
            raise RuleFault(place, "leads to a phase that keeps changing with n; bound it, as in min(n, 3)") from None
        except (KeyError, TypeError):
            known = [repr(known) for known in list(self.phases)[:50]]
            advice = unknown("phase", repr(phase), known).partition("; ")[2].replace('"', "")
            advice = _NO_PHASES if known == ["None"] else advice
            raise RuleFault(place, f"leads to the unknown phase {phase!r}; {advice}") from None

    def _real(self, value: Operand, place: Place) -> Operand:
        value = value.traced() if isinstance(value, SymbolicLevel) else value
        if isinstance(value, Symbol):
            return value
        if _may_have_wrapped(value):
            raise RuleFault(place, _WRAPS)
        if isinstance(value, numbers.Real):
            return self.dtype.type(value)
        if getattr(value, "shape", None) != () or value.dtype.kind not in "fiub":
            raise RuleFault(place, f"must give one real number, not {described(value)}")
        return jnp.asarray(value, self.dtype) if isinstance(value, jax.core.Tracer) else self.dtype.type(value)


def _may_have_wrapped(value: Operand) -> bool:
    """An array's integers overflow in silence. A power of n passes through these sizes on its way there."""
    if isinstance(value, jax.core.Tracer) or not isinstance(value, np.generic | np.ndarray | jax.Array):
        return False
    return value.shape == () and value.dtype.kind == "i" and abs(int(value)) >= 2**53


def _destination(level: Operand, place: Place) -> tuple[int, bool]:
    if isinstance(level, SymbolicLevel) and level.slope == 1 and level.offset.denominator == 1:
        return int(level.offset), True
    try:
        return operator.index(level), False
    except TypeError:
        raise RuleFault(
            place, "must lead to n plus an integer, or to a fixed level; bound it with Python's min and max"
        ) from None


def _count(present: Operand, low: int) -> tuple[int, int]:
    slope, offset = (present.slope, present.offset) if isinstance(present, SymbolicLevel) else (0, present)
    if isinstance(offset, float) and offset.is_integer():
        offset = int(offset)
    if not (isinstance(offset, numbers.Rational) and offset.denominator == slope.denominator == 1):
        raise RuleFault("in_system", "must give a whole number, made from n with integers, +, -, *, min and max")
    if present < 0:
        raise RuleFault("in_system", f"gives {slope * low + offset}, but the number present cannot be negative")
    return int(slope), int(offset.numerator)


def _explained(error: Exception, state: str, plain_level: bool) -> ValueError:
    """An error that names the state and the rule, and shows the way to write it."""
    if isinstance(error, RuleFault):
        return ValueError(f"in {state}, {error}")
    own = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(_LIBRARIES)]
    traced = NotPlain | jax.errors.JAXTypeError | jax.errors.JAXIndexError
    if isinstance(error, MisusedLaw):
        complaint = f"misuses a law: {error}"
    elif isinstance(error, jax.errors.TracerBoolConversionError):
        complaint = _NO_BRANCHING
    elif isinstance(error, traced) or (isinstance(error, TypeError | IndexError) and _about_a_stand_in(error)):
        complaint = _NO_PLAIN_PARAMETERS if plain_level else _NO_PLAIN_LEVEL
    elif isinstance(error, IndexError | KeyError):
        complaint = f"raises {type(error).__name__}: {error}; {_PAST_THE_TABLE}"
    elif isinstance(error, TypeError) and not own and "positional argument" in str(error):
        complaint = f"raises TypeError: {error}; its arguments must be (self, n, phase)"
    elif isinstance(error, OverflowError):
        complaint = f"raises OverflowError: {error}; {_TOO_LARGE}"
    else:
        complaint = f"raises {type(error).__name__}: {error}"
    explained = ValueError(
        f"in {state}, {SourceLine(own[-1].filename, own[-1].lineno or 0) if own else 'a rule'} {complaint}"
    )
    explained.__cause__ = error
    return explained


def _about_a_stand_in(error: Exception) -> bool:
    return any(words in str(error) for words in ("Level", "Tracer", "valid indices"))
