"""A picture of the law of one variable, as bars, or of two, as a heat map."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from qjax.analysis.chain import Chain
from qjax.analysis.system import System
from qjax.backend.pointwise import is_traced
from qjax.core.names import ArgumentError
from qjax.plot.one_queue import LONGEST, MOST_BARS, TAIL, steady_state
from qjax.plot.style import COLOUR_MAP, COLOURS, in_words, label

MOST_LABELS = 24  # on an axis; with more, only some are written
DECADES = 12  # that a logarithmic scale shows


def law_to_draw(given: object, variables: tuple[str, ...], levels: int | None, tol: float | None) -> xr.DataArray:
    """From a model, or from what its `marginal` or `joint` gave. With no `levels`, a long tail is left out."""
    if isinstance(given, System):
        steady_state(given, tol)
        law = given.marginal(*variables or list(given.variables())[:2], levels=levels, tol=tol)
    elif variables:
        raise ArgumentError("only a System has variables to name")
    elif isinstance(given, Chain):
        law = _of_chain(given, levels, tol)
    else:
        law = given  # type: ignore[assignment]
    if is_traced(law) or np.ndim(law) not in (1, 2):
        raise ArgumentError("give a System, a Chain, or the law of one or two variables at one point")
    if not isinstance(law, xr.DataArray):
        law = xr.DataArray(np.asarray(law), dims=("level", "phase")[: np.ndim(law)])
    if not np.isfinite(law.values).all():
        raise ValueError("the law is NaN, so there is nothing to draw; solve() says why")
    for dim in law.dims if levels is None else ():
        if law.sizes[dim] > MOST_LABELS and law[dim].dtype.kind in "iu":
            below = law.sum([other for other in law.dims if other != dim]).values.cumsum()
            law = law.isel({dim: slice(max(int((below < below[-1] - TAIL).sum()) + 1, 4))})
    return law


def _of_chain(chain: Chain, levels: int | None, tol: float | None) -> xr.DataArray:
    steady_state(chain, tol)
    law = np.asarray(Chain.joint(chain, levels or 64, tol))
    while levels is None and law.sum() < 1 - TAIL / 10 and len(law) < LONGEST:
        law = np.asarray(Chain.joint(chain, 4 * len(law), tol))
    phases = [str(getattr(phase, "name", phase)) for phase in chain.phases]
    labelled = xr.DataArray(law, {"level": np.arange(len(law)), "phase": phases})
    return labelled.isel(phase=0, drop=True) if len(phases) == 1 else labelled


def draw_law(ax: Axes, law: xr.DataArray, log: bool) -> None:
    """The first variable runs across."""
    highest = float(law.max())
    if law.ndim == 2:
        lowest = max(float(law.where(law > 0).min()), highest * 10.0**-DECADES)
        scale = LogNorm(lowest, highest) if log else Normalize(0, highest)
        edges = (np.arange(size + 1) - 0.5 for size in law.shape)
        mesh = ax.pcolormesh(*edges, law.where(law > 0).values.T, cmap=COLOUR_MAP, norm=scale, rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label="probability")
        ax.grid(False)
    else:
        if law.size <= MOST_BARS:
            ax.bar(np.arange(law.size), law.values, color=COLOURS[0])
        else:
            ax.stairs(law.values, np.arange(law.size + 1) - 0.5, fill=True, color=COLOURS[0])
        ax.set(ylabel="probability", yscale="log" if log else "linear")
    for axis, dim in zip((ax.xaxis, ax.yaxis), law.dims, strict=False):
        mark(axis, law[dim])


def mark(axis: Axis, values: xr.DataArray) -> None:
    count = len(values)
    ticks = np.arange(count)
    if count > (MOST_LABELS // 2 if values.dtype.kind in "iuf" else MOST_LABELS):
        ticks = np.array(MaxNLocator(integer=True, steps=[1, 2, 5, 10]).tick_values(0, count - 1), int)
        ticks = ticks[(ticks >= 0) & (ticks < count)]
    axis.set_ticks(ticks, [label(getattr(x, "name", x)) for x in values.values[ticks].tolist()])
    axis.set_label_text(in_words(values.name))
