"""The simulator against exact solves, and what it says of its own accuracy."""

import pickle

import jax
import numpy as np
import pytest
from agreement import assert_agrees
from scipy import stats

import qjax
from qjax.models import DeterministicBalking, GeneralService, MultiServer
from qjax.numerics.variates import unit_gamma

CALLS = MultiServer(11, 1, 10, capacity=16, impatience_rate=0.3, target_wait=0.4)
CYCLIC = qjax.PhaseType([0.5, 0.3, 0.2], [[-3, 1, 0.5], [0.25, -2, 1.75], [1, 0, -4]])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "queue",
    [
        CALLS,
        CALLS.replace(impatience_rate=0),
        CALLS.replace(target_wait=0),
        CALLS.replace(capacity=10, arrival_rate=5),
        slow(DeterministicBalking(1, 1, 0.8, 5, balk_when="busy")),
        slow(GeneralService(1.1, qjax.Gamma(1, 0.3), 10)),
        slow(GeneralService(0.7, CYCLIC)),
        slow(GeneralService(0.7, qjax.Exponential(2), 1)),
    ],
    ids=repr,
)
def test_every_measure_agrees_with_the_solve(queue):
    assert_agrees(queue)


@pytest.mark.slow
@pytest.mark.parametrize("queue", [MultiServer(3, 1, 2, 6, 0.5, 0.4), DeterministicBalking(1.2, 1, 0.8, 3)], ids=repr)
def test_the_intervals_cover_as_often_as_they_say(queue):
    exact, trials = queue.solve().measures, 200
    sims = [qjax.simulate(queue, seed=seed, replications=6, events=2048, confidence=0.9) for seed in range(trials)]
    fewest, most = stats.binom.interval(0.999, trials, 0.9)
    for name in (name for name in sims[0].measures if exact[name]):
        assert fewest <= sum(sim.measures[name].low <= exact[name] <= sim.measures[name].high for sim in sims) <= most


def test_a_run_that_is_too_short_says_so():
    with pytest.warns(RuntimeWarning, match="too short"):
        short = qjax.simulate(CALLS.replace(service_rate=1.3), events=512, warm_up=0)
    assert not short.settled
    assert "pass more events" in str(short)


@pytest.mark.slow
def test_the_default_length_grows_until_the_start_is_forgotten():
    sim = qjax.simulate(MultiServer(3000, 1, 3000, 16_000, impatience_rate=1), confidence=0.999)
    assert sim.settled
    assert sim.warm_up > 2**16 < sim.events
    assert sim.mean_in_system.low < 3000 < sim.mean_in_system.high


def test_the_result_is_repeatable_and_readable():
    sim, again, other = (qjax.simulate(CALLS, seed=seed, events=5000, warm_up=300) for seed in (1, 1, 2))
    assert sim == again != other
    assert (sim.events, sim.warm_up, sim.replications) == (5120, 512, 32)
    wait = pickle.loads(pickle.dumps(sim)).mean_wait
    assert (wait.low, wait.high) == (sim.mean_wait - sim.mean_wait.half_width, sim.mean_wait + sim.mean_wait.half_width)
    assert repr(type(wait)(1.23456, 0.0123)) == "1.235 ± 0.012"
    assert str(sim).splitlines()[0].split() == ["measure", "estimate", "half_width", "low", "high"]
    assert "95% intervals from 32 replications of 5,120 events" in sim._repr_html_()
    with pytest.raises(AttributeError, match="did you mean 'mean_wait'"):
        _ = sim.mean_wiat


@pytest.mark.parametrize(
    ("queue", "options", "message"),
    [
        (MultiServer(15.9, 1, 14), {}, "unstable.* 1.13571"),
        (CALLS.replace(arrival_rate=[1, 2]), {}, "arrival_rate is an array"),
        (GeneralService(1, qjax.Gamma([1, 2], 1)), {}, "service.mean is an array"),
        (jax.tree.map(lambda x: -x, CALLS), {}, "outside its range"),
        (MultiServer, {}, "takes a queue"),
        (CALLS, {"replications": 1}, "replications must be a whole number from 2"),
        (CALLS, {"events": 0.5}, "events must be a whole number"),
        (CALLS, {"warm_up": -1}, "warm_up must be a whole number"),
        (CALLS, {"seed": [1, 2]}, "seed must be .* not an array"),
        (CALLS, {"confidence": 95}, r"confidence must be a number in \(0, 1\)"),
    ],
)
def test_a_refusal_names_its_cause(queue, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        qjax.simulate(queue, **options)


def test_it_cannot_be_traced():
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(qjax.simulate)(CALLS)


@pytest.mark.slow
def test_gamma_variates_have_their_law():
    shapes = np.array([0.05, 0.9, 1, 7, 1e9])
    draws = jax.jit(unit_gamma)(jax.random.key(0), np.tile(shapes, (20_000, 1)))
    for shape, sample in zip(shapes, np.transpose(draws), strict=True):
        assert stats.kstest(sample, stats.gamma(shape, scale=1 / shape).cdf).pvalue > 1e-3
