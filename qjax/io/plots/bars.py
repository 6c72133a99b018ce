"""Labelled bars: the measures of a single point, or one measure in a few scenarios."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from qjax.core.status import Status
from qjax.io.plots.style import COLOURS, caption, in_words, meaning


def draw_bars(
    ax: Axes, names: Sequence[str], values: ArrayLike, texts: Sequence[str], colour: str | list[str] = COLOURS[0]
) -> None:
    """A bar for each name, the first on top, with a text at its end."""
    lengths = np.nan_to_num(values, posinf=0, neginf=0)
    ax.bar_label(ax.barh(np.arange(len(names)), lengths, color=colour), texts, padding=3)
    ax.set_yticks(np.arange(len(names)), names)
    ax.set_ylim(len(names) - 0.4, -0.6)
    low, high = min(lengths.min(), 0), max(lengths.max(), 0)
    room = 0.25 * (high - low) or 1
    ax.set_xlim(low - room * (low < 0), high + room)


def draw_point(ax: Axes, point: xr.Dataset, names: Sequence[str]) -> None:
    """A bar for each quantity. If there is no answer, the title says why."""
    values = [point[name].item() for name in names]
    words = [meaning(point[name]) if "/" in name else caption(point[name]) for name in names]
    draw_bars(ax, words, values, [f"{value:.6g}" if np.isfinite(value) else "no answer" for value in values])
    ax.set_xlabel("value, each in its own units")
    if status := Status(point["status"].item()):
        ax.set_title(f"{in_words(status.name)}: {status.explanation}", fontsize="medium", wrap=True)
