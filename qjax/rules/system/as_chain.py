"""A system with one unbounded variable and few other states, rewritten as a chain.

That variable is the level, and the others make the phase. The rules are read in every phase at many levels. Each
phase's levels then fall into *stretches*, in which the same moves are possible and every number that the rules made
from the state is constant, linear or quadratic in the level. As for a chain's rule on a plain n, that the last stretch
goes on for ever is tested, not proved.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax.backend.jaxprs.primitives import ELEMENTWISE
from qjax.backend.jaxprs.program import ARITHMETIC, ArrayType, Operation, Program
from qjax.backend.shapes import Floats, Integers
from qjax.core.kinds import Kind
from qjax.core.record import Record
from qjax.rules.chain.declaration import Moves, N, Rules, expectation
from qjax.rules.chain.level import Operand
from qjax.rules.chain.reading import structure_of
from qjax.rules.chain.structure import Structure
from qjax.rules.system.exploration import codes_of, find
from qjax.rules.system.reading import NEAR, StateSpace
from qjax.rules.system.table import Excerpt
from qjax.rules.table import Positions, TooManyStates

MOST_PHASES = 256
MOST_STRETCHES = 128  # of one phase; with more, a table is quicker than reading the chain
MOST_READ = 2**19  # states at which the rules are read
FEWEST_ROWS = 4 * NEAR  # of an excerpt, and more than any parameter has, so an array's length tells what it is over
PHASE_CUTS = 32, 512, 8192  # where the level is cut in the search for the phases, if that must be tried again
SHORTEST_CURVE = 6  # levels; any three values lie on a parabola
MISFIT = 1e-12  # relative; a slope that is found from two neighbours at level 4,096 may be that far out

_IMPOSSIBLE, _UNKNOWN = -1, -2  # in place of a move's next phase
_PASSING = {"broadcast_in_dim", "copy"}


class _NoChain(Exception):
    """The rules have no such form."""


class _Stretch(NamedTuple):
    """Some levels of a phase. With m = n − low + 1, each column of the `terms` has the coefficients of 1, m and m²."""

    low: int
    high: float
    terms: Floats


@dataclass(frozen=True, eq=False)
class Script:
    """A system's rules as a chain's.

    Attributes:
        axis: the number of the variable that is the level.
        phases: the positions of every variable in each phase.
        formulas: for each rate and expectation, its program, and the column of each constant that varies by state.
            The first columns have each move's next phase, and then each move's next level.
    """

    axis: int
    phases: Positions
    names: list[str | None]
    stretches: list[list[_Stretch]]
    formulas: list[tuple[Program, dict[int, int]]]

    def stretch(self, n: N, phase: int) -> _Stretch:
        return next(stretch for stretch in self.stretches[phase] if n < stretch.high)

    def value(self, output: int, leaves: Sequence[Operand], n: N, stretch: _Stretch) -> Operand:
        program, columns = self.formulas[output]
        constants = [
            _polynomial(stretch.terms[:, columns[i]], n - (stretch.low - 1)) if i in columns else x
            for i, x in enumerate(program.constants)
        ]
        pairs = [(x, ArrayType.of(np.asarray(old)).dtype) for x, old in zip(constants, program.constants, strict=True)]
        inputs = [(x, kind.dtype) for x, kind in zip(leaves, program.inputs, strict=True)]
        return _plain(program.walk(inputs, pairs, _in_one_state)[0][0])


def _polynomial(terms: Floats, m: N) -> Operand:
    """Whole coefficients stay integers, so that the result is still known to be linear in the level."""
    a, b, c = (int(x) if x.is_integer() and abs(x) < 2**31 else x for x in terms.tolist())
    parts = [*([c * m * m] if c else []), *([b * m] if b else []), *([a] if a else [])]
    return functools.reduce(operator.add, parts or [0])


def _plain(x: Operand) -> Operand:
    return x.item() if isinstance(x, np.ndarray | np.generic) and not x.ndim else x


def _in_one_state(step: Operation, operands: list[tuple[Operand, np.dtype]]) -> list[tuple[Operand, np.dtype]]:
    """A step of a program over many states, for one of them. Plain arithmetic needs no tracing."""
    values, name, (shape, dtype) = [_plain(x) for x, _ in operands], step.name, step.results[0]
    by_state = not shape or shape[0] >= FEWEST_ROWS
    plain = [isinstance(x, int | float) for x in values]
    if by_state and (name in _PASSING or (name == "convert_element_type" and _keeps_value(operands[0][1], dtype))):
        return [(values[0], dtype)]
    if by_state and name == "select_n" and plain[0]:
        return [(values[1 + int(values[0])], dtype)]
    if by_state and name in ARITHMETIC and dtype.kind == "f" and not all(plain):
        return [
            (ARITHMETIC[name](*values, **({"y": step.settings.values["y"]} if name == "integer_pow" else {})), dtype)
        ]
    if shape and by_state and name == "gather":
        if not plain[1]:
            raise _NoChain
        return [(jnp.asarray(values[0])[int(values[1])], dtype)]
    if by_state and name in ELEMENTWISE and all(plain):
        return [
            (ELEMENTWISE[name](*(np.asarray(x, kind) for x, (_, kind) in zip(values, operands, strict=True))), dtype)
        ]
    arrays = [jnp.asarray(x).astype(kind) for x, (_, kind) in zip(values, operands, strict=True)]
    return [(x, kind.dtype) for x, kind in zip(step.apply(arrays), step.results, strict=True)]


def _keeps_value(old: np.dtype, new: np.dtype) -> bool:
    return old.kind in "iuf" and new.kind == "f"


class _Holding(Kind):
    """The kind of a parameter that qjax itself fills."""

    def convert(self, name: str, value: object) -> object:
        return value


class _HoldingStatic(_Holding):
    static: ClassVar[bool] = True


class Rewritten(Rules):
    """A `system`, as the chain that its `script` gives."""

    system: Annotated[Any, _Holding()]
    script: Annotated[Any, _HoldingStatic()]

    @property
    def phases(self) -> range:  # type: ignore[override]
        return range(self.script.phases.shape[1])

    def transitions(self, n: N, phase: int) -> Moves:
        script, leaves = self.script, jax.tree.leaves(self.system)
        stretch, count = script.stretch(n, phase), len(script.names)
        for move, name in enumerate(script.names):
            if (target := int(stretch.terms[0, move])) != _IMPOSSIBLE:
                level = _polynomial(stretch.terms[:, count + move], n - (stretch.low - 1))
                yield level, target, script.value(move, leaves, n, stretch), name


@functools.cache
def _rewritten_class(expectations: int) -> type[Rewritten]:
    def term(k: int) -> object:
        def value(self: Rewritten, n: N, phase: int) -> Operand:
            output, stretch = len(self.script.names) + k, self.script.stretch(n, phase)
            return self.script.value(output, jax.tree.leaves(self.system), n, stretch)

        return expectation(value)

    return type(
        "Rewritten", (Rewritten,), {"__module__": __name__} | {term_name(k): term(k) for k in range(expectations)}
    )


def term_name(k: int) -> str:
    """Of the chain's expectation that is the system's kth."""
    return f"term_{k}"


def rewritten(system: Record, script: Script) -> Rewritten:
    return _rewritten_class(len(script.formulas) - len(script.names))(system, script)


@functools.lru_cache(maxsize=1024)
def chain_of(space: StateSpace) -> tuple[Script, Structure] | None:
    """None if the system is no such chain, or has a fault, which its tables then explain."""
    if len(space.unbounded) != 1 or len(space.table().strays):
        return None
    with contextlib.suppress(_NoChain, TooManyStates):
        tried = 0
        for cut in PHASE_CUTS:
            phases = _phases(space, cut)
            if phases.shape[1] > tried:
                script, tried = _script(space, phases), phases.shape[1]
                with contextlib.suppress(ValueError):  # as when a move leads to a phase that was not found
                    return script, structure_of(rewritten(space.blank, script))
    return None


def _phases(space: StateSpace, cut: int) -> Positions:
    states = space.table([cut]).states.copy()
    states[space.unbounded] = 0
    first = np.sort(np.unique(codes_of(states), return_index=True)[1])
    if len(first) > MOST_PHASES:
        raise _NoChain
    return states[:, first]


def _script(space: StateSpace, phases: Positions) -> Script:
    (axis,), count = space.unbounded, phases.shape[1]
    near = max(math.ceil(FEWEST_ROWS / count), 256)
    while near * count <= MOST_READ and all(math.prod(kind.shape) < FEWEST_ROWS for kind in space.rules.types):
        levels = space.far_levels(near)

        def grid(levels: Integers = levels) -> Positions:
            states = phases.repeat(len(levels), axis=1)
            states[axis] = np.tile(levels, count)
            return states

        if (excerpt := space.excerpt(("levels", count, near), grid)) is None:
            break
        columns, curved, formulas = _columns(excerpt, phases, axis)
        stretches = [list(_stretches(levels, part, curved)) for part in np.split(columns, count)]
        if not (late := [x.low for own in stretches for x in own if x.low > near - SHORTEST_CURVE]):
            return Script(axis, phases, [x.move.name for x in excerpt.outcomes], stretches, formulas)
        near = 2 * min(late)
    raise _NoChain


def _columns(
    excerpt: Excerpt, phases: Positions, axis: int
) -> tuple[Floats, np.ndarray, list[tuple[Program, dict[int, int]]]]:
    """By state, the numbers that a script holds; which of them may vary within a stretch; and its formulas."""
    size, moves = excerpt.states.shape[1], len(excerpt.outcomes)
    columns = [np.full(size, float(_IMPOSSIBLE)) for _ in range(moves)] + [np.zeros(size) for _ in range(moves)]
    curved, formulas = [False] * moves + [True] * moves, []
    for move, outcome in enumerate(excerpt.outcomes):
        targets = outcome.targets.copy()
        columns[moves + move][outcome.rows], targets[axis] = outcome.targets[axis], 0
        found = find(phases, targets)
        columns[move][outcome.rows] = np.where((found < 0) | outcome.strays, _UNKNOWN, found)
    for output in range(len(excerpt.program.outputs)):
        program, places = excerpt.program.giving(output), {}
        _require_statewise(program, size)
        for i, constant in enumerate(program.constants):
            if np.shape(constant)[:1] == (size,):
                values, places[i] = np.asarray(constant, float).reshape(size), len(columns)
                columns.append(np.where(columns[output] == _IMPOSSIBLE, 0, values) if output < moves else values)
                curved.append(np.ndim(constant) == 1 and np.asarray(constant).dtype != bool)
        formulas.append((program, places))
    return np.array(columns).reshape(-1, size).T, np.array(curved, bool), formulas


def _require_statewise(program: Program, size: int) -> None:
    """Each step must treat every state alone, or have nothing to do with the states."""

    def shapes_after(step: Operation, shapes: list[tuple[int, ...]]) -> list[tuple[int, ...]]:
        results = [x.shape for x in step.results]
        if all(max(shape, default=0) < FEWEST_ROWS for shape in (*shapes, *results)):
            return results
        alone = step.name in {*ELEMENTWISE, *_PASSING, "integer_pow", "convert_element_type"}
        looked_up = step.name == "gather" and len(shapes[0]) == 1 and shapes[0] != (size,) and shapes[1] == (size, 1)
        if results != [(size,)] or not (looked_up or (alone and set(shapes) <= {(), (size,)})):
            raise _NoChain
        return results

    program.walk([x.shape for x in program.inputs], [np.shape(x) for x in program.constants], shapes_after)


def _stretches(levels: Integers, columns: Floats, curved: np.ndarray) -> Iterator[_Stretch]:
    """Each is made as long as it can be. Most are short, so a few rows are tried first, and more while all fit."""
    first = 0
    for _ in range(MOST_STRETCHES):
        length = rows = SHORTEST_CURVE
        while length == rows:
            rows *= 8
            length, terms = _longest_fit(levels[first : first + rows], columns[first : first + rows], curved)
        first += length
        yield _Stretch(int(levels[first - length]), int(levels[first]) if first < len(levels) else math.inf, terms)
        if first == len(levels):
            return
    raise _NoChain


def _longest_fit(levels: Integers, columns: Floats, curved: np.ndarray) -> tuple[int, Floats]:
    """For how many rows polynomials fit every column; and their terms, each of the lowest degree that will do."""
    m, fits = (levels - levels[0] + 1.0)[:, None], np.zeros((3, 3, len(curved)))  # by degree and power
    fits[:, 0] = columns[0]
    if len(columns) >= SHORTEST_CURVE and m[2] == 3:
        with np.errstate(all="ignore"):
            slope, bend = columns[1] - columns[0], (columns[2] - 2 * columns[1] + columns[0]) / 2
            fits[1, :2] = columns[0] - slope, slope
            fits[2] = columns[0] - slope + 2 * bend, slope - 3 * bend, bend
    reach = np.array([_reach(columns, m, terms) for terms in fits])
    reach[1:] *= curved & (reach[1:] >= SHORTEST_CURVE)
    length = max(int(reach.max(axis=0).min(initial=len(columns))), 1)
    return length, fits[np.argmax(reach >= length, axis=0), :, np.arange(len(curved))].T


def _reach(values: Floats, m: Floats, terms: Floats) -> Integers:
    """For each column, for how many rows a polynomial fits it."""
    with np.errstate(all="ignore"):
        fitted = terms[0] + m * (terms[1] + m * terms[2])
        misses = ~(np.abs(fitted - values) <= MISFIT * np.abs(fitted)) & (fitted != values)
    return np.where(misses.any(axis=0), misses.argmax(axis=0), len(misses))
