"""Slopes, batches, costs that hold an equilibrium, and refusals."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from equilibria.choosers import JOINING, Classes, Resting, Warming, resting_rates, warming_gains, worth
from numpy.testing import assert_allclose

import qjax
from qjax import Status


def joining(service_rate, reward, quorum=1):
    return qjax.equilibrium(worth(reward), Resting(2, service_rate, quorum), JOINING).parameters["join_prob"]


def priced(q, s):
    return q.reward - s.mean_sojourn


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_slopes_in_a_parameter_and_in_a_value_that_the_gain_closes_over(transform):
    """The chance is (μ − 1/R) / 2."""
    assert_allclose(transform(jax.grad(joining, (0, 1)))(1.5, 4.0), [0.5, 1 / 32], rtol=1e-10)


def test_second_derivatives():
    assert_allclose(jax.grad(jax.grad(joining, 1), 1)(1.5, 4.0), -1 / 64, rtol=1e-9)


def test_slopes_under_vmap_are_0_on_the_bounds():
    slopes = jax.vmap(jax.grad(joining), (0, None))(jnp.array([0.1, 1.5, 9.0]), 4.0)
    assert_allclose(slopes, [0, 0.5, 0], rtol=1e-10)


def test_a_measure_moves_with_the_equilibrium():
    def size(service_rate):
        found = qjax.equilibrium(worth(4), Resting(2, service_rate), JOINING)
        assert found.all.stable.values.tolist() == [True] and "only" in found.message
        return found.solution.mean_in_system  # Rμ − 1

    assert_allclose(jax.value_and_grad(size)(1.5), [5, 4], rtol=1e-10)


@pytest.mark.parametrize(("reward", "expected"), [(3.6, [0.3, 0]), (2.0, [0, 0.5 / (2 - 1 / 1.5) ** 2]), (1.0, [0, 0])])
def test_slopes_of_two_parameters(reward, expected):
    def chances(reward):
        found = qjax.equilibrium(warming_gains(reward), Warming(2, 1.5, 0.4), {"if_cold": (0, 1), "if_warm": (0, 1)})
        return list(found.parameters.values())

    assert_allclose(jax.jacfwd(chances)(reward), expected, rtol=1e-7, atol=1e-10)


def test_a_point_without_an_answer_spoils_no_other_slope():
    def total(service_rate):
        queue = Classes(np.array([0.4, 5.0]), service_rate)
        return jnp.nansum(qjax.equilibrium(lambda q, s: 1 - s.mean_in_system, queue, {"a": (0, 1)}).parameters["a"])

    assert_allclose(jax.value_and_grad(total)(1.0), [0.25, 1.25], rtol=1e-10)


def lost_revenue(reward):
    def cost(q, s):
        found = qjax.equilibrium(lambda q, s: reward - q.price - s.mean_sojourn, q, JOINING)
        return -q.price * found.solution.throughput

    return cost


def test_a_sellers_best_price():
    """At the greatest prices nobody joins."""
    best = qjax.minimize(lost_revenue(4), Resting(2, 1.5), {"price": (0, 5)}, starts=32)
    assert_allclose(best.parameters["price"], 4 - np.sqrt(4 / 1.5), rtol=1e-9)


@pytest.mark.slow
def test_costs_that_differ_only_in_their_gains_share_no_compiled_code():
    options = {"starts": 8, "grid": {"service_rate": [1.5]}, "engine": "compiled"}
    for reward in 4, 5:
        best = qjax.minimize(lost_revenue(reward), Resting(2, 1.5), {"price": (0, 4)}, **options)
        assert_allclose(best.price, [reward - np.sqrt(reward / 1.5)], rtol=1e-9)


@pytest.mark.slow
def test_nor_do_costs_that_follow_a_customer_to_different_ends():
    options = {"starts": 8, "grid": {"service_rate": [1.5]}, "engine": "compiled"}
    for time, expected in ("wait", 0.2 / 1.5 / 1.3), ("sojourn", 1 / 1.3):

        def cost(q, s, time=time):
            return (q.price - getattr(q, time)().mean) ** 2

        assert_allclose(qjax.minimize(cost, Resting(2, 1.5), {"price": (0, 4)}, **options).price, [expected], rtol=1e-7)


@pytest.mark.parametrize("engine", ["direct", "compiled"])
def test_a_grid(engine):
    grid = {"quorum": [1, 4], "reward": [0.5, 4, 6]}
    found = qjax.equilibrium(priced, Resting(2, 1.5), JOINING, constants={"reward": 1}, grid=grid, engine=engine)
    lower, upper = np.divide(resting_rates(1.5, 4, np.array([4, 6])), 2)
    assert_allclose(found.join_prob, [[0, 0.625, 2 / 3], [0, *upper]], rtol=1e-10)
    assert_allclose(found.throughput, 2 * found.join_prob, atol=1e-12)
    assert found.equilibria.values.tolist() == [[1, 1, 1], [1, 3, 3]] and not found.status.any()
    expected = [[0, np.nan, np.nan], *np.transpose([[0, 0], lower, upper])]
    assert_allclose(found.all_join_prob.sel(quorum=4), expected, rtol=1e-10)
    assert found.stable.sel(quorum=4, reward=6).values.tolist() == [True, False, True]


def test_points_with_a_bad_row_a_measure_of_ones_own_and_a_store(tmp_path):
    table = pd.DataFrame({"service_rate": [1.5, -1, 1]})
    options = {"points": table, "measures": {"takings": lambda q, s: 3 * s.throughput}, "store": tmp_path / "a.zarr"}
    for _ in range(2):
        found = qjax.equilibrium(worth(4), Resting(2, 1.5), JOINING, **options)
        assert found.status.values.tolist() == [Status.OK, Status.INVALID, Status.OK]
        assert found.equilibria.values.tolist() == [1, 0, 1]
        assert_allclose(found.takings, [3.75, np.nan, 2.25], rtol=1e-10)
    with pytest.raises(ValueError, match="objective"):
        qjax.equilibrium(worth(5), Resting(2, 1.5), JOINING, **options)


def test_arrays_broadcast_and_the_result_pickles():
    queue = Resting(2, np.array([[1.5], [1.8]]), 4, join_prob=np.zeros(3))
    found = pickle.loads(pickle.dumps(qjax.equilibrium(priced, queue, JOINING, constants={"reward": [6, 9]})))
    upper = resting_rates(np.array([[1.5], [1.8]]), 4, np.array([6, 9]))[1]
    assert_allclose(found.queue.solve().throughput, upper, rtol=1e-10)
    assert found.all.join_prob.shape == (2, 2, 3) and found.message == "4 OK"


def test_single_precision():
    with jax.enable_x64(False):
        found = qjax.equilibrium(worth(6), Resting(2, 1.5, 4), JOINING)
        assert found.parameters["join_prob"].dtype == np.float32
        assert_allclose(found.all.join_prob, [0, *np.divide(resting_rates(1.5, 4, 6), 2)], rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"gain": 3}, "must be a function"),
        ({"gain": lambda q, s: s.mean_in_system < 4}, "return the difference"),
        ({"gain": lambda q, s: None}, "must return one number"),
        ({"gain": lambda q, s: [1, 2]}, "one number for each of a; it returns 2"),
        ({"gain": lambda q, s: {"b": 1}}, "over names"),
        ({"queue": Classes}, "must be a model"),
        ({"over": {}}, "over must name"),
        ({"over": {"aa": (0, 1)}}, "aa"),
        ({"over": {"a": (0, 2)}}, "leave its range"),
        ({"over": {"a": (0.5, 0.5)}}, "are equal"),
        ({"over": {"a": range(2)}}, "low, high"),
        ({"over": dict.fromkeys(["a", "b", "c", "arrival_rate"], (0, 1))}, "the limit is 3"),
        ({"queue": Resting(2, 1), "over": {"quorum": (1, 4)}}, "cannot choose quorum"),
        ({"resolution": 10**6}, "from 2 to 100,000"),
        ({"grid": {"a": [0.5]}}, "both swept and chosen"),
        ({"grid": {"b": [0.5]}, "constants": {"stable": 1}}, "a result of equilibrium"),
        ({"measures": ["mean_in_system"]}, "only with a grid"),
        ({"resolutoin": 4}, "resolution"),
    ],
)
def test_bad_input_is_refused(changes, words):
    arguments = {"gain": lambda q, s: 1 - s.mean_in_system, "queue": Classes(), "over": {"a": (0, 1)}}
    with pytest.raises((ValueError, TypeError), match=words):
        qjax.equilibrium(**arguments | changes)


def test_the_list_cannot_be_read_under_jit():
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda reward: qjax.equilibrium(worth(reward), Resting(2, 1.5), JOINING).all)(4.0)
