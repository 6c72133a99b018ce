"""The result of a solve."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from qjax.core.display import solution_html
from qjax.core.kinds import is_traced
from qjax.core.names import unknown
from qjax.core.status import Status


def count_statuses(status: Any) -> dict[Status, int]:
    """How many points have each status that occurs."""
    codes = np.asarray(status)
    return {code: count for code in Status if (count := int(np.count_nonzero(codes == code.value)))}


@jax.tree_util.register_pytree_with_keys_class
class Solution:
    """A model's steady state. Each measure is an attribute, shaped like the broadcast parameters.

    Attributes:
        status: a `Status` code for each point. Where it is not `OK`, the measures are NaN but for `traffic_intensity`.
        error: the estimated relative error of the mean size and of the normalisation.
        method: the name of the method that ran.
    """

    __slots__ = ("_measures", "error", "method", "status")
    _measures: dict[str, Any]
    status: Any
    error: Any
    method: str

    def __init__(self, measures: Mapping[str, Any], status: Any, error: Any, method: str) -> None:
        for name, value in {"_measures": dict(measures), "status": status, "error": error, "method": method}.items():
            object.__setattr__(self, name, value)

    @property
    def measures(self) -> dict[str, Any]:
        """Every measure, by name."""
        return dict(self._measures)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._measures:
            raise AttributeError(unknown("measure", name, [*self._measures, "status", "error", "method"]))
        return self._measures[name]

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a Solution is immutable")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._measures]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._measures, self.status, self.error, self.method)

    def __repr__(self) -> str:
        if is_traced(self) or np.asarray(self.status).dtype.kind not in "iu":
            return f"Solution({self._measures!r}, method={self.method!r})"
        rows = {name: _shown(value, 10) for name, value in self._measures.items()}
        rows |= {"status": self._verdict(), "error": _shown(self.error, 2), "method": self.method}
        width = max(map(len, rows)) + 2
        return "\n".join(f"{name:<{width}}{text}".replace("\n", "\n" + " " * width) for name, text in rows.items())

    def _repr_html_(self) -> str | None:
        return solution_html(self)

    def _verdict(self) -> str:
        lines = [
            (f"{count:,} " if np.ndim(self.status) else "") + code.name + (f": {code.explanation}" if code else "")
            for code, count in count_statuses(self.status).items()
        ]
        return "\n".join(lines)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[tuple[str, ...], str]]:
        named = [*self._measures.items(), ("status", self.status), ("error", self.error)]
        return [(jax.tree_util.GetAttrKey(name), value) for name, value in named], (tuple(self._measures), self.method)

    def tree_flatten(self) -> tuple[list[Any], tuple[tuple[str, ...], str]]:
        return [*self._measures.values(), self.status, self.error], (tuple(self._measures), self.method)

    @classmethod
    def tree_unflatten(cls, static: tuple[tuple[str, ...], str], leaves: Iterable[Any]) -> "Solution":
        *values, status, error = leaves
        return cls(dict(zip(static[0], values, strict=True)), status, error, static[1])


def _shown(value: Any, digits: int) -> str:
    formatter: Any = {"float_kind": lambda x: f"{x:.{digits}g}"}
    return np.array2string(np.asarray(value), formatter=formatter, threshold=12, edgeitems=2, max_line_width=96)
