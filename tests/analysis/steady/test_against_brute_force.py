"""Every kind of chain against the same rules solved state by state."""

import jax
import numpy as np
import pytest
from oracles import rules, zoo

import qjax


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


CASES = [
    (zoo.Repairable(), "qbd", 120),
    (zoo.Finite(up=3), "finite", 20),
    (zoo.Servers(up=10), "qbd", 150),
    (zoo.Infinite(up=7), "balance", 60),
    (zoo.Machines(up=5), "finite", 20),
    slow(zoo.Bulk(up=0.7), "qbd", 200),
    (zoo.Disasters(up=3), "qbd", 200),
    (zoo.Slots(), "qbd", 60),
    slow(zoo.Alternating(), "balance", 100),
    slow(zoo.Table(), "balance", 80),
    slow(zoo.Stock(), "finite", 50),
    slow(zoo.Pairs(), "qbd", 140),
    slow(zoo.Threshold(), "qbd", 90),
    slow(zoo.Modes(), "qbd", 120),
    slow(zoo.Ring(), "qbd", 50),
    slow(zoo.Ring(up=4, patience=1), "balance", 70),
    slow(zoo.Retrial(), "balance", 90),
]


@pytest.mark.parametrize(("chain", "method", "levels"), CASES, ids=str)
def test_every_measure_and_the_distribution(chain, method, levels):
    (expected, pmf), solution = rules.measures(chain, levels), chain.solve()
    assert (solution.status, solution.method) == (qjax.Status.OK, method)
    assert set(solution.measures) == {*expected, "traffic_intensity"}
    for name, value in expected.items():
        assert solution.measures[name] == pytest.approx(value, rel=1e-10, abs=1e-13), name
    np.testing.assert_allclose(chain.pmf(12), pmf[:12], rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize(
    ("chain", "levels"),
    [
        (zoo.Repairable(failure_rate=0), 120),
        (zoo.Finite(up=3), 20),
        slow(zoo.Infinite(up=7), 60),
        slow(zoo.Disasters(disaster=0), 80),
        slow(zoo.Bulk(up=0.7), 200),
        slow(zoo.Ring(), 50),
        slow(zoo.Ring(up=4, patience=1), 70),
    ],
    ids=str,
)
def test_gradients_match_differences_from_the_allowed_side(chain, levels):
    gradient = jax.grad(lambda chain: chain.solve().mean_in_system)(chain)
    for name, value in chain._reals().items():
        step = 1e-6
        a, b, c = (
            rules.measures(chain.replace(**{name: value + k * step}), levels)[0]["mean_in_system"] for k in range(3)
        )
        assert getattr(gradient, name) == pytest.approx((4 * (b - a) - (c - a)) / (2 * step), rel=1e-6), name


@pytest.mark.slow
@pytest.mark.parametrize("chain", [zoo.Repairable(), zoo.Bulk(up=0.7), zoo.Threshold()], ids=str)
def test_a_repeating_tail_may_be_cut_off_instead(chain):
    for name, value in chain.solve().measures.items():
        assert chain.solve("balance").measures[name] == pytest.approx(float(value), rel=1e-12), name
