"""A system with one unbounded variable and few other states, rewritten as a chain.

That variable is the level, and the others make the phase. The rules are read in every phase at many levels, which
gives a program for each rate and expectation. A program's constants are the numbers that the rules made from the
state. Each phase's levels are then cut into pieces, in which the same moves are possible and each such number is a
polynomial in the level, of degree at most 2. As for a chain's rule on a plain n, that the last piece goes on for ever
is tested, not proved.
"""

import contextlib
import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax.backend.jaxprs.primitives import ELEMENTWISE
from qjax.backend.jaxprs.program import ARITHMETIC, ArrayType, Operation, Program
from qjax.backend.shapes import Flags, Floats, Integers
from qjax.core.lanes import positive_leaves
from qjax.core.record import Record
from qjax.core.time_distribution import Held, HeldStatic
from qjax.rules.chain.clocked import require_one_general_clock
from qjax.rules.chain.declaration import AT_RINGS, Moves, N, OtherInputs, Rules, expectation
from qjax.rules.chain.level import Operand
from qjax.rules.chain.moves import Place, WrittenMove
from qjax.rules.chain.reading import structure_of
from qjax.rules.chain.structure import Structure
from qjax.rules.clocks import Clocks
from qjax.rules.system.exploration import codes_of, find
from qjax.rules.system.reading import NEAR, StateSpace
from qjax.rules.system.table import Excerpt
from qjax.rules.table import Positions, TooManyStates

MOST_PHASES = 256  # a chain's rules are read phase by phase, so more are left to a table
MOST_PIECES = 128  # of one phase; with more, a table is quicker than reading the chain
MOST_READ = 2**19  # states at which the rules are read, which bounds the time spent on a system that is no chain
FEWEST_ROWS = 4 * NEAR  # of an excerpt, and more than any parameter has, so an array's length tells what it is over
FEWEST_LEVELS = 256  # that are read one by one, however many phases share the rows
TRUNCATIONS = 32, 512, 8192  # of the level in the search for the phases; a deeper one finds those that first occur late
SHORTEST_CURVE = 6  # levels; any three values lie on a parabola, so three more must confirm it
WINDOW_GROWTH = 8  # of the rows on which a piece is tried, so that all the shorter tries cost a seventh of the last
MISFIT = 1e-12  # relative; a slope that is found from two neighbours at level 4,096 may be that far out

_IMPOSSIBLE, _UNKNOWN = -1, -2  # in place of a move's next phase
_COPYING = {"broadcast_in_dim", "copy"}  # operations that leave one state's value as it is

_Typed = tuple[Operand, np.dtype]  # a value, and the type that the program expects of it


class _NoChain(Exception):
    """The rules have no such form."""


class _FittedPiece(NamedTuple):
    """The levels of a phase from `low` up to, but not including, `high`.

    With m = n − low + 1, each column of the `coefficients` has those of 1, m and m². The first columns give each
    move's next phase, the next ones each move's next level, and the rest the constants of the formulas.
    """

    low: int
    high: float
    coefficients: Floats

    def at(self, n: N, column: int) -> Operand:
        """Coefficients that fit a 32-bit integer stay integers, so that the result is known to be linear in n."""
        a, b, c = (int(x) if x.is_integer() and abs(x) < 2**31 else x for x in self.coefficients[:, column].tolist())
        m, terms = n - (self.low - 1), list[Operand]()
        if c:
            terms.append(c * m * m)
        if b:
            terms.append(b * m)
        if a:
            terms.append(a)
        return functools.reduce(operator.add, terms or [0])


class _Formula(NamedTuple):
    """A rate or an expectation, as a program on the system's leaves."""

    program: Program
    columns: dict[int, int]  # for each of its constants that varies by state

    def at(self, n: N, piece: _FittedPiece, leaves: Sequence[Operand]) -> Operand:
        inputs = [(x, kind.dtype) for x, kind in zip(leaves, self.program.inputs, strict=True)]
        constants = [
            (piece.at(n, self.columns[i]) if i in self.columns else x, ArrayType.of(np.asarray(x)).dtype)
            for i, x in enumerate(self.program.constants)
        ]
        ((value, _),) = self.program.walk(inputs, constants, _in_one_state)
        return _plain(value)


