"""The dynamics of a `System`, from its transition tables."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from qjax.analysis.transient.dynamics import Condition, Dynamics, StateLaw
from qjax.backend.arrays import xp
from qjax.backend.shapes import Flags, Integers
from qjax.core.lanes import lane_marks
from qjax.core.measures import Measures
from qjax.core.names import ArgumentError, require_known
from qjax.core.record import Record
from qjax.markov.finite.sums import Sums
from qjax.rules.clocks import require_same_stages
from qjax.rules.rewards import Moment
from qjax.rules.system.calling import explaining
from qjax.rules.system.one_state import Effects, require_alike
from qjax.rules.system.reading import space_of_tile
from qjax.rules.system.variables import States, StateVariable, as_condition, own_variables
from qjax.rules.table import MOST_STATES, Positions, Probabilities, Table, TableValues, Truncation


class SystemDynamics(Dynamics):
    family = "system"

    def __init__(self, tile: Record) -> None:
        self._space = self.outline = space_of_tile(tile)
        self.inputs, self.lanes, self.variables = self._space.inputs(tile), lane_marks(tile), self._space.variables
        self.laws = self._space.clocks.laws(tile)
        self.unbounded_means = tuple(f"mean_{self.variables[i].name}" for i in self._space.unbounded)

    def initial(self, state: object) -> StateLaw:
        """A variable that is left out has its first value, and the clocks have just started."""
        own = own_variables(self.variables)
        names, state = [variable.name for variable in own], {} if state is None else state
        if not isinstance(state, Mapping):
            example = f"dict({names[0]}={self.variables[0].at(np.zeros(1, int)).tolist()[0]!r})"
            raise ArgumentError(f"start must be a dict such as {example}, or another system, not {state!r:.80}")
        for name in state:
            require_known("variable", name, names)
        positions = [_position(x, state[x.name]) if x.name in state else 0 for x in own]
        for variable, position in zip(own, positions, strict=True):
            if not 0 <= position <= MOST_STATES:
                name = variable.name
                raise ValueError(f"start has {name}={state[name]!r}, but the values of {name} are {variable}")
        states, chances = zip(*self._space.rules.staging.starts(positions, self.inputs), strict=True)
        lanes = self.lanes if self._space.clocks.phased else np.zeros(1)
        return StateLaw(np.array(states).T, xp.stack([chance + lanes for chance in chances]))

    def carried(self, law: StateLaw, before: Dynamics) -> StateLaw:
        assert isinstance(before, SystemDynamics)
        old, law = {variable.name: i for i, variable in enumerate(before.variables)}, law.held()
        if {x.name for x in own_variables(before.variables)} != {x.name for x in own_variables(self.variables)}:
            names = ", ".join(x.name for x in own_variables(before.variables))
            raise ValueError(f"the system cannot take over from one with other variables: {names}")
        sizes = dict(zip((x.name for x in before._space.clocks.phased), before._space.clocks.sizes, strict=True))
        for clock, size in zip(self._space.clocks.phased, self._space.clocks.sizes, strict=True):
            require_same_stages(clock.name, sizes.get(clock.name, 0), size)
        rows = [
            _translated(law.states[old[x.name]], before.variables[old[x.name]], x)
            if x.name in old
            else 0 * law.states[0]
            for x in self.variables
        ]
        return StateLaw(np.array(rows), law.p)

    def first_truncation(self, starts: Positions) -> Truncation:
        return tuple((starts[self._space.unbounded].max(axis=1) + self._space.first_truncation).astype(int).tolist())

    def table(self, truncation: Truncation, starts: Positions) -> Table:
        return self._space.table(truncation, np.ascontiguousarray(starts)).in_time

    def measures(self, table: Table, values: TableValues, p: Probabilities) -> Measures:
        """A start may lead to none of the moves of some name."""
        nothing = np.zeros(p.shape[:-1])
        found = {reward.name: nothing for reward in self._space.rewards} | table.averages(values, p)
        return {name: x for name, x in found.items() if name not in self._space.rules.lines.terms}  # type: ignore[misc]

    def earnings(self, table: Table, values: TableValues) -> Measures:
        variances, found = {x.name for x in table.rewards if isinstance(x, Moment) and x.central}, {}
        for name, states, amounts in table.earnings(values, np.zeros(table.size)):  # type: ignore[arg-type]
            if name not in variances and name not in self._space.rules.lines.terms:
                numbers = np.arange(table.size)[states]
                rows = xp.swapaxes(amounts + np.zeros((1, len(numbers))), 0, 1)
                found[name] = Sums(numbers, table.size)(rows)
        return found

    def coordinates(self) -> dict[str, Sequence[Hashable] | None]:
        own = own_variables(self.variables)
        return {x.name: x.values.tolist() if isinstance(x.values, np.ndarray) else x.values for x in own}

    def meets(self, condition: Condition, states: Positions) -> Flags:
        return meeting(condition, self.variables, states)

    def far_out(self, states: Positions, factor: int) -> Positions:
        return states * np.where(np.isin(range(len(states)), self._space.unbounded), factor, 1)[:, None]


def meeting(condition: Condition, variables: Sequence[StateVariable], states: Positions) -> Flags:
    """Which states pass a user's test of s."""

    def passed(states: Positions) -> Flags:
        with explaining("the condition, a function of s,"):
            found = as_condition(condition(States(variables, states)))
        if found.shape not in ((), states.shape[1:]) or not np.isin(found, (0, 1)).all():
            raise ValueError(f"the condition must give True or False for each state in s, not {found!r:.80}")
        return np.broadcast_to(found.astype(bool), states.shape[1:])

    def read(some: Positions, columns: Integers) -> list[Effects]:
        return [Effects({("the condition", None): int(x)}) for x in passed(some)[columns]]

    found = passed(states)
    require_alike(read, variables, states)
    return found


def _position(variable: StateVariable, value: object) -> int:
    if isinstance(variable.values, np.ndarray):
        return next((i for i, known in enumerate(variable.values.tolist()) if known == value), -1)
    return int(variable.positions(np.array([value]))[0]) if isinstance(value, int | float) else -1


def _translated(positions: Integers, old: StateVariable, new: StateVariable) -> Integers:
    values = old.at(positions)
    if ((found := new.positions(values)) < 0).any():
        raise ValueError(
            f"the system may have {new.name}={values[found < 0].tolist()[0]!r} when it changes, but the values of "
            f"{new.name} are then {new}; keep them the same, and put the limit in the moves, with when="
        )
    return found
