"""A chain's rules, cut into pieces: one phase over a run of levels, in which the rule takes the same branches."""

import functools
import inspect
import linecache
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from qjax.backend.arrays import is_direct, xp
from qjax.backend.jaxprs.growth import Growth
from qjax.backend.jaxprs.interpreter import over_lanes
from qjax.backend.jaxprs.program import Program
from qjax.backend.shapes import Real

StateNamer = Callable[[int, int], str]  # from a level and the number of a phase, for messages


class SourceLine(NamedTuple):
    """Where a rule is written. It is looked up only for a message."""

    file: str
    number: int

    @classmethod
    def yielding(cls, moves: Any) -> "SourceLine | None":
        """Where a generator stands, within any that it yields from. None if it is no generator."""
        while inspect.isgenerator(getattr(moves, "gi_yieldfrom", None)):
            moves = moves.gi_yieldfrom
        frame = getattr(moves, "gi_frame", None)
        return cls(frame.f_code.co_filename, frame.f_lineno) if frame else None

    def __str__(self) -> str:
        text = linecache.getline(self.file, self.number).strip()
        return f"the rule at {Path(self.file).name}, line {self.number}" + (f" (`{text}`)" if text else "")


class StagedPhase(NamedTuple):
    """One of a chain's own phases, with a stage for each phase-type clock; and a batch, while that is arriving."""

    phase: Hashable
    stages: tuple[int | None, ...]
    batch: str | None = None


def own_phase(label: Hashable) -> Hashable:
    """As the chain's author knows it."""
    return label.phase if isinstance(label, StagedPhase) else label


class Transition(NamedTuple):
    """One move. It leads to the phase numbered `target`, at the level `level`, or n + `level` if `relative`."""

    level: int
    relative: bool
    target: int
    rate: int  # which of its piece's values
    flow: str | None = None
    rule: object = "a rule"  # where it is written, for a message
    clock: str | None = None  # at whose ring it happens
    batch: str | None = None  # a geometric one, of which it brings the first


@dataclass(frozen=True, eq=False)
class Piece:
    """The states from level `low` up to, but not including, `high`, in the phase numbered `phase`.

    `program` takes the chain's leaves and n, and gives the piece's values: the rates of its moves, and the terms of its
    `expectations`.
    """

    phase: int
    low: int
    high: float
    moves: tuple[Transition, ...] = ()
    present: tuple[int, int] | None = None  # N = slope · n + offset; None in a vanishing state
    expectations: tuple[tuple[str, int], ...] = ()
    program: Program | None = None
    growth: tuple[Growth, ...] = (Growth.of(1),)
    fault: Exception | None = None  # to be raised if the piece can be reached
    has_plain_powers: bool = False  # as for a `Span`

    @functools.cached_property
    def varies(self) -> bool:
        """Whether a rate depends on the level."""
        return any(self.growth[move.rate].degree for move in self.moves)

    @functools.cached_property
    def is_constant(self) -> bool:
        """Whether no value does."""
        return not any(growth.degree for growth in self.growth)

    def reads_parameters(self, value: int) -> bool:
        """Whether one of its values depends on a real parameter."""
        if self.program is None or self.growth[value].known is not None:
            return False
        return any(i < len(self.program.inputs) - 1 for i in self.program.giving(value).inputs_read())

    def formulas(self) -> Iterator[tuple[object, ...]]:
        """Each move and expectation, as plain data, with the formula of its value."""
        uses = [((x.level, x.relative, x.target, x.flow, *filter(None, [x.clock])), x.rate) for x in self.moves]
        for use, value in [*uses, *self.expectations]:
            known = self.growth[value].known
            yield use, known if known is not None or self.program is None else self.program.giving(value).key

    def values(self, leaves: Sequence[Array], n: Real) -> list[Real]:
        """The values at the nearest level to `n` in the piece, in any lanes. Known ones are plain numbers."""
        known = [growth.known for growth in self.growth]
        if self.program is None or None not in known:
            return known  # type: ignore[return-value]
        if self.is_constant:
            n = self.low
        elif not isinstance(n, int):
            n = xp.maximum(n, self.low) if self.high == math.inf else xp.clip(n, self.low, self.high - 1)
        dtype = np.dtype(float) if is_direct() else self.program.inputs[-1].dtype
        values = over_lanes(self.program, [*leaves, xp.asarray(n, dtype)])
        return [x if number is None else number for x, number in zip(values, known, strict=True)]


def name_state(n: int, phase: Hashable) -> str:
    return f"state n = {n}" + ("" if own_phase(phase) is None else f", phase {own_phase(phase)!r}")
