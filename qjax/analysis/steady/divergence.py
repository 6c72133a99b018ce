"""Expectations whose terms fall until a truncation, and rise again beyond it.

A term is a level's probability times its reward. Rewards are looked at on rungs far past the truncation, in
logarithms. One that is still gaining on the probabilities when it overflows has a sum that cannot be had.
"""

import numpy as np
from jax import Array

from qjax.analysis.steady.load import HIGHEST_SEARCHED, loads_at
from qjax.backend.arrays import xp
from qjax.backend.loops import at_each
from qjax.backend.shapes import Lanes, Mask, Series
from qjax.rules.blocks.levels import ChainLevels

RUNGS = 96  # about a sixth apart
STEEPENING = 1.001  # from one rung to the next, of the slope of a logarithm; rounding does far less


def log_slopes(rungs: np.ndarray, rewards: Series) -> Series:
    """For each level, from each rung to the next."""
    logs = xp.log(rewards)
    return (logs[1:] - logs[:-1]) / np.diff(rungs).astype(logs.dtype).reshape(-1, *[1] * (logs.ndim - 1))


def overflows_after(gaining: Array, rewards: Series) -> Mask:
    """Whether the rewards' last step before they overflow is `gaining`."""
    return (gaining[:-1] & (rewards[:-2] > 0) & xp.isfinite(rewards[1:-1]) & xp.isinf(rewards[2:])).any(axis=0)


def diverges(levels: ChainLevels, column: int) -> Mask:
    """With one phase the probabilities fall by the load at each level.

    With more they may fall faster, so a reward counts only if it outgrows every geometric sequence.
    """
    start, lanes = levels.structure.start, levels.lanes
    rungs = start + np.unique(np.geomspace(1, HIGHEST_SEARCHED, RUNGS).astype(int))

    def reward(n: Array) -> Lanes:
        return lanes + levels.level(n, start, np.inf).rewards.column(column).map(xp.abs).sum()

    n = xp.asarray(rungs, lanes.dtype)
    rewards = at_each(reward, n, lanes, levels.size**2)
    slopes = log_slopes(rungs, rewards)
    gaining = slopes + xp.log(loads_at(levels, n[1:])) > 0
    if levels.size > 1:
        gaining &= slopes > STEEPENING * xp.concatenate([slopes[:1], slopes[:-1]])
    return overflows_after(gaining, rewards)
