"""The law from which a scenario starts: one state, or another queue's steady state."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qjax.analysis.deepening import deepened, doubled
from qjax.analysis.transient.dynamics import Dynamics, StateLaw, error_weights
from qjax.analysis.transient.scenario import Scenario
from qjax.backend import dual
from qjax.backend.arrays import stop_gradient, xp
from qjax.backend.shapes import Flags, Floats, Integers
from qjax.backend.tiles import count_lanes, lanes_of
from qjax.core.measures import MEASURE_SLACK
from qjax.core.solving import solve_tile
from qjax.core.status import Status
from qjax.markov.finite.anchored import stationary
from qjax.rules.table import Table, TableValues, Truncation

MOST_NUMBERS = 2**21  # moves times lanes, at once
LEFT_OUT = 1e-3  # times `tol`: what the truncation of a steady state may cost


class Start(NamedTuple):
    """In some lanes: a law over the states of some dynamics; or None, and why."""

    lanes: Integers
    law: StateLaw | None
    dynamics: Dynamics | None = None
    error: Floats | float = np.inf
    status: Integers | int = Status.NOT_CONVERGED


def starts_of(scenario: Scenario, tol: float) -> Iterator[Start]:
    """For all the lanes of a tile, in groups."""
    lanes = np.arange(count_lanes(scenario))
    if scenario.before is None:
        dynamics = next(scenario.periods()).queue._dynamics()
        states, p = dynamics.initial(scenario.state)
        yield Start(lanes, StateLaw(states, p + np.zeros(len(lanes))), dynamics, 0.0)
        return
    before = scenario.before
    dynamics = before._dynamics()
    solved = solve_tile(stop_gradient(before), np.array(tol), before._default_method(), dynamics.unbounded_means)  # type: ignore[arg-type]
    status, error = (np.broadcast_to(x, lanes.shape) for x in (solved.status, solved.error))
    if (failed := status != Status.OK).any():
        yield Start(lanes[failed], None, None, error[failed], status[failed])
    means = {name: np.broadcast_to(x, lanes.shape) for name, x in solved.measures.items()}
    if not failed.all():
        yield from _steady(before, means, error, lanes[~failed], tol)


def _steady(before: Any, means: dict[str, Floats], error: Floats, lanes: Integers, tol: float) -> Iterator[Start]:
    """The truncation grows until little passes it, and the law has the `means` that the queue's own solver finds."""
    dynamics = before._dynamics()
    origin = dynamics.initial(None).states

    def attempt(truncation: Truncation, lanes: Integers) -> tuple[tuple[StateLaw, Floats], Integers]:
        own, table = lanes_of(before, lanes)._dynamics(), dynamics.table(truncation, origin)
        values = own.values(table)
        rates = values.rates + np.zeros(len(lanes))
        p = stationary(table.graph, rates)[0] if table.size > 1 else np.ones((1, len(lanes)))
        found, agrees = own.measures(table, values, dual.plain(p).T[None]), np.isfinite(p).all(axis=0)
        for name, wanted in means.items():
            gap = abs(dual.plain(found[name])[0] - wanted[lanes])
            agrees &= ~(gap > MEASURE_SLACK * tol * (1 + abs(wanted[lanes])))
        lost = _past_the_truncation(table, values, dual.magnitude(p))
        short: Flags = lost > LEFT_OUT * tol
        can_grow = np.array([len(moves) > 0 for moves in table.overflows.values()], bool)[:, None]
        short |= ~agrees & ~short.any(axis=0) & can_grow
        loss = np.where(agrees & ~short.any(axis=0), lost.sum(axis=0), np.inf)
        return (StateLaw(table.states, p), loss), doubled(truncation, short)  # type: ignore[arg-type]

    def at_once(truncation: Truncation) -> int:
        return MOST_NUMBERS // (len(dynamics.table(truncation, origin).source) + 1)

    for group in deepened(attempt, dynamics.first_truncation(origin), lanes, at_once):
        done = np.zeros(len(group.lanes), bool)
        if group.result is not None:
            (states, p), loss = group.result
            if (done := loss[group.places] < np.inf).any():
                some, places = group.lanes[done], group.places[done]
                own = lanes_of(before, some)._dynamics()
                yield Start(some, StateLaw(states, p[:, places]), own, error[some] + loss[places])
        if not done.all():
            yield Start(group.lanes[~done], None)


def _past_the_truncation(table: Table, values: TableValues, p: Floats) -> Floats:
    """By unbounded coordinate and lane, about what the states beyond the table would add to the measures."""
    graph, rates, weights = table.leaking_graph, dual.magnitude(values.rates), error_weights(table, values)
    leaving = np.asarray(graph.leaving(rates[graph.moves]))
    exits = [p[table.source[x]] * rates[x] / leaving[table.source[x]] for x in table.overflows.values()]
    scale = table.sizes.max() * weights.max(axis=0) / xp.sum(weights[: table.size] * p, axis=0)
    return np.array([xp.sum(np.nan_to_num(x), axis=0) * scale for x in exits]).reshape(len(exits), p.shape[1])
