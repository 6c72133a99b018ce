"""What a model declares about its clocks and batches, for both front ends, and what to say when they are misused."""

import itertools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array

from qjax.backend.arrays import working_dtype
from qjax.backend.loops import every
from qjax.backend.shapes import Mask
from qjax.core.distributions.arrivals import ArrivalProcess
from qjax.core.distributions.clocks import (
    ClockLaw,
    LawOfArrivalClock,
    LawOfClock,
    Stages,
    has_stages,
    has_sure_stages,
    is_usable,
    ring_rate,
    stage_count,
    stage_places,
    stage_values,
)
from qjax.core.distributions.counts import KnownCount, LawOfCounts, Masses
from qjax.core.distributions.times import TimeLaw
from qjax.core.distributions.uses import NO_SUMS, Branch, InRules, Jump, Operand
from qjax.core.lanes import lane_marks
from qjax.core.names import unknown
from qjax.core.record import Record
from qjax.rules.chain.pieces import SourceLine

T = TypeVar("T")


class Misuse(ValueError):
    """What is wrong with a rule's use of a law. It goes on from the place of the rule."""


class Clock(NamedTuple):
    """A parameter that may stand where a rate does.

    Attributes:
        resumes: whether it is paused, not dropped, in a state that has no move on it.
        runs_on: whether it runs there all the same, as a stream of arrivals does.
        restarted_by: the names of the moves that start it afresh.
    """

    name: str
    resumes: bool
    runs_on: bool
    restarted_by: tuple[str, ...]


def _parameters(model: Record, kind: type) -> list[str]:
    return [name for name, parameter in model.parameters.items() if isinstance(parameter.kind, kind)]


def laws_of(model: Record) -> dict[str, ClockLaw]:
    """By clock."""
    return {name: law for name in _parameters(model, LawOfClock) if (law := vars(model)[name]) is not None}


def batches_of(model: Record) -> dict[str, Any]:
    return {name: vars(model)[name] for name in _parameters(model, LawOfCounts)}


def clocks_of(model: Record) -> tuple[Clock, ...]:
    """Its `resumes` and `restarts` are checked. In a model without clocks those names mean nothing."""
    if not (laws := laws_of(model)):
        return ()
    if getattr(model, "discrete_time", False) is True:
        raise ValueError(f"{next(iter(laws))} is a clock, and clocks run in continuous time; drop discrete_time")
    resumes, restarts = _declared(model, "resumes", ()), _declared(model, "restarts", {})
    if not isinstance(restarts, Mapping):
        raise ValueError(f'restarts must be a dict such as {{"killed": "{next(iter(laws))}"}}, not {restarts!r}')
    resumes = _clock_names(model, "resumes", resumes)
    restarts = {move: _clock_names(model, f"restarts[{move!r}]", names) for move, names in restarts.items()}
    found = []
    for name, law in laws.items():
        moves = tuple(sorted(move for move, names in restarts.items() if name in names))
        if moves and isinstance(law, ArrivalProcess):
            raise ValueError(f"restarts names {name}, but the phase of a MAP or an MMPP has no start to go back to")
        arrives = isinstance(model.parameters[name].kind, LawOfArrivalClock)
        found.append(Clock(name, name in resumes, arrives and name not in resumes, moves))
    return tuple(found)


class Clocks:
    """A model's clocks: those that are `phased`, with the `places` of their stages, and the `general` ones.

    A simulation draws the time of any law, so for that only an arrival process `is_phased`.
    """

    def __init__(self, blank: Record, is_phased: Callable[[ClockLaw], bool] = has_stages) -> None:
        self.all, laws = clocks_of(blank), laws_of(blank)
        self.phased = tuple(clock for clock in self.all if is_phased(laws[clock.name]))
        self.general = tuple(clock for clock in self.all if clock not in self.phased)
        self.places = [stage_places(laws[clock.name]) for clock in self.phased]
        self.sizes = tuple(map(stage_count, self.places))
        self.shapes = [*(rows.shape for places in self.places for rows, _ in places), *[()] * len(self.general)]
        sure = [has_sure_stages(laws[clock.name]) for clock in self.phased for _ in Stages._fields]
        self.positive = sure + [True] * len(self.general)

    def values(self, tile: Record) -> list[Array]:
        """The `stage_values` of each phased clock, and the rate of each general one, of the `shapes`."""
        laws = vars(tile)
        phased = [matrix for clock in self.phased for matrix in stage_values(laws[clock.name])]
        return phased + [ring_rate(laws[clock.name]) + lane_marks(tile) for clock in self.general]

    def by_clock(self, inputs: Sequence[T]) -> tuple[list[Stages[T]], dict[str, T]]:
        """From inputs that end with those values."""
        values = iter(inputs[len(inputs) - len(self.shapes) :])
        phased = [Stages(*itertools.islice(values, len(Stages._fields))) for _ in self.phased]
        return phased, {clock.name: next(values) for clock in self.general}

    def laws(self, tile: Record) -> tuple[TimeLaw, ...]:
        """Of the general ones."""
        return tuple(vars(tile)[clock.name] for clock in self.general)


