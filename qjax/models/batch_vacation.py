"""A queue with batch arrivals, in which customers balk and renege during vacations (Madan)."""

from typing import ClassVar, NamedTuple

from qjax.analysis.built_in import SolvedChain, own_methods, shortcut
from qjax.backend.arrays import epsilon, xp
from qjax.backend.derivatives import jvp
from qjax.backend.shapes import Lanes, Series
from qjax.core.distributions.counts import Counts, Geometric, outcomes
from qjax.core.kinds import PositiveRate, Probability, Rate
from qjax.core.measures import COMMON_MEASURES, Estimate, Measures, variance, with_customer_measures
from qjax.core.record import about
from qjax.core.solvable import declares_method
from qjax.numerics import series
from qjax.numerics.roots import positive_root
from qjax.numerics.shares import part_of, shares
from qjax.rules.blocks.columns import SteadyState
from qjax.rules.chain.declaration import Moves, N, expectation
from qjax.rules.chain.discipline import Pool


class _Root(NamedTuple):
    """The root z of the denominator, and what it fixes. Pairs are (server present, on vacation), on the first axis."""

    z: Lanes
    gap: Lanes  # 1 − z
    exits: Lanes  # the shares of the two ways in which the system empties: by service, by reneging
    reneging_share: Lanes  # the second of those over α, which stays finite at α = 0
    drift: Lanes  # the denominator at z = 1
    empty: Lanes  # a₀ and v₀
    error: Lanes


