"""The steady state of a truncated chain from the bottom up, a window of levels at a time, in constant memory.

With Uₙ as in a level reduction, πₙ = πₙ₋₁ Rₙ for Rₙ = upₙ₋₁ (−Uₙ)⁻¹. The Rₙ come from the top down, and only those of
one window are kept. A first reduction leaves checkpoints, and each window repeats it from the next of those above.

G. Latouche and V. Ramaswami, Introduction to Matrix Analytic Methods in Stochastic Modeling, SIAM, 1999, chapter 12.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jax import Array

from qjax.backend.arrays import stop_gradient, xp
from qjax.backend.loops import count_down, scan, select
from qjax.backend.shapes import Lanes, Real, Scalar, Series
from qjax.markov.qbd.blocks import Blocks, Levels
from qjax.markov.qbd.level_reduction import large_number
from qjax.numerics.dense import DenseVector
from qjax.numerics.gth import invert
from qjax.numerics.matrices import Matrix, Operator, Vector
from qjax.numerics.sparse import with_fill
from qjax.numerics.stationary import stationary_weights

WINDOW = 64  # levels; their matrices R stay in the cache
CHECKPOINTS = 64  # up to a depth of 4,096 each window has its own


class Scaled(NamedTuple):
    """Weights by phase, which stand for `large_number` to the power `exponent` times as much."""

    weights: Series
    exponent: Lanes


def checkpoint_stride(depth: Scalar) -> Scalar:
    """The levels between checkpoints that cover this depth: a whole number of windows."""
    return WINDOW * (depth // (WINDOW * CHECKPOINTS) + 1)


def _times(G: Matrix, blocks: Blocks) -> Operator:
    """(−U)⁻¹, given the G of the level above."""
    return invert(blocks.local + blocks.up @ G, blocks.down.row_sums())


class Windows:
    """The levels from `base` up to each lane's `top`, where a move up stays. Those that are reduced lie from `low`."""

    def __init__(self, levels: Levels, base: int, low: int, top: Lanes) -> None:
        self._levels, self._base, self._low, self._top = levels, base, low, top
        sample = self._blocks(xp.full((), low, top.dtype))
        self._reduced: Callable[[Matrix, Blocks], Matrix]
        self._reduced, self._no_G = with_fill(lambda G, x: _times(G, x) @ x.down, sample.up.cleared(), sample)

    def begun(self, stride: Scalar, phases: Sequence[int]) -> tuple[Matrix, Scaled]:
        """The checkpoints, on a first axis; and the weights of the lowest level, which has these recurrent `phases`.

        Checkpoint j is the G of the level above base + (j + 1) · `stride`, or 0 if that is above the top.
        """

        def downwards(G: Matrix, level: Array) -> tuple[Matrix, Matrix]:
            return self._descended(G, level + stride, level), G

        levels, base = self._levels, self._base
        stops = base + stride * xp.arange(CHECKPOINTS, dtype=self._top.dtype)
        G, checkpoints = scan(downwards, self._no_G, stops, reverse=True)
        _, local, up = levels.blocks(base, base, base + 1)
        return checkpoints, Scaled(self._array(stationary_weights(local + up @ G, phases, levels.lanes)), levels.lanes)

    def window(self, first: Scalar, above: Scalar, start: Scaled, checkpoint: Matrix) -> tuple[Scaled, Scaled]:
        """The weights of the level after a window, and those of the window by level.

        They come from those of its `first` level, and from the checkpoint of a level `above` it.
        """

        def downwards(G: Matrix, n: Array) -> tuple[Matrix, Matrix]:
            blocks = self._blocks(n + 1)
            found = self._reduced(G, blocks), self._levels.blocks(n, self._base, math.inf).up @ _times(G, blocks)
            return select(n < self._top, found, jax.tree.map(xp.zeros_like, found))

        def upwards(level: Scaled, k: Array) -> tuple[Scaled, Scaled]:
            weights = self._levels.vector(level.weights) @ jax.tree.map(lambda x: x[k], Rs)
            return self._in_range(weights, level.exponent), level

        G = self._descended(checkpoint, above, first + WINDOW)
        _, Rs = scan(downwards, G, first + xp.arange(WINDOW, dtype=self._top.dtype), reverse=True)
        return scan(upwards, start, xp.arange(WINDOW))

    def _blocks(self, n: Real) -> Blocks:
        down, local, up = self._levels.blocks(n, self._low, math.inf)
        return Blocks(down, local + up.scaled(xp.where(n >= self._top, 1, xp.zeros_like(self._top))), up)

    def _descended(self, G: Matrix, high: Scalar, low: Scalar) -> Matrix:
        """The G of the level above `low`, from that of the level above `high`."""
        return count_down(lambda n, G: self._reduced(G, self._blocks(n)), G, xp.minimum(self._top, high), low)

    def _array(self, weights: Vector) -> Series:
        if isinstance(weights, DenseVector):
            return weights.array
        return xp.stack([weights.entries.get(i, self._levels.lanes) for i in range(self._levels.size)])

    def _in_range(self, weights: Vector, exponent: Lanes) -> Scaled:
        mass, large = stop_gradient(weights.sum() + self._levels.lanes), large_number(exponent)
        change = xp.where(mass > large, 1, xp.where((mass < 1 / large) & (mass > 0), -1, xp.zeros_like(mass)))
        factor = xp.where(change > 0, 1 / large, xp.where(change < 0, large, xp.ones_like(mass)))
        return Scaled(self._array(weights.map(lambda x: x * factor)), exponent + change)
