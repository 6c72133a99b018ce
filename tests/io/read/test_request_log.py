"""Logs of requests, in the forms that they come in."""

import datetime
import re

import numpy as np
import openpyxl
import pytest

from qjax.io.read.options import TableOptions
from qjax.io.read.request_log import read_log


def read(tmp_path, text, **options):
    (path := tmp_path / "log.csv").write_text(text.replace("|", "\n"))
    return read_log(path, TableOptions.checked(**options))


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("arrival,duration|10,0.5|11.5,2|70,1", None),
        ("Arrival time;Service time|70;1|10;0,5|11,5;2", None),
        ("id,interarrival_time,serviceTime|a,,0.5|b,1.5,2|c,58.5,1", None),
        ("arrival_ms,duration (min)|0,0.5s|1500,2 s|60000,0:00:01", "second"),
        ("ts,latency_ms|1700000000000,500|1700000001500,2000|1700000060000,1000", "second"),
        ("timestamp,took|2025-03-01T00:59:30Z,0.5|2025-03-01T02:59:31.5+02:00,2|2025-03-01 01:00:30Z,1", "second"),
        ("Date,Time,Duration|01/03/2025,23:59:30.0,0.5|01/03/2025,23:59:31.5,2|02/03/2025,00:00:30.0,1", "second"),
        ("Date,Time,Duration|03/01/2025,23:59:30.0,0.5|03/01/2025,23:59:31.5,2|03/02/2025,00:00:30.0,1", "second"),
        ("time,duration|23:59:30,0.5|23:59:31.5,2|00:00:30,1", "second"),
        ("arrived,started,finished|0,0,0.5|1.5,2,4|60,60,61", None),
        ("timeStamp,elapsed|1700000000000,500|1700000001500,2000|1700000060000,1000", "second"),
        ("start,end|23:59:59.5,00:00:01.5|00:00:58,00:00:59|23:59:58,23:59:58.5", "second"),
        ("time,took|31 May 2025 23:59:30,0.5|31 May 2025 23:59:31.5,2|01 Jun 2025 00:00:30.0,1", "second"),
        ("time;took|Mar 1, 2025 @ 00:59:30.000;0.5|Mar 1, 2025 @ 00:59:31.500;2|Mar 1, 2025 @ 01:00:30.0;1", "second"),
        ("start,end|0,0.5|1.5,3.5|60,61", None),
        ("completed_at,durationMs|1700000000500,500|1700000003500,2000|1700000061000,1000", "second"),
        ("end,duration|23:59:30.5,0.5|23:59:33.5,2|00:00:31,1", "second"),
        ('asctime,took|"2025-03-01 00:59:30,0",0.5|"2025-03-01 00:59:31,500",2|"2025-03-01 01:00:30,000",1', "second"),
    ],
)
def test_one_log_in_many_forms(tmp_path, text, unit):
    log = read(tmp_path, text)
    assert log.arrivals == pytest.approx([0, 1.5, 60], abs=1e-6)
    assert (log.durations, log.unit, log.tick) == (pytest.approx([0.5, 2, 1]), unit, 0)


def test_ends_on_a_coarse_clock_make_no_bursts(tmp_path):
    log = read(tmp_path, "end,duration|" + "|".join(f"{k // 100},{k * 1e-7}" for k in range(1000)))
    assert log.tick == 1 and np.diff(log.arrivals).max() < 0.15


WAITS = [9, 0, 70, 5, 0, 31, 2, 95, 0, 14, 3, 40]


def calls(header, row):
    """One a minute from 23:55 on 7 October, each of 100 seconds."""
    starts = [datetime.datetime(2025, 10, 7, 23, 55) + datetime.timedelta(minutes=k) for k in range(len(WAITS))]
    rows = (
        row.format(t=t, end=t + datetime.timedelta(seconds=100), wait=x, mm_ss=f"{x // 60}:{x % 60:02}")
        for t, x in zip(starts, WAITS, strict=True)
    )
    return "|".join([header, *rows])


