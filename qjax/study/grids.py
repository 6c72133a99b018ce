"""The points of a study: a spec's `[grid]`, its `[sample]`, or a table of scenarios."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from qjax.backend.shapes import Floats
from qjax.core.kinds import Choice, Count, Interval, Kind, as_numbers
from qjax.core.model import Model
from qjax.core.names import require_known
from qjax.io.errors import at, brief, tell
from qjax.io.read.values import holds_law, is_number, mean_times, read_value, reciprocals
from qjax.study.keys import Key, check_keys

if TYPE_CHECKING:
    from qjax.sweeping.samples import Sample

_SPACINGS: dict[str, Callable[[float, float, int], Floats]] = {"linear": np.linspace, "log": np.geomspace}
_RANGE_FORM = "{ start = 1, stop = 2, num = 11 }"
_RANGE_KEYS = {
    "start": Key("start = 1", required=True),
    "stop": Key("stop = 2", required=True),
    "num": Key("num = 11", required=True),
    "scale": Key('scale = "log"'),
}
_SAMPLE_KEYS = {
    "design": Key('design = "sobol"', required=True),
    "size": Key("size = 1024", required=True),
    "seed": Key("seed = 0"),
    "ranges": Key("ranges = { arrival_rate = [1, 2] }", (dict,), required=True),
}

DESIGNS = {"sobol": "Sobol", "latin_hypercube": "LatinHypercube"}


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

    def values(self) -> Floats:
        values = _SPACINGS[self.scale](self.start, self.stop, self.num)
        if not self.whole:
            return reciprocals(values) if self.reciprocal else values
        if (between := values[~np.isclose(values, values.round(), rtol=1e-12, atol=0)]).size:
            raise ValueError(f"this range gives {between[0]:.12g}, which is not whole; change num, or list the values")
        return values.round()


GridAxis = Range | list[object]


def by_path(model: type[Model], table: Mapping[str, object]) -> Iterator[tuple[str, object]]:
    """The entries of a grid. TOML reads an unquoted `batch.mean` as a table inside `batch`; this joins it again."""
    for name, value in table.items():
        if holds_law(model, name) and isinstance(value, dict):
            yield from ((f"{name}.{field}", inner) for field, inner in value.items())
        else:
            yield name, value


def read_axis(path: str, kind: Kind, given: object) -> GridAxis:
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


def _read_range(table: Mapping[str, object], whole: bool) -> Range:
    check_keys(table, _RANGE_KEYS, "the range")
    require_known("scale", scale := table.get("scale", "linear"), _SPACINGS)
    scale = str(scale)
    start, stop = _read_end("start", table["start"], scale), _read_end("stop", table["stop"], scale)
    if not (is_number(num := table["num"]) and 1 <= num <= 1e18 and num % 1 == 0):
        raise ValueError(f"num must be a whole number from 1 to 1e18, not {brief(num)}")
    return Range(start, stop, int(num), scale, whole)


def _read_end(key: str, value: object, scale: str) -> float:
    if not is_number(value) or as_numbers(value) is None or not math.isfinite(value):
        raise ValueError(f"{key} must be a finite number, not {brief(value)}")
    if scale == "log" and value <= 0:
        raise ValueError(f'{key} must be above 0 with scale = "log", not {brief(value)}')
    return float(value)


def read_varied(model: type[Model], table: Mapping[str, object], constants: Collection[str] = ()) -> dict[str, Any]:
    """The entries of a grid, of a sample's ranges or of an optimisation's bounds, by path."""
    varied: dict[str, Any] = {}
    for path, values in by_path(model, table):
        name, _, inner = path.partition(".")
        if path not in mean_times(model) and path not in constants:
            require_known(f"{model.__name__} parameter", name, model.parameters)
        if path in varied:
            raise ValueError(f"{path} is given twice; remove one")
        if inner == "law":
            raise ValueError(f"{path} cannot be swept; set it in [parameters], or give {name} a list of laws")
        varied[path] = values
    return varied


def read_grid(queue: Model, entries: Mapping[str, object], rates: Mapping[str, str]) -> dict[str, GridAxis]:
    """The axes. One of a mean time becomes that of its rate, as `rates` names it."""
    grid = {}
    for name, values in entries.items():
        with at(f"grid.{name}"):
            axis = read_axis(name, queue.kind_of(path := rates.get(name, name)), values)
        grid[path] = as_rates(axis) if name in rates else axis
        if name in rates:
            tell(f"The values of {name} are read as {path}, which is 1 over each.")
    return grid


def ranges_of(table: Mapping[str, Any]) -> dict[str, object]:
    """A sample's table of ranges, once the keys beside it are known to be right."""
    check_keys(table, _SAMPLE_KEYS)
    return table["ranges"]


def read_sample(queue: Model, table: Mapping[str, Any], ranges: Mapping[str, Any]) -> "Sample":
    """The sample, with `ranges` by path."""
    from qjax.sweeping import samples  # it brings in pandas

    for path, given in ranges.items():
        with at(f"sample.ranges.{path}"):
            samples.read_range(queue, path, given)
            if not all(map(is_number, given[:2])):
                raise ValueError(f"both ends must be numbers, not {brief(given)}")
    with at("sample"):
        require_known("design", table["design"], DESIGNS)
        return getattr(samples, DESIGNS[table["design"]])(ranges, table["size"], table.get("seed", 0))
