"""Checks of what a file's headers suggest against what its cells hold. Each names the flag that settles it."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from qjax.io.errors import doubt
from qjax.io.read.bare_times import doubt_seconds
from qjax.io.read.cells import Column
from qjax.io.read.headings import heading
from qjax.io.read.options import TableOptions, how_to_map
from qjax.io.read.sheets import listed
from qjax.io.read.units import seconds_in

FEWEST_ROWS = 3  # that can show a pattern
PLAIN_SPREAD = 0.2  # of the logarithm of the demand; with less, nothing can be seen to follow it
LONGEST_CALL = 3600  # seconds; a mean time above it is more likely a total, or in a smaller unit

HOLD, WRAP_UP = "hold(?:time)?", r"wrap\w*|acw|after ?call"
_NO_DEMAND = r"(?:agent|server|bed|row|hour|minute|interval|period|slot)s?|staff\w*|id|index|rownames"

Values = Mapping[str, NDArray[np.generic]]  # by the name of the parameter


def doubt_forecast(
    columns: Collection[Column], values: Values, others: Sequence[int], options: TableOptions, has_clock: bool
) -> None:
    """What the user has mapped is settled. With no clock and a service rate that is bare too, any unit will do."""
    needs_unit = has_clock or not any(x.gives.path == "service_rate" and x.first_bare == 0 for x in columns)
    for column in columns:
        mapped = set(map(column.sheet.position_of, options.columns))
        unused = [n for n in others if n not in mapped]
        if column.gives.path == "arrival_rate":
            _doubt_demand(column, unused, column.position in mapped, options.unit_is_assumed and needs_unit)
        elif column.gives.path == "service_rate" and column.gives.reciprocal:
            if column.position not in mapped:
                doubt_talk_alone(column, unused, "aht")
            parts = [x for x in columns if x.gives.path == "service_rate"]
            if "arrival_rate" in values and column is parts[0]:
                _doubt_mean_time(parts, values, options, has_clock)


def _doubt_demand(column: Column, unused: Sequence[int], is_mapped: bool, unit_is_assumed: bool) -> None:
    sheet, header = column.sheet, column.header
    if unit_is_assumed and column.first_bare is not None and not column.gives.reciprocal:
        doubt(
            f"{column}: it states no unit, and is read as arrivals per second. If it is a count for each row's "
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
            f"{column}: it is read as each row's arrivals, but repeats one number, as a longer period's total would, "
            f"beside {listed(rivals)}. If another column counts the arrivals, add {how_to_map('HEADER', 'calls')}"
        )


def _doubt_mean_time(parts: Sequence[Column], values: Values, options: TableOptions, has_clock: bool) -> None:
    """A mean service time hardly follows the demand; the time of all an interval's calls together does.

    Several `parts` were mapped so that they are added up, which does not yet say that they are means.
    """
    column = parts[0]
    rates = np.array([values["arrival_rate"], values["service_rate"]], float)
    demand, speed = rates[:, (np.isfinite(rates) & (rates > 0)).all(axis=0)]
    if not demand.size:
        return
    if options.unit_is_assumed and has_clock and column.first_bare is not None:
        doubt_seconds(column, "aht", 1 / speed.min(), (demand / speed).max())
    if (name := options.name_of(column.header)) and (len(parts) == 1 or heading(name).has("mean|average|avg")):
        return
    said, settle = heading(column.header), f"if not, add {how_to_map(column.header, 'aht')}"
    if len(parts) > 1:
        settle = "if not, map it to mean_service_time instead"
    follows = np.log(demand).std() > PLAIN_SPREAD and 2 * np.log(demand * speed).std() < np.log(speed).std()
    is_in_seconds = not column.gives.unit or column.gives.unit.name == "second"
    is_long = np.median(speed) * LONGEST_CALL < seconds_in(column.time_unit or "second")
    if len(demand) >= FEWEST_ROWS and follows and not said.has("aht|avg|average|mean"):
        doubt(
            f"{column}: it is read as a mean, but grows in step with the arrivals, as a total would. If it is one, "
            f"divide it by them; {settle}"
        )
    elif said.is_of_a_call and is_in_seconds and is_long:
        doubt(
            f"{column}: it is read as a mean of over an hour for each call. If it is a total, divide it by the "
            f"arrivals, and if it is in another unit, end the header with that, such as (ms) or (mm:ss); {settle}"
        )


def doubt_talk_alone(column: Column, unused: Collection[int], name: str) -> None:
    """Hold and wrap-up keep a server busy too. A handle time includes them."""
    filled = (column.sheet.headers[n] for n in unused if any(re.search("[1-9]", x) for x in column.sheet.columns[n]))
    parts = [x for x in filled if heading(x).has(f"{HOLD}|{WRAP_UP}") and not heading(x).has("count|code|calls|id")]
    if parts and not heading(column.header).has(r"aht|handl\w*"):
        flags = " ".join(how_to_map(part, name) for part in [column.header, *parts])
        doubt(
            f"{column}: it is read as the whole service, without {listed(parts)}. If a server is busy then too, add "
            f"them up with {flags}; if it includes them, give only the first of these"
        )


def doubt_metrics(durations: Column, stamps: int, unused: Collection[int]) -> None:
    """A load test may write a row for each thing that it measures of a request, all with one stamp."""
    sheet, is_any_value = durations.sheet, heading(durations.header).has("value")
    if any(heading(sheet.headers[n]).has("metric") and len(set(sheet.columns[n])) == 1 for n in unused):
        return
    for n in unused:
        said, cells, times = heading(sheet.headers[n]), sheet.columns[n], sheet.columns[stamps]
        is_named = said.has("metric|measure|measurement|statistic") or (is_any_value and said.has("name|type|key"))
        if not (is_named or said.has("name|type|event|kind|phase|stage")) or len(names := Counter(cells)) < 2:
            continue
        everywhere = len(set(zip(times, cells, strict=True))) == len(names) * len(set(times))
        if is_named or (everywhere and len(set(names.values())) == 1):
            doubt(
                f"{sheet.column_in(durations.path, n)}: every row counts as a request, but they may be different "
                f'metrics: {listed(names)}. Keep the one that is a duration with --where "{sheet.headers[n]}=VALUE"'
            )
            return


def doubt_counts(durations: Column, unused: Collection[int]) -> None:
    """A log that has been summarised has a row for many requests."""
    sheet = durations.sheet
    for n in unused:
        is_count = heading(sheet.headers[n]).words in ("count", "cnt", "calls", "requests", "hits")
        if is_count and any(cell.strip().isdecimal() and float(cell) > 1 for cell in sheet.columns[n]):
            doubt(
                f"{sheet.column_in(durations.path, n)}: every row is read as one request. If this counts them, give "
                f"the file to qjax staff as a forecast; if not, add {how_to_map(sheet.headers[n], 'note')}"
            )


def _changes(cells: Sequence[str]) -> int:
    return sum(before != after for before, after in itertools.pairwise(cells))
