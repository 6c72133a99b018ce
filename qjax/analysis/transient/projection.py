"""A scenario followed through time, on tables that grow with its mass.

What passes a truncation is lost, and that loss bounds what the truncation has cost. A lane that loses too much in some
interval takes the interval again on a deeper table. It is for the direct engine.

B. Munsky and M. Khammash, "The finite state projection algorithm for the solution of the chemical master equation",
Journal of Chemical Physics 124 (2006), 044104.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from qjax.analysis.deepening import deepened
from qjax.analysis.transient.cells import Cells
from qjax.analysis.transient.dynamics import Dynamics, StateLaw, error_weights
from qjax.analysis.transient.scenario import Period, Scenario
from qjax.analysis.transient.starts import starts_of
from qjax.backend import dual
from qjax.backend.arrays import at_least_zero, contiguous, scattered, xp
from qjax.backend.engines import Engine
from qjax.backend.shapes import Flags, Floats, Integers, Series
from qjax.backend.tiles import count_lanes, lanes_of
from qjax.core.status import Remark, Status, remarks_for
from qjax.markov.finite.propagation import Aim, Propagated, propagated
from qjax.markov.finite.sums import Sums
from qjax.rules.table import Probabilities, Table, TableValues, Truncation

MOST_TIMES = 32  # in one interval; the laws at them are all held at once
MOST_NUMBERS = 2**17  # states times lanes, at once; a block of steps then stays in the cache
LONGEST_TRAIL = 2**26  # numbers, that are kept for a pass backwards; half a gigabyte
EVENTS = 2000  # in all the intervals, that are worth uniformizing whatever the cost: they take some ten milliseconds
SHARE = 1e-3  # of `tol`, that one interval's truncation or steps may cost, unless there are more than 250 intervals
FINEST = 2e-15  # rounding allows no less
SPILLED = 1e-6  # a loss from which a truncation is doubled, and its interval is not worth finishing
SLIGHTLY = 1.25  # how much it grows otherwise
EXPLOSIVE = 3  # times as fast, a doubled truncation may be passed; with rates in proportion to the level it is twice,
SURELY_DEEP = 4096  # and from this depth on more is taken for an explosion

Wanted: TypeAlias = Sequence[str] | Cells  # measures by name, or a law


def count_rows(wanted: Wanted) -> int:
    return len(wanted) if isinstance(wanted, Sequence) else math.prod(wanted.shape)


class Interval(NamedTuple):
    """A part of one period. It has some `rows` of the times that were asked for, and then perhaps the period's end."""

    period: int
    rows: Integers
    spans: Series  # from the interval's beginning to each of those


class Cohort(NamedTuple):
    """Lanes that have come to the same interval on the same table. Their `law` is over the states of the `dynamics`."""

    lanes: Integers
    law: StateLaw
    dynamics: Dynamics
    interval: int = 0
    truncation: Truncation | None = None
    table: Table | None = None

    def among(self, places: Integers) -> "Cohort":
        if len(places) == len(self.lanes):
            return self
        return self._replace(lanes=self.lanes[places], law=StateLaw(self.law.states, self.law.p[:, places]))


class Crossing(NamedTuple):
    """How one lane crossed an interval, in a period that `begins` then."""

    interval: Interval
    begins: float
    dynamics: Dynamics
    table: Table
    values: TableValues
    found: Propagated
    measures: Series | None

    @property
    def law(self) -> StateLaw:
        """At the end."""
        return StateLaw(self.table.states, self.found.laws[-1, : self.table.size])


