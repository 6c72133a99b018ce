"""The format of a store: a Zarr 3 group that xarray reads, with attributes that say which sweep it holds."""

import json
import os
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from zarr.codecs import BytesCodec

from qjax.backend.engines import Engine, named_engine
from qjax.backend.jaxprs.program import MARKS, OPAQUE
from qjax.core.status import Status
from qjax.sweeping.blocks import Partition
from qjax.sweeping.labelling import STATUS_MEANING, outline
from qjax.sweeping.plan import Plan, bytes_per_point
from qjax.sweeping.store.chunks import DRAFTS, fill_value
from qjax.sweeping.store.folders import SUBSTITUTE, safe_folders
from qjax.sweeping.store.identity import (
    Identity,
    code_as_traced,
    code_as_written,
    differences,
    identify,
    package_versions,
)

FORMAT = 2
METADATA = "zarr.json"  # the file that describes the group, and one like it for each array
FORMAT_KEY, SWEEP, _PACKAGES, _CHUNKS = "qjax_format", "qjax_sweep", "qjax_packages", "qjax_chunks"
TRACED, ENGINE = "qjax_traced", "qjax_engine"
_FOLDERS = "qjax_folders"  # only in a store that has any
CONTINUED_BY = "qjax_continued_by"  # only in a store to which later versions of qjax have added


class Header(NamedTuple):
    """What a store records of the run that began it."""

    sweep: Identity  # with the user's code as it is written
    packages: Identity
    chunks: tuple[int, ...]
    traced: Identity  # the user's code as it computes
    engine: Engine
    folders: dict[str, str]  # of the arrays that are kept under another name
    continued_by: tuple[str, ...] = ()

    @classmethod
    def of(cls, plan: Plan) -> "Header":
        blocks = Partition.for_sweep(plan.design.shape, bytes_per_point(plan.layout))
        sweep = identify(plan) | code_as_written(plan)
        variables, frame = outline(plan)
        folders = safe_folders(map(str, [*plan.design.sizes, *frame.coords, *variables]))
        return cls(sweep, package_versions(), blocks.chunks, code_as_traced(plan), plan.engine, folders)

    @property
    def last_version(self) -> str:
        """Of qjax: the latest that has written to the store."""
        return self.continued_by[-1] if self.continued_by else self.packages.get("qjax", "")

    def differences_from(self, recorded: "Header") -> str:
        """In words, or nothing if this is the recorded sweep.

        Another JAX may trace the same code in other words, and qjax 0.1.0 left out a user's own derivative rules and
        traced every power of the level. Then it is enough that the code is written the same. So it is for a model whose
        rules were not traced. Code that calls back to Python must be both traced and written the same.
        """
        traced = {name: x for name, x in self.traced.items() if name in recorded.traced or name != "code of model"}
        as_traced = differences(recorded.sweep | recorded.traced, self.sweep | traced)
        is_marked = any(digest.endswith(MARKS) for digest in traced.values())
        read_otherwise = is_marked and recorded.packages.get("qjax") == "0.1.0"
        as_written = differences(recorded.sweep | {"objective": ""}, self.sweep | {"objective": ""})
        if not as_traced:
            return as_written if any(digest.endswith(OPAQUE) for digest in traced.values()) else ""
        return as_written if read_otherwise or recorded.packages.get("jax") != self.packages.get("jax") else as_traced


def read_attributes(root: Path) -> dict[str, object] | None:
    """The attributes of one of our stores, of any format. None if that is not what `root` is."""
    try:
        attributes = json.loads((root / METADATA).read_bytes())["attributes"]
        return attributes if FORMAT_KEY in attributes else None
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError, KeyError, TypeError):
        return None


def has_lost_attributes(root: Path) -> bool:
    """Whether `root` is one of our stores whose metadata a power cut has left unreadable.

    The cut may have emptied every such file. So we know the store by its layout: it holds nothing but arrays, among
    them `error`, and a `status` whose chunks are named and filled as ours are.
    """
    if not (root / METADATA).is_file() or _parsed(root / METADATA) is not None:
        return False
    arrays = [path for path in root.iterdir() if path.name != METADATA and not path.name.startswith(DRAFTS)]
    if not ({"status", "error"} <= {path.name for path in arrays} and all(map(_is_array, arrays))):
        return False
    description = _parsed(root / "status" / METADATA)
    if description is not None and STATUS_MEANING not in json.dumps(description):
        return False
    chunks = list((root / "status").glob("c*"))
    return all(chunk.is_file() for chunk in chunks) and all(map(_holds_statuses, chunks[:1]))


