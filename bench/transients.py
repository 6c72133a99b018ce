"""The gradient of a day's cost against its value, and a sweep in time in each engine.

python bench/transients.py
"""

import functools
from collections.abc import Iterator

import jax
import numpy as np
from a_day_in_time import IMPATIENCE_RATE, LENGTH, SERVICE_RATE, arrival_rates, quickest, servers, starts
from common import best_of, describe_machine, readable, sized

import qjax

TIMES = np.arange(1.0, 11)
SIDE = sized(64, 2)  # of the sweep's grid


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


def swept(engine: str) -> np.ndarray:
    grid = {"arrival_rate": np.linspace(1, 4, SIDE), "setup_rate": np.linspace(0.5, 2, SIDE)}
    return qjax.sweep(Dormant(), grid, times=TIMES, engine=engine, progress=False).mean_in_system.values


def main() -> None:
    print(describe_machine("scipy"))
    for name, cost, rates in ("Erlang A", erlang_day, arrival_rates), ("Dormant", dormant_day, arrival_rates / 15):
        value, gradient = (quickest(functools.partial(f, rates), sized(4, 1)) for f in (cost, jax.grad(cost)))
        print(f"{name}, {len(rates)} rates: {readable(value)}; the gradient takes {gradient / value:.1f} times as long")
    np.testing.assert_allclose(swept("compiled"), swept("direct"), rtol=1e-10)
    for engine in "direct", "compiled":
        time = best_of(functools.partial(swept, engine)) / SIDE**2
        print(f"Dormant at {len(TIMES)} times, {engine}: {readable(time)} a point")


if __name__ == "__main__":
    main()
