"""The jump chain of a prepared `Chain` at one point. It starts at level 0 in phase 0.

In discrete time its rates are probabilities a step, and its rewards are per step.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qjax.analysis.chain import Chain, measures_from
from qjax.backend.arrays import working_dtype
from qjax.backend.shapes import Lanes, Real, Series
from qjax.core.measures import Measures
from qjax.markov.qbd.blocks import OFFSET, SIZE, SPREAD, SQUARE, TIME
from qjax.models import QBD
from qjax.numerics.matrices import collect
from qjax.rules.blocks.columns import SteadyState
from qjax.rules.chain.pieces import Piece
from qjax.rules.chain.reading import structure_of
from qjax.simulation.walk import Jumps


class _InChain(NamedTuple):
    level: Array
    phase: Array


class RuleWalk:
    """A `Walk` by a chain's rules, with the level and the phase traced. Its rewards are the chain's columns."""

    coins: ClassVar[int] = 0

    def __init__(self, queue: Chain) -> None:
        self._queue, self._columns, self._dtype = queue, structure_of(queue).columns, working_dtype()
        self._pieces = [piece for piece in structure_of(queue).written if not piece.fault]

    def empty(self, replications: int) -> _InChain:
        return _InChain(*jnp.zeros((2, replications), int))

    def moves(self, state: _InChain, coins: Array) -> Jumps[_InChain]:
        n, phase = state
        slots: dict[int, list[Real]] = {0: [0.0, n, phase]}
        for piece, here, values in self._evaluated(n, phase):
            for slot, move in enumerate(piece.moves):
                new: tuple[Real, ...] = values[move.rate], move.level + n * move.relative, move.target
                old: list[Real] = slots.get(slot, [0.0, n, phase])
                slots[slot] = [jnp.where(here, a, b) for a, b in zip(new, old, strict=True)]
        rates, levels, phases = (jnp.stack(column) for column in zip(*slots.values(), strict=True))
        # A move back to the same state is no jump, but a negative rate must still be seen.
        rates = jnp.where((levels == n) & (phases == phase), jnp.minimum(rates, 0), rates).astype(self._dtype)
        return Jumps(rates, lambda move: _InChain(levels[move].astype(n.dtype), phases[move].astype(phase.dtype)))

    def rewards(self, path: _InChain, key: Array) -> list[Array]:
        return jax.vmap(jax.vmap(self._earned))(*path)

    def measure(self, averages: list[Lanes]) -> Measures:
        """The column `TIME` leaves out the phases whose time does not count."""

        def of_one(sums: Array) -> Measures:
            return measures_from(self._queue, self._columns.steady_state(sums / sums[TIME]))

        return jax.vmap(of_one, in_axes=-1)(jnp.stack(averages))

    def _earned(self, n: Array, phase: Array) -> list[Array]:
        terms, level = [], n.astype(self._dtype)
        for piece, here, values in self._evaluated(n, phase):
            moves = [(move, values[move.rate]) for move in piece.moves]
            rewards = self._columns.rewards(piece, level, values, moves, None, level)
            terms += [(column, jnp.where(here, x, 0.0)) for column, x in rewards.items()]
        sums = collect(terms)
        sums |= {OFFSET: sums[SIZE], SPREAD: sums[SQUARE]}
        return [jnp.asarray(sums.get(column, 0), self._dtype) for column in range(len(self._columns))]

    def _evaluated(self, n: Array, phase: Array) -> Iterator[tuple[Piece, Array, list[Real]]]:
        leaves = jax.tree.leaves(self._queue)
        for piece in self._pieces:
            here = (phase == piece.phase) & (n >= piece.low)
            yield piece, here if piece.high == math.inf else here & (n < piece.high), piece.values(leaves, n)


@dataclass(frozen=True)
class BlockWalk:
    """A `Walk` by a QBD's blocks. Tracing a rule for each of their entries would take far longer to compile."""

    queue: QBD
    coins: ClassVar[int] = 0

    def empty(self, replications: int) -> _InChain:
        return _InChain(*jnp.zeros((2, replications), int))

    def moves(self, state: _InChain, coins: Array) -> Jumps[_InChain]:
        (n, phase), queue, size = state, self.queue, len(self.queue.up)
        within = jnp.where(jnp.arange(size) == phase, 0, jnp.where(n > 0, queue.local[phase], queue.local0[phase]))
        rates = jnp.concatenate([queue.down[phase] * (n > 0), within, queue.up[phase]])
        return Jumps(rates, lambda move: _InChain(n + move // size - 1, move % size))

    def rewards(self, path: _InChain, key: Array) -> Array:
        n = path.level.astype(float)
        return jnp.stack([n, n**2, n == 0, self.queue.down.sum(axis=1)[path.phase] * (n > 0)])

    def measure(self, averages: Series) -> Measures:
        mean, square, empty, served = averages
        size = {"mean_in_system": mean, "var_in_system": square - mean**2, "prob_empty": empty}
        return measures_from(self.queue, SteadyState(size, mean, share={}, flow={"served": served}, expected={}))
