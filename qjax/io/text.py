"""Text files as editors save them, and TOML."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from qjax.io.errors import brief

# The marks of UTF-32 come first, because one of them starts with a mark of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def read_text(path: Path, most_bytes: int) -> str:
    """The text of a file in any Unicode encoding, with any line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise ValueError(f"cannot read it ({error.strerror}); check the path") from error
    if len(data) > most_bytes:
        raise ValueError(f"it is larger than the limit of {most_bytes / 2**20:g} MiB; check that it is the right file")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding).count("\n") + 1
        raise ValueError(f"line {line} is not {encoding.upper()} text; save the file as UTF-8") from error
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff"))


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in the zero byte of its first character.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(0, 0, 2), "utf-8")


def parse_toml(text: str) -> dict[str, Any]:
    """The table in `text`, or a `ValueError` that quotes the line at fault."""
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("not valid TOML: its brackets nest too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        raise ValueError(
            f"not valid TOML: {error}: {brief(line.strip())}; "
            'give each key once, as in key = 0.5, key = "text" or key = [1, 2]'
        ) from error


def parse_value(text: str) -> Any:
    """One value as typed on a command line: TOML, or a number such as `.5`, or else the bare text."""
    try:
        (value,) = parse_toml(f"value = {text}").values()
    except ValueError:
        return float(text) if re.fullmatch(r"[+-]?(\.\d+|\d+\.)([eE][+-]?\d+)?", text) else text
    return value
