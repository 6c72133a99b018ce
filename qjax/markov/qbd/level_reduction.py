"""Linear level reduction: solving a chain from the top down, in constant memory and without subtraction.

All that the levels from n up mean to those below is a `Passage`: Gₙ, which says in what phase the chain first comes
down to level n − 1, and the expected rewards Eₙ until then. With rₙ the rewards of level n,

    Uₙ = localₙ + upₙ Gₙ₊₁,    Gₙ = (−Uₙ)⁻¹ downₙ,    Eₙ = (−Uₙ)⁻¹ (rₙ + upₙ Eₙ₊₁).

At the lowest level the stationary vector of U weighs the rewards.

G. Latouche and V. Ramaswami, Introduction to Matrix Analytic Methods in Stochastic Modeling, SIAM, 1999, chapter 10.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from qjax.backend.arrays import precision, stop_gradient, xp
from qjax.backend.loops import count_down
from qjax.backend.shapes import Lanes, Scalar
from qjax.markov.qbd.blocks import OFFSET, SHIFTS, SIZE, SPREAD, TIME, Level, Levels
from qjax.numerics.gth import invert
from qjax.numerics.matrices import Matrix
from qjax.numerics.sparse import with_fill
from qjax.numerics.stationary import stationary_weights


class Passage(NamedTuple):
    """The first passage out of a level to the one below, from each phase.

    Under overload the rewards grow without bound, so they have been divided by a large number, to the power
    `exponent`. Deviations are taken from `centre`. Either is None until it is needed.
    """

    G: Matrix
    rewards: Any  # a `Matrix`; outside loops it may be `Deferred`
    exponent: Any = None
    centre: Any = None


def one_level_down(above: tuple[Matrix, Matrix], level: Level) -> tuple[Matrix, Matrix]:
    """G and the rewards of a level, from those of the next."""
    (G, later), ((down, local, up), rewards) = above, level
    times = invert(local + up @ G, down.row_sums())
    return times @ down, times @ (rewards + up @ later)


def looping(above: Passage, sample: Level) -> tuple[Callable[[Passage, Level], Passage], Passage]:
    """A step that keeps the numbers in range, and a start for it, both widened for levels that look like `sample`."""
    step, (G, rewards) = with_fill(one_level_down, (above.G, above.rewards), sample)

    def advance(above: Passage, level: Level) -> Passage:
        G, rewards = step((above.G, above.rewards), Level(level.blocks, level.rewards.scaled(scale_of(above.exponent))))
        time, large = rewards.column(TIME).max(), large_number(above.exponent)
        change = xp.where(time > large, 1, xp.where((time < 1) & (above.exponent > 0), -1, 0))
        rewards = rewards.scaled(xp.where(change > 0, 1 / large, xp.where(change < 0, large, 1.0)))
        recentred, centre = _recentred(rewards, above.centre)
        return Passage(G, recentred.shaped_like(rewards), above.exponent + change, centre)

    return advance, Passage(G, rewards, above.exponent, above.centre)


def large_number(like: Lanes) -> float:
    """The fourth root of the largest number, which leaves room for rewards such as N²."""
    return 2.0 ** (precision(like).maxexp // 4)


def scale_of(exponent: Lanes) -> Lanes:
    """large ** −exponent, exactly. From the fourth power on it underflows."""
    scale = xp.zeros_like(exponent)
    for power in range(4):
        scale = xp.where(exponent == power, large_number(exponent) ** -power, scale)
    return scale


def _recentred(rewards: Matrix, old: Lanes | None) -> tuple[Matrix, Lanes | None]:
    """Deviations from the mean so far. Then a small variance about a large mean keeps its digits."""
    if old is None or not (time := rewards.column(TIME)):
        return rewards, old
    centre = stop_gradient(rewards.column(SIZE).sum() / time.sum())
    centre = xp.where(centre >= 0, centre, old)
    shift, offset = old - centre, rewards.column(OFFSET)
    moved = offset + time.map(lambda x: shift * x)
    spread = rewards.column(SPREAD) + (offset + moved).map(lambda x: shift * x)
    shifts = rewards.column(SHIFTS) + time.map(lambda x: shift**2 * x)
    return rewards.with_columns({OFFSET: moved, SPREAD: spread, SHIFTS: shifts}), centre


def reduce_levels(levels: Levels, above: Passage, high: int, low: int) -> Passage:
    """From the passage out of level `high` to that out of level `low`. Without an exponent the steps are unrolled."""
    if above.exponent is None:
        for n in reversed(range(low, high)):
            G, rewards = one_level_down((above.G, above.rewards), levels.level(n, n, n + 1, above.centre))
            above = Passage(G, rewards, centre=above.centre)
        return above
    if high == low:
        return above
    some_level = xp.full((), low, levels.lanes.dtype)
    advance, above = looping(above, levels.level(some_level, low, high, above.centre))

    def step(n: Scalar, above: Passage) -> Passage:
        return advance(above, levels.level(n, low, high, above.centre))

    return count_down(step, above, levels.lanes * 0 + (high - 1), low - 1)


def long_run_rewards(lowest: Level, states: Iterable[int], above: Passage, lanes: Lanes) -> Mapping[int, Lanes]:
    """By column and up to a factor, given the lowest level, its recurrent `states`, and the passage down to it."""
    (_, local, up), rewards = lowest
    weights = stationary_weights(local + up @ above.G, states, lanes)
    rewards = rewards if above.exponent is None else rewards.scaled(scale_of(above.exponent))
    return (weights @ (rewards + up @ above.rewards)).entries
