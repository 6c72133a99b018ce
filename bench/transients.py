"""The gradient of a day's cost against its value, and a sweep in time in each engine.

python bench/transients.py
"""

import functools

import jax
import numpy as np
from a_day_in_time import IMPATIENCE_RATE, LENGTH, SERVICE_RATE, arrival_rates, quickest, servers, starts
from common import best_of, describe_machine, readable, sized
from problems import Dormant

import qjax

TIMES = np.arange(1.0, 11)
SIDE = sized(64, 2)  # of the sweep's grid
SERVER = Dormant(3, 5, setup_rate=1, impatience_rate=0.2, threshold=3)


def erlang_day(rates: np.ndarray) -> jax.Array:
    queue = qjax.models.MultiServer(1, SERVICE_RATE, 1, impatience_rate=IMPATIENCE_RATE)
    schedule = {"arrival_rate": qjax.Steps(starts, rates), "servers": qjax.Steps(starts, servers)}
    return queue.transient(starts + LENGTH, schedule=schedule).mean_in_queue.sum()


def dormant_day(rates: np.ndarray) -> jax.Array:
    changes = np.arange(len(rates))
    return SERVER.transient(changes + 1, schedule={"arrival_rate": qjax.Steps(changes, rates)}).mean_in_system.sum()


def swept(engine: str) -> np.ndarray:
    grid = {"arrival_rate": np.linspace(1, 4, SIDE), "setup_rate": np.linspace(0.5, 2, SIDE)}
    return qjax.sweep(SERVER, grid, times=TIMES, engine=engine, progress=False).mean_in_system.values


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
