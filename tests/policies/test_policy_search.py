"""Unbounded queues: known optimal policies, truncations that could be exploited, and stability."""

import numpy as np
import pytest
from oracles.decisions import Shared, Speeds, birth_death_mean

import qjax
from qjax import Move, Status

GEARS, DOOR = {"gear": range(3)}, {"door": [0, 1]}


def held_and_billed(q, s):
    return s.mean_in_system + s.bill


def test_speeds_rise_at_the_best_of_all_thresholds():
    speeds, prices, n = np.array([2.0, 4, 7]), np.array([0.0, 6, 30]), np.arange(400)
    policies = [(n >= low) * 1 + (n >= high) for low in range(1, 30) for high in range(low, 30)]
    costs = [birth_death_mean(3 + 0 * n, speeds[x], n + prices[x] * (n > 0)) for x in policies]
    best = qjax.control(held_and_billed, Speeds(3, speeds, prices), GEARS)
    assert abs(best.cost / min(costs) - 1) <= best.error <= 1e-10
    assert best.policy.gear.values[:60].tolist() == policies[np.argmin(costs)][:60].tolist()


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-10])
def test_the_error_covers_the_truncation(tol):
    best = qjax.control(held_and_billed, Speeds(0.97, [0.5, 1, 1], [2, 2, 3]), GEARS, tol=tol)
    assert abs(best.cost / (0.97 / 0.03 + 2 * 0.97) - 1) <= best.error + 1e-13
    assert best.error <= tol


@pytest.mark.parametrize("tol", [1e-3, 1e-10])
def test_the_error_covers_a_policy_that_keeps_clear_of_the_edge(tol):
    """The fast speed pays only far out, but within a shallow truncation it is used to stay away from the edge."""
    best = qjax.control(held_and_billed, Speeds(0.88, [1, 1e3], [0, 3e6]), {"gear": [0, 1]}, tol=tol)
    n = np.arange(2000)
    policies = [(n >= low) * 1 for low in range(1, 1000)]
    least = min(birth_death_mean(0.88 + 0 * n, 1 + 999 * x, n + 3e6 * x) for x in policies)
    assert abs(best.cost / least - 1) <= best.error <= tol


@pytest.mark.parametrize(("arrival_rate", "reward"), [(1.5, 20), (0.9, 30), (1.5, 1e6), (1, 6000), (2, 0.5)])
def test_admission_stops_at_naors_threshold(arrival_rate, reward):
    """At the edge of a truncation, an arrival would bring its reward and cost nothing."""
    n = np.arange(300)
    births = [arrival_rate * (n < room) for room in range(200)]
    costs = [birth_death_mean(x, 1 + 0 * n, n - reward * x) for x in births]
    best = qjax.control(lambda q, s: s.mean_in_system - reward * s.flow_entered, Speeds(arrival_rate, [1], [0]), DOOR)
    assert best.cost == pytest.approx(min(costs), rel=1e-12)
    assert best.policy.door.values.tolist() == (best.policy.n.values < np.argmin(costs)).tolist()


def test_idling_at_the_edge_is_no_way_to_save_a_large_bill():
    best = qjax.control(held_and_billed, Speeds(3, [0, 4, 8], [0, 1e7, 3e7]), GEARS)
    assert best.cost == pytest.approx(3 + 0.75e7, rel=1e-12)
    assert (best.policy.gear[1:] == 1).all()


class Switched(qjax.Chain):
    """A server that is switched off when the queue empties, and may be switched on at an arrival."""

    wakes: bool = False
    phases = ("off", "on")

    def transitions(self, n, phase):
        if phase == "off" and self.wakes:
            yield n + 1, "on", 1.0, "woke"
        else:
            yield n + 1, phase, 1.0
        if phase == "on":
            yield n - 1, "on" if n > 1 else "off", 2.0


@pytest.mark.parametrize("price", [20, 40_000])
def test_a_server_wakes_by_the_best_n_policy_however_far_out(price):
    costs = [1 + (n - 1) / 2 + price / (2 * n) for n in range(1, 400)]
    best = qjax.control(lambda q, s: s.mean_in_system + price * s.flow_woke, Switched(), {"wakes": [False, True]})
    assert best.cost == pytest.approx(min(costs), rel=1e-12)
    assert costs[best.policy.wakes.sel(phase="off").values.argmax()] == pytest.approx(min(costs), rel=1e-14)
    assert np.isnan(best.policy.wakes.sel(n=0, phase="on"))


