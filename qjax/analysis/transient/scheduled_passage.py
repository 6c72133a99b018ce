"""The time T until a chain first meets a condition, while its parameters follow a schedule.

Up to the last change, at τ, the law is carried on by intervals in the chain that stops where the condition holds.
From there on it is a `FirstPassage` R, from the law of those who are left: P(T > τ + t) = P(T > τ) P(R > t).

The moments need integrals of P(T > t) over each interval. Two further states in a row give them, since the corner of
the exponential of a block triangular matrix is such an integral. They are entered too slowly to disturb the chain. This
is for the direct engine.

It is no `Survival`, whose quantiles are found by Newton's method from time 0: here each step would cross every period.

C. Van Loan, "Computing integrals involving the matrix exponential", IEEE Transactions on Automatic Control 23 (1978),
395–404.
"""

import bisect
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qjax.analysis.deepening import deepened, doubled
from qjax.analysis.transient.dynamics import Condition, Dynamics, StateLaw
from qjax.analysis.transient.first_passage import (
    MOST_PASSED,
    SHARE,
    FirstPassage,
    PassageAnswers,
    escape_cost,
    no_passage,
)
from qjax.analysis.transient.projection import FINEST, MOST_TIMES, SPILLED
from qjax.analysis.transient.scenario import Period
from qjax.backend import dual
from qjax.backend.arrays import at_least_zero, scattered, stop_gradient, xp
from qjax.backend.shapes import Flags, Floats, Integers, Lanes, Series
from qjax.core.survival import PROBABILITY_SLACK, QUANTILE_SLACK, Answers, Ask
from qjax.markov.finite.graph import Graph
from qjax.markov.finite.propagation import Aim, Propagated, propagated
from qjax.markov.reachability import reached_from_any
from qjax.rules.table import Table, TooManyStates, Truncation

TRICKLE = 1e-18  # the probability of a move to a counting state in an interval, which is lost in rounding
UNSEEN = 1e-30  # P(T > t) keeps its own digits down to this, since what is left may last for 1e15 moves
POSSIBLE = 1e-100  # the least probability of a state that can be reached; if it is a trap, the mean is infinite
TIE = 1e-12  # in discrete time, a probability that is reached but for so much of itself counts as reached
LONGEST = 100  # an interval, over the mean time spent in its period so far; the second moment loses as much to rounding
LOSS = 0.05  # of `tol`, that all the periods together may cost; each has several intervals, and two errors in each


class _NoAnswer(Exception):
    def __init__(self, *, valid: bool) -> None:
        self.valid = valid


