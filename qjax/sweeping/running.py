"""Running a plan on every core, with a progress bar."""

import collections
import math
import os
import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
from tqdm import tqdm

from qjax.numerics.tiles import TILE
from qjax.sweeping.kernel import CHUNK
from qjax.sweeping.memory import require_memory
from qjax.sweeping.plan import Plan, Results

CHUNKS_PER_CORE = 8  # at least, so that a small sweep of slow points still fills the cores and moves the bar
SECONDS_BEFORE_BAR = 1.0


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _progress_bar(points: int, progress: bool | None) -> tqdm:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=points,
        unit=" points",
        unit_scale=True,
        bar_format="{percentage:3.0f}% |{bar}| {n_fmt}/{total_fmt} points, {remaining} left, {rate_fmt}",
        disable=not (watched if progress is None else progress),
        delay=0 if progress else SECONDS_BEFORE_BAR,
    )


def for_each_chunk(work: Callable[[int, int], None], points: int, progress: bool | None) -> None:
    """Call `work(start, stop)` over all the points. Only a few chunks wait at a time, so an interrupt acts at once."""
    workers = cores()
    step = min(CHUNK, TILE * max(1, math.ceil(points / (TILE * workers * CHUNKS_PER_CORE))))
    waiting: collections.deque[tuple[Future[None], int]] = collections.deque()
    pool = ThreadPoolExecutor(workers, thread_name_prefix="qjax")
    with _progress_bar(points, progress) as bar:

        def finish_all_but(keep: int) -> None:
            while len(waiting) > keep:
                future, count = waiting.popleft()
                future.result()
                bar.update(count)

        try:
            for start in range(0, points, step):
                stop = min(start + step, points)
                waiting.append((pool.submit(work, start, stop), stop - start))
                finish_all_but(4 * workers)
            finish_all_but(0)
        finally:
            pool.shutdown(cancel_futures=True)


def run_in_memory(plan: Plan, progress: bool | None) -> Results:
    """Every result of the plan, the points on the last axis."""
    points, layout = plan.design.size, plan.layout()
    require_memory(points, sum(math.prod(shape) * dtype.itemsize for shape, dtype in layout.values()))
    results = {name: np.empty((*shape, points), dtype) for name, (shape, dtype) in layout.items()}

    def work(start: int, stop: int) -> None:
        plan.compute(start, stop, {name: array[..., start:stop] for name, array in results.items()})

    for_each_chunk(work, points, progress)
    return results
