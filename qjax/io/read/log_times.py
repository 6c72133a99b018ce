"""A log's column of moments or of lengths of time, as numbers."""

import re
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from qjax.backend.shapes import Flags, Floats
from qjax.io.errors import brief, doubt, tell
from qjax.io.read.cells import Column
from qjax.io.read.stamps import DAY, HOUR, MONTHS, Stamp, calendars, read_stamp

OUT_OF_ORDER = 3600  # seconds by which a row may be written late, as when requests are logged as they end
FEWEST_A_DAY = 10  # rows
ORDERLY = 0.7  # a column mostly rises if its rank correlation with the rows, or its share of net rises, is more

_EPOCH_YEARS = 1e9, 4e9  # seconds from 1970 to 2001 and to 2096: numbers between these, or their thousands, are dates
_DAY_OF_1970 = 719_163  # as `calendars` numbers it
_DIAL = set(range(1, 13))  # the hours of a clock that needs AM and PM
_NO_TIME = "", "-", "na", "n/a", "nan", "null"
_MONTH = re.compile(rf"\b({'|'.join(MONTHS)})[a-z]*\b", re.IGNORECASE)


class Times(NamedTuple):
    """A column, with NaN where a cell is empty.

    Attributes:
        seconds: in its unit, if that is known.
        tick: if it holds dates or times of day, the seconds in the unit that its clock counts.
        of_day: whether it has times of day and no dates.
        zone: the seconds by which its first row is ahead of UTC.
    """

    values: Floats
    seconds: float | None
    tick: float | None = None
    of_day: bool = False
    zone: int = 0

    @property
    def in_seconds(self) -> Floats:
        """As they are, if they have no unit."""
        return self.values * (self.seconds or 1)

    @property
    def is_dated(self) -> bool:
        return self.tick is not None and not self.of_day

    @property
    def are_dates_alone(self) -> bool:
        return self.is_dated and not np.nan_to_num((self.in_seconds + self.zone) % DAY).any()

    @property
    def may_be_stamps(self) -> bool:
        """Dates may come in any order. Other numbers that neither mostly rise nor mostly fall are lengths of time."""
        ranks = pd.Series(self.values % DAY if self.of_day else self.values).dropna().rank().to_numpy()
        steps = np.sign(np.diff(ranks))
        if self.is_dated or not steps.any():
            return self.is_dated
        trend = np.corrcoef(ranks, np.arange(len(ranks)))[0, 1]
        return bool(max(abs(trend), abs(steps[steps != 0].mean())) > ORDERLY)


def require(column: Column, right: Flags, wanted: str) -> None:
    if not right.all():
        cell = column.cells[index := int(right.argmin())].strip()
        place = column.sheet.place(column.position, index)
        raise ValueError(f"{place}: {brief(cell) if cell else 'an empty cell'} is not {wanted}; mend or remove the row")


def lengths(column: Column) -> Times:
    """Numbers, each with a unit of its own or that of the header. The column's time unit is the second."""
    values = _checked(column, column.numbers())
    if column.first_bare is not None and "unit" in column.remarks:
        require(column, np.arange(len(values)) != column.first_bare, "a time with a unit, as the others are")
    return Times(values, 1.0 if column.first_bare is None else None)


def moments(column: Column, dates: list[str] | None = None) -> Times:
    """Dates and times, times of day, or numbers. Times of day may have their `dates` in another column."""
    first = next((cell for cell in column.cells if cell.strip().lower() not in _NO_TIME), "")
    stamp = read_stamp(first) if column.gives.clock != "mm:ss" else None
    if _MONTH.search(first) or re.search(r"\d[-/.]\w+[-/.]\d", first):
        return _dated(column, column.cells)
    if stamp and dates:
        cells = [f"{date} {cell}" if cell.strip() else "" for date, cell in zip(dates, column.cells, strict=True)]
        return _dated(column, cells)
    if stamp:
        values = np.array([x.clock if (x := read_stamp(cell)) and not x.date else np.nan for cell in column.cells])
        if (odd := np.isnan(values)).any():  # such as 25:10:00, on a clock that counts from the log's start
            values[odd] = replace(column, sheet=column.sheet.without(set(np.flatnonzero(~odd)))).numbers()
        return Times(_over_days(_past_noon(column, _checked(column, values))), 1.0, 1.0, of_day=True)
    times = lengths(column)
    low, high = np.nanmin(times.values, initial=np.inf), np.nanmax(times.values, initial=0)
    for tick in (1.0,) if times.seconds else (1.0, 1e-3, 1e-6, 1e-9):
        if _EPOCH_YEARS[0] < low * tick <= high * tick < _EPOCH_YEARS[1]:
            return Times(times.values, tick, float(column.gives.unit.factor("second")) if column.gives.unit else tick)
    return times


