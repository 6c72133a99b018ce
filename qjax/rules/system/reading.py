"""All that is known of a system before its rates: its variables, and its tables at any cuts, kept for reuse."""

import contextlib
import functools
import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from qjax.backend.arrays import on_numpy
from qjax.backend.jaxprs.program import ArrayType, digest_of, digest_text
from qjax.backend.shapes import Integers
from qjax.rules.chain.declaration import expectations_of
from qjax.rules.landmarks import landmarks_of
from qjax.rules.readings import RuleReading, Shapes
from qjax.rules.system.calling import RuleError, explaining, made_up
from qjax.rules.system.exploration import TooManyStates, explore
from qjax.rules.system.one_state import require_each_state_alone, spread_over
from qjax.rules.system.stand_ins import StandIn
from qjax.rules.system.table import Excerpt, Rulebook, TransitionTable
from qjax.rules.system.variables import Positions, checked_variables

FIRST_STATES = 4096  # in the first table, from the unbounded variables alone
DEEPEST_FIRST_CUT = 32  # enough for a load of about 0.35
MOST_KEPT = 2**21  # states, in the tables of all systems; each takes about a kilobyte
SAMPLED_STATES, MOST_SAMPLES = 4096, 8  # of a table, and of how many, if the rules must be tried at each call
NEAR, FAR = 4096, 2**30  # rules are tried at each value of an unbounded variable up to the first, and at some beyond

T = TypeVar("T", TransitionTable, Excerpt)
Cuts = tuple[int, ...]  # for each unbounded variable, its last value

_lock = threading.RLock()
_kept: OrderedDict[tuple["StateSpace", Hashable], TransitionTable | Excerpt] = OrderedDict()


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
        self.variables = checked_variables(given)
        types = [ArrayType(shape, dtype) for shape in shapes]
        self.rules = Rulebook(build, types, self.variables, expectations_of(type(self.blank)), dtype)
        self.unbounded = [i for i, variable in enumerate(self.variables) if variable.values is None]
        depth = int(np.clip(round(FIRST_STATES ** (1 / max(len(self.unbounded), 1))), 3, DEEPEST_FIRST_CUT))
        self.first_cuts: Cuts = (depth,) * len(self.unbounded)
        self._start = np.zeros((len(self.variables), 1), int)
        self._samples: deque[tuple[Positions, str]] = deque(maxlen=MOST_SAMPLES)
        self._refusals: dict[Hashable, str] = {}
        self._readings: dict[Hashable, tuple[Callable[[StateSpace], Excerpt | None], str]] = {}

    def table(self, cuts: Sequence[int] | None = None, starts: Positions | None = None) -> TransitionTable:
        """The states that `starts` lead to, with the unbounded variables cut there. By default it is the first."""
        cuts = self.first_cuts if cuts is None else tuple(map(int, cuts))
        starts = self._start if starts is None else starts
        table = self._keeping(key := (cuts, starts.tobytes()), lambda: self._explored(cuts, starts))
        self._readings[key] = (lambda other: other.table(cuts, starts).excerpt), table.excerpt.digest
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
        return [x.name for x in self.variables], digest_text(values), self.rules.expectations

    def _explored(self, cuts: Cuts, starts: Positions) -> TransitionTable:
        if refusal := self._refusals.get((cuts, starts.tobytes())):
            raise TooManyStates(refusal)
        tops = np.array([0 if x.values is None else x.size - 1 for x in self.variables])
        tops[self.unbounded] = cuts
        with _on_plain_numbers():
            try:
                states = explore(self._made_up, self.variables, starts, tops)
            except TooManyStates as error:
                self._refusals[cuts, starts.tobytes()] = str(error)
                raise
        self.require_each_state_alone(states)
        table = TransitionTable(self.rules.read(states), tops)
        if len(table.strays) and not any(kind.shape for kind in self.rules.types):  # an array may hold a 0 to stop it
            with on_numpy():
                leaves = [x[..., None] for x in made_up([kind.shape for kind in self.rules.types])]
                rates = np.asarray(table.values(leaves, np.zeros(1)).rates)[:, 0]  # type: ignore[arg-type]
            table.raise_for_rates(1.0 * (rates > 0))
        return table

    def require_each_state_alone(self, states: Positions) -> None:
        """Raise if a rule mixes some of these states."""
        with _on_plain_numbers():
            require_each_state_alone(self._made_up, self.variables, self.rules.expectations, states)

    def _keeping(self, key: Hashable, make: Callable[[], T]) -> T:
        with _lock:
            if (self, key) not in _kept:
                with self.calling_rules():
                    _kept[self, key] = made = make()
                with self.calling_rules():  # only now is it known all that they lead to
                    if self.needs_samples:
                        some = spread_over(made.states, SAMPLED_STATES)
                        self._samples.append((some, self.rules.read(some).digest))
                while len(_kept) > 1 and sum(x.states.shape[1] + 256 for x in _kept.values()) > MOST_KEPT:
                    _kept.popitem(last=False)
            _kept.move_to_end((self, key))
            return _kept[self, key]  # type: ignore[return-value]

    @functools.cached_property
    def flows(self) -> tuple[str, ...]:
        """The names of the moves."""
        return tuple(self.table().flows)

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
