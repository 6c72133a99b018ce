"""`OK` speaks for every measure: beyond a valley, in rare phases, far out in a tail, at rates far apart."""

import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from oracles import zoo
from oracles.one_phase import birth_death

import qjax
from qjax import Status
from qjax.models import QBD, RetrialVacation


class Thrashing(qjax.Chain):
    """Service collapses past a knee, and only impatience is left."""

    knee: qjax.PositiveRate
    impatience_rate: qjax.PositiveRate

    def transitions(self, n, phase):
        yield n + 1, phase, 100
        if n > 0:
            yield n - 1, phase, 100 * jax.nn.sigmoid((self.knee - n) / 5) + n * self.impatience_rate


@pytest.mark.slow
@pytest.mark.parametrize(("knee", "impatience"), [(520, 0.1), (2100, 0.025), (17_000, 0.0031)])
def test_mass_beyond_a_valley_between_two_powers_of_two(knee, impatience):
    def ratio(n):
        return 100 / (100 / (1 + mpmath.exp((mpmath.mpf(n) - knee) / 5)) + n * mpmath.mpf(impatience))

    mean, *_ = birth_death(ratio, int(115 / impatience) + 300)
    assert mean > knee
    assert Thrashing(knee, impatience).solve().mean_in_system == pytest.approx(mean, rel=1e-10)


class Labelled(qjax.Chain):
    """A walk on its phases, each half as likely as the one before."""

    def transitions(self, n, phase):
        i = self.phases.index(phase)
        yield n, self.phases[min(i + 1, len(self.phases) - 1)], 1
        yield n, self.phases[max(i - 1, 0)], 2


@pytest.mark.parametrize(
    ("phases", "names"),
    [
        ((-1, 0, 1), ["minus_1", "0", "1"]),
        ((-2, 5, (3, -0.5)), ["minus_2", "5", "3_minus_0_5"]),
        (("set-up", "1-2", "on"), ["set_up", "1_2", "on"]),
        (("+", "-", "on"), ["0", "1", "2"]),
        (("+", 0, "-"), ["number_0", "number_1", "number_2"]),
    ],
)
def test_a_share_s_name_never_stands_for_another_phase(phases, names):
    solution = type("Labelled", (Labelled,), {"phases": phases})().solve()
    np.testing.assert_allclose([solution.measures[f"share_{name}"] for name in names], np.array([4, 2, 1]) / 7)


def test_an_expectation_that_lives_far_out():
    class Far(zoo.Infinite):
        threshold: qjax.Rate = 0

        @qjax.expectation
        def beyond(self, n, phase):
            return jnp.where(n > self.threshold, 1.0, 0.0)

    thresholds = [3, 40, 120, 1e4]
    expected = [float(mpmath.gammainc(k + 1, 0, 2, regularized=True)) for k in thresholds]
    np.testing.assert_allclose(Far(up=2, down=1, threshold=thresholds).solve().beyond, expected, rtol=1e-11)


@pytest.mark.parametrize("offset", [1, 1000])
def test_a_tiny_variance_about_a_mean_that_is_not(offset):
    class Lifted(zoo.Servers):
        def in_system(self, n, phase):
            return n + offset

    solution = Lifted(up=[1e-13, 0], down=1, servers=1).solve()
    np.testing.assert_allclose(solution.var_in_system, [1e-13, 0], rtol=1e-10)


def test_a_variance_is_right_or_absent():
    class Lifted(zoo.Finite):
        def in_system(self, n, phase):
            return n + 3

    loads = np.array([1e-2, 1e-5, 1e-8, 1e-13])
    variance = np.asarray(Lifted(up=loads, down=1, capacity=40).solve().var_in_system)
    assert np.isfinite(variance[:2]).all()
    np.testing.assert_allclose(variance, np.where(np.isnan(variance), np.nan, loads / (1 - loads) ** 2), rtol=1e-8)


def test_a_long_overloaded_working_vacation():
    queue = RetrialVacation(1, 10, 0.5, 0.3, 0.7, 0.5, 1e-12, 1e-8)
    assert queue.solve().prob_working_vacation == pytest.approx(1.3076198292308098e-05, rel=1e-12)
    queue = queue.replace(vacation_end_rate=1e-10, working_vacation_end_rate=1e-7)
    slope = jax.grad(lambda rate: queue.replace(arrival_rate=rate).solve().abandon_rate)(1.0)
    assert slope == pytest.approx(-3.7834985950734884e-05, rel=1e-8)


def test_a_qbd_s_line_and_variance_are_not_found_by_subtraction():
    assert QBD(1, -1.00000001, 1e-8, -1e-8).solve().mean_in_queue == pytest.approx(1.00000001e-16, rel=1e-12)
    down, up = np.array([[0, 0], [1.0, 0]]), np.array([[0, 1e9], [0, 1e-9]])
    queue = QBD(down, [[-1.001e12, 1e12], [0, -1.000000001]], up, [[-1e9, 0], [1e12, -1e12]])
    assert queue.solve().var_in_system == pytest.approx(2.001000000004002e-09, rel=1e-12)


