"""Matrices too full or too large to unroll. Each is one array: the rows, the columns, and then any lanes.

Compiled, they mostly hold one lane and have no axis for it. The direct engine gives them lanes, and levels as well.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from qjax.backend.arrays import product, xp
from qjax.backend.shapes import Lanes, Real, Series, Squares
from qjax.numerics.banded import banded_product, skips_zeros


def lifted(array: Array | np.ndarray, like: Array) -> Array:
    """An array that every lane shares, with axes of length 1 for the lanes that `like` has after as many others."""
    return xp.asarray(array).reshape(array.shape + (1,) * (like.ndim - array.ndim))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseVector:
    """A `Vector` for `Dense` matrices."""

    array: Series

    @property
    def entries(self) -> dict[int, Lanes]:
        return dict(enumerate(self.array))

    def __bool__(self) -> bool:
        return True

    def __add__(self, other: "DenseVector") -> "DenseVector":
        return DenseVector(self.array + other.array)

    def __mul__(self, other: "DenseVector") -> "DenseVector":
        return DenseVector(self.array * other.array)

    def map(self, function: Callable[[Lanes], Lanes]) -> "DenseVector":
        return DenseVector(function(self.array))

    def against(
        self, other: "DenseVector", function: Callable[[Lanes, Real], Lanes], missing: float = 0.0
    ) -> "DenseVector":
        return DenseVector(function(self.array, other.array))

    def plus_at(self, state: int, amount: Lanes) -> "DenseVector":
        return DenseVector(self.array + xp.where(lifted(xp.arange(len(self.array)) == state, self.array), amount, 0))

    def outer(self, row: "DenseVector") -> "Dense":
        return Dense(self.array[:, None] * row.array)

    def sum(self) -> Lanes:
        return xp.sum(self.array, axis=0)

    def max(self) -> Lanes:
        return xp.max(self.array, axis=0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dense:
    """A `Matrix` with every entry."""

    array: Squares

    @property
    def T(self) -> "Dense":
        return Dense(xp.swapaxes(self.array, 0, 1))

    def __add__(self, other: "Dense") -> "Dense":
        return Dense(self.array + other.array) if isinstance(other, Dense) else NotImplemented

    def __sub__(self, other: "Dense") -> "Dense":
        return Dense(self.array - other.array)

    def __matmul__(self, other: "Dense") -> "Dense":
        if not isinstance(other, Dense):
            return NotImplemented
        multiply = banded_product if skips_zeros(len(other.array)) else product
        return Dense(multiply(self.array, other.array))

    def __rmatmul__(self, vector: DenseVector) -> DenseVector:
        return DenseVector(product(vector.array[None], self.array)[0])

    def scaled(self, factor: Real) -> "Dense":
        return Dense(self.array * factor)

    def cleared(self) -> "Dense":
        return Dense(xp.zeros_like(self.array))

    def part(self, rows: Sequence[int], columns: Sequence[int]) -> "Dense":
        whole = (len(rows), len(columns)) == self.array.shape[:2]
        return self if whole else Dense(self.array[np.ix_(rows, columns)])

    def column(self, j: int) -> DenseVector:
        return DenseVector(self.array[:, j])

    def with_columns(self, columns: Mapping[int, DenseVector]) -> "Dense":
        array, numbers = self.array, lifted(xp.arange(self.array.shape[1])[None], self.array)
        for j, vector in columns.items():
            array = xp.where(numbers == j, vector.array[:, None], array)
        return Dense(array)

    def row_sums(self) -> DenseVector:
        return DenseVector(xp.sum(self.array, axis=1))

    def diagonal(self) -> DenseVector:
        return Dense(xp.where(self._eye(), self.array, 0)).row_sums()

    def off_diagonal(self) -> "Dense":
        return Dense(xp.where(self._eye(), 0, self.array))

    def with_diagonal(self, vector: DenseVector) -> "Dense":
        return Dense(xp.where(self._eye(), vector.array[None], self.array))

    def shaped_like(self, _: "Dense") -> "Dense":
        return self

    def _eye(self) -> Array:
        return lifted(xp.eye(len(self.array), dtype=bool), self.array)
