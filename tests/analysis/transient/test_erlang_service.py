"""A gamma service of a whole shape is a Markov chain."""

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import qjax
from qjax import Gamma, Status
from qjax.models import GeneralService

RATE, CAPACITY, TIME = 0.8, 4, 2.5


def queue(shape, mean=1.0):
    return GeneralService(RATE, Gamma(mean, shape), CAPACITY)


def mean_size(shape, mean=1.0):
    """From the chain of the stages that are left to do."""
    stages = np.arange(CAPACITY * shape + 1)
    rates = RATE * np.eye(len(stages), k=shape) + shape / mean * np.eye(len(stages), k=-1)
    return expm((rates - np.diag(rates.sum(axis=1))) * TIME)[0] @ np.ceil(stages / shape)


@pytest.mark.parametrize("shape", [1, 2, 3, 7, 49])
def test_a_transient(shape):
    assert queue(shape).transient(TIME).mean_in_system == pytest.approx(mean_size(shape), rel=1e-9)


def test_a_busy_period():
    busy = GeneralService(0.5, Gamma(1, 3)).time_until(lambda n, phase: n == 0, start=1)
    assert (busy.mean, busy.var) == pytest.approx((2, (1 / 3 + 0.5) / 0.5**3), rel=1e-8)


@pytest.mark.parametrize("engine", ["direct", "compiled"])
def test_each_point_has_its_own_shape(engine):
    shapes = [3, 1, 2.5, 2]
    batch = queue(shapes).transient(TIME, engine=engine)
    swept = qjax.sweep(queue(2), {"service.shape": shapes}, times=[TIME], engine=engine).isel(time=0)
    for found in (batch, swept):
        np.testing.assert_allclose(found.mean_in_system, [mean_size(3), mean_size(1), np.nan, mean_size(2)], 1e-9)
        assert found.status[2] == Status.INVALID


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_the_slope_in_the_mean(transform):
    slope = transform(jax.grad(lambda mean: queue(3, mean).transient(TIME).mean_in_system))(1.0)
    assert slope == pytest.approx((mean_size(3, 1 + 1e-5) - mean_size(3, 1 - 1e-5)) / 2e-5, rel=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jax.grad(lambda k: queue(k).transient(1).mean_in_system)(2.0), "no derivative in service.shape"),
        (lambda: qjax.sweep(queue(2), times=[1], gradients=["service.shape"]), "no derivative in service.shape"),
        (lambda: jax.jit(lambda k: queue(k).transient(1).mean_in_system)(2.0), "not traced"),
        (lambda: queue(1).transient(2, schedule={"service.shape": qjax.Steps([1], [2])}), "cannot have a schedule"),
    ],
)
def test_the_shape_cannot_move(call, message):
    with pytest.raises(ValueError, match=message):
        call()
