"""Chains with phases that are seen only at low levels, whose tails are solved without them."""

import jax
import numpy as np
import pytest
from oracles import brute

import qjax
from qjax.analysis.steady import occupancy


class Waking(qjax.Chain):
    """The server sleeps, then dozes, until so many are waiting. Customers renege throughout."""

    arrival_rate: qjax.PositiveRate
    impatience_rate: qjax.PositiveRate
    threshold: int
    phases = ("asleep", "dozing", "starting", "busy")

    def transitions(self, n, phase):
        idle = phase in ("asleep", "dozing")
        yield n + 1, "starting" if idle and n + 1 >= self.threshold else phase, self.arrival_rate
        if phase == "asleep":
            yield n, "dozing", 0.3
        if phase == "starting":
            yield n, "busy", 0.7
        if n > 0:
            after = "asleep" if n == 1 else phase
            yield n - 1, after, n * self.impatience_rate + 5 * (phase == "busy")


def by_brute_force(*point):
    queue = Waking(*point)
    law, _ = brute.stationary(lambda *state: ((*move, None) for move in queue.transitions(*state)), (0, "asleep"))
    return brute.expect(law, lambda n, _: n)


@pytest.mark.parametrize("threshold", [1, 2, 7])
def test_means_and_slopes(threshold, monkeypatch):
    narrowed, weights = [], occupancy.narrowing_weights
    monkeypatch.setattr(occupancy, "narrowing_weights", lambda *x: narrowed.append(x[-1]) or weights(*x))
    rates = np.array([1e-6, 0.5, 4, 9, 30])

    def means(rates):
        return Waking(rates, 0.1, threshold).solve(engine="direct").mean_in_system

    def expected(rates):
        return np.array([by_brute_force(rate, 0.1, threshold) for rate in rates])

    np.testing.assert_allclose(means(rates), expected(rates), rtol=1e-10)
    assert {len(x) for x in narrowed} == {2}
    differences = (expected(rates * (1 + 1e-4)) - expected(rates * (1 - 1e-4))) / (2e-4 * rates)
    np.testing.assert_allclose(jax.grad(lambda x: means(x).sum())(rates), differences, rtol=1e-6)


def test_the_foreseen_depth_needs_no_second_try(monkeypatch):
    tries, solved = [], occupancy._solved
    monkeypatch.setattr(occupancy, "_solved", lambda *x: tries.append(x[1]) or solved(*x))
    assert Waking(4, 0.02, 3).solve(engine="direct").mean_in_system == pytest.approx(by_brute_force(4, 0.02, 3), 1e-10)
    assert len(tries) == 1
    assert tries[0] > 3 + occupancy.LEAST_DEPTH
