"""The law of a random time as users get it, such as a customer's wait."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Protocol, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from qjax.backend.engines import Engine
from qjax.backend.pointwise import is_traced
from qjax.backend.shapes import Codes, Lanes, Scalar, Series
from qjax.core.evaluation import Evaluated, at_points
from qjax.core.kinds import Kind, as_numbers
from qjax.core.lanes import prepared
from qjax.core.names import ArgumentError
from qjax.core.record import Record
from qjax.core.solution import table_of
from qjax.core.status import Remarks
from qjax.core.survival import Ask


class RandomTime(Hashable, Protocol):
    """Which time of a model is meant, and how to find its law. Equal ones share their compiled code."""

    def __call__(self, tile: Any, tol: Scalar, ask: Ask, at: Series) -> tuple[Series, Codes, Lanes, Remarks]:
        """What `survival.answers` gives in each lane, NaN where it is not right; the status; the error; and why."""

    def compile_seconds(self, model: Any) -> float: ...


class Held(Kind):
    """A field that is kept as it is given."""

    def convert(self, name: str, value: object) -> object:
        return value


class HeldStatic(Held):
    static: ClassVar[bool] = True


class HeldRow(Held):
    rank: ClassVar[int] = 1


class _Asked(Record):
    """A model, and the times or probabilities that are asked of each of its points."""

    model: Annotated[Any, Held()]
    at: Annotated[Any, HeldRow()]


@dataclass(frozen=True)
class _Asking:
    """The work of a `TimeDistribution`."""

    time: RandomTime
    ask: Ask

    def __call__(self, tile: Any, tol: Scalar) -> tuple[list[Array], Remarks]:
        *results, remarks = self.time(tile.model, tol, self.ask, tile.at)
        return results, remarks

    def compile_seconds(self, asked: Any) -> float:
        return self.time.compile_seconds(asked.model)

    def for_compiling(self) -> Self:
        return self


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class TimeDistribution:
    """The law of a time at every point of a queue's parameters. Nothing is computed until it is asked for.

    Where `status` is not `OK`, every result is NaN. So is a single value that cannot be had to nine decimals, for a
    probability, or to six digits, for a quantile.

    >>> import qjax
    >>> wait = qjax.models.MultiServer(arrival_rate=1, service_rate=2, servers=1).wait()
    >>> [round(float(x), 6) for x in (wait.mean, wait.sf(0), wait.quantile(0.4), wait.quantile(0.99))]
    [0.5, 0.5, 0.0, 3.912023]
    """

    _model: Record
    _tol: Scalar
    _time: RandomTime = field(metadata={"static": True})
    _engine: Engine = field(metadata={"static": True})

    def sf(self, t: ArrayLike) -> Array:
        """The probability that the time is above t. The axes of t come after those of the points.

        Args:
            t: one time, or an array of them.

        >>> import qjax
        >>> [round(float(x), 6) for x in qjax.models.MultiServer(1, 2, servers=1).sojourn().sf([0, 1])]
        [1.0, 0.367879]
        """
        return _as_jax(self._at("sf", _checked("t", t)))

    def cdf(self, t: ArrayLike) -> Array:
        """The probability that the time is at most t.

        Args:
            t: as for `sf`.

        >>> import qjax
        >>> round(float(qjax.models.MultiServer(1, 4, servers=1).wait().cdf(0)), 9)
        0.75
        """
        return _as_jax(1 - self._at("sf", _checked("t", t)))

    def quantile(self, p: ArrayLike) -> Array:
        """The least t at which `cdf` reaches p. The axes of p come after those of the points.

        Args:
            p: a probability, such as 0.99 for the 99th percentile, or an array of them.

        >>> import qjax
        >>> round(float(qjax.models.MultiServer(1, 2, servers=1).sojourn().quantile(0.5)), 6)
        0.693147
        """
        shares = _checked("p", p)
        if not is_traced(shares) and (wrong := np.extract((shares < 0) | (shares > 1), shares)).size:
            raise ValueError(f"p must be from 0 to 1, as in 0.99 for the 99th percentile, not {wrong[0]:g}")
        return _as_jax(self._at("quantile", shares))

    @property
    def mean(self) -> Array:
        """The mean."""
        return _as_jax(self._summary().results[0][..., 0])

    @property
    def var(self) -> Array:
        """The variance."""
        return _as_jax(self._summary().results[0][..., 1])

    @property
    def status(self) -> Array:
        """A `Status` code for each point."""
        return _as_jax(self._summary().results[1])

    @property
    def error(self) -> Array:
        """The estimated relative error of the steady state and of the mean."""
        return _as_jax(self._summary().results[2])

    def __repr__(self) -> str:
        if is_traced(self):
            return f"TimeDistribution({self._time})"
        (moments, status, error), remark = self._summary()
        reason = remark.reason if not np.ndim(status) else ""
        return f"{self._time}\n{table_of({'mean': moments[..., 0], 'var': moments[..., 1]}, status, error, reason)}"

    def _summary(self) -> Evaluated:
        """The moments, the status and the error. They are kept, unless they belong to some transform's trace."""
        found = vars(self).get("_kept") or self._run("moments", np.zeros(1))
        if not is_traced(found.results):
            vars(self)["_kept"] = found
        return found

    def _at(self, ask: Ask, at: Array) -> Array:
        values = self._run(ask, at.reshape(-1) if at.size else np.zeros(1)).results[0]
        return (values if at.size else values[..., :0]).reshape(values.shape[:-1] + at.shape)

    def _run(self, ask: Ask, at: Array | np.ndarray) -> Evaluated:
        return at_points(_Asking(self._time, ask), prepared(_Asked(self._model, at)), self._tol, self._engine)


def cdf_at_own_times(law: TimeDistribution, times: ArrayLike) -> Array:
    """At each point, the probability that the time is at most that point's own of the `times`."""
    return _as_jax(1 - law._run("sf", _checked("t", times)[..., None]).results[0][..., 0])


def _checked(name: str, given: object) -> Array:
    if (numbers := as_numbers(given if is_traced(given) else np.asarray(given))) is None:
        raise ArgumentError(f"{name} must be a number or an array of numbers, not {given!r}")
    return numbers


def _as_jax(x: Array) -> Array:
    return x if isinstance(x, jax.Array) else jax.device_put(x)
