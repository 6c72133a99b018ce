"""The grammar of the command line."""

import argparse
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from qjax._version import __version__
from qjax.backend.engines import ENGINES
from qjax.cli import commands, fit_command, staff_command
from qjax.io.errors import InputError
from qjax.io.files import PLOT_FORMATS, local_path
from qjax.io.read.units import SECONDS
from qjax.io.write.formats import OUTPUT_FORMATS, TABLE_FORMATS


class _OneLineParser(argparse.ArgumentParser):
    """Refuses in one line. It takes no abbreviations, which any new flag could make ambiguous."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def parse(argv: Sequence[str] | None) -> Callable[[], None] | None:
    """The command that the arguments ask for, ready to call. None if they asked for help or the version."""
    parser = _grammar()
    try:
        known, rest = parser.parse_known_args(argv)
    except SystemExit:
        return None
    arguments = vars(known)
    if "assignments" in arguments and not any(word.startswith("-") for word in rest):
        arguments["assignments"] += rest  # argparse leaves over those that follow a flag
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    return functools.partial(arguments.pop("command", parser.print_help), **arguments)


def _file(name: str) -> Path:
    try:
        return local_path(name)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def _add_table_flags(command: _OneLineParser) -> None:
    command.add_argument("--time-unit", metavar="UNIT", help=f"what units are put into: {', '.join(SECONDS)}")
    command.add_argument(
        "--interval", metavar="LENGTH", help="what a count is for, as 30min; by default the spacing of the times"
    )
    _add_layout_flags(command, 'how to read a column, as "Anrufe=calls" or "Dauer=mean_service_time (s)"; repeatable')


def _add_layout_flags(command: _OneLineParser, column: str) -> None:
    """What every reader of tables takes. The help for `--column` is its own."""
    command.add_argument("--column", metavar="HEADER=name", dest="columns", action="append", default=[], help=column)
    command.add_argument(
        "--where", metavar="HEADER=VALUE", action="append", default=[], help="keep only such rows; repeatable"
    )
    command.add_argument("--sheet", metavar="NAME", help="the workbook's sheet to read")
    command.add_argument("--decimal", metavar="MARK", choices=[".", ","], help="the table's decimal mark: . or ,")


def _add_engine(command: _OneLineParser) -> None:
    meaning = "direct compiles nothing, and compiled is quickest once it has; by default QJAX_ENGINE, or else auto"
    command.add_argument("--engine", choices=ENGINES, help=meaning)


def _add_staff_arguments(staff: _OneLineParser) -> None:
    staff.add_argument(
        "file", metavar="FILE", type=_file, help="a table with a row for each interval, or a log of calls"
    )
    staff.add_argument(
        "assignments",
        metavar="name=value",
        nargs="*",
        default=[],
        help="a parameter of MultiServer with no column: target_wait=20s, aht=3min, patience=90s",
    )
    staff.add_argument("--service-level", metavar="SHARE", help="to be served within target_wait; by default 0.8")
    staff.add_argument("--max-mean-wait", metavar="TIME", help="a target, as 10s; alone, it sets no service level")
    staff.add_argument("--max-abandon", metavar="SHARE", help="a target, as 0.05; alone, it sets no service level")
    staff.add_argument("--shrinkage", metavar="SHARE", help="of those on the schedule who are not serving, as 0.3")
    staff.add_argument("--max-occupancy", metavar="SHARE", help="of the time that servers may be busy, as 0.85")
    staff.add_argument("--carry-over", action="store_true", help="let the line that an interval leaves start the next")
    _add_table_flags(staff)
    _add_engine(staff)
    staff.add_argument("--out", metavar="FILE", type=_file, help=f"save the plan: {', '.join(TABLE_FORMATS)}")
    staff.add_argument("--plot", metavar="FILE", type=_file, help=f"draw the plan: {', '.join(PLOT_FORMATS)}")


def _grammar() -> _OneLineParser:
    parser = _OneLineParser(prog="qjax", description="Solve queueing models exactly, at one point or at millions.")
    parser.add_argument("--version", action="version", version=f"qjax {__version__}")
    choices = parser.add_subparsers(title="commands", metavar="COMMAND")

    def add(command: Callable[..., None]) -> _OneLineParser:
        added = choices.add_parser(command.__name__, help=command.__doc__, description=command.__doc__)
        added.set_defaults(command=command)
        return added

    models, solve, run = add(commands.models), add(commands.solve), add(commands.run)
    models.add_argument("model", metavar="MODEL", nargs="?", help="the model to describe, or FILE.py:CLASS")

    solve.add_argument("model", metavar="MODEL", help="a name from `qjax models`, or your own as FILE.py:CLASS")
    solve.add_argument(
        "assignments",
        metavar="name=value",
        nargs="*",
        default=[],
        help="""a parameter, written as in a spec: arrival_rate=4, batch='{law="geometric",mean=2}'""",
    )
    solve.add_argument("--points", metavar="FILE", type=_file, help="a table of scenarios: CSV, TSV or xlsx")
    _add_table_flags(solve)
    solve.add_argument("--method", help="one of the model's methods; by default its first")
    solve.add_argument("--tol", type=float, help="the largest relative error that counts as OK; by default 1e-10")

    run.add_argument("spec", metavar="SPEC", type=_file, help="a TOML file")
    for command in (solve, run):
        command.add_argument("--out", metavar="FILE", type=_file, help=f"save the results: {', '.join(OUTPUT_FORMATS)}")
        command.add_argument("--overwrite", action="store_true", help="replace a .zarr store, and do not resume it")
        _add_engine(command)
    run.add_argument("--plot", metavar="FILE", type=_file, help=f"draw the results: {', '.join(PLOT_FORMATS)}")
    run.add_argument("--scheduler", metavar="ADDRESS", help="solve on the Dask cluster whose scheduler is there")
    _add_staff_arguments(add(staff_command.staff))
    _add_fit_arguments(add(fit_command.fit))
    return parser


def _add_fit_arguments(command: _OneLineParser) -> None:
    command.add_argument(
        "log", metavar="LOG", type=_file, help="a row for each request: CSV, TSV, xlsx, JSON Lines or an access log"
    )
    command.add_argument("--out", metavar="FILE", type=_file, help="save the spec, as .toml; by default it is printed")
    command.add_argument("--plot", metavar="FILE", type=_file, help=f"draw the fits: {', '.join(PLOT_FORMATS)}")
    command.add_argument("--arrival-phases", metavar="N", type=int, help="by default up to 3; 1 is a Poisson process")
    command.add_argument("--service-phases", metavar="N", type=int, help="by default up to 5, fewer with many servers")
    command.add_argument("--servers", metavar="N", type=int, help="in the spec; by default several that can keep up")
    command.add_argument("--time-unit", metavar="UNIT", help="of the spec, and of columns that state none")
    _add_layout_flags(command, 'what a column holds: arrival, gap, duration, start or end, as in "took=duration (ms)"')
