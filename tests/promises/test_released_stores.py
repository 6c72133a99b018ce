"""The call that made a store with a released qjax still opens it as finished."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from released_stores import CALLS, OF_FORMAT_2, archive_of

import qjax
from qjax.sweeping.store.identity import package_versions

MARK = -123.0  # no solve gives this error


def contents(folder):
    return {path: path.is_file() and (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*")}


@pytest.mark.parametrize("name", CALLS)
def test_the_same_call_opens_a_released_store_and_solves_nothing(name, tmp_path, compiles):
    if "-python" in archive_of(name).name and not archive_of(name).exists():
        pytest.skip("no store of a user's code was made with this version of Python")
    shutil.unpack_archive(archive_of(name), store := tmp_path / "store.zarr")
    [chunk] = (store / "error").glob("c*")
    chunk.write_bytes(np.array(MARK, "<f8").tobytes() + chunk.read_bytes()[8:])
    stored, before = xr.open_zarr(store).load(), contents(tmp_path)

    with compiles() as compiled:
        opened = CALLS[name](store).load()

    stored = stored.rename({"share_2": "share_minus_2"} if name == "signed_phases" else {})
    assert compiled == []
    assert contents(tmp_path) == before
    assert opened.error.values.flat[0] == MARK
    assert set(opened.data_vars) == set(stored.data_vars)
    for variable in stored.data_vars:
        xr.testing.assert_equal(opened[variable].variable, stored[variable].variable)


@pytest.mark.slow
@pytest.mark.parametrize("name", [call.__name__ for call in OF_FORMAT_2])
def test_a_released_store_that_is_unfinished_is_finished(name, tmp_path):
    if not archive_of(name).exists():
        pytest.skip("no store of a user's code was made with this version of Python")
    shutil.unpack_archive(archive_of(name), store := tmp_path / "store.zarr")
    stored = xr.open_zarr(store).load()
    if json.loads(stored.qjax_packages) != package_versions() | {"qjax": "0.1.0"}:
        pytest.skip("the store was begun with other packages")
    [chunk] = (store / "status").glob("c*")
    chunk.unlink()

    finished = CALLS[name](store).load()

    assert (finished.qjax_version, finished.qjax_continued_by) == ("0.1.0", qjax.__version__)
    xr.testing.assert_allclose(finished.drop_vars("error"), stored.drop_vars("error"), rtol=1e-7)
