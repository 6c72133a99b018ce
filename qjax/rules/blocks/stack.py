"""A run of a chain's levels, read at every state at once, for the direct engine."""

import functools
from typing import NamedTuple

import numpy as np

from qjax.backend.arrays import Index, contiguous, scattered, xp
from qjax.backend.shapes import Flags, Floats, Lanes, Real, Series
from qjax.markov.qbd.blocks import FIXED, size_rewards
from qjax.markov.qbd.odd_even import Stack, Weights
from qjax.rules.blocks.piecewise import PiecewiseLevels
from qjax.rules.chain.declaration import AT_RINGS
from qjax.rules.chain.pieces import Piece, Transition


class _Run(NamedTuple):
    """A piece, at those of its levels that are in the table."""

    piece: Piece
    levels: slice
    values: list[Real]
    moves: list[tuple[Transition, Real]]


class BlockStack:
    """The states from level `low` up to, but not including, `high`: their moves, with rates, and their rewards.

    Attributes:
        n: the levels.
        present: by phase and level, N, or −1 in a state that is vanishing or holds no probability.
    """

    def __init__(self, levels: PiecewiseLevels, low: int, high: int) -> None:
        structure = self._structure = levels.structure
        self._lanes, self.n = levels.lanes, np.arange(low, high, dtype=float)
        self._held = structure.held(high, low).T
        self.present: Floats = np.full(self._held.shape, -1.0)
        self._runs = []
        for piece in structure.pieces:
            if piece.low < high and piece.high > low:
                span = slice(max(piece.low, low) - low, int(min(piece.high, high)) - low)
                values = levels.values(piece, self.n[span, None])  # type: ignore[arg-type]
                self._runs.append(_Run(piece, span, values, list(levels.moves(piece, values))))
                if piece.present:
                    self.present[piece.phase, span] = piece.present[0] * self.n[span] + piece.present[1]
        self.present[~self._held] = -1

    def stack(self) -> Stack:
        """The blocks. As in `Levels`, a state that holds no probability falls one level."""
        size, rates, places = self._structure.size, list[Real | Flags](), list[Index]()
        for piece, span, _, moves in self._runs:
            for move, rate in moves:
                if move.level or move.target != piece.phase:
                    rates.append(self._where_held(rate, piece, span))
                    places.append((move.level + 1, piece.phase, move.target, span))
        rates.append(~self._held[..., None])
        places.append((0, np.arange(size), np.arange(size), slice(None)))
        return Stack.of(rates, places, (size, size, len(self.n), len(self._lanes)))

    def _where_held(self, value: Real, piece: Piece, span: slice) -> Real:
        if piece not in self._with_gaps:
            return value
        return xp.where(self._held[piece.phase, span, None], value, 0.0)

    @functools.cached_property
    def _with_gaps(self) -> set[Piece]:
        return {run.piece for run in self._runs if not self._held[run.piece.phase, run.levels].all()}

    def timed(self, weights: Weights) -> Weights:
        """The weights without those of vanishing states."""
        return xp.where(self.present[..., None] >= 0, weights, 0.0)

    def named_rewards(self, weights: Weights, at_rings: Weights | None = None) -> dict[int, Series]:
        """By column, what each level adds to the flows and the expectations. General clocks have their own weights."""
        columns, amounts, places = self._structure.columns, [], []
        first, by_clock = FIXED + len(columns.phases), {False: weights, True: weights if at_rings is None else at_rings}
        for piece, span, values, moves in self._runs:
            terms = [(columns.flows[move.flow], rate, bool(move.clock)) for move, rate in moves if move.flow]
            if piece.present:
                terms += [(columns.expectations[x], values[i], x.endswith(AT_RINGS)) for x, i in piece.expectations]
            for column, term, on_clock in terms:
                if not (isinstance(term, float) and term == 0):
                    amounts.append(by_clock[on_clock][piece.phase, span] * self._where_held(term, piece, span))
                    places.append((column - first, span))
        return dict(enumerate(scattered(amounts, places, (len(columns) - first, *weights.shape[1:])), first))

    def mean_size(self, weights: Weights) -> Lanes:
        timed = self.timed(weights)
        return xp.sum(xp.sum(timed * self.present[..., None], axis=0), axis=0) / xp.sum(xp.sum(timed, axis=0), axis=0)

    def fixed_rewards(self, weights: Weights, centre: Lanes) -> dict[int, Lanes]:
        """By column, the sums of the rewards that every chain has, and of the time in each phase."""
        timed = contiguous(xp.moveaxis(self.timed(weights), -1, 0))  # sums are quickest along the last axis
        rewards = size_rewards(self.present, self.n, centre[:, None, None], centre)  # type: ignore[arg-type]
        sums = {column: xp.sum((timed * x).reshape(len(timed), -1), axis=1) for column, x in rewards.items()}
        by_phase = xp.sum(timed, axis=2)
        return sums | {FIXED + i: by_phase[:, i] for i in range(len(self._structure.phases))}
