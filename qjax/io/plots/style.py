"""The colours and words that all plots share."""

import textwrap
from typing import Any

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
    Status.INFEASIBLE: ("#000000", "+"),
    Status.PENDING: ("#F7F0E0", "."),
}

_IN_FULL = {"prob": "probability", "var": "variance"}


def in_words(name: object) -> str:
    """`join_prob` as "join probability"."""
    return " ".join(_IN_FULL.get(word, word) for word in str(name).lower().replace(".", "_").split("_"))


def meaning(measure: xr.DataArray) -> str:
    return textwrap.fill(measure.attrs.get("long_name", in_words(measure.name)), 52)


def label(value: Any) -> str:
    """One value of an axis."""
    return f"{value:.6g}" if isinstance(value, float) else textwrap.shorten(str(value), 40, placeholder=" …")
