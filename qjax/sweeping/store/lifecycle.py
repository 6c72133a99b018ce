"""A sweep into a store: begin it, go on with it, or refuse it and leave it as it is."""

import contextlib
import logging
import math
import os
import re
import shutil
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import filelock
import xarray as xr

from qjax.backend.engines import Engine
from qjax.backend.shapes import Integers
from qjax.core.memory import SweepTooLarge
from qjax.core.names import ArgumentError
from qjax.sweeping.blocks import Partition
from qjax.sweeping.plan import Plan, bytes_per_point
from qjax.sweeping.store import format_1, metadata
from qjax.sweeping.store.chunks import DRAFTS, Chunks, ChunkWriter
from qjax.sweeping.store.identity import differences, release_order
from qjax.sweeping.store.lazy_arrays import Edition, open_results
from qjax.sweeping.store.metadata import Header

MOST_BLOCKS = 2**24  # a run lists the blocks that are missing; so many would fill some 300 TB with 50 million files

_REPLACE = "choose another name, or replace it with --overwrite (in Python, overwrite=True)"


class _Contents(NamedTuple):
    """A store's chunks, the numbers of the blocks that it lacks, if any, and what it records."""

    chunks: Chunks
    missing: Integers
    header: Header


def sweep_into(
    name: object,
    plan: Plan,
    fill: Callable[[Plan, ChunkWriter, Integers], None],
    choose_engine: Callable[[Plan], Engine],
    *,
    overwrite: bool,
) -> xr.Dataset:
    """Finish the plan's store, and open it. `fill` solves and writes the blocks whose numbers it is given."""
    root = _locate(name)
    _require_storable(plan)
    header, edition = Header.of(plan), Edition.at(root)
    found = _inspect(root, plan, header, overwrite)  # before the lock, which a read-only folder cannot take
    if found is None or found.missing.size or any(root.glob(f"{DRAFTS}*")):
        with _locked(root):
            _remove_leftovers(root)
            found = _inspect(root, plan, header, overwrite)
            found = found or _begin(root, plan, header._replace(engine=choose_engine(plan)))
            edition = Edition.at(root)
            _warn_of_space(found.chunks, len(found.missing))
            with found.chunks.writing() as writer:
                if found.missing.size and found.header.last_version != header.last_version:
                    _take_over(writer, found.header, header.last_version)
                found.chunks.unmark(found.missing)
                fill(replace(plan, engine=found.header.engine), writer, found.missing)
    return open_results(edition, plan, found.chunks.folders)


def _locate(name: object) -> Path:
    if not isinstance(name, str | os.PathLike) or not str(name):
        raise ArgumentError(f"store must be the path of a folder on a mounted file system, not {name!r}")
    scheme = re.match(r"\w{2,}:(?=/)", os.fspath(name))  # a Path keeps one slash of s3://; one letter is a drive
    if "://" in os.fspath(name) or (scheme and not Path(scheme[0]).is_dir()):
        raise ArgumentError(
            f"a store at a URL, such as {os.fspath(name)}, is not supported; "
            "give the path of a folder on a mounted file system, and copy the store when it is finished"
        )
    root = Path(os.path.realpath(Path(name).expanduser()))
    if not root.parent.is_dir():
        raise ValueError(f"there is no folder {root.parent} to hold the store; create it, or choose another")
    return root


def _require_storable(plan: Plan) -> None:
    points, each = plan.design.size, bytes_per_point(plan.layout)
    blocks = Partition.for_sweep(plan.design.shape, each)
    if math.prod(blocks.counts) > MOST_BLOCKS:
        raise SweepTooLarge(
            f"a sweep of {points:,} points needs {points * each // 2**40:,} TiB of disk, and a store holds up to "
            f"{MOST_BLOCKS * blocks.points:,} points like these; ask for fewer points, or take a sample"
        )


