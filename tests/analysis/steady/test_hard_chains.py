"""Chains that are large, stiff, overloaded or degenerate."""

import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from oracles import rules, zoo
from oracles.one_phase import birth_death

import qjax
from qjax import Status


def test_a_long_finite_chain_keeps_its_digits_at_any_load():
    loads = [1e-3, 0.5, 1, 1.001, 2, 1e6]
    chain = zoo.Finite(up=loads, down=1, capacity=1014)
    solution, pmf = chain.solve(), chain.pmf(1016)
    for i, load in enumerate(loads):
        mean, variance, expected = birth_death(lambda n, load=load: mpmath.mpf(load), 1014)
        assert abs(solution.mean_in_system[i] / mean - 1) <= solution.error[i] <= 1e-11
        assert solution.var_in_system[i] == pytest.approx(variance, rel=1e-11)
        assert solution.prob_empty[i] == pytest.approx(expected[0], rel=1e-11, abs=1e-307)
        np.testing.assert_allclose(pmf[i], [*expected, 0], rtol=1e-11, atol=1e-230)


def test_thousands_of_servers():
    solution = zoo.Servers(up=2990, down=1, servers=3000).solve()
    mean, variance, _ = birth_death(lambda n: mpmath.mpf(2990) / min(n, 3000), 20_000)
    assert abs(solution.mean_in_system / mean - 1) <= solution.error <= 1e-10
    assert solution.var_in_system == pytest.approx(variance, rel=1e-10)


def test_the_depth_is_found_for_each_point_and_tiny_probabilities_survive():
    means = np.array([1e-9, 0.5, 50, 600, 20_000])
    solution = zoo.Infinite(up=means, down=1).solve()
    assert (abs(solution.mean_in_system / means - 1) <= solution.error).all()
    np.testing.assert_allclose(solution.var_in_system, means, rtol=1e-10)
    np.testing.assert_allclose(solution.prob_empty, np.exp(-means), rtol=1e-11)


def test_an_overloaded_retrial_queue_is_unstable_and_spoils_no_neighbour():
    ρ = np.array([0.5, 0.999, 1, 1.01, 5])
    solution = zoo.Retrial(up=2 * ρ, down=2, retry=0.5).solve()
    assert solution.status.tolist() == [0, 0, 1, 1, 1]
    np.testing.assert_allclose(solution.traffic_intensity, ρ, rtol=1e-9)
    exact = ρ[:2] * (2 * ρ[:2] / 0.5 + 1) / (1 - ρ[:2])
    assert (abs(solution.mean_in_system[:2] / exact - 1) <= solution.error[:2]).all()
    assert np.isnan(solution.mean_in_system[2:]).all()


class Shaped(zoo.BirthDeath):
    """A valley that ends at `far`, after which the queue climbs again; and a tail that falls as a power."""

    far: qjax.Rate = 1e9
    power: qjax.Rate = 0

    def transitions(self, n, phase):
        yield n + 1, phase, self.up * jnp.where((n > self.far) & (n < 3 * self.far), 9, 1)
        if n > 0:
            yield n - 1, phase, self.down * (1 + 1 / n) ** self.power


def test_mass_beyond_a_valley_is_found_and_a_heavy_tail_gets_no_number():
    solution = Shaped(up=[1, 2, 2], far=[200, 1e18, 1e18], power=[0, 1.5, 0]).solve()
    mean, *_ = birth_death(lambda n: mpmath.mpf(9 if 200 < n - 1 < 600 else 1) / 2, 900)
    assert solution.mean_in_system[0] == pytest.approx(mean, rel=1e-11)
    assert solution.status.tolist() == [Status.OK, Status.NOT_CONVERGED, Status.UNSTABLE]


def test_stiff_chains_are_right_or_say_so():
    rng = np.random.default_rng(0)
    μ, f, r = 10 ** rng.uniform(-4, 4, (3, 200))
    λ = rng.uniform(0.05, 0.95, 200) * μ * r / (f + r)
    solution = zoo.Repairable(λ, μ, f, r).solve()
    with mpmath.workdps(40):
        exact = [
            float((λ * ((f + r) ** 2 + μ * f)) / ((f + r) * (μ * r - λ * (f + r))))
            for λ, μ, f, r in ([mpmath.mpf(x) for x in point] for point in zip(λ, μ, f, r, strict=True))
        ]
    ok = np.asarray(solution.status == Status.OK)
    assert ok.mean() > 0.95
    assert (abs(solution.mean_in_system / np.array(exact) - 1) <= solution.error)[ok].all()


