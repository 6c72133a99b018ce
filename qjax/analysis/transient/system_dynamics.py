"""The dynamics of a `System`, from its transition tables."""

import functools
from collections.abc import Mapping

import jax
import numpy as np

from qjax.analysis.transient.dynamics import (
    Condition,
    Cuts,
    Dynamics,
    Path,
    Region,
    RegionValues,
    StateLaw,
    flow,
    mean,
    mean_and_variance,
    shares,
)
from qjax.backend import dual
from qjax.backend.arrays import xp
from qjax.backend.shapes import Flags, Integers
from qjax.core.lanes import lane_marks
from qjax.core.measures import Measures
from qjax.core.names import ArgumentError, require_known
from qjax.core.record import Record
from qjax.rules.system.calling import explaining
from qjax.rules.system.measures import flow_name, share_names_of
from qjax.rules.system.one_state import Effects, require_alike
from qjax.rules.system.reading import space_of_tile
from qjax.rules.system.table import TransitionTable
from qjax.rules.system.variables import MOST_STATES, Positions, States, StateVariable, as_condition


class SystemDynamics(Dynamics):
    family = "system"

    def __init__(self, tile: Record) -> None:
        self._space = self.outline = space_of_tile(tile)
        self._leaves, self._lanes, self.variables = jax.tree.leaves(tile), lane_marks(tile), self._space.variables
        self.unbounded_means = tuple(f"mean_{self.variables[i].name}" for i in self._space.unbounded)

    def initial(self, state: object) -> StateLaw:
        """A variable that is left out has its first value."""
        names, state = [variable.name for variable in self.variables], {} if state is None else state
        if not isinstance(state, Mapping):
            example = f"dict({names[0]}={self.variables[0].at(np.zeros(1, int)).tolist()[0]!r})"
            raise ArgumentError(f"start must be a dict such as {example}, or another system, not {state!r:.80}")
        for name in state:
            require_known("variable", name, names)
        positions = [_position(x, state[x.name]) if x.name in state else 0 for x in self.variables]
        for variable, position in zip(self.variables, positions, strict=True):
            if not 0 <= position <= MOST_STATES:
                name = variable.name
                raise ValueError(f"start has {name}={state[name]!r}, but the values of {name} are {variable}")
        return StateLaw.at(*positions)

    def carried(self, law: StateLaw, before: Dynamics) -> StateLaw:
        assert isinstance(before, SystemDynamics)
        old, law = {variable.name: i for i, variable in enumerate(before.variables)}, law.held()
        if set(old) != {variable.name for variable in self.variables}:
            raise ValueError(f"the system cannot take over from one with other variables: {', '.join(old)}")
        rows = [_translated(law.states[old[x.name]], before.variables[old[x.name]], x) for x in self.variables]
        return StateLaw(np.array(rows), law.p)

    def first_cuts(self, starts: Positions) -> Cuts:
        return tuple((starts[self._space.unbounded].max(axis=1) + self._space.first_cuts).astype(int).tolist())

    def region(self, cuts: Cuts, starts: Positions) -> Region:
        return _system_region(self._space.table(cuts, np.ascontiguousarray(starts)))

    def values(self, region: Region) -> RegionValues:
        rates, expectations = region.table.values(self._leaves, self._lanes)
        allowed = region.table.allows(dual.plain(rates))
        return RegionValues(rates if allowed.all() else xp.where(allowed, rates, np.nan), expectations)

    def raise_for_rates(self, region: Region) -> None:
        region.table.raise_for_rates(dual.plain(region.table.values(self._leaves, self._lanes).rates)[:, 0])

    def measures(self, region: Region, values: RegionValues, path: Path) -> Measures:
        found = {}
        for variable, positions in zip(self.variables, region.states, strict=True):
            if variable.is_number:
                moments = mean_and_variance(path, variable.at(positions).astype(float))
                found[f"mean_{variable.name}"], found[f"var_{variable.name}"] = moments
            else:
                found |= dict(zip(share_names_of(variable), shares(path, positions, len(variable.labels)), strict=True))
        for name in dict.fromkeys([*self._space.flows, *region.table.flows]):
            found[flow_name(name)] = flow(path, region, values.rates, region.table.flows.get(name, region.source[:0]))
        return found | {name: mean(path, xp.swapaxes(x, 0, 1)) for name, x in values.expectations.items()}

    def meets(self, condition: Condition, states: Positions) -> Flags:
        def read(some: Positions, columns: Integers) -> list[Effects]:
            return [Effects({("the condition", None): int(x)}) for x in self._meets(condition, some)[columns]]

        found = self._meets(condition, states)
        require_alike(read, self.variables, states)
        return found

    def _meets(self, condition: Condition, states: Positions) -> Flags:
        with explaining("the condition, a function of s,"):
            found = as_condition(condition(States(self.variables, states)))
        if found.shape not in ((), states.shape[1:]) or not np.isin(found, (0, 1)).all():
            raise ValueError(f"the condition must give True or False for each state in s, not {found!r:.80}")
        return np.broadcast_to(found.astype(bool), states.shape[1:])

    def far_out(self, states: Positions, factor: int) -> Positions:
        return states * np.where(np.isin(range(len(states)), self._space.unbounded), factor, 1)[:, None]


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


@functools.lru_cache(maxsize=4)
def _system_region(table: TransitionTable) -> Region:
    counts = [row for variable, row in zip(table.variables, table.states, strict=True) if variable.is_number]
    sizes = np.sum(counts, axis=0, dtype=float) + np.zeros(table.size)
    return Region(table.states, table.source, table.target, tuple(table.overflows.values()), sizes, table)
