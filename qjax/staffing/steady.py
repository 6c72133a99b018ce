"""The fewest servers for each of many intervals, each taken to be in its steady state."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from qjax.backend.engines import Engine
from qjax.backend.shapes import Flags, Floats, Integers, Scalar
from qjax.core.distributions.times import TimeLaw
from qjax.core.evaluation import at_points
from qjax.core.kinds import Padded, tolerance
from qjax.core.solving import solve_tile
from qjax.core.status import Status
from qjax.models.multi_server.integrals import MOST_IMPATIENCE, erlang_shares
from qjax.models.multi_server.queue import MultiServer
from qjax.staffing.patience import Patiences

MOST_SERVERS = 10_000_000  # as in MultiServer
CAP_ROUNDING = 1e-10  # relative; an occupancy is known to the default tolerance
ROUGH_NODES = 12  # give a level to about five digits, which brings the search within a server or so
ROUGH_ERROR = 1e-3  # far more than that of such a level
NODES = 24, 32  # the first should have every digit; where the second differs, the model takes over


class Demand(NamedTuple):
    """MultiServer's other parameters in each interval. A limit that is left out is infinite."""

    arrival_rate: Floats
    service_rate: Floats
    impatience_rate: Floats
    target_wait: Floats
    capacity: Floats
    waiting_room: Floats

    def rows(self, index: Flags | Integers | slice) -> "Demand":
        return Demand(*(column[index] for column in self))

    @property
    def load(self) -> Floats:
        return self.arrival_rate / self.service_rate

    @property
    def most_servers(self) -> Integers:
        return np.minimum(self.capacity, MOST_SERVERS).astype(int)

    def places(self, servers: Integers) -> Floats:
        """How many can wait."""
        return np.minimum(self.capacity - servers, self.waiting_room)


class Targets(NamedTuple):
    """What each interval must reach. The defaults ask for nothing."""

    service_level: float = 0
    max_occupancy: float = 1
    max_mean_wait: float = math.inf
    max_abandon: float = math.inf

    @property
    def are_of_the_line(self) -> bool:
        """Whether they need the mean wait or the share who give up, which only the model gives."""
        return min(self.max_mean_wait, self.max_abandon) < math.inf

    def met_by(
        self,
        service_level: Floats | float,
        occupancy: Floats | float,
        mean_wait: Floats | float = 0,
        prob_abandon: Floats | float = 0,
    ) -> Flags:
        """17 erlangs on 20 servers meet a cap of 85%, though the occupancy may come out a little more."""
        met = np.less_equal(occupancy, self.max_occupancy * (1 + CAP_ROUNDING)) | (self.max_occupancy == 1)
        if self.are_of_the_line:
            met = met & np.less_equal(mean_wait, self.max_mean_wait * (1 + CAP_ROUNDING))
            met = met & np.less_equal(prob_abandon, self.max_abandon * (1 + CAP_ROUNDING))
        return np.greater_equal(service_level, self.service_level) & met


class Staffed(NamedTuple):
    """The plan for each interval. The last two are found only if a target needs them."""

    servers: Integers
    service_level: Floats
    occupancy: Floats
    status: Integers
    error: Floats
    mean_wait: Floats
    prob_abandon: Floats


def fewest(
    meets: Callable[[Integers, Integers], Flags],
    guess: Integers,
    low: Integers,
    high: Integers,
    step: Integers | int = 1,
) -> Integers:
    """For each row, the least count from `low` to `high` that `meets(rows, counts)`, or else `high + 1`.

    Steps from the guess double until they pass the answer, and then halve.
    """
    fails, holds, step = low - 1, high + 1, step + np.zeros_like(guess)
    probe = np.clip(guess, low, high)
    while (rows := np.flatnonzero(holds - fails > 1)).size:
        met = meets(rows, probe[rows])
        holds[rows[met]], fails[rows[~met]] = probe[rows[met]], probe[rows[~met]]
        middle = (fails + holds) // 2
        probe = np.where(holds == probe, np.maximum(holds - step, middle), np.minimum(fails + step, middle))
        step = np.minimum(2 * step, MOST_SERVERS)
    return holds


