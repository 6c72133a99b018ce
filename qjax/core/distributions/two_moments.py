"""A phase-type law with a given mean m and squared coefficient of variation s.

It is k − 1 exponential stages of mean u, and then with probability q one more of mean v.

For s ≥ 1/2 it is Marie's Coxian law: k = 2, u = m/2, q = 1/(2s) and v = m s. That is smooth in s, and exponential at 1.

Below, it mixes Erlang's laws of k − 1 and of k stages, for 1/k ≤ s < 1/(k − 1):

    1 − q = k (k s − 1) / (k s + √(k (1 − (k − 1) s))),    u = v = m / (k − 1 + q).

R. Marie, "Calculating equilibrium probabilities for λ(n)/Cₖ/1/N queues", Performance '80, 117–125.
H. C. Tijms, A First Course in Stochastic Models, Wiley, 2003, appendix B.
"""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from qjax.backend.arrays import at_least_zero, is_direct, stop_gradient, working_dtype, xp
from qjax.backend.shapes import Flags, Lanes, Real
from qjax.backend.tiles import in_groups
from qjax.core.distributions.counts import named_as
from qjax.core.distributions.times import PhasedLaw, Phases, TimeLaw
from qjax.core.kinds import POSITIVE, Count, Duration
from qjax.core.record import Record
from qjax.numerics.counts import Tails, with_a_geometric_count
from qjax.numerics.events import Events, negative_binomial_events, with_geometric_events
from qjax.numerics.variates import unit_gamma

MOST_STAGES = 2**31  # are counted; no queue holds nearly so many

R = TypeVar("R", bound=Record)
Rest = TypeVar("Rest")
Result = TypeVar("Result")


class Stages(NamedTuple):
    """Some exponential stages that are always passed, and a last one that may be skipped."""

    sure: Lanes  # k − 1
    each: Lanes  # u
    chance: Lanes  # q
    skipped: Lanes  # 1 − q
    last: Lanes  # v


def _inverse(scv: Real) -> Real:
    """A little below 1 / s, so that an s that is 1/k but for rounding gets k stages."""
    return (1 - 4 * float(np.finfo(working_dtype()).eps)) / scv


