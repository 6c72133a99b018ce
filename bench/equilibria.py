"""10,000 equilibria of a queue whose server rests until four are present, against SciPy's brentq over most-queue.

    python bench/equilibria.py [--side 100] [--rounds 3]

qjax searches the whole range, and finds all three equilibria of each point. SciPy seeks only the greatest, and is given
a bracket that holds no other. most-queue gets the smallest blocks that there are: one phase in the repeating levels.
"""

import argparse
import statistics
from collections.abc import Iterator

import numpy as np
import scipy.optimize
from common import describe_machine, readable, seconds, sized
from most_queue.theory.matrix.qbd import QBDSolver

import qjax

PEER_POINTS = sized(200, 2)
ARRIVAL_RATE, THRESHOLD = 4.0, 4


class Threshold(qjax.Chain):
    """The server stops when the queue empties, and starts again when `threshold` customers have joined."""

    arrival_rate: qjax.PositiveRate
    service_rate: qjax.PositiveRate
    threshold: int
    join_prob: qjax.Probability
    phases = ("resting", "working")
    leavers = {"served": "in_service"}  # noqa: RUF012

    def transitions(self, n: int, phase: str) -> Iterator[tuple[object, ...]]:
        starts = phase == "working" or n + 1 >= self.threshold
        yield n + 1, "working" if starts else "resting", self.arrival_rate * self.join_prob
        if phase == "working":
            yield n - 1, "resting" if n == 1 else "working", self.service_rate, "served"

    def in_service(self, n: int, phase: str) -> int:
        return int(phase == "working")


# The boundary has the levels below the threshold: resting from 0 up, and then working from 1 up.
LEVELS = np.r_[:THRESHOLD, 1:THRESHOLD]
SIZE = len(LEVELS)
RISES = np.diag(LEVELS[1:] > LEVELS[:-1], 1) - np.eye(SIZE)
FALLS = np.diag(np.arange(SIZE - 1) >= THRESHOLD, -1) - np.diag(np.arange(SIZE) >= THRESHOLD).astype(float)
FALLS[THRESHOLD, 0] = 1
OUT, BACK, ONE = (LEVELS == THRESHOLD - 1)[:, None], np.eye(SIZE)[-1:], np.ones((1, 1))


def most_queue_sojourn(λ: float, μ: float) -> float:
    solver = QBDSolver(λ * ONE, -(λ + μ) * ONE, μ * ONE, λ * RISES + μ * FALLS, λ * OUT, μ * BACK)
    solver.solve()
    spread = 1 / (1 - solver.r[0, 0])
    return (solver.pi0 @ LEVELS + solver.pi1[0] * spread * (THRESHOLD - 1 + spread)) / λ


def scipy_equilibrium(μ: float, reward: float) -> float:
    quickest = μ / (1 + (2 / (THRESHOLD - 1)) ** 0.5)  # the joining rate at which the sojourn is least
    slow = μ - 1 / reward  # here the sojourn would be the reward even if the server never rested
    return scipy.optimize.brentq(lambda λ: reward - most_queue_sojourn(λ, μ), quickest, slow, xtol=1e-10) / ARRIVAL_RATE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=sized(100, 2))
    parser.add_argument("--rounds", type=int, default=sized(3, 1))
    args = parser.parse_args()

    queue = Threshold(ARRIVAL_RATE, 1, THRESHOLD, 0.5)
    rates, rewards = np.linspace(1.2, 3, args.side), np.linspace(5, 20, args.side)
    rows, columns = np.random.default_rng(0).integers(args.side, size=(2, PEER_POINTS))

    def ours() -> np.ndarray:
        grid = {"service_rate": rates, "reward": rewards}
        options = {"constants": {"reward": 0}, "measures": ["throughput"], "progress": False, "engine": "compiled"}
        found = qjax.equilibrium(
            lambda q, s: q.reward - s.mean_sojourn, queue, {"join_prob": (0, 1)}, grid=grid, **options
        )
        return found.join_prob.where(found.equilibria == 3).values

    def theirs() -> np.ndarray:
        return np.array([scipy_equilibrium(rates[i], rewards[j]) for i, j in zip(rows, columns, strict=True)])

    chances = ours()
    gap = np.abs(chances[rows, columns] / theirs() - 1).max()
    if not (np.isfinite(chances).all() and gap < 1e-8):
        raise SystemExit(f"the two differ by {gap:.1e}, or a point lacks one of its equilibria")

    rounds = [(seconds(ours) / chances.size, seconds(theirs) / PEER_POINTS) for _ in range(args.rounds)]
    ratios = [peer / own for own, peer in rounds]
    print(describe_machine("scipy", "most-queue"))
    own, peer = np.median(rounds, axis=0)
    print(f"qjax.equilibrium {readable(own):>9} a point, {chances.size:,} of them")
    print(f"SciPy            {readable(peer):>9} a point, {PEER_POINTS} of them")
    print(f"ratio            {statistics.median(ratios):9,.0f}× (from {min(ratios):,.0f} to {max(ratios):,.0f})")
    print(f"the greatest relative difference: {gap:.1e}")


if __name__ == "__main__":
    main()
