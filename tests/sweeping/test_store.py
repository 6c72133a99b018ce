"""Stores: what they hold, when they resume, and what they refuse."""

import dataclasses
import errno
import json
import os
import pickle
import shutil
import subprocess
import sys
import tracemalloc
import unicodedata
import warnings
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qjax
from qjax import Status
from qjax.backend import engines
from qjax.backend.jaxprs.program import OWN_RULES
from qjax.models import BatchVacation, DeterministicBalking, ImpatientVacation
from qjax.sweeping.axes import spelled
from qjax.sweeping.blocks import MOST_BYTES, Partition
from qjax.sweeping.design import CARRIED, read_design
from qjax.sweeping.execution import engine_for
from qjax.sweeping.measuring import Measuring
from qjax.sweeping.plan import Plan
from qjax.sweeping.store import metadata
from qjax.sweeping.store.chunks import ChunkWriter
from qjax.sweeping.sweep import execute
from qjax.sweeping.task import Task, TileTask, Variable

pytestmark = pytest.mark.usefixtures("compiled_engine")

QUEUE = ImpatientVacation(4, 5, 2, 2, 0.5)
FINITE = DeterministicBalking(1, 1, 0.8, 4)
GRID = {"arrival_rate": np.linspace(1, 9, 7), "vacation_end_rate": np.geomspace(0.5, 10, 401)}  # blocks 2, 3 unstable
FORMAT_1 = Path(__file__).with_name("format-1.zarr")


def sweep(store=None, queue=QUEUE, grid=GRID, **changes):
    return qjax.sweep(queue, grid, store=store, **{"measures": ["mean_in_system"]} | changes)


