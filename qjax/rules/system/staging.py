"""A system's phase-type clocks and geometric batches, written out as variables that its author does not see.

A clock always has a stage. Where it does not run, every move draws that afresh, so it is ready wherever the move leads.
A geometric batch brings its customers one at a time, through states that take no time. The moves on general clocks keep
their clock's name, and have the rates that they would if it were exponential.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from qjax.backend.shapes import Flags, Integers, Real
from qjax.core.distributions.clocks import Places, Stages
from qjax.core.distributions.counts import Geometric
from qjax.core.record import Record
from qjax.rules.clocks import Clock, Clocks, Total, batches_of
from qjax.rules.system.calling import Firing
from qjax.rules.system.stand_ins import Term
from qjax.rules.system.variables import Move, StateVariable
from qjax.rules.table import Positions

STAGE_OF = "_stage of "  # before a clock's name; no variable of a user's can begin so


class SystemStaging:
    """Its inputs follow the system's leaves, as `Clocks.values` gives them.

    Attributes:
        variables: the system's own, and then the hidden ones.
    """

    def __init__(self, blank: Record, own: Sequence[StateVariable], clocks: Clocks) -> None:
        self.clocks, self._own = clocks, len(own)
        endless = [name for name, law in batches_of(blank).items() if isinstance(law, Geometric)]
        self._batches = [(name, axis) for name in endless for axis, x in enumerate(own) if x.values is None]
        hidden = [StateVariable(STAGE_OF + x.name, range(n)) for x, n in zip(clocks.phased, clocks.sizes, strict=True)]
        hidden += [StateVariable("_batch", range(1 + len(self._batches)))] * bool(self._batches)
        self.variables = (*own, *hidden)

    def instant(self, states: Positions) -> Flags:
        """The states in which a batch is arriving."""
        return states[-1] > 0 if self._batches else np.zeros(states.shape[1], bool)

    def staged(self, written: list[Firing], system: Record, states: Positions, inputs: Sequence[Term]) -> list[Firing]:
        """From the moves as the rules give them, in which no hidden variable changes."""
        if len(self.variables) == self._own and not self.clocks.general:
            return written
        phased, general = self.clocks.by_clock(inputs)
        timed = ~self.instant(states)
        found = [self._opening(_within(firing, timed[firing.rows])) for firing in written]
        checks, found = [x for x in found if type(x.place) is Total], [x for x in found if type(x.place) is not Total]
        silent = list[Firing]()
        for i, clock in enumerate(self.clocks.phased):
            stages = _Stages(clock, self._own + i, self.clocks.places[i], phased[i], states, found)
            found = [staged for firing in found for staged in stages.after(firing)]
            silent += stages.silent()
        found = [x._replace(rate=x.rate * general[x.clock]) if x.clock else x for x in found]
        return [*found, *silent, *checks, *self._rest_of_batches(system, states)]

    def _opening(self, firing: Firing) -> Firing:
        if firing.batch:
            firing.targets[-1] = 1 + self._batches.index(firing.batch)
        return firing

    def _rest_of_batches(self, system: Record, states: Positions) -> Iterator[Firing]:
        for number, (name, axis) in enumerate(self._batches, 1):
            rows, ends = np.flatnonzero(states[-1] == number), 1 / vars(system)[name].mean
            more, over = states[:, rows], states[:, rows]
            more[axis], over[-1] = more[axis] + 1, 0
            yield Firing(rows, more, 1 - ends, Move(None), f"the batch {name}")
            yield Firing(rows, over, ends, Move(None), f"the batch {name}")

    def starts(self, state: Sequence[int], inputs: Sequence[Term]) -> list[tuple[tuple[int, ...], Real]]:
        """A state of the system's own, with each of the stages in which its clocks may start, and how likely."""
        found: list[tuple[tuple[int, ...], Real]] = [(tuple(state), 1.0)]
        for places, values in zip(self.clocks.places, self.clocks.by_clock(inputs)[0], strict=True):
            pairs = list(zip(places.start[1].tolist(), values.start, strict=True))
            found = [((*known, stage), chance * factor) for known, chance in found for stage, factor in pairs]
        return [((*known, *[0] * bool(self._batches)), chance) for known, chance in found]


def _within(firing: Firing, kept: Flags) -> Firing:
    return firing._replace(rows=firing.rows[kept], targets=firing.targets[:, kept])


class _Stages:
    """One phase-type clock, whose stage is the variable `axis`, in some states that have these `firings`."""

    def __init__(
        self,
        clock: Clock,
        axis: int,
        places: Stages[Places],
        values: Stages[Term],
        states: Positions,
        firings: list[Firing],
    ) -> None:
        self._clock, self._axis, self._places, self._values, self._states = clock, axis, places, values, states
        self._running = np.zeros(states.shape[1], bool)
        for firing in firings:
            self._running[firing.rows] |= firing.clock == clock.name

    def after(self, firing: Firing) -> list[Firing]:
        """A move, to each stage that it can leave the clock in. The first keeps its name known, even with no rows."""
        if firing.clock == self._clock.name:
            return self._by(
                firing._replace(clock=None), self._places.ringing, self._values.ringing, self._states[self._axis]
            )
        afresh = ~(self._running[firing.rows] | self._clock.resumes) | (firing.move.name in self._clock.restarted_by)
        if len(first := self._places.start[1]) == 1:
            targets = firing.targets.copy()
            targets[self._axis, afresh] = first[0]
            return [firing._replace(targets=targets)]
        drawn = self._by(_within(firing, afresh), self._places.start, self._values.start, 0 * self._states[self._axis])
        return [_within(firing, ~afresh), *(x for x in drawn if len(x.rows))]

    def silent(self) -> list[Firing]:
        rows = np.flatnonzero(self._running)
        passing = Firing(rows, self._states[:, rows], np.ones(()), Move(None), f"the clock {self._clock.name}")
        return self._by(passing, self._places.silent, self._values.silent, self._states[self._axis])

    def _by(self, firing: Firing, places: Places, values: Term, row_of: Integers) -> list[Firing]:
        """By a matrix, of which each state takes one row: a firing for the first entry of every row, and so on."""
        (rows, columns), found = places, []
        first, end = (np.searchsorted(rows, row_of, side) for side in ("left", "right"))
        for k in range(np.bincount(rows, minlength=1).max()):
            entry = np.minimum(first + k, len(rows) - 1)
            own = _within(firing, (first + k < end)[firing.rows])
            own.targets[self._axis] = columns[entry[own.rows]]
            found.append(own._replace(rate=own.rate * values[entry if rows.any() else k]))
        return found
