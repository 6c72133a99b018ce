"""Erlang's queues in time: births and deaths, with the servers and the capacity among the table's inputs."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from qjax.analysis.transient.dynamics import size_earnings, size_measures
from qjax.analysis.transient.level_dynamics import LevelDynamics
from qjax.backend.arrays import xp
from qjax.backend.caches import kept
from qjax.backend.shapes import Floats, Lanes, Series
from qjax.core.measures import Measures
from qjax.rules.table import (
    MOST_STATES,
    Positions,
    Probabilities,
    Table,
    TableValues,
    Truncation,
    mean,
    require_at_most,
)


class _Line(Table):
    """The levels up to `top`. It serves any number of servers, so a schedule of them needs one table."""

    def __init__(self, top: int) -> None:
        require_at_most(top + 1, MOST_STATES, "states")
        n = np.arange(top + 1)
        self.source, self.target = np.concatenate([n, n[1:]]), np.concatenate([n[1:], [top], n[:-1]])
        self.states, self.sizes, self.flows, self.overflows = np.stack([n, 0 * n]), 1.0 * n, {}, {0: np.array([top])}

    def values(self, inputs: Sequence[Array], lanes: Lanes) -> TableValues:
        (λ, μ, θ, servers, capacity), n = inputs, self.sizes[:, None]
        busy = np.minimum(n[1:], servers)
        return TableValues(xp.concatenate([λ * (n < capacity), μ * busy + θ * (n[1:] - busy)]), {})


_line = kept(_Line)


class ErlangDynamics(LevelDynamics):
    """M/M/c/K+M. With more than K present, as when K has just fallen, nobody is sent away."""

    phases, outline = (None,), "births and deaths"

    def __init__(self, λ: Lanes, μ: Lanes, θ: Lanes, servers: int, capacity: float) -> None:
        self.λ, self.μ, self.θ, self.servers, self.capacity = λ, μ, θ, servers, capacity
        self.inputs, self.lanes = (λ, μ, θ, servers, capacity), λ  # type: ignore[assignment]

    def table(self, truncation: Truncation, starts: Positions) -> Table:
        return _line(truncation[0])

    def measures(self, table: Table, values: TableValues, p: Probabilities) -> Measures:
        return size_measures(table, p) | self._measures_from(mean(p, self._rewards(table)[:, None, None]))

    def earnings(self, table: Table, values: TableValues) -> Measures:
        return size_earnings(table) | self._measures_from(self._rewards(table)[..., None])

    def _rewards(self, table: Table) -> Floats:
        n = table.sizes
        busy, full = np.minimum(n, self.servers), n >= self.capacity
        return np.array([busy > 0, busy, n - busy, (n >= self.servers) & ~full, full])

    def _measures_from(self, averages: Series | Floats) -> Measures:
        some, serving, waiting, delayed, blocked = averages
        return {
            "prob_busy": some,
            "mean_in_queue": waiting,
            "throughput": self.μ * serving,
            "balk_rate": 0 * some,
            "abandon_rate": self.θ * waiting,
            "utilization": serving / max(self.servers, 1),
            "prob_wait": delayed,
            "prob_full": blocked,
            "block_rate": self.λ * blocked,
        }
