"""A log of calls or stays, counted into the intervals of a forecast."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from qjax.backend.shapes import Floats, Integers
from qjax.io.errors import doubt, holding_notes, tell
from qjax.io.read.headings import heading
from qjax.io.read.log_columns import UsersLog
from qjax.io.read.log_headers import names_a_role
from qjax.io.read.options import TableOptions
from qjax.io.read.request_log import RequestLog
from qjax.io.read.stamps import DAY
from qjax.io.read.units import seconds_in
from qjax.staffing.timing import TIMING, Timing
from qjax.sweeping.design import CARRIED

MOST_INTERVALS = 1_000_000
ROUND_TIME = 300  # seconds; times that are all a multiple of this apart are a forecast's
MISSED = 12  # arrivals that a part of an interval would have had; that none came then is no chance
MOSTLY = 0.9  # of an interval; a log that covers so much of it gives nearly its count
FEW_ZEROS = 0.02  # of the durations; they take no more than that from the load

_OF_A_COUNT = "count", "cnt", "n", "y", "value", "total"
_YEARS = 366 * DAY, 7000 * 366 * DAY  # seconds; a stamp outside these is on a clock of the log's own


def as_a_log(path: Path, data: bytes, options: TableOptions) -> UsersLog | None:
    """None unless the user, or else the headers and the cells together, say that it has a row for each arrival."""
    if names_a_role(options):
        return UsersLog(path, data, options, needs_durations=False)
    try:
        with holding_notes():
            log = UsersLog(path, data, options, needs_durations=False)
            if _is_a_forecast(log):
                raise ValueError("its rows are intervals")
    except ValueError:
        return None
    return log


def _is_a_forecast(log: UsersLog) -> bool:
    """Its counts may have a header that is not known, and then each row must not pass for one call."""
    headings = [heading(log.sheet.headers[n]) for n in log.roles.values()]
    is_of_arrivals = headings[0].has(r"arriv\w+|admi\w+|\w*stamp|call start")
    try:
        stamps, rows = np.unique(log.stamps, return_counts=True)
    except ValueError:
        return not is_of_arrivals  # and then the log's own reader names the cell
    if any(said.has("aht|alos|avg|average|mean") for said in headings) or len(stamps) < 3:
        return True
    others = zip(map(heading, log.sheet.headers), log.sheet.columns, strict=True)
    if any(said.words in _OF_A_COUNT and set(cells) != {"1"} for said, cells in others):
        return True
    gaps, counts = np.unique(np.diff(stamps), return_counts=True)
    if 2 * np.bincount(rows).max() > len(rows) + 1 and 4 * counts.max() >= 3 * counts.sum():
        return True
    return not (gaps % ROUND_TIME).any() and not (headings[0].has(r"arriv\w+|admi\w+") and rows.max() > 1)


def counted(path: Path, log: RequestLog, interval: str | None, with_service: bool) -> pd.DataFrame:
    """The points for each interval from the first arrival to the last: its count, and its mean duration."""
    if interval is None:
        raise ValueError("it has a row for each arrival; say what to count them in, as with --interval 30min")
    length, unit = float(seconds_in(interval)), float(seconds_in(str(log.unit)))
    times = np.round((log.first + log.arrivals) * unit, 6)
    if (times[-1] - times[0]) / length > MOST_INTERVALS:
        raise ValueError(f"it spans more than the limit of {MOST_INTERVALS:,} intervals; give a longer --interval")
    tick = int(np.gcd.reduce(np.diff(times).astype(int))) if log.tick and not (times % 1).any() else 0
    if tick > 1 and length % tick:
        raise ValueError(f"its clock ticks every {tick:,} seconds; give an --interval that is a multiple of that")
    start = times[0] - times[0] % DAY % length
    places = (times - start) / length
    counts = np.bincount(which := places.astype(int))
    labels = [_label(start + length * n, length, _YEARS[0] < start < _YEARS[1]) for n in range(len(counts))]
    points = pd.DataFrame({"Interval": labels, "Arrivals": counts, "arrival_rate": counts * unit / length})
    tell(f"{path}: its {len(times):,} rows are taken as one arrival each, and counted into {len(counts):,} intervals.")
    if with_service and log.durations.any():
        known = which[~np.isnan(log.services)]
        sums, served = (np.bincount(known, weights, len(counts)) for weights in (log.durations, None))
        points["service_rate"] = 1 / np.where(sums > 0, sums / np.maximum(served, 1), log.durations.mean())
        tell(f"{path}: an interval's mean service time is that of its own arrivals, or the log's if they have none.")
        log.doubt_unfinished(path, counts[-1], "give the mean of earlier weeks or hours, as with aht=TIME")
        _doubt_the_durations(path, log.durations * unit, length)
    _doubt_the_ends(path, places, counts, labels, tick / length)
    points.attrs = {CARRIED: ["Interval", "Arrivals"], TIMING: Timing(length / unit, "Interval")}
    return points


def _label(seconds: float, length: float, dated: bool) -> str:
    moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=seconds if dated else seconds % DAY)
    date, clock = moment.isoformat(" ", "auto" if length % 60 else "minutes").split()
    return clock if not dated else f"{date} {clock}" if length % DAY else date


def _doubt_the_durations(path: Path, seconds: Floats, interval: float) -> None:
    """A coarse clock rounds some to 0, but then about as many to its first tick."""
    served, zeros = seconds[seconds > 0], np.count_nonzero(seconds == 0)
    if zeros > FEW_ZEROS * len(seconds) and zeros > 3 * np.count_nonzero(served == served.min()):
        doubt(
            f"{path}: {zeros:,} of the durations are 0, and count as calls that need no time. If those gave up, the "
            f"plan is too small; empty their cells, or give the mean of the others, aht={served.mean():.0f}s."
        )
    if served.mean() > 2 * interval:
        tell(
            f"{path}: a mean duration spans {served.mean() / interval:.1f} intervals. Without --carry-over each is "
            "staffed as if its own count went on for ever, which a longer --interval makes steadier."
        )


def _doubt_the_ends(path: Path, places: Floats, counts: Integers, labels: list[str], tick: float) -> None:
    """A log that starts or stops within an interval has too few arrivals in it."""
    for index in sorted({0, len(counts) - 1}):
        covered = min(places[-1] + tick, index + 1) - max(places[0], index)
        if covered < MOSTLY and (counts[index] - 1) * (1 - covered) > MISSED * covered:
            doubt(
                f"{path}: the log covers only {covered:.0%} of the interval {labels[index]}. If arrivals went on "
                "through the rest of it, that interval needs more servers; use a log of whole intervals."
            )
