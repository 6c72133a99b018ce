"""The commands, as a user meets them."""

import doctest
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import qjax
from qjax.cli import main
from qjax.study.catalogue import BUILT_IN
from qjax.study.spec import Spec

FILES = Path(__file__).with_name("files")
TRANSCRIPT = re.findall(r"^\$ qjax (.*)\n((?:(?!\$ ).*\n)*)", (FILES / "transcript.txt").read_text("utf-8"), re.M)
BALKING = "solve DeterministicBalking arrival_rate=1 service_time=1 join_prob=0.8 capacity=5"
BATCHES = (
    "solve BatchVacation arrival_rate=1 service_rate=3 vacation_start_rate=0.5 vacation_end_rate=2 join_prob=0.6 "
    "renege_rate=0.4"
)


@pytest.fixture
def qjax_(capsys, tmp_path, monkeypatch):
    """Runs a command in a folder that holds some specs and a table. Gives its status, output and error output."""
    monkeypatch.chdir(tmp_path)
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE"):
        monkeypatch.delenv(name, raising=False)
    shutil.copytree(FILES, tmp_path, dirs_exist_ok=True)
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def edit(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))


def printed(out, name):
    return re.search(rf"^{name} +(\S+)$", out, re.M)[1]


@pytest.mark.parametrize(("line", "shown"), TRANSCRIPT, ids=len)
def test_a_command_prints_and_saves(qjax_, line, shown):
    status, out, err = qjax_(line)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert doctest.OutputChecker().check_output(shown, err if status else out, flags), out + err
    assert all(Path(name).stat().st_size for name in re.findall(r"--(?:out|plot) (\S+)", line))


def test_version_and_help(qjax_):
    assert qjax_("--version") == (0, f"qjax {qjax.__version__}\n", "")
    for line in ("", "--help", "solve --help", "run -h"):
        status, out, _ = qjax_(line)
        assert (status, out[:11]) == (0, "usage: qjax")


@pytest.mark.parametrize(("name", "model"), BUILT_IN.items())
def test_models_are_described_in_full(qjax_, name, model):
    assert name in qjax_("models")[1]
    _, out, _ = qjax_(f"models {name}")
    assert all(text in out for text in [*model.parameters, *model.measures, *model.methods, model.stability])


@pytest.mark.parametrize(
    "law",
    [
        """batch='{law="geometric",mean=2}'""",
        """batch.mean=2 batch='{law="geometric",mean=7}'""",
        "batch.law=geometric --tol 1e-9 batch.mean=2",
    ],
)
def test_ways_to_give_a_law(qjax_, law):
    status, out, err = qjax_(f"{BATCHES} {law}")
    assert (status, err) == (0, "")
    assert float(printed(out, "traffic_intensity")) == pytest.approx(2 * 2.3 / 6.2, rel=1e-9)


@pytest.mark.parametrize(
    ("extra", "verdict", "remedy"),
    [
        ("batch.mean=9", "UNSTABLE", qjax.Status.UNSTABLE.explanation),
        ("batch.mean=2 --tol 1e-30", "NOT_CONVERGED", "a larger tol accepts the rest"),
    ],
)
def test_a_point_with_no_answer_is_a_result(qjax_, extra, verdict, remedy):
    status, out, _ = qjax_(f"{BATCHES} batch.law=geometric {extra}")
    assert (status, printed(out, "status"), printed(out, "mean_in_system")) == (0, verdict, "nan")
    assert remedy in out


