"""A day of 96 intervals of Erlang A: `transient` against SciPy's banded LSODA, at equal accuracy.

LSODA gets the fewest states that will do, its Jacobian, and the quicker of SciPy's interfaces, `odeint`. Its tolerance
is the loosest that gives the error which `transient` has, in the mean at the end of every interval, or failing that its
least. `transient` does far better than the 1e-10 that it is asked for, so LSODA is also timed at that.
"""

import time
from collections.abc import Callable

import numpy as np
from common import describe_machine, readable, sized
from scipy.integrate import odeint

import qjax

INTERVALS, LENGTH = sized(96, 8), 15.0  # minutes
SERVICE_RATE, IMPATIENCE_RATE = 1 / 3, 1 / 4
TOL = 1e-10
REPEATS = sized(5, 1)

starts = LENGTH * np.arange(INTERVALS)
wave = np.sin(np.pi * (np.arange(INTERVALS) + 0.5) / INTERVALS) ** 2
load = (20 + 150 * wave) * np.random.default_rng(0).uniform(0.95, 1.05, INTERVALS)
arrival_rates, servers = load * SERVICE_RATE, np.ceil(load + 0.5 * np.sqrt(load)).astype(int)


def by_qjax() -> np.ndarray:
    queue = qjax.models.MultiServer(1, SERVICE_RATE, 1, impatience_rate=IMPATIENCE_RATE)
    schedule = {"arrival_rate": qjax.Steps(starts, arrival_rates), "servers": qjax.Steps(starts, servers)}
    return np.asarray(queue.transient(starts + LENGTH, schedule=schedule, tol=TOL).mean_in_system)


def rates(size: int, interval: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Up, down, and the diagonal."""
    n = np.arange(1, size)
    busy = np.minimum(n, servers[interval])
    up, down = np.full(size - 1, arrival_rates[interval]), SERVICE_RATE * busy + IMPATIENCE_RATE * (n - busy)
    return up, down, -np.append(up, 0) - np.append(0, down)


def inflow(p: np.ndarray, _: float, up: np.ndarray, down: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    change = diagonal * p
    change[1:] += up * p[:-1]
    change[:-1] += down * p[1:]
    return change


def by_lsoda(size: int, rtol: float, atol: float) -> np.ndarray:
    p, means = np.eye(1, size)[0], []
    for interval in range(INTERVALS):
        up, down, diagonal = given = rates(size, interval)
        band = np.array([np.append(0, down), diagonal, np.append(up, 0)])
        options = {"ml": 1, "mu": 1, "rtol": rtol, "atol": atol, "mxstep": 10**6}
        p = odeint(inflow, p, [0, LENGTH], given, lambda *_, band=band: band, **options)[-1]
        means.append(p @ np.arange(size))
    return np.array(means)


def by_taylor(size: int = 400) -> np.ndarray:
    """The reference: short steps, each by Taylor's series."""
    p, means = np.eye(1, size)[0], []
    for interval in range(INTERVALS):
        given = rates(size, interval)
        steps = int(-given[2].min() * LENGTH / 3) + 1
        for _ in range(steps):
            term = p
            for k in range(1, 31):
                term = inflow(term, 0, *given) * (LENGTH / steps / k)
                p = p + term
                if k % 4 == 0 and np.abs(term).max() < 1e-19:
                    break
        means.append(p @ np.arange(size) / p.sum())
    return np.array(means)


def quickest(work: Callable[[], object], repeats: int) -> float:
    """Of the processor's time."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def main() -> None:
    print(describe_machine("scipy"))
    first, right = quickest(by_qjax, 1), by_taylor()

    def error(means: np.ndarray) -> float:
        return float(np.abs(means / right - 1).max())

    ours, size = quickest(by_qjax, REPEATS), 301
    print(f"qjax: {readable(ours)} (the first call {readable(first)}), error {error(by_qjax()):.1e}")
    for name, aim in (
        ("at the same tolerance", TOL),
        ("with the same error, or its least", max(error(by_qjax()), 1e-13)),
    ):
        for tol in 10.0 ** -np.arange(9, 14.1, 0.5):
            if (reached := error(by_lsoda(size, max(10 * tol, 1e-13), tol))) <= aim:
                break
        theirs = quickest(lambda tol=tol: by_lsoda(size, max(10 * tol, 1e-13), tol), 2)  # type: ignore[misc]
        print(
            f"LSODA {name}: {readable(theirs)}, atol {tol:.0e}, error {reached:.1e}; {theirs / ours:.1f} times as long"
        )


if __name__ == "__main__":
    main()
