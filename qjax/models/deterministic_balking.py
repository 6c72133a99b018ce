"""A finite queue with fixed service times and balking (Kaparwan, Singh and Purohit)."""

from typing import Annotated, Any, ClassVar, Literal

from qjax.analysis.transient.evolving import Evolving
from qjax.backend.arrays import epsilon, xp
from qjax.backend.derivatives import by_forward_jacobian
from qjax.backend.shapes import Lanes, Series
from qjax.core.customer_times import CustomerTime
from qjax.core.kinds import Count, Duration, Padded, PositiveProbability, PositiveRate
from qjax.core.measures import COMMON_MEASURES, Estimate, with_customer_measures
from qjax.core.record import about
from qjax.core.solvable import declares_method
from qjax.core.survival import Survival
from qjax.models.general_service.embedded import Embedded, TimeWeights
from qjax.models.general_service.times import fixed_service_time
from qjax.numerics import series
from qjax.numerics.counts import POISSON_REACH, poisson_counts
from qjax.numerics.shares import shares


def _chain(load: Lanes, capacity: int) -> Embedded:
    return Embedded(poisson_counts(load, capacity + 1))


@by_forward_jacobian
def _time_weights(point: tuple[Lanes, Padded]) -> TimeWeights:
    load, capacity = point
    return _chain(load, capacity.bound).time_weights(capacity.value)


class DeterministicBalking(Evolving):
    """An M/D/1 queue of finite capacity, which each arrival joins only with some probability.

    Args:
        arrival_rate: λ.
        service_time: T, of every service.
        join_prob: β, that an arrival tries to join.
        capacity: N places, counting the one in service.
        balk_when: whether arrivals may balk `"always"`, or only when the server is `"busy"`.

    >>> import qjax
    >>> queue = qjax.models.DeterministicBalking(arrival_rate=1, service_time=1, join_prob=0.8, capacity=5)
    >>> round(float(queue.solve().mean_in_system), 6)
    1.705349
    """

    arrival_rate: PositiveRate = about("λ", "Poisson arrivals")
    service_time: Duration = about("T", "length of every service")
    join_prob: PositiveProbability = about("β", "an arrival tries to join")
    capacity: Annotated[Any, Count(1, 1_000_000, padded=True)] = about("N", "places, counting the one in service")
    balk_when: Literal["always", "busy"] = about(
        "", "arrivals may balk always, or only at a busy server", default="always"
    )

    _compiles_in = 1.0
    methods = ("embedded",)
    bounded = True
    stability = "stable at any load λβT"
    measures: ClassVar[dict[str, str]] = COMMON_MEASURES | {
        "prob_full": "probability that every place is taken",
        "block_rate": "customers per unit time who would join, but find the system full",
    }

    def _breadth(self) -> int:
        return min(self.capacity.bound, POISSON_REACH)

    def _load(self) -> Lanes:
        return self.arrival_rate * self.service_time * self.join_prob

    def _idle(self, empty: Lanes) -> Lanes:
        """The weight of N = 0: idle periods are shorter if nobody balks at an idle server."""
        return empty * self.join_prob if self.balk_when == "busy" else empty

    @declares_method("embedded")
    def _by_embedded(self) -> Estimate:
        λ, T, β, ρ = self.arrival_rate, self.service_time, self.join_prob, self._load()
        empty, between, full, waiting = _time_weights((ρ, self.capacity))
        # A share `emptying` of the services is followed by an idle period, of mean 1 / `starting`.
        emptying, starting = shares(empty, between)[0], λ if self.balk_when == "busy" else λ * β
        idle, busy = shares(emptying, starting * T)
        prob_full = busy * shares(between, full)[1]
        willing = β + (1 - β) * idle if self.balk_when == "busy" else β  # the share who do not balk
        # The server limits the flow if it is seldom idle, and else the arrivals do.
        served = xp.where(prob_full < idle, willing - β * prob_full, busy / (λ * T))
        measures = with_customer_measures(
            mean_in_system=busy * (1 + waiting.mean),
            var_in_system=busy * (waiting.variance + idle * (1 + waiting.mean) ** 2),
            prob_empty=idle,
            prob_busy=busy,
            mean_in_queue=busy * waiting.mean,
            throughput=xp.where(prob_full < idle, λ * served, busy / T),
            balk_rate=λ * (1 - β) * (busy if self.balk_when == "busy" else 1),
            prob_full=prob_full,
            block_rate=λ * β * prob_full,
        )
        # As quotients, these would lose their slopes in a tiny parameter.
        measures |= {"prob_served": served, "mean_sojourn": T * (1 + waiting.mean), "mean_wait": T * waiting.mean}
        # Rounding builds up over the levels that hold mass, and the running mean takes one rounding for each level.
        levels = xp.minimum(self.capacity.value, 1 / xp.abs(1 - ρ))
        return Estimate(measures, epsilon(ρ) * (16 + 4 * levels + waiting.mean / 2))

    def _survival(self, time: CustomerTime) -> Survival:
        """Whether arrivals balk at an idle server changes only how long it stays idle."""
        rate = self.arrival_rate * self.join_prob
        return fixed_service_time(rate, self.service_time, self.capacity, sojourn=time.event == "sojourn")

    def _pmf(self, size: int) -> Series:
        weights = _chain(self._load(), self.capacity.bound).level_weights(self.capacity.bound)
        weights = xp.concatenate([self._idle(weights[:1]), weights[1:]])
        return series.resized(weights, size) / xp.sum(weights, axis=0)
