"""The moves of a finite chain, as its law sees them: the products x Q, and the solutions of x (s − Q) = b."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from qjax.backend.shapes import Floats, Integers, Series
from qjax.markov.finite.resolvent import MoveGraph, mapped, sparse_matrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_REFINEMENTS = 12  # each gains the digits that elimination kept
REFINED = 1e-8  # after a correction so small, the next would be lost in rounding
FILL = 4  # times √states: what SuperLU's solve costs a state, in those of a tridiagonal one, on a plane grid of 10⁴

Solver = Callable[[np.ndarray], np.ndarray]  # from b to x, both by state and side


class FlowGraph:
    """Moves between `size` states. Those that lead to their own state are dropped, and those that are alike merged."""

    def __init__(self, size: int, source: Integers, target: Integers) -> None:
        self._kept = np.flatnonzero(source != target)
        pairs, self._merged = np.unique((source.astype(np.int64) * size + target)[self._kept], return_inverse=True)
        self.size, self._given, (self.source, self.target) = size, len(source), np.divmod(pairs, size)

    def merged(self, rates: Series) -> Series:
        """The rates of its own moves, from those of the moves that were given."""
        return rates[self._order] if len(self._kept) == len(self.source) else mapped(rates, self._merging)

    def leaving(self, amounts: Series) -> Series:
        """By state, the sum over its moves."""
        if amounts.shape[1] == 1 and type(amounts) is np.ndarray:
            return np.bincount(self.source, amounts[:, 0], self.size)[:, None]
        return mapped(amounts, self._by_source)

    def net_inflow(self, x: Series, rates: Series) -> Series:
        """x Q."""
        return mapped(x[self.source] * rates, self._incidence)

    @functools.cached_property
    def reversed(self) -> MoveGraph:
        """The graph of Qᵀ."""
        return MoveGraph(self.size, self.target, self.source)

    @functools.cached_property
    def width(self) -> int | None:
        """The number of diagonals on each side, in a banded order; or None."""
        if (width := int(np.abs(self.source - self.target).max(initial=0))) <= 1:
            return width
        return self.reversed.band and max(2, *self.reversed.band[1:])

    @functools.cached_property
    def solve_cost(self) -> int:
        """In states of a tridiagonal solve, with its share of the factoring."""
        each = FILL * self.size**0.5 / 10 if self.width is None else 1 if self.width <= 1 else 2 + self.width**2 / 20
        return int(each * self.size)

    def solvers(self, shifts: np.ndarray, rates: Floats, leaving: Floats) -> list[Solver]:
        """For each of some complex s, at one point."""
        if self.width is None or self.size < 3:
            return [self._by_superlu(rates, leaving + s) for s in shifts]
        if self.width > 1:
            return [self._by_bands(rates, leaving + s) for s in shifts]
        from scipy.linalg.lapack import zgttrf, zgttrs

        sides = np.zeros((2, self.size - 1), complex)
        sides[self._on_the_diagonals] = -rates
        factors = (zgttrf(sides[0], diagonal, sides[1])[:5] for diagonal in leaving + shifts[:, None])
        return [lambda b, lu=lu: zgttrs(*lu, b)[0] for lu in factors]  # type: ignore[misc]

    def refined(self, solver: Solver, s: complex, rates: Floats) -> Solver:
        """A solver that stiff rates cost no digits. It gives NaN if they defeat it.

        In the residual each flow is split into a part on a coarse grid, whose sums are exact, and a small rest. So the
        fast flows cancel before anything is rounded.
        """

        def solve(b: np.ndarray) -> np.ndarray:
            x, small = solver(b), REFINED * np.abs(b).max(axis=0) / abs(s)
            for _ in range(MOST_REFINEMENTS):
                flows = x[self.source] * rates[:, None]
                grid = (4 + 4j) * np.abs(flows).sum(axis=0)
                coarse = (flows + grid) - grid
                correction = solver(b - s * x + self._incidence @ coarse + self._incidence @ (flows - coarse))
                x = x + correction
                if (np.abs(correction).max(axis=0) <= small + REFINED * np.abs(x).max(axis=0)).all():
                    return x
            return x + np.nan

        return solve

    def _by_bands(self, rates: Floats, diagonal: np.ndarray) -> Solver:
        from scipy.linalg.lapack import zgbtrf, zgbtrs

        assert self.reversed.band is not None
        place, below, above = self.reversed.band
        band, order = np.zeros((2 * below + above + 1, self.size), complex, order="F"), np.argsort(place)
        band[below + above, place] = diagonal
        band[below + above + place[self.target] - place[self.source], place[self.source]] = -rates
        factors, pivots, _ = zgbtrf(band, below, above, overwrite_ab=True)
        return lambda b: zgbtrs(factors, below, above, b[order], pivots)[0][place]

    def _by_superlu(self, rates: Floats, diagonal: np.ndarray) -> Solver:
        from scipy.sparse.linalg import splu

        states = np.arange(self.size)
        places = np.concatenate([self.target, states]), np.concatenate([self.source, states])
        matrix = sparse_matrix(np.concatenate([-rates, diagonal]), *places, (self.size, self.size))
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        return lambda b: factors.solve(b.astype(complex))

    @functools.cached_property
    def _on_the_diagonals(self) -> tuple[Integers, Integers]:
        return (self.target < self.source).astype(int), np.minimum(self.source, self.target)

    @functools.cached_property
    def _order(self) -> Integers:
        return self._kept[np.argsort(self._merged)]

    @functools.cached_property
    def _merging(self) -> "csr_array":
        return sparse_matrix(np.ones(len(self._kept)), self._merged, self._kept, (len(self.source), self._given))

    @functools.cached_property
    def _by_source(self) -> "csr_array":
        return MoveGraph(self.size, self.source, self.target).by_source

    @functools.cached_property
    def _incidence(self) -> "csr_array":
        return self.reversed.by_source - self._by_source
