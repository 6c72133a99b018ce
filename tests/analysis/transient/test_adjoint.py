"""Gradients in long schedules, by the pass backwards, against forward mode, differences and a closed form."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from in_time_cases import Flickering, Shop, ShopChain, Tandem, near
from oracles import zoo

import qjax
from qjax import Steps
from qjax.analysis.transient import adjoint, projection
from qjax.backend.pointwise import WithJacobian
from qjax.markov.finite import propagation
from qjax.models import MultiServer, PhaseTypeQueue

CHANGES, TIMES = np.arange(8) / 2, np.array([2.0, 0, 0.2, 0.3, 3.1, 4.5])
RATES, COUNTS = np.array([1.0, 0, 2.5, 1.5, 0, 0.5, 2, 1]), Steps([0.7, 2, 3], [3, 1, 2])


class Parity(qjax.Chain):
    """With chances of 0 and 1, one more arrival and one fewer both lead to the phase that it is not in."""

    chance: qjax.Probability = 0.5
    phases, discrete_time = (0, 1), True

    def transitions(self, n, phase):
        yield n, 1 - phase, self.chance


def weighted(results):
    """Every number has a weight of its own."""
    return sum(jnp.sum(x * np.cos(k + np.arange(x.size)).reshape(x.shape)) for k, x in enumerate(results))


def cost_of(queue, path="arrival_rate", *, scale=1, start=None, **others):
    def cost(values):
        schedule = {path: Steps(scale * CHANGES, values)} | others
        return weighted(queue.transient(np.floor(scale * TIMES * 10) / 10, start, schedule).measures.values())

    return cost


def erlang(values, service_rate=1.0, changes=CHANGES):
    return MultiServer(1, service_rate, 2).transient(TIMES, 1, {"arrival_rate": Steps(changes, values)}).mean_in_queue


def total(*arguments):
    return weighted([erlang(*arguments)])


@pytest.fixture
def backwards(monkeypatch):
    """`jax.grad`, which may not fall back on a Jacobian."""

    def gradient(function, x):
        with monkeypatch.context() as patch:
            patch.delattr(WithJacobian, "__call__")
            return jax.grad(function)(x)

    return gradient


def forwards(function, x):
    """It moves every value, but in a direction of its own, so it is the Jacobian's product."""
    direction = np.sin(3 + np.arange(x.size) ** 2).reshape(x.shape)
    return direction, float(jax.jvp(function, (x,), (direction,))[1])


STATION = PhaseTypeQueue(qjax.Exponential(1), qjax.Gamma(1, shape=2), servers=2)
CASES = {
    "erlang": (cost_of(MultiServer(1, 1, 2, capacity=9, impatience_rate=0.3), servers=COUNTS), RATES),
    "pade, and growing tables": (cost_of(MultiServer(1, 1, 60, impatience_rate=0.4), scale=30), 40 * RATES),
    "stiff": (cost_of(Flickering(switching=1e6), "up"), RATES),
    "no arrivals": (cost_of(ShopChain(), servers=COUNTS), 0 * RATES),
    "a steady start": (cost_of(zoo.Repairable(), start="steady"), RATES),
    "a system": (cost_of(Shop(), "failure_rate", servers=COUNTS), RATES),
    "two truncations": (cost_of(Tandem(), "second_rate"), RATES),
    "servers who begin in a phase": (cost_of(STATION, "service.mean", start=3, servers=COUNTS), 0.5 + RATES),
    "slots": (cost_of(zoo.Slots(0.2), next(iter(zoo.Slots.parameters)), scale=20), RATES / 8),
}


@pytest.mark.parametrize("case", CASES)
def test_against_forward_mode(backwards, case):
    cost, x = CASES[case]
    direction, expected = forwards(cost, x)
    assert np.sum(backwards(cost, x) * direction) == near(expected)


@pytest.mark.parametrize("scale", [1, 400], ids=["uniformized", "pade"])
def test_with_infinitely_many_servers(backwards, scale):
    def mean(rates):
        queue = MultiServer(1, 1, 1, impatience_rate=1)
        return queue.transient(3.2, schedule={"arrival_rate": Steps(CHANGES, rates)}).mean_in_system

    expected = np.diff(np.exp(np.minimum([*CHANGES, 4], 3.2) - 3.2))
    np.testing.assert_allclose(backwards(mean, scale * RATES), expected, rtol=1e-10)


