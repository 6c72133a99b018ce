"""Finite processes, against every policy and against a linear programme."""

import numpy as np
import pytest
from oracles.decisions import AnyProcess, by_enumeration, by_linear_programme, limit_law

import qjax
from qjax import Move, Status


def controlled(rates, costs):
    queue = AnyProcess(rates.reshape(-1, rates.shape[-1]), costs, rates.shape[-1])
    return qjax.control(lambda q, s: s.paid, queue, {"action": range(len(costs))})


def test_sparse_processes_with_many_closed_classes_agree_with_enumeration():
    random, answered = np.random.default_rng(0), 0
    for _ in range(60):
        rates = random.exponential(size=(2, 5, 5)) * (random.random((2, 5, 5)) < 0.25)
        costs = random.random((2, 5))
        best = controlled(rates, costs)
        if best.status != Status.OK:
            assert "matter of chance" in best.message
            continue
        answered += 1
        policy, states = best.policy.action.values, np.arange(5)
        assert best.cost == pytest.approx(by_enumeration(rates, costs), rel=1e-11)
        assert best.cost == pytest.approx(limit_law(rates[policy, states]) @ costs[policy, states], rel=1e-11)
    assert answered >= 50


@pytest.mark.parametrize("seed", range(3))
def test_larger_processes_agree_with_a_linear_programme(seed):
    random = np.random.default_rng(seed)
    rates = random.exponential(size=(3, 20, 20)) * (random.random((3, 20, 20)) < 0.08)
    rates[0] += np.roll(np.eye(20), 1, axis=1)
    costs = random.random((3, 20))
    assert controlled(rates, costs).cost == pytest.approx(by_linear_programme(rates, costs), rel=1e-9)


def test_a_cheap_class_that_the_start_cannot_reach_does_not_count():
    rates = np.zeros((2, 3, 3))
    rates[:, 1, 0] = rates[0, 0, 1] = 1
    assert controlled(rates, np.array([[3.0, 5, 0], [4.5, 7, 0]])).cost == pytest.approx(4)


def test_an_end_that_is_left_to_chance_has_no_answer():
    rates = np.zeros((2, 3, 3))
    rates[:, 0, 1:] = 1
    best = controlled(rates, np.array([[0.0, 1, 2], [0, 3, 4]]))
    assert best.status == Status.NOT_CONVERGED
    assert np.isnan(best.cost)
    assert "matter of chance" in best.message


class Routed(qjax.System):
    room: int
    to_fast: qjax.Probability = 0.5
    effort: qjax.Rate = 1.0

    def variables(self):
        return {"fast": range(self.room + 1), "slow": range(self.room + 1)}

    def moves(self, s):
        yield Move(2.5 * self.to_fast, when=s.fast < self.room, fast=s.fast + 1, name="in")
        yield Move(2.5 * (1 - self.to_fast), when=s.slow < self.room, slow=s.slow + 1, name="in")
        yield Move(2 * self.effort, when=s.fast > 0, fast=s.fast - 1)
        yield Move(1.0, when=s.slow > 0, slow=s.slow - 1)


def test_routing_and_effort_together_agree_with_a_linear_programme():
    up, same, (fast, slow) = np.eye(9, k=1), np.eye(9), np.indices((9, 9)).reshape(2, -1)
    actions = [(to_fast, effort) for to_fast in (0, 1) for effort in (0, 1, 2)]
    rates = [
        np.kron(2.5 * to_fast * up + 2 * effort * up.T, same) + np.kron(same, 2.5 * (1 - to_fast) * up + up.T)
        for to_fast, effort in actions
    ]
    costs = [fast + slow + 3 * effort**2 - 75 * ((fast if to_fast else slow) < 8) for to_fast, effort in actions]
    best = qjax.control(
        lambda q, s: s.mean_fast + s.mean_slow + 3 * q.effort**2 - 30 * s.flow_in,
        Routed(8),
        {"to_fast": [0, 1], "effort": [0, 1, 2]},
    )
    assert best.cost == pytest.approx(by_linear_programme(np.array(rates), np.array(costs)), rel=1e-9)
    assert dict(best.policy.sizes) == {"fast": 9, "slow": 9}
    assert list(best.policy) == ["to_fast", "effort"]


class Slotted(qjax.Chain):
    finish_prob: qjax.Probability = 0.5
    discrete_time = True

    def transitions(self, n, phase):
        finishing = self.finish_prob if n > 0 else 0.0
        if n < 6:
            yield n + 1, phase, 0.4 * (1 - finishing)
        if n > 0:
            yield n - 1, phase, 0.6 * finishing


def test_discrete_time_agrees_with_enumeration():
    n, chances = np.arange(7), (0.3, 0.9)
    rates = [np.diag(0.4 * (1 - p * (n[:-1] > 0)), 1) + np.diag([0.6 * p] * 6, -1) for p in chances]
    costs = np.array([n + 9 * p**2 for p in chances])
    best = qjax.control(lambda q, s: s.mean_in_system + 9 * q.finish_prob**2, Slotted(), {"finish_prob": chances})
    assert best.cost == pytest.approx(by_enumeration(np.array(rates), costs), rel=1e-11)
    assert best.policy.sizes["n"] == 7
