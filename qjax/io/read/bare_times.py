"""Minutes or seconds? The one answer, for a table's or a log's times that state no unit."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from qjax.io.errors import doubt
from qjax.io.read.cells import Column
from qjax.io.read.headers import Field
from qjax.io.read.headings import heading
from qjax.io.read.options import how_to_map
from qjax.io.read.sheets import Sheet
from qjax.io.read.units import SECONDS, Unit, find_unit

if TYPE_CHECKING:  # it brings in pandas, which the command starts without
    from qjax.io.read.log_times import Times

SHORTEST_BARE_CALL = 10  # seconds; a mean time below it, with no unit, is more likely in minutes
MOST_BUSY = 200  # servers; if a guess at the durations' unit needs more, it is likelier a thousand times too long


def likelier_than_seconds(header: str, longest: float, is_mean_of_calls: bool, busy: float = math.inf) -> str | None:
    """Seconds are the custom, but not for a stay, an AHT of 3.5, or a 20 that would keep under one server `busy`."""
    if heading(header).is_of_a_stay:
        return "days"
    return "min" if (is_mean_of_calls and longest < SHORTEST_BARE_CALL) or (1 <= longest < 60 and busy < 1) else None


def require_units(sheet: Sheet, fields: Mapping[int, Field]) -> None:
    """Beside the trade's units, a table's rate must have one, and so must a time that is hardly in seconds."""
    of_calls = {n for n in fields if heading(sheet.headers[n]).is_of_handling}
    if not (of_calls or any(field.unit or field.clock for field in fields.values())):
        return
    if any(field.unit and field.dimension == "rate" and field.unit.name != "second" for field in fields.values()):
        of_calls |= {n for n, field in fields.items() if field.reciprocal}
    for position, field in fields.items():
        cells = sheet.columns[position]
        if field.unit or field.clock or not all(re.fullmatch(r"[\d\s.,]*", cell) for cell in cells):
            continue
        longest = max(float(re.split("[.,]", "".join(cell.split()))[0] or 0) for cell in cells)
        likelier = likelier_than_seconds(sheet.headers[position], longest, position in of_calls)
        if likelier == "min" and all(re.fullmatch(r"\s*(0[.,]0[01]\d*)?\s*", cell) for cell in cells):
            likelier = "days"  # a spreadsheet's time that has lost its format
        if example := "per hour" if field.dimension == "rate" else likelier:
            raise ValueError(
                f"{sheet.place(position)}: it states no unit; end the header with its own, such as ({example}). "
                "Or add --time-unit, if every number that states none is in one unit"
            )


def doubt_seconds(column: Column, name: str, seconds: float, busy: float, taken: str = "second") -> None:
    """For times that state no unit. As they are `taken`, they keep so many servers `busy`."""
    if other := likelier_than_seconds(column.header, seconds, heading(column.header).is_of_a_call, busy):
        doubt(
            f"{column}: it states no unit, and is read {Unit('time', taken)}. If it is {find_unit(other)}, add "
            f"{how_to_map(column.header, f'{name} ({other})')}; if not, state its unit likewise"
        )


def measured_unit(bare: "Times", start: "Times", end: "Times") -> str | None:
    """The unit in which the lengths come to about the time from each row's start to its end."""
    spans = end.in_seconds - start.in_seconds
    known = np.isfinite(spans + bare.values)
    if not (start.seconds and end.seconds and start.of_day == end.of_day and bare.values[known].sum() > 0):
        return None
    ratio = spans[known].sum() / bare.values[known].sum()
    return next((unit for unit, seconds in SECONDS.items() if 2 / 3 < ratio / float(seconds) < 3 / 2), None)


def likely_unit(bare: "Times", columns: Iterable["Times"], *, latency: bool) -> str | None:
    """The unit of lengths that state none, if the dates beside them suggest one and nothing speaks against it."""
    dates = next((times for times in columns if times.tick), None)
    if dates is None or dates.tick not in (1, 1e-3) or np.isnan(dates.values).all():
        return None
    whole, stamps = not np.nan_to_num(bare.values % 1).any(), dates.in_seconds / dates.tick
    if dates.tick == 1e-3 and not whole:
        return None
    if dates.tick == 1 and whole and (latency or np.nan_to_num(stamps % 1).any()):  # they may well be ms
        return None
    if np.nansum(bare.values) > MOST_BUSY * (np.nanmax(stamps) - np.nanmin(stamps)):
        return None
    return "second" if dates.tick == 1 else "ms"
