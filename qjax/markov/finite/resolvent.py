"""Solving (s − Q) x = b and x (s − Q) = b, for the generator Q of a finite chain, in the direct engine.

If the states have an order that makes Q banded, LAPACK factors many copies as one band; otherwise SuperLU factors each.
Where Q is block triangular it factors only the diagonal blocks, and the rest causes no fill.
Elimination loses digits when rates are stiff, so a solution is refined, by a residual in which the fast moves cancel
before they are rounded.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from qjax.backend import dual
from qjax.backend.shapes import Flags, Floats, Series
from qjax.markov.finite.graph import Band, Graph, sparse_matrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_REFINEMENTS = 12  # each gains the digits that elimination kept
REFINED = 1e-9  # after a correction so small, the next would be lost in rounding
FILL = 0.4  # times √states: what SuperLU's solve costs a state, in those of a tridiagonal one, on a plane grid of 10⁴

Solver = Callable[[np.ndarray], np.ndarray]  # from b to x, by state, and by copy or by side


def factored(graph: Graph, rates: np.ndarray, diagonal: np.ndarray) -> Solver:
    """For the matrices that have this `diagonal`, by state and copy, and minus the `rates` off it.

    Each copy takes one side. A single copy takes any number.
    """
    simple, adding = graph.merged
    rates = rates if adding is None else adding @ rates
    return _by_superlu(simple, rates, diagonal) if simple.band is None else _by_bands(simple.band, rates, diagonal)


def solve_cost(graph: Graph) -> int:
    """Of one side, with its share of the factoring, in states of a tridiagonal solve."""
    if (band := graph.merged[0].band) is None:
        return int(FILL * graph.size**1.5)
    width = max(band.below, band.above)
    return int(graph.size * (1 if width <= 1 else 2 + width**2 / 20))  # as timed with LAPACK


def refined(solve: Solver, residual: Solver, b: np.ndarray, negligible: Floats | float = 0.0) -> np.ndarray:
    """`solve(b)`, corrected until it settles, or changes by what is `negligible`. It is NaN where it does not."""
    x = solve(b)
    rough = np.ones(x.shape[-1], bool)
    for _ in range(MOST_REFINEMENTS):
        correction = solve(residual(x))
        x = np.where(rough, x + correction, x)
        if not (rough := rough & (abs(correction).max(axis=0) > negligible + REFINED * abs(x).max(axis=0))).any():
            break
    return np.where(rough, np.nan, x)


def row_solver(graph: Graph, rates: Floats, leaving: Floats, s: complex, *, refining: bool) -> Solver:
    """From rows b to x with x (s − Q) = b, at one point. `leaving` is each state's total rate."""
    solve = factored(graph.reversed, rates[:, None], (leaving + s)[:, None])

    def carefully(b: np.ndarray) -> np.ndarray:
        def residual(x: np.ndarray) -> np.ndarray:
            """Each flow is split into a part on a coarse grid, whose sums are exact, and a small rest."""
            flows = x[graph.source] * rates[:, None]
            grid = (4 + 4j) * np.abs(flows).sum(axis=0)
            coarse = (flows + grid) - grid
            return b - s * x + graph.incidence @ coarse + graph.incidence @ (flows - coarse)

        return refined(solve, residual, b, 10 * REFINED * np.abs(b).max(axis=0) / abs(s))  # b / s bounds the whole law

    return carefully if refining else solve


@dataclass(frozen=True)
class Resolvent:
    """(s − Q)⁻¹ for some copies of a chain, along the last axis. `leaving` is s plus each state's rate of ending."""

    graph: Graph
    rates: Series
    leaving: Series
    solve: Solver

    @classmethod
    def of(cls, graph: Graph, rates: Series, leaving: Series) -> "Resolvent":
        diagonal = dual.plain(leaving) + graph.leaving(dual.plain(rates))
        usable = np.isfinite(diagonal).all(axis=0)  # or a NaN would spread to the other copies
        solve = factored(graph, np.where(usable, dual.plain(rates), 0), np.where(usable, diagonal, 1))

        return cls(graph, rates, leaving, lambda b: _apart(solve, b, np.all(np.isfinite(b), axis=0)))

    def __call__(self, b: Series) -> Series:
        """It is NaN in a copy that rounding defeats. The slopes come from the equation."""
        if not (tag := dual.outermost([b, self.rates, self.leaving])):
            return refined(self.solve, lambda x: self._residual(b, x), dual.broadcast_to(b, self.leaving.shape))  # type: ignore[arg-type, return-value]
        inner = replace(self, rates=dual.parts(self.rates, tag)[0], leaving=dual.parts(self.leaving, tag)[0])
        x = inner(dual.parts(b, tag)[0])
        return dual.Dual(x, inner(dual.filled_parts(self._residual(b, x), tag)[1]), tag)  # type: ignore[return-value]

    def _residual(self, b: Series, x: Series) -> Series:
        """b − (s + exits) x − Σⱼ qᵢⱼ (xᵢ − xⱼ)."""
        return b - self.leaving * x - self.graph.leaving(self.rates * (x[self.graph.source] - x[self.graph.target]))


