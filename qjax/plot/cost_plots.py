"""The cost around an optimum, with what is unstable or breaks a constraint shaded, and the path of the search."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from qjax.backend.shapes import Flags, Floats
from qjax.core.solution import count_statuses
from qjax.core.status import Status
from qjax.plot.landscape import Landscape
from qjax.plot.lines_and_maps import draw_heat_map
from qjax.plot.scales import ValueScale, dress_axis, edges
from qjax.plot.style import (
    COLOURS,
    FAILURES,
    INCHES,
    PANEL_INCHES,
    Legend,
    NewFigure,
    Panels,
    columns_for,
    in_words,
    label,
    legend_below,
    plain,
    titled_figure,
)

HATCHES = "//", "\\\\", "--", "||"
CONTOURS = 0.01, 0.04, 0.1, 0.2, 0.35, 0.55, 0.8  # the share of the picture that lies below each
SHORTEST_PATH = 0.02  # as a share of the picture: a shorter one is hidden by the mark of the optimum
VERDICT_WIDTH = 76  # characters that fit over a figure
HEADROOM = 3  # a line's picture reaches so many times as far above the least cost as the median lies

_VEIL = ListedColormap(["none", (1, 1, 1, 0.65)])
_PATH: dict[str, Any] = {"color": "black", "marker": "o", "markerfacecolor": "white", "markersize": 4, "linewidth": 1}


def panel_parameters(landscape: Landscape) -> list[list[str]]:
    """The parameters of each picture: one or two share a picture, and more get a slice each."""
    paths = landscape.paths
    return [paths] if len(paths) <= 2 else [[path] for path in paths]


def plot_cost(landscape: Landscape, new: NewFigure = Figure, title: str | None = None) -> Panels:
    """Draw on a new figure, and return the matplotlib axes of its panels."""
    count = len(panel_parameters(landscape))
    columns = columns_for(count)
    rows = math.ceil(count / columns)
    inches = (INCHES[0] + 0.6, INCHES[1] + 1) if count == 1 else (PANEL_INCHES[0] * columns, 1 + PANEL_INCHES[1] * rows)
    figure = titled_figure(new, inches, [plain(title or ""), verdict(landscape) if count > 1 else ""])
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    legend_below(figure, draw_cost(panels, landscape))
    return np.array(panels)


def draw_cost(panels: Sequence[Axes], landscape: Landscape) -> Legend:
    """Draw each picture on its axes. Returns the legend."""
    legend: Legend = {}
    for ax, paths in zip(panels, panel_parameters(landscape), strict=True):
        costs = landscape.over(paths)
        legend |= _draw_line(ax, costs) if len(paths) == 1 else _draw_plane(ax, costs)
        legend |= _draw_search(ax, landscape, costs)
        title = [verdict(landscape)] if len(panels) == 1 else []
        if len(paths) < len(landscape.centre):
            title.append("the other parameters are held")
        ax.set_title("\n".join(title), fontsize="medium")
    return legend


def verdict(landscape: Landscape) -> str:
    """The result in words."""
    optimum = landscape.optimum
    where = ", ".join(f"{in_words(path)} = {value:.5g}" for path, value in landscape.centre.items())
    if optimum.status == Status.OK:
        return textwrap.fill(f"least cost {float(optimum.cost):.6g} at {where}", VERDICT_WIDTH)
    return textwrap.fill(f"no optimum: {plain(optimum.message)}", VERDICT_WIDTH)


def _draw_line(ax: Axes, costs: xr.Dataset) -> Legend:
    along = costs[costs["cost"].dims[0]]
    whole = along.dtype.kind == "i"
    ax.plot(
        along, costs["cost"], color="black", marker="o" if whole else "", markersize=4, linestyle=":" if whole else "-"
    )
    bounds = edges(along)
    legend: Legend = {}

    def shade(where: Flags, entry: str, **look: Any) -> None:
        for start, stop in np.flatnonzero(np.diff(where, prepend=False, append=False)).reshape(-1, 2):
            legend[entry] = ax.axvspan(bounds[start], bounds[stop], linewidth=0, zorder=0, **look)

    for code in filter(None, count_statuses(costs["status"])):
        shade(costs["status"].values == code, in_words(code.name), facecolor=FAILURES[code][0])
    for i, slack in enumerate(costs["slack"]):
        shade(_broken(slack), _breaks(slack), facecolor="none", alpha=0.6, **_hatching(i))

    dress_axis(ax.xaxis, along)
    if along.size > 1:
        ax.set_xlim(bounds[0], bounds[-1])
    ax.set_ylabel("cost")
    ax.grid(alpha=0.25)
    _fit_height(ax, costs)
    return legend


def _fit_height(ax: Axes, costs: xr.Dataset) -> None:
    """Let a cost that soars near saturation leave the frame, so that the basin can be seen."""
    scale = ValueScale.of(costs["cost"].values)
    if scale.flat:
        scale.dress(ax.yaxis)
        return
    allowed = costs["cost"].values[~_broken(costs["slack"]).any(axis=0) & np.isfinite(costs["cost"].values)]
    middle = float(max(np.median(scale.values), allowed.min() if allowed.size else -np.inf))
    top = scale.low + max(HEADROOM * (middle - scale.low), abs(scale.low) / 2)
    if scale.low > 0 and middle > 10 * scale.low:
        ValueScale(scale.values, scale.low, scale.high, log=True).dress(ax.yaxis)
    elif scale.low < top < scale.high:
        ax.set_ylim(scale.low - 0.08 * (top - scale.low), top)


def _draw_plane(ax: Axes, costs: xr.Dataset) -> Legend:
    scale = ValueScale.of(costs["cost"].values)
    legend = draw_heat_map(ax, costs.drop_dims("constraint"), "cost", scale)
    x, y = (costs[dim] for dim in costs["cost"].dims)
    smooth = x.dtype.kind == y.dtype.kind == "f"
    if smooth and not scale.flat:
        levels = np.unique(np.quantile(scale.values, CONTOURS))
        ax.contour(x, y, costs["cost"].T, levels, colors="white", linewidths=0.5, linestyles="solid", alpha=0.6)
    if (barred := _broken(costs["slack"]).any(axis=0)).any():
        ax.pcolormesh(edges(x), edges(y), barred.T, cmap=_VEIL, vmin=0, vmax=1, rasterized=True)
    for i, slack in enumerate(costs["slack"]):
        if not (broken := _broken(slack)).any():
            continue
        # A whole number stands for its cell, so there the region follows the cells' edges.
        *plane, height = (x, y, slack.values) if smooth else (*map(_both_edges, (x, y)), _doubled(0.5 - broken))
        look = _hatching(i)
        region = ax.contourf(*plane, height.T, [-np.inf, 0], colors="none", hatches=[look["hatch"]])
        region.set(edgecolor=look["edgecolor"], linewidth=1.2)
        legend[_breaks(slack)] = Patch(facecolor="white", **look)
    return legend


def _draw_search(ax: Axes, landscape: Landscape, costs: xr.Dataset) -> Legend:
    """The result, and the path to it if that lies in the picture."""
    optimum, paths = landscape.optimum, [str(dim) for dim in costs["cost"].dims]
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    inside = all(costs[path].min() <= landscape.centre[path] <= costs[path].max() for path in paths)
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


def _broken(slack: xr.DataArray) -> Flags:
    return slack.values < -1e-8  # as far as an optimum itself may miss


def _breaks(slack: xr.DataArray) -> str:
    return f"breaks {label(slack['constraint'].item())}"


def _hatching(i: int) -> dict[str, Any]:
    return {"hatch": HATCHES[i % len(HATCHES)], "edgecolor": (COLOURS[1], COLOURS[0], COLOURS[3])[i % 3]}


def _both_edges(coord: xr.DataArray) -> Floats:
    return edges(coord).repeat(2)[1:-1]


def _doubled(cells: Floats) -> Floats:
    return cells.repeat(2, axis=0).repeat(2, axis=1)
