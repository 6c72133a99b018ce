"""A sweep's results as a labelled Dataset, and the note on points that have no answer."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from qjax._version import __version__
from qjax.core.laws import Law
from qjax.core.model import Model
from qjax.core.solution import count_statuses
from qjax.core.status import Status
from qjax.sweeping.design import Design
from qjax.sweeping.plan import Results

_STATUS_ATTRS = {
    "long_name": "whether the point has an answer: a qjax.Status code",
    "flag_values": np.array(list(Status), np.int8),
    "flag_meanings": " ".join(status.name for status in Status),
}


def fixed_parameters(queue: Model, varied: set[str]) -> dict[str, Any]:
    """The parameters that are the same at every point, in forms that a netCDF attribute can hold."""
    fixed = {}
    for name in queue.parameters:
        value = getattr(queue, name)
        if name not in varied:
            swept_inside = any(path.startswith(f"{name}.") for path in varied)
            fixed[name] = (type(value).__name__ if swept_inside else repr(value)) if isinstance(value, Law) else value
    return fixed


def labelled(
    queue: Model, design: Design, results: Results, meanings: Mapping[str, str], wrt: tuple[str, ...], **attrs: Any
) -> xr.Dataset:
    """The results named in `meanings`, then `status` and `error`. A result with rows gets the last dimension `wrt`."""
    meanings = {**meanings, "status": "", "error": "estimated relative error of the mean size and of the normalisation"}
    variables = {}
    for name, meaning in meanings.items():
        *rows, _ = results[name].shape
        variables[name] = xr.Variable(
            [*design.sizes, *["wrt"] * len(rows)],
            results[name].T.reshape((*design.sizes.values(), *rows)),
            dict(_STATUS_ATTRS) if name == "status" else {"long_name": meaning},
        )
    coords = design.coords | ({"wrt": np.array(wrt, object)} if wrt else {})
    fixed = fixed_parameters(queue, {axis.path for axis in design.axes} | set(meanings))
    return xr.Dataset(variables, coords, {"model": type(queue).__name__, **fixed, **attrs, "qjax_version": __version__})


def report(status: Any) -> None:
    """Say once, through the `qjax` logger and so by default on standard error, how many points have no answer."""
    if np.any(status):
        counts = [
            f"{count:,} {code.name.lower().replace('_', ' ')}" for code, count in count_statuses(status).items() if code
        ]
        logging.getLogger("qjax").warning("Of %s points, no answer at: %s.", f"{np.size(status):,}", ", ".join(counts))
