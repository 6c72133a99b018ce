"""The law from which a scenario starts: one state, or another queue's steady state."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qjax.analysis.transient.dynamics import Cuts, Dynamics, Region, RegionValues, StateLaw
from qjax.analysis.transient.scenario import Scenario
from qjax.backend import dual
from qjax.backend.arrays import contiguous, stop_gradient, xp
from qjax.backend.shapes import Flags, Floats, Integers, Series
from qjax.backend.tiles import count_lanes, lanes_of
from qjax.core.measures import MEASURE_SLACK
from qjax.core.model import solve_tile
from qjax.core.status import Status
from qjax.markov.finite.anchored import by_elimination, with_slopes
from qjax.markov.finite.network import Network
from qjax.markov.finite.propagation import distinct
from qjax.rules.system.exploration import TooManyStates

MOST_NUMBERS = 2**21  # moves times lanes, at once
LEFT_OUT = 1e-3  # times `tol`: what the cuts of a steady state may cost


class Start(NamedTuple):
    """In some lanes: a law over the states of some dynamics, within some cuts; or None, and why."""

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
    origin = dynamics.initial(None).states
    solved = solve_tile(stop_gradient(before), np.array(tol), before._default_method(), dynamics.unbounded_means)  # type: ignore[arg-type]
    status, error = (np.broadcast_to(x, lanes.shape) for x in (solved.status, solved.error))
    if (failed := status != Status.OK).any():
        yield Start(lanes[failed], None, None, error[failed], status[failed])
    means = {name: np.broadcast_to(x, lanes.shape) for name, x in solved.measures.items()}
    if not failed.all():
        yield from _steady(before, means, error, lanes[~failed], dynamics.first_cuts(origin), tol)


def _steady(
    before: Any, means: dict[str, Floats], error: Floats, lanes: Integers, cuts: Cuts, tol: float
) -> Iterator[Start]:
    """The cuts grow until little passes them, and the law has the `means` that the queue's own solver finds."""
    dynamics = lanes_of(before, lanes)._dynamics()
    try:
        region = dynamics.region(cuts, dynamics.initial(None).states)
    except TooManyStates:
        yield Start(lanes, None)
        return
    if len(lanes) > 1 and len(lanes) * len(region.source) > MOST_NUMBERS:
        for half in np.array_split(lanes, 2):
            yield from _steady(before, means, error, half, cuts, tol)
        return
    values = dynamics.values(region)
    p = _stationary(region, values.rates + np.zeros(len(lanes)))
    found = dynamics.measures(region, values, dual.plain(p).T[None])
    gaps = [abs(dual.plain(found[name])[0] - x[lanes]) / (1 + abs(x[lanes])) for name, x in means.items()]
    agrees = ~(np.array(gaps).reshape(len(gaps), len(lanes)) > MEASURE_SLACK * tol).any(axis=0) & np.isfinite(p).all(
        axis=0
    )
    lost = _past_the_cuts(region, values, dual.magnitude(p))
    short: Flags = lost > LEFT_OUT * tol
    short |= ~agrees & ~short.any(axis=0) & np.array([len(moves) > 0 for moves in region.overflows], bool)[:, None]

    if (done := agrees & ~short.any(axis=0)).any():
        own = lanes_of(before, lanes[done])._dynamics()
        yield Start(lanes[done], StateLaw(region.states, p[:, done]), own, (error[lanes] + lost.sum(axis=0))[done])
    for which in {tuple(column) for column in short.T[~done].tolist()}:
        chosen = lanes[~done & np.all(np.equal(short.T, which), axis=1)]
        deeper = tuple(cut * (1 + grows) for cut, grows in zip(cuts, which, strict=True))
        yield from _steady(before, means, error, chosen, deeper, tol) if any(which) else [Start(chosen, None)]


def _stationary(region: Region, rates: Series) -> Series:
    """By state and lane. It is NaN if some state does not lead to the likely ones."""
    if region.size == 1:
        return np.ones((1, rates.shape[1]))  # type: ignore[return-value]
    network, points = Network(region.states, region.source, region.target), distinct(rates)
    rates = contiguous(xp.swapaxes(rates[network.moves], 0, 1))
    solved = by_elimination(network, dual.plain(rates)[np.unique(points, return_index=True)[1]])
    masses = xp.swapaxes(with_slopes(network, solved, rates, points), 0, 1)
    return masses / xp.sum(masses, axis=0)


def _past_the_cuts(region: Region, values: RegionValues, p: Floats) -> Floats:
    """By cut and lane, about what the states beyond it would add to the measures."""
    rates, weights = dual.magnitude(values.rates), region.weights(values)
    leaving = np.asarray(region.graph.leaving(region.graph.merged(rates)))[: region.size]
    exits = [p[region.source[x]] * rates[x] / leaving[region.source[x]] for x in region.overflows]
    scale = region.sizes.max() * weights.max(axis=0) / xp.sum(weights[: region.size] * p, axis=0)
    return np.array([xp.sum(np.nan_to_num(x), axis=0) * scale for x in exits]).reshape(len(exits), p.shape[1])
