"""From transition rules to the blocks of a generator."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qjax.chains.level import Level
from qjax.numerics.matrix import Matrix, Vector, collect

MAX_BOUNDARY = 32
MAX_PHASES = 12

Rule = Callable[[Any, Any], Iterable[tuple[Any, ...]]]


class Move(NamedTuple):
    """One transition, with phases by number."""

    source: int
    jump: int
    target: int
    rate: Array
    flow: str | None


class Blocks(NamedTuple):
    """A level's rates to the level below, within it (with no diagonal), and to the level above."""

    down: Matrix
    local: Matrix
    up: Matrix


@dataclass(frozen=True)
class Row:
    """One level of the chain: the phases that can be reached there, the number present in each, and their moves."""

    present: dict[int, int]
    moves: list[Move]

    @property
    def blocks(self) -> Blocks:
        def block(jump: int) -> Matrix:
            return Matrix(collect(((m.source, m.target), m.rate) for m in self.moves if m.jump == jump))

        return Blocks(block(-1), block(0).off_diagonal(), block(1))

    def flows(self, probabilities: Vector) -> Iterable[tuple[str, Any]]:
        """The rate at which each named move happens, given the probability of each phase."""
        return ((m.flow, probabilities[m.source] * m.rate) for m in self.moves if m.flow and m.source in probabilities)


def _moves(rule: Rule, n: int | Level, source: int, phases: Sequence[Hashable], lanes: Array) -> list[Move]:
    state = f"in state ({'n' if isinstance(n, Level) else n}, {phases[source]!r})"
    moves = []
    for move in rule(n, phases[source]):
        if not isinstance(move, tuple) or len(move) not in (3, 4):
            raise ValueError(f"{state}, a rule must yield (level, phase, rate) or (level, phase, rate, name)")
        level, phase, rate, *flow = move
        if phase not in phases:
            raise ValueError(f"{state}, a rule leads to the phase {phase!r}, which is not in {tuple(phases)}")
        jump = (level.offset if isinstance(level, Level) else None) if isinstance(n, Level) else level - n
        if jump not in (-1, 0, 1):
            raise ValueError(f"{state}, a rule leads further than the next level, which is not supported")
        if not isinstance(n, Level) and level < 0:
            raise ValueError(f"{state}, a rule leads below level 0; guard it with `if n > 0`")
        rate = jnp.broadcast_to(jnp.asarray(rate * 1, lanes.dtype), lanes.shape)
        moves.append(Move(source, jump, phases.index(phase), rate, flow[0] if flow else None))
    return moves


def read_rules(rule: Rule, in_system: Callable[[Any, Any], Any], phases: Sequence[Hashable], lanes: Array) -> list[Row]:
    """The rows of the chain from level 0 up. The last stands for its own level and all above, and is never level 0.

    States that no rule leads to from the first phase of level 0 are left out.
    """
    if not 1 <= len(phases) <= MAX_PHASES:
        raise ValueError(f"a chain may have 1 to {MAX_PHASES} phases, not {len(phases)}")
    high = Level()
    repeating = [_moves(rule, high, i, phases, lanes) for i in range(len(phases))]
    if not all(isinstance(in_system(high, phase), Level) for phase in phases):
        raise ValueError("at high levels in_system must be the level n plus an integer")
    top = max(high.settled_from, 1)
    if top > MAX_BOUNDARY:
        raise ValueError(f"the rules change up to level {top}, and may do so up to level {MAX_BOUNDARY}")

    reached: dict[tuple[int, int], list[Move]] = {}
    frontier = [(0, 0)]
    while frontier:
        n, i = state = frontier.pop()
        if state not in reached:
            reached[state] = repeating[i] if n == top else _moves(rule, n, i, phases, lanes)
            frontier += [(min(n + move.jump, top), move.target) for move in reached[state]]
            frontier += [(top, move.target) for move in reached[state] if n == top]

    def row(n: int) -> Row:
        here = [i for i in range(len(phases)) if (n, i) in reached]
        return Row({i: in_system(n, phases[i]) for i in here}, [move for i in here for move in reached[n, i]])

    rows = [row(n) for n in range(top + 1)]
    if not all(isinstance(count, int) and count >= 0 for row in rows for count in row.present.values()):
        raise ValueError("in_system must give a whole number at least 0 in every state")
    if not (rows[-1].blocks.up.entries and rows[-1].blocks.down.entries):
        raise ValueError("the rules must lead both up and down at every high level; finite chains are not supported")
    return rows