def _declared(model: Record, name: str, default: object) -> Any:
    value = getattr(model, name, default)
    return default if name in model.parameters or callable(value) else value  # the class has its own use for the name


def _clock_names(model: Record, what: str, given: object) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    for name in names:
        if name not in (known := _parameters(model, LawOfClock)):
            raise ValueError(f"{what} must name clocks: {unknown('clock', name, known)}")
    return names


def require_restarting_moves(clocks: Iterable[Clock], flows: Collection[str]) -> None:
    for clock in clocks:
        for name in set(clock.restarted_by) - set(flows):
            known = unknown("move", name, flows) if flows else f'no move has a name; give one the name "{name}"'
            raise ValueError(f"restarts must have the names of moves as its keys: {known}")


def usable_lanes(tile: Record) -> Mask | bool:
    return every(map(is_usable, laws_of(tile).values()))


def branch_in(rate: Operand, model: Record) -> tuple[str | None, Operand]:
    """The clock and the probability of what stands for a rate; or None and the rate."""
    if isinstance(rate, Jump):
        raise Misuse(f"misuses a law: {NO_SUMS}")
    if not isinstance(rate, InRules | Branch):
        return None, rate
    branch = rate if isinstance(rate, Branch) else Branch(rate, 1)
    if name := next((name for name, law in laws_of(model).items() if law is branch.law), None):
        return name, branch.probability
    raise Misuse(
        f"gives a {type(branch.law).__name__} for a rate, but only a parameter that is annotated qjax.TimeLaw or "
        "qjax.ArrivalProcess is a clock; declare it as one, and use it unchanged"
    )


def batch_in(value: Operand, model: Record) -> tuple[str | None, Operand]:
    """The batch that is added in a level or a variable's value, and to what; or None and the value."""
    if not isinstance(value, InRules | Jump):
        return None, value
    jump = value if isinstance(value, Jump) else Jump(value, 0)
    if name := next((name for name, law in batches_of(model).items() if law is jump.law), None):
        return name, jump.base
    raise Misuse(
        f"jumps by a {type(jump.law).__name__}, but only a parameter that is annotated qjax.CountLaw is a batch; "
        "declare it as one, and use it unchanged"
    )


def sizes_of(batch: object) -> list[tuple[int, Operand]] | None:
    """Each size with its probability; or None for a geometric law, which has no largest."""
    if isinstance(batch, KnownCount):
        return [(batch.value, 1)]
    if isinstance(batch, Masses):
        whole = batch.masses.sum()
        return [(k + 1, batch.masses[k] / whole) for k in range(batch.masses.shape[0])]
    return None


def slack() -> float:
    """How far from 1 rounding may take the sum of a clock's probabilities."""
    return 1e-12 if working_dtype() == np.float64 else 1e-6


class Total(NamedTuple):
    """The place of a move that only checks a clock's probabilities, if they depend on real parameters.

    It leads back to its state, at the rate `slack() + sign * (total - 1)`. So a wrong total is found wherever a
    negative rate is, and there is one such move for each sign.
    """

    place: SourceLine | str
    clock: str
    sign: int

    def rate(self, total: Operand) -> Operand:
        return slack() + self.sign * (total - 1)

    def complaint(self, rate: float) -> str:
        return f"{self.place} {wrong_total(self.clock, 1 + self.sign * (rate - slack()))}"


def wrong_total(clock: str, total: float) -> str:
    if total > 1:
        advice = (
            "A clock is one timer, and a factor does not speed it up: for several servers give each its own clock, or "
            "use an exponential rate, as in min(n, c) * self.service_rate"
        )
    else:
        advice = f"Add a move for the rest, which may lead back to the same state, as in (1 - p) * self.{clock}"
    return f"makes the probabilities of the clock {clock} add up to {total:.13g}, not 1. {advice}"


class Clash(ValueError):
    """Two general clocks run in one state."""

    @classmethod
    def at(cls, state: str, first: str, second: str) -> "Clash":
        return cls(
            f"in {state}, the clocks {first} and {second} both run, and neither is phase-type, so there is no exact "
            "solution. Give one of them a phase-type law, such as qjax.TwoMoments(mean, scv) or a qjax.Gamma of a "
            "whole shape; or use qjax.simulate, which takes any mixture"
        )


def require_stages(model: Record, what: str) -> None:
    """Raise unless every clock is phase-type, as `what` needs."""
    for name, law in laws_of(model).items():
        if not has_stages(law):
            raise ValueError(
                f"{what} need phase-type clocks, of at most 64 phases, and {name} is a general "
                f"{type(law).__name__} law. Give it qjax.TwoMoments(mean, scv) with the same mean and variability (an "
                "scv of 0.05 is nearly fixed), a qjax.Gamma of a whole shape, or a law from qjax.fit_time"
            )


def require_same_stages(clock: str, before: int, after: int) -> None:
    """Of a clock that is running when one queue takes over from another."""
    if before != after:
        raise ValueError(
            f"the clock {clock} may be running when the queue changes, but has {before} phases before and {after} "
            "after; give it laws with the same number of phases"
        )
