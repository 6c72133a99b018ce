"""Phases that rates of 0 cut off from the rest, as "down" is when a server neither fails nor is repaired.

They hold no probability, but they would make the equations singular. Giving their idle moves any positive rate
changes no answer. A phase that is out of reach but has a way back is left alone: derivatives need it as it is.
If a rate into a phase that is cut off were to rise from 0, the answer would jump, so the slope in it is made enormous.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from qjax.backend.arrays import is_direct, xp
from qjax.backend.shapes import Integers, Mask, Real
from qjax.rules.chain.pieces import Piece
from qjax.rules.chain.structure import Structure

_Holds = Mask | bool  # in some lanes, or known for all


def disconnected_among(size: int, sources: Integers, targets: Integers, links: Array) -> Array:
    """Which phases are cut off, given which moves are `links`."""

    def spread(marked: Array, sources: Integers, targets: Integers) -> Array:
        def widen(state: tuple[Array, Array]) -> tuple[Array, Array]:
            return state[0].at[targets].max(links & state[0][sources]), state[0]

        return lax.while_loop(lambda state: (state[0] != state[1]).any(), widen, (marked, ~marked))[0]

    return ~spread(spread(jnp.arange(size) == 0, sources, targets), targets, sources)


def disconnected_phases(structure: Structure, values_of: Callable[[Piece, int], Sequence[Real]]) -> dict[int, Mask]:
    """For each phase that may be cut off, the lanes in which it is."""
    links: dict[tuple[int, int], _Holds] = {}
    for piece in structure.pieces:
        values = values_of(piece, piece.low)
        for move in piece.moves:
            if move.target != piece.phase:
                growth = piece.growth[move.rate]
                link = True if growth.degree or growth.positive else values[move.rate] != 0
                link = True if is_direct() and link is not True and xp.all(link) else link
                links[piece.phase, move.target] = _either(links.get((piece.phase, move.target), False), link)
    phases = {piece.phase for piece in structure.pieces}
    reached = _spread({0: True}, links, len(phases))
    attached = _spread(reached, {(j, i): link for (i, j), link in reversed(links.items())}, len(phases))
    return {i: xp.logical_not(attached.get(i, False)) for i in phases if attached.get(i) is not True}


def _spread(marked: dict[int, _Holds], links: dict[tuple[int, int], _Holds], phases: int) -> dict[int, _Holds]:
    marked = dict(marked)
    for _ in range(phases - 1):
        if len(marked) == phases and all(mark is True for mark in marked.values()):
            break
        for (i, j), link in links.items():
            if i in marked and marked.get(j) is not True:
                onward = marked[i] if link is True else link if marked[i] is True else marked[i] & link
                marked[j] = _either(marked.get(j, False), onward)
    return marked


def _either(a: _Holds, b: _Holds) -> _Holds:
    return True if a is True or b is True else b if a is False or a is b else a | b
