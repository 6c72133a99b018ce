"""A survival function from its Laplace transform F, by the Fourier-series method.

For any half-period T above t, and sₖ = (a + ikπ) / T,

    sf(t) = (1/T) Σ′ₖ Re F(sₖ) e^(sₖt) − Σⱼ e^(−2aj) sf(t + 2jT),

where the prime halves the first term. The second sum is negligible. The first converges slowly, because of the jump at
0, so it is tapered off over its last terms, much as Euler's summation does. What another taper changes is the error.
T comes from a fixed grid, so times that are near each other share their nodes.

J. Abate and W. Whitt, "The Fourier-series method for inverting transforms of probability distributions", Queueing
Systems 10 (1992), 5–87.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Inexact

from qjax.backend import dual
from qjax.backend.arrays import epsilon, is_direct, stop_gradient, xp
from qjax.backend.loops import if_any, iterate
from qjax.backend.shapes import Floats, Lanes, Series

NODES = 64  # at a time; the first so many suffice unless the law has a feature narrower than a tenth of t
MOST_ROUNDS = 256  # of so many nodes; enough for a standard deviation of t / 2000
DAMPING = 0.36  # a, over the logarithm of 1 / epsilon; it balances the second sum against rounding
LATEST = 0.75  # t / T at most: rounding grows as e^(at/T)
GRID = 1.5  # the ratio of one T to the next; with t / T below 0.5 the taper would have to be longer
_TAPER, _KAISER = 48, 34.0  # the length and the shape that leave least of a jump, for t / T from 0.5 up

Nodes = Inexact[Array, "... lanes"]  # values of s, or of a transform there

_real = dual.linear(np.real)


class TailValue(NamedTuple):
    """At some times: P(T > t), the density of T, and the absolute error of the first."""

    sf: Series
    density: Series
    error: Series


def _taper(end: int) -> Floats:
    """Weights for a round's terms, which fall from 1 to 0 by the term numbered `end`."""
    window = np.kaiser(_TAPER, _KAISER)
    return np.concatenate([np.ones(end - _TAPER), 1 - np.cumsum(window) / window.sum(), np.zeros(NODES - end)])


_WEIGHTS, _EARLIER = (_taper(end)[:, None, None] for end in (NODES, NODES - 8))


class Sample(NamedTuple):
    """A transform's values at one round of nodes, for each time. The first node tells which round of which series."""

    node: Series
    values: Nodes

    @classmethod
    def none(cls, t: Series) -> "Sample":
        node = xp.full_like(t, np.nan) + 0j
        return cls(node, xp.broadcast_to(node, (NODES, *node.shape)))

    def at(self, s: Nodes, transform: Callable[[Nodes], Nodes]) -> "Sample":
        """The transform is called only if some time needs other nodes."""
        stale = (s[0] != self.node) & ~xp.isnan(s[0])
        return Sample(s[0], if_any(stale, lambda: transform(s), self.values))


class _Series(NamedTuple):
    rounds: Series
    whole: tuple[Series, Series]  # of the survival function and the density, with no taper
    tapered: TailValue
    last: Sample | None


def inverted(transform: Callable[[Nodes], Nodes], first: Lanes | float, t: Series) -> TailValue:
    """The survival function at times above 0, given its `transform` and its `first` value, at 0.

    The transform gets `NODES` values of s on a new first axis. Where they are NaN nothing is needed.
    """
    return inverted_again(transform, first, t, None)[0]


def inverted_again(
    transform: Callable[[Nodes], Nodes], first: Lanes | float, t: Series, last: Sample | None
) -> tuple[TailValue, Sample | None]:
    """`inverted`, which reuses the `last` sample if it is given one, and then returns the next."""
    eps, fixed = epsilon(t), stop_gradient(t)
    damping = -DAMPING * math.log(eps)
    half_period = GRID ** xp.ceil(xp.log(fixed / LATEST) / math.log(GRID))
    rounding = 2 * eps * math.exp(LATEST * damping) * stop_gradient(first)
    weights, earlier, numbers = (x.astype(t.dtype) for x in (_WEIGHTS, _EARLIER, np.arange(NODES)[:, None, None]))

    def unfinished(sums: _Series) -> Array:
        return sums.tapered.error > 32 * rounding

    def extended(sums: _Series) -> _Series:
        k = xp.where(unfinished(sums), sums.rounds * NODES + numbers, np.nan)
        s = (damping + 1j * np.pi * k) / half_period
        last = None if sums.last is None else sums.last.at(s, transform)
        values = transform(s) if last is None else last.values
        waves = xp.exp(s * t) * (xp.where(k == 0, 0.5, 1) / half_period)
        terms = [(_real if is_direct() else xp.real)(x * waves) for x in (values, first - s * values)]
        sf, density = (whole + xp.sum(x * weights, axis=0) for whole, x in zip(sums.whole, terms, strict=True))
        # Terms that have stopped alternating add up to more, the further out they are.
        change = 4 * (sums.rounds + 1) * xp.abs(xp.sum(stop_gradient(terms[0]) * (weights - earlier), axis=0))
        whole = sums.whole[0] + xp.sum(terms[0], axis=0), sums.whole[1] + xp.sum(terms[1], axis=0)
        return _Series(sums.rounds + 1, whole, TailValue(sf, density, change + rounding), last)

    zero = 0 * fixed * rounding
    start = _Series(zero, (zero, zero), TailValue(zero, zero, zero + np.inf), last)
    _, _, (sf, density, error), last = iterate(extended, start, unfinished=unfinished, limit=MOST_ROUNDS)
    return TailValue(sf, density, error + math.exp(-2 * damping) * xp.abs(stop_gradient(sf))), last
