"""Each special method against the general solver on the model's own rules, and the models that are only rules."""

import jax
import mpmath
import numpy as np
import pytest
from oracles import rules
from oracles.points import random_point, stacked

import qjax
from qjax.models import QBD, ImpatientVacation, MultiServerRetrial


class ImpatientByRules(ImpatientVacation):
    measures = {name: text for name, text in ImpatientVacation.measures.items() if name != "mean_sojourn_served"}  # noqa: RUF012
    _by_balance = qjax.Chain._by_balance


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("ImpatientVacation", {}),
        pytest.param("BatchVacation", {"law": [0.4, 0.6]}, marks=pytest.mark.slow),
        ("SlottedRetrial", {"law": {"Geometric": 2.5}}),
        pytest.param("RetrialVacation", {"give_up_when": "busy"}, marks=pytest.mark.slow),
        pytest.param("BatchVacation", {"law": {"Geometric": 2.5}}, marks=pytest.mark.slow),
        pytest.param("BatchVacation", {"law": {"Deterministic": 6}}, marks=pytest.mark.slow),
        pytest.param("SlottedRetrial", {"law": {"Deterministic": 7}}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_special_method_agrees_with_the_rules(model, options):
    rng = np.random.default_rng(5)
    queue = stacked(model, [random_point(model, rng, edges=0.15, **options) for _ in range(30)])
    general = (ImpatientByRules(**vars(queue)) if model == "ImpatientVacation" else queue).solve("balance")
    assert (general.status == qjax.Status.OK).all()
    for name, value in general.measures.items():
        np.testing.assert_allclose(queue.solve().measures[name], value, rtol=1e-10, atol=1e-14, err_msg=name)


def test_one_retrial_server_has_its_closed_form():
    λ, μ, θ = np.array([0.2, 1, 1.9, 2]), 2, np.array([5, 0.5, 0.01, 1])
    solution, ρ = MultiServerRetrial(λ, μ, 1, θ).solve(), λ[:3] / μ
    np.testing.assert_allclose(solution.mean_in_orbit[:3], ρ * (ρ + λ[:3] / θ[:3]) / (1 - ρ), rtol=1e-11)
    np.testing.assert_allclose(solution.prob_wait[:3], ρ, rtol=1e-11)
    assert solution.status[3] == qjax.Status.UNSTABLE


@pytest.mark.slow
@pytest.mark.parametrize("servers", [3, 12])
def test_several_retrial_servers_match_brute_force(servers):
    queue = MultiServerRetrial(0.7 * servers, 1, servers, 0.8)
    expected, _ = rules.measures(queue, 130)
    for name, value in expected.items():
        assert queue.solve().measures[name] == pytest.approx(value, rel=1e-10)
    assert queue.solve().throughput == pytest.approx(0.7 * servers, rel=1e-12)


def blocks(rng, size, decades=0.5, load=0.5):
    """down, local, up and local0, with the drift upwards at most `load` times that downwards in every phase."""
    down, local, up, local0 = rng.random((4, size, size)) * 10 ** rng.uniform(-decades, decades, (4, size, 1))
    up *= load * down.sum(axis=1, keepdims=True) / up.sum(axis=1, keepdims=True)
    return down, local - np.diag((down + local + up).sum(axis=1)), up, local0 - np.diag((local0 + up).sum(axis=1))


def test_blocks_match_brute_force_and_give_their_matrices():
    down, local, up, _ = parts = blocks(np.random.default_rng(0), 6)
    queue = QBD(*parts)
    solution, (expected, pmf) = queue.solve(), rules.measures(queue, 70)
    for name, value in expected.items():
        assert solution.measures[name] == pytest.approx(value, rel=1e-11)
    np.testing.assert_allclose(queue.pmf(9), pmf[:9], rtol=1e-11)
    np.testing.assert_allclose(up + solution.R @ local + solution.R @ solution.R @ down, 0, atol=1e-13)
    np.testing.assert_allclose(down + local @ solution.G + up @ solution.G @ solution.G, 0, atol=1e-13)
    assert set(solution.measures) == set(QBD.measures)


def test_a_stack_of_stiff_blocks_is_right_and_bad_ones_are_marked():
    rng = np.random.default_rng(1)
    stack = np.array([blocks(rng, 3, decades=4, load=load) for load in (0.5, 0.99, 0.9, 1.5, 0.5)])
    stack[4, 0, 0, 0] *= 2
    solution = QBD(*stack.swapaxes(0, 1)).solve()
    assert solution.status.tolist() == [0, 0, 0, qjax.Status.UNSTABLE, qjax.Status.INVALID]
    for parts, mean, error in zip(stack[:3], solution.mean_in_system, solution.error, strict=False):
        assert abs(float(mean) / precise_mean(*parts) - 1) <= error


def precise_mean(*parts):
    """By logarithmic reduction in 60 digits, with the diagonals rebuilt."""
    with mpmath.workdps(60):
        down, local, up, local0 = map(mpmath.matrix, parts)
        ones, eye = mpmath.ones(down.rows, 1), mpmath.eye(down.rows)
        local, local0 = local - mpmath.diag((down + local + up) * ones), local0 - mpmath.diag((local0 + up) * ones)
        falls, rises = -(local**-1) * down, -(local**-1) * up
        passage, path = falls, rises
        for _ in range(50):
            mix = (eye - falls * rises - rises * falls) ** -1
            falls, rises = mix * falls**2, mix * rises**2
            passage, path = passage + path * falls, path * rises
        spread = (eye + up * (local + up * passage) ** -1) ** -1
        bottom = local0 + up * passage
        bottom[:, 0] = spread * ones
        return float(((bottom**-1)[0, :] * (spread - eye) * spread * ones)[0])


@pytest.mark.slow
def test_the_gradient_in_the_blocks():
    rng = np.random.default_rng(2)
    here, there = np.array(blocks(rng, 3)), np.array(blocks(rng, 3))
    gradient = jax.grad(lambda queue: queue.solve().mean_in_system)(QBD(*here))
    step = 1e-6 * (there - here)
    difference = (precise_mean(*(here + step)) - precise_mean(*(here - step))) / 2
    assert np.vdot(jax.tree.leaves(gradient), step) == pytest.approx(difference, rel=1e-7)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ((2, -3, 1, -2), r"row \[0\] of local0 \+ up does not add up to 0"),
        ((0.5, 0.2, 0.3, 0.7), "discrete time"),
        ((-2, 1, 1, -1), r"down\[0, 0\] is a negative rate"),
        ((2, -3, np.eye(2), -1), "one size"),
        (([1, 2], -3, 1, -1), "square matrix"),
    ],
)
def test_bad_blocks(parts, message):
    with pytest.raises(ValueError, match=message):
        QBD(*parts)
