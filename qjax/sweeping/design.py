"""Where a sweep's points are: on a grid, in rows or in a sample. They are numbered, and made only on demand."""

import abc
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qjax.backend.shapes import Integers
from qjax.core.distributions.clocks import are_stage_counts, whole_shapes
from qjax.core.kinds import as_numbers
from qjax.core.model import Model
from qjax.core.names import ArgumentError
from qjax.sweeping.axes import IMPOSSIBLE, Axis, Column, read_axis
from qjax.sweeping.blocks import Region
from qjax.sweeping.samples import Sample, UnitPoints, read_range
from qjax.sweeping.validity import Settings

CARRIED = "qjax_carried"  # in a DataFrame's attrs: the columns that are no parameters, and pass into the results
REASON = "reason"  # the carried column that says why a row is INVALID
SEARCHED_AT_ONCE = 2**20  # points, for their structures

Key = tuple[int, ...]  # a structure: for each axis that can change it, an index into its settings
Item = TypeVar("Item", bound=np.generic)


@dataclass(frozen=True)
class Design(abc.ABC):
    """A sweep's points.

    Attributes:
        index: the user's names for them, if they have any.
        levels: if those names are tuples, from an index of several levels, each level's name and values.
        table: if they come from a table that has other columns beside the axes, all its columns in order.
    """

    axes: tuple[Axis, ...]
    index: Column | None = field(default=None, kw_only=True)
    levels: tuple[tuple[str, Column], ...] = field(default=(), kw_only=True)
    table: dict[str, Column] = field(default_factory=dict, kw_only=True)

    def require_none_of(self, paths: Iterable[str], fate: str) -> None:
        """Raise if it sweeps one of these parameters, or a whole law that holds one."""
        swept = {axis.path for axis in self.axes}
        for path in paths:
            if swept & {path, path.partition(".")[0]}:
                raise ValueError(f"{path} cannot be both swept and {fate}")

    @property
    @abc.abstractmethod
    def sizes(self) -> dict[str, int]:
        """The result's dimensions."""

    @property
    @abc.abstractmethod
    def coords(self) -> dict[str, object]:
        """The result's coordinates, but for those that are `drawn`. They may share memory with the user's arrays."""

    @abc.abstractmethod
    def pick(self, axis: Axis, values: NDArray[Item], start: int, stop: int) -> NDArray[Item]:
        """Of `values`, which run along `axis`, the one at each point from `start` to `stop`."""

    @abc.abstractmethod
    def part(self, region: Region) -> "Design":
        """The points in a slice of each dimension, as a design that holds no more than they need."""

    @property
    def drawn(self) -> tuple[Axis, ...]:
        """The axes whose values are made along with the results."""
        return ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def _structural(self) -> list[Axis]:
        return [axis for axis in self.axes if axis.setting is not None]

    def settings(self, key: Key) -> Settings:
        return {axis.path: axis.settings[i] for axis, i in zip(self._structural, key, strict=True)}

    def structures(self) -> list[Key]:
        """Every structure that some point has."""
        counts, size = [len(axis.settings) for axis in self._structural], self.size
        if len(counts) <= 1 or (math.prod(counts) <= size and not isinstance(self, Scenarios)):
            return list(itertools.product(*map(range, counts)))
        stretches = (
            self.groups(start, min(start + SEARCHED_AT_ONCE, size)) for start in range(0, size, SEARCHED_AT_ONCE)
        )
        return sorted({key for groups in stretches for key, _ in groups if IMPOSSIBLE not in key})

    def all_settings(self) -> Iterator[Settings]:
        """Those of each structure. The points are not searched until the first is asked for."""
        yield from map(self.settings, self.structures())

    def groups(self, start: int, stop: int) -> Iterator[tuple[Key, Integers | None]]:
        """Each structure's key, and the points that have it, or None if all do."""
        if not self._structural:
            yield (), None
            return
        keys = np.stack([self.pick(axis, np.asarray(axis.setting), start, stop) for axis in self._structural])
        order = np.lexsort(keys)
        changes = np.diff(keys[:, order]).any(axis=0)
        for points in np.split(order, np.flatnonzero(changes) + 1):
            yield tuple(keys[:, points[0]].tolist()), points


class Grid(Design):
    """Every combination of the axes' values, the last axis changing fastest."""

    @property
    def sizes(self) -> dict[str, int]:
        return {axis.path: len(axis) for axis in self.axes}

    @property
    def coords(self) -> dict[str, object]:
        return {axis.path: (axis.path, axis.labels) for axis in self.axes}

    def pick(self, axis: Axis, values: NDArray[Item], start: int, stop: int) -> NDArray[Item]:
        dimension = list(self.sizes).index(axis.path)
        run = math.prod(self.shape[dimension + 1 :])  # of consecutive points that share a value
        first, last = start // run, (stop - 1) // run
        head = values[first % len(values) :][: last + 1 - first]
        cycles, rest = divmod(last + 1 - first - len(head), len(values))
        picked = np.concatenate([head, np.tile(values, cycles), values[:rest]])
        if run == 1:
            return picked
        edges = np.clip(np.arange(first, last + 2) * run, start, stop)
        return picked.repeat(np.diff(edges).astype(int))

    def part(self, region: Region) -> Design:
        return Grid(tuple(axis[side] for axis, side in zip(self.axes, region, strict=True)))


