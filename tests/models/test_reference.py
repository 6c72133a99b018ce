"""Values from subtraction-free elimination on each chain, at ordinary and hard points."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from oracles.points import build

import qjax

CASES = json.loads(Path(__file__).with_name("reference_cases.json").read_text(encoding="utf-8"))
KEEP_THEIR_DIGITS = {"prob_full", "block_rate", "prob_empty"}
each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['model']}: {case['about']}")


def assert_matches(solution, case):
    assert qjax.Status(int(solution.status)).name == case.get("status", "OK")
    if "measures" not in case:
        assert np.isnan(solution.mean_in_system)
        assert solution.traffic_intensity >= 1
        return
    assert set(solution.measures) == set(case["measures"])
    for name, expected in case["measures"].items():
        floor = 1e-290 if name in KEEP_THEIR_DIGITS else 1e-13
        assert float(getattr(solution, name)) == pytest.approx(expected, rel=1e-9, abs=floor), name


@each_case
def test_measures_distribution_and_gradient(case):
    queue, given = build(case["model"], case["parameters"]), case["parameters"]
    assert_matches(queue.solve(), case)
    if "measures" not in case:
        return
    np.testing.assert_allclose(queue.pmf(12), case["pmf"], rtol=1e-9, atol=1e-12)
    gradient = jax.grad(lambda queue: queue.solve().mean_in_system)(queue)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    for name, expected in case.get("d_mean_in_system", {}).items():
        unit = 1 if name.endswith("_prob") else max(given[name], given.get("service_rate", 0))
        floor = 1e-8 * case["measures"]["mean_in_system"] / unit
        assert float(getattr(gradient, name)) == pytest.approx(expected, rel=1e-6, abs=floor), name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method"),
    [("RetrialVacation", "fixed_point"), ("RetrialVacation", "closed_form"), ("ImpatientVacation", "quadrature")],
)
def test_a_second_method_answers_most_cases_and_is_never_wrong(model, method):
    cases, answered = [case for case in CASES if case["model"] == model], 0
    for case in cases:
        queue = build(model, case["parameters"])
        if method == "closed_form" and queue.give_up_when == "busy":
            with pytest.raises(ValueError, match="no closed form"):
                queue.solve(method)
        elif (solution := queue.solve(method)).status != qjax.Status.NOT_CONVERGED:
            assert_matches(solution, case)
            answered += 1
    assert answered >= 0.75 * len(cases)
