"""`qjax fit`. What it needs is imported when it runs, so that the other commands do not wait for it."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

from qjax.cli.inputs import read_options
from qjax.cli.outputs import save_figure
from qjax.cli.terminal import note
from qjax.core.kinds import Count
from qjax.io.errors import at, doubt, holding_notes
from qjax.io.files import PLOT_FORMATS, check_destination, replacing

if TYPE_CHECKING:
    from qjax.study.fitted_spec import FittedQueue


def fit(
    log: Path,
    out: Path | None,
    plot: Path | None,
    arrival_phases: int | None,
    service_phases: int | None,
    servers: int | None,
    **table_flags: object,
) -> None:
    """Fit a queue to a log of arrival times and durations, and write its spec."""
    from qjax.fitting.fit import MOST_ARRIVAL_PHASES, MOST_TIME_PHASES
    from qjax.io.read.request_log import read_log
    from qjax.study.fitted_spec import fit_queue, reasons_for_doubt, spec_text

    for path, extensions in (out, [".toml"]), (plot, PLOT_FORMATS):
        if path is not None:
            with at(path):
                check_destination(path, extensions)
    with at("fit"):
        for flag, count, kind in [
            ("--arrival-phases", arrival_phases, Count(1, MOST_ARRIVAL_PHASES)),
            ("--service-phases", service_phases, Count(1, MOST_TIME_PHASES)),
            ("--servers", servers, Count(1)),
        ]:
            if count is not None:
                kind.convert(flag, count)
    options = read_options(log, **table_flags)
    with at(log), holding_notes():
        requests = read_log(log, options)
        if sys.stderr.isatty():
            note(f"Fitting {len(requests.arrivals):,} requests…")
        fitted = fit_queue(requests, arrival_phases, service_phases, servers)

    text = spec_text(fitted, log.name, requests.unit)
    if out is not None:
        with replacing(out) as file:
            file.write(text.encode())
    if plot is not None:
        from qjax.plot.fits import plot_fits

        save_figure(plot_fits([fitted.arrivals, fitted.service]), plot)
    print(_report(fitted, requests.unit), file=sys.stdout if out else sys.stderr)
    for reason in reasons_for_doubt(requests, fitted):
        doubt(reason)
    if out is None:
        print(text, end="")
    else:
        note(f"Wrote {out}; solve it with: qjax run {out}")


def _report(fitted: "FittedQueue", unit: str | None) -> str:
    busy = fitted.rate * fitted.service.samples.mean()
    solved = {servers: f"{p99:.4g}" for servers, p99 in fitted.solved.items()}
    lines = [
        f"Arrivals: {fitted.arrivals}\n",
        f"Service: {fitted.service}\n",
        f"{fitted.rate:.4g} arrivals per {unit or 'unit of time'} keep {busy:.4g} servers busy.\n",
        "The p99 of a sojourn when the log itself is replayed, and as the spec gives it:",
        "servers     replayed  sojourn_p99",
        *(f"{n:7}  {p99:11.4g}  {solved.get(n, ''):>11}".rstrip() for n, p99 in fitted.replayed.items()),
    ]
    return "\n".join(lines)
