"""A picture of a policy: over one variable as steps, or over two as a map with a colour for each choice."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from qjax.core.names import ArgumentError, a_kind_of, require_known
from qjax.core.status import Status
from qjax.plot.joint_bars_and_maps import mark
from qjax.plot.style import COLOUR_MAP, COLOURS, axes_or_new, in_words, label, legend_below
from qjax.policies.result import Control

FEWEST = 12  # values that are shown of a variable that has them
MOST_KEYS = 12  # choices in a legend, or on an axis; more are read from a scale


def policy(best: Control | xr.Dataset | xr.DataArray, parameter: str | None = None, *, ax: Axes | None = None) -> Axes:
    """What is chosen in each state, over one or two variables. It stops a little past the last change.

    Args:
        best: what `qjax.control` returned, or its `policy`. Pick from further variables with `best.policy.sel(...)`.
        parameter: which of the chosen ones, if there are several.
        ax: where to draw.

    >>> import qjax
    >>> queue = qjax.models.MultiServer(arrival_rate=1, service_rate=2, servers=1)
    >>> best = qjax.control(lambda q, s: s.mean_in_system + q.service_rate**2, queue, {"service_rate": [1, 2, 3]})
    >>> ax = qjax.plot.policy(best)
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('n', 'service rate')
    """
    chosen = _trimmed(_checked(best, parameter))
    ax = axes_or_new(ax)
    codes, values = pd.factorize(chosen.values.ravel(), sort=True)
    codes = np.ma.masked_less(codes.reshape(chosen.shape), 0)
    (_draw_steps if chosen.ndim == 1 else _draw_map)(ax, codes, values, in_words(chosen.name))
    for axis, dim in zip((ax.xaxis, ax.yaxis), chosen.dims, strict=False):
        mark(axis, chosen[dim])
    return ax


def _checked(best: object, parameter: str | None) -> xr.DataArray:
    if isinstance(best, Control):
        if not np.ndim(best.status) and best.status != Status.OK:
            raise ValueError(f"there is no policy to draw: {best.message}")
        best = best.policy
    if isinstance(best, xr.DataArray):
        best = best.to_dataset(name=best.name or "choice")
    if not isinstance(best, xr.Dataset):
        raise ArgumentError(f"give what qjax.control returned, or its policy, not {a_kind_of(best)}")
    names = list(map(str, best.data_vars))
    if parameter is None and len(names) != 1:
        raise ArgumentError(f"name the parameter to draw, from {', '.join(names)}")
    require_known("chosen parameter", parameter := parameter or names[0], names)
    if (chosen := best[parameter]).ndim not in (1, 2):
        raise ValueError(
            f"a policy is drawn over one or two variables, but this one has {chosen.ndim}; pick from "
            f"{', '.join(map(str, chosen.dims)) or 'fewer'} with .sel(...)"
        )
    if chosen.isnull().all():
        raise ValueError("the policy is NaN, so there is nothing to draw")
    return chosen


def _trimmed(chosen: xr.DataArray) -> xr.DataArray:
    """Up to half as far again as the last change along each variable that counts."""
    codes = pd.factorize(chosen.values.ravel())[0].reshape(chosen.shape)
    for axis, dim in enumerate(chosen.dims):
        if chosen[dim].dtype.kind in "iu":
            last = np.nonzero(np.diff(codes, axis=axis))[axis].max(initial=0) + 1
            chosen = chosen.isel({dim: slice(max(FEWEST, 3 * last // 2 + 1))})
    return chosen


def _draw_steps(ax: Axes, codes: np.ma.MaskedArray, values: np.ndarray, name: str) -> None:
    heights = values.astype(float) if values.dtype.kind in "iuf" else np.arange(len(values))
    steps = np.where(np.ma.getmaskarray(codes), np.nan, heights[codes.filled(0)])
    ax.stairs(steps, np.arange(len(steps) + 1) - 0.5, baseline=None, color=COLOURS[0], linewidth=2)
    if len(values) <= MOST_KEYS:
        ax.set_yticks(heights, [label(x) for x in values.tolist()])
    ax.set_ylabel(name)


def _draw_map(ax: Axes, codes: np.ma.MaskedArray, values: np.ndarray, name: str) -> None:
    """The first variable runs across, and a state that does not exist is blank."""
    edges = [np.arange(size + 1) - 0.5 for size in codes.shape]
    ax.grid(False)
    if len(values) > MOST_KEYS and values.dtype.kind in "iuf":
        amounts = np.ma.array(values[codes.filled(0)], mask=codes.mask)
        ax.figure.colorbar(ax.pcolormesh(*edges, amounts.T, cmap=COLOUR_MAP, rasterized=True), ax=ax, label=name)
        return
    colours = colormaps[COLOUR_MAP](np.linspace(0.15, 0.9, len(values)))
    ax.pcolormesh(*edges, codes.T, cmap=ListedColormap(colours), vmin=-0.5, vmax=len(values) - 0.5, rasterized=True)
    keys = zip(values.tolist(), colours, strict=True)
    legend_below(ax, {f"{name} = {label(value)}": Patch(color=colour) for value, colour in keys})
