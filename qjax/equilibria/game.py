"""What a user asks of `equilibrium`, checked; and the gains as work for either engine."""

import functools
import itertools
import math
import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax.backend.arrays import on_jax, working_dtype, xp
from qjax.backend.jaxprs.interpreter import over_lanes
from qjax.backend.jaxprs.program import ArrayType, Program, digest_of, from_jaxpr, jaxpr_of
from qjax.backend.shapes import Lanes, Scalar
from qjax.core.kinds import Interval
from qjax.core.model import Model
from qjax.core.names import ArgumentError
from qjax.core.record import Record
from qjax.core.solution import Solution
from qjax.core.solving import compile_seconds, solve_tile
from qjax.core.status import Status
from qjax.core.time_distribution import Held, HeldRow
from qjax.optimize.box import Bounds
from qjax.optimize.goal import TABLE_METHODS
from qjax.sweeping.user_functions import Named, UserProgram, padded_counts

MAX_PARAMETERS = 3
MAX_CELLS = 100_000  # in the scan of one point
HEAVY_LOAD = 0.9  # from here up, a gain that cannot be computed is put down to the nearness of saturation

# The scan's cells along each parameter, for one, two and three of them.
CELLS_FOR_ONE = 256, 32, 16
CELLS_FOR_MANY = 32, 16, 8
CELLS_FOR_TABLES = 16, 8, 4  # a System that is no chain, whose solves are a thousand times as slow

Gain = Callable[[Any, Solution], Any]  # of a queue and its solution


class Situation(Record):
    """A model, and in one row the traced values that the gain closes over, if there are any."""

    model: Annotated[Any, Held()]
    closed: Annotated[Any, HeldRow()] = None

    def with_values(self, paths: Sequence[str], values: Sequence[Any]) -> Self:
        return self._unchecked({"model": self.model._unchecked(dict(zip(paths, values, strict=True)))})


@dataclass(frozen=True)
class Gaining:
    """The work of finding the gains. It is known by what it computes.

    The `key` digests that, but for what is inside `callbacks`, which count by their identity.
    """

    key: str
    callbacks: tuple[Hashable, ...]
    method: str
    own: UserProgram = field(compare=False)

    def __call__(self, tile: Any, tol: Scalar) -> tuple[list[Array], None]:
        """Each gain, which is −∞ where the queue is unstable; and what is to stand for one that is NaN."""
        solution = solve_tile(tile.model, tol, self.method, [*self.own.reads, "traffic_intensity"])
        solved, load = solution.status == Status.OK, solution.traffic_intensity
        closed = [] if tile.closed is None else [tile.closed]
        gains = over_lanes(self.own.program, [*self.own.inputs(tile.model, solution), *closed])
        unsolved = xp.where(solution.status == Status.UNSTABLE, -np.inf, np.nan)
        loaded = (load >= HEAVY_LOAD) | (self.method in TABLE_METHODS)  # a table has no load, and may just not settle
        heavy = xp.where(solved, (load >= HEAVY_LOAD) & (load < 1), loaded & (solution.status == Status.NOT_CONVERGED))
        return [*(xp.where(solved, gain, unsolved) for gain in gains), xp.where(heavy, -np.inf, np.nan)], None

    def compile_seconds(self, situation: Any) -> float:
        return math.inf if self.callbacks else compile_seconds(situation.model, self.method, self.own.reads)

    def for_compiling(self) -> Self:
        return self


