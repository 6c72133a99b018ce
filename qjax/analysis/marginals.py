"""The joint law of some of a system's variables as users get it: labelled, and as long as it needs to be."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from qjax.analysis.steady.distributions import checked_levels
from qjax.backend.arrays import xp
from qjax.backend.pointwise import is_staged, is_traced
from qjax.core.kinds import tolerance
from qjax.core.lanes import count_points
from qjax.core.model import Model
from qjax.core.names import require_known
from qjax.rules.system.as_chain import chain_of
from qjax.rules.system.measures import Binning
from qjax.rules.system.reading import NEAR, space_of
from qjax.rules.system.variables import own_variables

if TYPE_CHECKING:
    import xarray as xr

MOST_CELLS = 2**22  # of a joint law whose size is left to qjax, over all its points


def marginal_law(
    system: Model,
    find: Callable[[Binning], Array],
    variables: Sequence[str],
    levels: int | None,
    tol: float | None,
    times: Array | None = None,
) -> "xr.DataArray | Array":
    """From what will `find` the law in some cells. The axes of any `times` come just before those."""
    space, traced = space_of(system), is_traced((system, times)) or is_staged(())
    names = [variable.name for variable in own_variables(space.variables)]
    for name in variables:
        require_known(f"{type(system).__name__} variable", name, names)
    if not variables or len(set(variables)) < len(variables):
        raise ValueError(f"name one or more different variables, from {', '.join(names)}")
    axes = tuple(map(names.index, variables))
    endless = [i - len(axes) for i, axis in enumerate(axes) if axis in space.unbounded]

    def law(levels: int, exact: bool) -> Array:
        shape = tuple(levels if axis in space.unbounded else int(space.variables[axis].size) for axis in axes)
        return find(Binning(axes, shape, exact))

    if levels is not None or not endless:
        found: Array | np.ndarray = law(1 if levels is None else checked_levels(levels), exact=True)
    elif traced:
        raise ValueError("under jit, vmap or grad the size of the law must be known; give levels=")
    else:
        cells = count_points(system) * math.prod(space.variables[i].size for i in axes if i not in space.unbounded)
        most = max(int((MOST_CELLS / max(cells * getattr(times, "size", 1), 1)) ** (1 / len(endless))), 16)
        first = min(256 if chain_of(space) else NEAR, most)
        found = _all_that_matters(lambda n: np.asarray(law(n, exact=False)), first, len(axes), endless, tol)
    if traced or is_traced(found):
        return xp.asarray(found)
    import xarray as xr

    sizes, rank = found.shape[-len(axes) :], 0 if times is None else times.ndim
    coords = {names[axis]: space.variables[axis].at(np.arange(n)) for axis, n in zip(axes, sizes, strict=True)}
    instants = _dimensions("time" if "time" not in variables else "instant", rank)
    dims = [*_dimensions("point", found.ndim - rank - len(axes)), *instants, *variables]
    coords |= {instants[0]: np.asarray(times)} if rank == 1 else {}
    return xr.DataArray(np.asarray(found), coords, dims, name="probability")


def _dimensions(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}_{i}" for i in range(count)]


def _all_that_matters(
    law: Callable[[int], np.ndarray], levels: int, rank: int, endless: list[int], tol: float | None
) -> np.ndarray:
    """A law over `rank` axes, with as many values on the `endless` ones as hold all but `tol`."""
    negligible = float(tolerance(tol)) / 2
    while (1 - (found := law(levels)).sum(axis=tuple(range(-rank, 0))) > negligible).any():
        levels = math.ceil(levels * 8 ** (1 / len(endless)))
    for axis in endless:
        own = np.moveaxis(found, axis, -1).sum(axis=tuple(range(-rank, -1)))
        tails = own[..., ::-1].cumsum(axis=-1).reshape(-1, own.shape[-1])
        found = found.take(range(max(int((tails > negligible / rank).any(axis=0).sum()), 1)), axis)
    return found
