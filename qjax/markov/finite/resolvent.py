"""Solving (s − Q) x = b, for the generator Q of a chain that ends, in the direct engine.

Q is a plain table of moves. Its states are put in an order that makes it banded, if there is one, and LAPACK factors
many copies as one band; otherwise SuperLU factors each. Elimination loses digits when rates are stiff, so the solution
is refined. The residual is b − (s + exits) x − Σⱼ qᵢⱼ (xᵢ − xⱼ), in which fast moves cancel before they are rounded.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from qjax.backend import dual
from qjax.backend.engines import tick
from qjax.backend.shapes import Flags, Integers, Series

if TYPE_CHECKING:
    from scipy.sparse import csr_array

WIDEST_BAND = 48  # diagonals on each side; beyond, SuperLU's fill is the smaller
MOST_REFINEMENTS = 12  # each gains the digits that elimination kept
REFINED = 1e-9  # after a correction so small, the next would be lost in rounding

Factors = Callable[[np.ndarray], np.ndarray]  # from b to x, both by state and copy


def sparse_matrix(values: np.ndarray, rows: Integers, columns: Integers, shape: tuple[int, int]) -> "csr_array":
    """Entries at the same place add up."""
    from scipy.sparse import csr_array

    return csr_array((values, (rows, columns)), shape=shape)


@dual.linear
def mapped(x: np.ndarray, matrix: "csr_array") -> np.ndarray:
    """`matrix @ x`, for a matrix of constants."""
    return matrix @ x


@dataclass(frozen=True, eq=False)
class MoveGraph:
    """The moves between `size` states, without their rates. No two are alike, and none leads to its own state."""

    size: int
    source: Integers
    target: Integers

    @functools.cached_property
    def by_source(self) -> "csr_array":
        """The matrix that adds up the moves out of each state."""
        count = len(self.source)
        return sparse_matrix(np.ones(count), self.source, np.arange(count), (self.size, count))

    @functools.cached_property
    def band(self) -> tuple[Integers, int, int] | None:
        """Each state's place in a banded order, and the numbers of diagonals below and above; or None."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        links = sparse_matrix(np.ones(len(self.source)), self.source, self.target, (self.size, self.size))
        place = np.argsort(reverse_cuthill_mckee(links))
        offsets = place[self.source] - place[self.target]
        below, above = int(offsets.max(initial=0)), int(-offsets.min(initial=0))
        return (place, below, above) if max(below, above) <= WIDEST_BAND else None

    @functools.lru_cache(maxsize=16)  # noqa: B019
    def first(self, size: int) -> tuple["MoveGraph", Flags]:
        """The graph of its first states, and which moves that has."""
        kept = (self.source < size) & (self.target < size)
        return MoveGraph(size, self.source[kept], self.target[kept]), kept


@dataclass(frozen=True)
class Resolvent:
    """(s − Q)⁻¹ for some copies of a chain, along the last axis. `leaving` is s plus each state's rate of ending."""

    graph: MoveGraph
    rates: Series
    leaving: Series
    factors: Factors

    @classmethod
    def of(cls, graph: MoveGraph, rates: Series, leaving: Series) -> "Resolvent":
        diagonal = dual.plain(leaving) + graph.by_source @ dual.plain(rates)
        usable = np.isfinite(diagonal).all(axis=0)  # or a NaN would spread to the other copies
        factor = _by_bands if graph.band else _by_superlu
        factors = factor(graph, np.where(usable, dual.plain(rates), 0), np.where(usable, diagonal, 1))
        return cls(graph, rates, leaving, factors)

    def __call__(self, b: Series) -> Series:
        """It is NaN in a copy that rounding defeats. The slopes come from the equation."""
        if not (tag := dual.outermost([b, self.rates, self.leaving])):
            return self._refined(b)
        inner = replace(self, rates=dual.parts(self.rates, tag)[0], leaving=dual.parts(self.leaving, tag)[0])
        x = inner(dual.parts(b, tag)[0])
        return dual.Dual(x, inner(dual.filled_parts(self._residual(b, x), tag)[1]), tag)  # type: ignore[return-value]

    def _residual(self, b: Series, x: Series) -> Series:
        flows = self.rates * (x[self.graph.source] - x[self.graph.target])
        return b - self.leaving * x - mapped(flows, self.graph.by_source)

    def _refined(self, b: Series) -> Series:
        def solve(right: Series) -> np.ndarray:
            usable = np.isfinite(right).all(axis=0)
            return np.where(usable, self.factors(np.where(usable, right, 0)), np.nan)

        x = solve(dual.broadcast_to(b, self.leaving.shape))
        rough = np.ones(x.shape[-1], bool)
        for _ in range(MOST_REFINEMENTS):
            tick()
            correction = solve(self._residual(b, x))  # type: ignore[arg-type]
            x = np.where(rough, x + correction, x)
            if not (rough := rough & (abs(correction).max(axis=0) > REFINED * abs(x).max(axis=0))).any():
                break
        return np.where(rough, np.nan, x)  # type: ignore[return-value]


def _by_bands(graph: MoveGraph, rates: np.ndarray, diagonal: np.ndarray) -> Factors:
    from scipy.linalg.lapack import get_lapack_funcs

    assert graph.band is not None
    (place, below, above), copies = graph.band, diagonal.shape[1]
    middle, order = below + above, np.argsort(place)
    band = np.zeros((copies, graph.size, middle + below + 1), diagonal.dtype)
    band[:, place, middle] = diagonal.T
    band[:, place[graph.target], middle + place[graph.source] - place[graph.target]] = -rates.T
    factor, substitute = get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
    factors, pivots, _ = factor(band.reshape(copies * graph.size, -1).T, below, above, overwrite_ab=True)
    factors[middle, factors[middle] == 0] = 1  # such a copy is singular, and its refinement will not settle

    def solve(b: np.ndarray) -> np.ndarray:
        x = substitute(factors, below, above, b[order].T.reshape(-1), pivots)[0]
        return x.reshape(copies, graph.size).T[place]

    return solve


def _by_superlu(graph: MoveGraph, rates: np.ndarray, diagonal: np.ndarray) -> Factors:
    from scipy.sparse.linalg import splu

    states, rates = np.arange(graph.size), np.broadcast_to(rates, (len(rates), diagonal.shape[1]))
    places = np.concatenate([graph.source, states]), np.concatenate([graph.target, states])

    def factored(copy: int) -> Factors:
        tick()
        matrix = sparse_matrix(np.concatenate([-rates[:, copy], diagonal[:, copy]]), *places, (graph.size,) * 2)
        try:
            return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
        except RuntimeError:  # it is singular
            return lambda b: b + np.nan

    solvers = list(map(factored, range(diagonal.shape[1])))
    return lambda b: np.stack([solve(x) for solve, x in zip(solvers, b.T, strict=True)], axis=1)
