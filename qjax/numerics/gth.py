"""Gaussian elimination on M-matrices without subtraction: the method of Grassmann, Taksar and Heyman (GTH).

An M-matrix is given by its off-diagonal `rates` (negated, so at least 0) and its row sums, the `exits`. Eliminating
state k adds ratesᵢₖ ratesₖⱼ / pivotₖ to ratesᵢⱼ, and each pivot is rebuilt from what is left in its row:

    pivotₖ = exitsₖ + Σⱼ ratesₖⱼ

So nothing cancels, and every entry of a solution keeps its relative accuracy however stiff the matrix. A sparse
matrix is factored entry by entry. A dense one is inverted by halves, or whole: by `gauss_jordan` when
compiled, and by `block_gth` in the direct engine.

W. K. Grassmann, M. I. Taksar and D. P. Heyman, "Regenerative analysis and steady state distributions for Markov
chains", Operations Research 33 (1985), 1107–1116.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from qjax.backend.arrays import epsilon, is_direct, is_small, product, xp
from qjax.backend.derivatives import differentiated_by
from qjax.backend.fusion import as_one_kernel
from qjax.backend.shapes import Lanes, Real, Series, Squares
from qjax.numerics.banded import skips_zeros
from qjax.numerics.block_gth import LARGEST_BLOCK, inverse_by_blocks
from qjax.numerics.dense import Dense, DenseVector
from qjax.numerics.gauss_jordan import Signed, by_panels, by_steps
from qjax.numerics.matrices import Matrix, Operator, Vector, collect, total
from qjax.numerics.sparse import Entries, Sparse, SparseVector

LARGEST_WHOLE = 30  # rows of a matrix that is compiled to be inverted in one piece; above, products are quicker
MOST_HALVINGS = 2  # when compiled, since each doubles the code
PIVOT_ROUNDINGS = 4  # units of rounding in what a pivot subtracts; tests hold this against high precision
ANCHOR_FROM = 2**8  # the stiffness from which an anchor is used, unless 1 / v, by which its error grows, is as large


def invert(rates: Matrix, exits: Vector) -> Operator:
    """Invert the M-matrix with these off-diagonal `rates` and row sums `exits`. The diagonal of `rates` is ignored.

    Entry (i, j) of the inverse is the mean time spent in state j, from a start in i, before the chain exits.
    """
    if isinstance(rates, Dense) and isinstance(exits, DenseVector):
        if is_direct() and len(exits.array) > LARGEST_BLOCK:
            zero = xp.zeros_like(exits.array)
            return Dense(_whole_inverse((rates.array, exits.array, zero, zero))[0])
        return Dense(dense_inverse(rates.array, exits.array))
    assert isinstance(rates, Sparse)
    return _sparse_inverse(rates, dict(exits.entries))


class Anchor(NamedTuple):
    """For classes of states that a sparse M-matrix M never returns to: v > 0 and w ≥ 0 with M v = w within each."""

    classes: Mapping[int, int]  # by state
    v: Vector
    w: Vector


class SignedInverse(NamedTuple):
    """An inverse, and what its pivots lost. A pivot's *stiffness* is what it had to subtract, over what was left."""

    inverse: Operator
    noise: Vector  # the absolute error of each pivot
    error: Lanes  # the relative error of any entry
    stiffness: Lanes  # summed over the pivots that did subtract
    avoided: Real  # and over those that came from an `Anchor` instead


def invert_signed(
    rates: Matrix, sums: tuple[Any, Any], diagonal: tuple[Any, Any], doubt: Vector, anchor: Any = None
) -> SignedInverse:
    """Invert an M-matrix whose row `sums` and `diagonal` are each known only as a (plus, minus) pair of vectors.

    Here some subtraction is unavoidable. Each pivot comes from whichever of the two subtracts less, or from the
    `anchor` if both lose much. Each row is uncertain by its `doubt` too. A pivot that is not positive is NaN.
    """
    if isinstance(rates, Sparse):
        return _sparse_signed_inverse(rates, *(dict(x.entries) for x in (*sums, *diagonal, doubt)), anchor=anchor)
    assert isinstance(rates, Dense) and isinstance(doubt, DenseVector)
    (plus, minus), (gross, returning) = sums, diagonal
    inverse, cancelled = _whole_inverse((rates.with_diagonal(returning).array, plus.array, minus.array, gross.array))
    noise, times = DenseVector(PIVOT_ROUNDINGS * epsilon(cancelled) * cancelled) + doubt, Dense(inverse).diagonal()
    return SignedInverse(Dense(inverse), noise, (noise * times).sum(), (DenseVector(cancelled) * times).sum(), 0.0)


