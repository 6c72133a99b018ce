"""What a system's rules do past a truncation, where a table cannot see: overload that returns, or a reward that begins.

A cross-section of the table is moved out along some unbounded variables, rung by rung, and keeps the weights that its
states have in the table. That is exact where those do not change with the level, and a warning elsewhere.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from qjax.analysis.steady.divergence import log_slopes, overflows_after
from qjax.analysis.steady.table_averages import band
from qjax.backend.arrays import epsilon, xp
from qjax.backend.shapes import Lanes, Mask, Series
from qjax.markov.finite.graph import Masses, totals
from qjax.rules.rewards import flow_name
from qjax.rules.system.exploration import find
from qjax.rules.system.reading import StateSpace
from qjax.rules.system.table import SystemTable
from qjax.rules.table import Positions

FARTHEST = 2**24  # no truncation is deeper
LOW_LEVEL = 24  # about that of the first table's cross-section
RUNGS = 8, 96  # the fewest and the most
MOST_PROBED = 2**15  # states, unless the fewest rungs take more

Tile = tuple[list[Array], Lanes]  # a table's inputs, and its lane marks


class FarField(NamedTuple):
    """Along one variable.

    Attributes:
        levels: of the rungs, the first being the cross-section's own.
        load: at each, the drift upwards over the drift downwards; NaN if the rules make no sense there.
        earned: by flow and expectation, whether it is seen to be other than 0.
        hidden: by expectation, the most that a level past the table adds to it, where such terms rise again.
    """

    levels: np.ndarray
    load: Series
    earned: dict[str, Mask]
    hidden: dict[str, Lanes]

    @property
    def overloaded(self) -> Lanes:
        """The highest level that drifts upwards: 0 if none does, and infinite if the farthest does."""
        levels = np.append(self.levels[:-1], np.inf)[:, None]
        return xp.max(xp.where(self.load >= 1 - 64 * epsilon(self.load), levels, 0), axis=0)


def far_field(
    space: StateSpace,
    table: SystemTable,
    axis: int,
    moved: tuple[int, ...],
    masses: Masses,
    tile: Tile,
    at_rings: Masses | None = None,
) -> FarField | None:
    """Along `axis`, from three quarters of its top; or from the top, where the mass is, for the sum of those `moved`.

    Two more things count as overload, since they too could make the table's answer wrong: the first move that gives the
    bounded variables values which they never have in the table, and every variable rising at once on the diagonal.
    """
    top = table.tops[axis]
    level = top if moved else 3 * top // 4
    near, weights = _cross_section(table, axis, level, masses, masses)
    size = near.shape[1]
    shifts = np.unique(np.geomspace(top, FARTHEST, np.clip(MOST_PROBED // size, *RUNGS)).astype(int)) - top
    count = len(shifts)
    truncated = [other for other, moves in table.overflows.items() if len(moves)]

    def states() -> Positions:
        far, diagonal = np.tile(near, count), near.copy()
        far[list(moved or [axis])] += shifts.repeat(size)
        diagonal[truncated] += FARTHEST
        return np.hstack([far, diagonal])

    if (excerpt := space.excerpt(("far", axis, moved, *table.tops.tolist()), states)) is None:
        return None
    (rates, expectations), (rung, source) = excerpt.values(*tile), np.divmod(excerpt.source, size)
    by_move = weights[:, source]
    if at_rings is not None:
        ringing = _cross_section(table, axis, level, masses, at_rings)[1][:, source]
        by_move = xp.where(excerpt.marked(lambda firing: firing.clock), ringing, by_move)
    targets, flows = excerpt.targets, xp.where(rates >= 0, rates, np.nan).T * by_move
    inside = targets.min(axis=0, initial=0) == 0

    def by_rung(amounts: np.ndarray) -> Series:
        return totals(flows * (inside * amounts).astype(flows.dtype), rung, count + 1).T

    def load_of(*variables: int) -> Series:
        """Of their sum."""
        steps = sum(targets[i] - excerpt.states[i, excerpt.source] for i in variables)
        return by_rung(np.maximum(steps, 0)) / by_rung(np.maximum(-steps, 0))

    diagonal = functools.reduce(xp.minimum, [load_of(other)[-1] for other in truncated])
    load = load_of(*moved or [axis])[:-1]
    load = xp.concatenate([load[:-1], xp.fmax(load[-1], diagonal)[None]])
    if bounded := [other for other in range(len(near)) if other not in table.overflows]:
        novel = by_rung(find(table.states[bounded], targets[bounded]) < 0)[:-1] > 0
        load = xp.where(novel & (xp.cumsum(novel, axis=0) == 1), np.inf, load)

    likely = xp.tile(weights.T > 0, (count + 1, 1))
    earned = {name: (likely & (xp.abs(values) > 0)).any(axis=0) for name, values in expectations.items()}
    earned |= {flow_name(name): (flows[:, moves] > 0).any(axis=1) for name, moves in excerpt.flows.items()}
    if moved or not expectations:
        return FarField(top + shifts, load, earned, {})

    rungs, shares = 3 * top // 4 + shifts, weights.T / xp.sum(masses, axis=1)
    fall = xp.fmin(xp.log(load[1:]), _log_decay(table, axis, masses))  # whichever is faster
    hidden = {}
    for name, values in expectations.items():
        amounts = xp.where(likely, xp.abs(values), 0).reshape(count + 1, size, -1)[:-1] * shares[None]
        hidden[name] = _largest_rising_term(rungs, xp.sum(amounts, axis=1), fall, top)
    return FarField(top + shifts, load, earned, hidden)


def _log_decay(table: SystemTable, axis: int, masses: Masses) -> Lanes:
    """Of the probabilities near a truncation, for each level."""
    upper, lower = (xp.sum(xp.where(band(table, axis, eighth)[None], masses, 0), axis=1) for eighth in (1, 2))
    return xp.log(upper / lower) / max(int(table.tops[axis]) // 8, 1)


def _largest_rising_term(rungs: np.ndarray, rewards: Series, fall: Series, top: int) -> Lanes:
    """The `rewards` have the first rung's probabilities, whose logarithms then change by `fall` at each level."""
    gaining = log_slopes(rungs, rewards) + fall > 0
    logs = xp.log(rewards[1:]) + xp.cumsum(fall * np.diff(rungs).astype(fall.dtype)[:, None], axis=0)
    terms = xp.where(gaining & xp.isfinite(logs) & (rungs[1:, None] > top), xp.exp(logs), 0)
    return xp.where(overflows_after(gaining, rewards), np.inf, xp.max(terms, axis=0))


def _cross_section(
    table: SystemTable, axis: int, level: int, masses: Masses, weights: Masses
) -> tuple[Positions, Masses]:
    """The states of two levels, with their `weights`. Where their masses underflow, two low levels stand in."""
    positions = table.states[axis]
    held = np.flatnonzero(np.bincount(positions))
    high, low = (np.flatnonzero(np.isin(positions, held[held <= x][-2:])) for x in (level, LOW_LEVEL))
    if level <= 2 * LOW_LEVEL:
        return table.states[:, high], weights[:, high]
    raised = table.states[:, low]
    raised[axis] += positions[high].max() - positions[low].max()
    lost = masses[:, high].max(axis=1, keepdims=True) < np.finfo(masses.dtype).tiny ** 0.8
    return np.hstack([table.states[:, high], raised]), xp.concatenate(
        [weights[:, high], lost * weights[:, low]], axis=1
    )
