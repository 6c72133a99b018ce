"""Tables in the words and units of the trade, and the options that settle them."""

import datetime
import io
import shlex
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import qjax
from qjax.cli import main
from qjax.io.errors import InputError
from qjax.models import GeneralService, MultiServer
from qjax.study.spec_file import read_spec

QUEUE = MultiServer(arrival_rate=1, service_rate=1, servers=7)
IN_FULL = "arrival_rate,mean_service_time,servers"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, model=MultiServer, time_unit="second", **options):
    Path("t.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return qjax.read_points("t.csv", model, time_unit, **options)


def solved(text, words=""):
    Path("t.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    assert main(shlex.split(f"solve MultiServer --points t.csv --time-unit second --out o.csv {words}")) == 0
    return pd.read_csv("o.csv")


def workbook(sheets, formats=()):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for cell, number_format in dict(formats).items():
            sheet[cell].number_format = number_format
    book.save(file)
    return file.getvalue()


def typed(header, time, number_format="h:mm"):
    return workbook({"day": [["RPS", header, "Agents"], [0.05, time, 9]]}, {"B2": number_format})


# Each says that 90 calls come in half an hour, take 150 s, and have 9 agents.
FORMS = [
    "Interval,Calls Offered,AHT (sec),Agents\n08:00,90,150,9\n08:30,1,1,1",
    "Start;Volume;AHT;Staff\n11:30 PM;90;2:30;9\n12:00 AM;1;1;1",
    "Slot,No. of calls,Average Handle Time (AHT) in minutes,Number of servers\n8:00-8:30,90,2.5,9",
    "When,Contacts,aht_secs,agents_scheduled\n2024-05-06T08:00:00Z,45,150,9\n2024-05-06T08:15:00Z,1,1,1",
    "Date,Time,Calls,AHT,Agents\n5/6/24,16:00,90,150,9\n5/6/24,16:30,1,1,1\n5/7/24,8:00,1,1,1",
    "Day,Admissions,Length of stay (hours),Beds\n12.01.2024,4320,1/24,9\n13.01.2024,1,1,1",
    'Date,Calls,AHT（s）,Agents\n,-,-,-\n29 Feb 2024,4320,150,9\n"March 1, 2024",1,1,1',
    "From,To,Calls,AHT,Agents\n12:30,12:59,90,150,9\n1:00,1:29,1,1,1\n1:30,1:59,1,1,1",
    "Interval Start,Offer,Avg Handle,Agents\n8:00,90,150,9\n8:30,1,1,1",
    "Day,Calls,AHT,Agents\n1,4320,150,9\n2,1,1,1",
    "Hour,Customers,Service duration (min),Tellers\n8,180,2.5,9\n9,1,1,1",
    "Arrival rate (per 30 min),Avg handle time (mm:ss),Servers\n90,2:30,9",
    "Calls per half hour,AHT (hh:mm:ss),# Agents\n90,0:02:30,9",
    "Arrivals per hour,Mean service time,Agents\n180,2m 30s,9",
    "Hourly call volume,LOS (ms),Headcount\n180,150000,9",
    "CallsPer15Min,AvgHandleTimeSec,NumAgents\n45,150,9",
    "Request rate (rps),Processing time (0.5 min),Workers\n0.05,5,9",
    "λ,Handle time,c\n90/30 min,150,9",
    "Shift,Arrival rate,Handle time,Servers\n,calls/30 min,mm:ss,agents\nearly,90,2:30,9",
    "Time,Arrival rate,Handle time (s),Servers\nhh:mm,calls,seconds,\n8:00,90,150,9\n8:30,1,1,1",
    "Servers by half hour\n\nInterval,Calls,AHT,Agents\n08:00,90,150,9\n08:30,1,1,1",
    typed("AHT (mm:ss)", datetime.time(2, 30)),
    typed("AHT (mm:ss)", datetime.time(0, 2, 30), "mm:ss"),
    typed("AHT (min)", datetime.time(0, 2, 30), "h:mm:ss"),
]


@pytest.mark.parametrize("text", FORMS, ids=lambda text: "")
def test_each_form_says_the_same(text):
    row = read(text).iloc[0]
    assert (row.arrival_rate, row.service_rate, row.servers) == pytest.approx((0.05, 1 / 150, 9), rel=1e-15)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Calls,AHT,Agents\n90,150,9", {"interval": "30min"}),
        ("Calls,AHT,Agents\n90,150,9", {"interval": 1800}),
        ("Time,Calls,AHT,Agents\n8:00,90,150,9\n12:00,1,1,1", {"interval": datetime.timedelta(minutes=30)}),
        (
            "Anrufe;Dauer (min);Servers\n90;2,5;9",
            {"interval": "0:30", "columns": {"anrufe": "calls", "Dauer (min)": "aht"}},
        ),
        ("A,B,C\n180,2:30,9", {"columns": {"A": "arrival_rate per hour", "B": "service time (mm:ss)", "C": "servers"}}),
        ("RPS,Service rate,AHT,Agents\n0.05,93%,150,9", {"columns": {"Service rate": "note"}}),
        ("RPS,AHT,Nurses,Beds\n0.05,150,2,9", {"columns": {"Beds": "servers"}}),
        ('Calls per day,AHT,Agents\n"4,320",150,9', {"decimal": "."}),
        ("Calls per day;AHT;Agents\n4.320;150;9", {"decimal": ","}),
        (workbook({"a": [["λ"], [1]], "Late": [["RPS", "AHT", "Agents"], [0.05, 150, 9]]}), {"sheet": "late"}),
    ],
    ids=lambda x: "",
)
def test_an_option_settles_it(text, options):
    row = read(text, **options).iloc[0]
    assert (row.arrival_rate, row.service_rate, row.servers) == pytest.approx((0.05, 1 / 150, 9), rel=1e-15)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("Calls,AHT\n90,150", {}, "--interval LENGTH"),
        ("Time,Calls\n8:00,1\n8:15,1\n8:30,1\n9:30,1", {}, "--interval 15min"),
        ("Time,Calls\n8:00,1\n8:30,1\n9:30,1", {}, "not evenly spaced at row 4"),
        ("Time,Calls\n9:00,1\n8:30,1\n8:00,1", {}, "repeat or fall"),
        ("Time,Calls\n8:00,1\n8:00,1\n8:30,1", {}, "repeat or fall, as at row 3"),
        ("Date,Time,Calls\n2024-05-06,9:00,1\n2024-05-07,9:00,1", {}, "may not be for whole days"),
        ("Time,Calls\n2024-05-06 9:00,1\n2024-05-07 9:00,1", {}, "may not be for whole days"),
        ("Interval Start,Interval End,Calls\n9:00,9:15,1\n10:00,10:15,1", {}, "before the next one starts"),
        ("Date,Calls\n01/01/2024,1\n01/02/2024,1\n01/03/2024,1", {}, "may be months"),
        ("RPS,Total Handle Time (s)\n1,2", {}, "=mean_service_time"),
        ("Time,Calls\n8:00,1\n8:30,1\nlunch,2", {}, "'lunch' in row 4"),
        ("Größe,8:00,8:30\nAnrufe,90,45\nDauer,150,150", {}, "none of its first 50 rows is a header"),
        ("Day,8:00,9:00\nMon,1,2\nTue,3,4\nAHT,150,160", {}, "'AHT' is not a day"),
        ("Time,Calls" + "\n9:00,1\n8:30,2\n8:00,3" * 2, {}, "the times repeat or fall, as at row 3"),
        ("Day,9:00,8:30,8:00\nMon,1,2,3\nTue,4,5,6", {}, "row 1, columns B to D: it has counts"),
        ("Hour,Mon,Tue\n8,1,2\n9,3,4 min", {}, "row 3, column C"),
        (workbook({x: [["Hour", "Mon", "Tue"], [8, 1, 2]] for x in ("Calls", "AHT")}), {}, "--sheet Calls"),
        ("Date,Calls\n01/02/2024,1\n01/03/2024,1", {}, "could be spaced by"),
        ("Team,Calls,Talk\na,1,0:03:00\nb,1,0:04:00", {}, "no column has evenly spaced times"),
        ("RPS,Nurses,Beds\n1,2,9", {}, '--column "Nurses=servers"'),
        ("Anrufe,Dauer\n90,150", {}, "which of 'Anrufe', 'Dauer' is which"),
        ("RPS,Service Rate\n1,93%", {}, "service_rate cannot be in percent"),
        ("Arrival rate,c\nper shift,\n1,2", {}, "'per shift' is no unit"),
        ("Arrival rate (per hour),c\nper day,\n1,2", {}, "per day here, and per hour in the header"),
        ("RPS,Length of stay\n1,3:30", {}, "(mm:ss) or (hh:mm)"),
        ("RPS,Handling time\n1,3:30", {}, "(mm:ss) or (hh:mm)"),
        ("RPS,AHT (mm:ss)\n1,3:30:00", {}, "this has hours"),
        (typed("Service time (min)", datetime.time(2, 30)), {}, "holds hours and minutes"),
        (typed("Avg handle time", datetime.time(0, 45)), {}, "holds hours and minutes"),
        ('λ\n"0,5"', {"decimal": "."}, "the other was declared"),
        ("λ\n1", {"columns": {"Calls": "calls"}}, "no column is headed 'Calls'; the headers are 'λ'"),
        ("λ,x\n1,2", {"columns": {"x": "server"}}, "did you mean 'servers'?"),
        ("λ,AHT\n1,2", {"columns": {"AHT": "service_rate"}}, "map it to mean_service_time"),
        ("λ,x (min)\n1,2", {"columns": {"x (min)": "service_rate"}}, "cannot be in minutes"),
        (workbook({"a": [["λ"], [1]]}), {"sheet": "b"}, "its sheets are 'Sheet', 'a'"),
    ],
    ids=lambda x: "",
)
def test_a_refusal_says_what_would_settle_it(caplog, text, options, message):
    with pytest.raises(InputError) as refusal:
        read(text, **options)
    assert message in str(refusal.value)
    assert not caplog.text