class Scenarios(Design):
    """One point for each position along the axes, which are equally long."""

    @property
    def sizes(self) -> dict[str, int]:
        return {"point": len(self.axes[0])}

    @property
    def coords(self) -> dict[str, object]:
        columns: dict[str, object] = {axis.path: ("point", axis.labels) for axis in self.axes}
        return columns | {"point": pd.RangeIndex(self.size) if self.index is None else self.index}

    def pick(self, axis: Axis, values: NDArray[Item], start: int, stop: int) -> NDArray[Item]:
        return values[start:stop]

    def part(self, region: Region) -> Design:
        return Scenarios(tuple(axis[region[0]] for axis in self.axes))


@dataclass(frozen=True)
class Sampled(Design):
    """The points of a sequence that have these `numbers`, stretched over each axis by its scale (see `read_range`)."""

    scales: tuple[str, ...]
    sequence: UnitPoints
    numbers: range
    description: dict[str, str]

    @classmethod
    def read(cls, queue: Model, sample: Sample) -> "Sampled":
        axes, scales = zip(*(read_range(queue, str(path), x) for path, x in sample.ranges.items()), strict=True)
        description = {"sample": f"{type(sample).__name__} of {sample.size:,} points with seed {sample.seed}"}
        description["sampled ranges"] = ", ".join(f"{axis.path} ({x})" for axis, x in zip(axes, scales, strict=True))
        return cls(axes, scales, sample._unit_points(), range(sample.size), description)

    @property
    def sizes(self) -> dict[str, int]:
        return {"point": len(self.numbers)}

    @property
    def coords(self) -> dict[str, object]:
        return {"point": pd.RangeIndex(self.size)}

    @property
    def drawn(self) -> tuple[Axis, ...]:
        return self.axes

    def pick(self, axis: Axis, values: NDArray[Item], start: int, stop: int) -> NDArray[Item]:
        dimension = [other.path for other in self.axes].index(axis.path)
        unit = self.sequence.coordinate(dimension, self.numbers.start + start, self.numbers.start + stop)
        if self.scales[dimension] == "whole":
            return values.take((unit * len(values)).astype(int), mode="clip")
        if self.scales[dimension] == "log":
            low, high = np.log(values)
            return np.exp(low + (high - low) * unit).clip(*values)
        low, high = values
        return (low + (high - low) * unit).clip(low, high)

    def part(self, region: Region) -> Design:
        return replace(self, numbers=self.numbers[region[0]])


def read_design(queue: Model, grid: object, points: object) -> Design:
    """The design that `sweep`'s arguments describe."""
    if (grid is None) == (points is None):
        raise ArgumentError("give either a grid, {name: values}, or points={name: column}")
    design = Sampled.read(queue, points) if isinstance(points, Sample) else _read_table(queue, grid, points)
    paths = [axis.path for axis in design.axes]
    for path in paths:
        if paths.count(path) > 1:
            raise ValueError(f"{path} is given twice")
        if "." in path and (law := path.partition(".")[0]) in paths:
            raise ValueError(f"sweep either {law} or {path}, not both")
    for path, value in queue._reals().items():
        if np.ndim(value) and not {path, path.partition(".")[0]} & set(paths):
            raise ValueError(f"{path} is an array on the queue; give its values in the grid or points instead")
    return design


def real_paths(queue: Model, grid: object, points: object) -> list[str]:
    """The whole shapes of clocks that `sweep`'s arguments give some value which is no number of stages."""
    table: Any = points.ranges if isinstance(points, Sample) else grid if points is None else points
    paths = [path for path in whole_shapes(queue) if isinstance(table, Mapping | pd.DataFrame) and path in table]
    return [path for path in paths if isinstance(points, Sample) or not are_stage_counts(as_numbers(table[path]))]


def _read_table(queue: Model, grid: object, points: object) -> Design:
    table = grid if points is None else points
    if not (isinstance(table, Mapping) or (isinstance(table, pd.DataFrame) and grid is None)):
        raise ArgumentError(
            "a grid is a dict of lists, and points= is a dict of columns, a DataFrame or a sample; "
            f"got {type(table).__name__}"
        )
    carried = table.attrs.get(CARRIED, ()) if isinstance(table, pd.DataFrame) else ()
    axes = tuple(
        read_axis(queue, str(path), values, strict=points is None)
        for path, values in table.items()
        if path not in carried
    )
    if points is None:
        return Grid(axes)
    if len({len(axis) for axis in axes}) != 1:
        lengths = ", ".join(f"{axis.path} has {len(axis):,}" for axis in axes)
        raise ValueError(f"points= needs one or more columns of the same length; {lengths or 'it has none'}")
    if not isinstance(points, pd.DataFrame):
        return Scenarios(axes)
    columns = {str(name): values.to_numpy() for name, values in points.items()} if carried else {}
    return Scenarios(axes, index=points.index.to_numpy(), levels=_levels_of(points.index), table=columns)


def _levels_of(index: pd.Index) -> tuple[tuple[str, Column], ...]:
    if not isinstance(index, pd.MultiIndex):
        return ()
    names = [f"level_{n}" if name is None else str(name) for n, name in enumerate(index.names)]
    return tuple((name, index.get_level_values(n).to_numpy()) for n, name in enumerate(names))
