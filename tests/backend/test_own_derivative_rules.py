"""A user's `custom_jvp` or `custom_vjp` gives the slopes, wherever it stands, and an edit to it is noticed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qjax
from qjax.models import MultiServer

ENGINES = ["direct", pytest.param("compiled", marks=pytest.mark.slow)]


def forward(steepness):
    capped = jax.custom_jvp(lambda x: jnp.minimum(x, 1.0))
    capped.defjvp(lambda x, dx: (capped(*x), steepness[0] * dx[0]))
    return capped


def backward(steepness):
    capped = jax.custom_vjp(lambda x: jnp.minimum(x, 1.0))
    capped.defvjp(lambda x: (capped(x), None), lambda _, dy: (steepness[0] * dy,))
    return capped


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("make", [forward, backward])
def test_in_a_measure(make, engine):
    def slope():
        own = {"own": lambda q, s: capped(q.arrival_rate)}
        found = qjax.sweep(
            MultiServer(1, 2, 1), {"arrival_rate": [1.5]}, measures=own, gradients="arrival_rate", engine=engine
        )
        return found.own.item(), found.d_own.item()

    capped = make(steepness := [1.0])
    assert slope() == (1, 1)
    steepness[0] = 3.0
    assert slope() == (1, 3)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("make", [forward, backward])
def test_in_a_rate(make, engine):
    capped = make(steepness := [1.0])

    class Line(qjax.Chain):
        demand: qjax.Rate

        def transitions(self, n, phase):
            yield (0, phase, 1.0) if n else (1, phase, capped(self.demand))

    class Flag(qjax.System):
        demand: qjax.Rate

        def variables(self):
            return {"in_system": range(2)}

        def moves(self, s):
            yield qjax.Move(capped(self.demand), in_system=1)
            yield qjax.Move(1.0, in_system=0)

    def slopes():
        return [jax.grad(lambda x, cls=cls: cls(x).solve(engine=engine).mean_in_system)(1.5) for cls in (Line, Flag)]

    np.testing.assert_allclose(slopes(), 1 / 4)
    steepness[0] = 3.0
    np.testing.assert_allclose(slopes(), 3 / 4)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_rule_for_reverse_mode_serves_a_search(engine):
    square = jax.custom_vjp(lambda x: x * x)
    square.defvjp(lambda x: (square(x), x), lambda x, dy: (2 * x * dy,))

    def cost(q, s):
        return 4 * s.mean_in_system + square(q.service_rate) / 6

    best = qjax.minimize(cost, MultiServer(1, 5, 1), {"service_rate": (1, 9)}, starts=16, engine=engine)
    assert best.queue.service_rate == pytest.approx(3, rel=1e-9)
