"""Reading a rule that uses n as a plain integer: at one level, and then for as long as it stays the same.

Two levels are the same if the rule records the same formulas at both, so no value of a parameter can tell them apart.
"""

import functools
import gc
from collections import Counter
from dataclasses import replace

from qjax.backend.jaxprs.program import Program
from qjax.rules.chain.declaration import Rules
from qjax.rules.chain.level import SymbolicLevel
from qjax.rules.chain.pieces import Piece, Transition
from qjax.rules.chain.reader import Given, Reader, Reading
from qjax.rules.landmarks import Landmarks, landmarks_of

HORIZON = 4096  # levels in a row that must be the same before a rule counts as settled; it takes a quarter of a second
LEAST_HORIZON = 256  # with many phases, or a rule that JAX must trace, which is ten times as slow
FULL_HORIZONS = 4  # phases that each get the whole horizon; more share as much
WHOLLY_READ = 16  # horizons: a span that is no longer is looked at in every level
LONGEST_RUN = 2**16  # levels in a row that are looked at, if there is a sign that the rule changes among them
FARTHEST = 2**40  # far beyond any level that a solver visits
FARTHEST_COUNT = 2**20  # as `range(n)` or `math.factorial(n)` takes a time that grows with n
SPAN_TRIES = 3  # in a row: the first may hit what the level before has left in a cache
SPAN_PERIOD = 512  # the most single levels between such tries