def contents(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def edit_attributes(store, **changes):
    document = json.loads((store / "zarr.json").read_text())
    document["attributes"] |= changes
    (store / "zarr.json").write_text(json.dumps(document))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.zarr"


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    sweep(store := tmp_path_factory.mktemp("whole") / "study.zarr")
    return store


@pytest.fixture
def finished(whole, path):
    return shutil.copytree(whole, path)


@pytest.fixture
def written(monkeypatch):
    """The numbers of the blocks that have been written."""
    numbers, write = [], ChunkWriter.write
    monkeypatch.setattr(ChunkWriter, "write", lambda self, n, results: (write(self, n, results), numbers.append(n)))
    return numbers


@pytest.mark.slow
@pytest.mark.parametrize(
    ("queue", "arguments"),
    [
        (QUEUE, {"grid": GRID, "gradients": ["service_rate", "arrival_rate"]}),
        (QUEUE, {"grid": {}}),
        (QUEUE, {"grid": {"arrival_rate": [], "service_rate": [5]}}),
        (QUEUE, {"grid": None, "points": {"arrival_rate": np.linspace(-1, 6, 2051)}}),
        (QUEUE, {"grid": None, "points": pd.DataFrame({"arrival_rate": [1, np.nan]}, index=["a", "b"])}),
        (
            FINITE,
            {"grid": {"balk_when": ["busy", "always"], "capacity": [0, 2, 4], "join_prob": np.linspace(0, 1, 600)}},
        ),
        (FINITE, {"grid": None, "points": qjax.LatinHypercube({"capacity": (1, 4), "join_prob": (0.1, 1)}, 2051)}),
    ],
    ids=["gradients", "one point", "no points", "rows", "named rows", "structures", "sample"],
)
def test_a_store_holds_what_memory_would(path, queue, arguments):
    expected, stored = sweep(None, queue, **arguments), sweep(path, queue, **arguments)
    xr.testing.assert_identical(stored, expected)
    assert list(stored) == list(expected)
    with warnings.catch_warnings(action="error"):
        plain = xr.open_zarr(path).load()
    assert plain.status.dtype == np.int8
    assert plain.attrs.items() > expected.attrs.items()
    xr.testing.assert_equal(
        plain, expected if "point" in plain.coords else expected.drop_vars("point", errors="ignore")
    )
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("shape", [(), (1,), (100_003,), (7, 401), (3, 5000, 2), (10,) * 5])
def test_blocks_are_consecutive_and_cover_every_point(shape):
    blocks, points = Partition.for_sweep(shape, 17), np.arange(np.prod(shape)).reshape(shape)
    parts = [np.ravel(points[blocks.region(number)]) for number in range(len(blocks))]
    np.testing.assert_array_equal(np.concatenate(parts), points.ravel())
    assert [blocks.start_of(number) for number in range(len(blocks))] == [part[0] for part in parts]
    assert blocks.size_of_all(np.arange(len(blocks))[::-2]) == sum(map(len, parts[::-2]))


@pytest.mark.parametrize("shape", [(10**12,), (10**4,) * 3, (3, 10**9)])
def test_a_block_is_small_however_large_the_sweep(shape):
    assert MOST_BYTES / 4 < Partition.for_sweep(shape, 400).points * 400 <= MOST_BYTES


def test_only_what_is_missing_or_cut_short_is_solved(finished, whole, written):
    sweep(finished)
    assert written == []
    (finished / "status/c.0.0").unlink()
    (finished / "error/c.1.0").write_bytes(b"short")
    (finished / "mean_in_system/c.3.0").unlink()
    sweep(finished)
    assert sorted(written) == [0, 1, 3]
    assert contents(finished) == contents(whole)


@pytest.mark.parametrize("files", [0, 2, 7, 11])
def test_a_full_disk_loses_nothing(path, whole, monkeypatch, files):
    room = iter(range(files))

    def flush(_):
        if any(path.glob(".drafts-*")) and next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space left on device: .*study.zarr"):
        patch.setattr(os, "fsync", flush)
        sweep(path)
    partial = xr.open_zarr(path).load()
    pending = partial.status == Status.PENDING
    assert pending.any()
    assert partial.mean_in_system.where(pending).isnull().all()
    xr.testing.assert_equal(partial.where(~pending), xr.open_zarr(whole).where(~pending))
    sweep(path)
    assert contents(path.parent) == contents(whole.parent)


def test_a_replacement_that_cannot_be_made_spares_the_old_store(finished, whole, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(metadata.zarr, "consolidate_metadata", interrupt)
    with pytest.raises(KeyboardInterrupt):
        sweep(finished, tol=1e-6, overwrite=True)
    assert contents(finished.parent) == contents(whole.parent)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"queue": QUEUE.replace(service_rate=5 + 1e-15)}, "service_rate: 5.0 in the store, 5.000000000000001 here"),
        ({"queue": FINITE, "grid": {}}, "model: ImpatientVacation in the store, DeterministicBalking here; choose"),
        ({"grid": GRID | {"arrival_rate": [1, 2, 3, 4, 5, 6, 9]}}, "parameter arrival_rate: 7 values from 1.0 to 9.0"),
        ({"grid": dict(reversed(GRID.items()))}, "dimensions: arrival_rate, vacation_end_rate in the store"),
        ({"measures": ["prob_served"]}, "results: mean_in_system in the store, prob_served here"),
        ({"method": "quadrature"}, "method: 'balance' in the store, 'quadrature' here"),
        ({"tol": 1e-6}, "tol: 1e-10 in the store, 1e-06 here"),
    ],
)
def test_another_sweep_is_refused_by_name(finished, whole, changes, message):
    with pytest.raises(ValueError, match=message):
        sweep(finished, **changes)
    assert contents(finished.parent) == contents(whole.parent)


def test_a_swept_parameter_s_value_on_the_queue_does_not_matter(finished, written):
    sweep(finished, QUEUE.replace(arrival_rate=1))
    assert written == []


def test_long_laws_are_told_apart_by_any_entry():
    law = np.full(2000, 1 / 2000)
    other = law + 1e-12 * (np.arange(2000) == 1000)
    assert len({spelled(BatchVacation(1, 3, 0.5, 2, 0.6, 0.4, batch)) for batch in (law, other, law.copy())}) == 2


