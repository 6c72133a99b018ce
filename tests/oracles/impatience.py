"""M/M/c/K+G from its classical integrals, with each law in closed form and mpmath's quadrature.

With H(v) = E[min(S, v)], the probability that k are waiting and the offered wait is v is in proportion to
(λ H(v))ᵏ / k! · e^(−cμv).
"""

import functools
from typing import NamedTuple

import mpmath as mp

import qjax

DIGITS = 22


class Closed(NamedTuple):
    sf: object
    limited_mean: object
    kinks: tuple = ()


def closed(law):
    """Of one of qjax's laws."""
    p = {name: mp.mpf(x) if isinstance(x, float | int) else x for name, x in vars(law).items()}
    if isinstance(law, qjax.Deterministic | qjax.Empirical):
        times = [mp.mpf(x) for x in p.get("samples", [p.get("value")])]
        return Closed(
            lambda v: mp.mpf(sum(x > v for x in times)) / len(times),
            lambda v: sum(min(x, v) for x in times) / len(times),
            tuple(times),
        )
    if isinstance(law, qjax.Uniform):
        a, b = p["low"], p["high"]
        return Closed(
            lambda v: min(max((b - v) / (b - a), 0), 1),
            lambda v: min(v, b) - max(min(v, b) - a, 0) ** 2 / (2 * (b - a)),
            (a, b),
        )
    mean = p["mean"]
    if isinstance(law, qjax.Gamma):
        k = p["shape"]
        sf = functools.cache(lambda v: mp.gammainc(k, k * v / mean, regularized=True))
        return Closed(sf, lambda v: v * sf(v) + mean * mp.gammainc(k + 1, 0, k * v / mean, regularized=True))
    if isinstance(law, qjax.Weibull):
        k = p["shape"]
        scale = mean / mp.gamma(1 + 1 / k)
        return Closed(
            lambda v: mp.exp(-((v / scale) ** k)),
            lambda v: mean * mp.gammainc(1 / k, 0, (v / scale) ** k, regularized=True),
        )
    deviation = mp.sqrt(mp.log1p(p["scv"]))

    def z(v):
        return mp.log(v / mean) / deviation + deviation / 2

    return Closed(lambda v: mp.ncdf(-z(v)), lambda v: v * mp.ncdf(-z(v)) + mean * mp.ncdf(z(v) - deviation))


class Reference:
    """For a MultiServer at one point. The quadrature is split at the `cuts`, of which the last is its end."""

    def __init__(self, queue, law, cuts):
        self.λ, self.μ, self.t = (mp.mpf(x) for x in (queue.arrival_rate, queue.service_rate, queue.target_wait))
        self.c, self.places = queue.servers, queue.waiting_room
        self.sf, self.limited_mean = functools.cache(law.sf), functools.cache(law.limited_mean)
        self.cuts = {0, *law.kinks, *cuts}
        with mp.workdps(DIGITS):
            self.free = [mp.mpf(1)]
            for n in range(1, self.c):
                self.free.append(self.free[-1] * self.λ / self.μ / n)
            self.whole = sum(self.free) + self.busy(lambda v, x: self.terms(x, 0))

    def terms(self, x, short):
        """Σ xᵏ / k!, for k up to so many `short` of the places."""
        if self.places is None:
            return mp.exp(x)
        return sum(x**k / mp.factorial(k) for k in range(self.places - short + 1))

    def busy(self, weight, low=0, high=mp.inf):
        """The integral over v of a weight in v and λ H(v), before it is normalised."""
        cuts = sorted(x for x in {*self.cuts, low, high} if low <= x <= min(high, max(self.cuts)))

        def integrand(v):
            return weight(v, self.λ * self.limited_mean(v)) * mp.exp(-self.c * self.μ * v)

        return self.λ * self.free[-1] * mp.quad(integrand, cuts) if len(cuts) > 1 else 0

    def joining(self, weight, low=0, high=mp.inf):
        return self.busy(lambda v, x: self.terms(x, 1) * weight(v), low, high) / self.whole

    @mp.workdps(DIGITS)
    def measures(self):
        c, free = self.c, [x / self.whole for x in self.free]
        waiting = self.busy(lambda v, x: x * self.terms(x, 1)) / self.whole
        pairs = self.busy(lambda v, x: x * x * self.terms(x, 2)) / self.whole
        serving = sum(n * x for n, x in enumerate(free)) + c * (1 - sum(free))
        square = sum(n * n * x for n, x in enumerate(free)) + c * c * (1 - sum(free)) + (2 * c + 1) * waiting + pairs
        found = {
            "mean_in_queue": waiting,
            "mean_in_system": serving + waiting,
            "var_in_system": square - (serving + waiting) ** 2,
            "prob_empty": free[0],
            "throughput": self.μ * serving,
            "abandon_rate": self.λ * self.joining(lambda v: 1 - self.sf(v)),
            "prob_wait": self.joining(lambda v: 1),
            "prob_full": 0 if self.places is None else self.probability(c + self.places),
            "service_level": sum(free) + self.joining(self.sf, high=self.t),
        }
        return {name: float(x) for name, x in found.items()}

    @mp.workdps(DIGITS)
    def probability(self, n):
        k = n - self.c
        if self.places is not None and k > self.places:
            return 0.0
        return float((self.free[n] if k < 0 else self.busy(lambda v, x: x**k / mp.factorial(k))) / self.whole)

    @mp.workdps(DIGITS)
    def tail(self, event, of, t):
        """P(the wait or the sojourn is above t), of those who are served or who join."""
        t, at_once, counts = mp.mpf(t), sum(self.free) / self.whole, self.sf if of == "served" else lambda v: 1
        above = self.joining(counts, low=t) * (1 if of == "served" else self.sf(t))
        if event == "sojourn":
            above += at_once * mp.exp(-self.μ * t)
            above += self.joining(lambda v: self.sf(v) * mp.exp(-self.μ * (t - v)), high=t)
        return float(above / (at_once + self.joining(counts)))
