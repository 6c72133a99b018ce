"""`qjax staff` on files whose cells belie their headers, and on logs."""

import contextlib
import io
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qjax
from qjax.cli import main
from qjax.models import MultiServer


@pytest.fixture
def staff(capsys, tmp_path, monkeypatch):
    """The plan or None, and the warnings or the error."""
    monkeypatch.chdir(tmp_path)

    def staff(text, words=""):
        Path("t.csv").write_text(text.replace("|", "\n"))
        status = main(shlex.split(f"staff t.csv target_wait=20s --out plan.csv {words}"))
        said = "\n".join(re.findall("^(?:Warning|qjax: error).*", capsys.readouterr().err, re.MULTILINE))
        return None if status else pd.read_csv("plan.csv"), said

    return staff


@pytest.mark.parametrize(
    ("text", "loads"),
    [
        ("Slot,Calls,AHT|11:00-11:30 AM,90,200|11:30-12:00 PM,45,200|12:00-12:30 PM,9,200", [10, 5, 1]),
        ("Slot,Calls,AHT|11-12 PM,180,200|12-1 PM,90,200|1-2 PM,18,200", [10, 5, 1]),
        ("Slot,Calls,AHT|2025-10-07 09:00-09:30,90,200|2025-10-07 09:30-10:00,45,200", [10, 5]),
        ("Day,Calls,AHT|Thursday,4320,200|Friday,2160,200|Monday,432,200", [10, 5, 1]),
        ("Time,Skill,Calls,AHT|8:00,1,90,200|8:00,2,45,200|8:30,1,9,200|8:30,2,90,200", [10, 5, 1, 10]),
        ("Day,Ward,Calls,AHT|Mon,a,4320,200|Mon,b,432,200|Tue,a,432,200|Tue,b,432,200", [10, 1, 1, 1]),
        ("Time,Calls,AHT|8:00,1.800,200|8:30,900,200", [200, 100]),
        ("Time;Calls;AHT|8:00;1.800;200|8:30;900;200", [200, 100]),
        ('Time,Calls,AHT|8:00,"1,800",200|8:30,900,200', [200, 100]),
        ("Time,Calls,AHT|8:00,91.125,200|8:30,108,200", [10.125, 12]),
        ("Time,Calls,AHT|8:00,1.800,200|8:30,0.9,200", [0.2, 0.1]),
        ("Time,Calls Incoming,Avg Talk Time|8:00,90,3:20|8:30,45,3:20", [10, 5]),
        ("Time,Calls Inbound,Calls Offered,Talk Time,Hold Time,AHT|8:00,1,90,9,9,200|8:30,1,45,9,9,200", [10, 5]),
        ("Time,Calls,Agents,AHT|8:00,90,1,200|8:30,90,2,200|9:00,90,3,200", [10, 10, 10]),
        ("Hour,Calls per week,Estimated calls,AHT|8,900,18,200|9,900,36,200|10,900,54,200", [1, 2, 3]),
        ("Time,Estimated calls,Calls,AHT|8:00,1,90,200|8:30,2,45,200", [10, 5]),
        ("Time,Calls,AHT|8:00,90,200|8:30,45,200|9:00,9,200|Итого,144,200", [10, 5, 1]),
    ],
    ids=lambda x: "",
)
def test_clear_evidence_is_read_with_no_warning(staff, text, loads):
    plan, said = staff(text)
    assert (said, plan.offered_load.tolist()) == ("", pytest.approx(loads))


