"""The time until a chain first meets a condition: the time to absorption of the chain that ends there.

The cuts grow until the chain is sure enough to end before it passes them. It may also never end, if it can be trapped,
or is overloaded and can drift away. The law then has an atom at infinity. This is for the direct engine.
"""

import contextlib
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax.analysis.transient.dynamics import Condition, Cuts, Dynamics, Region, StateLaw
from qjax.backend import dual
from qjax.backend.arrays import epsilon, stop_gradient, xp
from qjax.backend.derivatives import without_slopes
from qjax.backend.loops import select
from qjax.backend.shapes import Flags, Floats, Integers, Lanes, Series
from qjax.backend.tiles import DIRECT_NUMBERS, count_lanes, in_groups, in_parts
from qjax.core.model import solve_tile
from qjax.core.status import Status
from qjax.core.survival import PROBABILITY_SLACK, Answers, Ask, answers
from qjax.markov.finite.absorption import Absorption
from qjax.markov.finite.propagation import distinct
from qjax.markov.finite.resolvent import MoveGraph, mapped, sparse_matrix
from qjax.markov.finite.slotted_absorption import SlottedAbsorption
from qjax.markov.reachability import reached_from
from qjax.rules.system.exploration import TooManyStates

MOST_PASSED = 2**19  # states; the search for a deep enough cut has then taken some seconds
MOST_PASSED_MOVES = 2**21  # and with long jumps, as many moves as so many states usually have
WHOLE = 1e-6  # the ways of ending add up to 1 within this, or the solver has lost them all
SHARE = 1e-3  # of `tol`, that the cuts may cost
FAR_FACTORS = [2**k for k in range(1, 24)]  # by which a state at a cut is moved out, to see if the condition is there
FAR_STATES = 64  # that are


class PassageAnswers(NamedTuple):
    """The answers, and whether the rates were allowed."""

    found: Answers
    valid: Lanes


class _PassageLanes(NamedTuple):
    queue: Any
    start: Series
    at: Series
    ends: Floats  # the probability of ending, with the last cuts


class _Ends(NamedTuple):
    """How a chain on a region ends."""

    law: Absorption  # whichever way it does
    meeting: Series  # from each state, the probability that it meets the condition
    trapped: bool  # whether it can come to states that lead neither to the condition nor to a cut
    escaping: Series  # by cut, the probability of passing it first
    reached: Flags  # by cut, whether it can be passed
    too_rare: Flags  # by lane, whether it ends so seldom that rounding hides in which way


