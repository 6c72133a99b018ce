"""A log with a row for each request: when it arrived, and how long its service took."""

import contextlib
import itertools
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qjax.backend.shapes import Floats
from qjax.io.errors import doubt, tell
from qjax.io.read.cells import Column
from qjax.io.read.doubts import doubt_metrics, doubt_talk_alone
from qjax.io.read.headers import Vocabulary
from qjax.io.read.headings import heading
from qjax.io.read.log_headers import LATENCY, MAPPED, LogHeaders, lacking
from qjax.io.read.log_times import OUT_OF_ORDER, Times, lengths, moments, require
from qjax.io.read.meanings import Meanings
from qjax.io.read.numerals import Notation
from qjax.io.read.options import TableOptions, how_to_map
from qjax.io.read.sheets import NoHeaderError, listed, read_file, read_sheet, rows_where, with_rows
from qjax.io.read.stamps import DAY, Stamp, read_stamp
from qjax.io.read.timetable import ROWS_SAMPLED
from qjax.io.read.totals import is_summary, leaving_out
from qjax.io.read.units import Unit, seconds_in
from qjax.models.multi_server.queue import MultiServer

MOST_BUSY = 200  # servers; if a guess at the durations' unit needs more, it is likelier a thousand times too long
FEWEST_IN_DISORDER = 10  # rows; fewer may neither rise nor fall by chance

_SERIAL_YEARS = 36_526, 73_051  # days from 1900 to 2000 and to 2100, as a spreadsheet counts them


class RequestLog(NamedTuple):
    """The requests in order of arrival."""

    arrivals: Floats  # from 0
    services: Floats  # NaN where a request has no duration
    unit: str | None  # if the log or the user states one
    tick: float  # of the clock, if requests share a stamp; or else 0
    first: float  # the first arrival, in its own time zone: from 1970 if it has a date, or from the zero of its clock

    @property
    def durations(self) -> Floats:
        return self.services[~np.isnan(self.services)]


def read_log(path: Path, options: TableOptions) -> RequestLog:
    """Standard error says how each column was read."""
    return UsersLog(path, read_file(path), options).requests()


