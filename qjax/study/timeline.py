"""What a spec asks in time: its `times`, its `start` and its `[schedule]`."""

from dataclasses import dataclass
from typing import Any

from qjax.core.kinds import Interval
from qjax.core.model import Model
from qjax.core.steps import Steps
from qjax.io.errors import at, brief
from qjax.io.read.typed_values import TypedValues
from qjax.io.read.values import is_number, mean_times, rate_of
from qjax.study.grids import GridAxis, Range, by_path, read_axis
from qjax.study.keys import Key, check_keys
from qjax.sweeping.tracking import fault_in_time

MOST_TIMES = 10**6
_STEPS_FORM = "{ times = [0, 2], values = [40, 110] }"
_STEPS_KEYS = {
    "times": Key("times = [0, 2]", (list, dict), required=True),
    "values": Key("values = [40, 110]", (list,), required=True),
}


@dataclass(frozen=True)
class Timeline:
    """The arguments that make a sweep one in time."""

    times: GridAxis
    start: object
    schedule: dict[str, Steps]

    def arguments(self) -> dict[str, Any]:
        with at("times"):
            times = self.times.values() if isinstance(self.times, Range) else self.times
        return {"times": times, "start": self.start, "schedule": self.schedule}

    def fault(self, queue: Model) -> ValueError | None:
        return fault_in_time(queue, self.start, self.schedule)


def read_timeline(model: type[Model], table: dict[str, Any], typed: TypedValues) -> Timeline | None:
    """None if the spec asks for the steady state."""
    if "times" not in table:
        if idle := table.keys() & {"start", "schedule"}:
            raise ValueError(f"{min(idle)} is for a study in time; remove it, or add times = [0, 1, 2] at the top")
        return None
    if steady := table.keys() & {"minimize", "method"}:
        raise ValueError(f"times cannot be asked for beside {min(steady)}; remove one")
    with at("times"):
        times = read_axis("times", Interval(0), typed.durations("times", table["times"]))
        if len(times) > MOST_TIMES:
            raise ValueError(f"there may be at most {MOST_TIMES:,}, not {len(times):,}")
    schedule = {}
    for name, entry in by_path(model, table.get("schedule", {})):
        with at(f"schedule.{name}"):
            path = mean_times(model).get(name, name)
            if path in schedule:
                raise ValueError(f"{path} has a schedule already; remove one")
            schedule[path] = _read_steps(name, entry, typed, reciprocal=path != name)
    return Timeline(times, table.get("start"), schedule)


def _read_steps(name: str, entry: object, typed: TypedValues, *, reciprocal: bool) -> Steps:
    if not isinstance(entry, dict):
        raise ValueError(f"write it as {_STEPS_FORM}, not {brief(entry)}")
    check_keys(entry, _STEPS_KEYS)
    times = read_axis("times", Interval(0), typed.durations("times", entry["times"]))
    values = typed.read({name: entry["values"]})[name]
    if isinstance(times, Range) and len(times) != len(values):
        raise ValueError(f"it needs a value for each of its {len(times):,} times, but has {len(values):,}")
    if reciprocal:
        values = [rate_of(name, value) for value in values]
    if any(map(is_number, values)) and (words := [value for value in values if not is_number(value)]):
        raise ValueError(f"every value must be a number, and {brief(words[0])} is not")
    return Steps(times.values() if isinstance(times, Range) else times, values)  # type: ignore[arg-type]
