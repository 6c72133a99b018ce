"""Holding what a rule did with a stand-in for n against what it does with plain integers.

A stand-in notices nearly every use of itself, but not `isinstance(n, int)`, the text of a formula in n, or an error
that the rule catches. So each way through the rules is also taken with its first few levels as integers.
"""

import math
from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np

from qjax.backend.arrays import on_numpy
from qjax.backend.jaxprs.interpreter import over_lanes
from qjax.backend.shapes import Floats
from qjax.rules.chain.pieces import Piece
from qjax.rules.chain.reader import Given, Reader, Way
from qjax.rules.clocks import Total

CHECKED_LEVELS = 3  # of a piece; enough to see n // 2 change


def is_misread(reader: Reader, pieces: Sequence[Piece]) -> bool:
    """Whether some rule does anything else when it is given an integer."""
    ways = {frozenset(move.rule for move in piece.moves): piece for piece in reversed(pieces) if not piece.fault}
    longest = max((piece for piece in pieces if not piece.fault), key=lambda x: x.high - x.low, default=None)
    checked = {*ways.values(), *filter(None, [longest])}
    levels = (
        (piece, n) for piece in checked for n in range(piece.low, int(min(piece.high, piece.low + CHECKED_LEVELS)))
    )
    return any(_differs(reader, piece, n) for piece, n in levels)


def _differs(reader: Reader, piece: Piece, n: int) -> bool:
    label = list(reader.phases)[piece.phase]
    if piece.program is None or piece.program.is_arithmetic:
        plain = reader.read(label, n, n + 1, Given.INTEGER).piece
    else:  # traced again, since `jax.numpy` would compile for a plain number
        plain = reader.read_by(Way(Given.INTEGER, reader.dtype), label, n, n + 1).piece
    if plain.fault:
        return False
    ours, theirs = _effects(reader, piece, n), _effects(reader, plain, n)
    a, b = (np.array([effects[key] for key in {*ours, *theirs}], float) for effects in (ours, theirs))
    return bool((abs(a - b) > np.finfo(reader.dtype).eps ** 0.5 * (abs(a) + abs(b))).any())


def _effects(reader: Reader, piece: Piece, n: int) -> Counter[Hashable]:
    """The rate of each move, the expectations and N at one level, for parameters that are nothing special."""
    assert piece.program is not None
    leaves = [arbitrary(kind.shape, i) for i, kind in enumerate(reader.types)]
    with on_numpy():
        values = [np.asarray(x).item() for x in over_lanes(piece.program, [*leaves, np.array([float(n)])])]
    effects = Counter[Hashable]({name: values[term] for name, term in piece.expectations})
    for move in (move for move in piece.moves if not isinstance(move.rule, Total)):  # a plain total needs no check
        effects[move.level + n * move.relative, move.target, move.flow, move.clock] += values[move.rate]
    effects[None] = piece.present[0] * n + piece.present[1] if piece.present else 0
    return effects


def arbitrary(shape: tuple[int, ...], seed: int) -> Floats:
    """Different numbers between 0 and 1, in one lane. Importing NumPy's random numbers takes as long as a solve."""
    return np.sin(np.arange(math.prod(shape)) + 1 + seed / 7).reshape(*shape, 1) ** 2
