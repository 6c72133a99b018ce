import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import exact

import qjax
from qjax import Status
from qjax.backend.devices import find_hardware
from qjax.core.batches import run_batch
from qjax.core.lanes import prepared
from qjax.models import BatchVacation, DeterministicBalking, ImpatientVacation, RetrialVacation
from qjax.sweeping.measuring import Measuring

QUEUE = ImpatientVacation(4, 5, 2, 2, 0.5)
RETRIAL = RetrialVacation(1, 2, 0.5, 2, 0.8, 0.2, 0.4, 0.8)
FINITE = DeterministicBalking(1, 1, 0.8, 5)
MEAN = ["mean_in_system"]


def test_a_grid_over_many_chunks_is_the_broadcast_solve(caplog):
    a, b, c = np.linspace(-0.5, 6, 83), np.geomspace(0.5, 10, 101), np.linspace(0, 2, 11)
    ds = qjax.sweep(QUEUE, {"arrival_rate": a, "vacation_end_rate": b, "impatience_rate": c})
    solution = QUEUE.replace(arrival_rate=a[:, None, None], vacation_end_rate=b[:, None], impatience_rate=c).solve()
    assert ds.status.dims == ("arrival_rate", "vacation_end_rate", "impatience_rate")
    assert list(ds) == [*QUEUE.measures, "status", "error"]
    np.testing.assert_array_equal(ds.status, solution.status)
    for name, values in solution.measures.items():
        np.testing.assert_allclose(ds[name], values, rtol=1e-12)
    assert ds.attrs == {
        "model": "ImpatientVacation",
        "service_rate": 5,
        "vacation_service_rate": 2,
        "method": "balance",
        "tol": 1e-10,
        "qjax_version": qjax.__version__,
    }
    assert caplog.messages == ["Points without an answer, of 92,213: 14,443 unstable, 7,777 invalid."]


@pytest.mark.parametrize("measures", [MEAN, ["mean_in_system", "prob_served", "traffic_intensity"]])
def test_gradients_in_either_direction(measures):
    rates, wrt = [4.0, 6.0, 1.0], ["service_rate", "arrival_rate"]
    ds = qjax.sweep(QUEUE, {"arrival_rate": rates}, measures=measures, gradients=wrt)
    assert ds.d_mean_in_system.dims == ("arrival_rate", "wrt")
    for rate, name in itertools.product([4.0, 1.0], wrt):
        expected = float(exact.slope("ImpatientVacation", QUEUE._reals() | {"arrival_rate": rate}, name))
        assert ds.d_mean_in_system.sel(arrival_rate=rate, wrt=name) == pytest.approx(expected, rel=1e-9)
    assert all(ds[f"d_{name}"].sel(arrival_rate=6).isnull().all() for name in measures)


def test_rows_keep_their_order_and_index():
    table = pd.DataFrame(
        {"capacity": [5, 0, 3, 5, 2.5, 4], "balk_when": ["busy", "busy", "always", "always", "busy", "never"]},
        index=list("abcdef"),
    )
    ds = qjax.sweep(FINITE, points=table, measures=MEAN)
    assert ds.point.values.tolist() == list("abcdef")
    assert ds.status.values.tolist() == [0, Status.INVALID, 0, 0, Status.INVALID, Status.INVALID]
    np.testing.assert_allclose(ds.mean_in_system.sel(point=["a", "d"]), [1.786915621678884, 1.7053492431018002])


def test_a_missing_cell_is_invalid():
    table = pd.DataFrame({"arrival_rate": pd.array([4, None], dtype="Float64")})
    assert qjax.sweep(QUEUE, points=table, measures=MEAN).status.values.tolist() == [Status.OK, Status.INVALID]


@pytest.mark.slow
def test_two_hundred_capacities_take_four_compiles(compiles):
    with compiles() as compiled:
        ds = qjax.sweep(
            FINITE, {"arrival_rate": [1, 1.3], "capacity": range(1, 201)}, measures=["prob_full"], engine="compiled"
        )
    assert len(compiled) <= 4
    assert ds.capacity.dtype.kind == "i"
    for capacity in (1, 2, 3, 4, 5, 16, 17, 64, 65, 120):
        expected = float(exact.deterministic_balking_pmf(1.3, 1.0, 0.8, capacity)[-1])
        assert ds.prob_full.sel(arrival_rate=1.3, capacity=capacity) == pytest.approx(expected, rel=1e-12)


def test_other_sizes_values_and_axes_compile_nothing(compiles, monkeypatch, on_a_cpu):
    monkeypatch.setenv("QJAX_ENGINE", "compiled")
    qjax.sweep(QUEUE, {"arrival_rate": [1, 2]}, measures=MEAN)
    with compiles() as compiled:
        qjax.sweep(QUEUE.replace(service_rate=7), {"arrival_rate": np.linspace(1, 2, 70_001)}, measures=MEAN, tol=1e-8)
        qjax.sweep(QUEUE, points={"service_rate": np.float32([6, 7, 8]), "impatience_rate": [0, 1, 2]}, measures=MEAN)
    assert compiled == []


