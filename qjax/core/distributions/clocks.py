"""The kinds of parameter that a user's rules take as clocks, and the stages of those that are phase-type."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Generic, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np

from qjax.backend.arrays import stop_gradient, xp
from qjax.backend.shapes import Integers, Lanes, Mask, Series
from qjax.core.distributions import arrivals, times
from qjax.core.distributions.arrivals import is_sound, possible_switches, rate_of, switches_of
from qjax.core.distributions.counts import named_as
from qjax.core.distributions.times import (
    MOST_PHASES,
    Exponential,
    Gamma,
    LawOfTimes,
    PhasedLaw,
    WholeGamma,
    mean_of,
    order_of,
    pattern_of,
    phases_of,
)
from qjax.core.distributions.two_moments import PhasedMoments, TwoMoments
from qjax.core.kinds import POSITIVE, Count
from qjax.core.names import ArgumentError
from qjax.core.record import Record

T = TypeVar("T")
R = TypeVar("R", bound=Record)

ClockLaw: TypeAlias = times.TimeLaw | arrivals.ArrivalProcess


@dataclass(frozen=True)
class _StageCount(Count):
    """A gamma law's shape while it is whole. Any other value that replaces it is a real parameter again."""

    def convert(self, name: str, value: object) -> Any:
        shape = POSITIVE.convert(name, value)
        return int(shape) if _is_stage_count(shape) else shape


def _is_stage_count(shape: object) -> bool:
    return isinstance(shape, int | float) and shape % 1 == 0 and shape <= MOST_PHASES


@named_as(Gamma)
class ErlangClock(WholeGamma):
    """`Gamma` of a whole shape, as a clock stores it."""

    shape: Annotated[Any, _StageCount(1)]

    def _unchecked(self, changes: Mapping[str, object]) -> Self:
        if isinstance(changes.get("shape", self.shape), int):
            return super()._unchecked(changes)
        return Gamma(1.0, 1.0)._unchecked({**vars(self), **changes})  # type: ignore[return-value]

    unchecked = _unchecked


@dataclass(frozen=True)
class LawOfClock(LawOfTimes):
    """The kind of a parameter that names a clock. It stores a law by its phases, if it has them."""

    def convert(self, name: str, value: object) -> Any:
        if isinstance(value, arrivals.ArrivalProcess):
            raise ArgumentError(
                f"{name} is a qjax.TimeLaw, so it cannot be {value!r}; annotate it as qjax.ArrivalProcess"
            )
        law = super().convert(name, value)
        if isinstance(law, Gamma) and _is_stage_count(law.shape):
            return ErlangClock(law.mean, law.shape)
        if type(law) is TwoMoments:
            return PhasedMoments(law.mean, law.scv)._unchecked({"scv": law.scv})
        return law


@dataclass(frozen=True)
class LawOfArrivalClock(LawOfClock):
    """The kind of a parameter that names a stream of arrivals."""

    def __str__(self) -> str:
        return f"MAP(d0, d1), MMPP(rates, switching), or for independent gaps {super().__str__()}"

    def convert(self, name: str, value: object) -> Any:
        return value if isinstance(value, arrivals.ArrivalProcess) else super().convert(name, value)


TimeLaw = Annotated[Any, LawOfClock()]
"""Annotates the distribution of a time. In a rule it stands where a rate would, as a clock."""
ArrivalProcess = Annotated[Any, LawOfArrivalClock()]
"""Annotates a clock that runs in every state: a `MAP`, an `MMPP`, or the distribution of independent gaps."""


def whole_shapes(queue: Record) -> dict[str, int]:
    """By path, those that give a gamma clock its stages."""
    return {f"{path}.shape": law.shape for path, _, law in queue._walk() if isinstance(law, ErlangClock)}


def are_stage_counts(shapes: Any) -> bool:
    return shapes is not None and all(map(_is_stage_count, np.ravel(shapes).tolist()))


def with_real_shapes(queue: R, paths: Iterable[object]) -> R:
    """The queue with those of the `paths` that are the whole shape of a clock made real, to be tuned or swept."""
    whole = whole_shapes(queue)
    real = {path: float(whole[path]) for path in paths if isinstance(path, str) and path in whole}
    return queue._unchecked(real) if real else queue


def has_stages(law: ClockLaw) -> bool:
    """Whether a clock is solved by its phases. One that has very many is quicker to treat as a general one."""
    return isinstance(law, arrivals.ArrivalProcess) or (isinstance(law, PhasedLaw) and order_of(law) <= MOST_PHASES)


def ring_rate(law: ClockLaw) -> Lanes:
    """How often a clock would ring if it never stopped."""
    return rate_of(law) if isinstance(law, arrivals.ArrivalProcess) else 1 / mean_of(law)


def is_usable(law: ClockLaw) -> Mask:
    """The lanes in which the parts of a law, each in range, go together."""
    return is_sound(law) if isinstance(law, arrivals.ArrivalProcess) else xp.isfinite(stop_gradient(law).roundings())


class Stages(NamedTuple, Generic[T]):
    """The entries of four matrices over a clock's stages: where they are, or their values.

    Attributes:
        start: one row, of the probabilities of the first stage.
        silent: the rates of passing to another stage.
        ringing: the rates of ringing, and then starting again in some stage.
        exits: one column, of the rates of ringing.
    """

    start: T
    silent: T
    ringing: T
    exits: T


Places: TypeAlias = tuple[Integers, Integers]  # rows and columns


def stage_count(places: Stages[Places]) -> int:
    return 1 + max(int(index.max(initial=0)) for pair in places for index in pair)


def stage_places(law: Any) -> Stages[Places]:
    """Of the entries that can be other than 0, for a law that `has_stages`."""
    silent, ringing = possible_switches(law)
    start = pattern_of(law)[0] if isinstance(law, PhasedLaw) else np.ones(len(silent), bool)
    matrices = start[None], silent, ringing, np.sum(ringing, axis=1, keepdims=True)
    return Stages(*(np.nonzero(matrix) for matrix in matrices))  # type: ignore[arg-type]


def stage_values(law: Any) -> Stages[Series]:
    """By entry and lane. An arrival process starts as it is in the long run."""
    switches = switches_of(law)
    start = phases_of(law).initial if isinstance(law, PhasedLaw) else switches.shares()
    matrices = start[None], *switches, xp.sum(switches.arriving, axis=1)[:, None]
    return Stages(*(matrix[places] for matrix, places in zip(matrices, stage_places(law), strict=True)))


def has_sure_stages(law: ClockLaw) -> bool:
    """Whether none of its `stage_values` can be 0."""
    return isinstance(law, Exponential | WholeGamma)
