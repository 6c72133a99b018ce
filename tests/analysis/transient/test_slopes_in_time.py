"""Derivatives, JAX's transforms and both engines."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from in_time_cases import Flickering, Shop, near
from oracles import zoo

import qjax
from qjax import Steps
from qjax.models import BatchVacation, GeneralService, MultiServer

DAY = np.arange(6.0)


def difference(function, x, step=1e-3):
    return (8 * (function(x + step) - function(x - step)) - function(x + 2 * step) + function(x - 2 * step)) / (
        12 * step
    )


def fluid(rates, changes, time):
    """The mean with infinitely many servers."""
    ends = jnp.minimum(jnp.append(changes[1:], time), time)
    return jnp.sum(rates * (jnp.exp(ends - time) - jnp.exp(jnp.minimum(changes, time) - time)))


def followed(rates, changes, time):
    queue = MultiServer(1, 1, 1, impatience_rate=1)
    return queue.transient(time, schedule={"arrival_rate": Steps(changes, rates)}).mean_in_system


@pytest.mark.parametrize("scale", [1, 40], ids=["uniformized", "pade"])
def test_slopes_in_a_schedule_and_in_time(scale):
    arguments = scale * np.array([3.0, 0, 9, 4, 0, 7]), DAY - 0.25 * (DAY == 0), 4.5
    expected = jax.grad(fluid, (0, 1, 2))(arguments[0], DAY, 4.5)
    found = jax.grad(followed, (0, 1, 2))(*arguments)
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(found[1][1:], expected[1][1:], rtol=1e-8, atol=1e-10)
    assert found[2] == near(expected[2], rel=1e-8)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: Flickering(x, 1e5).transient(2.0).var_in_system,
        lambda x: MultiServer(3, 1, 2).transient(2.0, start=MultiServer(x, 1, 2)).prob_wait,
        lambda x: MultiServer(60 * x, 1, 70, impatience_rate=0.4).transient(90.0, "steady").mean_in_queue,
        lambda x: GeneralService(1, qjax.TwoMoments(0.5, x)).transient(3.0, start=2).mean_in_queue,
        lambda x: BatchVacation(1, 3, 0.5, 2, 0.6, 0.4, qjax.Geometric(x)).transient(1.0).mean_in_system,
        lambda x: zoo.Slots(x / 4).transient([9, 10**7]).mean_in_system.sum(),
        lambda x: Shop(x).transient(1.5, start=Shop(failure_rate=x)).full,
        lambda x: MultiServer(x, 2, 1).time_until(lambda n, phase: n == 0, start=3).mean,
        lambda x: Shop(x).time_until(lambda s: s.line == 4, start="steady").quantile(0.9),
        lambda x: MultiServer(2 * x, 1, 1).time_until(lambda n, phase: n == 0, start=1).sf(2.0),
    ],
)
@pytest.mark.slow
def test_slopes_against_differences(function):
    assert jax.grad(function)(1.2) == near(difference(function, 1.2), rel=1e-6)


@pytest.mark.parametrize("time", [0.7, 400.0])
@pytest.mark.slow
def test_second_derivatives(time):
    def mean(rate):
        return MultiServer(20, rate, 1, impatience_rate=rate).transient(time).mean_in_system

    expected = jax.hessian(lambda rate: -20 / rate * jnp.expm1(-rate * time))(1.5)
    assert jax.grad(jax.grad(mean))(1.5) == near(expected, rel=1e-8)


def test_a_point_with_no_answer_gives_no_slope_to_the_others():
    def total(rate):
        return jnp.nansum(MultiServer(np.array([1.0, -1]), rate, 1).transient(1.0).mean_in_system)

    alone = jax.grad(lambda rate: MultiServer(1, rate, 1).transient(1.0).mean_in_system)(2.0)
    assert jax.grad(total)(2.0) == near(alone)


@pytest.mark.slow
def test_under_jit_and_vmap():
    rates, times = np.arange(18.0).reshape(3, 6), np.array([0.5, 2, 7])
    found = jax.jit(jax.vmap(jax.value_and_grad(followed), (0, None, 0)))(rates, DAY, times)
    for x, y in zip(found, jax.vmap(jax.value_and_grad(fluid), (0, None, 0))(rates, DAY, times), strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-9, atol=1e-12)


@pytest.mark.slow
def test_the_engines_agree():
    queue, schedule = zoo.Repairable(np.array([1, 3, -1])), {"repair_rate": Steps([1], [[2], [3], [4]])}
    direct, compiled = (queue.transient([1, 4], (2, "down"), schedule, engine=x) for x in ("direct", "compiled"))
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=1e-12), direct, compiled)
    until = jax.jit(lambda x: Shop(x).time_until(lambda s: s.line == 4, start={"line": 1}).sf(2.0))
    assert until(1.5) == near(Shop(1.5).time_until(lambda s: s.line == 4, start={"line": 1}).sf(2.0))


def test_a_first_answer_compiles_nothing(compiles):
    with compiles() as names:
        zoo.Repairable().transient([1, 2], "steady", {"arrival_rate": Steps([1], [3])})
        zoo.Repairable().time_until(lambda n, phase: n > 3).quantile(0.5)
    assert not names


def test_at_time_0_the_queue_is_exactly_where_it_starts():
    queue = qjax.models.MultiServer(arrival_rate=4, service_rate=1, servers=5)
    assert queue.transient([0, 1]).mean_in_system[0] == 0