class Modulated(qjax.Chain):
    """Two phases, each with its own arrivals and service, so that either may be overloaded for a long time."""

    up_0: qjax.Rate
    up_1: qjax.Rate
    down_0: qjax.Rate
    down_1: qjax.Rate
    leave_0: qjax.Rate
    leave_1: qjax.Rate
    phases = (0, 1)

    def transitions(self, n, i):
        yield n + 1, i, getattr(self, f"up_{i}")
        yield n, 1 - i, getattr(self, f"leave_{i}")
        if n > 0:
            yield n - 1, i, getattr(self, f"down_{i}"), f"served_{i}"


def modulated_measures(rates):
    """By the roots of det(up + z local + z² down), of which two lie inside the unit circle."""
    λ0, λ1, μ0, μ1, a, b = rates
    first, second = [μ0, -(λ0 + μ0 + a), λ0], [μ1, -(λ1 + μ1 + b), λ1]
    quartic = [sum(first[i] * second[k - i] for i in range(3) if 0 <= k - i < 3) - a * b * (k == 2) for k in range(5)]
    roots = sorted(root.real for root in mpmath.polyroots(quartic, maxsteps=2000, extraprec=800))[:2]
    vectors = [(b * z, -mpmath.polyval(first, z)) for z in roots]
    sums = mpmath.matrix([[vector[i] / (1 - z) for z, vector in zip(roots, vectors, strict=True)] for i in (0, 1)])
    weights = mpmath.lu_solve(sums, mpmath.matrix([b, a]) / (a + b))
    terms = [(z, [w * x for x in vector]) for z, w, vector in zip(roots, weights, vectors, strict=True)]
    mean = sum(sum(x) * z / (1 - z) ** 2 for z, x in terms)
    return {
        "mean_in_system": mean,
        "var_in_system": sum(sum(x) * z * (1 + z) / (1 - z) ** 3 for z, x in terms) - mean**2,
        "prob_empty": sum(sum(x) for _, x in terms),
        "share_0": b / (a + b),
        "share_1": a / (a + b),
        **{f"flow_served_{i}": μ * sum(x[i] * z / (1 - z) for z, x in terms) for i, μ in enumerate((μ0, μ1))},
    }


@pytest.mark.slow
def test_every_measure_and_slope_over_twelve_orders_of_magnitude():
    rng, count = np.random.default_rng(0), 150
    rates = 10 ** rng.uniform(-6, 6, (6, count))
    rising, falling = (rates[k] * rates[5] + rates[k + 1] * rates[4] for k in (0, 2))
    rates[:2] *= rng.uniform(0.01, 0.99, count) * falling / rising
    points = dict(zip(Modulated.parameters, rates, strict=True))
    found = qjax.sweep(Modulated(*[1] * 6), points=points, gradients=["up_0"])
    answered = np.flatnonzero(found.status == Status.OK)
    assert len(answered) > 0.8 * count
    assert np.isfinite(found.d_mean_in_system[answered]).mean() > 0.9
    with mpmath.workdps(120):
        for k in answered:
            exact, step = [mpmath.mpf(x) for x in rates[:, k]], mpmath.mpf(10) ** -30
            here, there = modulated_measures(exact), modulated_measures([exact[0] * (1 + step), *exact[1:]])
            assert abs(found.mean_in_system[k].item() / here["mean_in_system"] - 1) <= found.error[k]
            for name, value in here.items():
                assert found[name][k].item() == pytest.approx(float(value), rel=1e-8, abs=0), (name, k)
                slope = found[f"d_{name}"][k].item() * rates[0, k] / float(value)  # as an elasticity
                elasticity = float((there[name] / value - 1) / step)
                assert math.isnan(slope) or slope == pytest.approx(elasticity, rel=1e-6, abs=1e-8), (name, k)


def test_an_overloaded_orbit_may_lie_deeper_than_the_usual_cap(monkeypatch):
    monkeypatch.setattr("qjax.markov.qbd.truncation.MAX_DEPTH", 2**11)
    monkeypatch.setattr("qjax.markov.qbd.truncation.LEAST_MAX_DEPTH", 2**8)
    solution = zoo.Ring(up=64, patience=1, count=16).solve(engine="direct")  # the usual cap is now 512 levels
    speed = sum(solution.measures[f"share_speed_{i}"] * 2 * (1 + i % 3) for i in range(16))
    assert solution.mean_in_system == pytest.approx((64 - speed) / 0.1, rel=1e-10)
    assert solution.mean_in_system > 512


def test_a_failure_says_which_cap_it_met():
    assert "past the cap on its depth, 1,048,576 levels" in str(zoo.Infinite(up=3e6, down=1).solve())
    assert "rounding has cost too many digits" in str(zoo.Servers(up=1 - 1e-9, down=1, servers=1).solve())


def test_a_distribution_too_long_for_memory_is_refused():
    with pytest.raises(ValueError, match=r"pmf\(10,000,000,000\) at 1 point needs"):
        zoo.Infinite().pmf(10**10)
