"""Products of large matrices in the direct engine, which skip the zeros outside a band.

A move mostly changes the phase by little, so the blocks of a generator are banded, though their inverses are full.
A banded factor is cut into strips, and BLAS gets only the part of each that the band crosses.
"""

import numpy as np

from qjax.backend import dual
from qjax.backend.arrays import is_direct
from qjax.backend.shapes import Floats

FEWEST_TERMS = 200  # in an entry of a product; below, finding the band takes as long as it saves
STRIP = 32  # rows, with which BLAS is near its full speed


def skips_zeros(terms: int) -> bool:
    """Whether a product with so many terms in an entry is best left to `banded_product`."""
    return is_direct() and terms >= FEWEST_TERMS


@dual.bilinear
def banded_product(a: Floats, b: Floats) -> Floats:
    """As `backend.arrays.product`. Each lane has its own band, so that its rounding does not depend on the others."""
    lanes = np.broadcast_shapes(a.shape[2:], b.shape[2:])
    result = np.empty((*lanes, len(a), b.shape[1]))
    a, b = (np.broadcast_to(x, x.shape[:2] + lanes) for x in (a, b))
    for lane in np.ndindex(lanes):
        left, right = np.ascontiguousarray(a[:, :, *lane]), np.ascontiguousarray(b[:, :, *lane])
        if not (_by_strips(left, right, result[lane]) or _by_strips(right.T, left.T, result[lane].T)):
            np.matmul(left, right, out=result[lane])
    return np.moveaxis(result, (-2, -1), (0, 1))


def _by_strips(left: Floats, right: Floats, out: Floats) -> bool:
    """Multiply if that saves half the work, and say whether it did."""
    if left[0, -1] or left[-1, 0]:
        return False
    starts = range(0, len(left), STRIP)
    used = np.array([(left[start : start + STRIP] != 0).any(axis=0) for start in starts])
    firsts, ends = used.argmax(axis=1), len(right) - used[:, ::-1].argmax(axis=1)
    if 2 * (ends - firsts).mean() > len(right):
        return False
    for start, first, end in zip(starts, firsts, ends, strict=True):
        np.matmul(left[start : start + STRIP, first:end], right[first:end], out=out[start : start + STRIP])
    return True
