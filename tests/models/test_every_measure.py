"""`OK` speaks for every measure and its slopes, however far apart the rates are."""

import numpy as np
import pytest
from oracles import precise
from oracles.extremes import build, extreme_point

import qjax

MEASURE_ERROR = 1e-8  # 100 times the default `tol`
SLOPE_ERROR = 1e-6
UNDERFLOW = 1e-100  # the oracles' own subtractions leave noise below this
# The slope of f in x may also be off by this share of f / x, which matters only where f hardly depends on x.
ELASTICITY_ERROR = 1e-11

METHODS = [  # the model, the method, how many points, and how many of them the method's stated limits may decline
    ("BatchVacation", "roots", 25, 0),
    ("DeterministicBalking", "embedded", 60, 0),
    ("GeneralService", "embedded", 60, 0),
    ("ImpatientVacation", "balance", 25, 0),
    ("ImpatientVacation", "quadrature", 15, 3),
    ("MultiServer", "recursion", 40, 0),
    ("MultiServerRetrial", "balance", 6, 0),
    ("RetrialVacation", "closed_form", 25, 0),
    ("RetrialVacation", "qbd", 25, 0),
    ("SlottedRetrial", "product", 25, 0),
]
# One service in 1e10 enters a loop of three phases, whose way out is the small sum of a row's large rates.
RARELY_ENDLESS = [[1 - 1e-10, 1e-10, 0, 0], [[-1, 0, 0, 0], [0, -1, 0.3, 0.7 - 1e-10], [0, 1, -1, 0], [0, 1, 0, -1]]]


def named(model, *values):
    return dict(zip(getattr(qjax.models, model).parameters, values, strict=False))


def solved(model, point, name, method=None):
    return qjax.sweep(build(model, point), {name: [point[name]]}, gradients=[name], method=method, engine="direct")


def assert_measures_are_right(model, point, found):
    expected = precise.measures(model, point)
    assert set(expected) == set(getattr(qjax.models, model).measures)
    for measure, value in expected.items():
        assert found[measure].item() == pytest.approx(float(value), rel=MEASURE_ERROR, abs=UNDERFLOW), (measure, point)
    assert abs(found.mean_in_system.item() / expected["mean_in_system"] - 1) <= found.error.item(), point


@pytest.mark.slow
@pytest.mark.parametrize(("model", "method", "count", "may_decline"), METHODS)
def test_every_measure_and_slope_at_extreme_points(model, method, count, may_decline):
    rng, declined = np.random.default_rng(0), []
    for _ in range(count):
        point = extreme_point(model, rng)
        name = str(rng.choice([name for name, x in point.items() if isinstance(x, float) and x > 0]))
        found = solved(model, point, name, method)
        if found.status.item() != qjax.Status.OK:
            declined.append(point)
            continue
        assert_measures_are_right(model, point, found)
        for measure, slope in precise.slopes(model, point, name).items():
            flat = ELASTICITY_ERROR * found[measure].item() / point[name] + UNDERFLOW
            expected = pytest.approx(float(slope), rel=SLOPE_ERROR, abs=flat)
            assert found[f"d_{measure}"].item() == expected, (measure, name, point)
    assert len(declined) <= may_decline, declined


@pytest.mark.parametrize(
    ("model", "values"),
    [
        ("GeneralService", (0.01, {"PhaseType": RARELY_ENDLESS}, None)),
        ("SlottedRetrial", (0.3, 0.0, 0.5, {"Geometric": 1e9})),
        ("SlottedRetrial", (1 - 1e-5, 1e-6, 0.5, [0.2, 0.5, 0.3])),
        ("SlottedRetrial", (1 - 1e-12, 3e-13, 0.3, {"Geometric": 3.0})),
        ("SlottedRetrial", (1 - 2**-53, 0.0, 1 - 1e-9, {"Deterministic": 4})),
    ],
    ids=str,
)
def test_measures_at_hard_points(model, values):
    point = named(model, *values)
    assert_measures_are_right(model, point, solved(model, point, next(iter(point))))


@pytest.mark.parametrize(
    ("model", "values", "name", "measures"),
    [
        ("DeterministicBalking", (5.69175e14, 0.0017222, 1e-12, 46, "busy"), "join_prob", "balk_rate prob_busy"),
        ("DeterministicBalking", (2.0, 1.0, 1e-12, 5, "busy"), "join_prob", "mean_in_system prob_empty balk_rate"),
        ("GeneralService", (1e7, {"Exponential": [1.0]}, 3), "arrival_rate", "prob_busy prob_full throughput"),
        ("GeneralService", (1e-13, {"Gamma": [1.0, 2.0]}, None), "arrival_rate", "mean_sojourn"),
        ("DeterministicBalking", (2.0, 1.0, 1e-13, 5, "always"), "join_prob", "mean_sojourn mean_wait"),
        ("DeterministicBalking", (2.0, 1e-7, 0.5, 3, "always"), "service_time", "throughput"),
        ("MultiServer", (1e-6, 1.0, 2, 4, 0.5, 0.1), "service_rate", "throughput"),
        ("MultiServer", (1e-13, 1.0, 1, 4, 0.5, 0.1), "arrival_rate", "mean_sojourn prob_served"),
        ("GeneralService", (1e-13, {"Exponential": [1.0]}, 1), "arrival_rate", "prob_served"),
        ("DeterministicBalking", (1e-13, 1.0, 0.5, 3, "busy"), "arrival_rate", "prob_served"),
        ("BatchVacation", (1.0, 1e-12, 2.0, 1.0, 0.5, 9.0, [1.0]), "service_rate", "prob_vacation balk_rate"),
        ("ImpatientVacation", (1.0, 1e12, 3.0, 1.0, 1.0), "service_rate", "prob_empty mean_in_system"),
        ("SlottedRetrial", (1e-13, 0.5, 0.5, [0.5, 0.5]), "arrival_prob", "mean_sojourn prob_served"),
        ("SlottedRetrial", (0.3, 0.0, 0.5, {"Geometric": 1e9}), "arrival_prob", "prob_busy var_in_system"),
    ],
    ids=str,
)
def test_slopes_of_measures_that_hardly_move(model, values, name, measures):
    point = named(model, *values)
    found, slopes = solved(model, point, name), precise.slopes(model, point, name)
    for measure in measures.split():
        expected = pytest.approx(float(slopes[measure]), rel=SLOPE_ERROR, abs=UNDERFLOW)
        assert found[f"d_{measure}"].item() == expected, measure


@pytest.mark.parametrize("method", ["balance", "quadrature"])
def test_the_variance_of_a_long_line_that_is_nearly_poisson(method):
    """With no service during a vacation, its factorial moments are λʲ j! / ((γ + ξ) ⋯ (γ + jξ))."""
    λ, μ, γ, ξ = map(precise.mp.mpf, (1e5, 1e17, 1e-9, 1.0))
    first = λ / (γ + ξ)
    second = first * 2 * λ / (γ + 2 * ξ)
    queue = qjax.models.ImpatientVacation(float(λ), float(μ), 0, float(γ), float(ξ))
    # Normal periods take a share γλ / (ξμ) = 1e-21 of the time, which moves the variance by less than rounding.
    expected = float(second + first - first**2)
    assert queue.solve(method, engine="compiled").var_in_system == pytest.approx(expected, rel=1e-11)
