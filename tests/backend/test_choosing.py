"""Which engine runs, and that nothing compiles which need not."""

import json
import time

import jax
import numpy as np
import pytest
from oracles import zoo

import qjax
from qjax.backend import engines
from qjax.models import ImpatientVacation, MultiServer

QUEUE = ImpatientVacation(4, 5, 2, 2, 0.5)
OVER = {"vacation_end_rate": (0.05, 50)}


@pytest.fixture(autouse=True)
def no_default_engine(monkeypatch):
    monkeypatch.delenv("QJAX_ENGINE", raising=False)


def compiling_takes(monkeypatch, seconds):
    monkeypatch.setattr(ImpatientVacation, "_compile_seconds", lambda *_: seconds)
    monkeypatch.setattr(engines, "QUICKEST_COMPILE", 0)


def test_a_first_hour_compiles_no_model(compiles, monkeypatch):
    monkeypatch.setattr(engines, "_pace", lambda: 100)  # however slow this machine is today
    queue = zoo.Servers(up=3)
    with compiles() as compiled:
        queue.solve(), queue.pmf(50), queue.replace(up=[1, 2, 3]).solve()
        slope = jax.grad(lambda q: q.solve().mean_in_system)(queue)
        swept = qjax.sweep(queue, {"servers": range(4, 34)}, gradients="up")
        over = {"servers": range(1, 9), "down": (0.5, 4)}
        best = qjax.minimize(lambda q, s: s.mean_in_system + q.servers * q.down / 4, queue, over)
        curve = qjax.trade_off(lambda q, s: q.down, queue, {"down": (0.1, 9)}, "mean_in_system", at_most=[2, 3])
    assert not compiled.of_models
    assert swept.d_mean_in_system.sel(servers=queue.servers).item() == pytest.approx(float(slope.up), rel=1e-12)
    rates = np.linspace(0.5, 4, 300)
    costs = [MultiServer(3, rates, c).solve().mean_in_system + c * rates / 4 for c in range(1, 9)]
    assert np.nanmin(costs) - 1e-3 < best.cost <= np.nanmin(costs)
    np.testing.assert_allclose(curve.mean_in_system, [2, 3], rtol=1e-8)


def test_a_loop_of_solves_moves_to_compiled_code(monkeypatch):
    compiling_takes(monkeypatch, 0.05)
    runs, direct = [], qjax.core.evaluation._direct
    monkeypatch.setattr("qjax.core.evaluation._direct", lambda *call: (runs.append(1), direct(*call))[1])
    means = [QUEUE.solve().mean_in_system for _ in range(2000)]
    assert 0 < len(runs) < 1000
    np.testing.assert_allclose(means, 4.526719558183595, rtol=1e-13)


@pytest.mark.parametrize(("seconds", "engine"), [(1e6, "direct"), (1e-4, "compiled")])
def test_a_sweep_is_one_engine_s_to_the_last_bit_and_a_store_keeps_to_it(monkeypatch, tmp_path, seconds, engine):
    compiling_takes(monkeypatch, seconds)
    arguments = {"grid": {"arrival_rate": np.linspace(1, 4.9, 9000)}, "measures": "var_in_system"}
    expected, store = qjax.sweep(QUEUE, **arguments, engine=engine), tmp_path / "store.zarr"
    engines.account_of.cache_clear()
    assert qjax.sweep(QUEUE, **arguments).identical(expected)
    assert qjax.sweep(QUEUE, **arguments, store=store).equals(expected)
    assert json.loads((store / "zarr.json").read_text())["attributes"]["qjax_engine"] == engine
    (store / "status/c.1").unlink()
    assert qjax.sweep(QUEUE, **arguments, store=store, engine="direct" if engine == "compiled" else "compiled").equals(
        expected
    )


def test_a_point_that_is_slow_to_solve_directly_is_compiled(monkeypatch):
    compiling_takes(monkeypatch, 0.01)
    slow = QUEUE.replace(vacation_end_rate=1e-4, impatience_rate=0)  # its loop has about a million steps
    assert slow.solve().mean_in_system == slow.solve(engine="compiled").mean_in_system


@pytest.mark.slow
def test_other_shapes_and_sizes_compile_nothing(compiles):
    def use(shape, size):
        queue = QUEUE.replace(arrival_rate=np.full(shape, 4.0))
        return queue.solve(engine="compiled"), queue.pmf(size, engine="compiled")

    use((3,), 50)
    with compiles() as compiled:
        solution, pmf = use((90, 100), 60)
    assert compiled == []
    np.testing.assert_array_equal(solution.mean_in_system, use((1,), 1)[0].mean_in_system.item())
    assert pmf.shape == (90, 100, 60)


@pytest.mark.parametrize("engine", ["direct", pytest.param("compiled", marks=pytest.mark.slow)])
def test_the_same_trade_off_again_compiles_nothing_and_relu_is_a_kink(compiles, engine):
    def curve():
        def cost(q, s):
            return q.service_rate + 10 * jax.nn.relu(s.mean_in_system - 1)

        return qjax.trade_off(
            cost, MultiServer(1, 5, 1), {"service_rate": (1, 9)}, "prob_empty", at_least=[0.2, 0.8], engine=engine
        )

    np.testing.assert_allclose(curve().service_rate, [2, 5], rtol=1e-9)
    with compiles() as compiled:
        curve()
    assert compiled == []


def test_the_bar_says_when_it_is_compiling(monkeypatch, capsys):
    monkeypatch.setattr("qjax.sweeping.execution.SECONDS_BEFORE_BAR", 0)
    run = qjax.core.batches.Batched.run
    monkeypatch.setattr("qjax.core.batches.Batched.run", lambda *call: (time.sleep(0.2), run(*call))[1])
    qjax.sweep(QUEUE, {"arrival_rate": [1]}, measures="var_in_system", progress=True, engine="compiled")
    *earlier, last = capsys.readouterr().err.split("\r")
    assert any("compiling" in line for line in earlier)
    assert last.startswith("100%")


def test_an_unknown_engine_is_named(monkeypatch):
    with pytest.raises(ValueError, match='engine must be "auto", "direct" or "compiled", not \'jit\''):
        QUEUE.solve(engine="jit")
    monkeypatch.setenv("QJAX_ENGINE", "fast")
    with pytest.raises(ValueError, match="QJAX_ENGINE must be"):
        qjax.sweep(QUEUE, {"arrival_rate": [1]})


@pytest.mark.parametrize("engine", ["direct", pytest.param("compiled", marks=pytest.mark.slow)])
def test_rank_promotion_may_be_forbidden(engine):
    queue = qjax.models.BatchVacation([1, 0.5], 3, 0.5, 2, 0.6, 0.4, [0.5, 0.3, 0.2])
    with jax.numpy_rank_promotion("raise"):
        slopes = jax.grad(lambda q: q.pmf(3, engine=engine)[0, 0] + q.solve(engine=engine).prob_empty[0])(queue)
        chain = jax.grad(lambda q: q.solve(engine=engine).mean_in_system)(zoo.Infinite(up=3, down=2))
        best = qjax.minimize(lambda q, s: s.mean_in_system + q.vacation_end_rate, QUEUE, OVER, engine=engine)
    assert slopes.arrival_rate[0] < 0 == slopes.arrival_rate[1]
    assert chain.up == pytest.approx(0.5)
    assert best.status == qjax.Status.OK
