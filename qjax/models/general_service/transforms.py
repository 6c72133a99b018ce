"""The Laplace–Stieltjes transform of a service time, with what is left of it after one and two terms of its series."""

from typing import NamedTuple

import numpy as np

from qjax.backend.arrays import stop_gradient, xp
from qjax.backend.shapes import Flags, Floats, Integers, Lanes
from qjax.backend.tiles import lanes_of
from qjax.core.distributions.mixed import ByDensity
from qjax.core.distributions.times import Gamma, PhasedLaw, Phases, TimeLaw, order_of, phases_of
from qjax.core.distributions.two_moments import Stages, TwoMoments, stages_of
from qjax.numerics.gth import times_before_exit
from qjax.numerics.laplace import Nodes
from qjax.numerics.mixtures import totals
from qjax.numerics.remainders import exp_remainders, log_remainders

WIDEST_PHASE = 10  # |s| times the width of a panel, over which Gauss's rule still follows e^(−st)
DAMPED = 40  # the real part of st from which e^(−st) is lost in rounding


class ServiceTransform(NamedTuple):
    """None is found by subtraction, so each keeps its digits near s = 0."""

    whole: Nodes  # B(s) = E[e^(−sS)]
    first: Nodes  # (1 − B(s)) / s
    second: Nodes  # (B(s) − 1 + s E[S]) / s²


def service_transform(law: TimeLaw, s: Nodes) -> ServiceTransform:
    """For a gamma, a phase-type or a smooth law. The values of s have two axes before the lanes."""
    if isinstance(law, ByDensity):
        return _of_density(law, s)
    if isinstance(law, Gamma):
        return _of_gamma(law.mean, law.shape, s)
    if isinstance(law, TwoMoments):
        return _of_stages(stages_of(law), s)
    assert isinstance(law, PhasedLaw)
    return _of_phases(phases_of(law), s)


def density_at_zero(law: TimeLaw) -> Lanes:
    """The limit of s B(s)."""
    if isinstance(law, ByDensity):
        return xp.asarray(law._onset())
    if isinstance(law, Gamma):
        return xp.where(law.shape < 1, xp.inf, (law.shape == 1) / law.mean)
    if isinstance(law, TwoMoments):
        stages = stages_of(law)
        return (stages.sure == 1) * stages.skipped / stages.each
    assert isinstance(law, PhasedLaw)
    initial, _, exits = phases_of(law)
    return xp.sum(initial * exits, axis=0)


def numbers_in(law: TimeLaw) -> int:
    """How many numbers `service_transform` holds for each value of s."""
    if isinstance(law, ByDensity):
        return law._nodes()
    return order_of(law) ** 2 if isinstance(law, PhasedLaw) else 1


def _of_stages(stages: Stages, s: Nodes) -> ServiceTransform:
    sure, each, chance, skipped, last = stages
    (whole, first, second), ending = _of_gamma(sure * each, sure, s), 1 / (1 + last * s)
    extra = chance * last * ending
    return ServiceTransform(whole * (skipped + chance * ending), first + whole * extra, second + (last + first) * extra)


def _of_gamma(mean: Lanes, shape: Lanes, s: Nodes) -> ServiceTransform:
    log_first, log_second = log_remainders(s * (mean / shape))
    exponent = -s * mean * log_first
    first, second = exp_remainders(exponent)
    return ServiceTransform(
        xp.exp(exponent), mean * log_first * first, mean**2 * (log_first**2 * second + log_second / shape)
    )


def _of_density(law: ByDensity, s: Nodes) -> ServiceTransform:
    """By quadrature, in the direct engine. Each column of s has nodes of its own, as if it were a lane.

    A real s is 0, where two slopes are asked for. The law's moments give those, however heavy its tail.
    """
    if s.dtype.kind != "c":
        mean, pairs, triples = law.moments(xp.ones(s.shape[-1]))
        second = pairs - s * triples
        return ServiceTransform(1 - s * (mean - s * second), mean - s * second, second)
    columns = s.reshape(len(s), -1)
    speed, damping = np.abs(stop_gradient(columns)).max(axis=0), np.real(stop_gradient(columns[0]))

    def too_wide(lane: Integers, first: Floats, last: Floats) -> Flags:
        return (last - first > WIDEST_PHASE) & (first * damping[lane] < DAMPED * speed[lane])

    lane, weights, times = lanes_of(law, np.arange(len(speed)) % s.shape[-1])._past_least(speed, too_wide)
    exponent = -columns[:, lane] * times
    first, second = exp_remainders(exponent)
    terms = weights * xp.exp(exponent), weights * times * first, weights * times * times * second
    return ServiceTransform(*(totals(x, lane, len(speed)).reshape(s.shape) for x in terms))


def _of_phases(phases: Phases, s: Nodes) -> ServiceTransform:
    """The three are α (s − T)⁻¹ times the exits, ones, and the mean times left. Phases are censored one by one."""
    initial, rates, exits = phases
    left = xp.sum(times_before_exit(rates, exits), axis=1)
    rows = xp.concatenate([rates, xp.stack([exits, xp.ones_like(exits), left], axis=1)], axis=1)
    start = xp.concatenate([initial, xp.zeros((3, *initial.shape[1:]), initial.dtype)])
    table = xp.concatenate([rows, start[None]])[:, :, None, None]
    for _ in range(len(initial)):
        row = table[0, 1:]
        table = table[1:, 1:] + table[1:, :1] * (row / (xp.sum(row[:-2], axis=0) + s * row[-2]))
    return ServiceTransform(*table[0])