@pytest.mark.parametrize(
    ("text", "words", "doubt", "remedy", "loads"),
    [
        ("Hour,Arrival rate|8,18|9,36", "aht=200s", "per second", None, [1, 2]),
        (
            "Hour,Arrival rate|8,18|9,36",
            "aht=200s",
            "per second",
            "--column 'Arrival rate=arrival_rate (per h)'",
            [1, 2],
        ),
        ("Hour,Patients,Service time|9,6,20|10,12,25", "", "If it is in minutes", None, [2, 5]),
        ("Time,Calls,AHT|8:00,90,200000|8:30,45,200000", "", "over an hour", "--column 'AHT=aht (ms)'", [10, 5]),
        ("Time,Calls,AHT|8:00,90,5:00:00|8:30,90,5:00:00", "", "over an hour", "aht=200s", [10, 10]),
        ("Time,Calls,AHT|8:00,1.800,200|8:30,2.700,200", "", "if it is 1800", None, [200, 300]),
        ("Time,Calls,AHT|8:00,1.800,200|8:30,900,199.5", "", "if it is 1800", "--column AHT=note aht=200s", [200, 100]),
        ("Time,Calls,Talk time,ACW,Hold|8:00,90,150,50,0|8:30,45,180,,20", "", "without 'ACW', 'Hold'", None, [10, 5]),
        (
            "Hour,Daily calls,Expected|8,900,18|9,900,36|10,900,54",
            "aht=200s",
            "repeats one number.*'Expected'",
            "--column Expected=calls",
            [1, 2, 3],
        ),
        (
            "Time,Calls,Talk time|8:00,9,1800|8:30,18,3700|9:00,45,8900|9:30,27,5400",
            "",
            "as a total would",
            "aht=200s",
            [1, 2, 5, 3],
        ),
    ],
    ids=lambda x: "",
)
def test_two_readings_get_a_warning_whose_first_remedy_is_right(staff, text, words, doubt, remedy, loads):
    _, said = staff(text, words)
    assert re.match(f"Warning: t.csv, column .*{doubt}", said)
    remedy = remedy or re.search(r'(?:--column "[^"]*" ?)+|--decimal .', said)[0]
    plan, said = staff(text, f"{words} {remedy}")
    assert (said, plan.offered_load.tolist()) == ("", pytest.approx(loads))


def test_a_warning_comes_after_the_result(tmp_path):
    (file := tmp_path / "t.csv").write_text("Hour,Arrival rate\n8,18\n9,36")
    with contextlib.redirect_stdout(both := io.StringIO()), contextlib.redirect_stderr(both):
        assert main(["staff", str(file), "aht=200s"]) == 0
    assert "Hours in all" in both.getvalue() and both.getvalue().splitlines()[-1].startswith("Warning: ")


def test_a_word_inside_another_is_not_a_stay(staff):
    assert staff("RPS,Closing time|0.05,200", "--column 'Closing time=aht'")[0].offered_load[0] == pytest.approx(10)


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        ("Time,Anrufe,Handle time|8:00,90,200|8:30,45,200|9:00,9,200|10:00,9,200", "--interval 30min", "HEADER=calls"),
        ("Time,Anrufe|8:00,90|8:01,45|8:02,9|8:03,9|8:04,9|8:07,9", "--interval 1min aht=20s", "may also be calls"),
        (
            "Date,Shift,Calls,AHT|2025-10-06,a,1,20|2025-10-06,b,1,20|2025-10-07,a,2,20|2025-10-07,b,1,20",
            "",
            "--interval",
        ),
        ("Hour,Half,Calls,AHT|8,first,2,20|8,last,1,20|9,first,1,20|9,last,1,20", "", "--interval"),
        ("Time,Skill,Calls,AHT|8:00,1,9,20|8:00,2,4,20|8:30,1,9,20|8:30,2,9,20", "--carry-over", "--where"),
        ("Timestamp,Duration (s)|8:00:07,9|8:01:12,4|8:09:00,9", "", "a row for each arrival.*--interval"),
        ("Timestamp|8:00:07|8:01:12|8:09:00", "--interval 1h", "add aht="),
        ("Timestamp,Duration (s)|8:00:07,9|soon,4|8:09:00,9", "--interval 1h", "row 3.*'soon'"),
        ("Admitted,LOS (days)|2025-10-06,1|2025-10-06,2|2025-10-07,3|2025-10-09,3", "--interval 1h", "ticks every"),
        ("Timestamp,Duration (s)|8:00:07,9|8:01:12,4|9:09:00,9", "--interval 1ms", "1,000,000 intervals"),
        ("Hour,Weekly calls,Calls total,Calls|8,500,9,18|9,500,9,36", "aht=20s", 'as with --column "Calls=calls"'),
        ("Time,count,Handle time|8:01,3,20|8:03,1,20|8:04,2,20|8:09,2,20", "--interval 1min", "HEADER=calls"),
        ("Hour,Daily calls,Emails|8,500,9|9,500,18|10,500,36", "aht=20s", "could each give"),
        ("RPS,AHT|1,20", "--max-abandon 5%", "needs customers who give up"),
        ("RPS,AHT|1,20", "--max-mean-wait 5s waiting_room=0", "give a service level too"),
        ("RPS,AHT|1,20", "--max-mean-wait soon", "--max-mean-wait: max_mean_wait must be"),
        ("RPS,AHT|1,20", "--max-mean-wait 5s --carry-over --interval 1h", "only a service level"),
    ],
    ids=lambda x: "",
)
def test_refusals(staff, text, words, message):
    plan, said = staff(text, words)
    assert plan is None and re.search(message, said)


