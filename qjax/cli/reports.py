"""What the commands print: results, and descriptions of models."""

import collections
import inspect
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, SupportsFloat, SupportsInt

import numpy as np

from qjax.cli.terminal import note, show_heading, show_numbers, show_prose, show_words
from qjax.core.kinds import Interval
from qjax.core.model import Model
from qjax.core.record import Parameter
from qjax.core.solution import Solution, count_statuses, explanation
from qjax.core.status import Status
from qjax.io.read.units import Unit
from qjax.io.read.values import law_forms, laws_of, mean_times
from qjax.io.write.columns import all_columns, axis_columns, value_columns
from qjax.study.catalogue import BUILT_IN
from qjax.study.queues import build_queue
from qjax.sweeping.blocks import MOST_POINTS, Partition

if TYPE_CHECKING:
    import xarray as xr

MOST_ROWS = 200  # a longer sweep is summarised
MOST_SURVEYED = 10**9  # points; a larger store is not read back for a summary
END_ROWS = 5  # shown at each end of a summary
FULL_DIGITS, TABLE_DIGITS, ERROR_DIGITS = 10, 6, 2

_SIDES = {-1: "on its lower bound", 0: "", 1: "on its upper bound"}
_OF_OPTIMA = {
    Status.OK: "the optimality conditions hold",
    Status.NOT_CONVERGED: "the optimality conditions do not hold at the best point; is the cost smooth and bounded?",
    Status.INFEASIBLE: "no point is stable and meets the constraints; a slack below 0 is the nearest miss",
}
_OF_PLANS = {
    Status.OK: "these are the fewest servers that meet the target",
    Status.NOT_CONVERGED: "the service level could not be found to the tolerance",
    Status.INFEASIBLE: "no number of servers up to the capacity, or to 10,000,000, meets the target",
}


def report_solution(queue: Model, solution: Solution) -> None:
    show_heading(f"{type(queue).__name__}, method {solution.method}")
    _report_point(
        solution.measures, solution.status, solution.error, explanation(solution, Status(int(solution.status)))
    )


def report_optimum(results: "xr.Dataset", why: str = "") -> None:
    """One optimum: the best parameters, what binds, and the measures; or `why` there is none."""
    status, names = Status(int(results["status"])), list(map(str, results))
    _show_title(results)
    show_heading(f"{results.attrs['model']}, method {results.attrs['method']}, least cost")
    if status != Status.OK:
        print()
        show_prose(f"{status.name}: {why or _OF_OPTIMA.get(status, status.explanation)}.")
        return
    best = names[: names.index("cost") + 1]
    sides = {side: _SIDES[int(results.get(side, 0))] for side in (f"{name}_at_bound" for name in best)}
    values = [_cell(float(results[name]), FULL_DIGITS) for name in best]
    show_words({"optimum": best, "value": values, **({"": list(sides.values())} if any(sides.values()) else {})})
    if "slack" in results:
        _report_constraints(results)
    others = {*best, *sides, "slack", "shadow_price", "status", "error"}
    _report_point({name: results[name] for name in names if name not in others}, status, results["error"])


def _report_constraints(results: "xr.Dataset") -> None:
    slack, prices = results["slack"].values, results["shadow_price"].values
    binding = (prices > 0) | (slack <= 0)
    columns = {
        "constraint": results["constraint"].values.tolist(),
        "binds": ["yes" if binds else "no" for binds in binding],
        "slack": [_cell(x, TABLE_DIGITS) for x in np.where(binding, 0.0, slack).tolist()],
        "shadow price": [_cell(x, TABLE_DIGITS) for x in prices.tolist()],
    }
    show_words(columns, right=["slack", "shadow price"])


def _show_title(results: "xr.Dataset") -> None:
    if "title" in results.attrs:
        show_heading(results.attrs["title"])