class TwoMoments(TimeLaw):
    """A phase-type time with this mean and this variability.

    From `scv` 1/2 up it is a Coxian law of two phases, and below a mixture of two Erlang laws, with ⌈1 / `scv`⌉ phases.
    Two moments do not fix a tail: other laws with the same two have other percentiles.

    Args:
        mean: above 0.
        scv: the squared coefficient of variation, which is the variance over mean². It is 1 for an exponential time.

    >>> import qjax
    >>> round(float(qjax.models.GeneralService(0.5, qjax.TwoMoments(mean=1, scv=9)).solve().mean_wait), 9)
    5.0
    """

    mean: Duration
    scv: Annotated[Any, POSITIVE]

    def __repr__(self) -> str:
        return f"TwoMoments(mean={self.mean!r}, scv={self.scv!r})"

    def _stages(self) -> Stages:
        scv, mean = xp.asarray(self.scv), xp.asarray(self.mean)
        smooth = xp.ceil(_inverse(stop_gradient(scv))) > 2
        s = xp.where(smooth, scv, 0.5)  # keeps the root, and its slope, finite where it is not used
        k = xp.ceil(_inverse(stop_gradient(s)))
        skipped = xp.where(smooth, k * (k * s - 1) / (k * s + xp.sqrt(k * (1 - (k - 1) * s))), (scv - 0.5) / scv)
        skipped = at_least_zero(skipped)
        each = mean / xp.where(smooth, k - skipped, 2)
        chance = xp.where(smooth, 1 - skipped, 0.5 / scv)
        return Stages(k - 1, each, chance, skipped, xp.where(smooth, each, mean * scv))

    def moments(self, rate: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        """They are the coefficients of (1 − u z)¹⁻ᵏ (1 + q v z / (1 − v z))."""
        sure, each, chance, _, last = self._stages()
        load, u, v = rate * self.mean, rate * each, rate * last
        first = sure * u
        second = first * (first + u) / 2
        third = second * (first + 2 * u) / 3
        return load, load**2 * (1 + self.scv) / 2, third + chance * v * (second + v * (first + v))

    def arrivals(self, rate: Lanes, size: int) -> Tails:
        sure, each, chance, _, last = self._stages()
        return with_a_geometric_count(rate * sure * each, sure, chance, rate * last, size)

    def events(self, rate: Lanes, size: int) -> Events:
        sure, each, chance, skipped, last = self._stages()
        first = negative_binomial_events(rate * sure * each, sure, size)
        return with_geometric_events(first, chance, skipped, rate * last)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        (sure, each, chance, _, last), keys = self._stages(), jax.random.split(key, 3)
        extra = (jax.random.uniform(keys[0], shape) < chance) * last * jax.random.exponential(keys[1], shape)
        return sure * each * unit_gamma(keys[2], xp.broadcast_to(sure, shape)) + extra


def stages_of(law: TwoMoments) -> Stages:
    return law._stages()


@named_as(TwoMoments)
class PhasedMoments(TwoMoments, PhasedLaw):
    """`TwoMoments`, as a parameter that needs its phases stores it.

    The number of `phases` follows the least `scv`, wherever that can be seen. Under `jit` it stays as it was, and a
    lane that needs more is NaN. A lane that needs fewer starts part of the way along.
    """

    phases: Annotated[Any, Count(2)] = 2

    def _unchecked(self, changes: Mapping[str, object]) -> Self:
        scv = changes.get("scv")
        scv = scv.to_concrete_value() if isinstance(scv, jax.core.Tracer) else scv
        if isinstance(scv, float | np.ndarray | jax.Array) and not isinstance(scv, jax.core.Tracer):
            least = np.min(np.asarray(scv), initial=1.0, where=np.asarray(scv) > 0)
            changes = {"phases": int(np.clip(np.ceil(_inverse(least)), 2, MOST_STAGES)), **changes}
        return super()._unchecked(changes)

    unchecked = _unchecked

    def roundings(self) -> Lanes:
        return xp.where(self._stages().sure < self.phases, 1.0, np.nan)

    def _phases(self) -> Phases:
        sure, each, chance, skipped, last = self._stages()
        lanes = (1,) * each.ndim
        phase, final = np.arange(self.phases).reshape(-1, *lanes), self.phases - 1
        onward = xp.where(phase == final - 1, chance, 1) / each
        exits = xp.where(phase == final, 1 / last, xp.where(phase == final - 1, skipped / each, 0))
        following = self._pattern()[1].reshape(self.phases, self.phases, *lanes)
        return Phases((phase == final - sure) * xp.ones_like(each), onward[:, None] * following, exits)

    def _pattern(self) -> tuple[Flags, Flags, Flags]:
        phase = np.arange(self.phases)
        return phase < self.phases - 1, np.eye(self.phases, k=1, dtype=bool), phase >= self.phases - 2

    def _order(self) -> int:
        return self.phases


def with_its_phases(law: TwoMoments) -> PhasedMoments:
    """For a law in a direct tile: as many as any lane needs."""
    phased = PhasedMoments(1.0, 1.0)._unchecked({"scv": stop_gradient(law.scv)})
    return phased._unchecked({"mean": law.mean, "scv": law.scv, "phases": phased.phases})


def with_enough_phases(queue: R, values: Mapping[str, ArrayLike | None]) -> R:
    """The queue, with phases for every `scv` among the `values` by path that a sweep or a search will give it."""
    for path, law in phased_moments(queue).items():
        if (scv := values.get(f"{path}.scv")) is not None:
            needed = law._unchecked({"scv": np.asarray(scv, float)}).phases
            queue = queue._unchecked({f"{path}.scv": 1.0} if np.ndim(law.scv) else {})
            queue = queue._unchecked({f"{path}.phases": needed})
    return queue


def with_own_phases(function: Callable[[R, Rest], Result], tile: R, rest: Rest) -> Result:
    """`function(tile, rest)`. In the direct engine each lane gets only the phases that it needs."""

    def narrowed(paths: list[str], tile: R, rest: Rest) -> Result:
        if not paths:
            return function(tile, rest)
        law, path = phased_moments(tile)[paths[0]], f"{paths[0]}.phases"
        needed = np.fmax(np.minimum(stop_gradient(law)._stages().sure + 1, law.phases), 2).astype(int)
        return in_groups(
            lambda k, part: narrowed(paths[1:], part[0]._unchecked({path: k}), part[1]), needed, (tile, rest)
        )

    return narrowed([path for path, law in phased_moments(tile).items() if law.phases > 2 and is_direct()], tile, rest)


def phased_moments(queue: Record) -> dict[str, PhasedMoments]:
    return {path: value for path, _, value in queue._walk() if isinstance(value, PhasedMoments)}
