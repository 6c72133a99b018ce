"""What all plots share: colours, words, figures and legends."""

import math
import textwrap
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from qjax.core.names import ArgumentError
from qjax.core.status import Status

# Okabe and Ito's palette for colour-blind readers, its faint yellow last. Markers and dashes differ as well.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
MARKERS = "osD^vP*X"
DASHES = ("-", "--", "-.", ":")
COLOUR_MAP = "viridis"

# How a point with no answer looks: its colour in a heat map, and its marker.
FAILURES = {
    Status.UNSTABLE: ("#D9D9D9", "x"),
    Status.INVALID: ("#CC79A7", "|"),
    Status.NOT_CONVERGED: ("#D55E00", "d"),
    Status.INFEASIBLE: ("#8C8C8C", "+"),
    Status.PENDING: ("#F7F0E0", "."),
}

LEVELS = "at_least", "at_most"  # the dimensions of a trade-off

_IN_FULL = {"prob": "probability", "var": "variance"}

Legend = dict[str, Artist]  # what each entry says, and the artist that it shows
Panels = NDArray[np.object_]  # of matplotlib axes
NewFigure = Callable[..., Figure]  # `Figure` itself for a file, or pyplot's `figure` to be shown

INCHES = 6.4, 4.4  # of a figure with one picture
PANEL_INCHES = 4.8, 3.7
TITLE_WIDTH = 52  # characters that fit over a panel
LONGEST_LABEL = 40  # characters; more would crowd the picture out
KEY_INCHES, LETTER_INCHES = 0.45, 0.064  # of a legend's sample with its gaps, and of each letter beside it
AXIS_INCHES = 0.9  # that the ticks and the name of an axis take


def plain(text: object) -> str:
    """Text that matplotlib shows as it stands, and never reads as mathematics."""
    return str(text).replace("$", r"\$")


def in_words(name: object) -> str:
    """`join_prob` as "join probability". A single letter keeps its case, since N may not be n."""
    words = (word.lower() if len(word) > 1 else word for word in str(name).replace(".", "_").split("_"))
    return plain(" ".join(_IN_FULL.get(word, word) for word in words))


def caption(array: xr.DataArray) -> str:
    """What an axis that shows `array` is called."""
    return array.attrs.get("caption") or label(array.attrs.get("heading", "")) or in_words(array.name)


def meaning(measure: xr.DataArray) -> str:
    """The title of a panel that shows `measure`."""
    words = measure.attrs.get("long_name", "").replace(str(measure.name), in_words(measure.name))
    return textwrap.fill(plain(words) or caption(measure), TITLE_WIDTH)


def label(value: object) -> str:
    """One value of an axis."""
    text = f"{value:.6g}" if isinstance(value, float | np.floating) else " ".join(str(value).split())
    return plain(text if len(text) <= LONGEST_LABEL else text[: LONGEST_LABEL - 1] + "…")


def setting(coord: xr.DataArray) -> str:
    """A coordinate that has one value, as "join probability = 0.8"."""
    return f"{caption(coord)}{' ' if coord.name in LEVELS else ' = '}{label(coord.values[()])}"


def shown_figure(*, figsize: tuple[float, float], layout: str) -> Figure:
    """A figure that pyplot knows, so that a notebook or `plt.show()` displays it."""
    from matplotlib import pyplot  # it chooses a backend, which writing a file does not need

    return pyplot.figure(figsize=figsize, layout=layout)


def axes_or_new(ax: object, inches: tuple[float, float] = INCHES) -> Axes:
    """The user's axes, or those of a new figure."""
    if ax is None:
        return shown_figure(figsize=inches, layout="constrained").subplots()
    if not isinstance(ax, Axes):
        raise ArgumentError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
    return ax


def columns_for(panels: int) -> int:
    """A few panels go in one row, and more nearly in a square."""
    return panels if panels <= 3 else math.ceil(math.sqrt(panels))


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
        slanted = any(tick.get_rotation() for tick in ticks)
        lines = 7.5 if slanted else 4 if ticks else 2  # of text, to clear the ticks and the name of the axis
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": lines}
    fitting = max(1, int(inches / (KEY_INCHES + LETTER_INCHES * max(map(len, legend)))))
    across = math.ceil(len(legend) / math.ceil(len(legend) / fitting))
    look: dict[str, Any] = {"frameon": False, "fontsize": 9, "columnspacing": 1.2, "handletextpad": 0.5}
    owner.legend(list(legend.values()), list(legend), ncols=across, **look, **place)
