"""A log with a row for each request: when it arrived, and how long its service took."""

import contextlib
import math
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from qjax.backend.shapes import Floats
from qjax.core.names import require_known
from qjax.io.errors import brief, tell
from qjax.io.read.numerals import Notation, find_clock
from qjax.io.read.options import TableOptions
from qjax.io.read.sheets import NoHeaderError, Sheet, letters, listed, read_file, read_sheet
from qjax.io.read.timetable import DAY
from qjax.io.read.units import Unit, find_length, seconds_in

_WHOSE, _WHEN = "((service|request|call|job|event) )?", "( (at|time|date ?time|timestamp))?"

# What a column may hold, and the words of its header, without any unit. Of two that fit, the earlier is taken.
_HEADERS = {
    "gap": [r"inter ?arrival( time)?s?|(arrival )?gaps?|iat"],
    "arrival": [
        rf"{_WHOSE}(arriv\w+|received|submit\w*|created|enqueued|queued){_WHEN}",
        rf"{_WHOSE}(time ?stamp|date ?time|ts)|epoch|asctime|(date|time)( local| utc)?|t",
    ],
    "start": [rf"{_WHOSE}(start(ed)?|begin|answered){_WHEN}"],
    "end": [rf"{_WHOSE}(end(ed)?|finish(ed)?|complet\w+|depart\w+){_WHEN}"],
    "duration": [
        r"(service|handl(e|ing)|processing|execution|compute|inference|run|talk) ?(time|duration)?",
        rf"{_WHOSE}(duration|length)s?|dur|elapsed( time)?|time taken|took|aht",
        r"((request|response) )?latency|(response|request) time",
    ],
}
_LATENCY = re.compile(_HEADERS["duration"][-1])
_EPOCH_YEARS = 1e9, 4e9  # seconds from 1970 to 2001 and to 2096: numbers between these, or their thousands, are dates
_SERIAL_YEARS = 36_526, 73_051  # days from 1900 to 2000 and to 2100, as a spreadsheet counts them
_OUT_OF_ORDER = 3600  # seconds by which a row may be written late, as when requests are logged as they end
_FEWEST_A_DAY = 10  # rows
_MOST_BUSY = 200  # servers; if a guess at the durations' unit needs more, it is likelier a thousand times too long
_MONTH = re.compile(r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]* ", re.IGNORECASE)
_SERVER_LOG_DATE = "%d/%b/%Y:%H:%M:%S %z"
_NOT_TABLES = {
    rb"\x1f\x8b|BZh[1-9]|\xfd7zXZ|\x28\xb5\x2f\xfd": "it is compressed; unpack it first",
    rb'(\xef\xbb\xbf)?[\s[]*\{\s*"': "it is JSON; save it as CSV, as with read_json and to_csv in pandas",
}


class RequestLog(NamedTuple):
    """The requests in order of arrival."""

    arrivals: Floats  # from 0
    durations: Floats  # of those that have one
    unit: str | None  # if the log or the user states one
    tick: float  # of the clock, if requests share a stamp; or else 0


class _Times(NamedTuple):
    """A column. It is NaN where a cell is empty."""

    values: Floats
    seconds: float | None  # in its unit
    dated: bool = False
    of_day: bool = False


def read_log(path: Path, options: TableOptions) -> RequestLog:
    """Standard error says how each column was read."""
    sheet, roles = _find_columns(path, options)
    notation = Notation.of([sheet.columns[n] for n in roles.values()], sheet.delimiter, options.decimal)
    columns = {role: _Column(sheet, n, _named(sheet.headers[n], options), notation) for role, n in roles.items()}
    read = {role: x.lengths() if role in ("gap", "duration") else x.moments() for role, x in columns.items()}
    unit = options.time_unit or ("second" if any(times.seconds for times in read.values()) else None)
    if "duration" not in read and read["end"].of_day:  # each end is on the day of its own start, or on the next
        starts = read["start" if "start" in read else "arrival"].values
        lengths = (read["end"].values - starts + _OUT_OF_ORDER) % DAY - _OUT_OF_ORDER
        read["end"] = read["end"]._replace(values=starts + lengths)
    values = {}
    for role, times in read.items():
        place, how = f"{path}, column {letters(roles[role])} ({sheet.headers[roles[role]]!r})", ""
        seconds, is_latency = times.seconds, bool(_LATENCY.fullmatch(_without_unit(columns[role].name)[0]))
        if role not in ("gap", "duration") and not seconds and _may_be_serials(times.values):
            naming = _how_to_name(sheet.headers[roles[role]], f"{role} (days)")
            tell(f"{place}: the numbers look like a spreadsheet's dates, which count days; if they are, add {naming}.")
        if unit and not seconds:
            if not (taken := options.time_unit or _likely_unit(times, read.values(), latency=is_latency)):
                raise ValueError(
                    f"{sheet.place(roles[role])}: it states no unit, though another column does; "
                    f"add {_how_to_name(sheet.headers[roles[role]], f'{role} (UNIT)')}, with s, ms, us or ns for UNIT"
                )
            seconds, how = float(seconds_in(taken)), f"; it states no unit, and is taken to be {Unit('time', taken)}"
        if is_latency:
            how += "; if it counts the wait as well as the service, the queue will come out too slow"
        tell(f"{place}: read as each request's {role}{how}.")
        values[role] = times.values * (seconds / float(seconds_in(unit)) if unit and seconds else 1)
    durations = _durations(path, columns, values)
    arrivals, tick = _arrivals(path, columns, values)
    if (np.diff(arrivals) < 0).any():
        tell(f"{path}: the rows are not in order of arrival, and are sorted.")
        order = np.argsort(arrivals, kind="stable")
        arrivals, durations = arrivals[order], durations[order]
    return RequestLog(arrivals - arrivals[0], durations[~np.isnan(durations)], unit, tick)


