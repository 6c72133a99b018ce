"""The two halves of a many-server queue: the levels with a server free, and the line that forms above them.

With time in units of the mean service, πₙ (min(n, c) + θ max(n − c, 0)) = πₙ₋₁ a. Work grows with the number of levels
that hold mass, and no array is sized by it.

O. Garnett, A. Mandelbaum and M. Reiman, "Designing a call center with impatient customers", Manufacturing & Service
Operations Management 4 (2002), 208–227.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from qjax.backend.arrays import epsilon, precision, stop_gradient, xp
from qjax.backend.derivatives import by_forward_jacobian
from qjax.backend.loops import count_down, iterate, select
from qjax.backend.shapes import Lanes, Real
from qjax.markov.birth_death import BirthDeath
from qjax.numerics.taylor import Taylor

LONGEST_LINE = 2**24  # about a second's work
_FEWEST_STEPS = 4  # at a target wait of 0 the terms vanish, but the kth still has a kth derivative
_RESCALE = 2.0**32  # exact, and far from overflow in single precision too
_EULERIAN = ((1,), (1,), (1, 2), (1, 8, 6))  # the second-order Eulerian polynomials


class Erlang(NamedTuple):
    """A many-server queue in each lane."""

    a: Lanes  # the offered load
    θ: Lanes  # the impatience rate
    t: Lanes  # the target wait
    c: Lanes  # servers
    places: Lanes  # for those who wait; may be infinite
    mode: Lanes  # the likeliest number present

    @classmethod
    def of(cls, a: Lanes, θ: Lanes, t: Lanes, c: Lanes, places: Lanes) -> "Erlang":
        mode = xp.floor(xp.where(a > c, c + xp.minimum((a - c) / xp.abs(θ), places), a))
        return cls(a, θ, t, c, places, stop_gradient(mode))

    def departures(self, n: Lanes) -> Lanes:
        """The rate at which customers leave when n are present."""
        return xp.minimum(n, self.c) + xp.maximum(n - self.c, 0) * self.θ


class Free(NamedTuple):
    """The law of N, given that a server is free."""

    mean: Lanes
    idle: Lanes  # c − mean
    variance: Lanes
    empty: Lanes
    occupied: Lanes  # P(N > 0)
    last: Lanes  # P(N = c − 1)
    peak: Lanes  # P(N = mode)


class Line(NamedTuple):
    """The law of the number waiting, given that no server is free."""

    mean: Lanes
    variance: Lanes
    empty: Lanes
    full: Lanes
    not_full: Lanes
    peak: Lanes  # P(N = mode)
    timely: Lanes  # P(an arrival joins, and reaches a server within the target wait)


def _underflow(like: Lanes) -> float:
    """The x past which e^(−x) underflows."""
    return -math.log(precision(like).tiny)


@by_forward_jacobian
def free_levels(point: tuple[Lanes, Lanes, Lanes]) -> Free:
    """Erlang's recursion for (a, c, mode). It skips the levels that underflow, by a Chernoff bound."""
    a, c, mode = point
    depth, likeliest = _underflow(a), xp.minimum(mode, c - 1)
    reach = xp.ceil(xp.sqrt(2 * depth * (likeliest + 1)))
    low, high = xp.maximum(likeliest - reach, 0), xp.minimum(likeliest + reach + math.ceil(depth), c - 1)

    def step(left: Lanes, law: BirthDeath) -> BirthDeath:
        n = high + 1 - left
        return law.extended(a, n, n <= mode)

    law = count_down(step, BirthDeath.at_zero(a), high - low)
    mean, idle = low + law.spread.centre(high - low), c - high + law.spread.room
    return Free(mean, idle, law.spread.variance, law.bottom, law.above_bottom, law.top, law.peak)


@by_forward_jacobian
def waiting_line(queue: Erlang) -> Line:
    """The line in closed form for Erlang C, and level by level otherwise. NaN if it is longer than `LONGEST_LINE`."""
    geometric = (queue.θ == 0) & xp.isinf(queue.places)
    return select(geometric, _geometric_line(queue), _summed_line(queue, xp.where(geometric, 0, queue.places)))


def _polynomial(coefficients: Sequence[float], x: Any) -> Any:
    return functools.reduce(lambda value, coefficient: value * x + coefficient, reversed(coefficients))


def _patient_time(θ: Lanes, t: Lanes) -> Lanes:
    """(1 − e^(−θt))/θ, the mean of the lesser of t and a customer's patience. It is smooth at θ = 0."""
    near = t * _polynomial([1 / math.factorial(n + 1) for n in range(11)], -θ * t)
    return xp.where(θ * t < 0.1, near, -xp.expm1(-θ * t) / θ)


