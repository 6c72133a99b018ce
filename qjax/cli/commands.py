"""What each command does. Its docstring is its help.

Files are written before anything is printed, so that a closed pipe cannot lose them.
"""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qjax.cli.describing import describe_model, list_models
from qjax.cli.reporting import report_solution, report_sweep
from qjax.cli.scheduler import connected
from qjax.cli.terminal import note
from qjax.core.model import tolerance
from qjax.io.catalogue import find_model
from qjax.io.errors import InputError, at
from qjax.io.files import check_destination, is_store
from qjax.io.parameters import build_queue
from qjax.io.plots import PLOT_FORMATS, thinned, write_plot
from qjax.io.spec import Spec, read_spec
from qjax.io.tables import OUTPUT_FORMATS, write_table
from qjax.io.text import parse_value

if TYPE_CHECKING:
    import xarray as xr


def models(model: str | None) -> None:
    """List the models, or describe one."""
    if model is None:
        list_models()
        return
    with at("models"):
        found = find_model(model)
    describe_model(found)


def solve(
    model: str, assignments: Sequence[str], method: str | None, tol: float | None, out: Path | None, overwrite: bool
) -> None:
    """Solve a model at one point."""
    with at("solve"):
        queue = build_queue(find_model(model), _by_name(assignments))
    with at("--method"):
        queue.choose_method(method)
    with at("--tol"):
        tolerance(tol)
    _check_output(out, overwrite)
    if out is None:
        report_solution(queue, queue.solve(method, tol))  # quicker to start than a sweep, which imports xarray
        return
    with at("solve"):
        results = _run_and_save(Spec(queue, method=method, tol=tol), out, overwrite)
    report_sweep(results)
    note(f"Wrote {out}")


def run(spec: Path, out: Path | None, plot: Path | None, overwrite: bool, scheduler: str | None) -> None:
    """Run the study in a spec."""
    study = read_spec(spec)
    _check_output(out, overwrite)
    _check("--plot", plot, PLOT_FORMATS)
    if plot and study.sample:
        raise InputError(f"--plot draws a [grid], and {spec} has a [sample]; save it with --out instead")
    with connected(scheduler) as client, at(spec):
        results = _run_and_save(study, out, overwrite, client)
    if plot:
        write_plot(thinned(results) if is_store(out) else results, plot)
    report_sweep(results)
    for path in filter(None, (out, plot)):
        note(f"Wrote {path}")


def _run_and_save(study: Spec, out: Path | None, overwrite: bool, client: Any = None) -> "xr.Dataset":
    if is_store(out):
        return study.run(out, client, overwrite)
    results = study.run(client=client)
    if out:
        write_table(results, out)
    return results


def _check_output(out: Path | None, overwrite: bool) -> None:
    _check("--out", out, OUTPUT_FORMATS)
    if overwrite and not is_store(out):
        raise InputError("--overwrite replaces a store, so it needs --out NAME.zarr; a file is replaced without it")


def _check(flag: str, path: Path | None, extensions: Collection[str]) -> None:
    if path is not None:
        with at(f"{flag} {path}"):
            check_destination(path, extensions)


def _by_name(assignments: Sequence[str]) -> dict[str, Any]:
    values = {}
    for assignment in assignments:
        name, _, text = (part.strip() for part in assignment.partition("="))
        if not (name and text):
            raise InputError(f"{assignment!r} is not name=value; put quotes round a value that has spaces")
        name = name.replace('"', "")
        if name in values:
            raise InputError(f"{name} is given twice; remove one")
        values[name] = parse_value(text)
    return values
