"""The dynamics of a MAP/PH/c/K queue, from its listed rules.

A state is the number present, the phase of the arrivals, and the servers in each phase of service but the first.
"""

import functools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from qjax.analysis.transient.dynamics import (
    Condition,
    Cuts,
    Dynamics,
    Path,
    Region,
    RegionValues,
    StateLaw,
    flow,
    mean,
    size_measures,
)
from qjax.analysis.transient.level_dynamics import named_state, passing
from qjax.backend.arrays import xp
from qjax.backend.shapes import Flags, Integers, Series
from qjax.core.measures import Measures
from qjax.rules.blocks.listed import Rule
from qjax.rules.chain.table import MOST_MOVES
from qjax.rules.system.exploration import TooManyStates
from qjax.rules.system.variables import Positions


class Station(Hashable, Protocol):
    """The rules of the queue without its capacity."""

    @property
    def servers(self) -> int: ...

    @property
    def phases(self) -> list[tuple[int, ...]]: ...

    def rules(self, phase: tuple[int, ...]) -> Iterator[Rule]: ...


class _Listed(NamedTuple):
    """For each move, its two elementary rates and its whole multiple of them; and which moves are of each sort."""

    first: Integers
    second: Integers
    times: Integers
    arrivals: Integers
    services: Integers


@dataclass
class StationDynamics(Dynamics):
    """`rates` are the elementary ones. A gap between arrivals begins by the law `gap`, and a service by `service`."""

    station: Station
    capacity: float
    rates: Series
    gap: Series | np.ndarray
    service: Series

    family = "station"

    def __post_init__(self) -> None:
        self.outline = self.station, self.capacity

    def initial(self, state: object) -> StateLaw:
        """Given only a level, the gap and every service have just begun."""
        phases, servers = self.station.phases, self.station.servers
        n, number = named_state(0 if state is None else state, phases)
        if isinstance(state, tuple | list):
            if sum(phases[number][1:]) > n:
                raise ValueError(f"start has {n} present, but its phase {phases[number]} has more in service")
            return StateLaw.at(n, *phases[number])
        states = np.zeros((1 + len(self.service), len(self.gap)), int)
        states[0], states[1] = n, np.arange(len(self.gap))
        return functools.reduce(self._with_one_more, range(min(n, servers)), StateLaw(states, xp.asarray(self.gap)))

    def carried(self, law: StateLaw, before: Dynamics) -> StateLaw:
        """Servers leave at random, and a service that they break off begins afresh."""
        assert isinstance(before, StationDynamics)
        if (len(before.gap), len(before.service)) != (len(self.gap), len(self.service)):
            raise ValueError(
                f"the queue has {len(self.gap)} phases of arrival and {len(self.service)} of service, so cannot take "
                f"over from one with {len(before.gap)} and {len(before.service)}"
            )
        old, new = before.station.servers, self.station.servers
        law = functools.reduce(self._with_one_more, range(old, new), law)
        return functools.reduce(_with_one_fewer, range(old, new, -1), law)

    def _with_one_more(self, law: StateLaw, servers: int) -> StateLaw:
        starts = (law.states[0] > servers)[:, None]
        chances = [xp.where(starts, chance, float(k == 0)) for k, chance in enumerate(self.service)]
        return _spread(law, +1, chances)

    def region(self, cuts: Cuts, starts: Positions) -> Region:
        return _listed_region(self.station, self.capacity, int(min(cuts[0], max(self.capacity, starts[0].max()))))

    def values(self, region: Region) -> RegionValues:
        first, second, times, *_ = region.table
        return RegionValues(self.rates[first] * self.rates[second] * times[:, None])

    def measures(self, region: Region, values: RegionValues, path: Path) -> Measures:
        n, servers, arrivals = region.sizes, self.station.servers, region.table.arrivals
        found = n[region.source[arrivals]]
        kinds = found < servers, (found >= servers) & (found < self.capacity), found >= self.capacity
        at_once, delayed, blocked = (flow(path, region, values.rates, arrivals[kind]) for kind in kinds)
        offered = at_once + delayed + blocked
        arriving, offered = offered > 0, xp.where(offered > 0, offered, 1.0)
        return size_measures(path, n) | {
            "prob_busy": mean(path, n > 0),
            "mean_in_queue": mean(path, np.maximum(n - servers, 0)),
            "throughput": flow(path, region, values.rates, region.table.services),
            "balk_rate": 0 * offered,
            "abandon_rate": 0 * offered,
            "utilization": mean(path, np.minimum(n, servers) / servers),
            # If nobody can arrive at an instant, these are of one who came all the same.
            "prob_wait": xp.where(arriving, delayed / offered, mean(path, (n >= servers) & (n < self.capacity))),
            "prob_full": xp.where(arriving, blocked / offered, mean(path, n >= self.capacity)),
            "block_rate": blocked,
        }

    def meets(self, condition: Condition, states: Positions) -> Flags:
        return passing(condition, states[0].tolist(), list(map(tuple, states[1:].T.tolist())))


def _with_one_fewer(law: StateLaw, servers: int) -> StateLaw:
    later, busy = law.states[2:], law.states[0] >= servers
    counts = [servers - later.sum(axis=0), *later]
    return _spread(law, -1, [np.where(busy, count / servers, k == 0)[:, None] for k, count in enumerate(counts)])


def _spread(law: StateLaw, change: int, chances: Sequence[Series | np.ndarray]) -> StateLaw:
    """The law once the number in one phase of service has changed, with these chances for each phase."""
    rows = np.arange(len(law.states))[:, None]
    states = [law.states + change * ((rows == k + 1) & (k > 0)) for k in range(len(chances))]
    return StateLaw(np.hstack(states), xp.concatenate([law.p * chance for chance in chances])).held().merged()


@functools.lru_cache(maxsize=16)
def _listed_region(station: Station, capacity: float, top: int) -> Region:
    phases = np.array(station.phases)
    numbers: dict[Hashable, int] = {phase: i for i, phase in enumerate(station.phases)}
    rows = [
        (i, numbers[x.target], x.low, min(x.high, top + 1), x.step, *x.factors, x.times, x.slope)
        for i, phase in enumerate(station.phases)
        for x in station.rules(phase)
        if x.low < min(x.high, top + 1)
    ]
    counts = [int(row[3] - row[2]) for row in rows]
    if sum(counts) > MOST_MOVES:
        raise TooManyStates(f"the queue needs more than {MOST_MOVES:,} moves, which is the limit")
    source, target, low, _, step, first, second, times, slope = np.array(rows, int).repeat(counts, axis=0).T
    n = low + np.arange(len(low)) - (np.cumsum(counts) - counts).repeat(counts)
    after = np.where((step > 0) & (n >= capacity), n, n + step)

    exists = np.arange(top + 1)[:, None] >= phases[:, 1:].sum(axis=1)
    places, (levels, phase) = np.where(exists, exists.cumsum().reshape(exists.shape) - 1, -1), np.nonzero(exists)
    source, target = places[n, source], places[np.minimum(after, top), target]
    listed = _Listed(first, second, times + slope * n, np.flatnonzero(step > 0), np.flatnonzero(step < 0))
    states, overflows = np.vstack([levels, phases[phase].T]), (np.flatnonzero(after > top),)
    target[target < 0] = source[target < 0]
    return Region(states, source, target, overflows, levels.astype(float), listed)
