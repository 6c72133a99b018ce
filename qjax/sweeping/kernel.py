"""The compiled part of a sweep: one task over one chunk of points.

A chunk's arrays always have the same shape, and the number of points in use is an argument. So one compile serves
every size of sweep, every choice of real axes and all their values.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax.core.lanes import split
from qjax.core.model import Model
from qjax.numerics.fusing import as_one_kernel
from qjax.numerics.tiles import tile_width
from qjax.sweeping.task import Task

CHUNK = 32_768


@functools.partial(jax.jit, static_argnames="task")
def run_chunk(task: Task, template: Model, columns: Array, count: Array, tol: Array) -> dict[str, Array]:
    """The task's results for the first `count` points. `columns` has a row for each leaf of `template` that varies."""
    width, tile = tile_width(CHUNK), split(template)[1]
    one_tile = as_one_kernel(lambda columns, tol: task(tile(columns), tol))

    def at(start: Any) -> dict[str, Array]:
        return one_tile([lax.dynamic_slice(columns, (row, start), (1, width))[0] for row in range(len(columns))], tol)

    def advance(i: Any, results: dict[str, Array]) -> dict[str, Array]:
        return {
            name: lax.dynamic_update_slice_in_dim(results[name], x, i * width, -1) for name, x in at(i * width).items()
        }

    empty = {name: jnp.zeros((*x.shape[:-1], CHUNK), x.dtype) for name, x in jax.eval_shape(at, count).items()}
    return lax.fori_loop(0, (count + width - 1) // width, advance, empty)
