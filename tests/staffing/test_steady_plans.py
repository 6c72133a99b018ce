"""Plans in which each interval is in its steady state, and the command that makes them."""

import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import qjax
from qjax import Status
from qjax.cli import main
from qjax.models import MultiServer

QUEUE = MultiServer(arrival_rate=1, service_rate=1 / 210, servers=1, target_wait=20)


def assert_fewest(queue, points, target):
    """Against the model's own recursion, which shares no method with the integrals."""
    plan = qjax.staff(queue, points, target)
    servers = plan.servers.values
    there, below = (qjax.sweep(queue, points=points | {"servers": x}) for x in (servers, servers - 1))
    np.testing.assert_allclose(plan.service_level, there.service_level, rtol=1e-10)
    np.testing.assert_allclose(plan.occupancy, there.utilization, rtol=1e-10)
    assert (there.service_level >= target).all()
    assert ((below.service_level < target) | below.status.isin([Status.UNSTABLE, Status.INVALID])).all()


@pytest.mark.slow
@pytest.mark.parametrize("target", [0.05, 0.8, 0.9999])
@pytest.mark.parametrize("room", [None, 0, 3])
def test_no_fewer_servers_would_do(target, room):
    rng = np.random.default_rng(0)
    points = {
        "arrival_rate": 10 ** rng.uniform(-3, 2.4, 100),
        "impatience_rate": 10 ** rng.uniform(-1, 3, 100) * rng.integers(2, size=100),
        "target_wait": 10 ** rng.uniform(-3, 1, 100) * (rng.random(100) < 0.8),
    }
    assert_fewest(MultiServer(1, 1, 1, waiting_room=room), points, target)


@pytest.mark.slow
def test_nor_with_very_many_servers():
    points = {"arrival_rate": [5e4, 2e4], "impatience_rate": [0, 2], "target_wait": [1e-3, 0.05]}
    assert_fewest(MultiServer(1, 1, 1), points, 0.8)


def test_a_ward_needs_89_beds():
    ward = MultiServer(arrival_rate=1, service_rate=1 / 7.2, servers=1, waiting_room=0)
    assert qjax.staff(ward, {"arrival_rate": [11]}, 0.97).servers.item() == 89


def test_each_row_has_its_own_status():
    points = {"arrival_rate": [0, 0.04, np.nan, 0.04, 1, 1e300], "service_rate": [np.inf, 1 / 210, 1, -1, 0.01, 1]}
    plan = qjax.staff(QUEUE.replace(capacity=40), points)
    assert [Status(x).name for x in plan.status.values] == ["OK"] * 2 + ["INVALID"] * 2 + ["INFEASIBLE"] * 2
    np.testing.assert_array_equal(plan.servers, [0, 12, *[np.nan] * 4])
    assert plan.service_level[2:].isnull().all()


def test_shrinkage_rounds_up_but_not_for_rounding():
    plan = qjax.staff(QUEUE, {"arrival_rate": [0, 0.021, 75 / 1800, 0.08]}, shrinkage=0.3)
    assert (plan.servers.values.tolist(), plan.scheduled.values.tolist()) == ([0, 7, 12, 21], [0, 10, 18, 30])
    assert "scheduled" not in qjax.staff(QUEUE, {"arrival_rate": [1]})


def test_an_occupancy_cap_adds_servers_only_where_it_binds():
    plan = qjax.staff(QUEUE, {"arrival_rate": np.array([0, 8.75, 51, 100]) / 210}, max_occupancy=0.85)
    assert plan.servers.values.tolist() == [0, 12, 60, 118]  # 51 / 60 is the cap exactly


def test_an_occupancy_cap_counts_only_the_work_that_is_done():
    queue = QUEUE.replace(arrival_rate=0.2, impatience_rate=1 / 30)
    servers = qjax.staff(queue, {"arrival_rate": [0.2]}, 0.5, max_occupancy=0.9).servers.item()
    below, there = qjax.sweep(queue, {"servers": [servers - 1, servers]}).utilization.values
    assert there <= 0.9 < below and servers < 42 / 0.9


