"""The time to a first answer. Every figure is from a new process, with no compile cache and imports not timed.

    python bench/first_calls.py [hour] [solve] [sizes]

hour:  the first calls that a researcher makes, against a SciPy script that knows a depth that is enough
solve: the first solve of a chain, against a whole `python -c "import jax"`
sizes: a sweep of 1 to a million points under "auto", against each engine forced and against most-queue
"""

import argparse
import importlib
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import problems
from common import describe_machine, import_jax, in_new_process, readable, seconds, sized
from problems import Crew, Crowded, Dormant
from scipy import optimize, sparse

import qjax
from qjax.models import RetrialVacation

ROUNDS = sized(3, 1)
SIZES = sized([1, 10**2, 10**4, 10**6], [1])
PEER_MOST = 10**4  # points; the loop's time is in proportion from there on


class Study(NamedTuple):
    """A chain, the `levels` that the script keeps, a `rate` to tune, and an integer with ten `counts`."""

    queue: qjax.Chain
    levels: int
    rate: str
    integer: str
    counts: range


STUDIES = {
    "Dormant, the manual's chain": Study(Dormant(4, 5, 1, 0.2, 3), 200, "setup_rate", "threshold", range(1, 11)),
    "servers that break": Study(Crew(1, 2, 0.1, 2, 3), 100, "repair_rate", "servers", range(2, 12)),
    "5 phases and a finite room": Study(Crowded(1, 2, 0.5, 1, 0.01, 50), 60, "repair_rate", "capacity", range(41, 51)),
}
FIRST_SOLVES = {
    "3 phases, unbounded": Dormant(4, 5, 1, 0.2, 3),
    "5 phases, 2,000 levels": Crowded(1, 2, 0.5, 1, 0.01, 1999),
    "20 phases, 500 levels": Crew(10, 1, 0.05, 2, 19, 499),
    "100 phases, 100 levels": Crew(50, 1, 0.01, 2, 99, 99),
}


