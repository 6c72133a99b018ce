"""Sweeps, stores, clusters, searches, simulation, figures and the command line, each given a System."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracles.systems import Cycle, Lamps, Series, Workshop

import qjax
from qjax import Move, Status
from qjax.cli import main
from qjax.markov.finite import graph, multifrontal
from qjax.rules.system import reading as state_space

SPEEDS = {"slow": 1.0}


class Shelf(qjax.System):
    rate: qjax.PositiveRate

    def variables(self):
        return {"a": qjax.UNBOUNDED, "b": range(400)}

    def moves(self, s):
        yield Move(self.rate, a=s.a + 1)
        yield Move(SPEEDS["slow"] * np.where(s.a > SPEEDS.get("after", 99), 2, 1), when=s.a > 0, a=s.a - 1)


def counting(monkeypatch, module, name):
    calls, original = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args: calls.append(1) or original(*args))
    return calls


def test_a_sweep_explores_and_orders_once_and_its_slopes_share_their_factors(monkeypatch):
    counts = [
        counting(monkeypatch, *x) for x in [(state_space, "explore"), (graph, "Ordering"), (multifrontal, "factor")]
    ]
    queue, rates = Cycle(1, 1.5, 0.9, jobs=97), [0.5, 1, 2]
    found = qjax.sweep(queue, {"rate_a": rates}, gradients=["rate_a", "rate_b", "rate_c"])
    assert [len(calls) for calls in counts[:2]] == [1, 1]
    assert len(counts[2]) <= len(rates)

    def mean(rate):
        return queue.replace(rate_c=rate).product_form().sum(axis=1) @ np.arange(98)

    assert found.d_mean_b.sel(rate_a=1, wrt="rate_c") == pytest.approx((mean(0.90001) - mean(0.89999)) / 2e-5, 1e-6)


def test_a_point_has_the_same_bits_whatever_its_neighbours():
    together = Series([0.1, 0.6, 0.2, -1], [1, 3]).solve()
    assert together.status.tolist() == [0, 0, 0, Status.INVALID]
    assert together.var_q1[:3].tolist() == [float(Series(rate, [1, 3]).solve().var_q1) for rate in (0.1, 0.6, 0.2)]


def test_a_store_is_finished_and_notices_new_rules(tmp_path, monkeypatch):
    grid, store = {"rate": [0.2, 0.5]}, tmp_path / "shelf.zarr"
    for _ in range(2):
        np.testing.assert_allclose(qjax.sweep(Shelf(1), grid, store=store).mean_a, [0.25, 1])
    monkeypatch.setitem(SPEEDS, "slow", 2.0)
    with pytest.raises(ValueError, match="code of model has changed"):
        qjax.sweep(Shelf(1), grid, store=store)


@pytest.mark.parametrize("method", ["qbd", "elimination"])
def test_a_changed_global_is_noticed_even_past_the_first_cut(method, monkeypatch):
    before = Shelf(0.95).solve(method).mean_a
    monkeypatch.setitem(SPEEDS, "after", 70)
    weights = np.cumprod([1, *np.where(np.arange(1, 200) > 70, 0.475, 0.95)])
    assert before != Shelf(0.95).solve(method).mean_a == pytest.approx(weights @ np.arange(200) / weights.sum())


@pytest.mark.slow
def test_a_cluster_deepens_the_cuts():
    from loopback import local_client

    with local_client(1, 1) as client:
        found = qjax.sweep(Series(0.1, [1, 9]), {"arrival_rate": [0.5, 0.95]}, client=client)
    np.testing.assert_allclose(found.mean_q0, [1, 19])


def test_a_search_over_a_rate_and_an_integer():
    def cost(q, s):
        return s.mean_b + s.mean_c - 6 * s.flow_lap + q.rate_b

    best = qjax.minimize(cost, Cycle(1, 1, 2, jobs=1), over={"jobs": range(1, 5), "rate_b": (0.3, 4)})
    grid = qjax.sweep(Cycle(1, 1, 2, jobs=1), {"jobs": range(1, 5), "rate_b": np.linspace(0.3, 4, 200)})
    costs = grid.mean_b + grid.mean_c - 6 * grid.flow_lap + grid.rate_b
    assert best.status == Status.OK
    assert costs.min() - 1e-4 < best.cost <= costs.min()


@pytest.mark.parametrize("queue", [Workshop(0.8, 2, 2.5), pytest.param(Series(1, [2, 3]), marks=pytest.mark.slow)])
def test_a_simulation_agrees(queue):
    simulated, exact = qjax.simulate(queue, events=8192, confidence=0.9999), queue.solve()
    assert list(simulated.measures) == list(exact.measures)
    assert simulated.settled
    for name, estimate in simulated.measures.items():
        assert estimate.low < exact.measures[name] < estimate.high
        assert estimate.half_width < 0.25 * estimate


@pytest.mark.slow
def test_a_system_too_large_to_solve_can_be_simulated_but_not_an_unstable_one():
    with pytest.warns(RuntimeWarning, match="too short"):
        worn = qjax.simulate(Lamps(np.ones(8), 3, states=8), events=512, replications=8, confidence=0.9999)
    assert worn.mean_lamp7.low < (21 + 7 / 3) / (7 + 1 / 3) < worn.mean_lamp7.high
    with pytest.raises(ValueError, match="unstable"):
        qjax.simulate(Series(2, [1]))


def test_marginals_are_labelled_and_long_enough():
    law = Series([0.5, 0.2], [1, 2]).marginal("q1", "q0")
    assert law.dims == ("point", "q1", "q0")
    np.testing.assert_allclose(law[0], 0.75 * 0.25**law.q1 * 0.5 ** (law.q0 + 1), rtol=1e-3, atol=1e-13)
    np.testing.assert_allclose(law.sum(["q0", "q1"]), 1, atol=1e-10)
    np.testing.assert_allclose(Series(0.5, [1, 2]).marginal("q0", levels=100), 0.5 ** np.arange(1, 101), rtol=1e-9)
    slope = jax.grad(lambda rate: Series(rate, [1, 2]).marginal("q1", levels=2)[0])(0.5)
    assert slope == pytest.approx(-0.5)


def test_marginals_of_a_chain():
    queue = Workshop(1.3, 2, 2.5)
    law, solution = queue.marginal("booth", "uncut"), queue.solve()
    assert law.sel(booth="clogged").sum() == pytest.approx(float(solution.share_booth_clogged))
    assert (law * law.uncut).sum() == pytest.approx(float(solution.mean_uncut), rel=1e-7)
    assert queue.marginal("racked").values @ np.arange(4) == pytest.approx(float(solution.mean_racked))
    assert np.isnan(queue.replace(arrival_rate=9).marginal("uncut")).all()


class Pairs(qjax.Chain):
    rate: qjax.Rate
    phases = "ab", "cd"

    def transitions(self, n, phase):
        yield n + 2, phase, self.rate
        yield max(n - 1, 0), phase, 1.0
        yield n, "cd" if phase == "ab" else "ab", 1.0 if phase == "ab" else 3.0


@pytest.mark.parametrize("engine", ["direct", pytest.param("compiled", marks=pytest.mark.slow)])
def test_the_joint_law_of_a_chain(engine):
    law = Pairs([0.25, 0.6]).joint(levels=3, engine=engine)
    np.testing.assert_allclose(law[0], np.outer([0.5, 0.125, 0.15625], [0.75, 0.25]))
    assert np.isnan(law[1]).all()


def test_laws_are_drawn_as_bars_or_a_heat_map():
    plt.switch_backend("Agg")
    queue = Workshop(0.8, 2, 2.5)
    bars = qjax.plot.joint(queue.marginal("booth"))
    assert [label.get_text() for label in bars.get_xticklabels()] == ["clear", "clogged"]
    assert bars.patches[1].get_height() == pytest.approx(float(queue.solve().share_booth_clogged))
    for ax in (qjax.plot.joint(queue, "uncut", "booth", log=True), qjax.plot.joint(Pairs(0.25).joint(40))):
        assert ax.collections[0].get_array().sum() == pytest.approx(1, abs=1e-3)
    plt.close("all")


def test_the_command_line_solves_and_sweeps(tmp_path, capsys):
    (tmp_path / "mine.py").write_text("from oracles.systems import Workshop")
    model = f"{tmp_path / 'mine.py'}:Workshop"
    assert main(["solve", model, "arrival_rate=0.8", "cutting_rate=2", "painting_rate=2.5"]) == 0
    assert "share_booth_clogged" in capsys.readouterr().out
    (tmp_path / "study.toml").write_text(
        'model = "mine.py:Workshop"\n[parameters]\narrival_rate = 0.8\ncutting_rate = 2\npainting_rate = 2.5\n'
        "[grid]\nrack = [1, 2]\nimpatient = [true, false]\n"
    )
    assert main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out.csv")]) == 0
    assert len((tmp_path / "out.csv").read_text().splitlines()) == 5
