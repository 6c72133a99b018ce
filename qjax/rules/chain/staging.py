"""A chain's phase-type clocks and geometric batches, written out as more phases.

A phase becomes one for each combination of the stages of the clocks that run in it, or are paused there. A geometric
batch brings its customers one at a time, through phases that take no time. What is left is a Markov chain, but for the
moves on general clocks. Those keep their clock's name, and have the rates that they would if it were exponential.
"""

import itertools
import math
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from qjax.backend.jaxprs.growth import Growth
from qjax.backend.jaxprs.program import ArrayType
from qjax.backend.shapes import Real
from qjax.core.distributions.clocks import (
    Stages,
)
from qjax.core.names import PastLimit
from qjax.rules.chain.declaration import (
    AT_RINGS,
    COUNTED_BY_MOVE,
    N,
    Rules,
    counted_over,
    is_vanishing,
    settles_in,
)
from qjax.rules.chain.level import Operand
from qjax.rules.chain.moves import RuleFault, WrittenMove, rest_of_a_batch
from qjax.rules.chain.pieces import Piece, StagedPhase
from qjax.rules.chain.reader import Reader
from qjax.rules.chain.vanishing import MAX_PHASES
from qjax.rules.clocks import Clocks, require_same_stages

Entries = dict[int, list[tuple[int, Operand]]]  # of a matrix, by row: each column and its value
Stage = int | None  # of a clock; in a phase that takes no time, None if it has not started
Held = Mapping[str, tuple[int, int]]  # by clock that has a stage in some state: that, and the number of its stages

_UNFORESEEN = (
    "uses a clock or a batch in a state that the chain cannot reach from level 0 in its first phase, and needs n as a "
    "plain number there; give the rule as a formula in n, or start where the chain does"
)


