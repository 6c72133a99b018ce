"""A week as planners lay it out: a count in each cell, with the days across the top and the times down the side.

It may also be the other way round. Either way it is stacked into a row for each interval.
"""

import re
from dataclasses import replace
from pathlib import Path

from qjax.io.errors import brief, tell
from qjax.io.read.sheets import Sheet
from qjax.io.read.stamps import WEEKDAY, read_stamp
from qjax.io.read.timetable import holds_times
from qjax.io.read.totals import is_summary, is_total, leaving_out, without_totals

COUNTS = "Arrivals"  # the header of the stacked cells

_WEEKDAY = re.compile(rf"{WEEKDAY}(?:,? \d[\d./-]*(?: [a-z]{{3,9}})?)?", re.IGNORECASE)


def is_day(text: str) -> bool:
    return bool(_WEEKDAY.fullmatch(text.strip()) or ((stamp := read_stamp(text)) and stamp.is_date))


def is_time_of_day(text: str) -> bool:
    return (stamp := read_stamp(text)) is not None and not stamp.date


def heads_counts(header: str) -> bool:
    return is_day(header) or is_time_of_day(header)


def is_crosstab(sheet: Sheet) -> bool:
    """The other side must be the times or the days. Rows such as `Calls` and `AHT` are not all counts."""
    across = [header for header in sheet.headers if heads_counts(header)]
    if len(across) < 2 or not sheet.rows:
        return False
    if all(map(is_day, across)):
        return any(holds_times(sheet, n) for n, header in enumerate(sheet.headers) if header not in across)
    return all(map(is_time_of_day, across)) and _column_of_days(sheet) is not None


def stacked(path: Path, sheet: Sheet, decimal: str | None) -> Sheet:
    """Each day's intervals in turn. The other columns are repeated, and keep their letters for messages."""
    across = [n for n, header in enumerate(sheet.headers) if heads_counts(header)]
    first, last = sheet.headers[across[0]], sheet.headers[across[-1]]
    tell(f"{path}: the columns {first!r} to {last!r} are taken as counts of arrivals, and stacked as {COUNTS!r}.")
    sums = [n for n, header in enumerate(sheet.headers) if is_total(header)]
    for n in sums:
        tell(f"{sheet.column_in(path, n)}: left out, as a total.")
    sheet = without_totals(path, sheet, across + sums, across[0], decimal, is_forecast=True)

    if is_day(first):
        heading, cells = "Day", [(row, n) for n in across for row in range(len(sheet.rows))]
    else:
        sheet = _days_alone(path, sheet, across)
        heading, cells = "Time", [(row, n) for row in range(len(sheet.rows)) for n in across]
    headers = ["" if n in across + sums else header for n, header in enumerate(sheet.headers)]
    columns = [
        [""] * len(cells) if n in across + sums else [column[row] for row, _ in cells]
        for n, column in enumerate(sheet.columns)
    ]
    names, counts = across[:2]
    headers[names], columns[names] = heading, [sheet.headers[n] for _, n in cells]
    headers[counts], columns[counts] = COUNTS, [sheet.columns[n][row] for row, n in cells]
    numbers, origins = [sheet.rows[row] for row, _ in cells], {counts: [n for _, n in cells]}
    return replace(sheet, headers=headers, columns=columns, rows=numbers, origins=origins)


def _column_of_days(sheet: Sheet) -> int | None:
    """The first that mostly names days, and each of them once."""
    for n, cells in enumerate(sheet.columns):
        days = list(filter(is_day, cells))
        if days and 2 * len(days) >= len(cells) and len(set(days)) == len(days):
            return n
    return None


def _days_alone(path: Path, sheet: Sheet, across: list[int]) -> Sheet:
    """Once it is stacked, a row such as `Average` or `AHT` would pass for a day's counts."""
    stub = _column_of_days(sheet) or 0
    others = {index: cell.strip() for index, cell in enumerate(sheet.columns[stub]) if not is_day(cell)}
    for index, label in others.items():
        if not is_summary(label) and any(sheet.columns[n][index].strip() for n in across):
            raise ValueError(f"{sheet.place(stub, index)}: {brief(label)} is not a day; name one, or remove the row")
    return leaving_out(path, sheet, others)
