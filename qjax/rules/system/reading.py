"""All that is known of a system before its rates: its variables, and its tables at any truncations, kept for reuse."""

import contextlib
import functools
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from qjax.backend.arrays import on_numpy, xp
from qjax.backend.caches import keep
from qjax.backend.jaxprs.program import ArrayType, digest_of, digest_text
from qjax.backend.shapes import Integers
from qjax.core.record import Record
from qjax.rules.chain.declaration import expectations_of
from qjax.rules.clocks import Clocks
from qjax.rules.landmarks import landmarks_of
from qjax.rules.readings import RuleReading, Shapes
from qjax.rules.rewards import Reward, expected_reward
from qjax.rules.system.calling import RuleError, explaining, made_up
from qjax.rules.system.exploration import explore
from qjax.rules.system.lines import LineCensus, Lines
from qjax.rules.system.one_state import require_each_state_alone, spread_over
from qjax.rules.system.staging import SystemStaging
from qjax.rules.system.stand_ins import StandIn
from qjax.rules.system.table import Excerpt, Rulebook, SystemTable
from qjax.rules.system.variables import checked_variables
from qjax.rules.table import Positions, Table, TooManyStates, Truncation

FIRST_STATES = 4096  # in the first table, from the unbounded variables alone
DEEPEST_FIRST = 32  # enough for a load of about 0.35
SAMPLED_STATES, MOST_SAMPLES = 4096, 8  # of a table, and of how many, if the rules must be tried at each call
NEAR, FAR = 4096, 2**30  # rules are tried at each value of an unbounded variable up to the first, and at some beyond

T = TypeVar("T", SystemTable, Excerpt)


