"""GeneralService with the laws that have no phases: against mpmath, closed forms, the gamma law and simulation."""

import jax
import mpmath as mp
import numpy as np
import pytest
from oracles import densities
from scipy import stats
from unoptimised import jit_unoptimised

import qjax
from qjax import Status
from qjax.models import GeneralService, PhaseTypeQueue

SAMPLES = np.array([0, 0.3, 0.3, 1.1, 3.3])
LAWS = {  # each with E[S], E[S²] and E[S³]
    "uniform": (qjax.Uniform(0.5, 1.5), stats.uniform(0.5, 1).moment),
    "lognormal": (qjax.LogNormal(1, 2), stats.lognorm(np.log(3) ** 0.5, scale=3**-0.5).moment),
    "weibull": (qjax.Weibull(1, 0.5), stats.weibull_min(0.5, scale=0.5).moment),
    "empirical": (qjax.Empirical(SAMPLES), lambda order: np.mean(SAMPLES**order)),
    "scipy": (stats.invgauss(1), stats.invgauss(1).moment),
}


def close(found, expected, rel=1e-12):
    return np.asarray(found) == pytest.approx(np.asarray(expected, float), rel=rel, abs=0)


@pytest.mark.parametrize("engine", ["direct", "compiled"])
@pytest.mark.parametrize("name", LAWS)
def test_pollaczek_and_khinchine(name, engine):
    (law, moment), rate = LAWS[name], np.array([1e-9, 0.4, 0.99])
    solution, wait = GeneralService(rate, law).solve(engine=engine), rate * moment(2) / (2 * (1 - rate))
    wait_variance = wait**2 + rate * moment(3) / (3 * (1 - rate))
    assert close(solution.mean_wait, wait)
    assert close(solution.var_in_system, rate * (wait + 1) + rate**2 * (wait_variance + moment(2) - 1))


@pytest.mark.parametrize(
    ("law", "density", "mean"),
    [
        (qjax.Uniform(0.5, 1.5), densities.uniform(0.5, 1.5), 1),
        (qjax.LogNormal(1, 2), densities.lognormal(1, 2), 1),
        (qjax.Weibull(1, 0.5), densities.weibull(1, 0.5), 1),
        (stats.pareto(1.25), densities.pareto(1.25), 5),
    ],
    ids=["uniform", "lognormal", "weibull", "infinite variance"],
)
def test_the_balance_equations(law, density, mean):
    with mp.workdps(densities.DIGITS):
        a, q = [densities.exactly(density, 0.75, k) for k in range(4)], [mp.mpf(1)]
        for n in range(4):
            q.append((q[n] - q[0] * a[n] - mp.fdot(q[1:], a[n:0:-1])) / a[0])
        pmf = [x / (1 + 0.75 * mean * mp.fsum(q)) for x in q]
        pmf.append(1 - mp.fsum(pmf))
    queue = GeneralService(0.75, law, 5)
    solution = queue.solve()
    assert close(queue.pmf(6), pmf)
    assert close(solution.prob_full, pmf[5])
    assert close(solution.mean_in_system, mp.fdot(range(6), pmf), rel=float(solution.error))


def test_one_sample_is_a_fixed_time():
    for capacity in None, 40:
        found, expected = (
            GeneralService(0.45, law, capacity).pmf(41) for law in (qjax.Empirical([2]), qjax.Deterministic(2))
        )
        assert close(found, expected)


@pytest.mark.parametrize("name", LAWS)
def test_slopes_agree_in_both_engines_and_with_differences(name):
    queue = GeneralService(0.8, LAWS[name][0], 4)

    def measure(queue):
        return queue.solve().mean_wait

    def moved(by):
        return measure(jax.tree.map(lambda x: x * (1 + by), queue))

    slopes, traced = jax.grad(measure)(queue), jit_unoptimised(jax.grad(measure))(queue)
    leaves = [np.hstack(jax.tree.leaves(x)) for x in (queue, slopes, traced)]
    assert close(leaves[2], leaves[1], rel=1e-11)
    assert close(leaves[0] @ leaves[1], (moved(1e-5) - moved(-1e-5)) / 2e-5, rel=1e-8)


@pytest.mark.parametrize("engine", ["direct", "compiled"])
def test_each_point_has_its_own_status(engine):
    queue = GeneralService(0.5, qjax.Uniform(np.array([0.5, 2, np.nan]), 1.5), 4)
    assert queue.solve(engine=engine).status.tolist() == [Status.OK, Status.INVALID, Status.INVALID]
    assert close(queue.pmf(5, engine=engine)[0], queue.replace(service=qjax.Uniform(0.5, 1.5)).pmf(5))