class Staging:
    """The phases that the `pieces` of a chain's own rules call for.

    Its inputs follow those of the rules. They are the `values` of the clocks, one number at a time.
    """

    def __init__(self, blank: Rules, pieces: Sequence[Piece], clocks: Clocks) -> None:
        self._blank, self._labels, self._clocks = blank, tuple(blank.phases), clocks
        self.phased, self.general, self.sizes = clocks.phased, clocks.general, clocks.sizes
        self._kept = {clock.name for clock in clocks.all if clock.resumes or clock.runs_on}  # these always have a stage
        self._positive = [x for x, shape in zip(clocks.positive, clocks.shapes, strict=True) for _ in np.ndindex(shape)]

        self._running: dict[Hashable, list[tuple[float, frozenset[str]]]] = {phase: [] for phase in self._labels}
        for piece in sorted(pieces, key=lambda piece: piece.low):
            runs, names = (
                self._running[self._labels[piece.phase]],
                frozenset(filter(None, (x.clock for x in piece.moves))),
            )
            runs[len(runs) - (bool(runs) and runs[-1][1] == names) :] = [(piece.high, names)]
        self.batches = sorted({(x.target, x.batch) for piece in pieces for x in piece.moves if x.batch})
        self.phases = self._all_phases()

    def _all_phases(self) -> tuple[StagedPhase, ...]:
        found: list[StagedPhase] = []
        for phase, batch in [*((x, None) for x in self._labels), *((self._labels[i], x) for i, x in self.batches)]:
            if batch or is_vanishing(self._blank, phase):
                choices = [[self._stages_in_passing(i, phase) for i in range(len(self.phased))]]
            else:
                sets = ({*names, *self._kept} for _, names in self._running[phase])
                choices = [
                    [range(size if x.name in names else 1) for x, size in zip(self.phased, self.sizes, strict=True)]
                    for names in sets
                ]
            if len(found) + max(math.prod(map(len, stages)) for stages in choices) > MAX_PHASES:
                raise PastLimit(
                    f"with the stages of its clocks the chain needs more than {MAX_PHASES} phases, which is the limit; "
                    "use laws of fewer phases, or let one of them be a general law such as qjax.Deterministic"
                )
            combinations = dict.fromkeys(x for stages in choices for x in itertools.product(*stages))
            found += [StagedPhase(phase, stages, batch) for stages in combinations]
        return tuple(found)

    def _stages_in_passing(self, i: int, phase: Hashable) -> Sequence[Stage]:
        """Those that the ith clock can have on the way to a phase."""
        if self.phased[i].name in self._kept or self.sizes[i] == 1:
            return range(self.sizes[i])
        return [*range(self.sizes[i] * self.may_run(self.phased[i].name, phase)), None]

    def may_run(self, clock: str, phase: Hashable) -> bool:
        """At some level."""
        return any(clock in names for _, names in self._running[settles_in(self._blank, phase)])

    def running(self, n: N, phase: Hashable) -> frozenset[str]:
        return next(names for high, names in self._running[phase] if n < high)

    def with_stages(self, n: N, phase: Hashable) -> set[str]:
        """The clocks that have a stage in a state: those that run, and those that are paused."""
        return {*self.running(n, phase), *self._kept}

    def inputs(self, tile: Rules) -> list[Array]:
        pairs = zip(self._clocks.values(tile), self._clocks.shapes, strict=True)
        return [row for values, shape in pairs for row in (values if shape else [values])]

    def entries(self, inputs: Sequence[Operand]) -> tuple[list[Stages[Entries]], dict[str, Operand]]:
        """Those inputs, by clock."""
        values, phased = iter(inputs), []
        for places in self._clocks.places:
            matrices = Stages[Entries]({}, {}, {}, {})
            for matrix, (rows, columns) in zip(matrices, places, strict=True):
                for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
                    matrix.setdefault(row, []).append((column, next(values)))
            if len(first := matrices.start[0]) == 1:
                first[0] = first[0][0], 1
            phased.append(matrices)
        return phased, {clock.name: next(values) for clock in self.general}

    def stages_in(self, n: int, label: StagedPhase) -> Held:
        wanted, triples = self.with_stages(n, label.phase), zip(self.phased, label.stages, self.sizes, strict=True)
        return {clock.name: (stage or 0, size) for clock, stage, size in triples if clock.name in wanted}

    def starts(self, n: int, phase: Hashable, inputs: Sequence[Operand], held: Held) -> dict[Hashable, Real]:
        """The probability of each of a state's phases, if the clocks that are not `held` have just started."""
        choices, wanted = [], self.with_stages(n, phase)
        own = self.entries(inputs[len(inputs) - len(self._positive) :])[0]
        for clock, size, matrices in zip(self.phased, self.sizes, own, strict=True):
            if clock.name in wanted and clock.name in held:
                require_same_stages(clock.name, held[clock.name][1], size)
                choices.append([(held[clock.name][0], 1)])
            else:
                choices.append(matrices.start[0] if clock.name in wanted else [(0, 1)])
        return {StagedPhase(phase, stages): chance for stages, chance in _combined(choices, 1.0)}

    def reader(self, own: Reader) -> Reader:
        """From that of the rules as they are written.

        What general clocks add to a count of moves is earned when they ring, so it is averaged apart.
        """
        count, apart = len(own.types), [x + AT_RINGS for x in own.expectations if self.general and x in COUNTED_BY_MOVE]
        return replace(
            own,
            build=lambda inputs: StagedRules(own.build(inputs[:count]), self, inputs[count:]),  # type: ignore[arg-type]
            types=own.types + [ArrayType((), own.dtype)] * len(self._positive),
            growth=own.growth + [Growth(positive=known) for known in self._positive],
            phases={phase: i for i, phase in enumerate(self.phases)},
            expectations=(*own.expectations, *apart),
        )


def _combined(
    choices: Sequence[list[tuple[Any, Operand]]], rate: Operand
) -> Iterator[tuple[tuple[Stage, ...], Operand]]:
    """Each way to take one stage from each list, with the rate times their factors."""
    for chosen in itertools.product(*choices):
        factors = [x for x in (rate, *(factor for _, factor in chosen)) if not (isinstance(x, int) and x == 1)]
        yield tuple(stage for stage, _ in chosen), math.prod(factors[1:], start=factors[0]) if factors else 1


