"""The states that a system can reach, by a breadth-first search that calls its rules on each frontier at once."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from qjax.backend.shapes import Integers
from qjax.core.progress import progress
from qjax.markov.reachability import reached_from
from qjax.rules.system.calling import Firing, RuleError
from qjax.rules.system.variables import StateVariable
from qjax.rules.table import MOST_STATES, Positions, TooManyStates

PATIENCE = 64  # calls of the rules, before the search may leap ahead
LEAST_FILL = 0.3  # of their bounding box by the states that are known, for a leap; a triangle has a half
LEAP = 16  # times the bounding box that a leap tries
MOST_AT_ONCE = 2**16  # states in a step, so that the search stops soon after it passes its limit
SCOUTS = 2048  # states in a step of the search that only counts

Firings = Callable[[Positions], list[Firing]]


@functools.cache
def _multipliers(count: int) -> Integers:
    return np.random.default_rng(0).integers(2**63, size=count) | 1


def codes_of(states: Positions) -> Integers:
    """A 64-bit hash of each state, whatever the product of the ranges. A collision would fail the table's checks."""
    return _multipliers(len(states)) @ states


def find(states: Positions, wanted: Positions) -> Integers:
    """The number of each of the `wanted` among some states, or −1."""
    shape = np.maximum(states.max(axis=1), wanted.max(axis=1, initial=0)) + 2  # a last value stands for −1
    if math.prod(shape.tolist()) <= 8 * (states.size + wanted.size):
        numbers = np.full(shape.prod(), -1)
        numbers[np.ravel_multi_index(tuple(states), shape)] = np.arange(states.shape[1])
        return numbers[np.ravel_multi_index(tuple(wanted), shape, mode="wrap")]
    order = np.argsort(codes := codes_of(states))
    places = order[np.minimum(np.searchsorted(codes[order], codes_of(wanted)), len(codes) - 1)]
    return np.where((states.take(places, axis=1) == wanted).all(axis=0), places, -1)


def explore(firings: Firings, variables: Sequence[StateVariable], starts: Positions, tops: Integers) -> Positions:
    """The `starts`, and then every state that they lead to without taking a variable past its position in `tops`."""
    moves_from, seen, found = _Moves(firings, tops), set(codes_of(starts).tolist()), [starts]

    def new_among(states: Positions) -> Positions:
        found.append(_unseen(states, seen))
        advance(found[-1].shape[1])
        return found[-1]

    frontier, calls, patience = starts, 0, PATIENCE
    may_be_too_many = math.prod((tops + 1).tolist()) > MOST_STATES
    with progress("finding states", None) as advance:
        while frontier.size:
            if may_be_too_many and frontier.shape[1] > 4 * SCOUTS:
                if _has_too_many(moves_from, frontier):
                    raise TooManyStates(_too_many(variables, np.hstack(found), tops))
                may_be_too_many = False
            if calls >= patience:
                found[:] = [np.hstack(found)]
                if leap := _leap(moves_from, found[0], frontier, tops):
                    seen.update(codes_of(leap[0]).tolist())
                    found.append(leap[0])
                    advance(leap[0].shape[1])
                    frontier = new_among(leap[1])
                patience = calls + 1 if leap and 2 * leap[0].shape[1] > found[0].shape[1] else 2 * calls
            if frontier.size:
                step, rest = frontier[:, :MOST_AT_ONCE], frontier[:, MOST_AT_ONCE:]
                frontier, calls = np.hstack([rest, new_among(moves_from(step)[1])]), calls + 1
            if len(seen) > MOST_STATES:
                raise TooManyStates(_too_many(variables, np.hstack(found), tops))
    return np.hstack(found)


