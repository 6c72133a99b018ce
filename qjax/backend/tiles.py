"""Running a lane-wise function over many points, a tile of lanes at a time.

On a CPU a compiled tile fits the first-level cache, and a slow point holds up only its own tile. A GPU wants one wide
batch. The direct engine pays for each call of NumPy, so its tiles are as wide as the second-level cache allows.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax.backend import dual
from qjax.backend.arrays import is_direct, xp
from qjax.backend.engines import foresee, paced, stopwatch
from qjax.backend.fusion import as_one_kernel
from qjax.backend.platforms import on_cpu
from qjax.backend.shapes import Integers, Lanes, Scalar, Series

TILE = 64  # lanes: eight vectors of AVX-512, and a few hundred such arrays fit the first-level cache
WIDE_TILE = 2**14  # lanes on an accelerator, inside a user's program, whose need of memory cannot be asked of XLA
DIRECT_TILE = 4096
DIRECT_NUMBERS = 2**17  # in the largest array of a direct tile

# Once glibc has freed a block of up to 32 MiB, it keeps twice that much free memory in hand. Otherwise each direct
# tile gives its pages back and faults them in again, which can take longer than its sums. This block is never touched.
np.empty(31 * 2**20, np.uint8)

Tile = TypeVar("Tile")
Result = TypeVar("Result")


def tile_width(points: int) -> int:
    """How many of so many points go into one tile of traced code. An accelerator's tiles share them evenly."""
    return min(points, TILE) if on_cpu() else math.ceil(points / math.ceil(points / WIDE_TILE))


def map_tiles(function: Callable[[list[Array]], Result], columns: list[Array]) -> Result:
    """`function(columns)` for traced columns of any one length, tile by tile. Spare lanes are switched off."""
    size = columns[0].shape[-1]
    width = tile_width(size)
    if width == size:
        return function(columns)

    def cut(column: Array) -> Array:
        padded = jnp.pad(column, [(0, 0)] * (column.ndim - 1) + [(0, -size % width)], constant_values=jnp.nan)
        return jnp.moveaxis(padded.reshape(*column.shape[:-1], -1, width), -2, 0)

    def join(tiles: Array) -> Array:
        return jnp.moveaxis(tiles, 0, -2).reshape(*tiles.shape[1:-1], -1)[..., :size]

    return jax.tree.map(join, lax.map(function, [cut(column) for column in columns]))


def map_first_tiles(
    function: Callable[[list[Array], Scalar], Result],
    shapes: Sequence[tuple[int, ...]],
    width: int,
    rows: Array,
    count: Array,
    tol: Scalar,
) -> Result:
    """`function(columns, tol)` in the first `count` lanes, a number that is traced so that one compile serves all.

    Each column has one of `shapes` in a lane, and takes as many of the `rows` as that has numbers.
    """
    firsts = [0, *itertools.accumulate(map(math.prod, shapes))]

    @as_one_kernel
    def one_tile(columns: list[Array], tol: Scalar) -> Result:
        # A model with no real parameter has one lane, however wide the tile.
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], width)), function(columns, tol))

    def at(start: Array, rows: Array, tol: Scalar) -> Result:
        pieces = (lax.dynamic_slice(rows, (a, start), (b - a, width)) for a, b in itertools.pairwise(firsts))
        return one_tile([piece.reshape(*shape, width) for piece, shape in zip(pieces, shapes, strict=True)], tol)

    @as_one_kernel  # or launching the loop's own small steps would take a quarter of the time
    def all_tiles(rows: Array, count: Array, tol: Scalar, results: Result) -> Result:
        def advance(carry: tuple[Array, Result]) -> tuple[Array, Result]:
            start, results = carry
            place = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=-1)
            return start + width, jax.tree.map(place, results, at(start, rows, tol))

        return lax.while_loop(lambda carry: carry[0] < count, advance, (jnp.zeros_like(count), results))[1]

    results = jax.eval_shape(at, count, rows, tol)
    blank = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], rows.shape[-1]), x.dtype), results)
    return all_tiles(rows, count, tol, blank)


