"""Replications that advance side by side, and what can be told from them."""

import abc
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax.backend.arrays import broadcasting, working_dtype
from qjax.backend.compiling import FOR_SMALL_STEPS, jit_with
from qjax.backend.shapes import Floats, Lanes
from qjax.core.measures import Measures
from qjax.core.model import Model
from qjax.simulation.sample_paths import process_of

ROUNDINGS = 16  # units in the last place that the sums and ratios behind an estimate may lose

_Progress = tuple[Array, object]  # the random key, and the state of the sample paths


class Stretch(NamedTuple):
    """What each replication gathered over some of its events."""

    time: Lanes
    totals: Array | dict[str, Lanes]

    def then(self, later: "Stretch") -> "Stretch":
        return jax.tree.map(operator.add, self, later)


def rounding(estimate: float) -> float:
    """The error that arithmetic alone leaves in an estimate."""
    return ROUNDINGS * float(np.finfo(working_dtype()).eps) * abs(float(estimate))


class Replicator(abc.ABC):
    """Independent runs of a model at one point, from its start."""

    @property
    @abc.abstractmethod
    def watched(self) -> list[tuple[str, str | None]]:
        """The means that must settle, each with its variance, or with None if it is a probability."""

    @abc.abstractmethod
    def advance(self, blocks: int) -> Stretch:
        """Go on for so many blocks of events."""

    @abc.abstractmethod
    def _measures(self, stretch: Stretch) -> Measures: ...

    def estimate(self, stretch: Stretch) -> dict[str, tuple[float, float]]:
        """Each measure of the pooled replications, and its standard error by the jackknife.

        Pooling first keeps the bias of a ratio or a variance to that of one long run.
        """

        def all_then_all_but_one(x: Floats) -> Floats:
            total = x.sum(axis=-1, keepdims=True)
            return np.concatenate([total, total - x], axis=-1)

        measures = self._measures(jax.tree.map(all_then_all_but_one, stretch))
        return {name: _jackknife(np.asarray(values)) for name, values in measures.items()}


class Replications(Replicator):
    """Those of a prepared model, compiled."""

    def __init__(self, model: Model, count: int, seed: int) -> None:
        self.model, self.state = model, _start(model, np.uint32(seed), count)

    @property
    def watched(self) -> list[tuple[str, str | None]]:
        return [("mean_in_system", "var_in_system")]

    def advance(self, blocks: int) -> Stretch:
        self.state, stretch = _advance(self.model, self.state, blocks)
        if not np.isfinite(stretch.time).all():
            raise ValueError("the simulation reached a state with a rate that is negative or not finite")
        return jax.device_get(stretch)

    def _measures(self, stretch: Stretch) -> Measures:
        measures = jax.device_get(_measure(self.model, stretch))
        return {name: measures[name] for name in self.model.measures if name in measures}


def _jackknife(values: Floats) -> tuple[float, float]:
    """The estimate and its standard error, from its value over all replications and then over all but each."""
    pooled, without_each = values[0], values[1:]
    error = np.sqrt((len(without_each) - 1) * np.var(without_each - pooled))
    return float(pooled), max(float(error), rounding(pooled))


@jit_with(FOR_SMALL_STEPS, static=("count",))
@broadcasting
def _start(model: Model, seed: Array, count: int) -> _Progress:
    key, own = jax.random.split(jax.random.key(seed))
    return key, process_of(model).start(count, own)


@jit_with(FOR_SMALL_STEPS)
@broadcasting
def _advance(model: Model, state: _Progress, blocks: Array) -> tuple[_Progress, Stretch]:
    process = process_of(model)

    def block(state: _Progress) -> tuple[_Progress, Stretch]:
        key, own = jax.random.split(state[0])
        following, time, totals = process.advance(state[1], own)
        return (key, following), Stretch(time, totals)

    def extend(_: Array, carry: tuple[_Progress, Stretch]) -> tuple[_Progress, Stretch]:
        state, stretch = block(carry[0])
        return state, carry[1].then(stretch)

    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(block, state)[1])
    return lax.fori_loop(0, blocks, extend, (state, nothing))


@jit_with(FOR_SMALL_STEPS)
@broadcasting
def _measure(model: Model, stretch: Stretch) -> Measures:
    measures = process_of(model).measure(jax.tree.map(lambda total: total / stretch.time, stretch.totals))
    return {name: jnp.broadcast_to(x, stretch.time.shape) for name, x in measures.items()}
