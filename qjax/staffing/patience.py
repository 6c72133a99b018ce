"""The law of patience in each interval of a day."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qjax.backend.arrays import on_numpy, xp
from qjax.backend.shapes import Flags, Floats, Integers
from qjax.core.distributions.times import TimeLaw
from qjax.core.lanes import prepared, split
from qjax.models.multi_server.queue import MultiServer
from qjax.sweeping.axes import IMPOSSIBLE
from qjax.sweeping.design import Design


class Patiences(NamedTuple):
    """One law, with those of its numbers that vary by interval in columns."""

    law: TimeLaw
    columns: dict[str, Floats]

    def rows(self, index: Flags | Integers | slice) -> "Patiences":
        return Patiences(self.law, {name: column[index] for name, column in self.columns.items()})

    def prepared(self) -> TimeLaw:
        return prepared(self.law._unchecked(self.columns))


def by_patience(queue: MultiServer, design: Design) -> Iterator[tuple[Flags, Patiences | None]]:
    """For each law, or for none, the intervals that have it and in which it is in range. The columns have every row."""
    axes = [axis for axis in design.axes if axis.path.partition(".")[0] == "patience"]
    columns = {axis.path.partition(".")[2]: axis.numbers for axis in axes if axis.numbers is not None}
    listed = [axis for axis in axes if axis.setting is not None]
    choices = np.array([axis.setting for axis in listed], int).reshape(len(listed), design.size).T
    for choice in np.unique(choices[(choices != IMPOSSIBLE).all(axis=1)], axis=0):
        variant = queue._unchecked({axis.path: axis.settings[k] for axis, k in zip(listed, choice, strict=True)})
        rows, patiences = (choices == choice).all(axis=1), Patiences(variant.patience, columns)
        yield (rows & _in_range(patiences), patiences) if variant._has_patience() else (rows, None)


def _in_range(patiences: Patiences) -> Flags:
    leaves, tile = split(law := patiences.prepared())
    with on_numpy():
        lanes = tile([xp.reshape(x, -1) for x in np.broadcast_arrays(*leaves)])
        each = [law.kind_of(name).holds(column) for name, column in patiences.columns.items()]
        return np.logical_and.reduce(np.broadcast_arrays(np.isfinite(lanes.roundings()), *each))
