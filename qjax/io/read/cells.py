"""The cells of one column as values, with a reason for each that has none."""

import functools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qjax.backend.shapes import Floats
from qjax.core.kinds import Choice, Count, Interval
from qjax.io.errors import InputError, brief, doubt
from qjax.io.read.headers import Field
from qjax.io.read.headings import heading, plain_name
from qjax.io.read.meanings import NO_PARAMETER, name_for
from qjax.io.read.numerals import ClockForm, HoursAndMinutes, Notation, Quantity, Stored, TwoWaysError, two_ways
from qjax.io.read.options import how_to_map
from qjax.io.read.sheets import Sheet
from qjax.io.read.text import parse_value
from qjax.io.read.units import Unit
from qjax.io.read.values import LARGEST_EXACT, NO_VALUE, read_value, reciprocals

CELLS_AT_ONCE = 256  # one odd cell sends only so many down the slow path
_UNLIMITED = "inf", "∞", "infinite", "infinity", "unlimited"


@dataclass
class Column:
    """Reads the column that gives a parameter, or a log's times.

    Attributes:
        faults: why a row has no usable value, by its index.
        remarks: how cells were read, where that is not plain to see.
        first_bare: the index of the first number for which neither its cell nor the header has a unit.
    """

    path: Path
    sheet: Sheet
    position: int
    gives: Field
    notation: Notation
    time_unit: str | None
    faults: dict[int, str] = field(default_factory=dict)
    remarks: dict[str, str] = field(default_factory=dict)
    first_bare: int | None = None

    @property
    def cells(self) -> list[str]:
        return self.sheet.columns[self.position]

    @property
    def header(self) -> str:
        return self.sheet.headers[self.position]

    def __str__(self) -> str:
        return self.sheet.column_in(self.path, self.position)

    def read(self, parts: Sequence["Column"] = ()) -> NDArray[np.generic]:
        """The values. One at fault is NaN, out of range or mere text, so that a sweep finds it `INVALID`.

        The further `parts` of a time are added to it, and may be empty.
        """
        kind = self.gives.kind
        if not isinstance(kind, Interval | Count):
            return self._settings()
        more = [np.where([not x.strip() for x in part.cells], 0, part.numbers()) for part in parts]
        numbers = self.numbers() + sum(more)
        values = reciprocals(numbers) if self.gives.reciprocal else numbers
        with np.errstate(invalid="ignore"):
            allowed = kind.holds(values) | ((values == np.inf) & self.gives.optional & isinstance(kind, Count))
        subject = f"the mean time for {self.gives.path}" if self.gives.reciprocal else self.gives.path
        wanted = "a number above 0" if self.gives.reciprocal else str(kind)
        for index in np.flatnonzero(~allowed).tolist():
            cell = next((p for p, x in zip(parts, more, strict=True) if not x[index] >= 0), self).cells[index].strip()
            self.faults[index] = f"{subject} must be {wanted}, not {brief(cell)}" if cell else f"{subject} is empty"
        whole = isinstance(kind, Count) and allowed.all() and values.max() < LARGEST_EXACT
        return values.astype(int) if whole else values

    def numbers(self) -> Floats:
        """In the time unit, and NaN where a cell has none."""
        try:
            factor = self.gives.unit.factor(self.time_unit) if self.gives.unit else Fraction(1)
        except ValueError as error:
            raise InputError(f"{self.sheet.place(self.position)}: {error}") from error
        self._settle_mark()
        numbers, seen = np.empty(len(self.cells)), dict[tuple[type, str], float]()
        for start in range(0, len(numbers), CELLS_AT_ONCE):
            cells = self.cells[start : start + CELLS_AT_ONCE]
            if self.gives.clock != "mm:ss" and (plain := self.notation.plain(cells)) is not None:
                self._note_bare(start)
                with np.errstate(over="ignore"):
                    numbers[start : start + len(cells)] = plain * factor.numerator / factor.denominator
                continue
            for index, cell in enumerate(cells, start):
                if (key := (type(cell), cell)) not in seen:
                    seen[key] = self._number(index, factor)
                numbers[index] = seen[key]
        return numbers

    def _note_bare(self, index: int) -> None:
        if self.first_bare is None and not self.gives.unit:
            self.first_bare = index

    def _settle_mark(self) -> None:
        """Beside 960, a count of 1.042 is a thousand and 42. Any other number may be either."""
        either = {} if self.notation.declared else two_ways(self.cells)
        if not either:
            return
        index, assumed = min(either), self.notation.assumed
        cell, mark = self.cells[index], either[index][-4]
        sizes = [float(numeral.replace(",", ".")) for numeral in either.values()]
        hundreds = (int(x) for x in self.cells if re.fullmatch(r"[1-9][0-9]{2}", x.strip()))
        beside_hundreds = max(hundreds, default=0) > 1000**0.5 * max(sizes)  # and so nearer to them as thousands
        is_count, is_typed = self.gives.path == "arrival_rate" and self.gives.unit, not isinstance(cell, Stored)
        is_decimal = self.notation.decimal.get(mark) if is_typed else is_count
        is_unshown = is_typed and assumed and ((is_count and min(sizes) < 10) or self.sheet.delimiter is None)
        if is_typed and assumed and beside_hundreds and (is_count or mark == self.sheet.delimiter):
            self.notation = Notation({other: other != mark for other in ".,"})
        elif is_decimal and (beside_hundreds or is_unshown):
            remedy = f"add --decimal {'.,'.replace(mark, '')}" if is_typed else "correct the cells"
            doubt(
                f"{self}: {brief(cell.strip())} in row {self.sheet.rows[index]} is read with a decimal "
                f"{'point' if mark == '.' else 'comma'}; if it is {cell.strip().replace(mark, '')}, {remedy}"
            )

    def _number(self, index: int, factor: Fraction) -> float:
        cell = self.cells[index]
        word = cell.strip().lower()
        if word in _UNLIMITED or (word == NO_VALUE and self.gives.optional):
            return math.inf
        try:
            if (quantity := self.notation.read(cell, self.gives.dimension, self._clock_of(index))) is None:
                return math.nan
            self._remark_on(index, quantity)
            if quantity.unit is None:
                self._note_bare(index)
                return float(quantity.number) * factor.numerator / factor.denominator
            return float(quantity.number * self.gives.factor_for(quantity.unit, self.time_unit))
        except OverflowError:
            return math.nan
        except ValueError as error:
            place = self.sheet.place(self.position, index)
            raise InputError(f"{place}: {brief(cell.strip())}: {error}{self._remedy(cell, error)}") from error

    def _remedy(self, cell: str, error: ValueError) -> str:
        if isinstance(error, TwoWaysError) and self.gives.dimension == "time":
            mapping = how_to_map(self.header, f"{name_for(self.gives)} (mm:ss)")
            return f", or end the header with (mm:ss) or (hh:mm), or add {mapping}"
        return f"; if it is no parameter, add {how_to_map(self.header, NO_PARAMETER)}" if "%" in cell else ""

    def _clock_of(self, index: int) -> ClockForm | None:
        """How a time of two parts is meant, if the header settles it."""
        cell, unit = self.cells[index], self.gives.unit
        if self.gives.clock or self.gives.dimension != "time" or ":" not in cell:
            return self.gives.clock
        said = heading(self.header)
        form = said.two_parts(unit)
        if isinstance(cell, HoursAndMinutes):
            if (unit or form or said.is_of_handling) and not (form == "hh:mm" or self._has_seconds):
                raise TwoWaysError(
                    "the workbook holds hours and minutes, as it would if minutes and seconds were typed; "
                    "give the cells the format h:mm:ss if they are right"
                )
            self.remarks.setdefault("clock", "its times are hours and minutes")
        elif cell.count(":") == 1 and form:
            parts = "hours and minutes" if form == "hh:mm" else "minutes and seconds"
            self.remarks.setdefault("clock", f"its times are {parts}")
            return form
        return None

    @functools.cached_property
    def _has_seconds(self) -> bool:
        """Then its times were measured, and are only shown short."""
        return not any(isinstance(x, HoursAndMinutes) and not x.startswith("00:") for x in self.cells) and any(
            re.fullmatch(r"\d+:\d\d:(?!00$).+", cell) for cell in self.cells
        )

    def _remark_on(self, index: int, quantity: Quantity) -> None:
        cell, row = brief(self.cells[index].strip()), self.sheet.rows[index]
        if quantity.settled:
            remark = f"{cell} in row {row} is read as {float(quantity.number):g}, going by the other cells"
            self.remarks.setdefault("mark", remark)
        if quantity.unit and quantity.unit.dimension != "share":
            wanted = Unit(quantity.unit.dimension, self.time_unit or quantity.unit.name)
            self.remarks.setdefault("unit", f"cells such as {cell} in row {row} are put {wanted}")

    def _settings(self) -> NDArray[np.object_]:
        """Options, or whole laws written as in a spec."""
        values, seen = np.empty(len(self.cells), object), dict[str, tuple[object, str | None]]()
        for index, cell in enumerate(self.cells):
            if cell not in seen:
                seen[cell] = self._setting(cell.strip())
            values[index], fault = seen[cell]
            if fault:
                self.faults[index] = fault
        return values

    def _setting(self, text: str) -> tuple[object, str | None]:
        path, kind = self.gives.path, self.gives.kind
        if not text:
            return text, f"{path} is empty"
        try:
            return read_value(path, kind, _option(kind, text) if isinstance(kind, Choice) else parse_value(text)), None
        except ValueError as error:
            return text, str(error)


def _option(kind: Choice, text: str) -> str:
    """The option that the text is, in any case or spacing; or else the text."""
    alike = [option for option in kind.options if plain_name(option) == plain_name(text)]
    return alike[0] if len(alike) == 1 else text


def carried(cells: Sequence[str]) -> NDArray[np.generic]:
    """A column that is no parameter: numbers if that changes no cell, as it would `007`, and otherwise text."""
    for kind in (int, float):
        try:
            numbers = np.array([kind(cell) for cell in cells], kind)
        except (ValueError, OverflowError):
            continue
        written = zip(cells, map(repr, numbers.tolist()), strict=True)
        if np.isfinite(numbers).all() and all(
            isinstance(cell, Stored) or cell.strip() in (text, text.removesuffix(".0")) for cell, text in written
        ):
            return numbers
    return np.array([cell.strip() for cell in cells], object)
