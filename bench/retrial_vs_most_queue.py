"""RetrialVacation through `qjax.sweep`, against most-queue's QBDSolver in a Python loop.

    python bench/retrial_vs_most_queue.py [--points 2000000] [--rounds 5]

Each round times both, so the ratio is taken within one run. The answers must agree.
"""

import argparse
import statistics

import numpy as np
from common import describe_machine, most_queue_mean, random_retrial_points, seconds

import qjax
from qjax.models import RetrialVacation

PEER_POINTS = 3_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=2_000_000)
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()

    points = random_retrial_points(args.points)
    rows = np.stack(list(points.values()), axis=1)[:PEER_POINTS].tolist()
    queue = RetrialVacation(*rows[0])

    def ours() -> np.ndarray:
        return qjax.sweep(queue, points=points, measures=["mean_in_system"], progress=False).mean_in_system.values

    def theirs() -> np.ndarray:
        return np.array([most_queue_mean(*row) for row in rows])

    means = ours()
    disagreement = np.max(np.abs(theirs() / means[: len(rows)] - 1))
    if not (np.isfinite(means).all() and disagreement < 1e-8):
        raise SystemExit(f"the answers differ by {disagreement:.1e}, or a point has none")

    rounds = [(seconds(ours) / args.points, seconds(theirs) / len(rows)) for _ in range(args.rounds)]
    ratios = [peer / own for own, peer in rounds]
    print(describe_machine("most-queue"))
    print(f"qjax.sweep   {statistics.median(own for own, _ in rounds) * 1e6:9.3f} µs a point, {args.points:,} points")
    print(
        f"most-queue   {statistics.median(peer for _, peer in rounds) * 1e6:9.3f} µs a point, the first {len(rows):,}"
    )
    print(f"ratio        {statistics.median(ratios):9,.0f}× (from {min(ratios):,.0f} to {max(ratios):,.0f})")
    print(f"largest relative difference {disagreement:.1e}")


if __name__ == "__main__":
    main()
