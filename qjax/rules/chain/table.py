"""A chain's states and moves as its rules give them, from any start and up to any level.

Unlike a `Structure`, this keeps the states that are left for good, and allows any number of closed classes. A rule that
needs n as a plain integer is read when a state of it is first reached. It is for the direct engine.
"""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from qjax.backend import dual
from qjax.backend.arrays import scattered, xp
from qjax.backend.shapes import Flags, Floats, Integers, Series
from qjax.markov.finite.network import totals
from qjax.markov.reachability import reached_from
from qjax.rules.blocks.validity import most_probability
from qjax.rules.chain.declaration import Rules
from qjax.rules.chain.pieces import Piece, Transition, name_state
from qjax.rules.chain.reader import Reader
from qjax.rules.chain.runs import Runs
from qjax.rules.system.exploration import TooManyStates
from qjax.rules.system.variables import MOST_STATES, Positions

MOST_MOVES = 2**25  # in one table; with their rates they take a gigabyte
MOST_READ = 20_000  # pieces that are read one by one, which takes some seconds


class _Span(NamedTuple):
    """A piece at some of its levels, and the numbers of those states."""

    piece: Piece
    n: Integers
    states: Integers


class _Walks(NamedTuple):
    """Paths of one length that begin in a state which takes time, and go on through vanishing ones."""

    before: Integers  # each one's number among those that are a move shorter
    last: Integers  # its last move
    ended: Flags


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
        self._lock, self._calling_rules = threading.Lock(), calling_rules

    @property
    def flows(self) -> list[str]:
        return list(dict.fromkeys(move.flow for piece in self._pieces for move in piece.moves if move.flow))

    def table(self, top: int, longest: int, starts: Positions) -> "Unfolded":
        """What `starts`, a row of levels over one of phases, lead to up to level `top`.

        A path through vanishing states is followed for at most `longest` moves.
        """
        return self._table(top, longest, starts.tobytes())

    @functools.lru_cache(maxsize=16)  # noqa: B019
    def _table(self, top: int, longest: int, starts: bytes) -> "Unfolded":
        if (top + 1) * len(self.phases) > MOST_STATES:
            raise TooManyStates(f"the chain needs more than {MOST_STATES:,} states, which is the limit")
        with self._lock:
            while True:
                reached = self._reached(top, np.frombuffer(starts, int).reshape(2, -1))
                faulty = [x for x in self._pieces if x.fault and reached[_levels(x, top), x.phase].any()]
                for piece in sorted(set(faulty) - self._unread, key=lambda piece: piece.low):
                    raise piece.fault  # type: ignore[misc]
                if not faulty:
                    return Unfolded(self, self._pieces, reached, longest)
                with self._calling_rules():
                    self._read(faulty, top)

    def _reached(self, top: int, starts: Positions) -> Flags:
        """By level and phase."""
        width = len(self.phases)
        root = (top + 1) * width
        sources, targets = [np.full(starts.shape[1], root)], [starts[0] * width + starts[1]]
        for piece in self._pieces:
            n = _levels(piece, top)
            for level, relative, target in {move[:3] for move in piece.moves} if len(n) else ():
                after = level + n * relative
                inside = (after >= 0) & (after <= top)
                sources.append(n[inside] * width + piece.phase)
                targets.append(after[inside] * width + target)
        return reached_from(root, root + 1, np.concatenate(sources), np.concatenate(targets))[:-1].reshape(-1, width)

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


