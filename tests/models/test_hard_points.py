"""Points at which the printed formulas, or the obvious programs, break down."""

import jax
import numpy as np
import pytest
from oracles import exact

import qjax
from qjax.models import BatchVacation, DeterministicBalking, ImpatientVacation, RetrialVacation, SlottedRetrial


@pytest.mark.parametrize(("load", "capacity"), [(1e-3, 70), (0.05, 130), (0.9, 40), (3.0, 90), (60.0, 8), (300.0, 2)])
def test_every_probability_of_the_finite_queue_keeps_its_digits(load, capacity):
    expected = np.array(exact.deterministic_balking_pmf(load, 1.0, 1.0, capacity), float)
    queue = DeterministicBalking(load, 1, 1, capacity)
    np.testing.assert_allclose(queue.pmf(capacity + 1), expected, rtol=1e-11, atol=1e-300)
    assert queue.solve().prob_full == pytest.approx(expected[-1], rel=1e-11, abs=1e-300)


def test_the_finite_queue_under_a_load_that_underflows_its_empty_service():
    solution = DeterministicBalking(1e4, 1, 1, 50).solve()
    assert solution.mean_in_system == pytest.approx(50 - 1e-4, rel=1e-14)
    assert solution.var_in_system == pytest.approx(1e-4 * (1 - 1e-4), rel=1e-12)


@pytest.mark.slow
def test_a_large_capacity_gives_pollaczek_and_khinchine():
    assert DeterministicBalking(0.99, 1, 1, 50_000).solve().mean_in_system == pytest.approx(
        0.99 + 0.99**2 / 0.02, 1e-12
    )


@pytest.mark.slow
def test_a_distribution_whose_first_terms_underflow():
    queue = SlottedRetrial(0.3, 0.7, 0.0002, [0.2, 0.5, 0.3])
    pmf, solution, n = np.asarray(queue.pmf(3000)), jax.device_get(queue.solve()), np.arange(3000)
    assert pmf[0] == 0
    assert pmf.sum() == pytest.approx(1, rel=1e-10)
    assert pmf @ n == pytest.approx(solution.mean_in_system, rel=1e-10)
    assert pmf @ (n - solution.mean_in_system) ** 2 == pytest.approx(solution.var_in_system, rel=1e-9)


def test_a_product_past_its_cap_is_declined():
    assert SlottedRetrial(0.3, 0.7, 1e-9, [1.0]).solve().status == qjax.Status.NOT_CONVERGED


@pytest.mark.parametrize(
    "queue",
    [
        BatchVacation(1, 3, 1e-10, 1e-9, 0.6, 0.4, [0.5, 0.3, 0.2]),
        BatchVacation(4, 3, 1e-8, 1e-9, 0.1, 9, [0.5, 0.3, 0.2]),
        RetrialVacation(1, 2, 0.5, 2, 0.8, 0.2, 1e-10, 0.8),
        RetrialVacation(1, 2e7, 0.5, 1e-7, 0.8, 1e-12, 0.4, 0.8),
    ],
)
def test_rates_many_orders_apart_cost_no_digits(queue):
    parameters = queue._reals() | ({"batch": [0.5, 0.3, 0.2]} if isinstance(queue, BatchVacation) else {})
    expected = float(exact.mean(type(queue).__name__, parameters))
    assert queue.solve().mean_in_system == pytest.approx(expected, rel=1e-12)


def test_a_load_of_exactly_one_is_unstable():
    assert RetrialVacation(1, 4, 0.5, 1 / 3, 0.8, 0.2, 0.4, 0.8).solve().status == qjax.Status.UNSTABLE
    assert RetrialVacation(3, 4, 0.5, 9, 0.8, 0.2, 0.4, 0.8).solve().status == qjax.Status.UNSTABLE
    assert ImpatientVacation(5, 5, 2, 2, 0.5).solve().status == qjax.Status.UNSTABLE
    assert BatchVacation(3, 3, 0, 2, 0.6, 0.4).solve().status == qjax.Status.UNSTABLE
    assert SlottedRetrial(0.5, 1, 0.4, [1.0]).solve().status == qjax.Status.UNSTABLE