def test_rates_of_zero_that_cut_a_phase_off():
    solution = zoo.Repairable(failure_rate=[0, 0, 1], repair_rate=[0, 1, 0]).solve()
    assert solution.status.tolist() == [Status.OK, Status.OK, Status.UNSTABLE]
    np.testing.assert_allclose(solution.mean_in_system[:2], 1, rtol=1e-14)
    assert zoo.Repairable(arrival_rate=[0, 1, 1]).solve().mean_in_system[0] == 0


def test_the_load_is_that_of_the_worst_class_and_disasters_have_none():
    solution = zoo.Modes(slow=[4, 1.25, 0.8]).solve()
    np.testing.assert_allclose(solution.traffic_intensity, [0.5, 0.8, 1.25])
    assert solution.status.tolist() == [0, 0, 1]
    solution = zoo.Disasters(up=3, disaster=[0.01, 0]).solve()
    assert (solution.traffic_intensity.tolist(), solution.status.tolist()) == ([0, 1.5], [0, 1])


def test_chains_that_only_climb_or_never_move():
    class Climbing(zoo.BirthDeath):
        def transitions(self, n, phase):
            yield n + 1, phase, self.up

    class Draining(zoo.BirthDeath):
        def transitions(self, n, phase):
            if n:
                yield n - 1, phase, self.down

    assert Climbing().solve().status == Status.UNSTABLE
    assert Draining().solve().prob_empty == 1
    assert Draining().pmf(2).tolist() == [1, 0]


def test_a_chain_with_only_an_integer_is_swept():
    class Uniform(qjax.Chain):
        top: int

        def transitions(self, n, phase):
            yield min(n + 1, self.top), phase, 1
            yield max(n - 1, 0), phase, 1

    ds = qjax.sweep(Uniform(1), points={"top": [2, 8, 2]}, measures=["mean_in_system"])
    np.testing.assert_allclose(ds.mean_in_system, [1, 4, 1])


@pytest.mark.slow
def test_other_rates_and_sizes_of_sweep_compile_nothing(compiles):
    def use(rate, points):
        queue = zoo.Repairable(arrival_rate=rate)
        return queue.solve(engine="compiled"), qjax.sweep(
            queue, {"repair_rate": np.linspace(1, 2, points)}, measures=["share_up"], engine="compiled"
        )

    use(1, 3)
    with compiles() as compiled:
        use(0.7, 70_000)
    assert compiled == []


@pytest.mark.slow
def test_a_hundred_phases():
    chain = zoo.Ring(up=0.6, count=100)
    assert chain.solve().mean_in_system == pytest.approx(rules.measures(chain, 30)[0]["mean_in_system"], rel=1e-11)


@pytest.mark.slow
def test_second_derivatives_and_slopes_of_the_distribution():
    assert jax.hessian(lambda x: zoo.Infinite(up=x, down=1).solve().prob_empty)(2.0) == pytest.approx(math.exp(-2))
    slopes = jax.jacrev(lambda x: zoo.Infinite(up=x, down=1).pmf(3))(3.0)
    np.testing.assert_allclose(slopes, np.array([-1, -2, -1.5]) * math.exp(-3), rtol=1e-11)


class Pool(zoo.BirthDeath):
    """Its phases, and so its measures, depend on an integer."""

    servers: int = 1

    @property
    def phases(self):
        return range(self.servers + 1)

    def transitions(self, n, busy):
        yield (n, busy + 1, self.up) if busy < self.servers else (n + 1, busy, self.up)
        if busy:
            yield (n - 1, busy, busy * self.down) if n else (n, busy - 1, busy * self.down)

    def in_system(self, n, busy):
        return n + busy


@pytest.mark.slow
def test_an_integer_that_changes_the_phases_is_swept_and_tuned():
    ds = qjax.sweep(Pool(servers=2), {"servers": [1, 2]})
    np.testing.assert_allclose(ds.share_2, [0, 0.1])
    best = qjax.minimize(
        lambda q, s: s.mean_in_system + 0.2 * q.servers + 0 * s.share_0, Pool(), {"servers": range(1, 4)}
    )
    assert best.queue.servers == 2
    assert best.cost == pytest.approx(0.4 + 8 / 15)


class Staffed(qjax.Chain):
    arrival_rate: qjax.Rate
    servers: int

    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival_rate
        yield max(n - 1, 0), phase, min(n, self.servers)


def test_slopes_beside_a_chain_with_no_way_down():
    found = qjax.sweep(Staffed(0.5, 1), {"servers": [0, 1]}, measures="mean_in_system", gradients="arrival_rate")
    assert found.status.values.tolist() == [qjax.Status.UNSTABLE, qjax.Status.OK]
    assert found.d_mean_in_system[1].item() == pytest.approx(4, rel=1e-12)
