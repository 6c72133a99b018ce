"""Logs as servers write them, turned into rows under a header: JSON Lines, W3C's format, and nginx's or Apache's."""

import json
import re
from collections.abc import Iterable, Iterator

from qjax.io.errors import InputError, brief
from qjax.io.read.numerals import Stored

Record = tuple[int, dict[str, str]]  # the number of a line, and its fields by name

_COMMENT = "(?:#|//|```)"
_QUOTED = r'"(?:[^"\\]|\\.)*+"'
_ACCESS = re.compile(
    r"(?:\S+ )?(?P<remote_addr>\S+) \S+ (?P<remote_user>\S+) \[(?P<time_local>\d\d/\w{3}/\d{4}:[^\]]++)\] "
    r'"(?P<method>[^\s"]*+) ?(?P<path>[^\s"?]*+)\??(?P<query>[^\s"]*+)(?:[^"\\]|\\.)*+" '
    r"(?P<status>\d{3}) (?P<bytes>\S+)"
    rf"(?: {_QUOTED} {_QUOTED})?(?P<request_time>.*)"
)
# What follows the usual fields: a time by name, or else nginx's first with three decimals, or else Apache's one number.
_REQUEST_TIMES = r'\b(?:rt|request_time)[=:] ?"?([\d.]+)', r'\s"?(\d+\.\d{3})"?(?!\S)', r"^ (\d+)\s*$"


def records_in(text: str) -> Iterator[Record] | None:
    """None if the text is in none of these formats."""
    if re.match(rf'\s*+(\[\s*+|(?:{_COMMENT}.*+\s*+)*+)\{{\s*+"', text):
        return _json(text)
    if re.match(r"\s*+(?:#(?!Fields:).*+\n)*+#Fields:", text):
        return _w3c(text)
    return _access(text) if _ACCESS.match(text.lstrip()) else None


def _lines(text: str) -> Iterable[tuple[int, str]]:
    return ((number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip())


def _json(text: str) -> Iterator[Record]:
    """An object on each line, or one list of objects."""
    decoder = json.JSONDecoder(parse_float=Stored, parse_int=Stored, parse_constant=str)
    is_list = text.lstrip().startswith("[")
    for number, line in [(1, text)] if is_list else (x for x in _lines(text) if not re.match(_COMMENT, x[1])):
        try:
            found = decoder.decode(line)
            yield from ((n, dict(_flat(x))) for n, x in enumerate(found if is_list else [found], number))
        except (ValueError, RecursionError, AttributeError) as error:
            number += getattr(error, "lineno", 1) - 1
            raise InputError(f"line {number}: it is not a whole JSON object; mend or remove it") from error


def _flat(record: dict[str, object], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value if isinstance(value, str) else "" if value is None else json.dumps(value)


def _w3c(text: str) -> Iterator[Record]:
    """The standard has time-taken in seconds, with a point. IIS writes whole milliseconds."""
    names: list[str] = []
    for number, line in _lines(text):
        if line.startswith("#Fields:"):
            names = line.split()[1:]
        elif not line.startswith("#"):
            cells = line.split("\t") if "\t" in line else re.findall(rf"{_QUOTED}|\S+", line)
            if len(cells) != len(names):
                raise InputError(f"line {number}: it has {len(cells)} fields, and #Fields names {len(names)}; mend it")
            record = dict(zip(names, cells, strict=True))
            if (taken := record.get("time-taken", "-")) != "-":
                record["time-taken"] += " s" if "." in taken else " ms"
            yield number, record


def _access(text: str) -> Iterator[Record]:
    for number, line in _lines(text):
        if not (found := _ACCESS.fullmatch(line)):
            raise InputError(f"line {number}: {brief(line)} is not a line of an access log; mend or remove it")
        record = found.groupdict()
        rest = record.pop("request_time")
        if taken := next(filter(None, (re.search(pattern, rest) for pattern in _REQUEST_TIMES)), None):
            record["request_time"] = taken[1] + (" s" if "." in taken[1] else "")
        yield number, record
