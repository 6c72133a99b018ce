"""A log with a row for each request: when it arrived, and how long its service took."""

import contextlib
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qjax.backend.shapes import Floats
from qjax.io.errors import doubt, holding_notes, tell
from qjax.io.read.bare_times import doubt_seconds, likely_unit, measured_unit
from qjax.io.read.headings import heading
from qjax.io.read.log_columns import UsersLog
from qjax.io.read.log_headers import LATENCY
from qjax.io.read.log_times import OUT_OF_ORDER, require
from qjax.io.read.options import TableOptions, how_to_map
from qjax.io.read.sheets import read_file
from qjax.io.read.stamps import DAY
from qjax.io.read.units import Unit, seconds_in

NOTABLE_SHARE = 0.25  # of the rows; so many with no duration may be a program's other messages
FEWEST_UNFINISHED, UNFINISHED_SHARE = 5, 0.02  # fewer rows show no pattern, and a smaller share hardly moves a mean
LATE = 0.8  # of the way through a log; rows that lack a duration by chance are half way, on average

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

    def doubt_unfinished(self, path: Path, among: int, remedy: str) -> None:
        """Stays that had not ended when the log did are the long ones. They matter if they are many `among` some."""
        rows = np.flatnonzero(np.isnan(self.services))
        if len(rows) >= max(FEWEST_UNFINISHED, UNFINISHED_SHARE * among) and rows.mean() > LATE * len(self.services):
            doubt(
                f"{path}: the {len(rows):,} rows with no duration are among the last, as if they had not ended yet. "
                f"Then long ones are missing, and the rest are too short on average; {remedy}."
            )


def read_log(path: Path, options: TableOptions) -> RequestLog:
    """Standard error says how each column was read."""
    log = requests_in(UsersLog(path, read_file(path), options))
    log.doubt_unfinished(path, len(log.arrivals), "leave out the arrivals that have not had time to end")
    return log


def requests_in(log: UsersLog) -> RequestLog:
    read = {role: log.times(n) for role, n in log.roles.items()}
    unit = log.options.time_unit or ("second" if any(times.seconds for times in read.values()) else None)
    values = {role: _in_unit(log, role, n, unit) for role, n in log.roles.items()}
    began, scale = "start" if "start" in read else "arrival", float(seconds_in(unit or "second"))
    if "end" in read and "duration" not in read and (read["end"].of_day or read[began].of_day):
        late = (values["end"] - values[began]) * scale + read["end"].zone - read[began].zone + OUT_OF_ORDER
        values["end"] = values[began] + (late % DAY - OUT_OF_ORDER) / scale  # on its start's day, or on the next
    services = _services(log, values, unit)
    arrivals, tick = _arrivals(log, values, services)
    services = np.append(np.full(len(arrivals) - len(services), np.nan), services)  # a first gap has two ends
    log.doubt()
    if (np.diff(arrivals) < 0).any():
        tell(f"{log.path}: the rows are not in order of arrival, and are sorted.")
        order = np.argsort(arrivals, kind="stable")
        arrivals, services = arrivals[order], services[order]
    first = arrivals[0] + next(iter(read.values())).zone / scale
    return RequestLog(arrivals - arrivals[0], services, unit, tick, float(first))


def _in_unit(log: UsersLog, role: str, position: int, unit: str | None) -> Floats:
    times, header = log.times(position), log.sheet.headers[position]
    place, how, seconds = log.sheet.column_in(log.path, position), "", times.seconds
    is_latency = bool(re.fullmatch(LATENCY, heading(header).words))
    if role not in ("gap", "duration") and not seconds and _may_be_serials(times.values):
        naming = how_to_map(header, f"{role} (days)")
        serials = f"the numbers look like a spreadsheet's dates, which count days; if they are, add {naming}"
        if unit and (log.options.unit_is_assumed or not log.options.time_unit):
            raise ValueError(f"{log.sheet.place(position)}: {serials}, and if not, their own unit")
        doubt(f"{place}: {serials}")
    if unit and not seconds:
        taken = _unit_for(log, role, position, is_latency)
        seconds, how = float(seconds_in(taken)), f"; it states no unit, and is taken to be {Unit('time', taken)}"
    if is_latency:
        how += "; if it counts the wait as well as the service, the queue will come out too slow"
    if position in log.parts:
        how += f"; it is added to {log.sheet.headers[log.roles['duration']]!r}"
    if (dates := log.dates_for(position)) is not None:
        how += f", on its date in {log.sheet.headers[dates]!r}"
    if role == "arrival" and {"time_local", "time-taken"} & {*log.sheet.headers}:
        how += f"; if the server stamps a request as it ends, add {how_to_map(header, 'end')}"
    tell(f"{place}: read as each request's {role}{how}.")
    return times.values * (seconds / float(seconds_in(unit)) if unit and seconds else 1)


