"""The axes in a spec's `[grid]`."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qjax.core.kinds import Choice, Count, Interval, Kind, as_numbers
from qjax.core.model import Model
from qjax.core.names import require_known
from qjax.io.errors import brief
from qjax.io.mean_times import reciprocals
from qjax.io.parameters import holds_law, is_number, read_value

_SPACINGS: dict[str, Any] = {"linear": np.linspace, "log": np.geomspace}
_RANGE_FORM = "{ start = 1, stop = 2, num = 11 }"


@dataclass(frozen=True)
class Range:
    """Evenly spaced values, both ends included. They are made on demand, so that too many can be refused first."""

    start: float
    stop: float
    num: int
    scale: str
    whole: bool
    reciprocal: bool = False  # whether the ends are mean times, and the values their rates

    def __len__(self) -> int:
        return self.num

    def values(self) -> NDArray[Any]:
        values = _SPACINGS[self.scale](self.start, self.stop, self.num)
        if not self.whole:
            return reciprocals(values) if self.reciprocal else values
        if (between := values[~np.isclose(values, values.round(), rtol=1e-12, atol=0)]).size:
            raise ValueError(f"this range gives {between[0]:.12g}, which is not whole; change num, or list the values")
        return values.round()


GridAxis = Range | list[Any]


def by_path(model: type[Model], table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """The entries of a grid. TOML reads an unquoted `batch.mean` as a table inside `batch`; this joins it again."""
    for name, value in table.items():
        if holds_law(model, name) and isinstance(value, dict):
            yield from ((f"{name}.{field}", inner) for field, inner in value.items())
        else:
            yield name, value


def read_axis(path: str, kind: Kind, given: Any) -> GridAxis:
    """The values of one axis. A number out of range is kept: its points will be `INVALID`."""
    numeric = isinstance(kind, Interval | Count)
    if numeric and isinstance(given, dict):
        return _read_range(given, whole=isinstance(kind, Count))
    if not (isinstance(given, list) and given):
        wanted = f"numbers, or a range such as {_RANGE_FORM}" if numeric else "laws"
        wanted = "options" if isinstance(kind, Choice) else wanted
        raise ValueError(f"give a list of {wanted}, not {brief(given)}; a fixed value goes in [parameters]")
    if not numeric:
        return [read_value(path, kind, value) for value in given]
    for value in given:
        if not is_number(value) or as_numbers(value) is None:
            raise ValueError(f"every value must be a number, and {brief(value)} is not")
    return given


def as_rates(times: GridAxis) -> GridAxis:
    """The axis of a rate, from that of its mean time."""
    return replace(times, reciprocal=True) if isinstance(times, Range) else reciprocals(as_numbers(times)).tolist()


def _read_range(table: Mapping[str, Any], whole: bool) -> Range:
    for key in table:
        require_known("key of a range,", key, ["start", "stop", "num", "scale"])
    if missing := [key for key in ("start", "stop", "num") if key not in table]:
        raise ValueError(f"the range needs {' and '.join(missing)}, as in {_RANGE_FORM}")
    require_known("scale", scale := table.get("scale", "linear"), _SPACINGS)
    start, stop = _read_end("start", table["start"], scale), _read_end("stop", table["stop"], scale)
    if not (is_number(num := table["num"]) and 1 <= num <= 1e18 and num % 1 == 0):
        raise ValueError(f"num must be a whole number from 1 to 1e18, not {brief(num)}")
    return Range(start, stop, int(num), scale, whole)


def _read_end(key: str, value: Any, scale: str) -> float:
    if not is_number(value) or as_numbers(value) is None or not math.isfinite(value):
        raise ValueError(f"{key} must be a finite number, not {brief(value)}")
    if scale == "log" and value <= 0:
        raise ValueError(f'{key} must be above 0 with scale = "log", not {brief(value)}')
    return float(value)
