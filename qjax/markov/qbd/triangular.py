"""G in closed form, where the phases that rise are left for good: no iteration is needed.

Take a phase that no other leads to. It rises to itself at the rate u, falls to itself at the rate d, and is left at the
rate e. Its diagonal entry g of G is the lesser root of u g² − (u + d + e) g + d = 0. With G known on the other phases,
the rest x of its row solves a linear system,

    x (σ I + u (I − G)) = down + (local + up G) G,    σ = d + e − u g,

whose matrix is an M-matrix with row sums σ. Most queues with vacations or setup times can be taken apart like this.
"""

from qjax.backend.arrays import xp
from qjax.backend.shapes import Lanes, Real
from qjax.numerics.gth import invert
from qjax.numerics.matrices import total
from qjax.numerics.sparse import Sparse, SparseVector


def triangular_G(down: Sparse, local: Sparse, up: Sparse) -> Sparse | None:
    """G for a process that is sure to come down, or None if a phase that rises can be returned to from another."""
    if not up.entries:
        return invert(local, down.row_sums()) @ down  # type: ignore[return-value]
    moves = {*down.entries, *local.entries, *up.entries}
    sources = {i for i, j in moves if i != j} - {j for i, j in moves if i != j}
    if not sources:
        return None
    phase = min(sources)
    own, others = zip(*(block.split_rows({phase}) for block in (down, local, up)), strict=True)
    G = triangular_G(*others)
    return None if G is None else G + _row(phase, G, *own)


def _row(phase: int, G: Sparse, down: Sparse, local: Sparse, up: Sparse) -> Sparse:
    """The row of a phase, from the other phases' G and its own rows of the blocks."""
    own = phase, phase
    u, d = up.entries.get(own), down.entries.get(own)
    down, local, up = (block.off_diagonal() for block in (down, local, up))
    e, onward = total((down + local + up).entries.values()), down + (local + up @ G) @ G
    if u is None:
        return (onward if d is None else onward + Sparse({own: d})).scaled(1 / (e if d is None else d + e))
    g, σ = _roots(u, 0.0 if d is None else d, e)
    others = {j for key in (G + onward).entries for j in key} - {phase}
    x = onward @ invert(G.scaled(u), SparseVector(dict.fromkeys(others, σ)))
    return x if d is None else x + Sparse({own: g})


def _roots(u: Lanes, d: Real, e: Lanes) -> tuple[Lanes, Lanes]:
    """g and σ, each in the form that does not cancel. No rate is squared, or a huge one would overflow."""
    unit = 1 / (u + d + e)
    drift = ((d - u) + e) * unit
    root = xp.sqrt(drift**2 + 4 * (u * unit) * (e * unit))
    falling = drift > 0
    σ = xp.where(falling, (drift + root) * (u + d + e), 4 * (u * unit) * e) / xp.where(falling, 2, 2 * (root - drift))
    return 2 * (d * unit) / (1 + root), σ
