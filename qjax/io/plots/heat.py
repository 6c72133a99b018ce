"""A measure as a heat map over two axes, with the points that have no answer marked."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, LogNorm, NoNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from qjax.core.solution import count_statuses
from qjax.core.status import Status
from qjax.io.plots.frames import Legend
from qjax.io.plots.scales import Spread, dress_axis, edges, is_numeric, plain_log_ticks, positions
from qjax.io.plots.style import COLOUR_MAP, FAILURES, caption, in_words

MOST_CELLS = 500  # along a side: about one a pixel
RARE = 1e-3  # a failure at a smaller share of the points gets dots, since its cells may be too small to see

_STATUS_COLOURS = ListedColormap([FAILURES[code][0] if code else "none" for code in Status])


def draw_heat_map(ax: Axes, results: xr.Dataset, name: str, spread: Spread) -> Legend:
    """Draw the first dimension across and the second up. Returns the legend."""
    status = results["status"]
    across, up = (status[dim] for dim in status.dims)
    shown = results.isel(
        {dim: np.linspace(0, n - 1, min(n, MOST_CELLS)).round().astype(int) for dim, n in status.sizes.items()}
    )
    x, y = (edges(shown[dim]) for dim in status.dims)
    ax.pcolormesh(x, y, shown[name].values.T, **colour_bar(ax, results[name], spread), rasterized=True)

    failures = {code: count for code, count in count_statuses(status).items() if code}
    if failures:
        ax.pcolormesh(x, y, shown["status"].values.T, cmap=_STATUS_COLOURS, norm=NoNorm(), rasterized=True)
    for code, count in failures.items():
        if count < RARE * status.size:
            i, j = np.nonzero(status.values == code)
            ax.scatter(positions(across)[i], positions(up)[j], s=6, color=FAILURES[code][0], rasterized=True)
    legend = {in_words(code.name): Patch(facecolor=FAILURES[code][0], edgecolor="dimgrey") for code in failures}
    boundary = _draw_boundary(ax, shown, x, y)
    dress_axis(ax.xaxis, across)
    dress_axis(ax.yaxis, up)
    ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    return legend | boundary


def colour_bar(ax: Axes, measure: xr.DataArray, spread: Spread) -> dict[str, Any]:
    """Put a scale of colours beside the axes. Returns the arguments that colour a picture by it."""
    low, high, extend = spread.bulk()
    colours: dict[str, Any] = {"cmap": COLOUR_MAP, "norm": (LogNorm if spread.log else Normalize)(low, high)}
    if spread.values.size:
        bar = ax.figure.colorbar(ScalarMappable(**colours), ax=ax, label=caption(measure), extend=extend)
        if spread.log:
            plain_log_ticks(bar.ax.yaxis, low, high)
    return colours


def _draw_boundary(ax: Axes, results: xr.Dataset, x: NDArray[Any], y: NDArray[Any]) -> Legend:
    """Where the load is 1 if the results hold it, and else the edges between stable and unstable cells."""
    status = results["status"]
    unstable, stable = status.values == Status.UNSTABLE, np.isin(status.values, [Status.OK, Status.NOT_CONVERGED])
    if not (unstable.any() and stable.any()):
        return {}
    coords = [status[dim] for dim in status.dims]
    if "traffic_intensity" in results and all(map(is_numeric, coords)):
        ax.contour(*coords, results["traffic_intensity"].values.T, [1], colors="black", linewidths=1.2)
    else:
        beside = np.argwhere((unstable[:-1] & stable[1:]) | (stable[:-1] & unstable[1:]))
        above = np.argwhere((unstable[:, :-1] & stable[:, 1:]) | (stable[:, :-1] & unstable[:, 1:]))
        sides = [[(x[i + 1], y[j]), (x[i + 1], y[j + 1])] for i, j in beside]
        sides += [[(x[i], y[j + 1]), (x[i + 1], y[j + 1])] for i, j in above]
        ax.add_collection(LineCollection(sides, colors="black", linewidths=1.2, capstyle="round"))
    return {"stability boundary": Line2D([], [], color="black", linewidth=1.2)}