def products_through(inverse: Operator, blocks: Sequence[Matrix]) -> Sequence[Sequence[Matrix]]:
    """`a @ inverse @ b` for each block a, by rows, and each block b.

    Dense blocks are multiplied side by side, in fewer calls, unless they are large enough for their bands to count.
    """
    arrays = [block.array for block in blocks if isinstance(block, Dense)]
    if not arrays or skips_zeros(len(arrays[0])):
        rights = [inverse @ block for block in blocks]
        return [[block @ right for right in rights] for block in blocks]
    whole = (Dense(xp.concatenate(arrays, axis=0)) @ inverse @ Dense(xp.concatenate(arrays, axis=1))).array
    sides = [slice(k * len(block), (k + 1) * len(block)) for k, block in enumerate(arrays)]
    return [[Dense(whole[rows, columns]) for columns in sides] for rows in sides]


def times_before_exit(rates: Squares, exits: Series) -> Squares:
    """`invert` for a small dense matrix in each lane, differentiated through its steps, which keeps stiff slopes."""
    if is_direct():
        return dense_inverse(rates, exits)
    zero = xp.zeros_like(exits)
    return by_steps((Dense(rates).off_diagonal().array, exits, zero, zero))[0]


# Sparse matrices


@dataclass(frozen=True)
class Pivot:
    """One eliminated state: the rates between it and the states that were left, and 1 / its pivot."""

    state: int
    into: Entries
    out_of: Entries
    inverse: Lanes | float

    def pass_on(self, column: Entries) -> Entries:
        """A column vector once this state's entry has been handed to the states that lead to it."""
        rest = dict(column)
        if self.state not in rest:
            return rest
        share = rest.pop(self.state) * self.inverse
        return collect([*rest.items(), *((i, rate * share) for i, rate in self.into.items())])

    def loops(self) -> Entries:
        """For each remaining state, the rate of going through this one and straight back."""
        return {i: rate * (self.out_of[i] * self.inverse) for i, rate in self.into.items() if i in self.out_of}


@dataclass(frozen=True)
class Factors:
    """The inverse of a sparse M-matrix, as an `Operator`."""

    pivots: list[Pivot]

    @property
    def T(self) -> "Factors":
        return Factors([Pivot(pivot.state, pivot.out_of, pivot.into, pivot.inverse) for pivot in self.pivots])

    def _solve(self, column: Entries) -> Entries:
        reduced = {}
        for pivot in self.pivots:
            if pivot.state in column:
                reduced[pivot.state] = column[pivot.state]
                column = pivot.pass_on(column)
        x: Entries = {}
        for pivot in reversed(self.pivots):
            terms = [reduced[pivot.state]] if pivot.state in reduced else []
            terms += [rate * x[j] for j, rate in pivot.out_of.items() if j in x]
            if terms:
                x[pivot.state] = total(terms) * pivot.inverse
        return x

    def __matmul__(self, other: Sparse) -> Sparse:
        if not isinstance(other, Sparse):
            return NotImplemented
        return Sparse.from_rows({j: self._solve(column) for j, column in other.T.rows().items()}).T

    def __rmatmul__(self, other: Any) -> Any:
        return (self.T @ other.T).T if isinstance(other, Sparse) else SparseVector(self.T._solve(other.entries))


def factorise(rates: Sparse, states: Iterable[int], pivot_of: Callable[[int, Entries, Entries], Pivot]) -> Factors:
    """Remove the states one by one, the one that makes least fill first."""
    entries, left, pivots = rates.off_diagonal().entries, sorted(states), []
    while left:
        into, out_of = Sparse(entries).T.rows(), Sparse(entries).rows()
        _, k = min((len(into.get(k, ())) * len(out_of.get(k, ())), k) for k in left)
        left.remove(k)
        pivots.append(pivot := pivot_of(k, into.get(k, {}), out_of.get(k, {})))
        onward = {j: rate * pivot.inverse for j, rate in pivot.out_of.items()} if pivot.into else {}
        detours = [((i, j), rate * share) for i, rate in pivot.into.items() for j, share in onward.items() if i != j]
        entries = collect([(key, rate) for key, rate in entries.items() if k not in key] + detours)
    return Factors(pivots)


def _states(rates: Sparse, *vectors: Entries) -> set[int]:
    return {i for key in rates.entries for i in key}.union(*vectors)


def _sparse_inverse(rates: Sparse, exits: Entries) -> Factors:
    def pivot_of(k: int, into: Entries, out_of: Entries) -> Pivot:
        nonlocal exits
        terms = [*out_of.values(), *([exits[k]] if k in exits else [])]
        pivot = Pivot(k, into, out_of, 1 / total(terms) if terms else np.inf)
        exits = pivot.pass_on(exits)
        return pivot

    return factorise(rates, _states(rates, exits), pivot_of)


