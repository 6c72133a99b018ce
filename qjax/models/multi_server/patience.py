"""What the queue needs of the law of a patience S, in the direct engine: P(S > t) and P(S ≤ t), and where they bend."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qjax.backend.arrays import matters, stop_gradient, xp
from qjax.backend.loops import only
from qjax.backend.shapes import Floats, Integers, Real, Series
from qjax.core.distributions.general import Empirical, LogNormal, Uniform, Weibull
from qjax.core.distributions.times import Exponential, FixedTime, Gamma, PhasedLaw, TimeLaw, phases_of
from qjax.core.distributions.two_moments import TwoMoments, stages_of
from qjax.numerics.chebyshev_panels import AtNodes, picked
from qjax.numerics.special import log_gamma
from qjax.numerics.tail_functions import BothTails, gamma_tails, normal_tails, phase_tails

MOST_HAZARD = 1000.0  # e to minus this power is 0; a hazard that overflowed would make its slopes NaN
LEAST_SPREAD = 1e-9  # of log S; across a narrower law the rounding of the nodes would spoil the slopes


class Patience(NamedTuple):
    """A law in each lane.

    Attributes:
        tails: at the nodes of some panels, given how many kinks come before each panel.
        kinks: rows of rising times, between which the tails are smooth.
        longest: what S cannot exceed.
        singular: whether the tails or their slopes may go as a broken power of t, or its logarithm, near 0.
    """

    tails: Callable[[AtNodes, Integers], BothTails]
    kinks: Series | Floats = np.empty((0, 1))
    longest: Real = np.inf
    singular: bool = False


@functools.singledispatch
def patience_of(law: TimeLaw) -> Patience:
    """The kinks of one from SciPy are the ends of its support. Any others are found by halving the panels."""
    from qjax.core.distributions.from_scipy import SciPyLaw  # it brings in scipy.stats

    if not isinstance(law, SciPyLaw):
        raise TypeError(f"a patience must be one of qjax's laws or a distribution of scipy.stats, not {law!r}")
    source = law.distribution.source
    ends = np.array(source.support(), float)
    sf, kinks = source.sf if hasattr(source, "sf") else source.ccdf, ends[(ends > 0) & (ends < np.inf), None]
    return Patience(lambda t, _: BothTails(sf(t), source.cdf(t)), kinks, ends[1], singular=True)


def _by_hazard(hazard: AtNodes) -> BothTails:
    return BothTails(xp.exp(-hazard), -xp.expm1(-hazard))


def _singular(tails: Callable[[AtNodes], BothTails]) -> Patience:
    """From tails that need t above 0."""

    def from_zero(t: AtNodes, _: Integers) -> BothTails:
        above, below = tails(xp.where(t == 0, 1.0, t))
        return BothTails(xp.where(t == 0, 1.0, above), xp.where(t == 0, 0.0, below))

    return Patience(from_zero, singular=True)


def _one_of(times: Series) -> Patience:
    """Equal times make one kink, unless their slopes differ."""
    times = picked(times, np.argsort(stop_gradient(times), axis=0, kind="stable"))
    ends = np.flatnonzero(np.append(matters(times[1:] - times[:-1]).any(axis=1), True))
    passed = np.append(0, ends + 1)

    def tails(t: AtNodes, piece: Integers) -> BothTails:
        count = passed[piece] + xp.zeros_like(t)
        return BothTails((len(times) - count) / len(times), count / len(times))

    return Patience(tails, times[ends], times[-1])


def _by_phases(initial: Series, rates: Series, exits: Series, t: AtNodes) -> BothTails:
    return BothTails(*(x.reshape(t.shape) for x in phase_tails(initial, rates, exits, t.reshape(-1, t.shape[-1]))))


@patience_of.register
def _fixed(law: FixedTime) -> Patience:
    return _one_of(law.value[None])


@patience_of.register
def _empirical(law: Empirical) -> Patience:
    return _one_of(law.samples)


@patience_of.register
def _uniform(law: Uniform) -> Patience:
    def tails(t: AtNodes, piece: Integers) -> BothTails:
        above, below = (law.high - t) / (law.high - law.low), (t - law.low) / (law.high - law.low)
        return BothTails(xp.where(piece == 1, above, 1.0 * (piece == 0)), xp.where(piece == 1, below, piece / 2))

    return Patience(tails, xp.stack([law.low, law.high]), law.high)


@patience_of.register
def _exponential(law: Exponential) -> Patience:
    return Patience(lambda t, _: _by_hazard(t / law.mean))


@patience_of.register
def _weibull(law: Weibull) -> Patience:
    def tails(t: AtNodes) -> BothTails:
        log_hazard = only(law.shape * LEAST_SPREAD <= 1, law.shape) * (
            xp.log(t / law.mean) + log_gamma(1 + 1 / law.shape)
        )
        return _by_hazard(xp.exp(xp.minimum(log_hazard, np.log(MOST_HAZARD))))

    return _singular(tails)


@patience_of.register
def _log_normal(law: LogNormal) -> Patience:
    variance = only(law.scv >= LEAST_SPREAD**2, xp.log1p(law.scv))
    return _singular(lambda t: normal_tails((xp.log(t / law.mean) + variance / 2) / xp.sqrt(variance)))


@patience_of.register
def _gamma(law: Gamma) -> Patience:
    return _singular(lambda t: gamma_tails(law.shape, t * (law.shape / law.mean)))


@patience_of.register
def _phased(law: PhasedLaw) -> Patience:
    return Patience(lambda t, _: _by_phases(*phases_of(law), t))


@patience_of.register
def _two_moments(law: TwoMoments) -> Patience:
    """A Coxian law of two phases, or else a mixture of two of Erlang's."""
    sure, each, chance, skipped, last = stages_of(law)

    def coxian(t: AtNodes) -> BothTails:
        rates = xp.eye(2, k=1)[:, :, None] * (chance / each)
        return _by_phases(xp.eye(2, 1) + 0 * each, rates, xp.stack([skipped / each, 1 / last]), t)

    def mixture(t: AtNodes) -> BothTails:
        pairs = zip(gamma_tails(sure, t / each), gamma_tails(sure + 1, t / each), strict=True)
        return BothTails(*(skipped * shorter + chance * longer for shorter, longer in pairs))

    def tails(t: AtNodes, piece: Integers) -> BothTails:
        if not np.any(sure > 1):
            return coxian(t)
        pairs = zip(_singular(mixture).tails(t, piece), coxian(t), strict=True)
        return BothTails(*(xp.where(sure > 1, *pair) for pair in pairs))

    return Patience(tails)
