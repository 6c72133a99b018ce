"""A chain's steady state in the direct engine: the probability of every state of its table, and sums over them.

Above the table the levels are level-independent and summed exactly, or truncated, or there are none.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from qjax.analysis.deepening import deepened, joined, rounded_depth
from qjax.analysis.steady.clocked import clocked_state
from qjax.analysis.steady.decay import likely_depth
from qjax.analysis.steady.load import overloaded_depth
from qjax.analysis.steady.sparse_levels import LEAST_PHASES, dissected_weights, suits_dissection
from qjax.backend.arrays import binned, epsilon, product, scattered, stop_gradient, xp
from qjax.backend.dual import magnitude
from qjax.backend.loops import only
from qjax.backend.shapes import Floats, Integers, Lanes, Series
from qjax.backend.tiles import DIRECT_NUMBERS, count_lanes, in_groups, in_parts, lanes_of
from qjax.core.measures import Conditioning
from qjax.markov.qbd import truncation
from qjax.markov.qbd.blocks import EDGE, ERROR, FIXED, TIME
from qjax.markov.qbd.cyclic_reduction import Iteration
from qjax.markov.qbd.matrix_geometric import RepeatingLevels
from qjax.markov.qbd.odd_even import MOST_NUMBERS, Weights, level_weights, narrowing_weights
from qjax.numerics.dense import Dense
from qjax.numerics.matrices import Matrix, collect
from qjax.numerics.sparse import Sparse
from qjax.rules.blocks.levels import with_levels
from qjax.rules.blocks.piecewise import FilledLevels, SparseLevels
from qjax.rules.blocks.stack import BlockStack
from qjax.rules.chain.clocked import clocked_levels
from qjax.rules.chain.structure import MarkovChain, Structure
from qjax.rules.table import Truncation

LEAST_DEPTH = 64  # fewer levels take no less time, with few phases
MOST_GROWTH = 8  # of the depth, from one try to the next
COUNTED_PHASES = 16  # in the first depth of a chain with many, whose levels cost far more than a second try does
LASTING_SHARE = 0.8  # of the phases; blocks that are cut down to so many take half the work
ROOM = 0.8  # of the depth at which a general clock's series would meet its limit; rounding it up adds a quarter at most

Result = TypeVar("Result")
ByColumn = Mapping[int, Lanes]


class Occupancy(NamedTuple):
    table: BlockStack
    weights: Weights  # in proportion to the probabilities
    named: Mapping[int, Series]  # what each level adds to each flow and expectation
    beyond: Callable[[Lanes | None], Mapping[int, Lanes]]  # given a centre, the sums of rewards above the table
    conditioning: Conditioning | None = None
    at_edge: ByColumn | None = None  # the share of each flow and expectation that is next to a truncation
    effort: Lanes | float = 0.0  # the share of the limit on a general clock's series that was used


def reward_sums(chain: MarkovChain, iteration: Iteration | None) -> tuple[ByColumn, ByColumn, Conditioning | None]:
    """The long-run rewards up to a factor, their shares at any truncation's edge, and what repeating levels lost."""

    def summed(found: Occupancy) -> tuple[ByColumn, ByColumn, Conditioning | None]:
        table, weights, named, beyond, conditioning, at_edge, _ = found
        centre = table.mean_size(stop_gradient(weights))
        centre = xp.where(centre >= 0, xp.round(centre), 0.0)
        sums = table.fixed_rewards(weights, centre) | {column: xp.sum(x, axis=0) for column, x in named.items()}
        return collect([*sums.items(), *beyond(centre).items()]), at_edge or {}, conditioning

    return with_occupancy(summed, chain, iteration, chain.structure.start)


def distribution(chain: MarkovChain, iteration: Iteration, counts: Integers, size: int) -> Series:
    """P(N = 0), …, P(N = size − 1), given N by level and phase as `counts`, whose last row goes on for ever."""
    structure = chain.structure

    def by_size(found: Occupancy) -> Series:
        timed, beyond = found.table.timed(found.weights), found.beyond(None)
        bins = counts[np.minimum(np.arange(timed.shape[1]), len(counts) - 1)].T
        sums = binned(timed.reshape(bins.size, -1), bins.ravel(), size + 1)
        lasting = [i for i in range(len(structure.phases)) if FIXED + i in beyond]
        sums += scattered([beyond[FIXED + i] for i in lasting], [(counts[-1, i],) for i in lasting], sums.shape)
        return sums[:size] / (xp.sum(xp.sum(timed, axis=0), axis=0) + beyond.get(TIME, 0.0))

    start = structure.start if structure.tail == "none" else max(structure.base + len(counts) - 1, structure.start)
    return with_occupancy(by_size, chain, iteration, start)


