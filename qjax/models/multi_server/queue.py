"""Erlang's queues with many servers: B, C and A, and M/M/c/K with any law of patience or none.

The modules for a law of patience are imported on first use, so that Erlang's own queues do not wait for them.
"""

import math
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from qjax.analysis.transient.evolving import Evolving
from qjax.backend.arrays import epsilon, stop_gradient, xp
from qjax.backend.derivatives import by_forward_jacobian
from qjax.backend.loops import iterate
from qjax.backend.shapes import Lanes, Mask, Scalar, Series
from qjax.core.customer_times import CustomerTime
from qjax.core.distributions.times import Times
from qjax.core.kinds import Count, Interval, Kind, Padded, PositiveRate, Rate
from qjax.core.late_parameters import declare_with_late_last, late, late_names
from qjax.core.measures import COMMON_MEASURES, Estimate, with_customer_measures
from qjax.core.record import about
from qjax.core.solvable import declares_method
from qjax.core.status import Remark
from qjax.core.survival import Answers, Ask, Survival
from qjax.models.multi_server.dynamics import ErlangDynamics
from qjax.models.multi_server.steady_state import LONGEST_LINE, Erlang, Free, Line, free_levels, waiting_line
from qjax.models.multi_server.times import ErlangTime
from qjax.numerics.series import products
from qjax.numerics.shares import part_of, shares

if TYPE_CHECKING:
    from qjax.models.multi_server.offered_wait import Impatient

WORTH_COMPILING = 4**7  # servers; with a law of patience, only the recursion over them is compiled

Size = Annotated[Any, Count(1, 10_000_000, padded=True)]
Room = Annotated[Any, Count(0, 10_000_000, padded=True)]
Halves = tuple[tuple[Lanes, Free], tuple[Lanes, Line]]


