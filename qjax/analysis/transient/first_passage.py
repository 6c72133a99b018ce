"""The time until a chain first meets a condition: the time to absorption of the chain that ends there.

The truncation grows until the chain is sure enough to end inside it. It may also never end, if it can be trapped,
or is overloaded and can drift away. The law then has an atom at infinity. This is for the direct engine.
"""

import contextlib
import enum
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax.analysis.deepening import deepened, doubled, joined
from qjax.analysis.transient.dynamics import Condition, Dynamics, StateLaw
from qjax.backend import dual
from qjax.backend.arrays import epsilon, stop_gradient, xp
from qjax.backend.derivatives import without_slopes
from qjax.backend.loops import select
from qjax.backend.shapes import Flags, Floats, Integers, Lanes, Series
from qjax.backend.tiles import DIRECT_NUMBERS, count_lanes, distinct, in_groups, in_parts, lanes_of
from qjax.core.solving import solve_tile
from qjax.core.status import Status
from qjax.core.survival import PROBABILITY_SLACK, Answers, Ask, answers
from qjax.markov.finite.absorption import Absorption
from qjax.markov.finite.graph import Graph, mapped, sparse_matrix
from qjax.markov.finite.slotted_absorption import SlottedAbsorption
from qjax.markov.reachability import reached_from_any
from qjax.rules.table import Table, Truncation

MOST_PASSED = 2**19  # states; the search for a deep enough truncation has then taken some seconds
MOST_PASSED_MOVES = 2**21  # and with long jumps, as many moves as so many states usually have
WHOLE = 1e-6  # the ways of ending add up to 1 within this, or the solver has lost them all
SHARE = 1e-3  # of `tol`, that the truncation may cost
# By these a state at the edge is moved out, to see if the condition is there.
FAR_FACTORS = [2**k for k in range(1, 24)]
FAR_STATES = 64  # that are
ROUNDINGS = 16  # units of rounding in an answer, beside the error that its solver finds


class PassageAnswers(NamedTuple):
    """The answers, and whether the rates were allowed."""

    found: Answers
    valid: Lanes


class _Question(NamedTuple):
    """In some lanes."""

    queue: Any
    start: Series
    at: Series


class _Ends(NamedTuple):
    """How a chain on a table ends."""

    law: Absorption  # whichever way it does
    meeting: Series  # from each state, the probability that it meets the condition
    trapped: bool  # whether it can come to states that lead neither to the condition nor out of the table
    escaping: Series  # by truncation, the probability of passing it first
    can_escape: Flags  # by truncation
    too_rare: Flags  # by lane, whether it ends so seldom that rounding hides in which way


class _Case(enum.IntEnum):
    """What a table allows in a lane."""

    TOO_SHALLOW = enum.auto()
    ENDS_INSIDE = enum.auto()
    MAY_DRIFT_AWAY = enum.auto()
    ENDS_TOO_RARELY = enum.auto()


class _Attempt(NamedTuple):
    answers: PassageAnswers
    short: Flags  # by truncation and lane, whether it must be deeper
    meets: Floats  # the probability of meeting the condition inside the table


def escape_cost(truncation: Truncation) -> Floats:
    """By axis, what an escape adds to a second moment: the way back may take depth² moves, and be taken many times."""
    return np.array(truncation, float).reshape(-1, 1) ** 3


