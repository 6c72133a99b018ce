"""Controlled queues, and their least costs by enumeration and by linear programming."""

import itertools

import numpy as np
import scipy.optimize

import qjax
from qjax import Move


class Speeds(qjax.Chain):
    """One server with a price for each speed, and a door that can be shut."""

    arrival_rate: qjax.Rate
    speeds: qjax.Rates
    prices: qjax.Rates
    gear: int = 0
    door: qjax.Probability = 1.0

    def transitions(self, n, phase):
        yield n + 1, phase, self.door * self.arrival_rate, "entered"
        if n > 0:
            yield n - 1, phase, self.speeds[self.gear]

    @qjax.expectation
    def bill(self, n, phase):
        return self.prices[self.gear] * min(n, 1)


class Shared(qjax.System):
    """One server for two lines."""

    arrivals: qjax.Rates
    rates: qjax.Rates
    serves_left: bool = True

    def variables(self):
        return {"left": qjax.UNBOUNDED, "right": qjax.UNBOUNDED}

    def moves(self, s):
        yield Move(self.arrivals[0], left=s.left + 1)
        yield Move(self.arrivals[1], right=s.right + 1)
        at_left = (s.left > 0) & ((s.right == 0) | self.serves_left)
        yield Move(self.rates[0], when=at_left, left=s.left - 1)
        yield Move(self.rates[1], when=~at_left & (s.right > 0), right=s.right - 1)


class AnyProcess(qjax.System):
    """Row `action * size + state` of `rates` has its moves, and `costs` is by action and state."""

    rates: qjax.Rates
    costs: qjax.Rates
    size: int
    action: int = 0

    def variables(self):
        return {"state": range(self.size)}

    def moves(self, s):
        for target in range(self.size):
            yield Move(self.rates[self.action * self.size + s.state, target], state=target)

    @qjax.expectation
    def paid(self, s):
        return self.costs[self.action, s.state]


def generator(rates):
    return rates - np.diag(rates.sum(axis=1))


def limit_law(rates):
    """From the first state, by squaring the uniformized chain."""
    steps = np.eye(len(rates)) + generator(rates) / (1 + rates.sum(axis=1).max())
    for _ in range(50):
        steps = steps @ steps
        steps /= steps.sum(axis=1, keepdims=True)
    return steps[0]


def by_enumeration(rates, costs):
    """The least cost from the first state, for rates by action, source and target, and costs by action and state."""
    states = np.arange(costs.shape[1])
    policies = map(list, itertools.product(range(len(costs)), repeat=len(states)))
    return min(limit_law(rates[policy, states]) @ costs[policy, states] for policy in policies)


def by_linear_programme(rates, costs):
    """The same where every state can reach every other, over the shares of time of each state and action."""
    balance = np.vstack([np.hstack([generator(x).T for x in rates]), np.ones(costs.size)])
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    found = scipy.optimize.linprog(costs.ravel(), A_eq=balance, b_eq=np.eye(len(balance))[-1], options=options)
    assert found.success
    return found.fun


def birth_death_mean(births, deaths, amounts):
    """Each is by level, from 0."""
    weights = np.cumprod(np.append(1.0, births[:-1] / deaths[1:]))
    return weights @ amounts / weights.sum()
