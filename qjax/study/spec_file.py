"""Reading a spec from its TOML file, and checking it before any work is done."""

import datetime
import unicodedata
from pathlib import Path
from typing import Any

from qjax.backend.engines import named_engine
from qjax.core.kinds import tolerance
from qjax.core.model import Model
from qjax.io.errors import at, holding_notes
from qjax.io.files import local_path
from qjax.io.read.options import TableOptions
from qjax.io.read.text import decode, parse_toml, read_bytes
from qjax.io.read.typed_values import TypedValues, in_own_words
from qjax.io.read.values import rate_names, with_rates
from qjax.optimize.goal import with_constants
from qjax.study.catalogue import BUILT_IN, blaming, find_model
from qjax.study.expressions import with_plain_times
from qjax.study.grids import ranges_of, read_grid, read_sample, read_varied
from qjax.study.keys import Key, check_keys
from qjax.study.queues import anchored, build_queue, require_apart
from qjax.study.spec import Spec
from qjax.study.table_points import read_table, tell_defaults
from qjax.study.timeline import Timeline, read_timeline
from qjax.study.tuning import check_tuning_keys, read_over, read_tuning
from qjax.sweeping.measuring import Measuring
from qjax.sweeping.tracking import Tracking
from qjax.sweeping.validity import measures_fault

LARGEST_SPEC = 16 * 2**20  # bytes; room for a list of a million values

_KEYS = {
    "model": Key('model = "ImpatientVacation"', (str,)),
    "title": Key('title = "My study"', (str,)),
    "measures": Key('measures = ["mean_in_system"]', (list,), entries=str),
    "gradients": Key('gradients = ["arrival_rate"]', (list,), entries=str),
    "method": Key('method = "name"', (str,)),
    "engine": Key('engine = "direct"', (str,)),
    "tol": Key("tol = 1e-8", (int, float)),
    "points": Key('points = "scenarios.csv"', (str,)),
    "time_unit": Key('time_unit = "minute"', (str,)),
    "interval": Key('interval = "30min"', (str, int, float, datetime.time)),
    "columns": Key('columns = { Anrufe = "calls" }', (dict,)),
    "sheet": Key('sheet = "Weekday"', (str,)),
    "decimal": Key('decimal = "."', (str,)),
    "where": Key('where = { Queue = "Sales" }', (dict, str, list)),
    "times": Key("times = [0, 1, 2] or times = { start = 0, stop = 8, num = 97 }", (list, dict)),
    "start": Key('start = 12, start = [12, "on"] or start = "steady"', (int, list, dict, str)),
    "schedule": Key("a table headed [schedule]", (dict,)),
    "parameters": Key("a table headed [parameters]", (dict,)),
    "grid": Key("a table headed [grid]", (dict,)),
    "sample": Key("a table headed [sample]", (dict,)),
    "minimize": Key("a table headed [minimize]", (dict,)),
}
_OF_A_TABLE = "interval", "columns", "sheet", "decimal", "where"
_IN_TIME = "times", "start", "schedule"
_MISPLACED = _KEYS.keys() - {*_OF_A_TABLE, *_IN_TIME}  # inside a table; a model may have a parameter of such a name
_DESIGNS = {"grid": "[grid]", "sample": "[sample]", "points": "table of points"}


def read_spec(path: Path) -> Spec:
    """The spec in a file, or an `InputError` that names the file, the key and the fix."""
    with at(path), holding_notes():
        table = parse_toml(decode(read_bytes(path, LARGEST_SPEC), path).replace("\N{NO-BREAK SPACE}", " "))
        _check_layout(table)
        with at("model"):
            model = find_model(_with_slashes(table["model"]), path.parent)
        with blaming(model):
            options = TableOptions.checked(**{key: table.get(key) for key in ("time_unit", *_OF_A_TABLE)})
            typed = TypedValues(model, options.time_unit)
            timeline = read_timeline(model, table, typed)
            spec = _read_study(model, _in_numbers(table, typed), path.parent, options, timeline)
            _check_questions(spec)
    return spec


def _check_layout(table: dict[str, Any]) -> None:
    """Raise unless each key is known, is in its place, and goes with the others."""
    for key in table:
        if key not in _KEYS and any(key in model.parameters for model in BUILT_IN.values()):
            raise ValueError(f"{key} is a parameter; move it under [parameters] or [grid]")
    if "constants" in table:
        raise ValueError("constants belong to the cost; head their table [minimize.constants]")
    check_keys(table, _KEYS)
    for key, value in table.items():
        if (
            isinstance(value, dict)
            and key not in ("columns", "where")
            and (strays := [x for x in value if x in _MISPLACED])
        ):
            raise ValueError(f"{strays[0]} is inside [{key}]; move it above the first table")
    if "model" not in table:
        raise ValueError(f'model is missing; add model = "NAME" at the top, with one of: {", ".join(BUILT_IN)}')
    if len(designs := [name for key, name in _DESIGNS.items() if key in table]) > 1:
        raise ValueError(f"there is both a {designs[0]} and a {designs[1]}; remove one")
    if "points" not in table and (keys := [key for key in _OF_A_TABLE if key in table]):
        raise ValueError(f'{keys[0]} is for reading a table; remove it, or add points = "FILE"')
    if "minimize" in table and "gradients" in table:
        raise ValueError("gradients cannot be asked for beside [minimize]; remove one")


