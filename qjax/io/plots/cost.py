"""The cost around an optimum, with what is unstable or breaks a constraint shaded, and the path of the search."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from numpy.typing import NDArray

from qjax.core.solution import count_statuses
from qjax.core.status import Status
from qjax.io.plots.frames import INCHES, PANEL_INCHES, Legend, NewFigure, legend_below, titled_figure
from qjax.io.plots.heat import draw_heat_map
from qjax.io.plots.landscape import Landscape
from qjax.io.plots.scales import Spread, dress_axis, edges
from qjax.io.plots.style import COLOURS, FAILURES, in_words, label, plain

HATCHES = "//", "\\\\", "--", "||"
CONTOURS = 0.01, 0.04, 0.1, 0.2, 0.35, 0.55, 0.8  # the share of the picture that lies below each
SHORTEST_PATH = 0.02  # as a share of the picture: a shorter one is hidden by the mark of the optimum
HEADROOM = 3  # a line's picture reaches so many times as far above the least cost as the median lies

_VEIL = ListedColormap(["none", (1, 1, 1, 0.65)])
_PATH: dict[str, Any] = {"color": "black", "marker": "o", "markerfacecolor": "white", "markersize": 4, "linewidth": 1}


def views(landscape: Landscape) -> list[list[str]]:
    """The parameters of each picture: one or two share a picture, and more get a slice each."""
    paths = landscape.paths
    return [paths] if len(paths) <= 2 else [[path] for path in paths]


def plot_cost(landscape: Landscape, new: NewFigure, title: str | None = None) -> NDArray[Any]:
    """Draw on a new figure, and return the matplotlib axes of its panels."""
    count = len(views(landscape))
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    inches = (INCHES[0] + 0.6, INCHES[1] + 1) if count == 1 else (PANEL_INCHES[0] * columns, 1 + PANEL_INCHES[1] * rows)
    figure = titled_figure(new, inches, [plain(title or ""), verdict(landscape) * (count > 1)])
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    legend_below(figure, draw_cost(panels, landscape))
    return np.array(panels)


def draw_cost(panels: Sequence[Axes], landscape: Landscape) -> Legend:
    """Draw each of the `views` on its axes. Returns the legend."""
    legend: Legend = {}
    for ax, paths in zip(panels, views(landscape), strict=True):
        ground = landscape.over(paths)
        legend |= _draw_line(ax, ground) if len(paths) == 1 else _draw_plane(ax, ground)
        legend |= _draw_search(ax, landscape, ground)
        held = "the other parameters are held" * (len(paths) < len(landscape.centre))
        ax.set_title("\n".join(filter(None, [verdict(landscape) * (len(panels) == 1), held])), fontsize="medium")
    return legend


def verdict(landscape: Landscape) -> str:
    """The result in words."""
    optimum = landscape.optimum
    where = ", ".join(f"{in_words(path)} = {value:.5g}" for path, value in landscape.centre.items())
    if optimum.status == Status.OK:
        return textwrap.fill(f"least cost {float(optimum.cost):.6g} at {where}", 76)
    return textwrap.fill(f"no optimum: {plain(optimum.message)}", 76)


def _draw_line(ax: Axes, ground: xr.Dataset) -> Legend:
    along = ground[ground["cost"].dims[0]]
    whole = along.dtype.kind == "i"
    ax.plot(along, ground["cost"], color="black", marker="o" * whole, markersize=4, linestyle=":" if whole else "-")
    bounds, legend = edges(along), {}

    def shade(where: NDArray[Any], entry: str, **look: Any) -> None:
        for start, stop in np.flatnonzero(np.diff(where, prepend=False, append=False)).reshape(-1, 2):
            legend[entry] = ax.axvspan(bounds[start], bounds[stop], linewidth=0, zorder=0, **look)

    for code in filter(None, count_statuses(ground["status"])):
        shade(ground["status"].values == code, in_words(code.name), facecolor=FAILURES[code][0])
    for i, slack in enumerate(ground["slack"]):
        shade(_broken(slack), _breaks(slack), facecolor="none", alpha=0.6, **_hatching(i))

    dress_axis(ax.xaxis, along)
    if along.size > 1:
        ax.set_xlim(bounds[0], bounds[-1])
    ax.set_ylabel("cost")
    ax.grid(alpha=0.25)
    _fit_height(ax, ground)
    return legend


def _fit_height(ax: Axes, ground: xr.Dataset) -> None:
    """Let a cost that soars near saturation leave the frame, so that the basin can be seen."""
    spread = Spread.of(ground["cost"].values)
    if spread.flat:
        spread.dress(ax.yaxis)
        return
    allowed = ground["cost"].values[~_broken(ground["slack"]).any(axis=0) & np.isfinite(ground["cost"].values)]
    middle = max(np.median(spread.values), allowed.min() if allowed.size else -np.inf)
    top = spread.low + max(HEADROOM * (middle - spread.low), abs(spread.low) / 2)
    if spread.low > 0 and middle > 10 * spread.low:
        Spread(spread.values, spread.low, spread.high, log=True).dress(ax.yaxis)
    elif spread.low < top < spread.high:
        ax.set_ylim(spread.low - 0.08 * (top - spread.low), top)


def _draw_plane(ax: Axes, ground: xr.Dataset) -> Legend:
    spread = Spread.of(ground["cost"].values)
    legend = draw_heat_map(ax, ground.drop_dims("constraint"), "cost", spread)
    x, y = (ground[dim] for dim in ground["cost"].dims)
    smooth = x.dtype.kind == y.dtype.kind == "f"
    if smooth and not spread.flat:
        levels = np.unique(np.quantile(spread.values, CONTOURS))
        ax.contour(x, y, ground["cost"].T, levels, colors="white", linewidths=0.5, linestyles="solid", alpha=0.6)
    if (barred := _broken(ground["slack"]).any(axis=0)).any():
        ax.pcolormesh(edges(x), edges(y), barred.T, cmap=_VEIL, vmin=0, vmax=1, rasterized=True)
    for i, slack in enumerate(ground["slack"]):
        if not (broken := _broken(slack)).any():
            continue
        # A whole number stands for its cell, so there the region follows the cells' edges.
        *plane, height = (x, y, slack.values) if smooth else (*map(_both_edges, (x, y)), _doubled(0.5 - broken))
        look = _hatching(i)
        region = ax.contourf(*plane, height.T, [-np.inf, 0], colors="none", hatches=[look["hatch"]])
        region.set(edgecolor=look["edgecolor"], linewidth=1.2)
        legend[_breaks(slack)] = Patch(facecolor="white", **look)
    return legend


def _draw_search(ax: Axes, landscape: Landscape, ground: xr.Dataset) -> Legend:
    """The result, and the path to it if that lies in the picture."""
    optimum, paths = landscape.optimum, [str(dim) for dim in ground["cost"].dims]
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    inside = all(ground[path].min() <= landscape.centre[path] <= ground[path].max() for path in paths)
    if optimum.status != Status.OK:
        place = [landscape.centre[path] for path in paths]
        if len(paths) == 1:
            return {"nearest point": ax.axvline(place[0], color="black", linestyle="--")}
        cross: dict[str, Any] = {"color": "black", "markeredgecolor": "white", "markersize": 11, "zorder": 5}
        return {"nearest point": ax.plot(*place, "X", clip_on=not inside, **cross)[0]}

    legend: Legend = {}
    steps, end = optimum.path, landscape.centre | {"cost": float(optimum.cost)}
    shown = [*paths, "cost"][:2]
    line = np.array([steps.get(name, np.full(len(steps["cost"]), end[name])) for name in shown])
    travel = np.ptp((ax.transScale + ax.transLimits).transform(line.T), axis=0).max()
    if travel > SHORTEST_PATH and steps.keys() <= {*paths, "cost"}:
        (legend["steps of the search"],) = ax.plot(*line, linestyle="-" if len(paths) == 2 else "", **_PATH)
    star: dict[str, Any] = {"color": COLOURS[4], "markeredgecolor": "black", "markersize": 15, "zorder": 5}
    (legend["optimum"],) = ax.plot(*(end[name] for name in shown), "*", clip_on=not inside, **star)
    return legend


def _broken(slack: xr.DataArray) -> NDArray[np.bool_]:
    return slack.values < -1e-8  # as far as an optimum itself may miss


def _breaks(slack: xr.DataArray) -> str:
    return f"breaks {label(slack['constraint'].item())}"


def _hatching(i: int) -> dict[str, Any]:
    return {"hatch": HATCHES[i % len(HATCHES)], "edgecolor": (COLOURS[1], COLOURS[0], COLOURS[3])[i % 3]}


def _both_edges(coord: xr.DataArray) -> NDArray[Any]:
    return edges(coord).repeat(2)[1:-1]


def _doubled(cells: NDArray[Any]) -> NDArray[Any]:
    return cells.repeat(2, axis=0).repeat(2, axis=1)
