"""Pictures of results. Nothing here imports matplotlib until a picture is asked for."""

from pathlib import Path
from typing import TYPE_CHECKING

from qjax.io.files import replacing

if TYPE_CHECKING:
    import xarray as xr

PLOT_FORMATS = (".png", ".svg", ".pdf")


def write_plot(results: "xr.Dataset", path: Path) -> None:
    """Draw the results into `path`, whose extension is one of `PLOT_FORMATS`."""
    from qjax.io.plots.panels import plot_sweep

    figure = plot_sweep(results).flat[0].figure
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix.lower()[1:], dpi=150)
