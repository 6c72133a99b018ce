"""The law from which a scenario starts: one state, or a queue's steady state, at any instant or at one of its moves."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qjax.analysis.deepening import deepened, doubled
from qjax.analysis.steady.clocked import clocked_state
from qjax.analysis.transient.dynamics import Dynamics, StateLaw, error_weights
from qjax.analysis.transient.scenario import AtMoves, Scenario
from qjax.backend import dual
from qjax.backend.arrays import stop_gradient, xp
from qjax.backend.shapes import Flags, Floats, Integers, Series
from qjax.backend.tiles import count_lanes, lanes_of
from qjax.core.measures import MEASURE_SLACK
from qjax.core.solving import solve_tile
from qjax.core.status import Status
from qjax.markov.finite.anchored import stationary
from qjax.markov.finite.sums import Sums
from qjax.rules.table import Positions, Table, TableValues, Truncation

MOST_NUMBERS = 2**21  # moves times lanes, at once
LEFT_OUT = 1e-3  # times `tol`: what the truncation of a steady state may cost
SEARCHED = 2**14  # states, up to which a table is deepened in search of a move that has not happened

NO_STEADY_STATE = "the queue that it starts from has no steady state that can be found"


class Start(NamedTuple):
    """In some lanes: a law over the states of some dynamics, which may be those of a `table`; or None, and why."""

    lanes: Integers
    law: StateLaw | None
    dynamics: Dynamics | None = None
    error: Floats | float = np.inf
    status: Integers | int = Status.NOT_CONVERGED
    table: Table | None = None
    reason: str = NO_STEADY_STATE


def starts_of(scenario: Scenario, tol: float) -> Iterator[Start]:
    """For all the lanes of a tile, in groups."""
    if scenario.before is not None:
        yield from steady_laws(scenario.before, count_lanes(scenario), tol, scenario.moves)
        return
    dynamics, lanes = next(scenario.periods()).queue._dynamics(), np.arange(count_lanes(scenario))
    states, p = dynamics.initial(scenario.state)
    yield Start(lanes, StateLaw(states, p + np.zeros(len(lanes))), dynamics, 0.0)


def steady_laws(
    queue: Any, count: int, tol: float, moves: AtMoves | None = None, reach: Positions | None = None
) -> Iterator[Start]:
    """In a tile of `count` lanes, by groups. Each table is deep enough for the states in `reach`, at the least."""
    lanes, dynamics = np.arange(count), queue._dynamics()
    solved = solve_tile(stop_gradient(queue), np.array(tol), queue._default_method(), dynamics.unbounded_means)  # type: ignore[arg-type]
    status, error = (np.broadcast_to(x, lanes.shape) for x in (solved.status, solved.error))
    if (failed := status != Status.OK).any():
        yield Start(lanes[failed], None, None, error[failed], status[failed])
    if failed.all():
        return
    origin = dynamics.initial(None).states
    means = {name: np.broadcast_to(x, lanes.shape) for name, x in solved.measures.items()}

    def attempt(truncation: Truncation, lanes: Integers) -> tuple[tuple[Table, Series, Floats], Integers]:
        table, own = dynamics.table(truncation, origin), {name: x[lanes] for name, x in means.items()}
        p, loss, short = _in_table(lanes_of(queue, lanes)._dynamics(), table, own, tol, moves)
        return (table, p, loss), doubled(truncation, short)

    def at_once(truncation: Truncation) -> int:
        return MOST_NUMBERS // (len(dynamics.table(truncation, origin).source) + 1)

    first = dynamics.first_truncation(origin if reach is None else reach)
    for group in deepened(attempt, first, lanes[~failed], at_once):
        loss = np.full(len(group.lanes), np.inf) if group.result is None else group.result[2][group.places]
        if group.result is not None and (done := loss < np.inf).any():
            (table, p, _), some = group.result, group.lanes[done]
            law, own = StateLaw(table.states, p[:, group.places[done]]), lanes_of(queue, some)._dynamics()
            yield Start(some, law, own, error[some] + loss[done], table=table)
        if moves and (never := np.isnan(loss)).any():
            yield Start(group.lanes[never], None, reason=f"the move {moves.name!r} never happens in the steady state")
        if (unsolved := loss == np.inf).any():
            yield Start(group.lanes[unsolved], None)


def _in_table(
    dynamics: Dynamics, table: Table, means: dict[str, Floats], tol: float, moves: AtMoves | None
) -> tuple[Series, Floats, Flags]:
    """The law; what its truncation has cost, which is NaN if the moves never happen; and where it is too shallow.

    Little must pass the truncation, and the steady state must have the `means` that the queue's own solver finds.
    """
    values = dynamics.values(table)
    values = values._replace(rates=values.rates + np.zeros(len(dynamics.lanes)))
    p, flows, error = _stationary(dynamics, table, values.rates)
    found, agrees = dynamics.measures(table, values, dual.plain(p).T[None]), np.isfinite(p).all(axis=0)
    for name, wanted in means.items():
        agrees &= ~(abs(dual.plain(found[name])[0] - wanted) > MEASURE_SLACK * tol * (1 + abs(wanted)))
    lost, never = _past_the_truncation(table, values, dual.magnitude(p)), np.zeros_like(agrees)
    if moves:
        chosen = table.flows.get(moves.name, table.source[:0])
        whole = xp.sum(flows[chosen], axis=0)
        before, after = (Sums(ends[chosen], table.size)(flows[chosen] / whole) for ends in (table.source, table.target))
        p, never = after if moves.after else before, agrees & ~(dual.plain(whole) > 0)
        lost = np.fmax(lost, _past_the_truncation(table, values, dual.magnitude(before)))
    short: Flags = lost > LEFT_OUT * tol
    can_grow = np.array([len(x) > 0 for x in table.overflows.values()], bool)[:, None]
    short |= (~agrees | (never & (table.size < SEARCHED))) & ~short.any(axis=0) & can_grow
    loss = np.where(agrees & ~short.any(axis=0), lost.sum(axis=0) + error, np.inf)
    return p, np.where(never, np.nan, loss), short


def _stationary(dynamics: Dynamics, table: Table, rates: Series) -> tuple[Series, Series, Floats | float]:
    """The law, how often each move happens, and the error of any general clock's series."""
    if not dynamics.laws:
        p = stationary(table.graph, rates)[0] if table.size > 1 else xp.ones((1, rates.shape[1]))
        return p, p[table.source] * rates, 0.0
    p, at_rings, error, _ = clocked_state(table.clocked, rates, dynamics.laws)
    return p, table.clocked.by_move(p, at_rings) * rates, np.sum(error, axis=0)


def _past_the_truncation(table: Table, values: TableValues, p: Floats) -> Floats:
    """By unbounded coordinate and lane, about what the states beyond the table would add to the measures."""
    graph, rates, weights = table.leaking_graph, dual.magnitude(values.rates), error_weights(table, values)
    leaving = np.asarray(graph.leaving(rates[graph.moves]))
    exits = [p[table.source[x]] * rates[x] / leaving[table.source[x]] for x in table.overflows.values()]
    scale = table.sizes.max() * weights.max(axis=0) / xp.sum(weights[: table.size] * p, axis=0)
    return np.array([xp.sum(np.nan_to_num(x), axis=0) * scale for x in exits]).reshape(len(exits), p.shape[1])
