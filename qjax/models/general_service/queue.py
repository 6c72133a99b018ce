"""One server whose service times follow any law: M/G/1 and M/G/1/K."""

import math
from dataclasses import replace
from typing import Annotated, Any, ClassVar

import numpy as np

from qjax.analysis.transient.evolving import Evolving
from qjax.backend import dual
from qjax.backend.arrays import epsilon, stop_gradient, xp
from qjax.backend.derivatives import by_forward_jacobian
from qjax.backend.host import on_host
from qjax.backend.shapes import Lanes, Mask, Scalar, Series
from qjax.core.customer_times import CustomerTime, Event
from qjax.core.distributions.mixed import ByDensity, MixedLaw
from qjax.core.distributions.times import Exponential, Gamma, PhasedLaw, TimeLaw, Times
from qjax.core.distributions.two_moments import TwoMoments, with_its_phases
from qjax.core.kinds import Count, Kind, Padded, PositiveRate
from qjax.core.measures import COMMON_MEASURES, Estimate, Measures, with_customer_measures
from qjax.core.record import about
from qjax.core.solvable import declares_method
from qjax.core.survival import Answers, Ask, Survival, answers
from qjax.models.general_service.embedded import Embedded, TimeWeights
from qjax.models.general_service.times import single_server_time
from qjax.models.phase_type_queue.dynamics import StationDynamics
from qjax.models.phase_type_queue.queue import PhaseTypeQueue
from qjax.numerics import series
from qjax.numerics.shares import shares


@by_forward_jacobian
def _time_weights(point: tuple[Lanes, TimeLaw, Padded]) -> TimeWeights:
    rate, service, capacity = point
    return Embedded(service.arrivals(rate, capacity.bound + 1)).time_weights(capacity.value)


def _in_phases(service: TimeLaw) -> PhasedLaw:
    """A law in a direct tile. Erlang's of k stages is a `TwoMoments` of scv 1/k, in which lanes may differ."""
    if isinstance(service, Gamma) and np.all(dual.plain(service.shape) % 1 == 0):
        if dual.depth(service.shape):
            raise ValueError("in time there is no derivative in service.shape, which must be a whole number")
        service = TwoMoments(1, 1)._unchecked({"mean": service.mean, "scv": 1 / service.shape})
    phased = with_its_phases(service) if isinstance(service, TwoMoments) else service
    if not isinstance(phased, PhasedLaw):
        raise ValueError(
            "GeneralService has no transient or time_until with a deterministic or gamma service, or another that has "
            "no phases, since its state is then no Markov chain. Give it an Exponential, a PhaseType, a TwoMoments or "
            "a Gamma whose shape is whole and not traced by jit or vmap, or use qjax.simulate"
        )
    return phased


