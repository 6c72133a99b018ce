"""Each comparison: our side and its rivals."""

import functools
import itertools
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numba_loops
import numpy as np
import peers
import problems
from common import sized
from problems import Points, first_rows
from threadpoolctl import threadpool_limits

import qjax
from qjax.models import QBD, DeterministicBalking, RetrialVacation

MANY, SOME, FEW = sized((2_000_000, 1500, 30), (400, 4, 1))  # points, for quick sides and for slow ones


class Side(NamedTuple):
    """`run` does the work for so many `points`. It returns their mean sizes, or None if there is nothing to compare."""

    name: str
    points: int
    run: Callable[[], Any]


class Contest(NamedTuple):
    """The ratio is the fastest rival's time over ours, or with `as_cost` ours over the rival's."""

    work: str
    ours: Side
    rivals: list[Side]
    as_cost: bool = False


def swept(model: Any, points: Points, name: str = "qjax", fixed: Any = None, **options: Any) -> Side:
    queue = model(*first_rows(points, 1)[0], **fixed or {})
    options = {"measures": ["mean_in_system"], "progress": False, "engine": "compiled"} | options
    count = len(next(iter(points.values())))
    return Side(name, count, lambda: qjax.sweep(queue, points=points, **options).mean_in_system.values)


def looped(name: str, function: Callable[..., float], rows: list[Any]) -> Side:
    return Side(name, len(rows), lambda: np.array([function(*row) for row in rows]))


def qbd_peers(blocks: list[problems.Blocks], extra: Any = None, threads: tuple[int, ...] = (1,)) -> list[Side]:
    """The blocks are made beforehand, outside the peers' time."""

    def run(mean: Any, limit: int) -> np.ndarray:
        with threadpool_limits(limit):
            return np.array([mean(parts, extra) for parts in blocks])

    solvers = {"most-queue": peers.most_queue_mean, "LINE": peers.line_mean}
    pairs = itertools.product(solvers.items(), threads)
    return [Side(name, len(blocks), functools.partial(run, mean, limit)) for (name, mean), limit in pairs]


def retrial() -> Iterator[Contest]:
    points = problems.retrial_points(MANY)
    ours, blocks = swept(RetrialVacation, points), [problems.retrial_blocks(*row) for row in first_rows(points, 20_000)]
    yield Contest("RetrialVacation, one measure", ours, qbd_peers(blocks[:SOME], peers.IN_SERVICE))
    stacks = [np.stack(column) for column in zip(*blocks, strict=True)]
    obvious = Side("vmap of cyclic reduction", len(blocks), lambda: np.asarray(peers.obvious_jax_mean(*stacks)))
    yield Contest("the same", ours, [obvious])


def own_chains() -> Iterator[Contest]:
    points = problems.resting_points(MANY)
    blocks = [problems.resting_blocks(*row) for row in first_rows(points, SOME)]
    yield Contest("a user's 5-phase Chain that stays sparse", swept(problems.Resting, points), qbd_peers(blocks))
    points = problems.wearing_points(MANY // 2)
    blocks = [problems.wearing_blocks(*row) for row in first_rows(points, SOME)]
    yield Contest("one that fills in", swept(problems.Wearing, points), qbd_peers(blocks))
    points = problems.wearing_points(MANY // 40, impatient=True)
    line = looped("LINE ldqbd", functools.partial(peers.line_crowded_mean, capacity=199), first_rows(points, FEW))
    ours = swept(problems.Crowded, points, fixed={"capacity": 199})
    yield Contest("level-dependent, 5 phases, 200 levels", ours, [line])


def other_models() -> Iterator[Contest]:
    for model, loop, fixed in [
        ("BatchVacation", numba_loops.batch_vacation, {}),
        ("DeterministicBalking", functools.partial(numba_loops.deterministic_balking, capacity=50), {"capacity": 50}),
        ("ImpatientVacation", numba_loops.impatient_vacation, {}),
        ("SlottedRetrial", numba_loops.slotted_retrial, {"service": problems.SLOTS}),
    ]:
        points = problems.other_points(model, MANY)
        numba = Side("Numba", MANY, functools.partial(numba_loops.on_every_core, loop, *points.values()))
        yield Contest(model, swept(getattr(qjax.models, model), points, fixed=fixed), [numba])
    points = problems.other_points("DeterministicBalking", MANY)
    line = looped("LINE qsys_mapg1k", functools.partial(peers.line_finite_mean, capacity=50), first_rows(points, FEW))
    ours = swept(DeterministicBalking, points, fixed={"capacity": 50})
    yield Contest("DeterministicBalking, capacity 50", ours, [line])


def dense() -> Iterator[Contest]:
    for size, count in sized([(20, 2000), (100, 100)], [(20, 4)]):
        stacks = problems.dense_blocks(count, size)
        ours = Side(
            "qjax", count, lambda stacks=stacks: np.asarray(QBD(*stacks).solve(engine="compiled").mean_in_system)
        )
        rivals = qbd_peers(list(zip(*stacks, strict=True))[: count // 2], threads=(1, 2))
        yield Contest(f"dense QBD, {size} phases", ours, rivals)


def extras() -> Iterator[Contest]:
    points = problems.retrial_points(MANY)
    plain = swept(RetrialVacation, points, "one measure")
    yield Contest(
        "a measure and its 8 derivatives", swept(RetrialVacation, points, gradients=list(points)), [plain], as_cost=True
    )
    yield Contest("every measure", swept(RetrialVacation, points, measures=None), [plain], as_cost=True)
    hard = swept(RetrialVacation, problems.retrial_points(MANY, hard=True))
    ours = hard._replace(run=lambda: hard.run() is None or None)
    yield Contest("1% at load 0.999, 10% unstable", ours, [plain._replace(name="without them")], as_cost=True)


def latency() -> Iterator[Contest]:
    rows = first_rows(problems.retrial_points(MANY), 1000)
    ours = looped("qjax", lambda *row: float(RetrialVacation(*row).solve(engine="compiled").mean_in_system), rows)
    rival = qbd_peers([problems.retrial_blocks(*row) for row in rows], peers.IN_SERVICE)[0]
    yield Contest("one warm scalar solve", ours, [rival])

    def process(name: str, *command: Any) -> Side:
        return Side(name, 1, lambda: subprocess.run(command, check=True, capture_output=True) and None)

    values = [f"{name}={x[0]}" for name, x in problems.retrial_points(1).items()]
    ours = process("qjax", Path(sys.executable).with_name("qjax"), "solve", "RetrialVacation", *values)
    yield Contest("a cold qjax solve", ours, [process("import jax", sys.executable, "-c", "import jax")], as_cost=True)


GROUPS = {group.__name__: group for group in (retrial, own_chains, other_models, dense, extras, latency)}