def test_a_point_does_not_depend_on_its_neighbours():
    rates = np.random.default_rng(0).uniform(0.01, 1.3, 500)
    together = qjax.sweep(RETRIAL, {"arrival_rate": rates}, measures=MEAN)
    backwards = qjax.sweep(RETRIAL, {"arrival_rate": np.sort(rates)[::-3]}, measures=MEAN)
    assert together.sel(arrival_rate=backwards.arrival_rate).equals(backwards)


def test_axes_inside_a_law_and_of_laws():
    queue = BatchVacation(1, 3, 0.5, 2, 0.6, 0.4, qjax.Geometric(1.5))
    single, geometric = 0.6361594093297229, 5.94928846409476
    inside = qjax.sweep(queue, {"batch.mean": [1, 2, 0.5]}, measures=MEAN)
    np.testing.assert_allclose(inside.mean_in_system, [single, geometric, np.nan])
    whole = qjax.sweep(queue, {"batch": [qjax.Deterministic(1), qjax.Geometric(2)]}, measures=MEAN)
    np.testing.assert_allclose(whole.mean_in_system, [single, geometric])
    sizes = qjax.sweep(queue.replace(batch=qjax.Deterministic(2)), {"batch.value": [1, 0, 3]}, measures=MEAN)
    np.testing.assert_allclose(sizes.mean_in_system, [single, np.nan, np.nan])
    assert sizes.status.values.tolist() == [Status.OK, Status.INVALID, Status.UNSTABLE]


def test_no_axes_and_empty_axes():
    assert qjax.sweep(QUEUE, {}, measures=MEAN).mean_in_system == pytest.approx(4.526719558183595)
    assert qjax.sweep(FINITE, {"capacity": [], "join_prob": [1]}, measures=MEAN).status.shape == (0, 1)


@pytest.mark.parametrize(
    ("queue", "arguments", "message"),
    [
        (QUEUE, {}, "either a grid"),
        (QUEUE, {"grid": {"arival_rate": [1]}}, "did you mean 'arrival_rate'"),
        (QUEUE, {"grid": {"arrival_rate": 1}}, "give a list of values"),
        (QUEUE, {"grid": {"arrival_rate": ["a"]}}, "flat list of numbers"),
        (QUEUE, {"grid": {}, "measures": ["mean_in_sytem"]}, "did you mean 'mean_in_system'"),
        (QUEUE, {"points": {"arrival_rate": [1], "service_rate": [2, 3]}}, "arrival_rate has 1, service_rate has 2"),
        (QUEUE.replace(service_rate=[5, 6]), {"grid": {"arrival_rate": [1]}}, "service_rate is an array"),
        (FINITE, {"grid": {}, "gradients": ["capacity"]}, "no gradient in capacity"),
        (FINITE, {"grid": {"balk_when": ["bussy"]}}, "did you mean 'busy'"),
        (RETRIAL, {"grid": {"give_up_when": ["working_vacation", "busy"]}, "method": "closed_form"}, "no closed form"),
        (ImpatientVacation, {"grid": {}}, "with its parameters given"),
    ],
)
def test_bad_input_names_its_cause(queue, arguments, message):
    with pytest.raises(ValueError, match=message):
        qjax.sweep(queue, **arguments)


def test_a_sweep_too_large_for_memory_is_refused_before_compiling(compiles):
    axis = np.linspace(1, 2, 100_000)
    with compiles() as compiled, pytest.raises(MemoryError, match=r"1,000,000,000,000,000 points needs [\d,.]+ GiB"):
        qjax.sweep(
            QUEUE, dict.fromkeys(["arrival_rate", "service_rate", "impatience_rate"], axis), measures="mean_wait"
        )
    assert compiled == []


def test_the_progress_bar_gives_the_time_left(capsys):
    qjax.sweep(QUEUE, {"arrival_rate": [1, 2]}, measures=MEAN)
    assert capsys.readouterr() == ("", "")
    qjax.sweep(QUEUE, {"arrival_rate": [1, 2]}, measures=MEAN, progress=True)
    assert "00:00 left" in capsys.readouterr().err


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="tiles are for the CPU")
def test_a_tile_is_compiled_as_one_kernel():
    task, batch = Measuring("qbd", ("mean_in_system",), ()), find_hardware().narrow_batch()
    columns = np.zeros((1, 8, batch.lanes))
    lowered = run_batch.under(task.compiler_options).lower(
        task, batch, prepared(RETRIAL), columns, 0, np.asarray(1e-10)
    )
    text = lowered.compile().as_text()
    assert any(" call(" in line and 'xla_cpu_small_call="true"' in line for line in text.splitlines())
