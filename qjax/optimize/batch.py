"""Optima at many points: over a queue's array parameters, and as the task of a sweep."""

import functools
import hashlib
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax.backend.arrays import broadcasting, is_direct, working_dtype
from qjax.backend.compiling import FOR_SMALL_STEPS, jit_with
from qjax.backend.engines import Engine, by_engine
from qjax.backend.jaxprs.program import digest_of, digest_text, from_jaxpr
from qjax.backend.pointwise import Pointwise, is_staged, is_traced, points_shape
from qjax.backend.shapes import Scalar
from qjax.core.evaluation import SLOPES_COMPILE
from qjax.core.lanes import leaf_ranks, options_for, over_points, prepared
from qjax.core.model import Model
from qjax.core.solving import compile_seconds
from qjax.core.time_measures import meaning_of
from qjax.optimize.box import Box
from qjax.optimize.goal import Candidate, Goal, as_data, shared_measures, stacked, times_read
from qjax.optimize.interpreted import Interpreted
from qjax.optimize.point import Outcome, best_at
from qjax.optimize.search import Effort
from qjax.sweeping.axes import require_untraced
from qjax.sweeping.task import Task, TileTask, Variable
from qjax.sweeping.user_functions import Function, UserProgram
from qjax.sweeping.validity import Settings

SEARCH_COMPILE = 5.0  # seconds for a search, whatever its queue
SOLVES_IN_A_SEARCH = 7  # as many compiles of a solve as the search's copies of it, some with slopes, come to


class _Question(NamedTuple):
    """All the numbers of an optimisation."""

    model: Model
    groups: list[Candidate]
    box: Box
    tol: Scalar


def _answer(question: _Question, method: str, effort: Effort, names: tuple[str, ...]) -> Outcome:
    return best_at(*question, method, effort, names)


def _compile_seconds(model: Model, groups: Sequence[Candidate], box: Box, method: str) -> float:
    if any(group.judged.program.callbacks for group in groups):
        return math.inf  # compiled, they would be called for one point at a time
    queues = (model._unchecked(dict(group.statics)) for group in groups)
    solves = sum(compile_seconds(queue, method, times_read(model, groups)) for queue in queues)
    return SEARCH_COMPILE * len(groups) + SOLVES_IN_A_SEARCH * solves if box.paths else solves


def _interpreted(question: _Question, method: str, effort: Effort, names: tuple[str, ...]) -> Interpreted:
    """The search for the direct engine. The question's model must be of one point."""
    return Interpreted.of(_answer, (method, effort._replace(direct=True), names), question)


def optimise(
    model: Model, candidates: list[Candidate], box: Box, tol: Scalar, method: str, effort: Effort, engine: Engine
) -> Outcome:
    """The optimum at each point of a prepared model."""
    names = (*shared_measures(model, [dict(x.statics) for x in candidates]), *times_read(model, candidates))
    question = _Question(model, stacked(candidates), box, tol)

    def direct() -> Outcome:
        (leaves, layout), ranks = jax.tree.flatten(model), leaf_ranks(model)
        point = jax.tree.unflatten(
            layout, [np.zeros(x.shape[x.ndim - n :]) for x, n in zip(leaves, ranks, strict=True)]
        )
        rest = stacked(as_data(model, candidates)), box, tol
        search = _interpreted(_Question(point, *rest), method, effort, names)
        others = jax.tree.leaves(rest)
        results = Pointwise(search, (*ranks, *(x.ndim for x in others))).at_points([*leaves, *others])
        return jax.tree.unflatten(search.results, [x if is_traced(x) else jax.device_put(x) for x in results])

    def compiled() -> Outcome:
        options = () if is_traced(question) else options_for(model, FOR_SMALL_STEPS)
        return _optimise_compiled.under(options)(question, method, effort, names)

    if is_staged(question):
        return _optimise_compiled.plain(question, method, effort, names)
    leaves, layout = jax.tree.flatten(question)
    kind = layout, tuple((x.shape, x.dtype) for x in leaves), method, effort, is_traced(question)
    slower = SLOPES_COMPILE if is_traced(question) else 1
    seconds = functools.partial(_compile_seconds, model, question.groups, box, method)
    points = math.prod(points_shape(jax.tree.leaves(model), leaf_ranks(model)))
    return by_engine(engine, [kind], lambda _: slower * seconds(), direct=direct, compiled=compiled, points=points)


