"""The states that some runs have met, on NumPy. Rules are read only at those, so no model is too large."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qjax.backend.shapes import Flags, Floats, Integers
from qjax.rules.clocks import Clock
from qjax.rules.system.exploration import codes_of
from qjax.rules.table import Positions

READ_AHEAD = 256  # states that have been seen but not visited are read along with those that must be, to save calls


class Exit(NamedTuple):
    """One move, from some `rows` of the states that were read. For a move on a `clock` the `rates` are probabilities.

    Attributes:
        counts: by total, what the move adds to it each time.
    """

    rows: Integers
    targets: Positions
    rates: Floats
    name: str | None
    clock: str | None
    counts: Mapping[str, float | Floats]


class Sighting(NamedTuple):
    """Of some states: their moves, what they earn per unit time, and which of them take no time."""

    exits: list[Exit]
    rewards: dict[str, Floats]
    instant: Flags


class Atlas:
    """By the number of a state, for those that are `read`.

    The cause of a move is 0 if it has a rate, or else 1 + the number of its clock.

    Attributes:
        stay: the mean time until one of the moves that have rates.
        running: by clock.
        thresholds: by cause and move, that which a uniform number must be below.
        targets: by move.
        afresh: by move and clock, whether its time is drawn again. A clock that is not running always has one ready.
        rewards: by total and cause, what is earned per unit time, or at a ring.
    """

    def __init__(self, look: Callable[[Positions], Sighting], width: int, clocks: Sequence[Clock]) -> None:
        self._look, self._clocks, self._numbers, count = look, clocks, dict[int, int](), len(clocks)
        self._count = 0  # of those that are read; where each leads to many new ones, reading ahead is wasted
        self.states, self.read, self.rewards = np.zeros((0, width), int), np.zeros(0, bool), dict[str, Floats]()
        self.stay, self.running, self.afresh = np.zeros(0), np.zeros((0, count), bool), np.zeros((0, 1, count), bool)
        self.targets, self.thresholds = np.zeros((0, 1), int), np.zeros((0, 1 + count, 1))

    def __len__(self) -> int:
        return len(self._numbers)

    def numbers(self, states: Positions) -> Integers:
        numbers = np.array([self._numbers.setdefault(x, len(self._numbers)) for x in codes_of(states).tolist()], int)
        if len(self) > len(self.read):
            for name in "states", "read", "stay", "running", "afresh", "targets", "thresholds":
                setattr(self, name, _lengthened(getattr(self, name), 2 * len(self)))
            self.rewards = {name: _lengthened(x, 2 * len(self)) for name, x in self.rewards.items()}
        self.states[numbers] = states.T
        return numbers

    def read_at(self, wanted: Integers) -> None:
        waiting = np.flatnonzero(~self.read[: len(self)]) if len(self) < 2 * self._count + READ_AHEAD else wanted[:0]
        wanted = np.union1d(wanted[~self.read[wanted]], waiting[-READ_AHEAD:])
        self._count += len(wanted)
        exits, rewards, instant = self._look(self.states[wanted].T)

        causes, filled = [None, *(clock.name for clock in self._clocks)], np.zeros(len(wanted), int)
        self._widen(slots := 1 + np.bincount(np.concatenate([filled[:0], *(x.rows for x in exits)]), minlength=1).max())
        rates, targets = np.zeros((len(wanted), len(causes), slots)), wanted[:, None].repeat(slots, axis=1)
        afresh = np.zeros((len(wanted), slots, len(self._clocks)), bool)
        earned = {name: np.outer(x * ~instant, np.arange(len(causes)) == 0) for name, x in rewards.items()}
        for rows, ends, amounts, name, clock, counts in exits:
            cause, slot, moving = causes.index(clock), filled[rows], amounts > 0
            afresh[rows, slot] = ending = [x.name == clock or name in x.restarted_by for x in self._clocks]
            targets[rows[moving], slot[moving]] = self.numbers(ends[:, moving])
            rates[rows, cause, slot] = amounts * (any(ending) | (targets[rows, slot] != wanted[rows]))
            for total, count in counts.items():
                earned.setdefault(total, np.zeros(rates.shape[:2]))[rows, cause] += count * amounts
            filled[rows] += 1

        pace = (sums := rates.cumsum(axis=2))[..., -1]
        self.running[wanted] = running = pace[:, 1:] > 0
        never = np.where(running.any(axis=1), np.inf, 1.0)  # any length will do for a state that is never left
        self.stay[wanted] = np.where(instant, 0, np.divide(1, pace[:, 0], out=never, where=pace[:, 0] > 0))
        dropped = ~(running | instant[:, None] | np.array([clock.resumes for clock in self._clocks], bool))
        self.afresh[wanted, :slots], self.targets[wanted, :slots] = afresh | dropped[:, None], targets
        self.thresholds[wanted, :, : slots - 1] = sums[..., :-1] / np.where(pace > 0, pace, 1)[..., None]
        self.thresholds[wanted, :, slots - 1] = np.inf
        for name, amounts in earned.items():
            self.rewards.setdefault(name, np.zeros((len(self.read), len(causes))))[wanted] = amounts
        self.read[wanted] = True

    def _widen(self, slots: int) -> None:
        if (more := slots - self.targets.shape[1]) > 0:
            self.targets = np.pad(self.targets, ((0, 0), (0, more)))
            self.afresh = np.pad(self.afresh, ((0, 0), (0, more), (0, 0)))
            self.thresholds = np.pad(self.thresholds, ((0, 0), (0, 0), (0, more)))


def _lengthened(array: np.ndarray, length: int) -> np.ndarray:
    return np.concatenate([array, np.zeros((length - len(array), *array.shape[1:]), array.dtype)])
