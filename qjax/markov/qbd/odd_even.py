"""The stationary distribution of finitely many levels, by censoring every other level again and again.

This is cyclic reduction for level-dependent blocks. With Tₖ = (−localₖ)⁻¹ for each odd level k, the even levels form a
chain of their own, with

    up′ⱼ = upⱼ Tⱼ₊₁ upⱼ₊₁,    down′ⱼ = downⱼ Tⱼ₋₁ downⱼ₋₁,    local′ⱼ = localⱼ + upⱼ Tⱼ₊₁ downⱼ₊₁ + downⱼ Tⱼ₋₁ upⱼ₋₁,

and once that is solved, πₖ = (πₖ₋₁ upₖ₋₁ + πₖ₊₁ downₖ₊₁) Tₖ. Nothing is subtracted. Each halving treats all its
levels at once, so the direct engine needs a number of calls that grows only with the logarithm of the depth. The last
few levels are solved by linear level reduction, and so are any between which the rates would soon underflow.

Blocks here are `Dense`, with an axis for the levels before that of the lanes.

D. A. Bini and B. Meini, "Improved cyclic reduction for solving queueing problems", Numerical Algorithms 15 (1997),
57–74, has the level-independent case.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from qjax.backend import dual
from qjax.backend.arrays import Index, is_small, product, scattered, stop_gradient, xp
from qjax.backend.shapes import Flags, Integers, Real, Series, Squares
from qjax.backend.tiles import in_groups
from qjax.numerics.dense import Dense
from qjax.numerics.gth import times_before_exit
from qjax.numerics.stationary import stationary_weights

FEW_LEVELS = 3  # a halving takes about as many calls as two levels of the linear reduction
LEAST_RATE = 2.0**-300  # over the greatest; its square is still far from underflow
HEADROOM = 256  # the greatest weight is 2 to this power, so that little underflows, and LEAST_RATE⁻² cannot overflow it
MOST_NUMBERS = 2**23  # in a stack of one lane's blocks; a deeper chain is taken a stretch at a time, twice over

T = TypeVar("T")
Weights = Float[Array, "phases levels lanes"]


class Stack(NamedTuple):
    """The blocks of consecutive levels."""

    down: Float[Array, "phases phases levels lanes"]
    local: Float[Array, "phases phases levels lanes"]
    up: Float[Array, "phases phases levels lanes"]

    @classmethod
    def of(cls, rates: Sequence[Real | Flags], places: Sequence[Index], shape: tuple[int, ...]) -> "Stack":
        """Blocks of this `shape`, with the rates added in at their places, whose first index is the block's."""
        return cls(*scattered(rates, places, (3, *shape), () if is_small(shape[0]) else (1, 2)))

    def at(self, levels: int | slice) -> "Stack":
        return Stack(*(block[:, :, levels] for block in self))


class _Solved(NamedTuple):
    weights: Weights
    exponent: Integers  # the weights have been divided by 2 to this power
    top: tuple[Series, Integers]  # those of the top level, with an exponent of their own, since they may underflow


# From the rates between the phases of a stack's lowest level, with those above censored: that level's weights, and
# whatever else is wanted. It is a pytree, so that its own arrays are parted by lanes as the stack is.
_Bottom = Callable[[Squares], tuple[Series, T]]


