"""From a CSV, TSV or xlsx file, or a server's log, to columns of text under a header."""

import csv
import gzip
import io
import itertools
import re
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from qjax.io.errors import InputError, brief, doubt, tell
from qjax.io.read.headings import is_unit, plain_name
from qjax.io.read.log_formats import Record, records_in
from qjax.io.read.numerals import Unsaved
from qjax.io.read.options import how_to_give
from qjax.io.read.text import decode, read_bytes
from qjax.io.read.workbooks import Row, Tab, Workbook, letters

LARGEST_TABLE = 256 * 2**20  # bytes; as cells of text it takes some ten times as much
MOST_CELLS = 50_000_000
MOST_COLUMNS = 1000
ROWS_SEARCHED = 50  # that are not empty, for the header
ROWS_AT_ONCE = 512  # that are turned into columns together, which is quicker than a cell at a time
MOST_LISTED = 20  # headers, in a message
DELIMITERS = "\t;,|"

_UNREADABLE = {
    rb"\xd0\xcf\x11\xe0": "it is an old .xls workbook, or has a password; save it as plain .xlsx or as CSV",
    rb"\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "it is compressed, and not just by gzip; unpack it first",
}

Score = Callable[[str], int]  # how surely a text is a parameter's header; 0 if it is not


class NoHeaderError(ValueError):
    """No row names a parameter. `likeliest` is the one that has the most cells of text."""

    def __init__(self, rows: Iterable[Row]) -> None:
        super().__init__(f"none of its first {ROWS_SEARCHED} rows is a header")
        self.likeliest = max((cells for _, cells in rows), key=_words_in, default=())


def _words_in(cells: Sequence[str]) -> int:
    return sum(cell.strip()[:1].isalpha() for cell in cells)


@dataclass(frozen=True)
class Sheet:
    """A table without its title and its empty rows.

    Attributes:
        rows: the number of each row that is left.
        origins: for a column that was stacked from several, where each of its cells came from.
    """

    header_row: int
    headers: list[str]
    columns: list[list[str]]
    rows: list[int]
    delimiter: str | None
    origins: dict[int, list[int]] = field(default_factory=dict)

    def place(self, column: int, index: int | None = None) -> str:
        """Where a cell is; by default, the column's header."""
        if origins := self.origins.get(column):
            if index is None:
                return f"row {self.header_row}, columns {letters(min(origins))} to {letters(max(origins))}"
            return f"row {self.rows[index]}, column {letters(origins[index])}"
        header = f" ({brief(self.headers[column])})" if self.headers[column] else ""
        return f"row {self.header_row if index is None else self.rows[index]}, column {letters(column)}{header}"

    def column_in(self, path: Path, column: int) -> str:
        """How a note starts that is about a column."""
        return f"{path}, column {letters(column)} ({brief(self.headers[column])})"

    def position_of(self, header: str) -> int:
        """Of the column that a user names, in any case or spacing."""
        exact = [n for n, text in enumerate(self.headers) if text == " ".join(header.split())]
        alike = [n for n, text in enumerate(self.headers) if plain_name(text) == plain_name(header) != ""]
        if len(positions := exact or alike) != 1:
            fault = f"{len(positions)} columns are" if positions else "no column is"
            raise ValueError(f"{fault} headed {brief(header)}; the headers are {listed(self.headers)}")
        return positions[0]

    def require_saved(self, columns: Iterable[int]) -> None:
        if self.delimiter is None:
            _require_saved(zip(*(self.columns[n] for n in columns), strict=True))

    def units_in(self, columns: Iterable[int]) -> list[int]:
        """Those of the columns whose first cell is a unit. There are none if any starts with a number."""
        first = {n: self.columns[n][0] for n in columns}
        has_numbers = any(re.match(r"\s*\d(?!/[a-z])", cell) for cell in first.values())
        return [] if has_numbers else [n for n, cell in first.items() if is_unit(cell)]

    def without(self, indices: Collection[int]) -> "Sheet":
        kept = [index not in indices for index in range(len(self.rows))]
        return replace(
            self,
            columns=[list(itertools.compress(cells, kept)) for cells in self.columns],
            rows=list(itertools.compress(self.rows, kept)),
            origins={n: list(itertools.compress(places, kept)) for n, places in self.origins.items()},
        )


def listed(headers: Iterable[str]) -> str:
    """Headers, or the names of sheets, as a message lists them."""
    names = [brief(header.strip()) for header in headers if header.strip()]
    return ", ".join(names[:MOST_LISTED]) + (", ..." if len(names) > MOST_LISTED else "")


def read_file(path: Path) -> bytes:
    """Its contents, unpacked if they are gzipped."""
    data = read_bytes(path, LARGEST_TABLE)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(LARGEST_TABLE + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"it is a damaged gzip file ({error}); copy or pack it again") from error
        if len(data) > LARGEST_TABLE:
            raise ValueError(f"unpacked, it is larger than the limit of {LARGEST_TABLE / 2**20:g} MiB; split it")
    for opening, complaint in _UNREADABLE.items():
        if re.match(opening, data):
            raise ValueError(complaint)
    return data


