"""The cells of an xlsx workbook, as text.

openpyxl interprets number formats and dates. Its own reader is not used: it cannot tell a formula that has no saved
value from an empty cell, and it makes an object for every style, and for every row and cell that a sheet leaves out.
"""

import datetime
import functools
import posixpath
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Literal

from qjax.io.errors import InputError, brief
from qjax.io.read.numerals import HoursAndMinutes, Stored, Unsaved
from qjax.io.read.zipped_xml import CHARACTERS_AN_ELEMENT, ZippedXml, refusing_damage

LAST_ROW, LAST_COLUMN = 2**20, 2**14  # of a sheet in Excel; that column is XFD
MOST_STYLES = 100_000  # Excel stops short of 2**16
LONGEST_FORMAT = 255  # characters, as in Excel

_USUAL_PARTS = {"sharedStrings": "xl/sharedStrings.xml", "styles": "xl/styles.xml"}  # if nothing links to them

# The built-in formats of Chinese, Japanese, Korean and Thai (ECMA-376, 18.8.30), by an English one of the same kind.
# Some are dates in one language and times in another, and their values then tell which.
_LOCAL_FORMATS = {
    "yyyy-mm-dd": [*range(27, 32), 36, *range(50, 59), *range(71, 75), 81],
    "h:mm": [32, 34, 75, 77],
    "h:mm:ss": [33, 35, 76, 78, 80],
    "[h]:mm:ss": [79],
    "0%": [67, 68],
}

Row = tuple[int, Sequence[str]]  # its number, as a spreadsheet shows it, and its cells
Shown = Literal["number", "percentage", "date", "duration"]  # what a number format makes of a number


@dataclass(eq=False)
class Tab:
    """One of a workbook's sheets.

    Attributes:
        part: its file inside the zip.
        hidden: the rows read so far that are hidden or filtered out, and not empty.
        merged: the ranges of merged cells, once all the rows have been read.
    """

    title: str
    part: str
    visible: bool
    hidden: set[int] = field(default_factory=set)
    merged: list[str] = field(default_factory=list)


