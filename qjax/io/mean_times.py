"""Mean times given in place of rates: `mean_service_time = 0.2` for `service_rate = 5`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qjax.core.kinds import Interval, as_numbers
from qjax.core.model import Model
from qjax.io.errors import brief, tell

_OWN_NAMES = {
    "arrival": ["interarrival_time"],
    "impatience": ["patience_time", "patience"],
    "service": ["service_time", "handling_time", "handle_time"],
}


def mean_times(model: type[Model]) -> dict[str, str]:
    """Each name of a mean time, with the rate that is its reciprocal. A rate's usual name comes first."""
    rates = [name for name, p in model.parameters.items() if name.endswith("_rate") and isinstance(p.kind, Interval)]
    names = {f"mean_{time}": rate for rate in rates for time in _times_of(rate.removesuffix("_rate"))}
    return {name: rate for name, rate in names.items() if name not in model.parameters and name not in model.measures}


def _times_of(event: str) -> list[str]:
    period = event.removesuffix("_end")
    lengths = [f"{period}_{word}" for word in ("time", "length", "duration")] if period != event else []
    return [*_OWN_NAMES.get(event, ()), *lengths, f"{event}_time", f"time_to_{event}", f"time_between_{event}s"]


def rate_names(model: type[Model], given: Mapping[str, Any]) -> dict[str, str]:
    """The mean times among the `given` names, each with its rate, which must not be given in another way too."""
    known = mean_times(model)
    times = {name: known[name] for name in given if name in known}
    for name, rate in times.items():
        if others := [other for other in given if other != name and times.get(other, other) == rate]:
            raise ValueError(f"{name} and {others[0]} both set {rate}; remove one")
    return times


def rate_of(name: str, time: Any) -> float:
    """The reciprocal of one mean time."""
    if type(time) not in (int, float) or as_numbers(time) is None or not time > 0 or math.isinf(1 / time):
        raise ValueError(f"{name} must be a number above 0, not {brief(time)}")
    return 1 / time


def reciprocals(times: NDArray[Any]) -> NDArray[Any]:
    """The rates for many mean times. A time that is not above 0 gives a rate that is out of range."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.where(times == -np.inf, np.nan, 1 / times)


def with_rates(model: type[Model], given: Mapping[str, Any]) -> dict[str, Any]:
    """Fixed values by name, with each mean time turned into its rate."""
    values = dict(given)
    for name, rate in rate_names(model, given).items():
        values[rate] = rate_of(name, values.pop(name))
        tell(f"{name} = {given[name]:.10g} is read as {rate} = {values[rate]:.10g}.")
    return values
