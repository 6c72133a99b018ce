"""What a user may say about how to read a table: by flags, by a spec's keys, or to `read_points`."""

import datetime
import functools
import math
import numbers
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction

from qjax.io.errors import brief
from qjax.io.read.headings import plain_name
from qjax.io.read.numerals import Notation
from qjax.io.read.units import find_length, length_of, read_time_unit, seconds_in


@dataclass(frozen=True)
class TableOptions:
    """The arguments of `read_points`, checked. The two lengths of time are named as a `Unit` names them."""

    time_unit: str | None = None
    interval: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    sheet: str | None = None
    decimal: str | None = None
    where: Mapping[str, list[str]] = field(default_factory=dict)  # for some headers, the values whose rows are kept
    unit_is_assumed: bool = False  # whether the time unit is a default, which the user has not chosen

    @classmethod
    def checked(
        cls,
        time_unit: object = None,
        interval: object = None,
        columns: object = None,
        sheet: object = None,
        decimal: object = None,
        where: object = None,
    ) -> "TableOptions":
        unit, columns = read_time_unit(time_unit), {} if columns is None else columns
        if not isinstance(columns, Mapping) or not all(isinstance(x, str) for pair in columns.items() for x in pair):
            raise ValueError(f'columns gives each header a name, as "Anrufe" to "calls"; it cannot be {brief(columns)}')
        if not isinstance(sheet, str | None):
            raise ValueError(f"sheet must be the name of a sheet, not {brief(sheet)}")
        if not isinstance(decimal, str | None) or decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", not {brief(decimal)}')
        length = None if interval is None else _read_interval(interval, unit)
        return cls(unit, length, dict(columns), sheet, decimal, _read_where(where or {}))

    def name_of(self, header: str) -> str | None:
        """The one that the user has given to this header, in any case or spacing."""
        return self._names.get(plain_name(header) or header)

    @functools.cached_property
    def _names(self) -> dict[str, str]:
        return {plain_name(header) or header: name for header, name in self.columns.items()}


def how_to_give(flag: str, value: str) -> str:
    """An option as each way of reading a table spells it."""
    return f'--{flag} {shlex.quote(value)} (in a spec or in Python, {flag} = "{value}")'


def how_to_map(header: str, name: str) -> str:
    return f'--column "{header}={name}"'


def _read_where(given: object) -> dict[str, list[str]]:
    """From a value or a list of them for each header, or from `HEADER=VALUE` or a list of those."""
    where: dict[str, list[str]] = {}
    for entry in given.items() if isinstance(given, Mapping) else given if isinstance(given, list) else [given]:
        pair = entry.split("=", 1) if isinstance(entry, str) else entry
        if not (isinstance(pair, list | tuple) and len(pair) == 2 and isinstance(pair[0], str) and pair[0].strip()):
            raise ValueError(f'where gives a header and a value, as in "Queue=Sales"; it cannot be {brief(entry)}')
        values = pair[1] if isinstance(pair[1], list | tuple | set) else [pair[1]]
        where.setdefault(pair[0].strip(), []).extend(map(str, values))
    return where


def _read_interval(given: object, time_unit: str | None) -> str:
    """From text such as `30min` or `0:30:00`, a duration, or a number in the time unit."""
    seconds, text = Fraction(0), str(given).strip()
    if isinstance(given, datetime.timedelta):
        seconds = Fraction(str(given.total_seconds()))
    elif length := find_length(text.lower()):
        return length
    elif isinstance(given, str | datetime.time) or (isinstance(given, numbers.Real) and math.isfinite(given)):
        quantity = Notation({".": True}).read(text, "time", clock="hh:mm")
        if quantity and quantity.unit is None and quantity.number > 0:
            if time_unit is None:
                raise ValueError(f"the interval {text} has no unit; write it as in {text}min")
            seconds = quantity.number * seconds_in(time_unit)
        elif quantity and quantity.unit and quantity.unit.dimension == "time":
            seconds = quantity.number * seconds_in(quantity.unit.name)
    if not 1e-9 < seconds < 1e15:
        raise ValueError(f"the interval must be a length of time above 0, such as 30min, not {brief(given)}")
    return length_of(seconds)
