"""The events within a uniform, lognormal, Weibull, sampled or SciPy time, against mpmath and closed forms."""

import math
import pickle
import subprocess
import sys

import jax
import mpmath as mp
import numpy as np
import pytest
from oracles import densities
from scipy import stats

import qjax
from qjax.backend.arrays import on_numpy
from qjax.backend.derivatives import jvp
from qjax.core.distributions.times import LawOfTimes

SAMPLES = [0, 0.3, 0.3, 1.1, 7]
WITH_DENSITIES = {
    "uniform from 0": (qjax.Uniform(0, 2), densities.uniform(0, 2)),
    "uniform": (qjax.Uniform(0.5, 1.75), densities.uniform(0.5, 1.75)),
    "narrow lognormal": (qjax.LogNormal(1, 0.05), densities.lognormal(1, 0.05)),
    "wide lognormal": (qjax.LogNormal(1, 30), densities.lognormal(1, 30)),
    "narrow Weibull": (qjax.Weibull(1, 4), densities.weibull(1, 4)),
    "wide Weibull": (qjax.Weibull(1, 0.3), densities.weibull(1, 0.3)),
    "Pareto of infinite variance": (stats.pareto(1.25), densities.pareto(1.25)),
}
LAWS = {name: law for name, (law, _) in WITH_DENSITIES.items()} | {"samples": qjax.Empirical(SAMPLES)}


def stored(law):
    return LawOfTimes().convert("service", law)


def tile_of(law, lanes=1):
    return jax.tree.map(lambda x: np.multiply.outer(x, np.ones(lanes)), stored(law))


def events(law, rates, size):
    with on_numpy():
        return tile_of(law, np.size(rates)).events(np.array(rates, float, ndmin=1), size)


def close(found, expected, rel, floor=1e-35):
    return np.asarray(found) == pytest.approx(np.asarray(expected, float), rel=rel, abs=floor)


@pytest.mark.parametrize("name", WITH_DENSITIES)
@pytest.mark.parametrize(
    ("rate", "size"),
    [(2, 24), pytest.param(1e-6, 8, marks=pytest.mark.slow), pytest.param(150, 400, marks=pytest.mark.slow)],
)
def test_against_mpmath(name, rate, size):
    law, density = WITH_DENSITIES[name]
    found = events(law, rate, size)
    for k in 0, size // 4, size - 1:
        for part in "exactly", "more_than":
            value, expected = getattr(found, part)[k, 0], getattr(densities, part)(density, rate, k)
            assert close(value, expected, rel=found.error[0] if expected > 1e-6 else 1e-12)
    assert close(found.beyond[0], densities.beyond(density, rate, size), rel=1e-12)
    assert found.error[0] < 1e-13


def test_a_hundred_thousand_counts():
    law, density = WITH_DENSITIES["wide lognormal"]
    found = events(law, 30_000, 100_000)
    assert close(found.exactly[-1, 0], densities.exactly(density, 30_000, 99_999), rel=found.error[0])
    assert close(found.more_than[-1, 0], densities.more_than(density, 30_000, 99_999), rel=found.error[0])
    assert close(found.more_than.sum() + found.beyond[0], 30_000, rel=found.error[0])
    assert found.error[0] < 1e-12


@pytest.mark.parametrize("rate", [1e-9, 0.7, 40])
def test_samples_mix_poisson_laws(rate):
    found, k, means = events(qjax.Empirical(SAMPLES), rate, 300), np.arange(300)[:, None], rate * np.array(SAMPLES)
    assert close(found.exactly[:, 0], stats.poisson.pmf(k, means).mean(axis=1), rel=1e-11)
    assert close(found.more_than[:, 0], stats.poisson.sf(k, means).mean(axis=1), rel=1e-11)


