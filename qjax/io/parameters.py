"""From the plain values of a spec or a command line to a queue."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from qjax.core.kinds import Choice, Count, Interval, Kind
from qjax.core.laws import Deterministic, FixedCount, Geometric, Law, LawOfCounts
from qjax.core.model import Model
from qjax.core.names import require_known
from qjax.core.record import Parameter
from qjax.core.times import Exponential, Gamma, LawOfTimes, PhaseType
from qjax.io.errors import brief

NO_VALUE = "none"  # TOML has no None; this stands for it where a parameter may be left out

_LAWS: dict[type[Kind], dict[str, type[Law]]] = {
    LawOfCounts: {"geometric": Geometric, "deterministic": FixedCount},
    LawOfTimes: {"exponential": Exponential, "deterministic": Deterministic, "gamma": Gamma, "phase_type": PhaseType},
}
_EXAMPLES: dict[type[Kind], list[str]] = {
    LawOfCounts: ['{ law = "geometric", mean = 2 }', '{ law = "deterministic", value = 3 }', "[0.5, 0.5]"],
    LawOfTimes: [
        '{ law = "exponential", mean = 2 }',
        '{ law = "deterministic", value = 2 }',
        '{ law = "gamma", mean = 2, shape = 3 }',
        '{ law = "phase_type", initial = [1, 0], generator = [[-1, 1], [0, -1]] }',
    ],
}


def is_number(value: Any) -> bool:
    return type(value) in (int, float)


def laws_of(kind: Kind) -> dict[str, type[Law]]:
    """The laws that a parameter of this kind can hold, by name."""
    return _LAWS.get(type(kind), {})


def law_forms(kind: Kind) -> str:
    """An example of each."""
    *others, last = _EXAMPLES[type(kind)]
    return f"{', '.join(others)} or {last}"


def holds_law(model: type[Model], name: str) -> bool:
    return name in model.parameters and bool(laws_of(model.parameters[name].kind))


def build_queue(model: type[Model], given: Mapping[str, Any], varied: Collection[str] = ()) -> Model:
    """The queue with the `given` values, by path. Paths that are `varied` need none: they get one that is in range."""
    values = {path: value for path, value in given.items() if "." not in path}
    for path in (*given, *varied):
        name, dot, field = path.partition(".")
        require_known(f"{model.__name__} parameter", name, model.parameters)
        if dot and not holds_law(model, name):
            raise ValueError(f"there is no {path!r}, because {name} is not a law")
        if dot:
            law = values.get(name, {})
            if not isinstance(law, dict) or "law" not in law.keys() | _fields_of(name, given):
                example = _EXAMPLES[type(model.parameters[name].kind)][0]
                raise ValueError(f"{path} needs a named law, such as {name} = {example}")
            values[name] = law | {field: given[path]} if path in given else law

    arguments = {
        name: read_parameter(name, model.parameters[name], value, _fields_of(name, varied))
        for name, value in values.items()
    }
    open_ = {name: model.parameters[name].kind for name in varied if "." not in name and name not in arguments}
    if missing := [name for name, p in model.parameters.items() if p.required and name not in arguments | open_]:
        raise ValueError(f"{model.__name__} needs more values; add {', '.join(f'{name}=...' for name in missing)}")
    return _with_stand_ins(model, arguments, open_) if open_ else model(**arguments)


def _with_stand_ins(model: type[Model], arguments: dict[str, Any], kinds: dict[str, Kind]) -> Model:
    """Whether the parameters go together is left to each point, since a stand-in could fail where they would not."""
    values = {name: p.convert(name, p.default) for name, p in model.parameters.items() if not p.required}
    values |= {name: _stand_in(name, kind) for name, kind in kinds.items()}
    return object.__new__(model).unchecked(values | arguments)


def read_parameter(name: str, parameter: Parameter, value: Any, varied: Collection[str] = ()) -> Any:
    """Like `read_value`, but a parameter that may be left out may be "none", or infinite."""
    if parameter.default is None and str(value).lower() in (NO_VALUE, "inf"):
        return None
    return read_value(name, parameter.kind, value, varied)


def read_value(name: str, kind: Kind, value: Any, varied: Collection[str] = ()) -> Any:
    """One value of one parameter, checked. If it is a law, its `varied` fields need no value."""
    if laws_of(kind):
        return kind.convert(name, _read_law(name, kind, value, varied))
    if kind.shared and not _is_array(value):
        raise ValueError(f"{name} must be {kind}, written in square brackets, not {brief(value)}")
    if isinstance(value, list | dict) and not kind.shared:
        raise ValueError(f"{name} must be {kind}, not {brief(value)}; several values go in the [grid] of a spec")
    return kind.convert(name, value)


def _is_array(value: Any) -> bool:
    """Whether it is a list of numbers, or a list of such lists."""
    rows = value if isinstance(value, list) and all(isinstance(row, list) for row in value) else [value]
    return all(isinstance(row, list) and all(map(is_number, row)) for row in rows)


def _read_law(name: str, kind: Kind, value: Any, varied: Collection[str]) -> Any:
    if isinstance(kind, LawOfCounts) and isinstance(value, list) and all(map(is_number, value)):
        return value
    if not (isinstance(value, dict) and "law" in value):
        raise ValueError(f"{name} must be a law such as {law_forms(kind)}, not {brief(value)}")
    fields, laws = dict(value), laws_of(kind)
    require_known(f"{name}.law", title := fields.pop("law"), laws)
    kinds = {field: parameter.kind for field, parameter in laws[title].parameters.items()}
    for field in (*fields, *varied):
        require_known(f"key of the {title} law,", f"{name}.{field}", [f"{name}.{known}" for known in kinds])
    if arrays := [field for field in varied if kinds[field].shared]:
        raise ValueError(f"{name}.{arrays[0]} cannot vary alone; give {name} a list of whole laws")
    if missing := [field for field in kinds if field not in fields and field not in varied]:
        raise ValueError(f"the {title} law needs its {missing[0]}; add {name}.{missing[0]}=...")
    given = {field: read_value(f"{name}.{field}", kinds[field], x) for field, x in fields.items()}
    return laws[title](**{field: _stand_in(field, kinds[field]) for field in varied} | given)


def _fields_of(name: str, paths: Collection[str]) -> list[str]:
    return [path.partition(".")[2] for path in paths if path.startswith(f"{name}.")]


def _stand_in(name: str, kind: Kind) -> Any:
    """A value in range, to hold the place of those that a sweep will put there."""
    match kind:
        case Interval(low, high):
            return float(max(low, 0) + 1 if high == math.inf else (low + high) / 2)
        case Count(low):
            return max(low, 1)
        case Choice(options):
            return options[0]
        case LawOfCounts():
            return kind.convert(name, [1.0])
        case LawOfTimes():
            return Exponential(mean=1.0)
    raise ValueError(f"{name} is an array, and cannot vary; give it one value")
