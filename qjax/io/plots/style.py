"""The colours and words that all plots share."""

import textwrap
from typing import Any

import numpy as np
import xarray as xr

from qjax.core.status import Status

# Okabe and Ito's palette for colour-blind readers, its faint yellow last. Markers and dashes differ as well.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
MARKERS = "osD^vP*X"
DASHES = ("-", "--", "-.", ":")
COLOUR_MAP = "viridis"

# How a point with no answer looks: its colour in a heat map, and its marker.
FAILURES = {
    Status.UNSTABLE: ("#D9D9D9", "x"),
    Status.INVALID: ("#CC79A7", "|"),
    Status.NOT_CONVERGED: ("#D55E00", "d"),
    Status.INFEASIBLE: ("#8C8C8C", "+"),
    Status.PENDING: ("#F7F0E0", "."),
}

LEVELS = "at_least", "at_most"  # the dimensions of a trade-off

_IN_FULL = {"prob": "probability", "var": "variance"}


def plain(text: object) -> str:
    """Text that matplotlib shows as it stands, and never reads as mathematics."""
    return str(text).replace("$", r"\$")


def in_words(name: object) -> str:
    """`join_prob` as "join probability"."""
    return plain(" ".join(_IN_FULL.get(word, word) for word in str(name).lower().replace(".", "_").split("_")))


def caption(array: xr.DataArray) -> str:
    """What an axis that shows `array` is called."""
    return array.attrs.get("caption") or label(array.attrs.get("heading", "")) or in_words(array.name)


def meaning(measure: xr.DataArray) -> str:
    """The title of a panel that shows `measure`."""
    words = measure.attrs.get("long_name", "").replace(str(measure.name), in_words(measure.name))
    return textwrap.fill(plain(words) or caption(measure), 52)


def label(value: Any) -> str:
    """One value of an axis."""
    text = f"{value:.6g}" if isinstance(value, float | np.floating) else " ".join(str(value).split())
    return plain(text if len(text) <= 40 else text[:39] + "…")


def setting(coord: xr.DataArray) -> str:
    """A coordinate that has one value, as "join probability = 0.8"."""
    return f"{caption(coord)}{' ' if coord.name in LEVELS else ' = '}{label(coord.values[()])}"
