"""The task of an ordinary sweep: chosen measures, and their gradients."""

import math
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax.backend.arrays import is_direct, xp
from qjax.backend.jaxprs.interpreter import over_lanes
from qjax.backend.jaxprs.program import digest_of
from qjax.backend.pointwise import WithJacobian
from qjax.backend.shapes import Lanes, Scalar, Series
from qjax.core.evaluation import SLOPES_COMPILE
from qjax.core.kinds import Count, Interval
from qjax.core.lanes import leaf_paths
from qjax.core.model import Model
from qjax.core.names import ArgumentError, fault_in
from qjax.core.solution import Solution
from qjax.core.solving import compile_seconds, solve_tile
from qjax.core.status import Status
from qjax.core.time_measures import meaning_of, times_among
from qjax.sweeping.axes import require_untraced
from qjax.sweeping.task import Task, TileTask, Variable
from qjax.sweeping.user_functions import Function, UserProgram, padded_counts

RESERVED = "status", "error", "point", "wrt"  # in a sweep's Dataset
_NAME = re.compile(r"[^\W_][^/\\]*")  # a store keeps each result in a folder of its name


Chosen = str | Sequence[str] | Mapping[str, Function]  # measures by name, or new ones as functions


def listed_names(given: str | Iterable[str] | None) -> tuple[str, ...]:
    """From one name, or a list, an array or a dict of them; each once."""
    names = () if given is None else [given] if isinstance(given, str) else given
    return tuple(dict.fromkeys(name.item() if isinstance(name, np.str_) else name for name in names))


def _functions(queue: Model, chosen: Mapping[str, Function]) -> Iterator[tuple[str, Function]]:
    for name, function in chosen.items():
        if not isinstance(name, str) or name in RESERVED or name in queue.parameters or not _NAME.fullmatch(name):
            raise ValueError(f"{name!r} cannot name a measure; choose a word that is no parameter, status or error")
        if not callable(function):
            raise ArgumentError(
                f"measures[{name!r}] must be a function, as in lambda q, s: s.mean_wait, not {function!r}"
            )
        yield name, function


def fixed_counts(queue: Model, swept: Iterable[str] = ()) -> tuple[tuple[str, int], ...]:
    """The padded counts that are not swept, which users' functions see as plain integers."""
    counts = ((path, value) for path, kind, value in queue._walk() if isinstance(kind, Count) and kind.padded)
    return tuple((path, value) for path, value in counts if {path, path.partition(".")[0]}.isdisjoint(swept))


