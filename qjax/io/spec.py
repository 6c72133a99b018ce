"""A spec: a study of one model, read from TOML."""

import math
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import qjax
from qjax.core.model import Model, tolerance
from qjax.core.names import require_known
from qjax.io.catalogue import BUILT_IN, find_model
from qjax.io.errors import at, brief
from qjax.io.grids import GridAxis, Range, by_path, read_axis
from qjax.io.parameters import build_queue
from qjax.io.samples import ranges_of, read_sample
from qjax.io.text import parse_toml, read_text
from qjax.sweeping.measuring import Measuring
from qjax.sweeping.memory import require_memory

if TYPE_CHECKING:
    import xarray as xr

    from qjax.sweeping.samples import Sample

LARGEST_SPEC = 16 * 2**20  # bytes

# Each key's TOML types, and an example for messages.
_KEYS: dict[str, tuple[tuple[type, ...], str]] = {
    "model": ((str,), 'model = "ImpatientVacation"'),
    "title": ((str,), 'title = "My study"'),
    "measures": ((list,), 'measures = ["mean_in_system"]'),
    "gradients": ((list,), 'gradients = ["arrival_rate"]'),
    "method": ((str,), 'method = "name"'),
    "tol": ((int, float), "tol = 1e-8"),
    "parameters": ((dict,), "a table headed [parameters]"),
    "grid": ((dict,), "a table headed [grid]"),
    "sample": ((dict,), "a table headed [sample]"),
}


@dataclass(frozen=True)
class Spec:
    """A queue, and what to ask of it. With no grid and no sample it is one point."""

    queue: Model
    grid: Mapping[str, GridAxis] = field(default_factory=dict)
    measures: list[str] | None = None
    gradients: list[str] | None = None
    method: str | None = None
    tol: float | None = None
    title: str | None = None
    sample: "Sample | None" = None

    def run(self, store: Path | None = None, client: Any = None, overwrite: bool = False) -> "xr.Dataset":
        """Solve every point. The arguments are those of `qjax.sweep`."""
        with at("grid"):
            self._require_memory(for_results=store is None)
        grid = {}
        for path, axis in self.grid.items():
            with at(f"grid.{path}"):
                grid[path] = axis.values() if isinstance(axis, Range) else axis
        results = qjax.sweep(
            self.queue,
            None if self.sample else grid,
            points=self.sample,
            measures=self.measures,
            gradients=self.gradients,
            method=self.method,
            tol=self.tol,
            store=store,
            client=client,
            overwrite=overwrite,
        )
        return results.assign_attrs(title=self.title) if self.title else results

    def _require_memory(self, for_results: bool) -> None:
        """A sweep checks this too, but only once its axes exist, and a range alone may not fit."""
        lengths = [len(axis) for axis in self.grid.values()]
        if not for_results:
            require_memory(sum(lengths), 8 * 4, " along one axis, since even with a store the axes are kept in memory")
            return
        points = math.prod(lengths)
        results = len(self.measures or self.queue.measures) * (1 + len(self.gradients or ())) + 1
        copies_of_axes = 4 * sum(lengths) // points
        require_memory(points, 8 * (results + copies_of_axes))


def read_spec(path: Path) -> Spec:
    """The spec in a file, or an `InputError` that names the file, the key and the fix."""
    with at(path):
        return _from_table(parse_toml(read_text(path, LARGEST_SPEC)))


def _from_table(table: dict[str, Any]) -> Spec:
    _check_keys(table)
    with at("model"):
        model = find_model(table["model"])
    queue, grid, sample = _read_queue_and_points(model, table)
    asked = {key: table.get(key) for key in ("measures", "gradients", "method", "tol", "title")}
    spec = Spec(queue, grid, **asked, sample=sample)
    with at("method"):
        method = queue.choose_method(spec.method)
    with at("measures"):
        Measuring.checked(queue, method, spec.measures, None)
    with at("gradients"):
        Measuring.checked(queue, method, None, spec.gradients)
    tolerance(spec.tol)
    if any(unicodedata.category(character) == "Cc" for character in spec.title or ""):
        raise ValueError("title must be one line of plain text; remove its line breaks and control characters")
    return spec


def _check_keys(table: dict[str, Any]) -> None:
    for key, value in table.items():
        if any(key in model.parameters for model in BUILT_IN.values()):
            raise ValueError(f"{key} is a parameter; move it under [parameters] or [grid]")
        require_known("key", key, _KEYS)
        types, example = _KEYS[key]
        if type(value) not in types or (isinstance(value, list) and not all(isinstance(x, str) for x in value)):
            raise ValueError(f"{key} cannot be {brief(value)}; write it as {example}")
        if isinstance(value, dict) and (strays := [inner for inner in value if inner in _KEYS]):
            raise ValueError(f"{strays[0]} is inside [{key}]; move it above the first table")
    if "model" not in table:
        raise ValueError(f'model is missing; add model = "NAME" at the top, with one of: {", ".join(BUILT_IN)}')


def _read_queue_and_points(model: type[Model], table: dict[str, Any]) -> tuple[Model, dict[str, GridAxis], Any]:
    """The queue, its grid, and its sample or None."""
    fixed, sampled = table.get("parameters", {}), "sample" in table
    if sampled and "grid" in table:
        raise ValueError("there is both a [grid] and a [sample]; remove one")
    with at(heading := "sample" if sampled else "grid"):
        varied = _read_varied(model, fixed, ranges_of(table["sample"]) if sampled else table.get("grid", {}), heading)
    with at("parameters"):
        queue = build_queue(model, fixed, varied)
    if sampled:
        return queue, {}, read_sample(queue, table["sample"], varied)
    grid = {}
    for path, values in varied.items():
        with at(f"grid.{path}"):
            grid[path] = read_axis(path, queue.kind_of(path), values)
    return queue, grid, None


def _read_varied(model: type[Model], fixed: dict[str, Any], table: dict[str, Any], heading: str) -> dict[str, Any]:
    """The entries of a grid, or the ranges of a sample, by path."""
    varied: dict[str, Any] = {}
    for path, values in by_path(model, table):
        name, _, inner = path.partition(".")
        require_known(f"{model.__name__} parameter", name, model.parameters)
        if path in varied:
            raise ValueError(f"{path} is given twice; remove one")
        if path in fixed:
            raise ValueError(f"{path} is in both [parameters] and [{heading}]; remove it from one")
        if inner == "law":
            raise ValueError(f"{path} cannot be swept; set it in [parameters], or give {name} a list of laws")
        varied[path] = values
    for path in (*varied, *fixed):
        if "." in path and (name := path.partition(".")[0]) in varied:
            raise ValueError(f"{path} cannot be given while {name} is on the {heading}; remove one of them")
    return varied
