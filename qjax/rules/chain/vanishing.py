"""Long jumps as single steps, so that every chain is a quasi-birth-death process.

A jump of several levels, or to a fixed level, becomes a walk through extra phases of vanishing states, which take
no time. Censoring those gives back the chain exactly.
"""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from qjax.core.names import PastLimit
from qjax.rules.chain.pieces import Piece, StateNamer, Transition

MAX_PHASES = 512  # a level then takes about a tenth of a second

_Destination = tuple[int, bool, int]  # as in a `Transition`: the level, whether it is relative, and the target


def in_unit_steps(pieces: Sequence[Piece], phases: int, name: StateNamer) -> tuple[list[Piece], int]:
    """Pieces whose moves all go at most one level, and the number of phases that this takes."""
    walks: dict[_Destination, int] = {}

    def first_step(move: Transition) -> Transition:
        if move.relative and abs(move.level) <= 1:
            return move
        step = (1 if move.level > 0 else -1) if move.relative else 0
        walk = walks.setdefault((move.level - step, move.relative, move.target), phases + len(walks))
        if walk >= MAX_PHASES:
            raise PastLimit(
                f"with one for each level of its longest jumps, the chain needs more than {MAX_PHASES} phases, "
                "which is the limit"
            )
        return move._replace(level=step, relative=True, target=walk)

    parts = [part for piece in pieces for part in _kept_above_zero(piece, name)]
    found = [replace(piece, moves=tuple(map(first_step, piece.moves))) for piece in parts]
    done = 0
    while done < len(walks):
        (level, relative, target), phase = list(walks.items())[done]
        done += 1
        if relative:
            found.append(Piece(phase, int(level < 0), math.inf, (first_step(Transition(level, True, target, 0)),)))
        else:
            found += [Piece(phase, 0, level, (Transition(1, True, phase, 0),))] if level else []
            found.append(Piece(phase, level, level + 1, (Transition(0, True, target, 0),)))
            found.append(Piece(phase, level + 1, math.inf, (Transition(-1, True, phase, 0),)))
    return found, phases + len(walks)


def with_fewest_walks(pieces: Sequence[Piece]) -> list[Piece]:
    """The pieces, with each long jump from a single level written in the way that adds the fewest phases.

    Such a jump may be by a distance or to a fixed level. All go one way, or each the way that more others share.
    """

    def ways(piece: Piece, move: Transition) -> list[Transition]:
        level = move.level + move.relative * piece.low
        if piece.high != piece.low + 1 or level < 0:
            return [move, move]
        by_distance = move._replace(level=level - piece.low, relative=True)
        return [by_distance, by_distance if abs(by_distance.level) <= 1 else move._replace(level=level, relative=False)]

    options = [[ways(piece, move) for move in piece.moves] for piece in pieces]
    shared = Counter(way[:3] for moves in options for pair in moves for way in pair)
    choices: list[Callable[[list[Transition]], Transition]] = [
        lambda pair: pair[0],
        lambda pair: max(pair, key=lambda way: shared[way[:3]]),
        lambda pair: pair[1],
    ]
    best = min(([tuple(map(choose, moves)) for moves in options] for choose in choices), key=_count_walks)
    return [replace(piece, moves=moves) for piece, moves in zip(pieces, best, strict=True)]


def _count_walks(moves: Sequence[Sequence[Transition]]) -> int:
    fixed, longest = set[tuple[int, int]](), Counter[tuple[bool, int]]()
    for level, relative, target, *_ in itertools.chain.from_iterable(moves):
        if relative:
            longest[level > 0, target] = max(longest[level > 0, target], abs(level) - 1)
        else:
            fixed.add((level, target))
    return len(fixed) + longest.total()


def _kept_above_zero(piece: Piece, name: StateNamer) -> Iterator[Piece]:
    """The piece, with a fault at each level from which a move would lead below 0."""
    for move in sorted(piece.moves, key=lambda move: move.level):
        while piece.low < piece.high and (level := move.level + move.relative * piece.low) < 0:
            advice = f"guard it with `if n >= {-move.level}`" if move.relative else "levels start at 0"
            fault = ValueError(f"in {name(piece.low, piece.phase)}, {move.rule} leads to level {level}; {advice}")
            high = piece.low + 1 if move.relative and -level <= MAX_PHASES else piece.high
            yield Piece(piece.phase, piece.low, high, fault=fault)
            if high == piece.high:
                return
            piece = replace(piece, low=int(high))
    yield piece
