"""The XML files inside a workbook, read as a stream at a cost that the workbook's size bounds.

A few kilobytes of zip can unpack to millions of elements, so nothing here builds a tree, and all work is counted.
"""

import contextlib
import io
import re
import zipfile
from collections.abc import Iterator
from xml.parsers import expat

from qjax.io.errors import InputError, brief

LARGEST_UNPACKED = 2**30  # bytes
BYTES_AT_ONCE = 2**18  # room for a row of empty cells with no addresses, out to the last column
BYTES_A_PARSE = 2**12  # few elements then live long enough to cost the garbage collector anything
LONGEST_TOKEN = 2**20  # bytes of one tag or text; a cell holds 32,767 characters
DEEPEST = 64  # elements inside one another; a spreadsheet's own go about ten deep

# Work is counted in elements. A table takes about one for each byte of its file, or a few if it is very repetitive.
FREE_WORK = 1_000_000  # a few seconds' worth
WORK_A_BYTE = 5
CHARACTERS_AN_ELEMENT = 16  # of text that is kept, so that memory is bounded too
BYTES_AN_ELEMENT = 128  # that are unpacked and skipped
WORK_A_PART = 100  # for opening it

# A run of cells that have a format and nothing in them. The first is written apart, since `re` skips to a plain start.
_EMPTY_CELL = rb"<c [^<>/]*+(?:/>|></c>)"
_EMPTY_CELLS = re.compile(rb"%b(?:%b)*+" % (_EMPTY_CELL, _EMPTY_CELL))

# An XML element that has just ended: its name, its parent's name, its attributes, and its text if it has no children.
Element = tuple[str, str, dict[str, str], str]


@contextlib.contextmanager
def refusing_damage() -> Iterator[None]:
    """Give one message for whatever a damaged workbook makes go wrong."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each of zip, zlib and XML fails in its own ways
        raise InputError(f"it is not a readable .xlsx workbook ({brief(str(error))}); save it again") from error


class ZippedXml:
    """A zip file of XML parts."""

    def __init__(self, data: bytes) -> None:
        self._zip = zipfile.ZipFile(io.BytesIO(data))
        self._size = len(data)
        self._work_left: float = FREE_WORK + WORK_A_BYTE * len(data)
        self.names = set(self._zip.namelist())
        if sum(part.file_size for part in self._zip.infolist()) > LARGEST_UNPACKED:
            raise InputError(f"unpacked, it is larger than the limit of {LARGEST_UNPACKED / 2**30:g} GiB; split it")

    def spend(self, elements: float) -> None:
        """Count some work, and raise if the file is too small to be worth all that it has taken."""
        self._work_left -= elements
        if self._work_left < 0:
            raise InputError(
                f"it unpacks to more than the limit for a workbook of {self._size:,} bytes; save the table as CSV"
            )

    def elements(self, name: str) -> Iterator[Element]:
        """The elements of a part, each after its children. Names lose their prefix; empty cells may be left out."""
        parser, ended, texts = expat.ParserCreate(), list[Element](), list[str]()
        opened: list[tuple[str, dict[str, str]]] = [("", {})]

        def start(tag: str, attributes: dict[str, str]) -> None:
            opened.append((tag.rpartition(":")[2], attributes))
            texts.clear()
            if len(opened) > DEEPEST:
                raise ValueError(f"its XML nests more than {DEEPEST} deep")

        def end(_: str) -> None:
            tag, attributes = opened.pop()
            ended.append((tag, opened[-1][0], attributes, "".join(texts)))
            texts.clear()

        def refuse_entities(*_: object) -> None:
            raise ValueError("its XML has a DOCTYPE")

        parser.StartElementHandler, parser.EndElementHandler = start, end
        parser.CharacterDataHandler, parser.buffer_text = texts.append, True
        parser.StartDoctypeDeclHandler = refuse_entities
        fed = 0
        for piece in self._pieces(name):
            for start_at in range(0, len(piece), BYTES_A_PARSE):
                parser.Parse(some := piece[start_at : start_at + BYTES_A_PARSE])
                self.spend(max(len(ended), len(some) / CHARACTERS_AN_ELEMENT))
                yield from ended
                ended.clear()
            fed += len(piece)
            if max(fed - parser.CurrentByteIndex, sum(map(len, texts))) > LONGEST_TOKEN:
                raise ValueError(f"its XML has a tag or a text of more than {LONGEST_TOKEN / 2**20:g} MiB")
        parser.Parse(b"", True)
        yield from ended

    def _pieces(self, name: str) -> Iterator[bytes]:
        """The bytes of a part, cut after whole rows where that can be done."""
        if self._zip.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("it is not packed by deflate")  # zipfile would unpack any other without a bound
        self.spend(WORK_A_PART)
        rest, before, quoting = b"", b"", False
        with self._zip.open(name) as part:
            while more := part.read(BYTES_AT_ONCE):
                self.spend(len(more) / BYTES_AN_ELEMENT)
                quoting = quoting or b"<![" in before + more  # in CDATA, what looks like a cell is a user's text
                before = more[-2:]
                rows, row_end, rest = (rest + more).rpartition(b"</row>")
                piece, rest = (rows + row_end, rest) if row_end else (rest, b"")
                yield piece if quoting else _EMPTY_CELLS.sub(_unless_needed, piece)
        yield rest


def _unless_needed(empty_cells: re.Match[bytes]) -> bytes:
    """Dropping them here is many times faster than parsing them, but a cell with no address is placed by counting."""
    if empty_cells.string.startswith((b"</row>", b'<c r="'), empty_cells.end()):
        return b""
    last_address = empty_cells[0].rfind(b'<c r="')
    return empty_cells[0][max(last_address, 0) :]
