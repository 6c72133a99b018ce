"""PhaseTypeQueue against the fastest peers found, on MAP(3)/PH(3)/c over a sweep of the load.

    python bench/traffic.py

It needs most-queue and line-solver. Each row is the time for a point, once warm. A first call has a new process.
"""

import subprocess
import sys

import numpy as np
from common import best_of, describe_machine, readable, sized

D0 = np.array([[-3, 0.5, 0.2], [0.1, -1, 0.2], [0.3, 0.1, -6]])
D1 = np.array([[2, 0.2, 0.1], [0.1, 0.5, 0.1], [0.3, 0.3, 5]])
INITIAL, GENERATOR = np.array([0.5, 0.3, 0.2]), np.array([[-2, 0.5, 0.3], [0.2, -1, 0.3], [0.1, 0.2, -0.6]])
MEAN_SERVICE = float(np.linalg.solve(-GENERATOR, np.ones(3)) @ INITIAL)

# What is asked, the servers, and how many points each side solves.
CONTESTS = sized(
    [("mean wait", 2, 2000, 50), ("mean wait", 16, 3, 3), ("p99 sojourn", 1, 2000, 100)],
    [("mean wait", 2, 2, 2), ("p99 sojourn", 1, 2, 2)],
)

FIRST_CALL = """
import sys, time
start = time.perf_counter()
import jax
imported = time.perf_counter() - start
sys.path.insert(0, {folder!r})
import qjax, traffic
start = time.perf_counter()
traffic.ours({question!r}, {servers}, 0.8, None)
print(imported, time.perf_counter() - start)
"""


def ours(question: str, servers: int, loads: np.ndarray | float, engine: str | None) -> np.ndarray:
    import qjax

    arrivals = qjax.MAP(D0, D1, rate=loads * servers / MEAN_SERVICE)
    queue = qjax.models.PhaseTypeQueue(arrivals, qjax.PhaseType(INITIAL, GENERATOR), servers)
    if question == "mean wait":
        return np.asarray(queue.solve(engine=engine).mean_wait)
    return np.asarray(queue.sojourn(engine=engine).quantile(0.99))


def by_most_queue(speed: float, servers: int) -> float:
    from most_queue.random.map_ph import MAPParams, PHParams
    from most_queue.theory.matrix.map_phc import MapPhCCalc

    solver = MapPhCCalc(servers)
    solver.set_sources(MAPParams(speed * D0, speed * D1))
    solver.set_servers(PHParams(INITIAL, GENERATOR))
    return solver.get_w()[0]


def by_butools(speed: float, _: int) -> float:
    """Its checks are off. The law is asked for once, and its percentile found by Newton's method on log sf."""
    from line_solver.lib.thirdparty import butools
    from line_solver.lib.thirdparty.butools.queues import MMAPPH1FCFS
    from scipy.linalg import expm

    butools.checkInput = False
    matrices = [np.matrix(speed * D0), np.matrix(speed * D1)], [np.matrix(INITIAL)], [np.matrix(GENERATOR)]
    start, rates = (np.asarray(x) for x in MMAPPH1FCFS(*matrices, "stDistrME"))
    t, step = 4.6 * np.linalg.solve(-rates.T, start[0]).sum(), np.inf
    while abs(step) > 1e-7 * t:
        row = start[0] @ expm(rates * t)
        step = np.log(row.sum() / 0.01) * row.sum() / -(row @ rates).sum()
        t += step
    return t


def contest(question: str, servers: int, points: int, their_points: int) -> None:
    import qjax

    peer, name = (by_most_queue, "most-queue") if question == "mean wait" else (by_butools, "BuTools")
    loads, their_loads = (np.linspace(0.5, 0.9, count) for count in (points, their_points))
    speeds = their_loads * servers / MEAN_SERVICE / qjax.MAP(D0, D1).rate
    engine = "compiled" if points > 100 else "direct"  # what "auto" settles on
    found = ours(question, servers, loads, engine)
    np.testing.assert_allclose(found[[0, -1]], [peer(speed, servers) for speed in speeds[[0, -1]]], rtol=1e-7)
    our_time = best_of(lambda: ours(question, servers, loads, engine)) / points
    their_time = best_of(lambda: [peer(speed, servers) for speed in speeds]) / their_points

    script = FIRST_CALL.format(folder=sys.path[0], question=question, servers=servers)
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    imported, first = map(float, printed.split())
    print(
        f"| {question}, c = {servers} | {readable(our_time)} | {name}, {readable(their_time)} "
        f"| {their_time / our_time:.1f}× | {readable(first)} | {first / imported:.2f} |"
    )


if __name__ == "__main__":
    print(describe_machine("most-queue", "line-solver"))
    print(
        "| MAP(3)/PH(3)/c | qjax | peer | ratio | first call | over `import jax` |",
        "| --- " * 6 + "|",
        sep="\n",
    )
    for row in CONTESTS:
        contest(*row)