def with_occupancy(
    function: Callable[[Occupancy], Result], chain: MarkovChain, iteration: Iteration | None, start: int
) -> Result:
    """`function` of a table that has at least the levels below `start`."""
    structure = chain.structure
    if structure.is_truncated(has_iteration=iteration is not None):
        return _truncated(function, chain, start)

    def solve(part: MarkovChain) -> Result:
        if iteration is None or structure.tail == "none":
            return function(closed_above(part, start, watched=start))
        return function(_below_repeating(part, start, iteration))

    return in_parts(solve, chain, _most_lanes(chain, start))


def _most_lanes(chain: MarkovChain, high: int) -> int:
    if chain.structure.clocks:
        return DIRECT_NUMBERS // (high * len(chain.structure.phases))
    if suits_dissection(chain.structure, high):
        return 1  # so that no point's solver depends on its neighbours
    return DIRECT_NUMBERS // ((high - chain.structure.base) * len(_kept_phases(chain.structure, high)) ** 2)


def _kept_phases(structure: Structure, high: int) -> Sequence[int]:
    """Those that the blocks of most levels below `high` need: fewer than all, if enough are seen only at low levels."""
    lasting = np.flatnonzero(structure.states[structure.start]).tolist()
    fits = (high - structure.base) * structure.size**2 <= MOST_NUMBERS
    narrows = high > 2 * structure.start and 0 < len(lasting) <= LASTING_SHARE * structure.size
    return lasting if fits and narrows else range(structure.size)


def _solved(levels: SparseLevels | FilledLevels, high: int, G: Matrix | None) -> tuple[BlockStack, Weights]:
    """The levels below `high`. A move up from the top comes back by `G`, or with none stays there."""
    structure, tables = levels.structure, functools.cache(functools.partial(BlockStack, levels))
    if suits_dissection(structure, high):
        filled = None if G is None else _filled(G, (structure.size, structure.size, len(levels.lanes)))
        if (weights := dissected_weights(levels, high, filled)) is not None:
            return tables(structure.base, high), weights
    if G is None and len(lasting := _kept_phases(structure, high)) < structure.size:
        table, head = tables(structure.base, high), structure.start - structure.base
        return table, narrowing_weights(table.stack(), structure.lowest_phases, head, lasting)
    weights = level_weights(
        lambda low, high: tables(low, high).stack(),
        range(structure.base, high),
        structure.size,
        structure.lowest_phases,
        returns=lambda up: up if G is None else product(up, _filled(G, up.shape)),
    )
    return tables(structure.base, high), weights


def _filled(matrix: Matrix, shape: tuple[int, ...]) -> Series:
    if isinstance(matrix, Sparse):
        return scattered(list(matrix.entries.values()), list(matrix.entries), shape)
    assert isinstance(matrix, Dense)
    return matrix.array


def closed_above(chain: MarkovChain, high: int, watched: int = 0) -> Occupancy:
    """The levels below `high`. With general clocks, only those below `watched` keep their digits however unlikely."""
    if chain.structure.clocks:
        return _with_clocks(chain, high, watched)
    table, weights = _solved(FilledLevels(chain), high, None)
    return Occupancy(table, weights, table.named_rewards(weights), lambda _: {})


def _with_clocks(chain: MarkovChain, high: int, watched: int) -> Occupancy:
    structure, levels = chain.structure, FilledLevels(chain)
    table, states = BlockStack(levels, structure.base, high), clocked_levels(structure, high)
    found = clocked_state(states.graph, levels.rates_of(states.moves), chain.laws, [states.by_level(watched)])
    places, shape = [(states.phase, states.n - structure.base)], (structure.size, len(table.n), len(chain.lanes))
    weights, at_rings = (scattered([x], places, shape) for x in (found.time, found.at_rings))
    error = xp.sum(found.error * states.n[:, None], axis=0)
    return Occupancy(
        table, weights, table.named_rewards(weights, at_rings), lambda _: {ERROR: error}, effort=found.effort
    )


