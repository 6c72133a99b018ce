import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import qjax
from qjax import Status
from qjax.models import BatchVacation, DeterministicBalking, ImpatientVacation, SlottedRetrial
from qjax.optimize.goal import with_constants

QUEUE = ImpatientVacation(
    arrival_rate=4, service_rate=5, vacation_service_rate=2, vacation_end_rate=2, impatience_rate=0.5
)
BATCHES = BatchVacation(1, 3, 0.5, 2, 0.6, 0.4)
FINITE = DeterministicBalking(1, 1, 0.8, 5)
MEAN = 4.526719558183595


@pytest.mark.parametrize(
    ("queue", "change", "message"),
    [
        (QUEUE, {"arrival_rate": -1}, "arrival_rate must be a finite number above 0, not -1"),
        (QUEUE, {"arrival_rate": np.float32(0)}, "above 0, not 0"),
        (QUEUE, {"arrival_rate": jnp.asarray(jnp.inf)}, "not inf"),
        (QUEUE, {"impatience_rate": float("nan")}, "at least 0, not nan"),
        (QUEUE, {"arrival_rate": "4"}, "not '4'"),
        (QUEUE, {"arrival_rate": True}, "not True"),
        (QUEUE, {"arrival_rate": 1j}, "not 1j"),
        (QUEUE, {"arrival_rate": None}, "not None"),
        (QUEUE, {"arival_rate": 1}, "did you mean 'arrival_rate'"),
        (QUEUE, {"arrival_rate": [1, 2], "service_rate": [1, 2, 3]}, r"arrival_rate \(2,\), service_rate \(3,\)"),
        (FINITE, {"join_prob": 0}, r"in \(0, 1\], not 0"),
        (FINITE, {"capacity": 0}, "whole number from 1 to 1,000,000, not 0"),
        (FINITE, {"capacity": 2.5}, "not 2.5"),
        (FINITE, {"capacity": [1, 2]}, "qjax.sweep can vary it"),
        (FINITE, {"balk_when": "bussy"}, "did you mean 'busy'"),
        (BATCHES, {"batch": [0.5, 0.4]}, "batch must be .* whose sum is 0.9"),
        (BATCHES, {"batch": [1.5, -0.5]}, "probabilities that add up to 1"),
        (BATCHES, {"batch": []}, "flat list"),
        (BATCHES, {"batch": 2}, r"Deterministic\(value\)"),
        (BATCHES, {"batch": qjax.Deterministic(2.5)}, "batch.value must be a whole number"),
        (BATCHES, {"batch.mean": 2}, r"because batch is \[1.0\]"),
        (BATCHES, {"batch": qjax.Geometric(2), "batch.mean": 0.5}, "batch.mean must be .* at least 1"),
    ],
)
def test_bad_input_names_its_cause(queue, change, message):
    with pytest.raises(ValueError, match=message):
        queue.replace(**change)


def test_bad_calls_name_their_cause():
    with pytest.raises(ValueError, match="needs a value for join_prob, capacity"):
        DeterministicBalking(1, 1)
    with pytest.raises(ValueError, match="did you mean 'quadrature'"):
        QUEUE.solve(method="quadratur")
    with pytest.raises(ValueError, match="tol must be"):
        QUEUE.solve(tol=0)
    with pytest.raises(ValueError, match="size must be"):
        QUEUE.pmf(-1)
    with pytest.raises(AttributeError, match="did you mean 'mean_in_system'"):
        _ = QUEUE.solve().mean_in_sytem


def test_a_model_is_an_immutable_pytree_of_floats():
    assert jax.tree.leaves(FINITE) == [1.0, 1.0, 0.8]
    assert all(type(leaf) is float for leaf in jax.tree.leaves(FINITE))
    assert jax.tree.leaves(BATCHES.replace(batch=qjax.Deterministic(3))) == [1.0, 3.0, 0.5, 2.0, 0.6, 0.4]
    with pytest.raises(AttributeError, match="replace"):
        QUEUE.arrival_rate = 1
    rates = np.array([1.0, 2.0])
    queue = QUEUE.replace(arrival_rate=rates)
    rates[0] = 3
    assert queue.arrival_rate.tolist() == [1, 2]


@pytest.mark.parametrize("law", [[0.5, 0.5], qjax.Geometric(2), qjax.Deterministic(3)])
def test_a_model_survives_pickling_and_printing(law):
    queue = BATCHES.replace(batch=law)
    assert pickle.loads(pickle.dumps(queue)) == queue == eval(repr(queue), vars(qjax) | vars(qjax.models))
    assert queue != BATCHES


def test_each_point_has_its_own_status():
    queue = QUEUE.replace(arrival_rate=[[4], [7.5], [-1]], impatience_rate=np.full(50, 0.5))
    solution = queue.solve()
    assert solution.status[:, 0].tolist() == [Status.OK, Status.UNSTABLE, Status.INVALID]
    np.testing.assert_allclose(solution.mean_in_system[0], MEAN, rtol=1e-13)
    np.testing.assert_allclose(solution.traffic_intensity[:, 0], [0.8, 1.5, np.nan])
    assert all(np.isnan(x[1:]).all() for name, x in solution.measures.items() if name != "traffic_intensity")
    pmf = queue.pmf(4)
    assert pmf.shape == (3, 50, 4)
    np.testing.assert_allclose(pmf[0, :, 0], solution.prob_empty[0])
    assert np.isnan(pmf[1:]).all()
    assert "50 UNSTABLE: the queue grows without bound" in str(solution)


