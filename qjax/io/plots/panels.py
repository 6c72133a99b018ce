"""The figure for a sweep: which kind of plot, and a panel of it for each quantity."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import NDArray

from qjax.io.plots import thinned
from qjax.io.plots.bars import draw_point
from qjax.io.plots.frames import INCHES, PANEL_INCHES, Legend, NewFigure, legend_below, titled_figure
from qjax.io.plots.heat import draw_heat_map
from qjax.io.plots.lines import MOST_CURVES, draw_lines
from qjax.io.plots.quantities import by_length, constants, quantities, tidied
from qjax.io.plots.rows import (
    MOST_SCENARIOS,
    draw_dot_map,
    draw_dots,
    draw_scenarios,
    fill_a_plane,
    scenario_names,
    varying,
)
from qjax.io.plots.scales import Spread, is_numeric
from qjax.io.plots.style import meaning, plain, setting

MOST_QUANTITIES = 20
MOST_SLICES = 4
MOST_COLUMNS = 6  # that dots are drawn against


def plot_sweep(results: xr.Dataset, new: NewFigure = Figure) -> NDArray[Any]:
    """Draw a sweep on a new figure, and return the matplotlib axes of its panels."""
    results = tidied(results)
    if not (names := quantities(results)):
        raise ValueError("the Dataset holds no measure to draw")
    if not results["status"].ndim:
        figure = _figure(new, results, (7, 1.6 + 0.3 * len(names)))
        draw_point(ax := figure.subplots(), results, names)
        return np.array([ax])
    shown = names[:MOST_QUANTITIES]
    notes = [_share(len(shown), len(names), "quantities")]
    if results["status"].dims != ("point",):
        return _plot_grid(new, results, shown, notes)
    if results.sizes["point"] <= MOST_SCENARIOS:
        return _plot_scenarios(new, results, shown, notes)
    return _plot_dots(new, thinned(results), shown, notes)


def _plot_grid(new: NewFigure, results: xr.Dataset, names: list[str], notes: list[str]) -> NDArray[Any]:
    """The two longest axes as curves if one is short, else as a heat map. Any others are cut into a few slices."""
    dims = by_length(results)
    drawn, sliced = dims[:2], dims[:1:-1]
    as_lines = len(drawn) == 1 or results.sizes[drawn[1]] <= MOST_CURVES
    draw = draw_lines if as_lines else draw_heat_map
    results = results.transpose(*(drawn if as_lines else [d for d in results["status"].dims if d in drawn]), ...)
    slices, note = _slices(results, sliced)

    rows, columns = _layout(len(names), len(slices))
    figure = _figure(new, results, _inches(rows, columns), *notes, note)
    legend: Legend = {}
    panels: list[Any] = []
    for name in names:
        spread = Spread.of(np.stack([part[name].values for part in slices]))
        for i, part in enumerate(slices):
            ax = figure.add_subplot(rows, columns, len(panels) + 1, sharey=panels[-1] if i and as_lines else None)
            ax.set_title("\n".join([meaning(part[name]), *(setting(part[dim]) for dim in sliced)]), fontsize="medium")
            legend |= draw(ax, part, name, spread)
            panels.append(ax)
    legend_below(figure, legend)
    return np.array(panels)


def _plot_scenarios(new: NewFigure, results: xr.Dataset, names: list[str], notes: list[str]) -> NDArray[Any]:
    rows, columns = _layout(len(names))
    scenarios = scenario_names(results)
    inches = 0.08 * max(map(len, scenarios)) + PANEL_INCHES[0] * columns, 0.8 + rows * (1.3 + 0.26 * len(scenarios))
    figure = _figure(new, results, inches, *notes)
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(len(names))]
    for i, (ax, name) in enumerate(zip(panels, names, strict=True)):
        ax.set_title(meaning(results[name]), fontsize="medium")
        draw_scenarios(ax, results, name)
        ax.tick_params(labelleft=i % columns == 0)
    return np.array(panels)


def _plot_dots(new: NewFigure, results: xr.Dataset, names: list[str], notes: list[str]) -> NDArray[Any]:
    """A map if two columns vary independently, and else a panel against each."""
    varied = [column for column in varying(results) if is_numeric(column)]
    shown = varied[:MOST_COLUMNS] or [results["point"] if is_numeric(results["point"]) else _numbered(results)]
    as_map = fill_a_plane(shown)
    rows, columns = _layout(len(names), 1 if as_map else len(shown))
    notes = [*notes, _share(len(shown), len(varied), "columns")]
    figure = _figure(new, results, _inches(rows, columns), *notes)
    legend: Legend = {}
    panels: list[Any] = []
    for name in names:
        spread = Spread.of(results[name].values)
        for column in shown[:1] if as_map else shown:
            panels.append(ax := figure.add_subplot(rows, columns, len(panels) + 1))
            ax.set_title(meaning(results[name]), fontsize="medium")
            if as_map:
                legend |= draw_dot_map(ax, results, name, spread, *shown)
            else:
                legend |= draw_dots(ax, results, name, spread, column)
    legend_below(figure, legend)
    return np.array(panels)


def _numbered(results: xr.Dataset) -> xr.DataArray:
    return xr.DataArray(np.arange(results.sizes["point"]), name="point")


def _slices(results: xr.Dataset, dims: list[Hashable]) -> tuple[list[xr.Dataset], str]:
    """A few slices, evenly spaced from the first to the last, and a note if that is not all of them."""
    shape = [results.sizes[dim] for dim in dims]
    total = math.prod(shape)
    chosen = np.linspace(0, total - 1, min(total, MOST_SLICES)).round().astype(int)
    slices = [results.isel(dict(zip(dims, np.unravel_index(i, shape), strict=True))) for i in chosen]
    return slices, _share(len(chosen), total, "slices")


def _share(shown: int, total: int, things: str) -> str:
    return f"{shown:,} of {total:,} {things}" if shown < total else ""


def _layout(quantities: int, each: int = 1) -> tuple[int, int]:
    """Rows and columns: a row for each quantity if it has several panels, and else nearly a square."""
    columns = each if each > 1 else quantities if quantities <= 3 else math.ceil(math.sqrt(quantities))
    return math.ceil(quantities * each / columns), columns


def _inches(rows: int, columns: int) -> tuple[float, float]:
    return max(INCHES[0], PANEL_INCHES[0] * columns), 0.8 + PANEL_INCHES[1] * rows


def _figure(new: NewFigure, results: xr.Dataset, inches: tuple[float, float], *notes: str) -> Figure:
    title = plain(results.attrs.get("title") or results.attrs.get("model", ""))
    rows = _share(results.sizes.get("point", 1), results.attrs.get("thinned_from", 0), "points, taken at random")
    return titled_figure(new, inches, [title, constants(results), "; ".join(filter(None, [*notes, rows]))])
