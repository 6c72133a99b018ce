"""Every solver beside its fastest rival.

    python bench/speed.py [GROUP ...] [--rounds 5]

Each round times all sides of a contest, so every ratio is taken within one run. The answers must agree.
"""

import argparse
import logging
import os
import statistics

for name in "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE":  # they slow the peers, and NumPy reads them when it is imported
    os.environ.pop(name, None)

import numpy as np  # noqa: E402
from common import describe_machine, readable, seconds, sized  # noqa: E402
from contests import GROUPS, Contest  # noqa: E402

AGREEMENT = 1e-8


def check(contest: Contest) -> None:
    """Run every side once, which also warms it."""
    ours = contest.ours.run()
    for rival in contest.rivals:
        theirs = rival.run()
        if ours is not None and not (
            np.isfinite(ours).all() and np.allclose(ours[: len(theirs)], theirs, AGREEMENT, 0)
        ):
            difference = np.abs(theirs / ours[: len(theirs)] - 1).max()
            raise SystemExit(f"{contest.work}: {rival.name} differs by {difference:.1e}, or a point has no answer")


def measure(contest: Contest, rounds: int) -> str:
    check(contest)
    sides = [contest.ours, *contest.rivals]
    ours, *rivals = np.array([[seconds(side.run) / side.points for side in sides] for _ in range(rounds)]).T
    fastest = int(np.argmin(np.median(rivals, axis=1)))
    ratios = ours / rivals[fastest] if contest.as_cost else rivals[fastest] / ours
    low, ratio, high = (f"{x:,.0f}" if x >= 100 else f"{x:.3g}" for x in np.quantile(ratios, [0, 0.5, 1]))
    own, theirs = (readable(statistics.median(times)) for times in (ours, rivals[fastest]))
    verdict = f"{ratio} times as {'long' if contest.as_cost else 'fast'} ({low} to {high})"
    return f"| {contest.work} | {own} | {contest.rivals[fastest].name} | {theirs} | {verdict} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"of: {', '.join(GROUPS)}; by default all")
    parser.add_argument("--rounds", type=int, default=sized(5, 1))
    args = parser.parse_args()
    if unknown := set(args.groups) - set(GROUPS):
        parser.error(f"unknown group {unknown.pop()}")
    logging.getLogger("qjax").setLevel(logging.ERROR)

    print(describe_machine("most-queue", "line-solver", "numba"), end="\n\n")
    print("| work | a point | against | a point | qjax (spread) |\n" + "| --- " * 5 + "|")
    for group in args.groups or GROUPS:
        for contest in GROUPS[group]():
            print(measure(contest, args.rounds), flush=True)


if __name__ == "__main__":
    main()
