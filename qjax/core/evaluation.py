"""Doing a piece of work at every point of a model, by the engine that the user or "auto" chooses."""

import functools
import math
import threading
import time
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from qjax.backend import dual
from qjax.backend.arrays import broadcasting
from qjax.backend.compiling import FOR_TILES
from qjax.backend.devices import find_hardware
from qjax.backend.engines import MOST_ACCOUNTS, Engine, by_engine, is_compiled, placed
from qjax.backend.pointwise import Pointwise, as_lanes, as_points, is_staged, is_traced, points_shape
from qjax.backend.shapes import Floats, Scalar
from qjax.backend.stacking import StackedTree
from qjax.backend.threads import cores, on_threads
from qjax.core.batches import Batched, kind_of
from qjax.core.lanes import leaf_ranks, options_for, over_points, prepared, varying, with_padded_counts
from qjax.core.record import Record
from qjax.core.status import Remark, Remarks, remarks_for

BATCH_LANES = 4096  # on a CPU: enough to hide the cost of a call, and few enough that three points do not pay for more
BATCH_NUMBERS = 2**18  # at most, in a batch's arguments, or it has fewer lanes
BATCH_RESULTS = 2**22  # the same, in its results
THREAD_START = 5e-4  # seconds to start a thread and give it a batch
SLOPES_COMPILE = 3.0  # how many times as long a compile takes with derivatives


class TileWork(Hashable, Protocol):
    """What is to be found in each lane. It must be hashable: equal work shares its compiled code."""

    def __call__(self, tile: Record, tol: Scalar) -> tuple[list[Array], Remarks]: ...

    def compile_seconds(self, model: Record) -> float: ...

    def for_compiling(self) -> "TileWork":
        """Work that serves more calls. Its results may be longer in their first axis."""


class Evaluated(NamedTuple):
    """The results at every point, and the remark on the last. Only the direct engine makes one, outside a trace."""

    results: Sequence[Array]
    remark: Remark = Remark()


def at_one_point(work: TileWork, model: Record, tol: Floats, engine: Engine) -> Evaluated:
    """For a model of plain numbers, and scalar results. They come back as NumPy's, all in one dtype."""
    point = StackedTree.of((with_padded_counts(model), float(tol)), tol.dtype)

    def compiled() -> Evaluated:
        stack = _stacked(work, point)
        return Evaluated(stack if isinstance(stack, jax.core.Tracer) else np.asarray(stack))  # type: ignore[arg-type]

    def direct() -> Evaluated:
        results, remark = _direct(work, prepared(model), tol)
        return Evaluated(np.array(results, tol.dtype), remark)  # type: ignore[arg-type]

    kind = work, point.structure, tuple(x.shape for x in point.rest if x is not None), tol.dtype
    if engine != "direct" and is_compiled(kind):
        return placed(engine, 1, compiled)
    if is_staged(()):
        return compiled()
    return by_engine(engine, [kind], lambda _: work.compile_seconds(model), direct=direct, compiled=compiled, points=1)


def at_points(work: TileWork, model: Record, tol: Scalar, engine: Engine, results: int = 1) -> Evaluated:
    """For a prepared model. The results are JAX's arrays, or NumPy's if nothing is traced, the points' axes first.

    Work that gives very many `results` at a point says how many, so that a CPU's batch can be cut to suit.
    """
    if is_staged((model, tol)):
        return Evaluated(_traced(work, model, tol))
    leaves, layout = jax.tree.flatten(model)
    ranks, slopes = leaf_ranks(model), is_traced((model, tol))
    shape = points_shape(leaves, ranks)
    own = tuple(x.shape[x.ndim - rank :] for x, rank in zip(leaves, ranks, strict=True))

    def compiled() -> list[Array]:
        if slopes:
            return _traced(work, model, tol)
        if shape:
            return _in_batches(work.for_compiling(), model, shape, tol, results)
        return jax.device_get(_traced(work.for_compiling(), model, tol))

    kind: Hashable = (work, shape) if slopes else (work.for_compiling(), bool(shape))
    return by_engine(
        engine,
        [(kind, layout, own, tol.dtype)],
        lambda _: work.compile_seconds(model) * (SLOPES_COMPILE if slopes else 1),
        direct=lambda: _direct(work, model, tol),
        compiled=lambda: Evaluated(compiled()),
        points=math.prod(shape),
    )


