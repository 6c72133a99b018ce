"""Which parameter each column of a table gives, and in what unit."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

from qjax.core.kinds import Count, Interval
from qjax.core.names import unknown
from qjax.io.errors import at, brief, tell
from qjax.io.read.headers import Field, Vocabulary
from qjax.io.read.headings import heading, plain_name
from qjax.io.read.numerals import Unsaved
from qjax.io.read.options import TableOptions, how_to_map
from qjax.io.read.sheets import Sheet, listed, with_rows
from qjax.io.read.trade_words import TradeWords, is_last_resort, what_arrives
from qjax.io.read.units import PER_INTERVAL, find_unit, seconds_in
from qjax.io.read.workbooks import letters

Fields = dict[int, Field]  # by the position of the column

NAMED = 2  # the score of a header that names a parameter; a near miss has 1
NO_PARAMETER = "note"  # the name that has a column carried through

_LIKE_A_UNIT = re.compile(r"(?!\W*n/a\W*$)[^\d#].*(/|\bper\b).*|per .*|[(\[].*[)\]]", re.IGNORECASE)


class Meanings:
    """Reads the headers of a table for a model."""

    def __init__(self, vocabulary: Vocabulary, options: TableOptions) -> None:
        self.vocabulary, self.trade, self.options = vocabulary, TradeWords(vocabulary), options

    def score(self, text: str, loosely: bool) -> int:
        """How surely a cell is a header. The trade's words count only `loosely`."""
        if self.options.name_of(text) is not None:
            return NAMED
        if not any(map(str.isalpha, text)):
            return 0
        if self.vocabulary.recognises(text) or (loosely and self.trade.field(text)):
            return NAMED
        return int(self.vocabulary.near_miss(text) is not None)

    def fields(self, sheet: Sheet) -> tuple[Fields, Fields]:
        """The columns that are mapped or name a parameter in full; and those with numbers under a word of the trade."""
        mapped = self._mapped_in(sheet)
        chosen = {field.path for field in mapped.values() if field}
        fields: Fields = {}
        for position, header in enumerate(sheet.headers):
            with at(sheet.place(position)):
                found = mapped[position] if position in mapped else self.vocabulary.field(header)
                if found is None or (position not in mapped and found.path in chosen):
                    continue
                for other, taken in fields.items():
                    are_parts = found.reciprocal and taken.reciprocal and position in mapped  # of one time
                    if _overlap(found.path, taken.path) and not are_parts:
                        first = "add them up in one column, " * (found.unit == taken.unit == PER_INTERVAL)
                        raise ValueError(
                            f"column {letters(other)} ({sheet.headers[other]!r}) gives {taken.path} too; "
                            f"{first}remove one, "
                            f"or add {how_to_map(header, NO_PARAMETER)}"
                        )
            fields[position] = found
        others = {n: self.trade.field(x) for n, x in enumerate(sheet.headers) if n not in fields and n not in mapped}
        return fields, {n: field for n, field in others.items() if field and _has_numbers(sheet.columns[n])}

    def chosen(self, sheet: Sheet, stated: Fields, implied: Fields, given: Collection[str]) -> Fields:
        """The stated columns, and the implied ones whose parameters have no other source."""
        fields, sources = dict(stated), {*given, *(field.path for field in stated.values())}
        implied = {n: field for n, field in implied.items() if not _is_a_longer_total(sheet, n, implied)}
        surer = {field.path for n, field in implied.items() if not is_last_resort(sheet.headers[n])}
        for position, field in implied.items():
            if _has_source(field.path, sources) or (field.path in surer and is_last_resort(sheet.headers[position])):
                continue
            if rivals := [n for n, other in fields.items() if other.path == field.path]:
                # Of a longer period's total and each row's own number, the second varies more.
                best = max(rivals[0], position, key=lambda n: len(set(sheet.columns[n])))
                raise ValueError(
                    f"{sheet.place(position)}: this and column {letters(rivals[0])} ({sheet.headers[rivals[0]]!r}) "
                    f"could each give {field.path}; choose one, as with "
                    f"{how_to_map(sheet.headers[best], name_for(implied[best]))}"
                )
            fields[position] = field
        return dict(sorted(fields.items()))

    def near_miss(
        self, sheet: Sheet, fields: Fields, skipped: Collection[int] = (), sought: Collection[str] = ()
    ) -> str | None:
        """A refusal, if a header that gives nothing was probably meant for a parameter that has no column."""
        paths = {*sought, *(field.path for field in fields.values())}
        taken = paths | {path.partition(".")[0] for path in paths}
        taken |= {path for path in self.vocabulary.fields if path.partition(".")[0] in paths}
        skipped = {*skipped, *fields, *self._mapped_in(sheet)}
        for position, header in enumerate(sheet.headers):
            if position not in skipped and (meant := self.vocabulary.near_miss(header, taken)):
                timed = meant.endswith("_rate") and _is_of_a_time(header)
                name = name_for(replace(self.vocabulary.fields[meant], reciprocal=timed))
                mapping = how_to_map(header, name) + (" if it is a mean for one customer" if timed else "")
                if name == "arrival_rate" and sought:
                    mapping = f"{how_to_map(header, 'calls')} if it has a count for each interval"
                return (
                    f"{sheet.place(position)}: is this {meant}? If so, call it that, with any unit as in (per hour) or "
                    f"(min), or add {mapping}; if not, call it 'note: {header}'. "
                    f"The headers are {listed(sheet.headers)}"
                )
        return None

    def has_units_row(self, sheet: Sheet, fields: Fields) -> bool:
        """Whether the first row has no number for a parameter, and something like a unit."""
        cells = [(field, sheet.columns[n][0].strip()) for n, field in fields.items() if _is_numeric(field)]
        if any(re.match(r"(?!1/[a-z])[+-]?[.,]?\d", cell) for _, cell in cells):
            return False
        if any(field.unit == PER_INTERVAL for field, _ in cells) and not any(plain_name(x[0]) for x in sheet.columns):
            return True  # a rule of dashes, which would hide the column of times
        return any(
            find_unit(cell) or _LIKE_A_UNIT.fullmatch(cell) or (plain_name(cell) and self.trade.stated(field, cell))
            for field, cell in cells
        )

    def under_units(self, path: Path, sheet: Sheet, fields: Fields) -> tuple[Sheet, Fields]:
        """The sheet less its first row, and the fields in the units that this gives them."""
        tell(f"{path}: row {sheet.rows[0]} is taken as a row of units.")
        united = dict(fields)
        for position, field in fields.items():
            cell, place = sheet.columns[position][0].strip(), sheet.place(position, 0)
            if not isinstance(field.kind, Interval):
                continue
            if (found := self.trade.stated(field, cell)) is None:
                if field.dimension or find_unit(cell) or _LIKE_A_UNIT.fullmatch(cell):
                    raise ValueError(f"{place}: {brief(cell)} is no unit of it; write one as in per 30 min or seconds")
            elif field.unit not in (None, PER_INTERVAL, found.unit):
                raise ValueError(f"{place}: it is {found.unit} here, and {field.unit} in the header; remove one")
            else:
                united[position] = found
        return with_rows(sheet.without({0})), united

    def _mapped_in(self, sheet: Sheet) -> dict[int, Field | None]:
        mapped = {}
        for header, name in self.options.columns.items():
            with at(sheet.place(position := sheet.position_of(header))):
                mapped[position] = self._field_named(name, sheet.headers[position])
        return mapped

    def _field_named(self, name: str, header: str) -> Field | None:
        """The name is read as a header is. If it states no unit, the column keeps the one in its own header."""
        if name.strip().lower() == NO_PARAMETER:
            return None
        if (field := self.vocabulary.field(name) or self.trade.field(name)) is None:
            names = [*self.vocabulary.fields, *self.vocabulary.mean_times, "calls", NO_PARAMETER]
            raise ValueError(unknown("name for a column,", name, names))
        if field.clock or field.unit not in (None, PER_INTERVAL):
            return field
        own = self.trade.field(header)
        if own and (own.path, own.reciprocal) == (field.path, field.reciprocal) and (own.unit or own.clock):
            return own
        if (said := heading(header)).tail:
            if said.unit and not self.trade.stated(field, said.tail):
                field.require_fit(said.unit)
            return self.trade.stated(field, said.tail) or field
        if field.dimension == "time" or not field.dimension:
            return field
        if own and own.reciprocal and own.path == field.path:
            raise ValueError(f"it is a mean time, and {field.path} is 1 over it; map it to {name_for(own)}")
        counted = field.path == "arrival_rate" and self.options.interval is not None
        return replace(field, unit=PER_INTERVAL) if counted else field