def _unit_for(log: UsersLog, role: str, position: int, is_latency: bool) -> str:
    """For a column that states none: the user's, or else what the other columns show. A part has that of the whole."""
    if log.options.time_unit and not log.options.unit_is_assumed:
        return log.options.time_unit
    column, bare, columns = log.column(position), log.times(log.roles[role]), list(map(log.times, log.roles.values()))
    if role == "duration" and (starts := log.having("start") or log.having("arrival")) and (ends := log.having("end")):
        with contextlib.suppress(ValueError), holding_notes():  # an unused column may hold anything
            if unit := measured_unit(bare, log.times(starts[0]), log.times(ends[0])):
                return unit
    if heading(column.header).is_of_a_stay or not (unit := likely_unit(bare, columns, latency=is_latency)):
        though = ", and the log's other times do not show it" if any(x.seconds for x in columns) else ""
        raise ValueError(
            f"{log.sheet.place(position)}: it states no unit{though}; "
            f"add {how_to_map(column.header, f'{role} (UNIT)')}, with one such as ms, s, min or days for UNIT"
        )
    if position == log.roles.get("duration"):
        is_a_programs = is_latency or np.nan_to_num(log.stamps % 1).any()  # which would not count in minutes
        span = 0 if is_a_programs else np.nanmax(log.stamps) - np.nanmin(log.stamps)
        busy = np.nansum(bare.values) / span if span and unit == "second" else np.inf
        doubt_seconds(column, role, float(np.nanmean(bare.values)), float(busy), unit)
    return unit


def _services(log: UsersLog, values: dict[str, Floats], unit: str | None) -> Floats:
    """Row by row. Several columns that are mapped to the duration are its parts."""
    if "duration" in values:
        parts = {log.roles["duration"]: values["duration"]}
        parts |= {n: np.nan_to_num(_in_unit(log, "duration", n, unit)) for n in log.parts}
        for position, part in parts.items():
            require(log.column(position), ~(part < 0), "a time at least 0")
        times = np.sum([*parts.values()], axis=0)
    elif "end" in values:
        times = values["end"] - values["start" if "start" in values else "arrival"]
        require(log.column(log.roles["end"]), ~(times < 0), "a time after the row's start")
        if "start" not in values:
            tell(f"{log.path}: a duration is from arrival to end; if that counts a wait, it comes out too long.")
    else:
        return np.full(len(log.sheet.rows), np.nan)
    if missing := np.count_nonzero(np.isnan(times)):
        note = f"{log.path}: {missing:,} of the rows have no duration, and count only as arrivals."
        if missing > NOTABLE_SHARE * len(times):
            doubt(f"{note} If they are no requests, keep the others with --where.")
        else:
            tell(note)
    return times


def _arrivals(log: UsersLog, values: dict[str, Floats], services: Floats) -> tuple[Floats, float]:
    """Row by row, and the tick of their clock."""
    role, position = next(iter(log.roles.items()))
    times = values[role]
    if role == "gap":
        first_has_none = np.pad(np.isnan(times[:1]), (0, len(times) - 1))
        require(log.column(position), (times >= 0) | first_has_none, "a time at least 0")
        times = np.append(0, np.cumsum(times[np.isfinite(times)]))
    else:
        require(log.column(position), np.isfinite(times), "a time")
    stamps = np.unique(times)
    tick = float(np.diff(stamps).min()) if 1 < len(stamps) < len(times) else 0.0
    if role != "end":
        return times, tick
    tell(f"{log.path}: each request is taken to have arrived its duration before its end.")
    within_tick = tick * np.random.default_rng(0).random(len(times))  # or a coarse clock would look like bursts
    return times + within_tick - np.nan_to_num(services), tick


def _may_be_serials(stamps: Floats) -> bool:
    """Seconds since midnight can be as large, but seldom lie so close together."""
    known = stamps[np.isfinite(stamps)]
    if not (known % 1).any():
        return False
    return bool(_SERIAL_YEARS[0] < known.min() and known.max() < min(_SERIAL_YEARS[1], known.min() + 366))