def test_overwrite_starts_afresh(finished):
    assert sweep(finished, grid={"service_rate": [5, 6]}, overwrite=True).sizes == {"service_rate": 2}
    assert not (finished / "arrival_rate").exists()
    assert list(finished.parent.iterdir()) == [finished]


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("file", ["", "notes.txt", "zarr.json"])
def test_what_is_not_ours_is_never_touched(path, file, overwrite):
    (path / file).parent.mkdir(exist_ok=True)
    (path / file).write_text('{"zarr_format": 3, "node_type": "group", "attributes": {}}')
    before = contents(path.parent)
    with pytest.raises(ValueError, match="not a store that qjax made"):
        sweep(path, overwrite=overwrite)
    assert contents(path.parent) == before


def test_a_dataset_never_shows_the_numbers_of_a_later_sweep(finished):
    first, loaded = sweep(finished), sweep(finished).load()
    sent, row = pickle.loads(pickle.dumps(first)), first.mean_in_system[0]
    xr.testing.assert_identical(pickle.loads(pickle.dumps(first)), loaded)
    later = sweep(finished, QUEUE.replace(service_rate=7), overwrite=True)
    for stale in (first.mean_in_system, first.status, sent.error, row):
        with pytest.raises(OSError, match="the store was replaced or removed after this Dataset was opened"):
            stale.load()
    xr.testing.assert_identical(loaded, sweep())
    xr.testing.assert_identical(later, sweep(queue=QUEUE.replace(service_rate=7)))


@pytest.mark.parametrize(
    "script",
    [
        "shutil.rmtree(store)",
        "os.rename(store, 'old'); shutil.copytree('old', store); os.remove(store + '/error/c.0.0')",
    ],
    ids=["removed", "begun again"],
)
def test_a_dataset_notices_what_another_process_does_to_its_store(finished, script):
    opened = sweep(finished)
    code = f"import os, shutil; store = {finished.name!r}; {script}"
    subprocess.run([sys.executable, "-c", code], cwd=finished.parent, check=True)
    with pytest.raises(OSError, match="replaced or removed"):
        opened.error.load()


def test_a_dataset_outlasts_additions_to_its_store(finished):
    opened = sweep(finished)
    edit_attributes(finished, note="checked")
    xr.testing.assert_identical(opened, sweep())


@pytest.mark.parametrize(
    "where",
    [
        {"arrival_rate": 1, "vacation_end_rate": slice(None, None, -7)},
        {"arrival_rate": [2, 0, 2], "vacation_end_rate": [400, 3]},
        {"arrival_rate": xr.Variable("pair", [2, 0]), "vacation_end_rate": xr.Variable("pair", [5, 400])},
    ],
    ids=["slices", "lists", "pairs"],
)
def test_any_selection_is_read_on_demand(finished, where):
    stored = sweep(finished)
    xr.testing.assert_identical(stored.isel(where).load(), sweep().isel(where))
    (finished / "error/c.0.0").write_bytes(bytes((finished / "error/c.0.0").stat().st_size))
    assert stored.error[0, 0] == 0


def test_metadata_is_on_the_disk_before_the_store_is_in_place(path, monkeypatch):
    early = set()
    monkeypatch.setattr(os, "fsync", lambda file: path.exists() or early.add(os.fstat(file).st_ino))
    sweep(path)
    written_once = [file for file in path.rglob("*") if not file.name.startswith("c.")]
    assert path / "arrival_rate/c/0" in written_once
    assert [file for file in [path, *written_once] if file.stat().st_ino not in early] == []


@pytest.mark.parametrize("left", [b"", bytes(4096), b'{"attributes": {"mod'], ids=["nothing", "zeros", "a part"])
@pytest.mark.parametrize("files", ["zarr.json", "**/zarr.json"])
def test_overwrite_replaces_a_store_whose_metadata_a_power_cut_emptied(finished, whole, files, left):
    for file in finished.glob(files):
        file.write_bytes(left)
    with pytest.raises(ValueError, match=r"zarr\.json that cannot be read, .* --overwrite"):
        sweep(finished)
    sweep(finished, overwrite=True)
    assert contents(finished.parent) == contents(whole.parent)


