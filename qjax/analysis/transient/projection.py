"""A scenario followed through time, on regions that grow with its mass.

What passes a cut is lost, and that loss bounds what the cut has cost. A lane that loses too much in some leg of the way
takes the leg again with a deeper cut. The arrays are as long as the queue is deep, so this is for the direct engine.

B. Munsky and M. Khammash, "The finite state projection algorithm for the solution of the chemical master equation",
Journal of Chemical Physics 124 (2006), 044104.
"""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qjax.analysis.transient.dynamics import Cuts, Dynamics, Path, Region, RegionValues, StateLaw
from qjax.analysis.transient.scenario import Period, Scenario
from qjax.analysis.transient.starts import Start, starts_of
from qjax.backend import dual
from qjax.backend.arrays import at_least_zero, contiguous, scattered, xp
from qjax.backend.shapes import Flags, Floats, Integers, Series
from qjax.backend.tiles import count_lanes, lanes_of
from qjax.core.status import Status
from qjax.markov.finite.propagation import Aim, propagated
from qjax.rules.system.exploration import TooManyStates

MOST_TIMES = 32  # in one leg; the laws at them are all held at once
MOST_NUMBERS = 2**17  # states times lanes, at once; a block of steps then stays in the cache
EVENTS = 2000  # in all the legs, that are worth uniformizing whatever the cost: they take some ten milliseconds
SHARE = 1e-3  # of `tol`, that one leg's cut or one run of its steps may cost, unless there are more than 250 legs
FINEST = 2e-15  # rounding allows no less
SPILLED = 1e-6  # a loss from which a cut is doubled, and its leg is not worth finishing
SLIGHTLY = 1.25  # how much it grows otherwise
EXPLOSIVE = 3  # times as fast, a doubled cut may be passed; with rates in proportion to the level it is twice,
SURELY_DEEP = 4096  # and from this cut on more is taken for an explosion


class _CourseNotes(threading.local):
    """What this thread's last course can tell the user, if it was of one point."""

    reason = ""
    fault: tuple[Dynamics, Region] | None = None


notes = _CourseNotes()


class Leg(NamedTuple):
    """A part of one period. It has some `rows` of the times that were asked for, and then perhaps the period's end."""

    period: int
    rows: Integers
    spans: Series  # from the leg's beginning to each of those


@dataclass(frozen=True)
class Party:
    """Lanes that have come to the same leg with the same cuts. Their `law` is over the states of the `dynamics`."""

    lanes: Integers
    law: StateLaw
    dynamics: Dynamics
    cuts: Cuts | None = None
    region: Region | None = None
    leg: int = 0
    edge: Floats | float = np.inf  # in each lane, the fastest rate past the cuts of a try that has just spilled

    def among(self, chosen: Flags | Integers, **changes: object) -> "Party":
        law = StateLaw(self.law.states, self.law.p[:, chosen])
        edge = np.broadcast_to(self.edge, self.lanes.shape)[chosen]
        return replace(self, lanes=self.lanes[chosen], law=law, edge=edge, **changes)  # type: ignore[arg-type]


