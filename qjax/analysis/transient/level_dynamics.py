"""The dynamics of the models whose state is a level and a phase: a chain's, above all."""

from collections.abc import Callable, Container, Hashable, Sequence

import numpy as np

from qjax.analysis.transient.dynamics import Condition, Dynamics, StateLaw, outflow, size_earnings, size_measures
from qjax.backend.arrays import xp
from qjax.backend.shapes import Flags, Floats, Series
from qjax.core.lanes import lane_marks
from qjax.core.measures import Measures
from qjax.core.names import ArgumentError, unknown
from qjax.numerics.matrices import collect
from qjax.rules.blocks.columns import Flows, SteadyState
from qjax.rules.chain.declaration import Rules, expectations_of
from qjax.rules.chain.pieces import name_state, own_phase
from qjax.rules.chain.reading import ChainReading
from qjax.rules.chain.staging import Held
from qjax.rules.table import MOST_STATES, Positions, Probabilities, Table, TableValues, Truncation, mean, shares

FIRST_WALK = 16  # moves through vanishing states
LONG_RUN_MEASURES = frozenset({"prob_served", "mean_sojourn", "mean_wait"})  # Little's law holds for no one instant

Refit = Callable[[int, Hashable], tuple[int, Hashable]]


def named_state(state: object, phases: Sequence[Hashable]) -> tuple[int, int]:
    """The level and the number of the phase, from `n` or `(n, phase)`."""
    n, phase = state if isinstance(state, tuple | list) and len(state) == 2 else (state, phases[0])
    if isinstance(n, bool) or not isinstance(n, int | float) or n < 0 or n % 1 != 0:
        pair = f", a pair such as (3, {phases[-1]!r})" if len(phases) > 1 else ""
        forms = f"a level, which is a whole number at least 0{pair}"
        raise ArgumentError(f"start must be {forms}, or a queue whose steady state it is, not {state!r:.80}")
    if n > MOST_STATES:
        raise ValueError(f"start must be at a level up to {MOST_STATES:,}, not {n:,}")
    phase = tuple(phase) if isinstance(phase, list) else phase
    if phase not in phases:
        raise ValueError(f"start has an {unknown('phase', str(phase), [str(known) for known in phases[:50]])}")
    return int(n), phases.index(phase)


def passing(condition: Condition, levels: Sequence[int], phases: Sequence[Hashable]) -> Flags:
    """Which states pass a user's test of (n, phase)."""
    passed = np.zeros(len(levels), bool)
    for i, (n, phase) in enumerate(zip(levels, phases, strict=True)):
        try:
            found = condition(n, phase)
        except Exception as error:
            raise ValueError(
                f"the condition, a function of (n, phase), raises {type(error).__name__} in {name_state(n, phase)}: "
                f"{error}"
            ) from error
        if found is not True and found is not False and (np.ndim(found) or found not in (0, 1)):
            raise ValueError(f"the condition must give True or False, not {found!r} in {name_state(n, phase)}")
        passed[i] = found
    return passed


class LevelDynamics(Dynamics):
    """A state is a level over the number of one of the `phases`."""

    family = "levels"
    phases: Sequence[Hashable]

    def initial(self, state: object) -> StateLaw:
        return StateLaw.at(*named_state(0 if state is None else state, self.phases))

    def carried(self, law: StateLaw, before: Dynamics) -> StateLaw:
        assert isinstance(before, LevelDynamics)
        if before.phases == self.phases:
            return law
        law, numbers = law.held(), {phase: i for i, phase in enumerate(self.phases)}
        states = [self._carried(n, before.phases[number], numbers) for n, number in law.states.T.tolist()]
        return StateLaw(np.array([(n, numbers[phase]) for n, phase in states]).T, law.p).merged()

    def _carried(self, n: int, phase: Hashable, known: Container[Hashable]) -> tuple[int, Hashable]:
        n, phase = self._refit(n, phase)
        if phase not in known:
            raise ValueError(
                f"the queue may be in {name_state(n, phase)} when it changes, but then has no such phase; keep "
                "every phase among its phases, and give rules that lead out of those that it no longer needs"
            )
        return n, phase

    def _refit(self, n: int, phase: Hashable) -> tuple[int, Hashable]:
        return n, phase

    def coordinates(self) -> dict[str, Sequence[Hashable] | None]:
        phases = [own_phase(phase) for phase in self.phases]
        return {"n": None} if set(phases) == {None} else {"n": None, "phase": phases}

    def meets(self, condition: Condition, states: Positions) -> Flags:
        return passing(condition, states[0].tolist(), self.phases_of(states))

    def phases_of(self, states: Positions) -> list[Hashable]:
        return [own_phase(self.phases[i]) for i in states[1].tolist()]


