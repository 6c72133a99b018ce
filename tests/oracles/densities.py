"""Laws of a time by their densities, and the Poisson events within them, by mpmath's own quadrature."""

from collections.abc import Callable
from typing import NamedTuple

import mpmath as mp
import numpy as np

DIGITS = 25


class Density(NamedTuple):
    pdf: Callable
    sf: Callable
    kinks: tuple = ()


def uniform(low, high):
    low, high = mp.mpf(low), mp.mpf(high)
    return Density(
        lambda t: (low < t < high) / (high - low), lambda t: min(max((high - t) / (high - low), 0), 1), (low, high)
    )


def lognormal(mean, scv):
    def standard(t):
        return (mp.log(t / mean) + mp.log1p(scv) / 2) / mp.sqrt(mp.log1p(scv))

    return Density(lambda t: mp.npdf(standard(t)) / (t * mp.sqrt(mp.log1p(scv))), lambda t: mp.ncdf(-standard(t)))


def weibull(mean, shape):
    def hazard(t):
        return min((t * mp.gamma(1 + 1 / mp.mpf(shape)) / mean) ** shape, 1e6)

    return Density(lambda t: shape * hazard(t) / t * mp.exp(-hazard(t)), lambda t: mp.exp(-hazard(t)))


def pareto(power):
    power = mp.mpf(power)
    return Density(lambda t: (t > 1) * power * t ** (-power - 1), lambda t: min(t**-power, 1), (1,))


def _poisson(k, mean):
    return mp.exp(k * mp.log(mean) - mean - mp.loggamma(k + 1))


def _integral(function, kinks):
    """Over the times above 0, in log t. It is cut up ever more finely towards the peak, which is scaled to 1."""

    def in_log(u):
        return function(mp.exp(u)) * mp.exp(u)

    with mp.workdps(DIGITS):
        kinks, peak = [mp.log(t) for t in kinks if t], mp.mpf(0)
        for reach in 40, 2, 0.1, 0.005:
            inside = [u + side for u in kinks for side in (-1e-9, 1e-9)]
            peak = max([peak + x for x in np.linspace(-reach, reach, 41)] + inside, key=in_log)
        if not (height := in_log(peak)):
            return mp.mpf(0)
        cuts = sorted({peak, *kinks, *(peak + side * 400 / 4**j for j in range(9) for side in (-1, 1))})
        return height * mp.quad(lambda u: in_log(u) / height, cuts)


def exactly(law, rate, k):
    return _integral(lambda t: law.pdf(t) * _poisson(k, rate * t), law.kinks)


def more_than(law, rate, k):
    """The time outlasts event k + 1."""
    return _integral(lambda t: law.sf(t) * rate * _poisson(k, rate * t), law.kinks)


def beyond(law, rate, size):
    """Each event counts that has at least `size` before it."""

    def reached(mean):
        return 1 if mean > 4 * size + 200 else mp.gammainc(size, 0, mean, regularized=True)

    return _integral(lambda t: law.sf(t) * rate * reached(rate * t), law.kinks)
