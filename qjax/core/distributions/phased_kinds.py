"""The kinds of parameter that hold a law by its phases: a time that is phase-type, and a source of arrivals."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from qjax.backend.pointwise import is_traced
from qjax.core.distributions.arrivals import ArrivalProcess, Source
from qjax.core.distributions.counts import Deterministic
from qjax.core.distributions.times import Gamma, PhasedLaw, WholeGamma
from qjax.core.distributions.two_moments import PhasedMoments, TwoMoments
from qjax.core.kinds import Kind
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
        raise ArgumentError(self._refusal(name, value))


def _not_phase_type(name: str, law: object, mean: object, scv: float) -> str:
    near = f"qjax.TwoMoments(mean={f'{mean:.6g}' if isinstance(mean, float) else '...'}, scv={scv:.6g})"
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