def _may_be_serials(stamps: Floats) -> bool:
    """Seconds since midnight can be as large, but seldom lie so close together."""
    known = stamps[np.isfinite(stamps)]
    if not (known % 1).any():
        return False
    return bool(_SERIAL_YEARS[0] < known.min() and known.max() < min(_SERIAL_YEARS[1], known.min() + 366))


def _likely_unit(lengths: _Times, columns: Iterable[_Times], *, latency: bool) -> str | None:
    """The unit of lengths that state none, if the dates beside them suggest one and nothing speaks against it."""
    dates = next((times for times in columns if times.dated), None)
    if dates is None or dates.seconds not in (1, 1e-3) or np.isnan(dates.values).all():
        return None
    whole = not np.nan_to_num(lengths.values % 1).any()
    if dates.seconds == 1e-3 and not whole:
        return None
    if dates.seconds == 1 and whole and (latency or np.nan_to_num(dates.values % 1).any()):  # they may well be ms
        return None
    if np.nansum(lengths.values) > _MOST_BUSY * (np.nanmax(dates.values) - np.nanmin(dates.values)):
        return None
    return "second" if dates.seconds == 1 else "ms"


def _arrivals(path: Path, columns: dict[str, "_Column"], values: dict[str, Floats]) -> tuple[Floats, float]:
    """Row by row, and the tick of their clock."""
    role = next(role for role in ("arrival", "gap", "start", "end") if role in values)
    times = values[role]
    if role == "gap":
        first_has_none = np.isnan(times[:1])
        columns[role].require((times >= 0) | np.pad(first_has_none, (0, len(times) - 1)), "a time at least 0")
        times = np.append(0, np.cumsum(times[np.isfinite(times)]))
    else:
        columns[role].require(np.isfinite(times), "a time")
    stamps = np.unique(times)
    tick = float(np.diff(stamps).min()) if 1 < len(stamps) < len(times) else 0.0
    if role != "end":
        return times, tick
    tell(f"{path}: each request is taken to have arrived its duration before its end.")
    within_tick = tick * np.random.default_rng(0).random(len(times))  # or a coarse clock would look like bursts
    return times - times.min() + within_tick - np.nan_to_num(values["duration"]), tick


def _durations(path: Path, columns: dict[str, "_Column"], values: dict[str, Floats]) -> Floats:
    """Row by row, and NaN where there is none."""
    if "duration" in values:
        times = values["duration"]
        columns["duration"].require(~(times < 0), "a time at least 0")
    else:
        times = values["end"] - values["start" if "start" in values else "arrival"]
        columns["end"].require(~(times < 0), "a time after the row's start")
        if "start" not in values:
            tell(f"{path}: a duration is from arrival to end; if that counts a wait, the queue will come out too slow.")
    if missing := np.count_nonzero(np.isnan(times)):
        tell(f"{path}: {missing:,} of the rows have no duration, and count only as arrivals.")
    return times


def _named(header: str, options: TableOptions) -> str:
    """The header, or what the user has said that it stands for, which keeps the header's unit unless it has its own."""
    given = next((name for key, name in options.columns.items() if key.casefold() == header.casefold()), None)
    if given is None or _without_unit(given)[1] or find_clock(given.partition(" ")[2]):
        return given or header
    return f"{given} ({unit})" if (unit := _without_unit(header)[2]) else given