def rows_where(path: Path, sheet: Sheet, where: Mapping[str, Sequence[str]]) -> Sheet:
    """Those that have one of its values under each header, in any case; and any row of units."""
    for header, values in where.items():
        sheet.require_saved([position := sheet.position_of(header)])
        cells, wanted = list(map(_comparable, sheet.columns[position])), set(map(_comparable, values))
        if wanted.isdisjoint(cells):
            found = listed(dict.fromkeys(sheet.columns[position]))
            raise ValueError(f"no row has {listed(values) or 'nothing'} under {brief(header)}, which has {found}")
        dropped = {index for index, cell in enumerate(cells) if cell not in wanted}
        if blank := [n for n in sorted(dropped) if n and not cells[n] and n - 1 not in dropped and n + 1 < len(cells)]:
            doubt(
                f"{path}, {sheet.place(position, blank[0])}: it is empty, so the row is left out. If it is meant to "
                "have the value above it, as in a merged cell, fill the column in."
            )
        if sheet.units_in(range(len(sheet.columns))):
            dropped -= {0}
        sheet = sheet.without(dropped)
        tell(f"{sheet.column_in(path, position)}: {len(sheet.rows):,} of {len(cells):,} rows are kept.")
    return sheet


def with_rows(sheet: Sheet) -> Sheet:
    if not sheet.rows:
        raise ValueError(f"there is nothing under the header in row {sheet.header_row}; add some rows")
    return sheet


def _comparable(cell: str) -> str:
    return re.sub(r"(?<=\d)\.0$", "", " ".join(cell.casefold().split()))


def read_sheet(path: Path, data: bytes, score: Score, title: str | None = None) -> Sheet:
    """The table in a file, or in its sheet of that title. The contents set the format, whatever the extension."""
    if data.startswith(b"PK\x03\x04"):
        return _read_workbook(path, data, score, title)
    if title is not None:
        raise ValueError(f"it is text, not a workbook, so it has no sheet {brief(title)}; leave that out")
    return _read_text(path, data, score)


def _read_text(path: Path, data: bytes, score: Score) -> Sheet:
    text = decode(data, path)
    if "\0" in text:
        raise ValueError("it has NUL characters, so it is not plain text; save it as CSV or .xlsx")
    _require_cells(text.count("\n") + max(map(text.count, DELIMITERS)) - 1)
    if records := records_in(text):
        return _from_records(records)
    declared = re.match(r'"?sep=(.)"?\n', text)
    source = io.StringIO(text[declared.end() :] if declared else text)

    def rows(delimiter: str, strict: bool) -> Iterator[Row]:
        source.seek(0)
        return _filled(_split(source, delimiter, strict))

    def merit(delimiter: str) -> tuple[int, ...]:
        try:
            return _best_header(rows(delimiter, False), score)[:2]
        except ValueError:
            return 0, 0

    delimiter = declared[1] if declared and declared[1] in DELIMITERS else max(DELIMITERS, key=merit)
    return _under_header(path, rows(delimiter, True), score, delimiter)


def _require_cells(count: int) -> None:
    if count > MOST_CELLS:
        raise InputError(f"it has more than the limit of {MOST_CELLS:,} cells; split it")


def _from_records(records: Iterable[Record]) -> Sheet:
    """A column for each name that any of them has."""
    columns, numbers = dict[str, list[str]](), list[int]()
    for number, record in records:
        if record.keys() - columns.keys():
            if len(record.keys() | columns.keys()) > MOST_COLUMNS:
                raise InputError(
                    f"line {number}: there are more than the limit of {MOST_COLUMNS:,} fields; remove some"
                )
            columns |= {name: [""] * len(numbers) for name in record if name not in columns}
        numbers.append(number)
        _require_cells(len(columns) * len(numbers))
        for name, cells in columns.items():
            cells.append(record.get(name, ""))
    return Sheet(1, list(columns), list(columns.values()), numbers, ",")


def _split(source: Iterable[str], delimiter: str, strict: bool) -> Iterator[list[str]]:
    lines = (line.replace(f'" {delimiter}', f'"{delimiter}') if '" ' in line else line for line in source)
    number = 0
    try:
        for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict):
            number += 1
            yield cells
    except csv.Error as error:
        raise ValueError(
            f'row {number + 1}: a quote is not closed where its cell ends ({error}); inside quotes, write " as ""'
        ) from error


def _filled(rows: Iterable[Sequence[str]]) -> Iterator[Row]:
    return ((number, cells) for number, cells in enumerate(rows, 1) if "".join(cells).strip())


def _best_header(rows: Iterable[Row], score: Score) -> tuple[int, int, int]:
    """Of the first row that names the most parameters: their score, the number of its cells, and its position."""
    merits = [
        (sum(score(cell.strip()) for cell in cells[:MOST_COLUMNS]), sum(bool(cell.strip()) for cell in cells), -n)
        for n, (_, cells) in enumerate(itertools.islice(rows, ROWS_SEARCHED))
    ]
    named, filled, n = max(merits, default=(0, 0, 0))
    return named, filled, -n


