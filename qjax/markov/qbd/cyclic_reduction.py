"""The rates of return from above in a level-independent quasi-birth-death process: H = up (−local − H)⁻¹ down.

Entry (i, j) of H is the rate at which the chain leaves phase i upwards and next sees the same level in phase j. With
U = local + H, the rate matrix is R = up (−U)⁻¹, the first-passage matrix is G = (−U)⁻¹ down, and H = up G = R down.
Both iterations approach H from below, and its rows must add up to those of `up`: what is missing bounds their error.

D. A. Bini and B. Meini, "Improved cyclic reduction for solving queueing problems", Numerical Algorithms 15 (1997),
57–74.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qjax.backend.arrays import epsilon, xp
from qjax.backend.derivatives import differentiated_by
from qjax.backend.loops import iterate
from qjax.backend.shapes import Lanes, Mask
from qjax.markov.qbd.blocks import Blocks, Returns
from qjax.markov.qbd.censoring import with_censoring
from qjax.numerics.dense import Dense
from qjax.numerics.gth import invert, products_through
from qjax.numerics.matrices import Matrix, Vector, total
from qjax.numerics.sparse import Sparse, with_fill
from qjax.numerics.stein import solve_stein

MAX_REDUCTIONS = 64  # each doubles the levels that are accounted for
MAX_PLAIN_STEPS = 100_000  # enough for a load of 0.999
SPREAD_ROUNDINGS = 2  # units by which equal rows differ once computed; rounding is counted apart from what is missing

Iteration = Callable[[Blocks], Returns]


def by_cyclic_reduction(blocks: Blocks) -> Returns:
    """The quickest way. Phases that need no iteration are censored first, where the blocks show them."""
    return with_censoring(_cyclic_reduction, blocks) if isinstance(blocks.up, Sparse) else _cyclic_reduction(blocks)


def _slopes(blocks: Blocks, returns: Returns, change: Blocks) -> Returns:
    """Differentiating the equation gives dH − R dH G = (d up + R d local) G + R d down."""
    times = invert(blocks.local + returns.H, blocks.down.row_sums())
    R, G = blocks.up @ times, times @ blocks.down
    leaving = change.down.row_sums() + change.local.row_sums() + change.up.row_sums()
    local = change.local.with_diagonal(leaving.map(lambda x: -x))
    direct = (change.up + R @ local) @ G + R @ change.down
    return Returns(solve_stein(R, G, direct.shaped_like(returns.H)), returns.missing.map(xp.zeros_like))


@differentiated_by(_slopes)
def _cyclic_reduction(blocks: Blocks) -> Returns:
    """Each step censors every other level, so it converges quadratically."""

    def halve(state: tuple[Blocks, Matrix]) -> tuple[Blocks, Matrix]:
        (down, local, up), H = state
        times = invert(local, down.row_sums() + up.row_sums())
        (two_down, from_below), (from_above, two_up) = products_through(times, [down, up])
        return Blocks(two_down, (local + from_above + from_below).off_diagonal(), two_up), H + from_above

    # The missing rate must be negligible beside the rate upwards, and beside a phase's other ways out.
    other_ways = (blocks.local + blocks.down + blocks.up.off_diagonal()).row_sums()
    negligible = blocks.up.row_sums().against(other_ways, lambda x, y: epsilon(x) * xp.minimum(x, y), missing=np.inf)

    def unfinished(state: tuple[Blocks, Matrix]) -> Mask:
        return _far_returns(state[0]).missing.against(negligible, xp.greater).max()

    start = blocks, blocks.up.cleared()
    if isinstance(moves := blocks.up + blocks.down, Sparse) and not moves.off_diagonal().entries:
        start = halve(start)  # a third of the work of a step on full blocks
    reduced, H = iterate(*with_fill(halve, start), unfinished=unfinished, limit=MAX_REDUCTIONS)
    rising, landing, missing = _far_returns(reduced)
    return Returns(H if landing is None else H + rising.outer(landing), missing)


class _FarReturns(NamedTuple):
    """Rates `rising` from each phase that all return with one distribution, if that is known; and what is missing."""

    rising: Vector
    landing: Vector | None
    missing: Vector


def _far_returns(reduced: Blocks) -> _FarReturns:
    """Of the moves up that are left. They end in a move down, and a long one forgets the phase in which it began.

    So once the rows of `down` nearly agree, the phase of return is nearly known, and only the disagreement is missing.
    That comes long before the moves up die out, if the load is high. A shift would gain as much, but it subtracts.
    """
    rising, common = reduced.up.row_sums(), _common_row(reduced.down)
    if common is None:
        return _FarReturns(rising, None, rising)
    known, spread = common.spread < 1, xp.maximum(common.spread - SPREAD_ROUNDINGS * epsilon(common.spread), 0)
    far, landing = (vector.map(lambda x: xp.where(known, x, 0)) for vector in (rising, common.mean))
    return _FarReturns(far, landing, rising.map(lambda x: x * xp.where(known, spread, 1)))


class _CommonRow(NamedTuple):
    """No entry of a row that is scaled to add up to 1 differs from that of `mean` by more than `spread` times it."""

    mean: Vector
    spread: Lanes


def _common_row(matrix: Matrix) -> _CommonRow | None:
    """The mean of the rows, or None if the pattern shows that they differ. Rows of zeros do not count."""
    sums, columns = matrix.row_sums(), matrix.T.row_sums()
    if isinstance(matrix, Sparse) and not 0 < len(matrix.entries) == len(sums.entries) * len(columns.entries):
        return None
    scale = 1 / sums.sum()
    mean = columns.map(lambda x: x * scale)
    by_row, by_column = (vector.map(lambda x: 1 / xp.where(x > 0, x, 1)) for vector in (sums, mean))
    gaps = matrix - sums.outer(mean)
    if isinstance(gaps, Dense):
        return _CommonRow(mean, xp.max(xp.abs(gaps.array) * by_row.array[:, None] * by_column.array, axis=(0, 1)))
    assert isinstance(gaps, Sparse)
    relative = (x * by_row.entries[i] * by_column.entries[j] for (i, j), x in gaps.entries.items())
    return _CommonRow(mean, xp.sqrt(total(x * x for x in relative)))  # compiled, a sum is quicker than a maximum


@differentiated_by(_slopes)
def by_plain_iteration(blocks: Blocks) -> Returns:
    """The textbook's R ← (up + R² down)(−local)⁻¹ from R = 0, on all the phases. It converges linearly."""
    times = invert(blocks.local, (blocks.down + blocks.up).row_sums())

    def improve(state: tuple[Matrix, ...]) -> tuple[Matrix, ...]:
        R, _previous, rises, falls = state
        return rises + R @ (R @ falls), R, rises, falls

    def unfinished(state: tuple[Matrix, ...]) -> Mask:
        return (state[0] - state[1]).row_sums().map(lambda gain: gain > 0).max()

    start: tuple[Matrix, ...] = blocks.up @ times, blocks.up.cleared(), blocks.up @ times, blocks.down @ times
    step, start = with_fill(improve, start)
    H = iterate(step, start, unfinished=unfinished, limit=MAX_PLAIN_STEPS)[0] @ blocks.down
    return Returns(H, blocks.up.row_sums().against(H.row_sums(), lambda x, found: xp.abs(x - found) + epsilon(x) * x))
