"""Users' rules and costs, recorded in a form that can be compared, cut down, and split at its kinks.

Two functions that differ only in their numbers give programs of equal structure, so changing a price does not compile
again. Values that a function closes over become leaves, so its results can be differentiated in them.
"""

import functools
import hashlib
import operator
import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var, jaxpr_as_fun

from qjax.backend.dual import Value
from qjax.backend.jaxprs.own_rules import Function, has_own_jvp, in_forward_mode, transposed, with_slopes

OWN_RULES = "+rules"  # ends the digest of code in which a user gives a derivative rule
PLAIN_POWERS = "+powers"  # and that of rules in which a power of the level was read as arithmetic
OPAQUE = "+opaque"  # and that of code that calls back to Python, which a digest cannot see into
MARKS = OWN_RULES, PLAIN_POWERS, OPAQUE  # qjax 0.1.0 gave such code another digest
MAX_KINKS = 4  # each doubles the work of a search; further ones are left as they are

Slot = tuple[str, int]  # the nth "input", "constant" or "result"

ARITHMETIC: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "integer_pow": lambda x, y: x**y,
}
BODIES = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_PIECEWISE_LINEAR = {"max", "min", "convert_element_type"}


class ArrayType(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, array: Value) -> "ArrayType":
        return cls(array.shape, array.dtype)


class Settings:
    """The parameters of a primitive. Jaxprs among them are compared by what they compute, and not by identity.

    A function that has a user's derivative rule also counts by what that `rule` computes.
    """

    def __init__(self, values: Mapping[str, Any], rule: object = None) -> None:
        self.values, self.rule = values, rule

    @functools.cached_property
    def programs(self) -> dict[str, list["Program"]]:
        """The jaxprs, by name."""
        listed = {name: x if isinstance(x, tuple) else (x,) for name, x in self.values.items()}
        return {name: list(map(from_jaxpr, xs)) for name, xs in listed.items() if xs and all(map(_is_jaxpr, xs))}

    @functools.cached_property
    def key(self) -> tuple[object, ...]:
        """JAX's own derivative rules never change, and count by the name and the body of their function."""
        rules = ("_fun", "_thunk", "bwd", "out_trees")
        plain = {name: x for name, x in self.values.items() if not name.endswith(rules)}
        plain |= {OWN_RULES: self.rule} if self.rule else {}
        return tuple((plain | {name: tuple(x.key for x in xs) for name, xs in self.programs.items()}).items())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Settings) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __repr__(self) -> str:
        return repr(self.key)


NO_SETTINGS = Settings({})


