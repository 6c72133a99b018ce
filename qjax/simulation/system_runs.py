"""Replications of a `System`, on NumPy. Its rules are read at the states that the runs meet, so none is too large."""

import math

import numpy as np

from qjax.analysis.system import System
from qjax.backend.shapes import Floats, Integers
from qjax.core.measures import Measures
from qjax.rules.rewards import Moment, Share, flow_name
from qjax.rules.system.calling import Firing, RuleError, outcomes, rate_complaint, reward_of
from qjax.rules.system.exploration import codes_of
from qjax.rules.system.measures import rewards_of
from qjax.rules.system.reading import space_of
from qjax.rules.table import Positions
from qjax.simulation.replications import Replicator, Stretch
from qjax.simulation.sample_paths import BLOCK

READ_AHEAD = 256  # states that have been seen but not visited are read along with those that must be, to save calls
MOST_KNOWN = 2**18  # states; with more, they are forgotten, and read again as they are met

_TIME = "time passed"  # among the totals, where no measure can have this name


class _Atlas:
    """The states that have been met, by number. For those that are `read`: their jumps, and their rewards a visit."""

    def __init__(self, system: System) -> None:
        self._system, self._space, self._numbers = system, space_of(system), dict[int, int]()
        self._count = 0  # of those that are read; where each leads to many new ones, reading ahead is wasted
        self.states = np.zeros((0, len(self._space.variables)), int)
        self.read, self.rewards = np.zeros(0, bool), dict[str, Floats]()
        self.targets, self.thresholds = np.zeros((0, 1), int), np.zeros((0, 1))

    def __len__(self) -> int:
        return len(self._numbers)

    def numbers(self, states: Positions) -> Integers:
        numbers = np.array([self._numbers.setdefault(x, len(self._numbers)) for x in codes_of(states).tolist()], int)
        if len(self) > len(self.read):
            self.states, self.read, self.targets, self.thresholds = (
                _lengthened(x, 2 * len(self)) for x in (self.states, self.read, self.targets, self.thresholds)
            )
            self.rewards = {name: _lengthened(x, 2 * len(self)) for name, x in self.rewards.items()}
        self.states[numbers] = states.T
        return numbers

    def read_at(self, wanted: Integers) -> None:
        waiting = np.flatnonzero(~self.read[: len(self)]) if len(self) < 2 * self._count + READ_AHEAD else wanted[:0]
        wanted = np.union1d(wanted[~self.read[wanted]], waiting[-READ_AHEAD:])
        if (self._count + len(wanted)).bit_length() > self._count.bit_length():  # each time that their number doubles
            self._space.require_each_state_alone(self.states[np.union1d(wanted, np.flatnonzero(self.read))].T)
        self._count += len(wanted)
        wanted = np.resize(wanted, 4 ** math.ceil(math.log(max(len(wanted), 16), 4)))  # jax.numpy compiles each length
        states = self.states[wanted].T
        found = outcomes(self._system, self._space.variables, states)
        rates, targets = np.zeros((len(wanted), len(found) + 1)), wanted[:, None].repeat(len(found) + 1, axis=1)
        for k, outcome in enumerate(found):
            rates[outcome.rows, k] = self._checked(outcome, states)
            moving = rates[outcome.rows, k] > 0
            targets[outcome.rows[moving], k] = self.numbers(outcome.targets[:, moving])

        thresholds = np.where(targets == wanted[:, None], 0, rates).cumsum(axis=1)
        stay = 1 / np.where(thresholds[:, -1] > 0, thresholds[:, -1], 1)  # any length will do if it is never left
        thresholds = np.column_stack([thresholds[:, :-1] * stay[:, None], np.full(len(wanted), np.inf)])
        if (more := thresholds.shape[1] - self.thresholds.shape[1]) > 0:
            self.targets, self.thresholds = (np.pad(x, ((0, 0), (0, more))) for x in (self.targets, self.thresholds))
        self.targets[wanted, : len(found) + 1], self.thresholds[wanted, : len(found) + 1] = targets, thresholds
        for name, reward in self._rewards(states, found, rates).items():
            if name not in self.rewards:
                self.rewards[name] = np.zeros(len(self.read))
            self.rewards[name][wanted] = reward * stay
        self.read[wanted] = True

    def _checked(self, outcome: Firing, states: Positions) -> Floats:
        rates = np.broadcast_to(np.asarray(outcome.rate, float), states.shape[1])[outcome.rows]
        if (bad := ~((rates >= 0) & (rates < np.inf)) | (outcome.strays & (rates > 0))).any():
            k = int(bad.argmax())
            raise RuleError(rate_complaint(outcome, self._space.variables, states, k, rates[k]))
        return rates

    def _rewards(self, states: Positions, found: list[Firing], rates: Floats) -> dict[str, Floats]:
        """A variable's square is summed under the name of its variance."""
        rewards = {_TIME: np.ones(states.shape[1])}
        for reward in rewards_of(self._space.variables, (), ()):
            match reward:
                case Moment(name, _, axis, value, central):
                    rewards[name] = value(states[axis]).astype(float) ** (2 if central else 1)
                case Share(name, _, axis, position):
                    rewards[name] = 1.0 * (states[axis] == position)
        for outcome, column in zip(found, rates.T, strict=False):
            if flow := outcome.move.name:
                rewards[flow_name(flow)] = rewards.get(flow_name(flow), 0) + column
        names = self._space.rules.expectations
        return rewards | {
            name: np.asarray(reward_of(self._system, name, self._space.variables, states)) for name in names
        }


