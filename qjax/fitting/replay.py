"""A log's own requests sent through a pool of servers, first come first served: a check on a fit that needs no law.

J. Kiefer and J. Wolfowitz, "On the theory of queues with many servers", Transactions of the American Mathematical
Society 78 (1955), 1–18.
"""

import heapq
import math

import numpy as np

from qjax.backend.shapes import Floats

RESAMPLES = 24
MOST_RESAMPLED = 20_000  # requests; a longer log's noise is scaled down from that of so many
BLOCKS = 20  # into which a log is cut to be resampled; they are long, so as to keep its bursts whole


class Replay:
    """The first request finds the pool empty. If there are fewer durations than arrivals, they are used again."""

    def __init__(self, gaps: Floats, durations: Floats) -> None:
        self._arrivals = np.append(0, np.cumsum(gaps))
        self._durations = np.resize(durations, len(self._arrivals))
        self._p99: dict[int, float] = {}

    def sojourn_p99(self, servers: int) -> float:
        if servers not in self._p99:
            free_at, ends = [0.0] * min(servers, len(self._arrivals)), []
            for arrival, duration in zip(self._arrivals.tolist(), self._durations.tolist(), strict=True):
                ends.append(max(arrival, free_at[0]) + duration)
                heapq.heapreplace(free_at, ends[-1])
            self._p99[servers] = float(np.percentile(ends - self._arrivals, 99))
        return self._p99[servers]

    def noise(self, servers: int) -> float:
        """The standard error of the logarithm of `sojourn_p99`, by resampling blocks of requests.

        A resample has no longer service than the log, so the error of a p99 from an exponential tail is added. So is
        that of 1/(1 − ρ), since a short log cannot show how a nearly full pool backs up.
        """
        size, random = len(self._arrivals), np.random.default_rng(0)
        gaps, taken = np.diff(self._arrivals, prepend=0), min(size, MOST_RESAMPLED)
        starts = random.integers(size, size=(RESAMPLES, BLOCKS, 1))
        resamples = (starts + np.arange(math.ceil(taken / BLOCKS))).reshape(RESAMPLES, -1) % size
        p99 = [Replay(gaps[rows[1:]], self._durations[rows]).sojourn_p99(servers) for rows in resamples]
        spread = np.log(np.maximum(p99, np.finfo(float).tiny)).std() * math.sqrt(taken / size)
        load = self._durations.mean() / gaps[1:].mean() / servers
        backing_up = math.sqrt(2 / size) * load / (1 - load) if load < 1 else math.inf
        return math.hypot(spread, math.sqrt(99 / size) / math.log(100), backing_up)

    def fewest_servers(self, slowdown: float) -> int:
        """With which the p99 of a sojourn is at most `slowdown` times that of a service. It is found by bisection."""
        target, ends = slowdown * np.percentile(self._durations, 99), np.sort(self._arrivals + self._durations)
        present = np.arange(1, len(ends) + 1) - np.searchsorted(ends, self._arrivals)  # if nobody has to wait
        too_few, enough = 0, int(present.max())
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            too_few, enough = (too_few, middle) if self.sojourn_p99(middle) <= target else (middle, enough)
        return enough
