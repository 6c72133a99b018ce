"""Figures, axes and legends: what a picture is drawn in."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qjax.core.names import ArgumentError

Legend = dict[str, Any]  # what each entry says, and the artist that it shows
NewFigure = Callable[..., Figure]  # `Figure` itself for a file, or pyplot's `figure` to be shown

INCHES = 6.4, 4.4  # of a figure with one picture
PANEL_INCHES = 4.8, 3.7
AXIS_INCHES = 0.9  # that the ticks and the name of an axis take


def shown_figure(**options: Any) -> Figure:
    """A figure that pyplot knows, so that a notebook or `plt.show()` displays it."""
    from matplotlib import pyplot  # it chooses a backend, which writing a file does not need

    return pyplot.figure(**options)


def axes_or_new(ax: Any, inches: tuple[float, float] = INCHES) -> Axes:
    """The user's axes, or those of a new figure."""
    if ax is None:
        return shown_figure(figsize=inches, layout="constrained").subplots()
    if not isinstance(ax, Axes):
        raise ArgumentError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
    return ax


def titled_figure(new: NewFigure, inches: tuple[float, float], lines: Iterable[str]) -> Figure:
    figure = new(figsize=inches, layout="constrained")
    figure.suptitle("\n".join(filter(None, lines)), wrap=True)
    return figure


def legend_below(owner: Axes | Figure, legend: Legend) -> None:
    """Put a legend where it hides nothing, in as many columns as fit."""
    if not legend:
        return
    inches = owner.bbox.width / owner.figure.dpi
    place: dict[str, Any] = {"loc": "outside lower center"}
    if isinstance(owner, Axes):
        if (cell := owner.get_subplotspec()) is not None:  # the layout has not yet given the axes their width
            share = len(cell.colspan) / cell.get_gridspec().ncols
            inches = share * owner.figure.bbox.width / owner.figure.dpi - AXIS_INCHES
        ticks = owner.get_xticklabels()
        lines = 7.5 if any(tick.get_rotation() for tick in ticks) else 4 if ticks else 2
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": lines}
    fitting = max(1, int(inches / (0.45 + 0.064 * max(map(len, legend)))))
    across = math.ceil(len(legend) / math.ceil(len(legend) / fitting))
    look: dict[str, Any] = {"frameon": False, "fontsize": 9, "columnspacing": 1.2, "handletextpad": 0.5}
    owner.legend(list(legend.values()), list(legend), ncols=across, **look, **place)
