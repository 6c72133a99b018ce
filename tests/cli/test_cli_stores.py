"""Stores and samples at the command line, with real signals."""

import filecmp
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import qjax
from qjax.cli import main
from qjax.study.spec_file import read_spec

pytestmark = pytest.mark.usefixtures("compiled_engine")

SPEC = """\
model = "ImpatientVacation"
measures = ["mean_in_system"]
[parameters]
service_rate = 5
vacation_service_rate = 2
impatience_rate = 0.5
"""
GRID = """\
[grid]
arrival_rate = { start = 1, stop = 6, num = 3 }
vacation_end_rate = { start = 0.5, stop = 10, num = 2500 }
"""
SAMPLE = """\
[sample]
design = "latin_hypercube"
size = 300
seed = 4
[sample.ranges]
arrival_rate = [1, 4]
vacation_end_rate = [0.5, 10, "log"]
"""
RUN = ["run", "study.toml", "--out", "study.zarr"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(SPEC + GRID)


def test_a_store_is_reported_and_plotted_like_any_result(capsys):
    assert main(RUN[:2]) == 0
    in_memory = capsys.readouterr().out
    assert main([*RUN, "--plot", "study.png"]) == 0
    assert capsys.readouterr().out == in_memory
    assert Path("study.png").read_bytes().startswith(b"\x89PNG")


def test_another_sweep_takes_the_flag(capsys):
    assert main(RUN) == 0
    Path("study.toml").write_text(SPEC.replace("= 5", "= 7") + GRID)
    assert main(RUN) == 2
    assert "service_rate: 5.0 in the store, 7.0 here; choose another name, or" in capsys.readouterr().err
    assert main([*RUN, "--overwrite"]) == 0
    assert xr.open_zarr("study.zarr").service_rate == 7


def test_a_sample_is_the_library_s():
    Path("study.toml").write_text(SPEC + SAMPLE)
    sample = qjax.LatinHypercube({"arrival_rate": (1, 4), "vacation_end_rate": (0.5, 10, "log")}, 300, seed=4)
    queue = qjax.models.ImpatientVacation(1, 5, 2, 1, 0.5)
    assert read_spec(Path("study.toml")).run().identical(qjax.sweep(queue, points=sample, measures=["mean_in_system"]))


@pytest.mark.parametrize(
    ("points", "flags", "message"),
    [
        (GRID, ["--overwrite"], "--overwrite replaces a store"),
        (GRID, ["--out", "no/a.zarr"], "there is no folder"),
        (GRID, ["--scheduler", "tcp://127.0.0.1:port"], "--scheduler tcp://127.0.0.1:port: cannot connect"),
        (GRID, ["--scheduler", ""], "--scheduler : cannot connect"),
        (GRID.replace("2500", "1e15"), RUN[2:], "the axes are kept in memory"),
        (SAMPLE + GRID, [], "both a [grid] and a [sample]"),
        (SAMPLE.replace("latin_hypercube", "sobel"), [], "sample: unknown design 'sobel'; did you mean 'sobol'"),
        (SAMPLE.replace("size = 300", ""), [], "sample: it needs size"),
        (SAMPLE.replace("300", "0.5"), [], "sample: size must be"),
        (SAMPLE.replace("[1, 4]", "[4, 1]"), [], "sample.ranges.arrival_rate: the range"),
        (SAMPLE.replace("[1, 4]", "[true, 4]"), [], "both ends must be numbers"),
        (SAMPLE + "service_rate = [1, 2]", [], "in both [parameters] and [sample]"),
    ],
    ids=lambda x: x if isinstance(x, str) and "\n" not in x else "",
)
def test_bad_input_gets_one_line_and_writes_nothing(capsys, points, flags, message):
    Path("study.toml").write_text(SPEC + points)
    assert main(RUN[:2] + flags) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in Path().iterdir()] == ["study.toml"]


def test_the_large_spec_has_a_hundred_million_points():
    spec = read_spec(Path(__file__).parents[2] / "sweeps/large-retrial.toml")
    assert np.prod([len(axis) for axis in spec.grid.values()]) == 10**8


def start_and_freeze(when):
    """A run of the command, held still as soon as `when()` is true."""
    # A job in the background inherits an ignored Ctrl-C, which a terminal's does not.
    script = "import signal as s, sys, qjax.cli; s.signal(s.SIGINT, s.default_int_handler); sys.exit(qjax.cli.main())"
    process = subprocess.Popen([sys.executable, "-c", script, *RUN], stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    while not when():
        assert process.poll() is None, process.communicate()
        time.sleep(0.001)
    process.send_signal(signal.SIGSTOP)
    return process


def done():
    return {path: path.stat().st_ino for path in Path("study.zarr/status").glob("c.*")}


def files(folder):
    return sorted(str(path.relative_to(folder)) for path in Path(folder).rglob("*") if path.is_file())


@posix
@pytest.mark.slow
def test_no_interruption_loses_anything(capsys):
    Path("study.toml").write_text(SPEC + GRID.replace("num = 3", "num = 2000"))
    assert main([*RUN[:3], "whole.zarr"]) == 0
    whole = xr.open_zarr("whole.zarr", chunks=None).load()

    process = start_and_freeze(Path(".study.zarr.qjax-new").exists)
    process.kill()
    process.communicate()
    assert not Path("study.zarr").exists()

    for stop, status in [(signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130)]:
        before = done()
        process = start_and_freeze(lambda before=before: len(done()) >= len(before) + 3)
        try:
            assert main(RUN) == main([*RUN, "--overwrite"]) == 2
            assert capsys.readouterr().err.count("another run is writing") == 2
        finally:
            process.send_signal(stop)
            process.send_signal(signal.SIGCONT)
        assert (process.communicate(), process.returncode) == ((b"", b""), status)
        assert done().items() > before.items()
        partial = xr.open_zarr("study.zarr", chunks=None).load()
        solved = partial.status != qjax.Status.PENDING
        assert 0 < solved.mean() < 1
        xr.testing.assert_equal(partial.where(solved), whole.where(solved))

    before = done()
    assert main(RUN) == 0
    assert done().items() > before.items()
    assert files("study.zarr") == files("whole.zarr")
    assert filecmp.cmpfiles("study.zarr", "whole.zarr", files("whole.zarr"), shallow=False)[1:] == ([], [])
    assert sorted(path.name for path in Path().iterdir()) == ["study.toml", "study.zarr", "whole.zarr"]
    for store in ("study.zarr", "whole.zarr"):
        shutil.rmtree(store)


@posix
@pytest.mark.slow
@pytest.mark.parametrize("limit", [100, 15_000], ids=["while it is made", "while it is filled"])
def test_a_write_that_the_system_refuses_is_one_line_and_resumes(limit, monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_COMPILATION_CACHE", "false")  # or its write would be refused too
    script = f"import resource, sys, qjax.cli; resource.setrlimit(resource.RLIMIT_FSIZE, ({limit},) * 2); "
    Path("study.toml").write_text(SPEC + GRID.replace("2500", "250").replace("num = 3", "num = 250"))
    failed = subprocess.run(
        [sys.executable, "-B", "-c", script + f"sys.exit(qjax.cli.main({RUN}))"], capture_output=True
    )
    assert (failed.returncode, failed.stderr.decode()) == (1, f"qjax: error: {Path.cwd()}/study.zarr: File too large\n")
    assert Path("study.zarr").exists() == (limit > 100)
    assert main(RUN) == 0
    xr.testing.assert_equal(xr.open_zarr("study.zarr"), read_spec(Path("study.toml")).run())
