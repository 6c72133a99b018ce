"""The loop that deepens a truncation, in the direct engine: try it, judge each lane, and group those that want more.

What is deep enough differs from one analysis to the next, so each judges for itself.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from qjax.backend.shapes import Floats, Integers, Lanes
from qjax.backend.tiles import gathered, lanes_of
from qjax.core.names import PastLimit
from qjax.rules.table import Truncation

Result = TypeVar("Result")

# Given a truncation and the numbers of some lanes: a result, and the truncation that each lane wants, by axis and lane.
Attempt = Callable[[Truncation, Integers], tuple[Result, Integers]]


class Settled(NamedTuple, Generic[Result]):
    """Lanes that go no deeper.

    Attributes:
        places: where they are among the lanes of the `result`, which is that of their last attempt, if they had one.
        refusal: why the next truncation could not be tried, if they wanted one.
    """

    lanes: Integers
    places: Integers
    result: Result | None
    refusal: PastLimit | None = None


def deepened(
    attempt: Attempt[Result], first: Truncation, lanes: Integers, at_once: Callable[[Truncation], int] | None = None
) -> Iterator[Settled[Result]]:
    """Every lane, once it wants the truncation that it has. An attempt gets at most so many lanes `at_once`."""
    waiting = [(first, Settled[Result](lanes, lanes, None))]
    while waiting:
        truncation, group = waiting.pop()
        try:
            if at_once and len(group.lanes) > 1 and len(group.lanes) > (most := max(at_once(truncation), 1)):
                parts = np.array_split(np.arange(len(group.lanes)), -(-len(group.lanes) // most))
                waiting += [(truncation, Settled(group.lanes[x], group.places[x], group.result)) for x in parts]
                continue
            result, wanted = attempt(truncation, group.lanes)
        except PastLimit as refusal:
            yield group._replace(refusal=refusal.with_traceback(None))
            continue
        for following, places in _alike(wanted, len(group.lanes)):
            if following == truncation:
                yield Settled(group.lanes[places], places, result)
            else:
                waiting.append((following, Settled(group.lanes[places], places, result)))


def _alike(wanted: Integers, count: int) -> list[tuple[Truncation, Integers]]:
    if (wanted == wanted[:, :1]).all():
        return [(tuple(wanted[:, 0].astype(int).tolist()), np.arange(count))]
    choices, which = np.unique(wanted.astype(int), axis=1, return_inverse=True)
    return [(tuple(choice), np.flatnonzero(which.ravel() == k)) for k, choice in enumerate(choices.T.tolist())]


def joined(groups: Iterable[Settled[Result]]) -> Result:
    """Results that are pytrees, in the order of their lanes. The refusal of a first truncation is raised."""
    parts, lanes = [], []
    for group in groups:
        if group.result is None:
            raise group.refusal or AssertionError
        parts.append(lanes_of(group.result, group.places))
        lanes.append(group.lanes)
    return gathered(parts, lanes)


def doubled(truncation: Truncation, short: np.ndarray) -> Integers:
    """By axis and lane, twice as deep where it is `short`."""
    return np.array(truncation, int).reshape(-1, 1) << short


def rounded_depth(depth: Floats | Lanes, most: Floats | float) -> Floats:
    """Up to a quarter of a power of 2, so that many lanes share a depth."""
    unit = 2 ** (np.floor(np.log2(depth)) - 2)
    return np.minimum(np.ceil(depth / unit) * unit, most)