class MultiServer(Evolving):
    """Many servers and one line, as in a call centre: Erlang B, C and A, M/M/c/K, and M/M/c+G.

    Customers are served in order of arrival. Those who wait may give up, and those who find it full are turned away.

    Args:
        arrival_rate: λ.
        service_rate: μ, of each server.
        servers: c.
        capacity: K places, counting those in service; no limit if left out.
        impatience_rate: θ, of each customer who waits.
        target_wait: the wait that `service_level` allows.
        waiting_room: instead of a capacity, K − c, so that the places follow the servers. At 0 it is a loss system.
        patience: instead of an impatience rate, the law of how long a customer will wait, such as `Gamma(120, 2)`.

    >>> import qjax
    >>> queue = qjax.models.MultiServer(arrival_rate=1, service_rate=1, servers=2)
    >>> round(float(queue.solve().mean_in_system), 6)
    1.333333
    """

    arrival_rate: PositiveRate = about("λ", "Poisson arrivals")
    service_rate: PositiveRate = about("μ", "service by each server")
    servers: Size = about("c", "servers")
    capacity: Size = about("K", "places, counting those in service; no limit if left out", default=None)
    impatience_rate: Rate = about("θ", "each waiting customer gives up", default=0.0)
    target_wait: Annotated[Any, Interval(0)] = about("t", "the wait that service_level allows", default=0.0)
    waiting_room: Room = about("", "places for those who wait, instead of a capacity", default=None)
    patience: Times = late("how long a customer will wait, instead of an impatience_rate")

    _compiles_in = 1.4
    methods = ("recursion",)
    stability = "λ < cμ; stable at any load with a capacity, a waiting room, a patience or θ > 0"
    _caps: ClassVar[dict[str, str]] = {
        "recursion": f"the line reaches the cap on its length, {LONGEST_LINE:,} customers"
    }
    measures: ClassVar[dict[str, str]] = COMMON_MEASURES | {
        "prob_busy": "probability that at least one server is busy",
        "mean_in_queue": "mean number waiting",
        "mean_wait": "mean time spent waiting, per customer who joins",
        "traffic_intensity": "the load λ/(cμ)",
        "utilization": "mean share of the servers that are busy",
        "prob_wait": "share of all arrivals who join and must wait",
        "prob_full": "share of all arrivals who find every place taken",
        "service_level": "share of all arrivals who reach a server within target_wait",
        "block_rate": "customers per unit time who find the system full",
    }

    def __init_subclass__(cls) -> None:
        declare_with_late_last(cls, super().__init_subclass__)

    def _check(self) -> None:
        super()._check()
        if self.capacity is not None and self.waiting_room is not None:
            raise ValueError("capacity and waiting_room both limit the line; give only one")
        if isinstance(self.capacity, int) and isinstance(self.servers, int) and self.capacity < self.servers:
            raise ValueError(
                f"capacity counts those in service, so must be at least servers ({self.servers}), not {self.capacity}"
            )
        if self._has_patience() and isinstance(self.impatience_rate, float) and self.impatience_rate > 0:
            raise ValueError("patience and impatience_rate both say when customers give up; give only one")

    def _has_patience(self) -> bool:
        """A user's subclass may have its own use for the name."""
        return vars(self).get("patience") is not None and "patience" in late_names(self)

    def _places(self) -> Lanes:
        """How many can wait."""
        if self.waiting_room is not None:
            return self.waiting_room.value
        return (xp.inf if self.capacity is None else self.capacity.value) - self.servers.value

    def _in_range(self) -> Mask:
        holds = super()._in_range() & (self._places() >= 0) & (self.capacity is None or self.waiting_room is None)
        if not self._has_patience():
            return holds
        return holds & (self.impatience_rate == 0) & xp.isfinite(self.patience.roundings())

    def _load(self) -> Lanes:
        return self.arrival_rate / self.service_rate / self.servers.value

    def _unstable(self, load: Lanes) -> Mask:
        unchecked = self.capacity is None and self.waiting_room is None and not self._has_patience()
        return (load >= 1) & (self.impatience_rate == 0) & unchecked

    def _erlang(self) -> Erlang:
        λ, μ, θ = self.arrival_rate, self.service_rate, self.impatience_rate
        return Erlang.of(λ / μ, θ / μ, self.target_wait * μ, self.servers.value, self._places())

    def _impatient(self) -> "Impatient":
        from qjax.models.multi_server.offered_wait import Impatient

        return Impatient(self.arrival_rate, self.service_rate, self.servers.value, self._places(), self.patience)

    @declares_method("recursion")
    def _by_recursion(self) -> Estimate:
        queue = self._erlang()
        if not self._has_patience():
            halves = _, (all_busy, line) = _halves(queue, waiting_line(queue))
            return self._measured(halves, self.impatience_rate * (all_busy * line.mean))
        from qjax.models.multi_server.impatient_line import impatient_line

        line, giving_up, error = impatient_line(self._impatient(), self.target_wait)
        halves = _, (all_busy, _) = _halves(queue, line)
        found = self._measured(halves, self.arrival_rate * all_busy * giving_up)
        return found._replace(error=found.error + error)

    def _measured(self, halves: Halves, abandoned: Lanes) -> Estimate:
        """From the law of N, and the rate at which customers give up."""
        ((some_free, free), (all_busy, line)), c = halves, self.servers.value
        serving, waiting = some_free * free.mean + all_busy * c, all_busy * line.mean
        within = some_free * free.variance + all_busy * line.variance
        variance = within + some_free * all_busy * (free.idle + line.mean) ** 2
        λ, μ, empty = self.arrival_rate, self.service_rate, some_free * free.empty
        served, blocked = μ * serving, λ * all_busy * line.full
        lost, unused = abandoned + blocked, μ * some_free * free.idle  # what the throughput lacks of λ, and of cμ
        measures = with_customer_measures(
            mean_in_system=serving + waiting,
            var_in_system=variance,
            prob_empty=empty,
            prob_busy=part_of(1, some_free * free.occupied + all_busy, empty),
            mean_in_queue=waiting,
            throughput=xp.where(lost < unused, part_of(λ, served, lost), served),
            abandon_rate=part_of(λ, abandoned, served + blocked),
            utilization=serving / c,
            prob_wait=all_busy * line.not_full,
            prob_full=all_busy * line.full,
            service_level=_at_most_one(some_free + all_busy * line.timely),
            block_rate=blocked,
        )
        # As plain quotients, these two would lose their slopes in a tiny λ.
        measures["prob_served"] = shares(measures["throughput"], lost)[0]
        measures["mean_sojourn"] = measures["mean_wait"] + shares(served, abandoned)[0] / μ
        # Each level that holds mass adds a rounding.
        return Estimate(measures, epsilon(variance) * (16 + 1.5 * xp.sqrt(stop_gradient(variance))))

    def _time(self, time: CustomerTime, ask: Ask, at: Series, tol: Scalar) -> Answers:
        if not self._has_patience():
            return super()._time(time, ask, at, tol)
        from qjax.models.multi_server.impatient_times import impatient_time

        return impatient_time(self._impatient(), time, ask, at)

    def _survival(self, time: CustomerTime) -> Survival:
        queue = self._erlang()
        (some_free, _), (all_busy, line) = _halves(queue, waiting_line(queue))
        limited = self.capacity is not None or self.waiting_room is not None
        finding = some_free, all_busy * line.not_full, all_busy * line.empty * (queue.places > 0)
        return ErlangTime.of(queue, self.service_rate, finding, time, limited)

    def _dynamics(self) -> ErlangDynamics:
        if self._has_patience():
            raise ValueError(
                "a MultiServer with a patience has no transient or time_until, since its state is no Markov chain. For "
                "an exponential patience, write impatience_rate=1 / mean instead"
            )
        servers, capacity = self.servers.bound, math.inf if self.capacity is None else self.capacity.bound
        capacity = capacity if self.waiting_room is None else servers + self.waiting_room.bound
        return ErlangDynamics(self.arrival_rate, self.service_rate, self.impatience_rate, servers, capacity)

    def _kind_in_time(self, path: str) -> Kind:
        """It may close for a while."""
        return super()._kind_in_time("waiting_room" if path == "servers" else path)

    def _compile_seconds(self, method: str) -> float:
        servers = self.servers.bound if isinstance(self.servers, Padded) else self.servers
        return math.inf if self._has_patience() and servers <= WORTH_COMPILING else super()._compile_seconds(method)

    def _reason(self, method: str, error: float, remark: Remark) -> str:
        if self._has_patience() and not math.isfinite(error):
            return "the quadrature cannot resolve this patience: it is too long, too rough, or all but Deterministic"
        return super()._reason(method, error, remark)

    def _pmf(self, size: int) -> Series:
        """Outwards from the likeliest level, so that every factor is at most 1."""
        if self._has_patience():
            from qjax.models.multi_server.impatient_line import impatient_pmf

            return impatient_pmf(self._impatient(), size)
        queue = self._erlang()
        (some_free, free), (all_busy, line) = _halves(queue, waiting_line(queue))
        peak = xp.where(queue.mode < queue.c, some_free * free.peak, all_busy * line.peak)
        n = xp.arange(1, size, dtype=peak.dtype)[:, None]
        rising, departures = n <= queue.mode, queue.departures(n)
        up = xp.where(rising, 1, xp.where(n <= queue.c + queue.places, queue.a / departures, 0))
        down = xp.where(rising, departures / queue.a, 1)
        from_below = products(xp.concatenate([peak[None], up]))
        from_above = products(xp.concatenate([down, _down_from_the_mode(queue, size - 1)[None]]), reverse=True)
        return from_below * from_above


def _halves(queue: Erlang, line: Line) -> Halves:
    """The probability that a server is free, and that none is, each with the law of N in that case."""
    free = free_levels((queue.a, queue.c, queue.mode))
    some_free, all_busy = shares(queue.c * line.empty, queue.a * free.last)
    return (some_free, free), (all_busy, line)


def _at_most_one(share: Lanes) -> Lanes:
    """A probability that rounding may have taken above 1, brought back with the same derivatives."""
    return share - stop_gradient(xp.maximum(share - 1, 0))


def _down_from_the_mode(queue: Erlang, level: int) -> Lanes:
    """P(N = level) / P(N = mode) where the mode is the higher, and 1 elsewhere."""

    @by_forward_jacobian
    def ratio(queue: Erlang) -> Lanes:
        return iterate(
            lambda state: (state[0] - 1, state[1] * queue.departures(state[0]) / queue.a),
            (queue.mode, xp.ones_like(queue.a)),
            unfinished=lambda state: (state[0] > level) & (state[1] > 0),
            limit=2 * LONGEST_LINE,
        )[1]

    return ratio(queue)