class Runs:
    """Reads the pieces of a chain, one at a time.

    Attributes:
        unsettled: for a phase and a level at which a piece was given up, a far level by which its rule has changed.
    """

    def __init__(self, reader: Reader, chain: Rules) -> None:
        self._reader, self._chain, self._labels = reader, chain, list(reader.phases)
        self._singles = Counter[int]()  # by phase, how many of its last pieces had one level
        self._ahead: dict[int, Reading] = {}  # by phase, the reading that ended its last piece
        self.unsettled: dict[tuple[int, int], int] = {}

    def piece(self, phase: int, low: int, high: float) -> Piece:
        """The piece that begins at level `low`, and ends at `high` or before."""
        piece = self._longest(self._first(phase, low, high), high)
        self._singles[phase] = self._singles[phase] + 1 if piece.high == low + 1 else 0
        return self._reader.finished(piece)

    def empty_caches(self) -> None:
        """Clear each cache of the chain's that has filled up with stand-ins for n, which no call can ever match."""
        for cache in self._landmarks.caches:
            keys = gc.get_referents(cache)
            keys += [key for table in keys if isinstance(table, dict) for key in table]
            kept = {id(x) for key in keys if isinstance(key, tuple) for x in key if isinstance(x, SymbolicLevel)}
            if len(kept) >= LEAST_HORIZON:
                cache.cache_clear()

    def _first(self, phase: int, low: int, high: float) -> Reading:
        """A span keeps n · μ a formula, which an integer does not. While it does not help, it is tried ever less."""
        label, singles = self._labels[phase], self._singles[phase]
        period = min(SPAN_PERIOD, 1 << max(singles.bit_length() - 1, 0))
        if singles % period < SPAN_TRIES:
            reading = self._reader.read(label, low, high, Given.TENTATIVE_SPAN)
            if not reading.piece.fault:
                return reading
        ahead = self._ahead.get(phase)
        if ahead and ahead.piece.low == low and ahead.way.given is Given.INTEGER and not ahead.piece.fault:
            return ahead
        return self._reader.read(label, low, high, Given.INTEGER)

    def _longest(self, first: Reading, high: float) -> Piece:
        piece, plain = first.piece, first.way.given is Given.INTEGER
        if piece.fault or not (plain or first.plain_uses):
            return piece
        if not plain:
            high = piece.high
        elif piece.low + 1 < high:
            piece = _through(piece, self._again(first, piece.low + 1, high))
        return replace(piece, high=self._end(first, piece, high))

    def _end(self, first: Reading, piece: Piece, high: float) -> float:
        """The first level at which the piece is wrong, or is not known to be right."""

        def differs(n: int) -> bool:
            return not _agrees(piece, self._again(first, n, high))

        def first_change(start: int, stop: float) -> int | None:
            return next(filter(differs, range(start, int(min(stop, high)))), None)

        horizon = self._horizon(first)
        near = int(high) if high - piece.low <= WHOLLY_READ * horizon else piece.low + horizon
        if (change := first_change(piece.low + 1, near)) is not None:
            return change
        if near >= high:
            return high
        table_end = piece.low + min(self._landmarks.longest_table + 1, LONGEST_RUN)
        if not _only_keys(first) and (change := first_change(near, table_end)) is not None:
            return change
        far = next((n for n in self._far_levels(first) if near <= n < high and differs(n)), None)
        if far is None:
            return high
        if _only_keys(first) and not differs(far - 1):
            return far
        if far - piece.low > LONGEST_RUN:
            self.unsettled[piece.phase, near] = far
            return near
        return first_change(near, far) or far

    def _again(self, first: Reading, n: int, high: float) -> Piece:
        phase, ahead = first.piece.phase, self._ahead.get(first.piece.phase)
        if not (ahead and ahead.piece.low == n and ahead.way == first.way):
            ahead = self._ahead[phase] = self._reader.read_by(first.way, self._labels[phase], n, high)
        return ahead.piece

    def _horizon(self, first: Reading) -> int:
        if first.way.traced_level is not None:
            return LEAST_HORIZON
        return max(LEAST_HORIZON, min(HORIZON, HORIZON * FULL_HORIZONS // len(self._labels)))

    @functools.cached_property
    def _landmarks(self) -> Landmarks:
        return landmarks_of(self._chain)

    def _far_levels(self, first: Reading) -> list[int]:
        """Powers of 2, the levels where n, or what was used of it, meets a landmark, and their neighbours."""
        forms = {(1, 0), *((use.slope, use.offset) for use in first.plain_uses)}
        marks = {int((x - offset) // slope) for x in self._landmarks.numbers for slope, offset in forms}
        marks |= {2**k for k in range(FARTHEST.bit_length())}
        counts = first.way.given is Given.INTEGER or any(use.kind == "count" for use in first.plain_uses)
        farthest = FARTHEST_COUNT if counts else FARTHEST
        return sorted({n + step for n in marks if n <= farthest for step in (-1, 0, 1)})


def _only_keys(reading: Reading) -> bool:
    return {use.kind for use in reading.plain_uses} == {"key"}


def _through(first: Piece, second: Piece) -> Piece:
    """A piece of one level, with those jumps and counts that rise to the next level's made functions of n."""
    if len(first.moves) != len(second.moves):
        return first
    moves = tuple(
        move._replace(level=move.level - first.low, relative=True) if after.level == move.level + 1 else move
        for move, after in zip(first.moves, second.moves, strict=True)
    )
    present = first.present
    if present and second.present:
        slope = second.present[1] - present[1]
        present = slope, present[1] - slope * first.low
    return replace(first, moves=moves, present=present)


def _agrees(piece: Piece, other: Piece) -> bool:
    """Whether a piece is right at the lowest level of another."""
    n = other.low

    def effect(move: Transition) -> tuple[object, ...]:
        return move.level + n * move.relative, move.target, move.flow, move.clock, move.batch

    def count(one: Piece) -> int | None:
        return one.present[0] * n + one.present[1] if one.present else None

    return (
        piece.program is not None
        and other.program is not None
        and count(piece) == count(other)
        and list(map(effect, piece.moves)) == list(map(effect, other.moves))
        and _same(piece.program, other.program)
    )


def _same(a: Program, b: Program) -> bool:
    if a.steps != b.steps or a.outputs != b.outputs:
        return False
    return a.constants == b.constants if a.steps and a.is_arithmetic else a.key == b.key
