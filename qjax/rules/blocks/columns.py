"""The columns of a chain's rewards, and the long-run averages that they give."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from jax import Array

from qjax.backend.arrays import epsilon, xp
from qjax.backend.shapes import Lanes, Real
from qjax.core.measures import Measures
from qjax.markov.qbd.blocks import EDGE, EMPTY, FIXED, LEVEL, OFFSET, SHIFTS, SIZE, SPREAD, SQUARE, size_rewards
from qjax.numerics.matrices import collect
from qjax.rules.chain.declaration import AT_RINGS
from qjax.rules.chain.pieces import Piece, Transition, own_phase


@dataclass(frozen=True)
class SteadyState:
    """What a chain's measures are made from."""

    size: Measures  # mean_in_system, var_in_system and prob_empty
    mean_level: Lanes
    share: Mapping[Any, Lanes]  # of the time, by phase
    flow: dict[str, Lanes]  # moves per unit time, by name; 0 for a name that no rule has
    expected: dict[str, Lanes]
    errors: Measures = field(default_factory=dict)  # relative, of the measures that can be worse than the rest


class Flows(dict[str, Lanes]):
    """By name; 0 for a name that no rule has."""

    def __missing__(self, _: str) -> float:
        return 0.0


class Columns:
    """The numbering of a chain's rewards: the fixed ones, then the phases, the flows and the expectations."""

    def __init__(
        self, phases: Sequence[Hashable], flows: Sequence[str], expectations: Sequence[str], pieces: Sequence[Piece]
    ) -> None:
        self.phases = phases
        self.flows = {name: FIXED + len(phases) + i for i, name in enumerate(flows)}
        self.expectations = {name: FIXED + len(phases) + len(flows) + i for i, name in enumerate(expectations)}
        sizes, top = {piece.present for piece in pieces if piece.present}, [x for x in pieces if x.high == math.inf]
        self.constant_size = len(sizes) == 1 and not any(slope for slope, _ in sizes)
        terms = [(piece, self.expectations[name], term) for piece in top for name, term in piece.expectations]
        terms += [(piece, self.flows[move.flow], move.rate) for piece in top for move in piece.moves if move.flow]
        # The rewards that are no polynomials at high levels, and so may be 0 for a long way and then not.
        self.irregular = sorted({column for piece, column, term in terms if piece.growth[term].degree == math.inf})

    def __len__(self) -> int:
        return FIXED + len(self.phases) + len(self.flows) + len(self.expectations)

    def rewards(
        self,
        piece: Piece,
        n: Real,
        values: Sequence[Real],
        moves: Iterable[tuple[Transition, Real]],
        centre: Real | None,
        like: Array,
    ) -> dict[int, Real]:
        """The rewards of the piece's state at level `n`, by column."""
        rewards = collect((self.flows[move.flow], rate) for move, rate in moves if move.flow)
        if piece.present is None:
            return rewards
        slope, offset = piece.present
        size = slope * n + offset if slope else offset
        rewards |= size_rewards(size, n, centre, like) | {FIXED + piece.phase: 1.0}
        if slope * piece.low + offset > 0 and slope >= 0:
            del rewards[EMPTY]
        return rewards | {self.expectations[name]: values[term] for name, term in piece.expectations}

    def degree(self, piece: Piece, column: int) -> float:
        """The degree in the level of a reward, where the levels are level-independent."""
        rising = int(piece.present is not None and piece.present[0] != 0)
        own = {self.expectations[name]: piece.growth[term].degree for name, term in piece.expectations}
        return ({SIZE: rising, OFFSET: rising, SQUARE: 2 * rising, SPREAD: 2 * rising, LEVEL: 1} | own).get(column, 0)

    def steady_state(self, means: Sequence[Lanes] | Array) -> SteadyState:
        """From the average of each column over the time that counts."""
        mean, square, offset, spread = (means[column] for column in (SIZE, SQUARE, OFFSET, SPREAD))
        variance = xp.where(spread < square, spread - offset**2, square - mean**2)
        subtracted = xp.where(spread < square, xp.abs(spread) + means[SHIFTS], square)
        errors = {"var_in_system": xp.where(subtracted > 0, 8 * epsilon(mean) * subtracted / xp.abs(variance), 0)}
        if self.constant_size:
            variance, errors = 0 * mean, {}
        for name, column in self.expectations.items():
            if column in self.irregular:  # it may live beyond the deepest truncation, or overflow before it
                errors[name] = xp.where((means[EDGE] > xp.abs(means[column])) | xp.isinf(means[column]), xp.inf, 0)
        return SteadyState(
            errors=errors,
            size={"mean_in_system": mean, "var_in_system": variance, "prob_empty": means[EMPTY]},
            mean_level=means[LEVEL],
            share=collect((own_phase(phase), means[FIXED + i]) for i, phase in enumerate(self.phases)),
            flow=Flows({name: means[column] for name, column in self.flows.items()}),
            expected=collect((name.removesuffix(AT_RINGS), means[i]) for name, i in self.expectations.items()),
        )
