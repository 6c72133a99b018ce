"""`fit_time` and `fit_arrivals`, against SciPy's matrix exponential and against the laws that made the samples."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.linalg import expm, null_space

import qjax
from qjax.fitting.fitted_chains import FittedChain
from qjax.fitting.observations import spread_ties
from qjax.fitting.rounded_likelihood import STEPS, RoundedSamples, chain_of
from qjax.fitting.steadiness import changing_rate

RANDOM = np.random.default_rng(7)
TIMES = np.where(RANDOM.random(400) < 0.9, RANDOM.exponential(0.5, 400), RANDOM.exponential(6, 400))


def bursty_gaps(count, seed=0):
    """After each arrival the rate changes between 1 and 10, with probability 0.1."""
    random = np.random.default_rng(seed)
    return random.exponential(1, count) / np.where(np.cumsum(random.random(count) < 0.1) % 2, 10, 1)


GAPS = bursty_gaps(600)


def plain_log_likelihood(d0, d1, gaps):
    row, total = null_space((np.linalg.solve(-d0, d1) - np.eye(len(d0))).T, 1e-9)[:, 0], 0
    row = row / row.sum()
    for gap in gaps:
        row = row @ expm(d0 * gap) @ d1
        row, total = row / row.sum(), total + np.log(row.sum())
    return total


@functools.cache
def fitted_times():
    return qjax.fit_time(TIMES, phases=2)


def test_a_fitted_time_is_likelier_than_the_truth_and_has_the_samples_mean():
    fit = fitted_times()
    initial, generator = fit.law.initial, fit.law.generator
    densities = [initial @ expm(generator * x) @ -generator.sum(axis=1) for x in TIMES]
    assert fit.log_likelihood == pytest.approx(np.log(densities).sum(), rel=1e-11)
    truth = np.log(1.8 * np.exp(-2 * TIMES) + np.exp(-TIMES / 6) / 60).sum()
    assert truth < fit.log_likelihood < truth + 8
    assert np.linalg.solve(-generator, np.ones(2)) @ initial == pytest.approx(TIMES.mean(), rel=1e-12)
    assert f"{TIMES.mean():.4g}" in str(fit) and "<table" in fit._repr_html_()


def test_the_unit_of_time_changes_nothing_else():
    fit = qjax.fit_time(TIMES * 1e-9, phases=2)
    assert fit.law.generator * 1e-9 == pytest.approx(fitted_times().law.generator, rel=1e-6)
    assert fit.log_likelihood == pytest.approx(fitted_times().log_likelihood - len(TIMES) * np.log(1e-9), rel=1e-9)


def test_zeros_are_taken_for_short_times():
    fit = qjax.fit_time(np.round(TIMES, 1), phases=2)
    assert fit.law.generator == pytest.approx(fitted_times().law.generator, rel=0.1)
    assert "in all) are taken to lie between 0 and 0.05" in str(fit)


def test_tied_arrivals_keep_their_rate():
    gaps = np.diff(np.floor(np.cumsum(GAPS)))
    spread, (note,) = spread_ties(gaps)
    assert spread.min() > 0 and abs(spread.sum() - gaps.sum()) < 1
    assert note.endswith("within a tick of 1")


@pytest.mark.parametrize("seed", range(4))
def test_the_exact_likelihood_of_stiff_random_processes(seed):
    random = np.random.default_rng(seed)
    chain = chain_of(np.column_stack([random.uniform(-3, 9, 3), random.normal(size=(3, 6))]), independent=False)
    gaps = chain.moments()[0] * random.lognormal(-1, 1.5, 41)
    assert chain.log_likelihood(gaps, independent=False) == pytest.approx(plain_log_likelihood(*chain[1:], gaps), 1e-9)


def test_a_sample_far_beyond_underflow_has_its_likelihood():
    erlang = FittedChain(np.array([1.0, 0]), np.array([[-1.0, 1], [0, -1]]), np.array([[0.0, 0], [1, 0]]))
    assert erlang.log_likelihood(np.array([1e5]), independent=True) == pytest.approx(np.log(1e5) - 1e5, rel=1e-13)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qjax.fit_time([1, -2, 3], 1), r"negative, as samples\[1\] = -2"),
        (lambda: qjax.fit_arrivals([1, -2, 3], 1), "sort the arrival times"),
        (lambda: qjax.fit_time([1, np.nan], 1), "missing or infinite"),
        (lambda: qjax.fit_time([0, 0], 1), "all the samples are 0"),
        (lambda: qjax.fit_time([], 1), "at least 2 samples"),
        (lambda: qjax.fit_time([1, 2, 3]), "too few for 5 phases.*phases=2"),
        (lambda: qjax.fit_arrivals(range(1, 11)), "too few for 5 phases.*phases=3"),
        (lambda: qjax.fit_time(TIMES, 33), "phases must be a whole number from 1 to 32"),
        (lambda: qjax.fit_time([[1, 2], [3, 4]]), "flat list"),
        (lambda: qjax.fit_time(np.arange(20).astype("m8[s]")), "divide durations"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_changing_rate_is_told_from_bursts():
    random = np.random.default_rng(1)
    for seed in range(20):
        assert changing_rate(bursty_gaps(5000, seed)) is None
    assert changing_rate(np.ones(300)) is None
    assert changing_rate(spread_ties(np.diff(np.floor(np.cumsum(random.exponential(0.2, 2000)))))[0]) is None
    times = np.sort(random.random(8000))
    for share in (
        0.5 + times / 2,
        1 - 0.5 * (times > 0.7),
        *((2 + np.sin(2 * np.pi * k * times)) / 3 for k in (1, 7, 30)),
    ):
        low, high = changing_rate(np.diff(times[random.random(8000) < share]))
        assert 1.6 * low < high < 4 * low


def test_the_picture_shows_the_samples_and_the_law():
    plt.switch_backend("Agg")
    tail, correlation = qjax.plot.fit(qjax.fit_arrivals(GAPS, phases=1))
    (longest, *_), (x, y) = tail.lines[0].get_xdata(), tail.lines[1].get_data()
    assert longest == GAPS.max() and y == pytest.approx(np.exp(-x / GAPS.mean()), rel=1e-9)
    assert correlation.lines[1].get_ydata()[0] == pytest.approx(np.corrcoef(GAPS[1:], GAPS[:-1])[0, 1], abs=0.01)
    plt.close("all")


@pytest.mark.slow
def test_fitted_arrivals_are_likelier_than_the_truth_and_as_correlated():
    fit, rates = qjax.fit_arrivals(GAPS, phases=2), np.diag([1.0, 10])
    assert fit.log_likelihood == pytest.approx(plain_log_likelihood(fit.law.d0, fit.law.d1, GAPS), rel=1e-10)
    truth = plain_log_likelihood(-rates, rates @ [[0.9, 0.1], [0.1, 0.9]], GAPS)
    assert truth < fit.log_likelihood < truth + 8
    seen, fitted = map(float, str(fit).split("correlation at lag 1 ")[1].split()[:2])
    assert fitted == pytest.approx(seen, abs=0.08)


@pytest.mark.slow
def test_the_search_climbs_the_exact_likelihood():
    gaps, point = 2 ** (np.round(STEPS * np.log2(GAPS / GAPS.mean())) / STEPS), np.random.default_rng(0).random((2, 5))
    value, gradient = RoundedSamples.of(gaps, 2, independent=False).log_likelihood(point)

    def exact(point):
        return chain_of(point, independent=False).log_likelihood(gaps, independent=False)

    steps = 1e-6 * np.eye(10).reshape(10, 2, 5)
    assert value == pytest.approx(exact(point), rel=1e-12)
    assert gradient.ravel() == pytest.approx([(exact(point + h) - exact(point - h)) / 2e-6 for h in steps], abs=1e-5)
