"""One swept parameter: its values as the user sees them, and as the kernels do."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qjax.core.kinds import Choice, Count, Interval, as_numbers, bound_for
from qjax.core.model import Model
from qjax.core.names import ArgumentError
from qjax.sweeping.spelling import spelled

IMPOSSIBLE = -1


@dataclass(frozen=True)
class Axis:
    """The values of one parameter.

    Attributes:
        path: the parameter's name, dotted if it is inside a law.
        labels: the values, as the result's coordinate.
        numbers: the values as kernels get them, if the parameter is a leaf there.
        settings: for a parameter that changes the model's structure, one value for each structure.
        setting: each value's index into `settings`, or `IMPOSSIBLE`.
    """

    path: str
    labels: NDArray[Any]
    numbers: NDArray[Any] | None = None
    settings: tuple[Any, ...] = ()
    setting: NDArray[Any] | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, part: slice) -> "Axis":
        numbers, setting = (None if x is None else x[part] for x in (self.numbers, self.setting))
        return replace(self, labels=self.labels[part], numbers=numbers, setting=setting)


def read_axis(queue: Model, path: str, values: Any, *, strict: bool) -> Axis:
    """Check the values given for a parameter. If `strict`, a bad option or law raises; else it is INVALID."""
    kind = queue.kind_of(path)
    if isinstance(values, str | dict | set) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0:
        raise ArgumentError(f"give a list of values for {path}, not {values!r}; to fix it, set it on the queue")
    if not isinstance(kind, Interval | Count):
        return _listed_axis(queue, path, values, strict)
    optional = isinstance(kind, Count) and path in queue.parameters and queue.parameters[path].default is None
    if optional and isinstance(values, list | tuple):
        values = [np.inf if value is None else value for value in values]
    numbers = as_numbers(
        values.to_numpy(na_value=np.nan) if isinstance(values, pd.Series) and values.hasnans else values
    )
    if numbers is None or numbers.ndim != 1:
        raise ArgumentError(f"the values of {path} must be a flat list of numbers")
    numbers = np.asarray(numbers)
    if optional and isinstance(kind, Count) and (numbers == np.inf).any():
        return _unlimited_axis(path, kind, numbers)
    return Axis(path, numbers, numbers) if isinstance(kind, Interval) else _count_axis(path, kind, numbers)


def _count_axis(path: str, kind: Count, numbers: NDArray[Any]) -> Axis:
    with np.errstate(invalid="ignore"):
        possible, whole = kind.holds(numbers), (numbers % 1 == 0) & (np.abs(numbers) < 2**53)
    counts, which = np.unique(numbers[possible], return_inverse=True)
    shared = [int(min(bound_for(int(count)), kind.high) if kind.padded else count) for count in counts]
    settings, merged = np.unique(np.array(shared, int), return_inverse=True)
    setting = np.full(len(numbers), IMPOSSIBLE)
    setting[possible] = merged[which]
    labels = numbers.astype(int) if whole.all() else numbers
    return Axis(path, labels, numbers if kind.padded else None, tuple(settings.tolist()), setting)


def _unlimited_axis(path: str, kind: Count, numbers: NDArray[Any]) -> Axis:
    """An axis of a count that may be left out, such as a capacity, on which infinity leaves it out."""
    finite = _count_axis(path, replace(kind, padded=False), numbers)
    setting = np.where(numbers == np.inf, len(finite.settings), np.asarray(finite.setting))
    return replace(finite, settings=(*finite.settings, None), setting=setting)


def _listed_axis(queue: Model, path: str, values: Any, strict: bool) -> Axis:
    """An axis of options or of whole laws."""
    kind = queue.kind_of(path)
    settings: list[Any] = []
    seen: dict[str, tuple[str, int]] = {}

    def look_up(value: Any) -> tuple[str, int]:
        text = value if isinstance(value, str) else spelled(value)
        if text not in seen:
            try:
                settings.append(kind.convert(path, value))
                seen[text] = text if isinstance(kind, Choice) else spelled(settings[-1]), len(settings) - 1
            except ValueError:
                if strict:
                    raise
                seen[text] = text, IMPOSSIBLE
        return seen[text]

    found = [look_up(value) for value in values]
    labels = np.array([label for label, _ in found], object)
    return Axis(path, labels, None, tuple(settings), np.array([index for _, index in found], int))
