"""JAX's primitives on NumPy arrays that have one more axis, the last, for lanes.

An array with one lane stands for them all. Each rule takes the operands, and then the primitive's parameters by name.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from jax import lax

from qjax.backend.arrays import xp

Block: TypeAlias = np.ndarray  # a value in each lane
Axes: TypeAlias = Sequence[int]
Rule: TypeAlias = Callable[..., Block | Sequence[Block]]


def widened(x: Block, lanes: int) -> Block:
    return x if x.shape[-1] == lanes else np.broadcast_to(x, (*x.shape[:-1], lanes))


def equally_wide(arrays: Sequence[Block]) -> list[Block]:
    lanes = max(x.shape[-1] for x in arrays)
    return [widened(x, lanes) for x in arrays]


def _divide(a: Block, b: Block) -> Block:
    """Integers are rounded towards 0, and over 0 give −1."""
    return a / b if a.dtype.kind == "f" else np.where(b == 0, ~b, (a - np.fmod(a, b)) // b)


def _remainder(a: Block, b: Block) -> Block:
    return np.fmod(a, b) if a.dtype.kind == "f" else np.where(b == 0, a, np.fmod(a, b))


def _converted(x: Block, *, new_dtype: np.dtype, **_: object) -> Block:
    """A number that an integer cannot hold becomes the nearest that it can, and NaN becomes 0."""
    if x.dtype.kind != "f" or new_dtype.kind not in "iu":
        return x.astype(new_dtype, copy=False)
    limits = np.iinfo(new_dtype)
    low, high = x <= float(limits.min), x >= float(limits.max)
    whole = np.where(low | high | np.isnan(x), 0, x).astype(new_dtype)
    return np.where(low, limits.min, np.where(high, limits.max, whole))


def _select(which: Block, *cases: Block) -> Block:
    return np.where(which, cases[1], cases[0]) if which.dtype == bool else np.choose(which, cases, mode="clip")


def _special(name: str) -> Rule:
    def rule(*operands: Block) -> Block:
        import scipy.special

        return getattr(scipy.special, name)(*operands)

    return rule


_SAME_NAME = """
    abs add cbrt ceil cos cosh exp exp2 expm1 floor log log1p nextafter sign sin sinh sqrt square tan tanh
    acos acosh asin asinh atan atan2 atanh
