"""Every model and method at seeded random points, against answers found another way."""

import jax
import numpy as np
import pytest
from oracles import brute, exact
from oracles.points import CUT_OFF, METHODS, MODELS, build, random_point, stacked

import qjax

VARIANTS = [
    *((model, {}) for model in MODELS),
    ("BatchVacation", {"law": {"Geometric": 1.4}}),
    ("BatchVacation", {"law": {"Deterministic": 3}}),
    ("SlottedRetrial", {"law": {"Geometric": 1.3}}),
    ("SlottedRetrial", {"law": {"Deterministic": 11}}),
    ("DeterministicBalking", {"balk_when": "busy"}),
    ("RetrialVacation", {"give_up_when": "busy"}),
]


@pytest.mark.slow
@pytest.mark.parametrize(("model", "options"), VARIANTS, ids=str)
def test_every_measure_and_the_distribution_match_brute_force(model, options):
    rng = np.random.default_rng(1)
    for _ in range(6):
        point = random_point(model, rng, decades=0.3, load=rng.uniform(0.1, 0.7), edges=0.2, **options)
        queue, (pmf, measures) = build(model, point), brute.solve(model, point)
        solution = queue.solve()
        assert set(solution.measures) == {*measures, "traffic_intensity"}
        for name, expected in measures.items():
            assert float(getattr(solution, name)) == pytest.approx(expected, rel=1e-9, abs=1e-11), (name, point)
        np.testing.assert_allclose(queue.pmf(40), pmf[:40], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(("model", "method"), METHODS)
def test_the_error_covers_the_true_error(model, method):
    rng = np.random.default_rng(2)
    loads = [1e-9, 1e-4, 0.3, 0.6, 0.9, 0.99, 1 - 1e-3, 1 - 1e-4, 1 - 1e-6, 1 - 1e-9] * 2
    fixed = {"law": [0.2, 0.3, 0.5]} | ({"capacity": 60} if model == "DeterministicBalking" else {})
    points = [random_point(model, rng, decades=1.5, load=load, **fixed) for load in loads]
    cut_off = (model, method) in CUT_OFF  # at 2²⁰ levels, which reach a load of about 1 − 1e-4

    def solve(queue):
        solution = queue.solve(method, tol=1e-3)
        return solution.status, solution.mean_in_system, solution.error

    # So deep a cut needs compiled code, and `jit` spares it the other measures and a tile's idle lanes.
    statuses, means, errors = (jax.jit(solve) if cut_off else solve)(stacked(model, points))
    assert np.mean(statuses == qjax.Status.OK) >= (0.6 if method == "fixed_point" or cut_off else 1)
    for point, load, mean, error in zip(points, loads, means, errors, strict=True):
        if not np.isnan(mean):
            assert abs(float(mean) / exact.mean(model, point) - 1) <= float(error), point
        if load <= (1 - 1e-3 if cut_off else 1 - 1e-4) and method != "fixed_point":
            assert error <= 1e-10, point


@pytest.mark.parametrize("model", sorted(set(MODELS) - {"DeterministicBalking"}))
def test_a_load_too_near_one_is_declined(model):
    queue = build(model, random_point(model, np.random.default_rng(3), load=1 - 1e-12))
    assert queue.solve().status == qjax.Status.NOT_CONVERGED
    assert np.isnan(queue.solve().mean_in_system)
    assert queue.solve(tol=0.1).status == qjax.Status.OK


@pytest.mark.parametrize("model", ["BatchVacation", "RetrialVacation", "ImpatientVacation"])
@pytest.mark.parametrize("unit", [1e-140, 1e140])
def test_the_time_unit_does_not_matter(model, unit):
    queue = build(model, random_point(model, np.random.default_rng(4)))
    scaled = queue.replace(**{name: x * unit for name, x in queue._reals().items() if name.endswith("_rate")})
    assert scaled.solve().mean_in_system == pytest.approx(float(queue.solve().mean_in_system), rel=1e-12)
    assert scaled.solve().mean_sojourn * unit == pytest.approx(float(queue.solve().mean_sojourn), rel=1e-12)
