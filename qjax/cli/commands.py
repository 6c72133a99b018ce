"""What each command does. Its docstring is its help.

Files are written before anything is printed, so that a closed pipe cannot lose them.
"""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from qjax.backend.engines import Engine, named_engine
from qjax.cli.inputs import read_options, read_queue
from qjax.cli.outputs import check_file, note_written, save_figure
from qjax.cli.reports import describe_model, list_models, report_optimum, report_solution, report_sweep
from qjax.cli.terminal import note
from qjax.core.kinds import tolerance
from qjax.core.status import Status
from qjax.io.errors import InputError, at, holding_notes
from qjax.io.files import PLOT_FORMATS, is_store
from qjax.io.write.formats import OUTPUT_FORMATS, require_room, write_table
from qjax.study.catalogue import blaming, find_model
from qjax.study.spec import Spec

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


def models(model: str | None) -> None:
    """List the models, or describe one."""
    if model is None:
        list_models()
        return
    with at("models"):
        found = find_model(model)
    with blaming(found):
        describe_model(found)


def solve(
    model: str,
    assignments: Sequence[str],
    points: Path | None,
    method: str | None,
    tol: float | None,
    out: Path | None,
    overwrite: bool,
    engine: Engine | None,
    **table_flags: object,
) -> None:
    """Solve a model at one point, or at each row of a table."""
    _check_output(out, overwrite)
    with at("--tol"):
        tolerance(tol)
    with at("solve"):
        named_engine(engine)
    options = read_options(points, **table_flags)
    with at("solve"):
        found = find_model(model)
    with blaming(found):
        with holding_notes():
            queue, table = read_queue("solve", found, assignments, points, options)
            queue.choose_method(None)  # a chain reads its rules here, and a fault in them is not the flag's
            with at("--method"):
                queue.choose_method(method)
        if out is None and table is None:
            with at("solve"):
                solution = queue.solve(method, tol, engine=engine)  # a sweep would import xarray
            report_solution(queue, solution)
            return
        study = Spec(queue, method=method, tol=tol, engine=engine, points=table)
        results = _run_and_save(study, "solve", out, overwrite)
    report_sweep(results)
    note_written(out)


def run(
    spec: Path, out: Path | None, plot: Path | None, overwrite: bool, scheduler: str | None, engine: Engine | None
) -> None:
    """Run the study in a spec."""
    from qjax.study.spec_file import read_spec

    _check_output(out, overwrite)
    check_file("--plot", plot, PLOT_FORMATS)
    study = read_spec(spec)
    study = dataclasses.replace(study, engine=engine or study.engine)
    with blaming(type(study.queue)), _connected(scheduler) as client:
        if study.tuning and study.is_one_point:
            _run_one_optimum(study, spec, out, plot, overwrite, client)
            return
        results = _run_and_save(study, spec, out, overwrite, client)
    if plot:
        from qjax.plot.panels import plot_sweep  # it brings in matplotlib
        from qjax.plot.quantities import thinned

        with at(f"--plot {plot}"):
            save_figure(plot_sweep(thinned(results) if is_store(out) else results), plot)
    report_sweep(results)
    note_written(out, plot)


def _run_one_optimum(
    study: Spec, spec: Path, out: Path | None, plot: Path | None, overwrite: bool, client: "Client | None"
) -> None:
    best = None
    if client or is_store(out):
        results = _run_and_save(study, spec, out, overwrite, client)
    else:
        with at(spec):
            best, results = study.optimum()
        if out:
            write_table(results, out)
    if plot and results["status"] != Status.OK:
        note(f"There is no optimum to draw, so {plot} is not written.")
        plot = None
    if plot:
        from qjax.plot.cost_plots import plot_cost  # it brings in matplotlib
        from qjax.plot.landscape import Landscape

        best = best or study.optimum()[0]  # a store or a worker keeps no path of a search
        with at(f"--plot {plot}"):
            save_figure(plot_cost(Landscape.of(best), title=study.title), plot)
    report_optimum(results, best.message if best else "")
    note_written(out, plot)


def _run_and_save(
    study: Spec, place: object, out: Path | None, overwrite: bool, client: "Client | None" = None
) -> "xr.Dataset":
    if out:
        with at(f"--out {out}"):
            require_room(out, study.size)
    with at(place):
        results = study.run(out, client, overwrite) if is_store(out) else study.run(client=client)
    if out and not is_store(out):
        write_table(results, out)
    return results


def _check_output(out: Path | None, overwrite: bool) -> None:
    check_file("--out", out, OUTPUT_FORMATS)
    if overwrite and not is_store(out):
        raise InputError("--overwrite replaces a store, so it needs --out NAME.zarr; a file is replaced without it")


@contextlib.contextmanager
def _connected(address: str | None) -> Iterator["Client | None"]:
    """A Dask client of the scheduler at `address`, or None if there is no address."""
    if address is None:
        yield None
        return
    try:
        import distributed
        from distributed.comm import parse_address, parse_host_port
    except ImportError:
        raise InputError('--scheduler needs Dask; in qjax\'s folder, run pip install ".[dask]"') from None
    try:
        scheme, place = parse_address(address)
        if scheme == "inproc" or not parse_host_port(place)[0]:
            raise ValueError("it names no host")
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"--scheduler {address}: cannot connect ({error}); give the address that `dask scheduler` prints, "
            "such as tcp://127.0.0.1:8786"
        ) from error
    with client:
        yield client
