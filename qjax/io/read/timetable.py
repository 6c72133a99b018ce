"""A table's column of times, and the length of the intervals that it marks."""

import contextlib
import datetime
import itertools
import operator
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

from qjax.io.errors import brief
from qjax.io.read.sheets import Sheet, letters
from qjax.io.read.units import find_simple_unit, length_of, seconds_in

DAY = 86_400  # seconds
SHORT = 60  # seconds by which a span such as 9:00-9:29 may stop short of the next
LONGEST_TIME = 60  # characters, of a date and two times of day
ROWS_SAMPLED = 20  # to tell whether a column holds times
SURE_ROWS = 4  # that are evenly spaced make a column one of times, whatever its header and place

_CLOCK = r"([01]?\d|2[0-4])(?:[:h]([0-5]\d)(?::([0-5]\d)(?:\.0+)?)?|(?= ?[ap]\.?m))(?: ?([ap])\.?m\.?)?"
_ZONE = r"(?: ?(?:z|utc|gmt)| ?([+-])(\d\d):?(\d\d))"
_TIME_OF_DAY = re.compile(rf"(?:([^\W\d]+),? )?{_CLOCK}(?: ?(?:-|–|to) ?{_CLOCK})?")
_DATED = re.compile(rf"(?:[^\W\d]+,? )?(\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}})(?:(?:t|,? ){_CLOCK}{_ZONE}?)?")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NAMED_MONTH = re.compile(rf"\b(?:(\d\d?)[ -])?({'|'.join(_MONTHS)})[a-z]*\.?(?(1)| (\d\d?)),?[ -](\d{{4}}|\d\d)\b")
_DATE_ORDERS = (0, 1, 2), (2, 1, 0), (2, 0, 1)  # where the year, the month and the day stand
_END_HEADER = re.compile(r"end|\bto\b|until|finish", re.IGNORECASE)
_TIME_HEADER = re.compile(r"\W*(interval|period|slot|start|from|time|date|hour|day|half)", re.IGNORECASE)


class Timetable(NamedTuple):
    """Evenly spaced times.

    Attributes:
        position: of their column.
        interval: the spacing, as a `Unit` names a length.
        openings: the index of each row that starts a new day after a gap.
        clock: the first time of day, in seconds.
    """

    position: int
    interval: str
    openings: list[int]
    clock: Fraction | int


class OutOfOrderError(ValueError):
    """The times keep repeating or falling, so the rows do not follow one another."""


class NotATimeError(ValueError):
    """A column of times has a cell that is something else."""


class _Stamp(NamedTuple):
    clock: Fraction | int  # seconds into the day, or along a numbered column
    date: str = ""
    zone: int = 0  # seconds ahead of UTC
    length: int | None = None  # in seconds, if the cell gives the end too


def find_timetable(sheet: Sheet, skipped: Collection[int]) -> Timetable:
    """From the columns that are not `skipped`. A `ValueError` says why there is none."""
    found, faults = [], []
    for n in range(len(sheet.columns)):
        likely = _suggests_times(sheet, n)
        if n not in skipped and (likely or len(sheet.rows) >= SURE_ROWS):
            try:
                found += _timetables(sheet, n)
            except ValueError as fault:
                if likely:
                    faults.append(fault)
    if len({table.interval for table in found}) > 1:
        spacings = (f"{table.interval} in column {letters(table.position)}" for table in found)
        raise ValueError(f"the times could be spaced by {' or by '.join(dict.fromkeys(spacings))}")
    if not found:
        raise faults[-1] if faults else ValueError("no column has evenly spaced times")
    first, length = found[0], seconds_in(found[0].interval)
    if length >= DAY and (faults or any(table.clock for table in found)):
        raise ValueError("the rows are days apart but have a time of day, so they may not be for whole days")
    for other in found[1:]:
        if _END_HEADER.search(sheet.headers[other.position]) and 0 < (other.clock - first.clock) % DAY < length - SHORT:
            raise ValueError(f"each interval ends, in column {letters(other.position)}, before the next one starts")
    return first


def holds_times(sheet: Sheet, position: int) -> bool:
    """Whether a column has the times or dates of intervals. A short report may have as many totals and notes."""
    cells, read = sheet.columns[position][:ROWS_SAMPLED], time_reader(sheet.headers[position])
    return _suggests_times(sheet, position) and 2 * sum(read(cell) is not None for cell in cells) >= len(cells)


def _suggests_times(sheet: Sheet, position: int) -> bool:
    """Whether a column's header or place is that of the times, and not of a duration such as the mean wait."""
    is_first = not any(cells[0].strip() for cells in sheet.columns[:position])
    return is_first or _TIME_HEADER.match(sheet.headers[position]) is not None


def _timetables(sheet: Sheet, position: int) -> list[Timetable]:
    """One for each way to read the column's dates that spaces it evenly. None if it is no column of times."""
    cells, read = sheet.columns[position], time_reader(sheet.headers[position])
    if read(cells[0]) is None:
        return []
    times = []
    for index, cell in enumerate(cells):
        if (time := read(cell)) is None:
            place = sheet.place(position, index)
            raise NotATimeError(f"{brief(cell.strip())} in {place} is not a time")
        times.append(time)
    dates, found, fault = {time.date for time in times}, [], f"column {letters(position)} has dates that do not exist"
    monthly, disorder = False, ""
    for order in _DATE_ORDERS if any(dates) else _DATE_ORDERS[:1]:
        with contextlib.suppress(ValueError):
            days = {date: _day(date, order) for date in dates}
            step, openings, uneven = _spacing(times, days)
            if step and uneven is None:
                found.append(Timetable(position, length_of(Fraction(step)), openings, times[0].clock % DAY))
            elif uneven and len(dates) == len(times) and _on_one_day_of_the_month(days.values()):
                monthly = True
            elif uneven and _is_out_of_order(times, days):
                disorder = f"the times repeat or fall, as at {sheet.place(position, uneven)}"
            elif uneven is None:
                fault = f"column {letters(position)} has only one time"
            else:
                fault = f"the times are not evenly spaced at {sheet.place(position, uneven)}"
    if monthly:
        raise ValueError(f"the dates in column {letters(position)} may be months, whose lengths differ")
    if not found:
        raise OutOfOrderError(disorder) if disorder else ValueError(fault)
    return found


