"""The stationary distribution of levels that have more phases the higher they are, by linear level reduction.

From the top down, and with nothing subtracted,

    Rₙ = upₙ (−Uₙ₊₁)⁻¹,    Uₙ = localₙ + Rₙ downₙ₊₁;

then π₀ is the stationary vector of U₀, and πₙ₊₁ = πₙ Rₙ. A level costs the cube of its own number of phases in the
direct engine, where the blocks are rectangular. A compiled loop needs one shape, so there they are padded.

G. Latouche and V. Ramaswami, Introduction to Matrix Analytic Methods in Stochastic Modeling, SIAM, 1999, chapter 10.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax.numpy as jnp
from jax import Array, lax

from qjax.backend.arrays import is_direct, stop_gradient, xp
from qjax.backend.engines import paced
from qjax.backend.shapes import Lanes, Scalar
from qjax.markov.qbd.blocks import Blocks
from qjax.markov.qbd.odd_even import Weights
from qjax.numerics import series
from qjax.numerics.dense import DenseVector
from qjax.numerics.gth import invert
from qjax.numerics.matrices import Matrix
from qjax.numerics.stationary import stationary_weights

State = TypeVar("State")
Item = TypeVar("Item")
Result = TypeVar("Result")


def growing_weights(
    blocks_at: Callable[[int | Scalar], Blocks], top: int, G: Matrix | None, lowest: Sequence[int], lanes: Lanes
) -> Weights:
    """A multiple of the probabilities of levels 0 to `top`, whose greatest is near 1.

    Args:
        blocks_at: the dense blocks of a level. Its phases are the first of those of the next.
        G: the first passage from the level above the top, if there is one.
        lowest: the phases of level 0.
    """
    down, local, up = blocks_at(top)
    size, U = len(down.row_sums().array), local if G is None else local + up @ G
    if top == 0:
        return cast(DenseVector, stationary_weights(U, lowest, lanes)).array[:, None]

    def reduce(above: tuple[Matrix, Matrix], n: int | Scalar) -> tuple[tuple[Matrix, Matrix], Matrix]:
        (U, falling), (down, local, up) = above, blocks_at(n)
        R = up @ invert(U, falling.row_sums())
        return (local + R @ falling, down), R

    def climb(below: tuple[DenseVector, Lanes], R: Matrix) -> tuple[tuple[DenseVector, Lanes], tuple[Array, Lanes]]:
        row, exponent = _normalised(below[0] @ R, below[1])
        return (row, exponent), (series.resized(row.array, size), exponent)

    levels: Sequence[int] = range(top) if is_direct() else jnp.arange(top)  # type: ignore[assignment]
    (U, _), ratios = _scan(reduce, (U, down), levels, reverse=True)
    first, exponent = _normalised(cast(DenseVector, stationary_weights(U, lowest, lanes)), xp.zeros(lanes.shape, "i"))
    higher = _scan(climb, (first, exponent), ratios)[1]
    rows, exponents = map(xp.stack, zip(*higher, strict=True)) if is_direct() else cast(Sequence[Array], higher)
    rows = xp.concatenate([series.resized(first.array, size)[None], rows])
    exponents = xp.concatenate([exponent[None], exponents])
    return xp.swapaxes(rows, 0, 1) * _power_of_two(exponents - xp.max(exponents, axis=0), lanes)


def _normalised(row: DenseVector, exponent: Lanes) -> tuple[DenseVector, Lanes]:
    """The row divided by a power of 2 that brings its sum near 1, and all the powers so far."""
    total = stop_gradient(row).sum()
    shift = xp.frexp(total)[1]
    return DenseVector(row.array * _power_of_two(-shift, total)), exponent + shift


def _power_of_two(exponent: Array, like: Lanes) -> Array:
    return xp.ldexp(xp.ones((), like.dtype), exponent)


def _scan(
    step: Callable[[State, Item], tuple[State, Result]], state: State, items: Sequence[Item], *, reverse: bool = False
) -> tuple[State, Sequence[Result]]:
    """As `lax.scan`. In the direct engine the results stay a list, so that their shapes may differ."""
    if not is_direct():
        return lax.scan(step, state, items, reverse=reverse)  # type: ignore[arg-type]
    order, results = -1 if reverse else 1, []
    for k in paced(range(len(items))[::order]):
        state, result = step(state, items[k])
        results.append(result)
    return state, results[::order]
