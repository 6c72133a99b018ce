"""Running a program that is written for one point at many, on NumPy, with nothing compiled.

This is how the direct engine runs JAX code that is not ours to rewrite: users' rates and costs, and optax's optimisers.
Every value gets a last axis for the lanes. A `while` drops each lane as it finishes, a `cond` parts the lanes, and a
`lax.map` puts its items side by side as further lanes.
"""

import functools
import math
import sys
import weakref
from collections.abc import Callable, Sequence

import jax
import numpy as np

from qjax.backend import dual
from qjax.backend.arrays import is_direct, on_jax, xp
from qjax.backend.dual import Value
from qjax.backend.engines import paced
from qjax.backend.jaxprs.own_rules import with_slopes
from qjax.backend.jaxprs.primitives import ELEMENTWISE, WITH_PARAMETERS, Block, equally_wide, widened
from qjax.backend.jaxprs.program import BODIES, ArrayType, Operation, Program, from_jaxpr, jaxpr_of
from qjax.backend.shapes import Integers
from qjax.backend.tiles import count_lanes, in_groups, in_parts

MOST_NUMBERS = 2**21  # in one array of all the lanes

Blocks = list[Block]

_derivatives: weakref.WeakKeyDictionary[Program, dict[tuple[int, ...], Program]] = weakref.WeakKeyDictionary()
_foreign: weakref.WeakKeyDictionary[Program, set[int]] = weakref.WeakKeyDictionary()


def over_lanes(program: Program, inputs: Sequence[Value]) -> list[Value]:
    """The outputs, in either engine, for inputs that may each have further axes for lanes, which broadcast."""
    if program.is_arithmetic:
        return program(inputs)
    lanes = [x.shape[len(kind.shape) :] for x, kind in zip(inputs, program.inputs, strict=True)]
    if not is_direct() and all(len(shape) <= 1 for shape in lanes):
        axes = [-1 if shape else None for shape in lanes]
        return jax.vmap(program, in_axes=[axes], out_axes=-1)(list(inputs)) if any(lanes) else program(inputs)
    shape = np.broadcast_shapes(*lanes)

    def flat(x: Value, own: tuple[int, ...], has: tuple[int, ...]) -> Value:
        if math.prod(has) == 1:
            return x.reshape(*own, 1)
        return xp.broadcast_to(x.reshape(*own, *[1] * (len(shape) - len(has)), *has), own + shape).reshape(
            *own, math.prod(shape)
        )

    columns = list(map(flat, inputs, (kind.shape for kind in program.inputs), lanes))
    if is_direct():
        results = interpret(program, columns)
    else:
        results = over_lanes(program, [xp.broadcast_to(x, (*x.shape[:-1], math.prod(shape))) for x in columns])
    return [x.reshape(x.shape[:-1] + (shape if x.shape[-1] > 1 else ())) for x in results]


def interpret(program: Program, inputs: Sequence[Value]) -> list[Value]:
    """The outputs in each lane. Call it inside `on_numpy()`. The inputs may be dual numbers."""
    if not (tag := dual.outermost(inputs)):
        return _run(program, [x.astype(kind.dtype, copy=False) for x, kind in zip(inputs, program.inputs, strict=True)])
    values, slopes = zip(*(dual.parts(x, tag) for x in inputs), strict=True)
    moving = tuple(i for i, slope in enumerate(slopes) if slope is not None)
    known = _derivatives.setdefault(program, {})
    if moving not in known:
        known[moving] = _with_slopes(program, moving)
    results, count = interpret(known[moving], [*values, *(slopes[i] for i in moving)]), len(program.outputs)
    rest = iter(results[count:])
    return [_paired(x, next(rest), tag) if x.dtype.kind == "f" else x for x in results[:count]]


def _paired(value: Value, slope: Value, tag: int) -> dual.Dual:
    return dual.Dual(dual.broadcast_to(value, np.broadcast_shapes(value.shape, slope.shape)), slope, tag)


def _with_slopes(program: Program, moving: tuple[int, ...]) -> Program:
    """A program that also takes the slopes of the `moving` inputs, and also gives those of its real outputs."""
    with on_jax():
        inputs = [*program.inputs, *(program.inputs[i] for i in moving)]
        return from_jaxpr(jaxpr_of(with_slopes(program, moving), inputs))


def _run(program: Program, inputs: Sequence[Block]) -> Blocks:
    if program not in _foreign:
        _foreign[program] = _foreign_steps(program)
    constants, foreign = [np.asarray(x)[..., None] for x in program.constants], _foreign[program]
    if not foreign:
        return program.walk(inputs, constants, _apply)
    return program.walk(inputs, constants, lambda step, x: (_by_jax if id(step) in foreign else _apply)(step, x))


def _foreign_steps(program: Program) -> set[int]:
    """Those that the rules here would get wrong: on complex numbers or keys, say, or a `while` under a `vmap`."""
    found = set[int]()

    def types_after(step: Operation, operands: list[ArrayType]) -> list[ArrayType]:
        plain = all(isinstance(x.dtype, np.dtype) and x.dtype.kind in "biuf" for x in (*operands, *step.results))
        if not plain or (step.name == "while" and step.settings.values["cond_jaxpr"].out_avals[0].shape):
            found.add(id(step))
        return list(step.results)

    program.walk(program.inputs, [ArrayType.of(np.asarray(x)) for x in program.constants], types_after)
    return found