class BatchVacation(SolvedChain):
    """A single server that may leave at any time, fed by batches.

    During a vacation an arriving batch may balk, and waiting customers renege one at a time.

    Args:
        arrival_rate: λ, of batches.
        service_rate: μ, for one customer.
        vacation_start_rate: α, whether the server is busy or idle.
        vacation_end_rate: β.
        join_prob: π, that a batch which arrives during a vacation joins, whole.
        renege_rate: r, at which customers leave during a vacation, in total and not per customer.
        batch: the law of a batch's size.

    >>> import qjax
    >>> queue = qjax.models.BatchVacation(1, 3, 0.5, 2, 0.6, 0.4, batch=[0.5, 0.3, 0.2])
    >>> round(float(queue.solve().mean_in_system), 6)
    2.735897
    """

    arrival_rate: PositiveRate = about("λ", "Poisson arrivals of batches")
    service_rate: PositiveRate = about("μ", "service of one customer")
    vacation_start_rate: Rate = about("α", "start of a vacation, whether the server is busy or idle")
    vacation_end_rate: PositiveRate = about("β", "end of a vacation")
    join_prob: Probability = about("π", "a batch that arrives during a vacation joins, whole")
    renege_rate: Rate = about("r", "customers leave during a vacation, in total and not per customer")
    batch: Counts = about("c", "size of a batch", default=(1.0,))

    leavers: ClassVar[dict[str, Pool]] = {"served": "in_service", "reneged": "first"}
    _compiles_in = 1.5
    methods = own_methods("roots", "balance")
    stability = "λE[X](β + απ) < βμ + αr, where X is the size of a batch"
    measures: ClassVar[dict[str, str]] = COMMON_MEASURES | {
        "prob_vacation": "probability that the server is on vacation",
        "prob_idle": "probability that the server is present and nobody is there",
    }

    @property
    def phases(self) -> tuple[str, ...]:  # type: ignore[override]
        """A geometric batch comes in one customer at a time, through a vanishing state."""
        return ("present", "away", *["present, more to come", "away, more to come"] * isinstance(self.batch, Geometric))

    def transitions(self, n: N, phase: str) -> Moves:
        server = phase.partition(",")[0]
        joining = 1.0 if phase != server else self.arrival_rate * (self.join_prob if server == "away" else 1)
        if isinstance(self.batch, Geometric):
            yield n + 1, server, joining / self.batch.mean
            yield n + 1, f"{server}, more to come", joining * (self.batch.mean - 1) / self.batch.mean
        else:
            yield from ((n + size, server, joining * chance) for size, chance in outcomes(self.batch))

        if phase == "present":
            yield n, "away", self.vacation_start_rate
            if n > 0:
                yield n - 1, phase, self.service_rate, "served"
        elif phase == "away":
            yield n, "present", self.vacation_end_rate
            if n > 0:
                yield n - 1, phase, self.renege_rate, "reneged"

    def in_service(self, n: N, phase: str) -> N:
        return min(n, 1) if phase == "present" else 0

    def _settles_in(self, phase: str) -> str:
        return phase.partition(",")[0]

    def _vanishes(self, phase: str) -> bool:
        return phase.endswith("more to come")

    @expectation
    def _idle(self, n: N, phase: str) -> N:
        return phase == "present" and n == 0

    @expectation
    def _waiting(self, n: N, phase: str) -> N:
        return max(n - 1, 0) if phase == "present" else n

    def _measure(self, state: SteadyState) -> Measures:
        return with_customer_measures(
            **state.size,
            prob_busy=state.flow["served"] / self.service_rate,
            mean_in_queue=state.expected["_waiting"],
            throughput=state.flow["served"],
            balk_rate=self.arrival_rate * self.batch.expectation() * (1 - self.join_prob) * state.share["away"],
            abandon_rate=state.flow["reneged"],
            prob_vacation=state.share["away"],
            prob_idle=state.expected["_idle"],
        )

    def _rates(self) -> tuple[Lanes, ...]:
        """λ, λπ, α, β and r, in units of μ."""
        λ, π = self.arrival_rate, self.join_prob
        rates = λ, λ * π, self.vacation_start_rate, self.vacation_end_rate, self.renege_rate
        return tuple(rate / self.service_rate for rate in rates)

    @shortcut
    def _load(self) -> Lanes:
        λ, π, μ = self.arrival_rate, self.join_prob, self.service_rate
        away = self.vacation_start_rate / self.vacation_end_rate
        return λ * self.batch.expectation() * (1 + away * π) / (μ + away * self.renege_rate)

    def _root(self) -> _Root:
        """Solve k₁k₂ = αβz² for w, where z / (1 − z) = rw: unlike z, w has a limit as r goes to 0.

        The equation becomes αrw/m₁ + βw/m₂ = 1, and its two terms are the shares of the ways to empty.
        """
        λ, λπ, α, β, r = self._rates()
        tail = self.batch.tail_series(1)

        def margins(w: Lanes) -> tuple[Lanes, Lanes]:
            gap = 1 / (1 + r * w)
            arriving = w * gap * tail(r * w * gap, gap)
            return 1 - λ * r * arriving, 1 - λπ * arriving

        def denominator(w: Lanes) -> Lanes:
            m1, m2 = margins(w)
            return w * (α * r * m2 + β * m1) - m1 * m2

        least = 1 / (β + λπ + (α + λ) * r)
        w = positive_root(denominator, least / 2, 2 / (β + α * r), start=least)
        (m1, m2), (slope1, slope2) = jvp(margins, w, w)
        gap = 1 / (1 + r * w)

        # A margin may have lost its digits. Take the share whose margin is sounder, and the other as what is left.
        first = α * r * m2**2 <= β * m1**2
        margin, slope = xp.where(first, m1, m2), xp.where(first, slope1, slope2)
        share = xp.where(first, α * r, β) * w / margin
        reneging_share = xp.where(first, w / margin, (1 - share) / xp.where(first, 1, α * r))
        exits = xp.stack([xp.where(first, 1 - share, share), α * r * reneging_share])

        load = self._load()
        drift = (β + α * r) * (1 - load)
        empty = drift / (α + β) * xp.stack([exits[0], α * reneging_share])

        # In units of rounding: the error of a margin, which includes that of z in the tail series; of w; of the share.
        z = r * w * gap
        height, rise = jvp(lambda z: tail(z, gap), z, z)
        noise = 1 + rise / height
        root_error = noise * (α * r * w + β * w + abs(m1) + abs(m2)) / jvp(denominator, w, w)[1]
        share_error = (noise + (margin - slope) * root_error) / margin
        error = 8 + 3 / (1 - load) + 2 * share_error / abs(1 - share)
        return _Root(z, gap, exits, reneging_share, drift, empty, epsilon(w) * error)

    @declares_method("roots")
    def _by_roots(self) -> Estimate:
        """Moments of (8) and (9), with the root divided out of numerator and denominator so that nothing cancels."""
        λ, λπ, α, β, r = self._rates()
        z, gap, exits, reneging_share, drift, empty, error = self._root()
        d = {k: self.batch.tail_series(k)(z, gap) for k in (1, 2, 3, 4)}

        def lifted(weights: Lanes, k: int) -> Lanes:
            """What batches arriving to these weights add to the levels above, k − 1 times differentiated."""
            arrivals = weights * xp.stack([λ, λπ])
            return arrivals * d[k] + xp.sum(arrivals, axis=0) * gap * d[k + 1] * exits

        spread = gap * (d[1] + d[2])
        leave, back = α + λ * exits[1] * spread, β + λπ * exits[0] * spread
        present = (α * back + drift * exits[0]) / β
        away = β + (β * λ * spread + drift) * r * reneging_share

        def stay(inflow: Lanes) -> Lanes:
            return (
                xp.stack([inflow[0] * away + inflow[1] * back, inflow[0] * leave + inflow[1] * present]) * gap / drift
            )

        # Over the states with N ≥ 1: the probability, E[N − 1] and E[C(N − 1, 2)].
        some = stay(lifted(empty, 1))
        behind = stay(lifted(empty + some, 2) + lifted(some, 1))
        pairs = stay(lifted(empty + some, 3) + lifted(some + behind, 2) + lifted(behind, 1))

        mean, prob_empty = xp.sum(some + behind, axis=0), empty[0] + empty[1]
        on_vacation, at_work = shares(self.vacation_start_rate, self.vacation_end_rate)
        offered = self.arrival_rate * self.batch.expectation()
        joining, busy = offered * (at_work + self.join_prob * on_vacation), part_of(at_work, some[0], empty[0])
        served, reneged = self.service_rate * busy, self.renege_rate * part_of(on_vacation, some[1], empty[1])
        measures = with_customer_measures(
            mean_in_system=mean,
            var_in_system=variance(mean, xp.sum(behind + pairs, axis=0)),
            prob_empty=part_of(1, prob_empty, some[0] + some[1]),
            prob_busy=busy,
            mean_in_queue=behind[0] + behind[1] + some[1],
            throughput=part_of(joining, served, reneged),
            balk_rate=offered * (1 - self.join_prob) * on_vacation,
            abandon_rate=part_of(joining, reneged, served),
            prob_vacation=on_vacation,
            prob_idle=part_of(at_work, empty[0], some[0]),
        )
        return Estimate(measures, error + xp.abs(xp.sum(empty + some, axis=0) - 1))

    @shortcut
    def _pmf(self, size: int) -> Series:
        """Ramaswami's recursion, in which the root gives the first-passage matrix."""
        λ, λπ, α, β, r = self._rates()
        z, gap, exits, _, _, empty, _ = self._root()
        exactly, beyond = self.batch.overshoots(z, gap, size)
        mixing = gap * self.batch.tail_series(1)(z, gap)
        leave, back = α + λ * exits[1] * mixing, β + λπ * exits[0] * mixing

        def following(below: Lanes) -> Lanes:
            arrivals = below * xp.stack([λ, λπ])
            overshooting = xp.sum(xp.sum(arrivals * beyond[:, None], axis=0), axis=0)
            a, v = xp.sum(arrivals * exactly[:, None], axis=0) + overshooting * gap * exits
            return xp.stack([a * (r + back) + v * back, a * leave + v * (1 + leave)]) / (r + back + r * leave)

        return xp.sum(series.unfold(following, empty, memory=len(exactly), size=size), axis=1)