@pytest.mark.parametrize("kind", ["bare", "notes", "notes in an array", "another status", "saved by xarray"])
def test_an_empty_zarr_json_does_not_make_a_folder_ours(finished, kind):
    if kind in ("bare", "saved by xarray"):
        shutil.rmtree(finished)
        finished.mkdir()
    if kind == "saved by xarray":
        sweep().to_zarr(finished, consolidated=False)
    elif kind == "another status":
        (finished / "status/zarr.json").write_text('{"attributes": {"long_name": "of the pump"}}')
    elif kind != "bare":
        (finished / ("notes.txt" if kind == "notes" else "error/notes.txt")).write_text("mine")
    (finished / "zarr.json").write_bytes(b"")
    before = contents(finished.parent)
    with pytest.raises(ValueError, match="not a store that qjax made"):
        sweep(finished, overwrite=True)
    assert contents(finished.parent) == before


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (dict.fromkeys(list(QUEUE._reals())[:3], np.linspace(1, 2, 10**6)), r"1(,000){6} points needs [\d,]+ TiB"),
        (dict.fromkeys(QUEUE._reals(), np.linspace(1, 2, 10**6)), r"1(,000){10} points needs [\d,]+ TiB"),
        ({"arrival_rate": range(10**18)}, r"1(,000){6} points needs .* along arrival_rate"),
        ({"arrival_rate": range(10**21)}, r"1(,000){7} points needs .* along arrival_rate"),
    ],
)
def test_a_sweep_beyond_any_disk_is_refused_and_leaves_nothing(path, grid, message, whole, compiles):
    tracemalloc.start()
    try:
        with compiles() as compiled, pytest.raises(ValueError, match=message):
            sweep(path, grid=grid)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (compiled, list(path.parent.iterdir())) == ([], [])
    assert peak < 2**26


def test_an_empty_folder_and_a_link_to_it_will_do(path, whole):
    path.mkdir()
    path.with_name("link.zarr").symlink_to(path)
    sweep(path.with_name("link.zarr"))
    assert contents(path) == contents(whole)


def test_a_later_format_is_refused(finished):
    edit_attributes(finished, qjax_format=3)
    with pytest.raises(ValueError, match="has format 3"):
        sweep(finished)


def test_other_packages_may_open_a_store_but_not_finish_it(finished):
    edit_attributes(finished, qjax_packages=json.dumps(metadata.package_versions() | {"jax": "0.1"}))
    assert sweep(finished).status[0, 0] == Status.OK
    (finished / "status/c.0.0").unlink()
    with pytest.raises(ValueError, match=r"other packages: jax: 0\.1 in the store"):
        sweep(finished)


def begun_by(store, version):
    packages = json.dumps(metadata.package_versions() | {"qjax": version})
    edit_attributes(store, qjax_packages=packages, qjax_version=version)


def test_the_store_of_an_earlier_qjax_is_finished_and_records_both(finished, whole, written, caplog):
    begun_by(finished, "0.1.0")
    before = contents(finished)
    assert "qjax_continued_by" not in sweep(finished).attrs
    assert contents(finished) == before
    for _ in range(2):
        (finished / "status/c.0.0").unlink()
        for opened in (sweep(finished), xr.open_zarr(finished)):
            assert (opened.qjax_version, opened.qjax_continued_by) == ("0.1.0", qjax.__version__)
    assert caplog.text.count(f"begun by qjax 0.1.0, and qjax {qjax.__version__} goes on") == 1
    assert written == [0, 0]
    xr.testing.assert_equal(sweep(finished), sweep(whole))