def report_sweep(results: "xr.Dataset") -> None:
    """Results that are in a store are read a block at a time."""
    from qjax.sweeping.labelling import with_status_in_time  # it brings in xarray

    results = with_status_in_time(results)
    status = results["status"]
    _show_title(results)
    heading = f"{results.attrs['model']}, method {results.attrs['method']}"
    if not status.ndim:
        show_heading(heading)
        values = {name: column.values for name, column in value_columns(results).items()}
        _report_point(values, status, results["error"])
        return
    show_heading(f"{heading}, {status.size:,} {'point' if status.size == 1 else 'points'}")
    _report_rows(results)
    if status.size <= MOST_SURVEYED:
        _report_survey(results, _OF_OPTIMA if "objective" in results.attrs else {})


def report_plan(plan: "xr.Dataset") -> None:
    """The staff for each interval. The rates were said as they were read, and the offered load stands for them."""
    size, attrs = plan.sizes["point"], plan.attrs
    shares = {"target_level": "{} in time", "max_abandon": "at most {} giving up", "max_occupancy": "at most {} busy"}
    targets = [words.format(f"{100 * attrs[name]:.10g}%") for name, words in shares.items() if name in attrs]
    if "max_mean_wait" in attrs:
        seconds = attrs["max_mean_wait"] * float(Unit("time", attrs["time_unit"]).factor("second"))
        targets.append(f"a mean wait of at most {seconds:.6g} s")
    show_heading(
        f"Staff for {' and '.join(targets)}, {attrs['method']}, {size:,} {'interval' if size == 1 else 'intervals'}"
    )
    _report_rows(plan.drop_vars(["arrival_rate", "service_rate", "impatience_rate"], errors="ignore"))
    _report_survey(plan, _OF_PLANS)
    if "interval" in plan.attrs and not plan["status"].any():
        hours = plan.attrs["interval"] * float(Unit("time", plan.attrs["time_unit"]).factor("hour"))
        totals = [f"{hours * int(plan[name].sum()):,.1f} {name}" for name in ("servers", "scheduled") if name in plan]
        print()
        show_prose(f"Hours in all: {', '.join(totals).replace('servers', 'serving')}.")


def _report_survey(results: "xr.Dataset", meanings: Mapping[Status, str]) -> None:
    ranges, counts = _survey(results)
    if results["status"].size > MOST_ROWS:
        _report_ranges(ranges)
    show_words(
        {
            "status": [code.name for code in counts],
            "points": [f"{count:,}" for count in counts.values()],
            "meaning": [meanings.get(code, code.explanation) for code in counts],
        },
        right=["points"],
    )


def _report_point(
    values: Mapping[str, SupportsFloat], status: SupportsInt, error: SupportsFloat, why: str = ""
) -> None:
    code = Status(int(status))
    rows = {name: _cell(float(value), FULL_DIGITS) for name, value in values.items()}
    rows |= {"status": code.name, "error": _cell(float(error), ERROR_DIGITS)}
    show_words({"measure": list(rows), "value": list(rows.values())})
    if code:
        print()
        show_prose(f"{code.name}: {why or code.explanation}.")


def _report_rows(results: "xr.Dataset") -> None:
    import xarray as xr

    status, size = results["status"], results["status"].size
    rows = np.arange(size) if size <= MOST_ROWS else np.r_[:END_ROWS, size - END_ROWS : size]
    places = zip(status.dims, np.unravel_index(rows, status.shape), strict=True)
    shown = results.isel({dim: xr.Variable("row", index) for dim, index in places})
    axes = axis_columns(shown)
    digits = dict.fromkeys(axes, FULL_DIGITS) | {"error": ERROR_DIGITS}
    cells = {
        _one_line(name): [_cell(entry, digits.get(name, TABLE_DIGITS)) for entry in column[:].tolist()]
        for name, column in all_columns(shown).items()
    }
    if not any(cells.get("reason", [""])):
        cells.pop("reason", None)
    if size > MOST_ROWS:
        then = ", then ranges over all" if size <= MOST_SURVEYED else ""
        show_prose(f"The first and last {END_ROWS} rows follow{then}. --out saves every row.")
        cells = {name: [*column[:END_ROWS], ":", *column[END_ROWS:]] for name, column in cells.items()}
    show_numbers(cells, keys=list(map(_one_line, axes)))


