"""Running a lane-wise function over many points, a tile of lanes at a time.

On a CPU a tile fits the first-level cache, and a slow point holds up only its own tile. A GPU wants one wide batch.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

TILE = 64


def tile_width(points: int) -> int:
    """How many of so many points go into one tile on the default backend."""
    return min(points, TILE) if jax.default_backend() == "cpu" else points


def map_tiles(function: Callable[[list[Array]], Any], columns: list[Array]) -> Any:
    """`function(columns)` for columns of any one length, computed tile by tile. Spare lanes are switched off."""
    size = len(columns[0])
    width = tile_width(size)
    if width == size:
        return function(columns)
    tiles = [jnp.pad(column, (0, -size % width), constant_values=jnp.nan).reshape(-1, width) for column in columns]
    return jax.tree.map(
        lambda stacked: jnp.moveaxis(stacked, 0, -2).reshape(*stacked.shape[1:-1], -1)[..., :size],
        lax.map(function, tiles),
    )