def map_lanes(function: Callable[[Tile, Lanes], Result], tile: Tile, lanes: Lanes, numbers: int) -> Result:
    """`function(tile, lanes)`, for work on arrays of so many `numbers` a lane that it is not vectorised by hand.

    Traced, the function sees one lane, with no axis for it, and a NaN lane is skipped.
    """
    if is_direct():
        return in_parts(lambda part: function(*part), (tile, lanes), DIRECT_NUMBERS // numbers)
    if not on_cpu():
        return jax.vmap(function, in_axes=-1, out_axes=-1)(tile, lanes)
    one = jax.jit(function)

    def unless_off(lane: tuple[Tile, Scalar]) -> Result:
        blank = jax.tree.map(lambda x: jnp.full(x.shape, jnp.nan).astype(x.dtype), one.eval_shape(*lane))
        return lax.cond(jnp.isnan(lane[1]), lambda *_: blank, one, *lane)

    if len(lanes) == 1:
        return jax.tree.map(lambda x: x[..., None], unless_off(jax.tree.map(lambda x: x[..., 0], (tile, lanes))))
    results = lax.map(unless_off, jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (tile, lanes)))
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), results)


def lanes_of(tile: Tile, which: slice | Integers) -> Tile:
    """Some lanes of a direct tile. An array with one lane stands for them all."""
    return jax.tree.map(lambda x: x if x.shape[-1] == 1 else x[..., which], tile)


def count_lanes(tile: object) -> int:
    return max((x.shape[-1] for x in jax.tree.leaves(tile)), default=1)


def in_every_lane(tile: Tile) -> Tile:
    """With no leaf that has one lane for all."""
    lanes = count_lanes(tile)
    return jax.tree.map(lambda x: xp.broadcast_to(x, (*x.shape[:-1], lanes)), tile)


def _joined(parts: Sequence[Result], widths: Sequence[int]) -> Result:
    def join(*pieces: Array) -> Array:
        full = [xp.broadcast_to(x, (*xp.shape(x)[:-1], width)) for x, width in zip(pieces, widths, strict=True)]
        return xp.concatenate(full, axis=-1)

    return jax.tree.map(join, *parts)


def in_parts(function: Callable[[Tile], Result], tile: Tile, most: int) -> Result:
    """`function(tile)` in the direct engine, for at `most` so many lanes at once."""
    size, most = count_lanes(tile), max(most, 1)
    if size <= most:
        return function(tile)
    parts, widths, done = list[Result](), list[int](), 0
    while done < size:
        spent, width = stopwatch(), min(most, size - done)
        parts.append(function(lanes_of(tile, slice(done, done + width))))
        widths.append(width)
        done += width
        foresee(spent() * (size - done) / most)
    return _joined(parts, widths)


def distinct(*arrays: Series | np.ndarray) -> Integers:
    """For each lane, a number that it shares with those that have the same values in some arrays of rows."""
    if arrays[0].shape[-1] == 1:
        return np.zeros(1, int)
    rows = np.ascontiguousarray(np.concatenate([dual.plain(x) for x in arrays]).T)
    return np.unique(rows.view(f"V{rows[0].nbytes}")[:, 0], return_inverse=True)[1]


def in_groups(function: Callable[[float, Tile], Result], keys: np.ndarray, tile: Tile) -> Result:
    """`function(key, lanes of the tile that have it)` for each of the lanes' `keys`, in the direct engine."""
    if (keys == keys[0]).all():
        return function(keys[0].item(), tile)
    groups, parts = [np.flatnonzero(keys == key) for key in np.unique(keys)], []
    for k in paced(range(len(groups)), open_ended=True):  # their times may differ widely
        parts.append(function(keys[groups[k][0]].item(), lanes_of(tile, groups[k])))
    return gathered(parts, groups)


def gathered(parts: Sequence[Result], lanes: Sequence[Integers]) -> Result:
    """Results for groups that have these `lanes`, each in ascending order, as one in the order of all the lanes."""
    if len(parts) == 1:
        return parts[0]
    return lanes_of(_joined(parts, list(map(len, lanes))), np.argsort(np.concatenate(lanes)))
