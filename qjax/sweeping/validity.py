"""Integers and options that rule each other out, as a reorder level does a smaller stock: the rules then fail."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from qjax.core.model import Model, rule_fault
from qjax.core.names import fault_in

Settings = dict[str, object]  # by path, values of the parameters that change a model's structure
FindFault = Callable[[Model], ValueError | None]


class Fault(NamedTuple):
    """What the rules raise with some settings."""

    settings: Settings
    error: ValueError

    def __str__(self) -> str:
        values = ", ".join(f"{path} = {value!r}" for path, value in self.settings.items())
        return f"The first fault, with {values}: {self.error}"


def measures_fault(queue: Model) -> ValueError | None:
    """Why the rules do not tell the queue's measures. No more is asked of a queue that is not itself solved."""
    return fault_in(lambda: queue.measures)


def known_measures(queue: Model) -> Mapping[str, str]:
    """The queue's, or where its rules do not tell them, those that its class declares."""
    try:
        return queue.measures
    except ValueError:
        return type(queue).measures


def screened(
    queue: Model, choices: Iterable[Settings], find_fault: FindFault = rule_fault
) -> tuple[list[Settings], Fault | None]:
    """The choices that are valid, and the first fault among the others."""
    valid, first = [], None
    for settings in choices:
        if (error := find_fault(queue._unchecked(settings))) is None:
            valid.append(settings)
        elif first is None:
            first = Fault(settings, error)
    return valid, first


def first_valid(queue: Model, choices: Iterable[Settings], find_fault: FindFault = rule_fault) -> Model:
    """The queue with the first choice that is valid. If there is none, the first fault is raised."""
    first = None
    for settings in choices:
        if (error := find_fault(chosen := queue._unchecked(settings))) is None:
            return chosen
        first = first or error
    if first is not None:
        raise first
    return queue
