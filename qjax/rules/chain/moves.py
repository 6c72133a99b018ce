"""The moves that a chain's rule yields, checked, with its clocks and its batches told apart."""

import inspect
import numbers
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax.backend.jaxprs.symbols import Symbol
from qjax.core.record import Record
from qjax.numerics.matrices import total
from qjax.rules.chain.level import Operand, SymbolicLevel
from qjax.rules.chain.pieces import SourceLine
from qjax.rules.clocks import Misuse, Total, batch_in, branch_in, clocks_of, sizes_of, slack, wrong_total
from qjax.rules.system.variables import Move

Place = SourceLine | Total | str
Rule = Callable[[Operand, Any], Iterable[tuple[Any, ...]]]


class RuleFault(ValueError):
    """What is wrong with the rule at `place`."""

    def __init__(self, place: Place, complaint: str) -> None:
        super().__init__(f"{place} {complaint}")


class WrittenMove(NamedTuple):
    """One move out of a state.

    Attributes:
        rate: for a move on a `clock`, its probability when that rings.
        batch: a geometric law. The move brings the first of the batch, and the rest are still to come.
    """

    level: Operand
    target: Hashable
    rate: Operand
    flow: str | None = None
    place: Place = "a rule"
    clock: str | None = None
    batch: str | None = None


def written_moves(rule: Rule, owner: Record, n: Operand, phase: Hashable) -> list[WrittenMove]:
    """Those of one state. The `owner` has the laws as its parameters."""
    moves = [move for given, place in _with_places(rule(n, phase), rule) for move in _parsed(given, place, owner)]
    for clock in clocks_of(owner):
        if own := [i for i, move in enumerate(moves) if move.clock == clock.name]:
            moves += _normalised(moves, own, n, phase)
        elif clock.runs_on:  # who arrives here is lost
            moves.append(WrittenMove(n, phase, 1.0, clock=clock.name))
    return moves


def rest_of_a_batch(owner: Record, batch: str, n: Operand, phase: Hashable) -> list[WrittenMove]:
    """The two ways in which a geometric batch goes on, each with its probability: one more comes, or it is over."""
    ends = 1 / vars(owner)[batch].mean
    return [WrittenMove(n + 1, phase, 1 - ends, batch=batch), WrittenMove(n, phase, ends)]


def _parsed(given: Operand, place: Place, owner: Record) -> list[WrittenMove]:
    if not isinstance(given, tuple | list) or len(given) not in (3, 4):
        raise RuleFault(place, f"must yield (level, phase, rate) or (level, phase, rate, name), not {described(given)}")
    level, target, rate, flow = (*given, None)[:4]
    if not (flow is None or (isinstance(flow, str) and flow)):
        raise RuleFault(place, f"must name its flow with a string, not {described(flow)}")
    try:
        (clock, rate), (batch, level) = branch_in(rate, owner), batch_in(level, owner)
    except Misuse as misuse:
        raise RuleFault(place, str(misuse)) from None
    if clock and _is_plain(rate) and rate == 0:
        return []
    if batch is None:
        return [WrittenMove(level, target, rate, flow, place, clock)]
    if (sizes := sizes_of(vars(owner)[batch])) is None:
        return [WrittenMove(level + 1, target, rate, flow, place, clock, batch)]
    return [WrittenMove(level + size, target, rate * chance, flow, place, clock) for size, chance in sizes]


def _is_plain(value: Operand) -> bool:
    """Whether it can be compared."""
    return isinstance(value, numbers.Real | np.bool_ | SymbolicLevel)


def _normalised(moves: list[WrittenMove], own: list[int], n: Operand, phase: Hashable) -> list[WrittenMove]:
    """Check the probabilities of one clock's moves; or else divide them by their sum, and give moves that check it."""
    whole, last = total(1 * moves[i].rate for i in own), moves[own[-1]]
    assert last.clock is not None
    if _is_plain(whole):
        if whole > 1 + slack() or whole < 1 - slack():
            value = whole.at(whole.span.low) if isinstance(whole, SymbolicLevel) else whole
            raise RuleFault(last.place, wrong_total(last.clock, float(value)))
        return []
    for i in own:
        moves[i] = moves[i]._replace(rate=moves[i].rate / whole)
    checks = (Total(last.place, last.clock, sign) for sign in (1, -1))  # type: ignore[arg-type]
    return [WrittenMove(n, phase, check.rate(whole), place=check) for check in checks]


def described(given: object) -> str:
    """What a rule gave, without the stand-ins that it was called with, which mean nothing to its author."""
    if isinstance(given, tuple | list):
        return f"a {type(given).__name__} of {len(given)}"
    if isinstance(given, Move):
        return "a qjax.Move, which is for a System"
    if isinstance(given, jax.core.Tracer | Symbol | SymbolicLevel):
        return f"an array of shape {shape}" if (shape := getattr(given, "shape", ())) else "a number"
    return f"the method {given.__name__}, uncalled" if inspect.ismethod(given) else repr(given)


def _with_places(moves: Iterable[tuple[Any, ...]], rule: Rule) -> Iterator[tuple[Operand, Place]]:
    """Each move, and the line that yields it."""
    for move in moves or ():
        yield move, SourceLine.yielding(moves) or f"the rule {rule.__qualname__}"
