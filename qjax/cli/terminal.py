"""Printing. No name or number is ever cut, however narrow the terminal."""

import sys
import textwrap
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console, RenderableType

Columns = Mapping[str, Sequence[str]]  # the cells under each heading

GAP = 2  # spaces between columns
UNLIMITED = 10**6  # a width that no line reaches
NARROWEST_PROSE = 24  # characters; below this a line holds too few words to read


def note(text: str) -> None:
    """Say something that is not a result."""
    print(end="", flush=True)
    print(text, file=sys.stderr)


def show_heading(text: str) -> None:
    from rich.text import Text

    _show(Text(text, style="bold"))


def show_prose(text: str) -> None:
    print(textwrap.fill(text, _width(), break_long_words=False, break_on_hyphens=False))


def show_numbers(columns: Columns, keys: Collection[str]) -> None:
    """A table with its `keys` first. One too wide for the terminal is printed in parts, each repeating the keys."""
    room = _width() + GAP - sum(_extent(key, columns[key]) for key in keys)
    parts: list[list[str]] = [[]]
    for name in columns:
        if name not in keys:
            if parts[-1] and sum(_extent(other, columns[other]) for other in [*parts[-1], name]) > room:
                parts.append([])
            parts[-1].append(name)
    for part in parts:
        print()
        _show_table({name: columns[name] for name in [*keys, *part]}, right=[*keys, *part])


def show_words(columns: Columns, right: Collection[str] = ()) -> None:
    """A table whose last column is wrapped, between words, to fit the terminal."""
    *others, last = columns
    room = max(NARROWEST_PROSE, _width() - sum(_extent(name, columns[name]) for name in others))
    wrapped = [
        "\n".join(
            textwrap.fill(line, room, break_long_words=False, break_on_hyphens=False) for line in cell.split("\n")
        )
        for cell in columns[last]
    ]
    print()
    _show_table({**columns, last: wrapped}, right)


def _show_table(columns: Columns, right: Collection[str]) -> None:
    from rich.table import Column, Table

    headings = [Column(name, justify="right" if name in right else "left") for name in columns]
    table = Table(*headings, box=None, padding=(0, GAP, 0, 0), pad_edge=False)
    for row in zip(*columns.values(), strict=True):
        table.add_row(*row)
    _show(table)


def _show(content: "RenderableType") -> None:
    console = _console(UNLIMITED)
    with console.capture() as captured:
        console.print(content)
    for line in captured.get().splitlines():
        print(line.rstrip())


def _extent(heading: str, cells: Sequence[str]) -> int:
    return max(map(len, [heading, *cells])) + GAP


def _width() -> int:
    """A pipe or a file has no width, so each row stays on one line."""
    console = _console(None)
    return max(console.width, 1) if console.is_terminal else UNLIMITED


def _console(width: int | None) -> "Console":
    from rich.console import Console

    class Raising(Console):
        def on_broken_pipe(self) -> None:
            raise BrokenPipeError  # Rich would exit with 1, and `main` has a status for this

    height = width  # in a dumb terminal, rich ignores a width that comes without a height
    return Raising(width=width, height=height, markup=False, emoji=False, highlight=False, force_jupyter=False)
