"""Logs as servers write them, packed files, and choosing rows."""

import bz2
import gzip
import json
from pathlib import Path

import pytest

import qjax
from qjax.io.read import sheets
from qjax.io.read.options import TableOptions
from qjax.io.read.request_log import read_log
from qjax.models import MultiServer
from qjax.study.spec_file import read_spec

REQUESTS = [("10:59:30", 0.5), ("10:59:32", 2.0), ("11:00:30", 1.25)]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(data, **options):
    Path("log").write_bytes(data if isinstance(data, bytes) else data.encode())
    return read_log(Path("log"), TableOptions.checked(**options))


def lines(form):
    return "".join(form.format(at=at, s=s, ms=round(1000 * s)) + "\n" for at, s in REQUESTS)


ACCESS = '10.0.0.1 - ann [07/Oct/2025:{at} +0200] "GET /a?b=1,2 HTTP/1.1" 200 512 "-" "probe \\"1.234\\" (x; y)"'
FORMS = {
    "JSON Lines": lines('{{"@timestamp": "2025-10-07T{at}Z", "ok": true, "duration_ms": {ms}}}'),
    "nested": lines('{{"time": "2025-10-07 {at}", "tags": [1], "http": {{"latency": "{s}s", "user": null}}}}'),
    "commented": "// from the pool\n" + lines('{{"start": "{at}", "took_s": {s}}}'),
    "a list": json.dumps([{"start": at, "took_s": s} for at, s in REQUESTS], indent=1),
    "IIS": "#Software: a server\n#Fields: date time cs-uri-stem time-taken\n" + lines("2025-10-07 {at} /a,b {ms}"),
    "W3C": "#Version: 1.0\n#Fields: date time agent time-taken\n" + lines("2025-10-07\t{at}\ta b\t{s:.3f}"),
    "W3C, restarted": "#Fields: date time time-taken\n2025-10-07 10:59:30 500\n"
    "#Fields: time-taken date time\n2000 2025-10-07 10:59:32\n1250 2025-10-07 11:00:30\n",
    "nginx": lines(ACCESS + " {s:.3f} 0.001"),
    "nginx, by name": lines(ACCESS + ' "1.2.3.4" uct="0.007" rt={s:.3f}'),
}


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("name", FORMS)
def test_one_log_as_each_server_writes_it(name, packed):
    log = read(gzip.compress(FORMS[name].encode()) if packed else FORMS[name])
    assert (log.arrivals.tolist(), log.durations.tolist(), log.unit) == ([0, 2, 60], [0.5, 2, 1.25], "second")


def test_a_whole_number_after_an_access_line_needs_its_unit():
    with pytest.raises(ValueError, match="states no unit"):
        read(text := lines(ACCESS + " {ms}000"))
    assert read(text, columns={"request_time": "duration (us)"}).durations.tolist() == [0.5, 2, 1.25]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lines(ACCESS), r"log \$request_time"),
        (FORMS["nginx"] + "restarted", "line 4: 'restarted' is not a line of an access log"),
        (FORMS["JSON Lines"] + '{"a": ', "line 4: it is not a whole JSON object"),
        (FORMS["JSON Lines"] + "[1]", "line 4: it is not a whole JSON object"),
        ('{"a": ' * 10_000, "line 1: it is not a whole JSON object"),
        (FORMS["IIS"] + "2025-10-07 11:00:31", "line 6: it has 2 fields"),
        (json.dumps(dict.fromkeys(map(str, range(1001)), 1)), "limit of 1,000 fields"),
        (gzip.compress(FORMS["IIS"].encode())[:-9], "damaged gzip"),
        (bz2.compress(b"arrival,duration\n1,2\n"), "unpack it first"),
    ],
    ids=lambda x: "",
)
def test_refusals(data, message):
    with pytest.raises(ValueError, match=message):
        read(data)


@pytest.mark.parametrize("limit", ["LARGEST_TABLE", "MOST_CELLS"])
def test_limits_hold_after_unpacking_and_before_any_row_is_split(monkeypatch, limit):
    monkeypatch.setattr(sheets, limit, 1000)
    monkeypatch.setattr(sheets, "_split", None)
    with pytest.raises(ValueError, match="the limit of"):
        read(gzip.compress(b"arrival,duration\n" + b"1,2\n" * 10_000))


SITES = "Site,Code,Calls,AHT\n,,per hour,min\nNorth,1,60,2\nSouth,2.0,120,2\nnorth ,2,180,2\n"


@pytest.mark.parametrize(
    ("where", "rates"),
    [
        ({"Site": "North"}, [1, 3]),
        ("site=South", [2]),
        ({"Code": 2}, [2, 3]),
        (["Site=North", "Code=2"], [3]),
        (["Site=North", "Site=South"], [1, 2, 3]),
    ],
)
def test_where_keeps_some_rows_and_the_units(where, rates):
    Path("t.csv").write_text(SITES)
    points = qjax.read_points("t.csv", MultiServer, "minute", where=where)
    assert (points.arrival_rate.tolist(), set(points.service_rate)) == (rates, {0.5})


def test_where_in_a_spec():
    Path("t.csv").write_text(SITES)
    head = 'model = "MultiServer"\npoints = "t.csv"\ntime_unit = "minute"\n'
    Path("s.toml").write_text(head + 'where = { Site = "South" }\n[parameters]\nservers = 9')
    assert read_spec(Path("s.toml")).points.arrival_rate.tolist() == [2]


@pytest.mark.parametrize(
    ("where", "message"),
    [("Site=East", "no row has 'East' under 'Site', which has 'North'"), ("Town=a", "no column is"), ("a", "a value")],
)
def test_where_says_what_there_is(where, message):
    Path("t.csv").write_text(SITES)
    with pytest.raises(ValueError, match=message):
        qjax.read_points("t.csv", MultiServer, "minute", where=where)


def test_where_doubts_a_label_that_is_written_only_once(caplog):
    Path("t.csv").write_text("Site,RPS\nNorth,1\n,2\nSouth,3\n,4\n")
    assert len(qjax.read_points("t.csv", MultiServer, "s", where="Site=North")) == 1
    assert "Warning: t.csv, row 3, column A ('Site'): it is empty" in caplog.text
