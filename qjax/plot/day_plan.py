"""A staffing plan through its day: the demand, the staff, and the level reached."""

import math
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, MultipleLocator

from qjax.core.names import ArgumentError
from qjax.io.write.columns import as_objects
from qjax.plot.style import COLOURS, NewFigure, Panels, caption, label, titled_figure
from qjax.sweeping.design import REASON

INCHES = 8.0, 7.2
TICK_LETTERS = 80  # that fit along the axis, gaps included
MOST_TICKS = 13
STEPS = 1, 2, 4, 6, 12, 24, 48  # intervals between ticks, which then fall on the hour; after these, multiples of 48
GREY = "#6E6E6E"


def plot_plan(plan: xr.Dataset, new: NewFigure = Figure) -> Panels:
    if not (
        isinstance(plan, xr.Dataset) and "offered_load" in plan and "method" in plan.attrs and plan.sizes.get("point")
    ):
        raise ArgumentError("give the Dataset that qjax.staff returns, or some of its intervals")
    target, carried = plan.attrs.get("target_level"), plan.attrs["method"] == "carry-over"
    how = "with the line carried over" if carried else "each interval in its steady state"
    figure = titled_figure(
        new, INCHES, [f"Staff for a service level of {100 * target:.4g}%, {how}" if target else f"Staff, {how}"]
    )
    demand, staff, level = panels = figure.subplots(3, sharex=True)
    edges = np.arange(plan.sizes["point"] + 1)

    def steps(ax: Axes, values: xr.DataArray, **look: Any) -> None:
        usual: dict[str, Any] = {"baseline": None, "linewidth": 1.6}
        ax.stairs(np.asarray(values, float), edges, **usual | look)

    rate = plan["arrival_rate"] if "arrival_rate" in plan else plan["servers"] * 0 + plan.attrs["arrival_rate"]
    steps(demand, rate * plan.attrs.get("interval", 1), baseline=0, fill=True, color=COLOURS[5], linewidth=0)
    demand.set_ylabel("arrivals in the interval" if "interval" in plan.attrs else "arrival rate")

    steps(staff, plan["offered_load"], baseline=0, fill=True, color=COLOURS[5], alpha=0.4, label="offered load")
    steps(staff, plan["servers"], color=COLOURS[0], label="servers")
    if "scheduled" in plan:
        steps(staff, plan["scheduled"], color=COLOURS[1], linestyle="--", label="scheduled")
    staff.set_ylabel("staff")
    staff.yaxis.set_major_locator(MaxNLocator(5, integer=True))

    steps(level, plan["service_level"].where(rate > 0), color=COLOURS[2], label="service level")
    steps(level, plan["occupancy"].where(rate > 0), color=COLOURS[3], linewidth=1, label="occupancy")
    if target:
        level.axhline(target, color=GREY, linestyle=":", label="target")
    if cap := plan.attrs.get("max_occupancy"):
        level.plot([0, plan.sizes["point"]], [cap, cap], color=COLOURS[3], linestyle=":", label="occupancy cap")
    level.set_ylabel("share")
    level.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:.4g}%"))

    for ax in (staff, level):
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, fontsize=9, borderaxespad=0)
    _mark_times(level, plan)
    figure.align_ylabels()
    return panels


def _mark_times(ax: Axes, plan: xr.Dataset) -> None:
    """Each tick is at the start of its interval."""
    texts = [name for name, x in plan.coords.items() if x.ndim and x.dtype.kind in "OUM" and name != REASON]
    times = plan[plan.attrs.get("times") or [*texts, "point"][0]]
    day, names = _without_the_date([label(time) for time in as_objects(times.values)])
    days = _days_opened(plan, [name for name in texts if name != times.name], names)
    if days:
        names = [f"{name}\n{days.get(n, '')}" for n, name in enumerate(names)]
    ticks = min(MOST_TICKS, max(TICK_LETTERS // (max(len(line) for name in names for line in name.split("\n")) + 3), 1))
    step = next((x for x in STEPS if x * ticks >= len(names)), STEPS[-1] * math.ceil(len(names) / ticks / STEPS[-1]))
    ax.xaxis.set_major_locator(FixedLocator(list(days), nbins=ticks + 1) if days else MultipleLocator(step))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: names[int(x)] if 0 <= x < len(names) else ""))
    name = "interval" if times.name == "point" else caption(times)
    ax.set(xlim=(0, len(names)), xlabel=f"{name}, {day}" if day else name)


def _days_opened(plan: xr.Dataset, columns: list[Hashable], times: list[str]) -> dict[int, str]:
    """Where the times come round again: the interval that opens each day, and its name in one of the columns."""
    for column in columns if len(set(times)) < len(times) else ():
        opened, last = {}, ""
        for n, name in enumerate(map(label, as_objects(plan[column].values))):
            if name not in ("", last):  # a merged cell names only the first interval of its day
                opened[n] = last = name
        if 1 < len(opened) <= len(times) / 2:
            return opened
    return {}


def _without_the_date(names: list[str]) -> tuple[str, list[str]]:
    """A date that all the times share, and the rest of each, less any seconds that are all 0."""
    dated = re.match(r"\d{4}-\d\d-\d\d[T ]", names[0])
    dated = dated if dated and all(name.startswith(dated[0]) for name in names) else None
    names = [name[dated.end() :] for name in names] if dated else names
    short = [re.subn(r"(?<=\d:\d\d):00Z?$", "", name) for name in names]
    return dated[0][:-1] if dated else "", [name for name, _ in short] if all(n for _, n in short) else names
