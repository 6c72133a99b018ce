"""Small matrices whose zeros are known while tracing.

Each entry is its own array over the lanes, and an entry known to be zero is absent. The algebra unrolls into
elementwise operations on the entries that exist, which XLA vectorises across the lanes.
"""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Key = TypeVar("Key")
Matrices = TypeVar("Matrices")
Vector = dict[int, Any]

WHOLE = -1  # the one key of a vector that goes with `Dense` matrices; its value holds every entry


def collect(terms: Iterable[tuple[Key, Any]]) -> dict[Key, Any]:
    """Add up the terms that share a key."""
    sums: dict[Key, Any] = {}
    for key, term in terms:
        sums[key] = sums[key] + term if key in sums else term
    return sums


def add(*vectors: Vector) -> Vector:
    """The sum of sparse vectors."""
    return collect(item for vector in vectors for item in vector.items())


def total(terms: Iterable[Any]) -> Any:
    """Like `sum`, without tracing an addition of zero."""
    return collect((0, term) for term in terms).get(0, 0.0)


def pooled(vector: Vector) -> Any:
    """The sum of a vector's entries."""
    return vector[WHOLE].sum() if WHOLE in vector else total(vector.values())


def peak(vector: Vector) -> Any:
    """The largest of a vector's entries; of truth values, whether any is true."""
    return vector[WHOLE].max() if WHOLE in vector else functools.reduce(jnp.maximum, vector.values())


@jax.tree_util.register_pytree_node_class
class Matrix:
    """A sparse matrix of lane arrays, keyed by (row, column). `vector @ matrix` takes a `Vector`."""

    def __init__(self, entries: Mapping[tuple[int, int], Any]) -> None:
        self.entries = dict(sorted(entries.items(), key=lambda item: item[0]))

    @classmethod
    def from_rows(cls, rows: Mapping[int, Vector]) -> "Matrix":
        return cls({(i, j): x for i, row in rows.items() for j, x in row.items()})

    def rows(self) -> dict[int, Vector]:
        rows: dict[int, Vector] = {}
        for (i, j), x in self.entries.items():
            rows.setdefault(i, {})[j] = x
        return rows

    @property
    def T(self) -> "Matrix":
        return Matrix({(j, i): x for (i, j), x in self.entries.items()})

    def __add__(self, other: "Matrix") -> "Matrix":
        if isinstance(other, Deferred):
            return NotImplemented
        return Matrix(collect([*self.entries.items(), *other.entries.items()]))

    def __sub__(self, other: "Matrix") -> "Matrix":
        return self + Matrix({key: -x for key, x in other.entries.items()})

    def __matmul__(self, other: "Matrix") -> "Matrix":
        if isinstance(other, Deferred):
            return NotImplemented
        return Matrix.from_rows({i: row @ other for i, row in self.rows().items()})

    def __rmatmul__(self, vector: Vector) -> Vector:
        return collect((j, vector[i] * x) for (i, j), x in self.entries.items() if i in vector)

    def scaled(self, factor: Any) -> "Matrix":
        return Matrix({key: x * factor for key, x in self.entries.items()})

    def cleared(self) -> "Matrix":
        return Matrix({})

    def part(self, rows: Sequence[int], columns: Sequence[int]) -> "Matrix":
        """These rows and columns, each numbered from 0."""
        inside = ((i, j, x) for (i, j), x in self.entries.items() if i in rows and j in columns)
        return Matrix({(rows.index(i), columns.index(j)): x for i, j, x in inside})

    def column(self, j: int) -> Vector:
        return {i: x for (i, k), x in self.entries.items() if k == j}

    def with_columns(self, columns: Mapping[int, Vector]) -> "Matrix":
        kept = {key: x for key, x in self.entries.items() if key[1] not in columns}
        return Matrix(kept | {(i, j): x for j, vector in columns.items() for i, x in vector.items()})

    def with_diagonal(self, vector: Vector) -> "Matrix":
        return Matrix(self.off_diagonal().entries | {(i, i): x for i, x in vector.items()})

    def row_sums(self) -> Vector:
        return collect((i, x) for (i, _), x in self.entries.items())

    def diagonal(self) -> Vector:
        return {i: x for (i, j), x in self.entries.items() if i == j}

    def off_diagonal(self) -> "Matrix":
        return Matrix({(i, j): x for (i, j), x in self.entries.items() if i != j})

    def shaped_like(self, pattern: "Matrix") -> "Matrix":
        """This matrix on the entries of `pattern`: others are dropped, and missing ones are explicit zeros."""
        return Matrix(
            {key: self.entries[key] if key in self.entries else jnp.zeros_like(x) for key, x in pattern.entries.items()}
        )

    def tree_flatten(self) -> tuple[list[Any], tuple[tuple[int, int], ...]]:
        return list(self.entries.values()), tuple(self.entries)

    @classmethod
    def tree_unflatten(cls, keys: tuple[tuple[int, int], ...], values: Iterable[Any]) -> "Matrix":
        return cls(dict(zip(keys, values, strict=True)))


class Deferred:
    """A matrix known only by its product with a row vector. Sums and products with it cost nothing until then."""

    def __init__(self, product: Callable[[Vector], Vector]) -> None:
        self._product = product

    def __rmatmul__(self, left: Any) -> Any:
        return self._product(left) if isinstance(left, dict) else Deferred(lambda row: self._product(row @ left))

    def __radd__(self, other: Any) -> "Deferred":
        return Deferred(lambda row: add(row @ other, self._product(row)))


def _map_matrices(function: Callable[..., Matrix], *trees: Matrices) -> Matrices:
    return jax.tree.map(function, *trees, is_leaf=lambda node: isinstance(node, Matrix))


def with_fill(step: Callable[..., Matrices], start: Matrices, *given: Any) -> tuple[Callable[..., Matrices], Matrices]:
    """Prepare an iteration `step(state, *given)` on matrices for a loop, whose state may not change shape.

    Returns `step` and `start`, both widened to every entry that some number of steps can make nonzero. The entries
    are found by running `step` on plain numbers, so it must use only arithmetic, and nothing that is traced.
    """
    nodes = jax.tree.leaves(start, is_leaf=lambda node: isinstance(node, Matrix))
    if not isinstance(nodes[0], Matrix):
        return step, start
    pattern, size = start, -1
    with np.errstate(all="ignore"):
        while size < (size := len(jax.tree.leaves(pattern))):
            pattern, ones = jax.tree.map(lambda _: np.float64(1), (pattern, given))
            pattern = _map_matrices(Matrix.__add__, pattern, step(pattern, *ones))
    lanes = jax.tree.leaves((start, given))[0]
    pattern = jax.tree.map(lambda _: lanes, pattern)

    def widen(matrices: Matrices) -> Matrices:
        return _map_matrices(Matrix.shaped_like, matrices, pattern)

    return lambda matrices, *given: widen(step(matrices, *given)), widen(start)