def _survey(results: "xr.Dataset") -> tuple[dict[str, tuple[float, float]], dict[Status, int]]:
    """The least and greatest of each column of values, and how many points have each status."""
    status, ranges, counts = results["status"], dict[str, tuple[float, float]](), collections.Counter[Status]()
    blocks = Partition.of_at_most(MOST_POINTS, status.shape)
    for number in range(len(blocks)):
        part = results.isel(dict(zip(status.dims, blocks.region(number), strict=True)))
        counts.update(count_statuses(part["status"]))
        for name, column in value_columns(part).items():
            least, greatest = ranges.get(name, (np.nan, np.nan))
            values = column.values.astype(float, copy=False)
            ranges[name] = np.fmin.reduce(values, None, initial=least), np.fmax.reduce(values, None, initial=greatest)
    return ranges, dict(sorted(counts.items()))


def _report_ranges(ranges: Mapping[str, tuple[float, float]]) -> None:
    ends = {
        heading: [_cell(float(pair[i]), TABLE_DIGITS) for pair in ranges.values()]
        for i, heading in enumerate(["least", "greatest"])
    }
    show_words({"measure": list(ranges), **ends}, right=ends)


def _cell(entry: object, digits: int) -> str:
    return f"{entry:.{digits}g}" if isinstance(entry, float) else _one_line(str(entry))


def _one_line(text: str) -> str:
    """A user's text must not break the table, nor send the terminal a command."""
    return "".join(character if character.isprintable() else " " for character in text)


def list_models() -> None:
    show_heading("Models")
    show_words({"model": list(BUILT_IN), "what it is": [_story(model)[0] for model in BUILT_IN.values()]})
    note("\n`qjax models MODEL` gives a model's parameters, measures and stability condition.")


def describe_model(model: type[Model]) -> None:
    measures, (default, *others) = _measures_and_methods(model)
    show_heading(model.__name__)
    show_prose(" ".join(_story(model)))
    parameters = model.parameters.values()
    show_words(
        {
            "parameter": list(model.parameters),
            "symbol": [parameter.symbol for parameter in parameters],
            "meaning": [f"{parameter.meaning}; {_values(parameter)}".lstrip("; ") for parameter in parameters],
        }
    )
    show_words({"measure": list(measures), "meaning": list(measures.values())})
    print()
    if times := {rate: name for name, rate in reversed(mean_times(model).items())}:
        show_prose(f"Mean times: {', '.join(f'{name} for {rate}' for rate, name in reversed(times.items()))}")
    show_prose(f"Stability: {model.stability}")
    show_prose(f"Methods: {', '.join([f'{default} (default)', *others])}")


def _measures_and_methods(model: type[Model]) -> tuple[dict[str, str], tuple[str, ...]]:
    """A user's chain works them out from its rules, which need values. Only its integers and options can matter."""
    if model in BUILT_IN.values():
        return model.measures, model.methods
    required = {name: parameter.kind for name, parameter in model.parameters.items() if parameter.required}
    if all(isinstance(kind, Interval) for kind in required.values()):
        queue = build_queue(model, {}, required)
        return queue.measures, queue.methods
    note(f"{model.__name__} may have more measures, for its phases and flows; `qjax solve` prints them all.")
    return model.measures, model.methods


def _story(model: type[Model]) -> list[str]:
    """The paragraphs of the model's docstring."""
    return [" ".join(paragraph.split()) for paragraph in inspect.cleandoc(model.__doc__ or "").split("\n\n")]


def _values(parameter: Parameter) -> str:
    """What the parameter may be, as a spec writes it."""
    kind = f"a law such as {law_forms(parameter.kind)}" if laws_of(parameter.kind) else str(parameter.kind)
    if parameter.default is None:
        return f"{kind}; optional"
    return kind if parameter.required else f"{kind}; by default {json.dumps(parameter.default, default=repr)}"
