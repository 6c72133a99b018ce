"""A store's chunk files: one for each block of each result, holding its bare numbers.

They are written here and not through zarr, which cannot stage a block's files, flush them and publish them together.
"""

import contextlib
import errno
import math
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qjax.backend.shapes import Integers
from qjax.core.status import Status
from qjax.sweeping.blocks import Partition
from qjax.sweeping.plan import Layout, Results

DRAFTS = ".drafts-"


def fill_value(name: str, dtype: np.dtype[np.generic]) -> float:
    """What a point reads as until it is written."""
    if name == "status":
        return Status.PENDING.value
    return np.nan if dtype.kind == "f" else -1


@dataclass(frozen=True)
class Chunks:
    """The chunk files of the store at `root`."""

    root: Path
    blocks: Partition
    layout: Layout
    folders: Mapping[str, str] = field(default_factory=dict)  # of the results that are kept under another name

    def file(self, name: str, number: int) -> Path:
        position = self.blocks.position(number) + (0,) * len(self.layout[name][0])
        return self.root / self.folders.get(name, name) / ".".join(["c", *map(str, position)])

    def missing(self) -> Integers:
        """The numbers of the blocks that lack a file, or have one cut short."""
        wanting = np.ones(len(self.blocks), bool)
        for number in self._marked():
            with contextlib.suppress(FileNotFoundError):
                wanting[number] = not all(self._is_whole(name, number) for name in self.layout)
        return np.flatnonzero(wanting)

    def unmark(self, numbers: Integers) -> None:
        """Make these blocks `PENDING` again, as one must be that has kept its `status` and lost another file."""
        for number in numbers[np.isin(numbers, self._marked())]:
            self.file("status", int(number)).unlink(missing_ok=True)

    def _marked(self) -> list[int]:
        """The numbers of the blocks that have a `status`."""
        numbers = []
        for file in (self.root / "status").glob("c*"):
            with contextlib.suppress(ValueError):  # not a chunk
                position = tuple(map(int, file.name.split(".")[1:]))
                numbers.append(int(np.ravel_multi_index(position, self.blocks.counts)))
        return numbers

    def _is_whole(self, name: str, number: int) -> bool:
        shape, dtype = self.layout[name]
        return self.file(name, number).stat().st_size == self.blocks.points * math.prod(shape) * dtype.itemsize

    @contextlib.contextmanager
    def writing(self) -> Iterator["ChunkWriter"]:
        """A writer for the run that holds the store's lock. It shuts out any workers left from earlier runs."""
        self._remove_drafts()
        drafts = self.root / (DRAFTS + secrets.token_hex(8))
        try:
            drafts.mkdir()
            yield ChunkWriter(self, drafts)
        finally:
            self._remove_drafts()

    def _remove_drafts(self) -> None:
        for folder in list(self.root.glob(f"{DRAFTS}*")):
            with contextlib.suppress(OSError):  # renamed first, or a worker could add to it while it is being emptied
                folder = folder.rename(folder.with_name(DRAFTS + secrets.token_hex(8)))
            shutil.rmtree(folder, ignore_errors=True)


@dataclass(frozen=True)
class ChunkWriter:
    """Writes blocks by way of a folder of `drafts`. That exists only while its run lasts, so no other run can write."""

    chunks: Chunks
    drafts: Path

    def require_access(self) -> None:
        if not self.drafts.is_dir():
            advice = "the store is out of reach; it must stay in place, and every worker must see it at this same path"
            raise OSError(errno.ENOENT, advice, str(self.chunks.root))

    def write(self, number: int, results: Results) -> None:
        """Put every file on the disk, and only then into place: `status` last, since it marks the block as done."""
        attempt = secrets.token_hex(8)  # a cluster may run a block twice at once
        status_last = sorted(results, key=lambda name: name == "status")
        drafts = {name: self.drafts / f"{attempt}-{i}" for i, name in enumerate(status_last)}
        places = [self.chunks.file(name, number) for name in drafts]
        try:
            for name, draft in drafts.items():
                self._draft(draft, results[name].T, fill_value(name, results[name].dtype))
            for draft, place in zip(drafts.values(), places, strict=True):
                draft.replace(place)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.chunks.root)) from error

    def _draft(self, path: Path, values: NDArray[np.generic], fill: float) -> None:
        """A block at an edge is filled up to the size of the others."""
        spare = np.full((self.chunks.blocks.points - len(values), *values.shape[1:]), fill, values.dtype)
        with path.open("xb") as file:
            for part in (values, spare):
                file.write(np.ascontiguousarray(part, part.dtype.newbyteorder("<")).ravel().data)
            file.flush()
            os.fsync(file.fileno())
