"""The flows of arrivals into a tagged customer's levels, from the queue's steady state, a window at a time."""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from qjax.analysis.customers.tagged_levels import BOTTOM, Arrivals
from qjax.backend.arrays import is_direct, stop_gradient, xp
from qjax.backend.fusion import as_one_kernel
from qjax.backend.shapes import Integers, Lanes, Mask, Scalar, Series
from qjax.markov.finite.graph import totals
from qjax.markov.qbd.level_reduction import scale_of
from qjax.markov.qbd.windows import CHECKPOINTS, WINDOW, Scaled, Windows, checkpoint_stride
from qjax.numerics.matrices import Matrix
from qjax.rules.blocks.levels import ChainLevels, with_levels
from qjax.rules.blocks.piecewise import SparseLevels
from qjax.rules.chain.structure import MarkovChain


def summed_by(bins: Integers, terms: Series, count: int) -> Series:
    """For each of `count` bins, the sum of the rows that fall in it."""
    return xp.swapaxes(totals(xp.swapaxes(terms, 0, 1), bins, count), 0, 1)


def _windows(levels: ChainLevels, top: Lanes) -> Windows:
    base, structure = levels.structure.base, levels.structure
    has_one_level = structure.tail == "none" and structure.start <= base + 1
    return Windows(levels, base, base if has_one_level else base + 1, top)


def _begun(chain: MarkovChain, top: Lanes, stride: Scalar) -> tuple[Matrix, Scaled]:
    return with_levels(
        lambda levels, top: _windows(levels, top).begun(stride, chain.structure.lowest_phases), chain, top
    )


def _window(
    chain: MarkovChain, top: Lanes, first: Scalar, above: Scalar, start: Scaled, checkpoint: Matrix
) -> tuple[Scaled, Scaled]:
    def of_levels(levels: ChainLevels, top: Lanes, start: Scaled, checkpoint: Matrix) -> tuple[Scaled, Scaled]:
        return _windows(levels, top).window(first, above, start, checkpoint)

    return with_levels(of_levels, chain, top, start, checkpoint)


_begun_kernel, _window_kernel = as_one_kernel(_begun), as_one_kernel(_window)


class Inflow(NamedTuple):
    """What the queue's windows have brought so far. Flows and masses are in units of `large_number` ** `unit`.

    Attributes:
        start: the weights of the queue's next level.
        rising: by level and slot of the `Arrivals`. The levels begin at the last window's first plus the least rise,
            and the first `WINDOW` of them have had all their arrivals.
        bottom: by slot, into level 0.
        mass: the weight of the queue's levels, and that times the level.
    """

    start: Scaled
    unit: Lanes
    rising: Series
    bottom: Series
    mass: Series

    def mean_level(self) -> Lanes:
        return self.mass[1] / self.mass[0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Source:
    """The arrivals at a queue whose levels end at each lane's `top`."""

    arrivals: Arrivals = field(metadata={"static": True})
    chain: MarkovChain
    top: Lanes
    checkpoints: Matrix
    lowest: Scaled

    @classmethod
    def of(cls, arrivals: Arrivals, chain: MarkovChain, top: Lanes) -> "Source":
        stride = checkpoint_stride(_depth(chain, top)).astype(top.dtype)
        return cls(arrivals, chain, top, *(_begun if is_direct() else _begun_kernel)(chain, top, stride))

    def depth(self, lanes: Mask | bool = True) -> Array:
        """How far the highest top of these lanes is above the lowest level."""
        return _depth(self.chain, xp.where(lanes, self.top, np.nan))

    def nothing(self, unit: Lanes) -> Inflow:
        """Before the first window. The `unit` can only grow."""
        slots, levels, lanes = len(self.arrivals.slots), WINDOW + len(self.arrivals.rises) - 1, self.chain.lanes
        rising, bottom, mass = (
            xp.zeros((*shape, 1), lanes.dtype) + lanes for shape in [(levels, slots), (slots,), (2,)]
        )
        return Inflow(self.lowest, unit, rising, bottom, mass)

    def extended(self, inflow: Inflow, number: Array | int) -> Inflow:
        """By the window of this `number`."""
        n = self.chain.structure.base + number * WINDOW + xp.arange(WINDOW)
        start, (weights, exponents) = self._weights(inflow.start, number)
        unit = xp.maximum(inflow.unit, xp.max(exponents, axis=0))
        weights, shrink = weights * scale_of(unit - exponents)[:, None], scale_of(unit - inflow.unit)
        rising, bottom = self._placed(self._brought(n, weights))
        rising += xp.concatenate([inflow.rising[WINDOW:] * shrink, xp.zeros_like(rising[:WINDOW])])
        by_level = xp.sum(stop_gradient(weights), axis=1)
        mass = xp.stack([xp.sum(by_level, axis=0), xp.sum(by_level * n[:, None].astype(unit.dtype), axis=0)])
        return Inflow(start, unit, rising, inflow.bottom * shrink + bottom, inflow.mass * shrink + mass)

    def _weights(self, start: Scaled, number: Array | int) -> tuple[Scaled, Scaled]:
        base, stride = self.chain.structure.base, checkpoint_stride(self.depth())
        nearest = xp.minimum(number * WINDOW // stride, CHECKPOINTS - 1)
        first, above = (xp.asarray(base + x, self.top.dtype) for x in (number * WINDOW, (nearest + 1) * stride))
        checkpoint = jax.tree.map(lambda x: x[nearest], self.checkpoints)
        return (_window if is_direct() else _window_kernel)(self.chain, self.top, first, above, start, checkpoint)

    def _brought(self, n: Array, weights: Series) -> Series:
        """The flows by level of the queue and destination."""
        levels, column = SparseLevels(self.chain), n[:, None].astype(self.top.dtype)
        rates = functools.cache(lambda piece: [rate for _, rate in levels.moves(piece, levels.values(piece, column))])
        flows = xp.stack([weights[:, piece.phase] * rates(piece)[move] for piece, move in self.arrivals.moves], axis=1)
        shares = xp.asarray(self.arrivals.shares, self.top.dtype)[xp.minimum(n, len(self.arrivals.shares) - 1)]
        happens = (xp.sum(shares, axis=2) > 0)[..., None] & (column <= self.top)[:, None]
        return xp.sum(shares[..., None] * xp.where(happens, flows, 0)[:, :, None], axis=1)

    def _placed(self, brought: Series) -> tuple[Series, Series]:
        """Those flows as the `rising` and the `bottom` of an `Inflow`."""
        arrivals, lanes = self.arrivals, brought.shape[-1]
        slots, last = len(arrivals.slots), WINDOW + len(arrivals.rises) - 1  # level 0 goes in that last row
        row = np.where(arrivals.rise == BOTTOM, last, np.arange(WINDOW)[:, None] + arrivals.rise - arrivals.rises.start)
        bins = row * slots + np.searchsorted(arrivals.slots, arrivals.slot)
        placed = summed_by(bins.ravel(), brought.reshape(-1, lanes), (last + 1) * slots).reshape(-1, slots, lanes)
        return placed[:last], placed[last]


def _depth(chain: MarkovChain, top: Lanes) -> Array:
    depths = stop_gradient(top) - chain.structure.base
    return xp.max(xp.where(depths > 0, depths, 0)).astype(int)
