"""Exports whose plain reading would give a wrong plan. Each is read right, or gets a warning that settles it."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest

from qjax.cli import main
from qjax.io.read.options import TableOptions
from qjax.io.read.request_log import read_log

TIMES, CALLS, PLAN = ["11:30", "12:00", "12:30", "13:00"], [42, 118, 260, 305], [9, 20, 43, 52]
PARTS = '--column "Talk={0}" --column "Hold={0}" --column "Wrap={0}"'


@pytest.fixture
def staff(tmp_path, monkeypatch, capsys):
    """Gives the servers, and the lines that warn."""
    monkeypatch.chdir(tmp_path)

    def run(columns, words=""):
        pd.DataFrame(columns).to_csv("t.csv", index=False)
        assert main(shlex.split(f"staff t.csv target_wait=20s --out o.csv {words}")) == 0
        lines = "".join(capsys.readouterr()).splitlines()
        return pd.read_csv("o.csv").servers.tolist(), "".join(x for x in lines if x.startswith("Warning"))

    return run


def forecast(**more):
    return {"Time": TIMES, "Calls": CALLS} | {name.replace("_", " "): cells for name, cells in more.items()}


def calls(durations):
    return {"arrival (s)": np.linspace(0, 7199, len(durations)).round(2), "duration (s)": durations}


def test_avayas_headers_and_seconds(staff):
    table = forecast(Avg_ACD_Time=["3:40", "3:35", "3:50", "4:00"], Avg_ACW_Time=[":30"] * 4)
    assert "without 'Avg ACW Time'" in staff(table)[1]
    assert staff(table, '--column "Avg ACD Time=aht" --column "Avg ACW Time=aht"') == (PLAN, "")


def test_minutes_and_seconds_with_a_point(staff):
    assert staff(forecast(Dauer=["4.10", "4.05", "4.20", "4.30"]), '--column "Dauer=aht (mm:ss)"') == (PLAN, "")


def test_a_fraction_of_a_day_is_taken_for_one(staff, capsys):
    table = forecast(AHT=np.array([250, 245, 260, 270]) / 86_400)
    assert staff(table, '--column "AHT=aht (days)"') == (PLAN, "")
    assert main(["staff", "t.csv", "target_wait=20s"]) != 0
    assert "such as (days)" in capsys.readouterr().err


def test_totals_are_still_doubted_once_they_are_added_up(staff):
    table = forecast(**{name: np.array(CALLS) * mean for name, mean in [("Talk", 20), ("Hold", 2), ("Wrap", 3)]})
    assert "as a total would" in staff(table, PARTS.format("aht"))[1]
    assert staff(table, PARTS.format("mean_service_time"))[1] == ""


def test_a_queue_called_all(staff):
    table = {"Time": np.repeat(TIMES, 3), "Queue": ["A", "B", "All"] * 4, "Calls": [40, 60, 100] * 4}
    assert "'All' is taken for one more" in staff(table, "aht=200s")[1]
    assert staff(table, "aht=200s --where Queue=All")[1] == ""


def test_a_row_that_is_no_interval(staff):
    table = {"Time": [*TIMES, "AHT"], "Mon": [*CALLS, 250], "Tue": [*CALLS, 250]}
    assert "'AHT' in row 6" in staff(table, "aht=250s --interval 30min")[1]


def test_abandoned_calls_with_a_duration_of_0(staff):
    durations = np.random.default_rng(0).exponential(240, 900)
    assert staff(calls(durations.round()), "--interval 30min")[1] == ""
    assert staff(calls(60 * (durations // 60)), "--interval 30min")[1] == ""
    gave_up = calls(np.where(np.arange(900) % 6, durations.round(), 0))
    assert "of the durations are 0" in staff(gave_up, "--interval 30min")[1]
    assert staff(gave_up, "--interval 30min aht=240s")[1] == ""


def test_stays_that_have_not_ended(staff):
    log = calls(durations := np.random.default_rng(0).exponential(600, 900).round())
    unfinished = calls(np.where(log["arrival (s)"] + durations < 7200, durations, np.nan))
    assert "had not ended yet" in staff(unfinished, "--interval 30min")[1]
    assert staff(unfinished, "--interval 30min aht=600s")[1] == ""
    assert staff(calls(np.where(np.arange(900) % 9, durations, np.nan)), "--interval 30min")[1] == ""


def test_an_endpoint_is_chosen_whatever_its_query(tmp_path):
    paths = ["/order?id=1", "/search?q=a", "/order", "/order?id=2"]
    line = '10.0.0.1 - - [07/Oct/2025:09:00:0{0} +0000] "GET {1} HTTP/1.1" 200 5 "-" "curl" 0.{0}00\n'
    (file := tmp_path / "access.log").write_text("".join(line.format(i + 1, x) for i, x in enumerate(paths)))
    assert read_log(file, TableOptions.checked(where="path=/order")).durations.tolist() == [0.1, 0.3, 0.4]


def test_k6s_json(tmp_path, caplog):
    def point(metric, second, value):
        data = {"time": f"2025-10-07T09:00:0{second}.5Z", "value": value, "tags": {"name": f"/page{second}"}}
        return {"metric": metric, "type": "Point", "data": data}

    lines = [{"type": "Metric", "data": {"name": "http_req_duration"}, "metric": "http_req_duration"}]
    lines += [point(name, t, x) for t in range(3) for name, x in [("http_reqs", 1), ("http_req_duration", 40 + t)]]
    (file := tmp_path / "k6.json").write_text("\n".join(map(json.dumps, lines)))
    log = read_log(file, TableOptions.checked(columns={"data.value": "duration (ms)"}))
    np.testing.assert_allclose(log.durations, [0.040, 0.041, 0.042])
    assert "Warning" not in caplog.text