def staff_steadily(demand: Demand, patiences: Patiences | None, targets: Targets, engine: Engine) -> Staffed:
    """For intervals that all have arrivals, and parameters in range. The first guess ignores any law of patience."""
    target = targets.service_level
    load, high = np.minimum(demand.load, MOST_SERVERS / target + 1 if target else 2.0**53), demand.most_servers
    patient = (demand.impatience_rate == 0) & np.isinf(demand.places(high))
    least = np.maximum(np.floor(load * target), 1).astype(int)
    low = np.where(patient, np.floor(load) + 1, least).astype(int)
    level, occupancy, error, mean_wait, prob_abandon = reached = np.full((5, len(load)), np.nan)
    failed = np.zeros(len(load), bool)

    def roughly_meets(rows: Integers, servers: Integers) -> Flags:
        return targets.met_by(*_by_integrals(demand.rows(rows), servers, ROUGH_NODES))

    def meets(rows: Integers, servers: Integers) -> Flags:
        if patiences is None and not targets.are_of_the_line:
            found = _levels(demand.rows(rows), servers, engine)
        else:
            found = _by_the_model(demand.rows(rows), servers, engine, patiences and patiences.rows(rows).prepared())
        met = targets.met_by(*found[:2], *found[3:])
        reached[: len(found), rows[met]] = found[:, met]  # the last to meet it is the least
        failed[rows] |= np.isnan(found[0])
        return met

    def may_be_short(rows: Integers, servers: Integers) -> Flags:
        """Erlang C's mean wait. A queue that is all but full is thus ruled out, though the model could not solve it."""
        some = demand.rows(rows)._replace(target_wait=np.zeros(len(rows)))
        waiting, spare = 1 - _by_integrals(some, servers, ROUGH_NODES)[0], servers - some.load
        return ~patient[rows] | (waiting - ROUGH_ERROR <= targets.max_mean_wait * some.service_rate * spare)

    if patiences is None and targets.max_mean_wait < math.inf:
        low = fewest(may_be_short, low, low, high)
    guess = fewest(roughly_meets, load.astype(int) + 1, low, high, np.sqrt(load).astype(int) + 1)
    if targets.are_of_the_line:  # the rough search knows nothing of those
        guess = np.maximum(guess, load.astype(int) + 1)
    servers = fewest(meets, guess, low if patiences is None else least, high)
    status = np.select([failed, servers > high], [Status.NOT_CONVERGED, Status.INFEASIBLE], Status.OK)
    return Staffed(servers, level, occupancy, status, error, mean_wait, prob_abandon)


def _by_integrals(demand: Demand, servers: Integers, nodes: int) -> Floats:
    """The service level and the occupancy, if the line has no limit or no places at all."""
    _, μ, θ, t, *_ = demand
    timely, served = erlang_shares(demand.load, θ / μ, t * μ, 1.0 * servers, demand.places(servers) == 0, nodes)
    return np.array([timely, np.minimum(served * demand.load / servers, 1)])


def _levels(demand: Demand, servers: Integers, engine: Engine) -> Floats:
    """The service level, the occupancy and their error: by integrals where those are right, or else by the model."""
    coarse, fine = (_by_integrals(demand, servers, nodes) for nodes in NODES)
    with np.errstate(invalid="ignore"):
        change = (np.abs(coarse - fine) / np.maximum(fine, np.finfo(float).tiny)).max(axis=0)
    found, places = (
        np.vstack([fine, change + np.finfo(float).eps * (16 + 4 * np.sqrt(servers))]),
        demand.places(servers),
    )
    limited, tol = (places > 0) & np.isfinite(places), tolerance(None)
    abrupt = demand.impatience_rate > MOST_IMPATIENCE * servers * demand.service_rate
    if (left := ~(found[2] <= tol) | limited | abrupt).any():
        found[:, left] = _by_the_model(demand.rows(left), servers[left], engine)[:3]
    return found


def _by_the_model(demand: Demand, servers: Integers, engine: Engine, patience: TimeLaw | None = None) -> Floats:
    """As `_levels`, and then the mean wait and the share who give up."""
    tol = tolerance(None)
    reals = {name: x.astype(tol.dtype) for name, x in demand._asdict().items() if name.endswith(("rate", "wait"))}
    counts: dict[str, Any] = {"servers": servers, "waiting_room": demand.places(servers)}
    padded = {name: Padded(x.astype(tol.dtype), MOST_SERVERS) for name, x in counts.items()}
    queue = MultiServer(1, 1, 1)._unchecked(reals | padded | {"patience": patience})
    return np.array(at_points(_Recursion(), queue, tol, engine).results)


@dataclass(frozen=True)
class _Recursion:
    """The work of `_by_the_model` on a tile of MultiServer."""

    def __call__(self, tile: Any, tol: Scalar) -> tuple[list[Array], None]:
        solution = solve_tile(tile, tol, "recursion", ("service_level", "utilization", "mean_wait", "abandon_rate"))
        prob_abandon = solution.abandon_rate / tile.arrival_rate
        return [solution.service_level, solution.utilization, solution.error, solution.mean_wait, prob_abandon], None

    def compile_seconds(self, model: Any) -> float:
        return model._compile_seconds("recursion")

    def for_compiling(self) -> Self:
        return self