def test_against_differences(backwards):
    x, steps = 0.5 + RATES, 1e-5 * np.eye(8)
    expected = [(total(x + step) - total(x - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(backwards(total, x), expected, rtol=1e-7)


def test_slot_by_slot(backwards, monkeypatch):
    cost, x = CASES["slots"]
    expected = backwards(cost, x)
    monkeypatch.setattr(propagation, "LARGEST_SQUARED", 0)
    np.testing.assert_allclose(backwards(cost, x), expected, rtol=1e-10)


def test_slopes_that_would_cancel(backwards):
    def odd(chances):
        return Parity().transient(8, schedule={"chance": Steps(range(8), chances)}).joint(1)[0, 1]

    assert backwards(odd, np.arange(8.0) % 2) == near([1, -1] * 4)


def test_a_law_and_several_schedules(backwards, monkeypatch):
    def cost(x):
        schedule = {"arrivals.mean": Steps(CHANGES, x[0]), "servers": COUNTS, "service.mean": Steps(CHANGES + 1, x[1])}
        return weighted([STATION.transient(TIMES, schedule=schedule).pmf(4)])

    monkeypatch.setattr(adjoint, "CARRIED_AT_ONCE", 7)
    direction, expected = forwards(cost, x := 0.5 + np.stack([RATES, RATES[::-1]]))
    assert np.sum(backwards(cost, x) * direction) == near(expected)


def test_values_that_are_vectors(backwards):
    queue = PhaseTypeQueue(qjax.MMPP([1, 2], [[-1, 1], [1, -1]]), qjax.Exponential(3))
    direction, expected = forwards(cost := cost_of(queue, "arrivals.rates"), x := np.stack([RATES, 1 + RATES], 1))
    assert np.sum(backwards(cost, x) * direction) == near(expected)


def test_at_several_points(backwards):
    def cost(values, service_rates=(1.0, 2)):
        return jnp.nansum(erlang(values, np.array(service_rates), np.arange(16) / 4) ** 2)

    x = np.tile(RATES, 2)
    alone = [backwards(lambda x, rate=rate: cost(x, [rate]), x) for rate in (1.0, 2.0)]
    np.testing.assert_allclose(backwards(cost, x), sum(alone), rtol=1e-12)
    np.testing.assert_allclose(jax.grad(cost)(x, (1.0, -1)), alone[0], rtol=1e-9)


def test_beside_other_slopes():
    arguments = RATES, 1.2, CHANGES + 0.1
    for found, expected in zip(*(f(total, (0, 1, 2))(*arguments) for f in (jax.grad, jax.jacfwd)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-14)


def test_a_trail_that_is_too_long_is_not_needed(backwards, monkeypatch):
    expected = backwards(total, RATES)
    monkeypatch.setattr(projection, "LONGEST_TRAIL", 1000)
    np.testing.assert_allclose(jax.grad(total)(RATES), expected, rtol=1e-9)


def test_the_trail_is_let_go(monkeypatch):
    seen, shares = [], adjoint._shares

    def watched(trail, *arguments):
        seen.append(weakref.ref(trail[-1].dynamics))
        return shares(trail, *arguments)

    monkeypatch.setattr(adjoint, "_shares", watched)
    jax.grad(total)(RATES)
    gc.collect()
    assert [x() for x in seen] == [None]


@pytest.mark.slow
def test_under_other_transforms(backwards):
    gradient, weights = backwards(total, RATES), np.cos(np.arange(6))
    pull, push = jax.vjp(erlang, RATES)[1], jax.linearize(total, RATES)[1]
    for found in (
        jax.jit(jax.grad(total))(RATES),
        jax.jit(pull)(weights)[0],
        weights @ jax.jacrev(erlang)(RATES),
        [jax.jit(push)(x) for x in np.eye(8)],
        [push(x) for x in np.eye(8)],
        jax.grad(push)(RATES),
        jax.jvp(lambda w: pull(w)[0], (0 * weights,), (weights,))[1],
    ):
        np.testing.assert_allclose(found, gradient, rtol=1e-9)


@pytest.mark.slow
def test_second_derivatives(backwards):
    x, direction = 0.5 + RATES, np.cos(np.arange(8))
    expected = (backwards(total, x + 1e-5 * direction) - backwards(total, x - 1e-5 * direction)) / 2e-5
    np.testing.assert_allclose(jax.hessian(total)(x) @ direction, expected, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(jax.grad(lambda x: jax.grad(total)(x) @ direction)(x), expected, rtol=1e-6, atol=1e-9)