@dataclass(frozen=True)
class FirstPassage:
    """What is asked of the time from a law over some `starts` until a `condition`."""

    condition: Condition
    ask: Ask
    tol: float
    starts: Integers

    def answer(self, queue: Any, start: Series, at: Series) -> PassageAnswers:
        asked = _Question(queue, start, at + np.zeros(start.shape[1]))
        found, valid = self._deepened(asked)
        jumps = ~np.isfinite(dual.plain(found.values)).all(axis=0)
        if self.ask == "moments" and jumps.any() and dual.outermost(jax.tree.leaves(asked)):
            # A rate of 0 that is being differentiated counts as a move, but if it opens a trap, only slopes go there.
            fixed = self._deepened(stop_gradient(asked)).found
            values = without_slopes(jumps & np.isfinite(fixed.values[0]), _with_no_change(fixed.values, asked))
            found = select(jumps, fixed._replace(values=values), found)
        return PassageAnswers(found, valid)

    def _deepened(self, asked: _Question) -> PassageAnswers:
        dynamics, met_before = asked.queue._dynamics(), np.full(asked.start.shape[1], np.nan)

        def attempt(truncation: Truncation, lanes: Integers) -> tuple[PassageAnswers, Integers]:
            table = dynamics.table(truncation, self.starts)
            found, short, met_before[lanes] = self._attempt(
                truncation, table, lanes_of(asked, lanes), met_before[lanes]
            )
            may_grow = table.size <= MOST_PASSED and len(table.source) <= MOST_PASSED_MOVES
            return found, doubled(truncation, np.broadcast_to(short & may_grow, (len(truncation), len(lanes))))

        groups = deepened(attempt, dynamics.first_truncation(self.starts), np.arange(len(met_before)))
        return joined(x if x.result else x._replace(result=no_passage(self.ask, asked.at, valid=True)) for x in groups)

    def _attempt(self, truncation: Truncation, table: Table, asked: _Question, met_before: Floats) -> _Attempt:
        met = np.append(asked.queue._dynamics().meets(self.condition, table.states), np.zeros(len(truncation), bool))

        def part(given: tuple[_Question, Floats]) -> _Attempt:
            rates = given[0].queue._dynamics().values(table).rates + np.zeros(count_lanes(given))
            rates = xp.where(met[table.source, None], 0.0, rates)[table.leaking_graph.moves]
            alike = distinct(dual.magnitude(rates) != 0, dual.magnitude(given[0].start) != 0, np.isnan(rates))
            return in_groups(lambda _, x: self._alike(truncation, table, met, *x), alike, (*given, rates))

        return in_parts(part, (asked, met_before), 8 * DIRECT_NUMBERS // (len(table.source) + 1))

    def _alike(
        self, truncation: Truncation, table: Table, met: Flags, asked: _Question, met_before: Floats, rates: Series
    ) -> _Attempt:
        """For lanes in which the same moves are possible."""
        dynamics, start = asked.queue._dynamics(), StateLaw(self.starts, asked.start).placed_in(table)
        if (ends := _ends(table, met, rates, start, dynamics.discrete)) is None:
            deep_enough = np.zeros((len(truncation), len(met_before)), bool)
            return _Attempt(no_passage(self.ask, asked.at, valid=False), deep_enough, met_before)
        lost = dual.magnitude(ends.escaping) * escape_cost(truncation)
        short, drifts = lost > SHARE * self.tol, np.zeros(len(met_before), bool)
        meets = dual.plain(xp.sum(ends.law.start * ends.meeting, axis=0))
        if ends.can_escape[:1].any() and len(dynamics.unbounded_means) == 1:
            # An overloaded queue does escape, so its table is deep enough once the chance of meeting stays the same.
            status, mean = _long_run(asked.queue, dynamics, self.tol)
            drifts |= (status == Status.UNSTABLE) & (not self._is_far_out(dynamics, table))
            lost[0] = np.where(drifts, np.where(meets > 0, abs(meets - met_before), np.inf) * truncation[0], lost[0])
            short[1:] &= ~drifts | (meets > 0)  # until the condition is in sight, only the level need go deeper
            short[0] = np.where(drifts, ~(lost[0] <= SHARE * self.tol), short[0] | (mean > truncation[0]))

        def answered(case: float, part: tuple[Series, Absorption, Series, Floats]) -> PassageAnswers:
            at, law, meeting, lost = part
            if case == _Case.TOO_SHALLOW:
                return no_passage(self.ask, at, valid=True)
            if case == _Case.ENDS_TOO_RARELY:
                return PassageAnswers(self._while_nothing_ends(law, at), np.ones(len(lost)))  # type: ignore[arg-type]
            found = self._answers(law, meeting if case == _Case.MAY_DRIFT_AWAY or ends.trapped else None, at)
            return PassageAnswers(found._replace(error=found.error + lost), np.ones(len(lost)))  # type: ignore[arg-type]

        cases = np.select(
            [short.any(axis=0), ends.too_rare, drifts],
            [_Case.TOO_SHALLOW, _Case.ENDS_TOO_RARELY, _Case.MAY_DRIFT_AWAY],
            _Case.ENDS_INSIDE,
        )
        return _Attempt(in_groups(answered, cases, (asked.at, ends.law, ends.meeting, lost.sum(axis=0))), short, meets)

    def _while_nothing_ends(self, law: Absorption, at: Series) -> Answers:
        """If it is unknown whether the chain ends at the condition or by escaping, only early times have an answer."""
        if self.ask != "sf":
            return no_passage(self.ask, at, valid=True).found
        values, errors, error = answers(law, "sf", at)
        ended = dual.plain(law.positive() - values) * (at > 0)
        return Answers(values, errors + ended / PROBABILITY_SLACK, error)

    def _is_far_out(self, dynamics: Dynamics, table: Table) -> bool:
        """Whether the condition is seen to hold somewhere beyond the table."""
        edge = table.states[:, np.unique(table.source[np.concatenate(list(table.overflows.values()))])[-FAR_STATES:]]
        with contextlib.suppress(ValueError):
            return any(dynamics.meets(self.condition, dynamics.far_out(edge, k)).any() for k in FAR_FACTORS)
        return True

    def _answers(self, law: Absorption, meeting: Series | None, at: Series) -> Answers:
        """With `meeting`, the chain may end otherwise, and the time is then infinite."""
        rounding = ROUNDINGS * epsilon(at)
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
    """The status of the steady state, and its greatest mean. It tells of mass beyond a valley that a table hides."""
    try:
        found = solve_tile(stop_gradient(queue), np.array(tol), queue._default_method(), dynamics.unbounded_means)  # type: ignore[arg-type]
    except ValueError:  # it has two closed classes, say
        return Status.NOT_CONVERGED, 0.0
    return np.asarray(found.status), np.max([np.asarray(x) for x in found.measures.values()], axis=0)


def _ends(table: Table, met: Flags, rates: Series, start: Series, discrete: bool) -> _Ends | None:
    """None if a state that is reached has a rate which is not allowed."""
    graph, lanes = table.leaking_graph, rates.shape[1]
    moves = np.flatnonzero(dual.magnitude(rates)[:, 0] != 0)
    source, target, outside = graph.source[moves], graph.target[moves], np.arange(table.size, graph.size)
    reached = reached_from_any(np.flatnonzero(dual.magnitude(start)[:, 0]), graph.size, source, target)
    if np.isnan(rates[moves[reached[source]]]).any():
        return None
    ending = reached_from_any(np.concatenate([np.flatnonzero(met), outside]), graph.size, target, source)
    trapped, alive = reached & ~ending, reached & ending & ~met
    alive[outside] = False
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
    among = Graph(size + 1, number[source[inside]], number[target[inside]])
    kind = SlottedAbsorption if discrete else Absorption
    law = kind(among, rates[moves[inside]], leaving + last * pace, begin, np.ones((size + 1, lanes)))  # type: ignore[arg-type]

    def chance(into: Flags) -> Lanes:
        return xp.sum(begin * law.until_the_end(exits(into)), axis=0) if (into & reached).any() else np.zeros(lanes)  # type: ignore[return-value]

    sure = not (trapped.any() or reached[outside].any())
    meeting = law.weight if sure else law.until_the_end(exits(met))
    escaping = xp.stack([np.zeros(lanes), *(chance(np.arange(graph.size) == x) for x in outside)])[1:]
    too_rare = np.zeros(lanes, bool)
    if reached[outside].any():
        ways = xp.sum(begin * meeting, axis=0) + xp.sum(escaping, axis=0) + chance(trapped) + begin[-1]
        too_rare = ~(abs(dual.plain(ways - law.positive())) <= WHOLE * dual.plain(law.positive()))
    return _Ends(law, meeting, bool(trapped.any()), escaping, reached[outside], too_rare)