@dataclass(frozen=True)
class Measuring(Task, TileTask):
    """Gives each measure, `d_<measure>` with a row for each of `gradients`, `status` and `error`.

    If there are `functions`, they are the measures.
    """

    method: str
    measures: tuple[str, ...]
    gradients: tuple[str, ...]
    functions: tuple[tuple[str, Function], ...] = ()
    counts: tuple[tuple[str, int], ...] = ()

    @classmethod
    def checked(
        cls,
        queue: Model,
        method: str,
        measures: Chosen | None,
        gradients: Sequence[str] | None,
        swept: Sequence[str] = (),
    ) -> "Measuring":
        names, paths = listed_names(queue.measures if measures is None else measures), listed_names(gradients)
        if not names:
            raise ValueError("measures is empty; leave it out to get them all")
        for path in paths:
            if not isinstance(queue.kind_of(path), Interval):
                raise ValueError(f"there is no gradient in {path}; the real parameters are {', '.join(queue._reals())}")
        if isinstance(measures, Mapping) and any(map(callable, measures.values())):
            return cls(method, names, paths, tuple(_functions(queue, measures)), fixed_counts(queue, swept))
        for name in names:
            meaning_of(queue, name)
        return cls(method, names, paths)

    def variables(self, queue: Model) -> dict[str, Variable]:
        slopes = {f"d_{name}": Variable(f"derivative of {name}", "wrt", self.gradients) for name in self.measures}
        meanings = {name: "" if self.functions else meaning_of(queue, name) for name in self.measures}
        return {name: Variable(meanings[name]) for name in self.measures} | (slopes if self.gradients else {})

    def attrs(self, queue: Model) -> dict[str, str]:
        return {"method": self.method}

    def fault(self, queue: Model) -> ValueError | None:
        """A law that is swept in may leave the queue without the times that are asked for."""
        times = () if self.functions else times_among(queue, self.measures)
        return super().fault(queue) or fault_in(lambda: [meaning_of(queue, name) for name in times])

    def for_structure(self, template: Model) -> TileTask:
        if not self.functions:
            return self
        swept = [path for path in padded_counts(template) if path not in dict(self.counts)]
        own = UserProgram.of(self.functions, template, dict(self.counts), swept)
        require_untraced("a value that a measure reads", own)
        key = digest_of((own.reads, own.swept, own.program.key))
        return _Deriving(self.method, self.measures, self.gradients, key=key, callbacks=own.program.callbacks, own=own)

    def compile_seconds(self, queue: Model) -> float:
        return compile_seconds(queue, self.method, self._solved()) * (SLOPES_COMPILE if self.gradients else 1)

    def __call__(self, tile: Model, tol: Scalar) -> dict[str, Array]:
        if not self.gradients:
            return _results(self._solve(tile, tol))
        solution, slopes = (self._by_dual_numbers if is_direct() else self._by_jax)(tile, tol)
        ok = solution.status == Status.OK
        return _results(solution) | {
            f"d_{name}": xp.where(ok, x, jnp.nan) for name, x in zip(self.measures, slopes, strict=True)
        }

    def _solved(self) -> tuple[str, ...]:
        return self.measures

    def _solve(self, tile: Model, tol: Scalar) -> Solution:
        return solve_tile(tile, tol, self.method, self._solved())

    def _by_jax(self, tile: Model, tol: Scalar) -> tuple[Solution, list[Series]]:
        """In reverse mode, if there are fewer measures than parameters."""

        def solve(values: list[Lanes]) -> tuple[list[Lanes], Solution]:
            changed = tile._unchecked(dict(zip(self.gradients, values, strict=True)))
            solution = self._solve(changed, tol)
            return list(solution.measures.values()), solution

        values = [tile._reals()[path] for path in self.gradients]
        if len(self.measures) >= len(self.gradients):
            _, push_forward, solution = jax.linearize(solve, values, has_aux=True)
            return solution, _along_each(push_forward, values)
        measures, pull_back, solution = jax.vjp(solve, values, has_aux=True)
        return solution, list(jnp.stack(_along_each(lambda unit: pull_back(unit)[0], measures), axis=1))

    def _by_dual_numbers(self, tile: Model, tol: Scalar) -> tuple[Solution, list[Series]]:
        (leaves, layout), stride = jax.tree.flatten(tile), 1 + len(self.gradients)

        def solve(leaves: list[Lanes]) -> list[Lanes]:
            return jax.tree.leaves(self._solve(jax.tree.unflatten(layout, leaves), tol))

        results = WithJacobian(solve, tuple(map(list(leaf_paths(tile)).index, self.gradients)))(leaves)
        *values, status, error = results[::stride]
        slopes = [xp.stack(results[i * stride + 1 : (i + 1) * stride]) for i in range(len(values))]
        return Solution(dict(zip(self.measures, values, strict=True)), status, error, self.method), slopes


@dataclass(frozen=True, kw_only=True)
class _Deriving(Measuring):
    """Users' functions in one structure. They are known by what they compute, which the `key` digests.

    Its `callbacks` count by their identity.
    """

    key: str
    callbacks: tuple[Hashable, ...]
    own: UserProgram = field(compare=False)

    @property
    def digest(self) -> str:
        return self.key

    def compile_seconds(self, queue: Model) -> float:
        return math.inf if self.callbacks else super().compile_seconds(queue)

    def _solved(self) -> tuple[str, ...]:
        return self.own.reads

    def _solve(self, tile: Model, tol: Scalar) -> Solution:
        solution = super()._solve(tile, tol)
        values = over_lanes(self.own.program, self.own.inputs(tile, solution))
        measures = (xp.where(solution.status == Status.OK, x, jnp.nan) for x in values)
        return Solution(dict(zip(self.measures, measures, strict=True)), solution.status, solution.error, self.method)


def _results(solution: Solution) -> dict[str, Array]:
    return solution.measures | {"status": solution.status, "error": solution.error}


def _along_each(linear: Callable[[list[Lanes]], list[Lanes]], like: list[Lanes]) -> list[Series]:
    """A lane-wise linear map applied to each unit vector. Lanes are independent, so one pass serves them all."""
    units = jnp.eye(len(like), dtype=like[0].dtype)
    return jax.vmap(lambda unit: linear([jnp.full_like(x, unit[i]) for i, x in enumerate(like)]))(units)
