"""A store's results, read when they are used, and only for as long as the store is the one that was opened.

Zarr finds a chunk by its path. Once another sweep has taken that path, it would give that sweep's numbers.
"""

import contextlib
import errno
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from qjax.sweeping.labelling import labelled
from qjax.sweeping.plan import Plan
from qjax.sweeping.store.metadata import CONTINUED_BY, METADATA, SWEEP, read_attributes

_REPLACED = (
    "the store was replaced or removed after this Dataset was opened; "
    "call the sweep again, or .load() a Dataset before overwriting its store"
)


@dataclass(frozen=True)
class Edition:
    """The store that is at `root` at one moment. A later one has other `marks`, even for the same sweep."""

    root: Path
    marks: tuple[int, int, object] | None

    @classmethod
    def at(cls, root: Path) -> "Edition":
        try:
            made = (root / "status" / METADATA).stat()  # a file that is written once, with the store
        except (FileNotFoundError, NotADirectoryError):
            return cls(root, None)
        return cls(root, (made.st_ino, made.st_mtime_ns, (read_attributes(root) or {}).get(SWEEP)))

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Raise if the store has gone by the end of a read. A store that has been replaced never comes back."""
        try:
            yield
        finally:
            if Edition.at(self.root) != self:
                raise OSError(errno.ESTALE, _REPLACED, str(self.root))


def open_results(edition: Edition, plan: Plan, folders: Mapping[str, str]) -> xr.Dataset:
    """The Dataset that the sweep would give in memory, but read from the store on demand."""
    names = {name: folders.get(name, name) for name in plan.layout}
    with edition.reading():
        stored = xr.open_dataset(edition.root, engine=_Opener, edition=edition, names=list(names.values()))
    results = labelled(plan, {name: stored.variables[folder] for name, folder in names.items()})
    return results.assign_attrs(stored.attrs)


class _Opener(BackendEntrypoint):
    """By way of this, xarray keeps a variable once it has been read whole, and copies it before it is changed."""

    open_dataset_parameters = ("filename_or_obj", "drop_variables")

    def open_dataset(self, filename_or_obj: object, **given: Any) -> xr.Dataset:
        group, variables = zarr.open_group(given["edition"].root, mode="r"), {}
        for name in given["names"]:
            array: Any = group[name]
            values = indexing.LazilyIndexedArray(_StoredArray(array, given["edition"]))
            variables[name] = xr.Variable(array.metadata.dimension_names or (), values)
        versions = {name: group.attrs[name] for name in ("qjax_version", CONTINUED_BY) if name in group.attrs}
        return xr.Dataset(variables, attrs=versions)


class _StoredArray(BackendArray):
    def __init__(self, array: zarr.Array, edition: Edition) -> None:
        self.shape, self.dtype = array.shape, array.dtype
        self._array, self._edition = array, edition

    def __getitem__(self, key: indexing.ExplicitIndexer) -> NDArray[np.generic]:
        read: Any = self._array
        if isinstance(key, indexing.VectorizedIndexer):
            read = self._array.vindex
        elif isinstance(key, indexing.OuterIndexer):
            read = self._array.oindex
        support = indexing.IndexingSupport.VECTORIZED
        with self._edition.reading():
            return indexing.explicit_indexing_adapter(key, self.shape, support, read.__getitem__)
