"""Which states are recurrent: the graph of a chain's moves, on levels that reach well past its last change."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from qjax.backend.shapes import Flags
from qjax.core.names import PastLimit
from qjax.markov.reachability import classes_of, reached_from
from qjax.rules.chain.expansion import edges
from qjax.rules.chain.pieces import Piece, StateNamer

MAX_STATES = 20_000_000  # the search then takes some seconds, and a gigabyte or two


class Support(NamedTuple):
    """The states, by level and phase, that hold probability. If there is no steady state, those that are reached."""

    states: Flags
    finite: bool
    recurrent: bool


def support(pieces: Sequence[Piece], phases: int, name: StateNamer) -> Support:
    """Search a chain of unit steps from level 0 in its first phase. Raises for a fault in a state that is reached.

    Above the last change the graph repeats, so a path between two low states need not climb far. The window's upper
    half is there only to carry such paths.
    """
    settled = max(piece.low for piece in pieces) + 1
    near, half, levels = (settled + share * (phases + 2) for share in (1, 2, 4))
    if levels * phases > MAX_STATES:
        raise PastLimit(
            f"the rules change up to level {settled - 1:,}, which with {phases:,} phases makes more than "
            f"{MAX_STATES:,} states, the limit"
        )
    size = levels * phases
    sources, targets = edges(pieces, phases, levels)
    reached = reached_from(0, size, sources, targets)
    _raise_faults(pieces, reached.reshape(levels, phases), name)

    labels = classes_of(size, sources, targets)
    first = np.full(size, size)  # the lowest reached state of each class
    first[labels[reached][::-1]] = np.flatnonzero(reached)[::-1]
    leaving = (labels[sources] != labels[targets]) & (first[labels[targets]] < half * phases)
    is_closed = first < near * phases
    is_closed[labels[sources[leaving]]] = False
    closed = np.flatnonzero(is_closed)
    if not closed.size:
        return Support(reached.reshape(levels, phases)[:half], finite=False, recurrent=False)

    home, *others = np.sort(first[closed])
    strays = np.flatnonzero((reached & (labels != labels[home]))[: near * phases])
    if strays.size:
        strays = strays[~reached_from(home, size, targets, sources)[strays]]
    if others or strays.size:
        one, other = (name(*divmod(int(state), phases)) for state in (home, others[0] if others else strays[0]))
        raise ValueError(
            f"the chain has two closed classes, so its steady state depends on luck: {one} and {other} can both be "
            "reached, but neither leads to the other; add a rule that connects them"
        )
    states = (labels == labels[home]).reshape(levels, phases)
    return Support(states[:half], finite=not states[half - 1 :].any(), recurrent=True)


def _raise_faults(pieces: Iterable[Piece], reached: Flags, name: StateNamer) -> None:
    for piece in sorted(pieces, key=lambda piece: piece.low):
        if piece.fault and reached[piece.low : int(min(piece.high, len(reached))), piece.phase].any():
            raise piece.fault
