"""A sweep's results as a labelled Dataset, and the note on points that have no answer."""

import logging
from typing import Any

import numpy as np
import xarray as xr

from qjax._version import __version__
from qjax.core.laws import Law
from qjax.core.model import Model
from qjax.core.solution import count_statuses
from qjax.core.status import Status
from qjax.sweeping.plan import Plan, Results
from qjax.sweeping.task import Variable

_ALWAYS = {
    "status": Variable("whether the point has an answer: a qjax.Status code"),
    "error": Variable("estimated relative error of the mean size and of the normalisation"),
}
_STATUS_FLAGS: dict[str, Any] = {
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


def labelled(queue: Model, plan: Plan, results: Results) -> xr.Dataset:
    """The task's variables, then `status` and `error`, over the design's dimensions."""
    design, described = plan.design, plan.task.variables(queue) | _ALWAYS
    variables, coords = {}, design.coords
    for name, (meaning, dimension, labels) in described.items():
        sizes = design.sizes | ({dimension: len(labels)} if dimension else {})
        attrs = {"long_name": meaning} | (_STATUS_FLAGS if name == "status" else {})
        variables[name] = xr.Variable(list(sizes), results[name].T.reshape(tuple(sizes.values())), attrs)
        coords |= {dimension: np.array(labels, object)} if dimension else {}
    fixed = fixed_parameters(queue, {axis.path for axis in design.axes} | set(described))
    settings = {**plan.task.attrs(queue), "tol": float(plan.tol), "qjax_version": __version__}
    return xr.Dataset(variables, coords, {"model": type(queue).__name__, **fixed, **settings})


def report(status: Any) -> None:
    """Say once, through the `qjax` logger and so by default on standard error, how many points have no answer."""
    if np.any(status):
        counts = [
            f"{count:,} {code.name.lower().replace('_', ' ')}" for code, count in count_statuses(status).items() if code
        ]
        logging.getLogger("qjax").warning(
            "Points without an answer, of %s: %s.", f"{np.size(status):,}", ", ".join(counts)
        )
