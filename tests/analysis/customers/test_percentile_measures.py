"""Percentiles wherever a measure is named. In M/M/1 the sojourn is exponential, at the rate μ − λ."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from following_cases import Desks, near

import qjax
from qjax.models import MultiServer
from qjax.study.spec_file import read_spec

QUEUE, RATES, OVER = MultiServer(1, 5, 1), np.array([2.0, 3.0]), {"service_rate": (1.5, 60)}
LOG = np.log(100)


def speed(q, s):
    return q.service_rate


@pytest.mark.parametrize("queue", [QUEUE, Desks(1, 5, 1)], ids=["own method", "tagged"])
def test_a_sweep_and_its_gradients(queue):
    names = ["sojourn_p99", "sojourn_p99_9", "sojourn_cdf(0.5)"]
    results = qjax.sweep(queue, {"service_rate": [*RATES, 0.5]}, measures=names, gradients=["arrival_rate"])
    assert results.status.values.tolist() == [0, 0, qjax.Status.UNSTABLE]
    expected = [LOG / (RATES - 1), 1.5 * LOG / (RATES - 1), -np.expm1((1 - RATES) / 2)]
    np.testing.assert_allclose([results[name][:2] for name in names], expected, rtol=1e-8)
    np.testing.assert_allclose(results.d_sojourn_p99[:2, 0], LOG / (RATES - 1) ** 2, rtol=1e-7)


def test_nobody_pays_for_what_they_did_not_ask(monkeypatch):
    monkeypatch.setattr(MultiServer, "_survival", None)
    assert not any("_p9" in name for name in qjax.sweep(QUEUE, {"service_rate": RATES}))
    assert QUEUE.solve().mean_sojourn == near(0.25)


def test_a_solution_computes_them_when_they_are_read():
    solution = QUEUE.solve()
    assert [solution.sojourn_p99, solution.wait_cdf(0)] == near([LOG / 4, 0.8], rel=1e-9)
    assert "sojourn_p99" not in solution.measures


def test_measures_as_functions(tmp_path):
    def run(factor):
        own = {
            "cost": lambda q, s: factor * q.servers * s.sojourn_p99,
            "on time": lambda q, s: s.sojourn_cdf(q.target_wait),
        }
        grid = {"service_rate": RATES, "target_wait": [0.5]}
        return qjax.sweep(QUEUE, grid, measures=own, gradients=["arrival_rate"], store=tmp_path / "store").squeeze()

    results = run(2)
    np.testing.assert_allclose(results.cost, 2 * LOG / (RATES - 1), rtol=1e-8)
    np.testing.assert_allclose(results["d_on time"], -np.exp((1 - RATES) / 2) / 2, rtol=1e-7)
    assert run(2).cost.equals(results.cost)
    with pytest.raises(ValueError, match="code of task"):
        run(3)


@pytest.mark.parametrize(
    ("measures", "words"),
    [
        (["wait_95"], "did you mean 'wait_p95'"),
        (["wait_p999"], "did you mean 'wait_p99_9'"),
        (["sojourn_p99.9"], "did you mean 'sojourn_p99_9'"),
        (["wait_p100"], "unknown MultiServer measure"),
        (["wait_cdf(target)"], "did you mean 'target_wait'"),
        ({"status": speed}, "cannot name a measure"),
        ({"a": speed, "b": "mean_wait"}, "must be a function"),
        ({"a": lambda q, s: s.wait_cdf(s.mean_wait)}, "one plain number, or a real parameter"),
        (["wait_cdf(20s)"], "only a spec with a time_unit reads units"),
    ],
)
def test_bad_measures(measures, words):
    with pytest.raises(ValueError, match=words):
        qjax.sweep(QUEUE, {"service_rate": RATES}, measures=measures)


def test_a_percentile_is_a_constraint():
    best = qjax.minimize(speed, QUEUE, OVER, [lambda q, s: q.wait - s.sojourn_p99], constants={"wait": 0.2}, starts=16)
    assert [best.cost, *best.shadow_prices] == near([1 + LOG / 0.2, LOG / 0.04], rel=1e-7)
    assert [best.solution.measures["sojourn_p99"], best.solution.sojourn_p90] == near([0.2, 0.1], rel=1e-7)


@pytest.mark.slow
def test_a_trade_off_with_measures_of_ones_own():
    own = {"half": lambda q, s: s.sojourn_p90}
    curve = qjax.trade_off(speed, QUEUE, OVER, "sojourn_p99", at_most=[0.2, 1], measures=own, starts=16)
    np.testing.assert_allclose([curve.cost, curve.half], [1 + LOG / curve.at_most, curve.at_most / 2], rtol=1e-7)


SPEC = """model = "MultiServer"
measures = ["sojourn_p90"]
parameters = {{ arrival_rate = 1, servers = 1 }}
[minimize]
cost = "service_rate"
over = {{ service_rate = [1.5, 60] }}
subject_to = ["{}"]
constants = {{ target = 0.2 }}
starts = 16
"""


@pytest.mark.slow
@pytest.mark.parametrize("text", ["sojourn_p99 <= target", "sojourn_cdf(target) + sojourn_cdf(1/5) >= 1.98"])
def test_in_a_spec(text, tmp_path):
    (path := tmp_path / "spec.toml").write_text(SPEC.format(text))
    results = read_spec(path).optimum()[1]
    assert [results.cost, results.sojourn_p90] == near([1 + LOG / 0.2, 0.1], rel=1e-6)


def test_a_spec_says_what_a_time_may_be(tmp_path):
    (path := tmp_path / "spec.toml").write_text(SPEC.format("wait_cdf(mean_wait) >= 0.9"))
    with pytest.raises(ValueError, match="takes a number, or the name of one real parameter"):
        read_spec(path)


@pytest.mark.slow
def test_the_shipped_spec_meets_its_targets():
    spec = read_spec(Path(__file__).parents[3] / "sweeps" / "p99-target.toml")
    results = dataclasses.replace(spec, grid={"target": [0.2, 0.5]}, engine="direct").run()
    np.testing.assert_allclose(results.sojourn_p99, results.target, rtol=1e-7)
    assert results.cost[0] > results.cost[1]


@pytest.mark.parametrize("engine", ["direct", pytest.param("compiled", marks=pytest.mark.slow)])
def test_a_time_that_is_a_parameter_is_each_point_s_own(engine):
    rates, targets = np.array([[0.25], [0.5]]), np.array([0.5, 1, 2])
    queue = qjax.models.MultiServer(rates, 1, 1, target_wait=targets)
    solution, expected = queue.solve(engine=engine), 1 - rates * np.exp((rates - 1) * targets)
    np.testing.assert_allclose(solution.wait_cdf(queue.target_wait), expected, strict=True)
    np.testing.assert_allclose(getattr(solution, "wait_cdf(target_wait)"), expected, strict=True)
    assert solution.wait_cdf(targets).shape == (2, 3, 3)
