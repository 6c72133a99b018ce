"""The built-in models' own laws of a time, against the tagged customer's chain and against exact formulas."""

from typing import ClassVar

import jax
import mpmath
import numpy as np
import pytest
from following_cases import QUESTIONS, Desks, assert_alike, assert_law, near

import qjax
from qjax.models import DeterministicBalking, GeneralService, ImpatientVacation, MultiServer


@pytest.mark.parametrize(
    "numbers",
    [(1.5, 2, 1, 0, None), (9, 1, 3, 0, 12), (30, 0.5, 2, 40, 7), (40, 1, 10, 0.8, None)],
)
def test_erlang(numbers):
    rules = Desks(*numbers)
    for event, of in QUESTIONS:
        assert_alike(getattr(MultiServer(**vars(rules)), event)(of), getattr(rules, event)(of))


def test_a_loss_system_has_no_wait():
    queue = MultiServer(9, 2, 3, waiting_room=0)
    assert_law(queue.wait(), [0, 1], [0, 0], 0, 0)
    assert queue.wait().quantile(np.array([0.5, 1])).tolist() == [0, 0]
    assert queue.sojourn().quantile(0.99) == near(np.log(100) / 2, rel=1e-9)


@pytest.mark.parametrize("load", [0.999])
def test_ten_thousand_servers(load):
    queue, gap = MultiServer(1e4 * load, 1, 10_000), 1e4 * (1 - load)
    delayed, t = float(queue.solve().prob_wait), np.array([0.01, 0.3, 9])
    assert queue.wait().quantile(0.9999) == near(np.log(delayed / 1e-4) / gap, rel=1e-9)
    late = np.exp(-t) + delayed * (np.exp(-t) - np.exp(-gap * t)) / (gap - 1)
    np.testing.assert_allclose(queue.sojourn().sf(t), late, rtol=0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [None, 11_500])
def test_ten_thousand_servers_overloaded(capacity):
    queue = MultiServer(11_000, 1, 10_000, capacity, impatience_rate=0.7)
    limit = queue.wait().quantile(0.9999)
    solution = queue.replace(target_wait=float(limit)).solve()
    assert solution.service_level / solution.prob_served == near(0.9999, abs=1e-10)
    assert queue.wait("joined").mean == near(solution.mean_wait, rel=1e-10)


@pytest.mark.parametrize("event", ["wait", "sojourn"])
def test_erlang_c_has_slopes_in_impatience(event):
    def curve(capacity):
        def percentile(θ):
            return getattr(MultiServer(1, 1, 2, capacity, θ), event)().quantile(0.95)

        return jax.grad(percentile)(0.0), jax.grad(jax.grad(percentile))(0.0)

    np.testing.assert_allclose(curve(None), curve(90), rtol=1e-6)


def test_the_series_in_a_small_impatience():
    queue = MultiServer(1, 1, 2, impatience_rate=9e-5)
    for event, of in QUESTIONS[::3]:
        assert_alike(getattr(queue, event)(of), getattr(queue.replace(capacity=70), event)(of))


class VacationByRules(qjax.Chain):
    arrival_rate: qjax.PositiveRate
    service_rate: qjax.PositiveRate
    vacation_service_rate: qjax.Rate
    vacation_end_rate: qjax.PositiveRate
    impatience_rate: qjax.Rate
    phases, leavers = ImpatientVacation.phases, ImpatientVacation.leavers
    transitions, in_service = ImpatientVacation.transitions, ImpatientVacation.in_service


@pytest.mark.parametrize("numbers", [(3, 5, 2, 2, 0.5), (2, 5, 0, 0.3, 0.6), (1, 9, 3, 0.5, 0)])
def test_impatient_vacation(numbers):
    queue = ImpatientVacation(*numbers)
    for event, of in QUESTIONS:
        assert_alike(getattr(queue, event)(of), getattr(VacationByRules(*numbers), event)(of))
    assert queue.sojourn().mean == near(queue.solve().mean_sojourn_served, rel=1e-12)


