"""Units of time, and what a table's own units come to in the one that the user chose."""

import re
from fractions import Fraction
from typing import Literal, NamedTuple

from qjax.core.names import unknown

SECONDS: dict[str, Fraction | int] = {
    "ms": Fraction(1, 1000),
    "second": 1,
    "minute": 60,
    "hour": 3600,
    "day": 86_400,
    "week": 604_800,
}
LONGEST_RATE = 40  # characters; longer text is prose, and would be slow to match

_SHORT = {"ms": "msec millisecond", "second": "s sec", "minute": "min", "hour": "h hr", "day": "d", "week": "wk"}
_SPELLINGS = {
    spelling + plural: name
    for name, others in _SHORT.items()
    for spelling in [name, *others.split()]
    for plural in (("",) if len(spelling) == 1 or spelling == "ms" else ("", "s"))
}
_RATE = re.compile(r"(?:1|[^\W\d]*) ?(?:/|\bper\b) ?(\w+)|(\w+?) ?(?:\^?[-−]1|⁻¹)")
_MULTIPLE = re.compile(r"(k|m|mio|dozen|hundred|thousand|million|billion|percent|pct)s?\b")  # as in thousands/hour

# Lengths that have a name of their own. A year is the Julian one, and a month is a twelfth of it.
_NAMED_LENGTHS = {
    "millis": "ms",
    "(?:us|µs|μs|usec|micro|microsecond)s?": "0.001 ms",
    "ns|nanos|nanoseconds?": "0.000001 ms",
    "half(?: an)?[ -]?hour": "30 min",
    "quarter(?: of an)?[ -]?hour": "15 min",
    "fortnights?": "2 weeks",
    "months?": "30.4375 days",
    "(?:year|yr|annum)s?": "365.25 days",
}
_UNEQUAL = re.compile("month|year|yr|annum", re.IGNORECASE)  # too vague a unit for results
_NAMED_RATES = {"[rqt]ps|hz": "second", "[rq]pm": "minute", "[rc]ph|hourly": "hour", "daily": "day", "weekly": "week"}
_LENGTH = re.compile(r"(\d{1,9}(?:\.\d{1,9})?)?[ -]?([^\W\d][^\d]*?)(?: (?:interval|period|slot))?")
_PER = re.compile(r"(?:1|[^\W\d]*) ?(?:/|\b(?:per|each|every)(?![^\W\d])) ?(.+)")

Dimension = Literal["time", "rate", "share"]


class Unit(NamedTuple):
    """A length of time, a number per such a length, or a percentage. The name is as in `hour` or `30 minutes`."""

    dimension: Dimension
    name: str

    def __str__(self) -> str:
        if self.dimension == "time":
            return f"in {_plural(self.name)}" if self.name in SECONDS else f"in units of {self.name}"
        return f"per {self.name}" if self.dimension == "rate" else "in percent"

    def factor(self, time_unit: str | None) -> Fraction:
        """What to multiply a number in this unit by."""
        if self.dimension == "share":
            return Fraction(1, 100)
        if time_unit is None:
            name = _SPELLINGS[self.name.split()[-1]]
            raise ValueError(
                f"it is {self}, and no time unit is given for the results; "
                f'add --time-unit {name} (in a spec or in Python, time_unit = "{name}")'
            )
        ratio = seconds_in(self.name) / seconds_in(time_unit)
        return ratio if self.dimension == "time" else 1 / ratio


PER_INTERVAL = Unit("rate", "interval")  # of counts, until the length of an interval is known


def _plural(name: str) -> str:
    return name if name == "ms" else f"{name}s"


def seconds_in(length: str) -> Fraction:
    """Of a length as a `Unit` names it."""
    count, _, name = length.rpartition(" ")
    return Fraction(count or 1) * SECONDS[_SPELLINGS[name]]


def length_of(seconds: Fraction) -> str:
    """The name of a length of time, in the largest unit that it is a whole number of."""
    name = next((name for name in reversed(SECONDS) if seconds % SECONDS[name] == 0), "ms")
    return _multiple(repr(float(seconds / SECONDS[name])).removesuffix(".0"), name)


def _multiple(count: str, name: str) -> str:
    return name if Fraction(count) == 1 else f"{count} {_plural(name)}"


def read_time_unit(text: object) -> str | None:
    """The full name of a unit of time, from any of its spellings."""
    if text is None:
        return None
    if (length := find_length(str(text).lower())) is None or _UNEQUAL.search(str(text)):
        raise ValueError(unknown("time unit", text, SECONDS))
    return length


def find_length(text: str) -> str | None:
    """The length of time that text in lower case names, such as `min`, `30min`, `15-minute interval` or `year`."""
    if len(text) > LONGEST_RATE or not (found := _LENGTH.fullmatch(text)) or not Fraction(count := found[1] or "1"):
        return None
    if name := _SPELLINGS.get("min" if found[1] and found[2] == "m" else found[2]):
        return _multiple(count, name)
    named = next((find_length(x) for words, x in _NAMED_LENGTHS.items() if re.fullmatch(words, found[2])), None)
    return length_of(Fraction(count) * seconds_in(named)) if named and found[1] else named


def find_simple_unit(text: str) -> Unit | None:
    """The unit that the text names, if it is one of `SECONDS` or a percentage: `min`, `calls/hour`, `per day`, `%`."""
    text = " ".join(re.sub(r"[_()\[\],.]", " ", text.lower()).split()).removeprefix("in ")
    if text in ("%", "percent", "per cent", "pct"):
        return Unit("share", "%")
    if text in _SPELLINGS:
        return Unit("time", _SPELLINGS[text])
    found = _RATE.fullmatch(text) if len(text) < LONGEST_RATE and not _MULTIPLE.match(text) else None
    name = _SPELLINGS.get(found[1] or found[2]) if found else None
    return Unit("rate", name) if name else None


def find_unit(text: str) -> Unit | None:
    """The unit that the text names: a simple one, or such as `calls/30 min`, `per interval`, `rps` or `months`."""
    if unit := find_simple_unit(text):
        return unit
    text = " ".join(re.sub(r"[_()\[\]]|[.,](?!\d)", " ", text.lower()).split()).removeprefix("in ")
    if len(text) > LONGEST_RATE or any(map(_MULTIPLE.match, text.split())):
        return None
    if name := next((name for words, name in _NAMED_RATES.items() if re.fullmatch(words, text)), None):
        return Unit("rate", name)
    if not (per := _PER.fullmatch(text)):
        return Unit("time", length) if (length := find_length(text)) else None
    if per[1] in ("interval", "period", "slot"):
        return PER_INTERVAL
    return Unit("rate", length) if (length := find_length(per[1])) else None
