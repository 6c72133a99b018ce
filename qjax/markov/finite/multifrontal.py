"""Factoring a sparse M-matrix without subtraction, front by front, in either engine.

The matrix M has the off-diagonal entries −rates and the row sums `exits`. In a front with inner states I and boundary
B, GTH gives T = (M_II)⁻¹, the mean times in I before it is left. Censoring I then leaves the parent front

    rates′_BB = rates_BB + rates_BI T rates_IB,    exits′_B = exits_B + rates_BI T exits_I.

Every term is at least 0, so for a right side that is too, each entry of a solution keeps its relative accuracy.
Arrays here have the points first, since the work is in products of matrices.

J. W. H. Liu, "The multifrontal method for sparse matrix solution: theory and practice", SIAM Review 34 (1992), 82–109.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from qjax.backend.arrays import is_direct, xp
from qjax.backend.shapes import Integers
from qjax.core.progress import progress
from qjax.markov.finite.dissection import Ordering
from qjax.numerics.gth import times_before_exit

LONG_WORK = 2e10  # operations that take about a second
LARGEST_WHOLE = {True: 8, False: 128}  # rows that are inverted pivot by pivot: directly, and where halves are compiled

Sides = Float[Array, "points states sides"]  # right sides, or solutions


class Front(NamedTuple):
    """What is kept of a group's fronts."""

    times: Float[Array, "points fronts inner inner"]
    onward: Float[Array, "points fronts inner boundary"]  # the probability of leaving to each state of the boundary
    inward: Float[Array, "points fronts boundary inner"]  # the rates from the boundary


def factor(
    ordering: Ordering, rates: Float[Array, "points moves"], exits: Float[Array, "points states"]
) -> list[Front]:
    points, fronts, updates = len(rates), [], dict[int, Array]()
    exits = xp.concatenate([exits, xp.ones_like(exits[:, :1])], axis=1)  # a state of padding is left at once
    last_use = {feed.group: number for number, group in enumerate(ordering.groups) for feed in group.feeds}
    scratch = np.empty(points * max(group.entries for group in ordering.groups) if is_direct() else 0)

    def zeros(entries: int) -> Array:
        """Fresh memory for each group would cost as much as filling it."""
        if not is_direct():
            return xp.zeros((points, entries), rates.dtype)
        (cleared := scratch[: points * entries]).fill(0)
        return xp.asarray(cleared.reshape(points, entries))

    long = is_direct() and ordering.cost > LONG_WORK
    with progress(f"eliminating {ordering.size:,} states", ordering.cost, long=long) as advance:
        for number, group in enumerate(ordering.groups):
            (count, m), b = group.inner.shape, group.boundary.shape[1]
            rows, columns = m + b, m + b + 1
            whole = _added(zeros(group.entries), group.places, rates[:, group.moves])
            for feed in group.feeds:
                starts = xp.asarray((feed.parents[:, None] * rows + feed.places) * columns)
                ends = xp.asarray(np.pad(feed.places, ((0, 0), (0, 1)), constant_values=rows))
                whole = _added(whole, starts[:, :, None] + ends[:, None], updates[feed.group][:, feed.fronts])
                if last_use[feed.group] == number:
                    del updates[feed.group]
            last_column = (np.arange(count)[:, None] * rows + np.arange(m)) * columns + rows
            whole = _added(whole, last_column, exits[:, group.inner]).reshape(points, count, rows, columns)

            outward = whole[..., :m, m:]
            times = _inverse(whole[..., :m, :m], outward.sum(axis=-1))
            onward, inward = _product(times, outward), whole[..., m:, :m] + 0  # a copy, since the scratch is reused
            updates[number] = _product(inward, onward)
            updates[number] += whole[..., m:, m:]
            fronts.append(Front(times, onward[..., :b], inward))
            advance(group.cost)
    return fronts


def solve(ordering: Ordering, fronts: list[Front], right: Sides, *, rows: bool = True) -> Sides:
    """x with x M = `right` for each side; or, if they are not `rows`, with M x = `right`."""
    points, size, sides = right.shape
    x, steps = xp.concatenate([right, xp.zeros_like(right[:, :1])], axis=1), np.arange(sides)
    for group, (times, onward, inward) in zip(ordering.groups, fronts, strict=True):
        inner = x[:, group.inner]
        passed = _product(onward.mT, inner) if rows else _product(inward, _product(times, inner))
        x = _added(x.reshape(points, -1), xp.asarray(group.boundary * sides)[..., None] + steps, passed).reshape(
            x.shape
        )
    for group, (times, onward, inward) in zip(ordering.groups[::-1], fronts[::-1], strict=True):
        inner, boundary = x[:, group.inner], x[:, group.boundary]
        if rows:
            found = _product(times.mT, inner + _product(inward.mT, boundary))
        else:
            found = _product(times, inner) + _product(onward, boundary)
        if is_direct():
            x[:, group.inner] = found
        else:
            x = x.at[:, group.inner].set(found)
    return x[:, :size]


def _product(a: Array, b: Array) -> Array:
    return a @ b if is_direct() else jnp.matmul(a, b, precision="highest")


def _added(array: Array, places: Integers | Array, amounts: Array) -> Array:
    """Each row of an array with the amounts added in at their places. On NumPy the array itself is changed."""
    places, amounts = places.ravel(), amounts.reshape(len(array), math.prod(places.shape))
    if not is_direct():
        return array.at[:, places].add(amounts, mode="promise_in_bounds")
    if len(array) > 1:
        places = (array.shape[1] * np.arange(len(array))[:, None] + places).ravel()
    np.add.at(array.reshape(-1), places, amounts.ravel())  # type: ignore[arg-type]
    return array


def _inverse(rates: Array, exits: Array) -> Array:
    """GTH, as in `numerics.gth`, for matrices that lie one after another: by halves, so that BLAS does the work."""
    if (size := exits.shape[-1]) <= LARGEST_WHOLE[is_direct()]:
        return _by_pivots(rates, exits) if is_direct() else jax.vmap(jax.vmap(times_before_exit))(rates, exits)
    half = size // 2
    across, back = rates[..., :half, half:], rates[..., half:, :half]
    first = _inverse(rates[..., :half, :half], exits[..., :half] + across.sum(axis=-1))
    onward, through = _product(first, across), _product(back, first)
    leaks = exits[..., half:] + _product(through, exits[..., :half, None])[..., 0]
    second = _inverse(rates[..., half:, half:] + _product(back, onward), leaks)
    corner = _product(onward, second)
    return xp.block([[first + _product(corner, through), corner], [_product(second, through), second]])


def _by_pivots(rates: Array, exits: Array) -> Array:
    """Gauss and Jordan's steps in place, with the matrices side by side, and their exits as a last column."""
    size = exits.shape[-1]
    table = np.empty((size, size + 1, *exits.shape[:-1]))
    table[:, :size], table[:, size] = rates.transpose(2, 3, 0, 1), exits.transpose(2, 0, 1)
    for k in range(size):
        column, row = table[:, k, None].copy(), table[k].copy()
        column[k] = row[k] = 1
        row /= np.add.accumulate(row[k + 1 :])[-1]  # unlike a sum, it has one order, however many points there are
        table[k] = table[:, k] = 0
        table += column * row
    return xp.asarray(table[:, :size].transpose(2, 3, 0, 1).copy())