class UsersLog:
    """A file's cells, and the column that has each role."""

    def __init__(self, path: Path, data: bytes, options: TableOptions, needs_durations: bool = True) -> None:
        self._path, self._options, headers = path, options, LogHeaders(options)
        try:
            sheet = read_sheet(path, data, lambda cell: headers.role(cell) is not None, options.sheet)
        except NoHeaderError as error:
            raise lacking("arrival", error.likeliest) from error
        for header in options.columns:
            sheet.position_of(header)
        self.sheet, self._ranked = rows_where(path, with_rows(sheet), options.where), headers.candidates(sheet)
        self._fields = {
            n: headers.field(sheet.headers[n], role) for role, some in self._ranked.items() for _, n in some
        }
        self._drop_units_and_totals()
        numeric = (cells for n in self._fields if ":" not in (cells := self.sheet.columns[n])[0])
        self._notation = Notation.of(numeric, sheet.delimiter, options.decimal)
        self._read: dict[int, Times] = {}
        self.roles = self._choose(needs_durations)

    def _drop_units_and_totals(self) -> None:
        sheet, meanings = self.sheet, Meanings(Vocabulary(MultiServer), TableOptions())
        if not any(re.search(r"\d", sheet.columns[n][0]) for n in self._fields):
            united = {n: x for n, x in self._fields.items() if heading(f"in {sheet.columns[n][0]}").tail}
            if united:
                tell(f"{self._path}: row {sheet.rows[0]} is taken as a row of units.")
                self._fields |= meanings.with_units_row(sheet, united)
                sheet = with_rows(sheet.without({0}))
        stamps = [sheet.columns[n] for n, x in self._fields.items() if x.path != "duration"]
        rows = enumerate(zip(*stamps, strict=True))
        untimed = (index for index, cells in rows if not re.search(r"\d", "".join(cells)))
        labels = {n: cells[n].strip() for n in untimed for cells in sheet.columns if is_summary(cells[n])}
        self.sheet = with_rows(leaving_out(self._path, sheet, labels))

    def _choose(self, needs_durations: bool) -> dict[str, int]:
        """First comes the role that gives the arrivals. If its cells belie it, the next that they do not is taken."""
        coming = [role for role in ("arrival", "gap", "start", "end") if role in self._ranked]
        coming.sort(key=lambda role: role in ("start", "end") or self._ranked[role][0][0] != MAPPED)
        if not coming:
            raise lacking("arrival", self.sheet.headers)
        has_durations = "duration" in self._ranked
        first = min(coming[: 1 + sum(x != "end" for x in coming[1:])], key=lambda x: self._flaw(*self._best(x)))
        if not has_durations and not ("end" in self._ranked and (first == "arrival" or "start" in self._ranked)):
            if needs_durations or first == "end":
                raise lacking("duration", self.sheet.headers)
            return {first: self._only(first)}
        others = ["duration"] if has_durations else [*({"start"} & self._ranked.keys()), "end"]
        return {role: self._only(role) for role in [first, *others]}

    def _best(self, role: str) -> tuple[int, int]:
        ranked = self._ranked[role]
        return ranked[0] if not self._flaw(*ranked[0]) else min(ranked, key=lambda x: self._flaw(*x))

    def _only(self, role: str) -> int:
        rank, position = self._best(role)
        header = self.sheet.headers[position]
        for other_rank, n in self._ranked[role]:
            is_rival = n != position and other_rank == rank and (role, rank) != ("duration", MAPPED)
            if is_rival and self._flaw(rank, n) == self._flaw(rank, position) and n != self._dates_for(position):
                raise ValueError(
                    f"{header!r} and {self.sheet.headers[n]!r} could each be the {role}; "
                    f"name the right one with {how_to_map('HEADER', role)}"
                )
        if not any(map(str.strip, self.sheet.columns[position])):
            raise ValueError(f"{self.sheet.place(position)}: the column is empty; fill it in or remove it")
        return position

    def _flaw(self, rank: int, position: int) -> int:
        """How much the cells speak against a column of stamps: 1 for dates alone, and 2 for what looks like waits."""
        if self._fields[position].path in ("gap", "duration") or rank == MAPPED:
            return 0
        with contextlib.suppress(ValueError):
            times = self._times(position)
            return 1 if times.are_dates_alone else 0 if times.may_be_stamps else 2
        return 0 if any(map(str.strip, self.sheet.columns[position])) else 2  # so that its fault is told

    def _column(self, position: int) -> Column:
        return Column(self._path, self.sheet, position, self._fields[position], self._notation, "second")

    def _times(self, position: int) -> Times:
        if position not in self._read:
            dates = self._dates_for(position)
            self.sheet.require_saved([position, position if dates is None else dates])
            if self._fields[position].path in ("gap", "duration"):
                self._read[position] = lengths(self._column(position))
            else:
                days = None if dates is None else self.sheet.columns[dates]
                self._read[position] = moments(self._column(position), days)
        return self._read[position]

    def _dates_for(self, position: int) -> int | None:
        """The column that has the dates of these times of day. An end has only those of its own."""
        role, cells = self._fields[position].path, self.sheet.columns[position]
        if role in ("gap", "duration") or not all(stamp and not stamp.date for stamp in _sample(cells)):
            return None
        dates = [n for n, cells in enumerate(self.sheet.columns) if all(x and x.is_date for x in _sample(cells))]
        roles = {n: x.path if (x := self._fields.get(n)) else heading(self.sheet.headers[n]).words for n in dates}
        shared = () if role == "end" else ("arrival", "start", "day")
        return next((n for wanted in (role, *shared) for n in dates if roles[n] == wanted), None)

    @property
    def stamps(self) -> Floats:
        """The column that gives the arrivals, in seconds if it has a unit."""
        times = self._times(next(iter(self.roles.values())))
        return times.values * (times.seconds or 1)

    def requests(self) -> RequestLog:
        read = {role: self._times(n) for role, n in self.roles.items()}
        unit = self._options.time_unit or ("second" if any(times.seconds for times in read.values()) else None)
        values = {role: self._in_unit(n, unit, read.values()) for role, n in self.roles.items()}
        began, scale = "start" if "start" in read else "arrival", float(seconds_in(unit or "second"))
        if "end" in read and "duration" not in read and (read["end"].of_day or read[began].of_day):
            late = (values["end"] - values[began]) * scale + read["end"].zone - read[began].zone + OUT_OF_ORDER
            values["end"] = values[began] + (late % DAY - OUT_OF_ORDER) / scale  # on its start's day, or on the next
        services = self._services(values, unit, read.values())
        arrivals, tick = self._arrivals(values, services)
        services = np.append(np.full(len(arrivals) - len(services), np.nan), services)  # a first gap has two ends
        self._doubt()
        if (np.diff(arrivals) < 0).any():
            tell(f"{self._path}: the rows are not in order of arrival, and are sorted.")
            order = np.argsort(arrivals, kind="stable")
            arrivals, services = arrivals[order], services[order]
        first = arrivals[0] + next(iter(read.values())).zone / scale
        return RequestLog(arrivals - arrivals[0], services, unit, tick, float(first))

    def _in_unit(self, position: int, unit: str | None, columns: Iterable[Times]) -> Floats:
        times, header, role = self._times(position), self.sheet.headers[position], self._fields[position].path
        place, how, seconds = self.sheet.column_in(self._path, position), "", times.seconds
        is_latency = bool(re.fullmatch(LATENCY, (said := heading(header)).words))
        if role not in ("gap", "duration") and not seconds and _may_be_serials(times.values):
            naming = how_to_map(header, f"{role} (days)")
            doubt(f"{place}: the numbers look like a spreadsheet's dates, which count days; if they are, add {naming}.")
        if unit and not seconds:
            given = None if self._options.unit_is_assumed else self._options.time_unit
            likely = None if said.is_of_a_stay else _likely_unit(times, columns, latency=is_latency)
            if not (taken := given or likely):
                though = ", though another column does" if any(x.seconds for x in columns) else ""
                raise ValueError(
                    f"{self.sheet.place(position)}: it states no unit{though}; "
                    f"add {how_to_map(header, f'{role} (UNIT)')}, with one such as ms, s, min or days for UNIT"
                )
            seconds, how = float(seconds_in(taken)), f"; it states no unit, and is taken to be {Unit('time', taken)}"
            other = said.likelier_than_seconds(float(np.nanmean(times.values)), said.is_of_a_call)
            if other and not given and role == "duration":
                naming = how_to_map(header, f"{role} ({other})")
                doubt(
                    f"{place}: it states no unit, and is read {Unit('time', taken)}. If it is in minutes, add {naming}"
                )
        if is_latency:
            how += "; if it counts the wait as well as the service, the queue will come out too slow"
        if (dates := self._dates_for(position)) is not None:
            how += f", on its date in {self.sheet.headers[dates]!r}"
        if role == "arrival" and {"time_local", "time-taken"} & {*self.sheet.headers}:
            how += f"; if the server stamps a request as it ends, add {how_to_map(header, 'end')}"
        tell(f"{place}: read as each request's {role}{how}.")
        return times.values * (seconds / float(seconds_in(unit)) if unit and seconds else 1)

    def _services(self, values: dict[str, Floats], unit: str | None, columns: Iterable[Times]) -> Floats:
        """Row by row. Several columns that are mapped to the duration are its parts."""
        if "duration" in values:
            (_, first), *others = self._ranked["duration"]
            parts = {first: values["duration"]}
            parts |= {n: np.nan_to_num(self._in_unit(n, unit, columns)) for x, n in others if x == MAPPED}
            for position, part in parts.items():
                require(self._column(position), ~(part < 0), "a time at least 0")
            times = np.sum([*parts.values()], axis=0)
        elif "end" in values:
            times = values["end"] - values["start" if "start" in values else "arrival"]
            require(self._column(self.roles["end"]), ~(times < 0), "a time after the row's start")
            if "start" not in values:
                tell(f"{self._path}: a duration is from arrival to end; if that counts a wait, it comes out too long.")
        else:
            return np.full(len(self.sheet.rows), np.nan)
        if missing := np.count_nonzero(np.isnan(times)):
            tell(f"{self._path}: {missing:,} of the rows have no duration, and count only as arrivals.")
        return times

    def _arrivals(self, values: dict[str, Floats], services: Floats) -> tuple[Floats, float]:
        """Row by row, and the tick of their clock."""
        role, position = next(iter(self.roles.items()))
        times = values[role]
        if role == "gap":
            first_has_none = np.pad(np.isnan(times[:1]), (0, len(times) - 1))
            require(self._column(position), (times >= 0) | first_has_none, "a time at least 0")
            times = np.append(0, np.cumsum(times[np.isfinite(times)]))
        else:
            require(self._column(position), np.isfinite(times), "a time")
        stamps = np.unique(times)
        tick = float(np.diff(stamps).min()) if 1 < len(stamps) < len(times) else 0.0
        if role != "end":
            return times, tick
        tell(f"{self._path}: each request is taken to have arrived its duration before its end.")
        within_tick = tick * np.random.default_rng(0).random(len(times))  # or a coarse clock would look like bursts
        return times + within_tick - np.nan_to_num(services), tick

    def _doubt(self) -> None:
        sheet, (role, position) = self.sheet, next(iter(self.roles.items()))
        unused = [n for n in range(len(sheet.columns)) if n not in self.roles.values()]
        flaw, place = self._flaw(*self._best(role)), sheet.column_in(self._path, position)
        clocks = [sheet.headers[n] for n in unused if (x := read_stamp(sheet.columns[n][0])) and x.clock > OUT_OF_ORDER]
        if flaw == 1 and clocks:
            doubt(
                f"{place}: it has only dates, and no time of day is read. If {listed(clocks)} has that of the arrival, "
                f"add {how_to_map(clocks[0] if len(clocks) == 1 else 'HEADER', 'arrival')}"
            )
        is_plain = heading(sheet.headers[position]).has(r"arriv\w+|start\w*|\w*stamp|received|created|end\w*")
        if flaw == 2 and len(sheet.rows) >= FEWEST_IN_DISORDER and not is_plain:
            doubt(
                f"{place}: it is read as each request's {role}, but neither rises nor falls, like a wait. "
                f"Name the column that has the stamps, this or another, with {how_to_map('HEADER', role)}"
            )
        if "duration" in self.roles:
            doubt_metrics(self._path, sheet, position, self.roles["duration"], unused)
            if self._ranked["duration"][0][0] != MAPPED:
                doubt_talk_alone(self._path, sheet, self.roles["duration"], unused, "duration")