DAY = "8:00,90,150\n8:30,45,150\n9:00,180,150\n"


@pytest.mark.parametrize(
    "text",
    [
        f"Time,Calls,AHT\n{DAY}Total,315,150",
        f"Time,Calls,AHT\nTotals:,315,150\n{DAY}",
        f"Time,Calls,AHT\n{DAY},315,150",
        f"Time,Calls,AHT\n{DAY}Summe,315,\nAverage,105,150\n\nPrinted on 5 May",
        "Day,Time,Calls\nMon,8:00,90\nMon,8:30,45\nMon Total,,135\nTue,8:00,180\nTue Total,,180\nGrand Total,,315",
        "Queue,Time,Calls\nAll,8:00,90\nAll,8:30,45\nAll,9:00,180\nAll,Total,315",
        "Day,Calls per half hour\nAverage,90\nTotal Care,45\nPeak,180\nWeek 1 total,315",
    ],
    ids=lambda text: "",
)
@pytest.mark.parametrize("interval", [None, "30min"])
def test_totals_are_left_out_with_a_notice(caplog, text, interval):
    assert read(text, interval=interval).arrival_rate.tolist() == pytest.approx([0.05, 0.025, 0.1], rel=1e-15)
    assert "left out, as a total or a note: row" in caplog.text


