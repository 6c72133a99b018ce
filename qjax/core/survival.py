"""The law of a random time in each lane, as a solver gives it, and what follows from any such law.

A quantile is the root of sf(t) = 1 − p. Newton's method finds it on log sf, which is nearly straight in the tail. Its
slope comes from the equation: dt = (d sf + dp) / density.
"""

import abc
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import numpy as np

from qjax.backend.arrays import at_least_zero, epsilon, is_direct, matters, stop_gradient, xp
from qjax.backend.derivatives import differentiated_by, jvp
from qjax.backend.loops import if_any, iterate
from qjax.backend.shapes import Lanes, Mask, Real, Series
from qjax.backend.tiles import DIRECT_NUMBERS, in_parts
from qjax.numerics.laplace import NODES, Nodes, Sample, TailValue, inverted, inverted_again

PROBABILITY_SLACK = 10  # a probability is right to so many times `tol`, which is 1e-9 at the default
QUANTILE_SLACK = 10_000  # and a quantile to so many times `tol` of itself, which is six digits
NEAR_ZERO = 1e-4  # of the mean; a quantile just past the atom is judged against this, not against itself
MOST_GUESSES = 100  # bisection alone closes a bracket in about 60
MOST_GROWTH = 4  # of a guess; the work of a method may grow with t

Ask = Literal["sf", "quantile", "moments"]


class Survival(abc.ABC):
    """The law of a time, which is `least()` plus some T ≥ 0. The other methods describe T.

    A subclass is a pytree of floats with the lanes last. Its methods need pass only forward derivatives.
    """

    @abc.abstractmethod
    def positive(self) -> Lanes:
        """P(T > 0)."""

    @abc.abstractmethod
    def moments(self) -> tuple[Lanes, Lanes]:
        """The mean and the variance."""

    @abc.abstractmethod
    def tail(self, t: Series) -> TailValue:
        """At rows of finite times above 0. Where a time is NaN, nothing is needed."""

    @abc.abstractmethod
    def onset(self) -> Lanes:
        """The density just after 0."""

    def no_sample(self, t: Series) -> Sample | None:
        """What `tail_again` is given first, for times of this shape."""
        return None

    def tail_again(self, t: Series, last: Sample | None) -> tuple[TailValue, Sample | None]:
        """`tail`, for a search. Each call may hand some of its work to the next."""
        return self.tail(t), None

    def least(self) -> Real:
        return 0.0

    def most(self) -> Real:
        """What T cannot exceed."""
        return np.inf

    def hardest(self) -> Lanes | None:
        """A time at which `tail` may fail, if there is one. The status of the moments covers it."""
        return None

    def error(self) -> Real:
        """In the units of `tol`, what is known to be lost at any time."""
        return 0.0

    def time_at(self, share: Series) -> tuple[Series, Series]:
        """The least t with P(T > t) ≤ `share`, and its relative error. Each share is NaN, or in (0, P(T > 0))."""
        return _root((self, share))


