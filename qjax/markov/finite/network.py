"""The graph of a finite chain, with what is worked out once for all its rates."""

import functools
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from qjax.backend import dual
from qjax.backend.arrays import is_direct
from qjax.backend.shapes import Floats, Integers
from qjax.markov.finite.dissection import Ordering, first_separator

if TYPE_CHECKING:
    from scipy.sparse import csr_array

COMPILED_GROUPS = 300  # times as much, a group of fronts costs where it must be compiled
WALK = 4096  # steps of the random walk that looks for a likely state; they take a few milliseconds

Rates = Float[Array, "points moves"]
Masses = Float[Array, "points states"]


class Network:
    """States with `coordinates`, and the moves between different ones. `moves` are their numbers among those given."""

    def __init__(self, coordinates: Integers, sources: Integers, targets: Integers) -> None:
        self.coordinates, self.size = coordinates, int(coordinates.shape[1])
        self.moves = np.flatnonzero(sources != targets)
        self.sources, self.targets = sources[self.moves], targets[self.moves]
        self._orderings: dict[bool, Ordering] = {}

    @property
    def ordering(self) -> Ordering:
        if is_direct() not in self._orderings:
            overhead = 1 if is_direct() else COMPILED_GROUPS
            self._orderings[is_direct()] = Ordering(self.coordinates, self.sources, self.targets, overhead)
        return self._orderings[is_direct()]

    @functools.cached_property
    def width(self) -> int:
        """How many states it takes to part the others in two. Elimination costs about ten times its cube."""
        return first_separator(self.coordinates, self.sources, self.targets)

    @functools.cached_property
    def projections(self) -> list[tuple[Integers, Integers, Integers, "Network"]]:
        """By coordinate: each state's value, the moves that change it, their numbers in its own graph, and that."""
        found = list[tuple[Integers, Integers, Integers, Network]]()
        for row in self.coordinates:
            taken = np.bincount(row) > 0
            values, count = (taken.cumsum() - 1)[row], int(taken.sum())
            if (moves := np.flatnonzero(values[self.sources] != values[self.targets])).size:
                pairs = values[self.sources[moves]] * count + values[self.targets[moves]]
                pairs, merged = np.unique(pairs, return_inverse=True)
                found.append((values, moves, merged, Network(np.arange(count)[None], *np.divmod(pairs, count))))
        return found

    def leaving(self, amounts: Rates) -> Masses:
        return totals(amounts, self.sources, self.size)

    def entering(self, amounts: Rates) -> Masses:
        return totals(amounts, self.targets, self.size)

    def net_outflow(self, masses: Masses, rates: Rates) -> Masses:
        """−x Q."""
        flows = masses[:, self.sources] * rates
        return self.leaving(flows) - self.entering(flows)

    def inflow_matrix(self, rates: Floats) -> "csr_array":
        """Its product with masses is what enters each state."""
        from scipy.sparse import csr_array

        order, ends = self._by_target
        return csr_array((rates[order], self.sources[order].astype(ends.dtype), ends), shape=(self.size, self.size))

    @functools.cached_property
    def _by_target(self) -> tuple[Integers, Integers]:
        return self._sorted_by(self.targets)

    @functools.cached_property
    def _by_source(self) -> tuple[Integers, Integers]:
        return self._sorted_by(self.sources)

    def _sorted_by(self, states: Integers) -> tuple[Integers, Integers]:
        ends = np.concatenate([[0], np.bincount(states, minlength=self.size).cumsum()])
        return np.argsort(states, kind="stable"), ends.astype(np.int32 if ends[-1] < 2**31 else int)

    def likely_state(self, rates: Floats) -> int:
        """A guess at the mode: where a seeded walk from the first state is most often, in its second half."""
        (order, ends), state, path = self._by_source, 0, []
        for coin in np.random.default_rng(0).random(WALK).tolist():
            moves = order[ends[state] : ends[state + 1]]
            shares = rates[moves].tolist()
            left = coin * sum(shares)
            for move, share in zip(moves.tolist(), shares, strict=True):
                if (left := left - share) < 0:
                    state = self.targets[move]
                    break
            path.append(state)
        return int(np.bincount(path[WALK // 2 :]).argmax())


def totals(amounts: Float[Array, "points items"], bins: Integers, count: int) -> Float[Array, "points bins"]:
    """For each of `count` bins, the sum of the amounts that fall in it."""
    if is_direct():
        return _totals(amounts, bins, count)
    return jax.vmap(lambda row: jax.ops.segment_sum(row, bins, count))(amounts)


@dual.linear
def _totals(amounts: Floats, bins: Integers, count: int) -> Floats:
    if len(bins) > 64 * len(amounts):
        return np.array([np.bincount(bins, row, count) for row in amounts], float)
    places = count * np.arange(len(amounts))[:, None] + bins
    return np.bincount(places.ravel(), amounts.ravel(), len(amounts) * count).reshape(-1, count).astype(float)
