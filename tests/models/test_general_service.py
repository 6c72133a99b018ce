"""GeneralService against published figures, the balance equations in 500 digits, and a dense generator."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import classic
from unoptimised import jit_unoptimised

import qjax
from qjax import Status
from qjax.models import GeneralService

CYCLIC = ([0.5, 0.3, 0.2], [[-3, 1, 0.5], [0.25, -2, 1.75], [1, 0, -4]])
STIFF = ([0.999, 0.001], [[-1e4, 0], [0, -1e-3]])
LAWS = [{"Deterministic": [0.7]}, {"Exponential": [1.3]}, {"Gamma": [0.9, 2.5]}, {"PhaseType": CYCLIC}]


def build(arrival_rate, service, capacity=None):
    ((name, values),) = service.items()
    return GeneralService(arrival_rate, getattr(qjax, name)(*values), capacity)


def rates_for(loads, law):
    return np.array(loads) / float(classic.general_service(1, law, 1)[1]["traffic_intensity"])


def assert_matches(solution, i, measures, rel):
    assert set(solution.measures) == set(measures)
    for name, expected in measures.items():
        assert float(solution.measures[name][i]) == pytest.approx(float(expected), rel=rel, abs=1e-300), (name, i)
    assert abs(float(solution.mean_in_system[i]) / measures["mean_in_system"] - 1) <= float(solution.error[i])


def test_the_distribution_of_md1_does_not_go_negative():
    pmf = GeneralService(0.9, qjax.Deterministic(1)).pmf(200)
    assert pmf[26] == pytest.approx(9.840789291e-4, abs=5e-14)
    assert (pmf > 0).all()


@pytest.mark.parametrize("law", LAWS, ids=lambda law: next(iter(law)))
def test_with_a_capacity_at_any_load(law):
    rates = rates_for([1e-9, 1, 40, *10 ** np.random.default_rng(1).uniform(-1, 0.5, 5)], law)
    solution = build(rates, law, 12).solve()
    for i, rate in enumerate(rates):
        assert_matches(solution, i, classic.general_service(rate, law, 12)[1], rel=1e-12)


@pytest.mark.parametrize("law", LAWS, ids=lambda law: next(iter(law)))
def test_with_no_capacity(law):
    rates = rates_for([0.05, 0.5, 0.99, 1 - 1e-4, 1 - 1e-9, 1.01], law)
    solution = build(rates, law).solve(tol=1e-3)
    for i, rate in enumerate(rates[:2]):
        assert_matches(solution, i, classic.general_service(rate, law, levels=80)[1], rel=1e-12)
    for rate, mean, error in zip(rates[:5], solution.mean_in_system, solution.error, strict=False):
        assert abs(float(mean) / classic.pollaczek_khinchine(rate, law) - 1) <= float(error)
    assert solution.error[3] <= 1e-10
    assert solution.status[5] == Status.UNSTABLE


def test_no_overload_overflows():
    solution = GeneralService(np.full(8, 1e200), qjax.Gamma(1, 2), 12).solve()
    found = [solution.mean_in_system[0], solution.throughput[0], solution.block_rate[0]]
    assert found == pytest.approx([12, 1, 1e200], rel=1e-14)


def test_a_phase_type_law_matches_its_whole_generator():
    expected = classic.phase_type_pmf(1.4, *CYCLIC, 9)
    np.testing.assert_allclose(build(1.4, LAWS[3], 9).pmf(11), [*expected, 0], rtol=1e-11)


def test_a_gamma_law_of_whole_shape_is_erlang():
    expected = classic.phase_type_pmf(0.8, [1, 0, 0], 3 * (np.eye(3, k=1) - np.eye(3)), 9)
    np.testing.assert_allclose(GeneralService(0.8, qjax.Gamma(1, 3), 9).pmf(10), expected, rtol=1e-11)


@pytest.mark.slow
def test_a_sweep_inside_a_law_has_gradients():
    grid = {"service.mean": [0.5, 2.0], "service.shape": [0.1, 30.0], "capacity": [5, 16]}
    swept = qjax.sweep(GeneralService(0.8, qjax.Gamma(1, 1)), grid, measures=["prob_full"], gradients=list(grid)[:2])

    def full(mean, shape, capacity):
        return classic.general_service(0.8, {"Gamma": [mean, shape]}, capacity)[1]["prob_full"]

    for index in np.ndindex(2, 2, 2):
        point = {path.rpartition(".")[2]: values[i] for (path, values), i in zip(grid.items(), index, strict=True)}
        assert float(swept.prob_full[index]) == pytest.approx(float(full(**point)), rel=1e-12)
        for name in ("mean", "shape"):
            found = swept.d_prob_full.sel(wrt=f"service.{name}")[index]
            assert float(found) == pytest.approx(float(classic.slope(full, point, name)), rel=1e-10)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: GeneralService(1, 0.5), r"service must be the law of a time: Deterministic\(value\), .* not 0.5"),
        (lambda: GeneralService(1, qjax.Geometric(2)), "the law of a time"),
        (lambda: qjax.models.SlottedRetrial(0.1, 1, 1, qjax.Exponential(2)), "a law on 1, 2"),
        (lambda: GeneralService(1, qjax.Exponential(1), 20_000), "from 1 to 16,384, not 20000"),
        (lambda: qjax.Gamma(1, 0), "shape must be a finite number above 0, not 0"),
        (lambda: qjax.PhaseType([0.5, 0.4], -np.eye(2)), "whose sum is 0.9"),
        (lambda: qjax.PhaseType([1], -np.eye(2)), "initial has 1 phases, but generator has 2"),
        (lambda: qjax.PhaseType([1, 0], [[-1, 2], [0, -1]]), "no row that adds up to more than 0"),
        (lambda: qjax.PhaseType([1, 0], [[-1, -1], [0, -1]]), "no negative rate"),
        (lambda: qjax.PhaseType([1], [-1]), "a square matrix"),
        (lambda: qjax.PhaseType([1, 0], [[-1, 0], [0, 0]]), "never ends from phase 1"),
        (lambda: build(1, LAWS[3]).replace(**{"service.initial": [1]}), "initial has 1 phases"),
        (lambda: GeneralService([1, 2], qjax.Exponential([1, 2, 3])), r"service.mean \(3,\)"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
def test_a_traced_generator_that_is_wrong_is_invalid():
    def status(generator):
        return GeneralService(0.1, qjax.PhaseType([1, 0], generator)).solve().status

    generators = np.array([[[-1, 1], [0, -1]], [[-1, 1], [1, -1]], [[-1, 2], [0, -1]]], float)
    assert jax.vmap(status)(generators).tolist() == [Status.OK, Status.INVALID, Status.INVALID]


@pytest.mark.parametrize("law", LAWS, ids=lambda law: next(iter(law)))
def test_it_survives_pickling_and_printing(law):
    queue = build(0.5, law, 4)
    assert pickle.loads(pickle.dumps(queue)) == queue == eval(repr(queue), vars(qjax) | vars(qjax.models))


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [1, 2, 150])
def test_gamma_laws_of_extreme_shape(capacity):
    loads, shapes = (x.ravel() for x in np.meshgrid([0.05, 0.9, 1, 1.1, 6], [1e-4, 0.01, 0.5, 1e3, 1e9]))
    solution = GeneralService(loads, qjax.Gamma(1, shapes), capacity).solve()
    for i, (load, shape) in enumerate(zip(loads, shapes, strict=True)):
        assert_matches(solution, i, classic.general_service(load, {"Gamma": [1, shape]}, capacity)[1], rel=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("law", [*LAWS[:2], {"Gamma": [1, 0.2]}, {"PhaseType": STIFF}], ids=str)
def test_distributions_keep_their_digits(law):
    rates = rates_for([0.05, 0.95], law)
    for capacity in (None, 100):
        for rate, found in zip(rates, build(rates, law, capacity).pmf(101), strict=True):
            expected = classic.general_service(rate, law, capacity, levels=101)[0]
            np.testing.assert_allclose(found, np.array(expected, float), rtol=1e-11)


@pytest.mark.slow
def test_the_error_covers_the_true_error_at_a_large_capacity():
    rates, capacity = np.array([0.99, 1 - 1e-4, 1 + 1e-9, 1.001, 1e6]), 4000
    for law in (qjax.Exponential(1), qjax.Gamma(1, 1), qjax.PhaseType([0.3, 0.7], [[-3, 2], [5, -6]])):
        solution = GeneralService(rates, law, capacity).solve()
        for ρ, found, error in zip(map(classic.mp.mpf, rates), solution.mean_in_system, solution.error, strict=True):
            mean = ρ / (1 - ρ) - (capacity + 1) / (ρ ** -(capacity + 1) - 1)
            assert abs(float(found) / mean - 1) <= float(error) <= 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [None, 6])
def test_gradients_in_a_phase_type_law_are_untouched_by_bad_neighbours(capacity):
    queue = build([0.5, -1, np.inf], LAWS[3], capacity)
    gradient = jax.grad(lambda queue: jnp.nansum(queue.solve().mean_in_system))(queue).service

    def mean(start, stay):
        law = {"PhaseType": ([start, *CYCLIC[0][1:]], [CYCLIC[1][0], [0.25, stay, 1.75], CYCLIC[1][2]])}
        if capacity is None:
            return classic.pollaczek_khinchine(0.5, law)
        return classic.general_service(0.5, law, capacity)[1]["mean_in_system"]

    expected = [float(classic.slope(mean, {"start": 0.5, "stay": -2}, name)) for name in ("start", "stay")]
    assert [gradient.initial[0], gradient.generator[1, 1]] == pytest.approx(expected, rel=1e-11)


@pytest.mark.slow
def test_the_hessian_under_jit_and_vmap():
    def mean(x):
        return GeneralService(x[0], qjax.Gamma(1, x[1]), 6).solve().mean_in_system

    def exact(rate, shape):
        return classic.general_service(rate, {"Gamma": [1, shape]}, 6)[1]["mean_in_system"]

    point, hessian = {"rate": 0.75, "shape": 1.5}, jit_unoptimised(jax.vmap(jax.hessian(mean)))
    expected = [[classic.slope(lambda b=b, **p: classic.slope(exact, p, b), point, a) for a in point] for b in point]
    found = hessian(np.array([[0.75, 1.5], [0.75, -1]]))
    np.testing.assert_allclose(found[0], np.array(expected, float), rtol=1e-10)
    assert np.isfinite(found[1]).all()


@pytest.mark.parametrize("law", LAWS[2:], ids=lambda law: next(iter(law)))
def test_it_lowers_for_a_gpu(law):
    with jax.default_device("gpu"):
        traced = jax.jit(lambda queue: queue.solve()).trace(build(0.5, law, 6))
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