def test_heavy_tails():
    queue = GeneralService(0.3, stats.pareto(2.5))
    assert queue.solve().var_in_system == np.inf
    assert close(jax.grad(lambda x: queue.replace(arrival_rate=x).solve().mean_wait)(0.3), 10)
    with pytest.raises(ValueError, match="give the queue a capacity"):
        GeneralService(0.1, stats.pareto(2))
    swept = qjax.sweep(queue, {"service": [stats.pareto(2), stats.pareto(3)]}, measures=["mean_wait"])
    assert swept.status.values.tolist() == [Status.NOT_CONVERGED, Status.OK]


@pytest.mark.parametrize("event", ["wait", "sojourn"])
@pytest.mark.parametrize("capacity", [None, 6])
@pytest.mark.parametrize("shape", [0.3, 20])
def test_times_by_quadrature_are_those_of_the_gamma_law(shape, capacity, event):
    laws = stats.gamma(shape, scale=1 / shape), qjax.Gamma(1, shape)
    found, expected = (getattr(GeneralService(np.array([1e-3, 0.9]), law, capacity), event)() for law in laws)
    assert abs(found.sf([0, 0.01, 1, 30]) - expected.sf([0, 0.01, 1, 30])).max() < 1e-11
    assert close(found.quantile([0.5, 0.9999]), expected.quantile([0.5, 0.9999]), rel=1e-7)
    assert close([found.mean, found.var], [expected.mean, expected.var])


@pytest.mark.parametrize("name", ["lognormal", "weibull"])
def test_with_one_place_the_sojourn_is_the_service(name):
    law, times = LAWS[name][0], [0.01, 1, 40]
    expected = [float(LAWS[name][1].__self__.sf(t)) for t in times]
    assert abs(GeneralService(1, law, 1).sojourn().sf(times) - np.array(expected)).max() < 1e-11


@pytest.mark.parametrize("rate", [1e-7, 1e-3, 2])
def test_the_moments_of_a_wait_keep_their_digits_under_a_long_tail(rate):
    """With two places, the one who waits came first in a service S, at X. So the wait is S − X, if that is above 0."""
    with mp.workdps(densities.DIGITS):
        none = densities.exactly(density := densities.lognormal(1, 10), rate, 0)
        with mp.workdps(2 * densities.DIGITS):
            mean = 1 - densities.more_than(density, rate, 0) / rate
            square = 11 - 2 * mean / rate
    wait = GeneralService(rate, qjax.LogNormal(1, 10), 2).wait()
    assert close([wait.sf(0), wait.mean, wait.var], [1 - none, mean, square - mean**2], rel=1e-11)


@pytest.mark.parametrize("capacity", [None, 3])
def test_a_percentile_has_slopes_under_jit(capacity):
    def p99(law, mean):
        return GeneralService(0.6, law(mean, 1.0), capacity).sojourn().quantile(0.99)

    found = jit_unoptimised(jax.value_and_grad(lambda mean: p99(qjax.Weibull, mean)))(1.2)
    assert close(found, jax.value_and_grad(lambda mean: p99(qjax.Gamma, mean))(1.2), rel=1e-7)


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        (qjax.Uniform(0, 2), "a Gamma or a LogNormal"),
        (qjax.Empirical(SAMPLES), "fit_time"),
        (stats.expon(0.5), "kinks"),
        (stats.loglaplace(5), "kinks"),
        (stats.lomax(2.5), "third moment"),
    ],
    ids=["uniform", "empirical", "shifted", "a kink at the median", "heavy"],
)
def test_times_that_would_be_wrong_are_refused(law, cause):
    with pytest.raises(ValueError, match=cause):
        GeneralService(0.3, law).wait()
    with pytest.raises(ValueError, match=cause):
        qjax.sweep(GeneralService(0.3, qjax.Exponential(1)), {"service": [law]}, measures=["wait_p99"])


@pytest.mark.parametrize("name", LAWS)
def test_what_needs_phases_says_so(name):
    law, moment = LAWS[name]
    with pytest.raises(ValueError, match="no phases"):
        GeneralService(0.5, law).transient([1.0])
    with pytest.raises(ValueError, match=rf"TwoMoments\(mean=1, scv={max(moment(2) - 1, 0.1):.6g}\)"):
        PhaseTypeQueue(qjax.Exponential(2), law)


@pytest.mark.parametrize("name", LAWS)
def test_simulation_agrees(name):
    queue = GeneralService(0.7, LAWS[name][0], 4)
    found = qjax.simulate(queue, events=80_000, replications=16, confidence=0.999).mean_in_system
    assert found.low < queue.solve().mean_in_system < found.high < 1.05 * found.low
