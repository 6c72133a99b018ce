"""Whether a chain's rates make sense: none negative, and in discrete time no more than 1 out of a state."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from qjax.chains.pieces import Piece, name_state
from qjax.chains.rows import Rows
from qjax.chains.solver import columns_of
from qjax.chains.structure import Structure, structure_of

EVERY_LEVEL = 2**16  # how far into a piece the search for a message looks at every level


def rates_allowed(rows: Rows) -> Array:
    """Judged at a few levels of each piece. A fault between them leaves the solver with no answer."""
    tests = [rows.lanes == 0]
    for piece in rows.structure.pieces:
        if piece.varies:

            def check(allowed: Array, n: Array, piece: Piece = piece) -> tuple[Array, None]:
                return allowed & rows.allowed(piece, rows.values(piece, n)), None

            tests.append(lax.scan(check, tests[0], jnp.asarray(_levels(rows.structure, piece, 2), rows.lanes.dtype))[0])
        else:
            tests.append(rows.allowed(piece, rows.values(piece, piece.low)))
    return functools.reduce(jnp.logical_and, tests)


def raise_for_bad_rates(chain: Any) -> None:
    """Raise a `ValueError` for the lowest state whose rates are not allowed, in a prepared chain at one point."""
    structure, leaves = structure_of(chain), jax.tree.leaves(chain)
    rows = Rows(structure, columns_of(chain), chain, jnp.zeros(()))
    faults = []
    for piece in structure.pieces:
        levels = _levels(structure, piece, EVERY_LEVEL) if piece.varies else np.array([piece.low])

        def check(n: Array, piece: Piece = piece) -> Any:
            return jnp.asarray(rows.allowed(piece, piece.values(leaves, n)))

        bad = levels[~np.asarray(jax.vmap(check)(levels.astype(float)))]
        faults += [(int(bad[0]), piece)] if bad.size else []
    if not faults:
        return
    n, piece = min(faults, key=lambda fault: fault[0])
    state, values = name_state(n, structure.phases[piece.phase]), [float(x) for x in piece.values(leaves, n)]
    word = "probability" if chain.discrete_time else "rate"
    for move in piece.moves:
        if values[move.rate] < 0:
            raise ValueError(f"in {state}, {move.rule} gives the negative {word} {values[move.rate]:.6g}")
    shares = " and ".join(f"{values[move.rate]:.6g} from {move.rule}" for move in piece.moves)
    raise ValueError(f"in {state}, the probabilities add up to more than 1: {shares}")


def _levels(structure: Structure, piece: Piece, first: int) -> NDArray[Any]:
    """The `first` levels of a piece, its last, and some between, as far as they hold probability."""
    last = piece.low + 2**22 if piece.high == math.inf else int(piece.high) - 1
    levels = np.unique(np.minimum(piece.low + np.r_[np.arange(first), 4 ** np.arange(12), last], last))
    return levels[structure.states[np.minimum(levels, structure.start), piece.phase]]
