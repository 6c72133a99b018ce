"""The inverse of a dense M-matrix in the direct engine: GTH by halves, and by Gauss and Jordan's steps on small blocks.

With F the inverse of the first half and S that of its Schur complement, and A and B the rates between the halves,

    M⁻¹ = [[F + F A S B F, F A S], [S B F, S]].

It works in place on plain arrays, the lanes first, so nearly all its time is spent in BLAS. `gth` gives it slopes.

W. K. Grassmann, M. I. Taksar and D. P. Heyman, "Regenerative analysis and steady state distributions for Markov
chains", Operations Research 33 (1985), 1107–1116.
"""

import numpy as np

from qjax.backend.shapes import Floats

LARGEST_BLOCK = 16  # rows; below, a halving takes more calls of NumPy than the steps that it saves


def inverse_by_blocks(rates: Floats, plus: Floats, minus: Floats, gross: Floats) -> tuple[Floats, Floats]:
    """As `gth._gauss_jordan`: the inverse, and what each pivot had to subtract."""
    size, lanes = len(rates), np.broadcast_shapes(rates.shape[2:], plus.shape[1:], minus.shape[1:])
    table, sums, cancelled = np.empty((*lanes, size, size)), np.empty((*lanes, size, 2)), np.zeros((*lanes, size))
    table[...] = np.moveaxis(rates, (0, 1), (-2, -1))
    sums[..., 0], sums[..., 1] = np.moveaxis(plus, 0, -1), np.moveaxis(minus, 0, -1)
    _invert(table, sums, np.moveaxis(gross, 0, -1), cancelled)
    return np.moveaxis(table, (-2, -1), (0, 1)), np.moveaxis(cancelled, -1, 0)


def _invert(table: Floats, sums: Floats, gross: Floats, cancelled: Floats) -> None:
    """The `table` of rates becomes the inverse. `sums` has the columns plus and minus."""
    if (size := table.shape[-1]) <= LARGEST_BLOCK:
        return _by_steps(table, sums, gross, cancelled)
    top, bottom = slice(size // 2), slice(size // 2, None)
    first, across, back, second = (table[..., rows, columns] for rows in (top, bottom) for columns in (top, bottom))
    leaving = sums[..., top, :].copy()
    leaving[..., 0] += across.sum(axis=-1)
    _invert(first, leaving, gross[..., top], cancelled[..., top])
    onward, through = first @ across, back @ first
    second += back @ onward
    _invert(second, sums[..., bottom, :] + through @ sums[..., top, :], gross[..., bottom], cancelled[..., bottom])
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