@dataclass(frozen=True)
class FirstPassage:
    """What is asked of the time from a law over some `starts` until a `condition`."""

    condition: Condition
    ask: Ask
    tol: float
    starts: Integers

    def answer(self, queue: Any, start: Series, at: Series) -> PassageAnswers:
        lanes = _PassageLanes(queue, start, at + np.zeros(start.shape[1]), np.full(start.shape[1], np.nan))
        cuts = queue._dynamics().first_cuts(self.starts)
        found, valid = self._within(cuts, lanes)
        jumps = ~np.isfinite(dual.plain(found.values)).all(axis=0)
        if self.ask == "moments" and jumps.any() and dual.outermost(jax.tree.leaves(lanes)):
            # A rate of 0 that is being differentiated counts as a move, but if it opens a trap, only slopes go there.
            fixed = self._within(cuts, stop_gradient(lanes)).found
            values = without_slopes(jumps & np.isfinite(fixed.values[0]), _with_no_change(fixed.values, lanes))
            found = select(jumps, fixed._replace(values=values), found)
        return PassageAnswers(found, valid)

    def _within(self, cuts: Cuts, lanes: _PassageLanes) -> PassageAnswers:
        dynamics = lanes.queue._dynamics()
        try:
            region = dynamics.region(cuts, self.starts)
        except TooManyStates:
            return no_passage(self.ask, lanes.at, valid=True)
        met = np.append(dynamics.meets(self.condition, region.states), np.zeros(len(cuts), bool))

        def part(lanes: _PassageLanes) -> PassageAnswers:
            rates = lanes.queue._dynamics().values(region).rates + np.zeros(count_lanes(lanes))
            rates = region.graph.merged(xp.where(met[region.source, None], 0.0, rates))
            alike = distinct(dual.magnitude(rates) != 0, dual.magnitude(lanes.start) != 0, np.isnan(rates))
            return in_groups(lambda _, x: self._on(cuts, region, met, *x), alike, (lanes, rates))

        return in_parts(part, lanes, 8 * DIRECT_NUMBERS // (len(region.source) + 1))

    def _on(self, cuts: Cuts, region: Region, met: Flags, lanes: _PassageLanes, rates: Series) -> PassageAnswers:
        """For lanes in which the same moves are possible."""
        dynamics, start = lanes.queue._dynamics(), region.placed(StateLaw(self.starts, lanes.start))
        if (ends := _ends(region, met, rates, start, dynamics.discrete)) is None:
            return no_passage(self.ask, lanes.at, valid=False)
        lost = dual.magnitude(ends.escaping) * np.array(cuts, float)[:, None] ** 3  # the way back is long too
        short, drifts = lost > SHARE * self.tol, np.zeros(len(lanes.ends), bool)
        meets = dual.plain(xp.sum(ends.law.start * ends.meeting, axis=0))
        if ends.reached[:1].any() and len(dynamics.unbounded_means) == 1:
            status, mean = _long_run(lanes.queue, dynamics, self.tol)
            drifts |= (status == Status.UNSTABLE) & (not self._is_far_out(dynamics, region))
            lost[0] = np.where(drifts, np.where(meets > 0, abs(meets - lanes.ends), np.inf) * cuts[0], lost[0])
            short[1:] &= ~drifts | (meets > 0)  # until the condition is in sight, only the level need be cut deeper
            short[0] = np.where(drifts, ~(lost[0] <= SHARE * self.tol), short[0] | (mean > cuts[0]))

        def go_on(choice: float, part: tuple[_PassageLanes, Absorption, Series, Floats]) -> PassageAnswers:
            lanes, law, meeting, lost = part
            if choice < 0:
                return PassageAnswers(self._while_nothing_ends(law, lanes.at), np.ones(len(lost)))  # type: ignore[arg-type]
            if choice < 2:
                found = self._answers(law, meeting if choice or ends.trapped else None, lanes.at)
                return PassageAnswers(found._replace(error=found.error + lost), np.ones(len(lost)))  # type: ignore[arg-type]
            if region.size > MOST_PASSED or len(region.source) > MOST_PASSED_MOVES:
                return no_passage(self.ask, lanes.at, valid=True)
            return self._within(tuple(cut << (int(choice) >> (i + 1) & 1) for i, cut in enumerate(cuts)), lanes)

        choices = np.where(short.any(axis=0), 2 ** np.arange(1, len(cuts) + 1) @ short, drifts)
        choices = np.where(ends.too_rare & ~short.any(axis=0), -1, choices)
        return in_groups(go_on, choices, (lanes._replace(ends=meets), ends.law, ends.meeting, lost.sum(axis=0)))

    def _while_nothing_ends(self, law: Absorption, at: Series) -> Answers:
        """If it is unknown whether the chain ends at the condition or at a cut, only early times have an answer."""
        if self.ask != "sf":
            return no_passage(self.ask, at, valid=True).found
        values, errors, error = answers(law, "sf", at)
        ended = dual.plain(law.positive() - values) * (at > 0)
        return Answers(values, errors + ended / PROBABILITY_SLACK, error)

    def _is_far_out(self, dynamics: Dynamics, region: Region) -> bool:
        """Whether the condition is seen to hold somewhere beyond the cuts."""
        edge = region.states[:, np.unique(region.source[np.concatenate(region.overflows)])[-FAR_STATES:]]
        with contextlib.suppress(ValueError):
            return any(dynamics.meets(self.condition, dynamics.far_out(edge, k)).any() for k in FAR_FACTORS)
        return True

    def _answers(self, law: Absorption, meeting: Series | None, at: Series) -> Answers:
        """With `meeting`, the chain may end otherwise, and the time is then infinite."""
        rounding = 16 * epsilon(at)
        if meeting is None:
            found = answers(law, self.ask, at)
            return found._replace(error=found.error + rounding)
        never, law = xp.sum(law.start * (1 - meeting), axis=0), replace(law, weight=meeting)
        if self.ask == "quantile":
            values, errors, error = answers(law, self.ask, xp.minimum(at + never, 1.0))
            values = xp.where((at + never >= 1) & (at > 0), np.inf, xp.where(at == 0, 0.0, values))
        else:
            values, errors, error = answers(law, self.ask, at)
            values = xp.where(at < 0, 1.0, values + never) if self.ask == "sf" else xp.full(values.shape, np.inf)
        return Answers(values, errors, error + rounding)


def _with_no_change(values: Series, like: object) -> Series:
    """Plain values, with slopes of 0 in all that some pytree is being differentiated in."""
    return values + sum(xp.where(False, x.reshape(-1, x.shape[-1])[0], 0.0) for x in jax.tree.leaves(like))


def no_passage(ask: Ask, at: Series, *, valid: bool) -> PassageAnswers:
    values = np.full((2 if ask == "moments" else len(at), at.shape[1]), np.nan)
    return PassageAnswers(Answers(values, values, values[0]), np.full(at.shape[1], float(valid)))  # type: ignore[arg-type]


def _long_run(queue: Any, dynamics: Dynamics, tol: float) -> tuple[Integers | int, Floats | float]:
    """The status of the steady state, and its greatest mean. It tells of mass beyond a valley that the cuts hide."""
    try:
        found = solve_tile(stop_gradient(queue), np.array(tol), queue._default_method(), dynamics.unbounded_means)  # type: ignore[arg-type]
    except ValueError:  # it has two closed classes, say
        return Status.NOT_CONVERGED, 0.0
    return np.asarray(found.status), np.max([np.asarray(x) for x in found.measures.values()], axis=0)


def _ends(region: Region, met: Flags, rates: Series, start: Series, discrete: bool) -> _Ends | None:
    """None if a state that is reached has a rate which is not allowed."""
    graph, lanes = region.graph, rates.shape[1]
    moves = np.flatnonzero(dual.magnitude(rates)[:, 0] != 0)
    source, target, cuts = graph.source[moves], graph.target[moves], np.arange(region.size, graph.size)
    reached = reached_from_any(np.flatnonzero(dual.magnitude(start)[:, 0]), graph.size, source, target)
    if np.isnan(rates[moves[reached[source]]]).any():
        return None
    ending = reached_from_any(np.concatenate([np.flatnonzero(met), cuts]), graph.size, target, source)
    trapped, alive = reached & ~ending, reached & ending & ~met
    alive[cuts] = False
    number, size = np.cumsum(alive) - 1, int(alive.sum())

    def exits(into: Flags) -> Series:
        """With one more state, from which it is trapped at once."""
        chosen = alive[source] & into[target]
        matrix = sparse_matrix(np.ones(chosen.sum()), number[source[chosen]], moves[chosen], (size + 1, len(rates)))
        return mapped(xp.where(np.isnan(rates), 0.0, rates), matrix)

    inside = alive[source] & alive[target]
    leaving, last = exits(~alive), (np.arange(size + 1) == size)[:, None]
    pace = np.ones(lanes) if discrete or not size else dual.plain(leaving).max(axis=0)
    begin = xp.concatenate([start[alive], xp.sum(start * trapped[:, None], axis=0)[None]])
    among = MoveGraph(size + 1, number[source[inside]], number[target[inside]])
    kind = SlottedAbsorption if discrete else Absorption
    law = kind(among, rates[moves[inside]], leaving + last * pace, begin, np.ones((size + 1, lanes)))  # type: ignore[arg-type]

    def chance(into: Flags) -> Lanes:
        return xp.sum(begin * law.until_the_end(exits(into)), axis=0) if (into & reached).any() else np.zeros(lanes)  # type: ignore[return-value]

    sure = not (trapped.any() or reached[cuts].any())
    meeting = law.weight if sure else law.until_the_end(exits(met))
    escaping = xp.stack([np.zeros(lanes), *(chance(np.arange(graph.size) == cut) for cut in cuts)])[1:]
    too_rare = np.zeros(lanes, bool)
    if reached[cuts].any():
        ways = xp.sum(begin * meeting, axis=0) + xp.sum(escaping, axis=0) + chance(trapped) + begin[-1]
        too_rare = ~(abs(dual.plain(ways - law.positive())) <= WHOLE * dual.plain(law.positive()))
    return _Ends(law, meeting, bool(trapped.any()), escaping, reached[cuts], too_rare)


def reached_from_any(starts: Integers, size: int, source: Integers, target: Integers) -> Flags:
    sources, targets = np.concatenate([source, np.full(len(starts), size)]), np.concatenate([target, starts])
    return reached_from(size, size + 1, sources, targets)[:-1]
