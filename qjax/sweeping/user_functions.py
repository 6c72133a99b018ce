"""Users' functions of a queue and its solution, such as costs, as programs that either engine can run.

A percentile is computed only if some function reads it, and tracing them is how that is found out.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.typing import ArrayLike

from qjax.backend.arrays import on_jax, working_dtype
from qjax.backend.jaxprs.program import ArrayType, Program, from_jaxpr, jaxpr_of
from qjax.core.customer_times import cdf_name
from qjax.core.kinds import Count, Padded
from qjax.core.lanes import leaf_kinds
from qjax.core.model import Model
from qjax.core.solution import Solution, with_times
from qjax.core.time_measures import meaning_of

Function = Callable[[Any, Solution], ArrayLike]  # of a queue and its solution
Named = Sequence[tuple[str, Function]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UserProgram:
    """Some functions at one point of a model.

    Attributes:
        program: from the queue's real leaves, the measures that it `reads`, the status, the error and the padded counts
            that are `swept`, to the value of each function.
    """

    program: Program
    reads: tuple[str, ...] = field(metadata={"static": True})
    swept: tuple[str, ...] = field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        functions: Named,
        model: Model,
        counts: Mapping[str, object],
        swept: Sequence[str],
        *,
        kinks: bool = False,
        measures: Sequence[str] | None = None,
    ) -> "UserProgram":
        """For a prepared model. The functions see its padded `counts` as given, and the `swept` ones as arrays."""
        jaxpr, names = traced(functions, model, counts, swept, measures)
        program, first = from_jaxpr(jaxpr, kinks=kinks), len(_plain_leaves(model))
        read = [n for n in program.inputs_read() if first <= n < first + len(names)]
        program = program.taking([*range(first), *read, *range(first + len(names), len(program.inputs))])
        return cls(program, tuple(names[n - first] for n in read), tuple(swept))

    def inputs(self, model: Model, solution: Solution) -> list[Array]:
        measures, counts = solution.measures, padded_counts(model)
        results = [*(measures[name] for name in self.reads), solution.status, solution.error]
        return [*_plain_leaves(model), *results, *(counts[path] for path in self.swept)]


def traced(
    functions: Named,
    model: Model,
    counts: Mapping[str, object],
    swept: Sequence[str],
    measures: Sequence[str] | None = None,
) -> tuple[ClosedJaxpr, list[str]]:
    """The functions, and the measures that they take: by default the model's, and then any times that they read."""
    dtype, names = working_dtype(), list(model.measures if measures is None else measures)
    ranks = [kind.rank for kind in leaf_kinds(model) if not isinstance(kind, Count)]
    leaves = [ArrayType(x.shape[x.ndim - rank :], dtype) for x, rank in zip(_plain_leaves(model), ranks, strict=True)]

    def evaluate(inputs: list[Array]) -> list[Array]:
        rest = iter(inputs)
        queue = jax.tree.map(lambda x: x if _is_padded(x) else next(rest), model, is_leaf=_is_padded)
        measures = {name: next(rest) for name in names}

        def of_times(name: str, t: ArrayLike | None) -> Array:
            name = name if t is None else cdf_name(name, _written(name, t, queue))
            if name not in measures and name not in names:
                meaning_of(model, name)
                names.append(name)
            return measures.get(name, solution.error)  # any number does, until it is traced again

        solution = with_times(Solution(measures, next(rest), next(rest), method=""), of_times)
        queue = queue._unchecked({**counts, **{path: next(rest) for path in swept}})
        return [_number(name, function(queue, solution)) for name, function in functions]

    while True:
        count = len(names)
        kinds = [*[dtype] * count, np.dtype(np.int8), *[dtype] * (1 + len(swept))]
        with on_jax():
            jaxpr = jaxpr_of(evaluate, [*leaves, *(ArrayType((), kind) for kind in kinds)])
        if len(names) == count:
            return jaxpr, names


def _written(name: str, t: Any, queue: Model) -> float | str:
    """A time as a measure's name can hold it: a number, or the path of a real parameter."""
    if not isinstance(t, jax.core.Tracer) and not np.ndim(t):
        return float(t)
    for path, value in queue._reals().items():
        if value is t:
            return path
    raise ValueError(
        f"here {name} takes one plain number, or a real parameter or constant as it stands, as in q.target"
    )


def padded_counts(model: Model) -> dict[str, Array]:
    """The values of a prepared model's padded counts, by path."""
    return {path: value.value for path, _, value in model._walk() if isinstance(value, Padded)}


def _plain_leaves(model: Model) -> list[Array]:
    """The leaves that a user's queue has, which are those of a prepared one without its padded counts."""
    return [node for node in jax.tree.leaves(model, is_leaf=_is_padded) if not _is_padded(node)]


def _is_padded(node: object) -> bool:
    return isinstance(node, Padded)


def _number(name: str, value: ArrayLike | None) -> Array:
    if value is None or np.ndim(value):
        raise ValueError(
            f"{name} must return one number, not {'None' if value is None else f'shape {np.shape(value)}'}"
        )
    if jnp.result_type(value) == jnp.bool:
        raise ValueError(
            f"{name} returns a comparison; return a number that must be at least 0, as in s.prob_served - 0.9"
        )
    return jnp.asarray(value, working_dtype())
