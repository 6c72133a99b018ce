"""The depth that a truncation will need, foreseen from the rates alone, for the direct engine.

Where no phase in which the chain can rise is entered again once it is left, R is triangular. The probability of a level
then falls by the greatest entry on its diagonal. With the rates frozen at that level, each is the lesser root of

    up − (up + down + away) η + down η² = 0.

Other chains get no guess. Their load would give too shallow a one, and a try that just fails costs more than a far one.
"""

import functools

import numpy as np

from qjax.analysis.steady.load import is_wavy, rising_classes
from qjax.backend.arrays import epsilon
from qjax.backend.shapes import Floats, Lanes
from qjax.markov.qbd.truncation import rim
from qjax.numerics.matrices import total
from qjax.rules.blocks.piecewise import PiecewiseLevels
from qjax.rules.chain.pieces import Piece

STEP = 16  # levels that are given one rate of decay; the depths that lanes share are at least so far apart
SPARE = 4  # for the mass that one phase hands to another on the way up


def likely_depth(levels: PiecewiseLevels, start: int, most: int) -> Lanes:
    """The first multiple of `STEP`, up to `most`, at which the edge should be negligible; or 0, for no guess."""
    structure, classes = levels.structure, rising_classes(levels.structure, levels.structure.start)
    if structure.clocks or is_wavy(structure) or any(len(phases.inside) > 1 for phases in classes):
        return levels.lanes
    depths = np.arange(STEP, most, STEP, dtype=float)[:, None]
    rates = (_decay_rate(levels, piece, start + depths - STEP / 2) for piece in structure.top)
    decay = functools.reduce(np.fmax, rates, levels.lanes + 0 * depths)
    edge = rim(start, start + depths)
    weights = np.cumprod(decay**STEP, axis=0) / decay ** (start + depths - edge)
    return levels.lanes + STEP * (1 + np.count_nonzero(SPARE * weights * edge**2 > epsilon(levels.lanes), axis=0))


def _decay_rate(levels: PiecewiseLevels, piece: Piece, n: Floats) -> Floats:
    moves = list(levels.moves(piece, levels.values(piece, n)))
    up, down = (total(rate for x, rate in moves if (x.level, x.target) == (step, piece.phase)) for step in (1, -1))
    away = total(rate for x, rate in moves if x.target != piece.phase)
    return np.divide(2 * up, up + down + away + np.sqrt((up - down) ** 2 + away * (away + 2 * (up + down))))
