"""Numbers as people type them: `0,5`, `1 234.5`, `81.2%`, `1/3`, `5 min`, `3m 30s` and `00:04:15`."""

import contextlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal, NamedTuple

import numpy as np

from qjax.backend.shapes import Floats
from qjax.io.read.units import Dimension, Unit, find_unit

LONGEST_NUMERAL = 500  # characters; more than any float needs, and few enough for exact fractions to be quick

_EITHER = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")  # 1,234 is a little over one, or a little over a thousand
_STARTS_EITHER = re.compile(rf"\W*({_EITHER.pattern})(?![\d.,eE])")
_GROUPED = r"[1-9]\d{0,2}(?:%s\d{3})+"
_WITH_POINT = re.compile(rf"(?:\d*|{_GROUPED % '''[, ']'''})(?:\.\d*)?")
_WITH_COMMA = re.compile(rf"(?:\d*|{_GROUPED % '''[. ']'''})(?:,\d*)?")
_NUMERAL = re.compile(r"([+-]?) ?([.,]?\d(?:[\d.,']| (?=\d{3}))*)([eE][+-]?\d{1,3}(?!\d))?")
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?")
_PARTS = re.compile(r"(?:(\d+) ?h(?:rs?)? ?)?(?:(\d+) ?m(?:ins?)? ?)?(?:(\d+(?:\.\d+)?) ?s(?:ecs?)?)?")
_LOOK_ALIKES = str.maketrans("−–－’．，％\u00a0\u202f\u2009", "---'.,%   ", "\u200b\u200e\u200f\ufeff")

# A cell that can be read only with this decimal mark.
_ONLY_WITH = {
    mark: re.compile(
        rf"^[ \t]*[+-]?(?![1-9]\d{{0,2}}[{mark}]\d{{3}} ?%?[ \t]*$)"
        rf"(?:(?:\d*|{_GROUPED % f'[{other} ]'})[{mark}]\d+(?:[eE][+-]?\d+)?|{_GROUPED % f'[{other}]'}[{other}]\d{{3}})"
        r" ?%?[ \t]*$",
        re.MULTILINE,
    )
    for mark, other in (".,", ",.")
}


ClockForm = Literal["mm:ss", "hh:mm"]


class TwoWaysError(ValueError):
    """A time such as 3:30 could be in either `ClockForm`."""


def find_clock(text: str) -> ClockForm | None:
    """The form that a header gives its times. One of three parts needs no saying, and starts with the hours."""
    if re.fullmatch(r"\W*(in )?(mm?|min):(ss?|sec)\W*", text, re.IGNORECASE):
        return "mm:ss"
    return "hh:mm" if re.fullmatch(r"\W*(in )?hh?:mm(:ss)?\W*", text, re.IGNORECASE) else None


class HoursAndMinutes(str):
    """The text of a time that a workbook shows without seconds. Excel makes one of a typed 3:30, whatever was meant."""


class Stored(str):
    """The text of a number that a workbook stores as a number, so its point is a decimal point."""


class Unsaved(str):
    """Stands for a formula that has no saved value, which matters only if its cell is used."""

    complaint: str


class Quantity(NamedTuple):
    """An exact number, its unit if the cell gives one, and whether other cells had to settle its decimal mark."""

    number: Fraction
    unit: Unit | None = None
    settled: bool = False


