"""The law of N, the number of Poisson events within a random time, in the direct engine.

Unlike `numerics.counts`, which is written to be compiled, nothing here loops over the counts.
"""

from typing import NamedTuple

import numpy as np

from qjax.backend import dual
from qjax.backend.arrays import epsilon, stop_gradient, xp
from qjax.backend.derivatives import differentiated_by
from qjax.backend.loops import iterate
from qjax.backend.shapes import Lanes, Real, Series

LEAST_LOG = -700.0  # e to this power is still a float with all its digits
LEAST_STRIDE = 32  # terms at a time past the last count; at a modest mean, one such stride ends the sum

_cumsum = dual.linear(np.cumsum)


class Events(NamedTuple):
    """The law of N, for k = 0, …, size − 1 on the first axis."""

    exactly: Series  # P(N = k)
    more_than: Series  # P(N > k)
    beyond: Lanes  # E[max(N − size, 0)], which is the sum of P(N > k) over the rest
    error: Lanes  # relative, of the terms in the bulk


def sums_from(terms: Series) -> Series:
    """For each k, the sum of the kth term and all after it."""
    return _cumsum(terms[::-1], axis=0)[::-1]


def poisson_events(mean: Lanes, size: int) -> Events:
    """Within a fixed time."""
    return _by_ratios(mean, 0.0, -mean, size)


def negative_binomial_events(mean: Lanes, shape: Lanes, size: int) -> Events:
    """Within a gamma time."""
    return _by_ratios(mean, mean / shape, -shape * xp.log1p(mean / shape), size)


def with_geometric_events(first: Events, chance: Lanes, skipped: Lanes, extra: Lanes) -> Events:
    """With some `chance`, which is 1 − `skipped`, an exponential time follows, in which `extra` events are expected."""
    ratio, size = extra / (1 + extra), len(first.exactly)
    reached, power, span = first.exactly, ratio, 1  # Σⱼ P(first = j) ratioᵏ⁻ʲ, over spans of j that double
    while span < size:
        reached = xp.concatenate([reached[:span], reached[span:] + power * reached[:-span]])
        power, span = power * power, 2 * span
    return Events(
        skipped * first.exactly + chance / (1 + extra) * reached,
        first.more_than + chance * ratio * reached,
        first.beyond + chance * extra * (first.more_than[-1] + ratio * reached[-1]),
        first.error + epsilon(ratio) * (4 + np.minimum(stop_gradient(extra), size)),
    )


def _by_ratios(mean: Lanes, scale: Real, log_none: Lanes, size: int) -> Events:
    """The law with P(N = k + 1) / P(N = k) = (mean + k · scale) / ((k + 1)(1 + scale)).

    Within its bulk the tails are complements. Past it they are summed from far out, and then the whole law is at hand,
    so it is scaled to add up to 1. That takes out the rounding of P(N = 0).
    """
    k, first, growth = np.arange(size)[:, None], mean / (1 + scale), scale / (1 + scale)
    terms, in_bulk = _terms(log_none, (first + k * growth) / (k + 1)), k < mean + scale
    cut_short = in_bulk[-1]
    past, overshoot = _remainders(first, growth, xp.where(cut_short, 0.0, terms[-1]), size)
    far = sums_from(terms[1:]) + past
    whole = xp.where(cut_short, 1.0, terms[0] + far[0])
    terms = terms[:-1] / whole
    near = -xp.expm1(log_none) - _cumsum(xp.where(k > 0, terms, 0.0), axis=0)
    beyond = xp.where(cut_short, mean - xp.sum(near, axis=0), overshoot / whole)

    # The rounding of a ratio tilts the law, which shows over as many terms as lie between a term and what is exact.
    variance, log_none = stop_gradient((mean * (1 + scale), log_none))
    from_none = size - log_none * xp.where(log_none < LEAST_LOG, size**0.5, 1)
    error = epsilon(variance) * (4 + xp.where(cut_short, from_none, xp.minimum(2 * xp.sqrt(variance), size)))
    return Events(terms, xp.where(in_bulk, near, far / whole), beyond, error)


def _terms(log_first: Lanes, ratios: Series) -> Series:
    """A first term and those that follow by their `ratios`. If it underflows, they start from one that does not."""
    factors = xp.concatenate([xp.exp(log_first)[None], ratios])
    if not np.any(log_first < LEAST_LOG):
        return _products(factors)
    logs = _cumsum(xp.concatenate([log_first[None], xp.log(ratios)]), axis=0)
    lost = np.logical_and.accumulate(logs < LEAST_LOG)
    after_lost = np.concatenate([lost[:1], lost[:-1]])
    return xp.where(lost, 0.0, _products(xp.where(lost, 1.0, xp.where(after_lost, xp.exp(logs), factors))))


def _slope_of_products(factors: Series, products: Series, changes: Series) -> Series:
    return products * _cumsum(xp.where(factors == 0, 0.0, changes / factors), axis=0)


@differentiated_by(_slope_of_products)
def _products(factors: Series) -> Series:
    """Running products. A subnormal one counts as 0, since times a factor above 1/2 it may stay as it is."""
    products = xp.cumprod(factors, axis=0)
    return xp.where(products < np.finfo(float).tiny, 0.0, products)


def _remainders(first: Lanes, growth: Real, exactly: Lanes, size: int) -> tuple[Lanes, Lanes]:
    """P(N > size) and E[max(N − size, 0)], from P(N = size), for a size past the bulk."""
    steps = np.arange(max(LEAST_STRIDE, size // 4))[:, None]

    def stride(state: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
        done, term, past, overshoot = state
        k = size + done + steps
        terms = term * _products((first + k * growth) / (k + 1))
        further = xp.sum(terms * (k + 1 - size), axis=0)
        return done + len(steps), terms[-1], past + xp.sum(terms, axis=0), overshoot + further

    def unfinished(state: tuple[Lanes, ...]) -> Lanes:
        done, term, past, _ = stop_gradient(state)
        return (term > np.exp(LEAST_LOG)) & (term * (done + 1) > epsilon(term) * past)

    zero = xp.zeros_like(exactly)
    start: tuple[Lanes, ...] = zero, exactly, zero, zero
    _, _, past, overshoot = iterate(stride, start, unfinished=unfinished, limit=2**30)
    return past, overshoot
