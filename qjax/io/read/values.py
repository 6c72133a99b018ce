"""A parameter's value as a spec, a command or a cell writes it: a number, an option, a law, or a mean time."""

import math
from collections.abc import Collection, Mapping
from typing import TypeGuard, cast

import numpy as np

from qjax.backend.shapes import Floats
from qjax.core.distributions.arrivals import MAP, MMPP
from qjax.core.distributions.clocks import LawOfArrivalClock, LawOfClock
from qjax.core.distributions.counts import Deterministic, FixedCount, Geometric, Law, LawOfCounts
from qjax.core.distributions.general import Empirical, LogNormal, Uniform, Weibull
from qjax.core.distributions.phased_kinds import LawOfArrivals, LawOfPhases
from qjax.core.distributions.times import Exponential, Gamma, LawOfTimes, PhaseType
from qjax.core.distributions.two_moments import TwoMoments
from qjax.core.kinds import Choice, Count, Interval, Kind, Switch, WholeNumbers, as_numbers
from qjax.core.model import Model
from qjax.core.names import require_known
from qjax.core.record import Parameter
from qjax.io.errors import brief, tell

LARGEST_EXACT = 2**53  # up to here a float holds every whole number
NO_VALUE = "none"  # TOML has no None; this stands for it where a parameter may be left out

_TIMES: dict[str, type[Law]] = {
    "exponential": Exponential,
    "deterministic": Deterministic,
    "gamma": Gamma,
    "phase_type": PhaseType,
    "two_moments": TwoMoments,
    "uniform": Uniform,
    "lognormal": LogNormal,
    "weibull": Weibull,
    "empirical": Empirical,
}
_LAWS: dict[type[Kind], dict[str, type[Law]]] = {
    LawOfCounts: {"geometric": Geometric, "deterministic": FixedCount},
    LawOfTimes: _TIMES,
    LawOfPhases: _TIMES,
    LawOfArrivals: _TIMES | {"map": MAP, "mmpp": MMPP},
}
LAW_EXAMPLES: dict[type[Kind], list[str]] = {
    LawOfCounts: ['{ law = "geometric", mean = 2 }', '{ law = "deterministic", value = 3 }', "[0.5, 0.5]"],
    LawOfTimes: [
        '{ law = "exponential", mean = 2 }',
        '{ law = "deterministic", value = 2 }',
        '{ law = "gamma", mean = 2, shape = 3 }',
        '{ law = "phase_type", initial = [1, 0], generator = [[-1, 1], [0, -1]] }',
        '{ law = "two_moments", mean = 2, scv = 9 }',
        '{ law = "uniform", low = 1, high = 3 }',
        '{ law = "lognormal", mean = 2, scv = 4 }',
        '{ law = "weibull", mean = 2, shape = 0.7 }',
        '{ law = "empirical", samples = [1.2, 0.4, 4.4] }',
    ],
    LawOfPhases: [
        '{ law = "exponential", mean = 2 }',
        '{ law = "two_moments", mean = 2, scv = 9 }',
        '{ law = "phase_type", initial = [1, 0], generator = [[-1, 1], [0, -1]] }',
    ],
    LawOfArrivals: [
        '{ law = "exponential", mean = 2 }',
        '{ law = "mmpp", rates = [1, 4], switching = [[0, 0.3], [0.5, 0]] }',
        '{ law = "map", d0 = [[-2, 1], [0, -4]], d1 = [[1, 0], [1, 3]] }',
    ],
}
_LAWS |= {LawOfClock: _TIMES, LawOfArrivalClock: _LAWS[LawOfArrivals]}
LAW_EXAMPLES |= {LawOfClock: LAW_EXAMPLES[LawOfTimes], LawOfArrivalClock: LAW_EXAMPLES[LawOfArrivals]}

_OWN_NAMES = {
    "arrival": ["interarrival_time"],
    "impatience": ["patience_time", "patience"],
    "service": ["service_time", "handling_time", "handle_time"],
}


def is_number(value: object) -> TypeGuard[float]:
    return type(value) in (int, float)


def laws_of(kind: Kind) -> dict[str, type[Law]]:
    """The laws that a parameter of this kind can hold, by name."""
    return _LAWS.get(type(kind), {})


def law_forms(kind: Kind) -> str:
    """An example of each."""
    *others, last = LAW_EXAMPLES[type(kind)]
    return f"{', '.join(others)} or {last}"


def holds_law(model: type[Model], name: str) -> bool:
    return name in model.parameters and bool(laws_of(model.parameters[name].kind))


def read_parameter(name: str, parameter: Parameter, value: object, varied: Collection[str] = ()) -> object:
    """Like `read_value`, but a parameter that may be left out may be "none", or infinite."""
    if parameter.default is None and str(value).lower() in (NO_VALUE, "inf"):
        return None
    return read_value(name, parameter.kind, value, varied)