@pytest.mark.parametrize(
    ("law", "shape"),
    [(qjax.Weibull(1, 1), 1), (stats.gamma(0.1, scale=10), 0.1), (stats.gamma(50, scale=0.02), 50)],
    ids=["Weibull", "a pole at 0", "narrow"],
)
def test_gamma_times_give_negative_binomial_counts(law, shape):
    rates, k = np.array([0.01, 1, 90]), np.arange(200)[:, None]
    found = events(law, rates, 200)
    assert close(found.exactly, stats.nbinom.pmf(k, shape, shape / (shape + rates)), rel=1e-10, floor=1e-28)
    assert close(found.more_than, stats.nbinom.sf(k, shape, shape / (shape + rates)), rel=1e-10, floor=1e-28)


def test_a_histogram_is_a_mixture_of_uniform_laws():
    found = events(stats.rv_histogram(([1, 0, 3], [0.5, 1, 2, 4]), density=False), 3, 30)
    first, second = (events(qjax.Uniform(*ends), 3, 30) for ends in [(0.5, 1), (2, 4)])
    assert close(found.exactly, (first.exactly + 3 * second.exactly) / 4, rel=1e-13)


def test_scipys_newer_distributions():
    found = events(2 * stats.make_distribution(stats.gamma)(a=3), 0.5, 30)
    assert close(found.exactly[:, 0], stats.nbinom.pmf(np.arange(30), 3, 0.5), rel=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_random_laws_add_up(seed):
    draw = np.random.default_rng(seed)
    mean, spread, size = 10 ** draw.uniform(-6, 6), 10 ** draw.uniform(-1, 2), int(2 ** draw.uniform(3, 11))
    samples, gap, rates = draw.lognormal(0, 2, 50), draw.uniform(), 10 ** draw.uniform(-12, 4, 6) / mean
    for law in (
        qjax.Uniform(mean * (1 - gap), mean * (1 + gap)),
        qjax.LogNormal(mean, spread**2),
        qjax.Weibull(mean, spread),
        qjax.Empirical(mean * samples / samples.mean()),
        stats.lomax(1 + spread, scale=mean * spread),
    ):
        exactly, more_than, beyond, error = events(law, rates, size)
        assert min(exactly.min(), more_than.min(), beyond.min()) >= 0
        assert error.max() < 1e-12
        assert (abs(np.cumsum(exactly, axis=0) + more_than - 1) <= error).all()
        assert (abs((more_than.sum(axis=0) + beyond) / (rates * mean) - 1) <= error).all()


@pytest.mark.parametrize("name", LAWS)
def test_a_lane_does_not_depend_on_the_others(name):
    together, alone = events(LAWS[name], [0, np.nan, 3, 1e-300, 500], 40), events(LAWS[name], 3, 40)
    assert all(np.array_equal(a[..., 2], b[..., 0]) for a, b in zip(together, alone, strict=True))
    assert all(np.isnan(x[..., 1]).all() and np.isfinite(x[..., [0, 3]]).all() for x in together)


@pytest.mark.parametrize("law", [*LAWS.values(), stats.pareto(1.01)], ids=[*LAWS, "barely a mean"])
def test_at_a_rate_of_0(law):
    with on_numpy():
        found, slopes = jvp(lambda rate: tile_of(law).events(rate, 8), np.zeros(1), np.ones(1))
        mean = law.mean() if hasattr(law, "dist") else tile_of(law).moments(np.ones(1))[0][0]
    assert close(found.exactly[:, 0], np.eye(8)[0], rel=1e-15)
    assert close(slopes.exactly[:, 0], [-mean, mean, 0, 0, 0, 0, 0, 0], rel=1e-12)
    assert close(slopes.more_than[:, 0], mean * np.eye(8)[0], rel=1e-12)
    assert slopes.beyond == found.beyond == 0


@pytest.mark.parametrize(
    ("law", "density", "values"),
    [
        (qjax.Uniform, densities.uniform, (0.5, 2)),
        (qjax.LogNormal, densities.lognormal, (1.5, 3)),
        (qjax.Weibull, densities.weibull, (1.5, 0.7)),
    ],
)
def test_slopes_in_the_rate_and_the_parameters(law, density, values):
    steps = 0.3, -0.7, 1.1

    def moved(part, k, by):
        *own, rate = (mp.mpf(x) + by * step for x, step in zip((*values, 2), steps, strict=True))
        return getattr(densities, part)(density(*own), rate, k)

    point = tile_of(law(*values)), np.full(1, 2.0)
    direction = jax.tree.unflatten(jax.tree.structure(point), [np.full(1, x) for x in steps])
    with on_numpy():
        slopes = jvp(lambda x: x[0].events(x[1], 12), point, direction)[1]
    with mp.workdps(densities.DIGITS):
        for part, k, found in (
            ("exactly", 3, slopes.exactly[3]),
            ("more_than", 11, slopes.more_than[11]),
            ("beyond", 12, slopes.beyond),
        ):
            assert close(found[0], (moved(part, k, mp.mpf(1e-8)) - moved(part, k, -mp.mpf(1e-8))) / 2e-8, rel=1e-12)


@pytest.mark.parametrize("power", [1.01, 1.5, 2, 2.01, 3, 3.01, 12])
def test_a_power_tail_has_the_moments_below_its_power(power):
    with on_numpy():
        found = stored(stats.pareto(power)).moments(np.ones(()))
    assert close(found, [power / (power - j) / math.factorial(j) if j < power else np.inf for j in (1, 2, 3)], 1e-11)


def test_a_tail_that_is_no_plain_power_gives_no_wrong_mean():
    class Barely(stats.rv_continuous):
        """Its mean is finite by a logarithm alone."""

        def _pdf(self, t):
            return np.e * (2 + np.log(t)) / (t**2 * np.log(t) ** 3)

        def _cdf(self, t):
            return 1 - np.e / (t * np.log(t) ** 2)

    with pytest.raises(ValueError, match="could not be integrated"):
        stored(Barely(a=np.e)())


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: qjax.Uniform(2, 1), "high must be above its low, 2, not 1"),
        (lambda: qjax.Uniform(1, 1), r"Deterministic\(1\)"),
        (lambda: qjax.Uniform(-1, 1), "low must be"),
        (lambda: qjax.LogNormal(1, 0), "scv must be"),
        (lambda: qjax.Weibull(1, -1), "shape must be"),
        (lambda: qjax.Empirical([1, -2]), r"samples\[1\] is -2"),
        (lambda: qjax.Empirical([1, np.nan]), r"samples\[1\] is nan"),
        (lambda: qjax.Empirical([0, 0]), "not all 0"),
        (lambda: qjax.Empirical([]), "flat list"),
        (lambda: qjax.Empirical([[1, 2]]), "flat list"),
        (lambda: qjax.Empirical(np.ones(100_001)), "100,001"),
        (lambda: stats.norm(5), "values down to -inf"),
        (lambda: stats.poisson(3), "discrete"),
        (lambda: stats.gamma, "the family gamma"),
        (lambda: stats.gamma(-1), "SciPy does not allow"),
        (lambda: stats.gamma([1, 2]), "arrays as parameters"),
        (lambda: stats.multivariate_normal([1, 2]), "frozen continuous"),
        (lambda: stats.pareto(1), "mean is infinite"),
        (lambda: stats.halfcauchy(), "mean is infinite"),
    ],
)
def test_a_refusal_names_the_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        stored(make())


def test_a_scipy_law_is_known_by_what_it_is():
    law = stored(stats.lomax(3, 0, 2))
    assert repr(law) == "scipy.stats.lomax(c=3.0, scale=2.0)"
    assert law == stored(stats.lomax(scale=2, c=3)) == pickle.loads(pickle.dumps(law))
    assert law != stored(stats.lomax(3))
    first, second = (stored(stats.rv_histogram((counts, [0, 1, 2, 3]))) for counts in ([1, 2, 1], [2, 1, 2]))
    assert repr(first) != repr(second)


def test_only_a_scipy_law_imports_scipy():
    code = (
        "import sys, qjax\n"
        "for law in qjax.Deterministic(1), qjax.Gamma(1, 2), qjax.Weibull(1, 2):\n"
        "    qjax.models.GeneralService(0.5, law, 5).solve(engine='direct')\n"
        "assert not {'scipy.stats', 'scipy.special'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
