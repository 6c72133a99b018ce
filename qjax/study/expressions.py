"""Costs and constraints written as arithmetic. The text is parsed here, and never run as Python."""

import functools
import math
import re
from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import jax.numpy as jnp
from jax import Array

from qjax.core.customer_times import cdf_name, is_cdf_name, offered_for, time_measure
from qjax.core.model import Model
from qjax.core.names import unknown
from qjax.core.solution import Solution
from qjax.io.errors import at
from qjax.io.read.typed_values import TypedValues
from qjax.io.read.units import find_length

LONGEST = 4000  # characters; each operator is traced and compiled
DEEPEST = 40  # brackets, calls, signs and powers inside one another; well within Python's limit on recursion
QUOTED = 30  # characters that a message shows on each side of a fault

_OF_ONE: dict[str, Callable[..., Array]] = {"abs": jnp.abs, "exp": jnp.exp, "log": jnp.log, "sqrt": jnp.sqrt}
_OF_MANY: dict[str, Callable[..., Array]] = {"min": jnp.minimum, "max": jnp.maximum}
_UNARY = _OF_ONE | {"negative": jnp.negative, "reciprocal": jnp.reciprocal}
_BINARY: dict[str, Callable[..., Array]] = _OF_MANY | {
    "+": jnp.add,
    "-": jnp.subtract,
    "*": jnp.multiply,
    "/": jnp.divide,
    "**": jnp.power,
}

_NUMBER = r"(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?"
_WITH_A_WORD = re.compile(rf"(?<![\w.]){_NUMBER} ?(?P<word>[^\W\d]++)(?![\w.]| *\()")
_TOKEN = re.compile(
    rf"(?P<number>{_NUMBER})"
    r"|(?P<name>[^\W\d]\w*(?:\.[^\W\d]\w*)*)"
    r"|(?P<mark>\*\*|[<>=!]=|\S)"
)
_SPELLINGS = {"^": "**", "−": "-", "×": "*", "·": "*", "≥": ">=", "≤": "<="}
_COMPARISONS = ">=", "<=", ">", "<", "=", "==", "!="


class Instruction(NamedTuple):
    """One step in postfix order: an operator, or a "number", "parameter" or "measure" to put on the stack."""

    action: str
    operand: str | float = ""


Names = Mapping[str, tuple[Instruction, ...]]  # how to get the value of each name


@dataclass(frozen=True)
class Expression:
    """A function of a queue and its solution. Texts that say the same thing give equal ones."""

    steps: tuple[Instruction, ...]

    def __call__(self, queue: Model, solution: Solution) -> Array:
        stack: list[Array] = []
        for action, operand in self.steps:
            if action in _BINARY:
                right = stack.pop()
                stack.append(_BINARY[action](stack.pop(), right))
            elif action in _UNARY:
                stack.append(_UNARY[action](stack.pop()))
            elif action == "number":
                stack.append(jnp.asarray(operand, float))
            elif action == "measure":
                stack.append(jnp.asarray(getattr(solution, str(operand)), float))
            else:
                stack.append(jnp.asarray(functools.reduce(getattr, str(operand).split("."), queue), float))
        return stack.pop()


def parse_cost(text: str, names: Names) -> Expression:
    """Arithmetic over the names, or a `ValueError` that points at the fault."""
    parser = _ExpressionParser(text, names)
    steps = parser.sum()
    if parser.next.text in _COMPARISONS:
        parser.fail("a cost cannot compare; put the comparison in subject_to")
    parser.finish()
    return Expression(tuple(steps))


def parse_constraint(text: str, names: Names) -> Expression:
    """`a >= b` or `b <= a`, as the function a − b, which must be at least 0."""
    parser = _ExpressionParser(text, names)
    left = parser.sum()
    if parser.next.text in _COMPARISONS[2:] or parser.next.kind == "end":
        parser.fail("a constraint compares with >= or <=, as in prob_served >= 0.9")
    if not (relation := parser.take(">=", "<=")):
        parser.finish()
    right = parser.sum()
    if parser.next.text in _COMPARISONS:
        parser.fail("a constraint has one comparison; write this as two constraints")
    parser.finish()
    return Expression((*(left + right if relation == ">=" else right + left), Instruction("-")))


def with_plain_times(spec: Mapping[str, Any], typed: TypedValues) -> dict[str, Any]:
    """A spec in whose measures, cost and constraints each time such as `200ms` is a number in the time unit."""
    spec, problem = dict(spec), dict(spec.get("minimize", {}))
    names = {*typed.model.parameters, *typed.model.measures, *problem.get("constants", ())}
    if "measures" in spec:
        with at("measures"):
            spec["measures"] = _plain_times(spec["measures"], typed, names)
    for key in sorted(problem.keys() & {"cost", "subject_to"}):
        with at(f"minimize.{key}"):
            problem[key] = _plain_times(problem[key], typed, names)
        spec["minimize"] = problem
    return spec


def _plain_times(given: object, typed: TypedValues, names: Container[str]) -> object:
    """Of a text, or of a list or table of them. If `h` is one of the names, `2h` is not a time but a slip for `2*h`."""

    def number(found: re.Match[str]) -> str:
        if found["word"] in names or not find_length(found["word"]):
            return found[0]
        return str(typed.constants({"time": found[0]})["time"]).removesuffix(".0")

    if isinstance(given, list):
        return [_plain_times(text, typed, names) for text in given]
    if isinstance(given, dict):
        return {name: _plain_times(text, typed, names) for name, text in given.items()}
    return _WITH_A_WORD.sub(number, given) if isinstance(given, str) and len(given) <= LONGEST else given


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


