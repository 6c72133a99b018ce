"""The best policy for two lines, against solvers of Markov decision processes.

    python bench/control.py [--room 99] [--cpu]

One server chooses which of two lines to serve. Each holds 99, which makes 10,000 states, and a lost customer is fined.
Every solver runs in a new process, after the imports, and the building of its matrices is counted.
mdpsolver and QuantEcon have rows if they are installed. Each is tried in several settings, and the quickest that gets
the cost to 1e-6 is shown.
"""

import argparse
import functools
import importlib
import importlib.util
import time
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import xarray
from common import describe_machine, in_new_process, readable, sized

import qjax
from qjax import Move, control
from qjax.rules.system.variables import States

ARRIVALS, RATES, HOLDING, FINE = (0.45, 0.9), (1.0, 2.0), (3.0, 2.0), 200.0
PACE = sum(ARRIVALS) + max(RATES)  # of the uniformized chain
RIGHT = 1e-6
DISCOUNT = 1 - 1e-9  # QuantEcon has no average cost, and this is near enough to it


class TwoLines(qjax.System):
    first_arrivals: qjax.Rate
    second_arrivals: qjax.Rate
    first_rate: qjax.Rate
    second_rate: qjax.Rate
    room: int
    on_first: qjax.Probability = 0.5

    def variables(self) -> dict[str, object]:
        return {"first": range(self.room + 1), "second": range(self.room + 1)}

    def moves(self, s: States) -> Iterator[Move]:
        yield Move(self.first_arrivals, when=s.first < self.room, first=s.first + 1)
        yield Move(self.second_arrivals, when=s.second < self.room, second=s.second + 1)
        yield Move(self.first_rate * np.where(s.second > 0, self.on_first, 1), when=s.first > 0, first=s.first - 1)
        on_second = np.where(s.first > 0, 1 - self.on_first, 1)
        yield Move(self.second_rate * on_second, when=s.second > 0, second=s.second - 1)

    @qjax.expectation
    def lost(self, s: States) -> np.ndarray:
        return self.first_arrivals * (s.first == self.room) + self.second_arrivals * (s.second == self.room)


def by_qjax(room: int) -> float:
    def cost(q: TwoLines, s: qjax.Solution) -> float:
        return HOLDING[0] * s.mean_first + HOLDING[1] * s.mean_second + FINE * s.lost

    best = control(cost, TwoLines(*ARRIVALS, *RATES, room), {"on_first": [0, 1]})
    assert best.policy.on_first.size == (room + 1) ** 2
    return float(best.cost)


