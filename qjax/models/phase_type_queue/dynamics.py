"""The dynamics of a MAP/PH/c/K queue, from its listed rules.

A state is the number present, the phase of the arrivals, and the servers in each phase of service but the first.
"""

import functools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from jax import Array

from qjax.analysis.transient.dynamics import Condition, Dynamics, StateLaw, outflow, size_earnings, size_measures
from qjax.analysis.transient.level_dynamics import named_state, passing
from qjax.backend.arrays import xp
from qjax.backend.caches import kept
from qjax.backend.shapes import Flags, Lanes, Series
from qjax.core.measures import Measures
from qjax.markov.finite.sums import numbered
from qjax.rules.blocks.listed import Rule
from qjax.rules.table import MOST_MOVES, Positions, Probabilities, Table, TableValues, Truncation, mean, require_at_most


class Station(Hashable, Protocol):
    """The rules of the queue without its capacity."""

    @property
    def servers(self) -> int: ...

    @property
    def phases(self) -> list[tuple[int, ...]]: ...

    def rules(self, phase: tuple[int, ...]) -> Iterator[Rule]: ...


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
        self.outline, self.inputs, self.lanes = (self.station, self.capacity), [self.rates], self.rates[0]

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

    def table(self, truncation: Truncation, starts: Positions) -> Table:
        return _table(self.station, self.capacity, int(min(truncation[0], max(self.capacity, starts[0].max()))))

    def measures(self, table: Table, values: TableValues, p: Probabilities) -> Measures:
        n, servers, arrivals = table.sizes, self.station.servers, table.flows["arrival"]
        found = n[table.source[arrivals]]
        kinds = found < servers, (found >= servers) & (found < self.capacity), found >= self.capacity
        at_once, delayed, blocked = (table.flow(arrivals[kind], values.rates, p) for kind in kinds)
        offered = at_once + delayed + blocked
        arriving, offered = offered > 0, xp.where(offered > 0, offered, 1.0)
        return size_measures(table, p) | {
            "prob_busy": mean(p, n > 0),
            "mean_in_queue": mean(p, np.maximum(n - servers, 0)),
            "throughput": table.flow(table.flows["served"], values.rates, p),
            "balk_rate": 0 * offered,
            "abandon_rate": 0 * offered,
            "utilization": mean(p, np.minimum(n, servers) / servers),
            # If nobody can arrive at an instant, these are of one who came all the same.
            "prob_wait": xp.where(arriving, delayed / offered, mean(p, (n >= servers) & (n < self.capacity))),
            "prob_full": xp.where(arriving, blocked / offered, mean(p, n >= self.capacity)),
            "block_rate": blocked,
        }

    def earnings(self, table: Table, values: TableValues) -> Measures:
        """`prob_wait` and `prob_full` are those of Poisson arrivals."""
        n, servers = table.sizes[:, None], self.station.servers
        busy, full = np.minimum(n, servers), 1.0 * (n >= self.capacity)
        return size_earnings(table) | {
            "prob_busy": np.sign(n),
            "mean_in_queue": n - busy,
            "throughput": outflow(table, table.flows["served"], values.rates),
            "balk_rate": 0 * n,
            "abandon_rate": 0 * n,
            "utilization": busy / servers,
            "prob_wait": (n >= servers) * (1 - full),
            "prob_full": full,
            "block_rate": full * outflow(table, table.flows["arrival"], values.rates),
        }

    def meets(self, condition: Condition, states: Positions) -> Flags:
        return passing(condition, states[0].tolist(), self.phases_of(states))


def _with_one_fewer(law: StateLaw, servers: int) -> StateLaw:
    later, busy = law.states[2:], law.states[0] >= servers
    counts = [servers - later.sum(axis=0), *later]
    return _spread(law, -1, [np.where(busy, count / servers, k == 0)[:, None] for k, count in enumerate(counts)])


def _spread(law: StateLaw, change: int, chances: Sequence[Series | np.ndarray]) -> StateLaw:
    """The law once the number in one phase of service has changed, with these chances for each phase."""
    rows = np.arange(len(law.states))[:, None]
    states = [law.states + change * ((rows == k + 1) & (k > 0)) for k in range(len(chances))]
    return StateLaw(np.hstack(states), xp.concatenate([law.p * chance for chance in chances])).held().merged()


class _StationTable(Table):
    """The rate of a move is a whole multiple of the product of two elementary rates."""

    def __init__(self, station: Station, capacity: float, top: int) -> None:
        phases = np.array(station.phases)
        numbers: dict[Hashable, int] = {phase: i for i, phase in enumerate(station.phases)}
        rows = [
            (i, numbers[x.target], x.low, min(x.high, top + 1), x.step, *x.factors, x.times, x.slope)
            for i, phase in enumerate(station.phases)
            for x in station.rules(phase)
            if x.low < min(x.high, top + 1)
        ]
        counts = [int(row[3] - row[2]) for row in rows]
        require_at_most(sum(counts), MOST_MOVES, "moves")
        source, target, low, _, step, *self._factors, times, slope = np.array(rows, int).repeat(counts, axis=0).T
        n = low + np.arange(len(low)) - (np.cumsum(counts) - counts).repeat(counts)
        after, self._times = np.where((step > 0) & (n >= capacity), n, n + step), times + slope * n

        exists = np.arange(top + 1)[:, None] >= phases[:, 1:].sum(axis=1)
        places, (levels, phase) = numbered(exists), np.nonzero(exists)
        self.source, target = places[n, source], places[np.minimum(after, top), target]
        self.target = np.where(target < 0, self.source, target)
        self.states, self.sizes = np.vstack([levels, phases[phase].T]), levels.astype(float)
        self.flows = {"arrival": np.flatnonzero(step > 0), "served": np.flatnonzero(step < 0)}
        self.flows["blocked"] = np.flatnonzero((step > 0) & (after == n))
        self.overflows = {0: np.flatnonzero(after > top)}

    def values(self, inputs: Sequence[Array], lanes: Lanes) -> TableValues:
        (elementary,), (first, second) = inputs, self._factors
        return TableValues(elementary[first] * elementary[second] * self._times[:, None], {})


_table = kept(_StationTable)