@jit_with(static=("method", "effort", "names"))
@broadcasting
def _optimise_compiled(question: _Question, method: str, effort: Effort, names: tuple[str, ...]) -> Outcome:
    def at(point: Model) -> Outcome:
        return _answer(question._replace(model=point), method, effort, names)

    def fill(x: Array) -> Array | _Empty:
        return x if x.size else _Empty(x.shape[:-1], x.dtype)

    def restore(x: Array | _Empty) -> Array:
        return jnp.empty(best.status.shape + x.shape, x.dtype) if isinstance(x, _Empty) else x

    model = question.model
    if not points_shape(jax.tree.leaves(model), leaf_ranks(model)):
        return at(model)
    best = over_points(lambda tile: jax.tree.map(fill, jax.vmap(at, in_axes=-1, out_axes=-1)(tile)), model)
    return jax.tree.map(restore, best, is_leaf=lambda x: isinstance(x, _Empty))


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Empty:
    """Stands for a result with no entries, such as the slack when there is no constraint, which tiles cannot join."""

    shape: tuple[int, ...]
    dtype: np.dtype


@dataclass(frozen=True)
class Optimising(Task):
    """Gives the best parameters, the cost, chosen measures there, and each constraint's slack and shadow price."""

    goal: Goal
    effort: Effort
    method: str
    measures: tuple[str, ...]
    counts: tuple[tuple[str, int], ...]  # the padded counts that are not swept, which the cost sees as plain integers
    functions: tuple[tuple[str, Function], ...]  # if there are any, they are the measures

    def choices(self, queue: Model) -> list[Settings]:
        return self.goal.statics(queue)

    def for_structure(self, template: Model) -> "_OptimisingTiles":
        candidates = self.goal.candidates(template, dict(self.counts), self.functions)
        require_untraced("a value that the cost, a constraint or a measure reads", candidates)
        results = (*self.variables(template._unchecked(dict(candidates[0].statics)), meanings=False), "status", "error")
        return _OptimisingTiles(template, candidates, self.goal.box, self.effort, self.method, self.measures, results)

    def variables(self, queue: Model, *, meanings: bool = True) -> dict[str, Variable]:
        names, described = tuple(name for name, _ in self.goal.constraints), meanings and not self.functions
        variables = {path: Variable(f"the best {path}") for path in self.goal.paths}
        variables["cost"] = Variable("the least cost")
        variables |= {name: Variable(meaning_of(queue, name) if described else "") for name in self.measures}
        for path, _ in self.goal.bounds:
            variables[f"{path}_at_bound"] = Variable("-1 on the lower bound, 1 on the upper, else 0")
        if names:
            variables["slack"] = Variable("the constraint's value; below 0, how far it is missed", "constraint", names)
            variables["shadow_price"] = Variable("rise of the cost per unit of tightening", "constraint", names)
        return variables

    def attrs(self, queue: Model) -> dict[str, str]:
        over = [f"{path} in [{b.low!r}, {b.high!r}]" for path, b in self.goal.bounds]
        over += [f"{path} in {values!r}" for path, values in self.goal.ranges]
        search = f"{self.effort.starts} starts, {'L-BFGS' if self.effort.optimizer is None else 'a custom optimiser'}"
        return {"method": self.method, "over": "; ".join(over), "search": search, "objective": self._objective(queue)}

    def _objective(self, queue: Model) -> str:
        """A digest of the cost and the constraints. Stores keep it, so not a letter of what it digests may change."""
        digest, groups = hashlib.sha256(), dict[Hashable, list[list[Array]]]()
        for form, jaxpr, times in self.goal.jaxprs(prepared(queue), dict(self.counts)):
            program = from_jaxpr(jaxpr, opens=lambda equation: equation.params.get("name") == "clip")
            require_untraced("a value that the cost or a constraint reads", program.constants)
            steps = [(step.name, tuple(step.settings.values.items()), step.operands) for step in program.steps]
            shapes = tuple((x.shape, x.dtype) for x in program.constants)
            groups.setdefault((form, digest_text((steps, program.outputs, *times)), shapes), []).append(
                program.constants
            )
        for (_, text, _), constants in groups.items():  # type: ignore[misc]
            digest.update(text.encode())  # type: ignore[has-type]
            for column in zip(*constants, strict=True):
                digest.update(np.stack(column).tobytes())
        return digest.hexdigest()[:16]