def _below_repeating(chain: MarkovChain, start: int, iteration: Iteration) -> Occupancy:
    levels = FilledLevels(chain) if chain.structure.dense else SparseLevels(chain)
    tail = RepeatingLevels(levels.blocks(start, start, math.inf), iteration)
    table, weights = _solved(levels, start, tail.G)
    inflow = levels.vector(weights[:, -1]) @ levels.blocks(start - 1, start - 1, start).up

    def beyond(centre: Lanes | None) -> Mapping[int, Lanes]:
        return (inflow @ tail.deferred_rewards(levels.polynomial(start, centre))).entries

    return Occupancy(table, weights, table.named_rewards(weights), beyond, tail.conditioning)


def _truncated(function: Callable[[Occupancy], Result], chain: MarkovChain, start: int) -> Result:
    """Lanes that want about the same depth are solved together, and those that need more go on to a deeper table."""

    def once(depth: int, part: MarkovChain, most: Floats) -> tuple[Result, Integers]:
        found = closed_above(part, start + depth + 1, watched=start)
        share, edge, own = _edge(found, start, start + depth, chain.structure.columns.irregular)
        wanted = rounded_depth(truncation.next_depth(start, depth, share, MOST_GROWTH), most)
        if chain.structure.clocks:  # with a heavy tail the series grows as the depth does, and the work as both
            wanted = np.minimum(wanted, rounded_depth(ROOM * depth / np.sqrt(found.effort), most))
        deeper = np.where((share > epsilon(share)) & (wanted > depth), wanted, depth)
        errors = {ERROR: edge, EDGE: edge}
        if chain.structure.clocks:  # such a tail may be too heavy for the slack in that error, which is the variance's
            errors[ERROR] = found.beyond(None)[ERROR] + edge * truncation.PAST_THE_EDGE / (start + depth)
        return function(found._replace(beyond=lambda _: errors, at_edge=own)), deeper.astype(int)[None]

    def from_depth(first: float, pair: tuple[MarkovChain, Floats]) -> Result:
        def attempt(depths: Truncation, lanes: Integers) -> tuple[Result, Integers]:
            (depth,), part = depths, pair if len(lanes) == count else lanes_of(pair, lanes)
            return in_parts(lambda x: once(depth, *x), part, _most_lanes(chain, start + depth))

        count = count_lanes(pair)
        return joined(deepened(attempt, (int(first),), np.arange(count)))

    size = chain.structure.size
    least = LEAST_DEPTH // max(size // 8, 1)
    overloaded, likely = with_levels(
        lambda levels: (overloaded_depth(levels, start), likely_depth(levels, start, MOST_GROWTH * least)),
        stop_gradient(chain),
    )
    depth = np.asarray(truncation.first_depth(overloaded, size))
    if size >= LEAST_PHASES and not chain.structure.clocks:
        depth = depth - 2 * (size - COUNTED_PHASES)
    most = np.asarray(truncation.deepest(size, xp.nan_to_num(overloaded)))
    first = rounded_depth(np.fmax(np.fmax(depth, likely), least), most)
    return only(depth > 0, in_groups(from_depth, first, (only(depth > 0, chain), most)))


def _edge(found: Occupancy, start: int, top: int, irregular: Sequence[int]) -> tuple[Lanes, Lanes, ByColumn]:
    """The edge's greatest share of a phase's time or a reward; the error of the size; and its share of each reward.

    Where a rate of 0 leaves a phase with no time, the share is that of its slope, so that derivatives are right too.
    """
    n, weights = found.table.n, magnitude(found.weights)
    tail, edge = (slice(int(level - n[0]), None) for level in (start, truncation.rim(start, top)))
    at_edge = xp.sum(weights[:, edge] * n[edge, None] ** 2, axis=1)
    shares = [np.where(at_edge > 0, at_edge / xp.sum(weights[:, tail], axis=1), 0).max(axis=0)]
    own = {}
    for column, amounts in found.named.items():
        sizes = magnitude(amounts)
        near, whole = xp.sum(sizes[edge], axis=0), xp.sum(sizes, axis=0)
        own[column] = xp.where(near > 0, xp.fmin(near / whole, 1), 0)
        near = near + (xp.sum(at_edge, axis=0) if column in irregular else 0)
        shares.append(np.where((near > 0) & (near < np.inf), near / whole, 0))  # an overflow must not stop the others
    error = xp.sum(xp.sum(stop_gradient(found.weights)[:, edge], axis=0) * n[edge, None] ** 2, axis=0)
    return functools.reduce(np.maximum, shares), error, own