def test_solve_saves_what_it_prints(qjax_):
    _, out, err = qjax_(f"{BALKING} balk_when=busy --out point.nc")
    with xr.open_dataset("point.nc") as saved:
        assert float(printed(out, "prob_full")) == pytest.approx(saved.prob_full.item(), rel=1e-9)
        assert (saved.balk_when, err) == ("busy", "Wrote point.nc\n")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("slove", "invalid choice"),
        ("run", "SPEC"),
        ("run study.toml --ou a.csv", "unrecognized arguments: --ou"),
        ("run absent.toml", "absent.toml: cannot read it"),
        ("run study.toml --out a.json", "--out a.json: the extension"),
        ("run study.toml --out a.csv --plot no/a.png", "--plot no/a.png: there is no folder no"),
        ("run s3://bucket/study.toml", "SPEC: s3://... is not supported"),
        ("run study.toml --out s3://bucket/a.csv", "--out: s3://... is not supported"),
        ("run study.toml --out gs://bucket/a.zarr", "--out: gs://... is not supported"),
        ("run study.toml --plot s3://bucket/a.png", "--plot: s3://... is not supported"),
        ("solve MultiServer --points s3://bucket/a.csv", "--points: s3://... is not supported"),
        ("solve s3://bucket/mine.py:Mine", "s3://... is not supported"),
        pytest.param(f"{BATCHES} batch={{{'a.' * 5000}a=1}}", "limit of 16 dotted parts", id="a long key in a value"),
        pytest.param(f"{BATCHES} batch{'.a' * 5000}=1", "limit of 16 dotted parts", id="a long name"),
        pytest.param(f"{BATCHES} batch={'[' * 5000}{']' * 5000}", "nest too deeply", id="deep lists"),
        ("models Retrial", "did you mean"),
        ("solve DeterministicBalking", "add arrival_rate=..., service_time=..."),
        (f"{BALKING} capacity=6", "capacity is given twice"),
        (f"{BALKING} busy", "'busy' is not name=value"),
        (f"{BALKING} --tol -1", "--tol: tol must be"),
        (f"{BALKING} --method qbd", "--method: unknown"),
        (f"{BATCHES} batch=[0.5,0.4]", "whose sum is 0.9"),
        (f"{BATCHES} batch={{law=geometric}}", "batch must be a law such as"),
        (f"{BATCHES} batch.mean=3", "batch.mean needs a named law"),
        (f"{BATCHES} mean_service_time=2", "mean_service_time and service_rate both set service_rate"),
        ("solve MultiServer mean_service_time=0", "mean_service_time must be a number above 0, not 0"),
        ("solve MultiServer arrival_rate=1 service_rate=1 servers=3 capacity=2", "at least servers"),
        ("solve GeneralService arrival_rate=1 service=2", 'service must be a law such as { law = "exponential"'),
        ("solve GeneralService arrival_rate=1 service.law=gamma service.mean=1", "the gamma law needs its shape"),
        ("solve QBD down=2", "down must be a square matrix of rates"),
        ("solve QBD down=[[2]] local=[[-2]] up=[[1]] local0=[[-1]]", "does not add up to 0"),
        (f"{BALKING} --time-unit min", "--time-unit: it is for the units in a table"),
        ("solve MultiServer --points week.csv --time-unit year", "unknown time unit 'year'"),
        ("solve MultiServer --points week.csv", "week.csv: row 2, column B ('λ (calls/hour)'): it is per hour"),
        ("solve MultiServer --points week.csv --time-unit h servers=3", "servers is in both the command and week.csv"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(qjax_, monkeypatch, line, message):
    monkeypatch.delattr(Spec, "run")
    before = set(Path().iterdir())
    status, out, err = qjax_(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert set(Path().iterdir()) == before


@pytest.mark.parametrize(
    ("law", "waiting"),
    [
        ("service.law=exponential mean_interarrival_time=1 service.mean=0.5 capacity=none", 1 / 2),
        ("""arrival_rate=1 service='{law="gamma",mean=0.5,shape=4}'""", 5 / 16),
        ("arrival_rate=1 service.law=deterministic service.value=0.5", 1 / 4),
        ("arrival_rate=1 service.law=phase_type service.initial=[1,0] service.generator=[[-4,4],[0,-4]]", 3 / 8),
        ("arrival_rate=60/min service.law=uniform service.low=0s service.high=1s", 1 / 3),
        ("arrival_rate=1 service.law=lognormal service.mean=0.5 service.scv=3", 1),
        ("arrival_rate=1 service.law=weibull service.mean=0.5 service.shape=0.5", 3 / 2),
        ("arrival_rate=1 service.law=empirical service.samples=[0.25,0.75]", 5 / 16),
        ("""arrival_rate=1/min service='{law="empirical",samples=["15s","0.75min"]}'""", 5 / 16),
    ],
    ids=["exponential", "gamma", "deterministic", "phase_type", "uniform", "lognormal", "weibull", "samples", "units"],
)
def test_laws_of_a_time(qjax_, law, waiting):
    assert float(printed(qjax_(f"solve GeneralService {law}")[1], "mean_in_queue")) == pytest.approx(waiting, rel=1e-9)


def test_matrices(qjax_):
    out = qjax_("solve QBD down=[[4,0],[0,0]] local=[[-5.5,0.5],[2,-3]] up=[[1,0],[0,1]] local0=[[-1.5,0.5],[2,-3]]")[1]
    assert float(printed(out, "mean_in_system")) == pytest.approx(0.6, rel=1e-9)  # a server that breaks down


def test_a_grid_of_mean_times_and_of_capacities_with_and_without_a_limit(qjax_):
    Path("limits.toml").write_text(
        'model = "MultiServer"\nmeasures = ["mean_in_system"]\n[parameters]\narrival_rate = 1\nservers = 1\n[grid]\n'
        "mean_service_time = { start = 0, stop = 0.5, num = 3 }\ncapacity = [1, inf]"
    )
    assert qjax_("run limits.toml --out limits.nc")[0] == 0
    with xr.open_dataset("limits.nc") as saved:
        assert saved.service_rate.values.tolist() == [float("inf"), 4, 2]
        assert saved.status[0].values.tolist() == [qjax.Status.INVALID] * 2
        assert saved.mean_in_system[1:].values.ravel() == pytest.approx([1 / 5, 1 / 3, 1 / 3, 1], rel=1e-13)


def test_a_row_whose_values_do_not_go_together_says_why(qjax_):
    Path("sizes.csv").write_text("servers,capacity\n2,3\n3,2\n")
    status, out, _ = qjax_("solve MultiServer arrival_rate=1 service_rate=1 --points sizes.csv")
    assert status == 0 and "must be at least servers (3), not 2" in out


def test_a_long_sweep_is_summarised(qjax_):
    edit("study.toml", "num = 3", "num = 500")
    _, out, _ = qjax_("run study.toml --out all.csv")
    assert len(out.splitlines()) < 30
    assert re.search(r"^mean_in_system +3\.459\d+ +4\.963\d+$", out, re.M)
    assert re.search(r"^UNSTABLE +500 ", out, re.M)
    assert len(Path("all.csv").read_text().splitlines()) == 1001


@pytest.mark.parametrize("line", ["run study.toml", "models BatchVacation", BALKING])
@pytest.mark.parametrize("width", [10, 60])
def test_a_narrow_terminal_cuts_nothing(qjax_, monkeypatch, line, width):
    _, piped, _ = qjax_(line)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("COLUMNS", str(width))
    narrow = re.sub(r"\x1b\[[\d;]*m", "", qjax_(line)[1])
    assert set(narrow.split()) == set(piped.split())
    assert max(map(len, narrow.splitlines())) <= 60


def test_ctrl_c_ends_quietly(qjax_, monkeypatch):
    def interrupt(spec, client):
        raise KeyboardInterrupt

    monkeypatch.setattr(Spec, "run", interrupt)
    assert qjax_("run study.toml") == (130, "", "")


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes")
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_closed_pipe_ends_quietly(unbuffered, monkeypatch):
    monkeypatch.setenv("PYTHONUNBUFFERED", unbuffered)
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([sys.executable, "-m", "qjax", "models"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_starts_without_heavy_imports_in_a_terminal_without_greek():
    solve = ["solve", "MultiServer", "arrival_rate=1", "service_rate=2", "servers=1"]
    script = f"import sys; from qjax.cli import main; main(['models', 'BatchVacation']); main({solve})"
    script += "; print(*sys.modules)"
    env = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=env, check=True)
    assert "arrival_rate" in done.stdout
    assert "MultiServer, method" in done.stdout
    assert not {"xarray", "pandas", "matplotlib"} & set(done.stdout.split())
