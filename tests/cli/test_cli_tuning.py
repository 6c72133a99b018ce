"""A spec's `[minimize]`, from the text to what is printed and saved."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from loopback import local_client

import qjax
from qjax.cli import main
from qjax.io.errors import InputError
from qjax.study.spec_file import read_spec

SWEEPS = Path(__file__).parents[2] / "sweeps"
STAFFING = """\
model = "MultiServer"
measures = ["service_level"]
[parameters]
mean_service_time = 3
target_wait = 0.33
arrival_rate = 3.3333333333333335
[minimize]
cost = "wage*servers"
over = { servers = [5, 16] }
subject_to = ["service_level >= target"]
constants = { wage = 2, target = 0.8 }
"""
GRID = "[grid]\ntarget = [0.79, 0.8, 0.9999]\n"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a spec with some flags. Gives the status, the output with single spaces, and the error output."""
    monkeypatch.chdir(tmp_path)

    def run(text, flags=""):
        Path("study.toml").write_text(text, encoding="utf-8")
        status, (out, err) = main(["run", "study.toml", *shlex.split(flags)]), capsys.readouterr()
        return status, re.sub(" +", " ", out), err

    return run


def test_the_fewest_servers(run):
    status, out, _ = run(STAFFING, "--out best.csv")
    assert status == 0
    assert "servers 14\ncost 28\n" in out
    assert "service_level >= target no 0.08" in out
    (row,) = pd.read_csv("best.csv").to_dict("records")
    assert (row["servers"], row["cost"], row["status"]) == (14, 28, "OK")
    assert row["slack[service_level >= target]"] == pytest.approx(row["service_level"] - 0.8, rel=1e-14)


def test_one_optimum_is_found_once_for_a_store(run, monkeypatch):
    expected = run(STAFFING)[1]
    monkeypatch.delattr("qjax.optimize.minimize.optimise")
    assert run(STAFFING, "--out a.zarr")[1] == expected
    monkeypatch.delattr("qjax.sweeping.plan.Plan.compute")
    assert run(STAFFING, "--out a.zarr")[1] == expected


@pytest.mark.slow
def test_one_optimum_is_found_on_the_cluster(run, monkeypatch):
    expected = run(STAFFING)[1]
    monkeypatch.delattr("qjax.optimize.minimize.optimise")
    monkeypatch.delattr("qjax.sweeping.plan.Plan.compute")
    with local_client(1, 1) as client:
        assert run(STAFFING, f"--scheduler {client.scheduler.address} --out a.csv")[1] == expected
    assert pd.read_csv("a.csv").servers[0] == 14


def test_why_there_is_no_optimum(run):
    status, out, err = run(STAFFING.replace("target = 0.8", "target = 0.9999"), "--plot a.png")
    assert status == 0
    assert "INFEASIBLE: no point meets the constraints; the nearest, servers = 16, misses service_level >=" in out
    assert "no optimum to draw" in err and not Path("a.png").exists()


def test_an_optimum_at_each_point_in_each_format(run):
    for name in ("a.csv", "a.xlsx", "a.tex", "a.nc", "a.zarr"):
        status, out, _ = run(STAFFING + GRID, f"--out {name}")
        assert status == 0 and "0.79 13 26" in out and "INFEASIBLE 1 no point is stable and meets" in out
    with xr.open_dataset("a.nc") as saved:
        np.testing.assert_array_equal(saved.servers, [13, 14, np.nan])
        assert saved.service_level[0] == pytest.approx(0.79491, abs=5e-6)
        assert saved.slack.sel(constraint="service_level >= target")[2] < 0
        xr.testing.assert_equal(xr.open_zarr("a.zarr"), saved)
    table = pd.read_csv("a.csv", converters=dict.fromkeys(pd.read_csv("a.csv").select_dtypes("number"), float))
    pd.testing.assert_frame_equal(pd.read_excel("a.xlsx"), table, check_exact=True, check_dtype=False)
    assert r"Slack (service level $\geq$ target)" in Path("a.tex").read_text()


def test_a_store_of_optima_resumes_only_the_same_problem(run):
    assert run(STAFFING + GRID, "--out a.zarr")[0] == 0
    whole = xr.open_zarr("a.zarr", chunks=None).load()
    next(Path("a.zarr/cost").glob("c.*")).unlink()
    assert run(STAFFING.replace("wage*servers", "(wage) * servers") + GRID, "--out a.zarr")[0] == 0
    xr.testing.assert_identical(xr.open_zarr("a.zarr", chunks=None).load(), whole)
    for old, new in [("wage*", "wage+"), ("wage = 2", "wage = 3"), ("16]", "15]")]:
        status, _, err = run(STAFFING.replace(old, new) + GRID, "--out a.zarr")
        assert status == 2 and "holds a different sweep" in err


