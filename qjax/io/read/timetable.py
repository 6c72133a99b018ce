"""A table's column of times, and the length of the intervals that it marks."""

import collections
import contextlib
import datetime
import itertools
import operator
import re
import statistics
from collections.abc import Callable, Collection, Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

from qjax.io.errors import brief
from qjax.io.read.headings import heading
from qjax.io.read.sheets import Sheet
from qjax.io.read.stamps import DAY, WEEKDAY, Stamp, calendars, read_stamp
from qjax.io.read.units import find_simple_unit, length_of, seconds_in
from qjax.io.read.workbooks import letters

SHORT = 60  # seconds by which a span such as 9:00-9:29 may stop short of the next
ROWS_SAMPLED = 20  # to tell whether a column holds times
MOST_QUEUES = 1000  # in one table
SURE_ROWS = 4  # that are evenly spaced make a column one of times, whatever its header and place

_WEEK = "mon", "tue", "wed", "thu", "fri", "sat", "sun"
_OF_A_QUEUE = r"(?:queue|skill|team|ward|site|channel|department|dept|language|split|branch|store|group|line)s?"
_TIME_HEADER = re.compile(r"\W*(interval|period|slot|start|from|time|date|hour|day|half)", re.IGNORECASE)


class Timetable(NamedTuple):
    """Evenly spaced times.

    Attributes:
        position: of their column.
        interval: the spacing, as a `Unit` names a length.
        openings: the index of each row that starts a new day after a gap.
        clock: the first time of day, in seconds.
        queues: the column that tells apart the rows of one time, if there are several.
    """

    position: int
    interval: str
    openings: list[int]
    clock: float
    queues: int | None = None


class OutOfOrderError(ValueError):
    """The times keep repeating or falling, so the rows do not follow one another."""


class NotATimeError(ValueError):
    """A column of times has a cell that is something else."""


def find_timetable(sheet: Sheet, skipped: Collection[int]) -> Timetable:
    """From the columns that are not `skipped`. A `ValueError` says why there is none."""
    try:
        return _of_one_queue(sheet, skipped)
    except ValueError:
        if found := _of_several_queues(sheet, skipped):
            return found
        raise


def _of_several_queues(sheet: Sheet, skipped: Collection[int]) -> Timetable | None:
    """The spacing of the longest. Shifts have names too, so rows of whole days need a header such as `Queue`."""
    for n, (header, names) in enumerate(zip(sheet.headers, sheet.columns, strict=True)):
        is_sure = heading(header).has(_OF_A_QUEUE)
        if n in skipped or not 1 < len(set(names)) <= min(len(names) / 2, MOST_QUEUES):
            continue
        if is_sure or (all(name.strip()[:1].isalpha() for name in names) and not heading(header).has("quarter|half")):
            others = [k for k, x in enumerate(sheet.headers) if k != n and heading(x).has(_OF_A_QUEUE)]
            keys = list(zip(names, *(sheet.columns[k] for k in others), strict=True))
            (most, _), *_ = collections.Counter(keys).most_common(1)
            with contextlib.suppress(ValueError):
                found = _of_one_queue(sheet.without({k for k, key in enumerate(keys) if key != most}), skipped)
                times = collections.Counter(sheet.columns[found.position])
                are_shared = 2 * sum(count > 1 for count in times.values()) > len(times)
                if are_shared and (is_sure or seconds_in(found.interval) < DAY):
                    return found._replace(openings=[], queues=n)
    return None


def _of_one_queue(sheet: Sheet, skipped: Collection[int]) -> Timetable:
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
    if not (found or faults):
        found = [Timetable(n, "day", [], 0) for n, cells in enumerate(sheet.columns) if _are_days_in_turn(cells)]
    if not found:
        raise faults[-1] if faults else ValueError("no column has evenly spaced times")
    first, length = found[0], seconds_in(found[0].interval)
    if length >= DAY and (faults or any(table.clock for table in found)):
        raise ValueError("the rows are days apart but have a time of day, so they may not be for whole days")
    for other in found[1:]:
        is_end = heading(sheet.headers[other.position]).has(r"end\w*|\w+end|to|until|finish\w*")
        if is_end and 0 < (other.clock - first.clock) % DAY < length - SHORT:
            raise ValueError(f"each interval ends, in column {letters(other.position)}, before the next one starts")
    return first


def _are_days_in_turn(cells: Sequence[str]) -> bool:
    """Names of weekdays, which may skip a weekend."""
    names = [re.fullmatch(WEEKDAY, cell.strip().lower()) for cell in cells]
    days = [_WEEK.index(name[1][:3]) for name in names if name]
    return len(days) == len(cells) > 1 and all(b == a + 1 or (a > 3 and not b) for a, b in itertools.pairwise(days))


def likeliest_interval(sheet: Sheet, skipped: Collection[int]) -> str:
    """For a message to suggest, where the times are not evenly spaced: the commonest step between them."""
    for n in (n for n in range(len(sheet.columns)) if n not in skipped and holds_times(sheet, n)):
        clocks = sorted({stamp.clock for stamp in map(time_reader(sheet.headers[n]), sheet.columns[n]) if stamp})
        if steps := sorted(after - before for before, after in itertools.pairwise(clocks)):
            return f"{statistics.mode(steps) / 60:g}min"
    return "LENGTH"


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
    for days in calendars(dates):
        step, openings, uneven = _spacing(times, days)
        if step and uneven is None:
            found.append(Timetable(position, length_of(Fraction(str(step))), openings, times[0].clock % DAY))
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


def _is_out_of_order(times: Sequence[Stamp], days: dict[str, int]) -> bool:
    """As with several queues in one table, or the latest row first; not as when the clocks go back once."""
    stall = operator.le if any(time.clock for time in times) else operator.lt  # a date alone may well repeat
    stalls = [stall((days[b.date], b.clock), (days[a.date], a.clock)) for a, b in itertools.pairwise(times)]
    return 2 * sum(stalls) >= len(stalls)


def _on_one_day_of_the_month(days: Iterable[int]) -> bool:
    return len({datetime.date.fromordinal(day or 1).day for day in days}) == 1


def _spacing(times: Sequence[Stamp], days: dict[str, int]) -> tuple[float, list[int], int | None]:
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


def time_reader(header: str) -> Callable[[str], Stamp | None]:
    """Under a header such as `Hour` or `Start (min)`, a whole number is a time too."""
    words = re.findall(r"[^\W_]+", header.lower().removesuffix(" of day"))
    unit = find_simple_unit(words[-1]) if words and (len(words) == 1 or _TIME_HEADER.match(header)) else None

    def read(cell: str) -> Stamp | None:
        if unit and unit.dimension == "time" and len(words[-1]) > 2 and re.fullmatch(r"'?\d\d?(\.0)?", cell.strip()):
            return Stamp(float(Fraction(cell.strip(" '")) * seconds_in(unit.name)))
        return read_stamp(cell)

    return read