@dataclass(frozen=True, eq=False)
class PiecewiseRules:
    """A system's rules as a chain's.

    Attributes:
        axis: the number of the variable that is the level.
        phases: the positions of every variable in each phase.
        moves: the name, the place and the general clock of each.
        instant: the phases that take no time.
        pieces: of each phase, from level 0 up.
        rates, expectations: of each move, and of each of the system's expectations.
        terms: the chain's names for those.
    """

    axis: int
    phases: Positions
    moves: list[tuple[str | None, Place, str | None]]
    instant: Flags
    clocks: Clocks
    pieces: list[list[_FittedPiece]]
    rates: list[_Formula]
    expectations: list[_Formula]
    terms: tuple[str, ...]

    def piece(self, n: N, phase: int) -> _FittedPiece:
        return next(piece for piece in self.pieces[phase] if n < piece.high)


def _plain(x: Operand) -> Operand:
    return x.item() if isinstance(x, np.ndarray | np.generic) and not x.ndim else x


def _in_one_state(step: Operation, operands: list[_Typed]) -> list[_Typed]:
    """A step of a program over many states, for one of them. Plain arithmetic needs no tracing."""
    values, kinds = [_plain(x) for x, _ in operands], [kind for _, kind in operands]
    name, (shape, dtype), known = step.name, step.results[0], [isinstance(x, int | float) for x in values]
    if not shape or shape[0] >= FEWEST_ROWS:  # the result is one number in each state
        if name in _COPYING or (name == "convert_element_type" and kinds[0].kind in "iuf" and dtype.kind == "f"):
            return [(values[0], dtype)]
        if name == "select_n" and known[0]:
            return [(values[1 + int(values[0])], dtype)]
        if name in ARITHMETIC and dtype.kind == "f" and not all(known):
            exponent = {"y": step.settings.values["y"]} if name == "integer_pow" else {}
            return [(ARITHMETIC[name](*values, **exponent), dtype)]
        if name == "gather" and shape:
            if not known[1]:
                raise _NoChain
            return [(jnp.asarray(values[0])[int(values[1])], dtype)]
        if name in ELEMENTWISE and all(known):
            return [(ELEMENTWISE[name](*map(np.asarray, values, kinds)), dtype)]
    arrays = [jnp.asarray(x).astype(kind) for x, kind in zip(values, kinds, strict=True)]
    return [(x, kind.dtype) for x, kind in zip(step.apply(arrays), step.results, strict=True)]


class Rewritten(Rules):
    """A `system`, as the chain that its `fitted` rules give."""

    system: Annotated[Any, Held()]
    fitted: Annotated[PiecewiseRules, HeldStatic()]

    @property
    def phases(self) -> range:  # type: ignore[override]
        return range(len(self.fitted.pieces))

    def transitions(self, n: N, phase: int) -> Moves:
        return [move[:4] for move in self._written_moves(n, phase)]

    def _written_moves(self, n: N, phase: int) -> list[WrittenMove]:
        """Its stages are among its phases already, and its general clocks have their rates."""
        moves, piece, inputs, found = self.fitted.moves, self.fitted.piece(n, phase), self._inputs(), []
        for i, (move, rate) in enumerate(zip(moves, self.fitted.rates, strict=True)):
            if (target := int(piece.coefficients[0, i])) != _IMPOSSIBLE:
                found.append(WrittenMove(piece.at(n, len(moves) + i), target, rate.at(n, piece, inputs), *move))
        return found

    def _vanishes(self, phase: int) -> bool:
        return bool(self.fitted.instant[phase])

    def _owner(self) -> Record:
        return self.system

    def _inputs(self) -> Sequence[Operand]:
        return vars(self).get("_given") or jax.tree.leaves(self.system)

    def _in_other_inputs(self) -> OtherInputs | None:
        def build(inputs: Sequence[Operand]) -> Rewritten:
            vars(chain := self._unchecked({}))["_given"] = inputs
            return chain

        leaves, clocks = jax.tree.leaves(self.system), self.fitted.clocks
        shapes, positive = (*(x.shape for x in leaves), *clocks.shapes), positive_leaves(self.system) + clocks.positive
        return OtherInputs(shapes, positive, build) if clocks.all else None

    def _rule_inputs(self) -> list[jax.Array]:
        return jax.tree.leaves(self.system) + self.fitted.clocks.values(self.system)


