"""The files that a command is asked to write."""

from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

from qjax.cli.terminal import note
from qjax.io.errors import at
from qjax.io.files import check_destination, replacing

if TYPE_CHECKING:
    from qjax.plot.style import Panels

DOTS_AN_INCH = 150  # sharp on a screen and in a draft


def check_file(flag: str, path: Path | None, extensions: Collection[str]) -> None:
    """Before any work is done."""
    if path is not None:
        with at(f"{flag} {path}"):
            check_destination(path, extensions)


def save_figure(panels: "Panels", path: Path) -> None:
    """Write the figure that holds these panels, in the format that the extension names."""
    with replacing(path) as file:
        panels[0].figure.savefig(file, format=path.suffix.lower()[1:], dpi=DOTS_AN_INCH)


def note_written(*paths: Path | None) -> None:
    for path in filter(None, paths):
        note(f"Wrote {path}")
