"""Tables on disk, and the replacing of files."""

import csv
import gc
import os
import stat
import sys
import tempfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import xarray as xr

import qjax
from qjax.io.files import check_destination, replacing
from qjax.io.write import delimited
from qjax.io.write.formats import write_table

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")


@pytest.fixture(scope="module")
def results():
    queue = qjax.models.DeterministicBalking(arrival_rate=1, service_time=1, join_prob=0.8, capacity=4)
    grid = {"balk_when": ["busy"], "capacity": [2, 3, 4], "arrival_rate": [-1, 1 / 3, 2]}
    return qjax.sweep(queue, grid, measures=["mean_in_system"], gradients=["arrival_rate", "join_prob"])


def csv_rows(results, folder):
    write_table(results, folder / "out.csv")
    with (folder / "out.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_csv_holds_every_point_exactly(results, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "ROWS_AT_ONCE", 4)
    rows = csv_rows(results, tmp_path)
    slopes = ["d_mean_in_system/d_arrival_rate", "d_mean_in_system/d_join_prob"]
    assert list(rows[0]) == ["balk_when", "capacity", "arrival_rate", "mean_in_system", *slopes, "status", "error"]
    assert [row["status"] for row in rows] == ["INVALID", "OK", "OK"] * 3
    assert [row["capacity"] for row in rows] == list("222333444")
    for row in rows:
        point = results.sel(balk_when="busy", capacity=int(row["capacity"]), arrival_rate=float(row["arrival_rate"]))
        written = [float(row[name]) for name in ("mean_in_system", *slopes, "error")]
        np.testing.assert_array_equal(written, [point.mean_in_system, *point.d_mean_in_system, point.error])


@pytest.mark.parametrize("text", ["=1+1", "+1+1", "-2+A1", "-", "-x", "@SUM(A1)", "\tx", " =1"])
def test_csv_text_is_never_a_formula(results, tmp_path, text):
    row = csv_rows(results.assign_coords(balk_when=[text]), tmp_path)[0]
    assert (row["balk_when"], row["arrival_rate"]) == ("'" + text, "-1.0")


@pytest.mark.parametrize("text", ["-3.50", "+1", "-0,5", "-1e-3", "-12%"])
def test_csv_leaves_a_signed_number_alone(results, tmp_path, text):
    assert csv_rows(results.assign_coords(balk_when=[text]), tmp_path)[0]["balk_when"] == text


def test_csv_quotes_text(results, tmp_path):
    assert csv_rows(results.assign_coords(balk_when=['a, "λ"\nb']), tmp_path)[0]["balk_when"] == 'a, "λ"\nb'


def test_netcdf_reopens_as_it_was(results, tmp_path):
    write_table(results, tmp_path / "out.NC")
    with xr.open_dataset(tmp_path / "out.NC") as reopened:
        xr.testing.assert_identical(reopened, results)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path, failure):
    (path := tmp_path / "out.csv").write_text("old")
    with pytest.raises(failure), replacing(path) as file:
        file.write(b"half")
        raise failure
    assert [(found, found.read_text()) for found in tmp_path.iterdir()] == [(path, "old")]


@posix_only
def test_permissions_are_ordinary_and_links_survive(tmp_path):
    plain, path, link = tmp_path / "plain", tmp_path / "out.csv", tmp_path / "link.csv"
    plain.touch()
    with replacing(path):
        pass
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o640)
    link.symlink_to(path)
    with replacing(link) as file:
        file.write(b"new")
    assert (link.is_symlink(), path.read_text(), stat.S_IMODE(path.stat().st_mode)) == (True, "new", 0o640)


@pytest.mark.parametrize(
    ("name", "message"),
    [("out.txt", "one of: .csv"), ("out", "one of: .csv"), ("no/out.csv", "no folder"), ("dir.csv", "is a folder")],
)
def test_bad_destinations(tmp_path, name, message):
    (tmp_path / "dir.csv").mkdir()
    with pytest.raises(ValueError, match=message):
        check_destination(tmp_path / name, [".csv"])


def test_a_workbook_holds_every_point_exactly(results, tmp_path):
    qjax.write_table(results, str(tmp_path / "out.xlsx"))
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    header, *rows = book["results"].values
    assert list(header) == list(csv_rows(results, tmp_path)[0])
    assert [row[3] for row in rows] == [None if np.isnan(x) else x for x in results.mean_in_system.values.flat]
    assert rows[1][:3] + rows[1][-2:-1] == ("busy", 2, 1 / 3, "OK")
    assert dict(book["about"].values)["join_prob"] == 0.8


