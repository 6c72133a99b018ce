"""Optional parameters that a built-in model gained after a release, when users' programs may have had the name.

Until one is given a value it is as if it were not there: results and stores do not mention it, and a table, a constant
or a subclass may have its own use for the name.
"""

from collections.abc import Callable
from typing import Any

from qjax.core.kinds import Count
from qjax.core.record import Parameter, Record


class LateParameter(Parameter):
    """Its default is None."""


def late(meaning: str) -> Any:
    """In place of `about`, where it is declared."""
    return LateParameter(Count(), meaning=meaning, default=None)


def late_names(model: Record | type[Record]) -> list[str]:
    return [name for name, parameter in model.parameters.items() if isinstance(parameter, LateParameter)]


def unused_names(model: Record | type[Record]) -> list[str]:
    """The late parameters that have no value. In a class none has."""
    return [name for name in late_names(model) if isinstance(model, type) or vars(model)[name] is None]


def without_late(parameters: dict[str, Parameter]) -> dict[str, Parameter]:
    return {name: parameter for name, parameter in parameters.items() if not isinstance(parameter, LateParameter)}


def declare_with_late_last(cls: type[Record], declare: Callable[[], None]) -> None:
    """`declare` a subclass's parameters, which keep their places. A late one gives way to a member of its name."""
    inherited, arguments = {name: cls.parameters[name] for name in late_names(cls)}, cls.__signature__.parameters
    cls.parameters = without_late(cls.parameters)
    declare()
    kept = [name for name in inherited if name not in cls.parameters and isinstance(getattr(cls, name), LateParameter)]
    cls.parameters |= {name: inherited[name] for name in kept}
    own = cls.__signature__.parameters.values()
    cls.__signature__ = cls.__signature__.replace(parameters=[*own, *(arguments[name] for name in kept)])
