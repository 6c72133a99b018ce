"""A fitted law against its samples: the tail, and for arrivals the correlation between gaps."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qjax.core.distributions.arrivals import MAP
from qjax.core.names import ArgumentError
from qjax.fitting.fit import Fit, autocorrelation, fitted_chain
from qjax.plot.style import COLOURS, PANEL_INCHES, NewFigure, Panels, axes_or_new, legend_below, shown_figure

MOST_DOTS = 150  # of the samples, spaced evenly along each axis; the longest times are all drawn
MOST_LAGS = 50
WIDEST = 1e4  # the longest time over the shortest that is shown, unless the median is shorter still
HEAVY = 30  # the longest time over the median, from which time gets a logarithmic scale too


def fit(fitted: Fit, *, ax: Axes | Sequence[Axes] | Panels | None = None) -> Panels:
    """A fit against its samples: the share of times that exceed each value, and for arrivals the gaps' autocorrelation.

    Args:
        fitted: what `qjax.fit_time` or `qjax.fit_arrivals` returns.
        ax: where to draw: one axes for a time, and two for arrivals. They are returned as an array.

    >>> import qjax
    >>> [ax.get_xlabel() for ax in qjax.plot.fit(qjax.fit_arrivals([0.1, 0.2, 0.1, 1.6], phases=1))]
    ['gap', 'lag']
    """
    if not isinstance(fitted, Fit):
        raise ArgumentError(f"give what qjax.fit_time or qjax.fit_arrivals returns, not a {type(fitted).__name__}")
    if ax is None:
        return plot_fits([fitted], shown_figure)
    panels = np.array([axes_or_new(one) for one in np.asarray(ax, object).ravel()])
    if len(panels) != _count_panels(fitted):
        raise ValueError(f"this picture needs {_count_panels(fitted)} axes, not {len(panels)}")
    _draw(list(panels), fitted)
    panels[0].legend(frameon=False)
    return panels


def _count_panels(fitted: Fit) -> int:
    return 1 + isinstance(fitted.law, MAP)


def plot_fits(fits: Sequence[Fit], new: NewFigure = Figure) -> Panels:
    """Draw side by side on a new figure, and return the matplotlib axes of its panels."""
    counts = list(map(_count_panels, fits))
    figure = new(figsize=(sum(counts) * PANEL_INCHES[0], PANEL_INCHES[1]), layout="constrained")
    panels = figure.subplots(1, sum(counts), squeeze=False)[0]
    for fitted, own in zip(fits, np.split(panels, np.cumsum(counts)), strict=False):
        _draw(list(own), fitted)
    legend_below(figure, {line.get_label(): line for line in panels[0].lines})
    return panels


def _draw(panels: list[Axes], fitted: Fit) -> None:
    _draw_tail(panels[0], fitted)
    if len(panels) > 1:
        _draw_correlation(panels[1], fitted)


def _draw_tail(ax: Axes, fitted: Fit) -> None:
    """The kth longest of n times is drawn at the share (k − ½) / n."""
    times, what = np.sort(fitted.samples)[::-1], "gap" if isinstance(fitted.law, MAP) else "time"
    median, count = np.median(times), len(times)
    heavy, shortest = times[0] > HEAVY * median, max(times[-1], min(times[0] / WIDEST, median / 2))
    ranks = np.unique(np.r_[np.geomspace(1, count, MOST_DOTS), np.linspace(1, count, MOST_DOTS)].astype(int))
    ranks = ranks[times[ranks - 1] >= shortest] if heavy else ranks
    along = np.geomspace(shortest, 1.2 * times[0], 300) if heavy else np.linspace(0, 1.05 * times[0], 300)
    ax.plot(times[ranks - 1], (ranks - 0.5) / count, "o", color=COLOURS[0], markersize=3, label="samples")
    ax.plot(along, fitted_chain(fitted).survival(along), color=COLOURS[1], label="fit")
    ax.set(xscale="log" if heavy else "linear", yscale="log", ylim=(0.2 / count, 1.5))
    ax.set(xlabel=what, ylabel="share that are longer", title=f"tail of the {what}s")


def _draw_correlation(ax: Axes, fitted: Fit) -> None:
    seen = autocorrelation(fitted.samples, MOST_LAGS)
    lags = np.arange(1, len(seen) + 1)
    ax.axhline(0, color="0.8", linewidth=1)
    ax.plot(lags, seen, "o", color=COLOURS[0], markersize=3)
    ax.plot(lags, fitted_chain(fitted).autocorrelation(len(seen)), color=COLOURS[1])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="lag", ylabel="correlation", title="autocorrelation of the gaps")