class _Moves:
    """From some states, the row and the target of each move that stays within the ranges and the cuts."""

    def __init__(self, firings: Firings, tops: Integers) -> None:
        self._firings, self._tops, self._uses_jax = firings, tops[:, None], False

    def __call__(self, states: Positions) -> tuple[Integers, Positions]:
        count = states.shape[1]
        if self._uses_jax:  # it compiles for each length of array, so there must be few
            states = states[:, np.arange(max(16 ** math.ceil(math.log(count, 16)), 256)) % count]
        found = self._firings(states)
        if not found:
            return np.zeros(0, int), states[:, :0]
        self._uses_jax = self._uses_jax or any(
            isinstance(getattr(term, "value", term), jax.Array)
            for x in found
            for term in (x.rate, x.move.when, *x.move.new_values.values())
        )
        rows, targets = np.concatenate([x.rows for x in found]), np.concatenate([x.targets for x in found], axis=1)
        kept = ((targets >= 0) & (targets <= self._tops)).all(axis=0) & (rows < count)
        return rows[kept], targets.compress(kept, axis=1)


def _has_too_many(moves_from: _Moves, frontier: Positions) -> bool:
    """Whether more than `MOST_STATES` are quickly found. With many variables, breadth first mostly meets known ones.

    This goes on from a few of the newest states at each step, for as long as that finds more of them than it takes.
    """
    seen, pick = set[int](), np.random.default_rng(0)
    while frontier.shape[1] >= 2 * SCOUTS and len(seen) <= MOST_STATES:
        frontier = _unseen(moves_from(pick.choice(frontier, SCOUTS, replace=False, axis=1))[1], seen)
    return len(seen) > MOST_STATES


def _unseen(states: Positions, seen: set[int]) -> Positions:
    """Those whose codes were not `seen`, as they now are."""
    codes, rows = np.unique(codes_of(states), return_index=True)
    fresh = ~np.fromiter(map(seen.__contains__, codes.tolist()), bool, len(codes))
    seen.update(codes[fresh].tolist())
    return states.take(np.sort(rows[fresh]), axis=1)


def _leap(
    moves_from: _Moves, known: Positions, frontier: Positions, tops: Integers
) -> tuple[Positions, Positions] | None:
    """A deep search makes many small calls. If it is filling a box, try a larger box in one call.

    Returns the new states in it that can be reached, and where their moves and the frontier's lead outside it.
    """
    low, high = known.min(axis=1), known.max(axis=1)
    spans, volume = high - low + 1, math.prod((high - low + 1).tolist())
    if known.shape[1] < LEAST_FILL * volume:
        return None
    growing = (spans > 8) & (spans <= tops)
    factor = min(LEAP, 1.1 * MOST_STATES / volume) ** (1 / max(growing.sum(), 1))
    more = np.where(growing, spans * max(factor - 1, 0), 0).astype(int)
    low, high = np.maximum(low - more, 0)[:, None], np.minimum(high + more, tops)[:, None]
    shape = (high - low + 1)[:, 0]

    def numbered(states: Positions) -> Integers:
        return np.ravel_multi_index(tuple(states - low), shape, mode="clip")

    size, roots = int(shape.prod()), numbered(frontier)
    unknown = np.ones(size, bool)
    unknown[numbered(known)] = False
    cells = np.concatenate([roots, np.flatnonzero(unknown)])
    guesses = np.array(np.unravel_index(cells, shape)) + low
    try:
        rows, targets = moves_from(guesses)
    except RuleError:  # a rule may fail in a state that is never reached
        return None
    sources, inside = cells[rows], ((targets >= low) & (targets <= high)).all(axis=0)
    starts, ends = np.append(sources[inside], [size] * len(roots)), np.append(numbered(targets)[inside], roots)
    reached = reached_from(size, size + 1, starts, ends)  # a further node leads to the frontier
    return guesses[:, reached[cells] & unknown[cells]], targets[:, reached[sources] & ~inside]


def _too_many(variables: Sequence[StateVariable], states: Positions, tops: Integers) -> str:
    sizes, reached = (tops + 1).tolist(), np.ptp(states, axis=1) + 1
    widest = max(range(len(sizes)), key=lambda i: (reached[i], sizes[i]))
    return (
        f"the system has more than {MOST_STATES:,} states, which is the limit, and may have {math.prod(sizes):,}; "
        f"{variables[widest].name} takes the most values, up to {sizes[widest]:,}. Narrow a range, merge variables "
        "that need not be told apart, or use qjax.simulate"
    )