def test_an_occupancy_cap_holds_with_carry_over():
    points = {"arrival_rate": [51 / 210] * 3}
    plan = qjax.staff(QUEUE, points, max_occupancy=0.8, interval=3600, carry_over=True)
    assert (plan.occupancy <= 0.8).all() and plan.servers[-1] == 64  # 51 / 0.8 = 63.75, once it has settled


def test_the_plot_of_a_week_names_its_days(tmp_path):
    (tmp_path / "week.csv").write_text("Time,Mon,Tue\n8:00,5,7\n9:00,6,8")
    axes = qjax.plot.staffing(qjax.staff(QUEUE, qjax.read_points(tmp_path / "week.csv", MultiServer, "second")))
    assert [tick.get_text() for tick in axes[-1].get_xticklabels()] == ["8:00\nMon", "8:00\nTue"]
    plt.close("all")


def test_the_servers_in_a_table_are_kept_beside_the_plan():
    plan = qjax.staff(QUEUE, pd.DataFrame({"arrival_rate": [75 / 1800], "servers": [30]}, index=["early"]))
    assert (plan.servers.sel(point="early"), plan.servers_input.item()) == (12, 30)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"service_level": 80}, "for 80%, write 0.8"),
        ({"service_level": 1}, r"in \(0, 1\)"),
        ({"shrinkage": 1}, r"in \[0, 1\)"),
        ({"interval": 0}, "interval must be"),
        ({"points": {"calls": [1]}}, "unknown MultiServer parameter 'calls'"),
        ({"points": {"arrival_rate": []}}, "no rows"),
        ({"queue": qjax.models.MultiServerRetrial(1, 1, 2, 1)}, "takes a MultiServer"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        qjax.staff(**{"queue": QUEUE, "points": {"arrival_rate": [1]}} | options)


def test_a_column_of_calls_that_was_carried_through_is_not_passed_over(tmp_path):
    (tmp_path / "day.csv").write_text("Time,Calls,Mean service time\n9:00,75,210\n9:30,0,210")
    with pytest.raises(ValueError, match="'Calls' was not read as the arrivals"):
        qjax.staff(QUEUE, qjax.read_points(tmp_path / "day.csv", QUEUE, "s"))
    assert qjax.staff(QUEUE, qjax.read_points(tmp_path / "day.csv", MultiServer, "s")).servers[0] == 12


def birth_and_death(λ, θ, servers):
    """The mean wait and the share who give up, at a service rate of 1, by summing the states."""
    n = np.arange(1, 20_000)
    p = np.cumprod(np.append(1, λ / (np.minimum(n, servers) + θ * np.maximum(n - servers, 0))))
    wait = np.maximum(n - servers, 0) @ p[1:] / p.sum() / λ
    return wait, θ * wait


@pytest.mark.parametrize(
    ("θ", "targets"),
    [
        (0, {"max_mean_wait": 0.05}),
        (0.5, {"max_mean_wait": 0.4}),
        (2, {"max_abandon": 0.3}),
        (2, {"max_abandon": 0.02, "max_mean_wait": 0.001}),
    ],
)
def test_a_mean_wait_or_a_share_who_give_up_as_the_target(θ, targets):
    rates, limits = [0.3, 7.5, 120], (targets.get("max_mean_wait", np.inf), targets.get("max_abandon", np.inf))
    plan = qjax.staff(MultiServer(1, 1, 1, impatience_rate=θ), {"arrival_rate": [*rates, 0]}, **targets)
    for λ, row in zip(rates, plan.to_dataframe().itertuples(), strict=False):
        counts = range(1 if θ else int(λ) + 1, 200)
        assert row.servers == next(c for c in counts if np.less_equal(birth_and_death(λ, θ, c), limits).all())
        for name, value in zip(["mean_wait", "prob_abandon"], birth_and_death(λ, θ, row.servers), strict=True):
            assert getattr(row, name, value) == pytest.approx(value, rel=1e-9)
    assert plan.servers[3] == 0 and "target_level" not in plan.attrs


@pytest.mark.parametrize(("load", "wait", "servers"), [(np.nextafter(10, 0), 0.7, 11), (1e6, 0.05, 1_000_020)])
def test_a_queue_that_is_all_but_full_does_not_stop_the_search(load, wait, servers):
    """The chance of waiting is 0.68 with 11 servers, and 0.975 with 20 to spare of a million."""
    assert qjax.staff(MultiServer(1, 1, 1), {"arrival_rate": [load]}, max_mean_wait=wait).servers.item() == servers


def test_a_service_level_that_is_given_holds_beside_a_mean_wait():
    points = {"arrival_rate": [75 / 1800]}
    assert qjax.staff(QUEUE, points, max_mean_wait=1000).servers.item() == 9
    assert qjax.staff(QUEUE, points, 0.8, max_mean_wait=1000).servers.item() == 12


def test_a_law_of_patience_takes_those_targets_too():
    points = {"arrival_rate": [75 / 1800, 1]}
    by_law = qjax.staff(QUEUE.replace(patience=qjax.Exponential(90)), points, max_abandon=0.04)
    by_rate = qjax.staff(QUEUE.replace(impatience_rate=1 / 90), points, max_abandon=0.04)
    np.testing.assert_allclose(by_law.prob_abandon, by_rate.prob_abandon, rtol=1e-9)


def test_the_plot_shows_demand_staff_and_level():
    times = pd.date_range("2024-05-06 09:00", periods=3, freq="30min")
    points = pd.DataFrame({"arrival_rate": [0, 75 / 1800, 0.08]}, index=times)
    plan = qjax.staff(QUEUE, points, interval=1800, shrinkage=0.3)
    demand, staff, level = qjax.plot.staffing(plan)
    np.testing.assert_allclose(demand.patches[0].get_data().values, [0, 75, 144])
    assert [steps.get_data().values.tolist() for steps in staff.patches[1:]] == [[0, 12, 21], [0, 18, 30]]
    np.testing.assert_array_equal(level.patches[0].get_data().values, [np.nan, *plan.service_level[1:]])
    assert [tick.get_text() for tick in level.get_xticklabels() if tick.get_text()] == ["09:00", "09:30", "10:00"]
    plt.close(level.figure)


@pytest.fixture
def staff(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("day.csv").write_text("Interval,Calls Offered,AHT (sec),Servers\n08:00,0,,2\n08:30,0,0,2\n09:00,75,210,9\n")
    return lambda words: (main(shlex.split(f"staff day.csv {words}")), *capsys.readouterr())


def test_the_command_goes_from_a_file_to_a_plan(staff, caplog):
    status, out, _ = staff("--service-level 80% target_wait=20s --shrinkage 0.3 --out plan.csv --plot plan.svg")
    plan = pd.read_csv("plan.csv")
    assert (status, plan.servers.tolist(), plan.scheduled.tolist()) == (0, [0, 0, 12], [0, 0, 18])
    assert (plan.Servers.tolist(), set(plan.status)) == ([2, 2, 9], {"OK"})
    assert "6.0 serving, 9.0 scheduled" in out and "INVALID" not in caplog.text
    assert Path("plan.svg").stat().st_size


def test_the_command_names_its_defaults(staff, caplog):
    assert staff("--carry-over")[0] == 0
    assert "target_wait = 0" in caplog.text and "so it is 0.8" in caplog.text


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--service-level high", "--service-level: write it as in 0.8 or 80%"),
        ("--shrinkage 30", "for 30%, write 0.3"),
        ("--max-occupancy 0", "--max-occupancy: max_occupancy must be"),
        ("--service-level 80/20", "write --service-level 80% target_wait=20s"),
        ("shrinkage=30%", "write --shrinkage 30%"),
        ("patience=2", "2min or 2s"),
        ("--interval 30", "write 30min or 30s"),
        ("servers=3", "servers is what it finds"),
        ("--out plan.zarr", "end the name with one of"),
        ('--column "AHT (sec)=note"', "add aht=..."),
    ],
)
def test_the_command_refuses_in_one_line(staff, words, message):
    status, out, err = staff(words)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.parametrize("table", ["Admissions per day,LOS\n11,7.2", "Arrival rate,AHT\n150,210", "RPS,AHT\n1,3.5"])
def test_the_command_does_not_assume_seconds_for_a_stay_or_a_rate(staff, table):
    Path("day.csv").write_text(table)
    assert "it states no unit" in staff("")[2]
    assert staff("--time-unit day")[0] == 0
