"""Rules with clocks, against the formulas of the field and the built-in models."""

import math

import jax
import mpmath
import numpy as np
import pytest
from oracles.clocks import (
    Breakdowns,
    Killed,
    Line,
    LineSystem,
    Priorities,
    Retrials,
    Room,
    Vacations,
    pollaczek_khinchine,
)
from scipy import stats

import qjax
from qjax import Deterministic, Exponential, Gamma, Status
from qjax.models import DeterministicBalking, GeneralService, PhaseTypeQueue

LAWS = {  # with their second moments; each has the mean 1
    "fixed": (Deterministic(1), 1),
    "exponential": (Exponential(1), 2),
    "erlang": (Gamma(1, 3), 4 / 3),
    "gamma": (Gamma(1, 0.7), 1 + 1 / 0.7),
    "many stages": (Gamma(1, 200), 1.005),
    "uniform": (qjax.Uniform(0.5, 1.5), 13 / 12),
    "lognormal": (qjax.LogNormal(1, 0.4), 1.4),
    "weibull": (qjax.Weibull(1, 2), 4 / math.pi),
    "samples": (qjax.Empirical([0, 0.5, 2.5]), 6.5 / 3),
    "scipy": (stats.triang(0.5, scale=2), 7 / 6),
    "two moments": (qjax.TwoMoments(1, 0.3), 1.3),
    "two moments, variable": (qjax.TwoMoments(1, 4), 5),
    "hyperexponential": (qjax.PhaseType([0.8, 0.2], [[-2, 0], [0, -1 / 3]]), 4),
}
EVERY_LAW = pytest.mark.parametrize(("law", "square"), LAWS.values(), ids=LAWS)
BURSTY = qjax.MMPP([0.2, 1.5], [[0, 0.1], [0.3, 0]])


@EVERY_LAW
def test_vacations_add_half_their_length(law, square):
    solution = Vacations(0.7, law, Deterministic(3)).solve()
    mean = pollaczek_khinchine(0.7, 1, square) + 0.7 * 1.5
    expected = {"mean_in_system": mean, "mean_wait": mean / 0.7 - 1, "throughput": 0.7, "share_busy": 0.7}
    expected |= {"flow_returns": 0.1, "flow_served": 0.7, "traffic_intensity": 0.7}
    assert {name: solution.measures[name] for name in expected} == pytest.approx(expected, rel=1e-11)
    assert abs(solution.mean_in_system / mean - 1) <= solution.error
    assert set(solution.measures) == set(Vacations(0.7, Exponential(1), Exponential(1)).measures)


@EVERY_LAW
def test_an_orbit(law, square):
    mean = pollaczek_khinchine(0.6, 1, square) - 0.6 + 0.6 * 0.6 / (0.8 * 0.4)
    assert Retrials(0.6, 0.8, law).solve().mean_in_system == pytest.approx(mean, rel=1e-11)


@EVERY_LAW
def test_general_service_is_its_rules(law, square):
    built_in, written = GeneralService(0.9, law, 12), Room(0.9, law, 12)
    np.testing.assert_allclose(written.pmf(13), built_in.pmf(13), rtol=1e-11)
    assert written.solve().flow_blocked == pytest.approx(built_in.solve().block_rate, rel=1e-11)


@pytest.mark.parametrize("rate", [0.01, 0.3, 0.99, 1.5, 40, 900])
def test_deterministic_balking_is_its_rules_to_the_least_probability(rate):
    written, built_in = Room(rate, Deterministic(1), 50, 0.8), DeterministicBalking(rate, 1, 0.8, 50, balk_when="busy")
    np.testing.assert_allclose(written.pmf(51), built_in.pmf(51), rtol=1e-10, atol=1e-290)
    assert written.solve().mean_in_system == pytest.approx(built_in.solve().mean_in_system, rel=1e-12)


@pytest.mark.parametrize("service", ["fixed", "erlang"])
@pytest.mark.parametrize("repair", ["fixed", "hyperexponential"])
def test_a_paused_service(service, repair):
    (service, square), (repair, repair_square) = LAWS[service], LAWS[repair]
    completion = 1.2, square * 1.2**2 + 0.2 * repair_square
    solution = Breakdowns(0.4, 0.2, service, repair).solve()
    assert solution.mean_in_system == pytest.approx(pollaczek_khinchine(0.4, *completion), rel=1e-11)
    assert [solution.traffic_intensity, solution.share_down] == pytest.approx([0.48, 0.08], rel=1e-11)