def test_other_rows_are_kept(caplog):
    assert len(read(f"Time,Calls,AHT\n{DAY},300,150", interval="30min")) == 4
    assert len(read("Queue,Time,Calls\nTotal,8:00,1\nTotal,8:30,2")) == 2
    assert len(read("name,arrival_rate\nPeak,2\nAverage,1")) == 2
    assert len(read("arrival_rate,note\n1,\n2,busy\n3,")) == 3
    assert "total" not in caplog.text


@pytest.mark.parametrize("last", ["Total,3", "Grand total:,", ",3"])
def test_a_list_of_scenarios_keeps_its_total_as_the_first_stores_did(caplog, last):
    assert len(read(f"name,arrival_rate\na,1\nb,2\n{last}")) == 3
    assert "though it may be a total: row 4" in caplog.text


def test_a_footnote_does_not_hide_the_total_above_it():
    assert read("name,Calls per hour\na,1\nb,2\nTotal,3\nDraft,").name.tolist() == ["a", "b", "Draft"]


@pytest.mark.parametrize(
    "text",
    [
        "outage,arrival_rate\npartial,1\ntotal,1\npartial,2\ntotal,2",
        "Queue,Time,Calls\nSales,8:00,1\nTotal,8:00,1\nSales,8:30,2\nTotal,8:30,2",
    ],
    ids=["scenarios", "queues"],
)
def test_a_total_that_may_be_meant_is_kept_with_a_notice(caplog, text):
    assert len(read(text, interval="30min" if "Time" in text else None)) == 4
    assert "like any other row, though it may be a total: row 3" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "Hour,Mon,Tue,Total\n8,1,3,4\n9,2,4,6\nTotal,3,7,10",
        "Patients\n;Mon;Tue\n8:00-9:00;1;3\n9:00-10:00;2,0;4",
        "Time,AHT,Mon,Tue\n8:00,60,1,3\n9:00,60,2,4",
        "Day,8:00,9:00,Total\nMon,1,2,3\nTue,3,4,7\nTotal,4,6,10",
        "Day,8:00,9:00\nMon,1,2\nTue,3,4\nAverage,2,3\nPrinted on 5 May",
        "Hour,Mon,Tue\n8,1,3\n9,2,4\n,3,7",
        workbook({"week": [["Calls offered"], ["Time", "Mon", "Tue"], ["8:00", 1, 3], ["9:00", 2, 4]]}),
    ],
    ids=lambda text: "",
)
def test_a_week_with_a_column_for_each_day_or_time_is_stacked(text):
    points = read(text, time_unit="hour")
    assert (points.arrival_rate.tolist(), points.Day.tolist()) == ([1, 2, 3, 4], ["Mon", "Mon", "Tue", "Tue"])


