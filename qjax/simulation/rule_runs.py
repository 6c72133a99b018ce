"""Replications over an atlas of states, with real clocks: each has a time that was drawn from its law."""

import abc
import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from qjax.backend.arrays import broadcasting, on_numpy
from qjax.backend.shapes import Floats, Integers
from qjax.core.distributions.arrivals import ArrivalProcess
from qjax.core.distributions.times import TimeLaw
from qjax.core.lanes import one_lane
from qjax.core.measures import Measures
from qjax.core.record import Record
from qjax.rules.clocks import Clocks
from qjax.rules.table import Positions
from qjax.simulation.atlas import Atlas, Sighting
from qjax.simulation.replications import Replicator, Stretch
from qjax.simulation.sample_paths import BLOCK

MOST_KNOWN = 2**18  # states; with more, they are forgotten, and read again as they are met

_TIME = "time passed"  # among the totals, where no measure can have this name


class _Path(NamedTuple):
    """By event and replication: the state, how long it lasted, and the cause that ended it."""

    states: Integers
    times: Floats
    causes: Integers | None = None


def drawn_clocks(model: Record) -> Clocks:
    """A Markovian arrival process goes through its phases, and any other clock's time is drawn."""
    return Clocks(model, is_phased=lambda law: isinstance(law, ArrivalProcess))


def clock_inputs(model: Record, clocks: Clocks) -> list[Floats]:
    """Their values at the model's point, with which the moves on drawn clocks keep their probabilities."""
    with on_numpy():
        values = [np.asarray(x)[..., 0] for x in clocks.values(one_lane(model))]
    return values[: len(values) - len(clocks.general)] + [np.ones(())] * len(clocks.general)


@functools.partial(jax.jit, static_argnames="count")
@broadcasting
def _draws(laws: tuple[TimeLaw, ...], key: Array, count: int) -> Array:
    """By event, replication and clock."""
    keys = jax.random.split(key, len(laws))
    return jax.numpy.stack([law.sample(own, (BLOCK, count)) for law, own in zip(laws, keys, strict=True)], axis=-1)


class RuleRuns(Replicator):
    """An event is a move to another state, or a ring. Starts are staggered.

    Without clocks a stay counts for its mean.
    """

    def __init__(self, model: Record, clocks: Clocks, width: int, count: int, seed: int) -> None:
        self._laws, self._random, self._names = clocks.laws(one_lane(model)), np.random.default_rng(seed), list[str]()
        self._new_atlas = functools.partial(Atlas, self._timed_look, width, clocks.general)
        self._atlas = self._new_atlas()
        self._here = self._atlas.numbers(np.zeros((width, count), int))
        if self._laws:
            self._left = self._fresh_times()[0]
        self._here = self._path().states[self._random.integers(BLOCK, size=count), np.arange(count)]

    @abc.abstractmethod
    def _look(self, states: Positions) -> Sighting:
        """What the rules say there."""

    def _timed_look(self, states: Positions) -> Sighting:
        found = self._look(states)
        return found._replace(rewards={_TIME: np.ones(states.shape[1])} | found.rewards)

    def _fresh_times(self) -> Floats:
        return np.asarray(_draws(self._laws, jax.random.key(self._random.integers(2**31)), len(self._here)), float)

    def _path(self) -> _Path:
        """The next `BLOCK` events."""
        if len(self._atlas) > MOST_KNOWN:
            states, self._atlas = self._atlas.states[self._here].T, self._new_atlas()
            self._here = self._atlas.numbers(states)
        if self._laws:
            return self._path_with_clocks()
        atlas, here, path = self._atlas, self._here, []
        for coins in self._random.random((BLOCK, len(here), 1, 1)):
            if not atlas.read.take(here).all():
                atlas.read_at(here)
            path.append(here)
            here = atlas.targets[here, (atlas.thresholds.take(here, axis=0) > coins).argmax(axis=2)[:, 0]]
        self._here = here
        return _Path(states := np.array(path), atlas.stay.take(states))

    def _path_with_clocks(self) -> _Path:
        atlas, here, left, steps = self._atlas, self._here, self._left, []
        shape, runs, waits = (BLOCK, len(here)), np.arange(len(here)), np.empty((len(here), 1 + len(self._laws)))
        draws = self._random.random((*shape, 1)), self._random.standard_exponential(shape), self._fresh_times()
        for coins, units, fresh in zip(*draws, strict=True):
            if not atlas.read.take(here).all():
                atlas.read_at(here)
            running = atlas.running.take(here, axis=0)
            waits[:, 0], waits[:, 1:] = units * atlas.stay.take(here), np.where(running, left, np.inf)
            time = waits[runs, cause := waits.argmin(axis=1)]
            steps.append((here, time, cause))
            move = (atlas.thresholds[here, cause] > coins).argmax(axis=1)
            left = np.where(atlas.afresh[here, move], fresh, left - running * time[:, None])
            here = atlas.targets[here, move]
        self._here, self._left = here, left
        return _Path(*map(np.array, zip(*steps, strict=True)))

    def advance(self, blocks: int) -> Stretch:
        totals = dict[str, Floats]()
        for _ in range(blocks):
            states, times, causes = self._path()
            for name, rewards in self._atlas.rewards.items():
                earned = rewards[:, 0].take(states) * times
                if causes is not None and rewards[:, 1:].any():
                    earned += rewards[states, causes] * (causes > 0)
                totals[name] = totals.get(name, 0) + earned.sum(axis=0)
        self._names = list(totals)  # JAX sorts the keys of a dictionary that it maps over
        return Stretch(totals.pop(_TIME, None), totals)  # type: ignore[arg-type]

    def _means(self, stretch: Stretch) -> Measures:
        assert isinstance(stretch.totals, dict)
        return {name: stretch.totals[name] / stretch.time for name in self._names if name in stretch.totals}