def _in_numbers(table: dict[str, Any], typed: TypedValues) -> dict[str, Any]:
    """The spec, with each parameter's value that has a unit or is a fraction as a number."""
    table = dict(table)
    if isinstance(constants := table.get("minimize", {}).get("constants"), dict):
        with at("minimize.constants"):
            table["minimize"] = table["minimize"] | {"constants": typed.constants(constants)}
    kept = constants if isinstance(constants, dict) else ()  # a constant may be called `agents`
    for part in ("parameters", "grid"):
        if part in table:
            with at(part):
                table[part] = typed.read(in_own_words(typed.model, table[part], kept))
    for key, inner in (("sample", "ranges"), ("minimize", "over")):
        if isinstance(values := table.get(key, {}).get(inner), dict):
            with at(f"{key}.{inner}"):
                table[key] = table[key] | {inner: typed.read(values)}
    if "minimize" in table:
        with at("minimize"):
            check_tuning_keys(table["minimize"])
    table = with_plain_times(table, typed)
    if typed.time_unit and "points" not in table and not typed.used:
        raise ValueError('time_unit is for the units in a table or in a value; remove it, or add points = "FILE"')
    return table


def _read_study(
    model: type[Model], table: dict[str, Any], folder: Path, options: TableOptions, timeline: Timeline | None
) -> Spec:
    problem, design = table.get("minimize", {}), next((key for key in _DESIGNS if key in table), "grid")
    constants, here = problem.get("constants", {}), _DESIGNS[design]
    with at("parameters"):
        fixed = with_rates(model, table.get("parameters", {}))
    with at("minimize.over"):
        over = read_over(model, problem.get("over", {}))
    with at(design):
        points, entries = _read_entries(model, table, folder, options, fixed | over, constants)
        rates = rate_names(model, entries)
        varied = [rates.get(path, path) for path in entries if path not in constants]
        require_apart(varied, fixed, here, "[parameters]")
        require_apart(varied, over, here, "[minimize]")
    with at("parameters"):
        queue = build_queue(model, fixed, [*varied, *over])
    with at("minimize.constants"):
        priced = with_constants(queue, constants)
    grid = read_grid(priced, entries, rates) if design == "grid" else {}
    if design == "sample":
        if rates:
            raise ValueError(f"sample.ranges: a mean time cannot be sampled; give the range of {min(rates.values())}")
        points = read_sample(priced, table["sample"], entries)
        entries = {path: tuple(ends[:2]) for path, ends in entries.items()}
    values = {path: x for path, x in ((grid or entries) | over).items() if path not in constants}
    queue = anchored(queue, values, timeline.fault if timeline else measures_fault)
    if design == "points":
        tell_defaults(queue, [*fixed, *varied, *over], None if problem else table.get("measures"))
    asked = {key: table.get(key) for key in ("measures", "gradients", "method", "tol", "engine", "title")}
    tuning = read_tuning(queue, problem, over) if problem else None
    return Spec(queue, grid, **asked, points=points, tuning=tuning, timeline=timeline)


def _read_entries(
    model: type[Model],
    table: dict[str, Any],
    folder: Path,
    options: TableOptions,
    given: dict[str, object],
    constants: dict[str, float],
) -> tuple[Any, dict[str, Any]]:
    """The table of points if there is one, and what the spec says of each parameter or constant that varies."""
    if "points" in table:
        file = folder / local_path(_with_slashes(table["points"]))
        return read_table(file, model, options, given, constants)
    entries = ranges_of(table["sample"]) if "sample" in table else table.get("grid", {})
    return None, read_varied(model, entries, constants)


def _check_questions(spec: Spec) -> None:
    if spec.timeline:
        Tracking.checked(spec.queue, **spec.timeline.arguments(), measures=spec.measures, gradients=spec.gradients)
    else:
        _check_steady_questions(spec)
    tolerance(spec.tol)
    named_engine(spec.engine)
    if any(unicodedata.category(character) == "Cc" for character in spec.title or ""):
        raise ValueError("title must be one line of plain text; remove its line breaks and control characters")


def _check_steady_questions(spec: Spec) -> None:
    spec.queue.choose_method(None)  # a chain reads its rules here, and a fault in them is not the key's
    with at("method"):
        method = spec.queue.choose_method(spec.method)
    with at("measures"):
        Measuring.checked(spec.queue, method, spec.measures, None)
    with at("gradients"):
        Measuring.checked(spec.queue, method, None, spec.gradients)


def _with_slashes(path: str) -> str:
    """A path that was written on Windows works everywhere."""
    return path.replace("\\", "/")