def _geometric_line(queue: Erlang) -> Line:
    """The line at θ = 0 with no capacity. The terms in θ add nothing to it, but give three orders of derivatives."""
    a, θ, t, c, *_ = queue
    ρ, η, slack = a / c, θ / c, (c - a) / c
    t = xp.minimum(t, _underflow(a) / (c - a))

    def weights(u: Any, gap: Any) -> Any:
        """Σₖ uᵏ / ((1 + η) ⋯ (1 + (k+1)η)) in powers of η, where gap = 1 − u."""
        inverse, value = 1 / gap, 0.0
        for coefficients in reversed(_EULERIAN):
            value = value * inverse * inverse * -η + _polynomial(coefficients, u)
        return value * inverse

    served = weights(Taylor(ρ, ρ), Taylor(slack, -ρ))
    mass, first, pairs = 1 + Taylor(ρ, ρ) * served
    mean, lost = first / mass, -ρ * xp.expm1(-θ * t)
    late = xp.exp(-(c - a + θ) * t - a * (t - _patient_time(θ, t))) * weights(ρ - lost, slack + lost)
    variance, zero = 2 * pairs / mass + mean * (1 - mean), xp.zeros_like(a)
    return Line(mean, variance, 1 / mass, zero, zero + 1, 1 / mass, (served[0] - late) / mass)


class _Advances(NamedTuple):
    """The law of J up to some k, in units that grow by `_RESCALE` whenever it would overflow.

    Number the places in line from the front. A customer who is to be served leaves place k at the rate c + kθ. Passed
    in any order, k places take less than t just when J ≥ k, for J the negative binomial count of births at those rates.
    """

    exactly: Lanes  # P(J = k)
    at_most: Lanes  # P(J ≤ k)
    timely: Lanes  # Σⱼ P(J = j) P(1 to j are waiting)
    rescalings: Lanes

    def extended(self, ratio: Lanes, waiting: Lanes, old: Real = 1.0) -> "_Advances":
        exactly, large = self.exactly * ratio, self.at_most > _RESCALE
        at_most, timely = self.at_most + exactly, old * self.timely + exactly * waiting
        shrink = xp.where(large, 1 / _RESCALE, 1.0)
        return _Advances(exactly * shrink, at_most * shrink, timely * shrink, self.rescalings + large)


def _summed_line(queue: Erlang, places: Lanes) -> Line:
    a, θ, t, c, _, mode = queue
    t = xp.minimum(t, _RESCALE / 4 / (c + θ))  # by then the longest line has been served
    patient, eps = _patient_time(θ, t), epsilon(a)
    # With a capacity, the probability of a full system is to keep its digits until it underflows.
    negligible = xp.where(xp.isinf(places), eps**2, 0.0)

    def lengthen(state: tuple[Lanes, BirthDeath, _Advances]) -> tuple[Lanes, BirthDeath, _Advances]:
        k, law, advances = state[0] + 1, *state[1:]
        law = law.extended(a, c + k * θ, c + k <= mode)
        return k, law, advances.extended((c + k * θ) * patient / k, law.above_bottom, law.below_top)

    def holds_mass(state: tuple[Lanes, BirthDeath, _Advances]) -> Lanes:
        k, law, _ = state
        return (k < places) & (law.top > negligible * law.above_bottom) & (mode - c < LONGEST_LINE)

    zero = 0 * a
    start = zero, BirthDeath.at_zero(a), _Advances(zero + 1, zero + 1, zero, zero)
    k, law, advances = end = iterate(lengthen, start, unfinished=holds_mass, limit=LONGEST_LINE)
    timely = _served_in_time(queue._replace(t=t), patient, k, advances, law.above_bottom)
    full, not_full = select(k == places, (law.top, law.below_top), (zero, zero + 1))
    line = Line(law.spread.centre(k), law.spread.variance, law.bottom, full, not_full, law.peak, timely * c / a)
    return select(holds_mass(end) | (mode - c >= LONGEST_LINE), Line(*[zero + xp.nan] * len(line)), line)


def _served_in_time(queue: Erlang, patient: Lanes, k: Lanes, advances: _Advances, waiting: Lanes) -> Lanes:
    """P(1 to J are waiting), given the sums up to the end k of the line.

    P(J > k) is a complement where it is large. Elsewhere it is summed, so that a tiny service level keeps its digits.
    """
    _, θ, t, c, *_ = queue
    unit = xp.exp(advances.rescalings * math.log(_RESCALE) - (c + θ) * t)
    beyond = 1 - unit * advances.at_most

    def advance(state: tuple[Lanes, _Advances]) -> tuple[Lanes, _Advances]:
        j = state[0] + 1
        return j, state[1].extended((c + j * θ) * patient / j, waiting)

    def unfinished(state: tuple[Lanes, _Advances]) -> Lanes:
        j, sums = state
        matters = (j < _FEWEST_STEPS) | (j * sums.exactly * waiting > epsilon(t) * sums.timely)
        return (beyond < 0.5) & (waiting > 0) & matters

    _, summed = iterate(advance, (k, advances), unfinished=unfinished, limit=64 * LONGEST_LINE)
    return xp.where(beyond < 0.5, summed.timely / summed.at_most, unit * advances.timely + beyond * waiting)
