"""The figure for a sweep: which kind of plot, and a panel of it for each measure."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from numpy.typing import NDArray

from qjax.io.columns import measure_names
from qjax.io.plots.bars import draw_bars
from qjax.io.plots.heat import draw_heat_map
from qjax.io.plots.lines import draw_lines
from qjax.io.plots.scales import Spread, is_numeric
from qjax.io.plots.style import COLOURS, in_words, label, meaning

MOST_CURVES = len(COLOURS)
MOST_SLICES = 4
PANEL_INCHES = 4.8, 3.7


def plot_sweep(results: xr.Dataset) -> NDArray[Any]:
    """Draw a sweep over a grid on a new figure, and return the matplotlib axes of its panels.

    The two longest axes of the grid are drawn: as curves if one is short, else as a heat map. Any others are cut into
    a few slices, a column of panels each. A single point is drawn as bars.
    """
    results = _tidied(results)
    measures = measure_names(results)
    if not results["status"].ndim:
        figure = _figure(results, 7, 1.6 + 0.3 * len(measures))
        draw_bars(ax := figure.subplots(), results)
        return np.array([ax])

    by_length = sorted(results["status"].dims, key=lambda dim: (is_numeric(results[dim]), results.sizes[dim]))
    drawn, sliced = by_length[:-3:-1], by_length[:-2]
    as_lines = len(drawn) == 1 or results.sizes[drawn[1]] <= MOST_CURVES
    draw = draw_lines if as_lines else draw_heat_map
    results = results.transpose(*(drawn if as_lines else [d for d in results["status"].dims if d in drawn]), ...)
    slices, note = _slices(results, sliced)

    count = len(measures) * len(slices)
    columns = len(slices) if sliced else count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    figure = _figure(results, max(6.4, PANEL_INCHES[0] * columns), 0.8 + PANEL_INCHES[1] * rows, note)
    legend: dict[str, Artist] = {}
    panels: list[Any] = []
    for name in measures:
        spread = Spread.of(np.stack([part[name].values for part in slices]))
        for i, part in enumerate(slices):
            ax = figure.add_subplot(rows, columns, len(panels) + 1, sharey=panels[-1] if i and as_lines else None)
            ax.set_title("\n".join([meaning(part[name]), *_settings(part, sliced)]), fontsize="medium")
            legend |= draw(ax, part[name], part["status"], spread)
            panels.append(ax)
    if legend:
        across = max(1, int(figure.get_figwidth() / (0.7 + 0.075 * max(map(len, legend)))))
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=across, frameon=False)
    return np.array(panels)


def _tidied(results: xr.Dataset) -> xr.Dataset:
    """Without gradients, with each numeric axis finite and rising, and with axes of one value made constants."""
    results = results.drop_dims("wrt", errors="ignore")
    for dim in results["status"].dims:
        if is_numeric(results[dim]):
            values, order = np.unique(results[dim].values, return_index=True)
            order = order[np.isfinite(values)] if np.isfinite(values).any() else order[:1]
            if not np.array_equal(order, np.arange(results.sizes[dim])):
                results = results.isel({dim: order})
    return results.squeeze()


def _slices(results: xr.Dataset, dims: list[Hashable]) -> tuple[list[xr.Dataset], str]:
    """A few slices, evenly spaced from the first to the last, and a note if that is not all of them."""
    shape = [results.sizes[dim] for dim in dims]
    total = math.prod(shape)
    chosen = np.linspace(0, total - 1, min(total, MOST_SLICES)).round().astype(int)
    slices = [results.isel(dict(zip(dims, np.unravel_index(i, shape), strict=True))) for i in chosen]
    return slices, f"{len(chosen)} of {total:,} slices" if len(chosen) < total else ""


def _settings(results: xr.Dataset, names: list[Hashable]) -> list[str]:
    return [f"{in_words(name)} = {label(results[name].item())}" for name in names]


def _figure(results: xr.Dataset, width: float, height: float, note: str = "") -> Figure:
    constants = _settings(results, [name for name, coord in results.coords.items() if not coord.ndim])
    lines = results.attrs.get("title", results.attrs.get("model")), ", ".join(constants), note
    figure = Figure(figsize=(width, height), layout="constrained")
    figure.suptitle("\n".join(filter(None, lines)).replace("$", r"\$"), wrap=True)
    return figure
