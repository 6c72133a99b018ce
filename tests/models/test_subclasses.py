"""A subclass that changes a built-in model's rules is solved from them."""

import jax
import numpy as np
import pytest

import qjax
from qjax import models

QUEUES = [
    models.ImpatientVacation(2, 5, 2, 2, 0.5),
    models.BatchVacation(0.5, 3, 0.5, 2, 0.6, 0.4, [0.5, 0.3, 0.2]),
    models.BatchVacation(0.5, 3, 0.5, 2, 0.6, 0.4, qjax.Geometric(1.5)),
    models.RetrialVacation(0.5, 3, 1, 2, 0.3, 0.5, 1, 2),
    models.MultiServerRetrial(1, 2, 2, 1),
    models.SlottedRetrial(0.1, 0.8, 0.4, [0.5, 0.5]),
    models.QBD(down=[[2, 0], [0, 3]], local=[[-4, 1], [1, -5]], up=[[1, 0], [0, 1]], local0=[[-2, 1], [1, -2]]),
    models.PhaseTypeQueue(qjax.Gamma(2, 2), qjax.Gamma(1, 2)),
    models.PhaseTypeQueue(qjax.Exponential(1), qjax.TwoMoments(1, 2), capacity=4),
]
UNKNOWN = {"ImpatientVacation": {"mean_sojourn_served"}}
UNKNOWN |= {name: {"balk_rate", "prob_served"} for name in ("BatchVacation", "SlottedRetrial")}


def with_rules(queue, change):
    class Changed(type(queue)):
        def transitions(self, n, phase):
            for level, target, rate, *name in super().transitions(n, phase):
                yield level, target, change(n, level) * rate, *name

    return Changed(**vars(queue))


@pytest.mark.parametrize("queue", QUEUES, ids=lambda queue: type(queue).__name__)
def test_the_same_rules_again_give_every_measure_that_rules_can(queue):
    same = with_rules(queue, lambda *_: 1)
    found, expected = same.solve().measures, queue.solve().measures
    assert list(found) == list(expected)
    assert {name for name, x in found.items() if np.isnan(x)} == UNKNOWN.get(type(queue).__name__, set())
    for name in found.keys() - UNKNOWN.get(type(queue).__name__, set()) - {"traffic_intensity"}:
        assert found[name] == pytest.approx(float(expected[name]), rel=1e-9), name
    np.testing.assert_allclose(same.pmf(5), queue.pmf(5), rtol=1e-9)
    assert same.sojourn().sf(2) == pytest.approx(float(queue.sojourn().sf(2)), abs=1e-9)


@pytest.mark.parametrize("queue", [x for x in QUEUES if not x.discrete_time], ids=lambda queue: type(queue).__name__)
def test_with_every_rate_doubled_time_runs_twice_as_fast(queue):
    quick = with_rules(queue, lambda *_: 2)
    assert quick.solve().throughput == pytest.approx(2 * float(queue.solve().throughput), rel=1e-9)
    assert quick.wait().mean == pytest.approx(float(queue.wait().mean) / 2, rel=1e-9)
    assert quick.transient(1.0).mean_in_system == pytest.approx(float(queue.transient(2.0).mean_in_system), rel=1e-9)


@pytest.mark.parametrize("engine", ["direct", pytest.param("compiled", marks=pytest.mark.slow)])
def test_its_stability_and_slopes_are_its_own(engine):
    halved = with_rules(QUEUES[0], lambda n, level: 0.5 if level > n else 1)

    def mean(queue, rate):
        return queue.replace(arrival_rate=rate).solve(engine=engine).mean_in_system

    found, expected = (jax.value_and_grad(mean, 1)(*given) for given in [(halved, 8.0), (QUEUES[0], 4.0)])
    np.testing.assert_allclose(found, [expected[0], expected[1] / 2], rtol=1e-9)
    assert halved.replace(arrival_rate=11).solve(engine=engine).status == qjax.Status.UNSTABLE
    with pytest.raises(ValueError, match="unknown Changed method 'quadrature'"):
        halved.solve("quadrature")


def test_customers_who_leave_by_a_new_move_are_counted():
    class Flushed(models.MultiServerRetrial):
        def transitions(self, n, busy):
            yield from super().transitions(n, busy)
            yield 0, 0, 0.25

    found = Flushed(3, 2, 2, 1).solve()
    assert found.abandon_rate == pytest.approx(found.mean_in_system / 4)
    assert found.throughput + found.abandon_rate == pytest.approx(3)
    assert found.mean_sojourn == pytest.approx(found.mean_in_system / 3)


@pytest.mark.slow
@pytest.mark.parametrize("queue", QUEUES[6:8], ids=lambda queue: type(queue).__name__)
def test_a_simulation_follows_its_rules(queue):
    calm = with_rules(queue, lambda n, level: 0.5 if level > n else 1)
    found = qjax.simulate(calm).mean_in_system
    assert abs(found - calm.solve().mean_in_system) < 2 * found.half_width < 0.1


def test_a_model_that_has_no_rules_says_so():
    with pytest.warns(UserWarning, match="transitions is not used"):

        class Changed(models.MultiServer):
            def transitions(self, n, phase):
                yield n + 1, phase, 1.0
