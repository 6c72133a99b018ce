"""The public entry to staffing: the fewest servers for each interval of a day."""

import itertools
import logging
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
import xarray as xr

from qjax.backend.engines import Engine, named_engine
from qjax.backend.shapes import Flags, Floats
from qjax.core.kinds import POSITIVE, Interval, Kind, tolerance
from qjax.core.model import Model
from qjax.core.names import ArgumentError
from qjax.core.solution import count_statuses
from qjax.core.status import Status
from qjax.models.multi_server.queue import MultiServer
from qjax.staffing.carry_over import lagged, require_within_limits, staff_in_turn
from qjax.staffing.patience import Patiences, by_patience
from qjax.staffing.steady import Demand, Staffed, Targets, staff_steadily
from qjax.staffing.timing import TIMING, Timing
from qjax.sweeping.axes import require_untraced
from qjax.sweeping.design import CARRIED, REASON, Design, read_design
from qjax.sweeping.labelling import labelled, report
from qjax.sweeping.plan import Plan
from qjax.sweeping.sweep import require_plain_queue
from qjax.sweeping.task import Task, TileTask, Variable

LEVEL, SHRINKAGE = Interval(0, 1, low_allowed=False, high_allowed=False), Interval(0, 1, high_allowed=False)
OCCUPANCY = Interval(0, 1, low_allowed=False)
ROUNDING = 1e-12  # relative; 7 servers at a shrinkage of 0.3 are 10 to schedule, though 7/0.7 comes out a little more


class _Default(float):
    """A number that can be told from an equal one that the caller gives."""


USUAL_LEVEL = _Default(0.8)

_MEANINGS = {
    "offered_load": "mean number of servers that the arrivals would keep busy",
    "servers": "fewest servers that meet the target",
    "scheduled": "number to schedule, after shrinkage",
    "service_level": "share of the interval's arrivals who reach a server within target_wait",
    "occupancy": "mean share of the servers that are busy",
    "mean_wait": "mean time spent waiting, per customer who joins",
    "prob_abandon": "share of the interval's arrivals who give up",
}


def staff(
    queue: MultiServer,
    points: Mapping[str, object] | pd.DataFrame,
    service_level: float = USUAL_LEVEL,
    *,
    interval: float | None = None,
    shrinkage: float | None = None,
    max_occupancy: float | None = None,
    max_mean_wait: float | None = None,
    max_abandon: float | None = None,
    carry_over: bool = False,
    engine: Engine | None = None,
) -> xr.Dataset:
    """The fewest servers with which each interval reaches its targets, by Erlang C, A or B, or M/M/c+G.

    Args:
        queue: a `MultiServer`, holding the parameters that are the same in every interval. Its `servers` is ignored.
        points: a row for each interval: columns of parameters by name, or a DataFrame such as `read_points` gives.
        service_level: the share of each interval's arrivals who must reach a server within `target_wait`. If it is
            left out beside `max_mean_wait` or `max_abandon`, none is imposed.
        interval: the length of an interval, in the unit of the rates. `read_points` passes it on if it read counts.
        shrinkage: the share of the staff on the schedule who are not serving, for breaks or training.
        max_occupancy: the largest share of the time that an interval's servers may be busy.
        max_mean_wait: the longest mean wait of all who join, in the unit of the rates. It adds `mean_wait` to the plan.
        max_abandon: the largest share of the arrivals who may give up. It adds `prob_abandon` to the plan.
        carry_over: whether the line that one interval leaves starts the next, from an empty queue at first. Otherwise
            each interval is taken to be in its steady state.
        engine: as for `solve`. It matters only where the model is needed, as with a law of patience.

    Returns:
        Over `point`: `offered_load`, `servers`, the `service_level` reached, `occupancy`, `status`, `error` and, with
        shrinkage, the number `scheduled`. An interval with no arrivals needs 0.

    >>> import qjax
    >>> queue = qjax.models.MultiServer(arrival_rate=1, service_rate=1 / 210, servers=1, target_wait=20)
    >>> plan = qjax.staff(queue, {"arrival_rate": [0, 75 / 1800, 300 / 1800]}, service_level=0.8, shrinkage=0.3)
    >>> plan.servers.values.tolist(), plan.scheduled.values.tolist()
    ([0, 12, 40], [0, 18, 58])
    """
    require_plain_queue(queue)
    if not isinstance(queue, MultiServer):
        raise ArgumentError(f"staff takes a MultiServer, not a {type(queue).__name__}; minimize can size any queue")
    if not isinstance(carry_over, bool | np.bool_):
        raise ArgumentError(f"carry_over is True or False, not {carry_over!r}")
    timing = points.attrs.get(TIMING, Timing()) if isinstance(points, pd.DataFrame) else Timing()
    if timing.unread and "arrival_rate" not in points:
        raise ValueError(
            f"the column {timing.unread!r} was not read as the arrivals, so every interval would have the queue's; "
            "give read_points the class MultiServer and a time_unit, and for counts with no times an interval"
        )
    targets = Targets(
        read_level(service_level),
        1 if max_occupancy is None else read_occupancy(max_occupancy),
        math.inf if max_mean_wait is None else read_mean_wait(max_mean_wait),
        math.inf if max_abandon is None else read_abandon(max_abandon),
    )
    task = _Staffing(
        targets._replace(service_level=0) if targets.are_of_the_line and service_level is USUAL_LEVEL else targets,
        timing.interval if interval is None else _one_number("interval", POSITIVE, interval),
        None if shrinkage is None else read_shrinkage(shrinkage),
        bool(carry_over),
    )
    design = _read_intervals(queue, points)
    demand, valid = _demand(queue, design)
    laws = [(rows & valid, patiences) for rows, patiences in by_patience(queue, design)]
    if targets.are_of_the_line:
        _check_line(task, demand.rows(valid), has_law=any(patiences for _, patiences in laws))
    if carry_over:
        if any(patiences for _, patiences in laws):
            raise ValueError(
                "carry_over cannot follow a law of patience through the day; leave it out to staff each interval in "
                "its steady state, or give an impatience_rate (mean_patience on the command line) instead"
            )
        if timing.disorder:
            raise ValueError(
                f"carry-over needs one queue's intervals in order, and {timing.disorder}; sort or split them"
            )
        openings = np.flatnonzero(pd.Index(design.index).isin(timing.openings)).tolist() if timing.openings else []
        valid &= sum(rows for rows, _ in laws) > 0
        staffed = _carried_over(demand, valid, task, openings, named_engine(engine))
    else:
        staffed = _each_alone(demand, laws, task.targets, named_engine(engine))
    plan = labelled(Plan(queue, design, task, tolerance(None), design.size), task.results(demand, staffed))
    plan["error"].attrs["long_name"] = "estimated relative error of the service level and the occupancy"
    if REASON in design.table:
        plan[REASON].values[staffed.status == Status.OK] = ""
    if task.targets.service_level and not (demand.target_wait.any() or demand.waiting_room.max() == 0):
        logging.getLogger("qjax").warning("target_wait is 0, so only those who do not wait at all count as in time.")
    report(count_statuses(plan["status"]))
    return plan.assign_attrs(task.numbers() | _times_in(plan, timing))


