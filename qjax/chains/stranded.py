"""Phases that rates of 0 cut off from the rest, as "down" is when a server neither fails nor is repaired.

They hold no probability, but they would make the equations singular. Giving their idle moves any positive rate
changes no answer. A phase that is out of reach but has a way back is left alone: derivatives need it as it is.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from qjax.chains.graph import classes_of
from qjax.chains.pieces import Piece
from qjax.chains.structure import Structure

MOST_PHASES = 16  # in a larger chain, such a point has no answer


def stranded_phases(structure: Structure, constants: Callable[[Piece], Sequence[Any] | None]) -> dict[int, Any]:
    """For each phase that may be cut off, the lanes in which it is. `constants` gives a piece's values, if constant."""
    links: dict[tuple[int, int], Any] = {}
    if structure.size > MOST_PHASES or not structure.states[0, 0] or _surely_connected(structure):
        return {}
    for piece in structure.pieces:
        values = constants(piece)
        for move in piece.moves:
            if move.target != piece.phase:
                link = True if values is None or piece.growth[move.rate].positive else values[move.rate] != 0
                links[piece.phase, move.target] = _either(links.get((piece.phase, move.target), False), link)
    phases = {piece.phase for piece in structure.pieces}
    reached = _spread({0: True}, links, len(phases))
    attached = _spread(reached, {(j, i): link for (i, j), link in reversed(links.items())}, len(phases))
    return {i: jnp.logical_not(attached.get(i, False)) for i in phases if attached.get(i) is not True}


def _surely_connected(structure: Structure) -> bool:
    """Whether rates that cannot be 0 lead from every phase to a common one."""
    sure = [(p.phase, m.target) for p in structure.pieces for m in p.moves if p.growth[m.rate].positive]
    sources, targets = np.array(sure, int).reshape(-1, 2).T
    labels = classes_of(structure.size, sources, targets)
    left = labels[sources[labels[sources] != labels[targets]]]
    return len({labels[piece.phase] for piece in structure.pieces} - set(left)) == 1


def _spread(marked: dict[int, Any], links: dict[tuple[int, int], Any], phases: int) -> dict[int, Any]:
    marked = dict(marked)
    for _ in range(phases - 1):
        for (i, j), link in links.items():
            if i in marked and marked.get(j) is not True:
                onward = marked[i] if link is True else link if marked[i] is True else marked[i] & link
                marked[j] = _either(marked.get(j, False), onward)
    return marked


def _either(a: Any, b: Any) -> Any:
    return True if a is True or b is True else b if a is False or a is b else a | b
