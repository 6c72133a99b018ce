"""The lines of customers that a system declares: their mean times by Little's law, and the `Census` of each."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qjax.backend.shapes import Flags, Floats, Integers, Series
from qjax.core.measures import Measures
from qjax.core.names import unknown
from qjax.rules.census import Census, doubt_served
from qjax.rules.chain.declaration import AT_RINGS
from qjax.rules.chain.discipline import declared_discipline
from qjax.rules.rewards import Expected
from qjax.rules.system.calling import Firing, HasMoves, RuleError, explaining
from qjax.rules.system.exploration import codes_of
from qjax.rules.system.staging import SystemStaging
from qjax.rules.system.stand_ins import Term, is_plain
from qjax.rules.system.variables import States, name_values, own_variables
from qjax.rules.table import Positions, Table

WAITING, JOINING = "waiting in ", "joining "  # before a line's name, two terms that are averaged but are no measures
ALIKE_STATES = 16  # at which `in_service` is first called, to learn the names of the lines


class Lines:
    """There are none unless the system has `leavers`, and an `in_service` that gives a dict.

    Attributes:
        axes: by line, the number of its variable.
        terms: the names of what is averaged for them.
        means: the measures that follow.
    """

    def __init__(self, system: HasMoves, staging: SystemStaging) -> None:
        self.variables, self._staging, self.axes = staging.variables, staging, dict[str, int]()
        if callable(getattr(system, "in_service", None)) and isinstance(getattr(system, "leavers", None), Mapping):
            given = self._given(system, np.zeros((len(self.variables), ALIKE_STATES), int))
            self.axes = {name: self._axis(name) for name in given} if isinstance(given, Mapping) else {}
        if self.axes:
            self.discipline = declared_discipline(system)
        self._rings = ("", AT_RINGS) if staging.clocks.general else ("",)
        self.terms = (*(WAITING + x for x in self.axes), *(JOINING + x + end for x in self.axes for end in self._rings))
        times = {"wait": "time spent waiting", "sojourn": "time from arrival to leaving"}
        self.means = [
            Expected(f"mean_{time}_{line}", f"mean {meaning}, of those who join {line}")
            for line in self.axes
            for time, meaning in times.items()
        ]

    @property
    def outline(self) -> tuple[object, ...]:
        return (tuple(self.discipline),) if self.axes else ()

    def _given(self, system: HasMoves, states: Positions) -> Any:
        with explaining("in_service"):
            return system.in_service(States(self.variables, states))

    def _axis(self, name: object) -> int:
        names = [variable.name for variable in own_variables(self.variables)]
        if name not in names:
            raise RuleError(f"in_service must have variables as its keys: {unknown('variable', name, names)}")
        values = self.variables[axis := names.index(name)].values
        if values is not None and not np.array_equal(values, range(len(values))):
            raise RuleError(f"in_service names {name}, which must then count customers: 0, 1, 2, …")
        return axis

    def serving(self, system: HasMoves, states: Positions) -> dict[str, Floats]:
        """By line."""
        given = self._given(system, states) if self.axes else {}
        if not all(is_plain(x) or hasattr(x, "devices") for x in given.values()):
            raise RuleError("in_service depends on a real parameter; declare that as an int")
        return {line: np.broadcast_to(np.asarray(given[line], float), states.shape[1]) for line in self.axes}

    def doubt(self, system: HasMoves, states: Positions) -> None:
        """Of `in_service`, in states that are reached."""
        states = states[:, ~self._staging.instant(states)]
        for line, serving in self.serving(system, states).items():
            present = states[self.axes[line]]
            if doubt_served(serving, present, lambda i: f"the state {name_values(self.variables, states[:, i])}"):
                return

    def waiting(self, system: HasMoves, states: Positions) -> dict[str, Floats]:
        """By term."""
        return {WAITING + line: states[self.axes[line]] - x for line, x in self.serving(system, states).items()}

    def joining(self, system: HasMoves, firing: Firing, states: Positions) -> dict[str, Term]:
        """By term, how many a move brings from each of all the states. A whole batch counts at its first move."""
        found = {}
        for line, axis in self.axes.items():
            brought = np.zeros(states.shape[1])
            brought[firing.rows] = np.maximum(firing.targets[axis] - states[axis, firing.rows], 0)
            if firing.batch and firing.batch[1] == axis:
                found[JOINING + line] = brought + vars(system)[firing.batch[0]].mean - 1
            elif brought[~self._staging.instant(states)].any():
                found[JOINING + line] = brought
        return found

    def amounts(self, system: HasMoves, firings: list[Firing], states: Positions) -> list[Term]:
        """Of the `terms`, in each state."""
        found: dict[str, Term] = dict.fromkeys(self.terms, np.zeros(())) | self.waiting(system, states)
        for firing in firings:
            for name, brought in self.joining(system, firing, states).items():
                here, term = np.isin(np.arange(states.shape[1]), firing.rows), name + AT_RINGS * bool(firing.clock)
                found[term] = found[term] + np.where(here, firing.rate * brought, 0)
        return list(found.values())

    def measures(self, averages: Measures) -> Measures:
        """With the `means` in the place of the terms."""
        found = {name: x for name, x in averages.items() if name not in self.terms}
        for line in self.axes:
            joining = sum(averages.get(JOINING + line + end, 0) for end in self._rings)
            found[f"mean_wait_{line}"] = averages[WAITING + line] / joining
            found[f"mean_sojourn_{line}"] = averages[f"mean_{line}"] / joining
        return found

    def errors(self, errors: Measures) -> Measures:
        """Likewise, of those that are known."""
        found = dict(errors)
        for line in self.axes if errors else ():
            found[f"mean_wait_{line}"] = errors[WAITING + line] + errors[JOINING + line]
            found[f"mean_sojourn_{line}"] = errors[JOINING + line]
        return found


class LineCensus(Census):
    """Of one line in a table. Its variable is the level, and the others make the phase.

    Attributes:
        order: of each state, its number in the table. The moves are the table's.
    """

    naming = 'Move(rate, name="{}", …)'

    def __init__(self, table: Table, lines: Lines, line: str, serving: Floats, arbitrary_rates: Series) -> None:
        self._table, self._variables, self.discipline, axis = table, lines.variables, lines.discipline, lines.axes[line]
        others = table.states * (np.arange(len(table.states)) != axis)[:, None]
        phases, phase = np.unique(codes_of(others), return_inverse=True)
        self.order: Integers = np.lexsort((table.states[axis], phase))
        self.phase, self.phases, numbers = phase[self.order], len(phases), np.argsort(self.order)
        self.n = self.present = table.states[axis, self.order]
        self.timed, self.serving = np.ones(table.size, bool), self._checked(serving[self.order], self.present)
        self.first_horizon = int(self.serving.max()) + 2
        past = np.isin(np.arange(len(table.source)), table.overflows.get(axis, ()))
        self.source, self.target = numbers[table.source], np.where(past, -1, numbers[table.target])
        lowers = table.states[axis, table.target] < table.states[axis, table.source]

        def named(name: str) -> Flags:
            return lowers & np.isin(np.arange(len(lowers)), table.flows.get(name, ()))

        self._count_moves(named, past, arbitrary_rates)

    def _name(self, state: int) -> str:
        return f"the state {name_values(self._variables, self._table.states[:, self.order[state]])}"

    def _rule(self, move: int) -> tuple[object, str | None]:
        return self._table.rule(move), next((name for name, x in self._table.flows.items() if move in x), None)
