"""The time until a condition under a schedule, against dense exponentials and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from in_time_cases import Ruin, Shop, ShopChain, near
from scipy.linalg import expm

import qjax
from qjax import Rate, Status, Steps
from qjax.models import MultiServer, MultiServerRetrial, PhaseTypeQueue

RUSH = {"arrival_rate": Steps([1, 2.5], [5, 2]), "servers": Steps([2, 4], [1, 3])}
PERIODS = [(0, 1.5, 2), (1, 5, 2), (2, 5, 1), (2.5, 2, 1), (4, 2, 3)]  # from when, the arrival rate, the servers


def empty(n, phase):
    return n == 0


def crowded(n, phase):
    return n >= 8


class Coin(qjax.Chain):
    chance: Rate = 0.1
    discrete_time = True

    def transitions(self, n, phase):
        if n < 2:
            yield n + 1, phase, self.chance


def dense(levels, start, times):
    """The survival function, the mean and the variance of the time to leave some levels."""
    p, sf, mean, square = 1.0 * (levels == start), {}, 0, 0
    for (begins, up, servers), ends in zip(PERIODS, [*(x[0] for x in PERIODS[1:]), None], strict=True):
        down = np.minimum(levels, servers)
        q = np.diag(np.full(len(p) - 1, up), 1) + np.diag(down[1:], -1) - np.diag(up + down)
        sf |= {t: (p @ expm(q * (t - begins))).sum() for t in times if begins <= t < (ends or np.inf)}
        once = np.linalg.solve(-q, np.ones(len(p)))
        twice, after = np.linalg.solve(-q, once), p @ expm(q * (ends - begins)) if ends else 0 * p
        mean += (p - after) @ once
        square += 2 * ((begins * p - (ends or 0) * after) @ once + (p - after) @ twice)
        p = after
    return [sf[t] for t in times], mean, square - mean**2


@pytest.mark.parametrize(("condition", "levels"), [(crowded, np.arange(8)), (empty, np.arange(1, 150))])
def test_against_dense_exponentials(condition, levels):
    times, shares = [9, 0, 0.4, 1, 2.2, 2.1, 4, 3.9], [0.01, 0.1, 0.5, 0.99]
    sf, mean, variance = dense(levels, 2, times)
    found = MultiServer(1.5, 1, 2).time_until(condition, 2, schedule=RUSH)
    assert (found.status, found.mean, found.var) == near((Status.OK, mean, variance))
    assert found.error < 1e-10
    np.testing.assert_allclose(found.sf(times), sf, atol=1e-11)
    np.testing.assert_allclose(dense(levels, 2, found.quantile(shares).tolist())[0], 1 - np.array(shares), atol=1e-9)
    np.testing.assert_array_equal(found.sf([-1, np.inf, np.nan]), [1, 0, np.nan])
    np.testing.assert_array_equal(found.quantile([0, 1]), [0, np.inf])


@pytest.mark.parametrize("change", [1e-3, 3, pytest.param(1e7, marks=pytest.mark.slow)])
def test_a_schedule_that_changes_nothing(change):
    queue = MultiServer(np.array([1, 1.7, -1]), 1, 2)
    plain = queue.time_until(empty, "steady")
    found = queue.time_until(empty, "steady", schedule={"service_rate": Steps([change], [1])})
    np.testing.assert_array_equal(found.status, plain.status)
    for ask in (lambda x: x.mean, lambda x: x.var, lambda x: x.sf([0, 2, 50]), lambda x: x.quantile([0.05, 0.9])):
        np.testing.assert_allclose(ask(found), ask(plain), rtol=1e-8, atol=1e-11)


def test_a_long_quiet_time_costs_the_variance_nothing():
    found = MultiServer(1, 1, 1).time_until(lambda n, phase: n > 0, schedule={"arrival_rate": Steps([0, 1e6], [0, 2])})
    assert (found.mean, found.var, found.sf(5e5), found.quantile(0.5)) == near(
        (1e6 + 0.5, 0.25, 1, 1e6 + np.log(2) / 2)
    )


def test_the_few_who_are_left_may_last_long():
    schedule = {"arrival_rate": Steps([30], [1e-13])}
    found = MultiServer(1, 1, 1).time_until(lambda n, phase: n > 0, schedule=schedule)
    assert found.mean == near(1 + np.exp(-30) * 1e13)


@pytest.mark.parametrize("closing", [1, 2000])
def test_it_may_never_come_once_the_doors_close(closing):
    found = MultiServer(1, 1, 1).time_until(lambda n, phase: n > 0, schedule={"arrival_rate": Steps([closing], [0])})
    assert (found.status, found.mean, found.var, found.quantile(1)) == (Status.OK, np.inf, np.inf, np.inf)
    assert (found.sf(np.inf), found.quantile(0.5)) == near((np.exp(-closing), np.log(2)), abs=1e-12)


def test_it_may_hold_at_once():
    found = MultiServer(1, 1, 2).time_until(empty, schedule=RUSH)
    assert (found.status, found.mean, found.var, found.sf(1.5), found.sf(9), found.quantile(1)) == (0,) * 6


def test_where_the_chain_stops_anyway_it_is_a_transient():
    schedule, times = {"up": Steps([1, 3], [4, 0.5])}, np.linspace(0, 5, 201)
    found = Ruin().time_until(empty, 3, schedule=schedule)
    np.testing.assert_allclose(found.cdf(times), Ruin().transient(times, 3, schedule).prob_empty, atol=1e-10)


def test_a_system_is_as_its_chain():
    system = Shop().time_until(lambda s: s.line == 5, schedule=RUSH)
    chain = ShopChain().time_until(lambda n, phase: n == 5, schedule=RUSH)
    assert (system.mean, system.var, system.sf(3)) == near((chain.mean, chain.var, chain.sf(3)))


@pytest.mark.parametrize("change", [3, 12, 5000])
def test_in_discrete_time(change):
    p, sf = np.array([1.0, 0]), []
    for slot in range(600):
        sf.append(p.sum())
        chance = 0.1 if slot < change else 0.4
        p = p @ [[1 - chance, chance], [0, 1 - chance]]
    sf, shares = np.array(sf), [0.005, 0.2, 0.5, 0.99]
    found = Coin().time_until(lambda n, phase: n == 2, schedule={"chance": Steps([change], [0.4])})
    assert (found.mean, found.var) == near((sf.sum(), (2 * np.arange(600) + 1) @ sf - sf.sum() ** 2))
    np.testing.assert_allclose(found.sf(np.arange(0, 20, 0.5)), sf[:20].repeat(2), atol=1e-12)
    np.testing.assert_array_equal(found.quantile(shares), [np.argmax(1 - sf >= x) for x in shares])


@pytest.mark.parametrize(
    "ask",
    [lambda x: x.mean, lambda x: x.var, lambda x: x.sf([1.5, 6]).sum(), lambda x: x.quantile([0.05, 0.95]).sum()],
)
def test_slopes_against_differences(ask):
    def value(x):
        schedule = RUSH | {"arrival_rate": Steps(jnp.array([1, x[3]]), x[1:3])}
        return ask(MultiServer(1.5, x[0], 2).time_until(crowded, "steady", schedule=schedule))

    x = np.array([1, 5, 2, 2.5])
    expected = [(value(x + step) - value(x - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(jax.grad(value)(x), expected, rtol=1e-6, atol=1e-9)


def test_under_jit_and_vmap_and_twice_differentiated():
    def mean(rate):
        schedule = {"arrival_rate": Steps([2.0], rate[None])}
        return MultiServer(1, 1, 1).time_until(lambda n, phase: n > 0, schedule=schedule).mean

    rates = jnp.array([0.5, 3])
    assert jax.jit(jax.vmap(mean))(rates).tolist() == near(1 + np.exp(-2) * (1 / rates - 1))
    assert jax.grad(jax.grad(mean))(rates[0]) == near(16 * np.exp(-2))


def test_each_point_may_have_its_own_values():
    schedule = {"arrival_rate": Steps([2], np.array([[0.5], [3], [-1]]))}
    found = MultiServer(1, 1, 1).time_until(lambda n, phase: n > 0, schedule=schedule)
    np.testing.assert_allclose(found.mean, 1 + np.exp(-2) * np.array([1, -2 / 3, np.nan]))
    np.testing.assert_array_equal(found.status, [Status.OK, Status.OK, Status.INVALID])


def test_a_change_may_itself_meet_the_condition():
    """The servers who leave send their customers to the orbit."""
    queue = MultiServerRetrial(arrival_rate=2, service_rate=1, retrial_rate=1, servers=4)
    found = queue.time_until(lambda n, phase: n >= 2, schedule={"servers": Steps([3, 5], [1, 4])})
    just_before, then = found.cdf([3 - 1e-9, 3]).tolist()
    assert just_before < 0.2 < then
    assert found.quantile(0.2) == 3


def test_a_station_whose_states_change_with_its_servers():
    schedule = {"servers": RUSH["servers"]}
    either = qjax.PhaseType([0.3, 0.7], -np.eye(2))  # it is exponential
    found = PhaseTypeQueue(qjax.Exponential(0.5), either, servers=2).time_until(crowded, schedule=schedule)
    plain = MultiServer(2, 1, 2).time_until(crowded, schedule=schedule)
    assert (found.mean, found.var, found.sf(3)) == near((plain.mean, plain.var, plain.sf(3)))