def _checked(column: Column, values: Floats, wanted: str = "a time") -> Floats:
    right = np.isfinite(values)
    right[~right] = [column.cells[index].strip().lower() in _NO_TIME for index in np.flatnonzero(~right).tolist()]
    require(column, right, wanted)
    return values


def _dated(column: Column, cells: list[str]) -> Times:
    """In seconds from 1970. Day and month are in the order that makes the log shorter."""
    values = _by_pandas(cells, "ISO8601") if re.match(r"\s*\d{4}-", cells[0]) else np.full(len(cells), np.nan)  # quick
    odd = np.flatnonzero(np.isnan(values)).tolist()
    stamps = [read_stamp(cells[index]) or Stamp(np.nan) for index in odd]
    clocks = np.array([stamp.clock - stamp.zone if stamp.date else np.nan for stamp in stamps])
    dates = {stamp.date for stamp in stamps if stamp.date}
    days = min(calendars(dates), key=lambda days: np.ptp([*days.values()] or [0]), default={})
    if len(dates) == 1 and len({x[date] for x in calendars(dates) for date in dates}) > 1:
        tell(f"{column}: {min(dates)} is read with the day first.")
    if dates and not days:
        odd_one = next((date for date in dates if not calendars([date])), None)
        wanted = "a date that exists" if odd_one else "a date with its day and month in the order of all the others"
        require(column, np.array([bool(odd_one) and str(odd_one) not in cell for cell in cells]), wanted)
    values[odd] = clocks + DAY * (np.array([days.get(stamp.date, np.nan) for stamp in stamps]) - _DAY_OF_1970)
    # A month's name and a whole year leave no doubt, in whatever form.
    odd = [n for n in odd if np.isnan(values[n]) and _MONTH.search(cells[n]) and re.search(r"\b\d{4}\b", cells[n])]
    values[odd] = _by_pandas([cells[n].strip(" []") for n in odd], "mixed")
    zone = next((stamp.zone for stamp in map(read_stamp, cells[:1]) if stamp), 0)
    values = _checked(column, values, "a date and time, with a year of four digits")
    return Times(values if zone else _past_noon(column, values), 1.0, 1.0, zone=zone)


def _by_pandas(cells: list[str], form: str) -> Floats:
    """NaN where a cell is no date of that form."""
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(cells, utc=True, errors="coerce", format=form)
    return np.array((dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(1, "s"))


def _past_noon(column: Column, seconds: Floats) -> Floats:
    """A clock with no AM or PM runs from 12:59 to 1:00. Its afternoon lasts until an hour that has no row."""
    known, hours = seconds[np.isfinite(seconds)], seconds % DAY // HOUR
    steps, seen = np.diff(known), set(np.unique(known % DAY // HOUR))
    against = -steps * np.sign(np.sign(steps).sum())  # the latest row may come first
    if not ({1, 12} <= seen <= _DIAL and ((against > 10 * HOUR) & (against < 12 * HOUR)).any()):
        return seconds
    if seen == _DIAL:
        doubt(f"{column}: it is read as a clock of 24 hours, but runs from 12 to 1. If it has 12, add AM and PM to it")
        return seconds
    tell(f"{column}: it runs from 12 to 1, so times before {(closed := min(_DIAL - seen))}:00 are taken to be PM.")
    return seconds + 12 * HOUR * (hours < closed)


def _over_days(clock: Floats) -> Floats:
    """Times of day, in which a step far back begins a new day. If there are many such, the rows are in no order."""
    steps = np.diff(clock, prepend=clock[0])
    days = np.cumsum((steps < -OUT_OF_ORDER).astype(int) - (steps > DAY - OUT_OF_ORDER))  # a late row goes back a day
    return clock + DAY * days if days[-1] <= 1 + len(clock) // FEWEST_A_DAY else clock