def scripted_pmf(study: Study, **changes: float) -> np.ndarray:
    """List the moves of a truncated chain, fix the first state's weight, and call `spsolve`."""
    queue = study.queue._unchecked(changes)
    phases = list(queue.phases)
    number, rows, columns, rates = {phase: i for i, phase in enumerate(phases)}, [], [], []
    for state in range(size := study.levels * len(phases)):
        for level, phase, rate, *_ in queue.transitions(state // len(phases), phases[state % len(phases)]):
            if 0 <= level < study.levels:
                rows.append(level * len(phases) + number[phase])
                columns.append(state)
                rates.append(rate)
    flows = sparse.csc_array((rates, (rows, columns)), (size, size))
    balance = flows - sparse.diags_array(flows.sum(axis=0), format="csc")
    weights = np.append(1, sparse.linalg.spsolve(balance[1:, 1:], -flows[1:, :1].toarray()))
    return weights.reshape(study.levels, -1).sum(axis=1) / weights.sum()


def by_script(study: Study) -> list[Any]:
    def mean(**changes: float) -> float:
        return scripted_pmf(study, **changes) @ np.arange(study.levels)

    def least(**changes: float) -> float:
        def cost(x: float) -> float:
            return mean(**changes, **{study.rate: x}) + x / 4

        return optimize.minimize_scalar(cost, bounds=(0.5, 20), options={"xatol": 1e-8}).fun

    reals = study.queue._reals()
    return [
        mean(),
        *(scripted_pmf(study)[:size] for size in (30, 40)),
        *([mean(**{study.rate: x}) for x in np.geomspace(1, 9, size)] for size in (3, 4, 100, 101, 1000)),
        [(mean(**{name: 1.0001 * x}) - mean(**{name: 0.9999 * x})) / (0.0002 * x) for name, x in reals.items()],
        [mean(**{study.integer: k}) for k in study.counts],
        least(),
        min(least(**{study.integer: k}) for k in study.counts[:5]),
    ]


def by_qjax(study: Study) -> list[Any]:
    queue, bounds = study.queue, {study.rate: (0.5, 20)}

    def cost(queue: qjax.Chain, solution: qjax.Solution) -> float:
        return solution.mean_in_system + getattr(queue, study.rate) / 4

    return [
        queue.solve().mean_in_system,
        *(queue.pmf(size) for size in (30, 40)),
        *(queue.replace(**{study.rate: np.geomspace(1, 9, size)}).solve().mean_in_system for size in (3, 4)),
        *(qjax.sweep(queue, {study.rate: np.geomspace(1, 9, size)}).mean_in_system for size in (100, 101, 1000)),
        list(jax.grad(lambda q: q.solve().mean_in_system)(queue)._reals().values()),
        qjax.sweep(queue, {study.integer: study.counts}).mean_in_system,
        qjax.minimize(cost, queue, bounds).cost,
        qjax.minimize(cost, queue, bounds | {study.integer: study.counts[:5]}).cost,
    ]


def import_everything() -> None:
    for name in "qjax.sweeping.sweep", "qjax.optimize.minimize", "optax", "scipy.sparse.linalg":
        importlib.import_module(name)


def one_hour(name: str) -> tuple[float, float]:
    import_everything()
    answers: list[Any] = []
    ours, theirs = (seconds(lambda side=side: answers.append(side(STUDIES[name]))) for side in (by_qjax, by_script))
    for pair in zip(*answers, strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-5, atol=1e-9)
    return ours, theirs


def hour() -> None:
    print("| twelve first calls on | qjax | the script | ratio |\n" + "| --- " * 4 + "|")
    for name in list(STUDIES)[: sized(None, 1)]:
        ours, theirs = np.array([in_new_process(one_hour, name) for _ in range(ROUNDS)]).T
        print(f"| {name} | {medians(ours, theirs)} |", flush=True)


def medians(ours: np.ndarray, theirs: np.ndarray) -> str:
    return f"{readable(np.median(ours))} | {readable(np.median(theirs))} | {np.median(ours / theirs):.2f}×"


def one_solve(name: str) -> float:
    solutions = []
    time = seconds(lambda: solutions.append(FIRST_SOLVES[name].solve()))
    assert solutions[0].status == qjax.Status.OK
    return time


def solve() -> None:
    print("| the first solve of | qjax | import jax | ratio |\n" + "| --- " * 4 + "|")
    for name in FIRST_SOLVES:
        ours, theirs = np.array([(in_new_process(one_solve, name), import_jax()) for _ in range(ROUNDS)]).T
        print(f"| {name} | {medians(ours, theirs)} |", flush=True)


def one_sweep(model: str, size: int, engine: str) -> float:
    import_everything()
    points = problems.retrial_points(size)
    queue = RetrialVacation(*problems.first_rows(points, 1)[0])
    if model == "Dormant":
        queue, points = Dormant(4, 5, 1, 0.2, 3), {"setup_rate": np.geomspace(0.5, 10, size)}
    return seconds(lambda: qjax.sweep(queue, points=points, measures="mean_in_system", engine=engine, progress=False))


def one_peer_loop(size: int) -> float:
    import peers

    blocks = [problems.retrial_blocks(*row) for row in problems.first_rows(problems.retrial_points(size), size)]
    return seconds(lambda: [peers.most_queue_mean(parts, peers.IN_SERVICE) for parts in blocks])


def sweep_times(model: str) -> dict[str, list[float]]:
    """The direct engine is not run again once it has fallen far behind."""
    times: dict[str, list[float]] = {"auto": [], "direct": [], "compiled": []}
    for size in SIZES:
        behind = size > 1 and not times["direct"][-1] < 1.5 * times["compiled"][-1]
        for engine, column in times.items():
            column.append(np.nan if behind and engine == "direct" else in_new_process(one_sweep, model, size, engine))
    return times


def sizes() -> None:
    print("| points | " + " | ".join(f"{size:,}" for size in SIZES) + " |\n" + "| --- " * (1 + len(SIZES)) + "|")
    found = {model: sweep_times(model) for model in ("RetrialVacation", "Dormant")}
    for model, times in found.items():
        for engine, column in times.items():
            print(f"| {model}, {engine} | " + " | ".join(readable(x) if x > 0 else "" for x in column) + " |")
        ratios = times["auto"] / np.fmin(times["direct"], times["compiled"])
        print("| auto over the quicker | " + " | ".join(f"{x:.2f}×" for x in ratios) + " |")
    peer = [statistics.median(in_new_process(one_peer_loop, n) for _ in range(ROUNDS)) for n in SIZES if n <= PEER_MOST]
    print("| RetrialVacation, most-queue | " + " | ".join(map(readable, peer)) + " | |")


PARTS: dict[str, Callable[[], None]] = {"hour": hour, "solve": solve, "sizes": sizes}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of: {', '.join(PARTS)}; by default all")
    args = parser.parse_args()
    print(describe_machine("scipy"))
    for part in args.parts or PARTS:
        print()
        PARTS[part]()


if __name__ == "__main__":
    main()
