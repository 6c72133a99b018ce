"""Tables of scenarios, as people keep them, read into points for a sweep."""

import collections
import datetime
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qjax.core.kinds import Count, Interval
from qjax.core.model import Model
from qjax.core.names import ArgumentError
from qjax.io.errors import at, doubt, holding_notes, tell
from qjax.io.files import local_path
from qjax.io.read.bare_times import require_units
from qjax.io.read.cells import Column, carried
from qjax.io.read.crosstab import COUNTS, is_crosstab, stacked
from qjax.io.read.doubts import doubt_forecast
from qjax.io.read.header_search import find_sheet
from qjax.io.read.headers import Vocabulary
from qjax.io.read.meanings import Fields, Meanings, tell_unused
from qjax.io.read.numerals import Notation
from qjax.io.read.options import TableOptions, how_to_give
from qjax.io.read.sheets import Sheet, listed, read_file, rows_where
from qjax.io.read.timetable import (
    NotATimeError,
    OutOfOrderError,
    Timetable,
    find_timetable,
    holds_times,
    likeliest_interval,
)
from qjax.io.read.totals import is_summary, without_totals
from qjax.io.read.units import PER_INTERVAL, Unit, seconds_in
from qjax.io.read.workbooks import letters
from qjax.staffing.timing import TIMING, Timing
from qjax.sweeping.design import CARRIED, REASON

MOST_FAULTS_TOLD = 5  # enough to show the kind of fault; the results give the rest

# Any other default is a source of its parameter, and comes before a word of the trade.
_OFF_BY_DEFAULT = {"target_wait", "impatience_rate", "capacity", "waiting_room", "patience"}


def read_points(
    file: str | os.PathLike[str],
    model: Model | type[Model],
    time_unit: str | None = None,
    *,
    interval: str | float | datetime.timedelta | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    where: Mapping[str, object] | str | None = None,
) -> pd.DataFrame:
    """A table of scenarios from a text file or a workbook, ready for `sweep(queue, points=...)` or `minimize`.

    Args:
        file: a header that names parameters, and a row for each scenario.
        model: a queue, or its class. A word of the trade such as `Agents` counts only where its parameter has no other
            source, and a queue is one if the table's other headers name parameters in full.
        time_unit: "second", "minute", "hour", "day", "week", "ms", or any length such as "30min". Headers and cells
            that state a unit are put into it, and all other numbers are taken to be in it already.
        interval: the length of time that a count of arrivals is for, as in "30min", or a number in the time unit. By
            default it is the spacing of a column of times.
        columns: for any header, the name to read it by, as in `{"Anrufe": "calls", "Dauer": "mean_service_time (s)"}`.
        sheet: the name of the workbook's sheet to read.
        decimal: the decimal mark, "." or ",", where the cells leave it open.
        where: keeps only the rows with this value, or one of these, under each header, as in `{"Queue": "Sales"}`.

    Returns:
        The columns in their order, those of parameters under the parameters' names, and then `reason`, which says why a
        row will be `INVALID`. A sweep carries the columns that are no parameters through to its results.

    Raises:
        ValueError: naming the file, row, column and fix, if anything could be read in two ways.

    >>> import qjax
    >>> from pathlib import Path
    >>> _ = Path("desks.csv").write_text("Arrival rate (per hour);Service rate;Servers\\n90;0,5;4\\n120;0,5;5\\n")
    >>> points = qjax.read_points("desks.csv", qjax.models.MultiServer, time_unit="minute")
    >>> points["arrival_rate"].tolist(), points["service_rate"].tolist()
    ([1.5, 2.0], [0.5, 0.5])
    """
    if not isinstance(model, Model) and not (isinstance(model, type) and issubclass(model, Model)):
        raise ArgumentError(f"give a queue or a model's class, such as qjax.models.MultiServer, not {model!r}")
    options = TableOptions.checked(time_unit, interval, columns, sheet, decimal, where)
    with at(path := local_path(file).expanduser()), holding_notes():
        meanings = Meanings(Vocabulary(model), options)
        table = UsersTable.of(path, find_sheet(path, read_file(path), meanings), meanings)
        points = table.alone(model)
    unread = [table.sheet.headers[n] for n, field in table.implied.items() if field.path == "arrival_rate"]
    if unread and "arrival_rate" not in points:
        points.attrs[TIMING] = Timing(unread=unread[0])
    return points


