"""Rates that make no sense: one is negative, or in discrete time they add up to more than 1."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from qjax.backend.arrays import epsilon, on_numpy, xp
from qjax.backend.loops import every
from qjax.backend.shapes import Mask, Real
from qjax.numerics.matrices import total
from qjax.rules.chain.pieces import Piece, name_state
from qjax.rules.chain.structure import Structure
from qjax.rules.clocks import Total

EVERY_LEVEL = 2**16  # how far into a piece the search for a bad rate looks at every level; it takes a millisecond


def most_probability(like: Array) -> float:
    """What the probabilities out of a state may add up to."""
    return 1 + max(1e-12, 16 * epsilon(like))


def are_allowed(piece: Piece, values: Sequence[Real], structure: Structure, like: Array) -> Mask:
    """It is a plain True if the rates cannot be wrong."""
    tests = [~(xp.asarray(values[move.rate]) < 0) for move in piece.moves if not piece.growth[move.rate].positive]
    if structure.discrete:
        tests.append(~(xp.asarray(total(values[move.rate] for move in piece.moves)) > most_probability(like)))
    return every(tests)


def rate_fault(structure: Structure, given: Sequence[Array]) -> ValueError | None:
    """That of the lowest state whose rates are not allowed, given a chain's leaves at one point."""
    leaves, faults = [np.asarray(x, float) for x in given], []
    with on_numpy():
        for piece in structure.pieces:
            levels = structure.samples(piece, EVERY_LEVEL).astype(float)
            allowed = are_allowed(piece, piece.values(leaves, levels), structure, levels)  # type: ignore[arg-type]
            faults += [(int(n), piece) for n in levels[~np.broadcast_to(allowed, levels.shape)][:1]]
        if not faults:
            return None
        n, piece = min(faults, key=lambda fault: fault[0])
        values = [float(x) for x in piece.values(leaves, n)]  # type: ignore[arg-type]
    state, word = name_state(n, structure.phases[piece.phase]), "probability" if structure.discrete else "rate"
    for move in piece.moves:
        if values[move.rate] < 0 and isinstance(move.rule, Total):
            return ValueError(f"in {state}, {move.rule.complaint(values[move.rate])}")
        if values[move.rate] < 0:
            return ValueError(f"in {state}, {move.rule} gives the negative {word} {values[move.rate]:.6g}")
    shares = " and ".join(f"{values[move.rate]:.6g} from {move.rule}" for move in piece.moves)
    return ValueError(f"in {state}, the probabilities add up to more than 1: {shares}")
