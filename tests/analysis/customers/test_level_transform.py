"""A customer's time by the transform of its levels, against uniformization, brute force and closed forms."""

import math
from typing import ClassVar

import jax
import numpy as np
import pytest
from following_cases import QUESTIONS, Desks, Lottery, Sleepy, assert_alike, assert_law
from oracles.clocks import Line
from oracles.one_customer import OneCustomer

import qjax
from qjax.analysis.customers import following, in_order
from qjax.analysis.customers.level_transform import LevelTime
from qjax.analysis.customers.tagged_levels import tagged_levels
from qjax.backend import engines
from qjax.core.customer_times import CustomerTime
from qjax.core.survival import answers
from qjax.models import BatchVacation, MultiServerRetrial, PhaseTypeQueue, RetrialVacation, SlottedRetrial
from qjax.rules.chain.reading import structure_of

TIMES = 0, 0.4, 2, 7


@pytest.fixture
def cut_at(monkeypatch):
    """From its call on, the direct engine takes the transform too, so that many chains need no compile."""

    def use(depth):
        def by_transform(chain, time, ask, at, _):
            top = chain.lanes + chain.structure.start + (-1 if chain.structure.tail == "none" else depth)
            return answers(LevelTime.of(tagged_levels(chain.structure, time), chain, top), ask, at)

        monkeypatch.setattr("qjax.analysis.chain.customer_answers", by_transform)
        monkeypatch.setenv("QJAX_ENGINE", "direct")

    return use


@pytest.fixture
def followed_lanes(monkeypatch):
    """Grows by one for each lane that is followed on NumPy."""
    lanes, real = [], following._answers
    monkeypatch.setattr(following, "_answers", lambda *call: (lanes.extend(call[-1].chain.lanes), real(*call))[1])
    return lanes


class Hurried(Desks):
    """A wait depends on the first few behind, and a flood takes everyone."""

    leavers: ClassVar = {"served": "in_service", "lost": "anyone"}

    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival_rate
        if n > 0:
            yield n - 1, phase, self.service_rate * (2 if n > 4 else 1), "served"
            yield 0, phase, self.impatience_rate, "lost"


class Discouraged(Desks):
    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival_rate * 0.8**n
        if n > 0:
            yield n - 1, phase, self.service_rate, "served"


class Pairs(Desks):
    """The server waits for two, and serves them together."""

    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival_rate
        if n > 1:
            yield n - 2, phase, self.service_rate, "served"

    def in_service(self, n, phase):
        return 2 * (n > 1)


class Gated(Desks):
    """Those who would have to wait come at the `impatience_rate`."""

    def transitions(self, n, phase):
        yield n + 1, phase, self.impatience_rate if n > 0 else self.arrival_rate
        if n > 0:
            yield n - 1, phase, self.service_rate, "served"


def named(queue):
    return type(queue).__name__


@pytest.mark.parametrize(
    ("chain", "top"),
    [
        (Sleepy(0.4, 5, 2, 0.4), 17),
        (Hurried(0.3, 1, 1, 0.3), 17),
        (Discouraged(1.2, 1, 1), 17),
        (Pairs(0.3, 1, 1), 21),
        (Desks(2, 1, 3, 0.2, capacity=7), 7),
        (RetrialVacation(0.15, 3, 0.5, 3, 0.3, 0.5, 2, 1.5, "busy"), 13),
        (BatchVacation(0.03, 3, 0.5, 2, 0.6, 0.4, [0.7, 0.3]), 21),
    ],
    ids=named,
)
def test_against_brute_force(chain, top, cut_at):
    oracle = OneCustomer(chain, top)
    cut_at(40)
    for event, of in QUESTIONS:
        assert_law(getattr(chain, event)(of), TIMES, *oracle.law(event, of, TIMES))


@pytest.mark.parametrize(
    "chain",
    [
        Sleepy(0.7, 5, 2, 0, threshold=6),
        Desks(2, 1, 3, capacity=3),
        Desks(90, 1, 100, 0.5),
        Desks(5, 1, 1, capacity=300),
        Desks(200, 1, 1, 2.5),
        BatchVacation(0.3, 3, 0.5, 2, 0.6, 0.4, qjax.Geometric(1.5)),
        BatchVacation(0.4, 1, 1e9, 1e9, 1, 0),
        pytest.param(Line(qjax.Gamma(2, 2), qjax.Gamma(1, 3)), marks=pytest.mark.slow),
    ],
    ids=named,
)
def test_against_uniformization(chain, cut_at):
    questions = QUESTIONS[::3]
    laws = [getattr(chain, event)(of, engine="direct") for event, of in questions]
    expected = [(law.sf(np.array(TIMES)), law.mean, law.var) for law in laws]
    cut_at(200)
    for (event, of), values in zip(questions, expected, strict=True):
        assert_law(getattr(chain, event)(of), TIMES, *values)


@pytest.mark.parametrize(
    "chain",
    [Lottery(0.9, 1, 2), MultiServerRetrial(0.4, 1, 2, 1.5), SlottedRetrial(0.1, 0.7, 0.6, [0.5, 0.5])],
    ids=named,
)
def test_other_customers_have_no_levels(chain):
    assert tagged_levels(structure_of(chain), CustomerTime("sojourn")) is None


