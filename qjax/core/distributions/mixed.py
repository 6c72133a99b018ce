"""Laws of a time that solvers take as mixtures of fixed times: a sample's own, or the nodes of a quadrature."""

import abc
from collections.abc import Callable
from typing import Self, TypeVar

import numpy as np
from jax import Array

from qjax.backend.arrays import epsilon, stop_gradient, xp
from qjax.backend.host import on_host
from qjax.backend.shapes import Flags, Floats, Integers, Lanes, Real, Series
from qjax.backend.tiles import in_parts, lanes_of
from qjax.core.distributions.times import TimeLaw
from qjax.numerics.counts import Tails
from qjax.numerics.events import Events, sums_from
from qjax.numerics.mixtures import BAND, Mixture, mixed_poisson, totals
from qjax.numerics.panels import NODES, Panels, refined

TIMES_AT_ONCE = 2**14  # fixed times of all lanes together, so that a block of their Poisson terms stays in the cache
COUNTS_AT_ONCE = 2**20  # in the result for those lanes
MOST_DOUBT = 16  # times the roundings that are expected; with a greater error the mixture has missed part of the law
LEAST_LOAD = 1e-50  # above it, the outlying times hold more events than any that are counted
WIDEST_ROOT = 2  # of a panel, in √(rate · t): four standard deviations of a Poisson term
WIDEST_LOG = 2.5  # of a panel in log t, over which exp(−rate · t) is still smooth

Result = TypeVar("Result")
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
        return self._by_parts(MixedLaw._events, rate, size)

    def _overshoots(self, rate: Lanes, size: int) -> tuple[Series, Series]:
        """For k = 1, …, `size`, the mean number of events after the kth, and of pairs of them. E[S³] must be finite."""

        def find(law: MixedLaw, rate: Lanes, size: int) -> tuple[Series, Series]:
            lane, weights, loads = law._loads(rate + 0 * stop_gradient(law.moments(rate)[0]), size + 1)
            _, more_than, beyond = mixed_poisson(Mixture(lane, weights, loads), lane[-1] + 1, size + 1)
            biased = mixed_poisson(Mixture(lane, weights * loads, loads), lane[-1] + 1, size)[2]  # E[N (N − 1 − size)⁺]
            events = sums_from(more_than[1:]) + beyond
            return events, sums_from(xp.concatenate([events[1:], (biased - size * beyond)[None] / 2]))

        return self._by_parts(find, rate, size)

    def _by_parts(self, find: Callable[["MixedLaw", Lanes, int], Result], rate: Lanes, size: int) -> Result:
        most = min(TIMES_AT_ONCE // self._nodes(), COUNTS_AT_ONCE // size)
        return in_parts(lambda part: find(*part, size), (self, rate), most)

    def _events(self, rate: Lanes, size: int) -> Events:
        load, roundings = stop_gradient(self).moments(stop_gradient(rate))[0], stop_gradient(self.roundings())
        marks = 0 * load * roundings  # NaN where there is no law
        rate, lanes = rate + marks, len(marks)
        loads, outlying = self._loads(rate, size), rate * self._outlying()
        exactly, more_than, beyond = mixed_poisson(loads, lanes, size)
        if self._outlying():  # at a rate of 0, the slopes are those of one event at most, however long the time
            single, k = xp.where(load == 0, outlying, 0.0), np.arange(size)[:, None]
            exactly, more_than = exactly + single * (k == 1) - single * (k == 0), more_than + single * (k == 0)
            outlying = xp.where(load < LEAST_LOAD, 0.0, outlying)
        found = totals(stop_gradient(loads.weights * loads.values), loads.lane, lanes) + stop_gradient(outlying)
        missed = xp.abs(found - load) / xp.where(load > 0, load, 1)
        error = missed + epsilon(load) * (16 + roundings + 4 * xp.sqrt(xp.minimum(load, size)))
        return Events(exactly + marks, more_than + marks, beyond + outlying, error)

    def arrivals(self, rate: Lanes, size: int) -> Tails:
        def find(point: tuple[Self, Lanes]) -> list[Array]:
            exactly, more_than, beyond, error = point[0].events(point[1], size)
            marks = xp.where(error <= MOST_DOUBT * epsilon(error) * (point[0].roundings() + size**0.5), 0.0, np.nan)
            return [exactly[0] + marks, more_than + marks, beyond + more_than[-1] + marks]

        none, more_than, excess = on_host(find, (self, rate), [(), (size,), ()])
        return Tails(none, more_than, self.moments(rate)[0], excess)


class ByDensity(MixedLaw):
    """The law of `_least()` + `_stretch(Z)`, where Z has a density in which no parameter is left.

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
        """The rising function from values of Z, in the lanes that are given for their last axis, to S − `_least()`."""

    def _least(self) -> Real:
        return 0.0

    def _is_smooth(self) -> bool:
        """Whether S can be any time above 0, and its density has no kink there."""
        return True

    def _onset(self) -> Real:
        """The density of S just after 0, if it is smooth."""
        return 0.0

    def _nodes(self) -> int:
        return NODES * len(self._panels().low)

    def _loads(self, rate: Lanes, size: int) -> Mixture:
        least = rate * self._least()

        def too_wide(lane: Integers, first: Floats, last: Floats) -> Flags:
            first, last = (np.sqrt(stop_gradient(least)[lane] + x) for x in (first, last))
            return (last - first > WIDEST_ROOT) & (first < size**0.5 + BAND)

        lane, weights, excess = self._past_least(stop_gradient(rate), too_wide)
        return Mixture(lane, weights, least[lane] + rate[lane] * excess)

    def _past_least(self, rate: Floats, too_wide: TooWide) -> Mixture:
        """Nodes for S − `_least()`, to integrate a function that changes at this `rate`, which has every lane."""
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
