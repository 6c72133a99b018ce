"""A sweep's results as a labelled Dataset, and the note on points that have no answer."""

import logging
import numbers
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from qjax._version import __version__
from qjax.core.late_parameters import unused_names
from qjax.core.model import Model
from qjax.core.status import Status
from qjax.models.multi_server.queue import MultiServer
from qjax.sweeping.axes import Column, spelled
from qjax.sweeping.design import REASON, Design
from qjax.sweeping.plan import Plan, Results
from qjax.sweeping.task import TIME, Variable
from qjax.sweeping.validity import Fault

LONGEST_NAME = 60  # characters of a carried column's name, which names a folder too: at 4 bytes each, under 255
STATUS_MEANING = "whether the point has an answer: a qjax.Status code"

_ALWAYS = {
    "status": Variable(STATUS_MEANING),
    "error": Variable("estimated relative error of the mean size and of the normalisation"),
}
_STATUS_FLAGS: dict[str, object] = {
    "flag_values": np.array(list(Status), np.int8),
    "flag_meanings": " ".join(status.name for status in Status),
}


class Outline(NamedTuple):
    """A result without its values."""

    dimensions: list[str]
    attrs: dict[str, object]


def goes_unsaid(queue: Model, path: str) -> bool:
    """Whether it is a parameter that is left out, and that the first stores did not know. They are the same sweeps."""
    no_room = isinstance(queue, MultiServer) and path == "waiting_room" and vars(queue)[path] is None
    return no_room or path in unused_names(queue)


def fixed_parameters(queue: Model, varied: set[str]) -> dict[str, object]:
    """The parameters that are the same at every point, in forms that a netCDF attribute can hold."""
    fixed: dict[str, object] = {}
    for name in queue.parameters:
        value = getattr(queue, name)
        if name not in varied and not goes_unsaid(queue, name):
            if any(path.startswith(f"{name}.") for path in varied):
                value = type(value).__name__
            fixed[name] = value if isinstance(value, str | numbers.Real) else spelled(value)
    return fixed


def outline(plan: Plan) -> tuple[dict[str, Outline], xr.Dataset]:
    """The dimensions and attributes of each result, in order, and a Dataset of all else: coordinates and attributes."""
    queue, design = plan.queue, plan.design
    described = plan.task.variables(queue) | _ALWAYS
    variables = {axis.path: Outline(list(design.sizes), {}) for axis in design.drawn}
    coords = design.coords
    for name, (meaning, dimension, labels, times) in described.items():
        attrs = {"long_name": meaning} | (_STATUS_FLAGS if name == "status" else {})
        variables[name] = Outline(list(design.sizes), attrs)
        if times:
            variables[name].dimensions.append(TIME)
            coords[TIME] = np.array(times)
        if dimension:
            variables[name].dimensions.append(dimension)
            coords[dimension] = np.array(labels, object)
    fixed = fixed_parameters(queue, {axis.path for axis in design.axes} | set(described))
    settings = {**plan.task.attrs(queue), "tol": float(plan.tol), "qjax_version": __version__}
    coords = _with_table(plan.design, coords, set(variables))
    return variables, xr.Dataset(coords=coords, attrs={"model": type(queue).__name__, **fixed, **settings})


def _with_table(design: Design, coords: dict[str, object], results: set[str]) -> dict[str, object]:
    """The coordinates with a table's other columns among them, in order, and then the levels of its index."""
    paths, columns = {axis.path for axis in design.axes}, dict[str, object]()

    def carry(heading: str, values: Column, taken: set[str]) -> None:
        """Under a name that any format can hold."""
        name = re.sub(r"\W+", "_", heading).strip("_")[:LONGEST_NAME] or "column"
        if heading in taken:
            heading += " (input)"
        while name in taken or name in columns:
            name += "_input"
        columns[name] = "point", values, {} if name == heading else {"heading": heading}

    for heading, values in design.table.items():
        if heading in paths:
            columns[heading] = coords[heading]
        else:
            carry(heading, values, {*results, *coords})
    for heading, values in design.levels:
        carry(heading, values, {*results, *coords, *columns, REASON})
    return columns | coords


def labelled(plan: Plan, results: Results | dict[str, xr.Variable]) -> xr.Dataset:
    """The task's variables, then `status` and `error`, from flat arrays or from the variables of a store."""
    outlines, frame = outline(plan)
    variables = {}
    for name, (dimensions, attrs) in outlines.items():
        if isinstance(x := results[name], np.ndarray):
            x = xr.Variable(dimensions, x.T.reshape(plan.design.shape + x.T.shape[1:]))
        x.dims, x.attrs, x.encoding = dimensions, attrs, {}  # a store may have other names for the dimensions
        variables[name] = x
    drawn = [axis.path for axis in plan.design.drawn]
    # The Dataset must not share the user's columns. A run in memory has put copies of them among its results.
    copies = {name: x for name, x in results.items() if isinstance(x, np.ndarray)}
    coords = {name: x.copy(data=copies.get(str(name))) for name, x in frame.coords.variables.items()}
    dataset = xr.Dataset(variables, xr.Coordinates(coords, dict(frame.xindexes)), frame.attrs).set_coords(drawn)
    if REASON in plan.design.table:
        reasons = dataset[REASON].values
        for row in np.flatnonzero((dataset["status"].values == Status.INVALID) & (reasons == "")):
            reasons[row] = _why_invalid(plan, int(row))
    return dataset


def _why_invalid(plan: Plan, row: int) -> str:
    """For a row whose values were each found to be in range."""
    values = {axis.path: plan.design.table[axis.path][row] for axis in plan.design.axes}
    try:
        plan.queue.replace(**{path: None if x == np.inf else x for path, x in values.items()})
    except ValueError as error:
        return str(error)
    return str(fault.error) if (fault := plan.fault_at(row)) else "the values do not go together"


def with_status_in_time(results: xr.Dataset) -> xr.Dataset:
    """The results with each point's status and error at each of its times, if it has any."""
    if TIME not in results.dims or TIME in results["status"].dims:
        return results
    verdicts = (name for name in _ALWAYS if name in results)
    return results.assign({name: results[name].expand_dims({TIME: results[TIME]}, axis=-1) for name in verdicts})


def report(counts: Mapping[Status, int], fault: Fault | None = None) -> None:
    """Say once, through the `qjax` logger and so by default on standard error, how many points have no answer.

    A `fault` of the rules is quoted, since it may be a slip in them rather than integers that rule each other out.
    """
    failures = [
        f"{counts[code]:,} {code.name.lower().replace('_', ' ')}" for code in Status if code and counts.get(code)
    ]
    notes = [f"Points without an answer, of {sum(counts.values()):,}: {', '.join(failures)}."] if failures else []
    if fault:
        notes.append(f"Where the rules fail, nothing was solved. {fault}")
    if notes:
        logging.getLogger("qjax").warning("%s", " ".join(notes))
