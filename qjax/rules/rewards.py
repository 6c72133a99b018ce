"""What a state earns, and what the measures that follow are called."""

import re
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeAlias

from qjax.backend.shapes import Floats, Integers


class Moment(NamedTuple):
    """The mean of a number that each state has; or if it is `central`, the variance."""

    name: str
    meaning: str
    axis: int  # the coordinate that the number is read from
    value: Callable[[Integers], Floats]  # at some positions of that
    central: bool


class Share(NamedTuple):
    """The share of the time that a coordinate is at one position."""

    name: str
    meaning: str
    axis: int
    position: int


class Flow(NamedTuple):
    """How often the moves of one name happen."""

    name: str
    meaning: str
    flow: str


class Expected(NamedTuple):
    """The mean of a user's method of that name."""

    name: str
    meaning: str


Reward: TypeAlias = Moment | Share | Flow | Expected


def flow_reward(flow: str) -> Flow:
    return Flow(flow_name(flow), f"{flow!r} moves per unit time", flow)


def expected_reward(cls: type, method: str) -> Expected:
    """Its meaning is the first line of its docstring."""
    return Expected(method, ((getattr(cls, method).__doc__ or "").strip() or f"mean of {method}").splitlines()[0])


def share_names(phases: tuple[Hashable, ...], *, signed: bool = True) -> dict[Hashable, str]:
    """`share_up` for "up", `share_2_busy` for (2, "busy") and `share_minus_1` for −1.

    Where labels would come out the same, they go by position: `share_0`, or `share_number_0` if that could be taken for
    a label. Stores of format 1 have names that are not `signed`, and never say `number`.
    """
    texts = [str(getattr(phase, "name", phase)) for phase in phases]
    names = [_words(re.sub(r"(?<!\w)[-−](?=\d|inf\b)", " minus ", text) if signed else text) for text in texts]
    if not all(names) or len(set(names)) < len(names):
        prefix = "number_" if signed and any(name.isdigit() and name != str(i) for i, name in enumerate(names)) else ""
        names = [f"{prefix}{i}" for i in range(len(names))]
    return {phase: f"share_{name}" for phase, name in zip(phases, names, strict=True) if phases != (None,)}


def flow_name(flow: str) -> str:
    return f"flow_{_words(flow)}"


def _words(text: str) -> str:
    return "_".join(re.findall(r"\w+", text))
