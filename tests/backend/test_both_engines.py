"""The two engines agree at seeded random points, and within each a point's answer does not depend on its neighbours."""

import jax
import numpy as np
import pytest
from oracles import zoo
from oracles.points import MODELS, random_point, stacked

import qjax
from qjax.models import QBD, GeneralService, MultiServer, MultiServerRetrial

POINTS = 48


def paper_model(name):
    rng, options = np.random.default_rng(11), {"capacity": 9} if name == "DeterministicBalking" else {}
    loads = rng.choice([0.01, 0.3, 0.7, 0.95, 1.3], POINTS)
    return stacked(
        name, [random_point(name, rng, decades=1, load=x, law=[0.2, 0.8], edges=0.2, **options) for x in loads]
    )


def scattered(queue):
    """Each real parameter within a factor of 5, and one point out of range."""
    rng = np.random.default_rng(12)
    values = {path: x * 5 ** rng.uniform(-1, 1, POINTS) for path, x in queue._reals().items()}
    next(iter(values.values()))[3] = -1
    return queue.replace(**values)


def blocks():
    rng = np.random.default_rng(13)
    down, local, up = rng.random((3, POINTS, 7, 7)) * np.array([1, 1, 0.9])[:, None, None, None]
    without = np.eye(7) * (local + up).sum(axis=-1, keepdims=True)
    return QBD(down, local - without - np.eye(7) * down.sum(axis=-1, keepdims=True), up, local - without)


def slow(name):
    return pytest.param(name, marks=pytest.mark.slow)


QUEUES = {name: lambda name=name: paper_model(name) for name in MODELS} | {
    "Erlang A": lambda: scattered(MultiServer(4, 1, 5, impatience_rate=0.3, target_wait=0.2)),
    "gamma": lambda: scattered(GeneralService(0.5, qjax.Gamma(1, 2), 12)),
    "QBD": blocks,
    "finite": lambda: scattered(zoo.Finite()),
    "repeating": lambda: scattered(zoo.Repairable()),
    "truncated": lambda: scattered(zoo.Retrial()),
    "dense": lambda: scattered(MultiServerRetrial(4, 1, 12, 1)),
    "jumps": lambda: scattered(zoo.Bulk(up=0.5)),
    "waves": lambda: scattered(zoo.Alternating()),
    "threshold": lambda: scattered(zoo.Threshold()),
}
QUICK = ["ImpatientVacation", "RetrialVacation", "finite"]


@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in QUEUES])
def test_statuses_errors_measures_and_types_agree(name):
    queue = QUEUES[name]()
    direct, compiled = (queue.solve(engine=engine) for engine in ("direct", "compiled"))
    assert direct.status.tolist() == compiled.status.tolist()
    ok = np.asarray(direct.status == qjax.Status.OK)
    assert ok.sum() > POINTS / 4
    np.testing.assert_allclose(direct.error[ok], compiled.error[ok], rtol=0.5)
    assert (abs(direct.mean_in_system / compiled.mean_in_system - 1) <= direct.error + compiled.error)[
        ok & (compiled.mean_in_system > 0)
    ].all()
    for ours, theirs in zip(*map(jax.tree.leaves, (direct, compiled)), strict=True):
        assert (type(ours), ours.dtype, ours.shape) == (type(theirs), theirs.dtype, theirs.shape)
    for measure, values in direct.measures.items():
        np.testing.assert_allclose(values, compiled.measures[measure], rtol=1e-10, atol=1e-300, err_msg=measure)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["BatchVacation", "RetrialVacation", "Erlang A", "finite", "truncated"])
def test_distributions_and_slopes_agree(name):
    queue = QUEUES[name]()
    np.testing.assert_allclose(*(queue.pmf(9, engine=engine) for engine in ("direct", "compiled")), rtol=1e-10)
    arguments = {"points": queue._reals(), "measures": "mean_in_system", "gradients": list(queue._reals())}
    direct, compiled = (qjax.sweep(queue, **arguments, engine=engine) for engine in ("direct", "compiled"))
    np.testing.assert_allclose(direct.d_mean_in_system, compiled.d_mean_in_system, rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize("name", QUEUES)
def test_a_direct_answer_is_the_same_to_the_last_bit_alone_or_among_others(name):
    queue = QUEUES[name]()
    together = queue.solve(engine="direct")
    for some in slice(0, 1), slice(5, 6), slice(10, 13):
        part = jax.tree.map(lambda x, some=some: x[some] if len(x) == POINTS else x, queue)
        for alone, whole in zip(*map(jax.tree.leaves, (part.solve(engine="direct"), together)), strict=True):
            np.testing.assert_array_equal(alone, whole[some])


def test_second_and_third_derivatives_need_no_compiled_model(compiles):
    def mean(rate):
        return zoo.Repairable(arrival_rate=rate, service_rate=1, failure_rate=0).solve(engine="direct").mean_in_system

    with compiles() as compiled:
        assert jax.hessian(mean)(0.5) == pytest.approx(2 / 0.5**3, rel=1e-12)
        assert jax.grad(jax.grad(jax.grad(mean)))(0.5) == pytest.approx(6 / 0.5**4, rel=1e-12)
    assert not compiled.of_models


@pytest.mark.slow
def test_a_deep_table_is_solved_a_stretch_at_a_time(monkeypatch):
    queue = zoo.Ring(up=[0.5, 40], patience=1)
    whole = queue.solve(engine="direct")
    monkeypatch.setattr("qjax.markov.qbd.odd_even.MOST_NUMBERS", 10 * len(queue.phases) ** 2)
    for name, values in queue.solve(engine="direct").measures.items():
        np.testing.assert_allclose(values, whole.measures[name], rtol=1e-12)