def _is_out_of_order(times: Sequence[_Stamp], days: dict[str, int]) -> bool:
    """As with several queues in one table, or the latest row first; not as when the clocks go back once."""
    stall = operator.le if any(time.clock for time in times) else operator.lt  # a date alone may well repeat
    stalls = [stall((days[b.date], b.clock), (days[a.date], a.clock)) for a, b in itertools.pairwise(times)]
    return 2 * sum(stalls) >= len(stalls)


def _on_one_day_of_the_month(days: Iterable[int]) -> bool:
    return len({datetime.date.fromordinal(day).day for day in days}) == 1


def _spacing(times: Sequence[_Stamp], days: dict[str, int]) -> tuple[Fraction | int, list[int], int | None]:
    """The step in seconds, the rows that open a day after a gap, and the first row that is out of step."""
    starts = [DAY * days[time.date] + time.clock - time.zone for time in times]
    steps = [after - before for before, after in itertools.pairwise(starts)]
    overnight = [a.date != b.date or (not b.date and b.clock < a.clock) for a, b in itertools.pairwise(times)]
    if not times[0].date:
        noon = [a.clock // 3600 == 12 and b.clock // 3600 == 1 for a, b in itertools.pairwise(times)]  # as 12:30, 1:00
        steps = [
            step % (DAY // 2 if after else DAY) if step < 0 else step for step, after in zip(steps, noon, strict=True)
        ]
        overnight = [night and not after for night, after in zip(overnight, noon, strict=True)]
    within = [step for step, night in zip(steps, overnight, strict=True) if not night]
    if not steps:
        return times[0].length or 0, [], None
    usual = (within or steps)[0]
    for row, (step, night) in enumerate(zip(steps, overnight, strict=True), 1):
        backwards = not (within or times[0].date) and 2 * step > DAY  # as in a table with the latest time first
        if step <= 0 or backwards or (step != usual and not (night and within and step > usual)):
            return usual, [], row
    openings = [row for row, step in enumerate(steps, 1) if step != usual]
    if not times[0].date and 2 * len(openings) > len(steps):  # as when each day has its latest time first
        return usual, [], openings[0]
    odd = (row for row, time in enumerate(times) if time.length and not 0 <= usual - time.length <= SHORT)
    return usual, openings, next(odd, None)


def is_date(text: str) -> bool:
    time = time_reader("")(text)
    return time is not None and bool(time.date) and not time.clock


def is_time_of_day(text: str) -> bool:
    time = time_reader("")(text)
    return time is not None and not time.date


def time_reader(header: str) -> Callable[[str], _Stamp | None]:
    """Under a header such as `Hour` or `Start (min)`, a whole number is a time too."""
    words = re.findall(r"[^\W_]+", header.lower().removesuffix(" of day"))
    unit = find_simple_unit(words[-1]) if words and (len(words) == 1 or _TIME_HEADER.match(header)) else None

    def read(cell: str) -> _Stamp | None:
        text = " ".join(cell.lower().split()).removeprefix("'")
        if unit and unit.dimension == "time" and len(words[-1]) > 2 and re.fullmatch(r"\d{1,2}(\.0)?", text):
            return _Stamp(Fraction(text) * seconds_in(unit.name))
        return _read_time(text) if len(text) <= LONGEST_TIME else None

    return read


def _read_time(text: str) -> _Stamp | None:
    text = _NAMED_MONTH.sub(_in_figures, text)
    if dated := _DATED.fullmatch(text):
        date, *clock, sign, hours, minutes = dated.groups("")
        zone = int(f"{sign}1") * (3600 * int(hours) + 60 * int(minutes)) if sign else 0
        return _Stamp(_seconds(*clock), date, zone)
    if found := _TIME_OF_DAY.fullmatch(text):
        start, end = _seconds(*found.groups("")[1:5]), _seconds(*found.groups("")[5:])
        return _Stamp(start, length=(end - start) % DAY if found[6] else None)
    return None


def _in_figures(date: re.Match[str]) -> str:
    """`11 mar 2024` or `march 11, 24` as `2024-3-11`."""
    return f"{date[4] if len(date[4]) == 4 else '20' + date[4]}-{_MONTHS.index(date[2]) + 1}-{date[1] or date[3]}"


def _seconds(hours: str, minutes: str, seconds: str, half: str) -> int:
    hour = int(hours) % 12 + 12 * (half == "p") if half else int(hours or 0)
    return 3600 * hour + 60 * int(minutes or 0) + int(seconds or 0)


def _day(date: str, order: tuple[int, int, int]) -> int:
    """The number of a date, if its parts can stand in that order."""
    if not date:
        return 0
    parts = re.split(r"[-/.]", date)
    year, month, day = (int(parts[n]) for n in order)
    if (len(parts[0]) == 4) != (order[0] == 0) or ("." in date and order[1] == 0):
        raise ValueError(f"{date} is not in that order")
    return datetime.date(year if year > 99 else 2000 + year, month, day).toordinal()
