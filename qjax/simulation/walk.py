"""A chain as a simulator sees it: one state at a time, with the level and the phase traced.

`Walk(queue)` takes a prepared chain at one point. The chain starts at level 0 in phase 0.

- `walk.moves(n, phase)` gives three arrays of one length: each move's rate, next level and next phase. A rate may be
  0, and a move may lead back to its own state. If `queue.discrete_time`, the rates are probabilities a step.
- `walk.rewards(n, phase)` is a vector of what the state earns per unit time, or per step. Add it up, weighted by the
  (expected) length of each stay. Entry `TIME` is 1, or 0 in a phase whose time does not count.
- `walk.measures(sums)` turns such a sum into the queue's measures, all but `traffic_intensity`.
"""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array

from qjax.analysis.chain import Chain, measures_from
from qjax.backend.arrays import working_dtype
from qjax.backend.shapes import Real
from qjax.core.measures import Measures
from qjax.markov.qbd.blocks import OFFSET, SIZE, SPREAD, SQUARE, TIME
from qjax.numerics.matrices import collect
from qjax.rules.chain.pieces import Piece
from qjax.rules.chain.reading import structure_of


class Walk:
    """The rules of a chain at one point. The level and the phase are integer scalars."""

    def __init__(self, queue: Chain) -> None:
        self._queue, self._columns, self._dtype = queue, structure_of(queue).columns, working_dtype()
        self._pieces = [piece for piece in structure_of(queue).written if not piece.fault]

    def moves(self, n: Array, phase: Array) -> tuple[Array, Array, Array]:
        slots: dict[int, list[Real]] = {0: [0.0, n, phase]}
        for piece, here, values in self._evaluated(n, phase):
            for slot, move in enumerate(piece.moves):
                new: tuple[Real, ...] = values[move.rate], move.level + n * move.relative, move.target
                old: list[Real] = slots.get(slot, [0.0, n, phase])
                slots[slot] = [jnp.where(here, a, b) for a, b in zip(new, old, strict=True)]
        rates, levels, phases = (jnp.stack(column) for column in zip(*slots.values(), strict=True))
        return rates.astype(self._dtype), levels.astype(n.dtype), phases.astype(phase.dtype)

    def rewards(self, n: Array, phase: Array) -> Array:
        terms, level = [], n.astype(self._dtype)
        for piece, here, values in self._evaluated(n, phase):
            moves = [(move, values[move.rate]) for move in piece.moves]
            rewards = self._columns.rewards(piece, level, values, moves, None, level)
            terms += [(column, jnp.where(here, x, 0.0)) for column, x in rewards.items()]
        sums = collect(terms)
        sums |= {OFFSET: sums[SIZE], SPREAD: sums[SQUARE]}
        return jnp.stack([jnp.asarray(sums.get(column, 0), self._dtype) for column in range(len(self._columns))])

    def measures(self, sums: Array) -> Measures:
        return measures_from(self._queue, self._columns.steady_state(sums / sums[TIME]))

    def _evaluated(self, n: Array, phase: Array) -> Iterator[tuple[Piece, Array, list[Real]]]:
        leaves = jax.tree.leaves(self._queue)
        for piece in self._pieces:
            here = (phase == piece.phase) & (n >= piece.low)
            yield piece, here if piece.high == math.inf else here & (n < piece.high), piece.values(leaves, n)
