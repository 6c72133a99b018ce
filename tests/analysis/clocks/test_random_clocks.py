"""Random rules with clocks that branch, pause and restart, against their whole Markov chain."""

import numpy as np
import pytest
from oracles import clocks

import qjax
from qjax.core.distributions.clocks import with_real_shapes

MIXED = np.array([0.3, 0.7]), np.array([[-3.0, 1.0], [0.5, -0.8]])
FRONT_ENDS = pytest.mark.parametrize("front_end", [clocks.as_chain, clocks.as_system])


def summary(queue):
    solution = queue.solve()
    joint = queue.joint(clocks.LEVELS) if isinstance(queue, qjax.Chain) else queue.marginal("n", "phase")
    return np.asarray(joint), [solution.measures[f"flow_{name}"] for name in clocks.NAMES]


def assert_same(found, expected):
    for x, y in zip(found, expected, strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-11, atol=1e-14)


@FRONT_ENDS
@pytest.mark.parametrize("seed", range(8))
def test_phase_type_clocks(front_end, seed):
    blueprint = clocks.random_blueprint(seed, together=True)
    queue = front_end(blueprint)(qjax.Gamma(1.3, 3), qjax.PhaseType(*MIXED))
    exact = clocks.ByStages(blueprint, {"a": clocks.erlang(1.3, 3), "b": MIXED})
    assert_same(summary(queue), exact.steady())

    (joint, flows), later = exact.at(1.5), queue.transient([1.5])
    mean = later.mean_in_system if isinstance(queue, qjax.Chain) else later.mean_n
    assert [mean[0], later.flow_r[0]] == pytest.approx([joint.sum(axis=1) @ range(clocks.LEVELS), flows[2]], rel=1e-9)


@FRONT_ENDS
@pytest.mark.parametrize("seed", range(8))
def test_a_general_clock_beside_a_phase_type_one(front_end, seed):
    blueprint = clocks.random_blueprint(seed, together=True)
    queue = with_real_shapes(front_end(blueprint)(qjax.Gamma(1.3, 3), qjax.PhaseType(*MIXED)), ["a.shape"])
    assert_same(summary(queue), clocks.ByStages(blueprint, {"a": clocks.erlang(1.3, 3), "b": MIXED}).steady())


@FRONT_ENDS
@pytest.mark.parametrize("seed", range(8))
def test_general_clocks_in_turn(front_end, seed):
    blueprint = clocks.random_blueprint(seed, together=False)
    queue = with_real_shapes(front_end(blueprint)(qjax.Gamma(0.6, 4), qjax.Gamma(0.4, 3)), ["a.shape", "b.shape"])
    laws = {"a": clocks.erlang(0.6, 4), "b": clocks.erlang(0.4, 3)}
    assert_same(summary(queue), clocks.ByStages(blueprint, laws).steady())


@FRONT_ENDS
@pytest.mark.parametrize("seed", [1, 2, 5])
def test_a_simulation_runs_the_same_clocks(front_end, seed):
    blueprint = clocks.random_blueprint(seed, together=True)
    queue = front_end(blueprint)(qjax.Gamma(1.3, 3), qjax.PhaseType(*MIXED))
    joint, flows = clocks.ByStages(blueprint, {"a": clocks.erlang(1.3, 3), "b": MIXED}).steady()
    runs = qjax.simulate(queue, events=4096, confidence=0.9999)
    mean = runs.mean_in_system if isinstance(queue, qjax.Chain) else runs.mean_n
    exact = [joint.sum(axis=1) @ range(clocks.LEVELS), *flows]
    for found, value in zip([mean, runs.flow_p, runs.flow_q, runs.flow_r], exact, strict=True):
        assert found.low < value < found.high < found.low + 0.1
