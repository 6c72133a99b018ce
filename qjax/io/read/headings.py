"""A header as whole words and a unit."""

import functools
import re
import unicodedata
from typing import NamedTuple

from qjax.io.read.numerals import ClockForm, find_clock
from qjax.io.read.units import Unit, find_unit, seconds_in

LONGEST_HEADER = 120  # characters; a longer one names nothing

_MEAN = "(?:avg|average|mean)?"  # where a header runs its words together
_WORD = re.compile(r"[^\W_]+")
FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}  # as East Asian keyboards type them


class Heading(NamedTuple):
    """`AvgHandleTime (min)` is the words `avg handle time`, in minutes."""

    words: str
    unit: Unit | None = None
    clock: ClockForm | None = None
    tail: str = ""  # the text that gives the unit or the clock

    def has(self, words: str) -> bool:
        """Whether the pattern matches some whole words."""
        return re.search(rf"\b(?:{words})\b", self.words) is not None

    @property
    def is_of_a_stay(self) -> bool:
        return self.has(rf"{_MEAN}a?los|(?:lengthof)?stays?|treatments?|consultations?")

    @property
    def is_of_handling(self) -> bool:
        return self.has(rf"{_MEAN}(?:aht|handl|talk)\w*|acd time")

    @property
    def is_of_a_call(self) -> bool:
        """Such a time never runs to hours. Goods and cases have a handling time too."""
        return self.has(rf"{_MEAN}(?:aht|handle|answer|call|talk)\w*|hold|wrap\w*|acw|acd time")

    def two_parts(self, unit: Unit | None) -> ClockForm | None:
        """How a time such as 3:30 is meant, if that is clear."""
        if unit and seconds_in(unit.name) >= seconds_in("hour"):
            return "hh:mm"
        return "mm:ss" if self.is_of_a_call else None


@functools.lru_cache(4096)  # more headers than a table can have
def heading(header: str) -> Heading:
    for name, tail in reversed(beginnings(text := spaced(header))):
        if is_unit(tail) and not name.lower().endswith(" of"):  # as in Time of day
            return Heading(in_words(name), find_unit(tail), find_clock(tail), tail)
    return Heading(in_words(text))


def beginnings(header: str) -> list[tuple[str, str]]:
    """Each way to cut it after a word into a name and the rest, the longest name first."""
    ends = [word.end() for word in _WORD.finditer(header)] if len(header) <= LONGEST_HEADER else []
    return [(header[:end], header[end:]) for end in reversed(ends)]


def is_unit(cell: str) -> bool:
    return bool(find_unit(cell) or find_clock(cell))


def spaced(header: str) -> str:
    """With the words of `CallsPer30Min` and `AHTSeconds` apart."""
    return re.sub(r"(?<=[a-z])(?=[A-Z\d])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", header.translate(FULL_WIDTH))


def in_words(text: str) -> str:
    return " ".join(_WORD.findall(text.casefold()))


def plain_name(text: str) -> str:
    """Only the letters and digits, in one case and one form."""
    return "".join(_WORD.findall(unicodedata.normalize("NFKC", text).casefold()))