def _parsed(file: Path) -> object:
    try:
        return json.loads(file.read_bytes())
    except ValueError:
        return None


def _is_array(folder: Path) -> bool:
    if not (folder / METADATA).is_file():
        return False
    return all(path.name == METADATA or re.fullmatch(r"c(\.\d+)*", path.name) for path in folder.iterdir())


def _holds_statuses(chunk: Path) -> bool:
    return set(chunk.read_bytes()) <= set(Status)


def read_header(attributes: dict[str, object]) -> Header:
    """The header in a store's attributes, or a `ValueError` that says why there is none."""
    if (found := attributes[FORMAT_KEY]) not in range(1, FORMAT + 1):
        raise ValueError(f"has format {found}, and this version of qjax knows only formats 1 to {FORMAT}")
    try:
        sweep, packages = (dict(json.loads(str(attributes[key]))) for key in (SWEEP, _PACKAGES))
        chunks = tuple(json.loads(str(attributes[_CHUNKS])))
        continued_by = tuple(str(attributes.get(CONTINUED_BY, "")).split())
        traced, engine = dict(json.loads(str(attributes[TRACED]))), named_engine(str(attributes[ENGINE]))
        folders = dict(json.loads(str(attributes.get(_FOLDERS, {}))))
        if not all(map(SUBSTITUTE.fullmatch, folders.values())):
            raise ValueError
        return Header(sweep, packages, chunks, traced, engine, folders, continued_by)
    except (KeyError, TypeError, ValueError):
        raise ValueError("has lost the attributes that say which sweep it holds") from None


def create(root: Path, plan: Plan, header: Header) -> None:
    """Write all but the results, so that every point is `PENDING`."""
    variables, frame = outline(plan)

    def folder(name: str) -> str:
        return header.folders.get(name, name)

    if plan.design.index is None and "point" in frame.coords:
        frame = frame.drop_vars("point")  # 0, 1, …, which xarray would load whole
    frame = frame.assign_coords({name: _as_text(x) for name, x in frame.coords.items() if x.dtype == object})
    renamed = frame.rename({name: folder(name) for name in header.folders if name in frame.coords})
    renamed.to_zarr(root, mode="w-", zarr_format=3, consolidated=False)

    group = zarr.open_group(root, mode="r+")
    for name, (shape, dtype) in plan.layout.items():
        dimensions, attributes = variables[name]
        group.create_array(
            folder(name),
            shape=plan.design.shape + shape,
            chunks=header.chunks + shape,
            dtype=dtype,
            fill_value=fill_value(name, dtype),
            serializer=BytesCodec(endian="little"),
            compressors=None,
            filters=None,
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=list(map(folder, dimensions)),
            attributes={key: np.asarray(value).tolist() for key, value in attributes.items()},
        )
    own: dict[str, int | str] = {FORMAT_KEY: FORMAT, SWEEP: json.dumps(header.sweep)}
    own |= {_PACKAGES: json.dumps(header.packages), _CHUNKS: json.dumps(header.chunks)}
    own |= {TRACED: json.dumps(header.traced), ENGINE: header.engine}
    own |= {_FOLDERS: json.dumps(header.folders)} if header.folders else {}
    columns = [axis.path for axis in plan.design.axes if axis.path not in plan.design.sizes]
    columns += [str(name) for name in frame.coords if name not in frame.dims and name not in columns]
    group.attrs.update(own | ({"coordinates": " ".join(map(folder, columns))} if columns else {}))
    with warnings.catch_warnings():  # zarr warns that this is not standard yet, and xarray warns if it is left out
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(root)


def record_continuation(root: Path, versions: tuple[str, ...], drafts: Path) -> None:
    """Note the versions of qjax that have added to the store. Its metadata is replaced whole, or not at all."""
    document = json.loads((root / METADATA).read_bytes())
    document["attributes"][CONTINUED_BY] = " ".join(versions)
    with (drafts / METADATA).open("xb") as file:
        file.write(json.dumps(document, indent=2).encode())
        file.flush()
        os.fsync(file.fileno())
    (drafts / METADATA).replace(root / METADATA)


def _as_text(labels: xr.DataArray) -> xr.Variable:
    """Labels that Zarr has no type for. Text does not name a time zone or a period's length, so an attribute does."""
    dtype = pd.Series(labels.values).infer_objects().dtype
    attrs = {"pandas_dtype": str(dtype)} if isinstance(dtype, pd.DatetimeTZDtype | pd.PeriodDtype) else {}
    return xr.Variable(labels.dims, np.array([str(label) for label in labels.values], object), labels.attrs | attrs)
