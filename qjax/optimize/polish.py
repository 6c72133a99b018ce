"""From near an optimum to the optimum: Newton's method on the Karush-Kuhn-Tucker conditions, which it also checks.

The constraints and the cube's faces are all rows that must be at least 0. Those that bind are enforced by a stiff
penalty with multipliers, so that rows which repeat each other do no harm. The penalised Hessian is positive definite
just where the point is a minimum along the binding rows, and that is the second-order test.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qjax.backend.arrays import epsilon
from qjax.core.status import Status
from qjax.optimize.problem import Problem, limit_units, norm, positive
from qjax.optimize.tolerances import Tolerances

MAX_STEPS = 25  # Newton's method needs a few; the rest are for a cost that is nearly flat
_GUESSES = 4  # at the binding rows, in each step


class Polished(NamedTuple):
    u: Array
    multipliers: Array  # of the problem's limits
    binding: Array  # for those limits, then the lower faces, then the upper faces
    optimal: Array


def _solve_symmetric(matrix: Array, rhs: Array, floor: float) -> tuple[Array, Array]:
    """The solution with every pivot made positive, which leads downhill; and the least pivot before that."""
    rows = jnp.concatenate([matrix, rhs[:, None]], axis=1)
    least = jnp.array(jnp.inf, rhs.dtype)
    for k in range(len(rhs)):
        least = jnp.minimum(least, rows[k, k])
        row = rows[k] / jnp.maximum(jnp.abs(rows[k, k]), floor)
        rows = jnp.where(jnp.arange(len(rhs))[:, None] == k, row, rows - rows[:, k, None] * row)
    return rows[:, -1], least


class _Quadratic(NamedTuple):
    """The problem to second order around a point, scaled to have no units."""

    gradient: Array
    hessian: Array
    rows: Array
    normals: Array

    def step(self, prices: Array) -> tuple[Array, Array, Array, Array]:
        """The Newton step, the rows' new prices, which rows bind, and whether all of that is consistent."""
        tolerances = Tolerances(prices)
        stiffness = tolerances.penalty

        def guess(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
            binding = state[-1]
            weights, pull = jnp.where(binding, stiffness, 0), jnp.where(binding, prices - stiffness * self.rows, 0)
            outer = self.normals[:, :, None] * self.normals[:, None, :]
            matrix = self.hessian + jnp.sum(weights[:, None, None] * outer, axis=0)
            downhill = jnp.sum(pull[:, None] * self.normals, 0) - self.gradient
            step, least = _solve_symmetric(matrix, downhill, tolerances.min_pivot)
            rise = jnp.sum(self.normals * step, axis=1)
            new_prices = pull - weights * rise
            following = jnp.where(binding, new_prices > -tolerances.dual_feasibility, self.rows + rise < 0)
            consistent = (following == binding).all() & (least > -tolerances.negative_curvature)
            return step, new_prices, consistent, binding, following

        binding = prices > self.rows
        start = 0 * self.gradient, prices, jnp.bool(False), binding, binding
        step, new_prices, consistent, binding, _ = lax.fori_loop(0, _GUESSES, guess, start)
        return step, jnp.maximum(new_prices, 0), binding, consistent


def polish(problem: Problem, u: Array, multipliers: Array, sides: Array, wanted: Array) -> Polished:
    """The optimum near `u`, if it is `wanted`. The Hessian is taken by differences of exact gradients."""
    size, count, eps, tolerances = len(u), len(multipliers), epsilon(u), Tolerances(u)
    eye = jnp.eye(size, dtype=u.dtype)

    def advance(state: tuple[Polished, Array, Array]) -> tuple[Polished, Array, Array]:
        (u, multipliers, _, _), steps, _ = state
        nudge = jnp.where(u > 0.5, -1, 1) * tolerances.difference_step
        around = lax.map(lambda x: problem.with_slopes(x, sides), jnp.concatenate([u[None], u + nudge * eye]))
        values, slopes = (type(part)(*(x[0] for x in part)) for part in around)
        lagrangian = around[1].cost - jnp.sum(multipliers[:, None] * around[1].limits, axis=1)
        hessian = (lagrangian[1:] - lagrangian[0]) / nudge[:, None]

        # A parameter that presses on a face takes no part in the scale: its slope there may be huge.
        pressure = jnp.concatenate([jnp.where(u < 1e-3, lagrangian[0], 0), jnp.where(u > 1 - 1e-3, -lagrangian[0], 0)])
        free = ~((u == 0) & (pressure[:size] > 0) | (u == 1) & (pressure[size:] > 0))
        hessian = jnp.where(free & free[:, None], (hessian + hessian.T) / 2, 0)
        size_of_cost = norm(jnp.where(free, slopes.cost, 0)) + jnp.abs(values.cost)
        scale = positive(norm(jnp.where(free, slopes.cost, 0)) + jnp.abs(hessian).max() + 1e-6 * jnp.abs(values.cost))
        units = limit_units(values, slopes)
        # Aim inside each constraint by its rounding error, which in the cube is less for one that bends sharply.
        bend = (norm(around[1].limits[1:] - slopes.limits) / jnp.abs(nudge)[:, None]).max(axis=0) / units
        rows = jnp.concatenate([values.limits / units - eps * jnp.clip(2**16 / bend, 2**4, 2**8), u, 1 - u])
        model = _Quadratic(
            slopes.cost / scale, hessian / scale, rows, jnp.concatenate([slopes.limits / units[:, None], eye, -eye])
        )
        step, prices, binding, consistent = model.step(
            jnp.concatenate([multipliers * units, jnp.maximum(pressure, 0)]) / scale
        )

        # Where the cost is flat the step is noise, and it is enough that no slope is left.
        short = norm(step) <= tolerances.converged_step
        slope_left = scale * norm(model.gradient - jnp.sum(prices[:, None] * model.normals, axis=0))
        allowed = jnp.where(steps < MAX_STEPS - 1, tolerances.stationarity, tolerances.acceptable_stationarity)
        level = slope_left <= allowed * size_of_cost
        held = (jnp.where(binding, jnp.abs(rows), -rows) <= tolerances.primal_feasibility).all()
        optimal = consistent & ((short | level) & held | short & (steps >= MAX_STEPS // 2))
        moved = jnp.clip(u + step * jnp.where(optimal & ~short, 0, jnp.minimum(1, 0.1 / positive(norm(step)))), 0, 1)
        near = jnp.minimum(moved, 1 - moved) < 1e-3
        moved = jnp.where(near & binding[count : count + size], 0, jnp.where(near & binding[count + size :], 1, moved))
        failed = ~jnp.isfinite(step).all() | (around[0].status != Status.OK).any()
        found = Polished(jnp.where(failed, u, moved), prices[:count] * scale / units, binding, optimal & ~failed)
        return found, steps + 1, optimal | failed | (steps + 1 >= MAX_STEPS)

    start = Polished(u, multipliers, jnp.zeros(count + 2 * size, bool), jnp.bool(False)), jnp.zeros((), int), ~wanted
    return lax.while_loop(lambda state: ~state[2], advance, start)[0]