def process(room: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cost by state; and by state, action and move, the targets and probabilities of the uniformized chain."""
    first, second = np.indices((room + 1, room + 1)).reshape(2, -1)
    here, side = np.arange(first.size), room + 1
    costs = HOLDING[0] * first + HOLDING[1] * second
    costs += FINE * (ARRIVALS[0] * (first == room) + ARRIVALS[1] * (second == room))
    targets, chances = np.empty((here.size, 2, 4), int), np.empty((here.size, 2, 4))
    for action, on_first in enumerate([(second == 0) & (first > 0), first > 0]):
        served = here - np.where(on_first, side, second > 0)
        targets[:, action] = np.stack([here + side * (first < room), here + (second < room), served, here], axis=1)
        chances[:, action, :2], chances[:, action, 2] = ARRIVALS, np.where(on_first, *RATES)
    chances[..., 3] = np.maximum(PACE - chances[..., :3].sum(axis=2), 0)
    return costs, targets, chances / PACE


def matrix(targets: np.ndarray, chances: np.ndarray) -> scipy.sparse.csr_array:
    """A row for each state and action."""
    rows = np.arange(targets.size) // targets.shape[2]
    return scipy.sparse.csr_array((chances.ravel(), (rows, targets.ravel())), (2 * len(targets), len(targets)))


def by_scipy(room: int) -> float:
    """Policy iteration with SuperLU. The empty state is pinned, which keeps the matrix sparse."""
    costs, *moves = process(room)
    steps, states = matrix(*moves), np.arange(len(costs))
    policy, identity = np.zeros_like(states), scipy.sparse.eye_array(len(costs), format="csr")
    while True:
        chain = (identity - steps[2 * states + policy]).tocsc()
        factors = scipy.sparse.linalg.splu(chain[1:, 1:], "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        paid, taken = factors.solve(np.stack([costs[1:], np.ones(len(costs) - 1)], axis=1)).T
        leaving = -chain[[0], 1:].toarray()[0]
        gain = (costs[0] + leaving @ paid) / (1 + leaving @ taken)
        values = (steps @ np.append(0, paid - gain * taken)).reshape(-1, 2)
        if not (is_better := values[states, 1 - policy] < values[states, policy] - 1e-9 * gain).any():
            return gain
        policy ^= is_better


def by_mdpsolver(room: int, algorithm: str, parallel: bool) -> float:
    import mdpsolver

    costs, targets, chances = process(room)
    for move in range(3):  # it wants each target once
        stays = targets[..., move] == targets[..., 3]
        chances[..., 3] += chances[..., move] * stays
        chances[..., move] *= ~stays
    pairs = [zip(x, y, strict=True) for x, y in zip(targets.tolist(), chances.tolist(), strict=True)]
    rows = [[[(j, p) for j, p in zip(*action, strict=True) if p] for action in state] for state in pairs]
    columns, odds = ([[[pair[k] for pair in action] for action in state] for state in rows] for k in (0, 1))
    solver = mdpsolver.model()
    solver.mdp(rewards=np.stack([-costs, -costs], axis=1).tolist(), tranMatProbs=odds, tranMatColumns=columns)
    solver.solve(algorithm, 10 * RIGHT, criterion="average", parallel=parallel, makeFinalCheck=False)
    values = np.array(solver.getValueVector())
    return costs[0] - ((chances[0] * values[targets[0]]).sum(axis=1).max() - values[0])


def by_quantecon(room: int) -> float:
    """Its other methods need about 1 / (1 − DISCOUNT) steps."""
    from quantecon.markov import DiscreteDP

    costs, *moves = process(room)
    states, actions = np.divmod(np.arange(2 * len(costs)), 2)
    problem = DiscreteDP(-costs[states], scipy.sparse.csr_matrix(matrix(*moves)), DISCOUNT, states, actions)
    return -(1 - DISCOUNT) * problem.solve("policy_iteration").v[0]


def timed(solve: Callable[[int], float], package: str, room: int, clock: Callable[[], float]) -> tuple[float, float]:
    importlib.import_module(package)
    xarray.Dataset(coords={"x": np.zeros(1)})  # the first one imports Dask, if that is installed
    start = clock()
    answer = solve(room)
    return clock() - start, answer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--room", type=int, default=sized(99, 9), help="of each line")
    parser.add_argument("--cpu", action="store_true", help="count processor time, as on a busy machine")
    options = parser.parse_args()
    clock = time.process_time if options.cpu else time.perf_counter
    settings = [(algorithm, parallel) for algorithm in ("mpi", "pi", "vi") for parallel in (False, True)][
        : sized(None, 1)
    ]
    rivals = {
        "SciPy": ("scipy", [by_scipy]),
        "mdpsolver": ("mdpsolver", [functools.partial(by_mdpsolver, algorithm=x, parallel=y) for x, y in settings]),
        "QuantEcon": ("quantecon", [by_quantecon] * 2),  # the first run fills Numba's cache
    }
    rivals = {name: rival for name, rival in rivals.items() if importlib.util.find_spec(rival[0])}
    print(describe_machine(*(package for package, _ in rivals.values())))
    print(f"\n| {(options.room + 1) ** 2:,} states | time | ratio | least cost |\n" + "| --- " * 4 + "|")
    ours, cost = in_new_process(timed, by_qjax, "qjax", options.room, clock)
    print(f"| qjax | {readable(ours)} | 1.0 | {cost:.11g} |")
    for name, (package, solvers) in rivals.items():
        runs = [in_new_process(timed, solve, package, options.room, clock) for solve in solvers]
        seconds, answer = min(runs, key=lambda run: (abs(run[1] / cost - 1) > RIGHT, run[0]))
        print(f"| {name} | {readable(seconds)} | {seconds / ours:.1f} | {answer:.11g} |")


if __name__ == "__main__":
    main()
