"""The queue of a study, from the values that are fixed and the names of those that vary."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from qjax.core.kinds import Count, Kind
from qjax.core.model import Model
from qjax.core.names import require_known
from qjax.io.read.values import LARGEST_EXACT, LAW_EXAMPLES, holds_law, read_parameter, stand_in
from qjax.study.grids import Range
from qjax.sweeping.validity import FindFault, Settings, first_valid, measures_fault

MOST_ANCHORS = 10_000  # choices of the integers that are tried, so that a slip in a rule is soon told


def build_queue(model: type[Model], given: Mapping[str, object], varied: Collection[str] = ()) -> Model:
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
                example = LAW_EXAMPLES[type(model.parameters[name].kind)][0]
                raise ValueError(f"{path} needs a named law, such as {name} = {example}")
            values[name] = law | {field: given[path]} if path in given else law

    arguments = {
        name: read_parameter(name, model.parameters[name], value, _fields_of(name, varied))
        for name, value in values.items()
    }
    unset = {name: model.parameters[name].kind for name in varied if "." not in name and name not in arguments}
    if missing := [name for name, p in model.parameters.items() if p.required and name not in arguments | unset]:
        raise ValueError(f"{model.__name__} needs more values; add {', '.join(f'{name}=...' for name in missing)}")
    return _with_stand_ins(model, arguments, unset) if unset else model(**arguments)


def _with_stand_ins(model: type[Model], arguments: dict[str, object], kinds: dict[str, Kind]) -> Model:
    """Whether the parameters go together is left to each point, since a stand-in could fail where they would not."""
    values = {name: p.convert(name, p.default) for name, p in model.parameters.items() if not p.required}
    values |= {name: stand_in(name, kind) for name, kind in kinds.items()}
    return object.__new__(model)._unchecked(values | arguments)


def _fields_of(name: str, paths: Collection[str]) -> list[str]:
    return [path.partition(".")[2] for path in paths if path.startswith(f"{name}.")]


def require_apart(varied: Collection[str], fixed: Collection[str], here: str, there: str) -> None:
    """Raise if a parameter that varies, as `here` says, is set `there` too."""
    for path in varied:
        if path in fixed:
            raise ValueError(f"{path} is in both {there} and {here}; remove it from one")
    for path in (*varied, *fixed):
        if "." in path and (name := path.partition(".")[0]) in varied:
            raise ValueError(f"{path} cannot be given while {name} is in {here}; remove one of them")


def anchored(queue: Model, values: Mapping[str, Any], find_fault: FindFault = measures_fault) -> Model:
    """The queue with the least valid values of the integers that vary, on which a chain's phases and measures depend.

    A `Range`, or a tuple of two ends, stands for all the integers between them.
    """
    counts: dict[str, Sequence[int]] = {}
    for path, given in values.items():
        if isinstance(kind := queue.kind_of(path), Count) and not kind.padded:
            numbers = np.asarray([given.start, given.stop] if isinstance(given, Range) else given, float)
            numbers = numbers[np.abs(numbers) < LARGEST_EXACT]
            if possible := np.unique(numbers[kind.holds(numbers)]).astype(int).tolist():
                between = range(possible[0], possible[-1] + 1)[:MOST_ANCHORS]
                counts[path] = between if isinstance(given, Range | tuple) else possible
    choices = (Settings(zip(counts, choice, strict=True)) for choice in itertools.product(*counts.values()))
    return first_valid(queue, itertools.islice(choices, MOST_ANCHORS), find_fault)