@dataclass(frozen=True)
class Notation:
    """How a file writes numbers: for `.` and `,`, whether in `1.234` it is the decimal mark, if that is known.

    It is `declared` if the user has said so, and then no cell may use the other mark. It is `assumed` if no cell shows
    the mark.
    """

    decimal: dict[str, bool]
    declared: bool = False
    assumed: bool = False

    @classmethod
    def of(cls, columns: Iterable[Sequence[str]], delimiter: str | None, decimal: str | None = None) -> "Notation":
        """The cells that can be read only one way settle those that could be read in two."""
        if decimal:
            return cls({mark: mark == decimal for mark in ".,"}, declared=True)
        typed = (column if delimiter else [x for x in column if not isinstance(x, Stored)] for column in columns)
        texts = ["\n".join(column) for column in typed]
        marks = [mark for mark, only in _ONLY_WITH.items() if any(_shows(only, mark, text) for text in texts)]
        if len(marks) == 1:
            return cls({mark: mark == marks[0] for mark in ".,"})
        return cls({}) if marks else cls({} if delimiter == ";" else {".": True}, assumed=True)

    def plain(self, cells: Sequence[str]) -> Floats | None:
        """The numbers, many times faster than one by one, if every cell is digits with the file's decimal mark."""
        mark = next((mark for mark, decimal in self.decimal.items() if decimal), "")
        if re.search(rf"[^0-9eE+\- {mark}]", "".join(cells)):
            return None
        with contextlib.suppress(ValueError):
            return np.array([cell.replace(",", ".") for cell in cells] if mark == "," else cells, float)
        return None

    def read(self, cell: str, dimension: Dimension | None = None, clock: ClockForm | None = None) -> Quantity | None:
        """The cell's number, or None if it holds none. Raises `ValueError` if it could be either of two."""
        text = cell.translate(_LOOK_ALIKES).strip().removeprefix("'")
        text = text[2:-1] if text.startswith('="') and text.endswith('"') else text
        if len(text) > LONGEST_NUMERAL:
            return None
        if dimension == "time" and re.fullmatch(r":[0-5]\d", text):  # seconds, as Avaya's reports write them
            text = f"0:00{text}"
        elif clock == "mm:ss" and re.fullmatch(r"\d+\.[0-5]\d", text) and not isinstance(cell, Stored):
            text = text.replace(".", ":")
        if (time := _CLOCK.fullmatch(text)) and (time[3] or not time[4] or clock == "mm:ss"):
            return _duration(time, clock, isinstance(cell, HoursAndMinutes))
        notation = Notation({".": True}) if isinstance(cell, Stored) else self
        top, rest = notation._leading(text)
        if top is not None and rest.startswith("/"):
            bottom, after = notation._leading(rest[1:].lstrip())
            if bottom is not None:
                if not bottom.number:
                    return None
                top, rest = Quantity(top.number / bottom.number, None, top.settled or bottom.settled), after
                if dimension == "rate" and (per := find_unit(rest)) and per.dimension == "time":  # as in 75/30 min
                    return top._replace(unit=Unit("rate", per.name))
        if top is None or not rest:
            return top
        unit = None if re.match(r"[\d.,]", rest) else find_unit(rest)
        if not unit and dimension == "time" and (parts := _PARTS.fullmatch(text)):
            return _in_seconds(*parts.groups("0"))
        return top._replace(unit=unit) if unit else None

    def _leading(self, text: str) -> tuple[Quantity | None, str]:
        """The number that the text starts with, and the rest of it."""
        if not (found := _NUMERAL.match(text)):
            return None, text
        sign, digits, exponent = found.groups("")
        mark = "." if _WITH_POINT.fullmatch(digits) else "," if _WITH_COMMA.fullmatch(digits) else None
        settled = False
        if either := _EITHER.fullmatch(digits):
            if not exponent and either[1] not in self.decimal:
                raise ValueError(
                    f"it could be {digits.replace(',', '.')} or {digits.replace(either[1], '')}, and the "
                    f"other cells do not settle it; add --decimal {'.,'.replace(either[1], '')} for the second, or "
                    f"--decimal {either[1]} for the first (in a spec or in Python, decimal)"
                )
            settled = not (exponent or self.decimal[either[1]])
            mark = ".,".replace(either[1], "") if settled else either[1]
        if mark is None:
            return None, text
        if self.declared and mark in digits and not self.decimal[mark]:
            raise ValueError(f"its decimal mark is {mark!r}, and the other was declared; correct the cell or --decimal")
        plain = re.sub(rf"[^\d{mark}]", "", digits).replace(",", ".")
        rest = text[found.end() :].lstrip()
        return Quantity(Fraction(sign + plain + exponent), None, settled and not self.declared), rest


def two_ways(cells: Sequence[str]) -> dict[int, str]:
    """By index, the numerals such as `1.042` that may group their thousands. None may if another cell has a mark."""
    found = {}
    for index, cell in enumerate(cells if re.search(r"\d[.,．，]\d{3}", "\n".join(cells)) else ()):
        if either := _STARTS_EITHER.match(cell.translate(_LOOK_ALIKES)):
            found[index] = either[1]
        elif "." in cell or "," in cell:
            return {}
    return found


def _shows(only: re.Pattern[str], mark: str, text: str) -> bool:
    other = ".,".replace(mark, "")
    possible = mark in text or re.search(rf"[{other}]\d{{3}}[{other}]", text)
    return bool(possible and only.search(text))


def _duration(time: re.Match[str], form: ClockForm | None, shown_short: bool) -> Quantity:
    first, second, third, fraction = time.groups("")
    fraction = fraction.replace(",", ".")
    if form == "mm:ss" and third == "00" and not fraction:
        if shown_short or int(first) >= 24:  # Excel took what was typed for hours and minutes
            third = ""
        elif int(first):
            raise ValueError(f"the header says mm:ss, and this has hours; write {first}:{second}, or mend the header")
    if third:
        return _in_seconds(first, second, third + fraction)
    if form is None:
        raise TwoWaysError(
            f"it could be hours and minutes or minutes and seconds; write {time[0]}:00 or 0:{time[0]:0>5}"
        )
    return _in_seconds("0", first, second + fraction) if form == "mm:ss" else _in_seconds(first, second, "0")


def _in_seconds(hours: str, minutes: str, seconds: str) -> Quantity:
    return Quantity(3600 * int(hours) + 60 * int(minutes) + Fraction(seconds), Unit("time", "second"))