def read_level(value: object) -> float:
    return _one_share("service_level", LEVEL, value)


def read_shrinkage(value: object) -> float:
    return _one_share("shrinkage", SHRINKAGE, value)


def read_occupancy(value: object) -> float:
    return _one_share("max_occupancy", OCCUPANCY, value)


def read_abandon(value: object) -> float:
    return _one_share("max_abandon", LEVEL, value)


def read_mean_wait(value: object) -> float:
    return _one_number("max_mean_wait", POSITIVE, value)


def _one_share(name: str, kind: Kind, value: object) -> float:
    if isinstance(value, numbers.Real) and 1 < float(value) < 100:
        raise ValueError(f"{name} is a share below 1; for {value:g}%, write {float(value) / 100:g}")
    return _one_number(name, kind, value)


def _one_number(name: str, kind: Kind, value: object) -> float:
    require_untraced(name, value)
    if not isinstance(number := kind.convert(name, value), float):
        raise ArgumentError(f"{name} must be one plain number")
    return float(number)


@dataclass(frozen=True)
class _Staffing(Task):
    """What is asked, and how the results are labelled."""

    targets: Targets
    interval: float | None
    shrinkage: float | None
    carry_over: bool

    def for_structure(self, template: Model) -> TileTask:
        raise TypeError("a plan is made for all its intervals together, not tile by tile")

    def variables(self, queue: Model) -> dict[str, Variable]:
        needs = {"scheduled": "shrinkage", "mean_wait": "max_mean_wait", "prob_abandon": "max_abandon"}
        return {
            name: Variable(x) for name, x in _MEANINGS.items() if name not in needs or needs[name] in self.numbers()
        }

    def attrs(self, queue: Model) -> dict[str, str]:
        return {"method": "carry-over" if self.carry_over else "steady state"}

    def numbers(self) -> dict[str, object]:
        given = {"target_level": self.targets.service_level or None, "interval": self.interval}
        given["shrinkage"] = self.shrinkage
        given |= {name: x for name, x in self.targets._asdict().items() if x != getattr(Targets(), name)}
        given.pop("service_level", None)
        return {name: value for name, value in given.items() if value is not None}

    def results(self, demand: Demand, staffed: Staffed) -> dict[str, np.ndarray]:
        """Counts are whole numbers, unless some must be NaN."""
        ok = staffed.status == Status.OK
        scheduled = np.ceil(staffed.servers / (1 - (self.shrinkage or 0)) * (1 - ROUNDING)).astype(int)
        with np.errstate(all="ignore"):
            found = staffed._asdict() | {"scheduled": scheduled, "offered_load": demand.load}
        found = found if ok.all() else {name: np.where(ok, x, np.nan) for name, x in found.items()}
        return found | {"status": staffed.status.astype(np.int8)}


