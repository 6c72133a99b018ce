"""Queues with clocks, and their steady states by methods that the package does not use."""

import itertools
from collections import defaultdict
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import linalg

import qjax
from qjax import Move


class Vacations(qjax.Chain):
    """The server rests until it finds work, and those who wait meanwhile may leave."""

    arrival_rate: qjax.PositiveRate
    service: qjax.TimeLaw
    vacation: qjax.TimeLaw
    impatience_rate: qjax.Rate = 0.0
    phases = ("away", "busy")
    leavers: ClassVar = {"served": "in_service", "lost": "waiting"}

    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival_rate
        if phase == "away":
            yield n, "busy" if n else "away", self.vacation, "returns"
            if n:
                yield n - 1, phase, n * self.impatience_rate, "lost"
        else:
            yield n - 1, "away" if n == 1 else "busy", self.service, "served"

    def in_service(self, n, phase):
        return int(phase == "busy")


class Breakdowns(qjax.Chain):
    """A service that is broken off goes on after the repair."""

    arrival_rate: qjax.PositiveRate
    failure_rate: qjax.Rate
    service: qjax.TimeLaw
    repair: qjax.TimeLaw
    phases = ("up", "down")
    resumes = ("service",)

    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival_rate
        if phase == "down":
            yield n, "up", self.repair
        elif n:
            yield n, "down", self.failure_rate
            yield n - 1, phase, self.service, "served"


class Retrials(qjax.Chain):
    """The level is the size of the orbit."""

    arrival_rate: qjax.PositiveRate
    retrial_rate: qjax.PositiveRate
    service: qjax.TimeLaw
    phases = ("free", "busy")

    def transitions(self, n, phase):
        if phase == "busy":
            yield n + 1, phase, self.arrival_rate
            yield n, "free", self.service, "served"
        else:
            yield n, "busy", self.arrival_rate
            if n:
                yield n - 1, "busy", n * self.retrial_rate


class Line(qjax.Chain):
    """One server, with any stream of batches."""

    arrivals: qjax.ArrivalProcess
    service: qjax.TimeLaw
    batch: qjax.CountLaw = qjax.Deterministic(1)
    leavers: ClassVar = {"served": "in_service"}

    def transitions(self, n, phase):
        yield n + self.batch, phase, self.arrivals, "batches"
        if n:
            yield n - 1, phase, self.service, "served"

    def in_service(self, n, phase):
        return min(n, 1)


class LineSystem(qjax.System):
    """The same queue."""

    arrivals: qjax.ArrivalProcess
    service: qjax.TimeLaw
    batch: qjax.CountLaw = qjax.Deterministic(1)

    def variables(self):
        return {"jobs": qjax.UNBOUNDED}

    def moves(self, s):
        yield Move(self.arrivals, name="batches", jobs=s.jobs + self.batch)
        yield Move(self.service, when=s.jobs > 0, name="served", jobs=s.jobs - 1)


class Room(qjax.Chain):
    """M/G/1/K, whose arrivals may balk if the server is busy."""

    arrival_rate: qjax.PositiveRate
    service: qjax.TimeLaw
    capacity: int
    join_prob: qjax.Probability = 1.0

    def transitions(self, n, phase):
        if n == self.capacity:
            yield n, phase, self.arrival_rate, "blocked"
        else:
            yield n + 1, phase, self.arrival_rate * (self.join_prob if n else 1)
        if n:
            yield n - 1, phase, self.service, "served"


class Killed(qjax.Chain):
    arrival_rate: qjax.PositiveRate
    kill_rate: qjax.Rate
    service: qjax.TimeLaw
    restarts: ClassVar = {"killed": "service"}

    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival_rate
        if n:
            yield n - 1, phase, self.kill_rate, "killed"
            yield n - 1, phase, self.service, "served"


class Priorities(qjax.System):
    """Two classes and one server, who never breaks off a service."""

    high_rate: qjax.PositiveRate
    low_rate: qjax.PositiveRate
    high_service: qjax.TimeLaw
    low_service: qjax.TimeLaw

    def variables(self):
        return {"high": qjax.UNBOUNDED, "low": qjax.UNBOUNDED, "serving": ("none", "high", "low")}

    def moves(self, s):
        def choice(high, low):
            return np.where(high > 0, "high", np.where(low > 0, "low", "none"))

        free = s.serving == "none"
        yield Move(self.high_rate, high=s.high + 1, serving=np.where(free, "high", s.serving))
        yield Move(self.low_rate, low=s.low + 1, serving=np.where(free, "low", s.serving))
        yield Move(self.high_service, s.serving == "high", "high", high=s.high - 1, serving=choice(s.high - 1, s.low))
        yield Move(self.low_service, s.serving == "low", "low", low=s.low - 1, serving=choice(s.high, s.low - 1))


def pollaczek_khinchine(rate, mean, square):
    """The mean number in M/G/1, from two moments of the service time."""
    return rate * mean + rate**2 * square / (2 * (1 - rate * mean))


class Rule(NamedTuple):
    """One move of a small, finite model. With a clock, the `number` is a probability."""

    source: tuple[int, int]
    target: tuple[int, int]
    number: float
    clock: str | None
    name: str