class Unfolded:
    """The states that take time, in the order of their levels, and the moves between them.

    Attributes:
        states: a row of levels over one of phases.
        overflows: the moves that pass the top level; and, if states vanish, those that were not followed to their end.
        flows: by name, the moves that have it.
    """

    def __init__(self, rules: Unfolding, pieces: Sequence[Piece], reached: Flags, longest: int) -> None:
        self._rules, top, timed = rules, len(reached) - 1, np.zeros_like(reached)
        for piece in pieces:
            timed[_levels(piece, top), piece.phase] = piece.present is not None
        self.states = np.array(np.nonzero(reached & timed))
        self._all = np.hstack([self.states, np.nonzero(reached & ~timed)])
        numbers, size = np.full(reached.shape, -1), self.states.shape[1]
        numbers[tuple(self._all)] = np.arange(self._all.shape[1])
        self._spans = list(_spans(pieces, numbers))
        self._moves = [(span, move) for span in self._spans for move in span.piece.moves]
        self._firsts = np.cumsum([0, *(len(span.n) for span, _ in self._moves)])
        if self._firsts[-1] > MOST_MOVES:
            raise TooManyStates(f"the chain needs more than {MOST_MOVES:,} moves, which is the limit")

        self.present: Floats = np.zeros(size)
        for piece, n, states in self._spans:
            if piece.present:
                self.present[states] = piece.present[0] * n + piece.present[1]
        columns = [np.broadcast_arrays(x.states, m.level + x.n * m.relative, m.target) for x, m in self._moves]
        self._source, self._level, phase = np.hstack([np.zeros((3, 0), int), *columns])
        target = np.where(self._level < 0, -1, numbers[np.clip(self._level, 0, top), phase])

        first, last = self._follow(target, (target >= size) & (self._level <= top), longest)
        self.source, target, past = self._source[first], target[last], self._level[last] > top
        self.target = np.where((target < 0) | (target >= size), self.source, target)
        self.overflows = (np.flatnonzero(past), np.flatnonzero(~past & (target >= size)))[: 1 + rules.vanishes]
        names = np.repeat(np.array([move.flow for _, move in self._moves], object), np.diff(self._firsts))[first]
        self.flows = {name: np.flatnonzero(names == name) for name in rules.flows}

    def _follow(self, target: Integers, goes_on: Flags, longest: int) -> tuple[Integers, Integers]:
        """The first and the last move of every path from one state that takes time to the next."""
        order = np.argsort(self._source, kind="stable")
        bounds = np.searchsorted(self._source[order], np.arange(self._all.shape[1] + 1))
        first = last = before = np.flatnonzero(self._source < self.states.shape[1])
        self._walks, ends = list[_Walks](), list[tuple[Integers, Integers]]()
        while len(last) or not ends:
            ended = ~goes_on[last] | (len(ends) >= longest)
            self._walks.append(_Walks(before, last, ended))
            ends.append((first[ended], last[ended]))
            if len(ends) * len(last) > MOST_MOVES:
                raise TooManyStates(f"the chain needs more than {MOST_MOVES:,} moves, which is the limit")
            through = target[last[~ended]]
            counts = bounds[through + 1] - bounds[through]
            before = np.flatnonzero(~ended).repeat(counts)
            within = np.arange(len(before)) - (counts.cumsum() - counts).repeat(counts)
            first, last = first[before], order[bounds[through].repeat(counts) + within]
        return tuple(map(np.concatenate, zip(*ends, strict=True)))  # type: ignore[return-value]

    def values(self, leaves: Sequence[Array], lanes: int) -> tuple[Series, dict[str, Series]]:
        """The rates, with NaN for those that are not allowed; and the expectations."""
        rates, values = self._as_written(leaves, lanes)
        if (wrong := self._wrong(dual.plain(rates))).any():
            rates = xp.where(wrong, np.nan, rates)
        timed = [(span, own) for span, own in zip(self._spans, values, strict=True) if span.piece.present]
        places, shape = [(span.states,) for span, _ in timed], (self.states.shape[1], lanes)
        expectations = {
            name: scattered([own[dict(span.piece.expectations)[name]] for span, own in timed], places, shape)
            for name in self._rules.expectations
        }
        return self._censored(rates) if self._rules.vanishes else rates, expectations

    def _as_written(self, leaves: Sequence[Array], lanes: int) -> tuple[Series, list[list[Series | float]]]:
        values = [span.piece.values(leaves, span.n[:, None].astype(float)) for span in self._spans]  # type: ignore[arg-type]
        by_move = [own[move.rate] for span, own in zip(self._spans, values, strict=True) for move in span.piece.moves]
        places = [(slice(*self._firsts[i : i + 2]),) for i in range(len(by_move))]
        return scattered(by_move, places, (self._firsts[-1], lanes)), values

    def _out_of_the_source(self, rates: Series) -> Series:
        return xp.swapaxes(totals(xp.swapaxes(rates, 0, 1), self._source, self._all.shape[1]), 0, 1)[self._source]

    def _wrong(self, rates: Floats) -> Flags:
        wrong = ~((rates >= 0) & (rates < np.inf)) | ((self._level < 0)[:, None] & (rates != 0))
        if self._rules.discrete:
            wrong |= self._out_of_the_source(rates) > most_probability(rates)  # type: ignore[arg-type]
        return wrong

    def _censored(self, rates: Series) -> Series:
        chances, amounts, parts = rates / self._out_of_the_source(rates), rates, []
        for length, (before, last, ended) in enumerate(self._walks):
            amounts = amounts[before] * chances[last] if length else amounts[before]
            parts.append(amounts[ended])
        return xp.concatenate(parts)

    def raise_for_rates(self, leaves: Sequence[Array]) -> None:
        """For the lowest state that has a rate which is not allowed, at one point."""
        rates = dual.plain(self._as_written(leaves, 1)[0])
        for i in sorted(np.flatnonzero(self._wrong(rates)), key=self._source.__getitem__):
            move: Transition = self._moves[np.searchsorted(self._firsts, i, "right") - 1][1]
            (n, phase), rate = self._all[:, self._source[i]], rates[i, 0]
            state, word = name_state(n, self._rules.phases[phase]), "probability" if self._rules.discrete else "rate"
            if not 0 <= rate < np.inf:
                raise ValueError(f"in {state}, {move.rule} gives the {'negative ' * bool(rate < 0)}{word} {rate:.6g}")
            if self._level[i] < 0:
                raise ValueError(f"in {state}, {move.rule} leads to level {self._level[i]}; levels start at 0")
            raise ValueError(f"in {state}, the probabilities add up to more than 1")


def _spans(pieces: Sequence[Piece], numbers: Integers) -> Iterator[_Span]:
    for piece in sorted(pieces, key=lambda piece: (piece.phase, piece.low)):
        n = _levels(piece, len(numbers) - 1)
        if (n := n[numbers[n, piece.phase] >= 0]).size:
            yield _Span(piece, n, numbers[n, piece.phase])