@dataclass(frozen=True)
class _Stopped:
    """A period's chain on a table, with no moves out of the states that meet the condition. And a law of it."""

    table: Table
    rates: Series  # of the table's moves
    going: Flags  # by state of the leaking graph: it neither meets the condition nor lies outside the table
    possible: Flags  # and it can be reached
    start: Series
    weights: Floats
    aim: Aim
    discrete: bool

    def after(self, spans: Series) -> Propagated:
        graph = self.table.leaking_graph
        rates = self.rates[graph.moves]
        return propagated(graph, rates, self.start, spans, self.weights, self.aim, discrete=self.discrete)

    def counted(self, span: Lanes) -> Propagated:
        """With four more rows: the integral of P(going) and the integral of that, and the same of P(stopped)."""
        table, size, lanes = self.table, len(self.going), self.start.shape[1]
        source = np.concatenate([table.source, np.arange(size), [size, size + 2]])
        target = np.concatenate([table.leaking_target, np.where(self.going, size, size + 2), [size + 1, size + 3]])
        graph, rate, zeros = Graph(size + 4, source, target), TRICKLE / (_number(span) or 1), np.zeros((4, lanes))
        rates = xp.concatenate([self.rates, np.full((size + 2, lanes), rate)])[graph.moves]
        start, weights = xp.concatenate([self.start, zeros]), np.concatenate([self.weights, zeros])
        laws, error, _ = propagated(graph, rates, start, span[None], weights, self.aim, discrete=self.discrete)
        return Propagated(laws / np.append(np.ones(size), [rate, rate**2] * 2)[:, None], error)

    def left(self, spans: Series) -> tuple[Series, Floats]:
        """P(going) after some ascending spans, and the error."""
        chain, now, rows, error = self, 0 * spans[0], [], np.zeros(1)
        for first in range(0, len(spans), MOST_TIMES):
            some = spans[first : first + MOST_TIMES]
            laws, more, _ = chain.after(some - now)
            rows.append(xp.sum(laws[:, self.going], axis=1))
            chain, now, error = replace(chain, start=laws[-1]), some[-1], error + more
        return xp.concatenate(rows), error

    def time_at(self, share: Lanes, span: float) -> tuple[Lanes, float]:
        """The least time at which P(going) is down to `share`, as it is by `span`; and its absolute error."""
        from scipy.optimize import brentq

        fixed, zero = replace(self, rates=dual.plain(self.rates), start=dual.plain(self.start)), 0 * dual.plain(share)

        def excess(t: float) -> float:
            return _number(fixed.left(t + zero[None])[0]) - _number(share) * (1 + TIE * self.discrete)

        if excess(0) <= 0:
            return zero, 0.0
        if self.discrete:
            return zero + bisect.bisect_left(range(int(span)), True, key=lambda t: excess(t) <= 0), 0.0
        t = zero + (span if excess(span) >= 0 else brentq(excess, 0, span, xtol=1e-300, rtol=1e-13, disp=False))
        (laws, error, _), graph = fixed.after(t[None]), self.table.leaking_graph
        density = graph.net_inflow(laws[0], fixed.rates[graph.moves])[~self.going].sum(axis=0)
        doubt = _number((error * dual.plain(share) + abs(excess(t[0]))) / density)
        for _ in range(max(map(dual.depth, (self.rates, self.start, share)))):  # each makes one more order right
            miss = self.left(t[None])[0][0] - share
            t = t + (miss - dual.plain(miss)) / density
        return t, doubt


class _Interval(NamedTuple):
    """A part of one period. Its chain starts from the law of those who have lasted so long."""

    begins: Lanes
    span: Lanes
    lasted: Lanes  # the probability of that
    chain: _Stopped
    end: Series  # the law, as `_Stopped.counted` gives it if the moments are wanted