class Course:
    """The measures of a tile at some times. Its lanes are valid, and share their times and their counts.

    Attributes:
        error: in each lane; it is infinite where there is no answer.
        failure: the status of each lane, should its error be too large.
    """

    def __init__(self, scenario: Scenario, times: Series, names: Sequence[str], tol: float) -> None:
        self._scenario, self._names, self._tol = scenario, names, tol
        self._periods, self._shape = list(scenario.periods()), (len(names), len(times), count_lanes(scenario))
        self._legs = _legs(self._periods, times + np.zeros(self._shape[-1]))
        self._aim = max(tol * min(SHARE, 0.25 / len(self._legs)), FINEST)
        self._found: list[tuple[Series, tuple[slice, Integers, Integers]]] = []
        self.error, self.failure = np.zeros(self._shape[-1]), np.full(self._shape[-1], int(Status.NOT_CONVERGED))

    def run(self) -> Series:
        """By measure, time and lane."""
        parties = [party for start in starts_of(self._scenario, self._tol) for party in self._begin(start)]
        while parties:
            party = parties.pop()
            try:
                parties += self._advance(party) if party.leg < len(self._legs) else []
            except TooManyStates as error:
                self.error[party.lanes], notes.reason = np.inf, f"the probability spreads too far: {error}"
        return scattered([x for x, _ in self._found], [place for _, place in self._found], self._shape)

    def _begin(self, start: Start) -> list[Party]:
        self.error[start.lanes] = start.error
        if start.law is None or start.dynamics is None:
            self.error[start.lanes], self.failure[start.lanes] = np.inf, start.status
            notes.reason = "the queue that it starts from has no steady state that can be found"
            return []
        return [Party(start.lanes, start.law, start.dynamics)]

    def _entered(self, party: Party, period: int) -> tuple[Party, Region]:
        """The party in the chain of a period, and on a region of it."""
        queue = self._periods[period].queue
        dynamics = (queue if len(party.lanes) == self._shape[-1] else lanes_of(queue, party.lanes))._dynamics()
        law, cuts, region = party.law, party.cuts, party.region
        if dynamics.outline != party.dynamics.outline:
            law, region = dynamics.carried(law, party.dynamics), None
        if region is None:
            starts = law.held().states
            cuts = holding(cuts, dynamics.first_cuts(starts), dynamics.first_cuts(0 * starts))
            region = dynamics.region(cuts, starts)
        return Party(party.lanes, law, dynamics, cuts, region, party.leg, party.edge), region

    def _advance(self, party: Party) -> list[Party]:
        """Those who pass the leg, and those who must try it again."""
        leg = self._legs[party.leg]
        party, region = self._entered(party, leg.period)
        if (count := len(party.lanes)) > 1 and count * region.size > MOST_NUMBERS:
            parts = min(math.ceil(count * region.size / MOST_NUMBERS), count)
            return [party.among(part) for part in np.array_split(np.arange(count), parts)]
        values = party.dynamics.values(region)
        rates = values.rates if values.rates.shape[1] == count else values.rates + np.zeros(count)
        if not (valid := np.asarray(np.isfinite(rates).all(axis=0))).all():
            self.error[party.lanes[~valid]], self.failure[party.lanes[~valid]] = np.inf, Status.INVALID
            notes.fault = party.dynamics, region
            return [party.among(valid)] if valid.any() else []

        values = RegionValues(rates, values.expectations)
        laws, error, lost = self._propagated(party, region, values, leg.spans[:, party.lanes])
        short = (lost > self._aim) & (error < np.inf)
        self.error[party.lanes] += np.where(short.any(axis=0), 0, error + lost.sum(axis=0))
        passed = ~short.any(axis=0) & (error < np.inf)
        if len(leg.rows) and passed.any():
            path = contiguous(xp.swapaxes(laws[: len(leg.rows), : region.size], 1, 2))
            measures = self._measures(party.dynamics, region, values, at_least_zero(path))
            self._found.append((measures[..., passed], (slice(None), leg.rows[:, None], party.lanes[passed])))
        onward = replace(party, law=StateLaw(region.states, laws[-1, : region.size]), leg=party.leg + 1, edge=np.inf)
        if passed.all():
            return [onward]
        if not (error < np.inf).all():
            notes.reason = "the time is too long for these rates: it would take too many steps"
        again = self._deeper(party, short, dual.magnitude(laws[-1, region.size :]) > SPILLED, dual.plain(rates))
        return [onward.among(passed)] * bool(passed.any()) + again

    def _deeper(self, party: Party, short: Flags, spilled: Flags, rates: Floats) -> list[Party]:
        """Those whose cuts were `short`, by cut and lane, in groups that want the same."""
        assert party.cuts is not None and party.region is not None
        if not short.any():
            return []
        edge = rates[np.concatenate(party.region.overflows)].max(axis=0)
        explodes = spilled.any(axis=0) & (edge > EXPLOSIVE * party.edge) & (max(party.cuts) > SURELY_DEEP)
        if explodes.any():
            self.error[party.lanes[explodes]], notes.reason = np.inf, "the rates grow so fast that it seems to explode"
        party = replace(party, edge=np.where(spilled.any(axis=0), edge, np.inf))
        growth = np.where(short, np.where(spilled, 2, SLIGHTLY), 1)
        wanted = np.ceil(np.array(party.cuts)[:, None] * growth).astype(int).T
        again = short.any(axis=0) & ~explodes
        choices = {tuple(row) for row in wanted[again].tolist()}
        return [party.among(again & (wanted == cuts).all(axis=1), cuts=cuts, region=None) for cuts in choices]

    def _propagated(
        self, party: Party, region: Region, values: RegionValues, spans: Series
    ) -> tuple[Series, Floats, Floats]:
        """The laws, with a state for each cut; the error of the steps; and by cut, what its loss may cost."""
        size, weights = region.size, region.weights(values)
        aim = Aim(self._aim, EVENTS / len(self._legs), lambda law: bool((law[size:].sum(axis=0) > SPILLED).all()))
        rates, start = region.graph.merged(values.rates), region.placed(party.law)
        laws, error = propagated(region.graph, rates, start, spans, weights, aim, discrete=party.dynamics.discrete)
        last = dual.magnitude(laws[-1])
        return laws, error, last[size:] * weights[size:] / xp.sum(weights * abs(dual.plain(laws[-1])), axis=0)

    def _measures(self, dynamics: Dynamics, region: Region, values: RegionValues, path: Path) -> Series:
        """Under a schedule of integers, some periods may lack a phase or a flow that others have."""
        found, zeros = dynamics.measures(region, values, path), np.zeros(path.shape[:2])
        rows = (found.get(name, zeros) for name in self._names)
        return xp.stack([x if xp.shape(x) == zeros.shape else x + zeros for x in rows])


def holding(cuts: Cuts | None, first: Cuts, least: Cuts) -> Cuts:
    """The cuts so far, if they hold the states for which these are the `first`."""
    if cuts is None or len(cuts) != len(first):
        return first
    return tuple(cut if cut >= new - margin else new for cut, new, margin in zip(cuts, first, least, strict=True))


def _legs(periods: Sequence[Period], times: Series) -> list[Leg]:
    """Up to the last of the times. One that falls on a change belongs to the later period."""
    order = np.argsort(dual.plain(times)[:, 0], kind="stable")
    begins = [dual.plain(period.begins)[0] for period in periods]
    firsts, legs = [*np.searchsorted(dual.plain(times)[order, 0], begins).tolist(), len(order)], []
    for k, (period, first, last) in enumerate(zip(periods, firsts, firsts[1:], strict=False)):
        if first == len(order):
            break
        now = period.begins
        for start in range(first, max(last, first + 1), MOST_TIMES):
            rows = order[start : min(start + MOST_TIMES, last)]
            stops = times[rows]
            if start + MOST_TIMES >= last and last < len(order):
                stops = xp.concatenate([stops, (periods[k + 1].begins + 0 * dual.plain(times)[:1])])
            legs.append(Leg(k, rows, stops - now))
            now = stops[-1]
    return legs