""".split()  # noqa: SIM905
ELEMENTWISE: dict[str, Rule] = {name: getattr(np, name) for name in _SAME_NAME} | {
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _divide,
    "rem": _remainder,
    "neg": np.negative,
    "pow": lambda a, b: np.power(a, b, dtype=a.dtype),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "max": np.maximum,
    "min": np.minimum,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "le_to": lambda a, b: (a <= b) | np.isnan(b),
    "lt_to": lambda a, b: (a < b) | (np.isnan(b) & ~np.isnan(a)),
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "is_finite": np.isfinite,
    "select_n": _select,
    "lgamma": _special("gammaln"),
    "igamma": _special("gammainc"),
    "igammac": _special("gammaincc"),
    **{name: _special(name) for name in ("digamma", "erf", "erfc")},
    **dict.fromkeys(("copy", "stop_gradient"), lambda x: x),
}


def _broadcast_in_dim(x: Block, *, shape: Axes, broadcast_dimensions: Axes, **_: object) -> Block:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=False))
    x = x.reshape(*(sizes.get(axis, 1) for axis in range(len(shape))), x.shape[-1])
    return x if x.shape[:-1] == shape else np.broadcast_to(x, (*shape, x.shape[-1]))


def _reshape(x: Block, *, new_sizes: Axes, dimensions: Axes | None, **_: object) -> Block:
    return (x if dimensions is None else x.transpose(*dimensions, -1)).reshape(*new_sizes, x.shape[-1])


def _slice(x: Block, *, start_indices: Axes, limit_indices: Axes, strides: Axes | None) -> Block:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(x: Block, fill: Block, *, padding_config: Sequence[tuple[int, int, int]]) -> Block:
    sizes, places, kept = [], [], []
    for size, (low, high, between) in zip(x.shape, padding_config, strict=False):
        inner, before, after = max(size + (size - 1) * between, 0), max(low, 0), max(high, 0)
        sizes.append(before + inner + after)
        places.append(slice(before, before + inner, between + 1))
        kept.append(slice(before - low, before + inner + high))
    padded = np.full((*sizes, max(x.shape[-1], fill.shape[-1])), fill)
    padded[tuple(places)] = x
    return padded[tuple(kept)]


def _iota(*, dtype: np.dtype, shape: Axes, dimension: int, **_: object) -> Block:
    return np.indices(shape, dtype)[dimension][..., None]


def _reduce_sum(x: Block, *, axes: Axes, **_: object) -> Block:
    total = functools.reduce(lambda part, axis: xp.sum(part, axis=axis), sorted(axes, reverse=True), x)  # type: ignore
    return total.astype(x.dtype, copy=False)


def _reducing(function: np.ufunc) -> Rule:
    return lambda x, *, axes, **_: function.reduce(x, tuple(axes), x.dtype)


def _locating(function: Callable[[Block, int], Block]) -> Rule:
    return lambda x, *, axes, index_dtype: function(x, axes[0]).astype(index_dtype)


def _accumulating(function: np.ufunc) -> Rule:
    def rule(x: Block, *, axis: int, reverse: bool) -> Block:
        flipped = (axis,) if reverse else ()
        return np.flip(function.accumulate(np.flip(x, flipped), axis, x.dtype), flipped)

    return rule


def _dot_general(a: Block, b: Block, *, dimension_numbers: Sequence[Sequence[Axes]], **_: object) -> Block:
    (summed_a, summed_b), (paired_a, paired_b) = dimension_numbers
    own_a = [axis for axis in range(a.ndim - 1) if axis not in (*summed_a, *paired_a)]
    own_b = [axis for axis in range(b.ndim - 1) if axis not in (*summed_b, *paired_b)]
    a, b = a.transpose(*summed_a, *paired_a, *own_a, -1), b.transpose(*summed_b, *paired_b, *own_b, -1)
    shared = len(summed_a) + len(paired_a)
    a = a.reshape(*a.shape[:-1], *[1] * len(own_b), a.shape[-1])
    b = b.reshape(*b.shape[:shared], *[1] * len(own_a), *b.shape[shared:])
    return _reduce_sum(a * b, axes=range(len(summed_a)))


def _along(axis: int, size: int, rank: int) -> Block:
    """0, 1, … along one of `rank` axes."""
    return np.arange(size).reshape([size if other == axis else 1 for other in range(rank)])


def _window(x: Block, starts: Sequence[Block], sizes: Axes) -> tuple[Block, ...]:
    """The index of a window that is kept inside the array."""
    firsts = [xp.clip(start, 0, whole - size) for start, whole, size in zip(starts, x.shape, sizes, strict=False)]
    rows = (first + _along(axis, size, x.ndim) for axis, (first, size) in enumerate(zip(firsts, sizes, strict=True)))
    return *rows, np.arange(x.shape[-1])  # type: ignore[arg-type]


def _dynamic_slice(x: Block, *starts: Block, slice_sizes: Axes) -> Block:
    return x[_window(x, starts, slice_sizes)]


def _dynamic_update_slice(x: Block, update: Block, *starts: Block) -> Block:
    x = equally_wide([x, update, *starts])[0].copy()
    x[_window(x, starts, update.shape[:-1])] = update
    return x


def _windows(
    x: Block, starts: Block, numbers: Sequence[Axes], sizes: Axes, rank: int
) -> tuple[tuple[Block, ...], Block]:
    """For a gather or a scatter of `rank` axes: the index of each entry's place in `x`, and whether it lies inside."""
    window_axes, collapsed, started, paired, paired_with = numbers
    listing_axes = [axis for axis in range(rank) if axis not in window_axes]
    starts = np.expand_dims(np.moveaxis(starts, -2, 0), [1 + axis for axis in window_axes])
    spanned = [axis for axis in range(x.ndim - 1) if axis not in (*collapsed, *paired)]
    index, inside = [np.zeros((1,) * (rank + 1), int)] * (x.ndim - 1), np.ones(starts.shape[1:], bool)
    for axis, start in zip(started, starts, strict=True):
        index[axis] = xp.clip(start, 0, x.shape[axis] - sizes[axis])  # type: ignore[call-overload]
        inside = inside & (index[axis] == start)
    for axis, place in zip(spanned, window_axes, strict=True):
        index[axis] = index[axis] + _along(place, sizes[axis], rank + 1)
    for axis, other in zip(paired, paired_with, strict=True):
        index[axis] = _along(listing_axes[other], x.shape[axis], rank + 1)
    return (*index, np.arange(x.shape[-1])), inside


