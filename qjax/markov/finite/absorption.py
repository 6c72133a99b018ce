"""The time until a Markov chain ends, from a plain table of its moves, in the direct engine.

P(T > t) = α e^(Qt) h, where α is the start and h is 1. With h the probability of ending in some chosen way, it is
P(T > t, and it ends that way).

Uniformization finds it while Λt is modest. Stiff rates or a heavy load would make that take for ever, and then the
transform α (s − Q)⁻¹ h is inverted, at a cost that does not depend on t. The moments come from (−Q)⁻¹.

M. F. Neuts, Matrix-Geometric Solutions in Stochastic Models, Johns Hopkins University Press, 1981.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import jax
import numpy as np

from qjax.backend import dual
from qjax.backend.arrays import contiguous, matters, stop_gradient, xp
from qjax.backend.loops import if_any, select
from qjax.backend.shapes import Flags, Floats, Lanes, Series, Squares
from qjax.backend.tiles import lanes_of
from qjax.core.survival import Survival
from qjax.markov.finite.graph import Graph
from qjax.markov.finite.resolvent import Resolvent
from qjax.markov.finite.uniformization import poisson_weights, stepper, steps_for
from qjax.numerics.laplace import NODES, Nodes, TailValue, inverted

BANDED_STEPS = 3000  # take as long as the transform of a banded chain does, for one quantile
SPARSE_STEPS = 60_000  # and of any other
NEGLIGIBLE = 1e-24  # of P(T > 0); once no more is left, the steps end
MOST_NUMBERS = 2**18  # states times nodes that are factored at once, or times and steps that are weighted at once
_EPSILON = float(np.finfo(float).eps)


@dual.linear
def _in_turn(terms: np.ndarray) -> np.ndarray:
    """The sum over the last axis. Added in turn, it is the same however many zeros other lanes make it end in."""
    return np.cumsum(terms, axis=-1)[..., -1]


def _lasts(left: Series, first: Series) -> Flags:
    """Whether what is left, or some slope of it, still counts beside the `first`.

    Where every state leaves at the rate Λ, the value is soon 0 exactly, and its slopes are not.
    """
    sizes = (functools.reduce(np.maximum, map(abs, dual.layers(x))) for x in (left, first))
    return ~((dual.plain(left) <= NEGLIGIBLE * dual.plain(first)) & (next(sizes) <= NEGLIGIBLE * next(sizes)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Absorption(Survival):
    """A chain that ends, in each lane. What `start` lacks of a whole law is an atom at 0."""

    graph: Graph = field(metadata={"static": True})
    rates: Series  # of each move
    exits: Series  # each state's rate of ending
    start: Series  # α
    weight: Series  # h

    @classmethod
    def at_once(cls, lanes: int) -> "Absorption":
        """A time that is always 0."""
        one, nowhere = xp.ones((1, lanes)), np.zeros(0, int)
        return cls(Graph(1, nowhere, nowhere), one[:0], one, 0 * one, one)

    def positive(self) -> Lanes:
        return xp.sum(self.start * self.weight, axis=0)

    def until_the_end(self, rewards: Series) -> Series:
        """From each state, the mean of what is earned at these rates."""
        return self._inverse(rewards)

    def among_first(self, size: int) -> "Absorption":
        """The time until it ends, or leaves its first states."""
        graph, kept = self.graph.first(size)
        exits = self.exits + self.graph.leaving(xp.where(kept[:, None], 0.0, self.rates))
        parts = {"exits": exits[:size], "start": self.start[:size], "weight": self.weight[:size]}
        return replace(self, graph=graph, rates=self.rates[kept], **parts)

    def followed_by(self, initial: Series, rates: Squares, exits: Series) -> "Absorption":
        """The sum of this time, whose weights are 1, and an independent phase-type one."""
        size, lanes = self.graph.size, self.exits.shape[-1]
        last, first, within = (np.nonzero(dual.magnitude(x).any(axis=-1)) for x in (self.exits, initial, rates))
        ending, starting = (x.ravel() for x in np.meshgrid(*last, *first))
        source = np.concatenate([self.graph.source, ending, size + within[0]])
        target = np.concatenate([self.graph.target, size + starting, size + within[1]])
        moving = xp.concatenate([self.rates, self.exits[ending] * initial[starting], rates[within]])
        start = xp.concatenate([self.start, (1 - self.positive()) * initial])
        graph, exits = Graph(len(start), source, target), xp.concatenate([np.zeros((size, lanes)), exits])
        return type(self)(graph, moving, exits, start, xp.ones_like(start))

    def moments(self) -> tuple[Lanes, Lanes]:
        return self._moments

    def onset(self) -> Lanes:
        """−α Q h."""
        drops = self.rates * (self.weight[self.graph.source] - self.weight[self.graph.target])
        return xp.sum(self.start * (self.exits * self.weight + self.graph.leaving(drops)), axis=0)

    def tail(self, t: Series) -> TailValue:
        mean, variance = stop_gradient(self._moments)
        positive = stop_gradient(self.positive())
        reach = np.fmin(dual.plain(t), 100 * np.sqrt((variance + mean**2) / positive))  # the steps have ended by then
        found = self._uniformized(xp.where(reach * self._rate <= self._most_steps, t, np.nan))
        slow = xp.isnan(found.error) & (t > 0)
        exact = functools.partial(inverted, self._transform, self.positive(), xp.where(slow, t, np.nan))
        return select(slow, if_any(slow, exact, found), found)

    @functools.cached_property
    def _inverse(self) -> Resolvent:
        return Resolvent.of(self.graph, self.rates, self.exits)

    @functools.cached_property
    def _moments(self) -> tuple[Lanes, Lanes]:
        times = self.until_the_end(self.weight)
        mean, pairs = (xp.sum(self.start * x, axis=0) for x in (times, self.until_the_end(times)))
        return mean, 2 * pairs - mean**2

    @functools.cached_property
    def _most_steps(self) -> int:
        return BANDED_STEPS if self.graph.merged[0].band else SPARSE_STEPS

    @functools.cached_property
    def _leaving(self) -> Series:
        return self.exits + self.graph.leaving(self.rates)

    @functools.cached_property
    def _rate(self) -> Floats:
        """Λ."""
        return dual.plain(self._leaving).max(axis=0)

    @functools.cached_property
    def _steps(self) -> tuple[list[Lanes], Iterator[Lanes]]:
        """α Pᵏ h for the k so far, and for those to come."""
        step = stepper(self.graph, self.rates / self._rate, 1 - self._leaving / self._rate)
        start, weight = (contiguous(xp.moveaxis(x, -1, 0)) for x in (self.start, self.weight))

        def following(v: Series) -> Iterator[Lanes]:
            while True:
                yield xp.sum(start * v, axis=1)
                v = step(v)

        return [], following(weight)

    def _left_after(self, count: int) -> Series:
        """α Pᵏ h by lane, for k below `count`; or 0 once it is negligible."""
        known, following = self._steps
        while len(known) < count and (not known or _lasts(known[-1], known[0]).any()):
            known += [next(following) for _ in range(min(count - len(known), 32))]
        left = xp.stack(known[:count], axis=1)
        left = xp.where(_lasts(left, left[:, :1]), left, 0.0)
        return xp.concatenate([left, np.zeros((len(left), count - left.shape[1]))], axis=1)

    def _reachable(self, counts: Floats) -> Floats:
        """Take steps up to each count. It is NaN if they cannot go so far, and 0 if nothing is left long before."""
        most = 2 * self._most_steps
        left = matters(self._left_after(min(int(np.nanmax(counts, initial=1)), most)))
        end = np.where(left[:, -1], np.inf, (left * np.arange(1, left.shape[1] + 1)).max(axis=1))
        return np.where(counts > 4 * end + 100, 0, np.where(counts > most, np.nan, counts))

    def _uniformized(self, t: Series) -> TailValue:
        events = t * self._rate
        counts = self._reachable(steps_for(dual.plain(events)))
        count = int(np.nanmax(counts, initial=1))
        left, events = self._left_after(count + 1), xp.where(counts > 0, events, 1.0)
        most, parts = max(MOST_NUMBERS // (count * len(left)), 1), []
        for first in range(0, len(t), most):
            rows = slice(first, first + most)
            weights = xp.where(np.arange(count) < counts[rows, :, None], poisson_weights(events[rows], 0, count), 0.0)
            series = left[:, :-1], left[:, :-1] - left[:, 1:]
            parts.append(xp.stack([_in_turn(weights * x) / (_in_turn(weights) + (counts[rows] == 0)) for x in series]))
        sf, ending = xp.concatenate(parts, axis=1)
        return TailValue(sf, ending * self._rate, 4 * _EPSILON * counts * dual.plain(sf))

    @functools.cached_property
    def _transforms(self) -> dict[tuple[int, complex], Nodes]:
        """By lane and first node. Newton's steps, and times near each other, ask for the same nodes."""
        return {}

    def _transform(self, s: Nodes) -> Nodes:
        columns = []
        for (row, lane), first in np.ndenumerate(s[0]):
            if (key := (lane, first)) not in self._transforms and not np.isnan(first):
                self._transforms[key] = lanes_of(self, slice(lane, lane + 1))._in_one_lane(s[:, row, lane])
            columns.append(self._transforms.get(key, s[:, row, lane]))
        return xp.stack(columns, axis=1).reshape(s.shape)

    def _in_one_lane(self, s: Nodes) -> Nodes:
        def at(some: Nodes) -> Nodes:
            return xp.sum(self.start * Resolvent.of(self.graph, self.rates, self.exits + some)(self.weight), axis=0)

        parts = min(math.ceil(NODES * self.graph.size / MOST_NUMBERS), NODES) if self.graph.merged[0].band else NODES
        return xp.concatenate([at(some) for some in np.array_split(s, parts)])  # type: ignore[arg-type]