def _tokens(text: str) -> Iterator[_Token]:
    for found in _TOKEN.finditer(text):
        yield _Token(str(found.lastgroup), _SPELLINGS.get(found[0], found[0]), found.start())
    yield _Token("end", "", len(text.rstrip()))


class _ExpressionParser:
    """Recursive descent, with Python's precedence. Each rule gives the steps of what it read."""

    def __init__(self, text: str, names: Names) -> None:
        if len(text) > LONGEST:
            raise ValueError(f"it has {len(text):,} characters, and the limit is {LONGEST:,}; shorten it")
        self._text, self._names, self._rest, self._depth = text, names, _tokens(text), 0
        self.next = next(self._rest)

    def take(self, *marks: str) -> str | None:
        """Step over the next token if it is one of these, and give it."""
        return self._advance().text if self.next.text in marks else None

    def finish(self, closing: str = "") -> None:
        """Step over a closing bracket, or by default require the end of the text."""
        if self.next.text != closing:
            if self.next.kind == "end":
                self.fail("a bracket is not closed; add )")
            if self.next.kind != "mark" or self.next.text == "(":
                self.fail("an operator is missing; write a product as 2*x")
            hint = "write a decimal with a point" if self.next.text == "," else "the operators are + - * / and **"
            self.fail(f"{self.next.text!r} cannot stand here; {hint}")
        if closing:
            self._advance()

    def fail(self, problem: str, token: _Token | None = None) -> NoReturn:
        start = (token or self.next).start
        before, after = self._text[max(start - QUOTED, 0) : start], self._text[start : start + QUOTED]
        opening, closing = "…" if start > QUOTED else "", "…" if start + QUOTED < len(self._text) else ""
        excerpt = f"{opening}{before}▶{after}{closing}"
        raise ValueError(f"at character {start + 1}, {excerpt!r}: {problem}")

    def sum(self) -> list[Instruction]:
        return self._chain(self._product, "+", "-")

    def _product(self) -> list[Instruction]:
        return self._chain(self._signed, "*", "/")

    def _chain(self, term: Callable[[], list[Instruction]], *operators: str) -> list[Instruction]:
        steps = term()
        while operator := self.take(*operators):
            steps += [*term(), Instruction(operator)]
        return steps

    def _signed(self) -> list[Instruction]:
        if self._depth > DEEPEST:
            self.fail(f"it nests more than {DEEPEST} deep; write it with fewer brackets")
        self._depth += 1
        if sign := self.take("+", "-"):
            steps = self._signed()
            if sign == "-":
                steps.append(Instruction("negative"))
        else:
            steps = self._atom()
            if self.take("**"):
                steps += [*self._signed(), Instruction("**")]
        self._depth -= 1
        return steps

    def _atom(self) -> list[Instruction]:
        if self.take("("):
            steps = self.sum()
            self.finish(")")
            return steps
        if self.next.kind in ("mark", "end"):
            self.fail("a number, a name or a bracket is missing")
        token = self._advance()
        if token.kind == "number":
            if not math.isfinite(number := float(token.text)):
                self.fail("the number is too large", token)
            return [Instruction("number", number)]
        if token.text not in self._names and self.take("("):
            return self._call(token)
        if token.text not in self._names and time_measure(token.text):
            if self.next.kind == "number" and self.next.text.startswith("."):
                self.fail(f"write the decimal point as an underscore: {token.text}_{self.next.text[1:]}", token)
            return [Instruction("measure", token.text)]
        if token.text not in self._names:
            self.fail(unknown("name", token.text, [*self._names, *offered_for(token.text)]), token)
        return list(self._names[token.text])

    def _call(self, function: _Token) -> list[Instruction]:
        if is_cdf_name(name := function.text):
            return [Instruction("measure", cdf_name(name, self._time(function)))]
        if name not in _OF_ONE | _OF_MANY:
            self.fail(unknown("function", name, [*_OF_MANY, *_OF_ONE, "wait_cdf", "sojourn_cdf"]), function)
        steps, more = self.sum(), 0
        while self.take(","):
            steps += [*self.sum(), Instruction(name)]
            more += 1
        self.finish(")")
        if (name in _OF_MANY) != bool(more):
            self.fail(f"{name} takes {'one value' if more else 'two or more values'}", function)
        return steps if more else [*steps, Instruction(name)]

    def _time(self, function: _Token) -> float | str:
        """The argument of `wait_cdf` or `sojourn_cdf`: arithmetic on numbers, or the path of a parameter."""
        steps = self.sum()
        self.finish(")")
        if [action for action, _ in steps] == ["parameter"]:
            return steps[0].operand
        if any(action in ("parameter", "measure") for action, _ in steps):
            self.fail(f"{function.text} takes a number, or the name of one real parameter or constant", function)
        if not math.isfinite(t := float(Expression(tuple(steps))(None, None))):  # type: ignore[arg-type]
            self.fail(f"{function.text} takes a finite time", function)
        return t

    def _advance(self) -> _Token:
        token, self.next = self.next, next(self._rest)
        return token