@pytest.mark.parametrize(
    "text",
    [
        calls("Queued,Started,Talk (s)", "{wait},{t},100"),
        calls("Queued time,Call start,Talk time", "{mm_ss},{t:%H:%M},1:40"),
        calls("Timestamp,Time,Duration", "{t},{wait},100"),
        calls("Call date,Start time,Duration", "{t:%m/%d/%Y},{t:%I:%M:%S %p},100"),
        calls("Start date,Start time,End date,End time", "{t:%d.%m.%Y},{t:%H:%M},{end:%d.%m.%Y},{end:%X}"),
        calls("Date,Begin,Finish", "{t:%d-%b-%y},{t:%H:%M},{end:%X}"),
        calls("Admitted on,Discharged at", "{t:%m/%d/%y %I:%M %p},{end:%a %b %d %X %Y}"),
        calls("Timestamp,Duration", "{t:%m.%d.%Y %X},100").replace("10.07.", "10.17.").replace("10.08.", "10.18."),
        calls("start,end", "{t}+00:00,{end:%X}"),
        calls("Received,Handle time|,mm:ss", "{t},1:40"),
        calls("Received,Agent,Handle time|,,min", "{t},Max,5/3") + "|Total,,20|,Average,1.67|Printed on 8 October",
        calls("Timestamp (UTC),Length of stay (ms)", "{t},100000"),
        calls("Start,End,Duration", "{t},{end},5/3"),
        calls("Start,End,Duration", "{t},{end},100000"),
        calls("Timestamp,Talk time,Hold time,Wrap-up time", "{t},60,10,30"),
        calls("Timestamp,Talk (min),Hold (min),ACW (min)", "{t},1,1/6,0.5"),
        calls("calldate,duration,billsec", "{t},130,100"),
        calls("metric_name,timestamp,duration (s)", "http_req_duration,{t},100|iteration_duration,{t},170"),
    ],
    ids=lambda text: "",
)
def test_the_cells_decide_between_columns(tmp_path, caplog, text):
    log = read(tmp_path, text)
    assert (log.arrivals.tolist(), log.durations.tolist()) == (list(range(0, 720, 60)), pytest.approx([100] * 12))
    assert "Warning" not in caplog.text


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("date,time", {"time": "end"}),
        ("date,time", {"date": "arrival"}),
        ("Datum,Uhrzeit", {"Uhrzeit": "arrival"}),
        ("Tag,Uhrzeit", {"Tag": "arrival", "Uhrzeit": "arrival"}),
    ],
)
def test_a_time_of_day_keeps_its_date_when_either_is_named(tmp_path, header, columns):
    log = read(tmp_path, f"{header},took_s|2025-10-03,09:00:00,5|2025-10-06,09:00:30,5", columns=columns)
    assert log.arrivals.tolist() == [0, 3 * 86_400 + 30]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("date", ["", "2025-10-07 "])
def test_a_clock_of_twelve_hours_runs_on_past_noon(tmp_path, date, order):
    spans = [("11:30", "11:50"), ("12:10", "12:30"), ("12:50", "1:10"), ("1:30", "1:50"), ("2:10", "2:30")]
    log = read(tmp_path, "start,end|" + "|".join(f"{date}{a},{date}{b}" for a, b in spans[::order]))
    assert (log.arrivals.tolist(), log.durations.tolist()) == ([0, 2400, 4800, 7200, 9600], [1200] * 5)


def test_a_morning_that_starts_at_one_keeps_its_hours(tmp_path):
    assert read(tmp_path, "time,took (s)|1:30,9|12:10,9|12:30,9").arrivals.tolist() == [0, 38_400, 39_600]


def test_a_column_with_no_times_is_not_taken_for_stamps(tmp_path):
    log = read(tmp_path, "received,answered,took|5,yes,1|1,no,2|9,yes,3|3,no,4")
    assert log.durations.tolist() == [2, 4, 1, 3]


def test_a_start_and_an_end_may_be_in_different_zones(tmp_path):
    log = read(tmp_path, "start,end|2025-03-30T01:59:00+01:00,2025-03-30T03:01:00+02:00")
    assert log.durations.tolist() == [120]


def test_a_stay_that_goes_on_does_not_hide_the_dates_of_the_others(tmp_path):
    header = "Admit date,Admit time,Discharge date,Discharge time"
    log = read(tmp_path, f"{header}|2025-10-07,9:00,,|2025-10-07,10:00,2025-10-09,11:00", time_unit="hour")
    assert log.durations.tolist() == pytest.approx([49])


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        (calls("Queued (s),Talk (s)", "{wait},100"), "neither rises nor falls"),
        (calls("Date,Uhrzeit,Talk (s)", "{t:%F},{t:%X},100"), 'only dates.*--column "Uhrzeit=arrival"'),
        (calls("Timestamp,Talk time", "{t},3.5"), r'--column "Talk time=duration \(min\)"'),
        (calls("Timestamp,Duration (s),After call work", "{t},100,{wait}"), "without 'After call work'"),
        (calls("Timestamp,Duration", "{t},12"), r'--column "Duration=duration \(min\)"'),
        (calls("Timestamp,Talk (s),Hold (s)", "{t},100,{wait}"), "without 'Hold"),
        (calls("Timestamp,Duration (s),Count", "{t},100,{wait}"), "every row is read as one request"),
        ("time,took (s)|" + "|".join(f"{(6 + k) % 12 + 1}:30,9" for k in range(13)), "add AM and PM"),
        ("ts,event,took|1,sent,1|1,done,2|2,sent,1|2,done,3", 'different metrics.*--where "event=VALUE"'),
        ("ts,message,took|1,starting,|2,served,1|3,idle,|4,served,2", "2 of the rows have no duration.*--where"),
        ("ts (s),took (ms)|1,1.250|2,940", "if it is 1250, add --decimal ,"),
    ],
    ids=lambda text: "",
)
def test_doubts(tmp_path, caplog, text, doubt):
    read(tmp_path, text)
    assert re.search(f"Warning: .*{doubt}", caplog.text)


