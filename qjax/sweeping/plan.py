"""From a range of a design's points to their results."""

import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qjax.core.kinds import Count, Padded, bound_for
from qjax.core.lanes import prepared, split
from qjax.core.model import Model
from qjax.core.status import Status
from qjax.numerics.tiles import tile_width
from qjax.sweeping.axes import IMPOSSIBLE
from qjax.sweeping.design import Design
from qjax.sweeping.kernel import CHUNK, run_chunk
from qjax.sweeping.task import Task

Results = dict[str, NDArray[Any]]  # by name, the points on the last axis


class _Variant(NamedTuple):
    """The model in one structure, and where each of its columns comes from: a fixed value, or the path of an axis."""

    template: Model
    sources: list[Any]


class Plan:
    """A task to do at every point of a design. `compute` may be called from several threads at once."""

    def __init__(self, queue: Model, design: Design, task: Task, tol: NDArray[Any]) -> None:
        self.design, self.task, self.tol = design, task, tol
        self._queue = queue.unchecked({path: 1.0 for path, value in queue.reals().items() if np.ndim(value)})
        self._structural = [axis for axis in design.axes if axis.setting is not None]
        self._variants: dict[tuple[int, ...], _Variant] = {}
        self._compiling = threading.Lock()

    def layout(self) -> dict[str, tuple[tuple[int, ...], np.dtype[Any]]]:
        """The shape for one point, and the dtype, of each result."""
        first = tuple(0 if axis.settings else IMPOSSIBLE for axis in self._structural)
        template, sources = self._build(first)
        columns = np.empty((len(sources), CHUNK), self.tol.dtype)
        shapes = run_chunk.eval_shape(self.task, template, columns, 0, self.tol)
        return {name: (x.shape[:-1], x.dtype) for name, x in shapes.items()}

    def compute(self, start: int, stop: int, into: Results) -> None:
        """Write the results of at most `CHUNK` points into arrays of that many."""
        numbers = {
            axis.path: self.design.pick(axis, axis.numbers, start, stop)
            for axis in self.design.axes
            if axis.numbers is not None
        }
        for key, points, count in self._groups(start, stop):
            if IMPOSSIBLE in key:
                for name, array in into.items():
                    array[..., points] = Status.INVALID if name == "status" else np.nan
                continue
            results = self._run(self._variant(key), {path: x[points] for path, x in numbers.items()}, count)
            for name, array in into.items():
                array[..., points] = np.asarray(results[name])[..., :count]

    def _groups(self, start: int, stop: int) -> Iterator[tuple[tuple[int, ...], Any, int]]:
        """The points that share a structure: its key, an index to them, and their number."""
        if not self._structural:
            yield (), slice(None), stop - start
            return
        keys = np.stack([self.design.pick(axis, np.asarray(axis.setting), start, stop) for axis in self._structural])
        order = np.lexsort(keys)
        for points in np.split(order, np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1):
            yield tuple(keys[:, points[0]].tolist()), points, len(points)

    def _build(self, key: tuple[int, ...]) -> _Variant:
        chosen = {axis.path: axis.settings[i] for axis, i in zip(self._structural, key, strict=True) if i != IMPOSSIBLE}
        queue = self._queue.unchecked(chosen)
        values, template = {path: value for path, _, value in queue.walk()}, prepared(queue)
        marks: dict[str, Any] = {axis.path: axis.path for axis in self.design.axes if axis.numbers is not None}
        marks |= {
            path: Padded(marks[path], bound_for(values[path]))
            for path in marks
            if isinstance(queue.kind_of(path), Count)
        }
        return _Variant(template, split(template.unchecked(marks))[0])

    def _variant(self, key: tuple[int, ...]) -> _Variant:
        """The variant, compiled. One thread does that while the others wait, or each would compile it too."""
        if key not in self._variants:
            with self._compiling:
                if key not in self._variants:
                    variant = self._build(key)
                    self._run(
                        variant, {source: np.empty(0) for source in variant.sources if isinstance(source, str)}, 0
                    )
                    self._variants[key] = variant
        return self._variants[key]

    def _run(self, variant: _Variant, numbers: Results, count: int) -> Any:
        columns = np.empty((len(variant.sources), CHUNK), self.tol.dtype)
        with np.errstate(over="ignore"):
            for column, source in zip(columns, variant.sources, strict=True):
                column[:count] = numbers[source] if isinstance(source, str) else source
        columns[:, count : count + tile_width(CHUNK)] = np.nan
        return run_chunk(self.task, variant.template, columns, count, self.tol)
