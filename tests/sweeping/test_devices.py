"""What can be known of GPUs without one."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray as xr
from oracles.points import METHODS, build, random_point

import qjax
from qjax.core.lanes import prepared, split
from qjax.sweeping import plan
from qjax.sweeping.devices import MOST_LANES, TRIAL_LANES, Batch, Hardware, run_batch
from qjax.sweeping.measuring import Measuring

pytestmark = pytest.mark.usefixtures("compiled_engine")

SHARDED = """
import functools, sys, jax, numpy as np, qjax
from qjax.sweeping import devices, plan

queue = qjax.models.RetrialVacation(1, 2, 0.5, 2, 0.8, 0.2, 0.4, 0.8)
cpus = tuple(jax.local_devices())
assert plan.find_hardware().devices == cpus and len(cpus) == 4

under, used = plan.run_batch.under, set()
def spy(options, *arguments):
    results = under(options)(*arguments)
    used.update(results["status"].devices())
    return results
plan.run_batch.under = lambda options: functools.partial(spy, options)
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
"""


@pytest.mark.parametrize(
    ("devices", "memory", "points", "lanes"),
    [
        (1, 2**30, 10**8, 2**18),
        (4, 2**30, 10**8, 2**18),
        (1, 2**40, 10**8, MOST_LANES),
        (4, 2**30, 20_000, 8192),
        (1, 2**30, 0, TRIAL_LANES),
        (1, 2**15, 10**8, 8),
    ],
)
def test_a_wide_batch_fits_the_memory_and_the_sweep(devices, memory, points, lanes):
    batch = Hardware((None,) * devices, memory).batch_for(points, lambda trial: 1000 * trial.lanes)
    assert (batch.lanes, batch.width) == (lanes, lanes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("queue", "axis"),
    [
        (qjax.models.ImpatientVacation(4, 5, 2, 2, 0.5), {"impatience_rate": [0.1, 1]}),
        (qjax.models.DeterministicBalking(1, 1, 0.8, 4), {"capacity": [0, 2, 4]}),
    ],
)
def test_wide_batches_give_the_same_answers(queue, axis, monkeypatch):
    def sweep():
        grid = {"arrival_rate": np.linspace(-1, 6, 5001)} | axis
        return qjax.sweep(queue, grid, measures=["mean_in_system"], gradients=["arrival_rate"]).drop_vars("error")

    tiled, widths = sweep(), []
    monkeypatch.setattr(plan, "find_hardware", lambda: Hardware(tuple(jax.local_devices()), memory=2**24))
    monkeypatch.setattr(plan.Plan, "_run", spying(plan.Plan._run, widths))
    xr.testing.assert_allclose(sweep(), tiled, rtol=1e-10, atol=0)
    assert len(widths) > 2
    assert min(widths) >= 512


def spying(run, widths):
    return lambda self, variant, *rest: widths.append(variant.batch.width) or run(self, variant, *rest)


@pytest.mark.slow
def test_four_devices_share_sizes_that_do_not_divide(tmp_path):
    env = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"}
    done = subprocess.run([sys.executable, "-c", SHARDED, tmp_path / "a.zarr"], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("model", "method"), METHODS)
def test_every_model_lowers_for_cuda_without_calling_the_host(model, method):
    check_lowering(build(model, random_point(model, np.random.default_rng(0))), method)


@pytest.mark.slow
@pytest.mark.parametrize(
    "queue",
    [
        qjax.models.MultiServer(4, 1, 5, impatience_rate=0.1),
        qjax.models.GeneralService(0.5, qjax.Gamma(1, 2), 9),
        qjax.models.MultiServerRetrial(4, 1, 12, 1),
        qjax.models.QBD(2, -3, 1, -1),
    ],
    ids=lambda queue: type(queue).__name__,
)
def test_the_classic_models_lower_for_cuda_too(queue):
    check_lowering(queue, queue.methods[0])


def check_lowering(queue, method):
    task, template = Measuring(method, tuple(queue.measures), tuple(queue._reals())[:1]), prepared(queue)
    batch, columns = Batch(2048, 2048, (None,)), np.zeros((1, len(split(template)[0]), 2048))
    for traced in (
        jax.jit(lambda q: q.solve(method)).trace(queue),
        jax.jit(jax.grad(lambda q: q.solve(method).mean_in_system)).trace(queue),
        run_batch.plain.trace(task, batch, template, columns, 0, np.asarray(1e-10)),
    ):
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert "stablehlo." in text
        assert not re.search(r"callback|lapack_|xla_cpu|stablehlo\.(send|recv|infeed|outfeed)", text)
