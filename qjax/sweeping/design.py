"""Where a sweep's points are: on a grid, or in rows. Either way they are numbered, and made only on demand."""

import abc
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qjax.core.model import Model
from qjax.core.names import ArgumentError
from qjax.sweeping.axes import Axis, read_axis


@dataclass(frozen=True)
class Design(abc.ABC):
    """A sweep's points."""

    axes: tuple[Axis, ...]

    @property
    @abc.abstractmethod
    def sizes(self) -> dict[str, int]:
        """The result's dimensions."""

    @property
    @abc.abstractmethod
    def coords(self) -> dict[str, Any]:
        """The result's coordinates."""

    @abc.abstractmethod
    def pick(self, axis: Axis, values: NDArray[Any], start: int, stop: int) -> NDArray[Any]:
        """Of `values`, which run along `axis`, the one at each point from `start` to `stop`."""

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())


class Grid(Design):
    """Every combination of the axes' values, the last axis changing fastest."""

    @property
    def sizes(self) -> dict[str, int]:
        return {axis.path: len(axis) for axis in self.axes}

    @property
    def coords(self) -> dict[str, Any]:
        return {axis.path: (axis.path, axis.labels.copy()) for axis in self.axes}

    def pick(self, axis: Axis, values: NDArray[Any], start: int, stop: int) -> NDArray[Any]:
        run = math.prod(list(self.sizes.values())[list(self.sizes).index(axis.path) + 1 :])
        first, last = start // run, (stop - 1) // run
        picked = values[np.arange(first, last + 1) % len(values)]
        if run == 1:
            return picked
        return picked.repeat(np.diff(np.clip(np.arange(first, last + 2) * run, start, stop)).astype(int))


@dataclass(frozen=True)
class Rows(Design):
    """One point for each position along the axes, which are equally long."""

    index: NDArray[Any] | None = None

    @property
    def sizes(self) -> dict[str, int]:
        return {"point": len(self.axes[0])}

    @property
    def coords(self) -> dict[str, Any]:
        columns = {axis.path: ("point", axis.labels.copy()) for axis in self.axes}
        return columns | {"point": pd.RangeIndex(self.size) if self.index is None else self.index}

    def pick(self, axis: Axis, values: NDArray[Any], start: int, stop: int) -> NDArray[Any]:
        return values[start:stop]


def read_design(queue: Model, grid: Any, points: Any) -> Design:
    """The design that `sweep`'s arguments describe."""
    if (grid is None) == (points is None):
        raise ArgumentError("give either a grid, {name: values}, or points={name: column}")
    table = grid if points is None else points
    if not (isinstance(table, Mapping) or (isinstance(table, pd.DataFrame) and grid is None)):
        raise ArgumentError(
            f"a grid is a dict of lists, and points= is a dict of columns or a DataFrame; got {type(table).__name__}"
        )
    axes = tuple(read_axis(queue, str(path), values, strict=points is None) for path, values in table.items())

    paths = [axis.path for axis in axes]
    for path in paths:
        if paths.count(path) > 1:
            raise ValueError(f"{path} is given twice")
        if "." in path and (law := path.partition(".")[0]) in paths:
            raise ValueError(f"sweep either {law} or {path}, not both")
    for path, value in queue.reals().items():
        if np.ndim(value) and not {path, path.partition(".")[0]} & set(paths):
            raise ValueError(f"{path} is an array on the queue; give its values in the grid or points instead")

    if points is None:
        return Grid(axes)
    if len({len(axis) for axis in axes}) != 1:
        lengths = ", ".join(f"{axis.path} has {len(axis):,}" for axis in axes)
        raise ValueError(f"points= needs one or more columns of the same length; {lengths or 'it has none'}")
    return Rows(axes, points.index.to_numpy() if isinstance(points, pd.DataFrame) else None)
