"""Laws of a time as users meet them: shapes, statuses, JAX's transforms, declarations and pictures."""

import pickle
from typing import ClassVar, Literal

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from following_cases import Desks, Lottery, Sleepy, near

import qjax
from qjax import Status
from qjax.models import BatchVacation, DeterministicBalking, GeneralService, ImpatientVacation, MultiServer

QUEUES = [
    MultiServer(1.5, 1, 2, impatience_rate=0.3),
    MultiServer(1.5, 1, 2, 6),
    GeneralService(0.6, qjax.Gamma(1, 0.5)),
    GeneralService(0.6, qjax.PhaseType([0.4, 0.6], [[-2, 1], [0, -1]]), 4),
    GeneralService(0.6, qjax.Deterministic(1)),
    DeterministicBalking(1, 1, 0.8, 5),
    ImpatientVacation(3, 5, 2, 2, 0.5),
    Sleepy(2, 5, 1, 0.2),
]


def each(queues):
    return pytest.mark.parametrize("queue", queues, ids=lambda queue: type(queue).__name__)


def percentile_of(queue):
    return lambda rate: queue.replace(arrival_rate=rate).wait().quantile(0.95)


@each(QUEUES)
def test_points_come_first_and_do_not_affect_each_other(queue):
    rates, shares = queue.arrival_rate * np.array([[0.01], [1.0], [np.nan]]), np.array([[0.2, 0.9, 0.999]])
    sojourn = jax.tree.map(lambda x: x, queue._unchecked({"arrival_rate": rates}).sojourn(engine="direct"))
    found = sojourn.quantile(shares)
    assert found.shape == (3, 1, 1, 3)
    assert sojourn.status.ravel().tolist() == [Status.OK, Status.OK, Status.INVALID]
    assert np.isnan(found[2]).all()
    np.testing.assert_allclose(found[1, 0], queue.sojourn(engine="direct").quantile(shares), rtol=1e-13)


@each(QUEUES)
def test_a_percentile_has_the_slope_of_its_differences(queue):
    percentile, rate = percentile_of(queue), queue.arrival_rate
    low, high = percentile(rate + np.array([-1e-4, 1e-4]))
    assert jax.grad(percentile)(rate) == near((high - low) / 2e-4, rel=1e-6)


@pytest.mark.slow
@each([QUEUES[i] for i in (2, 7)])
def test_under_jit_and_vmap(queue):
    rates, both = queue.arrival_rate * np.array([0.8, 1.0]), jax.value_and_grad(percentile_of(queue))
    np.testing.assert_allclose(np.transpose(jax.jit(jax.vmap(both))(rates)), list(map(both, rates)), rtol=1e-8)


@pytest.mark.parametrize("queue", [MultiServer(1, 3, 1), Desks(1, 3, 1)], ids=["own method", "tagged"])
def test_slopes_of_every_kind_in_one_server(queue):
    """The sojourn is exponential, at the rate μ − λ."""
    sojourn, log = queue.sojourn(), np.log(10)
    curve = jax.grad(jax.grad(lambda rate: queue.replace(service_rate=rate).sojourn().quantile(0.9)))(3.0)
    assert curve == near(2 * log / 8, rel=1e-7)
    assert jax.grad(sojourn.cdf)(0.5) == near(2 / np.e, rel=1e-8)
    assert jax.grad(sojourn.quantile)(0.9) == near(5, rel=1e-7)
    assert jax.grad(lambda q: q.sojourn().var)(queue).arrival_rate == near(2 / 8, rel=1e-9)
    assert jax.grad(lambda q: q.wait().quantile(np.array([0.5, 0.9]))[0])(queue).arrival_rate == 0


