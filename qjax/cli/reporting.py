"""Results as the commands print them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from qjax.cli.terminal import show_heading, show_numbers, show_prose, show_words
from qjax.core.model import Model
from qjax.core.solution import Solution, count_statuses
from qjax.core.status import Status
from qjax.io.columns import Column, all_columns, axis_columns, value_columns

if TYPE_CHECKING:
    import xarray as xr

MOST_ROWS = 200  # a longer sweep is summarised
END_ROWS = 5  # shown at each end of a summary
FULL_DIGITS, TABLE_DIGITS, ERROR_DIGITS = 10, 6, 2


def report_solution(queue: Model, solution: Solution) -> None:
    show_heading(f"{type(queue).__name__}, method {solution.method}")
    _report_point(solution.measures, solution.status, solution.error)


def report_sweep(results: "xr.Dataset") -> None:
    status, values = results["status"], value_columns(results)
    if "title" in results.attrs:
        show_heading(results.attrs["title"])
    heading = f"{results.attrs['model']}, method {results.attrs['method']}"
    if not status.ndim:
        show_heading(heading)
        _report_point({name: column.values for name, column in values.items()}, status, results["error"])
        return
    show_heading(f"{heading}, {status.size:,} point{'s' * (status.size != 1)}")
    _report_rows(results)
    if status.size > MOST_ROWS:
        _report_ranges(values)
    counts = count_statuses(status)
    show_words(
        {
            "status": [code.name for code in counts],
            "points": [f"{count:,}" for count in counts.values()],
            "meaning": [code.explanation for code in counts],
        },
        right=["points"],
    )


def _report_point(values: Mapping[str, Any], status: Any, error: Any) -> None:
    code = Status(int(status))
    rows = {name: _cell(float(value), FULL_DIGITS) for name, value in values.items()}
    rows |= {"status": code.name, "error": _cell(float(error), ERROR_DIGITS)}
    show_words({"measure": list(rows), "value": list(rows.values())})
    if code:
        print()
        show_prose(f"{code.name}: {code.explanation}.")


def _report_rows(results: "xr.Dataset") -> None:
    size, axes = results["status"].size, axis_columns(results)
    rows = np.arange(size) if size <= MOST_ROWS else np.r_[:END_ROWS, size - END_ROWS : size]
    digits = dict.fromkeys(axes, FULL_DIGITS) | {"error": ERROR_DIGITS}
    cells = {
        name: [_cell(entry, digits.get(name, TABLE_DIGITS)) for entry in column[rows].tolist()]
        for name, column in all_columns(results).items()
    }
    if size > MOST_ROWS:
        show_prose(f"The first and last {END_ROWS} rows follow, then ranges over all. --out saves every row.")
        cells = {name: [*column[:END_ROWS], ":", *column[END_ROWS:]] for name, column in cells.items()}
    show_numbers(cells, keys=axes)


def _report_ranges(values: Mapping[str, Column]) -> None:
    ranges = {
        heading: [_cell(float(extreme.reduce(column.values, axis=None)), TABLE_DIGITS) for column in values.values()]
        for heading, extreme in {"least": np.fmin, "greatest": np.fmax}.items()
    }
    show_words({"measure": list(values), **ranges}, right=ranges)


def _cell(entry: Any, digits: int) -> str:
    return f"{entry:.{digits}g}" if isinstance(entry, float) else str(entry)