def test_a_fault_in_a_week_is_told_by_its_own_cell(caplog):
    assert read("Time,Mon,Tue\n8:00,5,7\n9:00,closed,8").reason.astype(bool).tolist() == [False, True, False, False]
    assert "row 3, column B is INVALID" in caplog.text


@pytest.mark.parametrize("interval", ["soon", 0, -1, float("nan"), "5 per hour", [30], True])
def test_an_interval_is_a_length(interval):
    with pytest.raises(ValueError, match="length of time above 0"):
        read("Calls\n1", interval=interval)


def test_a_word_of_the_trade_yields_to_any_other_source(caplog):
    assert list(read(f"{IN_FULL},Calls,Agents,Arrival rate (per 30 min)\n1,2,3,4,5,6"))[3:5] == ["Calls", "Agents"]
    assert "Agents" in solved("arrival_rate,service_rate,Agents\n1,2,3", "servers=5")
    assert "Agents" in read("arrival_rate,Agents\n1,3", QUEUE)
    assert "since the queue has its own; to use the column, add columns={'Agents': 'servers'}" in caplog.text
    assert "Staff" in read("arrival_rate,Staff\n1,Ann")
    assert "Calls" in read("service_rate,Calls\n1,90")
    assert "Waiting room" in solved(f"{IN_FULL},Waiting room\n1,2,3,4", "capacity=5")


@pytest.mark.parametrize(
    "header",
    [
        "Calls answered",
        "Calls lost per hour",
        "calls_abandoned_per_hour",
        "Calls per agent per hour",
        "Calls (%)",
        "Customer",
    ],
)
def test_other_figures_of_the_trade_are_not_arrivals(header):
    assert header in read(f"AHT,{header}\n1,2", interval="1h")


def test_a_model_s_own_default_is_a_source():
    class Desk(MultiServer):
        servers: int = 2

    assert "Staff" in read("arrival_rate,Staff\n1,3", Desk)


