"""Every example in the README, the manual and the notebooks runs, and every link leads somewhere."""

import contextlib
import re
import shlex
import subprocess

import nbformat
import pytest
from distributed.cli import dask_scheduler, dask_worker
from examples import PAGES, ROOT, Reader, blocks, run_qjax
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from loopback import local_client
from nbclient import NotebookClient

import qjax
from qjax.cli.arguments import parse

SCHEDULER = "tcp://127.0.0.1:8786"  # in the manual; a cluster on a free port takes its place
RUN_BY_CI = ("python3 -m venv", "pip install", "pytest")
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def figures(notebook):
    """How many each code cell shows."""
    return [sum("image/png" in output.get("data", {}) for output in cell.outputs) for cell in code_cells(notebook)]


def parses(line):
    """Checks the arguments of a server, a benchmark or a line of a job. False if it is none of those."""
    if found := re.search(r"\bdask (scheduler|worker) ([^&]*)", line):
        command = {"scheduler": dask_scheduler, "worker": dask_worker}[found[1]].main
        command.make_context(found[1], shlex.split(found[2]))
    elif found := re.search(r"\bpython (bench/\S+)(.*)", line):
        script = (ROOT / found[1]).read_text(encoding="utf-8")
        assert all(f'"{flag}"' in script for flag in re.findall(r"--[\w-]+", found[2])), line
    elif found := re.match(r"qjax (.*)", line):
        assert parse(shlex.split(found[1]))
    return bool(found)


def check_without_running(text):
    if "#SBATCH" in text:
        subprocess.run(["bash", "-n"], input=text, text=True, check=True)
        assert sum(map(parses, text.replace("$SLURM_CPUS_PER_TASK", "2").splitlines()))
    elif text.startswith("qjax"):  # a synopsis
        usage = run_qjax([text.split()[1], "--help"])[1]
        assert set(re.findall(r"--[\w-]+", text)) <= set(re.findall(r"--[\w-]+", usage)), text
    else:
        assert text.startswith(RUN_BY_CI) or parses(text), f"nothing checks {text}"


@pytest.mark.slow
@pytest.mark.parametrize("path", [x for x in PAGES if blocks(x.read_text(encoding="utf-8"))], ids=lambda x: x.name)
def test_the_examples_print_and_draw_what_is_shown(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, reader = path.read_text(encoding="utf-8"), Reader(check_without_running)
    assert 2 * len(blocks(page)) == len(re.findall(r"^ *(?:```|~~~)", page, re.MULTILINE))
    with local_client(1, 1) if SCHEDULER in page else contextlib.nullcontext() as cluster:
        reader.follow(page.replace(SCHEDULER, cluster.scheduler.address) if cluster else page)
    assert not reader.stale, "".join(reader.stale.values())
    assert list(reader.figures) == re.findall(r"!\[.*\]\((\S+)\)", page)


def test_the_reference_has_every_public_name():
    listed = re.findall(r"`(qjax[\w.]+)`", (ROOT / "docs/reference.md").read_text("utf-8").partition("\n## ")[2])
    public = {f"{module.__name__}.{name}" for module in (qjax, qjax.models, qjax.plot) for name in module.__all__}
    assert sorted(listed) == sorted(public - {"qjax.__version__", "qjax.models", "qjax.plot"})


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_runs_and_shows_its_figures(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(path, as_version=4)
    stored = figures(notebook)
    this_python = AsyncKernelManager(ip="127.0.0.1", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    NotebookClient(notebook, this_python, timeout=900).execute(cwd=str(tmp_path), cleanup_kc=True)
    assert figures(notebook) == stored


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_is_stored_as_one_clean_run(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any(figures(notebook))
    for output in (output for cell in cells for output in cell.outputs):
        text = output.get("text") or output.get("data", {}).get("text/plain", "")
        assert output.output_type != "error"
        assert not re.search(r"\r|Warning|site-packages|/(tmp|home|Users)/", text)


@pytest.mark.parametrize("page", [*PAGES, *NOTEBOOKS], ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("name", qjax.models.__all__)
def test_a_page_names_all_that_a_model_has(name):
    model = getattr(qjax.models, name)
    (page,) = (text for path in PAGES if (text := path.read_text(encoding="utf-8")).startswith(f"# {name}\n"))
    documented = set(re.findall(r'`"?(\w+)"?`', page + (ROOT / "docs/interface.md").read_text(encoding="utf-8")))
    assert {*model.parameters, *model.measures, *model.methods} <= documented