@pytest.mark.parametrize("rate", [0.9, 1.26, 1.28])
def test_a_killed_service_sets_the_load(rate):
    mean = -math.expm1(-0.5) / 0.5  # of the lesser of 1 and an exponential time
    square = 2 * (mean - math.exp(-0.5)) / 0.5
    solution = Killed(rate, 0.5, Deterministic(1)).solve()
    assert solution.traffic_intensity == pytest.approx(rate * mean, rel=1e-13)
    if rate * mean < 1:
        assert solution.mean_in_system == pytest.approx(pollaczek_khinchine(rate, mean, square), rel=1e-10)
        assert solution.flow_served == pytest.approx(rate * math.exp(-0.5), rel=1e-12)
    else:
        assert solution.status == Status.UNSTABLE


@pytest.mark.parametrize(("model", "mean"), [(Line, "mean_in_system"), (LineSystem, "mean_jobs")])
class TestOneLine:
    def test_fixed_gaps(self, model, mean):
        root = float(mpmath.findroot(lambda x: mpmath.exp(1.25 * (x - 1)) - x, 0.5))
        found = model(Deterministic(1.25), Exponential(1)).solve().measures[mean]
        assert found == pytest.approx(0.8 / (1 - root), rel=1e-11)

    def test_markovian_arrivals(self, model, mean):
        exact = PhaseTypeQueue(BURSTY, Gamma(1, 2)).solve().mean_in_system
        assert model(BURSTY, Gamma(1, 2)).solve().measures[mean] == pytest.approx(exact, rel=1e-11)
        assert model(BURSTY, Gamma(1, 2 + 1e-13)).solve().measures[mean] == pytest.approx(exact, rel=1e-10)

    @pytest.mark.parametrize("service", ["fixed", "exponential", "hyperexponential"])
    @pytest.mark.parametrize(
        ("batch", "second"), [(qjax.Geometric(5), 45), (Deterministic(5), 25), ([0, 0, 0.5, 0, 0, 0, 0.5], 29)]
    )
    def test_batches(self, model, mean, service, batch, second):
        law, square = LAWS[service]
        exact = pollaczek_khinchine(0.6, 1, square) + 0.6 * (second / 5 - 1) / (2 * 0.4)
        queue = model(Exponential(5 / 0.6), law, batch)
        solution = queue.solve()
        found = [solution.measures[name] for name in (mean, "flow_served", "flow_batches")]
        assert found == pytest.approx([exact, 0.6, 0.12], rel=1e-11)
        if model is Line:
            assert solution.mean_sojourn == pytest.approx(exact / 0.6, rel=1e-11)
        elif service != "hyperexponential":
            assert queue.solve(method="elimination").mean_jobs == pytest.approx(exact, rel=1e-9)

    def test_batches_in_time(self, model, mean):
        """No service ends before it is nearly sure to, so at first the batches only pile up."""
        later = model(Exponential(2), Gamma(1e4, 8), qjax.Geometric(3)).transient([1, 4])
        assert later.measures[mean].tolist() == pytest.approx([1.5, 6], rel=1e-9)

    def test_overload(self, model, mean):
        assert model(Exponential(0.99), Deterministic(1)).solve().status == Status.UNSTABLE

    def test_under_jit(self, model, mean):
        def size(service):
            return model(Exponential(2), Deterministic(service)).solve().measures[mean]

        for function in jax.value_and_grad(size), jax.jit(jax.value_and_grad(size)):
            assert list(map(float, function(1.0))) == pytest.approx([0.75, 1.25], rel=1e-11)
        assert jax.grad(jax.grad(size))(1.0) == pytest.approx(2, rel=1e-10)


@pytest.mark.parametrize(("high", "low"), [("fixed", "erlang"), ("uniform", "fixed"), ("erlang", "hyperexponential")])
def test_cobhams_formula(high, low):
    (high, first), (low, second) = LAWS[high], LAWS[low]
    residual = (0.2 * first + 0.3 * second) / 2
    solution = Priorities(0.2, 0.3, high, low).solve()
    expected = [0.2 * (1 + residual / 0.8), 0.3 * (1 + residual / (0.8 * 0.5)), 0.2, 0.3]
    assert [solution.mean_high, solution.mean_low, solution.flow_high, solution.flow_low] == pytest.approx(
        expected, rel=1e-9
    )
    assert not any("stage" in name for name in solution.measures)


def test_a_system_with_general_clocks_under_jit():
    def low(rate):
        return Priorities(0.1, rate, Deterministic(1), Deterministic(1)).solve().mean_low

    def exact(rate):
        return rate * (1 + (0.1 + rate) / 2 / (0.9 * (0.9 - rate)))

    found, expected = jax.jit(jax.value_and_grad(low))(0.2), jax.value_and_grad(exact)(0.2)
    assert list(map(float, found)) == pytest.approx(list(map(float, expected)), rel=1e-8)