class ScheduledPassage:
    """What is asked of the time until a condition at one point, whose lanes differ only in their slopes."""

    def __init__(self, condition: Condition, ask: Ask, tol: float, periods: Sequence[Period]) -> None:
        self._condition, self._ask, self._tol, self._periods = condition, ask, tol, periods
        self._aim = max(tol * min(SHARE, LOSS / len(periods)), FINEST)
        self._intervals: list[_Interval] = []
        self._truncation: Truncation | None = None
        self._lasted: Lanes = np.ones(1)  # type: ignore[assignment]
        self._error = 0.0

    def answer(self, law: StateLaw, before: Dynamics, at: Series) -> PassageAnswers:
        """From a law over the states of the dynamics `before`. It is asked once."""
        self._lasted = self._lasted + np.zeros(law.p.shape[1])
        at = at + np.zeros(law.p.shape[1])
        try:
            rest = self._at_the_last_change(law, before)
            how = {"sf": self._sf, "quantile": self._quantile, "moments": self._moments}[self._ask]
            values, errors, error = how(rest, at)
        except (_NoAnswer, TooManyStates) as failure:
            return no_passage(self._ask, at, valid=getattr(failure, "valid", True))
        return PassageAnswers(Answers(values, errors, error + self._error), np.ones(at.shape[1]))  # type: ignore[arg-type]

    def _at_the_last_change(self, law: StateLaw, before: Dynamics) -> StateLaw | None:
        """The law of those who are left, if any can be."""
        for period, following in itertools.pairwise(self._periods):
            dynamics, now = period.queue._dynamics(), period.begins
            law, before = dynamics.carried(law, before), dynamics
            whole = False
            while not whole:
                interval, whole = self._next_interval(dynamics, law.held(), now, following.begins, period.begins)
                self._intervals.append(interval)
                going, states = interval.chain.going, interval.chain.table.states
                p = interval.end[: len(going)]
                p = (at_least_zero(p) + POSSIBLE * interval.chain.possible[:, None])[going]
                if not _number(share := xp.sum(p, axis=0)):
                    self._lasted = 0 * self._lasted
                    return None
                law, now = StateLaw(states[:, np.flatnonzero(going)], p / share), now + interval.span
                self._lasted = self._lasted * share + POSSIBLE
        return self._periods[-1].queue._dynamics().carried(law, before).held()

    def _next_interval(
        self, dynamics: Dynamics, law: StateLaw, now: Lanes, end: Lanes, begun: Lanes
    ) -> tuple[_Interval, bool]:
        """And whether it reaches the `end` of its period, which has `begun` at some earlier time."""
        span, whole = end - now + 0 * self._lasted, True
        while True:
            chain, last, error = self._deepened(dynamics, law, span)
            spent = _number(now - begun) + _number(last[len(chain.going)]) if self._ask == "moments" else np.inf
            if not _number(span) > LONGEST * spent > 0:
                self._error += error
                return _Interval(now, span, self._lasted, chain, last), whole
            shorter = LONGEST * spent / 4  # well inside the limit, since less time is spent in a shorter interval
            span, whole = xp.full(span.shape, np.floor(shorter) if dynamics.discrete else shorter), False

    def _deepened(self, dynamics: Dynamics, law: StateLaw, span: Lanes) -> tuple[_Stopped, Series, float]:
        """The chain on a table that is deep enough for a span, its law at the end of that, and the error."""
        lasted = _number(self._lasted)

        def attempt(truncation: Truncation, _: Integers) -> tuple[tuple[_Stopped, Series, float], Integers]:
            chain = self._stopped(dynamics, dynamics.table(truncation, law.states), law, min(UNSEEN / lasted, 1))
            laws, error = (chain.counted(span) if self._ask == "moments" else chain.after(span[None]))[:2]
            last, size, self._truncation = dual.magnitude(laws[0]).max(axis=1), len(chain.going), truncation
            scale = abs(dual.plain(laws[0])[:size, 0]) @ chain.weights[:, 0]
            lost = last[chain.table.size : size, None] * escape_cost(truncation) / scale
            short = lost * min(lasted / UNSEEN, 1) > self._aim
            if not error.max() < np.inf or (short.any() and chain.table.size > MOST_PASSED):
                raise _NoAnswer(valid=True)
            return (chain, laws[0], error.max() + np.minimum(lost, self._aim).sum()), doubled(truncation, short)

        (settled,) = deepened(attempt, dynamics.holding(law.states, self._truncation), np.zeros(1, int))
        if settled.refusal or settled.result is None:
            raise _NoAnswer(valid=True)
        return settled.result

    def _stopped(self, dynamics: Dynamics, table: Table, law: StateLaw, unseen: float) -> _Stopped:
        size, lanes, outside = table.leaking_graph.size, law.p.shape[1], np.zeros(len(table.overflows), bool)
        met = np.append(dynamics.meets(self._condition, table.states), outside)
        going, start = ~met & (np.arange(size) < table.size), law.placed_in(table)
        rates = xp.where(met[table.source, None], 0.0, dynamics.values(table).rates + np.zeros(lanes))

        def reached(starts: Floats, moving: Floats) -> Flags:
            moves = moving.any(axis=1)
            return reached_from_any(
                np.flatnonzero(starts.any(axis=1)), size, table.source[moves], table.leaking_target[moves]
            )

        rates = xp.where(reached(dual.magnitude(start), dual.magnitude(rates))[table.source, None], rates, 0.0)
        if not np.isfinite(dual.plain(rates)).all():
            raise _NoAnswer(valid=False)
        possible = going & reached(dual.plain(start), dual.plain(rates)) & (not dynamics.discrete)
        aim = Aim(self._aim, abandon=lambda p: bool((p[table.size : size].sum(axis=0) > SPILLED).all()))
        weights = np.where(met, unseen, 1.0)[:, None] + np.zeros(lanes)
        return _Stopped(
            table, rates, going, possible, start, weights, aim if unseen < 1 else Aim(self._aim), dynamics.discrete
        )

    def _of_the_rest(self, rest: StateLaw | None, at: Series) -> Answers:
        """The answers for R."""
        if rest is None:
            zeros = np.zeros((2 if self._ask == "moments" else len(at), at.shape[1]))
            return Answers(zeros, zeros, zeros[0])  # type: ignore[arg-type]
        passage = FirstPassage(self._condition, self._ask, self._tol, rest.states)
        found, valid = passage.answer(self._periods[-1].queue, rest.p, at)
        if not np.all(valid):
            raise _NoAnswer(valid=False)
        return found

    def _sf(self, rest: StateLaw | None, t: Series) -> Answers:
        when, last = dual.plain(t)[:, 0], self._periods[-1].begins
        late = ~(when < _number(last))[:, None]
        values, errors, error = self._of_the_rest(rest, xp.where(late, t - last, 0.0))
        values = (
            xp.where(late, self._lasted * values, (when < 0)[:, None]) + np.where(np.isnan(when), np.nan, 0)[:, None]
        )
        doubts = np.where(late, dual.plain(self._lasted) * errors, 0.0)
        order, begins = np.argsort(when), [*(_number(interval.begins) for interval in self._intervals), _number(last)]
        if rest is None:
            begins[-1] = _number(self._intervals[-1].begins + self._intervals[-1].span)
        for interval, rows in zip(
            self._intervals, np.split(order, np.searchsorted(when[order], begins))[1:], strict=False
        ):
            if len(rows):
                spans = t[rows] - interval.begins
                left, doubt = interval.chain.left(np.floor(dual.plain(spans)) if interval.chain.discrete else spans)
                values = values + scattered([interval.lasted * left], [(rows,)], values.shape)
                doubts[rows] = doubt / PROBABILITY_SLACK
        return Answers(values + stop_gradient(xp.clip(values, 0, 1) - values), doubts, error)  # type: ignore[arg-type]

    def _quantile(self, rest: StateLaw | None, p: Series) -> Answers:
        shares, lasted = dual.plain(1 - p)[:, 0], [*(interval.lasted for interval in self._intervals[1:]), self._lasted]
        ends = np.array([_number(x) for x in lasted]) / (1 + TIE * self._intervals[0].chain.discrete)
        late = (shares < ends[-1]) & (shares < 1)
        later = xp.where(late[:, None], 1 - (1 - p) / (self._lasted + (rest is None)), 0.0)
        values, errors, error = self._of_the_rest(rest, later)
        rows, doubts = list(self._periods[-1].begins + values), np.array(errors)
        for row in np.flatnonzero(~late):
            if not 0 <= shares[row] < 1:
                rows[row] = np.full(p.shape[1], 0.0 if shares[row] == 1 else np.nan)
                continue
            interval = self._intervals[np.argmax(ends <= shares[row])]
            t, doubt = interval.chain.time_at((1 - p[row]) / interval.lasted, _number(interval.span))
            rows[row] = interval.begins + t
            doubts[row] = doubt and doubt / _number(rows[row]) / QUANTILE_SLACK
        return Answers(xp.stack(rows), doubts, error)  # type: ignore[arg-type]

    def _moments(self, rest: StateLaw | None, at: Series) -> Answers:
        """Backwards, by the law of total variance, so that a long quiet time costs the variance no digits."""
        found = self._of_the_rest(rest, at)
        if np.isinf(dual.plain(found.values)).any():
            return found
        mean, variance = found.values
        for interval in reversed(self._intervals):
            going, span, slot = interval.chain.going, interval.span, float(interval.chain.discrete)
            through, ended = (xp.sum(interval.end[: len(going)][states], axis=0) for states in (going, ~going))
            spent, spent_twice, saved, saved_twice = interval.end[len(going) :]
            if _number(spent) < _number(saved):  # the variance of either is that of the other
                own = (2 * span - slot) * spent - 2 * spent_twice - spent**2
            else:
                own = 2 * saved_twice + slot * saved - saved**2
            mean, variance = spent + through * mean, own + through * (variance + ended * mean**2 + 2 * saved * mean)
        return found._replace(values=xp.stack([mean, at_least_zero(variance)]))


def _number(x: Series) -> float:
    """The value that the lanes share."""
    return float(np.ravel(dual.plain(x))[0])
