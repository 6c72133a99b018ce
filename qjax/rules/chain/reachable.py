"""Reading rules state by state, as far as the chain can reach, where a span of levels would not do."""

import bisect
import heapq
from collections.abc import Hashable, Sequence
from dataclasses import replace

from qjax.core.names import PastLimit
from qjax.rules.chain.declaration import Rules
from qjax.rules.chain.pieces import Piece, own_phase
from qjax.rules.chain.reader import MAX_MOVES, Reader
from qjax.rules.chain.runs import Runs
from qjax.rules.chain.tabulation import tabulated
from qjax.rules.chain.vanishing import with_fewest_walks

MAX_PIECES = 5000  # of one phase; reading them takes about a second
MAX_VISITS = 2_000_000  # states; searching them takes some seconds


def read_where_reached(reader: Reader, written: Sequence[Piece], chain: Rules) -> list[Piece]:
    """The pieces, with those that have a fault read again in the states that are reached. Raises if one stays."""
    runs = Runs(reader, chain)
    search = _Search(runs, list(reader.phases), written)
    try:
        search.run()
    finally:
        runs.empty_caches()
    pieces = with_fewest_walks([piece for row in search.rows for piece in row])
    return tabulated(pieces)


class _Search:
    """From the first state, lowest level first. `rows` has each phase's pieces; one with a fault is still unread."""

    def __init__(self, runs: Runs, labels: Sequence[Hashable], written: Sequence[Piece]) -> None:
        self._runs, self._labels = runs, labels
        self.rows: list[list[Piece]] = [[] for _ in self._labels]
        self._unread = self._moves = self._last_change = self._longest_jump = 0
        for piece in written:
            self.rows[piece.phase].append(piece)
            self._count(piece)

    def run(self) -> None:
        waiting, seen = [(0, 0)], {(0, 0)}
        while waiting and self._unread and waiting[0][0] < self._ceiling():
            n, phase = heapq.heappop(waiting)
            for move in self._piece_at(n, phase).moves:
                state = move.level + n * move.relative, move.target
                if state[0] >= 0 and state not in seen:
                    seen.add(state)
                    heapq.heappush(waiting, state)
            if len(seen) > MAX_VISITS:
                raise PastLimit(
                    f"the rules use n as a plain integer in a chain of more than {MAX_VISITS:,} states below their "
                    "last change, which is the limit"
                )

    def _ceiling(self) -> int:
        """Above the last change the moves repeat, so a path to an unread state need not climb further than this."""
        return self._last_change + 4 * (len(self.rows) + 2) * (self._longest_jump + 1)

    def _count(self, piece: Piece) -> None:
        self._unread += piece.fault is not None
        self._moves += len(piece.moves)
        fixed = [move.level for move in piece.moves if not move.relative]
        self._last_change = max([self._last_change, piece.low, *fixed])
        self._longest_jump = max([self._longest_jump, *(abs(move.level) for move in piece.moves if move.relative)])

    def _piece_at(self, n: int, phase: int) -> Piece:
        row = self.rows[phase]
        place = bisect.bisect_right(row, n, key=lambda piece: piece.low) - 1
        if not (unread := row[place]).fault:
            return unread
        self._check_limits(unread, n)
        piece = self._runs.piece(phase, n, unread.high)
        if piece.fault:
            raise piece.fault
        parts = [replace(unread, high=n)] if n > unread.low else []
        parts += [piece, replace(unread, low=int(piece.high))] if piece.high < unread.high else [piece]
        row[place : place + 1] = parts
        self._unread -= 1
        for part in parts:
            self._count(part)
        return piece

    def _check_limits(self, unread: Piece, n: int) -> None:
        label = own_phase(self._labels[unread.phase])
        rules = "the rules" if label is None else f"the rules of phase {label!r}"
        if far := self._runs.unsettled.get((unread.phase, unread.low)):
            limit = f"{rules} change somewhere between levels {unread.low:,} and {far:,}, too many to read one by one"
        elif len(self.rows[unread.phase]) > MAX_PIECES + 1:
            limit = f"{rules} change at more than {MAX_PIECES:,} levels, which is the limit"
        elif self._moves > MAX_MOVES:
            limit = f"by level {n:,} the rules make more than {MAX_MOVES:,} different moves, which is the limit"
        else:
            return
        raise PastLimit(f"{limit}: {unread.fault}") from unread.fault