class Shuttle(qjax.Chain):
    door: qjax.Probability = 1.0
    leaving_rate: qjax.Rate = 0.0

    def transitions(self, n, phase):
        yield n + 1, phase, self.door, "entered"
        if n > 0:
            yield 0, phase, self.leaving_rate, "left"


def test_a_trade_that_pays_only_beyond_the_first_truncations_is_found():
    """Within 128 levels it is best to admit nobody, and the edge is then never reached."""
    best = qjax.control(
        lambda q, s: s.mean_in_system + 20_000 * s.flow_left - 205 * s.flow_entered,
        Shuttle(),
        {"door": [0, 1], "leaving_rate": [0, 1e9]},
    )
    assert best.cost == pytest.approx(min((n - 1) / 2 + 20_000 / n - 205 for n in range(1, 300)), rel=1e-6)


@pytest.mark.parametrize(("holding", "left_first"), [((3, 2), False), ((5, 2), True)])
def test_two_lines_follow_the_c_mu_rule(holding, left_first):
    arrivals, rates = np.array([0.3, 0.5]), np.array([1.0, 2.0])
    queue = Shared(arrivals, rates)
    best = qjax.control(
        lambda q, s: holding[0] * s.mean_left + holding[1] * s.mean_right, queue, {"serves_left": [False, True]}
    )
    high, low = (0, 1) if left_first else (1, 0)
    loads, means = arrivals / rates, np.zeros(2)
    means[high] = loads[high] / (1 - loads[high])
    means[low] = rates[low] * ((loads / rates).sum() / (1 - loads.sum()) - means[high] / rates[high])
    assert best.cost == pytest.approx(means @ holding, rel=1e-10)
    assert best.solution.mean_left == pytest.approx(means[0], rel=1e-10)
    assert min(best.policy.sizes.values()) >= 10
    assert (best.policy.serves_left[1:, 1:] == left_first).all()


class TwoServers(qjax.System):
    arrival_rate: qjax.Rate
    to_left: qjax.Probability = 1.0

    def variables(self):
        return {"left": qjax.UNBOUNDED, "right": qjax.UNBOUNDED}

    def moves(self, s):
        yield Move(self.arrival_rate * self.to_left, left=s.left + 1)
        yield Move(self.arrival_rate * (1 - self.to_left), right=s.right + 1)
        yield Move(1.0, when=s.left > 0, left=s.left - 1)
        yield Move(1.0, when=s.right > 0, right=s.right - 1)


def routed(arrival_rate):
    return qjax.control(lambda q, s: s.mean_left + s.mean_right, TwoServers(arrival_rate), {"to_left": [0, 1]})


def test_joining_the_shorter_line_is_found_where_no_fixed_choice_is_stable():
    policy = routed(1.2).policy
    assert min(policy.sizes.values()) >= 10
    assert ((policy.to_left == (policy.left < policy.right)) | (policy.left == policy.right)).all()


def test_two_lines_that_no_policy_can_serve_are_unstable():
    assert routed(2.1).status == Status.UNSTABLE


@pytest.mark.slow
def test_two_lines_that_are_barely_stable_are_not_called_unstable():
    best = routed(1.9995)
    assert best.status == Status.NOT_CONVERGED
    assert "need a deeper truncation" in best.message


@pytest.mark.parametrize("arrival_rate", [8, 8.001, 50])
def test_a_line_that_no_speed_can_serve_is_unstable(arrival_rate):
    best = qjax.control(held_and_billed, Speeds(arrival_rate, [2, 4, 8], [1, 2, 3]), GEARS)
    assert best.status == Status.UNSTABLE
    assert np.isnan([best.cost, best.solution.mean_in_system, *best.policy.gear.values]).all()


def test_a_queue_that_settles_only_far_out_is_not_called_unstable():
    """Both servers are nearly always busy, so one customer in three gives up."""
    queue = qjax.models.MultiServer(3, 1, 1, impatience_rate=5e-5)
    best = qjax.control(lambda q, s: s.mean_in_system, queue, {"servers": [1, 2]})
    assert best.cost == pytest.approx(2 + 1 / 5e-5, rel=1e-10)


def test_an_unstable_policy_does_not_win_by_being_cheap():
    best = qjax.control(lambda q, s: s.bill, Speeds(3, [0, 4, 8], [0, 13, 21]), GEARS)
    assert best.cost == pytest.approx(21 * 3 / 8, rel=1e-10)
