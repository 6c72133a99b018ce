"""The steady state of a chain whose rules are listed."""

from qjax.backend.shapes import Lanes, Series
from qjax.markov.qbd.stationary_levels import StationaryLevels, stationary_levels
from qjax.rules.blocks.listed import Listing

ListedState = StationaryLevels


def listed_state(listing: Listing, rates: Series, top: int, lanes: Lanes, *, repeats: bool) -> StationaryLevels:
    """Given the elementary `rates`."""
    return stationary_levels(listing.blocks_of(rates), top, range(listing.size_at(0)), lanes, repeats=repeats)
