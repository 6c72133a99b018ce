"""What gives a Dataset needs plain numbers, and says so."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import qjax
from qjax.models import GeneralService, MultiServer

QUEUE, RATES, OVER = MultiServer(1, 1, 3, target_wait=0.1), {"arrival_rate": [1, 2]}, {"servers": range(1, 5)}


def cost(q, s):
    return q.servers + s.mean_in_system


CALLS = {
    "queue": lambda x: qjax.sweep(QUEUE.replace(service_rate=x), RATES),
    "list": lambda x: qjax.sweep(QUEUE, {"arrival_rate": [x, 2]}),
    "array": lambda x: qjax.sweep(QUEUE, {"arrival_rate": x * jnp.ones(2)}),
    "count": lambda x: qjax.sweep(QUEUE, {"capacity": [x, None]}),
    "law": lambda x: qjax.sweep(GeneralService(1, qjax.Exponential(1)), {"service": [qjax.Exponential(x)]}),
    "points": lambda x: qjax.sweep(QUEUE, points={"arrival_rate": [x]}),
    "sample": lambda x: qjax.sweep(QUEUE, points=qjax.Sobol({"arrival_rate": (x, 2)}, 4)),
    "tol": lambda x: qjax.sweep(QUEUE, RATES, tol=x),
    "measure": lambda x: qjax.sweep(QUEUE, RATES, measures={"own": lambda q, s: x * s.mean_wait}),
    "times": lambda x: qjax.sweep(QUEUE, RATES, times=[x]),
    "start": lambda x: qjax.sweep(QUEUE, RATES, times=[1], start=QUEUE.replace(arrival_rate=x)),
    "schedule": lambda x: qjax.sweep(QUEUE, RATES, times=[1], schedule={"service_rate": qjax.Steps([1], [x])}),
    "demand": lambda x: qjax.staff(QUEUE, {"arrival_rate": [x]}),
    "demand beside servers": lambda x: qjax.staff(QUEUE, {"arrival_rate": x * jnp.ones(2), "servers": [1, 2]}),
    "level": lambda x: qjax.staff(QUEUE, RATES, x / 2),
    "interval": lambda x: qjax.staff(QUEUE, RATES, interval=x),
    "grid of optima": lambda x: qjax.minimize(cost, QUEUE, OVER, grid={"arrival_rate": [x]}),
    "cost": lambda x: qjax.minimize(lambda q, s: x * cost(q, s), QUEUE, OVER, grid=RATES),
    "stored cost": lambda x: qjax.minimize(lambda q, s: x * cost(q, s), QUEUE, OVER, grid=RATES, store="a.zarr"),
    "constant": lambda x: qjax.minimize(cost, QUEUE, OVER, grid=RATES, constants={"price": x}),
    "levels": lambda x: qjax.trade_off(cost, QUEUE, OVER, "mean_wait", at_most=[x]),
}


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda f: lambda x: jax.vmap(f)(jnp.full(2, x))])
@pytest.mark.parametrize("name", CALLS)
def test_a_traced_argument_is_named(name, transform, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=r"is traced.*jit, vmap or grad"):
        transform(CALLS[name])(1.0)


def test_plain_arguments_will_do_under_jit():
    def servers():
        return qjax.staff(QUEUE.replace(waiting_room=3), RATES).servers.values

    np.testing.assert_array_equal(jax.jit(servers)(), servers())


@pytest.mark.parametrize("times", [None, [1]])
def test_names_may_come_in_an_array(times):
    names = {"measures": ["mean_in_system", "prob_wait"], "gradients": ["arrival_rate", "service_rate"]}
    found = qjax.sweep(QUEUE, RATES, times=times, **{key: np.array(x) for key, x in names.items()})
    xr.testing.assert_identical(found, qjax.sweep(QUEUE, RATES, times=times, **names))
