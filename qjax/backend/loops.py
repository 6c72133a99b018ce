"""Loops that run many lanes at once, each for as long as it needs. In the direct engine they are Python's own."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax.backend.arrays import is_direct, stop_gradient, working_dtype, xp
from qjax.backend.engines import paced
from qjax.backend.shapes import Flags, Floats, Lanes, Mask, Scalar, Series

MOST_AT_ONCE = 2**18  # numbers in an array of `at_each`, which then stays in the cache

State = TypeVar("State")
Result = TypeVar("Result")


def every(tests: Iterable[Mask | bool]) -> Any:
    """Lane by lane, whether all the tests hold. With none it is a plain True."""
    masks = [test for test in tests if test is not True]
    return functools.reduce(xp.logical_and, masks) if masks else True


def select(condition: Mask, yes: State, no: State) -> State:
    """`where` over two pytrees."""
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), yes, no)


def only(lanes: Mask | Flags, tree: State) -> State:
    """A pytree with the other lanes switched off. No derivative flows back from them."""
    if is_direct() and np.all(lanes):
        return tree
    return jax.tree.map(lambda leaf: xp.where(lanes, leaf, np.nan), tree)


@jax.custom_batching.custom_vmap
def _anywhere(lanes: Mask) -> Array:
    """`any`, over the axes of a `vmap` too. A branch on it then stays a branch."""
    return jnp.any(lanes)


_anywhere.def_vmap(lambda _size, _batched, lanes: (_anywhere(lanes), False))


def if_any(lanes: Mask, work: Callable[[], Result], otherwise: Result) -> Result:
    """`work()` if some lane needs it, and else `otherwise`, which has the same shapes."""
    if is_direct():
        return work() if lanes.any() else otherwise
    return lax.cond(_anywhere(lanes), work, lambda: otherwise)


def iterate(step: Callable[[State], State], state: State, *, unfinished: Callable[[State], Mask], limit: int) -> State:
    """Step each lane while it is `unfinished`, at most `limit` times.

    A finished lane is frozen, so its result does not depend on its neighbours.
    """
    if is_direct():
        for _ in paced(range(limit), open_ended=True):
            if not (count := np.count_nonzero(active := unfinished(state))):
                break
            state = step(state) if count == active.size else select(active, step(state), state)
        return state

    def marked(state: State) -> Lanes:
        """1 in the unfinished lanes. A mask would be carried as bytes, which each `select` must widen again."""
        return jnp.where(unfinished(state), 1, jnp.zeros((), working_dtype()))

    def advance(carry: tuple[Array, Lanes, State]) -> tuple[Array, Lanes, State]:
        count, active, state = carry
        state = step(state) if active.size == 1 else select(active > 0, step(state), state)
        return count + 1, marked(state), state

    start = jnp.zeros((), int), marked(state), state
    return lax.while_loop(lambda carry: (carry[0] < limit) & jnp.any(carry[1] > 0), advance, start)[2]


def count_down(step: Callable[[Scalar, State], State], state: Any, start: Lanes, stop: Scalar | int = 0) -> State:
    """Apply `step(n, state)` for n = start, start − 1, …, stop + 1, where each lane has its own `start`."""
    start = stop_gradient(start) if is_direct() else start
    highest = xp.max(xp.where(start > stop, start, stop))
    if is_direct():
        lowest = np.min(start)
        for k in paced(range(math.ceil(highest - stop))):
            following = step(highest - k, state)
            state = following if highest - k <= lowest else select(highest - k <= start, following, state)
        return state

    def advance(carry: tuple[Scalar, State]) -> tuple[Scalar, State]:
        n, state = carry
        return n - 1, select(n <= start, step(n, state), state)

    return lax.while_loop(lambda carry: carry[0] > stop, advance, (highest, state))[1]


def repeat(step: Callable[[Array | int, State], State], state: State, count: Array | int) -> State:
    """Apply `step(k, state)` for k = 0, 1, …, count − 1."""
    if not is_direct():
        return lax.fori_loop(0, count, step, state)
    for k in paced(range(count)):
        state = step(k, state)
    return state


def advance_rows(
    update: Callable[[Series, Series], Series], rows: Series, beside: Series, stride: int, blocks: Array | int
) -> Series:
    """Rows moved `stride` places towards the front and updated. Only the first so many `blocks` of `stride` are.

    `update` gets some of them, and the rows of `beside` from their new places to their old ones. Compiled, it works in
    place, a block at a time.
    """
    if is_direct():
        count = int(blocks) * stride
        return xp.concatenate([update(rows[stride : stride + count], beside[: stride + count]), rows[count:]])

    rows_from = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)

    def step(k: Array, state: tuple[Series, Series]) -> tuple[Series, Series]:
        rows, moved = state  # read ahead of time, or XLA would copy all the rows
        block = update(moved, rows_from(beside, k * stride, 2 * stride))
        rows = lax.dynamic_update_slice_in_dim(rows, block, k * stride, 0, allow_negative_indices=False)
        return rows, rows_from(rows, (k + 2) * stride, stride)

    return lax.fori_loop(0, blocks, step, (rows, rows_from(rows, stride, stride)))[0]


def scan(
    step: Callable[[State, Any], tuple[State, Any]],
    state: Any,
    items: Array | None = None,
    *,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[State, Any]:
    """As `lax.scan`, over the first axis of one array."""
    if not is_direct():
        return lax.scan(step, state, items, length=length, reverse=reverse)
    count = len(items) if items is not None else length or 0
    results = []
    for k in paced(range(count)[:: -1 if reverse else 1]):
        state, result = step(state, None if items is None else items[k])
        results.append(result)
    results = results[:: -1 if reverse else 1] or [step(state, None if items is None else np.zeros(items.shape[1:]))[1]]
    return state, jax.tree.map(lambda *rows: xp.stack(rows)[:count], *results)


def at_each(function: Callable[[Array], Lanes], values: Array | Floats, like: Array, numbers: int = 1) -> Series:
    """A row for each of some `values`, shaped `like` an array.

    The function must broadcast: the direct engine gives it many values at once, fewer if it holds many `numbers`.
    """
    if not is_direct():
        return lax.map(function, values)
    rows, most = [], max(MOST_AT_ONCE // (numbers * like.size), 1)
    for start in paced(range(0, len(values), most)):
        column: Any = values[start : start + most].reshape(-1, *[1] * like.ndim)
        rows.append(xp.broadcast_to(function(column), (len(column), *like.shape)))
    return xp.concatenate(rows)
