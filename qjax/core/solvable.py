"""What a model gives the solvers: its measures, laws and ranges in the lanes of a tile."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax
import numpy as np

from qjax.backend.arrays import is_direct, stop_gradient, xp
from qjax.backend.derivatives import by_forward_jacobian
from qjax.backend.loops import every
from qjax.backend.shapes import Lanes, Mask, Real, Scalar, Series
from qjax.core.customer_times import CustomerTime, Event
from qjax.core.kinds import Padded
from qjax.core.measures import COMMON_MEASURES, Estimate
from qjax.core.names import ArgumentError
from qjax.core.record import Record
from qjax.core.survival import Answers, Ask, Survival, answers

Solver = TypeVar("Solver", bound=Callable[[Any], Estimate])


def declares_method(*names: str) -> Callable[[Solver], Solver]:
    """Mark the function of a tile that runs when a user asks for one of these methods."""

    def mark(solver: Solver) -> Solver:
        solver._method_names = names  # type: ignore[attr-defined]
        return solver

    return mark


@functools.cache
def _solvers(cls: type) -> dict[str, str]:
    """By method, the name of its solver, which a subclass may override."""
    members = (item for base in reversed(cls.__mro__) for item in vars(base).items())
    return {method: name for name, member in members for method in getattr(member, "_method_names", ())}


class Solvable(Record, abc.ABC):
    """A subclass implements `_load` and `_pmf`, and marks a solver for each of its `methods` with `declares_method`.

    Those see a tile, in which the lanes that have no answer are NaN.
    """

    methods: ClassVar[tuple[str, ...]]  # the first is the default
    measures: ClassVar[dict[str, str]] = COMMON_MEASURES  # name: meaning
    bounded: ClassVar[bool] = False  # a bounded queue is stable at any load
    _compiles_in: ClassVar[float] = 0.8  # seconds, for `_compile_seconds`

    # The steady state

    @abc.abstractmethod
    def _load(self) -> Lanes:
        """The traffic intensity in each lane."""

    @abc.abstractmethod
    def _pmf(self, size: int) -> Series:
        """The first `size` probabilities of N, by lanes."""

    def _estimate(self, method: str | None = None, tol: Scalar | None = None) -> Estimate:
        """By default, by the default method. A solver that can trade time for accuracy aims at `tol`."""
        found = getattr(self, _solvers(type(self))[method or self._default_method()])()
        error = found.error if found.conditioning is None else xp.maximum(found.error, found.conditioning.error)
        error = xp.where(xp.isfinite(found.measures["mean_in_system"]), error, np.inf)
        measures = {name: x if xp.ndim(x) else xp.full_like(error, x) for name, x in found.measures.items()}
        return found._replace(measures=measures, error=error)

    def _default_method(self) -> str:
        return self.methods[0]

    def _in_range(self) -> Mask:
        values = ((kind, x) for _, kind, x in self._walk() if x is not None)
        return every(kind.holds(stop_gradient(x) if is_direct() else x) for kind, x in values)

    def _unstable(self, load: Lanes) -> Mask:
        """The lanes in which the queue grows without bound, given their `load`."""
        return xp.zeros_like(load, bool) if self._is_bounded() else load >= 1

    def _is_bounded(self) -> bool:
        return self.bounded

    # A customer's times

    def _survival(self, time: CustomerTime) -> Survival:
        """The law of one of them in each lane. It need pass only forward derivatives."""
        raise NotImplementedError

    def _has_own_times(self) -> bool:
        return type(self)._survival is not Solvable._survival

    def _require_times(self, event: Event) -> None:
        """Raise a `ValueError` that says why, unless the model has them."""
        if not self._has_own_times():
            raise ValueError(f"{type(self).__name__} gives no waits or sojourns; write it as a Chain")

    def _require_time(self, time: CustomerTime) -> None:
        """The same, for one that may have a condition or a line."""
        if time.line is not None:
            raise ArgumentError(f"{type(self).__name__} has no line {time.line!r}; only a System has lines, by name")
        if time.given is not None:
            raise ArgumentError(f"given needs a model's rules, and {type(self).__name__} has none; write it as a Chain")
        self._require_times(time.event)

    def _time(self, time: CustomerTime, ask: Ask, at: Series, tol: Scalar) -> Answers:
        """What is asked of one of them. By default it is read from `_survival`.

        A model that has a quick way and a sure one takes the second where the first misses `tol`.
        """

        def find(asked: tuple[Solvable, Series]) -> Answers:
            return answers(asked[0]._survival(time), ask, asked[1])

        return by_forward_jacobian(find)((self, at))

    def _error_under_times(self) -> Real:
        """That of the steady state, unless `_time` has counted it."""
        return stop_gradient(self)._estimate().error

    # What the engines must know

    def _compile_seconds(self, method: str) -> float:
        """About how long the first compiled solve takes, on the machine of `engines.YARDSTICK`."""
        return self._compiles_in

    def _time_compile_seconds(self) -> float:
        return 2 + self._compile_seconds(self.methods[0])

    def _breadth(self) -> int:
        """About how many numbers a lane of a tile has in a solver's largest array."""
        bounds = (value.bound for path, _, value in self._walk() if isinstance(value, Padded) and "." in path)
        return max([1, *bounds, *(math.prod(leaf.shape[:-1]) for leaf in jax.tree.leaves(self))])

    def _refresh(self) -> None:
        """Drop whatever was made from a user's rules, if they have changed since."""