class Workbook:
    """A workbook's tabs, with the texts and formats that their cells refer to."""

    def __init__(self, data: bytes) -> None:
        self.tabs: list[Tab] = []
        self._from_1904 = self._never_calculated = False
        with refusing_damage():
            self._zip = ZippedXml(data)
            if "content.xml" in self._zip.names:
                raise InputError("it is an OpenDocument (.ods) spreadsheet; save it as .xlsx or as CSV")
            main = dict(self._links("").values()).get("officeDocument", "xl/workbook.xml")
            links = self._links(main)
            self._read_settings(main, links)
            parts = {kind: part for kind, part in _USUAL_PARTS.items() if part in self._zip.names}
            parts.update(links.values())
            self._strings = self._read_strings(parts["sharedStrings"]) if "sharedStrings" in parts else []
            self._formats = (self._read_formats(parts["styles"]) if "styles" in parts else []) or ["General"]

    def rows(self, tab: Tab) -> Iterator[Row]:
        """The rows that are not empty, each as far as its last cell that is not."""
        number, column, cells, unsaved = 0, -1, list[str](), list[int]()
        value, formula, runs = None, False, list[str]()
        with refusing_damage():
            for name, parent, attributes, text in self._zip.elements(tab.part):
                if name == "v" and parent == "c":
                    value = text
                elif name == "c" and parent == "row":
                    column = _column(attributes["r"]) if "r" in attributes else column + 1
                    if formula and self._is_unsaved(attributes, value):
                        unsaved.append(column)
                    elif (value or runs) and (cell := self._cell(attributes, value or "", runs)).strip():
                        _put(cells, column, cell)
                    value, formula, runs = None, False, []
                elif name == "row" and parent == "sheetData":
                    number = _row_number(attributes, after=number)
                    for column in unsaved:
                        _put(cells, column, _unsaved(tab, number, column))
                    if cells and attributes.get("hidden") in ("1", "true"):
                        tab.hidden.add(number)
                    if cells:
                        yield number, cells
                    column, cells, unsaved = -1, [], []
                elif name == "mergeCell":
                    tab.merged.append(attributes["ref"])
                elif name == "f" and parent == "c":
                    formula = True
                elif _is_run(name, parent):
                    runs.append(text)

    def _links(self, source: str) -> dict[str, tuple[str, str]]:
        """The parts that a part refers to, by their ids: the kind of each, and its name."""
        folder, file = posixpath.split(source)
        index, links = posixpath.join(folder, "_rels", f"{file}.rels"), {}
        for name, _, attributes, _ in self._zip.elements(index) if index in self._zip.names else ():
            if name == "Relationship":
                part = posixpath.normpath(posixpath.join(folder, attributes["Target"])).lstrip("/")
                if part in self._zip.names:
                    links[attributes["Id"]] = posixpath.basename(attributes["Type"]), part
        return links

    def _read_settings(self, part: str, links: dict[str, tuple[str, str]]) -> None:
        for name, parent, attributes, _ in self._zip.elements(part):
            if name == "sheet" and parent == "sheets":
                link = next((value for key, value in attributes.items() if key.endswith(":id")), "")
                kind, target = links.get(link, ("", ""))
                if kind == "worksheet":
                    self.tabs.append(Tab(attributes["name"], target, attributes.get("state", "visible") == "visible"))
            elif name == "workbookPr" and parent == "workbook":
                self._from_1904 = attributes.get("date1904") in ("1", "true")
            elif name == "calcPr":
                self._never_calculated = attributes.get("fullCalcOnLoad") in ("1", "true")

    def _read_strings(self, part: str) -> list[str]:
        strings, runs = [], []
        for name, parent, _, text in self._zip.elements(part):
            if _is_run(name, parent):
                runs.append(text)
            elif name == "si":
                strings.append(_unescaped("".join(runs)))
                runs = []
        return strings

    def _read_formats(self, part: str) -> list[str]:
        """The number format of each style."""
        from openpyxl.styles.numbers import BUILTIN_FORMATS

        codes, used = BUILTIN_FORMATS | {n: code for code, some in _LOCAL_FORMATS.items() for n in some}, []
        for count, (name, parent, attributes, _) in enumerate(self._zip.elements(part)):
            if name == "numFmt" and parent == "numFmts":
                codes[int(attributes["numFmtId"])] = attributes.get("formatCode", "")[:LONGEST_FORMAT]
            elif name == "xf" and parent == "cellXfs":
                used.append(int(attributes.get("numFmtId", 0)))
            # A style may have a font, a fill and a border of its own, each of several elements.
            if max(len(used), len(codes), count // 10) > MOST_STYLES:
                raise InputError(f"it has more than the limit of {MOST_STYLES:,} styles; save the table as CSV")
        return [codes.get(number, "General") for number in used]

    def _is_unsaved(self, attributes: dict[str, str], value: str | None) -> bool:
        """Whether a formula lacks a value. Some programs save a 0 for each, and ask for all to be recalculated."""
        if value == "" and attributes.get("t") == "str":  # it gave empty text
            return False
        return not value or (value == "0" and self._never_calculated)

    def _cell(self, attributes: dict[str, str], value: str, runs: list[str]) -> str:
        match attributes.get("t", "n"):
            case "n":
                code = self._formats[int(attributes.get("s") or 0)]
                text = self._number(value, _shown_by(code))
                return HoursAndMinutes(text) if _hides_seconds(code) and text.endswith(":00") else text
            case "s":
                text = self._strings[int(value)]
                self._zip.spend(len(text) // CHARACTERS_AN_ELEMENT)  # one long text may fill any number of cells
                return text
            case "inlineStr":
                return _unescaped("".join(runs))
            case "str":
                return _unescaped(value)
            case "b":
                return "TRUE" if int(value) else "FALSE"
            case "d":
                from openpyxl.utils.datetime import from_ISO8601

                return _time_text(from_ISO8601(value))
        return value

    def _number(self, value: str, shown: Shown) -> str:
        number = float(value) if "." in value or "e" in value or "E" in value else int(value)
        if shown == "number":
            return Stored(repr(number))
        if shown == "percentage":
            return Stored(f"{Decimal(repr(number)).scaleb(2):f}%")
        from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

        try:
            return _time_text(from_excel(number, MAC_EPOCH if self._from_1904 else WINDOWS_EPOCH, shown == "duration"))
        except (OverflowError, ValueError):
            return "#VALUE!"


def letters(column: int) -> str:
    """A, B, …, Z, AA, … for 0, 1, …"""
    return (letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def _unsaved(tab: Tab, row: int, column: int) -> Unsaved:
    cell = Unsaved("#N/A")
    cell.complaint = (
        f"sheet {brief(tab.title)}, row {row}, column {letters(column)}: a formula has no saved value; "
        "open the workbook in a spreadsheet, recalculate it and save it"
    )
    return cell


def _unescaped(text: str) -> str:
    """`_x000D_` is a carriage return. Half of a surrogate pair is no character, and is left as it is."""
    return re.sub(r"_x(?![dD][89a-fA-F])([\da-fA-F]{4})_", lambda code: chr(int(code[1], 16)), text)


def _is_run(name: str, parent: str) -> bool:
    """Whether it is a piece of a cell's text, and not a guide to pronouncing it."""
    return name == "t" and parent in ("si", "is", "r")


def _row_number(attributes: dict[str, str], after: int) -> int:
    number = float(attributes.get("r", after + 1))
    if number > LAST_ROW:
        raise _past_the_last_row(number)
    if number <= after or number % 1:
        raise ValueError(f"row {number:g} follows row {after}")
    return int(number)


def _past_the_last_row(number: float) -> InputError:
    return InputError(f"it has a row {number:,.0f}, past the limit of {LAST_ROW:,} in a sheet; save the table as CSV")


def _column(address: str) -> int:
    """0 for A1, 1 for B1, …"""
    letters = address.rstrip("0123456789")
    if (row := float(address[len(letters) :])) > LAST_ROW:
        raise _past_the_last_row(row)
    return _column_named(letters)


@functools.lru_cache(LAST_COLUMN)
def _column_named(letters: str) -> int:
    if not re.fullmatch("[A-Za-z]{1,3}", letters):
        raise ValueError(f"there is no column {letters}")
    number = 0
    for letter in letters.upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _put(cells: list[str], column: int, cell: str) -> None:
    if column >= LAST_COLUMN:
        raise ValueError("a cell lies beyond column XFD")
    if column >= len(cells):
        cells += [""] * (column + 1 - len(cells))
    if cells[column]:
        raise ValueError("two cells have one address")
    cells[column] = cell


@functools.lru_cache(1024)  # more formats than Excel allows in a workbook
def _shown_by(code: str) -> Shown:
    from openpyxl.styles.numbers import is_date_format, is_timedelta_format

    if is_date_format(code):
        return "duration" if is_timedelta_format(code) else "date"
    return "percentage" if "%" in re.sub(r'".*?"|[\\_*].', "", code) else "number"


@functools.lru_cache(1024)
def _hides_seconds(code: str) -> bool:
    return re.search(r"h\]?:mm(?!:s)", code, re.IGNORECASE) is not None


def _time_text(time: datetime.date | datetime.time | datetime.timedelta) -> str:
    if isinstance(time, datetime.timedelta):
        minutes, seconds = divmod(time.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".removesuffix(".000000")
    return str(time).removesuffix(" 00:00:00")
