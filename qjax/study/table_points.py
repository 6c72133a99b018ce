"""The points of a study from a table, beside the values that a command or a spec gives."""

import contextlib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import pandas as pd

from qjax.core.late_parameters import unused_names
from qjax.core.model import Model
from qjax.io.errors import at, holding_notes, tell
from qjax.io.read.header_search import find_sheet
from qjax.io.read.headers import Vocabulary
from qjax.io.read.log_columns import UsersLog
from qjax.io.read.log_headers import names_a_role
from qjax.io.read.meanings import Meanings
from qjax.io.read.options import TableOptions, how_to_map
from qjax.io.read.request_log import requests_in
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
        source = _forecast_or_log(file, data, meanings) if staffing and "arrival_rate" not in given else None
        source = source or UsersTable.of(file, find_sheet(file, data, meanings), meanings, staffing)
        if isinstance(source, UsersLog):
            points = counted(file, requests_in(source), options.interval, with_service="service_rate" not in given)
        else:
            points = source.beside(set(_paths(given)))
        varied = {str(name): points[name] for name in points if name not in points.attrs[CARRIED]}
        names = {path.partition(".")[0] for path in (*given, *varied)} - set(constants)
        _require_all(model, names, source.sheet.headers, points, staffing)
    return points, varied


def _forecast_or_log(file: Path, data: bytes, meanings: Meanings) -> UsersTable | UsersLog | None:
    """A table that gives the arrivals in each interval, or else a log. A log may count each of its rows as 1."""
    with contextlib.suppress(ValueError), holding_notes():
        table = UsersTable.of(file, find_sheet(file, data, meanings), meanings, staffing=True)
        demand = [n for n, field in (table.stated | table.implied).items() if field.path == "arrival_rate"]
        if all(set(table.sheet.columns[n]) == {"1"} for n in demand) or names_a_role(meanings.options):
            raise ValueError("it may be a log")
        return table
    return as_a_log(file, data, meanings.options)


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


def _require_all(model: type[Model], names: set[str], headers: list[str], points: pd.DataFrame, staffing: bool) -> None:
    missing = [name for name, parameter in model.parameters.items() if parameter.required and name not in names]
    if missing and names <= model.parameters.keys():  # or else a slip in a name is the first thing to put right
        usual = {"service_rate": "aht"} if staffing else {}
        advice = f"{model.__name__} needs more values; add {', '.join(f'{usual.get(x, x)}=...' for x in missing)}"
        advice += f". The headers are {listed(headers)}"
        if len(points.attrs[CARRIED]) > 1:
            name = {"service_rate": "mean_service_time"}.get(missing[0], missing[0])
            if name == "arrival_rate" and staffing:
                advice += (
                    f"; if one of them has a count for each interval, add {how_to_map('HEADER', 'calls')}, and if it "
                    f"has the time of one arrival in each row, {how_to_map('HEADER', 'arrival')}"
                )
            else:
                advice += f"; if one of them gives it, say so as with {how_to_map('HEADER', name)}"
                advice += ', or "HEADER=calls" if it has a count for each interval' if name == "arrival_rate" else ""
        raise ValueError(advice)
