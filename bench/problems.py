"""Random points, and the chains that stand for a user's own, each with its blocks written out by hand for the peers."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import qjax

Points = dict[str, np.ndarray]
Blocks = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # down, local, up and local0


def first_rows(points: Points, count: int) -> list[list[float]]:
    return np.stack([column[:count] for column in points.values()], axis=1).tolist()


def retrial_points(count: int, hard: bool = False) -> Points:
    """All eight parameters random, and the load from 0.05 to 0.95. If `hard`, 1% are at 0.999 and 10% are unstable."""
    uniform = np.random.default_rng(0).uniform
    λ, α, load, kind = uniform(0.5, 2, count), uniform(0.5, 5, count), uniform(0.05, 0.95, count), uniform(0, 1, count)
    load = np.select([kind < 0.01, kind < 0.11], [0.999, 1 + load], load) if hard else load
    μ = λ * (λ + α) / (α * load)
    return {
        "arrival_rate": λ,
        "service_rate": μ,
        "vacation_service_rate": μ * uniform(0, 1, count),
        "orbit_retrial_rate": α,
        "give_up_prob": uniform(0, 1, count),
        "full_vacation_prob": uniform(0, 1, count),
        "vacation_end_rate": uniform(0.1, 2, count),
        "working_vacation_end_rate": uniform(0.1, 2, count),
    }


def retrial_blocks(λ: float, μ: float, ν: float, α: float, q: float, p: float, θ: float, η: float) -> Blocks:
    """As the paper prints them. Phases 2 and 4 have a customer in service."""
    down = np.zeros((5, 5))
    down[1, 2], down[2, 2], down[3, 4] = α, q * α, α
    local = np.array(
        [
            [-λ - θ, 0, 0, θ, 0],
            [0, -λ - η - α, λ, η, 0],
            [0, ν, -λ - η - ν - q * α, 0, η],
            [0, 0, 0, -λ - α, λ],
            [0, 0, 0, μ, -λ - μ],
        ]
    )
    local0 = local + np.diag([0, α, q * α, α, 0])
    local0[4, :4] = p * μ, (1 - p) * μ, 0, 0
    return down, local, np.diag([λ, 0, λ, 0, λ]), local0


SPEEDS = np.array([1, 0.8, 0.6, 0.4, 0])
CYCLE = np.roll(np.eye(5), 1, axis=1)


class Wearing(qjax.Chain):
    """A server that wears through four speeds, breaks, and is repaired. Its blocks fill in completely."""

    arrival_rate: qjax.Rate
    service_rate: qjax.Rate
    wear_rate: qjax.Rate
    repair_rate: qjax.Rate
    phases = range(5)

    def transitions(self, n: Any, worn: int) -> Iterator[tuple[Any, ...]]:
        yield n + 1, worn, self.arrival_rate
        yield (n, 0, self.repair_rate) if worn == 4 else (n, worn + 1, self.wear_rate)
        if n > 0:
            yield n - 1, worn, SPEEDS[worn] * self.service_rate


class Crowded(Wearing):
    """The same with a finite room, in which each customer may give up."""

    impatience_rate: qjax.Rate
    capacity: int

    def transitions(self, n: Any, worn: int) -> Iterator[tuple[Any, ...]]:
        yield from (move for move in super().transitions(n, worn) if move[0] <= self.capacity)
        yield n - 1, worn, n * self.impatience_rate


class Resting(qjax.Chain):
    """A server that may rest when it is idle, and break when it is busy. It serves in one phase only."""

    arrival_rate: qjax.Rate
    service_rate: qjax.Rate
    failure_rate: qjax.Rate
    repair_rate: qjax.Rate
    phases = ("resting", "setup", "serving", "broken", "testing")

    def transitions(self, n: Any, phase: str) -> Iterator[tuple[Any, ...]]:
        yield n + 1, phase, self.arrival_rate
        if phase != "serving":
            yield n, {"resting": "setup", "broken": "testing"}.get(phase, "serving"), self.repair_rate
        elif n > 0:
            yield n - 1, "serving", self.service_rate
            yield n, "broken", self.failure_rate
        else:
            yield n, "resting", self.failure_rate


def resting_points(count: int) -> Points:
    uniform = np.random.default_rng(4).uniform
    μ, failure, repair = uniform(1, 3, count), uniform(0.1, 1, count), uniform(0.5, 3, count)
    λ = uniform(0.05, 0.95, count) * μ / (1 + 2 * failure / repair)
    return {"arrival_rate": λ, "service_rate": μ, "failure_rate": failure, "repair_rate": repair}


def resting_blocks(λ: float, μ: float, failure: float, repair: float) -> Blocks:
    up, down, local = λ * np.eye(5), np.diag([0, 0, μ, 0, 0]), np.zeros((5, 5))
    local[[0, 1, 2, 3, 4], [1, 2, 3, 4, 2]] = repair, repair, failure, repair, repair
    local -= np.diag((down + local + up).sum(axis=1))
    local0 = local + down
    local0[2, [0, 3]] = failure, 0
    return down, local, up, local0


def wearing_points(count: int, impatient: bool = False) -> Points:
    uniform = np.random.default_rng(1).uniform
    μ, wear, repair = uniform(1, 3, count), uniform(0.1, 1, count), uniform(0.5, 3, count)
    λ = uniform(0.05, 0.95, count) * μ * SPEEDS.sum() / (4 + wear / repair)
    points = {"arrival_rate": λ, "service_rate": μ, "wear_rate": wear, "repair_rate": repair}
    return points | ({"impatience_rate": uniform(0.001, 0.01, count)} if impatient else {})


def wearing_blocks(λ: float, μ: float, wear: float, repair: float) -> Blocks:
    rates = np.array([wear, wear, wear, wear, repair])
    down, local0 = np.diag(μ * SPEEDS), CYCLE * rates[:, None] - np.diag(rates + λ)
    return down, local0 - down, λ * np.eye(5), local0


def dense_blocks(count: int, size: int) -> Blocks:
    """Stacks of full random blocks, with the load from 0.05 to 0.95."""
    rng = np.random.default_rng(2)
    down, local, up, local0 = rng.random((4, count, size, size))
    up *= rng.uniform(0.05, 0.95, (count, 1, 1)) * down.sum(2, keepdims=True) / up.sum(2, keepdims=True)
    local -= np.eye(size) * (down + local + up).sum(2, keepdims=True)
    local0 -= np.eye(size) * (local0 + up).sum(2, keepdims=True)
    return down, local, up, local0


def other_points(model: str, count: int) -> Points:
    """For the other four papers' models, with the load from 0.05 to 0.95."""
    uniform = np.random.default_rng(3).uniform
    load, (a, b, c, d), chance = uniform(0.05, 0.95, count), uniform(0.5, 3, (4, count)), uniform(0.1, 1, count)
    values = {
        "BatchVacation": [load * (c * a + b * d) / (c + b * chance), a, b, c, chance, d],
        "DeterministicBalking": [load / (a * chance), a, chance],
        "ImpatientVacation": [load * (a + 3), a + 3, b, c, chance],
        "SlottedRetrial": [load / (load + chance * np.dot(SLOTS, [1, 2, 3])), chance, uniform(0.1, 1, count)],
    }
    return dict(zip(getattr(qjax.models, model).parameters, values[model], strict=False))


