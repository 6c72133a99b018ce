"""The runs of a `MultiServer` with a law of patience. Its line has no bound in advance, so they are plain Python.

Services are exponential and in order of arrival. So one who joins the line would take the first place at a server that
nobody ahead has claimed, and it is known at once when, and whether, that customer will be served.
"""

import heapq
import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

from qjax.backend.shapes import Floats
from qjax.core.distributions.times import TimeLaw
from qjax.core.lanes import prepared
from qjax.core.measures import Measures, with_customer_measures
from qjax.models import MultiServer
from qjax.simulation.replications import Replicator, Stretch
from qjax.simulation.sample_paths import BLOCK

PART = 32 * BLOCK  # events whose random numbers are drawn together


@dataclass
class _Run:
    """One replication."""

    queue: MultiServer
    places: float
    now: float = 0.0
    busy: int = 0
    freed: float = math.inf  # when a server will next have nobody to take
    line: list[float] = field(default_factory=lambda: [math.inf])  # a heap of the times at which those in it leave it

    def advance(self, gaps: list[float], services: list[float], patiences: list[float]) -> dict[str, float]:
        """By one event for each of the draws, of which the services have the mean 1. What was gathered meanwhile."""
        μ, servers, target = self.queue.service_rate, self.queue.servers, self.queue.target_wait
        now, busy, freed, line = self.now, self.busy, self.freed, self.line
        stays, present, counts = [], [], Counter[str]()
        for gap, service, patience in zip(gaps, services, patiences, strict=False):
            then = min(now + gap, line[0], freed)  # arrivals have no memory, so each event draws the next afresh
            stays.append(then - now)
            present.append(busy + len(line) - 1)
            now = then
            if now == line[0]:
                heapq.heappop(line)
            elif now == freed:
                busy -= 1
                freed = now + service / (μ * busy) if busy else math.inf
            elif busy < servers:
                busy += 1
                freed = now + service / (μ * busy)
                counts["timely"] += 1
            elif len(line) > self.places:
                counts["blocked"] += 1
            elif patience < freed - now:
                heapq.heappush(line, now + patience)
                counts["abandoning"] += 1
            else:
                heapq.heappush(line, freed)
                counts["timely" if freed - now <= target else "late"] += 1
                freed += service / (μ * busy)
        self.now, self.busy, self.freed = now, busy, freed
        counted = {name: float(counts[name]) for name in ("timely", "late", "abandoning", "blocked")}
        return counted | {name: np.dot(stays, x) for name, x in self._rewards(np.array(present, float)).items()}

    def _rewards(self, n: Floats) -> dict[str, Floats]:
        servers = self.queue.servers
        return {
            "time": np.ones_like(n),
            "mean_in_system": n,
            "square": n**2,
            "prob_empty": n == 0,
            "prob_busy": n > 0,
            "utilization": np.minimum(n, servers) / servers,
            "mean_in_queue": np.maximum(n - servers, 0),
            "prob_wait": (n >= servers) & (n < servers + self.places),
            "prob_full": n == servers + self.places,
        }


class ImpatientRuns(Replicator):
    """An event is an arrival, a customer leaving the line, or a server becoming idle."""

    def __init__(self, queue: MultiServer, count: int, seed: int) -> None:
        tile = jax.tree.map(lambda x: x[..., None], prepared(queue))
        plain = queue._unchecked({name: float(x) for name, x in queue._reals().items() if "." not in name})
        self.queue, self.patience, self.random = plain, tile.patience, np.random.default_rng(seed)
        self.runs = [_Run(plain, float(np.squeeze(tile._places()))) for _ in range(count)]

    @property
    def watched(self) -> list[tuple[str, str | None]]:
        return [("mean_in_system", "var_in_system")]

    def advance(self, blocks: int) -> Stretch:
        parts = [min(PART, blocks * BLOCK - done) for done in range(0, blocks * BLOCK, PART)] or [0]
        found = [[run.advance(*self._draws(events)) for events in parts] for run in self.runs]
        totals: dict[str, Any] = {
            name: np.array([sum(part[name] for part in run) for run in found]) for name in found[0][0]
        }
        return Stretch(totals.pop("time"), totals)

    def _draws(self, events: int) -> list[list[float]]:
        gaps, services = self.random.standard_exponential((2, events))
        patiences = np.asarray(_sampled(self.patience, self.random.integers(2**32, dtype=np.uint32)))
        return [x.tolist() for x in (gaps / self.queue.arrival_rate, services, patiences[:events])]

    def _measures(self, stretch: Stretch) -> Measures:
        mean = jax.tree.map(lambda total: total / stretch.time, stretch.totals)
        served = mean["timely"] + mean["late"]
        measures = with_customer_measures(
            **mean,
            var_in_system=mean["square"] - mean["mean_in_system"] ** 2,
            throughput=served,
            abandon_rate=mean["abandoning"],
            block_rate=mean["blocked"],
            service_level=mean["timely"] / (served + mean["abandoning"] + mean["blocked"]),
        )
        return {name: measures[name] + 0 * served for name in self.queue.measures if name in measures}


@jax.jit
def _sampled(law: TimeLaw, seed: Array) -> Array:
    return law.sample(jax.random.key(seed), (PART,))
