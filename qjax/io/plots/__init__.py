"""Pictures of results. Nothing here imports matplotlib until a picture is asked for."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qjax.io.files import check_destination, replacing

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

PLOT_FORMATS = (".png", ".svg", ".pdf")
MOST_VALUES = 2000  # along an axis of a store
MOST_ROWS = 5000


def thinned(results: "xr.Dataset") -> "xr.Dataset":
    """The results at fewer points, so that a plot need not read a whole store.

    A grid keeps evenly spaced values. Rows are taken at random, because every kth point of a sample can form a pattern.
    """
    sizes = results["status"].sizes
    if (rows := sizes.get("point", 0)) > MOST_ROWS:
        kept = np.sort(np.random.default_rng(0).choice(rows, MOST_ROWS, replace=False))
        return results.isel(point=kept).assign_attrs(thinned_from=rows)
    long = {dim: size for dim, size in sizes.items() if size > MOST_VALUES and dim != "point"}
    return results.isel({dim: np.linspace(0, size - 1, MOST_VALUES).round().astype(int) for dim, size in long.items()})


def write_plot(results: "xr.Dataset", path: str | os.PathLike[str]) -> None:
    """Draw a sweep, or a Dataset of optima, into `path`, whose extension is one of `PLOT_FORMATS`."""
    from qjax.io.plots.panels import plot_sweep

    check_destination(path := Path(path), PLOT_FORMATS)
    _save(plot_sweep(results)[0].figure, path)


def write_optimum_plot(
    cost: Any,
    optimum: Any,
    over: Mapping[str, Any],
    path: str | os.PathLike[str],
    subject_to: Any = (),
    constants: Mapping[str, Any] | None = None,
    title: str | None = None,
) -> None:
    """Draw the cost around an optimum into `path`. The arguments are those that `qjax.minimize` was given."""
    from matplotlib.figure import Figure

    from qjax.io.plots.cost import plot_cost
    from qjax.io.plots.landscape import Landscape

    check_destination(path := Path(path), PLOT_FORMATS)
    _save(plot_cost(Landscape.checked(cost, optimum, over, subject_to, constants), Figure, title)[0].figure, path)


def _save(figure: "Figure", path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix.lower()[1:], dpi=150)
