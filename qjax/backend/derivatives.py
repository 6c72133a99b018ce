"""Derivative rules for lane-wise functions, in both engines."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from qjax.backend import dual
from qjax.backend.arrays import broadcasting, is_direct, stop_gradient, working_dtype, xp
from qjax.backend.shapes import Lanes, Mask

Input = TypeVar("Input")
Output = TypeVar("Output")


def jvp(function: Callable[[Input], Output], point: Input, direction: Input) -> tuple[Output, Output]:
    """A function's value, and its slope in one direction."""
    if not is_direct():
        return jax.jvp(function, (point,), (direction,))
    tag = dual.new_tag()
    return _apart(function(_together(point, direction, tag)), tag)


def _together(values: Input, slopes: Input, tag: int) -> Input:
    return jax.tree.map(lambda value, slope: dual.Dual(value, slope, tag), values, slopes)


def _apart(tree: Input, tag: int) -> tuple[Input, Input]:
    values, slopes = (jax.tree.map(lambda x, i=i: dual.filled_parts(x, tag)[i], tree) for i in (0, 1))
    return values, slopes


def differentiated_by(
    rule: Callable[[Input, Output, Input], Output],
) -> Callable[[Callable[[Input], Output]], Callable[[Input], Output]]:
    """Give a function the slopes `rule(point, value, direction)`, in place of those of its own steps."""

    def decorate(function: Callable[[Input], Output]) -> Callable[[Input], Output]:
        traced = jax.custom_jvp(broadcasting(function))

        @traced.defjvp
        @broadcasting
        def with_slopes(points: tuple[Input], directions: tuple[Input]) -> tuple[Output, Output]:
            value = either(points[0])
            return value, rule(points[0], value, directions[0])

        @functools.wraps(function)
        def either(point: Input) -> Output:
            if not is_direct():
                return traced(point)
            if not (tag := dual.outermost(jax.tree.leaves(point))):
                return function(point)
            point, direction = _apart(point, tag)
            return _together(*with_slopes((point,), (direction,)), tag)

        return either

    return decorate


def unless_differentiated(quick: Callable[[Input], Output], careful: Callable[[Input], Output], point: Input) -> Output:
    """`quick(point)`; but where slopes are asked for, both they and the value are those of `careful`."""
    if is_direct():
        return careful(point) if dual.outermost(jax.tree.leaves(point)) else quick(point)
    either = jax.custom_jvp(broadcasting(quick))

    def rule(primals: tuple[Input], tangents: tuple[Input]) -> tuple[Output, Output]:
        moving, directions = perturbed(tangents[0])
        restricted, values = holding_the_rest(careful, primals[0], moving)
        return jax.jvp(restricted, (values,), (directions,))

    either.defjvp(broadcasting(rule), symbolic_zeros=True)
    return either(point)


def without_slopes(lanes: Mask, values: Input) -> Input:
    """The same values, whose slopes are NaN in some lanes."""
    if is_direct() and not lanes.any():
        return values
    return _scaled_slopes((values, xp.where(lanes, np.nan, 1).astype(working_dtype())))


def with_endless_slopes(lanes: Mask, values: Input) -> Input:
    """The same values, whose slopes are enormous in some lanes. Unlike infinite ones, those that were 0 stay 0."""
    enormous = float(np.finfo(working_dtype()).max) ** 0.4
    return _scaled_slopes((values, xp.where(lanes, enormous, 1).astype(working_dtype())))


def _times_the_factor(point: tuple[Input, Lanes], _: Input, direction: tuple[Input, Lanes]) -> Input:
    return jax.tree.map(lambda slope: slope * point[1], direction[0])


@differentiated_by(_times_the_factor)
def _scaled_slopes(point: tuple[Input, Lanes]) -> Input:
    return point[0]


def implicit_root(function: Callable[[Lanes], Lanes], start: Lanes, search: Callable[..., Lanes]) -> Lanes:
    """`search(function, start)`, which finds a root, differentiated through the equation and not through its steps."""
    if not is_direct():
        return lax.custom_root(function, start, search, lambda linear, y: y / linear(jnp.ones_like(y)))
    root = stop_gradient(search(function, start))
    slope = stop_gradient(jvp(function, root, xp.ones_like(root))[1])
    return with_implicit_slopes(root, function, lambda miss: miss / slope)


def implicit_solve(
    operator: Callable[[Input], Input], right: Input, solve: Callable[[Input], Input], transposed: Callable[..., Input]
) -> Input:
    """`solve(right)`, which inverts a linear `operator`, differentiated through the equation."""
    if not is_direct():
        return lax.custom_linear_solve(operator, right, lambda _, b: solve(b), lambda _, b: transposed(b))

    def residual(x: Input) -> Input:
        return jax.tree.map(lambda a, b: a - b, operator(x), right)

    return with_implicit_slopes(stop_gradient(solve(stop_gradient(right))), residual, solve)