class StagedRules:
    """A chain's `rules` on the phases of a `staging`, as a `Reader` calls them."""

    def __init__(self, rules: Rules, staging: Staging, inputs: Sequence[Operand]) -> None:
        self._rules, self._staging = rules, staging
        self._stages, self._general_rates = staging.entries(inputs)

    def in_system(self, n: N, label: StagedPhase) -> N:
        return self._rules.in_system(n, label.phase)

    def _vanishes(self, label: StagedPhase) -> bool:
        return bool(label.batch) or is_vanishing(self._rules, label.phase)

    def _written_moves(self, n: N, label: StagedPhase) -> list[WrittenMove]:
        staging, (phase, stages, batch) = self._staging, label
        if batch:
            return [x for move in rest_of_a_batch(self._rules, batch, n, phase) for x in self._staged(move, stages)]
        written = self._rules._written_moves(n, phase)
        if (running := {move.clock for move in written if move.clock}) != staging.running(n, phase):
            raise RuleFault("a rule", _UNFORESEEN)
        if not self._vanishes(label):
            held = staging.with_stages(n, phase)
            stages = tuple(x if clock.name in held else None for clock, x in zip(staging.phased, stages, strict=True))
        moves = [x for move in written for x in self._staged(move, stages)]
        for i, clock in enumerate(staging.phased):
            for stage, rate in self._stages[i].silent.get(label.stages[i] or 0, []) if clock.name in running else ():
                moves.append(
                    WrittenMove(n, label._replace(stages=(*label.stages[:i], stage, *label.stages[i + 1 :])), rate)
                )
        return moves

    def _staged(self, move: WrittenMove, stages: Sequence[Stage]) -> list[WrittenMove]:
        """A move from these stages, to each combination that it can leave the clocks in."""
        wanted = self._staging.with_stages(move.level, move.target)
        choices = [self._after(i, stage, move, wanted) for i, stage in enumerate(stages)]
        general = move.clock if move.clock in self._general_rates else None
        rate = move.rate * self._general_rates[general] if general else move.rate
        return [
            move._replace(target=StagedPhase(move.target, after, move.batch), rate=x, clock=general, batch=None)
            for after, x in _combined(choices, rate)
        ]

    def _after(self, i: int, stage: Stage, move: WrittenMove, wanted: Collection[str]) -> list[tuple[Stage, Operand]]:
        """The stages of the ith clock after a move, each with its factor of the rate."""
        clock, matrices = self._staging.phased[i], self._stages[i]
        passing = bool(move.batch) or is_vanishing(self._rules, move.target)
        unset = None if passing and self._staging.sizes[i] > 1 else 0
        if move.clock == clock.name and stage is not None:
            exits = [(unset, rate) for _, rate in matrices.exits.get(stage, [])]
            return [*matrices.ringing.get(stage, [])] if clock.name in wanted else exits
        if stage is None or move.flow in clock.restarted_by:
            return [*matrices.start[0]] if clock.name in wanted else [(unset, 1)]
        goes_on = clock.name in wanted or (passing and self._staging.may_run(clock.name, move.target))
        return [(stage if goes_on else unset, 1)]

    def _term(self, name: str, n: N, label: StagedPhase) -> Operand:
        if label.batch:
            return 0
        if (own := name.removesuffix(AT_RINGS)) not in COUNTED_BY_MOVE:
            return self._rules._term(name, n, label.phase)
        rates: Mapping[str | None, Operand] = self._general_rates  # type: ignore[assignment]
        if own == name:
            staged = zip(self._staging.phased, self._stages, label.stages, strict=True)
            rates = {None: 1} | {x.name: rate for x, own, stage in staged for _, rate in own.exits.get(stage or 0, [])}
        moves = [
            x._replace(rate=x.rate * rates[x.clock])
            for x in self._rules._written_moves(n, label.phase)
            if x.clock in rates
        ]
        return counted_over(self._rules, own, n, label.phase, moves)
