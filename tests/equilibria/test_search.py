"""Equilibria against closed forms and brute force."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from equilibria.choosers import (
    JOINING,
    Classes,
    Observed,
    Resting,
    TwoRoutes,
    Vacations,
    Warming,
    least_resting_sojourn,
    resting_rates,
    warming_gains,
    worth,
)
from numpy.testing import assert_allclose

import qjax
from qjax import Status
from qjax.models import GeneralService, MultiServer

UNIT = 0, 1


def listed(found):
    """Each equilibrium as a row of its parameters and its mark."""
    return found.all.to_dataframe().to_numpy(float)


def of_a(function, **options):
    return qjax.equilibrium(lambda q, s: function(q.a), Classes(), {"a": UNIT}, **options)


@pytest.mark.parametrize(
    ("arrival_rate", "reward", "expected"),
    [(2, 4, 0.625), (2, 0.5, 0), (0.5, 4, 1), (1.5, 1000, 1.499 / 1.5), (1e4, 4, 1.25e-4), (2, 1 / 1.5, 0)],
)
def test_edelson_and_hildebrand(arrival_rate, reward, expected):
    found = qjax.equilibrium(worth(reward), Resting(arrival_rate, 1.5), JOINING)
    assert found.status == Status.OK
    assert_allclose(listed(found), [[expected, 1]], rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize(("reward", "expected"), [(3.9, 0), (4.1, 1)])
def test_naors_customers_join_if_their_own_wait_is_worth_it(reward, expected):
    found = qjax.equilibrium(lambda q, s: reward - (q.limit + 1) / q.service_rate, Observed(3, 1, limit=3), JOINING)
    weights = 3.0 ** np.arange(4 + expected)
    assert listed(found).tolist() == [[expected, 1]]
    assert_allclose(found.solution.mean_in_system, weights @ np.arange(len(weights)) / weights.sum())


@pytest.mark.parametrize("resolution", [None, 4])
@pytest.mark.parametrize(("arrival_rate", "excess"), [(2, 1), (2, 1e-4), (2, 1e-9), (500, 0.01), (2, 1e3)])
def test_the_n_policy_has_three_equilibria_however_close(arrival_rate, excess, resolution):
    reward = least_resting_sojourn(1.5, 4) + excess
    found = qjax.equilibrium(worth(reward), Resting(arrival_rate, 1.5, 4), JOINING, resolution=resolution)
    lower, upper = np.divide(resting_rates(1.5, 4, reward), arrival_rate)
    assert_allclose(listed(found), [[0, 1], [lower, 0], [upper, 1]], rtol=1e-9)
    assert_allclose(found.parameters["join_prob"], upper, rtol=1e-9)


def test_a_tangency_is_one_unstable_equilibrium_and_a_near_miss_is_none():
    touching = qjax.equilibrium(worth(4.0), Resting(2, 1, 3), JOINING)
    assert_allclose(listed(touching), [[0, 1], [0.25, 0]], rtol=1e-6)
    assert touching.parameters["join_prob"] == 0
    assert listed(qjax.equilibrium(worth(4 - 1e-9), Resting(2, 1, 3), JOINING)).tolist() == [[0, 1]]


def test_where_nobody_joins_the_solution_is_that_just_inside():
    solution = qjax.equilibrium(worth(1), Resting(2, 1.5, 4), JOINING).solution
    assert solution.status == Status.OK
    assert_allclose([solution.throughput, solution.mean_in_system], [0, 1.5], atol=1e-12)


@pytest.mark.parametrize(
    ("service", "square"), [(qjax.Gamma(0.5, 2), 0.375), (qjax.Deterministic(0.5), 0.25)], ids=["stages", "fixed"]
)
def test_vacations_with_clocks(service, square):
    """The sojourn is that of Pollaczek and Khinchine, and the mean rest of a vacation."""
    wait = 3 - 0.5 - 0.8
    found = qjax.equilibrium(worth(3), Vacations(4, service, qjax.Exponential(mean=0.8)), JOINING, resolution=8)
    assert_allclose(listed(found), [[2 * wait / (square + wait) / 4, 1]], rtol=1e-9)


def test_a_built_in_queue_and_a_percentile():
    mean = qjax.equilibrium(worth(3), GeneralService(1, qjax.Deterministic(1)), {"arrival_rate": (0, 50)})
    assert_allclose(mean.queue.arrival_rate, 0.8, rtol=1e-10)
    tail = qjax.equilibrium(lambda q, s: 5 - s.sojourn_p90, MultiServer(1, 2, 1), {"arrival_rate": (0, 3)})
    assert_allclose([tail.queue.arrival_rate, tail.solution.sojourn_p90], [2 - np.log(10) / 5, 5], rtol=1e-8)


def test_gains_that_ask_the_queue_itself_are_told_apart():
    for gain, expected in [(lambda q, s: 2 - q.sojourn().mean, 0.5), (lambda q, s: 2 - q.wait().mean, 0.5625)]:
        found = qjax.equilibrium(gain, Resting(2, 1.5), JOINING, resolution=4, engine="compiled")
        assert_allclose(found.parameters["join_prob"], expected, rtol=1e-9)


def test_a_system_against_brute_force():
    def gap(share):
        first, weights = 2 * share, (2 * (1 - share) / 0.7) ** np.arange(4)
        return (1 + weights @ np.arange(4) / weights.sum()) / 0.7 - 1 / (1.2 - first)

    def gain(q, s):
        return (s.mean_second + 1) / q.second_rate - (s.mean_first + 1) / q.first_rate

    found = qjax.equilibrium(gain, TwoRoutes(2, 1.2, 0.7), {"to_first": UNIT})
    assert_allclose(listed(found), [[scipy.optimize.brentq(gap, 0, 0.59, xtol=1e-14), 1]], rtol=1e-9)


@pytest.mark.slow
def test_a_system_of_two_unbounded_queues_that_cannot_tell_when_it_is_unstable():
    class Apart(TwoRoutes):
        def variables(self):
            return {"first": qjax.UNBOUNDED, "second": qjax.UNBOUNDED}

        def moves(self, s):
            yield qjax.Move(self.arrival_rate * self.to_first, first=s.first + 1)
            yield qjax.Move(self.arrival_rate * (1 - self.to_first), second=s.second + 1)
            yield qjax.Move(self.first_rate, when=s.first > 0, first=s.first - 1)
            yield qjax.Move(self.second_rate, when=s.second > 0, second=s.second - 1)

    found = qjax.equilibrium(lambda q, s: 1 - s.mean_first, Apart(1, 1, 1), {"arrival_rate": (0.1, 3)}, resolution=3)
    assert_allclose(listed(found), [[1, 1]], rtol=1e-9)


def burnetas_and_economou(λ, μ, θ, reward):
    """The sojourns are (1 + λ₀/θ)/μ + 1/θ if the server is cold, and (1 + λ₀/θ)/μ + 1/(μ − λ₁) if it is warm."""
    cold = np.clip(θ * (μ * (reward - 1 / θ) - 1), 0, λ)
    spare = reward - (1 + cold / θ) / μ
    return cold / λ, np.clip(μ - 1 / spare, 0, λ) / λ if spare > 0 else 0


@pytest.mark.parametrize(
    "case",
    [
        (2, 1.5, 0.4, 3.6),
        (2, 1.5, 0.4, 2),
        (2, 1.5, 0.4, 1),
        (2, 1.5, 0.4, 30),
        (0.5, 1.5, 3, 1.08),
        (60, 1, 0.2, 9),
        (0.9, 2.4, 0.07, 0.9),
    ],
)
@pytest.mark.parametrize("resolution", [None, 8])
def test_two_parameters_with_a_setup_time(case, resolution):
    over = {"if_cold": UNIT, "if_warm": UNIT}
    found = qjax.equilibrium(warming_gains(case[3]), Warming(*case[:3]), over, resolution=resolution)
    assert_allclose(listed(found), [[*burnetas_and_economou(*case), 1]], rtol=1e-10)


def test_gains_from_the_times_of_those_who_see_each_phase():
    def gains(q, s):
        return [4.1 - q.sojourn(given=lambda n, phase, seen=seen: phase == seen).mean for seen in q.phases]

    found = qjax.equilibrium(gains, Warming(1.3, 1.5, 0.4), {"if_cold": UNIT, "if_warm": UNIT}, resolution=4)
    assert_allclose(listed(found), [[*burnetas_and_economou(1.3, 1.5, 0.4, 4.1), 1]], rtol=1e-8)


def test_curved_gains_against_a_dense_scan():
    """Along b = 1/2 + 0.4 sin(k a), the first gain has the roots of one function."""
    waves, over = np.linspace(2, 9, 30), dict.fromkeys("ab", UNIT)

    def gains(q, s):
        return [q.b - 0.3 - 0.35 * q.a, 0.5 + 0.4 * jnp.sin(q.k * q.a) - q.b]

    found = qjax.equilibrium(gains, Classes(), over, constants={"k": 1}, grid={"k": waves})
    a = np.linspace(0, 1, 100_001)
    for k, own in zip(waves, found.all_a.values, strict=True):
        positive = 0.2 + 0.4 * np.sin(k * a) - 0.35 * a > 0
        expected = [*a[1:][np.diff(positive)], *[1] * int(positive[-1])]
        assert_allclose(own[~np.isnan(own)], expected, atol=1.1e-5)


def test_three_classes_join_in_the_order_of_their_rewards():
    def gains(q, s):
        return dict(zip("cab", jnp.array([2, 9, 5]) - (s.mean_in_system + 1) / q.service_rate, strict=True))

    found = qjax.equilibrium(gains, Classes(0.5), dict.fromkeys("abc", UNIT))
    assert_allclose(listed(found), [[1, 0.6, 0, 1]], rtol=1e-10)


def test_all_27_equilibria_of_three_crowds():
    found = qjax.equilibrium(lambda q, s: [q.a - 0.3, q.b - 0.5, q.c - 0.6], Classes(), dict.fromkeys("abc", UNIT))
    rows = itertools.product([0, 0.3, 1], [0, 0.5, 1], [0, 0.6, 1])
    assert_allclose(listed(found), [[*row, set(row) <= {0, 1}] for row in rows], rtol=1e-10)
    assert [float(x) for x in found.parameters.values()] == [1, 1, 1]


@pytest.mark.parametrize("size", [2, 3])
def test_linear_gains_against_every_choice_of_bounds(size):
    random, paths = np.random.default_rng(size), "abc"[:size]
    matrices, centres = random.normal(size=(40, size, size)), random.uniform(-0.2, 1.2, (40, size))
    points = {f"m{i}{j}": matrices[:, i, j] for i, j in np.ndindex(size, size)}
    points |= {f"z{j}": centres[:, j] for j in range(size)}

    def gains(q, s):
        offsets = [getattr(q, path) - getattr(q, f"z{j}") for j, path in enumerate(paths)]
        return [sum(getattr(q, f"m{i}{j}") * x for j, x in enumerate(offsets)) for i in range(size)]

    over, constants = dict.fromkeys(paths, UNIT), dict.fromkeys(points, 0)
    found = qjax.equilibrium(gains, Classes(), over, constants=constants, points=points)
    rows = found[[*(f"all_{path}" for path in paths), "stable"]].to_dataarray().values.transpose(1, 2, 0)
    for matrix, centre, own, count in zip(matrices, centres, rows, found.equilibria.values, strict=True):
        expected = []
        for x in map(np.array, itertools.product([0.0, 0.5, 1.0], repeat=size)):
            free, outwards = x == 0.5, 2 * x - 1
            inner = matrix[np.ix_(free, free)]
            x[free] -= np.linalg.solve(inner, (matrix @ (x - centre))[free])
            if ((x >= 0) & (x <= 1) & (outwards * (matrix @ (x - centre)) >= 0)).all():
                expected.append([*x, (np.linalg.eigvals(inner).real < 0).all()])
        assert_allclose(own[: int(count)], sorted(expected), atol=1e-9)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda a: (0.4 - a) ** 3, [[0.4, 1]]),
        (lambda a: a * (1 - a), [[0, 0], [1, 1]]),
        (lambda a: -a * (1 - a), [[0, 1], [1, 0]]),
        (lambda a: (a - 0.3) ** 2, [[0.3, 0], [1, 1]]),
        (lambda a: (a - 0.001) * (0.002 - a), [[0, 1], [0.001, 0], [0.002, 1]]),
        (lambda a: jnp.where(a > 0.5, 1.0, -1.0), [[0, 1], [1, 1]]),
        (lambda a: 1e-30 * jnp.cos(10 * a), [[k * np.pi / 20, k % 4 == 1] for k in (1, 3, 5)]),
    ],
    ids=["flat", "level bounds", "level bounds, reversed", "touch", "first cell", "repelling jump", "tiny units"],
)
def test_awkward_gains(function, expected):
    assert_allclose(listed(of_a(function, resolution=32)), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda a: jnp.where(a > 0.5, -1.0, 1.0), "jumps past 0 at a = 0.5"),
        (lambda a: jnp.sqrt(0.5 - a) - 0.5, "NaN at a = 0.50"),
        (lambda a: 0 * a, "no equilibrium is stable"),
    ],
)
def test_no_answer_says_why(function, words):
    found = of_a(function)
    assert found.status == Status.NOT_CONVERGED and words in found.message and words in repr(found)
    assert np.isnan([found.parameters["a"], found.solution.mean_in_system, found.error]).all()


def test_customers_who_would_saturate_the_queue_have_no_equilibrium():
    found = qjax.equilibrium(lambda q, s: 1.0, Resting(2, 1.5), JOINING)
    assert found.status == Status.NOT_CONVERGED and "still gain at join_prob = 0.7499" in found.message
    assert not len(listed(found))


def test_a_queue_that_is_unstable_whatever_they_choose():
    found = qjax.equilibrium(lambda q, s: 1.0, Classes(2), {"a": UNIT})
    assert found.status == Status.UNSTABLE and "grows without bound" in found.message


def test_neither_a_cycle_nor_a_line_of_equilibria_is_stable():
    over = dict.fromkeys("ab", UNIT)
    cycle = qjax.equilibrium(lambda q, s: [q.b - 0.4, 0.7 - q.a], Classes(), over)
    assert_allclose(listed(cycle), [[0.7, 0.4, 0]])
    line = qjax.equilibrium(lambda q, s: [1 - s.mean_in_system] * 2, Classes(0.4, c=0), over)
    assert_allclose(line.all.a + line.all.b, 1.25)
    assert cycle.status == line.status == Status.NOT_CONVERGED
