"""Which of a customer's times is meant, and the names under which their percentiles are measures."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from qjax.backend import dual
from qjax.backend.arrays import is_direct, stop_gradient
from qjax.backend.loops import only
from qjax.backend.shapes import Codes, Lanes, Scalar, Series
from qjax.core.status import Remark, Remarks
from qjax.core.survival import Ask
from qjax.core.verdicts import Found, judged, within_the_cache

Event = Literal["wait", "sojourn"]
Customers = Literal["served", "joined"]

_TIME = r"(wait|sojourn)(?:_([^\W\d]\w*?))??"  # and the line, if it is named
_PERCENTILE = re.compile(_TIME + r"_p([0-9]{1,2})(?:_([0-9]{1,12}))?")
_CDF = re.compile(_TIME + "_cdf")
_PROBABILITY = re.compile(_CDF.pattern + r"\((?:(-?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|([\w.]+))\)")
NOBODY_COMES = -np.inf  # as the error of a time: there is no such customer
_NOBODY = Remark("there is no such customer: no arrival meets the condition, or none of those is served")
_MISSPELT = re.compile(r"(wait|sojourn)_?p?(?!100)([0-9]{1,2})[._]?([0-9]*)")


@dataclass(frozen=True)
class CustomerTime:
    """The time until a customer first reaches a server, or until it leaves; `of` those served, or of all who join.

    It may be only of those who arrive in a state that passes a test, or who join one `line`.
    """

    event: Event
    of: Customers = "served"
    given: Callable[..., Any] | None = None
    line: str | None = None

    def __str__(self) -> str:
        who = "a customer" + (f" of {self.line}" if self.line else "")
        condition = ", given the state that it finds" if self.given else ""
        return f"{self.event} of {who} who {'is served' if self.of == 'served' else 'joins'}{condition}"

    def __call__(self, tile: Any, tol: Scalar, ask: Ask, at: Series) -> tuple[Series, Codes, Lanes, Remarks]:
        def compute(tile: Any, at: Series, tol: Scalar) -> Found:
            values, errors, error = tile._time(self, ask, at, tol)
            remarks = np.where(dual.plain(error) == NOBODY_COMES, _NOBODY, Remark()) if is_direct() else None  # type: ignore[call-overload]
            return Found((values, stop_gradient(errors)), error + tile._error_under_times(), remarks)

        def solve(part: tuple[Any, Series], tol: Scalar) -> tuple[Series, Codes, Lanes, Remarks]:
            (values, errors), _, status, error, remarks = judged(compute, part[0], tol, part[1], tol)
            return only(errors <= tol, values), status, error, remarks

        return within_the_cache(solve, (tile, at), tol, max(tile._breadth(), len(at)))

    def compile_seconds(self, model: Any) -> float:
        return math.inf if self.given else model._time_compile_seconds()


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
        share = Decimal(f"{found[3]}.{found[4] or 0}") / 100
        return TimeMeasure(CustomerTime(found[1], line=found[2]), "quantile", float(share))  # type: ignore[arg-type]
    if found := _PROBABILITY.fullmatch(str(name)):
        return TimeMeasure(CustomerTime(found[1], line=found[2]), "sf", found[4] or float(found[3]))  # type: ignore[arg-type]
    return None


def is_cdf_name(name: str) -> bool:
    """Such as `wait_cdf`, or `sojourn_routine_cdf`."""
    return bool(_CDF.fullmatch(name))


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