@dataclass(frozen=True)
class Game:
    """The customers' gain, and the parameters that they choose."""

    gain: Gain
    paths: tuple[str, ...]
    bounds: tuple[Bounds, ...]

    @classmethod
    def checked(cls, queue: Model, gain: Gain, over: Mapping[str, object]) -> "Game":
        if not callable(gain):
            raise ArgumentError(f"the gain must be a function of the queue and its solution, not {gain!r}")
        if not isinstance(over, Mapping) or not over:
            raise ArgumentError('over must name what customers choose, as in over={"join_prob": (0, 1)}')
        if len(over) > MAX_PARAMETERS:
            raise ValueError(f"over names {len(over)} parameters, and the limit is {MAX_PARAMETERS}")
        return cls(gain, tuple(over), tuple(_bounds(queue, path, given) for path, given in over.items()))

    def cells(self, resolution: int | None, usual: Sequence[int]) -> int:
        """How many the scan has along each parameter."""
        if resolution is None:
            return usual[len(self.paths) - 1]
        most = int(MAX_CELLS ** (1 / len(self.paths)))
        if not (isinstance(resolution, numbers.Integral) and 2 <= resolution <= most):
            raise ValueError(f"here resolution must be a whole number from 2 to {most:,}, not {resolution!r}")
        return int(resolution)

    def work(self, model: Model, counts: Mapping[str, int], method: str) -> tuple[Gaining, Lanes | None]:
        """For a prepared model, whose padded `counts` the gain sees as given; and what a `Situation` calls `closed`."""
        swept = [path for path in padded_counts(model) if path not in counts]
        own = UserProgram.of(self._functions(), model, counts, swept)
        program, closed = _opened(own.program)
        key = digest_of((own.reads, own.swept, program.key))
        return Gaining(key, program.callbacks, method, replace(own, program=program)), closed

    def _functions(self) -> Named:
        """One for each parameter. Between them they call the user's once."""

        @functools.lru_cache(maxsize=1)
        def gains(solution: Solution, queue: Model) -> list[Any]:
            return _listed(self.gain(queue, solution), self.paths)

        def gain_in(axis: int, queue: Model, solution: Solution) -> Any:
            return gains(solution, queue)[axis]

        return [(f"the gain in {path}", functools.partial(gain_in, axis)) for axis, path in enumerate(self.paths)]


def _bounds(queue: Model, path: str, given: object) -> Bounds:
    if not isinstance(kind := queue.kind_of(path), Interval):
        raise ValueError(f"customers cannot choose {path}; an equilibrium is in real parameters, such as a probability")
    if isinstance(given, range):
        raise ValueError(f"give {path} its bounds as (low, high), not {given!r}")
    bounds = Bounds.checked(path, kind, given)
    if bounds.low == bounds.high:
        raise ValueError(f"the bounds of {path} are equal; to fix it, set it on the queue")
    return bounds


def _listed(gains: Any, paths: Sequence[str]) -> list[Any]:
    """What the user's function returns, in the order of the parameters."""
    if isinstance(gains, Mapping):
        if set(gains) != set(paths):
            raise ValueError(f"the gain returns a dict of {list(gains)}, but over names {list(paths)}")
        gains = [gains[path] for path in paths]
    listed = list(gains) if isinstance(gains, list | tuple) or np.ndim(gains) else [gains]
    if len(listed) != len(paths):
        raise ValueError(f"the gain must return one number for each of {', '.join(paths)}; it returns {len(listed)}")
    if any(getattr(gain, "dtype", type(gain)) == np.bool_ or isinstance(gain, bool) for gain in listed):
        raise ValueError("the gain returns a comparison; return the difference, as in reward - s.mean_sojourn")
    return listed


def _opened(program: Program) -> tuple[Program, Lanes | None]:
    """The program with its traced constants as a last input, in one row; and that row."""
    opened, traced = program.opened()
    if not traced:
        return program, None
    ends = list(itertools.accumulate(math.prod(x.shape) for x in traced))

    def run(inputs: list[Array]) -> list[Array]:
        parts = zip(traced, jnp.split(inputs[-1], ends[:-1]), strict=True)
        return opened([*inputs[:-1], *(part.reshape(x.shape).astype(x.dtype) for x, part in parts)])

    with on_jax():
        row = jnp.concatenate([x.astype(working_dtype()).ravel() for x in traced])
        return from_jaxpr(jaxpr_of(run, [*program.inputs, ArrayType.of(row)])), row