@pytest.mark.parametrize("text", ["=1+1", "#N/A", "@x", "007"])
def test_text_in_a_workbook_is_never_a_formula(results, tmp_path, text):
    write_table(results.assign_coords(balk_when=[text]).assign_attrs(title=text), tmp_path / "out.xlsx")
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    for cell in book["results"]["A2"], book["about"].cell(book["about"].max_row, 2):
        assert (cell.value, cell.data_type) == (text, "s")


def latex(results, folder):
    write_table(results, folder / "out.tex")
    return [line for line in (folder / "out.tex").read_text(encoding="utf-8").splitlines() if line[0] != "%"]


def test_latex_is_a_booktabs_table(tmp_path):
    results = xr.Dataset(
        {"mean_wait": ("x", [12.3456789, 0.5123456, np.nan]), "prob_full": ("x", [-0.25, 1.5e-12, 0.0])},
        {"x": [0.5, 1.25, 2]},
    )
    assert latex(results.assign(status=("x", [0, 0, 3]), error=("x", [0.0] * 3)), tmp_path) == [
        r"\begin{tabular}{rrrl}",
        r"\toprule",
        r"X & Mean wait & Prob full & Status \\",
        r"\midrule",
        r"0.50 & 12.34568 & $-0.25000$ & OK \\",
        r"1.25 & 0.51235 & $1.5000 \times 10^{-12}$ & OK \\",
        r"2.00 & -- & 0.0000 & not converged \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]


def test_text_in_latex_is_never_a_command(results, tmp_path):
    text = "[1]\\input{x} 5% & $_^~#\nλ"
    lines = latex(results.assign_coords(balk_when=[text]).assign_attrs(title=text), tmp_path)
    assert lines[0].startswith(r"\begin{tabular}")
    assert lines[4].startswith(
        r"{[}1{]}\textbackslash{}input\{x\} 5\% \& \$\_\textasciicircum{}\textasciitilde{}\# $\lambda$ & 2 &"
    )


def test_a_selection_can_be_written(results, tmp_path):
    chosen = results.mean_in_system.sel(balk_when="busy", arrival_rate=2).transpose()
    assert [float(row["mean_in_system"]) for row in csv_rows(chosen, tmp_path)] == chosen.values.tolist()
    masked = results.where(results.status == 0).transpose(..., "capacity")
    assert [row["status"] for row in csv_rows(masked, tmp_path)] == [""] * 3 + ["OK"] * 6


@pytest.mark.parametrize(("name", "message"), [("a.tex", "up to 2,000 rows"), ("a.zarr", "store="), ("a.ods", ".xlsx")])
def test_what_cannot_be_written_is_refused(tmp_path, name, message):
    with pytest.raises(ValueError, match=message):
        write_table(xr.Dataset({"x": ("point", np.zeros(2001))}), tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "name", ["s3://bucket/a.csv", Path("s3://bucket/a.csv"), "simplecache::s3://key:secret@b/a.csv"]
)
def test_a_url_is_not_supported(results, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    for call in (lambda: write_table(results, name), lambda: qjax.read_points(name, qjax.models.MultiServer)):
        with pytest.raises(ValueError, match=r"s3://\.\.\. is not supported") as refusal:
            call()
        assert "secret" not in str(refusal.value)
    assert not list(tmp_path.iterdir())


@posix_only
def test_a_folder_may_have_a_colon_in_its_name(results, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("run:").mkdir()
    write_table(results, "run:/a.csv")
    assert Path("run:/a.csv").read_text().startswith("balk_when,")


@posix_only
@pytest.mark.parametrize(
    ("rows", "most_bytes"), [(2000, 20_000), (20, 1000), (1, 3000)], ids=["in the rows", "at their end", "in the zip"]
)
def test_a_workbook_that_does_not_fit_gives_one_error_and_leaves_nothing(tmp_path, monkeypatch, rows, most_bytes):
    import resource

    ignored = []
    monkeypatch.setattr(sys, "unraisablehook", ignored.append)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (path := tmp_path / "out.xlsx").write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, limits[1]))
    try:
        with pytest.raises(OSError, match=r"File too large.*out\.xlsx"):
            write_table(xr.Dataset({"x": ("point", np.arange(rows) / 7)}), path)
        gc.collect()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not ignored
    assert [(found, found.read_text()) for found in tmp_path.iterdir()] == [(path, "old")]
