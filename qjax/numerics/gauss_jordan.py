"""The inverse of a small dense M-matrix in the compiled engine: Gauss and Jordan's steps, with the pivots of GTH.

The matrix has the off-diagonal entries −rates, the row sums plus − minus, and also the diagonal gross − diag(rates).
Where minus is 0, nothing is subtracted. The sums are two more columns of a table, which becomes the inverse in place.
"""

import functools

import numpy as np
from jax import Array, lax

from qjax.backend.arrays import without_cross, xp
from qjax.backend.loops import repeat
from qjax.backend.shapes import Series, Squares
from qjax.numerics.dense import lifted
from qjax.numerics.matrices import total

PANEL = 5  # states: enough that LLVM vectorises their update of a row, and few enough that their own steps are cheap
MOST_BY_PANELS = 32  # states; at 40 single steps are as quick, and at 100 they are a quarter quicker

Signed = tuple[Squares, Series, Series, Series]  # rates, plus, minus and gross

_cut = functools.partial(lax.dynamic_slice_in_dim, slice_size=PANEL, allow_negative_indices=False)
_put = functools.partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)


def by_steps(matrix: Signed) -> tuple[Squares, Series]:
    """The inverse, and what each pivot had to subtract."""
    rates, plus, minus, gross = matrix
    size = len(rates)
    columns = lifted(xp.arange(size + 2), plus)

    def eliminate(k: Array | int, state: tuple[Squares, Series]) -> tuple[Squares, Series]:
        table, cancelled = state
        row, column, here = table[k], table[:, k], columns[:size] == k
        from_row, from_diagonal = row[-1], row[k]
        onward = xp.sum(xp.where((columns > k) & (columns <= size), row, 0), axis=0)
        pivot = xp.where(from_row <= from_diagonal, onward - from_row, gross[k] - from_diagonal)
        row = xp.where(columns == k, 1, row) / xp.where(pivot > 0, pivot, np.nan)
        table = without_cross(table, k) + xp.where(here, 1, column)[:, None] * row[None]
        return table, xp.where(here, xp.minimum(from_row, from_diagonal), cancelled)

    table, cancelled = repeat(eliminate, (xp.concatenate([rates, plus[:, None], minus[:, None]], axis=1), minus), size)
    return table[:, :size], cancelled


def by_panels(matrix: Signed) -> tuple[Squares, Series]:
    """The same, several states at a time if there are some tens and one lane, to rewrite the table less often."""
    rates, plus, minus, gross = matrix
    if not 2 * PANEL <= len(rates) <= MOST_BY_PANELS or rates.ndim > 2:
        return by_steps(matrix)
    size, spare = len(rates), -len(rates) % PANEL  # the spare states only exit
    end = size + spare
    sums = xp.stack([xp.pad(plus, (0, spare), constant_values=1), xp.pad(minus, (0, spare))], axis=1)
    table = xp.concatenate([xp.pad(rates, (0, spare)), sums], axis=1)
    gross = xp.pad(gross, (0, spare))

    def eliminate(count: Array | int, state: tuple[Squares, Series]) -> tuple[Squares, Series]:
        (table, cancelled), k = state, count * PANEL
        rows, columns = _cut(table, k, axis=0), _cut(table, k, axis=1)
        onward = xp.sum(xp.where(xp.arange(end + 1) >= k + PANEL, rows[:, :-1], 0), axis=1)
        inverse, lost = by_steps((_cut(rows, k, axis=1), onward, rows[:, -1], _cut(gross, k)))
        rows = _unrolled_product(inverse, _put(rows, xp.eye(PANEL, dtype=rows.dtype), k, 1))
        table = _put(table, xp.zeros_like(columns), k, 1) + _unrolled_product(columns, rows)
        return _put(table, rows, k, 0), _put(cancelled, lost, k, 0)

    table, cancelled = repeat(eliminate, (table, xp.zeros_like(gross)), end // PANEL)
    return table[:size, :size], cancelled[:size]


def _unrolled_product(a: Squares, b: Squares) -> Squares:
    """A call of a library could not be part of one kernel."""
    return total(a[:, k, None] * b[k] for k in range(len(b)))
