"""A system's rules, read at concrete states: source, target, rate and name of each move, and each state's rewards."""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from qjax.backend import dual
from qjax.backend.arrays import is_direct, on_jax, on_numpy, stop_gradient, xp
from qjax.backend.derivatives import by_forward_jacobian
from qjax.backend.jaxprs.interpreter import over_lanes
from qjax.backend.jaxprs.program import OWN_RULES, ArrayType, Program, digest_text, from_jaxpr, jaxpr_of
from qjax.backend.shapes import Flags, Floats, Integers, Lanes
from qjax.markov.clocks.graph import ClockedGraph, Timer
from qjax.markov.reachability import closed_classes
from qjax.rules.censoring import CensoredTable
from qjax.rules.clocks import Clash, Clock
from qjax.rules.rewards import Expected
from qjax.rules.system.calling import Firing, HasMoves, RuleError, outcomes, rate_complaint, reward_of
from qjax.rules.system.exploration import codes_of, find
from qjax.rules.system.lines import Lines
from qjax.rules.system.measures import rewards_of
from qjax.rules.system.staging import SystemStaging
from qjax.rules.system.stand_ins import StandIn, Term, is_plain, value_of
from qjax.rules.system.variables import States, StateVariable, name_values
from qjax.rules.table import Positions, Table, TableValues

ByMove = Float[Array, "moves lanes"]
ByState = Float[Array, "states lanes"]

_WRAPPING = "mul", "integer_pow", "square"  # on JAX's integers these overflow in silence


@dataclass(frozen=True)
class Rulebook:
    """A system with its integers and options, for all the values of its real parameters.

    Attributes:
        build: makes the system from its leaves, with which the inputs begin.
        types: of the inputs.
    """

    build: Callable[[Sequence[Term]], HasMoves]
    types: list[ArrayType]
    staging: SystemStaging
    lines: Lines
    declared: tuple[Expected, ...]
    dtype: np.dtype

    @property
    def variables(self) -> tuple[StateVariable, ...]:
        return self.staging.variables

    def system(self, inputs: Sequence[Term]) -> HasMoves:
        return self.build(inputs[: len(inputs) - len(self.staging.clocks.shapes)])

    def firings(self, inputs: Sequence[Term], states: Positions, floats: Container[str] = ()) -> list[Firing]:
        written = outcomes(system := self.system(inputs), self.variables, states, floats=floats)
        return self.staging.staged(written, system, states, inputs)

    @property
    def methods(self) -> tuple[str, ...]:
        """The expectations that the system declares."""
        return tuple(reward.name for reward in self.declared)

    @property
    def expected(self) -> tuple[Expected, ...]:
        return *self.declared, *(Expected(name, "") for name in self.lines.terms)

    @property
    def expectations(self) -> tuple[str, ...]:
        return tuple(reward.name for reward in self.expected)

    def read(self, states: Positions) -> "Excerpt":
        try:
            excerpt = self._read(states, contextlib.nullcontext())
        except RuleError:  # jax.numpy may have been called on the state alone, and must then give plain numbers
            return self._read(states, jax.ensure_compile_time_eval())
        floats, names = set[str](), [variable.name for variable in self.variables]
        for more in [set(names), *({name} for name in names)]:  # one at a time, if some are needed as indices
            if more - floats and _may_wrap(excerpt.program):
                with contextlib.suppress(RuleError):
                    excerpt = self._read(states, contextlib.nullcontext(), floats=floats | more)
                    floats |= more
        return excerpt

    def _read(
        self, states: Positions, context: contextlib.AbstractContextManager[object], *, floats: Container[str] = ()
    ) -> "Excerpt":
        found: list[Firing] = []

        def values(tracers: list[Array]) -> list[Term]:
            system = self.system(inputs := [StandIn(x) for x in tracers])
            with context:
                found.extend(self.firings(inputs, states, floats))
                terms = [outcome.rate for outcome in found]
                terms += [reward_of(system, name, self.variables, states, floats=floats) for name in self.methods]
                terms += self.lines.amounts(system, found, states)
            return [(x if is_plain(x) else value_of(x)).astype(self.dtype) for x in terms]

        with on_jax(), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            program = from_jaxpr(jaxpr_of(values, self.types))
        for outcome in found:
            outcome.move.rate = None
        return Excerpt(self, states, [outcome._replace(rate=None) for outcome in found], program)