@functools.cache
def _rewritten_class(names: tuple[str, ...]) -> type[Rewritten]:
    """A chain's expectations are its methods, so each list of them needs a class."""

    def term(k: int) -> object:
        def value(self: Rewritten, n: N, phase: int) -> Operand:
            return self.fitted.expectations[k].at(n, self.fitted.piece(n, phase), self._inputs())

        return expectation(value)

    methods = {name: term(k) for k, name in enumerate(names)}
    return type("Rewritten", (Rewritten,), {"__module__": __name__} | methods)


def term_name(k: int, name: str) -> str:
    """Of the chain's expectation that is the system's kth."""
    return f"term_{k}" + AT_RINGS * name.endswith(AT_RINGS)


def rewritten(system: Record, rules: PiecewiseRules) -> Rewritten:
    return _rewritten_class(rules.terms)(system, rules)


@functools.lru_cache(maxsize=1024)
def chain_of(space: StateSpace) -> tuple[PiecewiseRules, Structure] | None:
    """None if the system is no such chain, or has a fault, which its tables then explain."""
    if len(space.unbounded) != 1 or len(space.table().strays):
        return None
    with contextlib.suppress(_NoChain, TooManyStates):
        tried = 0
        for truncation in TRUNCATIONS:
            phases = _phases(space, truncation)
            if phases.shape[1] > tried:
                rules, tried = _fitted_rules(space, phases), phases.shape[1]
                with contextlib.suppress(ValueError):  # as when a move leads to a phase that was not found
                    require_one_general_clock(structure := structure_of(rewritten(space.blank, rules)))
                    return rules, structure
    return None


def _phases(space: StateSpace, truncation: int) -> Positions:
    """Those that occur below a truncation of the level, in the order in which they were found."""
    states = space.table([truncation]).states.copy()
    states[space.unbounded] = 0
    first = np.sort(np.unique(codes_of(states), return_index=True)[1])
    if len(first) > MOST_PHASES:
        raise _NoChain
    return states[:, first]


def _fitted_rules(space: StateSpace, phases: Positions) -> PiecewiseRules:
    """Every level up to `near` is read, and some beyond. It grows until no piece begins too late to be confirmed."""
    if any(math.prod(kind.shape) >= FEWEST_ROWS for kind in space.rules.types):
        raise _NoChain
    (axis,), count = space.unbounded, phases.shape[1]
    near = max(math.ceil(FEWEST_ROWS / count), FEWEST_LEVELS)
    while near * count <= MOST_READ:
        levels = space.far_levels(near)
        excerpt = space.excerpt(("levels", count, near), functools.partial(_at_levels, phases, axis, levels))
        if excerpt is None:
            break
        columns, may_vary, formulas = _columns(excerpt, phases, axis)
        pieces = [list(_pieces(levels, of_phase, may_vary)) for of_phase in np.split(columns, count)]
        late = [piece.low for of_phase in pieces for piece in of_phase if piece.low > near - SHORTEST_CURVE]
        if not late:
            moves, instant = (
                [(x.move.name, x.place, x.clock) for x in excerpt.outcomes],
                space.rules.staging.instant(phases),
            )
            names = tuple(itertools.starmap(term_name, enumerate(space.rules.expectations)))
            rates, terms = formulas[: len(moves)], formulas[len(moves) :]
            return PiecewiseRules(axis, phases, moves, instant, space.clocks, pieces, rates, terms, names)
        near = 2 * min(late)
    raise _NoChain


def _at_levels(phases: Positions, axis: int, levels: Integers) -> Positions:
    """The states of each phase at each of the `levels`, phase by phase."""
    states = phases.repeat(len(levels), axis=1)
    states[axis] = np.tile(levels, phases.shape[1])
    return states


