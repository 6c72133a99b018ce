"""From the words of a command to a queue and its table of points."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qjax.core.model import Model
from qjax.io.errors import InputError, at, brief, tell
from qjax.io.read.options import TableOptions
from qjax.io.read.text import DEEPEST, parse_value
from qjax.io.read.typed_values import TypedValues, in_own_words
from qjax.io.read.values import with_rates
from qjax.study.queues import anchored, build_queue, require_apart

if TYPE_CHECKING:
    import pandas as pd


def read_options(points: Path | None, **flags: Any) -> TableOptions:
    """The flags that say how to read a table."""
    with at("--time-unit"):
        TableOptions.checked(flags["time_unit"])
    if points is None and (idle := [name for name, value in flags.items() if value and name != "time_unit"]):
        raise InputError(f"--{idle[0].removesuffix('s')}: it is for reading a table; remove it, or add --points FILE")
    with at("--column"):
        flags["columns"] = _by_header(flags["columns"])
    with at("--where"):
        TableOptions.checked(where=flags["where"])
    with at("--interval"):
        return TableOptions.checked(**flags)


def read_queue(
    command: str, model: type[Model], assignments: Sequence[str], points: Path | None, options: TableOptions
) -> tuple[Model, "pd.DataFrame | None"]:
    """The queue, and the table of points or None. The assignments are read as a spec's `[parameters]` are."""
    with at(command):
        values = in_own_words(model, _by_name(assignments))
        typed = TypedValues(model, options.time_unit)
        if points is None and options.time_unit is None and typed.all_have_units(values):
            typed = TypedValues(model, "second")
            tell("The results are in seconds; --time-unit sets another unit.")
        fixed = with_rates(model, typed.read(values))
    if points is None:
        if options.time_unit and not typed.used:
            raise InputError(
                "--time-unit: it is for the units in a table or in a value; remove it, or add --points FILE"
            )
        with at(command):
            return build_queue(model, fixed), None
    from qjax.study.table_points import read_table, tell_defaults  # it brings in pandas

    staffing = command == "staff"
    with at(command):
        if staffing and "servers" in fixed:
            raise ValueError("servers is what it finds; remove it, or use qjax solve to see how a given plan does")
    fixed |= {"servers": 1} if staffing else {}
    table, varied = read_table(points, model, options, fixed, staffing=staffing)
    with at(command):
        require_apart(varied, fixed, str(points), "the command")
        queue = anchored(build_queue(model, fixed, varied), varied)
    tell_defaults(queue, [*fixed, *varied])
    return queue, table


def _by_header(mappings: Sequence[str]) -> dict[str, str]:
    columns = {}
    for mapping in mappings:
        header, _, name = (part.strip() for part in mapping.rpartition("="))
        if not (header and name):
            raise ValueError(f'{brief(mapping)} is not HEADER=name; write it as in "Anrufe=calls"')
        if header in columns:
            raise ValueError(f"{brief(header)} is given twice; remove one")
        columns[header] = name
    return columns


def _by_name(assignments: Sequence[str]) -> dict[str, object]:
    values = {}
    for assignment in assignments:
        name, _, text = (part.strip() for part in assignment.partition("="))
        if not (name and text):
            raise InputError(f"{assignment!r} is not name=value; put quotes round a value that has spaces")
        name = name.replace('"', "")
        if name in values:
            raise InputError(f"{name} is given twice; remove one")
        if name.count(".") >= DEEPEST:
            raise InputError(f"the name {brief(name)} has more than the limit of {DEEPEST} dotted parts; shorten it")
        with at(name):
            values[name] = parse_value(text)
    return values