def test_an_optimum_for_each_row_of_a_table(run):
    Path("days.csv").write_text("day,Target\nMonday,79%\nTuesday,\n")
    status, out, _ = run('points = "days.csv"\n' + STAFFING)
    assert status == 0 and "Monday 0.79 13 26" in out and "target is empty" in out


@pytest.mark.slow
def test_the_vacation_rate_of_least_cost(run):
    text = (SWEEPS / "vacation-rate.toml").read_text()
    status, out, _ = run(text, "--plot cost.png")
    assert status == 0 and Path("cost.png").stat().st_size
    assert re.search(r"vacation_end_rate 2\.13621\d+\ncost 17\.397029\n", out)
    out = run(text.replace("vacation_end_rate = [0.05, 50]", "mean_vacation_time = [1, 10]"))[1]
    assert "vacation_end_rate 1 on its upper bound" in out


@pytest.mark.slow
def test_two_service_levels(run):
    out = run((SWEEPS / "service-level.toml").read_text())[1]
    assert "cost 27.16496465\n" in out
    assert "prob_served >= 0.98 yes 0 374.775\nmean_sojourn <= 0.5 yes 0 26.42\n" in out


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("wage*servers", "wage*srvers", "minimize.cost: at character 6, 'wage*▶srvers': unknown name 'srvers'; did"),
        ("wage*servers", "capacity", "unknown name 'capacity'"),
        (">= target", "> target", "minimize.subject_to: at character 15"),
        ('["service_level >= target"]', "[1]", "a constraint is text"),
        ('target"]', 'target", "service_level  >= target"]', "given twice"),
        ('cost = "wage*servers"', "", "minimize: it needs cost"),
        ('"wage*servers"', "3", "minimize: cost cannot be 3"),
        ("subject_to", "subjectto", "did you mean 'subject_to'"),
        ("servers = [5, 16]", "server = [5, 16]", "minimize.over: unknown MultiServer parameter 'server'"),
        ("[5, 16]", "[16, 5]", "minimize.over: give servers its least and greatest"),
        ("[5, 16]", "[5, 16.5]", "minimize.over: servers must be a whole number"),
        ("[5, 16]", "[5, 1e6]", "the limit is 10,000"),
        ("wage = 2", "wage = [2]", "the constant wage must be a number"),
        ("wage = 2", "wage = nan", "minimize.constants: wage must be a finite number"),
        ("wage = 2", "wage = 2, prob_wait = 1", "the constant prob_wait has a name that is taken"),
        ("[minimize]", "[grid]\nservers = [1]\n[minimize]", "servers is in both [minimize] and [grid]"),
        ("[minimize]", "[grid]\nservice_rate = [1]\n[minimize]", "service_rate is in both [parameters] and [grid]"),
        ("[parameters]", 'gradients = ["arrival_rate"]\n[parameters]', "gradients cannot be asked for beside"),
        ("constants = {", "[constants]\nx = {", "[minimize.constants]"),
        ("constants =", "starts = 0\nconstants =", "starts must be a whole number"),
    ],
)
def test_a_fault_is_named_in_one_line(run, old, new, message):
    status, out, err = run(STAFFING.replace(old, new))
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


_SCALARS = st.sampled_from(["0", "-1", "0.5", "3", "nan", "inf", "9" * 400, "true", "''", "'servers'", "'wage >= 1'"])
_NAMES = st.sampled_from(["servers", "wage", "target", "capacity", "mean_service_time", "law", "cost", "'a b'"])
_VALUES = st.recursive(
    _SCALARS,
    lambda inner: (
        st.lists(inner, max_size=2).map(lambda items: f"[{', '.join(items)}]")
        | st.dictionaries(_NAMES, inner).map(lambda t: "{" + ", ".join(f"{k} = {v}" for k, v in t.items()) + "}")
    ),
    max_leaves=4,
)


@settings(max_examples=150, deadline=None)
@given(st.sampled_from(re.findall(r"^\w+ = .*", STAFFING + GRID, re.M)), _VALUES)
def test_any_value_ends_in_a_spec_or_our_own_error(tmp_path_factory, line, value):
    path = tmp_path_factory.getbasetemp() / "tuning.toml"
    path.write_text((STAFFING + GRID).replace(line, f"{line.partition(' = ')[0]} = {value}"))
    try:
        assert isinstance(read_spec(path).queue, qjax.models.MultiServer)
    except InputError as refusal:
        assert "tuning.toml: " in str(refusal)
