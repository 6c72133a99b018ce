"""An M/M/1 queue whose customers lose patience during working vacations (Yue, Yue and Xu)."""

import itertools
import math
import operator
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import jax

from qjax.analysis.built_in import SolvedChain, own_methods, shortcut
from qjax.backend.arrays import epsilon, stop_gradient, xp
from qjax.backend.derivatives import by_forward_jacobian
from qjax.backend.loops import count_down, iterate, scan
from qjax.backend.shapes import Lanes, Real, Series
from qjax.core.customer_times import CustomerTime
from qjax.core.kinds import PositiveRate, Rate
from qjax.core.measures import COMMON_MEASURES, Estimate, Measures, with_customer_measures
from qjax.core.record import about
from qjax.core.solvable import declares_method
from qjax.core.survival import Survival, Transformed
from qjax.numerics import series
from qjax.numerics.laplace import Nodes
from qjax.numerics.quadrature import kummer_moments
from qjax.numerics.shares import part_of
from qjax.numerics.taylor import Taylor
from qjax.rules.blocks.columns import SteadyState
from qjax.rules.chain.declaration import Moves, N, expectation
from qjax.rules.chain.discipline import Pool

MAX_DEPTH = 2**22  # levels; a fraction of a second when compiled


class _Vacation(NamedTuple):
    """The queue during a vacation: a birth-death process that ends at rate γ. Its rates are in a common unit."""

    λ: Lanes
    μ: Lanes
    γ: Lanes
    ξ: Lanes
    μ_b: Lanes  # of the normal period that follows

    def depth(self) -> Lanes:
        """A level with a negligible share of the moments above it, or NaN if there is none up to `MAX_DEPTH`.

        With the rates frozen at level n the tail would fall by a factor τ a level. Above n it falls at least as fast.
        It must fall until n² times it is lost in rounding. The logarithms of both are bounded by rational functions,
        which are far quicker.
        """
        λ, μ, γ, ξ, _ = stop_gradient(self)

        def descend(state: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
            n, to_fall = state
            leaving, stride = μ + (n + 2) * ξ, 8 + xp.floor(n / 4)
            over_τ = λ + γ + leaving + xp.sqrt((λ - leaving) ** 2 + γ * (γ + 2 * (λ + leaving)))  # times 2λ
            rate = 3 * (over_τ**2 - 4 * λ**2) / (over_τ**2 + 8 * λ * over_τ + 4 * λ**2)  # at most −log τ
            growth = stride * (6 * n + 6 + stride) / ((n + 1) * (3 * n + 3 + 2 * stride))  # at least that of log n²
            return n + stride, to_fall + growth - stride * rate

        def unfinished(state: tuple[Lanes, Lanes]) -> Lanes:
            n, to_fall = state
            return (to_fall > 0) & (n <= MAX_DEPTH)

        n, _ = iterate(descend, (0 * λ, 0 * λ - math.log(epsilon(λ))), unfinished=unfinished, limit=200)
        return xp.where(n <= MAX_DEPTH, n + 2, xp.nan)

    def ratio(self, n: Lanes, above: Lanes) -> Lanes:
        """P₀ₙ / P₀,ₙ₋₁, given the mass above n over P₀ₙ."""
        return self.λ / (self.μ + n * self.ξ + self.γ * (1 + above))


class _Sums(NamedTuple):
    """Sums over the levels of a vacation, in units of P₀₀."""

    binomial: tuple[Lanes, ...]  # Cⱼ = Σ C(n−1, j−1) P₀ₙ for j = 1 to 4
    scatter: Lanes  # Σ (n − m)² P₀ₙ over n ≥ 1, about the mean m of those levels
    served: Lanes  # Σ P₀ₖ tₖ, where tₖ = E[sojourn; served | finds k]


@by_forward_jacobian
def _sum_backwards(point: tuple[_Vacation, Lanes]) -> _Sums:
    """The sums, from a depth down. Each level joins those above it as one more part of a mixture, which only adds.

    tₖ and P(served) obey forward recursions in k. Their transposes, u and v, run backwards with everything else.
    """
    vacation, depth = point
    _, μ, γ, ξ, μ_b = vacation

    def step(n: Lanes, state: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
        c1, c2, c3, c4, scatter, u, v, served = state
        t, ahead = vacation.ratio(n, c1), μ + n * ξ
        u = (1 + ahead * t * u) / (γ + ahead)
        v = (u + ahead * t * v) / (γ + ahead)
        rise = 1 + c2 / xp.where(c1 > 0, c1, 1)  # from n to the mean of the levels above it
        scatter = t * (scatter + rise**2 * c1 / (1 + c1))
        return t * (1 + c1), t * (c1 + c2), t * (c2 + c3), t * (c3 + c4), scatter, u, v, v + n * u / μ_b + t * served

    *binomial, scatter, _, v, served = count_down(step, (0 * depth,) * 8, depth)
    return _Sums(tuple(binomial), scatter, γ * served + μ * v)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Time(Transformed):
    """A wait or a sojourn. With k ahead, its transform in a normal period is a power of that of one service.

    In a vacation it is fₖ = (γ · that power + (μ + kξ) fₖ₋₁ + ξ) / (γ + μ + (k + 1)ξ + s), without the last ξ for those
    who are served. As in `_sum_backwards`, the transpose of that recursion runs down the levels.
    """

    vacation: _Vacation
    depth: Lanes
    unit: Lanes
    delayed: Lanes  # the sum at s = 0
    time: CustomerTime = field(metadata={"static": True})

    def positive(self) -> Lanes:
        return self.delayed / (self.delayed + self._at_the_head()) if self.time.event == "wait" else 0 * self.unit + 1

    def transform(self, s: Nodes) -> Nodes:
        return self.summed(s / self.unit) / self.delayed

    def onset(self) -> Lanes:
        """The limit of s times the transform, which subtracts nothing, and so keeps its digits however large s is."""
        s = stop_gradient(sum(self.vacation) + self.depth * self.vacation.ξ) / epsilon(self.unit)
        return self.positive() * self.unit * s * self.summed(s) / self.delayed

    def _at_the_head(self) -> Real:
        """The probability of being counted, for one who reaches the server during a vacation."""
        _, μ, γ, ξ, _ = self.vacation
        return (γ + μ) / (γ + μ + ξ) if self.time.of == "served" else 1.0

    def summed(self, s: Nodes) -> Nodes:
        """Over the arrivals whose time is above 0, in units of P₀₀."""
        λ, μ, γ, ξ, μ_b = self.vacation
        service, normal = μ_b / (μ_b + s), (μ_b + s) / (μ_b * (μ_b - λ + s))
        lost = ξ * (self.time.of == "joined")

        def step(k: Lanes, state: tuple[Nodes, ...]) -> tuple[Nodes, ...]:
            above, inflow, woken, visits = state
            t, u = self.vacation.ratio(k, above), (1 + inflow) / (γ + μ + (k + 1) * ξ + s)
            woken = service * (u + (1 + above) * normal + woken)
            return t * (1 + above), t * (μ + k * ξ) * u, t * woken, t * (u + visits)

        zero = 0 * stop_gradient(service)
        _, inflow, woken, visits = count_down(step, (0 * self.depth, zero, zero, zero), self.depth)
        if self.time.event == "wait":
            return γ * woken + lost * visits + inflow * self._at_the_head()
        u = (1 + inflow) / (γ + μ + ξ + s)
        return γ * service * (woken + u) + lost * (visits + u) + μ * u


class ImpatientVacation(SolvedChain):
    """A single server that takes working vacations whenever the system empties.

    During a vacation it serves at another rate, and every customer present may give up.

    Args:
        arrival_rate: λ.
        service_rate: μ_b, in normal periods.
        vacation_service_rate: μ_v.
        vacation_end_rate: γ. Another vacation follows if the system is empty.
        impatience_rate: ξ, of each customer during a vacation, the one in service too.

    >>> import qjax
    >>> queue = qjax.models.ImpatientVacation(4, 5, 2, vacation_end_rate=2, impatience_rate=0.5)
    >>> round(float(queue.solve().mean_in_system), 6)
    4.52672
    """

    arrival_rate: PositiveRate = about("λ", "Poisson arrivals")
    service_rate: PositiveRate = about("μ_b", "service in normal periods")
    vacation_service_rate: Rate = about("μ_v", "service during a vacation")
    vacation_end_rate: PositiveRate = about("γ", "end of a vacation; another follows if the system is empty")
    impatience_rate: Rate = about("ξ", "each customer, the one in service too, gives up during a vacation")

    phases = ("vacation", "normal")
    leavers: ClassVar[dict[str, Pool]] = {"served": "in_service", "gave_up": "anyone"}
    methods = own_methods("balance", "quadrature")
    stability = "λ < μ_b"
    _caps: ClassVar[dict[str, str]] = {
        "balance": f"a vacation's queue reaches the cap on the depth, {MAX_DEPTH:,} levels"
    }
    measures: ClassVar[dict[str, str]] = COMMON_MEASURES | {
        "prob_vacation": "probability that the server is on vacation",
        "mean_in_vacation": "E[N; on vacation], the paper's E[L₀]",
        "mean_in_normal": "E[N; normal period], the paper's E[L₁]",
        "mean_sojourn_served": "mean time present of a customer who is served",
    }

    def transitions(self, n: N, phase: str) -> Moves:
        yield n + 1, phase, self.arrival_rate
        if n > 0 and phase == "vacation":
            yield n - 1, phase, self.vacation_service_rate, "served"
            yield n - 1, phase, n * self.impatience_rate, "gave_up"
            yield n, "normal", self.vacation_end_rate
        elif n > 0:
            yield n - 1, "vacation" if n == 1 else phase, self.service_rate, "served"

    def in_service(self, n: N, phase: str) -> N:
        return min(n, 1)

    @expectation
    def _on_vacation(self, n: N, phase: str) -> N:
        return n * (phase == "vacation")

    @expectation
    def _busy(self, n: N, phase: str) -> N:
        return n > 0

    @expectation
    def _in_normal(self, n: N, phase: str) -> N:
        return n * (phase == "normal")

    @expectation
    def _waiting(self, n: N, phase: str) -> N:
        return max(n - 1, 0)

    def _measure(self, state: SteadyState) -> Measures:
        """All but `mean_sojourn_served`, which is no average over states."""
        return with_customer_measures(
            **state.size,
            prob_busy=state.expected["_busy"],
            mean_in_queue=state.expected["_waiting"],
            throughput=state.flow["served"],
            abandon_rate=state.flow["gave_up"],
            prob_vacation=state.share["vacation"],
            mean_in_vacation=state.expected["_on_vacation"],
            mean_in_normal=state.expected["_in_normal"],
        )

    @shortcut
    def _load(self) -> Lanes:
        return self.arrival_rate / self.service_rate

    def _unit(self) -> Lanes:
        """Of rates. It is held constant, or a slope in μ_b would be the sum of those in all the other rates."""
        return stop_gradient(self.service_rate)

    def _vacation(self) -> _Vacation:
        rates = self.arrival_rate, self.vacation_service_rate, self.vacation_end_rate, self.impatience_rate
        return _Vacation(*(rate / self._unit() for rate in (*rates, self.service_rate)))

    @shortcut
    def _by_balance(self) -> Estimate:
        """Only the vacation needs cutting off, and it has one phase: the general solver's recursion, done by hand."""
        vacation = self._vacation()
        sums = _sum_backwards((vacation, vacation.depth()))
        c1, c2, *_ = sums.binomial
        # Each level that holds mass adds a rounding.
        return self._from_sums(sums, epsilon(c1) * (8 + 2 * c2 / c1))

    @declares_method("quadrature")
    def _by_quadrature(self) -> Estimate:
        """k₁ and k₂ are moments of one Kummer density, and so, integrating by parts, is every Cⱼ."""
        λ, μ, γ, ξ, _ = vacation = self._vacation()
        moments, error = kummer_moments(λ / ξ, μ / ξ + 1, γ / ξ, 4)
        factors = itertools.accumulate((λ / (γ + j * ξ) for j in range(4)), operator.mul)
        sums = _sum_backwards((vacation, vacation.depth()))._replace(
            binomial=tuple(map(operator.mul, factors, moments))
        )
        # As ξ nears 0 the integrals cease to exist, and their slope in ξ is lost in rounding.
        exists = (ξ > epsilon(ξ) ** 0.5 * (λ + μ + γ)) & xp.isfinite(sums.served)
        return self._from_sums(sums, xp.where(exists, error, xp.inf))

    def _from_sums(self, sums: _Sums, error: Lanes) -> Estimate:
        λ, _, γ, _, μ_b = self._vacation()
        c1, c2, c3, c4 = sums.binomial
        slack = (self.service_rate - self.arrival_rate) / self._unit()
        # Generating functions of N − 1 over P₀₀, expanded at 1. The second is (15).
        slow = Taylor(c1, c2, c3)
        normal = γ * Taylor(c1 + c2, c2 + c3, c3 + c4) / Taylor(slack, -λ)

        empty = 1 / (1 + slow[0] + normal[0])
        slow, normal = slow * empty, normal * empty
        busy, waiting, _ = slow + normal
        mean, in_vacation, in_normal = busy + waiting, slow[0] + slow[1], normal[0] + normal[1]
        served = self.service_rate * normal[0] + self.vacation_service_rate * slow[0]
        gave_up = self.impatience_rate * in_vacation

        # E[(N − mean)²], in parts. A vacation's levels may be bunched far from 0; those of normal periods never are.
        excess = waiting - empty  # mean − 1
        of_vacation = sums.scatter * empty + slow[0] * (c2 / c1 - excess) ** 2
        of_normal = 2 * normal[2] + (1 - 2 * excess) * normal[1] + excess**2 * normal[0]
        time_served = ((in_normal + normal[0]) / μ_b + sums.served * empty) * λ
        measures = with_customer_measures(
            mean_in_system=mean,
            var_in_system=empty * mean**2 + of_vacation + of_normal,
            prob_empty=empty,
            prob_busy=part_of(1, busy, empty),
            mean_in_queue=waiting,
            throughput=part_of(self.arrival_rate, served, gave_up),
            abandon_rate=part_of(self.arrival_rate, gave_up, served),
            prob_vacation=part_of(1, empty + slow[0], normal[0]),
            mean_in_vacation=in_vacation,
            mean_in_normal=in_normal,
            mean_sojourn_served=time_served / served,
        )
        return Estimate(measures, error + epsilon(λ) * (8 + 1 / slack))

    @shortcut
    def _survival(self, time: CustomerTime) -> Survival:
        vacation = self._vacation()
        law = _Time(vacation, vacation.depth(), self._unit(), self._unit(), time)
        return replace(law, delayed=law.summed(0 * law.unit))

    @shortcut
    def _pmf(self, size: int) -> Series:
        vacation = self._vacation()

        def step(above: Lanes, n: Lanes) -> tuple[Lanes, tuple[Lanes, Lanes]]:
            t = vacation.ratio(n, above)
            return t * (1 + above), (t, 1 + above)

        @by_forward_jacobian
        def mass_above(point: tuple[_Vacation, Lanes]) -> Lanes:
            vacation, depth = point
            return count_down(lambda n, above: vacation.ratio(n, above) * (1 + above), 0 * depth, size + depth, size)

        levels = xp.arange(1, size + 1, dtype=vacation.λ.dtype)
        ratios, from_here = scan(step, mass_above((vacation, vacation.depth())), levels, reverse=True)[1]
        empty = self._by_balance().measures["prob_empty"]
        slow = scan(lambda p, t: (p * t,) * 2, empty, ratios)[1]
        normal = series.accumulate(vacation.γ / vacation.μ_b * slow * from_here, self._load())
        return series.shifted(slow + normal, empty)