class GeneralService(Evolving):
    """One server whose service times follow any law: M/G/1 and M/G/1/K.

    Args:
        arrival_rate: λ.
        service: the law of a service's length.
        capacity: K places, counting the one in service; no limit if left out.

    >>> import qjax
    >>> queue = qjax.models.GeneralService(arrival_rate=0.5, service=qjax.Gamma(mean=1, shape=2))
    >>> round(float(queue.solve().mean_in_system), 6)
    0.875
    """

    arrival_rate: PositiveRate = about("λ", "Poisson arrivals")
    service: Times = about("S", "length of a service")
    capacity: Annotated[Any, Count(1, 16_384, padded=True)] = about(
        "K", "places, counting the one in service; no limit if left out", default=None
    )

    methods = ("embedded",)
    stability = "λE[S] < 1; stable at any load with a capacity"
    measures: ClassVar[dict[str, str]] = COMMON_MEASURES | {
        "prob_full": "probability that every place is taken",
        "block_rate": "customers per unit time who find the system full",
    }

    def _check(self) -> None:
        super()._check()
        self.service._check()
        if self.capacity is None and self.service._finite_moments() < 2:
            raise ValueError(
                f"service is {self.service!r}, whose tail is too heavy for a finite variance, so the mean wait is "
                "infinite; give the queue a capacity, or the law a lighter tail"
            )

    def _in_range(self) -> Mask:
        return super()._in_range() & xp.isfinite(self.service.roundings())  # a phase-type law must end

    def _breadth(self) -> int:
        return super()._breadth() + (0 if self.capacity is None else self.capacity.bound)

    def _load(self) -> Lanes:
        return self.service.moments(self.arrival_rate)[0]

    def _mean_service(self) -> Lanes:
        rate = stop_gradient(self.arrival_rate)  # any rate would do, and this one keeps the moments in range
        return self.service.moments(rate)[0] / rate

    def _unstable(self, load: Lanes) -> Mask:
        return (load >= 1) & (self.capacity is None)

    @declares_method("embedded")
    def _by_embedded(self) -> Estimate:
        own, levels = self._unlimited() if self.capacity is None else self._limited()
        # As quotients, `prob_served` and `mean_sojourn` would lose their slopes in a tiny λ.
        measures = with_customer_measures(**own) | own
        measures["mean_sojourn"] = measures["mean_wait"] + self._mean_service()
        error = epsilon(levels) * (16 + (1 + self.service.roundings()) * levels)
        return Estimate(measures, stop_gradient(error))

    def _unlimited(self) -> tuple[Measures, Lanes]:
        """The measures by Pollaczek and Khinchine's formula, and the factor by which it amplifies rounding."""
        ρ, pairs, triples = self.service.moments(self.arrival_rate)
        waiting = pairs / (1 - ρ)
        variance = ρ * (1 - ρ) + 2 * pairs + waiting * (1 + waiting) + 2 * triples / (1 - ρ)
        return {
            "mean_in_system": ρ + waiting,
            "var_in_system": variance
            if self.service._finite_moments() == 3
            else triples,  # with no slope to spread NaN
            "prob_empty": 1 - ρ,
            "prob_busy": ρ,
            "mean_in_queue": waiting,
            "throughput": self.arrival_rate,
            "prob_served": 1.0,
            "prob_full": 0.0,
            "block_rate": 0.0,
        }, 1 / (1 - ρ)

    def _limited(self) -> tuple[Measures, Lanes]:
        """The measures by level crossing, and the number of levels over which rounding builds up."""
        empty, between, full, waiting = _time_weights((self.arrival_rate, self.service, self.capacity))
        idle, busy = shares(empty, between + full)
        admitted, blocked = shares(empty + between, full)
        return {
            "mean_in_system": busy * (1 + waiting.mean),
            "var_in_system": busy * (waiting.variance + idle * (1 + waiting.mean) ** 2),
            "prob_empty": idle,
            "prob_busy": busy,
            "mean_in_queue": busy * waiting.mean,
            "throughput": xp.where(blocked < idle, self.arrival_rate * admitted, busy / self._mean_service()),
            "prob_served": admitted,
            "prob_full": blocked,
            "block_rate": self.arrival_rate * blocked,
        }, 1 + waiting.mean / 2 + 4 * xp.sqrt(stop_gradient(waiting.variance))

    def _survival(self, time: CustomerTime) -> Survival:
        return single_server_time(self.arrival_rate, self.service, self.capacity, sojourn=time.event == "sojourn")

    def _require_times(self, event: Event) -> None:
        if not isinstance(law := self.service, MixedLaw):
            return
        refusal = f"GeneralService has no distribution of the {event} for the service {law!r}"
        if not (isinstance(law, ByDensity) and law._is_smooth()):
            raise ValueError(
                f"{refusal}, whose jumps or kinks would spoil its digits; give it a Gamma or a LogNormal of the same "
                "mean and variance, or the PhaseType that qjax.fit_time(samples).law is"
            )
        if law._finite_moments() < 3:
            raise ValueError(f"{refusal}, which has no finite third moment; give it a lighter tail, as a LogNormal has")

    def _time(self, time: CustomerTime, ask: Ask, at: Series, tol: Scalar) -> Answers:
        if not isinstance(self.service, MixedLaw):
            return super()._time(time, ask, at, tol)
        self._require_times(time.event)  # a sweep may have put in another law since it was asked
        rows = 2 if ask == "moments" else len(at)
        found = on_host(lambda x: answers(x[0]._survival(time), ask, x[1]), (self, at), [(rows,), (rows,), ()])
        return Answers(*found)

    def _compile_seconds(self, method: str) -> float:
        """A mixture is summed on NumPy in either engine, so compiling never pays where one is needed."""
        mixes = isinstance(self.service, MixedLaw) and self.capacity is not None
        return math.inf if mixes else super()._compile_seconds(method)

    def _time_compile_seconds(self) -> float:
        return math.inf if isinstance(self.service, MixedLaw) else super()._time_compile_seconds()

    def _in_range_in_time(self) -> Mask:
        return self._in_range() & (not isinstance(self.service, Gamma) or dual.plain(self.service.shape) % 1 == 0)

    def _kind_in_time(self, path: str) -> Kind:
        if path == "service.shape":
            raise ValueError("service.shape cannot have a schedule, since in time it is the number of phases")
        return super()._kind_in_time(path)

    def _dynamics(self) -> StationDynamics:
        """Those of a `PhaseTypeQueue` whose one elementary rate of arrival is put in as it is, since it may be 0."""
        service = _in_phases(self.service)
        gaps = Exponential(1)._unchecked({"mean": xp.ones_like(self.arrival_rate)})
        parts = {"arrivals": gaps, "service": service, "capacity": self.capacity and self.capacity.bound}
        found = PhaseTypeQueue(Exponential(1), Exponential(1))._unchecked(parts)._dynamics()
        return replace(found, rates=xp.concatenate([found.rates[:1], self.arrival_rate[None], found.rates[2:]]))

    def _pmf(self, size: int) -> Series:
        """Below its capacity, a limited queue has the unlimited one's probabilities, up to a factor."""
        capacity = size if self.capacity is None else self.capacity.bound
        weights = Embedded(self.service.arrivals(self.arrival_rate, capacity + 1)).level_weights(capacity)
        scale = (1 - self._load()) / weights[0] if self.capacity is None else 1 / xp.sum(weights, axis=0)
        return series.resized(weights, size) * scale