def _apart(solve: Solver, b: np.ndarray, chosen: Flags) -> np.ndarray:
    """NaN but in the `chosen` copies. One that overflows spoils others in its band, and is found by halving those."""
    x = np.where(chosen, solve(np.where(chosen, b, 0)), np.nan)
    spoilt = chosen & ~np.isfinite(x).all(axis=0)
    if (count := np.count_nonzero(spoilt)) > 1:
        first = spoilt & (spoilt.cumsum() <= count // 2)
        for half in first, spoilt & ~first:
            x = np.where(half, _apart(solve, b, half), x)
    return x


def _by_bands(layout: Band, rates: np.ndarray, diagonal: np.ndarray) -> Solver:
    from scipy.linalg.lapack import get_lapack_funcs

    (order, place, below, above, rows, columns), (size, copies) = layout, diagonal.shape
    if below == above == 1 and size * copies > 2:  # LAPACK's routines for three diagonals are thrice as quick
        sides = np.zeros((3, copies, size), rates.dtype)
        sides[rows, :, columns] = -rates
        factor, substitute = get_lapack_funcs(("gttrf", "gttrs"), (diagonal,))
        *factors, _ = factor(sides[2].ravel()[:-1], diagonal[order].T.ravel(), sides[0].ravel()[1:])
        pivots, settings = factors[1], {}
    else:
        band = np.zeros((copies, size, 2 * below + above + 1), diagonal.dtype)
        band[:, :, below + above], band[:, columns, below + rows] = diagonal[order].T, -rates.T
        factor, substitute = get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
        lu, swaps, _ = factor(band.reshape(copies * size, -1).T, below, above, overwrite_ab=True)
        factors, pivots, settings = [lu, below, above], lu[below + above], {"ipiv": swaps}
    pivots[pivots == 0] = 1  # such a copy is singular, and its refinement will not settle

    if copies > 1:
        return lambda b: substitute(*factors, b[order].T.ravel(), **settings)[0].reshape(copies, -1).T[place]
    return lambda b: substitute(*factors, b[order], **settings)[0][place]


def _by_superlu(graph: Graph, rates: np.ndarray, diagonal: np.ndarray) -> Solver:
    states, rates = np.arange(graph.size), np.broadcast_to(rates, (len(rates), diagonal.shape[1]))
    places = np.concatenate([graph.source, states]), np.concatenate([graph.target, states])

    def of_copy(copy: int) -> Solver:
        matrix = sparse_matrix(np.concatenate([-rates[:, copy], diagonal[:, copy]]), *places, (graph.size,) * 2)
        if len(graph.stages) == 1:
            return _superlu(matrix)
        strips = [(stage, matrix[stage]) for stage in graph.stages]
        solvers = [_superlu(strip[:, stage]) for stage, strip in strips]

        def by_substitution(b: np.ndarray) -> np.ndarray:
            x = np.zeros(b.shape, matrix.dtype)
            for (stage, strip), solve in zip(strips, solvers, strict=True):
                x[stage] = solve(b[stage] - strip @ x)
            return x

        return by_substitution

    solvers = list(map(of_copy, range(diagonal.shape[1])))
    if len(solvers) == 1:
        return solvers[0]
    return lambda b: np.stack([solve(x) for solve, x in zip(solvers, b.T, strict=True)], axis=1)


def _superlu(matrix: "csr_array") -> Solver:
    from scipy.sparse.linalg import splu

    try:
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # it is singular
        return lambda b: b + np.nan
    return lambda b: factors.solve(b.astype(matrix.dtype, copy=False))
