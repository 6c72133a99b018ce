"""How time and memory grow with ten times the points, phases, capacity and depth.

    python bench/scaling.py

Each size runs, compiled, in a process of its own. Time is that of a warm call, and memory is the process's peak.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import problems
from common import best_of, describe_machine, in_new_process, peak_mib, readable, seconds, sized

import qjax
from qjax.models import QBD, DeterministicBalking, ImpatientVacation, MultiServerRetrial, RetrialVacation


def swept(queue: Any, low: float, high: float, points: int) -> Callable[[], Any]:
    grid = {"arrival_rate": np.linspace(low, high, points)}
    return lambda: qjax.sweep(queue, grid, measures=["mean_in_system"], progress=False, engine="compiled")


def dense(phases: int) -> Callable[[], Any]:
    return functools.partial(QBD(*problems.dense_blocks(8, phases)).solve, engine="compiled")


CASES: dict[str, tuple[int, Callable[[int], Callable[[], Any]]]] = {
    "points, RetrialVacation": (
        10**6,
        lambda n: swept(RetrialVacation(1, 2, 0.5, 2, 0.3, 0.4, 0.4, 0.6), 0.1, 1.1, n),
    ),
    "phases, QBD": (40, dense),
    "servers, MultiServerRetrial": (
        10,
        lambda c: swept(MultiServerRetrial(1, 1 / c, c, 1), 0.5, 0.7, 8),
    ),
    "capacity, DeterministicBalking": (
        200,
        lambda n: swept(DeterministicBalking(1, 1, 1, n), 0.5, 2, 10_000),
    ),
    "capacity, a 5-phase Chain": (
        200,
        lambda n: swept(problems.Crowded(1, 2, 0.5, 1, 0.01, n), 0.5, 2, 10_000),
    ),
    "1 / vacation_end_rate, and so the depth, ImpatientVacation": (
        100,
        lambda n: swept(ImpatientVacation(4, 5, 2, 1 / n, 0), 3, 4, 10_000),
    ),
}


def measure(case: str, size: int) -> tuple[float, float, float]:
    """The seconds of the first call and of a warm one, and the peak memory."""
    work = CASES[case][1](size)

    def checked() -> None:
        if np.any(np.asarray(work().status)):
            raise SystemExit(f"{case}: a point has no answer")

    return seconds(checked), best_of(checked), peak_mib()


def main() -> None:
    print(describe_machine(), end="\n\n")
    print("| ten times the | from | warm time | ratio | first call | peak MiB |\n" + "| --- " * 6 + "|")
    for case, (size, _) in list(CASES.items())[: sized(None, 1)]:
        (cold, warm, peak), (colder, warmer, higher) = (in_new_process(measure, case, n) for n in (size, 10 * size))
        times = f"{readable(warm)} to {readable(warmer)} | {warmer / warm:.1f}× | {cold:.1f} to {colder:.1f} s"
        print(f"| {case} | {size:,} | {times} | {peak:,.0f} to {higher:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
