"""The gradient of a day's cost against its value, and a sweep in time against the direct engine of an earlier commit.

Run it from a checkout: python bench/transients.py, or with --small to try it out.
"""

import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from a_day_in_time import IMPATIENCE_RATE, LENGTH, SERVICE_RATE, arrival_rates, quickest, servers, starts
from common import describe_machine, readable
from first_release import earlier

import qjax

COMMIT = "e92461a"
TIMES = np.arange(1.0, 11)
REPEATS = 3
WARM_UPS = 6  # sweeps, after which "auto" has compiled what it will


class Dormant(qjax.Chain):
    """The manual's server that sleeps when idle."""

    arrival_rate: qjax.PositiveRate = 3
    service_rate: qjax.PositiveRate = 5
    setup_rate: qjax.PositiveRate = 1
    impatience_rate: qjax.Rate = 0.2
    phases = ("off", "setup", "on")

    def transitions(self, n: int, phase: str) -> Iterator[tuple[object, ...]]:
        yield n + 1, "setup" if phase == "off" and n >= 2 else phase, self.arrival_rate
        if phase == "setup":
            yield n, "on" if n > 0 else "off", self.setup_rate
        if phase == "on":
            yield n - 1, "on" if n > 1 else "off", self.service_rate, "served"
        elif n > 0:
            yield n - 1, phase, n * self.impatience_rate, "lost"


def erlang_day(rates: np.ndarray) -> jax.Array:
    queue = qjax.models.MultiServer(1, SERVICE_RATE, 1, impatience_rate=IMPATIENCE_RATE)
    schedule = {"arrival_rate": qjax.Steps(starts, rates), "servers": qjax.Steps(starts, servers)}
    return queue.transient(starts + LENGTH, schedule=schedule).mean_in_queue.sum()


def dormant_day(rates: np.ndarray) -> jax.Array:
    changes = np.arange(len(rates))
    return Dormant().transient(changes + 1, schedule={"arrival_rate": qjax.Steps(changes, rates)}).mean_in_system.sum()


def timed_sweep(side: int, engine: str) -> np.ndarray:
    """The seconds on the clock and of the processor, and then the means at the last point."""
    grid = {"arrival_rate": np.linspace(1, 4, side), "setup_rate": np.linspace(0.5, 2, side)}
    wall, processor = time.perf_counter(), time.process_time()
    means = qjax.sweep(Dormant(), grid, times=TIMES, engine=engine, progress=False).mean_in_system.values
    return np.array([time.perf_counter() - wall, time.process_time() - processor, *means[-1, -1]])


def gradients(repeats: int) -> None:
    for name, cost, rates in ("Erlang A", erlang_day, arrival_rates), ("Dormant", dormant_day, arrival_rates / 15):
        value, gradient = (quickest(lambda f=f, x=rates: f(x), 1 + repeats) for f in (cost, jax.grad(cost)))  # type: ignore[misc]
        print(f"{name}, {len(rates)} rates: {readable(value)}; the gradient takes {gradient / value:.1f} times as long")


def sweeps(side: int, repeats: int, warm_ups: int) -> None:
    with earlier(COMMIT, __file__, side) as old_sweep:
        old = np.min([old_sweep() for _ in range(1 + repeats)], axis=0)
    print(f"Dormant at {len(TIMES)} times, {side**2:,} points: {COMMIT} takes {readable(old[0])} directly")
    for engine in "direct", "auto", "compiled":
        runs = [timed_sweep(side, engine) for _ in range((warm_ups if engine == "auto" else 1) + repeats)]
        new = np.min(runs[-repeats:], axis=0)
        np.testing.assert_allclose(new[2:], old[2:], rtol=1e-10)
        wall, processor = old[:2] / new[:2]
        print(
            f"{engine}: {readable(new[0])}, at first {readable(runs[0][0])}; {wall:.1f} times as fast, "
            f"or {processor:.1f} by the processor's time"
        )


def serve(side: int) -> None:
    """As the earlier commit."""
    assert Path(qjax.__file__).is_relative_to(os.environ["PYTHONPATH"])
    for _ in sys.stdin:
        print(*timed_sweep(side, "direct").tolist(), flush=True)


def main(*, small: bool) -> None:
    print(describe_machine("scipy"))
    gradients(1 if small else REPEATS)
    sweeps(*((8, 1, 1) if small else (64, REPEATS, WARM_UPS)))


if __name__ == "__main__":
    if sys.argv[-1].isdigit():
        serve(int(sys.argv[-1]))
    else:
        main(small="--small" in sys.argv)
