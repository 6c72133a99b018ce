"""The moves of a finite chain without their rates, and what is worked out once for all the rates."""

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from qjax.backend import dual
from qjax.backend.arrays import is_direct
from qjax.backend.shapes import Flags, Floats, Integers, Series
from qjax.markov.finite.dissection import Ordering, first_separator

if TYPE_CHECKING:
    from scipy.sparse import csr_array

COMPILED_GROUPS = 300  # times as much, a group of fronts costs where it must be compiled
STAGE = 2048  # states; a solve of fewer costs more in calls than in arithmetic
WIDEST_BAND = 48  # diagonals on each side; beyond, SuperLU's fill is the smaller

# A steady state is found with the points first, as LAPACK wants them. All else has the lanes last.
Rates = Float[Array, "points moves"]
Masses = Float[Array, "points states"]


class Band(NamedTuple):
    """An order of the states that makes the generator banded, and its diagonals on each side."""

    order: Integers | slice  # the states, or a slice if they are in order already
    place: Integers | slice  # of each state in that order
    below: int
    above: int
    diagonal: Integers  # of each move, from the highest
    column: Integers


class Graph:
    """Moves between `size` states. Several may join the same two.

    Attributes:
        source, target: of its own moves, which are those that lead to another state.
        moves: their numbers among the moves that were given.
        coordinates: of each state. A steady state needs them, to find an order of elimination.
    """

    def __init__(self, size: int, source: Integers, target: Integers, coordinates: Integers | None = None) -> None:
        self.size, self.moves = size, np.flatnonzero(source != target)
        self.source, self.target = source[self.moves], target[self.moves]
        self.coordinates = np.arange(size)[None] if coordinates is None else coordinates
        self._orderings, self._parts = dict[bool, Ordering](), dict[int, tuple[Graph, Flags]]()

    @functools.cached_property
    def reversed(self) -> "Graph":
        """The graph of Qᵀ."""
        return Graph(self.size, self.target, self.source)

    def first(self, size: int) -> tuple["Graph", Flags]:
        """The graph of its first states, and which moves that has."""
        if size not in self._parts:
            kept = (self.source < size) & (self.target < size)
            self._parts[size] = Graph(size, self.source[kept], self.target[kept]), kept
        return self._parts[size]

    def leaving(self, amounts: Series) -> Series:
        """By state and lane, the sum over its moves."""
        if amounts.shape[1] == 1 and type(amounts) is np.ndarray and amounts.dtype.kind == "f":
            return np.bincount(self.source, amounts[:, 0], self.size)[:, None]
        return mapped(amounts, self._by_source)

    def net_inflow(self, x: Series, rates: Series) -> Series:
        """x Q, by state and lane."""
        return mapped(x[self.source] * rates, self.incidence)

    def net_outflow(self, masses: Masses, rates: Rates) -> Masses:
        """−x Q, by point and state, in either engine."""
        flows = masses[:, self.source] * rates
        return totals(flows, self.source, self.size) - totals(flows, self.target, self.size)

    @functools.cached_property
    def incidence(self) -> "csr_array":
        """The matrix that takes the moves' flows to what each state gains."""
        return self.reversed._by_source - self._by_source

    def inflow_matrix(self, rates: Floats) -> "csr_array":
        """Its product with masses is what enters each state."""
        from scipy.sparse import csr_array

        order, ends = self.reversed.in_order
        return csr_array((rates[order], self.source[order].astype(ends.dtype), ends), shape=(self.size, self.size))

    @functools.cached_property
    def in_order(self) -> tuple[Integers, Integers]:
        """The moves in the order of their sources, and where each state's begin among those."""
        ends = np.concatenate([[0], np.bincount(self.source, minlength=self.size).cumsum()])
        return np.argsort(self.source, kind="stable"), ends.astype(np.int32 if ends[-1] < 2**31 else int)

    @functools.cached_property
    def merged(self) -> tuple["Graph", "csr_array | None"]:
        """The graph in which no two moves are alike; and if that is another, the matrix that gives its rates."""
        pairs, which = np.unique(self.source.astype(np.int64) * self.size + self.target, return_inverse=True)
        if len(pairs) == (count := len(self.source)):
            return self, None
        adding = sparse_matrix(np.ones(count), which, np.arange(count), (len(pairs), count))
        return Graph(self.size, *np.divmod(pairs, self.size)), adding

    @functools.cached_property
    def band(self) -> Band | None:
        """None if no order gives a narrow one."""
        if np.abs(self.source - self.target).max(initial=0) <= min(1, WIDEST_BAND):
            return Band(slice(None), slice(None), 1, 1, 1 + self.source - self.target, self.target)
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        links = sparse_matrix(np.ones(len(self.source)), self.source, self.target, (self.size, self.size))
        place = np.argsort(order := reverse_cuthill_mckee(links))
        offsets = place[self.source] - place[self.target]
        below, above = int(offsets.max(initial=0)), int(-offsets.min(initial=0))
        if max(below, above) > WIDEST_BAND:
            return None
        return Band(order, place, below, above, above + offsets, place[self.target])

    @functools.cached_property
    def stages(self) -> list[Integers]:
        """The states in groups, such that no move leads to a later one. A tagged customer's chain has many.

        Each has whole communicating classes, and about `STAGE` states if they allow it.
        """
        from scipy.sparse.csgraph import connected_components

        links = sparse_matrix(np.ones(len(self.source)), self.source, self.target, (self.size, self.size))
        classes = connected_components(links, connection="strong")[1]
        if (classes[self.source] < classes[self.target]).any():  # SciPy numbers them so, but does not promise to
            return [np.arange(self.size)]
        counts = np.bincount(classes)
        stage = ((counts.cumsum() - counts) // STAGE)[classes]
        return [x for x in np.split(np.argsort(stage, kind="stable"), np.bincount(stage).cumsum()) if len(x)]

    @property
    def ordering(self) -> Ordering:
        """For elimination by nested dissection, in the present engine."""
        if is_direct() not in self._orderings:
            overhead = 1 if is_direct() else COMPILED_GROUPS
            self._orderings[is_direct()] = Ordering(self.coordinates, self.source, self.target, overhead)
        return self._orderings[is_direct()]

    @functools.cached_property
    def separator(self) -> int:
        """How many states it takes to part the others in two."""
        return first_separator(self.coordinates, self.source, self.target)

    @property
    def work(self) -> float:
        """About how many operations an elimination takes, by George's count for a square grid."""
        return 10.0 * self.separator**3

    @functools.cached_property
    def projections(self) -> list[tuple[Integers, Integers, Integers, "Graph"]]:
        """By coordinate: each state's value, the moves that change it, their numbers in its own graph, and that."""
        found = list[tuple[Integers, Integers, Integers, Graph]]()
        for row in self.coordinates:
            taken = np.bincount(row) > 0
            values, count = (taken.cumsum() - 1)[row], int(taken.sum())
            if (moves := np.flatnonzero(values[self.source] != values[self.target])).size:
                pairs = values[self.source[moves]] * count + values[self.target[moves]]
                pairs, merged = np.unique(pairs, return_inverse=True)
                found.append((values, moves, merged, Graph(count, *np.divmod(pairs, count))))
        return found

    @functools.cached_property
    def _by_source(self) -> "csr_array":
        count = len(self.source)
        return sparse_matrix(np.ones(count), self.source, np.arange(count), (self.size, count))


def sparse_matrix(values: np.ndarray, rows: Integers, columns: Integers, shape: tuple[int, int]) -> "csr_array":
    """Entries at the same place add up."""
    from scipy.sparse import csr_array

    return csr_array((values, (rows, columns)), shape=shape)


@dual.linear
def mapped(x: np.ndarray, matrix: "csr_array") -> np.ndarray:
    """`matrix @ x`, for a matrix of constants."""
    return matrix @ x


def totals(amounts: Float[Array, "points items"], bins: Integers, count: int) -> Float[Array, "points bins"]:
    """For each of `count` bins, the sum of the amounts that fall in it."""
    if is_direct():
        return _totals(amounts, bins, count)
    return jax.vmap(lambda row: jax.ops.segment_sum(row, bins, count))(amounts)


@dual.linear
def _totals(amounts: Floats, bins: Integers, count: int) -> Floats:
    if len(bins) > 64 * len(amounts):  # few long rows: a call for each is quicker than numbering all their items
        return np.array([np.bincount(bins, row, count) for row in amounts], float)
    places = count * np.arange(len(amounts))[:, None] + bins
    return np.bincount(places.ravel(), amounts.ravel(), len(amounts) * count).reshape(len(amounts), count).astype(float)