def test_empty_arrays_give_empty_answers():
    assert QUEUE.replace(arrival_rate=[]).solve().mean_in_system.shape == (0,)
    assert QUEUE.pmf(0).shape == (0,)


def test_traced_values_out_of_range_are_invalid():
    def status(p):
        return SlottedRetrial(0.3, 0.7, 0.4, [p, 0.5]).solve().status

    assert jax.jit(jax.vmap(status))(np.array([0.5, 0.6])).tolist() == [Status.OK, Status.INVALID]


@pytest.mark.parametrize(
    "queue", [QUEUE, SlottedRetrial(0.3, 0.7, 0.4, [0.5, 0.5]), qjax.models.DeterministicBalking(1, 1, 0.8, 5)]
)
def test_plain_numbers_give_numpy_scalars_and_the_answers_that_arrays_give(queue):
    plain, first = queue.solve(), next(iter(queue.parameters))
    arrays = queue.replace(**{first: [getattr(queue, first)]}).solve()
    assert list(plain.measures) == list(arrays.measures)
    for got, traced, expected in zip(*map(jax.tree.leaves, (plain, jax.jit(queue.solve)(), arrays)), strict=True):
        assert isinstance(got, np.generic)
        assert got.dtype == traced.dtype == expected.dtype
        np.testing.assert_allclose([got, traced], expected[0], rtol=1e-13)


def test_a_solution_passes_through_jit_and_pickle():
    solution = pickle.loads(pickle.dumps(jax.jit(lambda queue, tol: queue.solve(tol=tol))(QUEUE, 1e-9)))
    assert solution.mean_in_system == pytest.approx(MEAN, rel=1e-13)
    assert solution.method == "balance"
    assert "mean_in_system       4.526719558" in str(solution)


@pytest.mark.parametrize("name", qjax.models.__all__)
def test_no_name_shadows_a_dataset_attribute(name):
    model = getattr(qjax.models, name)
    assert not {*model.parameters, *model.measures} & set(dir(xr.Dataset))


def test_single_precision_on_request():
    script = """
import sys, qjax
from qjax.models import *
assert "xarray" not in sys.modules
for queue, mean in [
    (ImpatientVacation(4, 5, 2, 2, 0.5), 4.526719558),
    (RetrialVacation(1, 2, 0.5, 2, 0.8, 0.2, 0.4, 0.8), 4.148951771),
    (BatchVacation(1, 3, 0.5, 2, 0.6, 0.4, [0.5, 0.3, 0.2]), 2.735897110),
    (DeterministicBalking(1, 1, 0.8, 5), 1.705349243),
    (SlottedRetrial(0.3, 0.7, 0.4, [0.2, 0.5, 0.3]), 1.844356754),
]:
    s = queue.solve()
    assert s.mean_in_system.dtype == "float32" and abs(s.mean_in_system / mean - 1) <= s.error <= 1e-4, s
assert ImpatientVacation(4.99999, 5, 2, 2, 0.5).solve().status == qjax.Status.NOT_CONVERGED
"""
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"JAX_ENABLE_X64": "0"}, check=True)


def test_queues_that_differ_have_different_hashes():
    queues = [qjax.models.MultiServer(rate, 1, servers) for rate in (1, 2.5) for servers in (3, 4)]
    queues += [qjax.models.GeneralService(1, qjax.Gamma(mean, 2)) for mean in (0.25, 0.5)]
    assert len(set(map(hash, queues))) == len(queues)


def test_equal_records_have_one_hash():
    queue, phased = (
        qjax.models.MultiServer(1, 2, 3),
        qjax.models.PhaseTypeQueue(qjax.TwoMoments(1, 0.3), qjax.Gamma(1, 2)),
    )
    pairs = [
        (queue, queue._unchecked({"arrival_rate": 1, "service_rate": np.float32(2)})),
        (queue, jax.tree.map(jnp.asarray, queue)),
        (queue, with_constants(queue, {"price": 3})),
        (queue.replace(arrival_rate=[1, 2]), queue.replace(arrival_rate=jnp.array([1.0, 2.0]))),
        (phased.arrivals, qjax.TwoMoments(1, 0.3)),
        (phased.service, qjax.Gamma(1, 2)),
    ]
    for one, other in pairs:
        assert one == other
        assert hash(one) == hash(other)
    assert jax.jit(lambda traced: len({traced, traced}))(queue) == 1


@pytest.mark.parametrize("points", [(3,), (2,), (1, 3)])
def test_a_batch_of_qbds_has_the_phases_of_each(points):
    def queue(rate):
        up, switches = np.multiply.outer(rate, np.diag([1, 0.5])), np.array([[-1, 1], [2, -2]])
        return qjax.models.QBD(3 * np.eye(2), switches - up - 3 * np.eye(2), up, switches - up)

    rates = np.linspace(1, 2, np.prod(points)).reshape(points)
    batch, last = queue(rates), queue(2.0)
    assert batch.phases == last.phases == range(2)
    for ask in (lambda q: q.joint(4), lambda q: q.wait().sf(0.5), lambda q: q.transient(1, (0, 1)).mean_in_system):
        np.testing.assert_allclose(ask(batch)[(-1,) * len(points)], ask(last))
