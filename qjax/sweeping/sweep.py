"""The public entry to sweeps."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from qjax.backend.engines import Engine, named_engine
from qjax.core.distributions.clocks import with_real_shapes
from qjax.core.distributions.two_moments import with_enough_phases
from qjax.core.kinds import Choice, tolerance
from qjax.core.model import Model, require_queue
from qjax.core.names import ArgumentError
from qjax.core.steps import Steps
from qjax.sweeping.axes import require_untraced
from qjax.sweeping.design import Design, read_design, real_paths
from qjax.sweeping.execution import engine_for, run_in_memory, run_into_store
from qjax.sweeping.labelling import labelled
from qjax.sweeping.measuring import Chosen, Measuring, listed_names
from qjax.sweeping.plan import Plan
from qjax.sweeping.samples import Sample
from qjax.sweeping.task import Task
from qjax.sweeping.tracking import Tracking, fault_in_time
from qjax.sweeping.validity import first_valid, measures_fault

if TYPE_CHECKING:
    from distributed import Client


def sweep(
    queue: Model,
    grid: Mapping[str, object] | None = None,
    *,
    points: Mapping[str, object] | pd.DataFrame | Sample | None = None,
    times: ArrayLike | None = None,
    start: object = None,
    schedule: Mapping[str, Steps] | None = None,
    measures: Chosen | None = None,
    gradients: Sequence[str] | None = None,
    method: str | None = None,
    tol: float | None = None,
    progress: bool | None = None,
    store: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    overwrite: bool = False,
    engine: Engine | None = None,
) -> xr.Dataset:
    """Solve a queue at many points, on every core.

    Args:
        queue: the model, holding the parameters that are not swept.
        grid: values for some parameters, by name; every combination is solved. Each becomes a dimension.
        points: instead of a grid, equally long columns by name, a DataFrame, or a `Sobol` or `LatinHypercube`
            sample. The dimension is `point`.
        times, start, schedule: as for `transient`, whose measures it then gives, over a last dimension `time`. The
            grid may then be left out.
        measures: which measures to keep; by default all that `solve` gives. A percentile, such as `"sojourn_p99"`, is
            computed only if it is named. A dict gives measures of your own, each a function of `(queue, solution)`.
        gradients: real parameters in which to differentiate each measure, giving `d_<measure>` over `wrt`.
        method, tol, engine: as for `solve`. A store keeps to the engine that began it.
        progress: whether to show a progress bar; by default a long sweep does, in a terminal or a notebook.
        store: a Zarr folder to write the results to, so that they take no memory. The same call finishes a store that
            was interrupted. One that holds another sweep raises `ValueError`.
        client: a `dask.distributed.Client`, whose workers then do the solving.
        overwrite: whether to replace the store, if qjax made it, and start again.

    Returns:
        The measures, their gradients, `status` and `error`. The attributes hold the model's name, the fixed
        parameters, the method, the tolerance and the version of qjax. With a store, values are read on demand.

    >>> import qjax
    >>> queue = qjax.models.DeterministicBalking(arrival_rate=1, service_time=1, join_prob=0.8, capacity=5)
    >>> qjax.sweep(queue, {"capacity": [1, 5]}).mean_in_system.values.round(5).tolist()
    [0.44444, 1.70535]
    """
    require_plain_queue(queue)
    queue = with_real_shapes(queue, [*real_paths(queue, grid, points), *listed_names(gradients)])
    design = read_design(queue, {} if times is not None and grid is points is None else grid, points)
    task: Measuring | Tracking
    if times is not None:
        if method is not None:
            raise ArgumentError("method chooses how a steady state is solved; leave it out when there are times")
        require_untraced("one of times, start and schedule", (times, start, schedule))
        find_fault = functools.partial(fault_in_time, start=start, schedule=schedule)
        queue = first_valid(queue, itertools.chain([{}], design.all_settings()), find_fault)
        task = Tracking.checked(queue, times, start, schedule, measures, gradients)
        task.require_effect([axis.path for axis in design.axes])
    elif start is not None or schedule is not None:
        raise ArgumentError("start and schedule are for a sweep in time; give times too")
    else:
        if measures_fault(queue):
            queue = first_valid(queue, design.all_settings())
        swept = [axis.path for axis in design.axes]
        task = Measuring.checked(queue, method_for(queue, design, method), measures, gradients, swept)
    for axis in design.axes:
        if inside := [path for path in task.gradients if path.startswith(f"{axis.path}.")]:
            raise ValueError(
                f"there is no gradient in {inside[0]} while {axis.path} is swept; sweep {inside[0]} instead"
            )
    if isinstance(task, Tracking) and store is None and client is None:
        task, engine = dataclasses.replace(task, engine=named_engine(engine)), "direct"
    options: dict[str, Any] = {"store": store, "client": client, "overwrite": overwrite, "engine": engine}
    return execute(queue, design, task, tol=tol, progress=progress, **options)


def execute(
    queue: Model,
    design: Design,
    task: Task,
    *,
    tol: float | None,
    progress: bool | None,
    store: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    overwrite: bool = False,
    engine: Engine | None = None,
) -> xr.Dataset:
    """Do a task at every point of a design: what sweeps of solves and of optimisations share."""
    if client is not None and not hasattr(client, "nthreads"):
        raise ArgumentError(f"client must be a dask.distributed.Client, not {client!r}")
    if not isinstance(overwrite, bool) or (overwrite and store is None):
        raise ArgumentError("overwrite is True or False, and needs a store to replace")
    require_untraced("tol", tol)
    queue = with_enough_phases(queue, {axis.path: axis.numbers for axis in design.axes})
    plan = Plan(queue, design, task, tolerance(tol), at_once=design.size, engine=named_engine(engine))
    if store is not None:
        from qjax.sweeping.store.lifecycle import sweep_into  # it brings in zarr

        fill = functools.partial(run_into_store, client=client, progress=progress)
        return sweep_into(store, plan, fill, functools.partial(engine_for, client=client), overwrite=overwrite)
    return labelled(plan, run_in_memory(plan, client, progress))


def require_plain_queue(queue: object) -> None:
    require_queue(queue)
    require_untraced("a parameter of the queue", queue)


def method_for(queue: Model, design: Design, method: str | None) -> str:
    """The method, once it is known to exist for every option that the design holds."""
    options = [axis for axis in design.axes if isinstance(queue.kind_of(axis.path), Choice) and axis.settings]
    queue = queue._unchecked({axis.path: axis.settings[0] for axis in options})
    for axis in options:
        for option in axis.settings:
            queue._unchecked({axis.path: option}).choose_method(method)
    return queue.choose_method(method)
