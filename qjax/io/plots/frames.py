"""Figures, axes and legends: what a picture is drawn in."""

from collections.abc import Callable, Iterable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qjax.core.names import ArgumentError

Legend = dict[str, Any]  # what each entry says, and the artist that it shows
NewFigure = Callable[..., Figure]  # `Figure` itself for a file, or pyplot's `figure` to be shown

INCHES = 6.4, 4.4  # of a figure with one picture
PANEL_INCHES = 4.8, 3.7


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
    across = min(len(legend), max(1, int(inches / (0.7 + 0.075 * max(map(len, legend))))))
    place: dict[str, Any] = {"loc": "outside lower center"}
    if isinstance(owner, Axes):
        slanted = any(tick.get_rotation() for tick in owner.get_xticklabels())
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 7 if slanted else 3.6}
    owner.legend(list(legend.values()), list(legend), ncols=across, frameon=False, **place)
