"""Calling a system's rules on arrays of states, and saying what is wrong with them."""

import contextlib
import math
import traceback
from collections.abc import Container, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from qjax.backend.shapes import Flags, Floats, Integers
from qjax.core.distributions.uses import ONLY_ADDED, MisusedLaw, is_of_a_law
from qjax.core.names import unknown
from qjax.rules.chain.pieces import SourceLine
from qjax.rules.clocks import Clock, Misuse, Total, batch_in, branch_in, clocks_of, sizes_of, slack, wrong_total
from qjax.rules.system.stand_ins import NeedsNumber, StandIn, Term, is_plain, known_zero, value_of
from qjax.rules.system.variables import Move, PerState, States, StateVariable, as_condition, name_values, own_variables
from qjax.rules.table import Positions
from qjax.rules.watch import is_installed

_NO_PLAIN_PARAMETERS = (
    "needs a plain number, but a real parameter stands for all its values. In a rate write np.where, np.minimum or "
    "np.exp for `if`, `min` or math.exp, and np.stack for np.array; after a call of jax.numpy keep to jax.numpy; and "
    "declare a count as an `int`"
)
_MANY_STATES = (
    "treats s as one state, but it holds many. Write when= or np.where for `if`, np.minimum for `min`, and & and | for "
    "`and` and `or`, with brackets about each comparison"
)
_NO_CHOICE = "chooses among clocks; make a Move for each, and say with when= in which states it runs"


HasMoves: TypeAlias = Any  # a `System`, which lies in a higher layer


class RuleError(ValueError):
    """A fault in a system's rules, already in words."""


class Firing(NamedTuple):
    """One move, from those of some states in which it can happen.

    Attributes:
        rows: which states those are.
        targets: where each leads, with −1 for a value that its variable does not have.
        rate: one number, or one for each of all the states. For a move on a `clock` it is a probability.
        batch: a geometric one, and the variable that it is added to. The move brings the first of it.
    """

    rows: Integers
    targets: Positions
    rate: Term
    move: Move
    place: SourceLine | Total | str
    clock: str | None = None
    batch: tuple[str, int] | None = None

    @property
    def strays(self) -> Flags:
        return self.targets.min(axis=0) < 0


def rate_complaint(outcome: Firing, variables: Sequence[StateVariable], states: Positions, k: int, rate: float) -> str:
    """What is wrong with an outcome in the kth of its rows: its rate, or else its target."""
    row = outcome.rows[k]
    if isinstance(outcome.place, Total):
        return f"in the state {name_values(variables, states[:, row])}, {outcome.place.complaint(rate)}"
    where = f"in the state {name_values(variables, states[:, row])}, {outcome.place}"
    if not 0 < rate < math.inf:
        return f"{where} gives the {'negative ' if rate < 0 else ''}rate {rate:.6g}"
    variable = variables[int(np.argmin(outcome.targets[:, k]))]
    given = _as_array(outcome.move.new_values[variable.name], variable)
    value = np.broadcast_to(given, states.shape[1:])[row : row + 1].tolist()[0]
    return (
        f"{where} leads to {variable.name}={value!r}, but the values of {variable.name} are {variable}; "
        "widen them, or rule the move out with when="
    )


def outcomes(
    system: HasMoves, variables: Sequence[StateVariable], states: Positions, *, floats: Container[str] = ()
) -> list[Firing]:
    """Every move from these states, but for those whose rate is known to be 0."""
    found = []
    with explaining("moves"):
        for move in (moves := system.moves(States(variables, states, floats=floats))) or ():
            place = SourceLine.yielding(moves) or "a move"
            if not isinstance(move, Move):
                raise RuleError(f"{place} must yield a qjax.Move, as in Move(rate, when=s.n > 0, n=s.n - 1)")
            if not (move.name is None or (isinstance(move.name, str) and move.name)):
                raise RuleError(f"{place} must name its flow with a string, not {move.name!r}")
            try:
                clock, rate = branch_in(move.rate, system)
                sized, batch = _by_size(move, rate, system, variables)
            except Misuse as misuse:
                raise RuleError(f"{place} {misuse}") from None
            found += [Firing(*_fired(x, place, variables, states), x, place, clock, batch) for x in sized]
    return found + [firing for clock in clocks_of(system) for firing in _completing(clock, found, variables, states)]


def _fired(
    move: Move, place: SourceLine | str, variables: Sequence[StateVariable], states: Positions
) -> tuple[Integers, Positions, Term]:
    numbers, count = {variable.name: i for i, variable in enumerate(own_variables(variables))}, states.shape[1]
    rate, when = _real_term(move.rate, count, place), _per_state(_plain(move.when, "when", place), count, place)
    if when.dtype != bool and not np.isin(when, (0, 1)).all():
        raise RuleError(f"{place} must give True or False for when, not {when.ravel()[:3].tolist()}")
    possible = np.logical_and(when, np.logical_not(known_zero(rate)))
    rows = possible.nonzero()[0] if possible.shape == (count,) else np.arange(count if possible else 0)
    targets = states.take(rows, axis=1)
    for name, given in move.new_values.items():
        if name not in numbers:
            raise RuleError(f"{place} sets an {unknown('variable', name, numbers)}")
        variable = variables[numbers[name]]
        values = _per_state(_as_array(_plain(given, name, place), variable), count, place)
        targets[numbers[name]] = variable.positions(values[rows] if values.size == count > 1 else values)
    return rows, targets, rate