def with_implicit_slopes(x: Input, residual: Callable[[Input], Input], correction: Callable[[Input], Input]) -> Input:
    """Each step of the chord method on the slopes alone makes one more order of them right."""
    for _ in range(max(map(dual.depth, jax.tree.leaves(miss := residual(x))), default=0)):
        step = correction(jax.tree.map(lambda part: part - dual.plain(part), miss))
        x = jax.tree.map(lambda a, b: a - b, x, step)
        miss = residual(x)
    return x


def perturbed(tangent: object) -> tuple[list[int], list[Array]]:
    """Which leaves are being differentiated, and their tangents."""
    leaves = jax.tree.leaves(tangent)
    moving = [i for i, leaf in enumerate(leaves) if not isinstance(leaf, SymbolicZero)]
    return moving, [leaves[i] for i in moving]


def holding_the_rest(
    function: Callable[[Input], Output], point: Input, moving: list[int]
) -> tuple[Callable[[list[Array]], Output], list[Array]]:
    """`function` as a function of the `moving` leaves alone, and their values at `point`."""
    leaves, structure = jax.tree.flatten(point)
    moving = [i % len(leaves) for i in moving]

    def restricted(values: list[Array]) -> Output:
        changed = dict(zip(moving, values, strict=True))
        return function(jax.tree.unflatten(structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return restricted, [leaves[i] for i in moving]


def _stack(leaves: list[Array]) -> Array:
    """One row for each number that a lane holds in `leaves`."""
    return jnp.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in leaves])


def _unstack(rows: Array, like: list[Array]) -> list[Array]:
    leaves, start = [], 0
    for leaf in like:
        stop = start + math.prod(leaf.shape[:-1])
        leaves.append(rows[start:stop].reshape(leaf.shape))
        start = stop
    return leaves


def by_forward_jacobian(function: Callable[[Input], Output]) -> Callable[[Input], Output]:
    """Make a function with loops of per-lane length differentiable in every mode, to any order.

    Reverse mode cannot pass a `while_loop`. Here forward mode finds each lane's small Jacobian, and the tangent is a
    product with it, which transposes. `function` must take all its traced inputs through its argument.
    Dual numbers pass any loop, so the direct engine needs nothing.
    """
    wrapped = jax.custom_jvp(broadcasting(function))

    def rule(primals: tuple[Input], tangents: tuple[Input]) -> tuple[Output, Output]:
        moving, directions = perturbed(tangents[0])

        def with_jacobian(point: Input) -> tuple[Output, Output]:
            restricted, values = holding_the_rest(function, point, moving)
            rows = _stack(values)

            def along(unit: Array) -> tuple[Output, Output]:
                return jax.jvp(restricted, (values,), (_unstack(jnp.broadcast_to(unit[:, None], rows.shape), values),))

            units = jnp.eye(len(rows), dtype=rows.dtype)
            if len(rows) > 1:
                return jax.vmap(along, out_axes=(None, -2))(units)
            value, slopes = along(units[0])  # `vmap` would go over each loop three times, and double the tracing
            return value, jax.tree.map(lambda x: x[..., None, :], slopes)

        value, jacobian = by_forward_jacobian(with_jacobian)(primals[0])
        direction = _stack(directions)
        return value, jax.tree.map(lambda slopes: jnp.sum(slopes * direction, axis=-2), jacobian)

    wrapped.defjvp(broadcasting(rule), symbolic_zeros=True)
    return lambda point: function(point) if is_direct() else wrapped(point)


def flat_where_failed(function: Callable[[Input], tuple[Output, Array]]) -> Callable[[Input], tuple[Output, Array]]:
    """Give zero derivatives to the lanes in which `function`, returning (values, relative error), has no right digit.

    Masking the output would not do: in reverse mode a zero cotangent times an infinite slope is NaN, and would reach
    every input that the lanes share. So the tangent is masked on its way in, once the error is known.
    """
    wrapped = jax.custom_jvp(broadcasting(function))

    def rule(primals: tuple[Input], tangents: tuple[Input]) -> tuple[tuple[Output, Array], tuple[Output, Array]]:
        moving, directions = perturbed(tangents[0])
        restricted, values = holding_the_rest(function, primals[0], moving)
        result, push_forward, error = jax.linearize(restricted, values, has_aux=True)
        slopes = push_forward([jnp.where(error < 1, direction, 0) for direction in directions])
        return (result, error), (slopes, jnp.zeros_like(error))

    wrapped.defjvp(broadcasting(rule), symbolic_zeros=True)
    return lambda point: function(point) if is_direct() else wrapped(point)
