"""What a user asks of `minimize`, checked; and the problems that it makes, one for each choice of the integers."""

import functools
import itertools
import math
import numbers
import types
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from qjax.analysis.steady.by_table import Method
from qjax.analysis.system import System
from qjax.backend.arrays import working_dtype
from qjax.backend.jaxprs.program import ArrayType
from qjax.backend.shapes import Floats, Scalar
from qjax.core.distributions.counts import Law
from qjax.core.kinds import Count, Interval, Padded, bound_for
from qjax.core.late_parameters import late_names
from qjax.core.model import FREE_NAMES, Model, rule_fault
from qjax.core.names import ArgumentError, require_known
from qjax.core.time_measures import times_among
from qjax.optimize.box import Bounds, Box
from qjax.sweeping.user_functions import Function, Named, UserProgram, padded_counts, traced
from qjax.sweeping.validity import Settings, known_measures

MAX_CHOICES = 10_000  # of the integers together; each is traced and searched apart
TABLE_METHODS = get_args(Method)  # those of a System that is no chain
SWEEPING = "measures", "progress", "store", "client", "overwrite"  # the arguments that go with a grid or points

_ANY_NUMBER = Interval(-math.inf, low_allowed=False)

# The variables, dimensions and attributes of a Dataset of optima.
_RESULT_NAMES = {"cost", "slack", "shadow_price", "status", "error", "constraint", "point", "reason"}
_RESULT_NAMES |= {"model", "method", "tol", "over", "search", "objective", "title"}

Constraints = Sequence[Function] | Mapping[str, Function]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Candidate:
    """One value for each integer parameter, and the user's functions there, as a program.

    Attributes:
        values: the integers, by path.
        leaves, statics: the same as the model stores them. The direct engine takes them from `values` instead.
        judged: the cost and the constraints.
        reported: the user's own measures, if there are any.
    """

    values: dict[str, Scalar]
    leaves: dict[str, Padded | Floats]
    judged: UserProgram
    reported: UserProgram | None
    statics: tuple[tuple[str, int], ...] = field(metadata={"static": True})


def stacked(candidates: Sequence[Candidate]) -> list[Candidate]:
    """The candidates in groups that can share their code, each stacked into one."""
    groups: dict[Hashable, list[Candidate]] = {}
    for candidate in candidates:
        leaves, layout = jax.tree.flatten(candidate)
        groups.setdefault((layout, tuple(map(ArrayType.of, leaves))), []).append(candidate)
    return [jax.tree.map(_stack, *group) for group in groups.values()]


def as_data(model: Model, candidates: Sequence[Candidate]) -> list[Candidate]:
    """The candidates with nothing static about their counts."""
    reals = [path for path in candidates[0].values if not isinstance(model.kind_of(path), Count)]
    return [replace(x, statics=(), leaves={path: x.leaves[path] for path in reals}) for x in candidates]


