"""The rows of a report that are not intervals or scenarios: totals, averages, and the notes at its foot."""

import contextlib
import math
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from qjax.io.errors import brief, tell
from qjax.io.read.numerals import Notation
from qjax.io.read.sheets import Sheet
from qjax.io.read.stamps import read_stamp
from qjax.io.read.timetable import holds_times, time_reader

ROUNDED = 0.005  # the relative difference that rounding may leave between a total and the sum of its rows
MOST_ROWS_TOLD = 5  # in one notice

_SUM = r"(?:sub-?)?total(?:s|e|es|t)?|totaal|totaux|sum|summe|somme|suma|gesamt(?:summe|ergebnis)?|insgesamt|overall"
_STATISTIC = r"averages?|avg|mean|median|min(?:imum)?|max(?:imum)?|peak|summary|all|durchschnitt|moyenne"
_OF_WHAT = r"\(.*|(?:for|of|all|day|week|month|calls)\b.*"
_TOTAL = re.compile(rf"\W*(?:.* totals?|{_SUM})(?: (?:{_OF_WHAT}))?\W*", re.IGNORECASE)
_SUMMARY = re.compile(rf"\b(?:{_SUM}|{_STATISTIC})\b", re.IGNORECASE)

Labels = dict[int, str]  # by the index of a row; empty for a sum that has no label


def is_total(label: str) -> bool:
    return _TOTAL.fullmatch(label) is not None


def is_summary(label: str) -> bool:
    return _SUMMARY.search(label) is not None


def without_totals(
    path: Path, sheet: Sheet, values: Collection[int], arrivals: int | None, decimal: str | None, is_forecast: bool
) -> Sheet:
    """A forecast less its totals and notes, with a notice of each.

    A `Total` that has its own time may be meant as all the queues together, so it is left out only at the foot. A list
    of scenarios keeps every row, or a store that was made from it would hold another sweep.

    Args:
        values: the columns that give parameters. The others may hold labels.
        arrivals: the one of them that a total adds up.
        is_forecast: whether the rows are intervals of demand.
    """
    labels = [n for n in range(len(sheet.columns)) if n not in values]
    clocks = [n for n in labels if holds_times(sheet, n)]
    found = _labelled(sheet, labels, clocks)
    found |= _notes(sheet, values, clocks, found)
    if arrivals is not None and labels:
        found |= _bare_sum(sheet, (clocks or labels[:1])[-1], arrivals, found, decimal)

    doubtful = {index for index in found if clocks and not _lacks_time(sheet, clocks, index)}
    filled = (index for index in reversed(range(len(sheet.rows))) if _has_values(sheet, values, index))
    last = next((index for index in filled if index not in found), len(sheet.rows))
    in_use = {found[index] for index in doubtful if index < last}
    kept = {index: label for index, label in found.items() if index in doubtful and label in in_use}
    if not is_forecast or len(found) == len(sheet.rows):
        kept = found
    if kept:
        tell(f"{path}: taken like any other row, though it may be a total: {_listed(sheet, kept)}.")
    return leaving_out(path, sheet, {index: label for index, label in found.items() if index not in kept})


def only_requests(path: Path, sheet: Sheet, stamps: Collection[int]) -> Sheet:
    """A log less its totals, which have no figure in the columns of `stamps`, and the notes at its foot."""
    rows = enumerate(zip(*(sheet.columns[n] for n in stamps), strict=True))
    untimed = (index for index, cells in rows if not re.search(r"\d", "".join(cells)))
    found = {index: cells[index].strip() for index in untimed for cells in sheet.columns if is_summary(cells[index])}
    for index in reversed(range(len(sheet.rows) if len(sheet.columns) > 1 else 0)):
        texts = [text for cells in sheet.columns if (text := cells[index].strip())]
        if index not in found and (len(texts) != 1 or texts[0][0].isdigit() or read_stamp(texts[0])):
            break
        found.setdefault(index, texts[0])
    return leaving_out(path, sheet, found)


def leaving_out(path: Path, sheet: Sheet, totals: Mapping[int, str]) -> Sheet:
    if not totals:
        return sheet
    tell(f"{path}: left out, as a total or a note: {_listed(sheet, totals)}.")
    return sheet.without(totals)


def _listed(sheet: Sheet, labels: Mapping[int, str]) -> str:
    rows = {sheet.rows[index]: label for index, label in sorted(labels.items())}
    names = [f"row {row} ({brief(label) if label else 'a sum'})" for row, label in rows.items()]
    more = len(names) - MOST_ROWS_TOLD
    return ", ".join(names[:MOST_ROWS_TOLD]) + (f" and {more:,} more" if more > 0 else "")


def _has_values(sheet: Sheet, values: Collection[int], index: int) -> bool:
    return any(sheet.columns[n][index].strip() for n in values)


def _lacks_time(sheet: Sheet, clocks: Sequence[int], index: int) -> bool:
    return any(time_reader(sheet.headers[n])(sheet.columns[n][index]) is None for n in clocks)


def _labelled(sheet: Sheet, labels: Sequence[int], clocks: Sequence[int]) -> Labels:
    """`Average` or `Total Care` may name a scenario or a queue, so such a label counts only in place of a time."""
    found: Labels = {}
    for cells in (sheet.columns[n] for n in reversed(labels)):
        words = set(filter(is_summary, set(cells)))
        rows = {index: cell for index, cell in enumerate(cells) if cell in words} if words else {}
        untimed = {index for index in rows if _lacks_time(sheet, clocks, index)}
        names = {cell for index, cell in rows.items() if index not in untimed}
        if len(set(cells)) > 1:  # or else it is the name of the whole table
            names = {name for name in names if not is_total(name)}
        found |= {index: cell.strip() for index, cell in rows.items() if cell not in names}
    return found


def _notes(sheet: Sheet, values: Collection[int], clocks: Sequence[int], totals: Labels) -> Labels:
    """The rows at the foot that have no time and no values."""
    found = {}
    for index in (index for index in reversed(range(len(sheet.rows))) if index not in totals):
        if not _lacks_time(sheet, clocks, index) or _has_values(sheet, values, index):
            break
        found[index] = next((text for cells in sheet.columns if (text := cells[index].strip())), "")
    return found


def _bare_sum(sheet: Sheet, stub: int, arrivals: int, totals: Labels, decimal: str | None) -> Labels:
    """The last row, if it alone has no label or time in the `stub` column and has the sum of the arrivals above it."""
    rows, names = [index for index in range(len(sheet.rows)) if index not in totals], sheet.columns[stub]
    if len(rows) < 3 or not all(names[index].strip() for index in rows[:-1]):
        return {}
    read, label = time_reader(sheet.headers[stub]), names[rows[-1]].strip()
    # A label such as `lunch` may have the sum of two rows by chance.
    if label and (len(rows) < 4 or re.search(r"\d", label) or not all(read(names[index]) for index in rows[:-1])):
        return {}
    cells = [sheet.columns[arrivals][index] for index in rows]
    notation = Notation.of([cells], sheet.delimiter, decimal)
    with contextlib.suppress(ValueError, OverflowError):  # the column's own reader will say what is wrong
        *parts, last = (float(found.number) if (found := notation.read(cell)) else 0 for cell in cells)
        if last > 0 and math.isclose(sum(parts), last, rel_tol=ROUNDED):
            return {rows[-1]: label}
    return {}
