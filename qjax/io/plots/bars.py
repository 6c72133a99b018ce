"""The measures of a single point, as bars."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from qjax.core.status import Status
from qjax.io.columns import measure_names
from qjax.io.plots.style import COLOURS, in_words


def draw_bars(ax: Axes, point: xr.Dataset) -> None:
    """A bar for each measure, with its value. If there is no answer, the title says why."""
    values = {in_words(name): point[name].item() for name in measure_names(point)}
    bars = ax.barh(list(values), np.nan_to_num(list(values.values())), color=COLOURS[0])
    ax.bar_label(bars, [f"{value:.6g}" if np.isfinite(value) else "no answer" for value in values.values()], padding=3)
    ax.invert_yaxis()
    ax.margins(x=0.2)
    ax.set_xlim(left=0)
    ax.set_xlabel("value, each in its own units")
    if status := Status(point["status"].item()):
        ax.set_title(f"{in_words(status.name)}: {status.explanation}", fontsize="medium", wrap=True)