def name_for(field: Field) -> str:
    """What to map a column to, for it to be read as this field."""
    if field.reciprocal:
        return {"arrival_rate": "mean_interarrival_time", "impatience_rate": "mean_patience"}.get(
            field.path, f"mean_{field.path.removesuffix('_rate')}_time"
        )
    return "calls" if field.unit == PER_INTERVAL and field.path == "arrival_rate" else field.path


def tell_unused(path: Path, sheet: Sheet, implied: Mapping[int, Field], fields: Fields, remedy: str) -> None:
    """Of each column in the trade's words whose parameter has another source. The `remedy` is for one outside."""
    sources = {field.path: position for position, field in fields.items()}
    for position, field in implied.items():
        if position not in fields:
            header, why = sheet.headers[position], remedy
            if field.path in sources:
                why = f"since column {letters(sources[field.path])} gives that"
            advice = why.format(f"columns={{{header!r}: {name_for(field)!r}}}")
            tell(f"{sheet.column_in(path, position)}: carried through and not read as {field.path}, {advice}.")


def _is_a_longer_total(sheet: Sheet, position: int, implied: Fields) -> bool:
    """One number in every row, under a header such as `Calls per week`, beside a count of calls that varies."""
    unit, cells = implied[position].unit, sheet.columns[position]
    if not unit or unit.dimension != "rate" or unit == PER_INTERVAL or seconds_in(unit.name) < seconds_in("day"):
        return False
    alike = (n for n in implied if what_arrives(sheet.headers[n]) == what_arrives(sheet.headers[position]))
    return len(set(cells)) == 1 and any(
        implied[n].unit == PER_INTERVAL and len(set(sheet.columns[n])) > 2 for n in alike
    )


def _is_of_a_time(header: str) -> bool:
    said = heading(header)
    return said.has(r"\w*times?") or said.is_of_handling or (said.unit is not None and said.unit.dimension == "time")


def _overlap(path: str, other: str) -> bool:
    """Whether they are one parameter, or a law and a number inside it."""
    return path == other or path.startswith(f"{other}.") or other.startswith(f"{path}.")


def _has_source(path: str, sources: Collection[str]) -> bool:
    if path == "waiting_room":
        return "capacity" in sources
    law, dot, _ = path.partition(".")
    whole = {law, f"{law}.value", f"{law}.generator"} if dot else set()  # each of these sets a law's mean
    return any(source == path or source in whole for source in sources)


def _is_numeric(field: Field) -> bool:
    return isinstance(field.kind, Interval | Count)


def _has_numbers(cells: list[str]) -> bool:
    """A column headed `Staff` may as well hold names."""
    return any(isinstance(cell, Unsaved) or re.match(r"""[\s'="]*[+-]?[.,]?\d""", cell) for cell in cells)
