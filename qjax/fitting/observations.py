"""Samples of a time, checked, and with no zeros.

A density can be made as large as one likes at 0, so with a zero among the samples the likelihood has no maximum. A zero
is taken for a time too short for the clock, whose tick is taken to be the least sample above 0.
"""

import numpy as np

from qjax.backend.pointwise import is_traced
from qjax.backend.shapes import Floats
from qjax.core.kinds import as_numbers
from qjax.core.names import ArgumentError


def checked_times(name: str, given: object) -> Floats:
    """A flat array of finite times at least 0, of which some are more."""
    if is_traced(given):
        raise ValueError("a fit cannot run under jit, vmap or grad")
    if getattr(getattr(given, "dtype", None), "kind", "") in ("m", "M"):
        raise ArgumentError(f'{name} must be numbers; for seconds, divide durations by np.timedelta64(1, "s")')
    array = as_numbers(given)
    if array is None or array.ndim != 1:
        shape = "" if array is None else f", not of the shape {array.shape}"
        raise ArgumentError(f"{name} must be a flat list of numbers{shape}")
    times = np.array(array, float)
    for wrong, what in [(~np.isfinite(times), "missing or infinite"), (times < 0, "negative")]:
        if wrong.any():
            first, remedy = int(wrong.argmax()), "remove them"
            if name == "gaps" and what == "negative":
                remedy = "sort the arrival times before taking their differences"
            raise ValueError(
                f"{wrong.sum():,} of the {name} are {what}, as {name}[{first}] = {times[first]:g} is; {remedy}"
            )
    if times.size and not times.any():
        raise ValueError(f"all the {name} are 0; measure them with a finer clock")
    return times


def spread_zeros(times: Floats) -> tuple[Floats, list[str]]:
    """The times with their zeros spread evenly over half a tick, and a note if there were any."""
    if not (count := np.count_nonzero(zero := times == 0)):
        return times, []
    half, times = times[~zero].min() / 2, times.copy()
    times[zero] = half * (np.arange(count) + 0.5) / count
    return times, [f"samples of 0 ({count:,} in all) are taken to lie between 0 and {half:.3g}, half the least other"]


def spread_ties(gaps: Floats) -> tuple[Floats, list[str]]:
    """The gaps once each arrival has a place within its tick, and a note if there were ties. The rate is kept."""
    if not (count := np.count_nonzero(gaps == 0)):
        return gaps, []
    tick, ticks = gaps[gaps > 0].min(), np.cumsum(np.append(0, gaps > 0))
    places = np.random.default_rng(0).random(len(ticks))  # evenly spaced ones would look smoother than they are
    places = places[np.lexsort((places, ticks))]
    note = f"there are gaps of 0 ({count:,} in all), so each arrival is placed at random within a tick of {tick:.3g}"
    return gaps + tick * np.diff(places), [note]