def _by_size(
    move: Move, rate: Term, system: HasMoves, variables: Sequence[StateVariable]
) -> tuple[list[Move], tuple[str, int] | None]:
    """A move with a plain rate for each size of its batch; or for the first of a geometric one, which is then named."""
    jumps = [(name, *batch_in(x, system)) for name, x in move.new_values.items() if is_of_a_law(x)]
    if not jumps:
        return [move if rate is move.rate else Move(rate, move.when, move.name, **move.new_values)], None
    if len(jumps) > 1:
        raise Misuse("adds a batch to two variables; a move may have one batch")
    ((name, batch, base),) = jumps
    if batch is None:
        raise Misuse(f"sets {name} to a multiple of a law; {ONLY_ADDED}")
    sizes = sizes_of(vars(system)[batch])
    moves = [
        Move(rate * chance, move.when, move.name, **move.new_values | {name: base + k})
        for k, chance in sizes or [(1, 1)]
    ]
    axis = next((i for i, variable in enumerate(variables) if variable.name == name), None)
    if sizes or axis is None:
        return moves, None
    if variables[axis].values is not None:
        raise Misuse(f"adds a batch of any size to {name}, which must then be qjax.UNBOUNDED; {ONLY_ADDED}")
    return moves, (batch, axis)


def _completing(
    clock: Clock, firings: list[Firing], variables: Sequence[StateVariable], states: Positions
) -> Iterator[Firing]:
    """The moves that check a clock's probabilities, if that cannot be done now; and those of arrivals that are lost."""
    own, running = [x for x in firings if x.clock == clock.name], np.zeros(states.shape[1], bool)
    whole: Term = 0.0
    for firing in own:
        (here := np.zeros_like(running))[firing.rows] = running[firing.rows] = True
        whole = whole + np.where(here, firing.rate, 0)
    rows, lost = np.flatnonzero(running), np.flatnonzero(~running)
    if not is_plain(whole):
        for check in (Total(own[-1].place, clock.name, sign) for sign in (1, -1)):  # type: ignore[arg-type]
            yield Firing(rows, states[:, rows], check.rate(whole), Move(None), check)
    elif len(wrong := np.flatnonzero(running & ~(np.abs(whole - 1) <= slack()))):
        state, place = name_values(variables, states[:, wrong[0]]), [x.place for x in own if wrong[0] in x.rows][-1]
        raise RuleError(f"in the state {state}, {place} {wrong_total(clock.name, np.asarray(whole)[wrong[0]])}")
    if clock.runs_on:
        yield Firing(lost, states[:, lost], np.ones(()), Move(None), f"the clock {clock.name}", clock.name)


def reward_of(
    system: HasMoves, name: str, variables: Sequence[StateVariable], states: Positions, *, floats: Container[str] = ()
) -> Term:
    """The term of an expectation."""
    with explaining(name):
        s = States(variables, states, floats=floats)
        return _real_term(getattr(system, name)(s), states.shape[1], f"the expectation {name}")


def _real_term(term: Term, count: int, place: SourceLine | str) -> Term:
    """A rate or a reward, checked."""
    term = term if isinstance(term, StandIn | jax.Array) else np.asarray(term)
    if isinstance(term, np.ndarray) and term.dtype == object and any(map(is_of_a_law, term.flat)):
        raise RuleError(f"{place} {_NO_CHOICE}")
    if np.result_type(getattr(value_of(term), "dtype", float)).kind not in "biuf":
        raise RuleError(f"{place} must give real numbers, not {term!r:.80}")
    return _per_state(term, count, place)


def _per_state(array: Term, count: int, place: SourceLine | str) -> Term:
    if array.shape not in ((), (count,)):
        raise RuleError(f"{place} must give one value, or one for each state, not an array of shape {array.shape}")
    return array


def _plain(value: PerState, what: str, place: SourceLine | str) -> PerState:
    if isinstance(value, StandIn | jax.core.Tracer):
        raise RuleError(
            f"in {place}, {what} depends on a real parameter, which only the rate may; "
            "put np.where(condition, rate, 0) in the rate, or declare the parameter as an `int`"
        )
    return as_condition(value) if what == "when" else value


def _as_array(value: PerState, variable: StateVariable) -> np.ndarray:
    """A label that is a tuple is one value."""
    if isinstance(value, np.ndarray | jax.Array) or getattr(variable.values, "dtype", None) != np.dtype(object):
        return np.asarray(value)
    return np.fromiter([value], object).reshape(())


@contextlib.contextmanager
def explaining(member: str) -> Iterator[None]:
    """Turn what a user's method raises into an error that gives the line, and the way to write it."""
    try:
        with np.errstate(all="ignore"):  # a rate may be anything in a state that `when` rules out
            yield
    except (RuleError, MemoryError):
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [x for x in frames if not is_installed(x.filename) and Path(x.filename) != Path(__file__)]
        place = SourceLine(own[-1].filename, own[-1].lineno or 0) if own else member
        if isinstance(error, NeedsNumber | jax.errors.JAXTypeError) or "StandIn" in str(error):
            raise RuleError(f"{place} {_NO_PLAIN_PARAMETERS}") from error
        if isinstance(error, MisusedLaw) or "'Jump'" in str(error):
            raise RuleError(
                f"{place} misuses a law: {error if isinstance(error, MisusedLaw) else ONLY_ADDED}"
            ) from error
        if "truth value of an array" in str(error) or "converted to Python scalars" in str(error):
            raise RuleError(f"{place} {_MANY_STATES}") from error
        raise RuleError(f"{place} raises {type(error).__name__}: {error}") from error


def made_up(shapes: Sequence[tuple[int, ...]]) -> list[Floats]:
    """Parameters that serve for finding the states. Each is in (0, 1), and an array adds up to 1."""
    return [np.full(shape, 1 / max(math.prod(shape), 1) if shape else 1 / (2.5 + i)) for i, shape in enumerate(shapes)]
