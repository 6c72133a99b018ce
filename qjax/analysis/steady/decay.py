"""The depth that a truncation will need, foreseen from the rates alone, for the direct engine.

Where no phase in which the chain can rise is entered again once it is left, R is triangular. The probability of a level
then falls by the greatest entry on its diagonal. With the rates frozen at that level, each is the lesser root of

    up − (up + down + away) η + down η² = 0.

Other chains get no guess. Their load would give too shallow a one, and a try that just fails costs more than a far one.
"""

import functools

from qjax.analysis.steady.load import is_wavy, rising_classes
from qjax.backend.arrays import epsilon, xp
from qjax.backend.shapes import Lanes, Series
from qjax.markov.qbd.truncation import rim
from qjax.numerics.matrices import total
from qjax.rules.blocks.levels import ChainLevels
from qjax.rules.blocks.piecewise import PiecewiseLevels
from qjax.rules.chain.pieces import Piece

STEP = 16  # levels that are given one rate of decay; the depths that lanes share are at least so far apart
SPARE = 4  # for the mass that one phase hands to another on the way up


def likely_depth(levels: ChainLevels, start: int, most: int) -> Lanes:
    """The first multiple of `STEP`, up to `most`, at which the edge should be negligible; or 0, for no guess."""
    assert isinstance(levels, PiecewiseLevels)
    structure, classes = levels.structure, rising_classes(levels.structure, levels.structure.start)
    if structure.clocks or is_wavy(structure) or any(len(phases.inside) > 1 for phases in classes):
        return levels.lanes
    depths = xp.arange(STEP, most, STEP, dtype=float)[:, None]
    rates = (_decay_rate(levels, piece, start + depths - STEP / 2) for piece in structure.top)
    decay = functools.reduce(xp.fmax, rates, levels.lanes + 0 * depths)
    edge = rim(start, start + depths)
    weights = xp.cumprod(decay**STEP, axis=0) / decay ** (start + depths - edge)
    return levels.lanes + STEP * (1 + xp.count_nonzero(SPARE * weights * edge**2 > epsilon(levels.lanes), axis=0))


def _decay_rate(levels: PiecewiseLevels, piece: Piece, n: Series) -> Series:
    moves = list(levels.moves(piece, levels.values(piece, n)))
    up, down = (total(rate for x, rate in moves if (x.level, x.target) == (step, piece.phase)) for step in (1, -1))
    away = total(rate for x, rate in moves if x.target != piece.phase)
    return xp.divide(2 * up, up + down + away + xp.sqrt((up - down) ** 2 + away * (away + 2 * (up + down))))
