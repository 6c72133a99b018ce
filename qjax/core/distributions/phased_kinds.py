"""The kinds of parameter that hold a law by its phases: a time that is phase-type, and a source of arrivals."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from qjax.backend.arrays import on_numpy
from qjax.backend.pointwise import is_traced
from qjax.core.distributions.arrivals import ArrivalProcess, Source
from qjax.core.distributions.counts import Deterministic
from qjax.core.distributions.times import Gamma, LawOfTimes, PhasedLaw, TimeLaw, WholeGamma, is_from_scipy
from qjax.core.distributions.two_moments import PhasedMoments, TwoMoments
from qjax.core.kinds import Kind
from qjax.core.lanes import count_points
from qjax.core.names import ArgumentError

_LAWS = "Exponential(mean), Gamma(mean, shape) of a whole shape, TwoMoments(mean, scv) or PhaseType(initial, generator)"
_NEARLY_FIXED = 0.1  # an scv to suggest for a fixed time; its ten phases suit a few servers


@dataclass(frozen=True)
class LawOfPhases(Kind):
    """The kind of a parameter that holds a phase-type law of a time."""

    def __str__(self) -> str:
        return f"a phase-type law: {_LAWS}"

    def convert(self, name: str, value: object) -> Source:
        if isinstance(value, PhasedLaw):
            return value
        if isinstance(value, TwoMoments):
            return PhasedMoments(value.mean, value.scv)._unchecked({"scv": value.scv})
        if isinstance(value, Gamma):
            if np.ndim(value.shape) or is_traced(value.shape) or value.shape % 1 == 0:
                shape = WholeGamma.parameters["shape"].convert(f"{name}.shape", value.shape)
                return WholeGamma(value.mean, shape)
            raise ValueError(_not_phase_type(name, value, value.mean, 1 / value.shape))
        if isinstance(value, Deterministic):
            raise ValueError(_not_phase_type(name, value, value.value, _NEARLY_FIXED))
        if isinstance(value, TimeLaw) or is_from_scipy(value):
            law = LawOfTimes().convert(name, value)
            raise ValueError(_not_phase_type(name, law, *_mean_and_scv(law)))
        raise ArgumentError(self._refusal(name, value))


def _mean_and_scv(law: TimeLaw) -> tuple[float | None, float | None]:
    """Of a law that is one point, and has both."""
    if is_traced(law) or law._finite_moments() < 2 or count_points(law) != 1:
        return None, None
    with on_numpy():
        mean, pairs, _ = (np.asarray(x).item() for x in law.moments(np.ones(())))
    return mean, max(2 * pairs / mean**2 - 1, _NEARLY_FIXED)


def _not_phase_type(name: str, law: object, mean: object, scv: object) -> str:
    mean, scv = (f"{x:.6g}" if isinstance(x, float) else "..." for x in (mean, scv))
    near = f"qjax.TwoMoments(mean={mean}, scv={scv})"
    return (
        f"{name} is {law!r}, which no phase-type law equals; approximate it by {near}, "
        "or fit a law to samples of it with qjax.fit_time"
    )


@dataclass(frozen=True)
class LawOfArrivals(LawOfPhases):
    """The kind of a parameter that holds an arrival process, or the law of the independent gaps between arrivals."""

    def __str__(self) -> str:
        return f"MAP(d0, d1), MMPP(rates, switching), or a law of the gaps: {_LAWS}"

    def convert(self, name: str, value: object) -> Source:
        return value if isinstance(value, ArrivalProcess) else super().convert(name, value)


PhasedTimes = Annotated[Any, LawOfPhases()]
Arrivals = Annotated[Any, LawOfArrivals()]
