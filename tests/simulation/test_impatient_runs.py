"""Simulations of a MultiServer with a law of patience, against its solver."""

import numpy as np
import pytest
from agreement import assert_agrees
from scipy import stats

import qjax
from qjax.models import MultiServer

QUEUE = MultiServer(arrival_rate=3.5, service_rate=1, servers=3, target_wait=0.3)
SLOW = [qjax.Gamma(1, 0.5), qjax.TwoMoments(1, 4), qjax.PhaseType([1, 0], [[-2, 1], [0, -3]]), qjax.LogNormal(1, 2)]
SLOW += [qjax.Weibull(1, 2), qjax.Uniform(0, 2), qjax.Empirical([0, 0.3, 2]), stats.lomax(3)]


@pytest.mark.parametrize("room", [None, 0, 2])
def test_a_fixed_patience(room):
    assert_agrees(QUEUE.replace(patience=qjax.Deterministic(1), waiting_room=room))


@pytest.mark.slow
@pytest.mark.parametrize("law", SLOW, ids=lambda law: type(law).__name__)
def test_every_other_law(law):
    assert_agrees(QUEUE.replace(patience=law, capacity=7))


def test_the_seed_decides_the_run():
    queue = QUEUE.replace(patience=qjax.Deterministic(1), arrival_rate=np.array(3.5))
    runs = [qjax.simulate(queue, seed=seed, replications=4, events=8192, warm_up=0) for seed in (1, 1, 2)]
    first, again, other = (float(run.mean_wait) for run in runs)
    assert first == again != other
