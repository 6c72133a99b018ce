"""A chain's numbers, one level at a time: the blocks of its generator, and what is to be averaged over time."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qjax.chains.pieces import Move, Piece
from qjax.chains.rewards import EDGE, Columns
from qjax.chains.stranded import stranded_phases
from qjax.chains.structure import Structure
from qjax.numerics.dense import Dense
from qjax.numerics.matrix import Matrix, collect, total

Entries = dict[tuple[int, int], Any]

SLACK = 1e-12  # by which probabilities may add up to more than 1; in float32, by 16 roundings


class Blocks(NamedTuple):
    """A level's rates to the level below, within it (with no diagonal), and to the level above."""

    down: Any
    local: Any
    up: Any


class Rows:
    """The levels of a chain, for a tile if its structure is sparse, and for one lane if it is dense."""

    def __init__(self, structure: Structure, columns: Columns, chain: Any, lanes: Array) -> None:
        self.structure, self.columns, self.lanes = structure, columns, lanes
        self._leaves, self._discrete = jax.tree.leaves(chain), chain.discrete_time
        self._constants: dict[int, list[Any]] = {}
        for piece in structure.pieces:
            if not any(growth.degree for growth in piece.growth):
                self._constants[id(piece)] = self.values(piece, piece.low)
        self._stranded = stranded_phases(structure, lambda piece: self._constants.get(id(piece)))

    def values(self, piece: Piece, n: Any) -> list[Any]:
        """The piece's values in each lane, at a level that the lanes share or at one for each."""
        if id(piece) in self._constants:
            return self._constants[id(piece)]
        if not self.lanes.ndim:
            return piece.values(self._leaves, n)
        unknown = [i for i, growth in enumerate(piece.growth) if growth.known is None]

        def one_lane(leaves: list[Array], level: Array | None) -> list[Any]:
            values = piece.values(leaves, n if level is None else level)
            return [values[i] for i in unknown]

        each = jax.vmap(one_lane, in_axes=-1, axis_size=len(self.lanes))
        found = dict(zip(unknown, each(self._leaves, n if jnp.ndim(n) else None) if unknown else (), strict=True))
        return [found.get(i, growth.known) for i, growth in enumerate(piece.growth)]

    def allowed(self, piece: Piece, values: Sequence[Any]) -> Any:
        """Whether no rate is negative, and in discrete time whether they add up to at most 1."""
        tests = [~(jnp.asarray(values[m.rate]) < 0) for m in piece.moves if not piece.growth[m.rate].positive]
        if self._discrete and piece.present:
            limit = 1 + max(SLACK, 16 * float(jnp.finfo(self.lanes.dtype).eps))
            tests.append(~(jnp.asarray(total(values[move.rate] for move in piece.moves)) > limit))
        return functools.reduce(jnp.logical_and, tests, True)

    def moves(self, piece: Piece, values: Sequence[Any]) -> Iterator[tuple[Move, Any]]:
        """Each move with its rate. A level that breaks the rules gives NaN, and so can give no answer."""
        allowed = self.allowed(piece, values) if piece.varies else True
        for move in piece.moves:
            rate = values[move.rate]
            if piece.phase in self._stranded and not piece.growth[move.rate].positive:
                rate = jnp.where(self._stranded[piece.phase] & (rate == 0), 1, rate)
            yield move, rate if allowed is True else jnp.where(allowed, rate, jnp.nan)

    def row(self, n: Any, low: int, high: float, centre: Any = None, edge: Any = None) -> tuple[Blocks, Any]:
        """The blocks and the rewards of level `n`, which is known to be from `low` up to, but not including, `high`.

        A state that holds no probability earns nothing and falls one level, so that every block can be inverted.
        """
        rates: list[tuple[tuple[int, int, int], Any]] = []
        rewards: list[tuple[tuple[int, int], Any]] = []
        held: list[tuple[int, Any]] = []
        for piece in self.structure.pieces:
            if (mask := self._mask(piece, n, low, high)) is not False:
                i, values = piece.phase, self.values(piece, n)
                moves = list(self.moves(piece, values))
                rates += [((move.level, i, move.target), _masked(mask, rate)) for move, rate in moves]
                earned = self.columns.rewards(piece, n, values, moves, centre, self.lanes.dtype)
                if edge is not None and piece.present:
                    earned[EDGE] = edge * (n**2 + total(abs(values[term]) for _, term in piece.expectations))
                rewards += [((i, column), _masked(mask, x)) for column, x in earned.items()]
                held.append((i, _masked(mask, 1.0)))
        shares = collect(held)
        if self.structure.dense or low < self.structure.start:
            empty = {i: 1 - shares.get(i, 0.0) for i in range(self.structure.size)}
            rates += [((-1, i, i), x) for i, x in empty.items() if not (isinstance(x, float) and x == 0)]

        def block(step: int) -> Any:
            return self.matrix(collect(((i, j), x) for (s, i, j), x in rates if s == step and (step or i != j)))

        return Blocks(block(-1), block(0), block(1)), self.matrix(collect(rewards), len(self.columns))

    def polynomial(self, start: int, centre: Any) -> list[Any]:
        """a, b and c, such that the rewards of level start + j in a repeating tail are a + b j + c j (j − 1) / 2."""
        terms: list[Entries] = [{}, {}, {}]
        for piece in self.structure.top:
            at = []
            for n in range(start, start + 3):
                values = self.values(piece, n)
                moves = list(self.moves(piece, values))
                at.append(self.columns.rewards(piece, n, values, moves, centre, self.lanes.dtype))
            for column, first in at[0].items():
                degree = self.columns.degree(piece, column)
                terms[0][piece.phase, column] = first
                if degree >= 1:
                    terms[1][piece.phase, column] = at[1][column] - first
                if degree >= 2:
                    terms[2][piece.phase, column] = (at[2][column] - at[1][column]) - (at[1][column] - first)
        return [self.matrix(entries, len(self.columns)) for entries in terms]

    def matrix(self, entries: Entries, width: int | None = None, dense: bool | None = None) -> Any:
        if self.structure.dense if dense is None else dense:
            return Dense.from_entries(entries, (self.structure.size, width or self.structure.size), self.lanes.dtype)
        return Matrix({key: self._in_lanes(x) for key, x in entries.items()})

    def _in_lanes(self, x: Any) -> Array:
        if isinstance(x, jax.Array) and x.shape == self.lanes.shape and not x.weak_type:
            return x
        return jax.lax.full(self.lanes.shape, x, self.lanes.dtype) if not jnp.ndim(x) else x.astype(self.lanes.dtype)

    def _mask(self, piece: Piece, n: Any, low: int, high: float) -> Any:
        """Whether the piece has a state at level `n`: True, False, or an array."""
        first, last, start = max(piece.low, low), min(piece.high, high), self.structure.start
        held = self.structure.states[first : int(min(last, start)), piece.phase]
        if first >= last or not (held.any() or last > start):
            return False
        tests = [n >= first] * (first > low) + ([n < last] if last < min(high, math.inf) else [])
        if not held.all():
            tests.append(jnp.asarray(self.structure.states[:, piece.phase])[jnp.minimum(n, start).astype(int)])
        return functools.reduce(jnp.logical_and, tests) if tests else True


def _masked(mask: Any, value: Any) -> Any:
    return value if mask is True else jnp.where(mask, value, 0.0)
