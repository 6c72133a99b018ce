"""Models that only make sense in time, or that are hard there; and a comparison."""

import math

import numpy as np
import pytest

import qjax
from qjax import Move, Rate


def assert_measures(found, expected, rtol=1e-9, atol=1e-12):
    assert np.all(found.status == qjax.Status.OK)
    for name, values in expected.items():
        np.testing.assert_allclose(found.measures[name], values, rtol=rtol, atol=atol, err_msg=name)


def near(expected, rel=1e-9, **options):
    return pytest.approx(np.asarray(expected, float).tolist(), rel=rel, **options)


class Ruin(qjax.Chain):
    """Two closed classes, so it has no steady state."""

    up: Rate = 1
    down: Rate = 2
    goal: int = 10

    def transitions(self, n, phase):
        if 0 < n < self.goal:
            yield n + 1, phase, self.up
            yield n - 1, phase, self.down


class Yule(qjax.Chain):
    """Nothing leads away from level 0."""

    birth: Rate = 1

    def transitions(self, n, phase):
        yield n + 1, phase, n * self.birth


class PlainLevels(qjax.Chain):
    """It needs n as a plain integer at endless levels, which no steady state allows."""

    up: Rate = 3

    def transitions(self, n, phase):
        yield n + 1, phase, self.up
        if n > 0:
            yield n - 1, phase, math.sqrt(n)


class Flickering(qjax.Chain):
    """Infinitely many servers. The arrivals switch on and off, perhaps very fast."""

    up: Rate = 6
    switching: Rate = 1
    phases = ("on", "off")

    def transitions(self, n, phase):
        yield n, "off" if phase == "on" else "on", self.switching
        yield n + 1, phase, self.up * (phase == "on")
        yield n - 1, phase, n

    @qjax.expectation
    def doubled(self, n, phase):
        return 2.0**n

    def mean(self, t):
        s = 2 * self.switching
        return self.up / 2 * (1 - np.exp(-t) + (np.exp(-t) - np.exp(-s * t)) / (s - 1))


class Clock(qjax.Chain):
    """A ring of phases, whose oscillation lasts for many turns."""

    rate: Rate = 1
    phases = range(200)

    def transitions(self, n, phase):
        yield n, (phase + 1) % 200, self.rate


class Tandem(qjax.System):
    """Two stations of infinitely many servers, whose numbers are independent and Poisson."""

    arrival_rate: Rate = 3
    first_rate: Rate = 1
    second_rate: Rate = 2

    def variables(self):
        return {"first": qjax.UNBOUNDED, "second": qjax.UNBOUNDED}

    def moves(self, s):
        yield Move(self.arrival_rate, first=s.first + 1)
        yield Move(self.first_rate * s.first, when=s.first > 0, first=s.first - 1, second=s.second + 1)
        yield Move(self.second_rate * s.second, when=s.second > 0, second=s.second - 1, name="served")


class Shop(qjax.System):
    """A finite line, and a machine that fails."""

    arrival_rate: Rate = 2
    failure_rate: Rate = 0.3
    room: int = 6
    servers: int = 1

    def variables(self):
        return {"line": range(self.room + 1), "machine": ("up", "down")}

    def moves(self, s):
        yield Move(self.arrival_rate, when=s.line < self.room, line=s.line + 1)
        serving = np.minimum(s.line, self.servers) * (s.machine == "up")
        yield Move(3.0 * serving, when=serving > 0, line=s.line - 1, name="served")
        yield Move(self.failure_rate, when=s.machine == "up", machine="down")
        yield Move(1.0, when=s.machine == "down", machine="up")

    @qjax.expectation
    def full(self, s):
        return s.line == self.room


class ShopChain(qjax.Chain):
    arrival_rate: Rate = 2
    room: int = 6
    servers: int = 1
    phases = ("up", "down")

    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival_rate * (n < self.room)
        yield n - 1, phase, 3.0 * min(n, self.servers) * (phase == "up"), "served"
        yield (n, "down", 0.3) if phase == "up" else (n, "up", 1.0)