def _inspect(root: Path, plan: Plan, header: Header, overwrite: bool) -> _Contents | None:
    """The chunks of this sweep's store and the numbers of the missing blocks, or None if a store is to be made."""
    if not root.exists() or (root.is_dir() and not any(root.iterdir())):
        return None
    attributes = metadata.read_attributes(root)
    if attributes is None and not metadata.has_lost_attributes(root):
        raise ValueError(f"{root} exists, and is not a store that qjax made; choose another name")
    if overwrite:
        return None
    if attributes is None:
        raise ValueError(f"{root} has a {metadata.METADATA} that cannot be read, as after a power cut; {_REPLACE}")
    is_format_1 = format_1.describes(attributes)
    try:
        recorded = format_1.read_header(attributes, plan) if is_format_1 else metadata.read_header(attributes)
    except ValueError as error:
        raise ValueError(f"{root} {error}; {_REPLACE}") from None
    if changed := format_1.differences_from(header, recorded) if is_format_1 else header.differences_from(recorded):
        raise ValueError(f"{root} holds a different sweep: {changed}; {_REPLACE}")
    folders = recorded.folders
    if lost := [name for name in plan.layout if not (root / folders.get(name, name) / metadata.METADATA).is_file()]:
        raise ValueError(f"{root} has lost its array {lost[0]}; {_REPLACE}")
    chunks = Chunks(root, Partition(plan.design.shape, recorded.chunks), plan.layout, folders)
    missing = chunks.missing()
    if missing.size and release_order(later := recorded.last_version) > release_order(header.last_version):
        raise ValueError(f"{root} was written by the later qjax {later}; install that to finish it, {_REPLACE}")
    if missing.size and (changed := differences(recorded.packages | {"qjax": ""}, header.packages | {"qjax": ""})):
        raise ValueError(f"{root} was begun with other packages: {changed}; install those to finish it, {_REPLACE}")
    return _Contents(chunks, missing, recorded)


def _take_over(writer: ChunkWriter, recorded: Header, version: str) -> None:
    """Say, and record, that this version of qjax goes on with the store of an earlier one."""
    root = writer.chunks.root
    metadata.record_continuation(root, (*recorded.continued_by, version), writer.drafts)
    logging.getLogger("qjax").warning(
        "%s was begun by qjax %s, and qjax %s goes on with it. The points that are done are kept as they are.",
        root,
        recorded.packages.get("qjax"),
        version,
    )


def _begin(root: Path, plan: Plan, header: Header) -> _Contents:
    """Make the store under another name and move it into place, so that it is there whole or not at all."""
    try:
        metadata.create(_beside(root, "new"), plan, header)
        for path in [*_beside(root, "new").rglob("*"), _beside(root, "new")]:
            _flush(path)
        if root.exists():
            root.rename(_beside(root, "old"))
        _beside(root, "new").rename(root)
        _flush(root.parent)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(root)) from error
    finally:
        _remove_leftovers(root)
    chunks = Chunks(root, Partition(plan.design.shape, header.chunks), plan.layout, header.folders)
    return _Contents(chunks, chunks.missing(), header)


def _flush(path: Path) -> None:
    """Put a file, or a folder's list of names, on the disk. Not every system can do the second."""
    if path.is_file():
        with path.open("rb+") as file:
            os.fsync(file.fileno())
        return
    with contextlib.suppress(OSError):
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextlib.contextmanager
def _locked(root: Path) -> Iterator[None]:
    """Hold the right to write the store. The system takes it back from a process that dies."""
    path = _beside(root, "lock")
    try:
        held = filelock.FileLock(path).acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(f"another run is writing {root}; wait for it or stop it, or choose another name") from None
    with held:
        try:
            yield
        finally:
            with contextlib.suppress(OSError):  # filelock sees when a file was removed under it, and tries again
                path.unlink()


def _beside(root: Path, role: str) -> Path:
    return root.with_name(f".{root.name}.qjax-{role}")


def _remove_leftovers(root: Path) -> None:
    for role in ("new", "old"):
        shutil.rmtree(_beside(root, role), ignore_errors=True)


def _warn_of_space(chunks: Chunks, blocks: int) -> None:
    """Only a warning: a file system may compress or grow, and a full one loses nothing."""
    needed = blocks * chunks.blocks.points * bytes_per_point(chunks.layout)
    free = shutil.disk_usage(chunks.root).free
    if needed > free:
        logging.getLogger("qjax").warning(
            "%s needs %s GiB more, and %s GiB are free.", chunks.root, f"{needed / 2**30:,.1f}", f"{free / 2**30:,.1f}"
        )
