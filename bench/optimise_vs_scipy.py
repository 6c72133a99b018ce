"""10,000 two-parameter optima of RetrialVacation, against SciPy's L-BFGS-B with differences over most-queue.

    python bench/optimise_vs_scipy.py [--side 100] [--rounds 3]

SciPy gets a stable start near the optimum, bounds that keep it stable, and one descent. Our cost must be no higher.
"""

import argparse
import statistics

import numpy as np
import scipy.optimize
from common import describe_machine, readable, seconds, sized
from peers import IN_SERVICE, most_queue_mean
from problems import retrial_blocks

import qjax
from qjax.models import RetrialVacation

PEER_POINTS = sized(60, 2)
OVER = {"service_rate": (0.5, 20), "vacation_end_rate": (0.05, 10)}


def cost(queue: RetrialVacation, solution: qjax.Solution) -> float:
    return 5 * solution.mean_in_system + 3 * queue.service_rate + 2 * queue.vacation_end_rate


def scipy_cost(λ: float, q: float) -> float:
    def objective(x: np.ndarray) -> float:
        blocks = retrial_blocks(λ, x[0], 0.5, 2.0, q, 0.2, x[1], 0.8)
        return 5 * most_queue_mean(blocks, IN_SERVICE) + 3 * x[0] + 2 * x[1]

    saturating = λ * (λ + 2) / 2
    bounds = [(max(0.5, 1.1 * saturating), 20), OVER["vacation_end_rate"]]  # nearer, most-queue overflows
    return scipy.optimize.minimize(objective, [saturating + 1, 1], method="L-BFGS-B", bounds=bounds).fun


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=sized(100, 2))
    parser.add_argument("--rounds", type=int, default=sized(3, 1))
    args = parser.parse_args()

    queue = RetrialVacation(1, 1, 0.5, 2, 0.8, 0.2, 0.4, 0.8)
    rates, chances = np.linspace(0.2, 2, args.side), np.linspace(0, 1, args.side)
    rows, columns = np.random.default_rng(0).integers(args.side, size=(2, PEER_POINTS))

    def ours() -> np.ndarray:
        grid = {"arrival_rate": rates, "give_up_prob": chances}
        options = {"measures": ["mean_in_system"], "progress": False, "engine": "compiled"}
        return qjax.minimize(cost, queue, OVER, grid=grid, **options).cost.values

    def theirs() -> np.ndarray:
        return np.array([scipy_cost(rates[i], chances[j]) for i, j in zip(rows, columns, strict=True)])

    costs = ours()
    excess = costs[rows, columns] / theirs() - 1
    if not (np.isfinite(costs).all() and excess.max() < 1e-11):
        raise SystemExit(f"our cost is higher by {excess.max():.1e}, or a point has no optimum")

    rounds = [(seconds(ours) / costs.size, seconds(theirs) / PEER_POINTS) for _ in range(args.rounds)]
    ratios = [peer / own for own, peer in rounds]
    print(describe_machine("scipy", "most-queue"))
    own, peer = np.median(rounds, axis=0)
    print(f"qjax.minimize {readable(own):>9} an optimum, {costs.size:,} of them")
    print(f"SciPy         {readable(peer):>9} an optimum, {PEER_POINTS} of them")
    print(f"ratio         {statistics.median(ratios):9,.0f}× (from {min(ratios):,.0f} to {max(ratios):,.0f})")
    print(f"our cost over SciPy's, less 1: from {excess.min():.1e} to {excess.max():.1e}")


if __name__ == "__main__":
    main()
