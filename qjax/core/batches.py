"""The compiled batch under sweeps, and under `solve` on arrays.

A batch's arrays always have the same shape, and the number of points in use is an argument. So on a CPU one compile
serves any number of points, every choice of the parameters that vary, and all their values.
"""

import functools
import itertools
import math
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Float, Int

from qjax.backend.arrays import broadcasting
from qjax.backend.compiling import Options, jit_with
from qjax.backend.devices import Batch, Hardware
from qjax.backend.platforms import on_cpu
from qjax.backend.shapes import Floats, PyTree, Scalar
from qjax.backend.tiles import map_first_tiles
from qjax.core.lanes import split
from qjax.core.record import Record

ALIGNMENT = 64  # bytes; XLA copies an array on the CPU unless its address is a multiple of this
MOST_SIZED = 256  # programs whose need of memory is remembered

TileFunction = Callable[[Any, Scalar], PyTree]  # of a tile and `tol`; equal ones share their compiled code


@jit_with(static=("task", "batch"))
@broadcasting
def run_batch(
    task: TileFunction,
    batch: Batch,
    template: Record,
    rows: Float[Array, "devices numbers lanes"],
    count: Int[Array, ""],
    tol: Scalar,
) -> PyTree:
    """The task's results in the first `count` lanes of each device, the devices on the first axis.

    The `rows` hold the numbers of the leaves that vary. In `template` such a leaf is a scalar, or has one point on
    its first axis.
    """

    def on_device(rows: Array, template: Record, count: Array, tol: Scalar) -> PyTree:
        leaves, tile = split(template)
        shapes = [x.shape[1:] for x in leaves]
        results = map_first_tiles(lambda x, tol: task(tile(x), tol), shapes, batch.width, rows[0], count, tol)
        return jax.tree.map(lambda x: x[None], results)

    if len(batch.devices) == 1:
        return on_device(rows, template, count, tol)
    mesh, own, shared = Mesh(np.array(batch.devices), "device"), PartitionSpec("device"), PartitionSpec()
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=(own, *[shared] * 3), out_specs=own, check_vma=False)
    return sharded(rows, template, count, tol)


class Batched(NamedTuple):
    """A task on the tiles of one structure, as `run_batch` does it. A point has `heights` numbers in each column."""

    task: TileFunction
    template: Record
    tol: Floats
    options: Options
    heights: tuple[int, ...]
    batch: Batch

    def sized(self, hardware: Hardware, points: int) -> "Batched":
        """With the batch that suits so many points at once. On an accelerator the present one is the trial."""
        return self._replace(batch=hardware.batch_for(points, self.batch, self._bytes))

    def compile(self) -> None:
        """Before threads run it, or each would compile it."""
        self.run([np.nan] * len(self.heights), 0)

    def run(self, columns: Sequence[Floats | float], count: int) -> PyTree:
        """The results at `count` points, as NumPy's arrays. Those and the `columns` have the points last.

        A column that is one number stands for all its points.
        """
        shares, varying = _shares(count, len(self.batch.devices)), [bool(getattr(x, "ndim", 0)) for x in columns]
        if on_cpu() or len(shares) > 1 or all(varying) or not any(varying):
            rows = self._rows(columns, self.heights, shares)
        else:  # sending the numbers takes an accelerator far longer than solving, so a constant is sent only once
            heights = list(itertools.compress(self.heights, varying))
            sent = self._rows(list(itertools.compress(columns, varying)), heights, shares)
            with np.errstate(over="ignore"):
                constants = [None if x else np.asarray(y, sent.dtype) for x, y in zip(varying, columns, strict=True)]
            rows = _among_constants(sent, constants, self.heights)

        def joined(result: np.ndarray) -> np.ndarray:
            parts = [x[..., : len(share)] for x, share in zip(result, shares, strict=True)]
            return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

        results = run_batch.under(self.options)(self.task, self.batch, self.template, rows, len(shares[0]), self.tol)
        return jax.tree.map(joined, jax.tree.map(np.asarray, results) if on_cpu() else jax.device_get(results))

    def _rows(self, columns: Sequence[Floats | float], heights: Sequence[int], shares: Sequence[range]) -> Floats:
        """For `run_batch`. Spare lanes are NaN, as far as the last tile can reach."""
        rows = _scratch((len(shares), sum(heights), self.batch.lanes), self.tol.dtype)
        with np.errstate(over="ignore"):
            for own, share in zip(rows, shares, strict=True):
                own[:, len(share) : len(shares[0]) + self.batch.width] = np.nan
                for column, height, end in zip(columns, heights, itertools.accumulate(heights), strict=True):
                    if getattr(column, "ndim", 0):
                        column = column[..., share.start : share.stop].reshape(height, len(share))  # type: ignore[index]
                    own[end - height : end, : len(share)] = column
        return rows

    def _bytes(self) -> int:
        rows = jax.ShapeDtypeStruct((len(self.batch.devices), sum(self.heights), self.batch.lanes), self.tol.dtype)
        return _bytes_of(self.task, self.batch, *_outline((self.template, rows, 0, self.tol)))


@functools.partial(jax.jit, static_argnames="heights")
def _among_constants(sent: Array, constants: list[Scalar | None], heights: tuple[int, ...]) -> Array:
    """The rows of all the columns. Those that were `sent` have None for a constant, and switch the spare lanes off."""
    columns, first = [], 0
    for constant, height in zip(constants, heights, strict=True):
        if constant is None:
            columns.append(sent[:, first : (first := first + height)])
        else:
            columns.append(jnp.full((len(sent), height, sent.shape[-1]), constant))
    return jnp.concatenate(columns, axis=1)


def kind_of(task: TileFunction, template: Record) -> Hashable:
    """What tells one compile from any other."""
    return task, *_outline(template)


def _outline(tree: PyTree) -> tuple[jax.tree_util.PyTreeDef, tuple[Any, ...]]:
    leaves, layout = jax.tree.flatten(tree)
    return layout, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) if hasattr(x, "dtype") else x for x in leaves)


@functools.lru_cache(maxsize=MOST_SIZED)
def _bytes_of(task: TileFunction, batch: Batch, layout: jax.tree_util.PyTreeDef, leaves: tuple[Any, ...]) -> int:
    """What a batch takes of one device's memory, by XLA's own account. It is compiled, but not run."""
    use = run_batch.plain.lower(task, batch, *jax.tree.unflatten(layout, leaves)).compile().memory_analysis()
    assert use is not None
    return use.argument_size_in_bytes + use.temp_size_in_bytes + use.output_size_in_bytes


_SCRATCH = threading.local()


def _scratch(shape: tuple[int, ...], dtype: np.dtype[np.floating]) -> Floats:
    """An array that this thread reuses. It stays in the cache, and is aligned so that JAX need not copy it."""
    size = math.prod(shape) * dtype.itemsize
    if len(getattr(_SCRATCH, "memory", ())) < size:
        memory = np.empty(size + ALIGNMENT, np.uint8)
        _SCRATCH.memory = memory[-memory.ctypes.data % ALIGNMENT :]
    return _SCRATCH.memory[:size].view(dtype).reshape(shape)


def _shares(count: int, devices: int) -> list[range]:
    """The points that each device gets. The first has the most."""
    each = -(-count // devices)
    return [range(count)[i * each : (i + 1) * each] for i in range(devices)]
