"""Running a plan: in memory or into a store, on every core here or on a cluster."""

import collections
import contextlib
import functools
import math
import threading
from collections.abc import Generator, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from tqdm import tqdm

from qjax.backend.engines import Engine, foresee, stopwatch
from qjax.backend.shapes import Integers
from qjax.backend.threads import on_threads
from qjax.backend.tiles import TILE
from qjax.core.memory import require_memory
from qjax.core.progress import SECONDS_BEFORE_BAR, is_watched
from qjax.core.solution import count_statuses
from qjax.core.status import Status
from qjax.sweeping.blocks import Partition
from qjax.sweeping.design import Scenarios
from qjax.sweeping.jobs import Job, SolvedBlock
from qjax.sweeping.labelling import report
from qjax.sweeping.plan import Plan, Results, bytes_per_point
from qjax.sweeping.store.chunks import ChunkWriter

if TYPE_CHECKING:
    from distributed import Client

PIECES_PER_CORE = 8  # at least, so that a small sweep of slow points still fills the cores and moves the bar
TRIED_SHARE = 16  # to choose a store's engine, at most one point in so many is solved beforehand


def run_in_memory(plan: Plan, client: "Client | None", progress: bool | None) -> Results:
    """Every result of the plan, the points on the last axis."""
    points = plan.design.size
    require_memory(points, bytes_per_point(plan.layout))

    def run(plan: Plan) -> Results:
        results = {name: np.empty((*shape[::-1], points), dtype) for name, (shape, dtype) in plan.layout.items()}
        finished = _fill_here(plan, results) if client is None else _fill_from_cluster(plan, results, client)
        bar.n = 0
        with contextlib.closing(finished):
            for count in finished:
                bar.update(count)
        return results

    with _progress_bar(points, 0, progress) as bar:
        plan = replace(plan, compiling=functools.partial(_compiling, bar))
        results = plan.by_its_engine(run) if client is None else run(replace(plan, engine=engine_for(plan, client)))
    plan.require_valid_rules()
    report(count_statuses(results["status"]), plan.first_fault)
    return results


def run_into_store(
    plan: Plan, writer: ChunkWriter, missing: Integers, *, client: "Client | None", progress: bool | None
) -> None:
    """Solve and write the blocks whose numbers are `missing`, by the plan's engine, which must be definite."""
    counts, done = collections.Counter[Status](), plan.design.size - writer.chunks.blocks.size_of_all(missing)
    with _progress_bar(plan.design.size, done, progress) as bar:
        job = Job.of(replace(plan, compiling=functools.partial(_compiling, bar)), writer.chunks.blocks, writer)
        with contextlib.closing(_run_blocks(job, missing, client)) as finished:
            for block in finished:
                counts.update(block.statuses)
                bar.update(sum(block.statuses.values()))
    report(counts, plan.first_fault)


def engine_for(plan: Plan, client: "Client | None") -> Engine:
    """For a run that cannot change its mind. "auto" times a few points directly; on a cluster it compiles.

    Some work is never worth compiling.
    """
    variants = plan.variants()  # whatever the engine, or only a cluster's workers would meet the rules' faults
    if plan.engine != "auto":
        return plan.engine
    if any(variant.task.compile_seconds(variant.template) == math.inf for variant in variants):
        return "direct"
    if client is not None:
        return "compiled"

    def try_out(plan: Plan) -> Engine:
        size = plan.design.size
        if plan.engine == "direct" and size:
            _timed(plan, 0, 1)  # the first point pays for what is traced
            count = min(max(size // TRIED_SHARE, 1), plan.most_points)
            foresee(_timed(plan, (size - count) // 2, count) * size / count)
        return plan.engine

    return plan.by_its_engine(try_out)


def _timed(plan: Plan, start: int, count: int) -> float:
    spent = stopwatch()
    plan.compute(
        start,
        start + count,
        {name: np.empty((*shape[::-1], count), dtype) for name, (shape, dtype) in plan.layout.items()},
    )
    return spent()


def _fill_here(plan: Plan, results: Results) -> Generator[int]:
    points, step = plan.design.size, plan.most_points
    if plan.engine == "compiled" and plan.hardware.memory is None:
        tiles_per_piece = math.ceil(points / (TILE * plan.threads * PIECES_PER_CORE))
        step = min(step, TILE * max(tiles_per_piece, 1))

    # The result keeps its own copy of the user's columns, and the threads make it while they have them in the cache.
    given = {axis.path: axis.labels for axis in plan.design.axes} if isinstance(plan.design, Scenarios) else {}
    copies, solved = {path: np.empty_like(column) for path, column in given.items()}, dict(results)
    results |= copies

    def work(start: int, _: threading.Event | None = None) -> int:
        stop, spent = min(start + step, points), stopwatch()
        plan.compute(start, stop, {name: array[..., start:stop] for name, array in solved.items()})
        for path, column in given.items():
            copies[path][start:stop] = column[start:stop]
        if plan.engine == "direct":
            foresee(spent() * (points - stop) / step)
        return stop - start

    if plan.engine == "direct":
        return (work(start) for start in range(0, points, step))
    return on_threads(work, range(0, points, step), plan.threads)


def _fill_from_cluster(plan: Plan, results: Results, client: "Client") -> Generator[int]:
    blocks = Partition.for_sweep(plan.design.shape, bytes_per_point(plan.layout))
    with contextlib.closing(_run_blocks(Job.of(plan, blocks), range(len(blocks)), client)) as finished:
        for block in finished:
            start, size = blocks.start_of(block.number), blocks.size_of(block.number)
            for name, array in results.items():
                array[..., start : start + size] = block.results[name]
            yield size


def _run_blocks(job: Job, numbers: Iterable[int], client: "Client | None") -> Generator[SolvedBlock]:
    """The blocks that have these numbers, as they are solved."""
    if client is not None:
        from qjax.sweeping.cluster import on_cluster

        return on_cluster(job, numbers, client)

    def work(number: int, stopped: threading.Event) -> SolvedBlock:
        return job.run(number, job.part(number), stopped)

    return on_threads(work, numbers, job.plan.threads)


@contextlib.contextmanager
def _compiling(bar: tqdm) -> Iterator[None]:
    """Say so on the bar, once a compile has taken long enough to be noticed."""

    def announce() -> None:
        bar.set_description("compiling", refresh=False)
        bar.refresh()
        bar.delay = 0  # it has been shown, so its line must be ended

    timer = threading.Timer(SECONDS_BEFORE_BAR, announce)
    if not bar.disable:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
        if not bar.disable:
            timer.join()
            bar.set_description("", refresh=bool(bar.desc))


def _progress_bar(points: int, done: int, progress: bool | None) -> tqdm:
    return tqdm(
        total=points,
        initial=done,
        unit=" points",
        unit_scale=True,
        bar_format="{desc}{percentage:3.0f}% |{bar}| {n_fmt}/{total_fmt} points, {remaining} left, {rate_fmt}",
        disable=not (is_watched() if progress is None else progress),
        delay=0 if progress else SECONDS_BEFORE_BAR,
    )