class Transformed(Survival):
    """A law with no kink after 0, known by its Laplace–Stieltjes transform."""

    @abc.abstractmethod
    def transform(self, s: Nodes) -> Nodes:
        """E[e^(−sT) | T > 0] for complex s with further first axes. It must be smooth at s = 0 too."""

    def numbers(self) -> int:
        """How many the transform holds at once for each value of s."""
        return 1

    def moments(self) -> tuple[Lanes, Lanes]:
        positive = self.positive()
        zero, one = xp.zeros_like(positive)[None, None], xp.ones_like(positive)[None, None]
        slope, curve = (x[0, 0] for x in jvp(lambda s: jvp(self.transform, s, one)[1], zero, one))
        return -positive * slope, positive * (curve - positive * slope**2)

    def tail(self, t: Series) -> TailValue:
        def invert(part: tuple[Transformed, Series]) -> TailValue:
            law, t = part
            return law._unconditional(inverted(law._of_sf, 1.0, t))

        if not is_direct():
            return invert((self, t))
        most = max(DIRECT_NUMBERS // (8 * NODES * self.numbers()), 1)  # a few complex arrays then stay in the cache
        rows = [in_parts(invert, (self, t[i : i + most]), most // len(t)) for i in range(0, len(t), most)]
        return jax.tree.map(lambda *parts: xp.concatenate(parts), *rows)

    def _of_sf(self, s: Nodes) -> Nodes:
        """The Laplace transform of P(T > t | T > 0)."""
        return (1 - self.transform(s)) / s

    def _unconditional(self, found: TailValue) -> TailValue:
        positive = self.positive()
        return TailValue(found.sf * positive, found.density * positive, found.error * stop_gradient(positive))


class Recalling(Transformed):
    """A law whose transform is costly. The guesses at a quantile mostly share their nodes, so its values are kept."""

    def no_sample(self, t: Series) -> Sample | None:
        return Sample.none(t)

    def tail_again(self, t: Series, last: Sample | None) -> tuple[TailValue, Sample | None]:
        found, last = inverted_again(self._of_sf, 1.0, t, last)
        return self._unconditional(found), last


class Answers(NamedTuple):
    """What was asked of a law, and errors in the units of `tol`."""

    values: Series
    errors: Series  # of each value
    error: Lanes  # of the law as a whole


def answers(law: Survival, ask: Ask, at: Series) -> Answers:
    """The survival function at rows of times, the quantiles at rows of probabilities, or the mean and the variance."""
    positive, fixed = law.positive(), stop_gradient(law)
    zero = 0 * stop_gradient(positive)
    if ask != "moments":
        values, errors = (_sf if ask == "sf" else _quantile)(law, positive, at + zero)
        return Answers(values, stop_gradient(errors), stop_gradient(law.error() + zero))
    (mean, variance), hardest = law.moments(), fixed.hardest()
    values = xp.stack([law.least() + mean, at_least_zero(variance)])
    errors = 0 * stop_gradient(values)
    probed = 0 if hardest is None else fixed.tail(hardest[None]).error[0] / PROBABILITY_SLACK
    return Answers(values, errors, stop_gradient(law.error() + zero + errors[0] + errors[1] + probed))


def _sf(law: Survival, positive: Lanes, t: Series) -> tuple[Series, Series]:
    t = t - law.least()
    inside = (t > 0) & (t < law.most()) & matters(positive)
    found = law.tail(xp.where(inside, t, np.nan))
    at_zero = positive - _rise_from_zero(law.onset, t)
    outside = xp.where(t < 0, 1.0, xp.where(t > 0, 0.0, xp.where(t == 0, at_zero, np.nan)))
    sf = xp.where(inside, found.sf, outside)
    rounded = stop_gradient(xp.clip(sf, 0, 1) - sf)
    return sf + rounded, xp.where(inside, found.error, 0) / PROBABILITY_SLACK


def _quantile(law: Survival, positive: Lanes, p: Series) -> tuple[Series, Series]:
    inside = (1 - p < positive) & (p > 0) & (p < 1)
    t, error = law.time_at(xp.where(inside, 1 - p, np.nan))
    no_atom = positive >= 1 - 8 * epsilon(p)  # but for rounding
    lowest = _rise_from_zero(lambda: xp.where(no_atom, 1 / law.onset(), 0.0), p)
    outside = xp.where((p >= 0) & (p <= 1), xp.where((p == 1) & (positive > 0), law.most(), lowest), np.nan)
    error = xp.maximum(error / QUANTILE_SLACK, error**2)  # so that a loose `tol` still asks for half of its digits
    return law.least() + xp.where(inside, t, outside), xp.where(inside, error, 0)


def _rise_from_zero(steepness: Callable[[], Lanes], x: Series) -> Series:
    """Zeros. Where x is 0 they have the slopes of `steepness()` · x, and a second slope in x is NaN."""
    zeros = xp.zeros_like(x)
    return if_any(x == 0, lambda: xp.where(x == 0, _times_zero((steepness() + zeros, x)), 0.0), zeros)


def _slope_of_product(point: tuple[Series, Series], _: Series, direction: tuple[Series, Series]) -> Series:
    """The steepness may be infinite, which must not spoil the slopes in anything else."""
    (steepness, x), (change, step) = point, direction
    along = xp.where(step != 0, (steepness + _unknown_change(x)) * step, 0.0)
    return along + xp.where(xp.isfinite(steepness), change * x, 0.0)


@differentiated_by(_slope_of_product)
def _times_zero(point: tuple[Series, Series]) -> Series:
    return xp.zeros_like(point[1])


@differentiated_by(lambda _, value, step: xp.where(step != 0, np.nan, value))
def _unknown_change(x: Series) -> Series:
    return xp.zeros_like(x)


class _Guess(NamedTuple):
    t: Series
    low: Series
    high: Series
    error: Series  # absolute; infinite until the guess has settled
    sample: Sample | None


def _first_guess(mean: Lanes, deviation: Lanes, share: Series) -> Series:
    """The quantile of a gamma law with these moments, by Wilson and Hilferty's cube and Tukey's normal quantile."""
    normal, spread = 4.91 * ((1 - share) ** 0.14 - share**0.14), xp.minimum(deviation / mean, 2) / 3
    return mean * xp.maximum(1 - spread**2 + normal * spread, 0.3) ** 3


def _slope_of_root(
    point: tuple[Survival, Series], value: tuple[Series, Series], direction: tuple[Survival, Series]
) -> tuple[Series, Series]:
    found, change = jvp(lambda law: law.tail(value[0]), point[0], direction[0])
    return (change.sf - direction[1]) / found.density, xp.zeros_like(value[1])


@differentiated_by(_slope_of_root)
def _root(point: tuple[Survival, Series]) -> tuple[Series, Series]:
    law, share = point
    positive, (mean, variance) = law.positive(), law.moments()
    mean, square = mean / positive, (variance + mean**2) / positive  # given that T > 0
    deviation = xp.sqrt(xp.maximum(square - mean**2, epsilon(mean) * square))
    settled = epsilon(mean) ** 0.45  # after a step this small the next is negligible, even at a kink

    def unfinished(guess: _Guess) -> Mask:
        return xp.isinf(guess.error) & (guess.t > 0)

    def improved(guess: _Guess) -> _Guess:
        t, low, high, _, sample = guess
        (sf, density, error), sample = law.tail_again(xp.where(unfinished(guess), t, np.nan), sample)
        low, high = xp.where(sf > share, t, low), xp.where(sf > share, high, t)
        step = xp.log(sf / share) * sf / density
        close = (xp.abs(step) <= settled * xp.minimum(t, deviation)) | (xp.abs(sf - share) <= error)
        trusted = (low < t + step) & (t + step < high) & (sf > error)
        middle = xp.where(low > 0, xp.sqrt(low) * xp.sqrt(high), high / MOST_GROWTH)
        following = xp.minimum(xp.where(trusted, t + step, xp.where(close, t, middle)), MOST_GROWTH * t)
        doubt = xp.minimum((error + epsilon(sf) * share) / xp.abs(density), t + deviation)
        return _Guess(following + 0 * sf, low, high, xp.where(close | (high - low <= 0), doubt, np.inf), sample)

    high = xp.minimum(mean + 2 * deviation * xp.sqrt(positive / share), law.most())  # twice Cantelli's bound
    first = _first_guess(mean, deviation, share / positive)
    start = _Guess(xp.where(first < high, first, high / 2), 0 * high, high, high + np.inf, law.no_sample(high))
    t, _, _, error, _ = iterate(improved, start, unfinished=unfinished, limit=MOST_GUESSES)
    return t, error / (t + NEAR_ZERO * mean)