def test_a_version_that_cannot_be_recorded_changes_nothing(finished, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    begun_by(finished, "0.1.0")
    (finished / "status/c.0.0").unlink()
    before = contents(finished)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        sweep(finished)
    assert contents(finished) == before


@pytest.mark.parametrize(("first", "later"), [("0.100.0", ""), ("0.1.0", "0.2.0 0.100.0")])
def test_the_store_of_a_later_qjax_is_opened_but_not_finished(finished, first, later):
    begun_by(finished, first)
    edit_attributes(finished, qjax_continued_by=later)
    assert sweep(finished).qjax_version == first
    (finished / "status/c.0.0").unlink()
    with pytest.raises(ValueError, match=r"the later qjax 0\.100\.0"):
        sweep(finished)


@pytest.mark.parametrize(
    ("version", "there", "here", "falls_back"),
    [
        ("0.1.0", {}, {"code of model": "b"}, True),
        ("0.1.0", {"code of model": "a"}, {"code of model": "b"}, False),
        ("0.1.0", {"code of task": "a"}, {"code of task": "b" + OWN_RULES}, True),
        ("0.3.0", {"code of task": "a"}, {"code of task": "b" + OWN_RULES}, False),
    ],
)
def test_code_counts_as_written_where_a_store_did_not_trace_it_all(version, there, here, falls_back):
    code = {"code of model": "x", "code of task": "x"}
    recorded = metadata.Header(code, {"qjax": version, "jax": "1"}, (1,), there, "direct", {})
    present = recorded._replace(traced=here)
    assert bool(present.differences_from(recorded)) != falls_back
    assert present._replace(sweep=dict.fromkeys(code, "edited")).differences_from(recorded)


def test_a_coarse_clock_does_not_lock_a_large_store_to_the_direct_engine(monkeypatch):
    """On Windows a thread's clock shows nothing of work that is shorter than its tick."""

    def engine(count):
        design = read_design(QUEUE, dict.fromkeys(["arrival_rate", "service_rate"], np.linspace(1, 2, count)), None)
        task = Measuring("balance", ("mean_in_system",), ())
        return engine_for(Plan(QUEUE, design, task, np.asarray(1e-10), design.size, "auto"), None)

    def compute(plan, start, stop, into):
        now[0] += 1e-6 * (stop - start)

    now, tick = [0.0], 1 / 64
    clocks = SimpleNamespace(perf_counter=lambda: now[0], thread_time=lambda: now[0] // tick * tick)
    monkeypatch.setattr(engines, "time", clocks)
    monkeypatch.setattr(engines, "_pace", lambda: 1.0)
    monkeypatch.setattr(Plan, "compute", compute)
    assert (engine(10), engine(10_000)) == ("direct", "compiled")
    assert now[0] < tick


def test_a_writer_from_an_earlier_run_is_shut_out(path, whole, monkeypatch):
    calls, write = [], ChunkWriter.write
    monkeypatch.setattr(ChunkWriter, "write", lambda *call: (calls.append(call), write(*call)))
    sweep(path, QUEUE.replace(service_rate=6))
    sweep(path, overwrite=True)
    with pytest.raises(FileNotFoundError):
        write(*calls[0])
    assert contents(path) == contents(whole)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"store": "s3://bucket/a.zarr"}, "s3://bucket/a.zarr, is not supported; give .* mounted file system"),
        ({"store": Path("s3://bucket/a.zarr")}, "is not supported"),
        ({"store": 3}, "must be the path"),
        ({"store": "no/such/folder/a.zarr"}, "there is no folder"),
        ({"overwrite": True}, "needs a store"),
        ({"client": "an address"}, "must be a dask.distributed.Client"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        sweep(**arguments)


@dataclasses.dataclass(frozen=True)
class Pricing(Task, TileTask):
    price: object

    def __call__(self, tile, tol):
        zero = jnp.zeros_like(tile.arrival_rate)
        return {"bill": jnp.stack([self.price(tile), zero]), "status": zero.astype(jnp.int8), "error": zero}

    def variables(self, queue):
        return {"bill": Variable("what is due", "item", ("use", "rent"))}

    def attrs(self, queue):
        return {}

    def for_structure(self, template):
        return self

    def compile_seconds(self, queue):
        return 1


def test_any_task_is_stored_and_its_code_is_noticed(path):
    def bills(rate):
        task = Pricing(lambda q: rate * q.arrival_rate)
        return execute(QUEUE, read_design(QUEUE, GRID, None), task, tol=None, progress=False, store=path)

    assert bills(2).identical(bills(2))
    assert (bills(2).bill.sel(item="use") == 2 * bills(2).arrival_rate).all()
    with pytest.raises(ValueError, match="the code of task has changed"):
        bills(3)


@pytest.mark.parametrize("finish", [False, True])
def test_a_store_of_format_1_opens_and_resumes(path, finish, written):
    """The fixture must never be made again: it stands for the stores that users already have."""
    shutil.copytree(FORMAT_1, path)
    if finish:
        edit_attributes(path, qjax_packages=json.dumps(metadata.package_versions()))
        (path / "status/c.0.0").unlink()
    grid = {"arrival_rate": [1, 2, 4, 6], "vacation_end_rate": [2, 3]}
    stored = sweep(path, grid=grid, gradients=["service_rate", "arrival_rate"])
    assert written == [0] * finish
    assert stored.status.values.tolist() == [[Status.OK] * 2] * 3 + [[Status.UNSTABLE] * 2]
    assert stored.mean_in_system[2, 0].item() == pytest.approx(4.526719558183595, rel=1e-12)
    expected = sweep(grid=grid, gradients=["service_rate", "arrival_rate"])
    xr.testing.assert_allclose(stored.d_mean_in_system, expected.d_mean_in_system, rtol=1e-9)


class Awkward(qjax.Chain):
    aux: qjax.Rate
    Rate: qjax.Rate = 2.0
    rate: qjax.Rate = 1.0

    def transitions(self, n, phase):
        yield n + 1, phase, self.aux
        if n > 0:
            yield n - 1, phase, self.Rate + self.rate


AWKWARD_NAMES = [
    "Status",
    "ERROR",
    "P(W>0)",
    "a:b",
    "con",
    "Nul.txt",
    "end.",
    "end ",
    "zarr.json",
    "é",
    "e\u0301",
    "λ",
    "Λ",
]
AWKWARD_ROWS = pd.DataFrame({"aux": [1.0, 2.0], "Point": ["a", "b"], "prn": [3, 4], "Prn": [5, 6]})
AWKWARD_ROWS.attrs[CARRIED] = ["Point", "prn", "Prn"]


def awkward(store, **design):
    measures = {name: lambda q, s, k=k: k + s.mean_in_system for k, name in enumerate(AWKWARD_NAMES)}
    return qjax.sweep(Awkward(1), **design, measures=measures, gradients=["aux"], store=store, engine="direct")


@pytest.mark.parametrize(
    "design",
    [
        {"grid": {"aux": [1, 2], "Rate": [3, 4], "rate": [1]}},
        {"points": AWKWARD_ROWS},
        {"points": qjax.Sobol({"aux": (1, 2), "Rate": (3, 4), "rate": (1, 2)}, 4)},
    ],
)
def test_any_name_is_kept_in_a_folder_that_every_system_allows(path, design, monkeypatch):
    names, replace = set(), Path.replace
    monkeypatch.setattr(Path, "replace", lambda self, place: (names.add(self.name), replace(self, place)))
    expected = awkward(None, **design)
    for _ in range(2):
        xr.testing.assert_identical(awkward(path, **design), expected)
        next((path / "status").glob("c*")).unlink()

    folders = [unicodedata.normalize("NFD", folder.name).lower() for folder in path.iterdir()]
    assert len(set(folders)) == len(folders)
    for name in {*names, *folders}:
        assert not (PureWindowsPath(name).is_reserved() or set(name) & set('<>:"|?*') or name.endswith((".", " ")))
    plain = xr.open_zarr(path)
    plain = plain.rename({folder: name for name, folder in json.loads(plain.qjax_folders).items()})
    np.testing.assert_array_equal(plain["P(W>0)"], expected["P(W>0)"])
    assert set(plain.coords) | {"point"} == set(expected.coords) | {"point"}


@pytest.mark.skipif(sys.platform != "linux", reason="only there could such a store be made")
def test_a_store_that_has_such_names_as_its_folders_is_finished_in_them(path, monkeypatch):
    def call(store):
        return sweep(store, measures=dict.fromkeys(["Status", "P(W>0)"], lambda q, s: s.prob_busy), engine="direct")

    with monkeypatch.context() as patch:
        patch.setattr(metadata, "safe_folders", lambda names: {})
        call(path)
    (path / "P(W>0)/c.0.0").unlink()
    xr.testing.assert_identical(call(path), call(None))
    assert (path / "P(W>0)/c.0.0").exists()


def test_a_store_cannot_name_a_folder_outside_itself(finished):
    edit_attributes(finished, qjax_folders=json.dumps({"error": "../error"}))
    with pytest.raises(ValueError, match="has lost the attributes"):
        sweep(finished)
