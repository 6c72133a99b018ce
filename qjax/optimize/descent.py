"""One local search: an optax optimiser on the augmented Lagrangian.

The cube is folded, u = sin²z, so the optimiser meets no bounds and yet can reach them. From a point that has no
solution it descends the load until one has. Every pass of the loop solves the queue exactly once, whether it tries a
step, backs off, or begins a round with new multipliers: so the points of a batch never wait for each other's line
searches, and the solver is compiled only once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from qjax.backend.loops import select
from qjax.core.status import Status
from qjax.optimize.problem import Problem, Rank, Slopes, Values, limit_units, norm, positive
from qjax.optimize.tolerances import Tolerances

MAX_ROUNDS = 12  # each has a penalty four times as stiff
MAX_STEPS = 150  # in a round; ten times as many with the user's own optimiser
LONGEST_STEP = 0.5  # in z, a third of the way across the cube
STIFFNESS = 1000  # of the first round's penalty; a soft one lets a search cut across a constraint, out of its basin
SUFFICIENT_DECREASE = 1e-4  # Armijo's condition, with its usual share of the decrease that the gradient predicts


class Descent(NamedTuple):
    """Where a search ended. Each row of `path` is a point of the cube and its cost; unused rows are NaN."""

    u: Array
    multipliers: Array
    rank: Rank
    path: Array


class _Point(NamedTuple):
    z: Array
    values: Values
    slopes: Slopes

    @property
    def solved(self) -> Array:
        return self.values.status == Status.OK


class _Lagrangian(NamedTuple):
    """What one round minimises. Its scales come from the gradients where the round begins, so it has no units."""

    multipliers: Array
    penalties: Array
    scale: Array

    @classmethod
    def at(cls, point: _Point, multipliers: Array, least_scale: Array, rounds: Array) -> "_Lagrangian":
        scale = norm(point.slopes.cost) + 1e-8 * jnp.abs(point.values.cost)
        scale = positive(jnp.maximum(scale, least_scale))
        return cls(multipliers, STIFFNESS * 4.0**rounds * scale / limit_units(point.values, point.slopes) ** 2, scale)

    def pull(self, values: Values) -> Array:
        """The next estimate of the multipliers."""
        return jnp.maximum(self.multipliers - self.penalties * values.limits, 0)

    def value(self, values: Values) -> Array:
        penalty = jnp.sum(
            (self.pull(values) - self.multipliers) / self.penalties * (self.pull(values) + self.multipliers)
        )
        return jnp.where(values.status == Status.OK, (values.cost + penalty / 2) / self.scale, jnp.log(values.load))

    def slope_in_cube(self, point: _Point) -> Array:
        slope = point.slopes.cost - jnp.sum(self.pull(point.values)[:, None] * point.slopes.limits, axis=0)
        return jnp.where(point.solved, slope / self.scale, point.slopes.load / point.values.load)

    def slope(self, point: _Point) -> Array:
        return self.slope_in_cube(point) * jnp.sin(2 * point.z)


class _Progress(NamedTuple):
    point: _Point
    lagrangian: _Lagrangian
    memory: optax.OptState
    age: Array  # steps in that memory
    step: Array  # to be tried next
    fresh: Array  # whether that step begins a round, and is taken whatever it finds
    tries: Array
    rounds: Array
    done: Array
    path: Array
    steps: Array
    sides: Array


def _fold(u: Array) -> Array:
    return jnp.arcsin(jnp.sqrt(u))


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b)


class Searcher(NamedTuple):
    problem: Problem
    optimizer: optax.GradientTransformationExtraArgs
    path_length: int
    guarded: bool  # the default optimiser's steps must decrease the merit; a user's are taken if they can be solved

    def _visit(self, z: Array, sides: Array) -> _Point:
        return _Point(z, *self.problem.with_slopes(jnp.sin(z) ** 2, sides))

    def _advance(self, state: _Progress) -> _Progress:
        """Try the step. Take it and plan the next, or shorten it; then see whether the round is over."""
        here, merit = state.point, state.lagrangian
        trial = self._visit(here.z + state.step, state.sides)
        expected, change = _dot(merit.slope(here), state.step), merit.value(trial.values) - merit.value(here.values)
        sound = (trial.solved == here.solved) & jnp.isfinite(change + merit.slope(trial).sum())
        fresh = state.fresh | (trial.solved & ~here.solved)
        taken = fresh | (sound & (change <= SUFFICIENT_DECREASE * expected) if self.guarded else sound)

        moved, settled = self._take(state, trial, fresh)
        shrink = jnp.where(sound, jnp.clip(expected / (2 * (expected - change)), 0.1, 0.5), 0.25)
        state = select(taken, moved, state._replace(step=state.step * shrink))._replace(tries=state.tries + 1)
        most_tries = MAX_STEPS if self.guarded else 10 * MAX_STEPS
        stalled = ~(norm(state.step) > Tolerances(here.z).min_step) | (state.tries >= most_tries)
        return select((taken & settled) | stalled, self._next_round(state), state)

    def _take(self, state: _Progress, trial: _Point, fresh: Array) -> tuple[_Progress, Array]:
        """The state at the trial point, and whether its next step promises nothing more."""
        old = state.lagrangian
        least_scale = jnp.where(state.rounds > 0, old.scale / 10, 0)
        merit = select(fresh, _Lagrangian.at(trial, old.multipliers, least_scale, state.rounds), old)
        slope = merit.slope(trial)
        forget = fresh | (self.guarded & ~(_dot(state.step, slope - merit.slope(state.point)) > 0))
        step, memory = self.optimizer.update(
            slope,
            select(forget, self._initial_memory(trial.z), state.memory),
            trial.z,
            value=merit.value(trial.values),
            grad=slope,
            value_fn=lambda z: merit.value(self.problem.values(jnp.sin(z) ** 2, state.sides)),
        )
        if self.guarded:  # with nothing in memory the step's length means nothing
            step = jnp.where(forget, step / positive(norm(step)) * jnp.clip(2 * norm(state.step), 0.02, None), step)
        step = step * jnp.minimum(1, LONGEST_STEP / positive(norm(step)))

        age, gain = jnp.where(forget, 0, state.age + 1), jnp.abs(_dot(slope, step)) * merit.scale
        least_gain = Tolerances(step).min_decrease * jnp.abs(trial.values.cost)
        settled = (age > len(step)) & (norm(step) < 1e-3) & (gain <= least_gain)
        row = jnp.append(jnp.sin(trial.z) ** 2, trial.values.cost)
        here = jnp.arange(len(state.path))[:, None] == jnp.minimum(state.steps, len(state.path) - 1)
        state = state._replace(path=jnp.where(here & trial.solved, row, state.path), steps=state.steps + trial.solved)
        moved = state._replace(point=trial, lagrangian=merit, memory=memory, age=age, step=step, fresh=jnp.bool(False))
        return moved, settled & self.guarded

    def _next_round(self, state: _Progress) -> _Progress:
        point, merit = state.point, state.lagrangian
        multipliers = jnp.where(point.solved, merit.pull(point.values), 0)
        change = jnp.abs(multipliers - merit.multipliers)
        miss = change / merit.penalties / limit_units(point.values, point.slopes)
        tolerances, settled = Tolerances(miss), change <= multipliers / 100
        met = miss <= jnp.where(settled, tolerances.loose_violation, tolerances.tight_violation)
        done = ~point.solved | met.all() | (state.rounds + 1 >= MAX_ROUNDS)
        # On a face the fold has no slope, so a parameter that is now pulled inwards is lifted off it.
        u, slope = jnp.sin(point.z) ** 2, merit.slope_in_cube(point)
        lifted = jnp.where(slope < 0, jnp.maximum(u, 1e-4), jnp.minimum(u, 1 - 1e-4))
        return state._replace(
            lagrangian=merit._replace(multipliers=multipliers),
            step=jnp.where(lifted == u, 0, _fold(lifted) - point.z),
            fresh=jnp.bool(True),
            tries=0 * state.tries,
            rounds=state.rounds + 1,
            done=done,
        )

    def _initial_memory(self, z: Array) -> optax.OptState:
        return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), self.optimizer.init(z))

    def descend(self, start: Array, sides: Array, wanted: Array | bool = True) -> Descent:
        """Search from a point of the cube, with the kinks held to `sides`."""
        z, zero = _fold(jnp.clip(start, 1e-3, 1 - 1e-3)), jnp.zeros((), start.dtype)
        limits = jnp.zeros(self.problem.constraints + len(sides), z.dtype)
        unknown = _Point(
            z, Values(zero, limits, zero, jnp.int8(Status.PENDING)), Slopes(0 * z, limits[:, None] * z, 0 * z)
        )
        count, path = jnp.zeros((), int), jnp.full((self.path_length, len(z) + 1), jnp.nan, z.dtype)
        memory, merit = self._initial_memory(z), _Lagrangian(limits, limits + 1, zero + 1)
        state = _Progress(
            unknown, merit, memory, count, 0 * z, jnp.bool(True), count, count, ~jnp.bool(wanted), path, count, sides
        )
        state = lax.while_loop(lambda state: ~state.done, self._advance, state)

        # The multipliers correct the cost for what the constraints still miss, so that searches can be compared.
        (z, values, slopes), multipliers = state.point, state.lagrangian.multipliers
        shortfall = jnp.maximum(-values.limits, 0)
        feasible = (shortfall <= Tolerances(z).descent_feasibility * limit_units(values, slopes)).all()
        corrected = values._replace(cost=values.cost - _dot(multipliers, values.limits))
        return Descent(jnp.sin(z) ** 2, multipliers, Rank.of(corrected, feasible, shortfall.sum()), state.path)
