"""Which of a customer's times is meant, and the names under which their percentiles are measures."""

import re
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Literal, NamedTuple, get_args

from qjax.backend.arrays import stop_gradient
from qjax.backend.loops import only
from qjax.backend.shapes import Codes, Lanes, Scalar, Series
from qjax.core.status import Remarks
from qjax.core.survival import Ask
from qjax.core.verdicts import Found, judged, within_the_cache

Event = Literal["wait", "sojourn"]
Customers = Literal["served", "joined"]

_PERCENTILE = re.compile(r"(wait|sojourn)_p([0-9]{1,2})(?:_([0-9]{1,12}))?")
_PROBABILITY = re.compile(r"(wait|sojourn)_cdf\((?:(-?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|([\w.]+))\)")
CDF_NAMES = "wait_cdf", "sojourn_cdf"
_MISSPELT = re.compile(r"(wait|sojourn)_?p?(?!100)([0-9]{1,2})[._]?([0-9]*)")


@dataclass(frozen=True)
class CustomerTime:
    """The time until a customer first reaches a server, or until it leaves; `of` those served, or of all who join."""

    event: Event
    of: Customers = "served"

    def __str__(self) -> str:
        return f"{self.event} of {'a customer who is served' if self.of == 'served' else 'a customer who joins'}"

    def __call__(self, tile: Any, tol: Scalar, ask: Ask, at: Series) -> tuple[Series, Codes, Lanes, Remarks]:
        def compute(tile: Any, at: Series) -> Found:
            values, errors, error = tile._time(self, ask, at)
            return Found((values, stop_gradient(errors)), error + tile._error_under_times())

        def solve(part: tuple[Any, Series], tol: Scalar) -> tuple[Series, Codes, Lanes, Remarks]:
            (values, errors), _, status, error, remarks = judged(compute, part[0], tol, part[1])
            return only(errors <= tol, values), status, error, remarks

        return within_the_cache(solve, (tile, at), tol, max(tile._breadth(), len(at)))

    def compile_seconds(self, model: Any) -> float:
        return model._time_compile_seconds()


class TimeMeasure(NamedTuple):
    """A measure such as `sojourn_p99_9`, which is a quantile, or `wait_cdf(20)`, which is 1 − sf."""

    time: CustomerTime
    ask: Ask
    at: float | str  # or the path of the real parameter that holds the time

    @property
    def meaning(self) -> str:
        if self.ask == "sf":
            return f"probability that the {self.time} is at most {_spelled(self.at)}"
        return f"percentile {100 * float(self.at):.12g} of the {self.time}"


def time_measure(name: object) -> TimeMeasure | None:
    """What a name stands for, if it has one of those forms."""
    if found := _PERCENTILE.fullmatch(str(name)):
        share = Decimal(f"{found[2]}.{found[3] or 0}") / 100
        return TimeMeasure(CustomerTime(found[1]), "quantile", float(share))  # type: ignore[arg-type]
    if found := _PROBABILITY.fullmatch(str(name)):
        return TimeMeasure(CustomerTime(found[1]), "sf", found[3] or float(found[2]))  # type: ignore[arg-type]
    return None


def offered_for(name: object) -> list[str]:
    """Measures of times that a message may offer for an unknown name: `wait_p99_9` for `wait_p999`."""
    if found := _MISSPELT.fullmatch(str(name)):
        return [f"{found[1]}_p{found[2]}_{found[3]}".rstrip("_")]
    return [f"{event}_p95" for event in get_args(Event) if str(name).startswith(event)]


def cdf_name(function: str, t: float | str) -> str:
    """`wait_cdf(20)` for "wait_cdf" and 20."""
    return f"{function}({_spelled(t)})"


def _spelled(t: float | str) -> str:
    return t if isinstance(t, str) else repr(t).removesuffix(".0")
