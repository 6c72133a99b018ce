"""One swept parameter: its values as the user sees them, as the kernels do, and as text."""

from collections.abc import Iterable, Sized
from dataclasses import dataclass, replace
from typing import TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qjax.backend.pointwise import is_traced
from qjax.backend.shapes import Floats, Integers
from qjax.core.distributions.counts import Listed, Masses
from qjax.core.distributions.mixed import MixedLaw
from qjax.core.kinds import Choice, Count, Interval, Switch, as_numbers, bound_for
from qjax.core.memory import require_memory
from qjax.core.model import Model
from qjax.core.names import ArgumentError
from qjax.core.record import Record

IMPOSSIBLE = -1  # in place of an index into `Axis.settings`, for a value that the parameter cannot take
EXACT_INTEGERS = 2**53  # from here on a float64 skips whole numbers
BYTES_PER_VALUE = 48  # of a `range` while NumPy lists it: a Python integer, a pointer to it, and the number

Column = NDArray[np.generic]  # numbers, text, dates or any other objects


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
    labels: Column
    numbers: Floats | None = None
    settings: tuple[object, ...] = ()
    setting: Integers | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, part: slice) -> "Axis":
        numbers = None if self.numbers is None else self.numbers[part]
        setting = None if self.setting is None else self.setting[part]
        return replace(self, labels=self.labels[part], numbers=numbers, setting=setting)


def require_untraced(name: str, value: object) -> None:
    if is_traced(value):
        raise ValueError(
            f"{name} is traced, and a sweep, a plan or a batch of optima cannot run under jit, vmap or grad; "
            "use gradients=, or give solve(), transient() or minimize() a queue that holds arrays"
        )


def read_axis(queue: Model, path: str, values: object, *, strict: bool) -> Axis:
    """Check the values given for a parameter. If `strict`, a bad option or law raises; else it is INVALID."""
    kind = queue.kind_of(path)
    if not _is_listing(values):
        raise ArgumentError(f"give a list of values for {path}, not {values!r}; to fix it, set it on the queue")
    if isinstance(values, range) and values:  # it takes no memory until it is listed
        advice = f" along {path}, since even with a store the axes are kept in memory"
        require_memory(values.index(values[-1]) + 1, BYTES_PER_VALUE, advice)
    if not isinstance(kind, Interval | Count):
        return _listed_axis(queue, path, values, strict)
    optional = isinstance(kind, Count) and path in queue.parameters and queue.parameters[path].default is None
    if optional and isinstance(values, list | tuple):
        values = [np.inf if value is None else value for value in values]
    if isinstance(values, pd.Series) and values.hasnans:
        values = values.to_numpy(na_value=np.nan)
    numbers = as_numbers(values)
    if numbers is None or numbers.ndim != 1:
        raise ArgumentError(f"the values of {path} must be a flat list of numbers")
    require_untraced(path, numbers)
    numbers = np.asarray(numbers)
    if optional and isinstance(kind, Count) and (numbers == np.inf).any():
        return _unlimited_axis(path, kind, numbers)
    return Axis(path, numbers, numbers) if isinstance(kind, Interval) else _count_axis(path, kind, numbers)


def _is_listing(values: object) -> TypeGuard[Iterable[object]]:
    """Whether it is a list, an array or the like: it has a length and an order, and is not one value."""
    return isinstance(values, Sized) and not isinstance(values, str | dict | set) and getattr(values, "ndim", 1) > 0


def _count_axis(path: str, kind: Count, numbers: Floats) -> Axis:
    with np.errstate(invalid="ignore"):
        possible = kind.holds(numbers)
        whole = (numbers % 1 == 0) & (np.abs(numbers) < EXACT_INTEGERS)
    counts, which = np.unique(numbers[possible], return_inverse=True)
    if kind.padded:  # all the counts under one bound share its structure
        counts = np.array([min(bound_for(int(count)), kind.high) for count in counts])
    settings, merged = np.unique(counts.astype(int), return_inverse=True)
    setting = np.full(len(numbers), IMPOSSIBLE)
    setting[possible] = merged[which]
    labels = numbers.astype(int) if whole.all() else numbers
    return Axis(path, labels, numbers if kind.padded else None, tuple(settings.tolist()), setting)


def _unlimited_axis(path: str, kind: Count, numbers: Floats) -> Axis:
    """An axis of a count that may be left out, such as a capacity, on which infinity leaves it out."""
    finite = _count_axis(path, replace(kind, padded=False), numbers)
    setting = np.where(numbers == np.inf, len(finite.settings), np.asarray(finite.setting))
    return replace(finite, settings=(*finite.settings, None), setting=setting)


def _listed_axis(queue: Model, path: str, values: Iterable[object], strict: bool) -> Axis:
    """An axis of options, or of whole laws or arrays."""
    require_untraced(path, values)
    kind = queue.kind_of(path)
    settings: list[object] = []
    seen: dict[str, tuple[str, int]] = {}

    def look_up(value: object) -> tuple[str, int]:
        text = value if isinstance(value, str) else spelled(value)
        if text not in seen:
            try:
                settings.append(queue.parameters.get(path, kind).convert(path, value))
                label = text if isinstance(kind, Choice) else spelled(settings[-1])
                seen[text] = label, len(settings) - 1
            except ValueError:
                if strict:
                    raise
                seen[text] = text, IMPOSSIBLE
        return seen[text]

    found = [look_up(value) for value in values]
    labels: Column = np.array([label for label, _ in found], object)
    if isinstance(kind, Switch) and all(index != IMPOSSIBLE for _, index in found):
        labels = labels == "True"
    return Axis(path, labels, None, tuple(settings), np.array([index for _, index in found], int))


def spelled(value: object) -> str:
    """Like `repr`, but no array is abbreviated and no number rounded: only equal values are spelled alike."""
    if isinstance(value, Listed | Masses):
        return spelled(*vars(value).values())
    if isinstance(value, MixedLaw) and not value._reals():  # samples or SciPy's, whose reprs have a digest if needed
        return repr(value)
    if isinstance(value, Record):
        fields = ", ".join(f"{name}={spelled(getattr(value, name))}" for name in value.parameters)
        return f"{type(value).__name__}({fields})"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(spelled, value))}]"
    return repr(value.tolist() if hasattr(value, "tolist") else value)
