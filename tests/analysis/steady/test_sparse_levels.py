"""Chains with many phases are solved as sparse chains. Product forms and the block solver check them."""

import math

import jax
import numpy as np
import pytest

import qjax
from qjax.analysis.steady import occupancy, sparse_levels


@pytest.fixture
def dissections(monkeypatch):
    """For each try, whether it was kept."""
    kept = []

    def counted(*args):
        weights = sparse_levels.dissected_weights(*args)
        kept.append(weights is not None)
        return weights

    monkeypatch.setattr(occupancy, "dissected_weights", counted)
    return kept


class SideBySide(qjax.Chain):
    """Two queues that never meet: M/M/c on the level, and M/M/1/79 in the phase."""

    arrival_rate: qjax.Rate
    side_rate: qjax.Rate = 0.9
    servers: int = 30
    phases = range(80)

    def transitions(self, n, side):
        yield n + 1, side, self.arrival_rate
        yield n - 1, side, 1.0 * min(n, self.servers), "served"
        if side < 79:
            yield n, side + 1, self.side_rate
        if side > 0:
            yield n, side - 1, 1.0

    @qjax.expectation
    def mean_side(self, n, side):
        return side


def side_mean(rate):
    weights = rate ** np.arange(80.0)
    return (weights * np.arange(80)).sum() / weights.sum()


@pytest.mark.parametrize("method", ["qbd", "balance"])
def test_product_form(method, dissections):
    rates = np.array([12.0, 25.0, 31.0, np.nan])
    found = SideBySide(rates).solve(method, engine="direct")
    alone = qjax.models.MultiServer(rates, 1, 30).solve()
    assert dissections and all(dissections)
    assert found.status.tolist() == alone.status.tolist() != [0] * 4
    for name in "mean_in_system", "var_in_system", "prob_empty":
        np.testing.assert_allclose(found.measures[name], alone.measures[name], rtol=1e-11)
    np.testing.assert_allclose(found.mean_side[:2], side_mean(0.9), rtol=1e-11)
    np.testing.assert_allclose(found.flow_served[:2], rates[:2], rtol=1e-11)


@pytest.mark.parametrize("method", ["qbd", "balance"])
def test_slopes(method, dissections):
    def measures(rates):
        found = SideBySide(*rates).solve(method, engine="direct")
        return found.mean_in_system, found.mean_side

    (size, no_size), (no_side, side) = jax.jacobian(measures)((25.0, 0.9))
    alone = jax.grad(lambda rate: qjax.models.MultiServer(rate, 1, 30).solve().mean_in_system)(25.0)
    assert any(dissections)
    assert (size, side) == pytest.approx((float(alone), side_mean(0.9 + 1e-20j).imag * 1e20), rel=1e-8)
    assert (no_size, no_side) == pytest.approx((0, 0), abs=1e-8)


def test_tiny_probabilities_keep_their_digits(dissections):
    law = SideBySide(0.5, 0.1).joint(40, engine="direct")
    expected = np.outer(qjax.models.MultiServer(0.5, 1, 30).pmf(40), 0.9 * 0.1 ** np.arange(80))
    assert any(dissections)
    np.testing.assert_allclose(law, expected, rtol=1e-9)


def test_a_rate_of_0_that_leaves_phases_unvisited():
    found = SideBySide(25.0, 0.0).solve(engine="direct")
    assert found.mean_side == 0
    assert found.mean_in_system == pytest.approx(qjax.models.MultiServer(25, 1, 30).solve().mean_in_system, rel=1e-11)


class Tangled(qjax.Chain):
    """Seeded moves among 60 phases, which also change with the level."""

    seed: int
    bounded: int
    phases = range(60)

    def transitions(self, n, phase):
        random = np.random.default_rng([self.seed, phase])
        near, rates = (phase + random.integers(-2, 3, 3)) % 60, random.uniform(0.2, 1, 3).tolist()
        if n < 70 or not self.bounded:
            yield n + 1, int(near[0]), rates[0]
        if n > 0:
            yield n - 1, int(near[1]), rates[1] * (1.5 if n > 60 else 1)
        yield n, (phase + 1) % 60, rates[2]


@pytest.mark.parametrize(("seed", "bounded"), [(0, 0), (1, 0), (2, 1)])
def test_against_blocks(seed, bounded, dissections, monkeypatch):
    monkeypatch.setattr(sparse_levels, "BLOCK_COST", math.inf)
    found = Tangled(seed, bounded).solve(engine="direct")
    assert dissections == [True]
    monkeypatch.setattr(sparse_levels, "LEAST_PHASES", math.inf)
    blocks = Tangled(seed, bounded).solve(engine="direct")
    assert found.status == blocks.status == 0
    np.testing.assert_allclose(list(found.measures.values()), list(blocks.measures.values()), rtol=1e-10)


class Thinned(qjax.Chain):
    """A disaster takes each of those present with some probability."""

    loss: qjax.Probability

    def transitions(self, n, phase):
        if n < 50:
            yield n + 1, phase, 5.0
        for k in range(1, n + 1):
            yield n - k, phase, 0.1 * math.comb(n, k) * self.loss**k * (1 - self.loss) ** (n - k)


def test_binomial_jumps():
    def dense(loss):
        q = np.diag(np.full(50, 5.0 + 0j), 1)
        for n in range(51):
            q[n, :n] = [0.1 * math.comb(n, m) * loss ** (n - m) * (1 - loss) ** m for m in range(n)]
        q -= np.diag(q.sum(axis=1))
        q[:, 0] = 1
        return np.linalg.solve(q.T, np.eye(51)[0]) @ np.arange(51)

    assert Thinned(1.0).solve().mean_in_system == pytest.approx(dense(1.0).real, rel=1e-12)
    for loss in 0.3, 0.999:
        value, slope = jax.value_and_grad(lambda x: Thinned(x).solve(engine="direct").mean_in_system)(loss)
        assert (value, slope) == pytest.approx((dense(loss).real, dense(loss + 1e-20j).imag * 1e20), rel=1e-9)
