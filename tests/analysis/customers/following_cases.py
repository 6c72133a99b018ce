"""Chains that declare their customers, and a comparison with the brute force."""

from typing import ClassVar

import numpy as np
import pytest

import qjax

QUESTIONS = [(event, of) for event in ("wait", "sojourn") for of in ("served", "joined")]


class Sleepy(qjax.Chain):
    """A server that sleeps when idle, and sets up once `threshold` wait. So a wait depends on later arrivals."""

    arrival_rate: qjax.PositiveRate
    service_rate: qjax.PositiveRate
    setup_rate: qjax.PositiveRate
    impatience_rate: qjax.Rate
    threshold: int = 3
    phases = ("off", "setup", "on")
    leavers: ClassVar = {"served": "in_service", "lost": "waiting"}

    def transitions(self, n, phase):
        yield n + 1, "setup" if phase == "off" and n + 1 >= self.threshold else phase, self.arrival_rate
        if phase == "setup":
            yield n, "on" if n > 0 else "off", self.setup_rate
        if phase == "on":
            yield n - 1, "on" if n > 1 else "off", self.service_rate, "served"
        elif n > 0:
            yield n - 1, phase, n * self.impatience_rate, "lost"

    def in_service(self, n, phase):
        return min(n, 1) if phase == "on" else 0


class Desks(qjax.Chain):
    """M/M/c+M, by its rules."""

    arrival_rate: qjax.PositiveRate
    service_rate: qjax.PositiveRate
    servers: int
    impatience_rate: qjax.Rate = 0.0
    capacity: int = None
    leavers: ClassVar = {"served": "in_service", "lost": "waiting"}

    def transitions(self, n, phase):
        if self.capacity is None or n < self.capacity:
            yield n + 1, phase, self.arrival_rate
        if n > 0:
            yield n - 1, phase, min(n, self.servers) * self.service_rate, "served"
        if n > self.servers:
            yield n - 1, phase, (n - self.servers) * self.impatience_rate, "lost"

    def in_service(self, n, phase):
        return min(n, self.servers)


class Lottery(Desks):
    order = "random"


def near(expected, **tolerances):
    return pytest.approx(np.asarray(expected).tolist(), **tolerances)


def assert_law(law, times, sf, mean, var, atol=1e-10):
    assert law.status == qjax.Status.OK
    np.testing.assert_allclose(law.sf(np.asarray(times, float)), sf, rtol=0, atol=atol)
    np.testing.assert_allclose([law.mean, law.var], [mean, var], rtol=1e-8, atol=1e-13)


def assert_alike(ours, theirs):
    """Two laws agree, out to the 99.99th percentile."""
    shares = np.array([0.1, 0.5, 0.9, 0.9999])
    times = np.asarray(theirs.quantile(shares))
    assert np.isfinite(times).all()
    np.testing.assert_allclose(ours.quantile(shares), times, rtol=1e-7)
    assert_law(ours, times, theirs.sf(times), theirs.mean, theirs.var, atol=3e-10)
