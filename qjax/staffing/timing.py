"""When the rows of a table are: what a reader of files passes on to a staffing plan."""

from typing import NamedTuple

TIMING = "qjax_timing"  # its key in a DataFrame's attrs


class Timing(NamedTuple):
    """Of a table whose rows are intervals.

    Attributes:
        interval: their length in the table's time unit, if it has one.
        column: the one that has their times.
        openings: the labels of the rows that start a new day after a gap.
        unread: the header of a column that seems to give the arrivals, and was carried through.
        disorder: how the times show that the rows do not follow one another, if they do.
    """

    interval: float | None = None
    column: str | None = None
    openings: tuple[int, ...] = ()
    unread: str | None = None
    disorder: str | None = None