def level_weights(
    stack_of: Callable[[int, int], Stack],
    levels: range,
    phases: int,
    states: Sequence[int],
    returns: Callable[[Squares], Squares],
) -> Weights:
    """The stationary distribution on some `levels`, given that it is there.

    Args:
        stack_of: the blocks from a level up to, but not including, another.
        states: the recurrent phases of the lowest level.
        returns: from the top level's block upwards, the rates at which it is left that way and seen again.
    """
    starts = levels[:: max(MOST_NUMBERS // phases**2, FEW_LEVELS)]
    stretches = [(start, min(start + starts.step, levels.stop)) for start in starts]
    returns_to, times = {stretches[-1]: returns}, {}
    for below, stretch in zip(stretches[-2::-1], stretches[:0:-1], strict=True):
        stack = _closed(stack_of(*stretch), returns_to[stretch])
        down = stack.down[:, :, 0]
        _, U = _solve(stack, Partial(_given, xp.zeros_like(down[0])))
        times[stretch] = times_before_exit(U, xp.sum(down, axis=1))
        returns_to[below] = functools.partial(_returns_by, product(times[stretch], down))

    parts, exponents, inflow, scale = [], [], None, np.zeros((), int)
    for stretch in stretches:
        stack = stack_of(*stretch)
        bottom = _stationary(states) if inflow is None else Partial(_given, _row_times(inflow, times[stretch]))
        (weights, exponent, (top, top_exponent)), _ = _solve(_closed(stack, returns_to[stretch]), bottom)
        inflow = _row_times(top, stack.up[:, :, -1])
        parts.append(weights)
        exponents.append(scale + exponent)
        scale = scale + top_exponent
    return _distribution(parts, exponents)


def narrowing_weights(stack: Stack, states: Sequence[int], start: int, lasting: Sequence[int]) -> Weights:
    """The same for a truncated chain that has only the `lasting` phases in its levels from the `start`th on.

    Those levels, the tail, are halved with blocks cut down to these phases. The head is solved once they are censored.
    """
    square = np.ix_(lasting, lasting)

    def by_head(head: Stack, U: Squares) -> tuple[Series, _Solved]:
        top = scattered([U], [square], head.local[:, :, -1].shape)
        solved, _ = _solve(_with_top(head, top), _stationary(states))
        return solved.top[0][list(lasting)], solved

    narrow = Stack(*(block[square] for block in stack.at(slice(start, None))))
    tail, head = _solve(_closed(narrow, lambda up: up), Partial(by_head, stack.at(slice(start + 1))))
    above = scattered([tail.weights], [(np.array(lasting),)], (len(stack.up), *tail.weights.shape[1:]))
    return _distribution([head.weights[:, :-1], above], [head.exponent, head.top[1] + tail.exponent])


def _given(first: Series, U: Squares) -> tuple[Series, Squares]:
    return first, U


def _stationary(states: Sequence[int]) -> _Bottom[Squares]:
    """For a stack that is the whole chain."""
    return Partial(lambda U: (stationary_weights(Dense(U), states, U[0, 0]).array, U))  # type: ignore[attr-defined]


def _distribution(parts: Sequence[Weights], exponents: Sequence[Integers]) -> Weights:
    """From the weights of successive stretches, each divided by a power of 2."""
    highest = np.max(exponents, axis=0)
    weights = xp.concatenate([x * np.ldexp(1.0, e - highest) for x, e in zip(parts, exponents, strict=True)], axis=1)
    return weights / stop_gradient(xp.sum(xp.sum(weights, axis=0), axis=0))


def _returns_by(G: Squares, up: Squares) -> Squares:
    return product(up, G)


def _row_times(row: Array, matrix: Array) -> Array:
    return product(row[None], matrix)[0]


def _normalised(weights: Series) -> tuple[Series, Integers]:
    """Weights whose greatest is near 1, and the power of 2 by which they were divided."""
    exponent = np.frexp(xp.max(weights, axis=0))[1].clip(-1000, 1000).astype(int)
    return weights * np.ldexp(1.0, -exponent), exponent


def _closed(stack: Stack, returns: Callable[[Squares], Squares]) -> Stack:
    """The chain with the levels above its top censored."""
    return _with_top(stack, stack.local[:, :, -1] + returns(stack.up[:, :, -1]))


def _with_top(stack: Stack, top: Squares) -> Stack:
    """With these rates within the top level, and none up from it."""
    local = xp.concatenate([stack.local[:, :, :-1], top[:, :, None]], axis=2)
    return Stack(stack.down, local, xp.concatenate([stack.up[:, :, :-1], xp.zeros_like(top[:, :, None])], axis=2))


def _solve(stack: Stack, bottom: _Bottom[T]) -> tuple[_Solved, T]:
    """The weights that follow from those that `bottom` gives the lowest level; and what else it gives."""
    if stack.up.shape[2] <= FEW_LEVELS:
        return _by_levels(stack, bottom)
    leaving = np.concatenate([xp.sum(dual.plain(block), axis=1) for block in (stack.down, stack.up)])
    least = np.where(leaving > 0, leaving, np.inf).min(axis=0).min(axis=0)  # twice as quick as over both at once
    too_slow = least < LEAST_RATE * np.maximum(leaving.max(axis=0).max(axis=0), 1)
    return in_groups(lambda slow, part: (_by_levels if slow else _by_halves)(*part), too_slow, (stack, bottom))


def _by_halves(stack: Stack, bottom: _Bottom[T]) -> tuple[_Solved, T]:
    """With an even number of levels, the last odd one has no level above it, and no rate up."""
    size, _, count, lanes = stack.up.shape
    even, odd = (stack.at(slice(k, None, 2)) for k in (0, 1))
    below, above = slice(count // 2), slice((count - 1) // 2)  # the even levels below an odd one; the odd below an even
    times = times_before_exit(odd.local, xp.sum(odd.down + odd.up, axis=1))
    rising = product(even.up[:, :, below], times)
    falling = product(even.down[:, :, 1:], times[:, :, above])
    terms = [
        (np.s_[0, :, :, 1:], product(falling, odd.down[:, :, above])),
        (np.s_[1, :, :, :], even.local),
        (np.s_[1, :, :, below], product(rising, odd.down)),
        (np.s_[1, :, :, 1:], product(falling, odd.up[:, :, above])),
        (np.s_[2, :, :, below], product(rising, odd.up)),
    ]
    places, blocks = zip(*terms, strict=True)
    (outer, exponent, (top, top_exponent)), found = _solve(Stack.of(blocks, places, even.up.shape), bottom)
    if count % 2 == 0:
        top, shift = _normalised(_row_times(top, rising[:, :, -1]))
        top_exponent = top_exponent + shift

    from_below, from_above = _row_times(outer[:, below], rising), _row_times(outer[:, 1:], falling)
    weights = scattered(
        [outer, from_below, from_above], [np.s_[:, ::2], np.s_[:, 1::2], np.s_[:, 1:-1:2]], (size, count, lanes)
    )
    return _Solved(weights, exponent, (top, top_exponent)), found


def _by_levels(stack: Stack, bottom: _Bottom[T]) -> tuple[_Solved, T]:
    """Rₙ = upₙ₋₁ (−Uₙ)⁻¹ and Uₙ₋₁ = localₙ₋₁ + Rₙ downₙ from the top down, and then πₙ = πₙ₋₁ Rₙ."""
    U, ratios = stack.local[:, :, -1], []
    for n in range(stack.up.shape[2] - 1, 0, -1):
        down = stack.down[:, :, n]
        ratios.append(R := product(stack.up[:, :, n - 1], times_before_exit(U, xp.sum(down, axis=1))))
        U = stack.local[:, :, n - 1] + product(R, down)
    first, found = bottom(U)
    rows = [_normalised(first)]
    for R in reversed(ratios):
        row, shift = _normalised(_row_times(rows[-1][0], R))
        rows.append((row, rows[-1][1] + shift))
    exponents = np.stack([exponent for _, exponent in rows])
    common = exponents.max(axis=0) - HEADROOM
    weights = xp.stack([row for row, _ in rows], axis=1) * np.ldexp(1.0, exponents - common)
    return _Solved(weights, common, rows[-1]), found
