"""A sweep's Dataset seen as a table, with a row for each point."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from qjax.core.status import Status

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Column:
    """A column. It shares the Dataset's memory, however many rows it has.

    Attributes:
        values: the entry at each point or, if there are `labels`, its index into them.
        labels: the distinct entries of a column that repeats them.
    """

    values: NDArray[Any]
    labels: NDArray[Any] | None = None

    def __getitem__(self, rows: Any) -> NDArray[Any]:
        entries = self.values.flat[rows]
        return entries if self.labels is None else self.labels[entries]


def measure_names(results: "xr.Dataset") -> list[str]:
    return [str(name) for name, x in results.items() if name not in ("status", "error") and "wrt" not in x.dims]


def axis_columns(results: "xr.Dataset") -> dict[str, Column]:
    """The columns that say where each point is."""
    status = results["status"]
    indices = dict(zip(status.dims, np.indices(status.shape, sparse=True), strict=True))
    return {
        str(name): Column(np.broadcast_to(indices[coord.dims[0]], status.shape), coord.values)
        for name, coord in status.coords.items()
        if coord.ndim
    }


def value_columns(results: "xr.Dataset") -> dict[str, Column]:
    """The measures, then each one's gradients, named as in `d_mean_in_system/d_arrival_rate`."""
    columns = {name: Column(results[name].values) for name in measure_names(results)}
    for name, slopes in results.items():
        if "wrt" in slopes.dims:
            columns |= {f"{name}/d_{path}": Column(slopes.sel(wrt=path).values) for path in slopes["wrt"].values}
    return columns


def all_columns(results: "xr.Dataset") -> dict[str, Column]:
    """The axes, the values, the status by name, and the error."""
    status = Column(results["status"].values, np.array([code.name for code in Status], object))
    return axis_columns(results) | value_columns(results) | {"status": status, "error": Column(results["error"].values)}
