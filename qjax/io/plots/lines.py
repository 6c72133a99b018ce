"""A measure as curves along one axis, one for each value of a second."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import offset_copy

from qjax.core.solution import count_statuses
from qjax.io.plots.frames import Legend
from qjax.io.plots.scales import Spread, dress_axis, is_numeric, positions
from qjax.io.plots.style import COLOURS, DASHES, FAILURES, MARKERS, caption, in_words, setting

MOST_CURVES = len(COLOURS)
MOST_MARKERS = 30  # along one curve, or one row of failures
ROW_HEIGHT = 6  # of a row of failures, in points


def draw_lines(ax: Axes, results: xr.Dataset, name: str, spread: Spread) -> Legend:
    """Draw along the first dimension. Points with no answer are marked above the frame. Returns the legend."""
    measure, status = results[name], results["status"]
    along, *others = (measure[dim] for dim in measure.dims)
    x = positions(along)
    entries = [setting(value) for other in others for value in other] or [""]
    curves, codes = (array.values.reshape(len(x), -1).T for array in (measure, status))
    legend: Legend = {}
    for i, (entry, y) in enumerate(zip(entries, curves, strict=True)):
        drawn = np.pad(np.isfinite(y), 1)
        marked = ~(drawn[:-2] | drawn[2:]) | (len(x) <= MOST_MARKERS) | (not is_numeric(along))
        dashes = DASHES[i % len(DASHES)] if is_numeric(along) else ""
        marker = MARKERS[i] if (marked & drawn[1:-1]).any() else ""
        (line,) = ax.plot(x, y, color=COLOURS[i], linestyle=dashes, marker=marker, markevery=marked, markersize=4)
        line.set_label(entry)
        legend |= {entry: line} if entry else {}

    failing = [i for i, row in enumerate(codes) if row.any()]
    for row, i in enumerate(failing, start=1):
        above = offset_copy(ax.get_xaxis_transform(), ax.figure, y=ROW_HEIGHT * row, units="points")  # type: ignore[arg-type]
        for code in filter(None, count_statuses(codes[i])):
            where = np.flatnonzero(codes[i] == code)
            where = where[np.unique((where - where[0]) // math.ceil(len(x) / MOST_MARKERS), return_index=True)[1]]
            look: dict[str, Any] = {"marker": FAILURES[code][1], "linestyle": "", "markersize": 4}
            ax.plot(x[where], np.ones(len(where)), transform=above, clip_on=False, color=COLOURS[i], **look)
            legend[in_words(code.name)] = Line2D([], [], color="dimgrey", **look)
    ax.set_title(ax.get_title(), fontsize="medium", pad=8 + ROW_HEIGHT * len(failing))

    ax.update_datalim([(x[0], 1), (x[-1], 1)], updatey=False)  # the curves may stop short of the ends
    dress_axis(ax.xaxis, along)
    if not is_numeric(along):
        ax.set_xlim(-0.5, len(x) - 0.5)
    spread.dress(ax.yaxis)
    ax.set_ylabel(caption(measure))
    ax.grid(alpha=0.25)
    return legend
