"""A discrete-time retrial queue with balking and early arrivals (Aboul-Hassan, Rabia and Kadry)."""

from typing import ClassVar, NamedTuple

from qjax.analysis.built_in import SolvedChain, own_methods, shortcut
from qjax.backend.arrays import epsilon, stop_gradient, xp
from qjax.backend.derivatives import by_forward_jacobian
from qjax.backend.loops import count_down
from qjax.backend.shapes import Lanes, Series
from qjax.core.distributions.counts import Counts, Geometric, TailSeries, largest, outcomes
from qjax.core.kinds import OpenProbability, PositiveProbability, Probability
from qjax.core.measures import COMMON_MEASURES, Estimate, Measures, variance, with_customer_measures
from qjax.core.record import about
from qjax.core.solvable import declares_method
from qjax.numerics import series
from qjax.numerics.matrices import total
from qjax.numerics.shares import shares
from qjax.numerics.taylor import Taylor
from qjax.rules.blocks.columns import SteadyState
from qjax.rules.chain.declaration import Moves, N
from qjax.rules.chain.discipline import Pool

MAX_FACTORS = 2**24  # about a second's work
ORDER = 8  # of the power series that stands for the factors near z = 0
AT_ONCE = 2  # factors in a step of the loop, whose own upkeep costs about as much as one


