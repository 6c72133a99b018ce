"""A customer's times in the M/G/1 queue, with or without a capacity K, served in order of arrival.

With no capacity the wait has Pollaczek and Khinchine's transform, (1 − ρ) s / (s − λ + λ B(s)). With one, the jth
arrival during a service that began with i present waits for the rest of that service, and for i + j − 2 more. Those
who join find n present as often as departures leave n behind, which is qₙ. So a service begins with i present with
probability σ₁ = q₀ + q₁, or σᵢ = qᵢ.

A fixed service time D puts a kink at each multiple of D, which no inversion would pass. There the same argument gives

    P(W > t) = Σ_{n > k} qₙ + Σⱼ σₖ₋ⱼ P(more than j arrive within kD − t),    for (k − 1) D ≤ t < kD.
"""

from dataclasses import dataclass, field

import jax
import numpy as np

from qjax.backend.arrays import epsilon, stop_gradient, xp
from qjax.backend.loops import count_down, scan
from qjax.backend.shapes import Lanes, Mask, Real, Scalar, Series
from qjax.core.distributions.mixed import MixedLaw
from qjax.core.distributions.times import FixedTime, TimeLaw
from qjax.core.kinds import Padded
from qjax.core.survival import Survival, Transformed
from qjax.models.general_service.embedded import Embedded
from qjax.models.general_service.transforms import density_at_zero, numbers_in, service_transform
from qjax.numerics import series
from qjax.numerics.counts import POISSON_REACH, poisson_counts
from qjax.numerics.laplace import Nodes, TailValue

MOST_GAIN = 30  # of rounding errors in the forward recursion; with more, the backward one takes over
BACKWARD_TERMS = 12  # times the capacity: MOST_GAIN to the power 1 less than this is 1 / epsilon
SPARE_TERMS = 32  # at a light load, so many reach the end of the arrivals' law


def _starts(left: Series) -> Series:
    """σ₀ = 0, σ₁, σ₂, …"""
    return xp.concatenate([0 * left[:1], left[:1] + left[1:2], left[2:]])


def _looked_up(table: Series, place: Real) -> Series:
    """Each lane's entries, at the nearest places that the table has."""
    return table[xp.fmin(xp.fmax(place, 0), len(table) - 1).astype(int), np.arange(table.shape[-1])]


def single_server_time(rate: Lanes, service: TimeLaw, capacity: Padded | None, *, sojourn: bool) -> Survival:
    """The wait or the sojourn of those who join, given the `rate` of those who would."""
    if isinstance(service, FixedTime):
        return fixed_service_time(rate, service.value, capacity, sojourn=sojourn)
    if capacity is None:
        return _Unlimited(rate, service, sojourn)
    left = Embedded(service.arrivals(rate, capacity.bound + 1)).left_behind(capacity.value, capacity.bound)
    none, more_than, *_ = service.arrivals(rate, BACKWARD_TERMS * capacity.bound + SPARE_TERMS + 1)
    if isinstance(service, MixedLaw):
        return _LimitedMixture(rate, service, sojourn, capacity.value, left, more_than + 0 * none)
    return _Limited(rate, service, sojourn, capacity.value, left, more_than + 0 * none)


def fixed_service_time(rate: Lanes, length: Lanes, capacity: Padded | None, *, sojourn: bool) -> Survival:
    """The same, where each service has this `length`."""
    load, size = rate * length, POISSON_REACH if capacity is None else capacity.bound
    left = Embedded(poisson_counts(load, size + 1)).left_behind(
        size + 0 * load if capacity is None else capacity.value, size
    )
    if capacity is not None:
        return _Fixed(load, length, capacity.value, left, series.tails(left), sojourn)
    left = left * ((1 - load) / left[0])
    ratio = _last_ratio(left)
    return _Fixed(load, length, None, left, series.tails(left) + left[-1] * ratio / (1 - ratio), sojourn)