@dataclass(frozen=True)
class UsersTable:
    """A file's cells, and what its headers may mean.

    Attributes:
        stated: the columns that name a parameter in full, or that the user has mapped.
        implied: those that name one in the trade's words.
        staffing: whether the servers are to be found. Then a row may have no arrivals, and needs no other value.
    """

    path: Path
    sheet: Sheet
    meanings: Meanings
    stated: Fields
    implied: Fields
    staffing: bool = False

    @classmethod
    def of(cls, path: Path, sheet: Sheet, meanings: Meanings, staffing: bool = False) -> "UsersTable":
        sheet = rows_where(path, sheet, meanings.options.where)
        stated, implied = meanings.fields(sheet)
        has_arrivals = any(field.path == "arrival_rate" for field in (stated | implied).values())
        if not has_arrivals and (staffing or not stated) and meanings.trade.field(COUNTS) and is_crosstab(sheet):
            sheet = stacked(path, sheet, meanings.options.decimal)
            stated, implied = meanings.fields(sheet)
        if staffing:
            stated, implied = ({n: x for n, x in some.items() if x.path != "servers"} for some in (stated, implied))
        return cls(path, sheet, meanings, stated, implied, staffing)

    @property
    def options(self) -> TableOptions:
        return self.meanings.options

    def beside(self, given: Collection[str], remedy: str = "since that has a value already") -> pd.DataFrame:
        """The points, where the `given` parameters have their values from elsewhere."""
        sheet, meanings = self.sheet, self.meanings
        if self.stated:
            given = {*given, *(meanings.vocabulary.defaulted - _OFF_BY_DEFAULT)}
        fields = meanings.chosen(sheet, self.stated, self.implied, given)
        if refusal := meanings.near_miss(sheet, fields, self.implied, self._sought):
            raise ValueError(refusal)
        if meanings.has_units_row(sheet, fields):
            sheet, fields = meanings.under_units(self.path, sheet, fields)
        tell_unused(self.path, sheet, self.implied, fields, remedy)
        return replace(self, sheet=self._without_totals(sheet, fields))._points(fields)

    def alone(self, model: Model | type[Model]) -> pd.DataFrame:
        """The points, where it is not known what else will be given.

        A table that can be read by its stated columns alone loses nothing to the trade's words: they take no value
        from a queue, and are carried through if they cannot be read.
        """
        sheet, meanings, options = self.sheet, self.meanings, self.options
        if not (self.stated and self.implied) or meanings.near_miss(sheet, self.stated):
            return self.beside(())
        given = _set_in(model) - ({"arrival_rate"} if options.interval else set())
        try:
            with holding_notes():
                return self.beside(given, "since the queue has its own; to use the column, add {}")
        except ValueError as error:
            if options != TableOptions(options.time_unit):
                raise
            points = replace(self, implied={}).beside(())
            tell(f"{self.path}: only headers that name a parameter in full are read, because of {error}.")
            return points

    def _without_totals(self, sheet: Sheet, fields: Fields) -> Sheet:
        arrivals = next((n for n, field in fields.items() if field.path == "arrival_rate"), None)
        in_trade_words = arrivals is not None and not self.meanings.vocabulary.recognises(sheet.headers[arrivals])
        is_forecast = bool(self.staffing or self.options.interval or in_trade_words)
        return without_totals(self.path, sheet, fields, arrivals, self.options.decimal, is_forecast)

    @property
    def _sought(self) -> list[str]:
        """The parameters that the command finds, and so no column gives."""
        return ["servers"] if self.staffing else []

    def _points(self, fields: Fields) -> pd.DataFrame:
        sheet, taken = self.sheet, {REASON, *self._sought, *(field.path for field in fields.values())}
        sheet.require_saved(fields)
        timing, fields = self._with_interval(fields)
        if self.options.unit_is_assumed:
            require_units(sheet, fields)
        numeric = [sheet.columns[n] for n, field in fields.items() if isinstance(field.kind, Interval | Count)]
        notation = Notation.of(numeric, sheet.delimiter, self.options.decimal)
        columns: dict[str, NDArray[np.generic]] = {}
        others, plain = dict[int, str](), list[str]()
        faults: dict[int, list[str]] = collections.defaultdict(list)
        read = {n: Column(self.path, sheet, n, x, notation, self.options.time_unit) for n, x in fields.items()}
        for position, (header, cells) in enumerate(zip(sheet.headers, sheet.columns, strict=True)):
            if column := read.get(position):
                first, *parts = (other for other in read.values() if other.gives.path == column.gives.path)
                if column is first:
                    columns[column.gives.path] = column.read(parts)
                else:
                    column.remarks["part"] = f"it is added to column {letters(first.position)}"
                for index, fault in column.faults.items():
                    faults[index].append(fault)
                if remarks := _how_read(column):
                    tell(f"{column}: {'; '.join(remarks)}.")
                else:
                    plain.append(header)
            elif header or "".join(cells).strip():
                others[position] = _free_name(header or f"column {letters(position)}", {*taken, *others.values()})
                columns[others[position]] = carried(cells)
        if plain:
            tell(f"{self.path}: read as the parameters that they name: {', '.join(map(repr, plain))}.")
        if nameless := [name for position, name in others.items() if position not in self.implied]:
            tell(f"{self.path}: carried through, since they name no parameter: {', '.join(map(repr, nameless))}.")
        if self.staffing or timing != Timing():
            unused = [n for n in others if sheet.headers[n] != timing.column]
            doubt_forecast(read.values(), columns, unused, self.options, has_clock=timing.interval is not None)
        if self.staffing and "arrival_rate" in columns:
            faults = {index: found for index, found in faults.items() if columns["arrival_rate"][index] != 0}

        table = pd.DataFrame(columns | {REASON: self._reasons(faults)}, copy=False)
        table.attrs[CARRIED] = [*others.values(), REASON]
        if timing != Timing():
            table.attrs[TIMING] = timing
        return table

    def _with_interval(self, fields: Fields) -> tuple[Timing, Fields]:
        """When the rows are, if that matters; and the fields with each count for an interval as a rate."""
        sheet, interval, timing = self.sheet, self.options.interval, Timing()
        counts = [n for n, field in fields.items() if field.unit == PER_INTERVAL]
        if not (counts or interval or self.staffing):
            return timing, fields
        try:
            timetable = find_timetable(sheet, fields)
        except ValueError as fault:
            if counts and interval is None:
                sheet.require_saved(n for n in range(len(sheet.columns)) if holds_times(sheet, n) or not n)
                flag = how_to_give("interval", likeliest_interval(sheet, fields))
                raise ValueError(
                    f"{sheet.place(counts[0])}: it has counts for an interval, and {fault}. Mend that, or give "
                    f"the length that each row is for, as with {flag}. The headers are {listed(sheet.headers)}"
                ) from fault
            if self.staffing and isinstance(fault, NotATimeError):
                doubt(f"{self.path}: {fault}, and that row is staffed like any other. If it is no interval, remove it.")
            timing = Timing(disorder=str(fault) if isinstance(fault, OutOfOrderError) else None)
        else:
            self._tell_of(timetable)
            timing = Timing(column=sheet.headers[timetable.position], openings=tuple(timetable.openings))
            if timetable.queues is not None:
                header = sheet.headers[timetable.queues]
                tell(f"{self.path}: the times repeat for each {header!r}; rows are never added together.")
                if whole := sorted(filter(is_summary, set(sheet.columns[timetable.queues]))):
                    doubt(
                        f"{sheet.column_in(self.path, timetable.queues)}: {whole[0]!r} is taken for one more of them. "
                        f'If it is the others together, keep either it or them with --where "{header}=VALUE".'
                    )
                timing = timing._replace(disorder=f"the times repeat for each {header!r}, which --where can choose")
            interval = interval or timetable.interval
        if interval and self.options.time_unit:
            timing = timing._replace(interval=float(Unit("time", interval).factor(self.options.time_unit)))
        return timing, fields | {n: replace(fields[n], unit=Unit("rate", str(interval))) for n in counts}

    def _tell_of(self, timetable: Timetable) -> None:
        column = self.sheet.column_in(self.path, timetable.position)
        spacing = timetable.interval if " " in timetable.interval else f"1 {timetable.interval}"
        if self.options.interval is None:
            tell(f"{column}: the interval is the spacing of these times, {spacing}.")
        elif seconds_in(self.options.interval) != seconds_in(spacing):
            tell(
                f"{column}: these times are {spacing} apart, but each row is taken to be for {self.options.interval}, "
                "as given. Rows are never added together."
            )
        if self.staffing and timetable.openings and not self.sheet.origins:
            first, *others = (self.sheet.rows[index] for index in timetable.openings)
            more = f", and in {len(others):,} more" if others else ""
            tell(f"{column}: a new day opens in row {first}{more}.")

    def _reasons(self, faults: Mapping[int, list[str]]) -> NDArray[np.object_]:
        reasons = np.full(len(self.sheet.rows), "", object)
        reasons[list(faults)] = ["; ".join(found) for found in faults.values()]
        for index in sorted(faults)[:MOST_FAULTS_TOLD]:
            cells = [self.sheet.place(column, index) for column in self.sheet.origins]
            tell(f"{self.path}, {cells[0] if cells else f'row {self.sheet.rows[index]}'} is INVALID: {reasons[index]}.")
        if len(faults) > MOST_FAULTS_TOLD:
            tell(f"{self.path}: so are {len(faults) - MOST_FAULTS_TOLD:,} more rows; the column {REASON!r} says why.")
        return reasons


def _set_in(model: Model | type[Model]) -> set[str]:
    """The parameters to which a queue gives a value of its own."""
    if not isinstance(model, Model):
        return set()
    defaults: dict[str, Any] = {name: parameter.default for name, parameter in model.parameters.items()}
    return {name for name, default in defaults.items() if not np.array_equal(getattr(model, name), default)}


def _how_read(column: Column) -> list[str]:
    field, time_unit, remarks = column.gives, column.time_unit, []
    if field.reciprocal:
        remarks.append(f"read as a mean time, so {field.path} is 1 over it")
    elif not all(word in column.header.lower() for word in field.path.replace(".", "_").split("_")):
        remarks.append(f"read as {field.path}")
    if field.unit and field.unit.dimension == "share":
        remarks.append("read as percentages")
    elif field.unit and field.unit.name != time_unit:
        remarks.append(f"given {field.unit}, and put {Unit(field.unit.dimension, str(time_unit))}")
    elif not field.unit and field.dimension and time_unit and field.is_unbounded and "unit" not in column.remarks:
        remarks.append(f"it states no unit, and is taken to be {Unit(field.dimension, time_unit)}")
    return [*remarks, *column.remarks.values()]


def _free_name(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += " (input)"
    return name