def results_of(best: Outcome, names: Sequence[str]) -> dict[str, Array]:
    """The named variables of a Dataset, from an outcome."""
    sides = {f"{path}_at_bound": side.astype(best.cost.dtype) for path, side in best.at_bound.items()}
    results = best.parameters | best.solution.measures | {"slack": best.slack, "shadow_price": best.shadow_price}
    results |= sides | {"cost": best.cost, "status": best.status, "error": best.solution.error}
    return {name: results[name] for name in names}


@dataclass(frozen=True, eq=False)
class _OptimisingTiles(TileTask):
    """It is known by what it computes, so a cost that is written again compiles nothing, and a changed one does."""

    template: Model
    candidates: list[Candidate]
    box: Box
    effort: Effort
    method: str
    measures: tuple[str, ...]
    results: tuple[str, ...]

    compiler_options = FOR_SMALL_STEPS

    def __call__(self, tile: Model, tol: Scalar) -> dict[str, Array]:
        if not is_direct():
            question = _Question(tile, stacked(self.candidates), self.box, tol)

            def at(point: Model) -> Outcome:
                return _answer(question._replace(model=point), self.method, self.effort, self.measures)

            return results_of(jax.vmap(at, in_axes=-1, out_axes=-1)(tile), self.results)
        rest = stacked(as_data(self.template, self.candidates)), self.box, tol
        search = _interpreted(_Question(self.template, *rest), self.method, self.effort, self.measures)
        columns: list[Any] = [*jax.tree.leaves(tile), *(np.asarray(x)[..., None] for x in jax.tree.leaves(rest))]
        return results_of(jax.tree.unflatten(search.results, search(columns)), self.results)

    def compile_seconds(self, queue: Model) -> float:
        return _compile_seconds(queue, stacked(self.candidates), self.box, self.method)

    @functools.cached_property
    def digest(self) -> str:
        programs = [
            (x.statics, {path: float(n) for path, n in x.values.items()}, *_computed(x.judged), *_computed(x.reported))
            for x in self.candidates
        ]
        return digest_of((programs, _optimizer_key(self.effort, len(self.box.paths))))

    @functools.cached_property
    def _key(self) -> Hashable:
        bounds = self.box.paths, *(x.tobytes() for x in jax.tree.leaves(self.box))
        programs = (own.program for x in self.candidates for own in (x.judged, x.reported) if own)
        hidden = tuple(program.callbacks for program in programs)
        return self.digest, hidden, bounds, self.effort, self.method, self.results

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _OptimisingTiles) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _computed(own: UserProgram | None) -> tuple[object, ...]:
    return (own.reads, own.program.key) if own else ()


def _optimizer_key(effort: Effort, size: int) -> object:
    """What a step of the user's optimiser computes."""
    if effort.optimizer is None:
        return None

    def step(z: Array) -> object:
        return effort.stepper(size).update(z, effort.stepper(size).init(z), z, value=z.sum(), grad=z, value_fn=jnp.sum)

    return from_jaxpr(jax.make_jaxpr(step)(jax.ShapeDtypeStruct((size,), working_dtype()))).key