def _last_ratio(left: Series) -> Lanes:
    """With no capacity, q is geometric to the last digit by then."""
    return left[-1] / xp.where(left[-2] > 0, left[-2], 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Unlimited(Transformed):
    rate: Lanes
    service: TimeLaw
    sojourn: bool = field(metadata={"static": True})

    def numbers(self) -> int:
        return numbers_in(self.service)

    def positive(self) -> Lanes:
        return xp.ones_like(self.rate) if self.sojourn else self.service.moments(self.rate)[0]

    def transform(self, s: Nodes) -> Nodes:
        load, (whole, first, second) = self.service.moments(self.rate)[0], service_transform(self.service, s)
        return (1 - load) / (1 - load + self.rate * s * second) * (whole if self.sojourn else first * self.rate / load)

    def onset(self) -> Lanes:
        """By level crossing, short waits are as frequent as arrivals to an empty queue."""
        density = density_at_zero(self.service) if self.sojourn else self.rate * self._can_wait()
        return self._finds_it_empty() * density

    def _finds_it_empty(self) -> Lanes:
        return 1 - self.service.moments(self.rate)[0]

    def _can_wait(self) -> Mask | bool:
        return True

    def hardest(self) -> Lanes:
        return self.service.moments(self.rate)[0] / self.rate


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Limited(_Unlimited):
    """With w = 1 − s/λ, the transform of the rest of a service, for its jth arrival, is ψⱼ = P(A = j) + w ψⱼ₊₁."""

    capacity: Lanes
    left: Series  # q
    more_than: Series  # P(A > j)

    def positive(self) -> Lanes:
        return xp.ones_like(self.rate) if self.sojourn else series.summed(self.left[1:])

    def transform(self, s: Nodes) -> Nodes:
        whole, w = service_transform(self.service, s).whole, 1 - s / self.rate
        (capacity, more_than), size = stop_gradient((self.capacity, self.more_than)), xp.abs(stop_gradient(w))
        reach = xp.sum(more_than > epsilon(capacity) * more_than[2], axis=0)  # of the arrivals' law
        terms = xp.clip(reach, capacity, BACKWARD_TERMS * capacity + SPARE_TERMS)
        backwards = (capacity * xp.log(size) < -np.log(MOST_GAIN)) | ((reach <= terms) & (size <= 1))
        backward = self._backwards(whole, w, xp.where(backwards.any(axis=(0, 1)), terms, 0))
        delayed = xp.where(backwards, backward, self._forwards(whole, w))
        if self.sojourn:
            return (self.left[0] + delayed) * whole
        return delayed / xp.where(self.capacity > 1, self.positive(), 1)

    def _finds_it_empty(self) -> Lanes:
        return self.left[0]

    def _can_wait(self) -> Mask:
        return self.capacity > 1

    def _forwards(self, whole: Nodes, w: Nodes) -> Nodes:
        """By the number n that an arrival finds: w φₙ = φₙ₋₁ + σₙ B − qₙ₋₁, where φ sums ψ over the starts."""
        starts, capacity = _starts(self.left), stop_gradient(self.capacity)

        def step(room: Scalar, state: tuple[Nodes, Nodes, Nodes]) -> tuple[Nodes, Nodes, Nodes]:
            (rest, ahead, total), n = state, capacity - room
            rest = (rest + _looked_up(starts, n) * whole - _looked_up(self.left, n - 1)) / w
            return rest, ahead * whole, total + rest * ahead

        zero = 0 * stop_gradient(whole)
        return count_down(step, (zero, zero + 1, zero), capacity - 1)[2]

    def _backwards(self, whole: Nodes, w: Nodes, terms: Lanes) -> Nodes:
        """By j, from far out. Each has room if the service began with at most K − j."""
        starts, capacity = _starts(self.left), stop_gradient(self.capacity)

        def step(j: Scalar, state: tuple[Nodes, ...]) -> tuple[Nodes, ...]:
            (rest, ahead, begun, total), i = state, capacity - j
            rest = _looked_up(self.more_than, j - 1) - _looked_up(self.more_than, j) + w * rest
            begun = begun + _looked_up(starts, i) * ahead
            return rest, xp.where(i > 0, ahead * whole, ahead), begun, rest * begun + whole * total

        zero = 0 * stop_gradient(whole)
        return count_down(step, (zero, zero + 1, zero, zero), terms)[3]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _LimitedMixture(_Limited):
    """A long tail leaves only the forward recursion at s = 0, and at a light load its slopes there would cancel."""

    service: MixedLaw

    def moments(self) -> tuple[Lanes, Lanes]:
        (ρ, pairs, _), (first, second) = (
            self.service.moments(self.rate),
            self.service._overshoots(self.rate, len(self.left)),
        )
        mean, variance = _moments_of_wait(self.left, self.capacity, first / ρ, 2 * second / ρ**2)
        ahead = series.summed(self.left * np.maximum(np.arange(len(self.left))[:, None] - 1, 0))
        unit, scv = ρ / self.rate, 2 * pairs / ρ**2 - 1
        return unit * (mean + self.sojourn), unit**2 * (variance + scv * (ahead + self.sojourn))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Fixed(Survival):
    load: Lanes
    length: Lanes
    capacity: Lanes | None
    left: Series  # q
    above: Series  # the sum of those after each
    sojourn: bool = field(metadata={"static": True})

    def least(self) -> Real:
        return self.length if self.sojourn else 0.0

    def most(self) -> Real:
        return np.inf if self.capacity is None else (self.capacity - 1) * self.length

    def positive(self) -> Lanes:
        return self.above[0]

    def onset(self) -> Lanes:
        return self.left[0] * self.load / self.length * (self.most() > 0)

    def tail(self, t: Series) -> TailValue:
        services = xp.floor(t / self.length) + 1
        arrivals = (self.load * (services - t / self.length)).reshape(-1)
        more_than = poisson_counts(arrivals, len(self.left)).more_than.reshape(-1, *services.shape)
        k = stop_gradient(xp.minimum(services, len(self.left) - 1 if self.capacity is None else self.capacity - 1))
        starts = _looked_up(_starts(self.left), k - np.arange(len(more_than))[:, None, None])
        sf = _looked_up(self.above, k) + xp.sum(starts * more_than, axis=0)
        density = xp.sum(starts * (series.shifted(more_than, 1.0) - more_than), axis=0) * self.load / self.length
        beyond = services > k
        if self.capacity is None:
            fall = xp.where(beyond, xp.exp((services - k) * xp.log(_last_ratio(self.left))), 1)
        else:
            fall = xp.where(beyond, 0, 1)
        return TailValue(sf * fall, density * fall, stop_gradient(epsilon(t) * (64 + 4 * services) * sf * fall))

    def moments(self) -> tuple[Lanes, Lanes]:
        ρ, D = self.load, self.length
        if self.capacity is None:
            mean = ρ / (2 * (1 - ρ))
            return D * mean, D**2 * mean * (mean + 2 / 3)
        first = _sums_after(poisson_counts(ρ, POISSON_REACH).more_than, ρ, ρ)
        second = _sums_after(first, ρ**2 / 2, ρ)
        mean, variance = _moments_of_wait(self.left, self.capacity, first / ρ, 2 * second / ρ**2)
        return D * mean, D**2 * variance


def _moments_of_wait(left: Series, capacity: Lanes, first: Series, second: Series) -> tuple[Lanes, Lanes]:
    """The mean and the variance of the rest of a service, plus 1 for each who waits ahead. The unit is a mean service.

    `first` and `second` are the moments of that rest for the jth arrival, and are summed by the n that it finds.
    """
    ahead, starts = np.arange(len(left))[:, None] - 1, _starts(left)
    found = (ahead >= 0) & (ahead + 1 < capacity)
    rest, square = (xp.where(found, _convolved(starts, x), 0) for x in (first, second))
    mean = series.summed(left * np.maximum(ahead, 0) + rest)
    offset = np.maximum(ahead, 0) - mean
    return mean, series.summed(offset * (left * offset + 2 * rest) + square)


def _sums_after(terms: Series, total: Lanes, load: Lanes) -> Series:
    """For each j, the sum of the later terms. At a heavy load they go on past the last, so their `total` is used."""
    return xp.where(load > 2, total - series.accumulate(terms), series.tails(terms))


def _convolved(long: Series, short: Series) -> Series:
    """The first coefficients of their product."""
    return scan(
        lambda total, term: (series.shifted(total) + term * long, None), 0 * long, short[: len(long)], reverse=True
    )[0]
