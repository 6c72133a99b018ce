"""An M/M/1 retrial queue with ordinary and working vacations (Xu, Li, Li and Xu)."""

from typing import ClassVar, Literal

from qjax.analysis.built_in import BuiltInChain, own_methods
from qjax.backend.arrays import epsilon, xp
from qjax.core.kinds import PositiveRate, Probability, Rate
from qjax.core.measures import COMMON_MEASURES, Estimate, Measures, variance, with_customer_measures
from qjax.core.record import about
from qjax.core.solvable import declares_method
from qjax.markov.qbd.cyclic_reduction import MAX_PLAIN_STEPS
from qjax.numerics.matrices import total
from qjax.numerics.shares import part_of
from qjax.numerics.taylor import Taylor
from qjax.rules.blocks.columns import SteadyState
from qjax.rules.chain.declaration import Moves, N
from qjax.rules.chain.discipline import Pool


class RetrialVacation(BuiltInChain):
    """A retrial queue whose server, on emptying it, takes an ordinary or a working vacation.

    Arrivals who cannot be served at once join an orbit, which retries at a constant rate. A retrial that finds the
    server busy may give up. The level of the chain is the size of the orbit.

    Args:
        arrival_rate: λ.
        service_rate: μ, in normal periods.
        vacation_service_rate: ν, during a working vacation.
        orbit_retrial_rate: α, of the orbit as a whole, whatever its size.
        give_up_prob: q, that a retrial which finds the server busy leaves.
        full_vacation_prob: p, that the vacation taken on emptying is an ordinary one.
        vacation_end_rate: θ, of an ordinary vacation.
        working_vacation_end_rate: η.
        give_up_when: whether retrials give up only in a `"working_vacation"`, or whenever the server is `"busy"`.

    >>> import qjax
    >>> queue = qjax.models.RetrialVacation(1, 2, 0.5, 2, 0.8, 0.2, 0.4, 0.8)
    >>> round(float(queue.solve().mean_in_system), 6)
    4.148952
    """

    arrival_rate: PositiveRate = about("λ", "Poisson arrivals")
    service_rate: PositiveRate = about("μ", "service in normal periods")
    vacation_service_rate: Rate = about("ν", "service during a working vacation")
    orbit_retrial_rate: PositiveRate = about("α", "retrials of the orbit as a whole, whatever its size")
    give_up_prob: Probability = about("q", "a retrial that finds the server busy leaves")
    full_vacation_prob: Probability = about("p", "the vacation taken on emptying is an ordinary one, not a working one")
    vacation_end_rate: PositiveRate = about("θ", "end of an ordinary vacation")
    working_vacation_end_rate: PositiveRate = about("η", "end of a working vacation")
    give_up_when: Literal["working_vacation", "busy"] = about(
        "", "retrials give up only in a working vacation, or whenever the server is busy", default="working_vacation"
    )

    phases = ("vacation", "slow_free", "slow_busy", "free", "busy")
    leavers: ClassVar[dict[str, Pool]] = {"served": "in_service", "gave_up": "first"}
    arrivals_overtake = True
    _compiles_in = 2.2
    methods = own_methods("qbd", "fixed_point", "closed_form", "balance")
    stability = 'λ(λ+α) < αμ; with give_up_when="busy", λ(λ+α) < αμ + qα(λ+α)'
    _caps: ClassVar[dict[str, str]] = {
        "fixed_point": f'the iteration met its cap of {MAX_PLAIN_STEPS:,} steps; try the method "qbd"'
    }
    measures: ClassVar[dict[str, str]] = COMMON_MEASURES | {
        "mean_in_orbit": "mean size of the orbit",
        "prob_vacation": "probability that the server is on an ordinary vacation",
        "prob_working_vacation": "probability that the server is on a working vacation",
    }

    def transitions(self, n: N, phase: str) -> Moves:
        if phase in ("slow_free", "free"):
            serving = "busy" if phase == "free" else "slow_busy"
            yield n, serving, self.arrival_rate
            if n > 0:
                yield n - 1, serving, self.orbit_retrial_rate
        else:
            yield n + 1, phase, self.arrival_rate

        if phase == "vacation":
            yield n, "free", self.vacation_end_rate
        elif phase == "slow_free":
            yield n, "free", self.working_vacation_end_rate
        elif phase == "slow_busy":
            yield n, "busy", self.working_vacation_end_rate
            yield n, "slow_free", self.vacation_service_rate, "served"
        elif phase == "busy" and n > 0:
            yield n, "free", self.service_rate, "served"
        elif phase == "busy":
            yield n, "vacation", self.full_vacation_prob * self.service_rate, "served"
            yield n, "slow_free", (1 - self.full_vacation_prob) * self.service_rate, "served"

        if n > 0 and (phase == "slow_busy" or (phase == "busy" and self.give_up_when == "busy")):
            yield n - 1, phase, self.give_up_prob * self.orbit_retrial_rate, "gave_up"

    def in_system(self, n: N, phase: str) -> N:
        return n + 1 if phase in ("slow_busy", "busy") else n

    def in_service(self, n: N, phase: str) -> N:
        return self.in_system(n, phase) - n

    def choose_method(self, method: str | None) -> str:
        if method == "closed_form" and self.give_up_when == "busy":
            raise ValueError('there is no closed form with give_up_when="busy"; use method="qbd"')
        return super().choose_method(method)

    def _measure(self, state: SteadyState) -> Measures:
        return with_customer_measures(
            **state.size,
            prob_busy=state.share["slow_busy"] + state.share["busy"],
            mean_in_queue=state.mean_level,
            throughput=state.flow["served"],
            abandon_rate=state.flow["gave_up"],
            mean_in_orbit=state.mean_level,
            prob_vacation=state.share["vacation"],
            prob_working_vacation=state.share["slow_free"] + state.share["slow_busy"],
        )

    @declares_method("closed_form")
    def _by_closed_form(self) -> Estimate:
        """Theorems 3.2 and 3.3 with r₃ corrected, as generating functions, so that equal eigenvalues do no harm."""
        μ, q, p = self.service_rate, self.give_up_prob, self.full_vacation_prob  # rates are in units of μ below
        λ, ν, α = self.arrival_rate / μ, self.vacation_service_rate / μ, self.orbit_retrial_rate / μ
        θ, η = self.vacation_end_rate / μ, self.working_vacation_end_rate / μ

        # 1 − r₃ is the positive root of a x² + b x − c, and 1 − r₁ is θ / (λ + θ).
        s = λ + η + α
        a, c = α * (ν / s + q), η * (1 + ν / s)
        b = λ + c - a
        root = xp.sqrt(b**2 + 4 * a * c)
        gap3 = xp.where(b > 0, 2 * c, root - b) / xp.where(b > 0, root + b, 2 * a)
        r1, r3, r8 = λ / (λ + θ), 2 * λ / (λ + c + a + root), λ / α
        r2, r5, r9 = ν * r3 / s, r8 * r1 * (λ + α + θ), r8 * (λ + α)
        r6 = η * (r2 + r3) / (α * gap3)
        r7 = r6 * (λ + α * r3) + η * r3

        # Level 0, with the weight of "busy" set to 1. `waking` is the rate at which "slow_busy" is left for good.
        waking = η + c * r3 / gap3
        π0, π1 = p / (λ + θ), (1 - p) / (η + λ * waking / (ν + waking))
        π2, π3, π4 = λ * π1 / (ν + waking), (θ * π0 + η * π1) / λ, xp.ones_like(λ)

        # Generating functions of the levels from 0 (g) and from 1 (above), expanded at z = 1.
        g0, g2 = π0 / Taylor(θ / (λ + θ), -r1), π2 / Taylor(gap3, -r3)
        above4 = (r5 * g0 + r7 * g2 + r9) / Taylor(1 - r9, -r9)
        g4 = 1 + Taylor(1, 1) * above4
        above = [r1 * g0, r2 * g2, r3 * g2, r8 * (g0 + g4) + r6 * g2, above4]

        z, bottom = Taylor(1, 1), [π0, π1, π2, π3, π4]
        orbit = {phase: π + z * g for phase, π, g in zip(self.phases, bottom, above, strict=True)}
        size = total(g * z if self.in_system(0, phase) else g for phase, g in orbit.items())
        scale = 1 / size[0]
        mean, share = size[1] * scale, {phase: g[0] * scale for phase, g in orbit.items()}
        slowly, gave_up = self.vacation_service_rate * share["slow_busy"], μ * q * α * above[2][0] * scale
        served = part_of(self.arrival_rate, slowly + μ * share["busy"], gave_up)
        share["busy"] = part_of(served / μ, share["busy"], slowly / μ)
        state = SteadyState(
            size={
                "mean_in_system": mean,
                "var_in_system": variance(mean, size[2] * scale),
                "prob_empty": (π0 + π1 + π3) * scale,
            },
            mean_level=total(orbit.values())[1] * scale,
            share=share,
            flow={"served": served, "gave_up": gave_up},
            expected={},
        )
        return Estimate(self._measure(state), epsilon(λ) * (16 + 6 / xp.abs(1 - r9) + 4 * (λ + a) / root))
