"""What a table's column holds, judged by its header."""

import collections
import difflib
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

from qjax.core.distributions.phased_kinds import LawOfPhases
from qjax.core.distributions.times import LawOfTimes
from qjax.core.kinds import Interval, Kind
from qjax.core.late_parameters import unused_names
from qjax.core.model import Model
from qjax.io.read.headings import FULL_WIDTH, LONGEST_HEADER, beginnings, plain_name
from qjax.io.read.numerals import ClockForm
from qjax.io.read.units import PER_INTERVAL, Dimension, Unit, find_simple_unit
from qjax.io.read.values import laws_of, mean_times
from qjax.models.multi_server.queue import MultiServer

NEAR = 0.8  # the likeness, by difflib's measure, at which a header may be a slip for a parameter's name

_TIMES_OF_A_LAW = "mean", "value", "low", "high"
_CLOCK = re.compile(r"\W*(hh?:mm:ss)\W*", re.IGNORECASE)


@dataclass(frozen=True)
class Field:
    """A parameter as a column gives it.

    Attributes:
        reciprocal: whether the column holds the mean time, and the parameter is the rate.
        optional: whether the parameter may be None.
        dimension: of the column's numbers, if it is known.
        unit: the one that the header states.
        clock: how the header says that a time such as 3:30 is meant.
    """

    path: str
    kind: Kind
    reciprocal: bool = False
    optional: bool = False
    dimension: Dimension | None = None
    unit: Unit | None = None
    clock: ClockForm | None = None

    @property
    def is_unbounded(self) -> bool:
        """Whether it can be a rate or a time. A real number that cannot pass 1 is a probability."""
        return isinstance(self.kind, Interval) and self.kind.high > 1

    def fits(self, unit: Unit) -> bool:
        """Whether the column's numbers can be in this unit."""
        if not isinstance(self.kind, Interval):
            return False
        if unit.dimension == "share":
            return self.dimension is None
        return self.is_unbounded and self.dimension in (None, unit.dimension)

    def require_fit(self, unit: Unit) -> None:
        if not self.fits(unit):
            what = "a mean time" if self.reciprocal else self.path
            hint = {"rate": "a rate is as in per hour", "time": "a time is as in minutes"}.get(self.dimension or "")
            raise ValueError(f"{what} cannot be {unit}; {hint or 'remove the unit'}")

    def factor_for(self, unit: Unit, time_unit: str | None) -> Fraction:
        """For one number that has a unit of its own. Where time has no unit, 5% is just 0.05, even as a rate."""
        plain = isinstance(self.kind, Interval) and not self.unit and not (time_unit and self.is_unbounded)
        if unit.dimension != "share" or not plain:
            self.require_fit(unit)
        if unit == PER_INTERVAL:
            raise ValueError("say how long the interval is, as in 75 per 30 min")
        return unit.factor(time_unit)