def test_columns_that_are_all_named_as_the_duration_are_added(tmp_path, caplog):
    text = "arrival,talk,hold,wrap|0,10,,2|5,20,3,4"
    assert read(tmp_path, text, columns=dict.fromkeys(["talk", "hold", "wrap"], "duration")).durations.tolist() == [
        12,
        27,
    ]
    assert read(tmp_path, text, columns={"talk": "duration"}).durations.tolist() == [10, 20]
    assert "Warning" not in caplog.text


def test_columns_and_units_can_be_named(tmp_path, caplog):
    columns = {"Eingang": "arrival", "Dauer (s)": "duration"}
    log = read(tmp_path, "Eingang,Dauer (s),latency|0,30,1|2,,1|3,90,1", columns=columns, time_unit="min")
    assert (log.arrivals.tolist(), log.durations.tolist(), log.unit) == ([0, 2, 3], [0.5, 1.5], "minute")
    assert "is taken to be in minutes" in caplog.text and "1 of the rows have no duration" in caplog.text


def test_a_workbook(tmp_path):
    book, start = openpyxl.Workbook(), datetime.datetime(2025, 3, 1, 9)
    book.active.append(["Received", "Handle time"])
    for k in range(3):
        book.active.append([start + datetime.timedelta(seconds=90 * k), datetime.timedelta(seconds=61 + k)])
    book.save(tmp_path / "log.xlsx")
    log = read_log(tmp_path / "log.xlsx", TableOptions())
    assert (log.arrivals, log.durations) == (pytest.approx([0, 90, 180]), pytest.approx([61, 62, 63]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2|3,4", "it has no header"),
        ("a,b|1,2", "no column says when each request arrived.*'a', 'b'.*--column"),
        ("arrival,size|1,2", "no column says how long"),
        ("arrival,duration", "nothing under the header"),
        ("arrival,duration|1,2|2,-3", "row 3, column B.*'-3' is not a time at least 0"),
        ("arrival,duration|1,2|soon,3", "row 3, column A.*'soon' is not a time"),
        ("arrival,duration|1,2|,3", "an empty cell is not a time"),
        ("arrival,duration|2025-01-01 10:00,2|2025-13-45 10:00,3", "row 3.*not a date"),
        ("arrival,duration|1,2 ms|2,3", "not a time with a unit"),
        ("arrival,duration_ms|1,2", "it states no unit, and the log's other times"),
        ("timestamp,duration|1700000000000,0.25", "it states no unit"),
        ("time,latency|2025-01-01 10:00:00,20|2025-01-01 11:00:00,30", "it states no unit"),
        ("time,duration|2025-01-01 10:00:00.250,20|2025-01-01 11:00:00.125,30", "it states no unit"),
        ("time,duration|2025-01-01 10:00:00,120.5|2025-01-01 10:00:01,300.5", "it states no unit"),
        ("arrival,duration_ms|1,|2,", "the column is empty"),
        ("time,duration_ms|Dec 31 23:59:30,1|Jan  1 00:00:30,1", "a year of four digits"),
        ("finished,status|1,200", "no column says how long"),
        ("start,end|10:00:02,10:00:01", "after the row's start"),
        ("arrival,received,duration|1,2,3", "could each be the arrival"),
        ("start,end|2,1", "after the row's start"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_a_spreadsheets_bare_dates_get_a_notice_that_mends_them(tmp_path, caplog):
    text = "timestamp,duration|45717.5,3|45717.75,1|45718,2"
    read(tmp_path, text)
    assert 'if they are, add --column "timestamp=arrival (days)"' in caplog.text
    caplog.clear()
    log = read(tmp_path, text, columns={"timestamp": "arrival (days)", "duration": "duration (s)"})
    assert (log.arrivals.tolist(), log.durations.tolist(), log.unit) == ([0, 21_600, 43_200], [3, 1, 2], "second")
    read(tmp_path, "timestamp,duration|45717.5,3|46717.75,1")  # seconds since midnight
    assert "count days" not in caplog.text