class TwoStages(qjax.Chain):
    """One server, whose service is a stage and then, perhaps, another."""

    arrival_rate: qjax.PositiveRate
    first_rate: qjax.PositiveRate
    second_rate: qjax.PositiveRate
    onward_prob: qjax.Probability
    capacity: int = None
    phases = (1, 2)
    leavers: ClassVar = {"served": "in_service"}

    def transitions(self, n, stage):
        if self.capacity is None or n < self.capacity:
            yield n + 1, stage, self.arrival_rate
        if n > 0 and stage == 1:
            yield n, 2, self.first_rate * self.onward_prob
            yield n - 1, 1, self.first_rate * (1 - self.onward_prob), "served"
        elif n > 0:
            yield n - 1, 1, self.second_rate, "served"

    def in_service(self, n, stage):
        return min(n, 1)


@pytest.mark.parametrize(("rate", "capacity"), [(0.8, None), (1e-4, 3), (0.7, 1), (3, 9)])
@pytest.mark.parametrize(
    ("service", "stages"),
    [
        (qjax.Gamma(1, 2), (2, 2, 1)),
        (qjax.PhaseType([1, 0], [[-4, 1], [0, -1 / 3]]), (4, 1 / 3, 0.25)),
        (qjax.TwoMoments(1, 2), (2, 0.5, 0.25)),
    ],
    ids=["gamma", "phase-type", "two moments"],
)
def test_general_service(rate, capacity, service, stages):
    queue, rules = GeneralService(rate, service, capacity), TwoStages(rate, *stages, capacity)
    assert_alike(queue.wait(), rules.wait())
    assert queue.sojourn().quantile(0.99) == near(rules.sojourn().quantile(0.99), rel=1e-8)


@pytest.mark.parametrize(("load", "shape"), [(0.999, 0.3), (0.5, 400)])
def test_gamma_service_against_many_digits(load, shape):
    def tail(s):
        return 1 / s - (1 - load) / (s - load + load * (1 + s / shape) ** -shape)

    wait = GeneralService(load, qjax.Gamma(1, shape)).wait()
    with mpmath.workdps(60):
        for t in 1.02, float(wait.quantile(0.9999)):
            assert wait.sf(t) == near(float(mpmath.invertlaplace(tail, t, method="dehoog", degree=60)), abs=1e-10)


def erlangs_sum(load, t):
    """P(W ≤ t) / P(W = 0) in M/D/1, with or without a capacity."""
    x = [mpmath.mpf(load) * (k - mpmath.mpf(t)) for k in range(int(t) + 1)]
    return mpmath.fsum(x[k] ** k / mpmath.factorial(k) * mpmath.exp(-x[k]) for k in range(len(x)))


@pytest.mark.parametrize(
    ("load", "capacity"), [(0.01, None), (0.8, None), (0.999, None), (0.8, 2), (1, 90), (1.5, 9), (70, 4)]
)
def test_fixed_service_at_its_kinks(load, capacity):
    queue = GeneralService(load / 2, qjax.Deterministic(2), capacity)
    times = np.array([t for t in (0, 0.5, 1, 1 + 1e-9, 2, 2.99, 7.5, 64, 80.2) if t < (capacity or 99) - 1])
    with mpmath.workdps(300):
        whole = 1 / (1 - mpmath.mpf(load)) if capacity is None else erlangs_sum(load, capacity - 1)
        np.testing.assert_allclose(
            queue.wait().sf(2 * times), [float(1 - erlangs_sum(load, t) / whole) for t in times], rtol=0, atol=1e-12
        )
    shares = np.array([0.3, 0.9999])
    limits = queue.sojourn().quantile(shares)
    np.testing.assert_allclose(queue.sojourn().cdf(limits), np.maximum(shares, queue.wait().cdf(0)), atol=1e-11)
    assert queue.wait().mean == near(queue.solve().mean_wait, rel=1e-11)


@pytest.mark.parametrize("rate", [1e-3, 1, 9])
@pytest.mark.parametrize("balk_when", ["always", "busy"])
def test_deterministic_balking(rate, balk_when):
    queue = DeterministicBalking(rate, 1, 0.8, 5, balk_when)
    wait, (nodes, weights) = queue.wait(), np.polynomial.legendre.leggauss(24)
    t = np.arange(4)[:, None] + (nodes + 1) / 2
    assert wait.mean == near(queue.solve().mean_wait, rel=1e-11)
    assert wait.var + wait.mean**2 == near((t * wait.sf(t) * weights).sum(), rel=1e-11)
    assert (wait.sf(4), wait.quantile(1), queue.sojourn().quantile(0), queue.sojourn().sf(0.999)) == (0, 4, 1, 1)
