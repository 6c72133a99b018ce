"""A queue's states and moves as its customers see them: how many are present and in service, who comes and who goes."""

import abc
import functools
import math
from collections.abc import Callable
from typing import ClassVar, NoReturn

import numpy as np

from qjax.backend.arrays import xp
from qjax.backend.shapes import Flags, Floats, Integers, Series
from qjax.rules.chain.declaration import SERVED
from qjax.rules.chain.discipline import POOLS, Discipline
from qjax.rules.watch import warn_the_user

IN_SERVICE, ANYONE, FIRST, LAST = map(POOLS.index, ("in_service", "anyone", "first", "last"))
NOBODY = -1
ALIKE = 1e-9  # relative; rates that are nearer are one formula, but for rounding


def doubt_served(serving: Floats, present: Integers, name: Callable[[int], str]) -> bool:
    """Warn, and say so, if in one of some states those in service cannot be among those present."""
    if (wrong := (serving < 0) | (serving > present)).any():
        i = int(wrong.argmax())
        warn_the_user(
            f"in {name(i)}, in_service gives {serving[i]:g} of the {present[i]} present, so the measures of those who "
            "wait are wrong; it must give a number from 0 to that, as min(n, servers) does"
        )
    return bool(wrong.any())


class Census(abc.ABC):
    """Some states, numbered by phase and then by level, and the moves out of them.

    Attributes:
        n, phase, present, serving: of each state.
        timed: whether a state takes time.
        source, target: of each move. The target is −1 above the levels.
        pool, leaving, arriving: whom it removes, as a place in `POOLS`; how many; and how many it brings.
        served: whether they leave served.
        phases: how many there are.
        first_horizon: how many of those behind a customer may matter, if any do but not all.
    """

    naming: ClassVar[str]  # how a move is given a name
    discipline: Discipline
    n: Integers
    phase: Integers
    present: Integers
    serving: Integers
    timed: Flags
    source: Integers
    target: Integers
    phases: int
    first_horizon: int
    discrete = False
    has_endless_batches = False

    @property
    def nbytes(self) -> int:
        return 64 * len(self.n) + 80 * len(self.source)

    def repeats_from(self) -> float:
        """The level from which all rates are polynomials in the level, if that is known."""
        return math.inf

    @abc.abstractmethod
    def _name(self, state: int) -> str: ...

    @abc.abstractmethod
    def _rule(self, move: int) -> tuple[object, str | None]:
        """Where it is written, and its name."""

    @functools.cached_property
    def service_by_phase(self) -> str:
        """Two states, in words, that have as many present and several in service, who leave at other rates; or none."""
        some = (self.pool == ANYONE) | ((self.pool == IN_SERVICE) & (self.leaving < self.serving[self.source]))
        leaving = np.where(self.possible & some, self._arbitrary_rates, 0)
        rates, states = np.bincount(self.source, leaving, len(self.n)), np.flatnonzero(self.timed & (self.serving > 1))
        states = states[np.lexsort((self.present[states], self.serving[states]))]
        first, second = states[:-1], states[1:]
        same = (self.serving[first] == self.serving[second]) & (self.present[first] == self.present[second])
        differing = np.flatnonzero(same & ~np.isclose(rates[first], rates[second], rtol=ALIKE, atol=0))
        return next((f"{self._name(first[i])} and {self._name(second[i])}" for i in differing), "")

    def is_selective(self, customers: str) -> bool:
        """Whether some who join are not among these customers."""
        return customers == "served" and bool((self.leaving * self.possible * ~self.served).any())

    def fits(self, rates: Floats) -> bool:
        """Whether only moves that fit the declarations have a rate."""
        return not rates[self._misfit].any()

    def fitting(self, rates: Series) -> Series:
        """The rates of the moves, unless one that does not fit the declarations has a rate above 0."""
        suspects = np.flatnonzero(self._misfit)
        wrong = suspects[np.asarray(xp.asarray(rates)[suspects] > 0).any(axis=1)]
        if wrong.size:
            self._refuse(wrong[np.argmin(self.n[self.source[wrong]])])
        return rates

    def _checked(self, serving: Floats, present: Integers) -> Integers:
        if (wrong := (serving % 1 != 0) | (serving < 0) | (serving > present)).any():
            state = int(wrong.argmax())
            raise ValueError(
                f"in {self._name(state)}, in_service gives {serving[state]:g}, but must give a whole number from 0 "
                f"to the {present[state]} present, as min(n, servers) does"
            )
        return serving.astype(int)

    def _count_moves(self, named: Callable[[str], Flags], past_the_top: Flags, arbitrary_rates: Series) -> None:
        self.pool = np.full(len(self.source), NOBODY)
        for name, pool in self.discipline.leavers:
            self.pool[named(name)] = POOLS.index(pool)
        inside, present, serving = self.target >= 0, self.present[self.source], self.serving[self.source]
        rise = np.where(inside, self.present[self.target] - present, 0)
        # In one slot, a customer may leave and another come.
        self.leaving = np.where(inside & (self.pool != NOBODY), np.maximum(-rise, int(self.discrete)), 0)
        self.arriving, self.served = np.maximum(rise + self.leaving, 0), named(SERVED)
        self._room = np.select([self.pool == IN_SERVICE, self.pool == ANYONE], [serving, present], present - serving)
        unnamed = (self.pool == NOBODY) & (rise < 0)
        self._misfit = inside & (unnamed | ((self.pool != NOBODY) & (self.leaving == 0)) | (self.leaving > self._room))
        self.possible: Flags = ~self._misfit & (inside | past_the_top)
        self._arbitrary_rates = self.fitting(arbitrary_rates)[:, 0]

    def _refuse(self, i: int) -> NoReturn:
        rule, flow = self._rule(i)
        before, after = self.present[self.source[i]], self.present[self.target[i]]
        pools = ", ".join(f'"{pool}"' for pool in POOLS)
        if self.pool[i] == NOBODY:
            name = flow or "lost"
            naming = "" if flow else f"give it a name, as in {self.naming.format(name)}, and "
            complaint = f'removes a customer, so {naming}add "{name}" to leavers, with one of {pools}'
        elif self.leaving[i] == 0:
            complaint = (
                f'is named "{flow}", which is in leavers, but takes the number present from {before} to {after}; '
                "yield it only where someone leaves, or give it another name there"
            )
        else:
            complaint = (
                f'removes {self.leaving[i]} by leavers["{flow}"] = "{POOLS[self.pool[i]]}", but in_service gives '
                f"{self.serving[self.source[i]]} of the {before} present, which leaves {self._room[i]} to choose from; "
                f"correct in_service, or choose another of {pools}"
            )
        raise ValueError(f"in {self._name(self.source[i])}, {rule} {complaint}")
