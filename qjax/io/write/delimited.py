"""Results as CSV."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, BinaryIO

import numpy as np
from numpy.typing import NDArray

from qjax.io.write.columns import Column, all_columns, as_objects, is_missing

if TYPE_CHECKING:
    import xarray as xr

ROWS_AT_ONCE = 32_768  # a few megabytes of text

_SIGNED_NUMBER = re.compile(r" *[+-](\d+([.,]\d+)*\.?|[.,]\d+)([eE][+-]?\d+)?%? *", re.ASCII)


def write_csv(results: "xr.Dataset", file: BinaryIO) -> None:
    """Joining text here is several times faster than pandas, and holds only a few rows at a time."""
    columns = all_columns(results)
    file.write(_lines([map(_text_cell, columns)]))
    for start in range(0, max(map(len, columns.values())), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        file.write(_lines(zip(*(_cells(column, rows) for column in columns.values()), strict=True)))


def _lines(rows: Iterable[Iterable[str]]) -> bytes:
    return ("\n".join(map(",".join, rows)) + "\n").encode()


def _cells(column: Column, rows: slice) -> list[str]:
    if column.labels is None:
        return _formatted(column[rows])
    used, which = np.unique(column.values.flat[rows].astype(int), return_inverse=True)
    return np.array(_formatted(column.labels[used]), np.object_)[which].tolist()


def _formatted(entries: NDArray[np.generic]) -> list[str]:
    """A number gets the fewest digits that read back as the same number."""
    if entries.dtype.kind in "fiu":
        return list(map(repr, entries.tolist()))
    return ["nan" if is_missing(entry) else _text_cell(entry) for entry in as_objects(entries)]


def _text_cell(entry: object) -> str:
    text = str(entry)
    is_signed = text.lstrip().startswith(("=", "+", "-", "@"))
    if text.startswith(("\t", "\r")) or (is_signed and not _SIGNED_NUMBER.fullmatch(text)):
        text = "'" + text  # or a spreadsheet would run it as a formula
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',;"\t\r\n') else text
