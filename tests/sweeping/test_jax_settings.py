"""A sweep's threads compute as the thread that called it would."""

import jax
import numpy as np
import pytest
import xarray as xr

import qjax
from qjax.backend.devices import find_hardware
from qjax.backend.threads import on_threads

RATES = np.array([0.1, 1 / 3, 0.7])


@pytest.fixture(params=[True, False], ids=["float64 within float32", "float32 within float64"])
def double(request):
    """The precision of a `with`, in a process that has the other."""
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", not request.param)
    with jax.enable_x64(request.param):
        yield request.param
    jax.config.update("jax_enable_x64", before)


@pytest.mark.parametrize("stored", [False, True])
def test_the_precision_is_the_caller_s(double, stored, tmp_path):
    store = tmp_path / "a.zarr" if stored else None
    queue = qjax.models.MultiServer(arrival_rate=0.5, service_rate=1.1, servers=1)
    ds = qjax.sweep(queue, {"arrival_rate": RATES}, measures=["mean_in_system"], store=store)
    assert ds.mean_in_system.dtype == (np.float64 if double else np.float32)
    assert (ds.status == qjax.Status.OK).all()
    np.testing.assert_allclose(ds.mean_in_system, RATES / (1.1 - RATES), rtol=1e-14 if double else 1e-5)
    assert (ds.error > 1e-9).values.tolist() == [not double] * 3  # the estimate knows which precision ran
    if stored:
        assert ds.mean_in_system.dtype.name in xr.open_zarr(store).attrs["qjax_sweep"]


def test_every_other_setting_is_the_caller_s_and_none_leaks():
    def seen_by_threads():
        return list(on_threads(lambda *_: jax.config.values, range(4), threads=2))

    plain = jax.config.values
    with (
        jax.default_device(jax.devices("cpu")[0]),
        jax.numpy_rank_promotion("raise"),
        jax.default_matmul_precision("highest"),
        jax.debug_nans(True),
    ):
        assert seen_by_threads() == [jax.config.values] * 4 != [plain] * 4
    assert seen_by_threads() == [plain] * 4


@pytest.mark.parametrize("by_platform", [False, True])
def test_a_sweep_runs_on_the_default_device(by_platform):
    cpus = tuple(jax.local_devices(backend="cpu"))
    with jax.default_device("cpu" if by_platform else cpus[-1]):
        assert find_hardware().devices == (cpus if by_platform else cpus[-1:])
        ds = qjax.sweep(qjax.models.MultiServer(0.5, 1.1, 1), {"arrival_rate": RATES}, measures=["mean_in_system"])
    np.testing.assert_allclose(ds.mean_in_system, RATES / (1.1 - RATES), rtol=1e-14)


@pytest.mark.parametrize("engine", ["direct", "compiled"])
def test_strict_promotion_of_ranks_and_types(engine):
    queue = qjax.models.ImpatientVacation(4, 5, 2, 2, 0.5)
    expected = queue.solve(engine="direct").mean_in_system
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert queue.solve(engine=engine).mean_in_system == pytest.approx(expected, rel=1e-12)
        best = qjax.minimize(lambda q, s: s.mean_in_system + q.service_rate, queue, {"service_rate": (4, 20)})
        assert best.status == qjax.Status.OK