class StateSpace(RuleReading):
    """The states of the systems that share their class, integers and options.

    Attributes:
        unbounded: the numbers of the variables that are.
    """

    def __init__(self, layout: PyTreeDef, shapes: Shapes, dtype: np.dtype) -> None:
        super().__init__(layout, shapes, dtype)
        build = functools.partial(jax.tree.unflatten, layout)
        self._made_up = build([StandIn(x) for x in made_up(shapes)])
        with self.calling_rules(), explaining("variables"):
            given = self._made_up.variables()
        self.clocks = Clocks(self.blank)
        staging, shapes = (
            SystemStaging(self.blank, checked_variables(given), self.clocks),
            (*shapes, *self.clocks.shapes),
        )
        expected = tuple(expected_reward(type(self.blank), name) for name in expectations_of(type(self.blank)))
        with self.calling_rules(), _on_plain_numbers():
            lines = Lines(self._made_up, staging)
        self.rules = Rulebook(build, [ArrayType(shape, dtype) for shape in shapes], staging, lines, expected, dtype)
        self.variables, self._made_up_inputs = staging.variables, [StandIn(x) for x in made_up(shapes)]
        self.unbounded = [i for i, variable in enumerate(self.variables) if variable.values is None]
        depth = int(np.clip(round(FIRST_STATES ** (1 / max(len(self.unbounded), 1))), 3, DEEPEST_FIRST))
        self.first_truncation: Truncation = (depth,) * len(self.unbounded)
        self._start = np.zeros((len(self.variables), 1), int)
        self._samples: deque[tuple[Positions, str]] = deque(maxlen=MOST_SAMPLES)
        self._refusals: dict[Hashable, str] = {}
        self._readings: dict[Hashable, tuple[Callable[[StateSpace], Excerpt | None], str]] = {}

    def inputs(self, tile: Record) -> list[Array]:
        """Those of its tables."""
        return jax.tree.leaves(tile) + self.clocks.values(tile)

    def table(self, truncation: Sequence[int] | None = None, starts: Positions | None = None) -> SystemTable:
        """The states that `starts` lead to, within a truncation. By default it is the first."""
        truncation = self.first_truncation if truncation is None else tuple(map(int, truncation))
        starts = self._start if starts is None else starts
        table = self._keeping(key := (truncation, starts.tobytes()), lambda: self._explored(truncation, starts))
        self._readings[key] = (lambda other: other.table(truncation, starts).excerpt), table.excerpt.digest
        return table

    def excerpt(self, key: Hashable, states: Callable[[], Positions]) -> Excerpt | None:
        """The rules at states that may not be reachable, or None if they fail there."""
        excerpt = None
        with contextlib.suppress(RuleError):
            excerpt = self._keeping(key, lambda: self.rules.read(states()))
        self._readings[key] = (lambda other: other.excerpt(key, states)), excerpt.digest if excerpt else ""
        return excerpt

    def _passes_its_samples(self) -> bool:
        if StateSpace(self.layout, self.shapes, self.dtype)._outline != self._outline:
            return False
        return all(self.rules.read(states).digest == digest for states, digest in list(self._samples))

    def _takes_over(self, again: "StateSpace") -> bool:
        readings = list(self._readings.values())
        if again._outline != self._outline or any(getattr(read(again), "digest", "") != x for read, x in readings):
            return False
        self._refusals, self._samples = again._refusals, again._samples
        return True

    @property
    def _outline(self) -> tuple[object, ...]:
        values = [x.values.tolist() if isinstance(x.values, np.ndarray) else x.values for x in self.variables]
        return [x.name for x in self.variables], digest_text(values), self.rules.expectations, *self.rules.lines.outline

    def _explored(self, truncation: Truncation, starts: Positions) -> SystemTable:
        if refusal := self._refusals.get((truncation, starts.tobytes())):
            raise TooManyStates(refusal)
        tops = np.array([0 if x.values is None else x.size - 1 for x in self.variables])
        tops[self.unbounded] = truncation
        with _on_plain_numbers():
            try:
                states = explore(
                    functools.partial(self.rules.firings, self._made_up_inputs), self.variables, starts, tops
                )
            except TooManyStates as error:
                self._refusals[truncation, starts.tobytes()] = str(error)
                raise
        self.require_each_state_alone(states)
        if truncation == self.first_truncation and starts is self._start:
            with _on_plain_numbers():
                self.rules.lines.doubt(self._made_up, states)
        table = SystemTable(self.rules.read(states), tops)
        if len(table.strays) and not any(self.shapes):  # an array may hold a 0 to stop it
            leaves = [x[..., None] for x in made_up([kind.shape for kind in self.rules.types])]
            if fault := table.fault_in(1.0 * (table.written_rates(leaves) > 0)):  # type: ignore[arg-type]
                raise fault
        return table

    def require_each_state_alone(self, states: Positions) -> None:
        """Raise if a rule mixes some of these states."""
        with _on_plain_numbers():
            require_each_state_alone(self._made_up, self.variables, self.rules.methods, states)

    def census(self, table: Table, line: str) -> LineCensus:
        """Of a table whose states all take time."""

        def counted() -> LineCensus:
            with self.calling_rules(), _on_plain_numbers():
                serving = self.rules.lines.serving(self._made_up, table.states)[line]
            with on_numpy():
                inputs = [x.value[..., None] for x in self._made_up_inputs]
                rates = np.nan_to_num(table.values(inputs, np.zeros(1)).rates, nan=1.0)  # type: ignore[arg-type]
                return LineCensus(table, self.rules.lines, line, serving, xp.asarray(rates))

        return keep((table, line), counted)

    def _keeping(self, key: Hashable, make: Callable[[], T]) -> T:
        def sampled() -> T:
            with self.calling_rules():
                made = make()
            with self.calling_rules():  # only now is it known all that they lead to
                if self.needs_samples:
                    some = spread_over(made.states, SAMPLED_STATES)
                    self._samples.append((some, self.rules.read(some).digest))
            return made

        return keep((self, key), sampled)

    @property
    def flows(self) -> tuple[str, ...]:
        """The names of the moves."""
        return tuple(self.table().flows)

    @property
    def rewards(self) -> Sequence[Reward]:
        return self.table().rewards

    def far_levels(self, near: int) -> Integers:
        """Every level up to `near`; then some in each doubling, and those about each whole number in the rules."""
        marks = [n + step for n in landmarks_of(self.blank).numbers if near < n < FAR for step in (-1, 0, 1)]
        rungs = np.geomspace(near, FAR, 64).astype(int)
        return np.unique(np.concatenate([np.arange(near), rungs, np.array(sorted(marks)[:near], int)]))

    @functools.cached_property
    def digest(self) -> str:
        """Of what the rules compute in the first table, and on some rays from it. It is the same in every process."""
        table, levels = self.table(), self.far_levels(NEAR)

        def rays(moved: list[int]) -> Positions:
            some = table.states[:, np.unique(np.linspace(0, table.size - 1, 16).astype(int))]
            states = np.tile(some, len(levels))
            states[moved] += levels.repeat(some.shape[1])
            return states

        directions = [[axis] for axis in self.unbounded] + [self.unbounded] * (len(self.unbounded) > 1)
        far = [self.excerpt(("rays", *moved), functools.partial(rays, moved)) for moved in directions]
        return digest_of((self._outline, table.excerpt.digest, [x and x.digest for x in far]))


@contextlib.contextmanager
def _on_plain_numbers() -> Iterator[None]:
    """For calling the rules with made-up parameters, whatever the caller is tracing or has set."""
    with jax.ensure_compile_time_eval(), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


space_of, space_of_tile = StateSpace.of, StateSpace.of_tile
