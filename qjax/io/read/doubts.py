"""Checks of what a file's headers suggest against what its cells hold. Each names the flag that settles it."""

import collections
import itertools
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qjax.io.errors import doubt
from qjax.io.read.cells import Column
from qjax.io.read.headings import heading
from qjax.io.read.options import TableOptions, how_to_map
from qjax.io.read.sheets import Sheet, listed

FEWEST_ROWS = 3  # that can show a pattern
PLAIN_SPREAD = 0.2  # of the logarithm of the demand; with less, nothing can be seen to follow it

_NO_DEMAND = r"(?:agent|server|bed|row|hour|minute|interval|period|slot)s?|staff\w*|id|index|rownames"

Values = Mapping[str, NDArray[np.generic]]  # by the name of the parameter


def doubt_forecast(
    columns: Collection[Column], values: Values, others: Sequence[int], options: TableOptions, has_clock: bool
) -> None:
    """What the user has mapped is settled. With no clock and a service rate that is bare too, any unit will do."""
    needs_unit = has_clock or not any(x.gives.path == "service_rate" and x.first_bare == 0 for x in columns)
    for column in columns:
        sheet, mapped = column.sheet, set(map(column.sheet.position_of, options.columns))
        unused = [n for n in others if n not in mapped]
        if column.gives.path == "arrival_rate":
            _doubt_demand(column, unused, column.position in mapped, options.unit_is_assumed and needs_unit)
        elif column.gives.path == "service_rate" and column.gives.reciprocal and column.position not in mapped:
            doubt_talk_alone(column.path, sheet, column.position, unused, "aht")
            if "arrival_rate" in values and not heading(sheet.headers[column.position]).has("aht|avg|average|mean"):
                _doubt_total_time(column, values)


def _doubt_demand(column: Column, unused: Sequence[int], is_mapped: bool, unit_is_assumed: bool) -> None:
    sheet, header = column.sheet, column.sheet.headers[column.position]
    place = sheet.column_in(column.path, column.position)
    if unit_is_assumed and column.first_bare is not None and not column.gives.reciprocal:
        doubt(
            f"{place}: it states no unit, and is read as arrivals per second. If it is a count for each row's "
            f"interval, add {how_to_map(header, 'calls')}; if it is a rate, give its unit, as in "
            f"{how_to_map(header, 'arrival_rate (per hour)')}"
        )
    changes = _changes(column.cells)
    if is_mapped or len(sheet.rows) < FEWEST_ROWS or 2 * (changes + 1) > len(sheet.rows):
        return
    numeric = (n for n in unused if all(re.fullmatch(r"[\d\s.,%]*", cell) for cell in sheet.columns[n]))
    varied = [sheet.headers[n] for n in numeric if _changes(sheet.columns[n]) > 2 * changes]
    if rivals := [header for header in varied if not heading(header).has(_NO_DEMAND)]:
        doubt(
            f"{place}: it is read as each row's arrivals, but repeats one number, as a longer period's total would, "
            f"beside {listed(rivals)}. If another column counts the arrivals, add {how_to_map('HEADER', 'calls')}"
        )


def _doubt_total_time(column: Column, values: Values) -> None:
    """A mean service time hardly follows the demand; the time of all an interval's calls together does."""
    with np.errstate(all="ignore"):
        logarithms = np.log(np.array([values["arrival_rate"], values["service_rate"]], float))
    demand, speed = logarithms[:, np.isfinite(logarithms).all(axis=0)]
    if len(demand) > FEWEST_ROWS and demand.std() > PLAIN_SPREAD and 2 * (demand + speed).std() < speed.std():
        doubt(
            f"{column.sheet.column_in(column.path, column.position)}: it is read as a mean, but grows in step with the "
            f"arrivals, as a total would. If it is one, divide it by them; if not, add "
            f"{how_to_map(column.sheet.headers[column.position], 'aht')}"
        )


def doubt_talk_alone(path: Path, sheet: Sheet, position: int, unused: Collection[int], name: str) -> None:
    """Hold and wrap-up keep a server busy too. A handle time includes them."""
    header = sheet.headers[position]
    parts = [
        other
        for other in (sheet.headers[n] for n in unused if any(re.search("[1-9]", x) for x in sheet.columns[n]))
        if heading(other).has(r"hold(?:time)?|wrap\w*|acw|after ?call")
        and not heading(other).has("count|code|calls|id")
    ]
    if parts and not heading(header).has(r"aht|handl\w*"):
        flags = " ".join(how_to_map(part, name) for part in [header, *parts])
        doubt(
            f"{sheet.column_in(path, position)}: it is read as the whole service, without {listed(parts)}. If a server "
            f"is busy then too, add them up with {flags}; if it includes them, give only the first of these"
        )


def doubt_metrics(path: Path, sheet: Sheet, stamps: int, durations: int, unused: Collection[int]) -> None:
    """A load test may write a row for each thing that it measures of a request, all with one stamp."""
    is_any_value = heading(sheet.headers[durations]).has("value")
    for n in unused:
        said, cells = heading(sheet.headers[n]), sheet.columns[n]
        is_named = said.has("metric|measure|measurement|statistic") or (is_any_value and said.has("name|type|key"))
        if not (is_named or said.has("name|type|event|kind|phase|stage")) or len(names := dict.fromkeys(cells)) < 2:
            continue
        everywhere = len(set(zip(sheet.columns[stamps], cells, strict=True))) == len(names) * len(
            {*sheet.columns[stamps]}
        )
        if is_named or (everywhere and len(set(collections.Counter(cells).values())) == 1):
            doubt(
                f"{sheet.column_in(path, n)}: every row counts as a request, but they may be different metrics: "
                f'{listed(names)}. Keep the one that is a duration with --where "{sheet.headers[n]}=VALUE"'
            )
            return


def _changes(cells: Sequence[str]) -> int:
    return sum(before != after for before, after in itertools.pairwise(cells))