@dataclass(frozen=True)
class Goal:
    """A cost, constraints by name, and what may vary."""

    cost: Function
    constraints: tuple[tuple[str, Function], ...]
    bounds: tuple[tuple[str, Bounds], ...]
    ranges: tuple[tuple[str, range], ...]

    @classmethod
    def checked(cls, queue: Model, cost: Function, over: Mapping[str, object], subject_to: Constraints) -> "Goal":
        if not isinstance(over, Mapping) or not over:
            raise ArgumentError('over must name what may vary, as in over={"service_rate": (1, 10)}')
        allowed = {path: _allowed(queue, path, given) for path, given in over.items()}
        ranges = tuple((path, given) for path, given in allowed.items() if isinstance(given, range))
        if (choices := math.prod((x[-1] - x[0]) // x.step + 1 for _, x in ranges)) > MAX_CHOICES:
            raise ValueError(
                f"the integer ranges make {choices:,} choices, and the limit is {MAX_CHOICES:,}; narrow them"
            )
        constraints = named(subject_to)
        for name, function in [("the cost", cost), *constraints]:
            if not callable(function):
                raise ArgumentError(f"{name} must be a function of the queue and its solution, not {function!r}")
        return cls(
            cost, constraints, tuple((p, given) for p, given in allowed.items() if isinstance(given, Bounds)), ranges
        )

    @property
    def box(self) -> Box:
        return Box.of(dict(self.bounds))

    @property
    def paths(self) -> list[str]:
        return [path for path, _ in (*self.bounds, *self.ranges)]

    def statics(self, queue: Model) -> list[Settings]:
        """Every choice of the integers that change the queue's structure, and so perhaps its measures."""
        ranges = {path: values for path, values in self.ranges if _is_static(queue, path)}
        return [dict(zip(ranges, values, strict=True)) for values in itertools.product(*ranges.values())]

    @property
    def functions(self) -> Named:
        return [("the cost", self.cost), *self.constraints]

    def candidates(self, model: Model, counts: Mapping[str, int | None], reported: Named = ()) -> list[Candidate]:
        """Every valid choice of the integers for a prepared model.

        `counts` is what the user's functions are to see of its padded counts. They see any others as arrays.
        """
        swept = tuple(path for path in padded_counts(model) if path not in counts and path not in self.paths)
        found = []
        for values in self._integers(model):
            leaves, statics, whole = _as_stored(model, values)
            seen = model._unchecked(statics), {**counts, **whole}, swept
            programs = (
                UserProgram.of(self.functions, *seen, kinks=True),
                UserProgram.of(reported, *seen) if reported else None,
            )
            arrays: dict[str, Any] = {path: np.asarray(value, working_dtype()) for path, value in values.items()}
            found.append(Candidate(arrays, leaves, *programs, tuple(statics.items())))
        return found

    def jaxprs(
        self, model: Model, counts: Mapping[str, int | None]
    ) -> Iterator[tuple[Hashable, ClosedJaxpr, list[str]]]:
        """For each valid choice of the integers: what is static about it, the user's functions, and their times."""
        for values in self._integers(model):
            leaves, statics, whole = _as_stored(model, values)
            seen = padded_counts(model) | dict(counts) | whole
            jaxpr, names = traced(self.functions, model._unchecked(statics), seen, ())
            yield (jax.tree.structure(leaves), *statics.items()), jaxpr, times_among(model, names)

    def _integers(self, model: Model) -> Iterator[dict[str, int]]:
        statics = [path for path, _ in self.ranges if _is_static(model, path)]
        for combination in itertools.product(*(values for _, values in self.ranges)):
            values = dict(zip(dict(self.ranges), combination, strict=True))
            if rule_fault(model._unchecked({path: values[path] for path in statics})) is None:
                yield values


def _as_stored(
    model: Model, values: Mapping[str, int]
) -> tuple[dict[str, Padded | Floats], dict[str, int], dict[str, int]]:
    """Of some whole `values`: the leaves that they make, those that are static, and those that are counts."""
    whole = {path: value for path, value in values.items() if isinstance(model.kind_of(path), Count)}
    statics = {path: value for path, value in whole.items() if _is_static(model, path)}
    arrays: dict[str, Any] = {path: np.asarray(x, working_dtype()) for path, x in values.items() if path not in statics}
    leaves = {path: Padded(x, bound_for(whole[path])) if path in whole else x for path, x in arrays.items()}
    return leaves, statics, whole


def shared_measures(queue: Model, statics: Sequence[Mapping[str, object]]) -> list[str]:
    """The measures that the queue has with each of these choices."""
    first, *others = (queue._unchecked(choice).measures for choice in statics)
    return [name for name in first if all(name in measures for measures in others)]


def times_read(model: Model, candidates: Sequence[Candidate]) -> list[str]:
    """The measures of a customer's times that the cost or some constraint reads."""
    return times_among(model, list(dict.fromkeys(name for x in candidates for name in x.judged.reads)))


def is_solved_by_tables(queue: Model, method: str | None) -> bool:
    return isinstance(queue, System) and queue.choose_method(method) in TABLE_METHODS


def require_no_sweeping(given: Mapping[str, object], others: Sequence[str]) -> None:
    """Refuse the further arguments of a call with no grid. A misspelt one may be meant for one of its `others`."""
    if given:
        name = next(iter(given))
        require_known("argument", name, [*SWEEPING, *others])
        raise ArgumentError(f"{name} applies only with a grid or points")


def _is_static(queue: Model, path: str) -> bool:
    kind = queue.kind_of(path)
    return isinstance(kind, Count) and not kind.padded


def _stack(*leaves: Array) -> Array | np.ndarray:
    return jnp.stack(leaves) if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) else np.stack(leaves)


def named(subject_to: Constraints) -> tuple[tuple[str, Function], ...]:
    if isinstance(subject_to, Mapping):
        return tuple((str(name), function) for name, function in subject_to.items())
    functions = subject_to if isinstance(subject_to, Sequence) and not isinstance(subject_to, str) else [subject_to]
    return tuple((f"subject_to[{n}]", function) for n, function in enumerate(functions))


def _allowed(queue: Model, path: str, given: object) -> Bounds | range:
    kind = queue.kind_of(path)
    if not isinstance(kind, Interval | Count):
        inside = ", or a number inside the law" if isinstance(getattr(queue, path, None), Law) else ""
        raise ValueError(f"{path} cannot be optimised; choose a real or an integer parameter{inside}")
    if isinstance(kind, Count) and not isinstance(given, range):
        if not (isinstance(given, Sequence) and len(given) == 2 and all(isinstance(x, numbers.Real) for x in given)):
            raise ValueError(f"give {path} a range(...), or (least, greatest), not {given!r}")
        given = range(kind.convert(path, given[0]), kind.convert(path, given[1]) + 1)
    if isinstance(given, range):
        if not given:
            raise ValueError(f"the range of {path} is empty")
        kind.convert(path, given[0])
        kind.convert(path, given[-1])
        return given
    assert isinstance(kind, Interval)
    return Bounds.checked(path, kind, given)


def with_constants(queue: Model, constants: Mapping[str, object] | None) -> Model:
    """The queue, with these as parameters too."""
    if not constants:
        return queue
    for name in constants:
        if (_is_member(type(queue), str(name)) or vars(queue).get(name) is not None) or name in known_measures(queue):
            raise ValueError(f"the constant {name} has a name that is taken; choose another")
    values = {name: _ANY_NUMBER.convert(name, value) for name, value in constants.items()}
    priced = object.__new__(with_parameters(type(queue), tuple(constants)))._unchecked(vars(queue) | values)
    Model._check(priced)
    return priced


def _is_member(model: type[Model], name: str) -> bool:
    """Whether a constant cannot have this name. Of a member that came later it can."""
    return name not in late_names(model) and (
        name in model.parameters or (hasattr(model, name) and name not in FREE_NAMES)
    )


@functools.cache
def with_parameters(model: type[Model], names: tuple[str, ...]) -> type[Model]:
    """A subclass that has further real parameters, which may take any value.

    It has the model's own name, which is part of a store's identity and of a Dataset's attributes.
    """
    for name in names:
        if not (isinstance(name, str) and name.isidentifier()) or name.startswith("_"):
            raise ValueError(f"{name!r} cannot name a constant; use letters, digits and underscores, a letter first")
        if name in _RESULT_NAMES or _is_member(model, name):
            raise ValueError(f"the constant {name} has a name that is taken; choose another")
    members = {"__annotations__": dict.fromkeys(names, Annotated[Any, _ANY_NUMBER]), "__module__": __name__}
    return types.new_class(model.__name__, (model,), exec_body=lambda namespace: namespace.update(members))
