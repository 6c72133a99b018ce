"""Queues whose customers choose, and what is known of them in closed form."""

import numpy as np

import qjax
from qjax import Move

JOINING = {"join_prob": (0, 1)}


class Resting(qjax.Chain):
    """The N-policy: an idle server starts again when `quorum` customers are present."""

    arrival_rate: qjax.PositiveRate
    service_rate: qjax.PositiveRate
    quorum: int = 1
    join_prob: qjax.Probability = 0.1
    price: float = 0.0
    phases = ("idle", "busy")
    leavers = {"served": "in_service"}  # noqa: RUF012

    def transitions(self, n, phase):
        starts = phase == "busy" or n + 1 >= self.quorum
        yield n + 1, "busy" if starts else "idle", self.arrival_rate * self.join_prob
        if phase == "busy":
            yield n - 1, "idle" if n == 1 else "busy", self.service_rate, "served"

    def in_service(self, n, phase):
        return int(phase == "busy")


def resting_rates(service_rate, quorum, reward):
    """The two joining rates λ at which the sojourn, 1 / (μ − λ) + (N − 1) / 2λ, equals the reward."""
    half = (quorum - 1) / 2
    middle = (reward * service_rate + half - 1) / (2 * reward)
    upper = middle + np.sqrt(middle**2 - half * service_rate / reward)
    return half * service_rate / reward / upper, upper


def least_resting_sojourn(service_rate, quorum):
    return (1 + np.sqrt((quorum - 1) / 2)) ** 2 / service_rate


class Vacations(qjax.Chain):
    """Multiple vacations of any law, and services of any law."""

    arrival_rate: qjax.PositiveRate
    service: qjax.TimeLaw
    vacation: qjax.TimeLaw
    join_prob: qjax.Probability = 0.1
    phases = ("away", "busy")
    leavers = {"served": "in_service"}  # noqa: RUF012

    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival_rate * self.join_prob
        if phase == "away":
            yield n, "busy" if n > 0 else "away", self.vacation
        else:
            yield n - 1, "away" if n == 1 else "busy", self.service, "served"

    def in_service(self, n, phase):
        return int(phase == "busy")


class Warming(qjax.Chain):
    """A server with a setup time. Customers see whether it is warm, but not the queue."""

    arrival_rate: qjax.PositiveRate
    service_rate: qjax.PositiveRate
    setup_rate: qjax.PositiveRate
    if_cold: qjax.Probability = 0.5
    if_warm: qjax.Probability = 0.5
    phases = ("cold", "warm")
    leavers = {"served": "in_service"}  # noqa: RUF012

    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival_rate * (self.if_warm if phase == "warm" else self.if_cold)
        if phase == "warm":
            yield n - 1, "cold" if n == 1 else "warm", self.service_rate, "served"
        elif n > 0:
            yield n, "warm", self.setup_rate

    def in_service(self, n, phase):
        return int(phase == "warm")

    @qjax.expectation
    def cold_count(self, n, phase):
        return n if phase == "cold" else 0

    @qjax.expectation
    def warm_count(self, n, phase):
        return n if phase == "warm" else 0


def warming_gains(reward):
    def gains(q, s):
        cold = (s.cold_count / s.share_cold + 1) / q.service_rate + 1 / q.setup_rate
        return reward - cold, reward - (s.warm_count / s.share_warm + 1) / q.service_rate

    return gains


class Observed(qjax.Chain):
    """Naor's queue, whose customers join while fewer than `limit` are present, and at that size with some chance."""

    arrival_rate: qjax.PositiveRate
    service_rate: qjax.PositiveRate
    limit: int
    join_prob: qjax.Probability = 0.5

    def transitions(self, n, phase):
        if n <= self.limit:
            yield n + 1, phase, self.arrival_rate * (self.join_prob if n == self.limit else 1)
        if n > 0:
            yield n - 1, phase, self.service_rate


class TwoRoutes(qjax.System):
    """Each customer picks one of two servers without seeing them. The second has a finite room."""

    arrival_rate: qjax.PositiveRate
    first_rate: qjax.PositiveRate
    second_rate: qjax.PositiveRate
    to_first: qjax.Probability = 0.5

    def variables(self):
        return {"first": qjax.UNBOUNDED, "second": range(4)}

    def moves(self, s):
        yield Move(self.arrival_rate * self.to_first, first=s.first + 1)
        yield Move(self.arrival_rate * (1 - self.to_first), when=s.second < 3, second=s.second + 1)
        yield Move(self.first_rate, when=s.first > 0, first=s.first - 1)
        yield Move(self.second_rate, when=s.second > 0, second=s.second - 1)


class Classes(qjax.Chain):
    """One server, and three streams that each join with their own chance."""

    arrival_rate: qjax.PositiveRate = 0.2
    service_rate: qjax.PositiveRate = 1.0
    a: qjax.Probability = 0.5
    b: qjax.Probability = 0.5
    c: qjax.Probability = 0.5

    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival_rate * (self.a + self.b + self.c)
        if n > 0:
            yield n - 1, phase, self.service_rate


def worth(reward):
    return lambda q, s: reward - s.mean_sojourn