class Blueprint(NamedTuple):
    rules: list[Rule]
    resumes: tuple[str, ...]
    restarts: dict[str, str]


LEVELS, PHASES, NAMES = 4, 2, ("p", "q", "r")


def random_blueprint(seed, *, together):
    """Clocks a and b run in random states; in the same ones only if they may be `together`."""
    random, states, rules = np.random.default_rng(seed), list(itertools.product(range(LEVELS), range(PHASES))), []

    def anywhere():
        return states[random.integers(len(states))]

    for i, state in enumerate(states):
        rules.append(Rule(state, states[(i + 1) % len(states)], random.uniform(0.2, 1), None, "q"))
        rules.append(Rule(state, anywhere(), random.uniform(0, 1), None, NAMES[i % 3]))
        for clock in [(), ("a",), ("a",), ("b",), ("a", "b")][random.integers(4 + together) if i > 1 else 1 + 2 * i]:
            chance = random.choice([1.0, 0.3])
            rules += [Rule(state, anywhere(), x, clock, random.choice(NAMES).item()) for x in (chance, 1 - chance) if x]
    resumes = tuple(clock for clock in "ab" if random.random() < 0.4)
    return Blueprint(rules, resumes, {"r": "ab"[seed % 2]} if seed % 3 else {})


def as_chain(blueprint):
    class Drawn(qjax.Chain):
        a: qjax.TimeLaw
        b: qjax.TimeLaw
        speed: qjax.PositiveRate = 1.0
        phases, resumes, restarts = range(PHASES), blueprint.resumes, blueprint.restarts

        def transitions(self, n, phase):
            for source, target, number, clock, name in blueprint.rules:
                if phase == source[1] and n == source[0]:
                    yield *target, number * (getattr(self, clock) if clock else self.speed), name

    return Drawn


def as_system(blueprint):
    class Drawn(qjax.System):
        a: qjax.TimeLaw
        b: qjax.TimeLaw
        speed: qjax.PositiveRate = 1.0
        resumes, restarts = blueprint.resumes, blueprint.restarts

        def variables(self):
            return {"n": range(LEVELS), "phase": range(PHASES)}

        def moves(self, s):
            for source, target, number, clock, name in blueprint.rules:
                rate, here = number * (getattr(self, clock) if clock else self.speed), s.n == source[0]
                yield Move(rate, here & (s.phase == source[1]), name, n=target[0], phase=target[1])

    return Drawn


def erlang(mean, stages):
    return np.eye(stages)[0], stages / mean * (np.eye(stages, k=1) - np.eye(stages))


class ByStages:
    """The whole Markov chain, for clocks with these laws (α, T). A clock that has not started has the stage None."""

    def __init__(self, blueprint, laws):
        self._blueprint, self._laws, self._moves = blueprint, laws, []
        starts = dict(self._arriving((0, 0), dict.fromkeys(laws)))
        self.states = list(starts)
        for state in self.states:
            for target, rate, name in self._out_of(*state):
                self.states += [target] * (target not in self.states)
                self._moves.append((self.states.index(state), self.states.index(target), rate, name))
        self._generator = np.zeros((len(self.states),) * 2)
        for source, target, rate, _ in self._moves:
            self._generator[source, target] += rate
            self._generator[source, source] -= rate
        self._start = np.array([starts.get(state, 0) for state in self.states])

    def _running(self, place):
        return {rule.clock for rule in self._blueprint.rules if rule.source == place and rule.clock}

    def _arriving(self, place, stages):
        def options(clock, stage):
            if clock not in self._running(place):
                return [(stage if clock in self._blueprint.resumes else None, 1)]
            return [(stage, 1)] if stage is not None else [(i, x) for i, x in enumerate(self._laws[clock][0]) if x]

        for chosen in itertools.product(*itertools.starmap(options, stages.items())):
            yield (place, tuple(stage for stage, _ in chosen)), np.prod([x for _, x in chosen])

    def _out_of(self, place, stages):
        stages = dict(zip(self._laws, stages, strict=True))
        for clock in self._running(place):
            for stage, rate in enumerate(self._laws[clock][1][stages[clock]]):
                if rate > 0:
                    yield (place, tuple((stages | {clock: stage}).values())), rate, None
        for source, target, number, clock, name in self._blueprint.rules:
            if source == place:
                rate = number * (-self._laws[clock][1][stages[clock]].sum() if clock else 1)
                ended = dict.fromkeys({clock, self._blueprint.restarts.get(name)} - {None})
                yield from ((x, rate * chance, name) for x, chance in self._arriving(target, stages | ended) if rate)

    def steady(self):
        (p,) = linalg.null_space(self._generator.T).T
        return self._summary(p / p.sum())

    def at(self, time):
        return self._summary(self._start @ linalg.expm(self._generator * time))

    def _summary(self, p):
        """The joint law of the level and the phase, and the flows."""
        joint, flows = np.zeros((LEVELS, PHASES)), defaultdict(float)
        for (place, _), chance in zip(self.states, p, strict=True):
            joint[place] += chance
        for source, _, rate, name in self._moves:
            flows[name] += p[source] * rate
        return joint, [flows[name] for name in NAMES]