def _may_wrap(program: Program) -> bool:
    return any(step.name in _WRAPPING and step.results[0].dtype.kind == "i" for step in program.steps)


@dataclass(frozen=True, eq=False)
class Excerpt:
    """The rules at some states. The `program` takes the leaves, and gives the rates and then the expectations."""

    rules: Rulebook
    states: Positions
    outcomes: list[Firing]
    program: Program

    def values(self, leaves: Sequence[Array], lanes: Lanes) -> tuple[ByMove, dict[str, ByState]]:
        """The rates, move by move in the order of its `rows`; and the expectations. It serves both engines."""
        size, width = self.states.shape[1], len(lanes)
        results = over_lanes(self.program, list(leaves))
        results = [x.reshape(size if whole else 1, -1) for x, whole in zip(results, self._by_state, strict=True)]
        results = [x.astype(float) if is_direct() else xp.asarray(x) for x in results]
        rates = [
            xp.broadcast_to(x if len(x) == 1 else x[outcome.rows], (len(outcome.rows), width))
            for x, outcome in zip(results, self.outcomes, strict=False)
        ]
        rewards = (xp.broadcast_to(x, (size, width)) for x in results[len(rates) :])
        none = xp.zeros((0, width), lanes.dtype)
        return xp.concatenate([none, *rates]), dict(zip(self.rules.expectations, rewards, strict=True))

    @property
    def nbytes(self) -> int:
        return 2 * self.states.nbytes + 8 * (3 + len(self.states)) * len(self.source)

    @functools.cached_property
    def _by_state(self) -> list[bool]:
        program = self.program
        constants = [np.shape(x) for x in program.constants]
        shapes = program.walk([x.shape for x in program.inputs], constants, lambda s, _: [x.shape for x in s.results])
        return list(map(bool, shapes))

    @functools.cached_property
    def source(self) -> Integers:
        return np.concatenate([np.zeros(0, int), *(outcome.rows for outcome in self.outcomes)])

    @functools.cached_property
    def firsts(self) -> Integers:
        """Where each outcome's moves begin, and where the last one's end."""
        return np.cumsum([0, *(len(outcome.rows) for outcome in self.outcomes)])

    @functools.cached_property
    def flows(self) -> dict[str, Integers]:
        """By name, the moves that have it."""
        named = [(x.move.name, np.arange(*self.firsts[i : i + 2])) for i, x in enumerate(self.outcomes)]
        return {name: np.concatenate([moves for other, moves in named if other == name]) for name, _ in named if name}

    def marked(self, test: Callable[[Firing], object]) -> Flags:
        """The moves whose outcome passes a test."""
        return np.array([bool(test(outcome)) for outcome in self.outcomes], bool).repeat(np.diff(self.firsts))

    def timer(self, clock: Clock) -> Timer:
        rings = self.marked(lambda firing: firing.clock == clock.name)
        return Timer(rings, self.marked(lambda firing: firing.move.name in clock.restarted_by), clock.resumes)

    @property
    def targets(self) -> Positions:
        return np.concatenate([self.states[:, :0], *(outcome.targets for outcome in self.outcomes)], axis=1)

    @functools.cached_property
    def digest(self) -> str:
        """Of what the rules compute here. It is the same in every process."""
        program, digest = self.program, hashlib.sha256()
        names: list[object] = [(x.move.name, len(x.rows), *filter(None, [x.clock])) for x in self.outcomes]
        names += map(tuple, self.rules.staging.clocks.general)
        digest.update((text := digest_text((names, program.inputs, program.steps, program.outputs))).encode())
        moves = [codes_of(x.targets) + x.rows for x in self.outcomes]
        for array in (codes_of(self.states), *moves, *program.constants):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()[:16] + (OWN_RULES if OWN_RULES in text else "")


