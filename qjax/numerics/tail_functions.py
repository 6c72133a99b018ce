"""Both tails of the normal, gamma and phase-type laws, each to its own relative accuracy, in the direct engine."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy import special

from qjax.backend.arrays import product, stop_gradient, xp
from qjax.backend.derivatives import differentiated_by, unless_differentiated
from qjax.backend.loops import count_down, only
from qjax.backend.shapes import Real, Series, Squares
from qjax.numerics.special import STIRLING_FROM, log_gamma, stirling_remainder

FEWEST_TERMS, TERMS_BY_DEVIATION = 60, 9  # of the gamma law's series and fraction, for every digit where they meet
MOST_SHAPE = 1e8  # of a gamma law, whose slopes then take 90,000 terms; past it the tails are NaN
POISSON_TERMS = 19  # of a Poisson law with a mean below 1; 1/19! is below rounding


class BothTails(NamedTuple):
    """P(X > x) and P(X ≤ x)."""

    above: Array
    below: Array


def _slope_of_normal_cdf(z: Array, _: Array, change: Array) -> Array:
    return xp.exp(-z * z / 2) / math.sqrt(2 * math.pi) * change


@differentiated_by(_slope_of_normal_cdf)
def _normal_cdf(z: Array) -> Array:
    return special.ndtr(z)


def normal_tails(z: Array) -> BothTails:
    return BothTails(_normal_cdf(-z), _normal_cdf(z))


def log_poisson_ratio(k: Array, mean: Array) -> Array:
    """log(meanᵏ e⁻ᵏ / k!), for any k ≥ 0. Its terms are small where k is near the mean, however large both are."""
    some, large = xp.where(k > 0, k, 1.0), xp.where(k < STIRLING_FROM, STIRLING_FROM, k)
    at_own_mean = xp.where(
        k < STIRLING_FROM,
        k * xp.log(some) - k - log_gamma(k + 1),
        -xp.log(2 * math.pi * large) / 2 - stirling_remainder(large),
    )
    return at_own_mean + k * xp.where(2 * mean > some, xp.log1p((mean - some) / some), xp.log(mean / some))


def gamma_tails(shape: Array, x: Array) -> BothTails:
    """For a scale of 1, and x above 0. SciPy has no slope in the shape, so slopes come from the sums themselves."""
    shape = only(shape <= MOST_SHAPE, shape)
    return unless_differentiated(
        lambda point: BothTails(special.gammaincc(*point), special.gammainc(*point)), _summed_gamma_tails, (shape, x)
    )


def _summed_gamma_tails(point: tuple[Array, Array]) -> BothTails:
    """The power series within the bulk, and Legendre's continued fraction past it. Both are taken from the far end."""
    a, x = point
    in_bulk = x < a + 2

    def step(n: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        return 1 + x / (a + n) * sums[0], n * (a - n) / (x - a + (2 * n + 1) + sums[1])

    terms = np.ceil(FEWEST_TERMS + TERMS_BY_DEVIATION * np.sqrt(stop_gradient(a)))
    series, fraction = count_down(step, (xp.ones_like(x), xp.zeros_like(x)), terms)
    part = xp.exp(log_poisson_ratio(a, x) + (a - x)) * xp.where(in_bulk, series, a / (x - a + 1 + fraction))
    return BothTails(xp.where(in_bulk, 1 - part, part), xp.where(in_bulk, part, 1 - part))


def phase_tails(initial: Series, rates: Squares, exits: Series, t: Series) -> BothTails:
    """At rows of times, for a chain that ends. Nothing small is found by subtraction, so it may be stiff.

    With the end as one more state, uniformization covers the time up to a first whole step. Each binary digit of the
    number of whole steps then calls for one of the repeated squares of a step.
    """
    size = len(exits) + 1
    identity = xp.eye(size)[:, :, None]
    moves = xp.concatenate([rates, exits[:, None]], axis=1)
    moves = xp.concatenate([moves, xp.zeros_like(moves[:1])])
    leaving = xp.sum(moves, axis=1)
    pace = 2 * xp.max(leaving, axis=0)  # so that no probability of staying is a small difference
    jump = (moves + identity * (pace - leaving)) / pace

    def within_a_step(start: Array, share: Real) -> Array:
        """Rows of laws, after their `share` of a step. A path through every phase must be among the terms."""
        terms = [start]
        for k in range(1, POISSON_TERMS + size):
            terms.append(product(terms[-1], jump) / k)
        total = terms.pop()
        for term in reversed(terms):
            total = total * share + term
        return total * xp.exp(-share)

    steps = np.nan_to_num(np.floor(stop_gradient(t) * pace))
    start = xp.concatenate([initial, xp.zeros_like(initial[:1])])[None]
    laws, power = within_a_step(start, (t * pace - steps)[:, None]), within_a_step(identity + 0 * jump, 1.0)
    while steps.any():
        steps, digit = np.divmod(steps, 2)
        laws = xp.where(digit[:, None] > 0, product(laws, power), laws)
        gone = xp.sum(power * (1 - identity), axis=1)[:, None]
        power = xp.where((identity > 0) & (gone < 0.5), 1 - gone, power)  # or squaring would double its rounding
        power = product(power, power)
    return BothTails(xp.sum(laws[:, :-1], axis=1), laws[:, -1])