def _sample(cells: Iterable[str]) -> list[Stamp | None]:
    """The first few that are not empty."""
    return list(map(read_stamp, itertools.islice(filter(str.strip, cells), ROWS_SAMPLED))) or [None]


def _may_be_serials(stamps: Floats) -> bool:
    """Seconds since midnight can be as large, but seldom lie so close together."""
    known = stamps[np.isfinite(stamps)]
    if not (known % 1).any():
        return False
    return bool(_SERIAL_YEARS[0] < known.min() and known.max() < min(_SERIAL_YEARS[1], known.min() + 366))


def _likely_unit(bare: Times, columns: Iterable[Times], *, latency: bool) -> str | None:
    """The unit of lengths that state none, if the dates beside them suggest one and nothing speaks against it."""
    dates = next((times for times in columns if times.tick), None)
    if dates is None or dates.tick not in (1, 1e-3) or np.isnan(dates.values).all():
        return None
    whole, stamps = not np.nan_to_num(bare.values % 1).any(), dates.values * (dates.seconds or 1) / dates.tick
    if dates.tick == 1e-3 and not whole:
        return None
    if dates.tick == 1 and whole and (latency or np.nan_to_num(stamps % 1).any()):  # they may well be ms
        return None
    if np.nansum(bare.values) > MOST_BUSY * (np.nanmax(stamps) - np.nanmin(stamps)):
        return None
    return "second" if dates.tick == 1 else "ms"