class Projection:
    """The measures of a tile at some times. Its lanes are valid, and share their times and their counts.

    Attributes:
        error: in each lane; it is infinite where there is no answer.
        failure: the status of each lane, should its error be too large.
        trail: if it is `retracing` one lane, and they are not too large to keep, all the intervals so far.
    """

    def __init__(
        self, scenario: Scenario, times: Series, names: Wanted, tol: float, engine: Engine, *, retracing: bool = False
    ) -> None:
        self._scenario, self._names, self._tol, count = scenario, names, tol, count_lanes(scenario)
        self._engine = engine
        self._periods, self._shape = list(scenario.periods()), (count_rows(names), len(times), count)
        self._intervals = _intervals(self._periods, times + np.zeros(count))
        self._aim = max(tol * min(SHARE, 0.25 / len(self._intervals)), FINEST)
        self._found: list[tuple[Series, tuple[slice, Integers, Integers]]] = []
        self._exit_rates = np.full(count, np.inf)  # the fastest past the truncation, in a try that has just spilled
        self.error, self.failure = np.zeros(count), np.full(count, int(Status.NOT_CONVERGED))
        self.remarks = remarks_for(count)
        self.trail, self._room = list[Crossing](), LONGEST_TRAIL * retracing

    def run(self) -> Series:
        """By measure, time and lane. One cohort is taken to the end before the next, so that few laws are held."""
        pending = [(count_lanes(self._scenario), self._starts())]  # how many lanes each has still to give
        while pending:
            left, cohorts = pending.pop()
            cohort = next(cohorts)
            pending += [(left - len(cohort.lanes), cohorts)] * (left > len(cohort.lanes))
            going = np.flatnonzero(self.error[cohort.lanes] < np.inf)
            if len(going) and cohort.interval < len(self._intervals):
                pending.append((len(going), self._advanced(cohort.among(going))))
        return scattered([x for x, _ in self._found], [place for _, place in self._found], self._shape)

    def _give_up(self, lanes: Integers, reason: str) -> None:
        self.error[lanes], self.remarks[lanes] = np.inf, Remark(reason)

    def _starts(self) -> Iterator[Cohort]:
        for lanes, law, dynamics, error, status, _, reason in starts_of(self._scenario, self._tol):
            self.error[lanes] = error
            if law is None:
                self._give_up(lanes, reason)
                self.failure[lanes] = status
            yield Cohort(lanes, law, dynamics)  # type: ignore[arg-type]

    def _dynamics(self, interval: int, lanes: Integers) -> Dynamics:
        queue = self._periods[self._intervals[interval].period].queue
        return (queue if len(lanes) == self._shape[-1] else lanes_of(queue, lanes))._dynamics()

    def _advanced(self, cohort: Cohort) -> Iterator[Cohort]:
        """All its lanes, at the end of their interval or given up."""
        dynamics = self._dynamics(cohort.interval, cohort.lanes)
        if dynamics.outline != cohort.dynamics.outline:
            cohort = cohort._replace(law=dynamics.carried(cohort.law, cohort.dynamics), table=None)
        if cohort.table is None or cohort.truncation is None:
            first = dynamics.holding(cohort.law.held().states, cohort.truncation)
        else:
            first = cohort.truncation

        def table(truncation: Truncation) -> Table:
            if truncation == first and cohort.table is not None:
                return cohort.table
            return dynamics.table(truncation, cohort.law.held().states)

        def attempt(truncation: Truncation, places: Integers) -> tuple[Cohort, Integers]:
            part = cohort.among(places)
            own = dynamics if part is cohort else self._dynamics(part.interval, part.lanes)
            return self._attempt(part._replace(dynamics=own), truncation, table(truncation))

        for group in deepened(attempt, first, np.arange(len(cohort.lanes)), lambda x: MOST_NUMBERS // table(x).size):
            if group.refusal or group.result is None:
                self._give_up(cohort.lanes[group.lanes], f"the probability spreads too far: {group.refusal}")
                yield cohort.among(group.lanes)
            else:
                yield group.result.among(group.places)

    def _attempt(self, cohort: Cohort, truncation: Truncation, table: Table) -> tuple[Cohort, Integers]:
        """One interval on one table. The measures are kept for the lanes in which it was deep enough."""
        lanes, interval = cohort.lanes, self._intervals[cohort.interval]
        depths, values = np.array(truncation, int).reshape(-1, 1), cohort.dynamics.values(table)
        rates = values.rates if values.rates.shape[1] == len(lanes) else values.rates + np.zeros(len(lanes))
        if not (valid := np.asarray(np.isfinite(rates).all(axis=0))).all():
            self.error[lanes[~valid]], self.failure[lanes[~valid]] = np.inf, Status.INVALID
            if self._shape[-1] == 1:
                self.remarks[0] = Remark(fault=table.fault(cohort.dynamics.inputs))
            if not valid.any():
                return cohort, depths + 0 * lanes
            rates = xp.where(valid, rates, 0.0)

        values = values._replace(rates=rates)
        found, lost = self._propagated(cohort, table, values, interval.spans[:, lanes])
        laws, error, measures = found.laws, found.error, None
        short = (lost > self._aim) & (error < np.inf) & valid
        passed = ~short.any(axis=0) & (error < np.inf) & valid
        self.error[lanes[passed]] += (error + lost.sum(axis=0))[passed]
        self._exit_rates[lanes[passed]] = np.inf
        if len(interval.rows) and passed.any():
            p = contiguous(xp.swapaxes(laws[: len(interval.rows), : table.size], 1, 2))
            measures = self._measures(cohort.dynamics, table, values, at_least_zero(p))
            self._found.append((measures[..., passed], (slice(None), interval.rows[:, None], lanes[passed])))
        law = StateLaw(table.states, laws[-1, : table.size])
        onward = Cohort(lanes, law, cohort.dynamics, cohort.interval + 1, truncation, table)
        if passed.all():
            begins = float(dual.plain(self._periods[interval.period].begins)[0])
            self._keep(Crossing(interval, begins, cohort.dynamics, table, values, found, measures))
            return onward, depths + 0 * lanes
        self._give_up(
            lanes[valid & ~(error < np.inf)], "the time is too long for these rates: it would take too many steps"
        )
        spilled = dual.magnitude(laws[-1, table.size :]) > SPILLED
        if short.any():
            short &= ~self._explodes(lanes, table, dual.plain(rates), spilled.any(axis=0), max(truncation))
        return onward, np.ceil(depths * np.where(short, np.where(spilled, 2, SLIGHTLY), 1)).astype(int)

    def _keep(self, crossing: Crossing) -> None:
        self._room -= 2 * (crossing.found.laws.size + crossing.values.rates.size)  # with their slopes
        if self._room > 0:
            self.trail.append(crossing)
        else:
            self.trail.clear()

    def _explodes(self, lanes: Integers, table: Table, rates: Floats, spilled: Flags, depth: int) -> Flags:
        fastest = rates[np.concatenate(list(table.overflows.values()))].max(axis=0)
        explodes = spilled & (fastest > EXPLOSIVE * self._exit_rates[lanes]) & (depth > SURELY_DEEP)
        self._give_up(lanes[explodes], "the rates grow so fast that it seems to explode")
        self._exit_rates[lanes] = np.where(spilled, fastest, np.inf)
        return explodes

    def _propagated(
        self, cohort: Cohort, table: Table, values: TableValues, spans: Series
    ) -> tuple[Propagated, Floats]:
        """The laws on the leaking graph; and by truncation, what its loss may cost."""
        size, graph, weights = table.size, table.leaking_graph, error_weights(table, values)
        events = EVENTS / len(self._intervals)
        aim = Aim(self._aim, events, lambda law: bool((law[size:].sum(axis=0) > SPILLED).all()), self._engine)
        rates, start = values.rates[graph.moves], cohort.law.placed_in(table)
        found = propagated(graph, rates, start, spans, weights, aim, discrete=cohort.dynamics.discrete)
        last = found.laws[-1]
        return found, dual.magnitude(last)[size:] * weights[size:] / xp.sum(weights * abs(dual.plain(last)), axis=0)

    def _measures(self, dynamics: Dynamics, table: Table, values: TableValues, p: Probabilities) -> Series:
        """Under a schedule of integers, some periods may lack a phase or a flow that others have."""
        if not isinstance(self._names, Sequence):
            by_cell = Sums(self._names.of_states(dynamics, table), self._shape[0] + 1)
            return by_cell(xp.moveaxis(p, -1, 0).reshape(table.size, -1))[:-1].reshape(-1, *p.shape[:2])
        found, zeros = dynamics.measures(table, values, p), np.zeros(p.shape[:2])
        rows = (found.get(name, zeros) for name in self._names)
        return xp.stack([x if xp.shape(x) == zeros.shape else x + zeros for x in rows])


def _intervals(periods: Sequence[Period], times: Series) -> list[Interval]:
    """Up to the last of the times. One that falls on a change belongs to the later period."""
    order = np.argsort(dual.plain(times)[:, 0], kind="stable")
    begins = [dual.plain(period.begins)[0] for period in periods]
    firsts, intervals = [*np.searchsorted(dual.plain(times)[order, 0], begins).tolist(), len(order)], []
    for k, (period, first, last) in enumerate(zip(periods, firsts, firsts[1:], strict=False)):
        if first == len(order):
            break
        now = period.begins
        for start in range(first, max(last, first + 1), MOST_TIMES):
            rows = order[start : min(start + MOST_TIMES, last)]
            stops = times[rows]
            if start + MOST_TIMES >= last and last < len(order):
                stops = xp.concatenate([stops, (periods[k + 1].begins + 0 * dual.plain(times)[:1])])
            intervals.append(Interval(k, rows, stops - now))
            now = stops[-1]
    return intervals