class Vocabulary:
    """The headers that name a model's parameters. A late one counts only if the queue has it, or it is `given`.

    So `Patience` is the mean of an exponential time, unless a law of patience has been named.
    """

    def __init__(self, model: Model | type[Model], given: Collection[str] = ()) -> None:
        cls = type(model) if isinstance(model, Model) else model
        unused = set(unused_names(model)) - {path.partition(".")[0] for path in given}
        self.fields = {field.path: field for field in fields_of(model) if field.path.partition(".")[0] not in unused}
        self.mean_times = mean_times(cls)
        self.defaulted = {name for name, parameter in cls.parameters.items() if not parameter.required}
        # A table that has always carried a column of this name beside a capacity must go on doing so.
        loose = {"waiting_room"} if issubclass(cls, MultiServer) else set()
        in_full = {path: field for path, field in self.fields.items() if path not in loose}
        self._measures = {plain_name(name) for name in model.measures}
        words = {
            plain_name(mean + name.removeprefix("mean_")): replace(self.fields[rate], reciprocal=True, dimension="time")
            for name, rate in self.mean_times.items()
            for mean in ("mean", "average", "avg", "")
            if mean or name != "mean_arrival_time"  # which is more often the time of day
        }
        for path, field in in_full.items():
            words |= {plain_name(name): field for name in _other_names(field)}
            words[plain_name(path)] = field
        self._words = {name: field for name, field in words.items() if name not in self._measures}
        self._words |= {plain_name(path): field for path, field in in_full.items()}

        symbols = [
            (x, name) for name, p in cls.parameters.items() for x in {plain_name(p.symbol), _spelt_out(p.symbol)}
        ]
        uses = collections.Counter(symbol for symbol, _ in symbols)
        self._symbols = {symbol: self.fields[name] for symbol, name in symbols if symbol and uses[symbol] == 1}
        self._stems = [(_spelt_out(p.symbol.partition("_")[0]), name) for name, p in cls.parameters.items()]

    def recognises(self, header: str) -> bool:
        try:
            return self.field(header) is not None
        except ValueError:
            return True

    def is_measure(self, header: str) -> bool:
        return plain_name(header) in self._measures and plain_name(header) not in self._words

    def field(self, header: str) -> Field | None:
        """The parameter that a header names, if any. It may end with a unit, or with the parameter's other name."""
        header = header.translate(FULL_WIDTH)
        if self.is_measure(header):
            return None
        for field, rest in named_beginnings(header, self.named):
            for aside in re.findall(r"\([^/]*?\)|\[[^/]*?\]", rest):
                rest = rest.replace(aside, "") if not find_simple_unit(aside) and self.named(aside) == field else rest
            if unit := find_simple_unit(rest):
                field.require_fit(unit)
                return replace(field, unit=unit)
            if not (plain_name(rest) or "/" in rest or "%" in rest) or self.named(rest) == field:
                return field
            if _CLOCK.fullmatch(rest) and field.dimension == "time":
                return field
        return None

    def near_miss(self, header: str, taken: Collection[str] = ()) -> str | None:
        """A parameter that has no column, and that a header which names none was probably meant for."""
        plain = plain_name(header)
        if not plain or plain in self._measures or plain.startswith("note") or len(header) > LONGEST_HEADER:
            return None
        meant = [
            field.path
            for field, rest in named_beginnings(header, self.named)
            if len(plain_name(header.removesuffix(rest))) > 2 or rest.lstrip().startswith(("(", "[", "/"))
        ]
        names = {name: field for name, field in (self._symbols | self._words).items() if len(name) > 3}
        bare = plain_name(re.split(r"[(\[/]", header)[0])
        meant += [names[name].path for name in difflib.get_close_matches(bare, names, 1, NEAR)]
        meant += [path for stem, path in self._stems if stem and stem == _spelt_out(bare)]
        return next((path for path in meant if path not in taken), None)

    def named(self, text: str) -> Field | None:
        """The parameter of which the whole text is a name or the symbol."""
        return self._words.get(plain_name(text)) or self._symbols.get(plain_name(text))


def named_beginnings(header: str, named: Callable[[str], Field | None]) -> Iterator[tuple[Field, str]]:
    """Each parameter whose name the header begins with, the longest name first, and the rest of the header."""
    for name, rest in beginnings(header):
        if not re.search("[/%]", name) and (field := named(name)):
            yield field, rest


def fields_of(model: Model | type[Model]) -> Iterator[Field]:
    """For a class, the numbers inside every law that a parameter could hold; for a queue, inside the one it does."""
    for name, parameter in model.parameters.items():
        yield Field(name, parameter.kind, optional=parameter.default is None, dimension=_dimension(name))
        laws = list(laws_of(parameter.kind).values())
        for law in [getattr(model, name)] if laws and isinstance(model, Model) else laws:
            for inner, declared in law.parameters.items() if law is not None else ():
                timed = isinstance(parameter.kind, LawOfTimes | LawOfPhases) and inner in _TIMES_OF_A_LAW
                dimension: Dimension | None = "time" if timed else "rate" if inner == "rate" else None
                if not declared.kind.rank:
                    yield Field(f"{name}.{inner}", declared.kind, dimension=dimension)


def _dimension(name: str) -> Dimension | None:
    return "rate" if name.endswith("_rate") else "time" if name.endswith(("_time", "_wait")) else None


def _other_names(field: Field) -> list[str]:
    law, _, inner = field.path.partition(".")
    if inner == "mean":
        return [f"{mean} {law} {noun}" for mean in ("mean", "average", "avg") for noun in ("", "time", "size")]
    if inner == "value":
        return [f"{law} time"] if field.dimension == "time" else []
    if field.path.endswith("_prob"):
        return [f"{field.path}ability"]
    return [f"{mean} {field.path}" for mean in ("mean", "average", "avg")] if field.dimension else []


def _spelt_out(symbol: str) -> str:
    """With each Greek letter's name in its place."""
    spelt = ""
    for letter in plain_name(symbol):
        name = unicodedata.name(letter, "")
        spelt += name.split()[-1] if name.startswith("GREEK") else letter
    return spelt.lower().replace("lamda", "lambda")
