"""The mean drift of a quasi-birth-death process.

With α the stationary vector of the phases under down + local + up, level-independent levels are positive recurrent
just when α up 1 < α down 1. The ratio of the two is the load.

G. Latouche and V. Ramaswami, Introduction to Matrix Analytic Methods in Stochastic Modeling, SIAM, 1999, chapter 7.
"""

from collections.abc import Sequence

from qjax.backend.arrays import epsilon, stop_gradient, xp
from qjax.backend.shapes import Lanes, Real
from qjax.markov.qbd.blocks import Blocks
from qjax.numerics.stationary import stationary_weights


def drift_ratio(
    blocks: Blocks, inside: Sequence[int], lanes: Lanes, outside: Sequence[int] = (), span: Real | None = None
) -> Lanes:
    """The load of the phases `inside`, which have one closed class among themselves.

    A move to the phases `outside` counts as a fall of `span` levels. With no span, a class that is left has no load.
    """
    down, local, up = (block.part(inside, inside) for block in blocks)
    weights = stationary_weights(down + local + up, range(len(inside)), lanes)
    rising, falling = (weights @ up).sum(), (weights @ down).sum()
    if outside:
        leak = (weights @ (blocks.down + blocks.local + blocks.up).part(inside, outside)).sum()
        if span is None:
            rising = xp.where(leak > 0, 0, rising)
        else:
            falling = falling + leak * span
    return rising / xp.where((rising == 0) & (falling == 0), 1, falling)


def rounded_to_one(load: Lanes) -> Lanes:
    """A load within rounding of 1 is 1, and so unstable."""
    return load + stop_gradient(xp.where(xp.abs(1 - load) <= 2 * epsilon(load), 1 - load, 0))
