"""Narrowing many brackets on NumPy, for a function that is dear, has no slope at hand, and may be infinite."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qjax.backend.shapes import Floats, Integers

MAX_STEPS = 200  # bisection alone needs about 70


class Brackets(NamedTuple):
    """Two points in either order, and the function at each. It is positive at just one."""

    a: Floats
    b: Floats
    at_a: Floats
    at_b: Floats


def narrowed(function: Callable[[Integers, Floats], Floats], start: Brackets, rtol: float, floor: float) -> Brackets:
    """Each bracket closed to `rtol` of its place, or of `floor` if that is more. The function is nearer to 0 at `a`.

    `function(which, x)` is asked only for the brackets that are still open. The method is Chandrupatla's (1997):
    inverse quadratic interpolation where that is monotonic, and else bisection.
    """
    closed, which, (a, b, fa, fb) = np.empty((4, len(start.a))), np.arange(len(start.a)), start
    share = np.where(np.isfinite(fa - fb), np.clip(fa / (fa - fb), 0.1, 0.9), 0.5)  # of the way from a to b
    for steps_left in reversed(range(MAX_STEPS)):
        least = rtol / 2 * np.maximum(np.abs(a), floor) / np.abs(b - a)
        if (done := (least >= 0.5) | (fa == 0) | (fb == 0) | (not steps_left)).any():
            closed[:, which[done]] = a[done], b[done], fa[done], fb[done]
            which, a, b, fa, fb, share, least = (x[~done] for x in (which, a, b, fa, fb, share, least))
        if not len(which):
            break
        x = a + np.clip(share, least, 1 - least) * (b - a)
        fx = function(which, x)
        same = (fx > 0) == (fa > 0)
        c, fc, b, fb = np.where(same, a, b), np.where(same, fa, fb), np.where(same, b, a), np.where(same, fb, fa)
        a, fa = x, fx
        ξ, φ = (a - b) / (c - b), (fa - fb) / (fc - fb)
        quadratic = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
        share = np.where((φ**2 < ξ) & ((1 - φ) ** 2 < 1 - ξ), quadratic, 0.5)
    return Brackets(*np.where(np.abs(closed[2]) <= np.abs(closed[3]), closed, closed[[1, 0, 3, 2]]))
