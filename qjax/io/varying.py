"""The parameters of a study that vary: on a grid, in a sample, in a table, or to be optimised."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qjax.core.kinds import Count
from qjax.core.model import Model
from qjax.core.names import require_known
from qjax.io.errors import at, tell
from qjax.io.grids import GridAxis, Range, as_rates, by_path, read_axis
from qjax.io.mean_times import mean_times
from qjax.optimize.goal import with_parameters

if TYPE_CHECKING:
    import pandas as pd


def read_varied(model: type[Model], table: Mapping[str, Any], constants: Collection[str] = ()) -> dict[str, Any]:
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


def require_apart(varied: Collection[str], fixed: Collection[str], here: str, there: str) -> None:
    """Raise if a parameter that varies, as `here` says, is set `there` too."""
    for path in varied:
        if path in fixed:
            raise ValueError(f"{path} is in both {there} and {here}; remove it from one")
    for path in (*varied, *fixed):
        if "." in path and (name := path.partition(".")[0]) in varied:
            raise ValueError(f"{path} cannot be given while {name} is in {here}; remove one of them")


def read_grid(queue: Model, entries: Mapping[str, Any], rates: Mapping[str, str]) -> dict[str, GridAxis]:
    """The axes. One of a mean time becomes that of its rate, as `rates` names it."""
    grid = {}
    for name, values in entries.items():
        with at(f"grid.{name}"):
            axis = read_axis(name, queue.kind_of(path := rates.get(name, name)), values)
        grid[path] = as_rates(axis) if name in rates else axis
        if name in rates:
            tell(f"The values of {name} are read as {path}, which is 1 over each.")
    return grid


def anchored(queue: Model, values: Mapping[str, Any]) -> Model:
    """The queue with each integer that varies at its least value: a chain's phases and measures may depend on them."""
    least = {}
    for path, given in values.items():
        if isinstance(kind := queue.kind_of(path), Count) and not kind.padded:
            numbers = np.asarray([given.start, given.stop] if isinstance(given, Range) else given, float)
            numbers = numbers[np.abs(numbers) < 2**53]
            if (possible := numbers[kind.holds(numbers)]).size:
                least[path] = int(possible.min())
    return queue.unchecked(least)


def read_table(
    file: Path, model: type[Model], time_unit: str | None, constants: Collection[str] = ()
) -> tuple["pd.DataFrame", list[str]]:
    """A table of scenarios, and the parameters and constants that it gives."""
    from qjax.io.points import read_points  # it brings in pandas
    from qjax.sweeping.design import CARRIED

    table = read_points(file, with_parameters(model, tuple(constants)) if constants else model, time_unit)
    return table, [name for name in table if name not in table.attrs[CARRIED]]
