"""Chains as users write them, one for each thing that a rule may do."""

import jax.numpy as jnp

import qjax
from qjax import Probability, Rate


class Repairable(qjax.Chain):
    arrival_rate: Rate = 1
    service_rate: Rate = 2
    failure_rate: Rate = 0.1
    repair_rate: Rate = 1
    phases = ("up", "down")

    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival_rate
        if phase == "up":
            if n > 0:
                yield n - 1, "up", self.service_rate, "served"
            yield n, "down", self.failure_rate
        else:
            yield n, "up", self.repair_rate

    @qjax.expectation
    def stuck(self, n, phase):
        """mean square of those who wait for a repair"""
        return n**2 * self.arrival_rate if phase == "down" else 0


class BirthDeath(qjax.Chain):
    up: Rate = 1
    down: Rate = 2


class Finite(BirthDeath):
    capacity: int = 10

    def transitions(self, n, phase):
        if n < self.capacity:
            yield n + 1, phase, self.up
        if n:
            yield n - 1, phase, self.down


class Servers(BirthDeath):
    servers: int = 7

    def transitions(self, n, phase):
        yield n + 1, phase, self.up
        yield n - 1, phase, min(n, self.servers) * self.down, "served"


class Infinite(BirthDeath):
    def transitions(self, n, phase):
        yield n + 1, phase, self.up
        yield n - 1, phase, self.down * n

    @qjax.expectation
    def pgf(self, n, phase):
        return 0.5**n


class Machines(BirthDeath):
    """Its rates would be negative in states that it never reaches."""

    def transitions(self, n, phase):
        yield n + 1, phase, self.up * (1 - n / 12)
        yield n - 1, phase, jnp.minimum(n, 2) * self.down


class Alternating(BirthDeath):
    def transitions(self, n, phase):
        yield n + 1, phase, self.up * jnp.array([3.0, 0.4])[n % 2]
        if n >= 1:
            yield n - 1, phase, self.down


class Table(BirthDeath):
    def transitions(self, n, phase):
        yield n + 1, phase, [3, 2.5, 0.5, 1][min(n, 3)] * self.up
        if n != 0:
            yield n - 1, phase, self.down

    @qjax.expectation
    def cube(self, n, phase):
        return n**3


class Bulk(BirthDeath):
    """Batches arrive, and up to three are served together; the phase is how many."""

    phases = (0, 1, 2, 3)

    def transitions(self, n, serving):
        for size, chance in (1, 0.5), (4, 0.5):
            taken = 0 if serving else min(size, 3)
            yield n + size - taken, serving or taken, self.up * chance
        if serving:
            yield max(n - 3, 0), min(n, 3), self.down, "batches"

    def in_system(self, n, serving):
        return n + serving


class Disasters(BirthDeath):
    disaster: Rate = 0.5

    def transitions(self, n, phase):
        yield n + 1, phase, self.up
        if n > 0:
            yield n - 1, phase, self.down
            yield 0, phase, self.disaster, "disasters"


class Stock(BirthDeath):
    def transitions(self, n, phase):
        if n > 0:
            yield n - 1, phase, self.down
        if n <= 5:
            yield 40, phase, self.up, "orders"


class Pairs(BirthDeath):
    """Odd levels are never reached, and would be a closed class."""

    def transitions(self, n, phase):
        yield n + 2, phase, self.up
        if n >= 2:
            yield n - 2, phase, self.down


class Threshold(BirthDeath):
    """It starts in a phase that it never sees again, never drops below 6, and has a phase that is never reached."""

    phases = ("warming", "off", "on", "nowhere")

    def transitions(self, n, phase):
        if phase == "nowhere":
            yield n - 1, "unknown", -1
        elif phase == "warming":
            yield n + 6, "off", 1
        elif phase == "off":
            yield n + 1, "on" if n + 1 >= 15 else "off", self.up
        else:
            yield n + 1, "on", self.up
            yield n - 1, "on" if n > 7 else "off", self.down


class Modes(BirthDeath):
    """A busy period is fast or slow throughout, so the phases at high levels do not communicate."""

    slow: Rate = 1.5
    phases = ("idle", "fast", "slow")

    def transitions(self, n, phase):
        if phase == "idle":
            return [(1, "fast", self.up / 2), (1, "slow", self.up / 2)]
        return [
            (n + 1, phase, self.up),
            (n - 1, phase if n > 1 else "idle", self.slow if phase == "slow" else self.down),
        ]

    def in_system(self, n, phase):
        return min(2 * n, 9) if phase == "slow" else n


class Slots(qjax.Chain):
    arrival: Probability = 0.3
    service: Probability = 0.5
    discrete_time = True

    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival
        if n > 0:
            yield n - 1, phase, self.service, "served"


class Ring(BirthDeath):
    """Many phases, each with its own speed."""

    count: int = 20
    patience: int = 0

    @property
    def phases(self):
        return [("speed", i) for i in range(self.count)]

    def transitions(self, n, phase):
        i = phase[1]
        yield n + 1, phase, self.up
        yield n, ("speed", (i + 1) % self.count), 3.0
        yield n, ("speed", (3 * i) % self.count), 0.5
        if n > 0:
            yield n - 1, phase, self.down * (1 + i % 3) + (0.1 * n if self.patience else 0)


class Retrial(BirthDeath):
    retry: Rate = 0.5
    phases = ("free", "busy")

    def transitions(self, n, phase):
        if phase == "free":
            yield n, "busy", self.up
            yield n - 1, "busy", n * self.retry
        else:
            yield n + 1, "busy", self.up
            yield n, "free", self.down

    def in_system(self, n, phase):
        return n + (phase == "busy")