@pytest.mark.parametrize(
    ("law", "path", "slope"),  # of the second moment, at a fixed mean
    [
        (Gamma(1, 2.5), "shape", -1 / 2.5**2),
        (Gamma(1, 2), "shape", -1 / 4),
        (qjax.LogNormal(1, 0.3), "scv", 1),
        (qjax.TwoMoments(1, 0.4), "scv", 1),
    ],
)
def test_slopes_in_a_laws_own_parameters(law, path, slope):
    queue, path, at = Vacations(0.6, law, Deterministic(2)), f"service.{path}", float(getattr(law, path))
    expected = pytest.approx(slope * 0.36 / 0.8, rel=1e-9)
    assert jax.grad(lambda x: queue.replace(**{path: x}).solve().mean_in_system)(at) == expected
    assert qjax.sweep(queue, {"arrival_rate": [0.6]}, gradients=[path]).d_mean_in_system.item() == expected


def test_the_slope_in_a_rate_of_zero():
    def size(rate):
        return Breakdowns(0.4, rate, Deterministic(1), Deterministic(2)).solve().mean_in_system

    def exact(rate):
        return pollaczek_khinchine(0.4, 1 + 2 * rate, (1 + 2 * rate) ** 2 + 4 * rate)

    assert jax.grad(size)(0.0) == pytest.approx(float(jax.grad(exact)(0.0)), rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "square"),
    [(stats.lomax(2.5, scale=1.5), 6), (stats.lomax(9, scale=8), 16 / 7), (qjax.LogNormal(1, 30), 31)],
)
def test_a_heavy_tail_is_right_or_not_converged(law, square):
    solution = Line(Exponential(2), law).solve(tol=1e-6)
    if solution.status == Status.OK:
        assert abs(solution.mean_in_system / pollaczek_khinchine(0.5, 1, square) - 1) <= solution.error
    else:
        assert solution.status == Status.NOT_CONVERGED
        assert square > 3


def test_a_heavy_tail_in_a_finite_room():
    law = stats.lomax(1.5, scale=0.5)
    np.testing.assert_allclose(Room(0.5, law, 6).pmf(7), GeneralService(0.5, law, 6).pmf(7), rtol=1e-10)


def test_times_with_phase_type_clocks():
    law = LAWS["hyperexponential"][0]
    written, built_in, at = Line(BURSTY, law), PhaseTypeQueue(BURSTY, law), np.array([0.5, 3, 20])
    np.testing.assert_allclose(written.wait().sf(at), built_in.wait().sf(at), rtol=1e-9)
    np.testing.assert_allclose(written.sojourn().sf(at), built_in.sojourn().sf(at), rtol=1e-9)


@pytest.mark.parametrize("service", ["exponential", "erlang", "hyperexponential"])
def test_the_wait_of_one_in_a_geometric_batch(service):
    queue = Line(Exponential(8), LAWS[service][0], qjax.Geometric(3))
    solution = queue.solve()
    assert queue.wait().mean == pytest.approx(solution.mean_wait, rel=1e-9)
    assert queue.sojourn().mean == pytest.approx(solution.mean_sojourn, rel=1e-9)
    assert queue.wait().sf(0) == pytest.approx(1 - (1 - 3 / 8) / 3, rel=1e-9)


def test_a_first_passage_with_phase_type_clocks():
    """The first service begins when the first vacation ends that has seen an arrival."""
    queue, empty = Vacations(0.5, Gamma(1, 2), Gamma(2, 3)), (1 + 0.5 * 2 / 3) ** -3
    assert queue.time_until(lambda n, phase: phase == "busy").mean == pytest.approx(2 / (1 - empty), rel=1e-9)


@pytest.mark.parametrize("gap", [Exponential(0.5), Gamma(0.5, 1 + 1e-14)], ids=["stages", "general"])
def test_branches_that_depend_on_the_level(gap):
    class Discouraged(qjax.Chain):
        gap: qjax.ArrivalProcess

        def transitions(self, n, phase):
            yield n + 1, phase, self.gap / (n + 1)
            yield n, phase, n / (n + 1) * self.gap, "balked"
            if n:
                yield n - 1, phase, 1.0

    solution = Discouraged(gap).solve()
    assert [solution.mean_in_system, solution.flow_balked] == pytest.approx([2, 1 + math.exp(-2)], rel=1e-11)
