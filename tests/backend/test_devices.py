"""What can be known of GPUs without one."""

import itertools
import os
import subprocess
import sys
import types
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import qjax
from qjax.backend import devices, engines, platforms, threads
from qjax.backend.devices import MOST_LANES, TRIAL_LANES, Hardware
from qjax.core import batches, evaluation
from qjax.core.batches import Batched
from qjax.fitting import fit
from qjax.models import ImpatientVacation, MultiServer, PhaseTypeQueue
from qjax.simulation.replications import Replications

pytestmark = pytest.mark.usefixtures("compiled_engine", "on_a_cpu")

SHARDED = """
import functools, sys, jax, numpy as np, qjax
from qjax.backend import devices
from qjax.core import batches, evaluation
from qjax.sweeping import plan

queue = qjax.models.RetrialVacation(1, 2, 0.5, 2, 0.8, 0.2, 0.4, 0.8)
cpus = tuple(jax.local_devices())
assert plan.find_hardware().devices == cpus and len(cpus) == 4

under, used = batches.run_batch.under, set()
def spy(options, *arguments):
    results = under(options)(*arguments)
    used.update(jax.tree.leaves(results)[0].devices())
    return results
batches.run_batch.under = lambda options: functools.partial(spy, options)
with jax.default_device(cpus[2]):
    qjax.sweep(queue, {"arrival_rate": np.linspace(0.1, 1, 500)}, measures=["mean_in_system"])
assert used == {cpus[2]}, used

def sweep(hardware, size, **more):
    plan.find_hardware = lambda: hardware
    ds = qjax.sweep(queue, {"arrival_rate": np.linspace(-0.1, 1.5, size)}, measures=["mean_in_system"], **more)
    return ds.drop_vars("error")

for size in (1, 3, 5, 257, 1001, 140_003):
    alone = sweep(devices.Hardware(cpus[:1]), size)
    assert sweep(devices.Hardware(cpus), size).identical(alone), size
assert sweep(devices.Hardware(cpus), size, store=sys.argv[1]).identical(alone)
wide = sweep(devices.Hardware(cpus, memory=2**24), size)
assert wide.status.equals(alone.status)
np.testing.assert_allclose(wide.mean_in_system, alone.mean_in_system, rtol=1e-10)

for memory, size in [(None, 3), (None, 20_001), (2**24, 4001)]:
    used.clear()
    evaluation.find_hardware = lambda: devices.Hardware(cpus, memory)
    points = queue.replace(arrival_rate=np.linspace(-0.1, 1.5, size))
    found, expected = points.solve(), points.solve(engine="direct")
    assert used == set(cpus), used
    np.testing.assert_array_equal(found.status, expected.status)
    np.testing.assert_allclose(found.mean_in_system, expected.mean_in_system, rtol=1e-9)
"""


@pytest.fixture
def accelerator(monkeypatch):
    """The CPU is taken for a GPU of 16 MiB, unless it is named. Gives the batches that are run, but for empty ones."""
    monkeypatch.setattr(platforms, "default_platform", lambda: "gpu")
    monkeypatch.setattr(devices, "ASSUMED_MEMORY", 2**24)
    seen, run = [], Batched.run
    monkeypatch.setattr(Batched, "run", lambda self, x, n: seen.extend([self] * bool(n)) or run(self, x, n))
    with jax.default_matmul_precision("highest"):  # it changes nothing on a CPU, but keeps these traces apart
        yield seen


@pytest.mark.parametrize(
    ("count", "memory", "points", "lanes"),
    [
        (1, 2**30, 10**8, 2**18),
        (4, 2**30, 10**8, 2**18),
        (1, 2**40, 10**8, MOST_LANES),
        (4, 2**30, 20_000, 8192),
        (1, 2**30, 0, TRIAL_LANES),
        (1, 2**15, 10**8, 8),
    ],
)
def test_a_wide_batch_fits_the_memory_and_the_sweep(count, memory, points, lanes):
    hardware = Hardware((None,) * count, memory)
    batch = hardware.batch_for(points, hardware.narrow_batch(), lambda: 1000 * TRIAL_LANES)
    assert (batch.lanes, batch.width) == (lanes, lanes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("queue", "axis"),
    [
        (qjax.models.ImpatientVacation(4, 5, 2, 2, 0.5), {"impatience_rate": [0.1, 1]}),
        (qjax.models.DeterministicBalking(1, 1, 0.8, 4), {"capacity": [0, 2, 4]}),
    ],
)
def test_wide_batches_give_the_same_answers(queue, axis, accelerator):
    def sweep():
        grid = {"arrival_rate": np.linspace(-1, 6, 10_001)} | axis
        return qjax.sweep(queue, grid, measures=["mean_in_system"], gradients=["arrival_rate"]).drop_vars("error")

    wide, widths = sweep(), [x.batch.width for x in accelerator]
    with platforms.keeping_to_the_cpu():
        xr.testing.assert_allclose(wide, sweep(), rtol=1e-10, atol=0)
    assert len(widths) > 1
    assert min(widths) >= 512


@pytest.mark.parametrize(
    "ask",
    [
        lambda x, engine: MultiServer(x, 1, 4).pmf(50, engine=engine),
        pytest.param(
            lambda x, engine: ImpatientVacation(x, 5, 2, 2, 0.5).solve(engine=engine).mean_in_system,
            marks=pytest.mark.slow,
        ),
        pytest.param(lambda x, engine: MultiServer(x, 1, 4).sojourn(engine=engine).sf(2.0), marks=pytest.mark.slow),
    ],
    ids=["pmf", "solve", "times"],
)
def test_arrays_go_in_batches_that_fit(ask, accelerator):
    rates = np.linspace(-0.5, 4.5, 20_002).reshape(2, -1)
    np.testing.assert_allclose(ask(rates, "compiled"), ask(rates, "direct"), rtol=1e-9, atol=1e-10)
    assert len(accelerator) > 1
    assert accelerator[0].batch.width == accelerator[0].batch.lanes
    assert accelerator[0]._bytes() <= devices.MEMORY_SHARE * devices.ASSUMED_MEMORY


