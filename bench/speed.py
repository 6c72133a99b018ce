"""Every solver beside its fastest rival.

    python bench/speed.py [GROUP ...] [--rounds 5] [--save FILE.json]

Each round times all sides of a contest, so every ratio is taken within one run. The answers must agree.
"""

import argparse
import json
import logging
import os
import statistics
from pathlib import Path
from typing import Any

for name in "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE":  # they slow the peers, and NumPy reads them when it is imported
    os.environ.pop(name, None)

import numpy as np  # noqa: E402
from common import describe_machine, readable, seconds  # noqa: E402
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


def measure(contest: Contest, rounds: int) -> dict[str, Any]:
    check(contest)
    sides = [contest.ours, *contest.rivals]
    ours, *rivals = np.array([[seconds(side.run) / side.points for side in sides] for _ in range(rounds)]).T
    fastest = int(np.argmin(np.median(rivals, axis=1)))
    ratios = ours / rivals[fastest] if contest.at_most else rivals[fastest] / ours
    return {
        "work": contest.work,
        "rival": contest.rivals[fastest].name,
        "times": [statistics.median(ours), statistics.median(rivals[fastest])],
        "ratio": [statistics.median(ratios), min(ratios), max(ratios)],
        "target": contest.target,
        "at_most": contest.at_most,
    }


def as_row(result: dict[str, Any]) -> str:
    ratio, low, high = (f"{x:,.0f}" if x >= 100 else f"{x:.3g}" for x in result["ratio"])
    short = (result["ratio"][0] - result["target"]) * (1 if result["at_most"] else -1) > 0
    target = f"{'at most ' * result['at_most']}{result['target']:,g}×{', missed' * int(short)}"
    ours, theirs = map(readable, result["times"])
    return f"| {result['work']} | {ours} | {result['rival']} | {theirs} | {ratio}× ({low} to {high}) | {target} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"of: {', '.join(GROUPS)}; by default all")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--save", type=Path, help="keep the results, for bench/picture.py")
    args = parser.parse_args()
    if unknown := set(args.groups) - set(GROUPS):
        parser.error(f"unknown group {unknown.pop()}")
    logging.getLogger("qjax").setLevel(logging.ERROR)

    print(machine := describe_machine("most-queue", "line-solver", "numba"), end="\n\n")
    print("| work | a point | against | a point | ratio (spread) | target |\n" + "| --- " * 6 + "|")
    results = []
    for group in args.groups or GROUPS:
        for contest in GROUPS[group]():
            results.append(measure(contest, args.rounds))
            print(as_row(results[-1]), flush=True)
    if args.save:
        args.save.write_text(json.dumps({"machine": machine, "results": results}))


if __name__ == "__main__":
    main()
