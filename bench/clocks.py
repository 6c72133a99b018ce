"""Rules with general clocks: the first answer, warm sweeps against LINE and NumPy scripts, and growth.

    python bench/clocks.py [--points 20000] [--rounds 5]

The scripts solve the chain embedded at departures by the recursion that never subtracts, a point at a time, and stop
when the terms are below rounding.
"""

import argparse
import math
import statistics
from collections.abc import Callable, Hashable, Iterator

import numpy as np
from common import describe_machine, import_jax, in_new_process, peak_mib, readable, seconds, sized

import qjax

CAPACITY, VACATION, RETRIAL_RATE = 50, 2.0, 0.7
MOST_LEVELS, NEGLIGIBLE = 4000, 1e-17
Moves = Iterator[tuple[object, ...]]


class Room(qjax.Chain):
    arrival_rate: qjax.PositiveRate
    service: qjax.TimeLaw
    capacity: int

    def transitions(self, n: int, phase: Hashable) -> Moves:
        if n < self.capacity:
            yield n + 1, phase, self.arrival_rate
        if n > 0:
            yield n - 1, phase, self.service


class Vacations(qjax.Chain):
    arrival_rate: qjax.PositiveRate
    service: qjax.TimeLaw
    vacation: qjax.TimeLaw
    phases = ("away", "busy")

    def transitions(self, n: int, phase: Hashable) -> Moves:
        yield n + 1, phase, self.arrival_rate
        if phase == "away":
            yield n, "busy" if n else "away", self.vacation
        else:
            yield n - 1, "busy" if n > 1 else "away", self.service


class Orbit(qjax.Chain):
    arrival_rate: qjax.PositiveRate
    retrial_rate: qjax.PositiveRate
    service: qjax.TimeLaw
    phases = ("free", "busy")

    def transitions(self, n: int, phase: Hashable) -> Moves:
        if phase == "busy":
            yield n + 1, phase, self.arrival_rate
            yield n, "free", self.service
        else:
            yield n, "busy", self.arrival_rate
            if n:
                yield n - 1, "busy", n * self.retrial_rate

    def in_system(self, n: int, phase: Hashable) -> int:
        return n + (phase == "busy")


def poisson(mean: float, size: int = 32) -> tuple[np.ndarray, np.ndarray]:
    """P(N = k) and P(N > k)."""
    terms = math.exp(-mean) * np.cumprod(np.r_[1.0, mean / np.arange(1, size + 1)])
    return terms[:-1], np.cumsum(terms[:0:-1])[::-1]


def mean_of(weights: np.ndarray) -> float:
    return weights @ np.arange(len(weights)) / weights.sum()


def vacations_by_numpy(rate: float) -> float:
    (service, more), (vacation, _) = poisson(rate), poisson(rate * VACATION)
    found = vacation[1:] / vacation[1:].sum()  # by the server on its return, from 1 up
    crossing = np.zeros(MOST_LEVELS + 64)  # the flow up past each level
    crossing[:62] = np.cumsum(np.convolve(found, service)[::-1])[::-1] - np.r_[np.convolve(found, service)]
    left, rising = np.zeros(MOST_LEVELS), more[1:]
    left[0] = 1
    for n in range(1, MOST_LEVELS):
        left[n] = weight = crossing[n - 1] / service[0]
        if weight < NEGLIGIBLE:
            break
        crossing[n : n + 31] += weight * rising
    return mean_of(left[:n])


def orbit_by_numpy(rate: float) -> float:
    (service, more), crossing, left = poisson(rate), np.zeros(MOST_LEVELS + 64), np.zeros(MOST_LEVELS)
    after_retrial, weight, total = np.r_[more[1:], 0], 1.0, 0.0
    for n in range(MOST_LEVELS):
        retrial = n * RETRIAL_RATE / (rate + n * RETRIAL_RATE)
        left[n] = weight = crossing[n - 1] / (retrial * service[0]) if n else 1.0
        if weight < NEGLIGIBLE * (total := total + weight):
            break
        crossing[n : n + 32] += weight * (1 - retrial) * more + weight * retrial * after_retrial
    return mean_of(left[:n])


def room_by_line(rate: float) -> float:
    from peers import line_finite_mean

    return line_finite_mean(rate, 1.0, 1.0, CAPACITY)


def first_answer() -> float:
    return seconds(lambda: Vacations(0.6, qjax.Deterministic(1), qjax.Deterministic(VACATION)).solve())


def contest(name: str, queue: qjax.Chain, rival: Callable[[float], float], points: int, rounds: int) -> None:
    rates = np.random.default_rng(0).uniform(0.05, 0.95, points)
    few, ratios, times = rates[: 30 if rival is room_by_line else 300].tolist(), [], []

    def swept() -> np.ndarray:
        results = qjax.sweep(queue, {"arrival_rate": rates}, measures=["mean_in_system"], progress=False)
        return results.mean_in_system.values

    np.testing.assert_allclose(swept()[: len(few)], list(map(rival, few)), rtol=1e-8)
    for _ in range(rounds):
        times.append(seconds(swept) / points)
        ratios.append(seconds(lambda: list(map(rival, few))) / len(few) / times[-1])
    ratio = f"{statistics.median(ratios):.3g}× ({min(ratios):.3g}–{max(ratios):.3g})"
    print(f"{name}: {readable(statistics.median(times))} a point; {rival.__name__} takes {ratio} as long")


def grown(capacity: int, rate: float, service: float) -> tuple[float, float, float]:
    """The first and a warm time, and the MiB that they add."""
    queue, before = Room(rate, qjax.Gamma(service, 1.5), capacity), peak_mib()
    return seconds(queue.solve), seconds(queue.replace(arrival_rate=1.001 * rate).solve), peak_mib() - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--points", type=int, default=sized(20_000, 20))
    parser.add_argument("--rounds", type=int, default=sized(5, 1))
    args = parser.parse_args()
    print(describe_machine("line-solver"))

    first = statistics.median(in_new_process(first_answer) for _ in range(args.rounds))
    start = statistics.median(import_jax() for _ in range(args.rounds))
    print(f"the first answer of Vacations: {readable(first)}, {first / start:.2f} of `import jax`")

    fixed, sizes = qjax.Deterministic(1), (args.points, args.rounds)
    contest("M/D/1/50", Room(0.5, fixed, CAPACITY), room_by_line, *sizes)
    contest("Vacations", Vacations(0.5, fixed, qjax.Deterministic(VACATION)), vacations_by_numpy, *sizes)
    contest("Orbit", Orbit(0.5, RETRIAL_RATE, fixed), orbit_by_numpy, *sizes)

    depth = args.points // 10
    for name, size in {"base": (depth, 1, 1), "depth": (10 * depth, 1, 1), "events": (depth, 1, 10)}.items():
        cold, warm, memory = in_new_process(grown, *size)
        print(f"{name} {size}: first {readable(cold)}, warm {readable(warm)}, {memory:.0f} MiB more")


if __name__ == "__main__":
    main()