class Operation(NamedTuple):
    """One step of a program. With no `primitive` it is `ARITHMETIC`, which applies to arrays of any kind."""

    name: str
    primitive: Primitive | None
    settings: Settings
    operands: tuple[Slot, ...]
    results: tuple[ArrayType, ...]
    kink: bool = False

    def apply(self, values: Sequence[Value]) -> list[Value]:
        if self.primitive is None:
            return [ARITHMETIC[self.name](*values, **self.settings.values)]
        made = self.primitive.bind(*values, **self.primitive.get_bind_params(dict(self.settings.values)))
        return made if self.primitive.multiple_results else [made]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Program:
    """A function from a list of arrays to a list of arrays."""

    constants: list[Array]
    inputs: tuple[ArrayType, ...] = field(metadata={"static": True})
    steps: tuple[Operation, ...] = field(metadata={"static": True})
    outputs: tuple[Slot, ...] = field(metadata={"static": True})

    @functools.cached_property
    def key(self) -> tuple[object, ...]:
        """Equal for two programs just if they compute the same. Its constants must not be traced."""
        numbers = tuple((x.shape, x.dtype.name, x.tobytes()) for x in map(np.asarray, self.constants))
        return self.inputs, self.steps, self.outputs, numbers

    @functools.cached_property
    def is_arithmetic(self) -> bool:
        return all(step.primitive is None for step in self.steps)

    @property
    def kinks(self) -> int:
        """How many of its `max`, `min` and `abs` operations can be held to one side."""
        return sum(step.kink for step in self.steps)

    def opened(self) -> tuple["Program", list[Array]]:
        """With the constants that JAX is tracing as further inputs; and those."""
        traced = {n: x for n, x in enumerate(self.constants) if isinstance(x, jax.core.Tracer)}
        places = {("constant", n): ("input", len(self.inputs) + k) for k, n in enumerate(traced)}

        def moved(slots: tuple[Slot, ...]) -> tuple[Slot, ...]:
            return tuple(places.get(slot, slot) for slot in slots)

        constants = [np.zeros(()) if n in traced else x for n, x in enumerate(self.constants)]
        steps = tuple(step._replace(operands=moved(step.operands)) for step in self.steps)
        inputs = *self.inputs, *map(ArrayType.of, traced.values())
        return Program(constants, inputs, steps, moved(self.outputs)), list(traced.values())  # type: ignore[arg-type]

    @property
    def callbacks(self) -> tuple[Hashable, ...]:
        """Its calls of work that is done on NumPy in either engine. A digest cannot see what they compute."""
        inner = (x for step in self.steps for programs in step.settings.programs.values() for x in programs)
        own = (step.settings.values["callback"] for step in self.steps if step.name == "pure_callback")
        return *own, *(callback for x in inner for callback in x.callbacks)

    def inputs_read(self) -> list[int]:
        slots = {*self.outputs, *(slot for step in self.steps for slot in step.operands)}
        return sorted(n for kind, n in slots if kind == "input")

    def __call__(self, inputs: Sequence[Value]) -> list[Value]:
        return self.walk(inputs, self.constants, Operation.apply)

    def walk(
        self,
        inputs: Sequence[Value],
        constants: Sequence[Value],
        apply: Callable[[Operation, list[Value]], list[Value]],
    ) -> list[Value]:
        """The outputs, for values of any kind to which `apply` can apply a step."""
        results: list[Value] = []
        slots = {"input": inputs, "constant": constants, "result": results}
        for step in self.steps:
            results += apply(step, [slots[kind][n] for kind, n in step.operands])
        return [slots[kind][n] for kind, n in self.outputs]

    def held(self, inputs: Sequence[Array], sides: Array) -> tuple[list[Array], list[Array]]:
        """The outputs with each kink held to side +1 or −1, or left free by 0; and by how much each side is right.

        With every side held the function is smooth, and equals the original wherever no margin is negative.
        """
        margins: list[Array] = []

        def apply(step: Operation, values: list[Array]) -> list[Array]:
            if not step.kink:
                return step.apply(values)
            first, second = values if len(values) == 2 else (values[0], -values[0])
            side, lead = sides[len(margins)], second - first if step.name == "min" else first - second
            margins.append(side * lead)
            return [jnp.where(jnp.where(side == 0, lead >= 0, side > 0), first, second)]

        return self.walk(inputs, self.constants, apply), margins

    def taking(self, kept: Sequence[int]) -> "Program":
        """The same program with only these inputs, which must include all that it reads."""

        def moved(slots: tuple[Slot, ...]) -> tuple[Slot, ...]:
            return tuple((kind, kept.index(n) if kind == "input" else n) for kind, n in slots)

        steps = tuple(step._replace(operands=moved(step.operands)) for step in self.steps)
        return Program(self.constants, tuple(self.inputs[n] for n in kept), steps, moved(self.outputs))

    def giving(self, output: int) -> "Program":
        """The part of the program that one output needs. Each use of a constant gets its own."""
        part, placed = Recorder(self.inputs), dict[int, Slot]()

        def place(slot: Slot) -> Slot:
            kind, n = slot
            if kind != "result":
                return slot if kind == "input" else part.constant(self.constants[n])
            if n not in placed:
                step, first = self._makers[n]
                placed.update(enumerate(part.add(step._replace(operands=tuple(map(place, step.operands)))), first))
            return placed[n]

        return part.finished([place(self.outputs[output])])

    @functools.cached_property
    def _makers(self) -> list[tuple[Operation, int]]:
        """For each result, the step that makes it, and the number of that step's first."""
        makers: list[tuple[Operation, int]] = []
        for step in self.steps:
            makers += [(step, len(makers))] * len(step.results)
        return makers