def _apply(step: Operation, values: Blocks) -> Blocks:
    name = step.name
    if name in ELEMENTWISE:
        return [ELEMENTWISE[name](*values)]  # type: ignore[list-item]
    if name in WITH_PARAMETERS:
        made = WITH_PARAMETERS[name](*values, **step.settings.values)
        return made if isinstance(made, list) else [made]  # type: ignore[list-item]
    if name in BODIES:
        return _run(step.settings.programs[BODIES[name]][0], values)
    return _STRUCTURED.get(name, _by_jax)(step, values)


def _some(values: Sequence[Block], lanes: Integers) -> Blocks:
    return [x if x.shape[-1] == 1 else x[..., lanes] for x in values]


def _while(step: Operation, values: Blocks) -> Blocks:
    (test,), (body,) = step.settings.programs["cond_jaxpr"], step.settings.programs["body_jaxpr"]
    tested = step.settings.values["cond_nconsts"]
    fixed = tested + step.settings.values["body_nconsts"]
    given, state, width = values[:fixed], values[fixed:], count_lanes(values)
    lanes, final = np.arange(width), None
    for _ in paced(range(sys.maxsize), open_ended=True):
        (going,) = _run(test, [*given[:tested], *state])
        if not going.all():
            if final is None and not going.any():
                return state
            final, going = (
                final or [np.empty((*x.shape[:-1], width), x.dtype) for x in state],
                widened(going, len(lanes)),
            )
            for whole, x in zip(final, _some(state, np.flatnonzero(~going)), strict=True):
                whole[..., lanes[~going]] = x
            if not going.any():
                break
            given, state, lanes = _some(given, kept := np.flatnonzero(going)), _some(state, kept), lanes[kept]
        state = _run(body, [*given[tested:], *state])
    return final or state


def _cond(step: Operation, values: Blocks) -> Blocks:
    branches = step.settings.programs["branches"]
    return in_groups(lambda i, part: _run(branches[int(i)], part), np.clip(values[0], 0, len(branches) - 1), values[1:])


def _scan(step: Operation, values: Blocks) -> Blocks:
    settings, (body,) = step.settings.values, step.settings.programs["jaxpr"]
    fixed, carried = _scan_counts(step)
    given, state, items = values[:fixed], values[fixed : fixed + carried], values[fixed + carried :]
    if not settings["length"]:
        return [*state, *(np.empty((*shape, 1), dtype) for shape, dtype in step.results[carried:])]
    if items and not carried:
        return _side_by_side(body, given, items)
    order, rows = range(settings["length"])[:: -1 if settings["reverse"] else 1], {}
    for k in paced(order):
        results = _run(body, [*given, *state, *(x[k] for x in items)])
        state, rows[k] = results[:carried], results[carried:]
    return [*state, *(np.stack(equally_wide(column)) for column in zip(*map(rows.get, sorted(rows)), strict=True))]


def _scan_counts(step: Operation) -> tuple[int, int]:
    """How many of a scan's operands are constant, and how many are carried."""
    settings = step.settings.values
    if "num_consts" in settings:
        return settings["num_consts"], settings["num_carry"]
    constant, carried, _ = settings["ft_in"].unpack()
    return len(constant), len(carried)


def _side_by_side(body: Program, given: Blocks, items: Blocks) -> Blocks:
    """A map over items, with a lane for each item in each lane."""
    length, width = len(items[0]), count_lanes([*given, *items])

    def part(numbers: Integers) -> Blocks:
        item, lane = np.divmod(numbers, width)
        chosen = [np.moveaxis(x[item, ..., lane % x.shape[-1]], 0, -1) for x in items]
        return [widened(x, len(numbers)) for x in _run(body, [*_some(given, lane), *chosen])]

    results = in_parts(part, np.arange(length * width), lanes_at_once(body))
    return [np.moveaxis(x.reshape(*x.shape[:-1], length, width), -2, 0) for x in results]


@functools.lru_cache(maxsize=1024)
def lanes_at_once(program: Program) -> int:
    """How many lanes a program may have without taking much memory."""
    arrays = [*program.inputs, *(result for step in program.steps for result in step.results)]
    return MOST_NUMBERS // max(1, *(math.prod(array.shape) for array in arrays))


def _by_jax(step: Operation, values: Blocks) -> Blocks:
    """A step that has no rule here is left to JAX, which compiles it alone, for a few widths. Keys stay its arrays."""
    width = count_lanes(values)
    lanes = np.arange(4 ** math.ceil(math.log(width, 4))) % width
    with jax.ensure_compile_time_eval(), on_jax():
        each = jax.vmap(step.apply, in_axes=-1, out_axes=-1, axis_size=len(lanes))
        results = each([x[..., lanes % x.shape[-1]] for x in values])
        return [(np.asarray(x) if isinstance(x.dtype, np.dtype) else x)[..., :width] for x in results]


def _pointwise(step: Operation, values: Blocks) -> Blocks:
    results = step.settings.values["function"](equally_wide(values))
    return [x.astype(kind.dtype, copy=False) for x, kind in zip(results, step.results, strict=True)]


def _callback(step: Operation, values: Blocks) -> Blocks:
    """One that takes further first axes is given the lanes there."""
    if step.settings.values["vmap_method"] != "broadcast_all" or not values:
        return _by_jax(step, values)
    results = step.settings.values["callback"](*(np.moveaxis(x, -1, 0) for x in equally_wide(values)))
    return [np.moveaxis(np.asarray(x), 0, -1) for x in results]


_STRUCTURED: dict[str, Callable[[Operation, Blocks], Blocks]] = {
    "while": _while,
    "cond": _cond,
    "scan": _scan,
    "pointwise": _pointwise,
    "pure_callback": _callback,
    "kernel_boundary": lambda _, values: values[:1],
    "device_put": lambda _, values: values,
    "probe": lambda *_: [np.zeros(1, bool)],
}