class TestCompiled:
    POINTS = np.array(
        [
            [0.99, 1, 0, 1, 1, 0],  # M/M/1, and deep enough for windows to share checkpoints
            [0.4, 1, 1e9, 1e9, 1, 0],  # M/M/1 at half the speed
            [1, 3, 0.5, 2, 0.6, 0.4],
            [1e-9, 3, 0.5, 2, 0, 0],
            [1e100, 3e100, 5e99, 2e100, 0.6, 4e99],
            [1, 3, 5, 1e-3, 1, 1e3],
            [5, 3, 0.5, 2, 0.6, 0.4],  # unstable
            [-1, 3, 0.5, 2, 0.6, 0.4],
        ]
    )

    def quantiles(self, points, share, engine="compiled"):
        return np.asarray(BatchVacation(*points.T).sojourn(engine=engine).quantile(share))

    def test_hard_points_need_no_host(self, followed_lanes):
        found = self.quantiles(self.POINTS, 0.99)
        assert not followed_lanes
        np.testing.assert_allclose(found[:2], math.log(100) / np.array([0.01, 0.1]), rtol=1e-7)
        np.testing.assert_allclose(found, self.quantiles(self.POINTS, 0.99, "direct"), rtol=1e-7)
        assert np.isnan(found).tolist() == [False] * 6 + [True] * 2

    def test_a_point_s_bits_do_not_depend_on_the_others(self):
        assert self.quantiles(self.POINTS[[2] * 8], 0.99)[2] == self.quantiles(self.POINTS, 0.99)[2]

    def test_a_very_far_percentile_is_left_to_the_host(self, followed_lanes):
        points = self.POINTS[[2, 3, 6, 7] * 2]
        found = self.quantiles(points, 1 - 1e-10)
        assert followed_lanes
        assert np.isfinite(found[:2]).all()
        np.testing.assert_allclose(found, self.quantiles(points, 1 - 1e-10, "direct"), rtol=1e-9)

    def test_an_accelerator_declines_it(self, monkeypatch, followed_lanes):
        class Own(Desks):
            """So that no other test gets its compiled code."""

        monkeypatch.setattr(in_order, "on_cpu", lambda: False)
        near, far = Own(0.5, 1, 1).sojourn(engine="compiled").quantile(np.array([0.9999, 1 - 1e-10]))
        assert not followed_lanes
        assert near == pytest.approx(2 * math.log(1e4), rel=1e-7)
        assert np.isnan(far)

    def test_slopes_under_jit_and_vmap(self, followed_lanes):
        def late(rates):
            return Desks(rates[0], 1, 3, rates[1]).wait().quantile(0.9)

        points = np.array([[2, 0.2], [2, 0], [2.97, 0], [1e-4, 0], [4, 0.01], [4, 0], [-1, 0]])
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(late)))(points)
        assert not followed_lanes
        expected = [jax.value_and_grad(late)(point) for point in points]
        np.testing.assert_allclose(values, [value for value, _ in expected], rtol=1e-7)
        np.testing.assert_allclose(slopes, [slope for _, slope in expected], rtol=1e-7)

    def test_a_wait_that_is_always_0_has_a_slope_in_a_rate_of_0(self):
        """To first order, the half of the time that the server is busy brings those who wait for one service."""
        slope = jax.jit(jax.grad(lambda rate: Gated(1, 1, 1, rate).wait().mean))(0.0)
        assert slope == pytest.approx(1, rel=1e-9)

    @pytest.mark.slow
    def test_second_derivatives(self):
        curve = jax.jit(jax.hessian(lambda rate: Desks(rate, 1, 1).sojourn().quantile(0.9)))(0.5)
        assert curve == pytest.approx(2 * math.log(10) / 0.5**3, rel=1e-7)

    @pytest.mark.slow
    def test_float32(self):
        rates, shares = np.array([0.1, 0.5, 0.9]), np.array([0.5, 0.99])
        with jax.enable_x64(False):
            found = Desks(rates, 1, 1).sojourn(engine="compiled").quantile(shares)
        assert found.dtype == np.float32
        np.testing.assert_allclose(found, -np.log(1 - shares) / (1 - rates[:, None]), rtol=2e-3)

    @pytest.mark.slow
    @pytest.mark.parametrize(
        "queue", [Sleepy(3, 5, 1, 0.2), RetrialVacation(1, 2, 0.5, 2, 0.8, 0.2, 0.4, 0.8)], ids=named
    )
    def test_the_engines_agree(self, queue):
        assert_alike(queue.wait(engine="compiled"), queue.wait(engine="direct"))


class TestAuto:
    @pytest.mark.slow
    def test_it_compiles_a_long_sweep(self, monkeypatch, followed_lanes):
        monkeypatch.delenv("QJAX_ENGINE", raising=False)
        monkeypatch.setattr(engines, "QUICKEST_COMPILE", 0)
        monkeypatch.setattr(engines, "_pace", lambda: 1e-6)
        rates = np.linspace(0.1, 0.9, 500)
        found = qjax.sweep(Desks(0.5, 1, 1), {"arrival_rate": rates}, measures="sojourn_p99")
        assert len(followed_lanes) < len(rates)
        np.testing.assert_allclose(found.sojourn_p99, math.log(100) / (1 - rates), rtol=1e-7)

    @pytest.mark.parametrize(
        "queue", [Lottery(0.9, 1, 2), PhaseTypeQueue(qjax.Exponential(2), qjax.Gamma(1, 2), 1, 6)], ids=named
    )
    def test_but_not_what_would_call_back(self, queue):
        assert CustomerTime("wait").compile_seconds(queue) == math.inf

    def test_nor_for_an_accelerator_which_answers_fewer_points(self):
        with jax.default_device("gpu"):
            assert CustomerTime("wait").compile_seconds(Desks(0.5, 1, 1)) == math.inf
