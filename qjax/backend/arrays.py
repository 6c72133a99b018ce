"""`xp`, the array namespace in which solvers are written: `jax.numpy`, or NumPy inside `on_numpy()`.

On NumPy a lane's result must not depend on how many lanes there are, and NumPy picks the order of a sum by the layout
of the array. So solvers call `xp.sum` and `product`, whose order is fixed, and never an array's own `sum`.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax.backend import dual
from qjax.backend.dual import Value

LONGEST_SHORT_SUM = 4  # terms; up to here adding them one by one is quicker than laying them side by side
LARGEST_SMALL_PRODUCT = 5**3  # multiplications; above this a call of BLAS for each matrix pays

Arguments = ParamSpec("Arguments")
T = TypeVar("T")
Index = tuple[int | slice | np.ndarray, ...]


def working_dtype() -> np.dtype:
    """float64, unless the user has switched JAX to single precision."""
    return jax.dtypes.canonicalize_dtype(np.float64)


@dual.linear
def _sum(x: np.ndarray, axis: int) -> np.ndarray:
    x = x.astype(int) if x.dtype == bool else x
    axis %= x.ndim
    if x.shape[axis] > LONGEST_SHORT_SUM and x.strides[axis] == x.itemsize:
        return x.sum(axis=axis)
    if not 0 < x.shape[axis] <= LONGEST_SHORT_SUM:
        return np.ascontiguousarray(x.transpose(*range(axis), *range(axis + 1, x.ndim), axis)).sum(axis=-1)
    return functools.reduce(np.add, x.transpose(axis, *range(axis), *range(axis + 1, x.ndim)))


def _max(x: Value, axis: int | None = None) -> Value:
    """It has no slope: solvers take a maximum over an axis only to steer by."""
    return np.max(dual.plain(x), axis=axis)


def _like(make: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    return lambda x, *args, **options: make(dual.plain(x), *args, **options)


_ON_NUMPY: dict[str, object] = {
    "direct": True,
    "where": dual.where,
    "sum": _sum,
    "max": _max,
    "asarray": lambda x, dtype=None: x if type(x) is dual.Dual else np.asarray(x, dtype),
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    **{name: _like(getattr(np, name)) for name in ("zeros_like", "ones_like", "full_like", "ndim", "shape")},
    **{
        name: dual.linear(getattr(np, name))
        for name in ("broadcast_to", "concatenate", "stack", "moveaxis", "swapaxes")
    },
}


class _Namespace(threading.local):
    direct = False

    def __getattr__(self, name: str) -> object:
        found = vars(self)[name] = getattr(np if self.direct else jnp, name)
        return found


_namespace = _Namespace()

if TYPE_CHECKING:
    xp = jnp
else:
    xp = _namespace


def is_direct() -> bool:
    """Whether this thread's solvers are running on NumPy."""
    return _namespace.direct


@contextlib.contextmanager
def _using(names: dict[str, object]) -> Iterator[None]:
    current = vars(_namespace)
    saved = dict(current)
    current.clear()
    current.update(names)
    try:
        yield
    finally:
        current.clear()
        current.update(saved)


@contextlib.contextmanager
def on_numpy() -> Iterator[None]:
    """Run solvers directly. They compute in float64, but stop and judge their error by the working precision."""
    with _using(_ON_NUMPY | {"precision": np.finfo(working_dtype())}), np.errstate(all="ignore"):
        yield


def on_jax() -> contextlib.AbstractContextManager[None]:
    """Trace, even if called from the direct engine."""
    return _using({})


def broadcasting(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """Let a function that JAX will trace combine arrays of any rank and type, whatever the user has set."""

    @functools.wraps(function)
    def allowed(*args: Arguments.args, **options: Arguments.kwargs) -> T:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **options)

    return allowed


def precision(like: Array) -> np.finfo:
    """The limits of the numbers that an array stands for."""
    return vars(_namespace).get("precision") or jnp.finfo(like.dtype)


def epsilon(like: Array) -> float:
    """The gap between 1 and the next number."""
    return float(precision(like).eps)


def stop_gradient(x: Value) -> Value:
    """A pytree that counts as a constant."""
    return jax.tree.map(dual.plain, x) if is_direct() else lax.stop_gradient(x)


def matters(x: Array) -> Array:
    """Where a number is not 0, or in the direct engine has a slope that is not. Work may be skipped only elsewhere."""
    return (dual.magnitude(x) if is_direct() else abs(x)) > 0


def at_least_zero(x: Array) -> Array:
    """A number that rounding may have taken below 0, brought back with the same slopes."""
    return x - xp.minimum(stop_gradient(x), 0)


def product(a: Array, b: Array) -> Array:
    """The matrix product over the first two axes. Any further ones are lanes."""
    if is_direct():
        return _product(a, b)
    return jnp.matmul(a, b, precision="highest") if a.ndim == b.ndim == 2 else jnp.sum(a[:, :, None] * b, axis=1)


@dual.bilinear
def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if len(b) > 1 and len(a) * len(b) * b.shape[1] > LARGEST_SMALL_PRODUCT:
        lanes_first = (*range(2, a.ndim), 0, 1)
        result = np.ascontiguousarray(a.transpose(lanes_first)) @ np.ascontiguousarray(b.transpose(lanes_first))
        return result.transpose(-2, -1, *range(a.ndim - 2))
    result = a[:, 0, None] * b[0]
    for k in range(1, len(b)):
        result += a[:, k, None] * b[k]
    return result


def without_cross(table: Array, k: Array | int) -> Array:
    """A matrix with its kth row and column set to 0, in the compiled engine."""
    for axis, line in enumerate([table[k], table[:, k]]):  # in place, since a mask would double an inversion's time
        table = lax.dynamic_update_index_in_dim(table, jnp.zeros_like(line), k, axis)
    return table


contiguous = dual.linear(np.ascontiguousarray)  # for the direct engine alone


def is_small(size: int) -> bool:
    """Whether square matrices are multiplied along their lanes. Larger ones are best stored one after another."""
    return size**3 <= LARGEST_SMALL_PRODUCT


@dual.linear
def scattered(
    amounts: Sequence[Value], places: Sequence[Index], shape: tuple[int, ...], last: Sequence[int] = ()
) -> np.ndarray:
    """An array of zeros with each amount added in at its place. It is for the direct engine alone.

    The axes in `last` lie innermost in memory.
    """
    order = [*(axis for axis in range(len(shape)) if axis not in last), *last]
    array = np.zeros([shape[axis] for axis in order]).transpose([order.index(axis) for axis in range(len(shape))])
    for amount, place in zip(amounts, places, strict=True):
        array[place] += amount
    return array


@dual.linear
def binned(rows: np.ndarray, bins: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` bins, the sum of the rows that fall in it. It is for the direct engine alone."""
    sums = np.zeros((count, *rows.shape[1:]))
    np.add.at(sums, bins, rows)
    return sums