def _under_header(path: Path, rows: Iterator[Row], score: Score, delimiter: str | None) -> Sheet:
    start = list(itertools.islice(rows, ROWS_SEARCHED))
    named, _, position = _best_header(start, score)
    if not named:
        raise NoHeaderError(start)
    header_row, headers = start[position]
    _require_saved([headers])
    for number, cells in start[:position]:
        if sum(score(cell.strip()) > 0 for cell in cells) > 1:
            raise ValueError(f"rows {number} and {header_row} both look like a header; keep one table, with one header")
    if position:
        tell(f"{path}: the header is in row {header_row}, and what is above it is taken as a title.")
    columns: list[list[str]] = [[] for _ in headers[:MOST_COLUMNS]]
    numbers: list[int] = []
    rows = itertools.chain(start[position + 1 :], rows)
    while some := list(itertools.islice(rows, ROWS_AT_ONCE)):
        _require_width([(header_row, headers), *some], len(headers) if delimiter else MOST_COLUMNS, delimiter)
        parts = list(itertools.zip_longest(*(cells[:MOST_COLUMNS] for _, cells in some), fillvalue=""))
        _require_cells(max(len(parts), len(columns)) * (len(numbers) + len(some)))
        columns += [[""] * len(numbers) for _ in parts[len(columns) :]]
        for column, part in itertools.zip_longest(columns, parts, fillvalue=[""] * len(some)):
            column.extend(part)
        numbers += [number for number, _ in some]
    titles = [" ".join(header.split()) for header in [*headers, *[""] * len(columns)][: len(columns)]]
    return Sheet(header_row, titles, columns, numbers, delimiter)


def _require_width(rows: Iterable[Row], width: int, delimiter: str | None) -> None:
    """A cell beyond the header means that a delimiter has split one, and shifted those after it."""
    for number, cells in rows:
        if len(cells) > MOST_COLUMNS and "".join(cells[MOST_COLUMNS:]).strip():
            raise ValueError(f"row {number}: it has more than the limit of {MOST_COLUMNS:,} columns; remove some")
        if len(cells) > width and "".join(cells[width:]).strip():
            column = next(n for n in range(width, len(cells)) if cells[n].strip())
            raise ValueError(
                f"row {number}, column {letters(column)}: {brief(cells[column])} lies beyond the last header; "
                f"add a header, or put quotes round a cell that has {delimiter!r} in it"
            )


def _read_workbook(path: Path, data: bytes, score: Score, title: str | None) -> Sheet:
    """The sheet whose header names the most parameters. Hidden ones count only if there is no other."""
    book = Workbook(data)
    tabs = book.tabs if title is None else [_tab_titled(book.tabs, title)]
    merits = {tab: (tab.visible, _best_header(book.rows(tab), score)[0]) for tab in tabs}
    tables = sorted((tab for tab in merits if merits[tab][1]), key=merits.__getitem__, reverse=True)
    if not tables:
        start = [row for tab in tabs for row in itertools.islice(book.rows(tab), ROWS_SEARCHED)]
        _require_saved(cells for _, cells in start)  # the header may be made of formulas
        raise NoHeaderError(start)
    if len(tables) > 1 and merits[tables[0]] == merits[tables[1]]:
        name = tables[0].title
        raise ValueError(
            f"the sheets {name!r} and {tables[1].title!r} both hold a table of parameters; "
            f"choose one, as with {how_to_give('sheet', name)}"
        )
    if len(tabs) > 1:
        tell(f"{path}: of {len(tabs)} sheets, {tables[0].title!r} is read.")
    sheet = _under_header(path, book.rows(tab := tables[0]), score, None)
    if hidden := sorted(tab.hidden.intersection(sheet.rows)):
        tell(
            f"{path}: hidden rows are read like any other ({len(hidden):,}, from row {hidden[0]}); --where keeps some."
        )
    if merged := [cells for cells in tab.merged if float(re.sub(r"(?s)^.*\D", "", cells) or 0) > sheet.header_row]:
        tell(f"{path}: of merged cells, such as {brief(merged[0])}, the first has the value and the others are empty.")
    return sheet


def _tab_titled(tabs: Sequence[Tab], title: str) -> Tab:
    """Excel lets no two titles differ only in case."""
    alike = [tab for tab in tabs if tab.title.strip().casefold() == title.strip().casefold()]
    if not alike:
        raise ValueError(f"it has no sheet {brief(title)}; its sheets are {listed(tab.title for tab in tabs)}")
    return next((tab for tab in alike if tab.title == title), alike[0])


def _require_saved(rows: Iterable[Sequence[str]]) -> None:
    if unsaved := next((cell for cells in rows for cell in cells if isinstance(cell, Unsaved)), None):
        raise ValueError(unsaved.complaint)
