"""The matrix-geometric steady state of a quasi-birth-death process."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qjax.chains.returns import Iteration, return_rates
from qjax.chains.rules import Blocks, Row
from qjax.numerics.elimination import invert, invert_signed, stationary_weights
from qjax.numerics.loops import epsilon
from qjax.numerics.matrix import Matrix, Vector, add, total

ROUNDINGS = 2  # units of rounding in a pivot's terms; tests hold the resulting estimate against high precision


class Weights(NamedTuple):
    """A steady state up to a factor.

    `head` has a vector over phases for each level below the repeating ones. `tail` has Σ πₖ, Σ k πₖ and Σ C(k, 2) πₖ,
    with k counted from the first repeating level.
    """

    head: list[Vector]
    tail: tuple[Vector, Vector, Vector]
    error: Array


def _lanes(row: Row) -> Array:
    return row.moves[0].rate


def drift_ratio(row: Row) -> Array:
    """Upward over downward drift where this row repeats. Within rounding of 1 it is 1, and so unstable."""
    down, local, up = row.blocks
    weights = stationary_weights(down + local + up, row.present, _lanes(row))
    ratio = total((weights @ up).values()) / total((weights @ down).values())
    return ratio + lax.stop_gradient(jnp.where(jnp.abs(1 - ratio) <= 2 * epsilon(ratio), 1 - ratio, 0))


def _boundary(rows: Sequence[Row], returns: Matrix) -> tuple[list[Vector], Matrix]:
    """The weights of levels 0 up to the first repeating one, and R."""
    blocks = [row.blocks for row in rows]
    stay = invert(blocks[-1].local + returns, blocks[-1].down.row_sums())
    rates = [blocks[-1].up @ stay]
    for n in reversed(range(len(rows) - 1)):
        rates.append(blocks[n].up @ stay)
        censored = blocks[n].local + rates[-1] @ blocks[n + 1].down
        if n:
            stay = invert(censored, blocks[n].down.row_sums())
    levels = [stationary_weights(censored, rows[0].present, _lanes(rows[-1]))]
    while len(rates) > 1:
        levels.append(levels[-1] @ rates.pop())
    return levels, rates[0]


def _tail(
    inflow: Vector, blocks: Blocks, returns: Matrix, missing: Vector
) -> tuple[tuple[Vector, Vector, Vector], Array]:
    """The sums over the repeating levels, and their relative error.

    I − R is M (−U)⁻¹ with M = −U − up. Solving with M lets a phase's own rate upwards cancel on paper, so a slow phase
    costs no digits. The error is the first-order effect of what rounding and the iteration left in M's pivots.
    """
    down, local, up = blocks
    gross = (down + local + up.off_diagonal()).row_sums()
    inverse, cancelled = invert_signed(
        local + up + returns, (down.row_sums(), up.row_sums()), (gross, returns.diagonal())
    )
    mass = inflow @ inverse
    first = mass @ up @ inverse
    second = first @ up @ inverse

    size = add(mass, first)
    eps = epsilon(next(iter(missing.values())))
    noise = add({i: ROUNDINGS * eps * x for i, x in cancelled.items()}, missing)
    shift = {i: x * noise[i] for i, x in size.items()} @ inverse
    return (mass, first, second), 2 * total(shift.values()) / total(size.values()) + 8 * ROUNDINGS * eps


def steady_weights(rows: Sequence[Row], iteration: Iteration) -> Weights:
    """Solve the chain whose last row repeats for ever."""
    returns, missing = return_rates(iteration, rows[-1].blocks)
    head = _boundary(rows, returns)[0][:-1]
    tail, error = _tail(head[-1] @ rows[-2].blocks.up, rows[-1].blocks, returns, missing)
    return Weights(head, tail, error)


def level_weights(rows: Sequence[Row], iteration: Iteration, count: int) -> Vector:
    """For each phase, the weights of the first `count` repeating levels, on the scale of `steady_weights`."""
    levels, rate = _boundary(rows, return_rates(iteration, rows[-1].blocks)[0])
    zeros = dict.fromkeys(rows[-1].present, jnp.zeros_like(_lanes(rows[-1])))
    return lax.scan(lambda level, _: (zeros | level @ rate, level), zeros | levels[-1], length=count)[1]
