"""A measure as a heat map over two axes, with the points that have no answer marked."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, NoNorm, Normalize
from matplotlib.patches import Patch
from numpy.typing import NDArray

from qjax.core.solution import count_statuses
from qjax.core.status import Status
from qjax.io.plots.scales import Spread, dress_axis, is_logarithmic, plain_log_ticks, positions
from qjax.io.plots.style import COLOUR_MAP, FAILURES, in_words

MOST_CELLS = 500  # along a side: about one a pixel
RARE = 1e-3  # a failure at a smaller share of the points gets dots, since its cells may be too small to see

_STATUS_COLOURS = ListedColormap([FAILURES[code][0] if code else "none" for code in Status])


def draw_heat_map(ax: Axes, measure: xr.DataArray, status: xr.DataArray, spread: Spread) -> dict[str, Artist]:
    """Draw the first dimension across and the second up. Returns the legend."""
    across, up = (measure[dim] for dim in measure.dims)
    shown = {dim: np.linspace(0, n - 1, min(n, MOST_CELLS)).round().astype(int) for dim, n in measure.sizes.items()}
    edges = [_edges(positions(coord)[shown[coord.name]], is_logarithmic(coord)) for coord in (across, up)]
    low, high, extend = spread.bulk()
    norm = (LogNorm if spread.log else Normalize)(low, high)
    mesh = ax.pcolormesh(*edges, measure[shown].values.T, cmap=COLOUR_MAP, norm=norm, rasterized=True)
    bar = ax.figure.colorbar(mesh, ax=ax, label=in_words(measure.name), extend=extend)
    if spread.log:
        plain_log_ticks(bar.ax.yaxis, low, high)

    failures = {code: count for code, count in count_statuses(status).items() if code}
    if failures:
        ax.pcolormesh(*edges, status[shown].values.T, cmap=_STATUS_COLOURS, norm=NoNorm(), rasterized=True)
    for code, count in failures.items():
        if count < RARE * status.size:
            i, j = np.nonzero(status.values == code)
            ax.scatter(positions(across)[i], positions(up)[j], s=6, color=FAILURES[code][0], rasterized=True)
    dress_axis(ax.xaxis, across)
    dress_axis(ax.yaxis, up)
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    return {in_words(code.name): Patch(facecolor=FAILURES[code][0], edgecolor="dimgrey") for code in failures}


def _edges(centres: NDArray[Any], log: bool) -> NDArray[Any]:
    """The bounds of the cells: halfway between their centres, on the scale of the axis."""
    if log:
        return np.exp(_edges(np.log(centres), log=False))
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[:-1] + padded[1:]) / 2