@pytest.mark.parametrize("queue", [MultiServer(1, 2, 1), Lottery(1, 2, 1)], ids=["own method", "tagged"])
def test_the_ends_of_a_law(queue):
    wait = pickle.loads(pickle.dumps(queue.wait()))
    np.testing.assert_allclose(wait.sf([-1, 0, 1e12, np.inf, np.nan]), [1, 0.5, 0, 0, np.nan], atol=1e-11)
    np.testing.assert_array_equal(wait.quantile([0, 0.49, 1, np.nan]), [0, 0, np.inf, np.nan])
    assert wait.sf([]).shape == (0,)
    assert "mean    0.5\n" in repr(wait)
    unstable = queue.replace(arrival_rate=2).wait()
    assert unstable.status == Status.UNSTABLE
    assert np.isnan([unstable.mean, unstable.sf(-1), unstable.quantile(0)]).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda q: q.wait(of="all"), "choose from: served, joined"),
        (lambda q: q.wait().quantile(95), "0.99 for the 99th percentile, not 95"),
        (lambda q: q.wait().sf("soon"), "t must be a number"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(ValueError, match=words):
        call(MultiServer(1, 2, 1))


class Bare(qjax.Chain):
    arrival_rate: qjax.Rate

    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival_rate
        if n > 0:
            yield n - 1, phase, 2.0, "served"
            yield n - 1, phase, 0.1, "lost"


def one_server(self, n, phase):
    return min(n, 1)


FITTING = {"in_service": one_server, "leavers": {"served": "in_service", "lost": "anyone"}}


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({}, "declare in_service and leavers"),
        ({"in_service": one_server}, r'(?s)declare leavers.*leavers = \{"served": "in_service"\}'),
        (FITTING | {"leavers": {"served": "in_service"}}, r'n = 1, the rule at .* 0.1, "lost".* add "lost" to leavers'),
        (FITTING | {"leavers": {"lost": "anyone"}}, 'must have the move named "served"'),
        (FITTING | {"leavers": {"served": "in service"}}, "did you mean 'in_service'"),
        (FITTING | {"leavers": {"served": "in_service", "lost": "first"}}, "1 of the 1 present, which leaves 0"),
        (FITTING | {"in_service": lambda self, n, phase: 1}, "n = 0, in_service gives 1, but must"),
        (FITTING | {"in_service": lambda self, n, phase: self.arrival_rate * n}, "depends on a real parameter"),
        (FITTING | {"order": "lifo"}, 'order must be "fifo" or "random"'),
    ],
)
def test_a_declaration_that_is_missing_or_does_not_fit(members, words):
    with pytest.raises(ValueError, match=words):
        type("Declared", (Bare,), members)(1).wait()


def test_a_declared_chain_has_the_measures_of_customers():
    ours, theirs = Desks(3, 1, 2, 0.5).solve(), MultiServer(3, 1, 2, impatience_rate=0.5).solve()
    for name in "mean_in_queue", "throughput", "mean_wait", "mean_sojourn":
        assert ours.measures[name] == near(theirs.measures[name], rel=1e-12)
        assert name not in Bare(1).measures


def test_users_keep_their_own_names():
    class Old(Bare):
        order: int = 2
        sojourn: qjax.Rate = 0.5

        @qjax.expectation
        def wait(self, n, phase):
            return n * self.order * self.sojourn

        @qjax.expectation
        def in_service(self, n, phase):
            return n > 0

        @qjax.expectation
        def wait_p95(self, n, phase):
            return 7

    class Newer(Old):
        leavers: ClassVar = FITTING["leavers"]

        @qjax.expectation
        def throughput(self, n, phase):
            return 9

    for chain in Old(1), Newer(1):
        results = qjax.sweep(chain, {"arrival_rate": [1.05]}, measures=["wait", "in_service", "wait_p95"])
        assert [results[name].item() for name in ("wait", "in_service", "wait_p95")] == near([1, 0.5, 7])
    assert Newer(1).solve().throughput == near(9)


def test_the_order_may_be_an_option():
    class Either(Desks):
        order: Literal["fifo", "random"] = "fifo"

    results = qjax.sweep(Either(0.6, 1, 1), {"order": ["fifo", "random"]}, measures=["wait_p95"])
    assert results.wait_p95.values.tolist() == near([np.log(12) / 0.4, 6.79180659474883], rel=1e-9)


def test_an_interrupted_customer_waits_only_once():
    queue = BatchVacation(0.8, 3, 0.5, 2, 0.6, 0.4, [0.5, 0.5])
    assert queue.wait("joined").mean == near(0.6385158205222481, rel=1e-10)
    assert queue.wait("joined").mean < queue.solve().mean_wait


def test_the_tail_is_drawn_through_its_percentiles():
    plt.switch_backend("Agg")
    queue = MultiServer(1, 2, 1)
    ax = qjax.plot.tail({"wait": queue.wait(), "sojourn": queue.sojourn()}, [40, 99])
    curve, marks = ax.lines[:2]
    np.testing.assert_allclose(curve.get_ydata(), np.exp(-curve.get_xdata()) / 2, atol=1e-9)
    np.testing.assert_allclose(marks.get_xydata(), [[0, 0.6], [np.log(50), 0.01]], atol=1e-8)
    assert ax.get_yscale() == "log"
    for given, words in (queue, "what queue.wait"), (queue.replace(arrival_rate=3).wait(), "UNSTABLE"):
        with pytest.raises(ValueError, match=words):
            qjax.plot.tail(given)
    plt.close("all")