def read_value(name: str, kind: Kind, value: object, varied: Collection[str] = ()) -> object:
    """One value of one parameter, checked. If it is a law, its `varied` fields need no value."""
    if laws_of(kind):
        return kind.convert(name, _read_law(name, kind, value, varied))
    if kind.rank and not _is_array(value):
        raise ValueError(f"{name} must be {kind}, written in square brackets, not {brief(value)}")
    if isinstance(value, list | dict) and not kind.rank:
        raise ValueError(f"{name} must be {kind}, not {brief(value)}; several values go in the [grid] of a spec")
    return kind.convert(name, value)


def _is_array(value: object) -> bool:
    """Whether it is a list of numbers, or a list of such lists."""
    rows = value if isinstance(value, list) and all(isinstance(row, list) for row in value) else [value]
    return all(isinstance(row, list) and all(map(is_number, row)) for row in rows)


def _read_law(name: str, kind: Kind, value: object, varied: Collection[str]) -> object:
    if isinstance(kind, LawOfCounts) and isinstance(value, list) and all(map(is_number, value)):
        return value
    if not (isinstance(value, dict) and "law" in value):
        raise ValueError(f"{name} must be a law such as {law_forms(kind)}, not {brief(value)}")
    fields, laws = dict(value), laws_of(kind)
    require_known(f"{name}.law", title := fields.pop("law"), laws)
    kinds = {field: parameter.kind for field, parameter in laws[title].parameters.items()}
    for field in (*fields, *varied):
        require_known(f"key of the {title} law,", f"{name}.{field}", [f"{name}.{known}" for known in kinds])
    if arrays := [field for field in varied if kinds[field].rank]:
        raise ValueError(f"{name}.{arrays[0]} cannot vary alone; give {name} a list of whole laws")
    required = [field for field, parameter in laws[title].parameters.items() if parameter.required]
    if missing := [field for field in required if field not in fields and field not in varied]:
        raise ValueError(f"the {title} law needs its {missing[0]}; add {name}.{missing[0]}=...")
    given = {field: read_value(f"{name}.{field}", kinds[field], x) for field, x in fields.items()}
    if laws[title] is Uniform:  # its stand-ins must be in order
        return Uniform(**{"low": 0.0, "high": 2 * cast(float, given.get("low", 0)) + 1} | given)
    return laws[title](**{field: stand_in(field, kinds[field]) for field in varied} | given)


def stand_in(name: str, kind: Kind) -> object:
    """A value in range, to hold the place of those that a sweep will put there."""
    match kind:
        case Interval(low, high):
            return float(max(low, 0) + 1 if high == math.inf else (low + high) / 2)
        case Count(low):
            return max(low, 1)
        case Choice(options):
            return options[0]
        case Switch():
            return False
        case LawOfCounts() | WholeNumbers():
            return kind.convert(name, [1.0])
        case LawOfTimes() | LawOfPhases():
            return Exponential(mean=1.0)
    raise ValueError(f"{name} is an array, and cannot vary; give it one value")


def mean_times(model: type[Model]) -> dict[str, str]:
    """Each name of a mean time, with the rate that is its reciprocal. A rate's usual name comes first."""
    rates = [name for name, p in model.parameters.items() if name.endswith("_rate") and isinstance(p.kind, Interval)]
    names = {f"mean_{time}": rate for rate in rates for time in _times_of(rate.removesuffix("_rate"))}
    return {name: rate for name, rate in names.items() if name not in model.parameters and name not in model.measures}


def _times_of(event: str) -> list[str]:
    period = event.removesuffix("_end")
    lengths = [f"{period}_{word}" for word in ("time", "length", "duration")] if period != event else []
    return [*_OWN_NAMES.get(event, ()), *lengths, f"{event}_time", f"time_to_{event}", f"time_between_{event}s"]


def rate_names(model: type[Model], given: Mapping[str, object]) -> dict[str, str]:
    """The mean times among the `given` names, each with its rate, which must not be given in another way too."""
    known = mean_times(model)
    times = {name: known[name] for name in given if name in known}
    for name, rate in times.items():
        if others := [other for other in given if other != name and times.get(other, other) == rate]:
            raise ValueError(f"{name} and {others[0]} both set {rate}; remove one")
    return times


def rate_of(name: str, time: object) -> float:
    """The reciprocal of one mean time."""
    if not is_number(time) or as_numbers(time) is None or not time > 0 or math.isinf(1 / time):
        raise ValueError(f"{name} must be a number above 0, not {brief(time)}")
    return 1 / time


def reciprocals(times: Floats) -> Floats:
    """The rates for many mean times. A time that is not above 0 gives a rate that is out of range."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.where(times == -np.inf, np.nan, 1 / times)


def with_rates(model: type[Model], given: Mapping[str, object]) -> dict[str, object]:
    """Fixed values by name, with each mean time turned into its rate."""
    values = dict(given)
    for name, rate in rate_names(model, given).items():
        values[rate] = rate_of(name, values.pop(name))
        tell(f"{name} = {given[name]:.10g} is read as {rate} = {values[rate]:.10g}.")
    return values
