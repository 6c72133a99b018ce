"""Follows a page of the manual as its reader would: code is run, files are saved, and commands are typed.

    python docs/examples.py [PAGE ...]

That rewrites the outputs that have changed, and the figures. The tests fail on such an output, and the site's build
draws every figure afresh. A figure is the image that directly follows the block which draws it.
"""

import contextlib
import doctest
import io
import re
import shlex
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from qjax.cli import main

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PROMPTS = {"pycon": ">>> ", "console": "$ "}
ROUNDING = re.compile(r"\b\d(\.\d+)?e-1[1-9]\b")  # estimated errors, whose digits depend on the processor
DOTS_PER_INCH = 80


class Block(NamedTuple):
    """Fenced code, and the page's text on either side of it."""

    language: str
    text: str
    before: str
    after: str

    @property
    def figure(self) -> str | None:
        return found[1] if (found := re.match(r"\s*!\[.*\]\((\S+)\)", self.after)) else None

    def examples(self) -> list[tuple[str, str]]:
        """What is typed at each prompt, and the output that is shown."""
        prompt = re.escape(PROMPTS[self.language])
        return re.findall(rf"^({prompt}.*\n(?:\.\.\. .*\n)*)((?:(?!{prompt}).*\n)*)", self.text, re.MULTILINE)


def blocks(page: str) -> list[Block]:
    found = re.finditer(r"^```(\w*)\n((?s:.*?))^```", page, re.MULTILINE)
    return [Block(x[1], x[2], page[: x.start()], page[x.end() :]) for x in found]


def is_shown(printed: str, shown: str) -> bool:
    shown, printed = (ROUNDING.sub("tiny", text) for text in (shown, printed))
    return doctest.OutputChecker().check_output(shown, printed, doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)


def run_qjax(arguments: list[str]) -> tuple[int, str]:
    """The command's status, and what it printed: its complaint, if it failed."""
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        status = main(arguments)
    return status, (err if status else out).getvalue()


@dataclass
class Reader:
    """Works in the current folder.

    Attributes:
        unrun: is given each command that cannot be run here, such as an installation or a job for a cluster.
        stale: for each example whose output is not as shown, its text as it should be.
        figures: as PNG, by their paths from the page.
    """

    unrun: Callable[[str], object] = lambda _: None
    names: dict[str, Any] = field(default_factory=lambda: {"__name__": "__main__"})
    stale: dict[str, str] = field(default_factory=dict)
    figures: dict[str, bytes] = field(default_factory=dict)

    def follow(self, page: str) -> None:
        plt.switch_backend("Agg")
        lay_out_files()
        for block in blocks(page):
            self.read(block)
            if block.figure:
                self.figures[block.figure] = picture_of(block)
            plt.close("all")

    def read(self, block: Block) -> None:
        """A block of a kind that is not known here fails, so none goes unchecked."""
        match block.language:
            case "python":
                assert not self.execute(block.text, "exec"), f"the output is not shown:\n{block.text}"
            case "pycon":
                for typed, shown in block.examples():
                    self.compare(typed, shown, self.execute(re.sub(r"(?m)^.{4}", "", typed), "single"))
            case "console":
                for typed, shown in block.examples():
                    self.compare(typed, shown, self.command(typed[2:]))
            case "sh" | "":
                for line in re.split(r"\n| && ", block.text.strip()):
                    assert not self.command(line).startswith("qjax: error"), line
            case "csv":
                Path(re.findall(r"`(\S+\.csv)`", block.before)[-1]).write_text(block.text, encoding="utf-8")
            case "toml":
                name = re.match(r"# (\S+\.toml)\n", block.text)[1]
                assert f"qjax run {name}" in block.after, f"nothing runs {name}"
                Path(name).write_text(block.text, encoding="utf-8")
            case "bash":
                self.unrun(block.text)
            case _:
                raise AssertionError(f"nothing checks this block:\n{block.text}")

    def execute(self, code: str, mode: str) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as out:
            try:
                exec(compile(code, "<example>", mode, dont_inherit=True), self.names)
            except ValueError as error:
                if mode == "exec":
                    raise
                print(f"Traceback (most recent call last):\nValueError: {error}")
        return out.getvalue()

    def command(self, line: str) -> str:
        line = line.replace(".venv/bin/", "").strip()
        program, *arguments = shlex.split(line, comments=True)
        if program != "qjax" or re.search(r"\[[-A-Z]", line):  # or it is a synopsis
            self.unrun(line)
            return ""
        status, printed = run_qjax(arguments)
        assert status or all(Path(name).stat().st_size for name in re.findall(r"--(?:out|plot) (\S+)", line))
        return printed

    def compare(self, typed: str, shown: str, printed: str) -> None:
        if not is_shown(printed, shown):
            self.stale[typed + shown] = typed + re.sub(r"(?m) +$", "", printed)


def lay_out_files() -> None:
    """Those that the manual takes for granted: the specs in `sweeps/`, the largest on a coarser grid, and a log."""
    Path("sweeps").mkdir()
    for spec in ROOT.glob("sweeps/*.toml"):
        text = spec.read_text(encoding="utf-8")
        text = re.sub(r"num = \d+", "num = 10", text) if spec.stem == "large-retrial" else text
        Path("sweeps", spec.name).write_text(text, encoding="utf-8")
    gaps, durations = np.random.default_rng(0).exponential(1, (2, 100))
    pd.DataFrame({"arrival": gaps.cumsum(), "duration": durations}).to_csv("requests.csv", index=False)


def picture_of(block: Block) -> bytes:
    if saved := re.search(r"--plot (\S+\.png)", block.text):
        return Path(saved[1]).read_bytes()
    assert plt.get_fignums(), f"nothing draws {block.figure}"
    plt.savefig(picture := io.BytesIO(), dpi=DOTS_PER_INCH)
    return picture.getvalue()


def followed(page: str) -> Reader:
    """In a folder of its own."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        (reader := Reader()).follow(page)
    return reader


def refresh(path: Path) -> None:
    reader = followed(page := path.read_text(encoding="utf-8"))
    for old, new in reader.stale.items():
        page = page.replace(old, new, 1)
    path.write_text(page, encoding="utf-8")
    for name, picture in reader.figures.items():
        (path.parent / name).write_bytes(picture)
    print(f"{path.name}: {len(reader.stale)} outputs changed, {len(reader.figures)} figures drawn")


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or PAGES):
        if "--scheduler tcp://127" not in path.read_text(encoding="utf-8"):  # only the tests start a cluster
            refresh(path)
