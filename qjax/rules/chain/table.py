"""A chain's states and moves as its rules give them, from any start and up to any level.

Unlike a `Structure`, this keeps the states that are left for good, and allows any number of closed classes. A rule that
needs n as a plain integer is read when a state of it is first reached. It is for the direct engine.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np
from jax import Array

from qjax.backend import dual
from qjax.backend.arrays import scattered, xp
from qjax.backend.caches import keep
from qjax.backend.shapes import Flags, Floats, Integers, Lanes
from qjax.markov.reachability import reached_from_any
from qjax.rules.blocks.validity import most_probability
from qjax.rules.censoring import Paths
from qjax.rules.chain.declaration import Rules
from qjax.rules.chain.expansion import Expansion, edges
from qjax.rules.chain.pieces import Piece, name_state
from qjax.rules.chain.reader import Reader
from qjax.rules.chain.runs import Runs
from qjax.rules.clocks import Clocks, Total
from qjax.rules.table import MOST_MOVES, MOST_STATES, Positions, Table, TableValues, TooManyStates, require_at_most

MOST_READ = 20_000  # pieces that are read one by one, which takes some seconds


class Unfolding:
    """The rules of the chains that share their class, integers and options."""

    def __init__(
        self,
        blank: Rules,
        reader: Reader,
        pieces: list[Piece],
        calling_rules: Callable[[], AbstractContextManager[None]],
    ) -> None:
        self.phases, self.discrete, self.expectations = tuple(reader.phases), blank.discrete_time, reader.expectations
        self.vanishes = any(piece.present is None and not piece.fault for piece in pieces)
        self._pieces, self._runs, self._unread = pieces, Runs(reader, blank), {x for x in pieces if x.fault}
        self._calling_rules, self.clocks = calling_rules, Clocks(blank)

    @property
    def flows(self) -> list[str]:
        return list(dict.fromkeys(move.flow for piece in self._pieces for move in piece.moves if move.flow))

    def table(self, top: int, longest: int, starts: Positions) -> "ChainTable":
        """What `starts`, a row of levels over one of phases, lead to up to level `top`.

        A path through vanishing states is followed for at most `longest` moves.
        """
        return keep((self, top, longest, starts.tobytes()), lambda: self._table(top, longest, starts))

    def _table(self, top: int, longest: int, starts: Positions) -> "ChainTable":
        require_at_most((top + 1) * len(self.phases), MOST_STATES, "states")
        while True:
            reached = self._reached(top, starts)
            faulty = [x for x in self._pieces if x.fault and reached[_levels(x, top), x.phase].any()]
            if read := set(faulty) - self._unread:
                raise min(read, key=lambda piece: piece.low).fault  # type: ignore[misc]
            if not faulty:
                return ChainTable(self, self._pieces, reached, longest)
            with self._calling_rules():
                self._read(faulty, top)

    def _reached(self, top: int, starts: Positions) -> Flags:
        """By level and phase."""
        width = len(self.phases)
        first = starts[0] * width + starts[1]
        return reached_from_any(first, (top + 1) * width, *edges(self._pieces, width, top + 1)).reshape(-1, width)

    def _read(self, unread: Sequence[Piece], top: int) -> None:
        pieces = [piece for piece in self._pieces if piece not in unread]
        for piece in unread:
            low = piece.low
            while low < min(piece.high, top + 1):
                pieces.append(self._runs.piece(piece.phase, low, min(piece.high, top + 1)))
                low = int(pieces[-1].high)
                if len(pieces) > MOST_READ:
                    raise TooManyStates(f"the rules change at more than {MOST_READ:,} states, which is the limit")
            if low < piece.high:
                pieces.append(replace(piece, low=low))
                self._unread.add(pieces[-1])
        self._pieces = pieces
        self._runs.empty_caches()


def _levels(piece: Piece, top: int) -> Integers:
    return np.arange(piece.low, int(min(piece.high, top + 1)))


class ChainTable(Table):
    """The states that take time, as a row of levels over one of phases, in the order of their levels.

    If states vanish, the second truncation is of the paths through them: it has those not followed to their end.
    """

    def __init__(self, rules: Unfolding, pieces: Sequence[Piece], reached: Flags, longest: int) -> None:
        self._rules, top, timed = rules, len(reached) - 1, np.zeros_like(reached)
        for piece in pieces:
            timed[_levels(piece, top), piece.phase] = piece.present is not None
        self.states = np.array(np.nonzero(reached & timed))
        self._all = np.hstack([self.states, np.nonzero(reached & ~timed)])
        numbers, size = np.full(reached.shape, -1), self.size
        numbers[tuple(self._all)] = np.arange(self._all.shape[1])
        self._written = Expansion(sorted(pieces, key=lambda piece: (piece.phase, piece.low)), numbers)
        require_at_most(len(self._written), MOST_MOVES, "moves")

        self.sizes = np.zeros(size)
        for piece, n, states in self._written.runs:
            if piece.present:
                self.sizes[states] = piece.present[0] * n + piece.present[1]
        self._source, self._level, phase = self._written.columns()
        target = np.where(self._level < 0, -1, numbers[np.clip(self._level, 0, top), phase])

        goes_on = (target >= size) & (self._level <= top)
        self._paths = Paths(self._source, target, np.arange(self._all.shape[1]) < size, goes_on, longest)
        first, last = self._paths.first, self._paths.last
        self.source, target, past = self._source[first], target[last], self._level[last] > top
        self.target = np.where((target < 0) | (target >= size), self.source, target)
        overflows = [np.flatnonzero(past), np.flatnonzero(~past & (target >= size))]
        self.overflows = dict(enumerate(overflows[: 1 + rules.vanishes]))
        self.flows = {name: np.flatnonzero(self._written.named(name)[first]) for name in rules.flows}
        self.timers = [timer.of(first) for timer in self._written.timers(rules.clocks.general)]

    def values(self, inputs: Sequence[Array], lanes: Lanes) -> TableValues:
        values = self._written.values(inputs)
        rates = self._written.rates(values, len(lanes))
        if (wrong := self._wrong(dual.plain(rates))).any():
            rates = xp.where(wrong, np.nan, rates)
        timed = [(run, own) for run, own in zip(self._written.runs, values, strict=True) if run.piece.present]
        places, shape = [(run.states,) for run, _ in timed], (self.size, len(lanes))
        expectations = {
            name: scattered([own[dict(run.piece.expectations)[name]] for run, own in timed], places, shape)
            for name in self._rules.expectations
        }
        return TableValues(self._paths.rates(rates) if self._rules.vanishes else rates, expectations)

    def _wrong(self, rates: Floats) -> Flags:
        wrong = ~((rates >= 0) & (rates < np.inf)) | ((self._level < 0)[:, None] & (rates != 0))
        if self._rules.discrete:
            wrong |= self._paths.out_of_the_source(rates) > most_probability(rates)  # type: ignore[arg-type]
        return wrong

    def fault(self, inputs: Sequence[Array]) -> ValueError | None:
        """That of the lowest state."""
        rates = dual.plain(self._written.rates(self._written.values(inputs), 1))
        if not (wrong := np.flatnonzero(self._wrong(rates))).size:
            return None
        i = wrong[np.argmin(self._source[wrong])]
        (n, phase), rule, rate = self._all[:, self._source[i]], self._written.move(i).rule, rates[i, 0]
        state, word = name_state(n, self._rules.phases[phase]), "probability" if self._rules.discrete else "rate"
        if isinstance(rule, Total):
            return ValueError(f"in {state}, {rule.complaint(rate)}")
        if not 0 <= rate < np.inf:
            return ValueError(f"in {state}, {rule} gives the {'negative ' if rate < 0 else ''}{word} {rate:.6g}")
        if self._level[i] < 0:
            return ValueError(f"in {state}, {rule} leads to level {self._level[i]}; levels start at 0")
        return ValueError(f"in {state}, the probabilities add up to more than 1")