def _columns(excerpt: Excerpt, phases: Positions, axis: int) -> tuple[Floats, Flags, list[_Formula]]:
    """The columns of a `_FittedPiece`, state by state; which may vary within a piece; and the formulas on them."""
    size, moves = excerpt.states.shape[1], len(excerpt.outcomes)
    next_phases, next_levels = np.full((moves, size), float(_IMPOSSIBLE)), np.zeros((moves, size))
    for move, outcome in enumerate(excerpt.outcomes):
        targets = outcome.targets.copy()
        next_levels[move, outcome.rows], targets[axis] = outcome.targets[axis], 0
        found = find(phases, targets)
        next_phases[move, outcome.rows] = np.where((found < 0) | outcome.strays, _UNKNOWN, found)

    columns, may_vary, formulas = [*next_phases, *next_levels], [False] * moves + [True] * moves, []
    for output in range(len(excerpt.program.outputs)):
        program, places = excerpt.program.giving(output), {}
        _require_statewise(program, size)
        for i, constant in enumerate(program.constants):
            if np.shape(constant)[:1] == (size,):
                values, places[i] = np.asarray(constant, float).reshape(size), len(columns)
                # The rate of a move that cannot be made must not end a piece.
                columns.append(np.where(next_phases[output] == _IMPOSSIBLE, 0, values) if output < moves else values)
                may_vary.append(np.ndim(constant) == 1 and np.asarray(constant).dtype != bool)  # not an index or a test
        formulas.append(_Formula(program, places))
    return np.array(columns).reshape(-1, size).T, np.array(may_vary, bool), formulas


def _require_statewise(program: Program, size: int) -> None:
    """Each step must treat every state alone, or have nothing to do with the states."""

    def shapes_after(step: Operation, shapes: list[tuple[int, ...]]) -> list[tuple[int, ...]]:
        results = [x.shape for x in step.results]
        if all(max(shape, default=0) < FEWEST_ROWS for shape in (*shapes, *results)):
            return results
        alone = step.name in {*ELEMENTWISE, *_COPYING, "integer_pow", "convert_element_type"}
        looked_up = step.name == "gather" and len(shapes[0]) == 1 and shapes[0] != (size,) and shapes[1] == (size, 1)
        if results != [(size,)] or not (looked_up or (alone and set(shapes) <= {(), (size,)})):
            raise _NoChain
        return results

    program.walk([x.shape for x in program.inputs], [np.shape(x) for x in program.constants], shapes_after)


def _pieces(levels: Integers, columns: Floats, may_vary: Flags) -> Iterator[_FittedPiece]:
    """Each is made as long as it can be. Most are short, so a few rows are tried first, and more while all fit."""
    first = 0
    for _ in range(MOST_PIECES):
        length = window = SHORTEST_CURVE
        while length == window:
            window *= WINDOW_GROWTH
            rows = slice(first, first + window)
            length, coefficients = _longest_fit(levels[rows], columns[rows], may_vary)
        if first + length == len(levels):
            yield _FittedPiece(int(levels[first]), math.inf, coefficients)
            return
        yield _FittedPiece(int(levels[first]), int(levels[first + length]), coefficients)
        first += length
    raise _NoChain


def _longest_fit(levels: Integers, columns: Floats, may_vary: Flags) -> tuple[int, Floats]:
    """For how many rows polynomials fit every column; and their coefficients, each of the lowest degree that will do.

    The constant, the line and the parabola through the first rows come from Newton's forward differences.
    """
    m, fits = (levels - levels[0] + 1.0)[:, None], np.zeros((3, 3, len(may_vary)))  # by degree and power
    fits[:, 0] = columns[0]
    if len(columns) >= SHORTEST_CURVE and levels[2] == levels[0] + 2:  # differences need neighbouring levels
        with np.errstate(all="ignore"):
            step, half_second = columns[1] - columns[0], (columns[2] - 2 * columns[1] + columns[0]) / 2
            fits[1, :2] = columns[0] - step, step
            fits[2] = columns[0] - step + 2 * half_second, step - 3 * half_second, half_second
    fitting = np.array([_rows_fitted(columns, m, coefficients) for coefficients in fits])
    fitting[1:] = np.where(may_vary & (fitting[1:] >= SHORTEST_CURVE), fitting[1:], 0)
    length = max(int(fitting.max(axis=0).min(initial=len(columns))), 1)
    degrees = np.argmax(fitting >= length, axis=0)
    return length, fits[degrees, :, np.arange(len(may_vary))].T


def _rows_fitted(values: Floats, m: Floats, coefficients: Floats) -> Integers:
    """For each column, how many of its first rows a polynomial fits."""
    with np.errstate(all="ignore"):
        fitted = coefficients[0] + m * (coefficients[1] + m * coefficients[2])
        misses = ~(np.abs(fitted - values) <= MISFIT * np.abs(fitted)) & (fitted != values)
    return np.where(misses.any(axis=0), misses.argmax(axis=0), len(misses))