def _lengthened(array: np.ndarray, length: int) -> np.ndarray:
    return np.concatenate([array, np.zeros((length - len(array), *array.shape[1:]), array.dtype)])


class SystemRuns(Replicator):
    """As for a chain, an event is a move to another state, a stay counts for its mean, and starts are staggered."""

    def __init__(self, system: System, count: int, seed: int) -> None:
        self._system, self._atlas, self._random = system, _Atlas(system), np.random.default_rng(seed)
        self._variables, self._names = space_of(system).variables, list[str]()
        self._here = self._atlas.numbers(np.zeros((len(self._variables), count), int))
        self._here = self._path()[self._random.integers(BLOCK, size=count), np.arange(count)]

    @property
    def watched(self) -> list[tuple[str, str | None]]:
        numbers = [(f"mean_{x.name}", f"var_{x.name}") for x in self._variables if x.is_number]
        shares = (x for x in rewards_of(self._variables, (), ()) if isinstance(x, Share) and not x.position)
        return [*numbers, *((share.name, None) for share in shares)]

    def _path(self) -> Integers:
        """The states at the next `BLOCK` events."""
        if len(self._atlas) > MOST_KNOWN:
            states, self._atlas = self._atlas.states[self._here].T, _Atlas(self._system)
            self._here = self._atlas.numbers(states)
        atlas, here, path = self._atlas, self._here, []
        for coins in self._random.random((BLOCK, len(here), 1)):
            if not atlas.read.take(here).all():
                atlas.read_at(here)
            path.append(here)
            here = atlas.targets[here, (atlas.thresholds.take(here, axis=0) > coins).argmax(axis=1)]
        self._here = here
        return np.array(path)

    def advance(self, blocks: int) -> Stretch:
        totals = dict[str, Floats]()
        for _ in range(blocks):
            path = self._path()
            for name, rewards in self._atlas.rewards.items():
                totals[name] = totals.get(name, 0) + rewards.take(path).sum(axis=0)
        self._names = list(totals)  # JAX sorts the keys of a dictionary that it maps over
        return Stretch(totals.pop(_TIME, None), totals)  # type: ignore[arg-type]

    def _measures(self, stretch: Stretch) -> Measures:
        assert isinstance(stretch.totals, dict)
        means = {name: stretch.totals[name] / stretch.time for name in self._names if name in stretch.totals}
        return means | {var: means[var] - means[mean] ** 2 for mean, var in self.watched if var}
