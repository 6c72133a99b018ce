"""Pictures of results. Nothing here imports matplotlib until a picture is asked for."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from qjax.io.files import replacing

if TYPE_CHECKING:
    import xarray as xr

PLOT_FORMATS = (".png", ".svg", ".pdf")
MOST_VALUES = 2000  # along an axis of a store


def thinned(results: "xr.Dataset") -> "xr.Dataset":
    """The results at evenly spaced values of each long axis, so that a plot need not read a whole store."""
    long = {dim: size for dim, size in results["status"].sizes.items() if size > MOST_VALUES}
    return results.isel({dim: np.linspace(0, size - 1, MOST_VALUES).round().astype(int) for dim, size in long.items()})


def write_plot(results: "xr.Dataset", path: Path) -> None:
    """Draw the results into `path`, whose extension is one of `PLOT_FORMATS`."""
    from qjax.io.plots.panels import plot_sweep

    figure = plot_sweep(results).flat[0].figure
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix.lower()[1:], dpi=150)