class SystemTable(Table):
    """Its first states are those that it was explored from. It serves both engines.

    A move that would take an unbounded variable past its truncation takes it to the last value, so the rest of the move
    still happens. If there is no such state, it leads back to its source.

    Attributes:
        tops: by variable, the last position.
        strays: the moves that lead out of a variable's range, and so must have the rate 0.
        instant: the states that take no time.
    """

    def __init__(self, excerpt: Excerpt, tops: Integers) -> None:
        self.excerpt, self.variables, self.tops = excerpt, excerpt.rules.variables, tops
        self.states, self.source, targets = excerpt.states, excerpt.source, excerpt.targets
        self.flows, self._firsts = excerpt.flows, excerpt.firsts
        self.rewards = rewards_of(self.variables, self.flows, excerpt.rules.expected)
        self.sizes = self.states[[variable.is_number for variable in self.variables]].sum(axis=0, dtype=float)
        self.instant = excerpt.rules.staging.instant(self.states)
        self.timers = list(map(excerpt.timer, excerpt.rules.staging.clocks.general))

        stray, past = (targets < 0).any(axis=0), targets > tops[:, None]
        self.strays = np.flatnonzero(stray)
        self.overflows = {i: np.flatnonzero(past[i]) for i, x in enumerate(self.variables) if x.values is None}
        found = find(self.states, np.minimum(targets, tops[:, None]))
        self.target = np.where(found < 0, self.source, found)
        if ((found < 0) & ~stray & ~past.any(axis=0)).any():
            raise RuleError("moves(s) must give a state the same moves at every call, whatever else is in s")

    def values(self, inputs: Sequence[Array], lanes: Lanes) -> TableValues:
        # In reverse mode, a rate that is infinite in a state where it is ruled out would spoil every slope.
        rates, expectations = by_forward_jacobian(lambda given: self.excerpt.values(*given))((list(inputs), lanes))  # type: ignore[misc]
        allowed = self.allows(stop_gradient(rates))
        return TableValues(rates if is_direct() and allowed.all() else xp.where(allowed, rates, np.nan), expectations)

    @functools.cached_property
    def in_time(self) -> Table:
        """The table of the states that take time."""
        return CensoredTable(self, self.instant) if self.instant.any() else self

    @functools.cached_property
    def clocked(self) -> ClockedGraph:
        """It raises if two of the clocks run in one state."""
        clocks = self.excerpt.rules.staging.clocks.general
        graph = ClockedGraph(self.states, self.source, self.target, self.timers, self.instant)
        if found := graph.clash():
            raise Clash.at(f"the state {self.name(found[0])}", *(clocks[i].name for i in found[1:]))
        return graph

    def s(self) -> States:
        """The states, as a rule gets them."""
        return States(self.variables, self.states)

    def rule(self, move: int) -> object:
        return self.excerpt.outcomes[np.searchsorted(self._firsts, move, side="right") - 1].place

    def name(self, state: int) -> str:
        return name_values(self.variables, self.states[:, state])

    def allows(self, rates: ByMove) -> Array:
        """In each lane, whether every rate is a finite number at least 0, and no move strays."""
        return ((rates >= 0) & (rates < np.inf)).all(axis=0) & (rates[self.strays] == 0).all(axis=0)

    def fault(self, inputs: Sequence[Array]) -> RuleError | None:
        return self.fault_in(self.written_rates(inputs))

    def written_rates(self, inputs: Sequence[Array]) -> Floats:
        """At one point, whether they are allowed or not."""
        with on_numpy():
            return dual.plain(self.excerpt.values(inputs, np.zeros(1))[0])[:, 0]  # type: ignore[arg-type]

    def fault_in(self, rates: Floats) -> RuleError | None:
        """Of the first state that has a rate which is not allowed."""
        bad = ~((rates >= 0) & (rates < np.inf))
        bad[self.strays] |= rates[self.strays] != 0
        if not bad.any():
            return None
        move = min(np.flatnonzero(bad), key=self.source.__getitem__)
        number = np.searchsorted(self._firsts, move, side="right") - 1
        outcome, k = self.excerpt.outcomes[number], move - self._firsts[number]
        return RuleError(rate_complaint(outcome, self.variables, self.states, k, rates[move]))

    def split(self, moving: Flags | None = None) -> str:
        """If the start leads to two closed classes, by all the moves or by those that are `moving`: how, in words."""
        moves = np.arange(len(self.source)) if moving is None else np.flatnonzero(moving)
        classes = closed_classes(self.size, self.source[moves], self.target[moves])
        if classes.max() < 1:
            return ""
        first, second = (int(np.argmax(classes == k)) for k in (0, 1))
        entry = moves[(classes[self.target[moves]] == 1) & (classes[self.source[moves]] != 1)][0]
        place = self.rule(entry)
        return (
            f"the system has two closed classes, so its steady state is a matter of chance: neither of the states "
            f"({self.name(first)}) and ({self.name(second)}) leads to the other. From ({self.name(self.source[entry])})"
            f", {place} enters the second class for good"
        )
