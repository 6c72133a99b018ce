"""`qjax staff`: from a file of intervals to a plan."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from qjax.backend.engines import Engine, named_engine
from qjax.cli.inputs import read_options, read_queue
from qjax.cli.outputs import check_file, note_written, save_figure
from qjax.cli.reports import report_plan
from qjax.io.errors import InputError, at, brief, holding_notes, tell
from qjax.io.files import PLOT_FORMATS
from qjax.io.read.bare_times import likelier_than_seconds
from qjax.io.read.headers import Vocabulary
from qjax.io.read.numerals import Notation
from qjax.io.read.options import TableOptions
from qjax.io.read.text import parse_value
from qjax.io.read.trade_words import TradeWords
from qjax.io.read.typed_values import TypedValues
from qjax.io.write.formats import TABLE_FORMATS, require_room, write_table
from qjax.models.multi_server.queue import MultiServer

# What a column or a name=value may be called that is meant for each flag.
_SHARES = {
    "--service-level": re.compile(r"^service.?level$|(sla?|service.?level).?(target|goal)|target.?(sl|service)", re.I),
    "--shrinkage": re.compile("shrink", re.I),
    "--max-occupancy": re.compile(r"^occupancy$|(max|target).*occ|occ.*(max|cap|target|limit)", re.I),
}


def staff(
    file: Path,
    assignments: Sequence[str],
    service_level: str | None,
    max_mean_wait: str | None,
    max_abandon: str | None,
    shrinkage: str | None,
    max_occupancy: str | None,
    carry_over: bool,
    engine: Engine | None,
    out: Path | None,
    plot: Path | None,
    **table_flags: object,
) -> None:
    """Find the fewest servers for each interval of a table, by Erlang C or A."""
    from qjax.staffing import staff as staffing  # it brings in xarray
    from qjax.staffing.timing import TIMING, Timing
    from qjax.sweeping.design import CARRIED

    check_file("--out", out, TABLE_FORMATS)
    check_file("--plot", plot, PLOT_FORMATS)
    level = _share("--service-level", service_level, staffing.read_level)
    lost = _share("--max-abandon", max_abandon, staffing.read_abandon)
    absent = _share("--shrinkage", shrinkage, staffing.read_shrinkage)
    cap = _share("--max-occupancy", max_occupancy, staffing.read_occupancy)
    options = _read_options(file, table_flags)
    _refuse_flags_as_values(assignments)
    with holding_notes():
        with at("--max-mean-wait"):
            wait = None if max_mean_wait is None else staffing.read_mean_wait(_time(max_mean_wait, options))
        queue, table = read_queue("staff", MultiServer, assignments, file, options)
        assert isinstance(queue, MultiServer) and table is not None
        if (level, wait, lost) == (None, None, None):
            tell(f"No --service-level is given, so it is {staffing.USUAL_LEVEL:g}.")
        timing = table.attrs.get(TIMING, Timing())
        if options.unit_is_assumed:
            if timing.interval:
                _refuse_short_bare_times(assignments)
            tell("No --time-unit is given, so a number with no unit is in seconds.")
        for (flag, words), given in zip(_SHARES.items(), (service_level, shrinkage, max_occupancy), strict=True):
            if given is None and (unused := [name for name in table.attrs[CARRIED] if words.search(name)]):
                tell(f"The column {unused[0]!r} is not used; give one share for the whole table with {flag}.")
        with at(f"--out {out}"):
            require_room(out or Path(), len(table))
        with at("staff"):
            if carry_over and timing.interval is None:
                raise ValueError("--carry-over needs evenly spaced times in the table, or else --interval, as in 30min")
            if carry_over and timing.column is None and not timing.disorder:
                tell("The table has no evenly spaced times, so its rows are taken to follow one another with no gap.")
            named_engine(engine)
    with at(file):
        plan = staffing.staff(
            queue,
            table,
            level or staffing.USUAL_LEVEL,
            shrinkage=absent,
            max_occupancy=cap,
            max_mean_wait=wait,
            max_abandon=lost,
            carry_over=carry_over,
            engine=engine,
        )
    plan = plan.assign_attrs(time_unit=options.time_unit)
    if out:
        write_table(plan, out)
    if plot:
        from qjax.plot.day_plan import plot_plan  # it brings in matplotlib

        save_figure(plot_plan(plan), plot)
    report_plan(plan)
    note_written(out, plot)


def _read_options(file: Path, flags: dict[str, object]) -> TableOptions:
    """The time unit is the second, unless one is given."""
    if flags["time_unit"]:
        return read_options(file, **flags)
    if re.fullmatch(r"\d\d?|120", interval := str(flags["interval"])):
        raise InputError(f"--interval: {interval} could be minutes or seconds; write {interval}min or {interval}s")
    return dataclasses.replace(read_options(file, **flags | {"time_unit": "second"}), unit_is_assumed=True)


def _refuse_flags_as_values(assignments: Sequence[str]) -> None:
    for name, _, value in (assignment.partition("=") for assignment in assignments):
        if name.replace("-", "_") in ("max_mean_wait", "max_abandon"):
            raise InputError(f"staff: {name} is set by a flag; write --{name.replace('_', '-')} {value}")
        for flag, words in _SHARES.items():
            if words.search(name) and not TradeWords(Vocabulary(MultiServer)).field(name):
                raise InputError(f"staff: {name} is set by a flag; write {flag} {value}")


def _refuse_short_bare_times(assignments: Sequence[str]) -> None:
    words = TradeWords(Vocabulary(MultiServer))
    for name, _, value in (assignment.partition("=") for assignment in assignments):
        field = words.field(name)
        is_bare = field and field.reciprocal and re.fullmatch(r"\d*\.?\d+", value)
        if is_bare and (unit := likelier_than_seconds(name, float(value), is_mean_of_calls=True)):
            raise InputError(f"staff: {name}={value} states no unit; write it as in {value}{unit} or {value}s")


def _time(text: str, options: TableOptions) -> object:
    """From `10s`, or a number in the time unit."""
    times = TypedValues(MultiServer, options.time_unit).durations("max_mean_wait", [parse_value(text)])
    assert isinstance(times, list)
    return times[0]


def _share(flag: str, text: str | None, checked: Callable[[object], float]) -> float | None:
    """From `0.8` or `80%`."""
    if text is None:
        return None
    with at(flag):
        if pair := re.fullmatch(r"([1-9]\d)%?/(\d+)s?", text) if flag == "--service-level" else None:
            raise ValueError(f"for {pair[1]}% in {pair[2]} seconds, write {flag} {pair[1]}% target_wait={pair[2]}s")
        quantity = Notation({".": True}).read(text)
        if quantity is None or (quantity.unit and quantity.unit.dimension != "share") or abs(quantity.number) > 1e9:
            raise ValueError(f"write it as in 0.8 or 80%, not {brief(text)}")
        return checked(float(quantity.number / (100 if quantity.unit else 1)))
