"""A customer's times as measures of a model, such as `sojourn_p99`."""

import functools
from collections.abc import Sequence
from typing import Any, cast, get_args

from jax import Array

from qjax.backend.arrays import stop_gradient, xp
from qjax.backend.engines import Engine, named_engine
from qjax.backend.shapes import Lanes, Real, Scalar
from qjax.core.customer_times import Customers, CustomerTime, TimeMeasure, offered_for, time_measure
from qjax.core.kinds import tolerance
from qjax.core.measures import Measures
from qjax.core.names import ArgumentError, require_known, unknown
from qjax.core.solvable import Solvable
from qjax.core.survival import Ask
from qjax.core.time_distribution import TimeDistribution, cdf_at_own_times


def meaning_of(model: Solvable, name: str) -> str:
    """What a measure means, be it one of the model's own or of a customer's times; or an error that offers another."""
    if isinstance(name, str) and name in (meanings := model.measures):
        return meanings[name]
    if (measure := time_measure(name)) is None:
        raise ArgumentError(unknown(f"{type(model).__name__} measure", name, [*model.measures, *offered_for(name)]))
    if isinstance(measure.at, str):
        if measure.at[:1].isdigit():
            raise ArgumentError(f"{name}: only a spec with a time_unit reads units; give a number in the model's unit")
        require_known("real parameter", measure.at, model._reals())
    model._require_time(measure.time)
    return measure.meaning


def times_among(model: Solvable, names: Sequence[str]) -> list[str]:
    """Those of the names that are measures of a customer's times. A class's own measure keeps its name."""
    return [name for name in names if time_measure(name) and name not in type(model).measures]


def customer_time(model: Solvable, time: CustomerTime, tol: float | None, engine: Engine | None) -> TimeDistribution:
    require_known("choice of customers", time.of, get_args(Customers))
    if not (time.given is None or callable(time.given)):
        raise ArgumentError(f"given must be a function, such as lambda n, phase: n >= 3, not {time.given!r}")
    model._refresh()
    model._require_time(time)
    return TimeDistribution(model, tolerance(tol), time, named_engine(engine))


def time_measure_of(
    model: Solvable, name: str, t: Any = None, *, tol: float | None = None, engine: Engine | None = None
) -> Array:
    """A percentile by its name, or `wait_cdf` or `sojourn_cdf` at `t`, at every point of a model.

    A time that is one of the model's parameters has a value for each point. The axes of any other come last.
    """
    measure = time_measure(name)
    law = customer_time(model, cast(TimeMeasure, measure or time_measure(f"{name}(0)")).time, tol, engine)
    if measure is not None and measure.ask == "quantile":
        return law.quantile(cast(float, measure.at))
    if measure is not None:
        t = model._reals()[measure.at] if isinstance(measure.at, str) else measure.at
    return cdf_at_own_times(law, t) if any(t is value for value in model._reals().values()) else law.cdf(t)


def of_times_in(tile: Solvable, names: Sequence[str], like: Lanes, tol: Scalar) -> tuple[Measures, Real]:
    """Measures of a customer's times in each lane, and the greatest of their errors."""
    groups: dict[tuple[CustomerTime, Ask], dict[str, Lanes]] = {}
    for name in names:
        time, ask, at = cast(TimeMeasure, time_measure(name))
        groups.setdefault((time, ask), {})[name] = tile._reals()[at] if isinstance(at, str) else xp.full_like(like, at)
    measures: Measures = {}
    worst: Real = 0.0
    for (time, ask), asked in groups.items():
        rows = xp.stack([x + xp.zeros_like(like) for x in asked.values()])
        values, errors, error = tile._time(time, ask, rows, tol)
        measures |= dict(zip(asked, 1 - values if ask == "sf" else values, strict=True))
        worst = functools.reduce(xp.maximum, stop_gradient(errors + 0 * values), xp.maximum(worst, error))
    return measures, worst