class _Product(NamedTuple):
    """R₀(z) ∝ Π G(rᵏz), the generating function of the orbit when the server is idle."""

    odds: Lanes  # p / (1 − p)
    joining: Lanes  # α₀p
    retry: Lanes  # 1 − r
    tails: TailSeries  # Σ P(S > j) yʲ
    factors: Lanes

    def slots(self, gap: Lanes) -> Taylor:
        """Σ P(S > j) yʲ at y = 1 − α₀p(1 − z), around z = 1 − `gap`."""
        a = self.joining
        return self.tails(Taylor(1 - a * gap, a), Taylor(a * gap, -a))

    def busy(self) -> Taylor:
        """P(1, z) / (p R₀(z)) around z = 1, with the paper's 0/0 cancelled."""
        slots = self.slots(xp.zeros_like(self.joining))
        return slots / (1 - self.joining * slots)

    def log_factor(self, z: Lanes, gap: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        """log G and its first two derivatives at z. G is 1 / (1 − x), where x has no negative coefficient."""
        joined = self.joining * self.slots(gap)
        top, bottom = self.odds * Taylor(z, 1) * joined, 1 - joined
        x = top / bottom
        slope = (top[1] * bottom[0] - top[0] * bottom[1]) / (bottom[0] * (bottom[0] - top[0]))  # one division, not two
        return -xp.log1p(-x[0]), slope, 2 * x[2] / (1 - x[0]) + slope**2


@by_forward_jacobian
def _first_factors(product: _Product) -> tuple[Lanes, ...]:
    """The z of the first factor that is left out, and what the others add to the three sums of `_log_sums`."""
    δ = product.retry

    def include(_step: Lanes, state: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
        gap, z, log, first, second = state
        for _ in range(AT_ONCE):
            value, slope, curve = product.log_factor(z, gap)
            gap, z, log, first, second = gap + δ * z, z - δ * z, log + value, first + z * slope, second + z**2 * curve
        return gap, z, log, first, second

    zero = 0 * product.factors
    return count_down(include, (zero, zero + 1, zero, zero, zero), xp.ceil(product.factors / AT_ONCE))[1:]


def _log_sums(product: _Product, busy: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """log(R₀(1) / R₀(0)), and the first two derivatives of log R₀ at 1. `busy` is the series of `product.busy`.

    Over the factors that are left out, each power in the series of log G has a geometric sum.
    """
    z, log, first, second = _first_factors(product)
    x = [xp.zeros_like(z), *(product.odds * product.joining * term for term in list(busy)[:-1])]
    slopes = series.divided_terms([n * term for n, term in enumerate(x)], x)  # z (log G)′
    power, someone_retries = xp.ones_like(z), xp.zeros_like(z)
    for n in range(1, len(x)):  # written out: the loops of `series.geometric` and `accumulate` slow a sweep
        power, someone_retries = power * z, product.retry + (1 - product.retry) * someone_retries
        term = slopes[n] * power / someone_retries
        log, first, second = log + term / n, first + term, second + (n - 1) * term
    return log, first, second


def _some_of(n: N, chance: Lanes) -> Lanes:
    """1 − (1 − chance)ⁿ, with its digits where the chance is small, and its slope where it is 1."""
    small = chance < 0.5
    return xp.where(small, -xp.expm1(n * xp.log1p(-xp.where(small, chance, 0))), 1 - (1 - chance) ** n)


class SlottedRetrial(SolvedChain):
    """A Geo/G/1 retrial queue. Rates are per slot, times are in slots, and N is counted at slot boundaries.

    An arrival that finds the server busy joins the orbit or leaves. Each customer in orbit retries on its own.

    Args:
        arrival_prob: p, in a slot.
        join_prob: α₀, that an arrival who finds the server busy joins the orbit.
        retry_prob: 1 − r, of each customer in orbit, in a slot.
        service: the law of the slots that a service takes.

    >>> import qjax
    >>> queue = qjax.models.SlottedRetrial(0.3, 0.7, 0.4, service=[0.2, 0.5, 0.3])
    >>> round(float(queue.solve().mean_in_system), 6)
    1.844357
    """

    arrival_prob: OpenProbability = about("p", "a customer arrives in a slot")
    join_prob: Probability = about("α₀", "an arrival that finds the server busy joins the orbit")
    retry_prob: PositiveProbability = about("1−r", "an orbiting customer retries in a slot")
    service: Counts = about("s", "slots that a service takes")

    discrete_time = True
    leavers: ClassVar[dict[str, Pool]] = {"served": "in_service"}
    order, arrivals_overtake = "random", True
    methods = own_methods("product", "balance")
    stability = "α₀ p E[S] < 1 − p, where S is the length of a service"
    _caps: ClassVar[dict[str, str]] = {"product": f"the product needs more factors than the cap, {MAX_FACTORS:,}"}
    measures: ClassVar[dict[str, str]] = COMMON_MEASURES | {"mean_in_orbit": "mean size of the orbit"}

    @property
    def phases(self) -> range:  # type: ignore[override]
        """The slots of service that are left. A geometric service is memoryless, so 1 stands for them all."""
        return range(largest(self.service) + 1)

    def transitions(self, n: N, left: int) -> Moves:
        p, memoryless = self.arrival_prob, isinstance(self.service, Geometric)
        if left:
            ending = 1 / self.service.mean if memoryless else 1.0
            for orbit, chance in (n + 1, self.join_prob * p), (n, 1 - self.join_prob * p):
                yield orbit, left - 1, chance * ending, "served" if left == 1 else None
                yield orbit, left, chance * (1 - ending)
            return
        for slots, chance in [(1, 1.0)] if memoryless else outcomes(self.service):
            yield n, slots, p * chance
            if n > 0:
                yield n - 1, slots, (1 - p) * chance * _some_of(n, self.retry_prob)

    def in_system(self, n: N, left: int) -> N:
        return n + (left > 0)

    def in_service(self, n: N, left: int) -> N:
        return int(left > 0)

    def _measure(self, state: SteadyState) -> Measures:
        busy = total(share for left, share in state.share.items() if left)
        return with_customer_measures(
            **state.size,
            prob_busy=busy,
            mean_in_queue=state.mean_level,
            throughput=state.flow["served"],
            balk_rate=self.arrival_prob * (1 - self.join_prob) * busy,
            mean_in_orbit=state.mean_level,
        )

    @shortcut
    def _load(self) -> Lanes:
        return self.join_prob * self.arrival_prob * self.service.expectation() / (1 - self.arrival_prob)

    def _product(self) -> _Product:
        """The product, with factors until z ** ORDER is lost in rounding; NaN past `MAX_FACTORS`."""
        p, δ = self.arrival_prob, self.retry_prob
        factors = xp.floor(xp.log(epsilon(p)) / ORDER / xp.log1p(-stop_gradient(δ))) + 1
        factors = xp.where(factors <= MAX_FACTORS, factors, xp.nan)
        return _Product(p / (1 - p), self.join_prob * p, δ, self.service.tail_series(1), factors)

    def _busy_series(self, size: int) -> Lanes:
        """The first `size` coefficients of P(1, z) / (p R₀(z))."""
        joining = self.join_prob * self.arrival_prob
        slots = self.service.thinned_tails(joining, size)
        return series.divide_by_complement(slots, joining * slots)

    @declares_method("product")
    def _by_product(self) -> Estimate:
        """N is the orbit of an idle server plus an independent term with generating function ∝ 1 + z P(1, z)/R₀(z)."""
        p, slots, product = self.arrival_prob, self.service.expectation(), self._product()
        log_ratio, first, second = _log_sums(product, self._busy_series(ORDER))
        serving = p * product.busy()
        idle, busy = shares(xp.ones_like(p), serving[0])
        joined, pairs = serving[1] * idle, serving[2] * idle
        orbit = first + joined
        measures = with_customer_measures(
            mean_in_system=orbit + busy,
            var_in_system=first + second + variance(joined, pairs) + idle * (busy + 2 * joined),
            prob_empty=idle * xp.exp(-log_ratio),
            prob_busy=busy,
            mean_in_queue=orbit,
            throughput=busy / slots,
            balk_rate=p * (1 - self.join_prob) * busy,
            mean_in_orbit=orbit,
        )
        # As quotients, these two would lose their slopes in a tiny p.
        measures |= {
            "mean_sojourn": measures["mean_wait"] + slots,
            "prob_served": self.join_prob + (1 - self.join_prob) * idle,
        }
        # A polynomial tail series gathers a rounding for each slot. A geometric one is in closed form.
        amplified = (3 + (2 if isinstance(self.service, Geometric) else xp.sqrt(slots))) / (1 - self._load())
        return Estimate(measures, epsilon(p) * (8 + 2 * xp.sqrt(product.factors) + amplified))

    @shortcut
    def _pmf(self, size: int) -> Series:
        """The coefficients of R₀, from R₀(z)(1 − x(z)) = R₀(rz), times those of the independent term."""
        p, product, busy = self.arrival_prob, self._product(), self._busy_series(size)
        someone_retries = series.accumulate(xp.broadcast_to(product.retry, busy.shape), 1 - product.retry)
        log_empty = -xp.log1p(p * product.busy()[0]) - _log_sums(product, self._busy_series(ORDER))[0]
        idle = series.renewal(product.odds * product.joining * busy, someone_retries, log_empty)
        return series.multiply(idle, series.shifted(p * busy, 1.0))