def _sparse_signed_inverse(
    rates: Sparse, plus: Entries, minus: Entries, gross: Entries, returning: Entries, doubt: Entries, *, anchor: Anchor
) -> SignedInverse:
    (classes, v, w), noise, errors, stiffness, avoided = anchor, dict[int, Lanes](), [], [], []
    leaks = dict(w.entries)

    def pivot_of(k: int, into: Entries, out_of: Entries) -> Pivot:
        nonlocal plus, minus, returning, leaks
        from_row, from_diagonal = minus.get(k, 0.0), returning.get(k, 0.0)
        row = total([*out_of.values(), plus.get(k, 0.0)])
        top: Lanes | float = 1.0
        value = xp.where(from_row < from_diagonal, row - from_row, gross.get(k, 0.0) - from_diagonal)
        cancelled, eps, anchored = xp.minimum(from_row, from_diagonal), epsilon(value), np.False_
        noise[k] = PIVOT_ROUNDINGS * eps * cancelled + doubt.get(k, 0.0)
        if k in v.entries and k in minus and k in returning:
            onward = [rate * v.entries[j] for j, rate in out_of.items() if j in v.entries and classes[j] == classes[k]]
            scaled, own = total([leaks.get(k, 0.0), *onward]), v.entries[k]  # the pivot times v
            converged = doubt.get(k, 0.0) <= 64 * eps * gross[k]
            anchored = (cancelled * own > ANCHOR_FROM * scaled) & (own * ANCHOR_FROM > 1) & converged
            top, value = xp.where(anchored, own, top), xp.where(anchored, scaled, value)
            noise[k] = xp.where(anchored, 0, noise[k])
            errors.append(xp.where(anchored, ANCHOR_FROM * 64 * eps, 0))
        pivot = Pivot(k, into, out_of, top / xp.where(value > 0, value, np.nan))
        errors.append(noise[k] * pivot.inverse)
        stiffness.append(xp.where(anchored, 0, cancelled * pivot.inverse))
        avoided.append(xp.where(anchored, cancelled * pivot.inverse, 0))

        plus, minus = pivot.pass_on(plus), pivot.pass_on(minus)
        returning = collect([*returning.items(), *pivot.loops().items()])
        if k in leaks:
            leaks = replace(pivot, into={i: x for i, x in into.items() if classes[i] == classes[k]}).pass_on(leaks)
        return pivot

    factors = factorise(rates, _states(rates, plus, minus), pivot_of)
    return SignedInverse(factors, SparseVector(noise), total(errors), total(stiffness), total(avoided))


# Dense matrices


def _slope_of_inverse(_: Signed, value: tuple[Squares, Series], direction: Signed) -> tuple[Squares, Series]:
    """d(M⁻¹) = −M⁻¹ dM M⁻¹."""
    inverse, (rates, plus, minus, _gross) = Dense(value[0]), direction
    between = Dense(rates).off_diagonal()
    change = between.with_diagonal(DenseVector(minus - plus - between.row_sums().array))
    return (inverse @ change @ inverse).array, xp.zeros_like(value[1])


@differentiated_by(_slope_of_inverse)
def _whole_inverse(matrix: Signed) -> tuple[Squares, Series]:
    if is_direct():
        return inverse_by_blocks(*matrix)  # type: ignore[arg-type, return-value]
    return as_one_kernel(by_panels)(matrix)


def dense_inverse(rates: Squares, exits: Series, halvings: int = MOST_HALVINGS) -> Squares:
    """By halves, which turns most of the work into products. The direct engine halves down to single states.

    `block_gth` halves too, but cannot serve here: slopes must pass through the steps to stay right in a stiff matrix,
    and it takes up to ten times as long over many small ones.
    """
    if len(exits) == 1 and is_direct():
        return (1 / xp.where(exits > 0, exits, np.nan))[None]
    if is_small(len(exits)) and is_direct():
        return _small_inverse(rates, exits)
    if not is_direct() and (len(exits) <= LARGEST_WHOLE or not halvings):
        zero = xp.zeros_like(exits)
        return _whole_inverse((Dense(rates).off_diagonal().array, exits, zero, zero))[0]
    top, bottom = slice(len(exits) // 2), slice(len(exits) // 2, None)
    across, back = rates[top, bottom], rates[bottom, top]
    first = dense_inverse(rates[top, top], exits[top] + xp.sum(across, axis=1), halvings - 1)
    onward, through = product(first, across), product(back, first)
    censored = rates[bottom, bottom] + product(back, onward)
    second = dense_inverse(censored, exits[bottom] + xp.sum(through * exits[None, top], axis=1), halvings - 1)
    corner = product(onward, second)
    rows = [[first + product(corner, through), corner], [product(second, through), second]]
    return xp.concatenate([xp.concatenate(row, axis=1) for row in rows], axis=0)


def _small_inverse(rates: Squares, exits: Series) -> Squares:
    """Gauss and Jordan's steps on [rates, exits, I], in few calls of NumPy. Each sends its row to the bottom."""
    size = len(exits)
    identity = np.zeros(rates.shape)
    identity[range(size), range(size)] = 1
    table = xp.concatenate([rates, exits[:, None], identity], axis=1)
    for left in range(size, 0, -1):
        row = table[:1, 1:]
        pivot = xp.sum(row[0, :left], axis=0)
        row = row / xp.where(pivot > 0, pivot, np.nan)
        table = xp.concatenate([table[1:, 1:] + table[1:, :1] * row, row])
    return table[:, 1:]
