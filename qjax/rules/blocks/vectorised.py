"""The levels of a chain with many phases, compiled: dense matrices for one lane, filled from arrays of its moves.

Evaluating each piece in turn would unroll into more code than can be compiled.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax.backend.derivatives import with_endless_slopes
from qjax.backend.jaxprs.formulas import Formulas, take
from qjax.backend.shapes import Integers, Real
from qjax.markov.qbd.blocks import EDGE, FIXED, Blocks, Level, size_rewards
from qjax.numerics.dense import Dense, DenseVector
from qjax.numerics.matrices import Matrix
from qjax.rules.blocks.disconnected import disconnected_among
from qjax.rules.blocks.validity import most_probability
from qjax.rules.chain.structure import MarkovChain, Structure


class _Listing:
    """The pieces that overlap some levels, their values, their moves and their expectations, each as columns."""

    def __init__(self, structure: Structure, low: int, high: float) -> None:
        pieces = [piece for piece in structure.pieces if piece.low < high and piece.high > low]
        self.phase, self.low, self.high = (np.array([getattr(p, x) for p in pieces]) for x in ("phase", "low", "high"))
        self.timed = np.array([piece.present is not None for piece in pieces])
        self.slope, self.offset = np.array([piece.present or (0, 0) for piece in pieces], float).T

        # The values: first those that must be computed, then those that are known. Each is the ith of the pth piece.
        slots = [(p, i) for p, piece in enumerate(pieces) for i in range(len(piece.growth))]
        unknown = [(p, i) for p, i in slots if pieces[p].growth[i].known is None]
        known = [(p, i) for p, i in slots if pieces[p].growth[i].known is not None]
        self.formulas = Formulas([(program, i) for p, i in unknown if (program := pieces[p].program)])
        self.owner = np.array([p for p, _ in unknown], int)
        self.known = np.array([pieces[p].growth[i].known for p, i in known], float)
        place, columns = {slot: n for n, slot in enumerate(unknown + known)}, structure.columns

        moves = [(p, piece, move) for p, piece in enumerate(pieces) for move in piece.moves]
        self.mover = np.array([p for p, _, _ in moves], int)
        self.rate = np.array([place[p, move.rate] for p, _, move in moves], int)
        self.block = np.array([move.level + 1 for _, _, move in moves], int)
        self.source, self.target = self.phase[self.mover], np.array([move.target for _, _, move in moves], int)
        self.flow = np.array([columns.flows.get(move.flow or "", 0) for _, _, move in moves], int)
        self.varies = np.array([piece.growth[move.rate].degree > 0 for _, piece, move in moves], bool)

        terms = [(p, name, i) for p, piece in enumerate(pieces) for name, i in piece.expectations if piece.present]
        self.earner = np.array([p for p, _, _ in terms], int)
        self.term = np.array([place[p, i] for p, _, i in terms], int)
        self.column = np.array([columns.expectations[name] for _, name, _ in terms], int)


_listing = functools.lru_cache(maxsize=1024)(_Listing)


class VectorisedLevels:
    """The `Levels` of a chain in one lane."""

    def __init__(self, chain: MarkovChain) -> None:
        self.chain, self.structure, self.lanes, self.size = chain, chain.structure, chain.lanes, chain.structure.size
        self._disconnected = None
        if self.structure.may_disconnect:
            listing = _listing(self.structure, 0, math.inf)
            links = (take(self._values(listing, 0), listing.rate) != 0) | listing.varies
            self._disconnected = disconnected_among(self.size, listing.source, listing.target, links)

    def blocks(self, n: Real, low: int, high: float) -> Blocks:
        listing = _listing(self.structure, low, high)
        held = self._held(listing, n, low, high)
        return self._blocks(listing, held, self._rates(listing, held, self._values(listing, n)))

    def level(self, n: Real, low: int, high: float, centre: Real | None = None, edge: Real | None = None) -> Level:
        listing = _listing(self.structure, low, high)
        values, held = self._values(listing, n), self._held(listing, n, low, high)
        rates, counted, named = self._rates(listing, held, values), held & listing.timed, np.flatnonzero(listing.flow)
        terms = jnp.where(take(held, listing.earner), take(values, listing.term), 0)
        fixed = size_rewards(listing.slope * n + listing.offset, n, centre, self.lanes)
        if edge is not None:
            fixed[EDGE] = edge * (n**2 + jnp.abs(terms).sum())

        # Each part is some amounts, with the phase and the column of each.
        parts = [(jnp.where(counted, x, 0), listing.phase, np.full(len(held), column)) for column, x in fixed.items()]
        parts.append((counted, listing.phase, np.where(listing.timed, FIXED + listing.phase, 0)))
        parts.append((take(rates, named), listing.source[named], listing.flow[named]))
        parts.append((terms, listing.phase[listing.earner], listing.column))
        amounts, phases, columns = zip(*parts, strict=True)
        shape, places = (self.size, len(self.structure.columns)), (np.concatenate(phases), np.concatenate(columns))
        rewards = _summed(jnp.concatenate(amounts, dtype=self.lanes.dtype), shape, *places)
        return Level(self._blocks(listing, held, rates), Dense(rewards))

    def polynomial(self, start: int, centre: Real | None) -> list[Matrix]:
        columns, levels = self.structure.columns, jnp.arange(start, start + 3, dtype=self.lanes.dtype)
        first, second, third = lax.map(lambda n: self.level(n, start, math.inf, centre).rewards, levels).array
        degrees = np.zeros(first.shape)
        for piece in self.structure.top:
            degrees[piece.phase] = [columns.degree(piece, column) for column in range(len(columns))]
        slope, curve = second - first, (third - second) - (second - first)
        return [Dense(first), Dense(jnp.where(degrees >= 1, slope, 0)), Dense(jnp.where(degrees >= 2, curve, 0))]

    def vector(self, array: Array) -> DenseVector:
        return DenseVector(array)

    def allowed(self) -> Array:
        """Whether the rates make sense, judged at a few levels of each piece."""
        listing = _listing(self.structure, 0, math.inf)
        levels = np.unique(np.concatenate([self.structure.samples(piece, 2) for piece in self.structure.pieces]))

        def check(n: Array) -> Array:
            held = take(self._held(listing, n, 0, math.inf), listing.mover)
            return self._are_allowed(listing, jnp.where(held, take(self._values(listing, n), listing.rate), 0))

        return lax.map(check, levels.astype(self.lanes.dtype)).all()

    def _values(self, listing: _Listing, n: Real) -> Array:
        dtype, low, high = self.lanes.dtype, listing.low[listing.owner], listing.high[listing.owner]
        nearest = jnp.clip(jnp.asarray(n, dtype), low, high - 1).astype(dtype)
        return jnp.concatenate([listing.formulas(self.chain.leaves, nearest), listing.known.astype(dtype)])

    def _held(self, listing: _Listing, n: Real, low: int, high: float) -> Array:
        """Which pieces have a state at level `n`."""
        start, states = self.structure.start, self.structure.states
        held = jnp.asarray((n >= listing.low) & (n < listing.high))
        ends = np.minimum(np.minimum(listing.high, high), start).astype(int)
        if all(states[max(a, low) : b, i].all() for a, b, i in zip(listing.low, ends, listing.phase, strict=True)):
            return held
        return held & take(jnp.asarray(states)[jnp.minimum(n, start).astype(int)], listing.phase)

    def _rates(self, listing: _Listing, held: Array, values: Array) -> Array:
        moving = take(held, listing.mover)
        rates = jnp.where(moving, take(values, listing.rate), 0)
        rates = jnp.where(self._are_allowed(listing, rates), rates, jnp.nan)
        if self._disconnected is None:
            return rates
        rates = jnp.where(take(self._disconnected, listing.source) & moving & (rates == 0), 1, rates)
        return with_endless_slopes(take(self._disconnected, listing.target) & (rates == 0), rates)

    def _blocks(self, listing: _Listing, held: Array, rates: Array) -> Blocks:
        kept = np.flatnonzero((listing.block != 1) | (listing.source != listing.target))
        places = listing.block[kept], listing.source[kept], listing.target[kept]
        down, local, up = _summed(take(rates, kept), (3, self.size, self.size), *places)
        empty = 1 - _summed(held.astype(rates.dtype), (self.size,), listing.phase)
        return Blocks(Dense(down + jnp.diag(empty)), Dense(local), Dense(up))

    def _are_allowed(self, listing: _Listing, rates: Array) -> Array:
        allowed = ~(rates < 0).any()
        if not self.structure.discrete:
            return allowed
        return allowed & ~(_summed(rates, listing.phase.shape, listing.mover) > most_probability(rates)).any()


def _summed(amounts: Array, shape: tuple[int, ...], *places: Integers) -> Array:
    """An array with each amount added in at its place."""
    flat = np.ravel_multi_index(places, shape)
    zeros = jnp.zeros(math.prod(shape), amounts.dtype)
    return zeros.at[flat].add(amounts, mode="promise_in_bounds", wrap_negative_indices=False).reshape(shape)
