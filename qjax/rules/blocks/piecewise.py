"""A chain's levels, made by evaluating each piece of its rules in turn."""

import abc
from collections.abc import Iterator, Mapping, Sequence

import jax
import numpy as np
from jax import Array

from qjax.backend.arrays import is_direct, scattered, xp
from qjax.backend.derivatives import with_endless_slopes
from qjax.backend.loops import at_each, every
from qjax.backend.shapes import Lanes, Mask, Real, Series
from qjax.markov.qbd.blocks import EDGE, Blocks, Level
from qjax.numerics.dense import Dense, DenseVector
from qjax.numerics.matrices import Matrix, collect, total
from qjax.numerics.sparse import Sparse, SparseVector
from qjax.rules.blocks.disconnected import disconnected_phases
from qjax.rules.blocks.validity import are_allowed
from qjax.rules.chain.expansion import Expansion
from qjax.rules.chain.pieces import Piece, Transition
from qjax.rules.chain.structure import MarkovChain

Cells = Mapping[tuple[int, int], Real]  # by row and column


class PiecewiseLevels(abc.ABC):
    """The `Levels` of a chain, in all the lanes of a tile at once."""

    def __init__(self, chain: MarkovChain) -> None:
        self.chain, self.structure, self.lanes, self.size = chain, chain.structure, chain.lanes, chain.structure.size
        self._constants = {x: x.values(chain.leaves, x.low) for x in self.structure.pieces if x.is_constant}
        self._disconnected = disconnected_phases(self.structure, self.values) if self.structure.may_disconnect else {}

    @abc.abstractmethod
    def _matrix(self, cells: Cells, columns: int, n: Real) -> Matrix:
        """The matrix of these cells, which belong to level `n`."""

    def values(self, piece: Piece, n: Real) -> list[Real]:
        """The piece's values in each lane, at a level that the lanes share, or at one for each."""
        return self._constants.get(piece) or piece.values(self.chain.leaves, n)

    def moves(self, piece: Piece, values: Sequence[Real]) -> Iterator[tuple[Transition, Real]]:
        """Each move with its rate, which is NaN if the state's rates are not allowed."""
        allowed = are_allowed(piece, values, self.structure, self.lanes) if piece.varies else True
        for move in piece.moves:
            rate = values[move.rate]
            if piece.phase in self._disconnected and not piece.growth[move.rate].positive:
                rate = xp.where(self._disconnected[piece.phase] & (rate == 0), 1, rate)
            if move.target in self._disconnected and piece.growth[move.rate].known is None:
                rate = with_endless_slopes(self._disconnected[move.target] & (rate == 0), rate + self.lanes)
            yield (
                move,
                rate if allowed is True or (is_direct() and np.all(allowed)) else xp.where(allowed, rate, np.nan),
            )

    def rates_of(self, expansion: Expansion) -> Series:
        """By move and lane."""
        values = ((run.piece, self.values(run.piece, run.levels)) for run in expansion.runs)
        return expansion.joined([rate for pair in values for _, rate in self.moves(*pair)], len(self.lanes))

    def blocks(self, n: Real, low: int, high: float) -> Blocks:
        return self._blocks(self._states(n, low, high), n, low)

    def level(self, n: Real, low: int, high: float, centre: Real | None = None, edge: Real | None = None) -> Level:
        states, columns = self._states(n, low, high), self.structure.columns
        cells: list[tuple[tuple[int, int], Real]] = []
        for piece, mask, values, moves in states:
            rewards = columns.rewards(piece, n, values, moves, centre, self.lanes)
            if edge is not None and piece.present:
                rewards[EDGE] = edge * (n**2 + total(abs(values[term]) for _, term in piece.expectations))
            cells += [((piece.phase, column), _masked(mask, x)) for column, x in rewards.items()]
        return Level(self._blocks(states, n, low), self._matrix(collect(cells), len(columns), n))

    def polynomial(self, start: int, centre: Real | None) -> list[Matrix]:
        terms, columns = [dict[tuple[int, int], Real]() for _ in range(3)], self.structure.columns
        for piece in self.structure.top:
            at = []
            for n in range(start, start + 3):
                values = self.values(piece, n)
                at.append(columns.rewards(piece, n, values, self.moves(piece, values), centre, self.lanes))
            for column, first in at[0].items():
                degree = columns.degree(piece, column)
                terms[0][piece.phase, column] = first
                if degree >= 1:
                    terms[1][piece.phase, column] = at[1][column] - first
                if degree >= 2:
                    terms[2][piece.phase, column] = (at[2][column] - at[1][column]) - (at[1][column] - first)
        return [self._matrix(cells, len(columns), start) for cells in terms]

    def allowed(self) -> Mask:
        """Whether the rates make sense, judged at a few levels of each piece."""
        tests = [self.lanes == 0]
        for piece in self.structure.pieces:

            def check(n: Real, piece: Piece = piece) -> Mask:
                return tests[0] & are_allowed(piece, self.values(piece, n), self.structure, self.lanes)

            if piece.varies:
                levels = self.structure.samples(piece, 2).astype(self.lanes.dtype)
                tests.append(at_each(check, levels, self.lanes).all(axis=0))
            else:
                tests.append(are_allowed(piece, self.values(piece, piece.low), self.structure, self.lanes))
        return every(tests)

    def _states(self, n: Real, low: int, high: float) -> list["_State"]:
        masks = ((piece, self._mask(piece, n, low, high)) for piece in self.structure.pieces)
        evaluated = ((piece, mask, self.values(piece, n)) for piece, mask in masks if mask is not False)
        return [(piece, mask, values, list(self.moves(piece, values))) for piece, mask, values in evaluated]

    def _blocks(self, states: Sequence["_State"], n: Real, low: int) -> Blocks:
        rates: dict[int, list[tuple[tuple[int, int], Real]]] = {-1: [], 0: [], 1: []}
        for piece, mask, _, moves in states:
            for move, rate in moves:
                if move.level or move.target != piece.phase:
                    rates[move.level].append(((piece.phase, move.target), _masked(mask, rate)))
        if low < self.structure.start or isinstance(self, FilledLevels):  # sparse levels that repeat omit such phases
            held = collect((piece.phase, _masked(mask, 1.0)) for piece, mask, _, _ in states)
            empty = {i: 1 - held.get(i, 0.0) for i in range(self.size)}
            rates[-1] += [((i, i), x) for i, x in empty.items() if not (isinstance(x, float) and x == 0)]
        return Blocks(*(self._matrix(collect(cells), self.size, n) for cells in rates.values()))

    def _mask(self, piece: Piece, n: Real, low: int, high: float) -> Mask | bool:
        """Whether the piece has a state at level `n`: True, False, or an array."""
        first, last, start = max(piece.low, low), min(piece.high, high), self.structure.start
        if first >= last:
            return False
        held = self.structure.states[first : int(min(last, start)), piece.phase]
        if not (held.any() or last > start):
            return False
        tests = [n >= first] * (first > low) + ([n < last] if last < high else [])
        if not held.all():
            tests.append(xp.asarray(self.structure.states[:, piece.phase])[xp.minimum(n, start).astype(int)])
        return every(tests)