def test_a_sweep_sends_its_constants_once(accelerator, monkeypatch):
    sent, among = [], batches._among_constants
    monkeypatch.setattr(batches, "_among_constants", lambda x, *more: sent.append(x.shape[1]) or among(x, *more))
    rates = np.linspace(-0.5, 2.5, 1500)
    found = qjax.sweep(MultiServer(1, 2, 1), {"arrival_rate": rates}, measures=["mean_in_system"]).mean_in_system
    np.testing.assert_allclose(found, np.where((rates > 0) & (rates < 2), rates / (2 - rates), np.nan), rtol=1e-10)
    assert set(sent) == {1}


def test_quick_work_starts_no_threads_once_it_is_known(monkeypatch):
    started, clock = [], itertools.count(step=1e-6)
    monkeypatch.setattr(evaluation, "cores", lambda: 16)
    monkeypatch.setattr(evaluation, "time", types.SimpleNamespace(process_time=lambda: next(clock)))
    monkeypatch.setattr(evaluation, "on_threads", lambda *x: started.append(x[-1]) or threads.on_threads(*x))
    evaluation._last_call.cache_clear()
    queue = MultiServer(np.linspace(0.1, 0.9, 1024), 1, 1)
    np.testing.assert_array_equal(queue.solve().mean_in_system, queue.solve().mean_in_system)
    assert len(started) == 1


def test_on_a_cpu_a_long_pmf_has_few_lanes(accelerator):
    with platforms.keeping_to_the_cpu():
        pmf = MultiServer(np.array([0.5, 0.999]), 1, 1).pmf(30_000)
    np.testing.assert_allclose(pmf[1], 0.001 * 0.999 ** np.arange(30_000), rtol=1e-8)
    assert {x.batch.lanes for x in accelerator} == {128}


def spy_on_the_device(monkeypatch, owner, name):
    """Whether each call of a function is made on the CPU."""
    seen, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *x: seen.append(platforms.on_cpu()) or function(*x))
    return seen


def test_a_simulation_keeps_to_the_cpu(accelerator, monkeypatch):
    seen = spy_on_the_device(monkeypatch, Replications, "advance")
    assert qjax.simulate(MultiServer(0.5, 1, 1), events=4096).mean_in_system == pytest.approx(1, rel=0.1)
    assert set(seen) == {True}
    assert not platforms.on_cpu()


@pytest.mark.slow
@pytest.mark.parametrize(("fitter", "search"), [(qjax.fit_time, "best_law"), (qjax.fit_arrivals, "best_process")])
def test_a_fit_keeps_to_the_cpu(fitter, search, accelerator, monkeypatch):
    seen = spy_on_the_device(monkeypatch, fit, search)
    fitter([0.2, 0.3, 0.4, 0.5, 0.9, 9.7], phases=2)
    assert seen == [True]


@pytest.mark.parametrize(
    ("engine", "points", "on_cpu"),
    [("auto", 1, True), ("auto", 256, True), ("auto", 257, False), ("compiled", 1, False)],
)
def test_auto_compiles_a_few_points_for_the_cpu(engine, points, on_cpu, accelerator):
    def direct():
        engines.foresee(1e9)

    assert (
        engines.by_engine(engine, ["work"], lambda _: 1, direct=direct, compiled=platforms.on_cpu, points=points)
        is on_cpu
    )


def test_a_loop_of_solves_stays_on_the_cpu(accelerator, monkeypatch):
    monkeypatch.setattr(MultiServer, "_compile_seconds", lambda *_: -1)
    monkeypatch.setattr(engines, "QUICKEST_COMPILE", -1)
    seen = spy_on_the_device(monkeypatch, evaluation, "_stacked")
    means = [MultiServer(0.5, 1, 1).solve(engine="auto").mean_in_system for _ in range(3)]
    np.testing.assert_allclose(means, 1)
    assert seen == [True] * 3


def test_what_is_compiled_for_one_device_is_not_for_another(accelerator):
    def chosen(engine):
        return engines.by_engine(engine, ["work"], lambda _: 1e6, direct=lambda: "direct", compiled=lambda: "compiled")

    assert [chosen("auto"), chosen("compiled"), chosen("auto")] == ["direct", "compiled", "compiled"]
    with platforms.keeping_to_the_cpu():
        assert chosen("auto") == "direct"


def test_large_blocks_are_worth_compiling_only_for_an_accelerator(accelerator):
    queue = PhaseTypeQueue(qjax.Exponential(1), qjax.Gamma(1, 3), servers=12)
    assert queue._compile_seconds("qbd") < np.inf
    with platforms.keeping_to_the_cpu():
        assert queue._compile_seconds("qbd") == np.inf


@pytest.mark.slow
def test_four_devices_share_sizes_that_do_not_divide(tmp_path):
    env = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"}
    done = subprocess.run([sys.executable, "-c", SHARDED, tmp_path / "a.zarr"], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_the_benchmark_runs_on_virtual_devices():
    script, names = Path(__file__).parents[2] / "bench/device.py", ["pmf", "general-clock"]
    command = [sys.executable, script, "--virtual", "4", "--scale", "0.02", "--only", *names]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "virtual devices: cpu, cpu, cpu, cpu" in done.stdout
    rows = [line.strip("| ").split(" | ") for line in done.stdout.splitlines()[-2:]]
    assert [(row[0], row[-1]) for row in rows] == [(name, "agree") for name in names]
