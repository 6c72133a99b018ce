"""Models with clocks in sweeps, stores, searches, schedules, specs and diagrams."""

import numpy as np
import pytest
import xarray as xr
from oracles.clocks import Line, LineSystem, Priorities, Retrials, Room, Vacations, pollaczek_khinchine
from scipy import stats

import qjax
from qjax import Deterministic, Exponential, Gamma, Status
from qjax.cli import main
from qjax.plot.state_diagram import StateDiagram

QUEUE = Vacations(0.6, Gamma(1, 2), Deterministic(2))


def size(rate, square, vacation=2):
    return pollaczek_khinchine(rate, 1, square) + rate * vacation / 2


@pytest.mark.parametrize("engine", ["direct", "compiled"])
def test_a_sweep_over_a_laws_numbers(engine):
    grid = {"arrival_rate": [0.1, 0.9, 1.2], "vacation.value": [0.5, 7, -1]}
    swept = qjax.sweep(QUEUE, grid, gradients=["vacation.value"], engine=engine)
    good = swept.isel({"arrival_rate": slice(2), "vacation.value": slice(2)})
    np.testing.assert_allclose(good.mean_in_system, size(good.arrival_rate, 1.5, good["vacation.value"]), rtol=1e-11)
    np.testing.assert_allclose(good.d_mean_in_system.squeeze(), [[0.05] * 2, [0.45] * 2], rtol=1e-9)
    assert swept.status.values[[2, 0], [0, 2]].tolist() == [Status.UNSTABLE, Status.INVALID]


@pytest.mark.parametrize("shapes", [[1, 2, 5], [0.5, 2, 2.5, 100]])
def test_a_sweep_over_shapes(shapes):
    swept = qjax.sweep(QUEUE, {"service.shape": shapes})
    np.testing.assert_allclose(swept.mean_in_system, size(0.6, 1 + 1 / np.array(shapes)), rtol=1e-11)


def test_whole_shapes_keep_their_percentiles():
    queue = QUEUE.replace(vacation=Exponential(2))
    swept = qjax.sweep(queue, {"service.shape": [1, 3]}, measures=["wait_p99"])
    each = [float(queue.replace(service=Gamma(1, k)).wait().quantile(0.99)) for k in (1, 3)]
    assert swept.wait_p99.values.tolist() == pytest.approx(each, rel=1e-9)


def test_a_sweep_over_variability_finds_enough_phases():
    scv = np.array([0.1, 0.45, 3])
    swept = qjax.sweep(QUEUE.replace(service=qjax.TwoMoments(1, 1)), {"service.scv": scv})
    np.testing.assert_allclose(swept.mean_in_system, size(0.6, 1 + scv), rtol=1e-11)


@pytest.mark.parametrize(("queue", "mean"), [(Line, "mean_in_system"), (LineSystem, "mean_jobs")])
def test_a_stored_sweep_over_whole_laws(tmp_path, queue, mean):
    laws = [Deterministic(1), Gamma(1, 2), qjax.Uniform(0, 2), stats.uniform(0.5, 1), qjax.TwoMoments(1, 2)]

    def run(gaps):
        return qjax.sweep(queue(gaps, Exponential(1)), {"service": laws}, store=tmp_path / "laws.zarr").load()

    swept = run(Exponential(2))
    np.testing.assert_allclose(
        swept[mean], pollaczek_khinchine(0.5, 1, np.array([1, 1.5, 4 / 3, 13 / 12, 3])), rtol=1e-11
    )
    xr.testing.assert_identical(run(Exponential(2)), swept)
    with pytest.raises(ValueError, match="arrivals"):
        run(Exponential(3))


def test_a_store_knows_that_a_clock_now_resumes(tmp_path):
    def model(paused):
        class Shutter(Room):
            phases, resumes = ("open", "shut"), paused

            def transitions(self, n, phase):
                yield n, "shut" if phase == "open" else "open", 1.0
                yield from super().transitions(n, phase) if phase == "open" else ()

        return Shutter(0.5, Deterministic(1), 3)

    qjax.sweep(model(()), {"arrival_rate": [0.1]}, store=tmp_path / "s.zarr")
    with pytest.raises(ValueError, match="a different sweep"):
        qjax.sweep(model(("service",)), {"arrival_rate": [0.1]}, store=tmp_path / "s.zarr")


def test_a_point_does_not_depend_on_its_neighbours():
    rates = np.linspace(0.05, 0.95, 40)
    together = Retrials(rates, 0.7, Deterministic(1)).solve().mean_in_system
    for i in 0, 17, 39:
        assert Retrials(rates[i], 0.7, Deterministic(1)).solve().mean_in_system == together[i]


def test_a_system_at_many_points():
    rates = np.array([0.1, 0.3, np.nan])
    swept = qjax.sweep(Priorities(0.2, 0.1, Deterministic(1), Deterministic(1)), {"low_rate": rates})
    np.testing.assert_allclose(swept.mean_high, 0.2 * (1 + (0.2 + rates) / 1.6), rtol=1e-9)


def test_the_vacation_of_least_cost():
    best = qjax.minimize(lambda q, s: s.mean_in_system + 3 * s.flow_returns, QUEUE, {"vacation.value": (0.1, 9)})
    assert best.parameters["vacation.value"] == pytest.approx(2, rel=1e-7)


def test_the_shape_of_least_cost():
    best = qjax.minimize(lambda q, s: s.mean_in_system + 0.02 * q.service.shape, QUEUE, {"service.shape": (1, 9)})
    assert best.parameters["service.shape"] == pytest.approx((0.45 / 0.02) ** 0.5, rel=1e-7)


@pytest.mark.parametrize(("model", "mean"), [(Line, "mean_in_system"), (LineSystem, "mean_jobs")])
def test_a_steady_start_stays_steady(model, mean):
    queue = model(qjax.TwoMoments(2, 3), Gamma(1, 2))
    later = queue.transient([0, 2], start=queue)
    assert later.measures[mean].tolist() == pytest.approx([float(queue.solve().measures[mean])] * 2, rel=1e-9)


def test_a_spec_gives_a_users_chain_its_laws(tmp_path):
    (tmp_path / "line.py").write_text("from oracles.clocks import Vacations\n")
    (tmp_path / "study.toml").write_text(
        'model = "line.py:Vacations"\n[parameters]\narrival_rate = 0.6\n'
        'service = { law = "lognormal", mean = 1, scv = 0.3 }\nvacation = { law = "deterministic", value = 1 }\n'
        '[grid]\n"vacation.value" = [1, 4]\n'
    )
    main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out.nc")])
    with xr.open_dataset(tmp_path / "out.nc") as found:
        np.testing.assert_allclose(found.mean_in_system, size(0.6, 1.3, np.array([1, 4])), rtol=1e-11)


def test_a_diagram_names_the_clocks_and_hides_their_stages():
    graph = StateDiagram.of(Line(Gamma(4, 3), Deterministic(1), qjax.Geometric(2)), 2)
    found = {(x.source.level, x.target.level, x.clock): rate for x, rate in graph.rates.items()}
    expected = {(0, 1, "arrivals"): 0.5, (0, 2, "arrivals"): 0.5, (1, 2, "arrivals"): 1}
    assert found == pytest.approx(expected | {(1, 0, "service"): 1, (2, 1, "service"): 1})


def test_the_joint_law_hides_the_stages():
    queue = QUEUE.replace(vacation=Gamma(2, 3))
    assert queue.joint(levels=120).sum(axis=0).tolist() == pytest.approx([0.4, 0.6], rel=1e-12)
