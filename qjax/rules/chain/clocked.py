"""A chain with general clocks as a finite graph: its states below some level, or the phases of one level."""

import numpy as np

from qjax.backend.caches import kept
from qjax.backend.shapes import Integers
from qjax.markov.clocks.graph import ClockedGraph
from qjax.markov.finite.sums import Sums, numbered
from qjax.rules.chain.expansion import Expansion, timer_of
from qjax.rules.chain.pieces import name_state
from qjax.rules.chain.structure import Structure
from qjax.rules.clocks import Clash
from qjax.rules.table import MOST_STATES, MOVE_BYTES, require_at_most


class ClockedLevels:
    """The states below level `high`, with their moves as written. A move past the top ends there."""

    def __init__(self, structure: Structure, high: int) -> None:
        require_one_general_clock(structure)
        require_at_most(high * len(structure.phases), MOST_STATES, "states")
        held = structure.held(high)[:, : len(structure.phases)]
        numbers = numbered(held)
        (self.n, self.phase), self.moves = np.nonzero(held), Expansion(structure.written, numbers)
        source, level, phase = self.moves.columns()
        instant = np.zeros(len(self.n), bool)
        for run in self.moves.runs:
            instant[run.states] = run.piece.present is None
        timers = self.moves.timers(structure.clocks)
        target = numbers[np.minimum(level, high - 1), phase]
        self.graph = ClockedGraph(np.array([self.n, self.phase]), source, target, timers, instant)
        self.nbytes = MOVE_BYTES * len(source)

    def by_level(self, below: int) -> Sums:
        """With one bin for all the levels from `below` on."""
        return Sums(np.minimum(self.n, below), below + 1)


clocked_levels = kept(ClockedLevels)


def require_one_general_clock(structure: Structure) -> None:
    """In each state."""
    for piece in sorted(structure.pieces, key=lambda piece: piece.low) if len(structure.clocks) > 1 else ():
        if len(clocks := list(dict.fromkeys(move.clock for move in piece.moves if move.clock))) > 1:
            raise Clash.at(name_state(piece.low, structure.phases[piece.phase]), *clocks[:2])


class ClockedPhases:
    """Some `phases` that lead to each other, with the moves of level `n` and no regard for where in it those end.

    Attributes:
        jumps: of each move, in levels; it is 0 for one that `leaks` to another phase, or to a fixed level.
        is_insensitive: whether the clocks' means alone decide how often each move happens.
    """

    def __init__(self, structure: Structure, n: int, phases: tuple[int, ...]) -> None:
        require_one_general_clock(structure)
        by_phase = {x.phase: x for x in structure.written if x.low <= n < x.high and x.phase in phases}
        self.pieces, numbers = list(by_phase.values()), {phase: i for i, phase in enumerate(by_phase)}
        moves = [move for piece in self.pieces for move in piece.moves]
        source = np.arange(len(numbers)).repeat([len(piece.moves) for piece in self.pieces])
        self.leaks = np.array([not move.relative or move.target not in numbers for move in moves], bool)
        self.jumps: Integers = np.where(self.leaks, 0, [move.level for move in moves])
        target = np.where(self.leaks, source, [numbers.get(move.target, 0) for move in moves])
        instant = np.array([piece.present is None for piece in self.pieces])
        self.graph = ClockedGraph(
            np.arange(len(numbers))[None],
            source,
            target,
            [timer_of(clock, moves) for clock in structure.clocks],
            instant,
        )
        self.is_insensitive = not any(self.graph.others(clock).any() for clock in range(len(structure.clocks)))
        self.nbytes = MOVE_BYTES * len(moves)


clocked_phases = kept(ClockedPhases)
