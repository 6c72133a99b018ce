"""The time until a condition, against dense algebra and the classical formulas."""

import numpy as np
import pytest
from in_time_cases import Ruin, Shop, ShopChain, Tandem, near
from oracles import zoo
from oracles.whole_generator import WholeGenerator

import qjax
from qjax import Status
from qjax.models import GeneralService, MultiServer


def empty(n, phase):
    return n == 0


@pytest.mark.parametrize(
    ("chain", "start", "condition"),
    [
        (zoo.Repairable(), (0, "up"), lambda n, phase: n >= 4 and phase == "down"),
        (zoo.Repairable(arrival_rate=5), (0, "up"), lambda n, phase: n >= 50),
        (zoo.Repairable(arrival_rate=5), (0, "up"), lambda n, phase: phase == "down"),
        (zoo.Bulk(up=0.4), (9, 3), lambda n, serving: not serving),
        (zoo.Disasters(), (0, None), lambda n, phase: n == 7),
        (zoo.Slots(), (6, None), empty),
    ],
)
def test_against_dense_algebra(chain, start, condition):
    sf, mean, variance = WholeGenerator(chain, 130, [start]).until(condition, [1, 7, 30])
    found = chain.time_until(condition, start)
    np.testing.assert_allclose(found.sf([1, 7, 30]), sf, atol=1e-9)
    assert (found.mean, found.var, found.status) == near((mean, variance, Status.OK), rel=1e-9)
    if not chain.discrete_time:
        assert found.cdf(found.quantile(0.9)) == near(0.9)


def test_busy_periods():
    load = np.array([0.1, 0.5, 0.97])
    found = GeneralService(load, qjax.TwoMoments(1, 4)).time_until(empty, start=1)
    np.testing.assert_allclose(found.mean, 1 / (1 - load), rtol=1e-9)
    np.testing.assert_allclose(found.var, (4 + load) / (1 - load) ** 3, rtol=1e-8)


def test_from_a_steady_state_it_may_hold_at_once():
    queue = MultiServer(1, 2, 1)
    found = queue.time_until(empty, start=queue)
    assert (found.cdf(0), found.mean, found.quantile(0.3)) == near((0.5, 1, 0))
    at_once = queue.time_until(empty)
    assert (at_once.status, at_once.mean, at_once.var, at_once.sf(1), at_once.quantile(0.9)) == (0, 0, 0, 0, 0)


def test_a_rare_event():
    """From n the mean time to n + 1 is 2ⁿ⁺¹ − 1."""
    found = MultiServer(1, 2, 1).time_until(lambda n, phase: n >= 35)
    assert found.mean == near(2**36 - 37, rel=1e-9)
    assert found.sf(found.mean) == near(np.exp(-1), abs=1e-8)


def test_it_may_never_come():
    ruin = Ruin().time_until(empty, start=8)
    never = (2**8 - 1) / (2**10 - 1)
    assert (ruin.status, ruin.mean, ruin.quantile(0.8)) == (Status.OK, np.inf, np.inf)
    np.testing.assert_allclose(ruin.sf([-1, 0, 1e4, np.inf]), [1, 1, never, never])
    assert ruin.cdf(3) == near(Ruin().transient(3, start=8).prob_empty)
    assert ruin.cdf(ruin.quantile(0.5)) == near(0.5)
    assert Ruin().time_until(lambda n, phase: n > 99, start=8).sf(5) == near(1)


def test_an_overloaded_queue_may_never_empty():
    found = MultiServer(np.array([0.5, 3]), 1, 1).time_until(empty, start=2)
    np.testing.assert_allclose(found.mean, [4, np.inf])
    np.testing.assert_allclose(found.cdf(np.inf), [1, 1 / 9])


def test_a_rate_of_zero_stops_one_point_alone():
    found = zoo.Finite(up=np.array([0, 1, -1])).time_until(lambda n, phase: n == 1)
    np.testing.assert_allclose(found.mean, [np.inf, 1, np.nan])
    np.testing.assert_array_equal(found.status, [Status.OK, Status.OK, Status.INVALID])


def test_systems():
    system = Shop().time_until(lambda s: (s.line == 6) & (s.machine == "up"), start={"machine": "down"})
    sf, mean, _ = WholeGenerator(ShopChain(), 6, [(0, "down")]).until(lambda *state: state == (6, "up"), [5])
    assert (system.sf(5), system.mean) == near((sf[0], mean), rel=1e-9)
    first_out = Tandem().time_until(lambda s: s.second > 0)
    assert first_out.sf(1.0) == near(np.exp(-3 * np.exp(-1)), abs=1e-9)


@pytest.mark.parametrize("condition", [lambda n, phase: phase == "Vacation", lambda n, phase: n >= 10**7])
def test_a_condition_that_is_never_seen_has_answers_only_at_early_times(condition):
    law = qjax.models.ImpatientVacation(4, 5, 2, 2, 0.5).time_until(condition)
    np.testing.assert_array_equal(law.sf([1, 1e3, np.inf]).round(12), [1, 1, np.nan])
    assert law.status == qjax.Status.NOT_CONVERGED


def test_a_busy_period_that_may_not_end_with_batches_of_any_size():
    queue = qjax.models.BatchVacation(3, 3, 0, 2, 0.6, 0.4, batch=qjax.Geometric(1.5))
    law = queue.time_until(lambda n, phase: n == 0, start=1)
    assert law.sf(np.inf) == pytest.approx(1 / 4, abs=1e-9)  # 1 − z, where λ z E[z ** batch] + μ = (λ + μ) z
    assert law.mean == np.inf