def _gather(
    x: Block,
    starts: Block,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Axes,
    mode: lax.GatherScatterMode,
    fill_value: float | None,
    **_: object,
) -> Block:
    rank = starts.ndim - 2 + len(dimension_numbers.offset_dims)
    index, inside = _windows(x, starts, dimension_numbers, slice_sizes, rank)
    filling = mode == lax.GatherScatterMode.FILL_OR_DROP and fill_value is not None
    return np.where(inside, x[index], x.dtype.type(fill_value) if filling else x[index])


def _scattering(put: Callable[[Block, tuple[Block, ...], Block], object]) -> Rule:
    def rule(
        x: Block,
        starts: Block,
        updates: Block,
        *,
        dimension_numbers: lax.ScatterDimensionNumbers,
        mode: lax.GatherScatterMode,
        **_: object,
    ) -> Block:
        x, starts, updates = equally_wide([x, starts, updates])
        window_axes, collapsed, _started, paired, _paired_with = dimension_numbers
        spans = (updates.shape[axis] for axis in window_axes)
        sizes = [1 if axis in (*collapsed, *paired) else next(spans) for axis in range(x.ndim - 1)]
        index, inside = _windows(x, starts, dimension_numbers, sizes, updates.ndim - 1)
        kept = np.broadcast_to(inside | (mode == lax.GatherScatterMode.CLIP), updates.shape)
        put(x := x.copy(), tuple(np.broadcast_to(part, updates.shape)[kept] for part in index), updates[kept])
        return x

    return rule


def _round(x: Block, *, rounding_method: lax.RoundingMethod) -> Block:
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint(x)
    return np.where(np.abs(x - np.trunc(x)) == 0.5, x + np.sign(x) / 2, np.rint(x))


WITH_PARAMETERS: dict[str, Rule] = {
    "convert_element_type": _converted,
    "integer_pow": lambda x, *, y: x**y,
    "round": _round,
    "broadcast_in_dim": _broadcast_in_dim,
    "reshape": _reshape,
    "squeeze": lambda x, *, dimensions: x.squeeze(dimensions),
    "transpose": lambda x, *, permutation: x.transpose(*permutation, -1),
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "pad": _pad,
    "iota": _iota,
    "concatenate": lambda *parts, dimension: np.concatenate(equally_wide(parts), dimension),
    "stack": lambda *parts, axis: np.stack(equally_wide(parts), axis),
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes[:-1], dtype=int), axis),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _scattering(np.ndarray.__setitem__),
    "scatter-add": _scattering(np.add.at),
    "dot_general": _dot_general,
    "reduce_sum": _reduce_sum,
    "reduce_prod": _reducing(np.multiply),
    "reduce_max": _reducing(np.maximum),
    "reduce_min": _reducing(np.minimum),
    "reduce_and": _reducing(np.logical_and),
    "reduce_or": _reducing(np.logical_or),
    "argmin": _locating(np.argmin),
    "argmax": _locating(np.argmax),
    "cumsum": _accumulating(np.add),
    "cumprod": _accumulating(np.multiply),
}
