"""Dates and times of day, as tables and logs write them."""

import contextlib
import datetime
import re
from collections.abc import Collection
from typing import NamedTuple

HOUR, DAY = 3600, 86_400  # seconds
LONGEST_TIME = 60  # characters, of a date and two times of day
LONGEST_DATED_SPAN = 3600  # seconds; after a date, a longer one such as 9:00-05:00 is a time and its zone

WEEKDAY = r"(mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:days?)?\.?"
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]

_HALF = r"(?: ?([ap])\.?m\.?)?"
_CLOCK = rf"([01]?\d|2[0-4])(?:[:h]([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?|(?=(?:[ –-]+\d\d?)? ?[ap]\.?m)){_HALF}"
_ZONE = r"(?: ?(?:z|utc|gmt|[a-z]{1,2}[sde]t))?(?: ?([+-])(\d\d)(?::?(\d\d))?)?(?: utc)?"
_DATE = r"(\d{1,4}[-/.]\d\d?[-/.]\d{1,4})"
_SPAN = re.compile(rf"(?:[^\W\d]+,? )?(?:{_DATE},? )?{_CLOCK}(?: ?(?:-|–|to) ?{_CLOCK})?")
_DATED = re.compile(rf"(?:[^\W\d]+,? )?{_DATE}(?:(?:[t:]|,? (?:@ |at |- )?){_CLOCK}{_ZONE})?")
_NAMED_MONTH = re.compile(rf"\b(?:(\d\d?)[ /-])?({'|'.join(MONTHS)})[a-z]*\.?(?(1)| (\d\d?)),?[ /-](\d{{4}}|\d\d)\b")
_DATE_ORDERS = (0, 1, 2), (2, 1, 0), (2, 0, 1)  # where the year, the month and the day stand


class Stamp(NamedTuple):
    """What a cell says. Its date is left as text, since only the whole column can tell the day from the month."""

    clock: float  # seconds into the day, or along a numbered column
    date: str = ""
    zone: int = 0  # seconds ahead of UTC
    length: float | None = None  # in seconds, if the cell gives the end too

    @property
    def is_date(self) -> bool:
        return bool(self.date) and not self.clock


def read_stamp(cell: str) -> Stamp | None:
    if len(text := " ".join(cell.lower().split()).strip("'[]")) > LONGEST_TIME:
        return None
    text = _NAMED_MONTH.sub(_in_figures, text)
    if (span := _SPAN.fullmatch(text)) and not span[6]:
        return Stamp(_seconds(*span.groups("")[1:5]), span[1] or "")
    if span:
        start, end = _seconds(*span.groups("")[1:5]), _seconds(*span.groups("")[5:])
        if span[9] and not span[5]:  # as in 1:00-1:30 PM
            start = (end - (end - start) % (DAY // 2)) % DAY
        if not span[1] or (not span[4] and 0 < (end - start) % DAY <= LONGEST_DATED_SPAN):
            return Stamp(start, span[1] or "", length=(end - start) % DAY)
    if dated := _DATED.fullmatch(text):
        date, *clock, sign, hours, minutes = dated.groups("")
        return Stamp(_seconds(*clock), date, int(f"{sign}1") * (3600 * int(hours or 0) + 60 * int(minutes or 0)))
    return None


def calendars(dates: Collection[str]) -> list[dict[str, int]]:
    """The number of each date, in each order of day, month and year in which all of them exist."""
    found = []
    for order in _DATE_ORDERS if any(dates) else _DATE_ORDERS[:1]:
        with contextlib.suppress(ValueError):
            found.append({date: _day(date, order) if date else 0 for date in dates})
    if found or not any("." in date for date in dates):
        return found
    slashed = calendars([date.replace(".", "/") for date in dates])  # the month comes first only if it must
    return [{date: days[date.replace(".", "/")] for date in dates} for days in slashed]


def _in_figures(date: re.Match[str]) -> str:
    """`11 mar 2024` or `march 11, 24` as `2024-3-11`."""
    return f"{date[4] if len(date[4]) == 4 else '20' + date[4]}-{MONTHS.index(date[2]) + 1}-{date[1] or date[3]}"


def _seconds(hours: str, minutes: str, seconds: str, half: str) -> float:
    hour = int(hours) % 12 + 12 * (half == "p") if half else int(hours or 0)
    return 3600 * hour + 60 * int(minutes or 0) + float(seconds.replace(",", ".") or 0)


def _day(date: str, order: tuple[int, int, int]) -> int:
    parts = re.split(r"[-/.]", date)
    year, month, day = (int(parts[n]) for n in order)
    if (len(parts[0]) == 4) != (order[0] == 0) or ("." in date and order[1] == 0):
        raise ValueError(f"{date} is not in that order")
    return datetime.date(year if year > 99 else 2000 + year, month, day).toordinal()
