"""Laws of a time that solvers take as mixtures of fixed times: a sample's own, or the nodes of a quadrature."""

import abc
from collections.abc import Callable
from typing import Self

import numpy as np
from jax import Array

from qjax.backend.arrays import epsilon, stop_gradient, xp
from qjax.backend.host import on_host
from qjax.backend.shapes import Flags, Floats, Integers, Lanes, Real
from qjax.backend.tiles import in_parts, lanes_of
from qjax.core.distributions.times import TimeLaw
from qjax.numerics.counts import Tails
from qjax.numerics.events import Events
from qjax.numerics.mixtures import BAND, Mixture, mixed_poisson, totals
from qjax.numerics.panels import NODES, Panels, refined

TIMES_AT_ONCE = 2**14  # fixed times of all lanes together, so that a block of their Poisson terms stays in the cache
COUNTS_AT_ONCE = 2**20  # in the result for those lanes
MOST_DOUBT = 64  # times the law's roundings; where `events` has a greater error, the mixture has missed part of the law
WIDEST_ROOT = 2  # of a panel, in √(rate · t): four standard deviations of a Poisson term
WIDEST_LOG = 2.5  # of a panel in log t, over which exp(−rate · t) is still smooth

TooWide = Callable[[Integers, Floats, Floats], Flags]  # by lane, and the times at the ends, in units of 1 / rate


class MixedLaw(TimeLaw):
    """A law with no closed form for its counts."""

    @abc.abstractmethod
    def _loads(self, rate: Lanes, size: int) -> Mixture:
        """Values of rate · S that stand for the law, for counts up to `size`. The rate has every lane."""

    @abc.abstractmethod
    def _nodes(self) -> int:
        """About how many those are in a lane."""

    def _outlying(self) -> float:
        """The part of the mean that lies beyond them all."""
        return 0.0

    def events(self, rate: Lanes, size: int) -> Events:
        most = min(TIMES_AT_ONCE // self._nodes(), COUNTS_AT_ONCE // size)
        return in_parts(lambda part: part[0]._events(part[1], size), (self, rate), most)

    def _events(self, rate: Lanes, size: int) -> Events:
        load, roundings = stop_gradient(self).moments(stop_gradient(rate))[0], stop_gradient(self.roundings())
        marks = 0 * load * roundings  # NaN where there is no law
        rate, lanes = rate + marks, len(marks)
        loads, outlying = self._loads(rate, size), rate * self._outlying()
        exactly, more_than, beyond = mixed_poisson(loads, lanes, size)
        found = totals(stop_gradient(loads.weights * loads.values), loads.lane, lanes) + stop_gradient(outlying)
        missed = xp.abs(found - load) / xp.where(load > 0, load, 1)
        error = missed + epsilon(load) * (16 + roundings + 4 * xp.sqrt(xp.minimum(load, size)))
        return Events(exactly + marks, more_than + marks, beyond + outlying, error)

    def arrivals(self, rate: Lanes, size: int) -> Tails:
        def find(point: tuple[Self, Lanes]) -> list[Array]:
            exactly, more_than, beyond, error = point[0].events(point[1], size)
            marks = xp.where(error <= MOST_DOUBT * epsilon(error) * point[0].roundings(), 0.0, np.nan)
            return [exactly[0] + marks, more_than + marks, beyond + more_than[-1] + marks]

        none, more_than, excess = on_host(find, (self, rate), [(), (size,), ()])
        return Tails(none, more_than, self.moments(rate)[0], excess)


class ByDensity(MixedLaw):
    """The law of `least()` + `_stretch(Z)`, where Z has a density in which no parameter is left.

    So the weights of a quadrature are constants, and its times carry all the slopes.
    """

    @abc.abstractmethod
    def _panels(self) -> Panels:
        """Intervals of Z on which its density is smooth."""

    @abc.abstractmethod
    def _density(self, z: Floats) -> Floats:
        """Of Z."""

    @abc.abstractmethod
    def _stretch(self) -> Callable[[Integers, Floats], Array]:
        """The rising function from values of Z, in the lanes that are given for their last axis, to S − `least()`."""

    @abc.abstractmethod
    def onset(self) -> Real:
        """The density of S just after `least()`."""

    def least(self) -> Real:
        return 0.0

    def most(self) -> Real:
        return np.inf

    def _nodes(self) -> int:
        return NODES * len(self._panels().low)

    def _loads(self, rate: Lanes, size: int) -> Mixture:
        least = rate * self.least()

        def too_wide(lane: Integers, first: Floats, last: Floats) -> Flags:
            first, last = (np.sqrt(stop_gradient(least)[lane] + x) for x in (first, last))
            return (last - first > WIDEST_ROOT) & (first < size**0.5 + BAND)

        lane, weights, excess = self.past_least(stop_gradient(rate), too_wide)
        return Mixture(lane, weights, least[lane] + rate[lane] * excess)

    def past_least(self, rate: Floats, too_wide: TooWide) -> Mixture:
        """Nodes for S − `least()`, to integrate a function that changes at this `rate`, which has every lane."""
        fixed = stop_gradient(self)
        stretch, unit = fixed._stretch(), np.minimum(fixed.moments(rate)[0], 1)

        def too_wide_or_bent(lane: Integers, z: Floats) -> Flags:
            """Where times are short for the rate, only their first powers count, and a panel may span more of log t."""
            first, middle, last = np.asarray(rate[lane] * stretch(lane, z))
            span = 2 * np.log((last - middle) / (middle - first))
            bent = (span > np.maximum(WIDEST_LOG, np.log(unit[lane] / last) / 2)) & (last > 2 * first)
            return bent | too_wide(lane, first, last)

        lane, nodes, weights = refined(self._panels(), self._density, len(rate), too_wide_or_bent)
        times = xp.swapaxes(self._stretch()(lane, nodes.T), 0, 1)
        return Mixture(np.repeat(lane, NODES), xp.asarray(weights.reshape(-1)), times.reshape(-1))


def in_lanes(lane: Integers, *values: Real) -> tuple[Lanes, ...]:
    """Each lane's own of some values, of which any may be one for all."""
    return lanes_of(tuple(xp.asarray(x).reshape(-1) for x in values), lane)