@pytest.mark.parametrize("flags", ["", "--time-unit min", "--carry-over"])
def test_a_log_gives_the_plan_of_its_own_counts(staff, flags):
    random = np.random.default_rng(0)
    seconds = np.sort(np.append(random.integers(0, 3600, 150), random.integers(5400, 7200, 50)))
    calls = pd.DataFrame({"Call start": pd.Timestamp("2025-10-07 23:00+05:45") + pd.to_timedelta(seconds, "s")})
    calls = calls.assign(Calls=1, handle_time_s=random.integers(30, 400, 200))
    plan, said = staff(calls.to_csv(index=False), f"--interval 30min {flags}")
    halves = calls.resample("30min", on="Call start").handle_time_s.agg(["size", "mean"])
    points = {
        "arrival_rate": halves["size"] / 1800,
        "service_rate": 1 / halves["mean"].fillna(calls.handle_time_s.mean()),
    }
    queue = MultiServer(1, 1, 1, target_wait=20)
    expected = qjax.staff(queue, pd.DataFrame(points), interval=1800, carry_over="carry" in flags)
    assert (said, plan.servers.tolist()) == ("", expected.servers.values.tolist())
    assert plan.Interval.tolist() == halves.index.strftime("%Y-%m-%d %H:%M").tolist()


def test_stays_are_counted_by_the_day(staff):
    stays = "Admission date,Discharge date|6/10/2025,8/10/2025|6/10/2025,10/10/2025|7/10/2025,|9/10/2025,13/10/2025"
    plan, said = staff(stays, "--interval 1day waiting_room=0")
    assert (said, plan.Arrivals.tolist()) == ("", [2, 1, 0, 1])
    assert plan.offered_load.tolist() == pytest.approx([6, 10 / 3, 0, 4])


def test_a_log_that_stops_within_an_interval_gets_a_warning(staff):
    seconds = np.cumsum(np.random.default_rng(0).integers(1, 20, 230))
    text = "Time|" + "|".join(f"8:{s // 60:02}:{s % 60:02}" for s in seconds)
    assert re.search(r"covers only \d+% of the interval 08:30", staff(text, "--interval 30min aht=60s")[1])


def test_the_other_targets_have_flags(staff):
    plan, _ = staff("RPS,AHT|0.05,200", "--max-mean-wait 0.5min --max-abandon 5% patience=2min --plot plan.svg")
    expected = qjax.staff(
        MultiServer(1, 1 / 200, 1, impatience_rate=1 / 120), {"arrival_rate": [0.05]}, max_abandon=0.05
    )
    assert (plan.servers[0], plan.mean_wait[0]) == (expected.servers[0], pytest.approx(120 * plan.prob_abandon[0]))
