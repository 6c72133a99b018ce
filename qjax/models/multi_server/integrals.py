"""The service level of Erlang's B, C and A queues in a time that does not grow with the number of servers.

With time in units of the mean service, let φ(v) = a (1 − e^(−θv))/θ − cv. The wait that a patient arrival would have
has a density proportional to e^φ(v) for v > 0. Its atom at 0 has the weight ∫ e^φ(v) dv over v < 0 with θ = 1, which is
1/(a B(c − 1, a)) for Erlang's loss formula B. An arrival outlasts a wait v with probability e^(−θv). Since φ is
concave, Gauss's rule on each side of its peak gives each integral. This is plain NumPy, and has no slopes.

S. Zeltyn and A. Mandelbaum, "Call centers with impatient customers: many-server asymptotics of the M/M/n + G queue",
Queueing Systems 51 (2005), 361–402.
"""

import functools
from typing import NamedTuple

import numpy as np

from qjax.backend.shapes import Flags, Floats

DEPTH = 36  # an integrand is followed until it has fallen by e to this power, which is below rounding
NEWTON_STEPS = 3  # towards that point; every one ends beyond it, so fewer would only waste nodes
MOST_IMPATIENCE = 2  # θ/c; above it φ bends so near to 0 that two rules may both step over the bend
ROWS_AT_ONCE = 1024  # so that their nodes stay in the cache


class Shares(NamedTuple):
    """Of all arrivals."""

    timely: Floats  # those who reach a server within the target wait
    served: Floats


def erlang_shares(a: Floats, θ: Floats, t: Floats, c: Floats, lossy: Flags, nodes: int) -> Shares:
    """For offered loads a, impatience θ, targets t and c servers, with no limit on the line or, if `lossy`, no line.

    A queue that is unstable serves nobody in time. Up to `MOST_IMPATIENCE`, two rules that agree are both right.
    """
    with np.errstate(all="ignore"):
        impatient, zero, slack = (θ > 0) & ~lossy, np.zeros_like(a), c - a
        waiting, served = np.where(lossy, 1 / c, 1 / slack), np.where(lossy, 0, 1 / slack)
        timely = served * -np.expm1(-slack * t)
        free = _log_integral(a, c, zero + 1, zero - np.inf, zero, nodes)
        weights = np.log([waiting, served, timely])
        weights[:, impatient], peak = _impatient_line(a[impatient], θ[impatient], t[impatient], c[impatient], nodes)
        free[impatient] -= peak
        whole = np.logaddexp(free, weights[0])
        served, timely = np.minimum(np.exp(np.logaddexp(free, weights[1:]) - whole), 1)
    unstable = (slack <= 0) & ~impatient & ~lossy
    return Shares(np.where(unstable, 0, timely), np.where(unstable, 0, served))


def _impatient_line(a: Floats, θ: Floats, t: Floats, c: Floats, nodes: int) -> tuple[Floats, Floats]:
    """The logarithms of the weights of those who wait, are served and are timely, less φ at its peak; and that.

    Waits are measured from the peak, since in an overloaded queue φ is huge there.
    """
    mode = np.maximum(np.log(a / c) / θ, 0)
    load, never = np.minimum(a, c), np.full_like(a, np.inf)
    waiting = _log_integral(load, c, θ, -mode, never, nodes)
    served, timely = (_log_integral(load, c + θ, θ, -mode, end, nodes) - θ * mode for end in (never, t - mode))
    return np.array([waiting, served, timely]), _exponent(a, c, θ, mode)


def _exponent(a: Floats, c: Floats, θ: Floats, v: Floats) -> Floats:
    return np.expm1(-θ * v) * (-a / θ) - c * v


def _log_integral(a: Floats, c: Floats, θ: Floats, low: Floats, high: Floats, nodes: int) -> Floats:
    """log ∫ e^φ(v) dv from `low` to `high`."""
    peak = np.clip(np.log(a / c) / θ, low, high)
    load, total = a * np.exp(-θ * peak), np.zeros_like(a)
    points, weights = gauss_rule(nodes)
    for side, room in ((-1, peak - low), (1, high - peak)):
        rows = np.flatnonzero(room > 0)
        for some in np.split(rows, range(ROWS_AT_ONCE, len(rows), ROWS_AT_ONCE)):
            rates = load[some], c[some], θ[some]
            width = np.minimum(room[some], _reach(*rates, side))
            total[some] += width * (weights @ np.exp(_exponent(*rates, side * width * points[:, None])))
    return _exponent(a, c, θ, peak) + np.log(total)


def _reach(a: Floats, c: Floats, θ: Floats, side: int) -> Floats:
    """How far to one side of 0 it takes φ to fall by `DEPTH`: first for its parabola, then by Newton's method."""
    slope = np.abs(a - c)
    reach = 2 * DEPTH / (slope + np.sqrt(slope**2 + 2 * DEPTH * a * θ))
    if side < 0:  # where φ falls ever faster
        reach = np.minimum(reach, np.log1p(θ * (DEPTH + c * reach) / a) / θ)
    for _ in range(NEWTON_STEPS):
        reach -= (_exponent(a, c, θ, side * reach) + DEPTH) / (side * (a * np.exp(-θ * side * reach) - c))
    return reach


@functools.cache
def gauss_rule(nodes: int) -> tuple[Floats, Floats]:
    """The points and weights of Gauss and Legendre on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points + 1) / 2, weights / 2
