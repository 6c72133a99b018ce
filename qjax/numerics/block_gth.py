"""The inverse of a dense M-matrix in the direct engine: GTH by halves, and by Gauss and Jordan's steps on small blocks.

With F the inverse of the first half and S that of its Schur complement, and A and B the rates between the halves,

    M⁻¹ = [[F + F A S B F, F A S], [S B F, S]].

It works in place on plain arrays, the lanes first, so nearly all its time is spent in BLAS. `gth` gives it slopes.

Most small blocks of a large matrix are soon left, and LAPACK inverts those as accurately. Its elimination differs from
GTH only in finding each pivot by subtraction from the diagonal dₖ. The pivot is at least 1 / M⁻¹ₖₖ, so it has lost at
most a factor of dₖ M⁻¹ₖₖ, the mean number of visits to k from a start there. That is checked in each lane.

W. K. Grassmann, M. I. Taksar and D. P. Heyman, "Regenerative analysis and steady state distributions for Markov
chains", Operations Research 33 (1985), 1107–1116.
"""

from collections.abc import Callable

import numpy as np

from qjax.backend.shapes import Flags, Floats

LARGEST_BLOCK = 16  # rows; below, a halving takes more calls of NumPy than the steps that it saves
LARGEST_FOR_LAPACK = 64  # rows; above, the products of a halving are quicker
LARGE_MATRIX = 128  # rows; smaller ones come in so many lanes that the steps, which serve all at once, beat LAPACK
MOST_VISITS = 2  # so that a pivot of LAPACK's loses at most one bit
LEAST_EXIT = 2.0**-30  # of a diagonal: far enough above rounding that LAPACK meets no pivot of 0, and swaps no rows

# It turns a table of rates into the inverse. The others are the columns plus and minus, gross, and what is cancelled.
_Inversion = Callable[[Floats, Floats, Floats, Floats], None]


def inverse_by_blocks(rates: Floats, plus: Floats, minus: Floats, gross: Floats) -> tuple[Floats, Floats]:
    """As `gauss_jordan.by_steps`: the inverse, and what each pivot had to subtract."""
    size, lanes = len(rates), np.broadcast_shapes(rates.shape[2:], plus.shape[1:], minus.shape[1:])
    table, sums, cancelled = np.empty((*lanes, size, size)), np.empty((*lanes, size, 2)), np.zeros((*lanes, size))
    table[...] = np.moveaxis(rates, (0, 1), (-2, -1))
    sums[..., 0], sums[..., 1] = np.moveaxis(plus, 0, -1), np.moveaxis(minus, 0, -1)
    invert = _by_lapack_or_gth if size >= LARGE_MATRIX else _by_gth
    invert(table, sums, np.broadcast_to(np.moveaxis(gross, 0, -1), cancelled.shape), cancelled)
    return np.moveaxis(table, (-2, -1), (0, 1)), np.moveaxis(cancelled, -1, 0)


def _by_lapack_or_gth(table: Floats, sums: Floats, gross: Floats, cancelled: Floats) -> None:
    if table.shape[-1] > LARGEST_FOR_LAPACK or not (done := _by_lapack(table, sums)).any():
        _by_gth(table, sums, gross, cancelled, _by_lapack_or_gth)
    elif not done.all():
        rest, lost = table[~done], cancelled[~done]
        _by_gth(rest, sums[~done], gross[~done], lost, _by_lapack_or_gth)
        table[~done], cancelled[~done] = rest, lost


def _by_lapack(block: Floats, sums: Floats) -> Flags:
    """Invert the block in those lanes in which that loses no digits, and say which they are."""
    identity, exits = np.eye(block.shape[-1], dtype=bool), sums[..., 0]
    rates = np.where(identity, 0, block)
    diagonal = rates.sum(axis=-1) + exits
    done = ((exits > LEAST_EXIT * diagonal) & (sums[..., 1] == 0)).all(axis=-1)
    if done.any():
        matrix = np.where(done[..., None, None], np.where(identity, diagonal[..., None], -rates), identity)
        inverse = np.linalg.inv(matrix.mT).mT  # the diagonal must dominate the columns
        done &= (diagonal * inverse.diagonal(0, -2, -1) <= MOST_VISITS).all(axis=-1)
        np.copyto(block, inverse, where=done[..., None, None])
    return done


def _by_gth(table: Floats, sums: Floats, gross: Floats, cancelled: Floats, halves: _Inversion | None = None) -> None:
    """Its `halves` are inverted in the same way, unless another is given."""
    if (size := table.shape[-1]) <= LARGEST_BLOCK:
        return _by_steps(table, sums, gross, cancelled)
    invert = halves or _by_gth
    top, bottom = slice(size // 2), slice(size // 2, None)
    first, across, back, second = (table[..., rows, columns] for rows in (top, bottom) for columns in (top, bottom))
    leaving = sums[..., top, :].copy()
    leaving[..., 0] += across.sum(axis=-1)
    invert(first, leaving, gross[..., top], cancelled[..., top])
    onward, through = first @ across, back @ first
    second += back @ onward
    invert(second, sums[..., bottom, :] + through @ sums[..., top, :], gross[..., bottom], cancelled[..., bottom])
    np.matmul(onward, second, out=across)
    np.matmul(second, through, out=back)
    first += across @ through
    return None


def _by_steps(block: Floats, sums: Floats, gross: Floats, cancelled: Floats) -> None:
    size, subtracts = block.shape[-1], sums[..., 1].any()
    table = np.concatenate([block, sums], axis=-1)
    for k in range(size):
        row, column = table[..., k, :], table[..., k].copy()
        pivot = np.add.reduce(row[..., k + 1 : -1], axis=-1)
        if subtracts:
            from_row, from_diagonal = row[..., -1], row[..., k]
            pivot = np.where(from_row <= from_diagonal, pivot - from_row, gross[..., k] - from_diagonal)
            pivot, cancelled[..., k] = np.where(pivot > 0, pivot, np.nan), np.minimum(from_row, from_diagonal)
        table[..., k] = 0
        row[..., k] = 1
        row = row / pivot[..., None]
        table += column[..., None] * row[..., None, :]
        table[..., k, :] = row
    block[...] = np.where(table[..., :size] < np.inf, table[..., :size], np.nan)  # a pivot of 0 leaves no inverse
