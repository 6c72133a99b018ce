"""From the plain values of a spec or a command line to a queue."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from qjax.core.kinds import Choice, Count, Interval, Kind
from qjax.core.laws import Deterministic, Geometric, Law, LawOfCounts
from qjax.core.model import Model
from qjax.core.names import require_known
from qjax.io.errors import brief

LAWS: dict[str, type[Law]] = {"geometric": Geometric, "deterministic": Deterministic}
LAW_FORMS = '[0.5, 0.5], { law = "geometric", mean = 2 } or { law = "deterministic", value = 3 }'


def is_number(value: Any) -> bool:
    return type(value) in (int, float)


def holds_law(model: type[Model], name: str) -> bool:
    return name in model.parameters and isinstance(model.parameters[name].kind, LawOfCounts)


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
                raise ValueError(f'{path} needs a named law, such as {name} = {{ law = "geometric", mean = 2 }}')
            values[name] = law | {field: given[path]} if path in given else law

    arguments = {name: _stand_in(model.parameters[name].kind) for name in varied if "." not in name}
    for name, value in values.items():
        arguments[name] = read_value(name, model.parameters[name].kind, value, _fields_of(name, varied))
    if missing := [name for name, p in model.parameters.items() if p.required and name not in arguments]:
        raise ValueError(f"{model.__name__} needs more values; add {', '.join(f'{name}=...' for name in missing)}")
    return model(**arguments)


def read_value(name: str, kind: Kind, value: Any, varied: Collection[str] = ()) -> Any:
    """One value of one parameter, checked. If it is a law, its `varied` fields need no value."""
    if isinstance(kind, LawOfCounts):
        return kind.convert(name, _read_law(name, value, varied))
    if isinstance(value, list | dict):
        raise ValueError(f"{name} must be {kind}, not {brief(value)}; several values go in the [grid] of a spec")
    return kind.convert(name, value)


def _read_law(name: str, value: Any, varied: Collection[str]) -> Any:
    if isinstance(value, list) and all(map(is_number, value)):
        return value
    if not (isinstance(value, dict) and "law" in value):
        raise ValueError(f"{name} must be a law such as {LAW_FORMS}, not {brief(value)}")
    fields = dict(value)
    require_known(f"{name}.law", title := fields.pop("law"), LAWS)
    kinds = {field: parameter.kind for field, parameter in LAWS[title].parameters.items()}
    for field in (*fields, *varied):
        require_known(f"key of a {title} law,", f"{name}.{field}", [f"{name}.{known}" for known in kinds])
    fields = {field: _stand_in(kinds[field]) for field in varied} | fields
    if missing := [field for field in kinds if field not in fields]:
        raise ValueError(f"a {title} law needs a {missing[0]}; add {name}.{missing[0]}=...")
    return LAWS[title](**{field: read_value(f"{name}.{field}", kinds[field], x) for field, x in fields.items()})


def _fields_of(name: str, paths: Collection[str]) -> list[str]:
    return [path.partition(".")[2] for path in paths if path.startswith(f"{name}.")]


def _stand_in(kind: Kind) -> Any:
    """A value in range, to hold the place of those that a sweep will put there."""
    match kind:
        case Interval(low, high):
            return low + 1 if high == math.inf else (low + high) / 2
        case Count(low):
            return low
        case Choice(options):
            return options[0]
    return [1.0]  # the law that is always 1
