"""The branches of equilibria along one axis."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy.optimize import linear_sum_assignment

from qjax.backend.shapes import Flags, Floats, Integers
from qjax.core.names import ArgumentError, require_known
from qjax.equilibria.grids import LISTED
from qjax.equilibria.result import DIMENSION
from qjax.plot.quantities import constants
from qjax.plot.scales import dress_axis, is_numeric, positions
from qjax.plot.style import COLOURS, Legend, axes_or_new, in_words, legend_below


def equilibria(
    results: xr.Dataset, parameter: str | None = None, *, x: str | None = None, ax: Axes | None = None
) -> Axes:
    """Every equilibrium against a parameter: stable branches as solid lines, and unstable ones dashed.

    Args:
        results: what `qjax.equilibrium` returns over one axis. Pick from any others with `results.sel(...)`.
        parameter: one of those that customers choose; by default each has a colour.
        x: for a table of points, the column that runs across, if it has several.
        ax: where to draw.

    >>> import qjax
    >>> queue = qjax.models.MultiServer(arrival_rate=1, service_rate=2, servers=1)
    >>> over, grid = {"arrival_rate": (0, 5)}, {"service_rate": [1, 2, 3]}
    >>> ax = qjax.plot.equilibria(qjax.equilibrium(lambda q, s: 4 - s.mean_sojourn, queue, over, grid=grid))
    >>> ax.get_ylabel(), ax.lines[0].get_ydata().round(6).tolist()
    ('arrival rate', [0.75, 1.75, 2.75])
    """
    if not (isinstance(results, xr.Dataset) and {"stable", "equilibria"} <= set(results) and DIMENSION in results.dims):
        raise ArgumentError("give the Dataset that qjax.equilibrium returns for a grid or points")
    results, across = _along_one_axis(results, x)
    paths = [str(name).removeprefix(LISTED) for name in results if DIMENSION in results[name].dims and name != "stable"]
    if parameter is not None:
        require_known("chosen parameter", parameter, paths)
    shown, ax = paths if parameter is None else [parameter], axes_or_new(ax)
    values, stable = np.stack([results[LISTED + path].values for path in paths], axis=-1), results["stable"].values

    legend: Legend = {}
    for name, kind in ("stable", stable), ("unstable", ~stable):
        dashes: Literal["-", "--"] = "-" if name == "stable" else "--"
        for points, places in _branches(values, kind & ~np.isnan(values[..., 0])):
            legend[name] = Line2D([], [], color=COLOURS[0] if len(shown) == 1 else "black", linestyle=dashes)
            for path, colour in zip(shown, COLOURS, strict=False):
                heights, marker = values[points, places, paths.index(path)], "o" if len(points) == 1 else ""
                fill = colour if name == "stable" else "none"
                ax.plot(positions(across)[points], heights, color=colour, linestyle=dashes, marker=marker, mfc=fill)
    if len(shown) > 1:
        legend |= {in_words(path): Line2D([], [], color=colour) for path, colour in zip(shown, COLOURS, strict=False)}
    dress_axis(ax.xaxis, across)
    ax.set_ylabel(in_words(shown[0]) if len(shown) == 1 else "equilibrium")
    ax.set_title(constants(results), fontsize="medium")
    legend_below(ax, legend)
    return ax


def _along_one_axis(results: xr.Dataset, x: str | None) -> tuple[xr.Dataset, xr.DataArray]:
    """The results in the order of the coordinate that runs across, and that coordinate."""
    dims = [dim for dim in results["status"].dims if results.sizes[dim] > 1] or list(results["status"].dims[:1])
    if len(dims) != 1:
        listed = ", ".join(map(str, dims)) or "none"
        raise ValueError(f"branches run along one axis, and these results have {listed}; pick with results.sel(...)")
    results = results.squeeze([dim for dim in results["status"].dims if dim not in dims])
    columns = [str(name) for name, coord in results.coords.items() if coord.ndim and name != "point"]
    if x is None and len(columns) > 1:
        raise ValueError(f"say with x= which column runs across: {', '.join(columns)}")
    require_known("axis", x := x or columns[0], columns)
    results = (results.sortby(x) if is_numeric(results[x]) else results).transpose(..., DIMENSION)
    return results, results[x]


def _branches(values: Floats, among: Flags) -> Iterator[Integers]:
    """For each branch, its points and its place in the list of each. It goes on to the nearest at the next point."""
    if not among.any():
        return
    span = np.ptp(values[among], axis=0)
    scaled, growing = values / np.where(span > 0, span, 1), list[list[tuple[int, int]]]()
    for point, places in enumerate(map(np.flatnonzero, among)):
        ends = np.reshape([scaled[branch[-1]] for branch in growing], (-1, 1, len(span)))
        old, new = linear_sum_assignment(np.square(ends - scaled[point, places]).sum(axis=-1))
        yield from (np.transpose(branch) for n, branch in enumerate(growing) if n not in old)
        continued = {place: growing[n] for n, place in zip(old, places[new], strict=True)}
        growing = [continued.get(place, []) for place in places]
        for branch, place in zip(growing, places, strict=True):
            branch.append((point, int(place)))
    yield from map(np.transpose, growing)
