"""What solvers get of a chain: the blocks of its generator and its rewards, one level at a time.

The chain is a quasi-birth-death process. Its states are pairs (level, phase), and a move changes the level by at most
one. A reward is earned per unit time in each state, and every measure is made of their long-run averages.
"""

from typing import NamedTuple, Protocol

from jax import Array

from qjax.backend.arrays import epsilon, stop_gradient, xp
from qjax.backend.shapes import Lanes, Real, Series
from qjax.numerics.matrices import Matrix, Vector

# The columns of rewards that every chain has. With N the number present and c a centre near its mean, they are:
TIME = 0  # 1, except in a vanishing state, which takes no time
SIZE = 1  # N
SQUARE = 2  # N²
OFFSET = 3  # N − c
SPREAD = 4  # (N − c)²
EMPTY = 5  # 1 if N is 0
LEVEL = 6  # the level
ERROR = 7  # the possible error of SIZE
EDGE = 8  # something large, next to where the levels are truncated
SHIFTS = 9  # what moving the centre has added to SPREAD and may cancel again
FIXED = 10  # how many those are

ROUNDINGS = 2  # units of rounding that a level, or a pivot's terms, may add; tests hold this against high precision


class Blocks(NamedTuple):
    """A level's rates to the level below (A₋₁), within it (A₀, with no diagonal), and to the level above (A₁)."""

    down: Matrix
    local: Matrix
    up: Matrix


class Returns(NamedTuple):
    """H, the rates at which the chain leaves a level upwards and next sees it again; and what each row lacks."""

    H: Matrix
    missing: Vector


class Level(NamedTuple):
    blocks: Blocks
    rewards: Matrix  # a row for each phase, and a column for each reward


class Levels(Protocol):
    """The levels of a chain of `size` phases. `lanes` is 0 in each lane, or NaN in one that is switched off.

    A level `n` is asked for with the range from `low` up to, but not including, `high` in which it is known to lie.
    A state that holds no probability earns nothing and falls one level, so that every block can be inverted. A level
    whose rates are not allowed is NaN, and so gives no answer.
    """

    size: int
    lanes: Lanes

    def blocks(self, n: Real, low: int, high: float) -> Blocks: ...

    def level(self, n: Real, low: int, high: float, centre: Real | None = None, edge: Real | None = None) -> Level:
        """`edge` is 1 next to a truncation, and 0 further from it."""

    def polynomial(self, start: int, centre: Real | None) -> list[Matrix]:
        """a, b and c, such that the rewards of level start + j are a + b j + c j (j − 1) / 2, where levels repeat."""

    def vector(self, array: Series) -> Vector:
        """A number for each phase, in the form that goes with these blocks."""


def size_rewards(size: Real, n: Real, centre: Real | None, like: Array) -> dict[int, Real]:
    """The rewards that follow from the number present and the level. Without a `centre`, three are left out."""
    rewards = {TIME: 1.0, SIZE: size, SQUARE: size**2, EMPTY: 1.0 * (size == 0), LEVEL: n}
    rewards[ERROR] = ROUNDINGS * epsilon(like) * n * size
    return rewards if centre is None else rewards | {OFFSET: size - centre, SPREAD: (size - centre) ** 2, SHIFTS: 0.0}


def relative_error(error: Lanes, size: Lanes, phases: int) -> Lanes:
    """Of a mean `size`, given the average of the column `ERROR`; with the rounding of eliminations over the phases."""
    rounding = (8 * ROUNDINGS + phases // 2) * epsilon(size)
    return rounding + stop_gradient(xp.where(error == 0, 0, error / size))