@dataclass(frozen=True)
class _OnLeaves:
    """Work as a function of a tile's leaves, and lastly `tol` in each lane. A last result may have the remarks."""

    work: TileWork
    layout: PyTreeDef
    with_remarks: bool

    def __call__(self, columns: list[Array]) -> list[Any]:
        results, remarks = self.work(jax.tree.unflatten(self.layout, columns[:-1]), dual.plain(columns[-1]))
        return [*results, remarks_for(1) if remarks is None else remarks] if self.with_remarks else results


def _direct(work: TileWork, model: Record, tol: Scalar | Floats) -> Evaluated:
    (leaves, layout), plain = jax.tree.flatten(model), not is_traced((model, tol))
    results = Pointwise(_OnLeaves(work, layout, plain), (*leaf_ranks(model), 0)).at_points([*leaves, tol])
    return Evaluated(results[:-1], *results[-1].flat[-1:]) if plain else Evaluated(results)


@functools.partial(jax.jit, static_argnames="work")
@broadcasting
def _traced(work: TileWork, model: Record, tol: Scalar) -> list[Array]:
    return over_points(lambda tile: work(tile, tol)[0], model)


@functools.partial(jax.jit, static_argnames="work")
@broadcasting
def _stacked(work: TileWork, point: StackedTree) -> Array:
    return jnp.stack(_traced(work, *point.tree()))


@dataclass(frozen=True)
class _WithoutRemarks:
    work: TileWork

    def __call__(self, tile: Record, tol: Scalar) -> list[Array]:
        return self.work(tile, tol)[0]


def _in_batches(work: TileWork, model: Record, shape: tuple[int, ...], tol: Any, results: int) -> list[Array]:
    """Batches of one size serve arrays of every shape. They run on every core, or on every device."""
    (leaves, layout), ranks, hardware = jax.tree.flatten(model), leaf_ranks(model), find_hardware()
    columns = {i: as_lanes(np, leaves[i], ranks[i], shape) for i in varying(model)}
    for i, column in columns.items():
        leaves[i] = np.zeros((1, *column.shape[:-1]) if ranks[i] else (), tol.dtype)
    heights, size = tuple(leaves[i].size for i in columns), max(math.prod(shape), 1)
    lanes = min(BATCH_LANES, BATCH_NUMBERS // sum(heights), BATCH_RESULTS // max(results, 1))
    narrow = hardware.narrow_batch(2 ** int(math.log2(max(lanes, 1))))
    template, options = jax.tree.unflatten(layout, leaves), options_for(model, FOR_TILES)
    batched = Batched(_WithoutRemarks(work), template, tol, options, heights, narrow).sized(hardware, size)
    last, tiles = _last_call(kind_of(batched.task, template)), batched.batch.width * len(hardware.devices)
    # Work of w seconds takes w / n + n * THREAD_START on n threads, which is least at this n.
    best = math.sqrt(last.seconds_a_point * size / THREAD_START)
    threads = max(round(min(best, hardware.threads, cores())), 1)
    step = min(batched.batch.points, tiles * math.ceil(size / (tiles * threads)))

    def run(start: int, _: threading.Event | None = None) -> list[np.ndarray]:
        return batched.run([x[..., start : start + step] for x in columns.values()], min(step, size - start))

    began = time.process_time()
    if size <= step:
        found = run(0)
    else:
        batched.compile()
        found = [np.concatenate(x, axis=-1) for x in zip(*on_threads(run, range(0, size, step), threads), strict=True)]
    last.seconds_a_point = (time.process_time() - began) / size
    return [as_points(np, x, shape) for x in found]


@dataclass
class _Call:
    seconds_a_point: float = math.inf  # of all the processors


@functools.lru_cache(maxsize=MOST_ACCOUNTS)
def _last_call(kind: Hashable) -> _Call:
    """Of this kind of work, by which the next one's threads are reckoned."""
    return _Call()