@pytest.mark.parametrize("cell", ["#N/A", "n/a", "#DIV/0!", "", "1/30 min"])
def test_a_first_row_of_data_is_not_taken_for_units(cell):
    assert len(read(f"name,arrival_rate\na,{cell}\nb,2")) == 2


def test_a_word_of_the_trade_comes_before_a_default():
    assert read(f"{IN_FULL},Target answer time (min)\n1,2,3,0.5", QUEUE).target_wait[0] == 30
    assert read("RPS,Agents,waiting_room\n1,2,0", QUEUE.replace(waiting_room=4)).iloc[0].tolist() == [1, 2, 0, ""]
    assert read("RPS,AHT\n1,2", GeneralService)["service.mean"][0] == 2


def test_standard_error_says_how_each_column_was_read_and_names_the_defaults(caplog):
    assert solved(FORMS[0]).service_level[0] == pytest.approx(1 - 0.5091486207, rel=1e-9)  # Erlang's C formula
    for words in ["30 minutes", "'Calls Offered'", "'AHT (sec)'", "read as servers", "target_wait = 0"]:
        assert words in caplog.text


def test_a_missing_parameter_lists_the_headers(capsys):
    Path("t.csv").write_text("λ,Kräfte\n1,2")
    assert main(["solve", "MultiServer", "--points", "t.csv", "service_rate=1"]) == 2
    assert "The headers are 'λ', 'Kräfte'; if one of them gives it, say so as with --column" in capsys.readouterr().err


@pytest.mark.parametrize(
    "words",
    [
        "arrival_rate=90/1800 mean_service_time=150 target_wait=20s --time-unit second",
        "arrival_rate=90/30min mean_service_time=00:02:30 target_wait=1/3 --time-unit min --engine direct",
        "arrival_rate=180/h aht=2.5min target_answer_time=20s",
        "calls=90/30min aht=2:30 target_wait=20s",
    ],
)
def test_values_on_the_command_line_take_units(words):
    assert main(shlex.split(f"solve MultiServer servers=9 --out o.csv {words}")) == 0
    level = MultiServer(0.05, 1 / 150, 9, target_wait=20).solve().service_level
    assert pd.read_csv("o.csv").service_level[0] == pytest.approx(level, rel=1e-12)


def test_a_unit_beside_a_bare_rate_needs_the_time_unit(capsys):
    assert main(shlex.split("solve MultiServer arrival_rate=3 service_rate=1 servers=9 target_wait=20s")) == 2
    assert "add --time-unit second" in capsys.readouterr().err


def test_a_spec_takes_units_and_the_options():
    Path("t.csv").write_text('Anrufe\n"1,080"')
    head = 'model = "MultiServer"\ntime_unit = "minute"\n'
    fixed = '[parameters]\naht = "150 s"\nservers = 9\ntarget_wait = "20s"\n'
    table = 'points = "t.csv"\ninterval = "6h"\ndecimal = "."\ncolumns = { Anrufe = "calls" }\n'
    grid = '[grid]\narrival_rate = { start = "180/h", stop = "1/10 s", num = 2 }'
    level = MultiServer(0.05, 1 / 150, 9, target_wait=20).solve().service_level
    for spec in (head + table + fixed, head + fixed + grid, head + fixed + grid.replace("arrival_rate", "calls")):
        Path("s.toml").write_text(spec)
        assert main(["run", "s.toml", "--out", "o.csv", "--engine", "direct"]) == 0
        assert pd.read_csv("o.csv").service_level[0] == pytest.approx(level, rel=1e-12)


def test_a_constant_of_a_cost_takes_a_unit():
    Path("s.toml").write_text(
        'model = "MultiServer"\ntime_unit = "minute"\n[parameters]\narrival_rate = 1\nservice_rate = 1\n'
        '[minimize]\ncost = "servers + mean_wait / t"\nover = { servers = [1, 3] }\nconstants = { t = "15s" }'
    )
    assert read_spec(Path("s.toml")).tuning.constants == {"t": 0.25}
