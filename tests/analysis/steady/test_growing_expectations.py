"""An expectation that grows quickly over endless levels is right or NaN, as a chain and as a system."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from oracles.systems import system_of
from scipy.special import zeta

import qjax
from qjax import UNBOUNDED, Move, Status


def as_chain(reward):
    class Line(qjax.Chain):
        rate: qjax.Rate

        def transitions(self, n, phase):
            yield n + 1, phase, self.rate
            if n > 0:
                yield n - 1, phase, 1.0

        @qjax.expectation
        def grown(self, n, phase):
            return reward(n)

    return Line


def as_system(reward):
    def moves(self, s):
        yield Move(self.rate, n=s.n + 1)
        yield Move(1.0, when=s.n > 0, n=s.n - 1)

    return system_of({"n": UNBOUNDED}, moves, grown=lambda self, s: reward(s.n))


WAYS = pytest.mark.parametrize(("written", "method"), [(as_chain, None), (as_system, None), (as_system, "elimination")])
DIVERGENT = {
    "power": (lambda n: 2**n, 0.8),
    "power of JAX's integers": (lambda n: jnp.power(2, n), 0.8),
    "tiny at first": (lambda n: 1 + 1e-60 * 2.0**n, 0.6),
    "late": (lambda n: 1 + (n > 300) * 2.0**n, 0.8),
    "factorial": (lambda n: jnp.exp(gammaln(n + 1.0)), 0.01),
}


@WAYS
@pytest.mark.parametrize("case", DIVERGENT)
def test_a_divergent_sum_is_nan_and_spoils_no_other_measure(case, written, method):
    reward, load = DIVERGENT[case]
    solution = written(reward)(load).solve(method)
    assert solution.status == Status.OK
    assert np.isnan(solution.grown)
    mean = solution.mean_in_system if written is as_chain else solution.mean_n
    assert mean == pytest.approx(load / (1 - load), rel=1e-10)


@WAYS
def test_a_convergent_sum_and_its_slope_are_kept(written, method):
    queue = written(lambda n: jnp.power(2, n))
    value, slope = jax.value_and_grad(lambda load: queue(load).solve(method).grown)(0.45)
    assert value == pytest.approx((1 - 0.45) / (1 - 0.9), rel=1e-8)
    assert slope == pytest.approx(1 / (1 - 0.9) ** 2, rel=1e-6)


@pytest.mark.parametrize("order", [1, -1])
def test_a_power_of_one_variable_does_not_wrap_because_another_is_an_index(order):
    def moves(self, s):
        yield Move(self.rate, n=s.n + 1)
        yield Move(1.0, when=s.n > 0, n=s.n - 1)
        yield Move(1.0, side=1 - s.side)

    variables = dict([("n", UNBOUNDED), ("side", range(2))][::order])
    queue = system_of(variables, moves, grown=lambda self, s: jnp.power(2, s.n) * np.array([1.0, 3.0])[s.side])
    assert queue(0.45).solve().grown == pytest.approx(2 * (1 - 0.45) / (1 - 0.9), rel=1e-8)


@WAYS
def test_a_large_penalty_past_the_first_cut_counts(written, method):
    solution = written(lambda n: 1 + 1e100 * (n >= 100))(0.1).solve(method)
    assert solution.grown == pytest.approx(2, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("written", "method"), [(as_chain, None), (as_system, "elimination")])
def test_compiled_code_sees_divergence_too(written, method):
    queue = written(lambda n: 1 + 1e-60 * 2.0**n)
    queue.traced_cuts = {"n": 100}
    grown = queue(np.array([0.1, 0.6])).solve(method, engine="compiled").grown
    np.testing.assert_allclose(grown, [1, np.nan], rtol=1e-10)


@pytest.mark.parametrize("method", ["balance", "elimination"])
def test_a_tail_that_falls_faster_than_the_load_keeps_its_generating_function(method):
    """M/E₄/1 at the load 0.5, by Pollaczek and Khinchine's transform."""

    def moves(self, s):
        yield Move(self.rate, n=s.n + 1)
        yield Move(4.0, when=s.n > 0, n=s.n - (s.stage == 3), stage=(s.stage + 1) % 4)

    z = 2.2
    queue = system_of({"n": UNBOUNDED, "stage": range(4)}, moves, grown=lambda self, s: jnp.power(z, s.n))(0.5)
    arrivals = (4 / (4 + 0.5 * (1 - z))) ** 4
    assert queue.solve(method).grown == pytest.approx(0.5 * (1 - z) * arrivals / (arrivals - z), rel=1e-8)


def test_a_poisson_tail_outlasts_a_power():
    def moves(self, s):
        yield Move(self.rate, n=s.n + 1)
        yield Move(s.n * 1.0, n=s.n - 1)

    queue = system_of({"n": UNBOUNDED}, moves, grown=lambda self, s: jnp.power(5.0, s.n))(3)
    for method in ("balance", "elimination"):
        assert queue.solve(method).grown == pytest.approx(math.exp(3 * 4), rel=1e-8)


@pytest.mark.parametrize(("count", "engine"), [(2, "direct"), pytest.param(12, "compiled", marks=pytest.mark.slow)])
def test_one_expectation_that_overflows_does_not_cut_another_short(count, engine):
    class Switching(as_chain(lambda n: 2.0**n)):
        phases = tuple(range(count))

        def transitions(self, n, phase):
            yield from super().transitions(n, phase)
            yield from ((n, other, 0.3) for other in self.phases if other != phase)

        @qjax.expectation
        def steep(self, n, phase):
            return jnp.exp(n * n / 100)

    solution = Switching(np.array([0.1, 0.8])).solve(engine=engine)
    np.testing.assert_allclose(solution.grown, [0.9 / 0.8, np.nan], rtol=1e-10)
    assert np.isnan(solution.steep).all()


def test_a_moment_that_a_heavy_tail_lacks_is_nan():
    """P(n) is in proportion to (n + 1)⁻⁸."""

    class Heavy(as_chain(lambda n: (n + 1.0) ** 7)):
        def transitions(self, n, phase):
            yield n + 1, phase, self.rate * ((n + 1) / (n + 2)) ** 8
            if n > 0:
                yield n - 1, phase, 1.0

        @qjax.expectation
        def cube(self, n, phase):
            return (n + 1.0) ** 3

    solution = Heavy(1.0).solve(engine="direct")
    assert solution.cube == pytest.approx(zeta(5) / zeta(8), rel=1e-10)
    assert np.isnan(solution.grown)


def test_a_chain_refuses_integers_that_wrap():
    with pytest.raises(ValueError, match=r"n = 53, grown gives an integer that is about to overflow"):
        as_chain(lambda n: np.power(2, n))(0.8).solve()
