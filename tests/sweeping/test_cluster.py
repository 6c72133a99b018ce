"""Sweeps on a real Dask cluster, on this machine."""

import importlib.util
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import SchedulerPlugin
from loopback import local_client

import qjax
from qjax.cli import main
from qjax.sweeping.cluster import BLOCKS_PER_THREAD

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("compiled_engine")]

QUEUE = qjax.models.ImpatientVacation(4, 5, 2, 2, 0.5)
GRID = {"arrival_rate": np.linspace(1, 6, 301), "vacation_end_rate": np.geomspace(0.5, 10, 101)}
MEAN = ["mean_in_system"]
OWN = """
import qjax

def faster(rate):
    return 2 * rate

class Single(qjax.Chain):
    arrival_rate: qjax.Rate
    service_rate: qjax.Rate = 1.0

    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival_rate
        if n > 0:
            yield n - 1, phase, faster(self.service_rate)
"""
COUNT_COMPILES = """
import jax.monitoring
jax.sweeps_compiled = compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **more: "backend_compile" in event and "run_batch" in fun_name and compiled.append(1)
)
"""


@pytest.fixture(scope="module")
def client():
    """Two workers of two threads, set to single precision."""
    with local_client(2, 2, env={"JAX_ENABLE_X64": "0"}) as client:
        yield client


def test_the_cluster_listens_only_on_loopback(client):
    processes = [psutil.Process(), *psutil.Process().children()]
    sockets = [socket for process in processes for socket in process.net_connections()]
    assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}


@pytest.mark.parametrize("engine", ["direct", "compiled"])
@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize(
    "design",
    [
        {"grid": GRID},
        {"points": {"arrival_rate": np.linspace(-1, 6, 5001)}},
        {"points": qjax.Sobol({"arrival_rate": (1, 6), "service_rate": (4, 8)}, 5001)},
    ],
    ids=["grid", "rows", "sample"],
)
def test_workers_give_the_same_bits_in_float64(client, tmp_path, design, stored, engine):
    asked = design | {"measures": MEAN, "gradients": ["service_rate", "arrival_rate"], "engine": engine}
    remote = qjax.sweep(QUEUE, **asked, client=client, store=tmp_path / "a.zarr" if stored else None)
    assert remote.mean_in_system.dtype == np.float64
    xr.testing.assert_identical(remote, qjax.sweep(QUEUE, **asked))


@pytest.mark.parametrize("home", ["notebook", "file"])
def test_a_chain_that_workers_cannot_import_compiles_once_on_each(client, tmp_path, monkeypatch, home):
    if home == "notebook":
        exec(OWN, names := {"__name__": "__main__"})
    else:
        (tmp_path / "own.py").write_text(OWN)
        spec = importlib.util.spec_from_file_location("own", tmp_path / "own.py")
        monkeypatch.setitem(sys.modules, "own", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        names = vars(module)
    model = type("Priced", (names["Single"],), {"__annotations__": {"price": qjax.Rate}})
    client.run(lambda code: None if hasattr(jax, "sweeps_compiled") else exec(code, {}), COUNT_COMPILES)
    client.run(lambda: jax.sweeps_compiled.clear())
    for size in (50_000, 60_000):
        rates, store = np.linspace(0.1, 1.9, size), tmp_path / f"{size}.zarr"
        for _ in range(2):  # sending the class must not make it look edited
            ds = qjax.sweep(model(arrival_rate=1, price=1), {"arrival_rate": rates}, client=client, store=store)
        np.testing.assert_allclose(ds.mean_in_system, rates / (2 - rates), rtol=1e-10)
    assert list(client.run(lambda: len(jax.sweeps_compiled)).values()) == [1, 1]


def test_the_command_uses_the_scheduler(client, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fixed = "".join(f"{name} = {value}\n" for name, value in QUEUE._reals().items())
    (tmp_path / "a.toml").write_text(f'model = "ImpatientVacation"\nmeasures = {MEAN}\n[parameters]\n{fixed}')
    monkeypatch.delattr("qjax.sweeping.plan.Plan.compute")
    assert main(["run", "a.toml", "--out", "a.zarr", "--scheduler", client.scheduler.address]) == 0
    assert "4.526719558" in capsys.readouterr().out


def test_workers_with_other_packages_are_refused(client, monkeypatch):
    monkeypatch.setattr("qjax.sweeping.store.identity.__version__", "0.0.1")
    with pytest.raises(ValueError, match=r"qjax: \S+ on a worker, 0\.0\.1 here"):
        qjax.sweep(QUEUE, GRID, measures=MEAN, client=client)


def test_a_worker_that_cannot_see_the_store_says_so(client, tmp_path, monkeypatch):
    monkeypatch.setattr("qjax.sweeping.store.chunks.Path.mkdir", skipping_drafts(type(tmp_path).mkdir))
    with pytest.raises(OSError, match="every worker must see it"):
        qjax.sweep(QUEUE, GRID, measures=MEAN, client=client, store=tmp_path / "a.zarr")


def skipping_drafts(mkdir):
    return lambda path, *args, **kwargs: path.name.startswith(".drafts") or mkdir(path, *args, **kwargs)


class Census(SchedulerPlugin):
    """Notes the most tasks that the scheduler has had waiting or running."""

    def __init__(self, scheduler):
        self.scheduler, self.most, self.finished, self.under_way = scheduler, 0, 0, threading.Event()
        scheduler.add_plugin(self, name=f"census-{id(self)}")

    def transition(self, key, start, finish, *args, **kwargs):
        unfinished = "waiting", "queued", "no-worker", "processing"  # a finished task lingers in other states
        self.most = max(self.most, sum(task.state in unfinished for task in self.scheduler.tasks.values()))
        self.finished += finish == "memory"
        if self.finished >= 8:
            self.under_way.set()


def test_ten_billion_points_do_not_swamp_the_scheduler(client, tmp_path):
    census, store = Census(client.cluster.scheduler), tmp_path / "a.zarr"
    grid = {"arrival_rate": np.linspace(1, 4, 10**5), "service_rate": np.linspace(5, 6, 10**5)}
    with ThreadPoolExecutor() as pool:
        running = pool.submit(qjax.sweep, QUEUE, grid, measures=MEAN, client=client, store=store)
        census.under_way.wait(120)
        store.rename(tmp_path / "moved.zarr")  # which ends the sweep
        assert isinstance(running.exception(60), OSError)
    assert 4 <= census.most <= BLOCKS_PER_THREAD * 4
    assert xr.open_zarr(tmp_path / "moved.zarr", chunks=None).status[-1, -1] == qjax.Status.PENDING


def test_a_killed_worker_loses_nothing(client, tmp_path):
    census, victim = Census(client.cluster.scheduler), next(iter(client.cluster.workers.values()))
    grid = {"arrival_rate": np.linspace(1, 6, 3000), "vacation_end_rate": np.geomspace(0.5, 10, 2000)}
    with ThreadPoolExecutor() as pool:
        running = pool.submit(qjax.sweep, QUEUE, grid, measures=MEAN, client=client, store=tmp_path / "a.zarr")
        assert census.under_way.wait(120)
        psutil.Process(victim.pid).kill()
        time.sleep(0.01)
        assert not running.done()
        xr.testing.assert_identical(running.result(120), qjax.sweep(QUEUE, grid, measures=MEAN))
