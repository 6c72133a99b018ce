"""From a range of a design's points to their results."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from qjax.backend.arrays import on_numpy
from qjax.backend.devices import Hardware, find_hardware
from qjax.backend.engines import Engine, by_engine
from qjax.backend.shapes import Floats, Integers
from qjax.backend.tiles import DIRECT_TILE
from qjax.core.batches import Batched, kind_of
from qjax.core.kinds import Count, Padded, bound_for
from qjax.core.lanes import prepared, split
from qjax.core.model import Model, refreshed
from qjax.core.status import Status
from qjax.sweeping.axes import IMPOSSIBLE
from qjax.sweeping.design import Design, Key
from qjax.sweeping.task import Task, TileTask
from qjax.sweeping.validity import Fault, screened

Results = dict[str, NDArray[np.generic]]  # by name, the points on the last axis
Layout = dict[str, tuple[tuple[int, ...], np.dtype[np.generic]]]  # by name, the shape for one point and the dtype
T = TypeVar("T")


def bytes_per_point(layout: Layout) -> int:
    return sum(math.prod(shape) * dtype.itemsize for shape, dtype in layout.values())


class _Variant(NamedTuple):
    """The model in one structure, its task, and the source of each column: a value, or the path of an axis."""

    template: Model
    task: TileTask
    sources: list[str | Floats]


@dataclass(frozen=True, eq=False)
class Plan:
    """A task to do at every point of a design. `compute` may be called from several threads at once.

    Attributes:
        at_once: the most points that it will be asked for in one call, which bounds the batch on a GPU.
        engine: `"auto"` until `by_its_engine` has settled which.
        compiling: a context in which each compile takes place.
    """

    queue: Model
    design: Design
    task: Task
    tol: Floats
    at_once: int
    engine: Engine = "compiled"
    hardware: Hardware = field(default_factory=lambda: find_hardware())
    compiling: Callable[[], AbstractContextManager[object]] = contextlib.nullcontext
    _variants: dict[Key, _Variant | None] = field(default_factory=dict)
    _faults: dict[Key, Fault] = field(default_factory=dict)
    _compiled: dict[Key, Batched] = field(default_factory=dict)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def over(self, part: Design) -> "Plan":
        """The plan for a part of the design. It shares what has been compiled."""
        return replace(self, design=part)

    def __reduce__(self) -> tuple[type["Plan"], tuple[object, ...]]:
        """Another process finds its own hardware, and compiles for itself."""
        return Plan, (self.queue, self.design, self.task, self.tol, self.at_once, self.engine)

    @functools.cached_property
    def layout(self) -> Layout:
        """What `compute` gives: the task's results, and the values of parameters that are drawn at random."""
        variables, real = self.task.variables(self.queue), self.tol.dtype
        layout: Layout = {name: (x.shape, real) for name, x in variables.items()}
        layout |= {"status": ((), np.dtype(np.int8)), "error": ((), real)}
        return layout | {axis.path: ((), axis.labels.dtype) for axis in self.design.drawn}

    @property
    def most_points(self) -> int:
        """In one call of `compute`."""
        return DIRECT_TILE if self.engine == "direct" else self.hardware.most_points

    @property
    def threads(self) -> int:
        """The direct engine spends its time in short calls of NumPy, which threads would only take turns at."""
        return 1 if self.engine == "direct" else self.hardware.threads

    def by_its_engine(self, run: Callable[["Plan"], T]) -> T:
        """`run` of this plan with a definite engine. Under "auto" a direct run may be dropped for a compiled one."""
        variants = [] if self.engine == "direct" else self.variants()
        return by_engine(
            self.engine,
            [kind_of(variant.task, variant.template) for variant in variants],
            lambda i: variants[i].task.compile_seconds(variants[i].template),
            direct=lambda: run(replace(self, engine="direct")),
            compiled=lambda: run(replace(self, engine="compiled")),
        )

    def variants(self) -> list[_Variant]:
        """Every valid structure that some point has."""
        variants = [variant for key in self.design.structures() if (variant := self._variant(key))]
        self.require_valid_rules()
        return variants

    def require_valid_rules(self) -> None:
        """Raise the first fault if no structure that has been met is valid."""
        if self.first_fault and not any(self._variants.values()):
            raise self.first_fault.error

    @property
    def first_fault(self) -> Fault | None:
        """In the structures that have been met."""
        return self._faults[min(self._faults)] if self._faults else None

    def fault_at(self, point: int) -> Fault | None:
        [(key, _)] = self.design.groups(point, point + 1)
        return None if self._variant(key) else self._faults.get(key)

    def compute(self, start: int, stop: int, into: Results) -> None:
        """Write the results of at most `most_points` points into arrays of that many."""
        design, into = self.design, dict(into)
        numbers = {
            axis.path: design.pick(axis, axis.numbers, start, stop) for axis in design.axes if axis.numbers is not None
        }
        for axis in design.drawn:
            real = axis.setting is None
            into.pop(axis.path)[:] = numbers[axis.path] if real else design.pick(axis, axis.labels, start, stop)
        for key, points, count in self._batches(start, stop):
            if (variant := self._variant(key)) is None:
                for name, array in into.items():
                    array[..., points] = Status.INVALID if name == "status" else np.nan
                continue
            columns = [numbers[source][points] if isinstance(source, str) else source for source in variant.sources]
            if self.engine == "direct":
                results = self._run_directly(variant, columns, count)
            else:
                results = self._batched(key, variant).run(columns, count)
            for name, array in into.items():
                array[..., points] = results[name]

    def _batches(self, start: int, stop: int) -> Iterator[tuple[Key, slice | Integers, int]]:
        """Points that share a structure and fit one batch: its key, an index to them, and their number."""
        for key, group in self.design.groups(start, stop):
            size = stop - start if group is None else len(group)
            variant = None if self.engine == "direct" else self._variant(key)
            most = self._batched(key, variant).batch.points if variant else size
            for first in range(0, size, most):
                some = slice(first, first + most)
                yield key, some if group is None else group[some], min(most, size - first)

    def _build(self, key: Key) -> _Variant | None:
        chosen = self.design.settings(key)
        scalars = {path: 1.0 for path, value in self.queue._reals().items() if np.ndim(value)}
        queue = refreshed(self.queue._unchecked(scalars)._unchecked(chosen))
        valid, fault = screened(queue, self.task.choices(queue), self.task.fault)
        if fault:
            self._faults[key] = Fault(chosen | fault.settings, fault.error)
        if not valid:
            return None
        queue = queue._unchecked(valid[0])
        values, template = {path: value for path, _, value in queue._walk()}, prepared(queue)
        # Each swept leaf is marked with its path, which then comes out of `split` in that leaf's place.
        marks: dict[str, Any] = {axis.path: axis.path for axis in self.design.axes if axis.numbers is not None}
        marks |= {
            path: Padded(marks[path], bound_for(values[path]))
            for path in marks
            if isinstance(queue.kind_of(path), Count)
        }
        sources: list[Any] = split(template._unchecked(marks))[0]
        return _Variant(template, self.task.for_structure(template), sources)

    def _variant(self, key: Key) -> _Variant | None:
        """None if the points of that structure are invalid."""
        if IMPOSSIBLE in key:
            return None
        if key not in self._variants:
            self._variants[key] = self._build(key)
        return self._variants[key]

    def _batched(self, key: Key, variant: _Variant) -> Batched:
        """One thread compiles it while the others wait, or each would compile it too."""
        if key not in self._compiled:
            with self._lock:
                if key not in self._compiled:
                    template, task, sources = variant
                    options, narrow = task.options(template), self.hardware.narrow_batch()
                    with self.compiling():
                        batched = Batched(task, template, self.tol, options, (1,) * len(sources), narrow)
                        (batched := batched.sized(self.hardware, self.at_once)).compile()
                    self._compiled[key] = batched
        return self._compiled[key]

    def _run_directly(self, variant: _Variant, given: list[Floats], count: int) -> Results:
        with on_numpy():
            columns = [np.full(count, values, self.tol.dtype).astype(float, copy=False) for values in given]
            tile = split(jax.tree.map(lambda x: x.astype(float), variant.template))[1](columns)  # type: ignore[arg-type]
            return variant.task(tile, self.tol)  # type: ignore[arg-type, return-value]
