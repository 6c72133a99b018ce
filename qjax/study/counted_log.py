"""A log of calls or stays, counted into the intervals of a forecast."""

import dataclasses
import datetime
from pathlib import Path

import numpy as np

from qjax.backend.shapes import Floats
from qjax.io.errors import doubt, holding_notes, tell
from qjax.io.read.headings import heading
from qjax.io.read.log_headers import names_a_role
from qjax.io.read.numerals import Stored
from qjax.io.read.options import TableOptions
from qjax.io.read.request_log import RequestLog, UsersLog
from qjax.io.read.sheets import Sheet
from qjax.io.read.stamps import DAY
from qjax.io.read.units import seconds_in

MOST_INTERVALS = 1_000_000
SHORTEST_USUAL = 300  # seconds; times that are mostly so far apart, and evenly, are a forecast's
MISSED = 12  # arrivals that a part of an interval would have had; that none came then is no chance

_FIRST_DATE = 366 * DAY  # seconds; an earlier stamp is on a clock of the log's own


def as_a_log(path: Path, data: bytes, options: TableOptions, needs_durations: bool) -> UsersLog | None:
    """None unless the user, or else the headers and the cells together, say that it has a row for each arrival."""
    in_seconds = options if options.time_unit else dataclasses.replace(options, time_unit="second")
    if names_a_role(options):
        return UsersLog(path, data, in_seconds, needs_durations)
    try:
        with holding_notes():
            log = UsersLog(path, data, in_seconds, needs_durations)
            if _is_a_forecast(log):
                raise ValueError("its rows are intervals")
    except ValueError:
        return None
    return log


def _is_a_forecast(log: UsersLog) -> bool:
    """Its counts may have a header that is not known, and then each row must not pass for one call."""
    headings = [heading(log.sheet.headers[n]) for n in log.roles.values()]
    gaps = np.diff(np.unique(log.stamps))
    if any(said.has("aht|alos|avg|average|mean") for said in headings) or len(gaps) < 2:
        return True
    if headings[0].has(r"arriv\w+|admi\w+") and len(log.stamps) > len(gaps) + 1:
        return False
    lengths, counts = np.unique(gaps, return_counts=True)
    return bool(
        len(lengths) == 1 or (2 * counts.max() >= len(gaps) and lengths[counts.argmax()] >= SHORTEST_USUAL)
    ) or (lengths[0] >= SHORTEST_USUAL and not (lengths % SHORTEST_USUAL).any())


def counted(path: Path, log: RequestLog, interval: str | None) -> Sheet:
    """A row for each interval from the first arrival to the last, with its count and its mean duration."""
    if interval is None:
        raise ValueError("it has a row for each arrival; say what to count them in, as with --interval 30min")
    length, unit = float(seconds_in(interval)), float(seconds_in(str(log.unit)))
    times = np.round((log.first + log.arrivals) * unit, 6)
    if (times[-1] - times[0]) / length > MOST_INTERVALS:
        raise ValueError(f"it spans more than the limit of {MOST_INTERVALS:,} intervals; give a longer --interval")
    if (tick := np.gcd.reduce(np.diff(times).astype(np.int64)) if not (times % 1).any() else 0) and log.tick:
        if length % tick:
            raise ValueError(f"its clock ticks every {tick:,} seconds; give an --interval that is a multiple of that")
    start = times[0] - times[0] % DAY % length
    which = ((times - start) // length).astype(int)
    counts, known = np.bincount(which), ~np.isnan(log.services)
    labels = [_label(start + length * n, length, times[0] > _FIRST_DATE) for n in range(len(counts))]
    columns = {"Interval": labels, "Arrivals": list(map(str, counts))}
    tell(f"{path}: its {len(times):,} rows are taken as one arrival each, and counted into {len(counts):,} intervals.")
    if known.any():
        sums, served = (np.bincount(which[known], x, len(counts)) for x in (log.services[known] * unit, None))
        means = np.where(sums > 0, sums / np.maximum(served, 1), sums.sum() / served.sum())
        columns["Handle time (s)"] = [Stored(f"{mean:.17e}") for mean in means.tolist()]
    _doubt_the_ends(path, (times - start) / length, counts, labels, float(tick) / length)
    return Sheet(1, list(columns), list(columns.values()), list(range(2, len(counts) + 2)), ",")


def _label(seconds: float, length: float, dated: bool) -> str:
    moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=seconds)
    text = moment.isoformat(" ", "auto" if length % 60 else "minutes")
    return text.partition(" ")[2] if not dated else text if length % DAY else text.partition(" ")[0]


def _doubt_the_ends(path: Path, places: Floats, counts: np.ndarray, labels: list[str], tick: float) -> None:
    """A log that starts or stops within an interval has too few arrivals in it."""
    for index in sorted({0, len(counts) - 1}):
        covered = min(places[-1] + tick, index + 1) - max(places[0], index)
        if covered < 0.9 and counts[index] > 1 and counts[index] * (1 - covered) > MISSED * covered:
            doubt(
                f"{path}: the log covers only {covered:.0%} of the interval {labels[index]}. If arrivals went on "
                "through the rest of it, that interval needs more servers; use a log of whole intervals."
            )
