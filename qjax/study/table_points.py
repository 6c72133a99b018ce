"""The points of a study from a table, beside the values that a command or a spec gives."""

import contextlib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import pandas as pd

from qjax.core.late_parameters import unused_names
from qjax.core.model import Model
from qjax.io.errors import at, holding_notes, tell
from qjax.io.read.header_search import find_sheet
from qjax.io.read.headers import Vocabulary
from qjax.io.read.log_headers import names_a_role
from qjax.io.read.meanings import Meanings
from qjax.io.read.options import TableOptions, how_to_map
from qjax.io.read.scenarios import UsersTable
from qjax.io.read.sheets import listed, read_file
from qjax.optimize.goal import with_parameters
from qjax.study.counted_log import as_a_log, counted
from qjax.sweeping.design import CARRIED


def read_table(
    file: Path,
    model: type[Model],
    options: TableOptions,
    given: Mapping[str, object],
    constants: Collection[str] = (),
    staffing: bool = False,
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """A table of scenarios, and by path its columns of parameters and constants. `given` has the other values."""
    with at(file := file.expanduser()), holding_notes():
        vocabulary = Vocabulary(with_parameters(model, tuple(constants)) if constants else model, given)
        meanings, data = Meanings(vocabulary, options), read_file(file)
        if staffing and "arrival_rate" not in given:
            table = _forecast(file, data, meanings, needs_durations="service_rate" not in given)
        else:
            table = UsersTable.of(file, find_sheet(file, data, meanings), meanings, staffing)
        points = table.beside(set(_paths(given)))
        varied = {str(name): points[name] for name in points if name not in points.attrs[CARRIED]}
        _require_all(model, {path.partition(".")[0] for path in (*given, *varied)} - set(constants), table, points)
    return points, varied


def _forecast(file: Path, data: bytes, meanings: Meanings, needs_durations: bool) -> UsersTable:
    """A table that gives the arrivals in each interval; or else a log, counted into one."""
    options = meanings.options
    with contextlib.suppress(ValueError), holding_notes():
        table = UsersTable.of(file, find_sheet(file, data, meanings), meanings, staffing=True)
        if not table.has_arrivals or names_a_role(options):
            raise ValueError("it may be a log")
        return table
    if log := as_a_log(file, data, options, needs_durations):
        sheet = counted(file, log.requests(), options.interval)
        plain = Meanings(meanings.vocabulary, replace(options, columns={}, where={}, decimal=None))
        return UsersTable.of(file, sheet, plain, staffing=True)
    return UsersTable.of(file, find_sheet(file, data, meanings), meanings, staffing=True)


def tell_defaults(queue: Model, set_paths: Collection[str], measures: Collection[str] | None = None) -> None:
    """Name the defaults that the results rest on, lest a column that was meant for one has been carried through."""
    unset = queue.parameters.keys() - {path.partition(".")[0] for path in set_paths} - {*unused_names(queue)}
    if measures is not None and "service_level" not in measures and "service_level" in queue.measures:
        unset -= {"target_wait"}
    if {"capacity", "waiting_room"} <= queue.parameters.keys():  # they are two ways to say one thing
        unset -= {"waiting_room"} if "waiting_room" in unset else {"capacity"}
    values = {name: getattr(queue, name) for name in queue.parameters if name in unset}
    words = [f"no {name}" if x is None else f"{name} = {str(x).removesuffix('.0')}" for name, x in values.items()]
    if words:
        tell(f"Not given, so the results rest on the default: {', '.join(words)}.")


def _paths(given: Mapping[str, object]) -> Iterator[str]:
    """A law that is written as a table gives only the numbers that it has."""
    for name, value in given.items():
        yield from (f"{name}.{key}" for key in value) if isinstance(value, dict) else [name]


def _require_all(model: type[Model], names: set[str], table: UsersTable, points: pd.DataFrame) -> None:
    missing = [name for name, parameter in model.parameters.items() if parameter.required and name not in names]
    if missing and names <= model.parameters.keys():  # or else a slip in a name is the first thing to put right
        usual = {"service_rate": "aht"} if table.staffing else {}
        advice = f"{model.__name__} needs more values; add {', '.join(f'{usual.get(x, x)}=...' for x in missing)}"
        advice += f". The headers are {listed(table.sheet.headers)}"
        if len(points.attrs[CARRIED]) > 1:
            name = {"service_rate": "mean_service_time"}.get(missing[0], missing[0])
            if name == "arrival_rate" and table.staffing:
                advice += (
                    f"; if one of them has a count for each interval, add {how_to_map('HEADER', 'calls')}, and if it "
                    f"has the time of one arrival in each row, {how_to_map('HEADER', 'arrival')}"
                )
            else:
                advice += f"; if one of them gives it, say so as with {how_to_map('HEADER', name)}"
                advice += ', or "HEADER=calls" if it has a count for each interval' if name == "arrival_rate" else ""
        raise ValueError(advice)
