"""Values on a command line and in a spec that are written as cells are: `20s`, `100/1800`, `150/hour`, `80%`."""

import datetime
import functools
import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from qjax.core.kinds import Count, Interval
from qjax.core.model import Model
from qjax.io.errors import InputError, brief, tell
from qjax.io.read.headers import Field, Vocabulary, fields_of
from qjax.io.read.headings import heading, plain_name
from qjax.io.read.meanings import name_for
from qjax.io.read.numerals import Notation
from qjax.io.read.trade_words import TradeWords
from qjax.io.read.units import PER_INTERVAL, Unit
from qjax.io.read.values import mean_times

_ENDS = "start", "stop"  # the keys of a range that are in its parameter's unit


@dataclass
class TypedValues:
    """Turns such text into numbers in the time unit, and leaves all else for its reader to judge.

    Attributes:
        used: whether any value has been turned into a number.
    """

    model: type[Model]
    time_unit: str | None
    used: bool = False

    def read(self, values: Mapping[str, object]) -> dict[str, Any]:
        """The values by name, each of which may be a list, a range or a law."""
        return {name: self._each(self._number, name, value) for name, value in values.items()}

    def durations(self, name: str, given: object) -> object:
        """A list or a range of times that are no parameter's."""
        number = functools.partial(self._number, name, Field(name, Interval(0), dimension="time"))
        if isinstance(given, dict):
            return {key: number(x) if key in _ENDS else x for key, x in given.items()}
        return list(map(number, given)) if isinstance(given, list) else given

    def constants(self, values: Mapping[str, object]) -> dict[str, object]:
        """Numbers that are no parameter's, and may have any unit."""
        return {name: self._number(name, Field(name, Interval(-math.inf)), x) for name, x in values.items()}

    def all_have_units(self, values: Mapping[str, object]) -> bool:
        """Whether there are values that may be rates or times, and each of them has a unit."""
        united = []

        def look(path: str, gives: Field, value: object) -> None:
            if gives.is_unbounded and not path.endswith((".shape", ".scv")):
                united.append(bool(re.search(r"\d\D*[:a-df-z]", str(value), re.IGNORECASE)))

        for name, value in values.items():
            self._each(look, name, value)
        return bool(united) and all(united)

    @functools.cached_property
    def _fields(self) -> dict[str, Field]:
        fields = {field.path: field for field in fields_of(self.model)}
        times = mean_times(self.model).items()
        return fields | {name: replace(fields[rate], reciprocal=True, dimension="time") for name, rate in times}

    def _each(self, change: Callable[[str, Field, object], object], path: str, value: object) -> object:
        """The value, with a change made to each number of a parameter in it."""
        if isinstance(value, dict):
            return {key: self._each(change, path if key in _ENDS else f"{path}.{key}", x) for key, x in value.items()}
        gives = Field(path, Interval(0), dimension="time") if path.endswith(".samples") else self._fields.get(path)
        if gives is None or not isinstance(gives.kind, Interval | Count):
            return value
        return [change(path, gives, x) for x in value] if isinstance(value, list) else change(path, gives, value)

    def _number(self, path: str, gives: Field, value: object) -> object:
        if not isinstance(value, str | datetime.time) or "," in str(value):  # TOML reads 00:03:30 as a time of day
            return value
        try:
            quantity = Notation({".": True}).read(text := str(value), gives.dimension)
            if quantity is None or (quantity.unit is None and "/" not in text):
                return value
            unit = quantity.unit
            number = float(quantity.number * (gives.factor_for(unit, self.time_unit) if unit else 1))
        except OverflowError:
            return value
        except ValueError as error:
            raise InputError(f"{path} = {brief(str(value))}: {error}") from error
        self.used = True
        if unit and unit.dimension != "share" and unit.name != self.time_unit:
            tell(f"{path} = {text} is read as {number:.10g}, {Unit(unit.dimension, str(self.time_unit))}.")
        return number


def in_own_words(model: type[Model], values: Mapping[str, object], kept: Collection[str] = ()) -> dict[str, object]:
    """With a name such as `aht` or `agents` replaced by the model's own, unless that is given too or it is `kept`."""
    vocabulary = Vocabulary(model, [name for name, value in values.items() if _is_of_a_law(value)])
    known, renamed = set(map(plain_name, [*vocabulary.fields, *vocabulary.mean_times, *kept])), dict[str, object]()
    for name, value in values.items():
        field = None if plain_name(name) in known or "." in name else TradeWords(vocabulary).field(name)
        if field and field.unit == PER_INTERVAL:
            field = _as_a_rate(name, field, value)
        if field and not (field.unit or field.clock) and (own := name_for(field)) not in {*values, *renamed}:
            value = _as_minutes_and_seconds(value) if heading(name).two_parts(None) == "mm:ss" else value
            tell(f"{name} is read as {own}.")
            name = own
        renamed[name] = value
    return renamed


def _is_of_a_law(value: object) -> bool:
    """Whether it is a law, some of a law's numbers or a list of laws, and not a number, a list of them or a range."""
    return any(
        isinstance(x, dict) and x.keys().isdisjoint(_ENDS) for x in (value if isinstance(value, list) else [value])
    )


def _as_a_rate(name: str, count: Field, value: object) -> Field:
    """A count is a rate once its value says for how long, as in `calls=260/30min`."""
    ends = [value.get(key) for key in _ENDS] if isinstance(value, dict) else value
    for number in ends if isinstance(ends, list) else [ends]:
        if not re.search(r"(/|per).*[a-z]", str(number), re.IGNORECASE):
            raise ValueError(f"{name} is a count; say in what time they come, as in {number}/30min or {number}/hour")
    return replace(count, unit=None)


def _as_minutes_and_seconds(value: object) -> object:
    """An AHT of 3:30 is read as it is in a table."""
    if isinstance(value, list):
        return list(map(_as_minutes_and_seconds, value))
    return f"0:{value:0>5}" if isinstance(value, str) and re.fullmatch(r"[0-5]?\d:[0-5]\d", value) else value
