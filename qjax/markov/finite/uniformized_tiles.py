"""Uniformization as a compiled kernel, which the direct engine calls once it has chosen a table.

The table is data: each state has a few slots, which hold the sources of the moves into it. So one compile serves every
model with as many slots and times and about as many states. The lanes are last, and a tile of them stays in the cache.
"""

import threading
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax.backend.arrays import broadcasting, on_jax
from qjax.backend.compiling import FOR_TILES, jit_with
from qjax.backend.dual import Value
from qjax.backend.shapes import Floats, Series
from qjax.backend.threads import cores, on_threads
from qjax.markov.finite.graph import Graph
from qjax.markov.finite.uniformization import log_factorials, step_shares, steps_for

# A compile takes 0.6 s, and saves half of the work. One call's tables share a layout, and "auto" counts each twice.
COMPILE_SECONDS = 2.4
WIDE, NARROW = 32, 4  # lanes in a tile; a narrow one saves nothing, and serves a few lanes at the pace of NumPy
FEW_LANES = 8  # up to here the tiles are narrow
FEW_TILES = 4  # up to here threads would take longer to start than they save
MOST_STATES = 256  # beyond, a tile's laws leave the cache
MOST_SLOTS = 16  # a state; each is a term of the kernel
MOST_PADDING = 3  # slots for each move; a state that many lead to would make it more
BLOCK = 16  # steps whose laws are weighted together
STRETCH = 1024  # steps in one call


class Layout(NamedTuple):
    """All that a compile depends on."""

    states: int
    slots: int
    times: int
    lanes: int

    @classmethod
    def of(cls, graph: Graph, lanes: int, times: int) -> "Layout | None":
        """None if the kernel does not suit the graph."""
        unit = max(1 << graph.size.bit_length() >> 3, 8)  # a quarter of a power of 2
        states, slots = -(-graph.size // unit) * unit, int(np.bincount(graph.target).max())
        suits = states <= MOST_STATES and slots <= min(MOST_SLOTS, MOST_PADDING * (1 + len(graph.target) / graph.size))
        return cls(states, slots, times, WIDE if lanes > FEW_LANES else NARROW) if suits else None


def mixed_in_tiles(
    layout: Layout, graph: Graph, moving: Series, staying: Series, start: Series, means: Floats
) -> Value:
    """Σₖ Poisson(k; mean) start Pᵏ, by lane, time and state. The `means` are by lane and time."""
    order, firsts = graph.reversed.in_order
    places = np.arange(len(order)) - firsts[graph.target[order]], graph.target[order]
    sources = np.zeros((layout.slots, layout.states), np.int32)
    sources[places] = graph.source[order]
    counts, padding = steps_for(means[:, -1]), [(0, layout.states - graph.size), (0, 0)]
    by_count, mixed = np.argsort(counts), np.empty((*means.shape, graph.size))

    def tile(first: int, _: threading.Event | None = None) -> None:
        lanes = np.resize(by_count[first : first + layout.lanes], layout.lanes)
        chances, steps = np.zeros((*sources.shape, layout.lanes)), int(counts[lanes].max())
        chances[places] = moving[:, lanes][order]
        matrix = sources, chances, np.pad(staying[:, lanes], padding)
        law: Value = np.pad(start[:, lanes], padding)
        total: Value = np.zeros((layout.times, *law.shape))
        for done in range(0, steps, STRETCH):
            span = done, min(done + STRETCH, steps), log_factorials(done, done + STRETCH)
            law, total = _stretch(matrix, law, total, means[lanes].T, counts[lanes], *span)
        mixed[lanes] = np.moveaxis(np.asarray(total)[:, : graph.size], -1, 0)

    with on_jax(), jax.enable_x64(True):
        tile(0)  # or each thread would compile it
        others = range(layout.lanes, len(counts), layout.lanes)
        list(map(tile, others) if len(others) < FEW_TILES else on_threads(tile, others, cores()))
    return mixed


@jit_with(FOR_TILES)
@broadcasting
def _stretch(
    matrix: tuple[Array, Array, Array],
    law: Array,
    total: Array,
    means: Array,
    counts: Array,
    first: Array,
    last: Array,
    logs: Array,
) -> tuple[Array, Array]:
    """The law and the sum, from the `first` step until the `last`."""
    sources, chances, staying = matrix

    def step(law: Array, _: None) -> tuple[Array, Array]:
        inflows = (x * law.at[source].get(mode="promise_in_bounds") for source, x in zip(sources, chances, strict=True))
        return sum(inflows, staying * law), law

    def block(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        law, laws = lax.scan(step, state[0], length=BLOCK)
        k = first + number * BLOCK + jnp.arange(BLOCK)
        own = lax.dynamic_slice_in_dim(logs, number * BLOCK, BLOCK)
        shares = step_shares(means, counts, k[:, None, None], own[:, None, None])
        return law, sum((share[:, None] * x for share, x in zip(shares, laws, strict=True)), state[1])

    return lax.fori_loop(0, -((first - last) // BLOCK), block, (law, total))