class ChainDynamics(LevelDynamics):
    """From a tile's rules. `measure` makes its measures from averages, and `refit` fits a state of another into it."""

    def __init__(self, tile: Rules, measure: Callable[[SteadyState], Measures], refit: Refit) -> None:
        reading = ChainReading.of_tile(tile)
        self._rules = self.outline = reading.unfolding
        self.phases, self.discrete, self._staging = self._rules.phases, self._rules.discrete, reading.staging
        self.inputs, self.lanes = reading.inputs(tile), lane_marks(tile)
        self._own_phases, self.laws = tuple(tile.phases), self._rules.clocks.laws(tile)
        self._measure, self._refit = measure, refit  # type: ignore[method-assign, assignment]
        self._left_out = LONG_RUN_MEASURES - set(expectations_of(type(tile)))

    def initial(self, state: object) -> StateLaw:
        """Its clocks have just started."""
        n, number = named_state(0 if state is None else state, self._own_phases)
        return self._with_stages([(n, self._own_phases[number], {})], np.ones((1, 1)))

    def carried(self, law: StateLaw, before: Dynamics) -> StateLaw:
        """A clock that goes on keeps its stage."""
        assert isinstance(before, LevelDynamics)
        old = getattr(before, "_staging", None)
        if before.outline is self.outline or not (old or self._staging):
            return super().carried(law, before)
        law, known, states = law.held(), set(self._own_phases), []
        for n, number in law.states.T.tolist():
            label = before.phases[number]
            states.append((*self._carried(n, own_phase(label), known), old.stages_in(n, label) if old else {}))
        return self._with_stages(states, law.p).merged()

    def _with_stages(self, states: Sequence[tuple[int, Hashable, Held]], p: Series | Floats) -> StateLaw:
        numbers, found, rows = {phase: i for i, phase in enumerate(self.phases)}, [], []
        for (n, phase, held), row in zip(states, p, strict=True):
            starts = self._staging.starts(n, phase, self.inputs, held) if self._staging else {phase: 1.0}
            found += [(n, numbers[label]) for label in starts]
            rows += [row * chance + (self.lanes if self._staging else 0) for chance in starts.values()]
        return StateLaw(np.array(found).T, xp.stack(rows))

    def first_truncation(self, starts: Positions) -> Truncation:
        return super().first_truncation(starts) + (FIRST_WALK,) * self._rules.vanishes

    def table(self, truncation: Truncation, starts: Positions) -> Table:
        table = self._rules.table(truncation[0], truncation[-1], np.ascontiguousarray(starts, int))
        if self._rules.vanishes and not np.isin(starts[1], table.states[1]).all():
            raise ValueError("start is in a phase that takes no time; choose one that does")
        return table

    def measures(self, table: Table, values: TableValues, p: Probabilities) -> Measures:
        by_phase = shares(p, table.states[1], len(self.phases))
        state = SteadyState(
            size=size_measures(table, p),
            mean_level=mean(p, table.states[0]),
            share=collect((own_phase(phase), by_phase[i]) for i, phase in enumerate(self.phases)),
            flow=Flows({name: table.flow(moves, values.rates, p) for name, moves in table.flows.items()}),
            expected={name: mean(p, xp.swapaxes(x, 0, 1)) for name, x in values.expectations.items()},
        )
        found = self._measure(state).items()
        return {name: x for name, x in found if name not in self._left_out and not name.startswith("_customers")}

    def earnings(self, table: Table, values: TableValues) -> Measures:
        level, number = table.states[..., None]
        state = SteadyState(
            size=size_earnings(table) | {"var_in_system": self.lanes},
            mean_level=1.0 * level,
            share=collect((own_phase(phase), 1.0 * (number == i)) for i, phase in enumerate(self.phases)),
            flow=Flows({name: outflow(table, moves, values.rates) for name, moves in table.flows.items()}),
            expected=dict(values.expectations),
        )
        return {name: x for name, x in self._measure(state).items() if name not in {*self._left_out, "var_in_system"}}