def _without_unit(header: str) -> tuple[str, float | None, str]:
    """The words of a header in lower case; and the seconds in the unit that they end with, and its name."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"\W*(hh?:mm(:ss)?|mm:ss)\W*$", "", header))
    *words, last = re.findall(r"[^\W_]+", spaced.lower()) or [""]
    length = find_length({"millis": "ms", "micros": "us"}.get(last, last)) if words else None
    seconds = 1e-9 if words and last in ("ns", "nanos", "nanoseconds") else length and float(seconds_in(length))
    return (" ".join(words).removesuffix(" in"), seconds, last) if seconds else (" ".join([*words, last]), None, "")


def _role(header: str, options: TableOptions) -> tuple[str, int] | None:
    """What a column holds, and its rank among others that may: the lower the surer."""
    name = _named(header, options)
    words = _without_unit(name)[0]
    for role, patterns in _HEADERS.items():
        for rank, pattern in enumerate(patterns):
            if re.fullmatch(pattern, words):
                return role, rank if name == header else -1
    return None


def _find_columns(path: Path, options: TableOptions) -> tuple[Sheet, dict[str, int]]:
    for name in options.columns.values():
        require_known("name of a column in a log", _without_unit(name)[0], _HEADERS)
    data = read_file(path)
    for opening, complaint in _NOT_TABLES.items():
        if re.match(opening, data):
            raise ValueError(complaint)
    try:
        sheet = read_sheet(path, data, lambda cell: _role(cell, options) is not None, options.sheet)
    except NoHeaderError as error:
        raise ValueError(_lacking("arrival", error.likeliest)) from error
    if strays := [x for x in options.columns if x.casefold() not in map(str.casefold, sheet.headers)]:
        raise ValueError(f"no column is headed {brief(strays[0])}; the headers are {listed(sheet.headers)}")
    if not sheet.rows:
        raise ValueError(f"there is nothing under the header in row {sheet.header_row}; add a row for each request")
    sheet, ranked = _with_dates_joined(sheet), dict[str, list[tuple[int, int]]]()
    for n, header in enumerate(sheet.headers):
        if found := _role(header, options):
            ranked.setdefault(found[0], []).append((found[1], n))
    coming = sorted({"arrival", "gap"} & ranked.keys(), key=lambda role: (min(ranked[role])[0] >= 0, role))
    first = [*coming, "start" if "start" in ranked else "end"][0]
    if first not in ranked:
        raise ValueError(_lacking("arrival", sheet.headers))
    if "duration" not in ranked and not ("end" in ranked and (first == "arrival" or "start" in ranked)):
        raise ValueError(_lacking("duration", sheet.headers))
    roles = {}
    for role in [first, "duration"] if "duration" in ranked else [first, *({"start"} & ranked.keys()), "end"]:
        (rank, roles[role]), *others = sorted(ranked[role])
        if others and others[0][0] == rank:
            one, other = sheet.headers[roles[role]], sheet.headers[others[0][1]]
            raise ValueError(f"{one!r} and {other!r} could each be the {role}; add {_how_to_name(one, role)}")
        if not any(map(str.strip, sheet.columns[roles[role]])):
            raise ValueError(f"{sheet.place(roles[role])}: the column is empty; fill it in or remove it")
    return sheet, roles


def _with_dates_joined(sheet: Sheet) -> Sheet:
    """A column headed Date and one headed Time are one."""
    headers, columns = [header.lower() for header in sheet.headers], list(sheet.columns)
    if not {"date", "time"} <= set(headers):
        return sheet
    date, time = headers.index("date"), headers.index("time")
    columns[time] = [f"{day.strip()} {clock.strip()}" for day, clock in zip(columns[date], columns[time], strict=True)]
    titles = [header if n != date else "" for n, header in enumerate(sheet.headers)]
    return Sheet(sheet.header_row, titles, columns, sheet.rows, sheet.delimiter)


def _over_days(clock: Floats) -> Floats:
    """Times of day, in which a step far back begins a new day. If there are many such, the rows are in no order."""
    steps = np.diff(clock, prepend=clock[0])
    days = np.cumsum((steps < -_OUT_OF_ORDER).astype(int) - (steps > DAY - _OUT_OF_ORDER))  # a late row goes back a day
    return clock + DAY * days if days[-1] <= 1 + len(clock) // _FEWEST_A_DAY else clock


def _seconds_since_1970(cells: list[str], **form: str | bool) -> Floats:
    """NaN where a cell is no date of that form."""
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(cells, utc=True, errors="coerce", **form)
    return ((dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(1, "s")).to_numpy()


def _lacking(role: str, headers: Sequence[str]) -> str:
    what = {"arrival": "when each request arrived", "duration": "how long each service took"}[role]
    if not any(header.strip()[:1].isalpha() for header in headers):
        return "it has no header; add a first row such as arrival,duration"
    return f"no column says {what}; the headers are {listed(headers)}. Name it with {_how_to_name('HEADER', role)}"


def _how_to_name(header: str, name: str) -> str:
    return f'--column "{header}={name}"'


@dataclass(frozen=True)
class _Column:
    sheet: Sheet
    position: int
    name: str
    notation: Notation

    @property
    def cells(self) -> list[str]:
        return self.sheet.columns[self.position]

    def require(self, right: np.ndarray, wanted: str) -> None:
        if not right.all():
            index = int(right.argmin())
            cell = brief(self.cells[index].strip()) if self.cells[index].strip() else "an empty cell"
            raise ValueError(
                f"{self.sheet.place(self.position, index)}: {cell} is not {wanted}; mend or remove the row"
            )

    def lengths(self) -> _Times:
        """Numbers, each with a unit of its own or that of the header."""
        stated = _without_unit(self.name)[1]
        if (plain := self.notation.plain(self.cells)) is not None:
            self.require(np.isfinite(plain), "a time")
            return _Times(plain, stated)
        clock = find_clock(self.name.rpartition(" ")[2])
        values, units = np.full(len(self.cells), np.nan), np.full(len(self.cells), stated or np.nan)
        for index, cell in enumerate(self.cells):
            try:
                quantity = self.notation.read(cell, "time", clock)
                if quantity and (quantity.unit is None or quantity.unit.dimension == "time"):
                    values[index] = quantity.number
                    units[index] = seconds_in(quantity.unit.name) if quantity.unit else units[index]
            except (ValueError, OverflowError) as error:
                raise ValueError(f"{self.sheet.place(self.position, index)}: {brief(cell.strip())}: {error}") from error
        empty = self._empty()
        self.require(empty | np.isfinite(values), "a time")
        if np.isnan(units[~empty]).all():
            return _Times(values, None)
        self.require(empty | np.isfinite(units), "a time with a unit, as the others are")
        return _Times(values * units, 1.0)

    def moments(self) -> _Times:
        """Dates and times, times of day, or numbers."""
        first = next((cell.strip() for cell in self.cells if cell.strip()), "")
        if _MONTH.search(first):
            return _Times(self._dates_in_words(), 1.0, dated=True)
        if re.search(r"\d[-/.]\w+[-/.]\d", first):
            return _Times(self._dates(), 1.0, dated=True)
        values, seconds, *_ = self.lengths()
        if ":" in first:
            return _Times(_over_days(values), seconds, dated=True, of_day=True)
        for tick in () if seconds else (1, 1e-3, 1e-6, 1e-9):
            if (
                _EPOCH_YEARS[0]
                < np.nanmin(values, initial=math.inf) * tick
                <= np.nanmax(values, initial=0) * tick
                < _EPOCH_YEARS[1]
            ):
                return _Times(values, tick, dated=True)
        return _Times(values, seconds)

    def _empty(self) -> np.ndarray:
        return np.array([cell.strip().lower() in ("", "-", "na", "n/a", "nan", "null") for cell in self.cells])

    def _dates_in_words(self) -> Floats:
        """In seconds. A month's name leaves no doubt, so each cell may have a form of its own."""
        cells, empty = [cell.strip(" []").replace(" @ ", " ") for cell in self.cells], self._empty()
        whole = np.array([bool(_MONTH.search(cell) and re.search(r"\b\d{4}\b", cell)) for cell in cells])
        self.require(empty | whole, "a date with a month's name and a year of four digits")
        seconds = _seconds_since_1970(cells, format="mixed")
        self.require(empty | np.isfinite(seconds), "a date and time")
        return seconds

    def _dates(self) -> Floats:
        """In seconds. If day and month can be read both ways, the reading that makes the log shorter is taken."""
        cells, empty, readings = [cell.strip(" []") for cell in self.cells], self._empty(), []
        if any("," in cell for cell in cells):
            cells = [re.sub(r"(?<=:\d\d),(?=\d)", ".", cell) for cell in cells]  # as Python's logging writes
        for form in ({"format": "ISO8601"}, {"format": _SERVER_LOG_DATE}, {"dayfirst": True}, {"dayfirst": False}):
            with contextlib.suppress(ValueError):
                readings.append(_seconds_since_1970(cells, **form))
                if "format" in form and (empty | np.isfinite(readings[-1])).all():
                    return readings[-1]
        best = min(readings, key=lambda x: (np.isnan(x).sum(), np.nanmax(x, initial=0) - np.nanmin(x, initial=np.inf)))
        self.require(empty | np.isfinite(best), "a date and time like the others")
        return best