class Recorder:
    """Builds a program, step by step."""

    def __init__(self, inputs: Sequence[ArrayType]) -> None:
        self.inputs, self.constants, self.steps = tuple(inputs), list[Array](), list[Operation]()
        self._varies: list[bool] = []  # for each result, whether it depends on an input

    def constant(self, value: Value) -> Slot:
        self.constants.append(value)
        return "constant", len(self.constants) - 1

    def add(self, step: Operation) -> list[Slot]:
        self.steps.append(step)
        self._varies += [self._depends(step.operands)] * len(step.results)
        return [("result", n) for n in range(len(self._varies) - len(step.results), len(self._varies))]

    def finished(self, outputs: Sequence[Slot]) -> Program:
        return Program(self.constants, self.inputs, tuple(self.steps), tuple(outputs))

    def copy(
        self, closed: ClosedJaxpr | Jaxpr, inputs: Sequence[Slot], opens: Callable[[JaxprEqn], bool], kinks: bool
    ) -> list[Slot]:
        """Add a jaxpr's steps, and those of the calls that it `opens`. Returns where its outputs are."""
        jaxpr, tables = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        slots |= {name: self._number(x, name) for name, x in zip(jaxpr.constvars, tables, strict=True)}

        def find(atoms: Sequence[Var | Literal]) -> list[Slot]:
            return [self._number(atom.val, atom) if isinstance(atom, Literal) else slots[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            operands, primitive = find(equation.invars), equation.primitive
            if opens(equation):
                body = equation.params[BODIES[primitive.name]]
                results = self.copy(body, operands, opens, kinks and _is_piecewise_linear(equation))
            else:
                step = _operation(equation)._replace(operands=tuple(operands))
                results = self.add(step._replace(kink=kinks and self._is_kink(step)))
            slots.update(zip(equation.outvars, results, strict=True))
        return find(jaxpr.outvars)

    def _number(self, value: Value, atom: Var | Literal) -> Slot:
        """A key of `jax.random` is kept as its plain numbers."""
        dtype = ArrayType.of(atom.aval).dtype
        if isinstance(value, jax.core.Tracer):
            return self.constant(value)
        if not jnp.issubdtype(dtype, jax.dtypes.prng_key):
            return self.constant(np.asarray(value, dtype))
        with jax.ensure_compile_time_eval():
            numbers, generator = np.asarray(jax.random.key_data(value)), jax.random.key_impl(value)
        wrap = jaxpr_of(lambda x: [jax.random.wrap_key_data(x[0], impl=generator)], [ArrayType.of(numbers)])
        return self.copy(wrap, [self.constant(numbers)], is_transparent, False)[0]

    def _depends(self, operands: Sequence[Slot]) -> bool:
        return any(kind == "input" or (kind == "result" and self._varies[n]) for kind, n in operands)

    def _is_kink(self, step: Operation) -> bool:
        if step.name not in ("max", "min", "abs") or not self._depends(step.operands):
            return False
        shape, dtype = step.results[0]
        return not shape and dtype.kind == "f" and sum(other.kink for other in self.steps) < MAX_KINKS


def _operation(equation: JaxprEqn) -> Operation:
    """Without its operands. A function with a rule for reverse mode becomes one with a rule for forward mode."""
    inputs, results = ([ArrayType.of(name.aval) for name in names] for names in (equation.invars, equation.outvars))
    step = Operation(equation.primitive.name, equation.primitive, Settings(equation.params), (), tuple(results))
    if step.name != "custom_vjp_call" and not has_own_jvp(equation):
        return step
    free = range(equation.params["num_consts"], len(inputs))
    moving = [i for i in free if jnp.issubdtype(inputs[i].dtype, jnp.floating)]
    wider = [*inputs, *(inputs[i] for i in moving)]
    if step.name == "custom_jvp_call":
        return step._replace(settings=Settings(equation.params, _computed_by(with_slopes(step.apply, moving), wider)))
    slopes = transposed(step.apply, moving)

    def rewritten(given: Sequence[Array]) -> list[Array]:
        """The rule may call the function again."""
        return from_jaxpr(jaxpr_of(slopes, wider))(given)

    body = jaxpr_as_fun(equation.params["call_jaxpr"])
    (call,) = jaxpr_of(in_forward_mode(lambda given: body(*given), rewritten, moving), inputs).eqns
    return Operation(
        call.primitive.name, call.primitive, Settings(call.params, _computed_by(slopes, wider)), (), step.results
    )


def _computed_by(rule: Function, inputs: Sequence[ArrayType]) -> object:
    """JAX traces a derivative rule, and so reads its globals, only when a slope is asked for. This does it at once."""
    try:
        return from_jaxpr(jaxpr_of(rule, inputs), opens=lambda equation: equation.primitive.name in BODIES).key
    except Exception:  # a rule may fail in any way, which does no harm until a slope is asked for
        return "no slopes"


def _is_jaxpr(value: object) -> bool:
    return isinstance(value, ClosedJaxpr | Jaxpr)


def _leaves(equation: JaxprEqn) -> Iterator[str]:
    """The names of the primitives under a call."""
    if equation.primitive.name not in BODIES:
        yield equation.primitive.name
        return
    for inner in equation.params[BODIES[equation.primitive.name]].eqns:
        yield from _leaves(inner)


def _is_piecewise_linear(equation: JaxprEqn) -> bool:
    """Whether a call is one such as `clip` or `relu`, whose kinks are as good as the user's own."""
    names = set(_leaves(equation))
    return names <= _PIECEWISE_LINEAR and not names.isdisjoint(("max", "min"))


def is_transparent(equation: JaxprEqn) -> bool:
    """Whether a call may be replaced by its body. A function keeps its derivative rule, unless it is like `relu`."""
    name = equation.primitive.name
    return name == "jit" or (name == "custom_jvp_call" and _is_piecewise_linear(equation) and not has_own_jvp(equation))


def from_jaxpr(
    closed: ClosedJaxpr | Jaxpr, *, kinks: bool = False, opens: Callable[[JaxprEqn], bool] = is_transparent
) -> Program:
    recorder = Recorder([ArrayType.of(name.aval) for name in getattr(closed, "jaxpr", closed).invars])
    return recorder.finished(recorder.copy(closed, [("input", n) for n in range(len(recorder.inputs))], opens, kinks))


def digest_text(plain_data: object) -> str:
    """A `repr` without the addresses, which differ from one process to the next."""
    return re.sub(r" at 0x\w+", "", repr(plain_data))


def digest_of(plain_data: object) -> str:
    """Of the `key` of a program, say."""
    text = digest_text(plain_data)
    marks = (mark for mark in MARKS if mark in text or (mark == OPAQUE and "pure_callback" in text))
    return hashlib.sha256(text.encode()).hexdigest()[:16] + "".join(marks)


def jaxpr_of(function: Callable[[list[Array]], Sequence[Value]], inputs: Sequence[ArrayType]) -> ClosedJaxpr:
    """A function of arrays of these types, traced."""
    return jax.make_jaxpr(function)([jax.ShapeDtypeStruct(*one) for one in inputs])
