"""Each analysis on the accelerator that JAX finds, held against the CPU: the answers, the speed and the memory.

    python bench/device.py [--only NAME ...] [--scale 1] [--minutes 5]
    python bench/device.py --virtual 4 --scale 0.01

Both sides use the compiled engine, and compile before they are timed. Each run has a process of its own, so that its
peak memory is its own: for the CPU the process's, and for an accelerator that of its fullest device. A run that takes
far more than its share of the time is stopped. The exit status is 1 if one was, or failed, or if the answers differ.

With --virtual, CPU devices stand in for an accelerator. That checks its code, and says nothing of its speed.
"""

import argparse
import math
import multiprocessing
import sys
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from common import describe_machine, peak_mib, seconds

import qjax
from qjax.backend import platforms
from qjax.models import ImpatientVacation, MultiServer, MultiServerRetrial, PhaseTypeQueue, RetrialVacation

AGREEMENT = 1e-6  # relative; a quantile is promised to six digits, and all else to more
MOST_SHARES = 3  # of the time that is left, for one run
COMPILED = {"engine": "compiled"}


class Clocked(qjax.Chain):
    """M/G/1."""

    arrival_rate: qjax.PositiveRate
    service: qjax.TimeLaw

    def transitions(self, n: int, phase: Hashable) -> Iterator[tuple[int, Hashable, Any]]:
        yield n + 1, phase, self.arrival_rate
        if n:
            yield n - 1, phase, self.service


def retrial(load: Any) -> RetrialVacation:
    return RetrialVacation(load, 2, 0.5, 2, 0.8, 0.2, 0.4, 0.8)


def sweep(load: np.ndarray) -> Any:
    return qjax.sweep(retrial(1), {"arrival_rate": load}, measures=["mean_in_system"], **COMPILED).mean_in_system


def gradient(load: np.ndarray) -> Any:
    return jax.grad(lambda x: retrial(x).solve(**COMPILED).mean_in_system.sum())(load)


def dense_blocks(load: np.ndarray) -> Any:
    queue = PhaseTypeQueue(qjax.TwoMoments(1, scv=2), qjax.TwoMoments(4 * load, scv=3), servers=4)
    return queue.solve(**COMPILED).mean_in_system


def optimum(load: np.ndarray) -> Any:
    def cost(queue: MultiServer, solution: qjax.Solution) -> Any:
        return solution.mean_in_system + queue.service_rate

    return qjax.minimize(cost, MultiServer(load, 2, 1), {"service_rate": (1, 4)}, **COMPILED).cost


class Analysis(NamedTuple):
    """What it answers for an array of loads, and how many of those keep a small CPU busy for some seconds."""

    answer: Callable[[np.ndarray], Any]
    points: int


ANALYSES = {
    "sweep": Analysis(sweep, 10**7),
    "solve": Analysis(lambda x: MultiServerRetrial(12 * x, 1, 12, 1).solve(**COMPILED).mean_in_system, 4096),
    "dense-blocks": Analysis(dense_blocks, 16_384),
    "gradient": Analysis(gradient, 10**6),
    "pmf": Analysis(lambda x: MultiServer(8 * x, 1, 8).pmf(32, **COMPILED), 10**5),
    "percentile": Analysis(lambda x: ImpatientVacation(5 * x, 5, 2, 2, 0.5).sojourn(**COMPILED).quantile(0.99), 16_384),
    "tagged-customer": Analysis(lambda x: retrial(x).sojourn(**COMPILED).quantile(0.99), 16_384),
    "transient": Analysis(lambda x: MultiServer(4 * x, 1, 4).transient([1, 5], **COMPILED).mean_in_system, 2048),
    "general-clock": Analysis(lambda x: Clocked(x, qjax.Deterministic(1)).solve(**COMPILED).mean_in_system, 256),
    "optimum": Analysis(optimum, 4096),
}


class Run(NamedTuple):
    answers: np.ndarray
    points_a_second: float
    peak_mib: float


def use_devices(side: str, virtual: int) -> str:
    """Set up a new process, and name its devices."""
    if side == "cpu" or virtual:
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_num_cpu_devices", 1 if side == "cpu" else virtual)
    if side != "cpu" and virtual:
        platforms.default_platform = lambda: "gpu"
    return "" if platforms.on_cpu() else ", ".join(device.device_kind for device in jax.local_devices())


def measure(name: str, points: int, side: str, virtual: int) -> Run:
    use_devices(side, virtual)
    answer, loads = ANALYSES[name].answer, np.linspace(0.2, 0.7, points)
    answers = np.asarray(answer(loads))
    speed = points / seconds(lambda: np.asarray(answer(loads)))
    peaks = [(device.memory_stats() or {}).get("peak_bytes_in_use", 0) / 2**20 for device in jax.local_devices()]
    return Run(answers, speed, peak_mib() if side == "cpu" or virtual else max(peaks))


def within(limit: float, function: Callable[..., Any], *arguments: object) -> Any:
    """In a new process, which is ended after so many seconds."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply_async(function, arguments).get(max(limit, 0))


def difference(found: np.ndarray, expected: np.ndarray) -> float:
    """The largest, as a share of its answer. Every point should have an answer, so a NaN on either side spoils it."""
    return float(np.max(np.abs(found - expected) / np.maximum(np.abs(expected), np.finfo(float).tiny)))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=ANALYSES, default=list(ANALYSES), metavar="NAME")
    parser.add_argument("--scale", type=float, default=1, help="a factor on the numbers of points")
    parser.add_argument("--minutes", type=float, default=5)
    parser.add_argument("--virtual", type=int, default=0, metavar="DEVICES")
    args = parser.parse_args()
    deadline, failures = time.monotonic() + 60 * args.minutes, 0

    if not (devices := within(60 * args.minutes, use_devices, "device", args.virtual)):
        parser.error("JAX finds no accelerator; --virtual 4 runs its code on the CPU")
    print(f"{describe_machine()}; {'virtual ' * bool(args.virtual)}devices: {devices}\n")
    print("| analysis | points | CPU, points a second | device | CPU, peak MiB | device | difference | verdict |")
    print("| --- " * 8 + "|")
    for done, name in enumerate(args.only):
        points, now = math.ceil(args.scale * ANALYSES[name].points), time.monotonic()
        end = now + (deadline - now) * min(MOST_SHARES / (len(args.only) - done), 1)
        try:
            cpu, device = (
                within(end - time.monotonic(), measure, name, points, x, args.virtual) for x in ("cpu", "device")
            )
        except multiprocessing.TimeoutError:
            cells = [""] * 5 + ["out of time"]
        except Exception as error:  # such as a device out of memory; the other analyses still tell something
            cells = [""] * 5 + [f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"]
        else:
            worst = difference(device.answers, cpu.answers)
            figures = cpu.points_a_second, device.points_a_second, cpu.peak_mib, device.peak_mib
            cells = [*(f"{x:,.0f}" for x in figures), f"{worst:.0e}", "agree" if worst <= AGREEMENT else "DIFFER"]
        failures += cells[-1] != "agree"
        print(f"| {name} | {points:,} | {' | '.join(cells)} |", flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
