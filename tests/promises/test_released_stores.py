"""The call that made a store with a released qjax still opens it as finished."""

import shutil

import numpy as np
import pytest
import xarray as xr
from released_stores import CALLS, archive_of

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