SLOTS = [0.2, 0.3, 0.5]


class Dormant(qjax.Chain):
    """The manual's chain: a server that sleeps until so many wait, and then takes time to wake."""

    arrival_rate: qjax.PositiveRate
    service_rate: qjax.PositiveRate
    setup_rate: qjax.PositiveRate
    impatience_rate: qjax.Rate
    threshold: int
    phases = ("off", "setup", "on")

    def transitions(self, n: Any, phase: str) -> Iterator[tuple[Any, ...]]:
        yield n + 1, "setup" if phase == "off" and n + 1 >= self.threshold else phase, self.arrival_rate
        if phase == "setup":
            yield n, "on" if n > 0 else "off", self.setup_rate
        if phase == "on":
            yield n - 1, "on" if n > 1 else "off", self.service_rate, "served"
        elif n > 0:
            yield n - 1, phase, n * self.impatience_rate, "lost"


class DormantWithWaits(Dormant):
    leavers = {"served": "in_service", "lost": "waiting"}  # noqa: RUF012

    def in_service(self, n: Any, phase: str) -> Any:
        return min(n, 1) if phase == "on" else 0


class Crew(qjax.Chain):
    """Servers that each break now and then, and one repairer. The phase is how many are broken."""

    arrival_rate: qjax.PositiveRate
    service_rate: qjax.PositiveRate
    failure_rate: qjax.Rate
    repair_rate: qjax.PositiveRate
    servers: int
    capacity: int = 0  # 0 for no limit

    @property
    def phases(self) -> range:  # type: ignore[override]
        return range(self.servers + 1)

    def transitions(self, n: Any, broken: int) -> Iterator[tuple[Any, ...]]:
        if not self.capacity or n < self.capacity:
            yield n + 1, broken, self.arrival_rate
        if broken > 0:
            yield n, broken - 1, self.repair_rate
        if broken < self.servers:
            yield n, broken + 1, (self.servers - broken) * self.failure_rate
            yield n - 1, broken, min(n, self.servers - broken) * self.service_rate
