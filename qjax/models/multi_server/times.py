"""A customer's times in a many-server queue, with time in units of the mean service.

One who finds k waiting, and never gives up, would wait V: a sum of exponential times at rates c, c + θ, …, c + kθ.
Over the k that arrivals find, E[e^(−sV)] is K(a, c + s) / K(a, c), where

    K(x, b) = Σₖ xᵏ / (b (b + θ) ⋯ (b + kθ)),    for k below the number of places.

It is served with probability e^(−θV), which only turns c into c + θ. With no limit on the places the tail needs no
inversion: P(V > t) = exp(a (1 − e^(−θt))/θ − ct) K(a e^(−θt), c) / K(a, c).

O. Garnett, A. Mandelbaum and M. Reiman, "Designing a call center with impatient customers", Manufacturing & Service
Operations Management 4 (2002), 208–227.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import jax

from qjax.backend.arrays import epsilon, stop_gradient, xp
from qjax.backend.loops import count_down, if_any, iterate
from qjax.backend.shapes import Lanes, Mask, Real, Series
from qjax.core.customer_times import CustomerTime
from qjax.core.survival import Transformed
from qjax.models.multi_server.steady_state import LONGEST_LINE, Erlang
from qjax.numerics.laplace import Nodes, TailValue
from qjax.numerics.remainders import exp_remainders

NEARLY_PATIENT = 2e-4  # θc / (c − a)²; below it, three orders in θ give K to 13 digits


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ErlangTime(Transformed):
    """A wait or a sojourn. `free` and `delayed` are the shares of the arrivals who are served at once, and who wait."""

    queue: Erlang
    μ: Lanes
    free: Lanes
    delayed: Lanes
    first_in_line: Lanes  # the share who wait, and have nobody ahead
    depth: Lanes  # the terms of K that matter; 0 where it has a closed form
    time: CustomerTime = field(metadata={"static": True})
    limited: bool = field(metadata={"static": True})

    @classmethod
    def of(cls, queue: Erlang, μ: Lanes, shares: Sequence[Lanes], time: CustomerTime, limited: bool) -> "ErlangTime":
        """From the three `shares`, among all arrivals."""
        (free, delayed, first), depth = shares, _depth(stop_gradient(queue))
        law = cls(queue._replace(places=0 * μ), μ, free, delayed, first, depth, time, limited)
        if time.of == "served":
            delayed = delayed * (1 - queue.θ * law._tail_transform(queue.c, queue.θ))
        counted = free + delayed
        return replace(law, free=free / counted, delayed=delayed / counted, first_in_line=first / counted)

    def onset(self) -> Lanes:
        giving_up = self.queue.θ * self.delayed * (self.time.of == "joined")
        return self.μ * (giving_up + (self.queue.c * self.first_in_line if self.time.event == "wait" else self.free))

    def positive(self) -> Lanes:
        return self.delayed if self.time.event == "wait" else xp.ones_like(self.delayed)

    def transform(self, s: Nodes) -> Nodes:
        c, θ, s = self.queue.c, self.queue.θ, s / self.μ
        if self.time.of == "served":
            waited = 1 - s * self._tail_transform(c + θ, s)
            return waited if self.time.event == "wait" else (self.free + self.delayed * waited) / (1 + s)
        staying = self._tail_transform(c, θ + s)  # that of the lesser of V and the patience
        if self.time.event == "wait":
            return 1 - s * staying
        return (1 - self.delayed * (θ + s) * staying) / (1 + s) + self.delayed * θ * staying

    def tail(self, t: Series) -> TailValue:
        if self.limited or self.time.event == "sojourn":
            return super().tail(t)
        a, θ, c, t = self.queue.a, self.queue.θ, self.queue.c, t * self.μ
        b, patience = (c + θ, 0.0) if self.time.of == "served" else (c, θ)
        arrivals = a * xp.concatenate([xp.ones_like(t[:1]), xp.exp(-θ * t)])
        logs, (ratio, rest) = self._log_sum(arrivals, b), exp_remainders(-θ * t)
        # The exponent is a t · ratio − b t, in the form that cancels less.
        gain, loss = xp.where(θ * t < 1, (a - b) * t, a * t * ratio), xp.where(θ * t < 1, a * θ * t * t * rest, b * t)
        exponent = gain - loss - patience * t - logs[0]
        sf = self.delayed * xp.exp(exponent + logs[1:])
        roundings = 16 + xp.abs(gain) + loss + (1 + xp.abs(logs[0])) * xp.sqrt(self.depth)
        density = self.μ * (self.delayed * xp.exp(exponent) + patience * sf)
        return TailValue(sf, density, stop_gradient(epsilon(t) * xp.where(sf > 0, roundings * sf, sf)))

    @property
    def _geometric(self) -> Mask:
        return self.depth == 0

    def _tail_transform(self, b: Lanes, s: Nodes) -> Nodes:
        """(1 − K(a, b + s) / K(a, b)) / s, from the back of the line. Each step is a mixture, and cannot overflow."""
        a, θ = self.queue.a, self.queue.θ

        def step(place: Lanes, state: tuple[Lanes, Lanes, Nodes]) -> tuple[Lanes, Lanes, Nodes]:
            (last, further, tail), rate = state, b + (place - 1) * θ
            scale = 1 / (last * rate + a)
            return last * rate * scale, a * scale, (1 + rate * further * tail) / (rate + s)

        def closed_form() -> Nodes:
            near, far = 1 / (b - a), 1 / (b - a + s)
            value, difference = 0 * near, 0 * far  # by Horner's rule, and its divided difference
            for coefficient in reversed(_powers(a, θ)):
                value, difference = value * near + coefficient, difference * far + value
            return near * far * difference / value

        zero = 0 * stop_gradient(a)
        summed = count_down(step, (zero + 1, zero, zero * stop_gradient(s)), self.depth)[2]
        return xp.where(self._geometric, if_any(self._geometric, closed_form, summed), summed) + 0 * self.depth

    def _log_sum(self, x: Series, b: Lanes) -> Series:
        """log K(x, b)."""
        θ = self.queue.θ

        def step(place: Lanes, state: tuple[Series, Series]) -> tuple[Series, Series]:
            inverse, log = state
            growth = (inverse + x) / (b + (place - 1) * θ)
            return inverse / growth, log + xp.log(growth)

        def closed_form() -> Series:
            return xp.log(functools.reduce(lambda value, term: value / (b - x) + term, reversed(_powers(x, θ))))

        last = b + self.depth * θ + 0 * x
        summed = count_down(step, (last, -xp.log(last)), self.depth)[1]
        return xp.where(self._geometric, if_any(self._geometric, closed_form, summed), summed)


def _powers(x: Series, θ: Lanes) -> list[Real]:
    """K with no limit on the places, in powers of 1 / (b − x), up to the third order in θ."""
    return [0.0, 1.0, 0.0, -θ * x, θ**2 * x, θ**2 * x * (3 * x - θ), -10 * θ**3 * x**2, -15 * θ**3 * x**3]


def _depth(queue: Erlang) -> Lanes:
    """Where the terms of K have become negligible, or the places end. NaN past `LONGEST_LINE`."""
    a, θ, _, c, places, mode = queue
    closed = xp.isinf(places) & (a < c) & (θ * c <= NEARLY_PATIENT * (c - a) ** 2)

    def further(state: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
        past, log = state
        stride = 4 + xp.floor(past / 8)
        return past + stride, log + stride * xp.log(a / (c + (peak + past + 1) * θ))

    def unfinished(state: tuple[Lanes, Lanes]) -> Mask:
        past, log = state
        return ~closed & (peak + past < places) & (log + 2 * xp.log1p(past) > math.log(epsilon(a)))

    peak = xp.maximum(mode - c, 0)
    depth = xp.clip(
        peak + iterate(further, (0 * a, 0 * a), unfinished=unfinished, limit=200)[0], 1, xp.maximum(places, 1)
    )
    return xp.where(closed, 0, xp.where(depth <= LONGEST_LINE, depth, xp.nan))
