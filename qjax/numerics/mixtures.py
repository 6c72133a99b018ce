"""Mixtures of Poisson laws, in the direct engine.

A Poisson law of mean x has a width of ½ in √k, around √x. So each term of a mixture adds to a band of counts alone,
and the counts are taken in blocks, each with the terms that reach it.

C. Loader, "Fast and accurate computation of binomial probabilities", 2000, has the form of a block's first term.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import Array

from qjax.backend import dual
from qjax.backend.arrays import matters, xp
from qjax.backend.derivatives import differentiated_by
from qjax.backend.shapes import Floats, Integers, Lanes, Series
from qjax.numerics import series
from qjax.numerics.events import sums_from
from qjax.numerics.special import stirling_remainder

BAND = 7  # in √k; a probability further from √x is below 1e-35, except of the first few counts
LEAST_BLOCK = 32  # counts; later blocks are as wide as the law is there

Counts = tuple[Series, Series, Lanes]  # P(N = k), P(N > k) and E[max(N − size, 0)]


class Mixture(NamedTuple):
    """Fixed values and their probabilities. Lanes have different numbers of them, so they lie one after another."""

    lane: Integers  # of each, in ascending order
    weights: Array
    values: Array


@dual.linear
def totals(terms: Floats, lane: Integers, lanes: int) -> Floats:
    """For entries on the last axis, in the order of their `lane`, the sum in each of so many `lanes`."""
    sums, bounds = np.zeros((*terms.shape[:-1], lanes), terms.dtype), np.searchsorted(lane, np.arange(lanes + 1))
    occupied = bounds[:-1] < bounds[1:]
    sums[..., occupied] = np.add.reduceat(terms, bounds[:-1][occupied], axis=-1)
    return sums


def mixed_poisson(means: Mixture, lanes: int, size: int) -> Counts:
    """The law of N for k below `size`. It is linear in the weights, and its slope in a mean is another such mixture."""

    def slopes(point: tuple[Array, Array], _: Counts, direction: tuple[Array, Array]) -> Counts:
        exactly, more_than, _beyond = counts((point[0] * direction[1], point[1]))
        moved = series.shifted(exactly) - exactly, exactly, more_than[-1]
        if not matters(direction[0]).any():
            return moved
        first, second, third = (a + b for a, b in zip(moved, counts((direction[0], point[1])), strict=True))
        return first, second, third

    @differentiated_by(slopes)
    def counts(point: tuple[Array, Array]) -> Counts:
        return _counts(means.lane, np.asarray(point[0]), np.asarray(point[1]), lanes, size)

    return counts((means.weights, means.values))


def _counts(lane: Integers, weights: Floats, means: Floats, lanes: int, size: int) -> Counts:
    """Tails are summed from far out for the means below `size`. For the others they are above ½, and complements."""
    low, k = means < size, np.arange(size)[:, None]
    small = _terms(lane[low], weights[low], means[low], lanes, size + 2, whole=True)
    tails = sums_from(small[1:])
    overshoot = sums_from(tails[size:])[0]

    lane, weights, means = lane[~low], weights[~low], means[~low]
    large = _terms(lane, weights, means, lanes, size, whole=False)[:size]
    mass, excess = totals(np.stack([weights, weights * (means - size)]), lane, lanes)
    beyond = overshoot + excess + xp.sum(large * (size - k), axis=0)
    return small[:size] + large, tails[:size] + (mass - np.cumsum(large, axis=0)), beyond


def _terms(lane: Integers, weights: Floats, means: Floats, lanes: int, size: int, *, whole: bool) -> Floats:
    """P(N = k) for at least `size` counts, and if it is to be `whole`, for all that some mean reaches."""
    roots, rows = np.sqrt(means), []
    for start, width in _blocks(max(size, (roots.max(initial=0) + BAND) ** 2) if whole else size):
        near = np.flatnonzero((roots > math.sqrt(start) - BAND) & (roots < math.sqrt(start + width) + BAND))
        if not len(near):
            rows.append(np.zeros((width, lanes)))
            continue
        unit = start + width / 2  # in which the means' powers stay in range
        table = _powers(weights[near] * _poisson(start, means[near]), means[near] / unit, width)
        rows.append(totals(table, lane[near], lanes) * _divisors(start, width)[:, None])
    return np.concatenate(rows)


def _blocks(end: float) -> Iterator[tuple[int, int]]:
    """The first count and the width of each."""
    start = 0
    while start < end:
        width = max(LEAST_BLOCK, 2 * math.isqrt(start))
        yield start, width
        start += width


@functools.lru_cache(maxsize=1024)
def _divisors(start: int, width: int) -> Floats:
    """unitʲ · start! / (start + j)!."""
    return np.cumprod([1, *((start + width / 2) / np.arange(start + 1, start + width))])


def _powers(first: Floats, ratio: Floats, count: int) -> Floats:
    """first · ratioʲ in so many rows, by doubling."""
    table, done = np.empty((count, len(first))), 1
    table[0] = first
    while done < count:
        more = min(done, count - done)
        np.multiply(table[:more], ratio, out=table[done : done + more])
        done, ratio = done + more, ratio * ratio
    return table


def _poisson(k: int, means: Floats) -> Floats:
    """P(N = k), for k = 0 or a k that suits Stirling's series."""
    if not k:
        return np.exp(-means)
    gap = (means - k) / k
    deviance = k * (gap - np.where(gap > -0.5, np.log1p(gap), np.log(means / k)))
    return np.exp(-deviance) * (math.exp(-stirling_remainder(k)) / math.sqrt(2 * math.pi * k))