def _check_line(task: _Staffing, demand: Demand, has_law: bool) -> None:
    """That a target on the wait, or on those who give up, means what it seems to."""
    if task.carry_over:
        raise ValueError("carry-over takes only a service level as its target, not a mean wait or a share who give up")
    if task.targets.max_abandon < math.inf and len(demand.load) and not (has_law or demand.impatience_rate.any()):
        raise ValueError(
            "max_abandon needs customers who give up; give an impatience_rate or a law of patience "
            "(on the command line, as in patience=2min)"
        )
    if not task.targets.service_level and np.isfinite([demand.capacity, demand.waiting_room]).any():
        raise ValueError(
            "those who find the line full neither wait nor give up, so turning most of them away would meet the "
            "target; give a service level too, which counts them as misses"
        )


def _read_intervals(queue: Model, points: object) -> Design:
    """The servers that a table has already are carried through, to be compared with the plan."""
    if not isinstance(points, Mapping | pd.DataFrame):
        raise ArgumentError(f"points is a dict of columns or a DataFrame, as read_points gives, not {points!r}")
    if "servers" in points:
        require_untraced("a column of points", dict(points))
        table = pd.DataFrame(points).rename(columns={"servers": "servers (input)"})
        table.attrs[CARRIED] = [*getattr(points, "attrs", {}).get(CARRIED, ()), "servers (input)"]
        points = table
    design = read_design(queue, None, points)
    if not design.size:
        raise ValueError("points has no rows; give one for each interval")
    return design


def _demand(queue: MultiServer, design: Design) -> tuple[Demand, Flags]:
    """The parameters of each interval, and whether they are in range. One with no arrivals needs no others."""
    given = {name: getattr(queue, name) for name in Demand._fields} | {axis.path: axis.labels for axis in design.axes}
    columns: dict[str, Floats] = {
        name: np.full(design.size, np.inf if given[name] is None else given[name], float) for name in Demand._fields
    }
    idle, valid = columns["arrival_rate"] == 0, np.ones(design.size, bool)
    for name, values in list(columns.items())[1:]:
        parameter = MultiServer.parameters[name]
        with np.errstate(invalid="ignore"):
            holds = parameter.kind.holds(values) | ((values == np.inf) & (parameter.default is None))
        valid &= holds | idle
        if holds.any():  # a line that is left goes on as it did in the last interval that said how
            last = np.maximum.accumulate(np.where(holds, np.arange(design.size), holds.argmax()))
            columns[name] = values[last]
        else:
            columns[name] = np.ones(design.size)
    demand = Demand(**columns)
    limits_agree = np.isinf(demand.capacity) | np.isinf(demand.waiting_room)
    return demand, idle | (valid & POSITIVE.holds(demand.arrival_rate) & limits_agree)


def _each_alone(
    demand: Demand, laws: Sequence[tuple[Flags, Patiences | None]], targets: Targets, engine: Engine
) -> Staffed:
    """The `laws` of patience each have the valid intervals in which they hold."""
    size, idle = len(demand.arrival_rate), demand.arrival_rate == 0
    status = np.where(idle, Status.OK, Status.INVALID)
    staffed = Staffed(np.zeros(size, int), np.ones(size), np.zeros(size), status, *np.zeros((3, size)))
    with np.errstate(over="ignore"), jax.core.eval_context():  # the numbers are plain, even under a caller's jit
        for rows, patiences in laws:
            busy = rows & ~idle & (patiences is None or demand.impatience_rate == 0)
            found = staff_steadily(demand.rows(busy), patiences and patiences.rows(busy), targets, engine)
            for column, values in zip(staffed, found, strict=True):
                column[busy] = values
    return staffed


def _carried_over(demand: Demand, valid: Flags, task: _Staffing, openings: list[int], engine: Engine) -> Staffed:
    """The plan for intervals that follow each other. Each opening has an empty queue."""
    if task.interval is None:
        raise ValueError("carry_over needs the length of an interval; give interval=, in the unit of the rates")
    if (bad := np.flatnonzero(~valid)).size:
        raise ValueError(
            f"interval {bad[0] + 1} of {len(valid)} has a value that is missing or out of range, and with "
            "carry-over the others depend on it; correct it"
        )
    require_within_limits(demand, task.interval)
    days = []
    for start, stop in itertools.pairwise(sorted({0, *openings, len(valid)})):
        day = demand.rows(slice(start, stop))
        guess = _each_alone(lagged(day, task.interval), [(valid[start:stop], None)], task.targets, engine).servers
        days.append(staff_in_turn(day, task.interval, task.targets, np.minimum(guess, day.most_servers)))
    return Staffed(*map(np.concatenate, zip(*days, strict=True)))


def _times_in(plan: xr.Dataset, timing: Timing) -> dict[str, object]:
    """The attribute that names the coordinate of the intervals' times, if that is known."""
    names = [name for name, coord in plan.coords.items() if coord.attrs.get("heading", name) == timing.column]
    return {"times": names[0]} if names else {}
