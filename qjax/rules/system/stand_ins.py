"""A stand-in for a real parameter in a system's rules, which may mix it with arrays by NumPy or by `jax.numpy`."""

import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qjax.core.distributions.uses import is_of_a_law
from qjax.backend.shapes import Flags

Term: TypeAlias = Any  # a `StandIn`, an array or a number

_ONE_EACH = lax.GatherDimensionNumbers(offset_dims=(), collapsed_slice_dims=(0,), start_index_map=(0,))


class NeedsNumber(TypeError):
    """A real parameter was used where only a plain number will do."""


@jax.tree_util.register_pytree_node_class
class StandIn:
    """Something that depends on the real parameters.

    Attributes:
        value: a tracer, or while states are explored, an array that comes from made-up parameters.
        zero: where it is 0 whatever they are, as n · μ is at n = 0.
    """

    __slots__ = ("value", "zero")

    def __init__(self, value: Term, zero: Flags | bool = False) -> None:
        self.value, self.zero = value, zero

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.value)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def T(self) -> "StandIn":
        return _apply(np.transpose, self)

    def sum(self, axis: int | None = None) -> "StandIn":
        return _apply(np.sum, self, axis=axis)

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator["StandIn"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Term) -> "StandIn":
        """NumPy finds the entries, so an index past the end is an error, which for JAX it is not."""
        entries = np.arange(self.size).reshape(self.shape)[index]
        zero = np.broadcast_to(self.zero, self.shape)[index]
        if not isinstance(self.value, jax.core.Tracer):
            return StandIn(np.asarray(self.value)[index], zero)
        if not np.ndim(entries):
            return StandIn(self.value.ravel()[int(entries)], zero)
        starts = entries[..., None].astype(np.int32)
        return StandIn(lax.gather(self.value.ravel(), starts, _ONE_EACH, (1,), mode="promise_in_bounds"), zero)

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Term, **options: Term) -> "StandIn":
        return _apply(function, *operands) if method == "__call__" and not options else self._refuse()

    def __array_function__(self, function: Callable[..., Term], _: object, args: Term, options: Term) -> Term:
        return _apply(function, *args, **options)

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(self.value)

    def tree_flatten(self) -> tuple[list[Term], None]:
        """Passed to a jitted function, such as most of `jax.numpy`, it arrives as an array."""
        return [self.value], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: list[Term]) -> Term:
        return leaves[0]

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise NeedsNumber

    __array__ = __bool__ = __float__ = __int__ = __index__ = __hash__ = _refuse


def _operator(function: np.ufunc, order: int) -> Callable[..., StandIn]:
    return lambda *operands: NotImplemented if is_of_a_law(operands[-1]) else _apply(function, *operands[::order])


_BINARY: dict[str, np.ufunc] = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide}
_BINARY |= {"pow": np.power, "floordiv": np.floor_divide, "mod": np.remainder, "matmul": np.matmul}
_BINARY |= {"and": np.bitwise_and, "or": np.bitwise_or}
_OTHERS: dict[str, np.ufunc] = {"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert}
_OTHERS |= {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
_OTHERS |= {"eq": np.equal, "ne": np.not_equal}
for _name, _function in (_BINARY | _OTHERS).items():
    setattr(StandIn, f"__{_name}__", _operator(_function, 1))
for _name, _function in _BINARY.items():
    setattr(StandIn, f"__r{_name}__", _operator(_function, -1))


def value_of(term: Term) -> Term:
    if type(term) is StandIn:
        return term.value
    if isinstance(term, np.ndarray):
        return np.asarray(term)
    return type(term)(map(value_of, term)) if type(term) in (list, tuple) else term


def is_plain(term: Term) -> bool:
    """Whether it is surely the same at every point."""
    return not isinstance(term, StandIn | jax.Array)


def known_zero(term: Term) -> Flags | bool:
    """Where a term is 0 at every point."""
    return np.equal(term, 0) if is_plain(term) else getattr(term, "zero", False)


def _apply(function: Callable[..., Term], *operands: Term, **options: Term) -> Term:
    values, options = value_of(operands), {name: value_of(x) for name, x in options.items()}
    if function in (np.add, np.subtract) and all(getattr(x, "dtype", type(x)) == np.dtype(bool) for x in values):
        values = [1 * x for x in values]  # a sum of flags counts them
    if function in (np.shape, np.ndim, np.size):
        return function(*values, **options)
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((values, options))):
        if not hasattr(jnp, function.__name__):
            raise NeedsNumber
        result = getattr(jnp, function.__name__)(*values, **options)
    else:
        result = function(*values, **options)
    return StandIn(result, _zeros(function, operands))


def _zeros(function: Callable[..., Term], operands: tuple[Term, ...]) -> Flags | bool:
    if function is np.where and is_plain(operands[0]):
        return np.where(operands[0], known_zero(operands[1]), known_zero(operands[2]))
    if function is np.divide:
        return known_zero(operands[0])
    combine = {np.multiply: operator.or_, np.add: operator.and_}.get(function)  # type: ignore[call-overload]
    return combine(*map(known_zero, operands)) if combine else False
