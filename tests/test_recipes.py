"""The recipes of docs/find-your-queue.md, against formulas from the textbooks."""

import math

import numpy as np
import pytest
from examples import ROOT, blocks
from scipy.optimize import brentq

import qjax

RECIPES = {}
for block in blocks((ROOT / "docs/find-your-queue.md").read_text(encoding="utf-8")):
    if block.language == "python":
        exec(block.text, RECIPES)

SERVICE, MEAN, SQUARE = qjax.Gamma(mean=0.8, shape=1.6), 0.8, 0.8**2 * (1 + 1 / 1.6)


def exactly(value):
    return pytest.approx(value, rel=1e-9)


def pollaczek_khinchine(rate, mean=MEAN, square=SQUARE):
    return rate * mean + rate**2 * square / (2 * (1 - rate * mean))


def test_an_n_policy_adds_half_of_one_less_than_its_threshold():
    assert RECIPES["NPolicy"](0.7, SERVICE, 5).solve().mean_in_system == exactly(pollaczek_khinchine(0.7) + 2)


def test_breakdowns_stretch_a_service_into_a_completion_time():
    stretch, repair_square = 1 + 0.1 * 2, 13 / 3
    expected = pollaczek_khinchine(0.5, MEAN * stretch, SQUARE * stretch**2 + 0.1 * MEAN * repair_square)
    assert RECIPES["Breakdowns"](0.5, 0.1, SERVICE, qjax.Uniform(1, 3)).solve().mean_in_system == exactly(expected)


def test_the_orbit_is_the_line_and_a_term_for_the_retrials():
    load = 0.7 * MEAN
    expected = pollaczek_khinchine(0.7) - load + 0.7 * load / (0.4 * (1 - load))
    assert RECIPES["Retrials"](0.7, 0.4, SERVICE).solve().mean_in_system == exactly(expected)


def test_bulk_service_has_the_line_of_neuts_rule():
    λ, a, b = 2.0, 2, 4
    r = brentq(lambda r: r ** (b + 1) - (λ + 1) * r + λ, 0, 0.99, xtol=1e-15)
    n = np.arange(400)
    idle, busy = np.where(n < a, (1 - r ** (n + 1)) / (1 - r), 0), (1 - r**b) / (1 - r) * r ** (n + 1)
    found = RECIPES["BulkService"](λ, qjax.Exponential(1), a, b).joint(30)
    np.testing.assert_allclose(found, np.stack([idle, busy], axis=1)[:30] / (idle + busy).sum(), rtol=1e-9)


def test_fixed_gaps_give_a_geometric_tail_and_keep_the_servers_as_busy():
    σ = brentq(lambda σ: math.exp(-3 * 0.5 * (1 - σ)) - σ, 0, 0.99, xtol=1e-15)
    p = np.asarray(RECIPES["GIMc"](qjax.Deterministic(1), 0.5, 3).pmf(80))
    assert p[6] / p[5] == exactly(σ)
    assert p @ np.minimum(np.arange(80), 3) == exactly(2)


def test_the_repairer_is_idle_as_takacs_found():
    odds = np.cumprod([1, *((1 + 0.2 * k * MEAN / 1.6) ** 1.6 - 1 for k in range(1, 6))])
    total = sum(math.comb(5, k) * x for k, x in enumerate(odds))
    idle = RECIPES["MachineRepair"](0.2, SERVICE, 6).solve().prob_empty
    assert idle == exactly(1 / (1 + 6 * 0.2 * MEAN * total))


def test_priorities_have_the_waits_of_cobham():
    solution, residual = RECIPES["Priorities"](0.2, 0.3, SERVICE).solve(), 0.5 * SQUARE / 2
    assert solution.mean_high == exactly(0.2 * residual / (1 - 0.2 * MEAN))
    assert solution.mean_low == exactly(0.3 * residual / ((1 - 0.2 * MEAN) * (1 - 0.5 * MEAN)))