_State = tuple[Piece, Mask | bool, list[Real], list[tuple[Transition, Real]]]


def _masked(mask: Mask | bool, value: Real) -> Real:
    return value if mask is True else xp.where(mask, value, 0.0)


class SparseLevels(PiecewiseLevels):
    """For a chain with few phases."""

    def _matrix(self, cells: Cells, columns: int, n: Real) -> Sparse:
        return Sparse({key: self._in_lanes(x) for key, x in cells.items()})

    def _in_lanes(self, x: Real) -> Lanes:
        shape, dtype = self.lanes.shape, self.lanes.dtype
        if is_direct():
            return x if xp.shape(x) == shape else x + np.zeros(shape)  # type: ignore[return-value]
        if isinstance(x, Array) and x.shape == shape and not x.weak_type:
            return x
        return jax.lax.full(shape, x, dtype) if not xp.ndim(x) else xp.asarray(x, dtype)

    def vector(self, array: Series) -> SparseVector:
        return SparseVector(dict(enumerate(array)))


class FilledLevels(PiecewiseLevels):
    """As dense matrices, in the direct engine. `n` may have further axes, for many levels at once."""

    def _matrix(self, cells: Cells, columns: int, n: Real) -> Dense:
        lanes = np.broadcast_shapes(xp.shape(n), self.lanes.shape)
        return Dense(scattered(list(cells.values()), list(cells), (self.size, columns, *lanes)))

    def vector(self, array: Series) -> DenseVector:
        return DenseVector(array)
