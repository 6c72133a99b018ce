"""A chain's steady state: the levels that go on for ever by the method that they need, and then those below.

Levels are reduced one at a time, carrying the rewards, in constant memory. Where that takes a loop, the direct engine
goes by way of `occupancy` instead, which treats all the levels at once.
"""

import functools
import math
from collections.abc import Mapping

import jax
import numpy as np
from jax import Array, lax

from qjax.analysis.steady import occupancy
from qjax.analysis.steady.divergence import diverges
from qjax.analysis.steady.load import overloaded_depth
from qjax.backend.arrays import is_direct, stop_gradient, xp
from qjax.backend.derivatives import by_forward_jacobian, unless_differentiated
from qjax.backend.host import on_host
from qjax.backend.shapes import Integers, Lanes, Real, Series
from qjax.core.measures import Conditioning
from qjax.markov.qbd.blocks import EDGE, ERROR, FIXED, OFFSET, SIZE, SPREAD, TIME, Level, relative_error
from qjax.markov.qbd.cyclic_reduction import Iteration
from qjax.markov.qbd.level_reduction import Passage, long_run_rewards, looping, reduce_levels
from qjax.markov.qbd.matrix_geometric import RepeatingLevels
from qjax.markov.qbd.truncation import PAST_THE_EDGE, deep_enough, truncated_at
from qjax.numerics.matrices import Matrix, Vector
from qjax.rules.blocks.columns import SteadyState
from qjax.rules.blocks.levels import ChainLevels, with_levels
from qjax.rules.chain.structure import MarkovChain, Structure

WRITTEN_OUT = 2  # so many sparse levels are unrolled; more compile quicker as a loop


def steady_state(chain: MarkovChain, iteration: Iteration | None) -> tuple[SteadyState, Lanes, Conditioning | None]:
    """The long-run averages, their relative error, and what the sum over any level-independent levels lost.

    With no `iteration`, even those are truncated.
    """
    structure, base, start = chain.structure, chain.structure.base, chain.structure.start
    loops = _needs_loops(structure, iteration)

    def by_reduction(levels: ChainLevels) -> tuple[list[Lanes], Conditioning | None]:
        tail = _repeating_levels(levels, iteration)

        def about(centre: Lanes | None) -> list[Lanes]:
            above = reduce_levels(levels, _passage_from(levels, start, tail, centre, loops=loops), start, base + 1)
            lowest = levels.level(base, base, base + 1, above.centre)
            return _averages(
                long_run_rewards(lowest, structure.lowest_phases, above, levels.lanes), structure, levels.lanes
            )

        means = about(levels.lanes + start if loops else None)
        if not loops:  # a loop moves its centre as it goes; here the mean is found first
            centred = about(xp.minimum(xp.round(stop_gradient(means[SIZE])), structure.largest_listed_size))
            means[OFFSET], means[SPREAD] = centred[OFFSET], centred[SPREAD]
        return means, tail.conditioning if tail else None

    at_edge: occupancy.ByColumn = {}  # in a level reduction `error` itself covers the expectations
    if structure.clocks:
        (means, at_edge), conditioning = _with_clocks(chain), None
    elif is_direct() and (loops or structure.dense):
        sums, at_edge, conditioning = occupancy.reward_sums(chain, iteration)
        means = _averages(sums, structure, chain.lanes)
    else:
        solve = functools.partial(with_levels, by_reduction)
        means, conditioning = (by_forward_jacobian(solve) if loops else solve)(chain)
    error = relative_error(means[ERROR], means[SIZE], structure.size)
    state = structure.columns.steady_state(means)
    if structure.clocks and "var_in_system" in state.errors:
        state.errors["var_in_system"] += (
            PAST_THE_EDGE * means[EDGE] / xp.maximum(state.size["var_in_system"], means[EDGE] == 0)
        )
    for name, column in structure.columns.expectations.items():
        if column in at_edge:
            state.errors[name] = state.errors.get(name, 0.0) + PAST_THE_EDGE * at_edge[column]
        if column in structure.columns.irregular and structure.tail != "none":
            endless = with_levels(functools.partial(diverges, column=column), stop_gradient(chain))
            state.errors[name] = xp.where(endless, np.inf, state.errors[name])
    return state, error, conditioning


def _averages(sums: Mapping[int, Lanes], structure: Structure, lanes: Lanes) -> list[Lanes]:
    scale = 1 / sums[TIME]
    return [sums[column] * scale if column in sums else lanes for column in range(len(structure.columns))]


def _with_clocks(chain: MarkovChain) -> tuple[list[Lanes], occupancy.ByColumn]:
    """The averages, and their shares at the edge. The series are as long as the rates ask, so this runs on NumPy."""
    structure, count = chain.structure, len(chain.structure.columns)

    def direct(chain: MarkovChain) -> list[Series]:
        sums, at_edge, _ = occupancy.reward_sums(chain, None)
        edges = [at_edge.get(column, chain.lanes) for column in range(count)]
        return [xp.stack(_averages(sums, structure, chain.lanes)), xp.stack(edges)]

    means, edges = on_host(direct, chain, [(count,), (count,)])
    return list(means), dict(enumerate(stop_gradient(edges)))


def _needs_loops(structure: Structure, iteration: Iteration | None) -> bool:
    between = structure.start - structure.base - 1
    truncated = structure.is_truncated(has_iteration=iteration is not None)
    return truncated or between > (0 if structure.dense else WRITTEN_OUT) or structure.base > WRITTEN_OUT


def _repeating_levels(levels: ChainLevels, iteration: Iteration | None) -> RepeatingLevels | None:
    if levels.structure.tail != "level-independent" or iteration is None:
        return None
    return RepeatingLevels(levels.blocks(levels.structure.start, levels.structure.start, math.inf), iteration)


def _passage_from(
    levels: ChainLevels, start: int, tail: RepeatingLevels | None, centre: Lanes | None, *, loops: bool
) -> Passage:
    """The passage out of level `start`, from which on the rules do not change, or there are no states."""
    structure, exponent = levels.structure, levels.lanes if loops else None
    if tail is not None and loops:
        return Passage(tail.G, tail.rewards(levels.polynomial(start, start)), exponent, centre)
    if tail is not None:
        return Passage(tail.G, tail.deferred_rewards(levels.polynomial(start, centre)), exponent, centre)
    if structure.tail != "none":
        return _truncated_passage(levels, start)
    blocks, rewards = levels.level(structure.base, structure.base, structure.base + 1)
    return Passage(blocks.up.cleared(), rewards.cleared(), exponent, centre)


def _truncated_passage(levels: ChainLevels, start: int) -> Passage:
    """Slopes pass through one last reduction, and not through the search for its depth."""
    form, irregular = type(levels), levels.structure.columns.irregular

    def search(chain: MarkovChain) -> tuple[Lanes, Passage]:
        own = form(chain)
        return deep_enough(own, start, overloaded_depth(own, start), irregular)

    def again(chain: MarkovChain) -> Passage:
        return truncated_at(form(chain), start, search(stop_gradient(chain))[0])

    return unless_differentiated(lambda chain: search(chain)[1], again, levels.chain)


def distribution(chain: MarkovChain, iteration: Iteration, size: int) -> Series:
    """P(N = 0), …, P(N = size − 1)."""
    return binned_law(chain, iteration, _counts(chain.structure, size), size)


def binned_law(chain: MarkovChain, iteration: Iteration, counts: Integers, size: int) -> Series:
    """The probability of each of `size` bins, given each state's by level from the lowest and by phase as `counts`.

    Its last row stands for all further levels. A state that is in no bin, as a vanishing one is not, has `size`.
    """
    if is_direct() or chain.structure.clocks:
        return on_host(lambda chain: [occupancy.distribution(chain, iteration, counts, size)], chain, [(size,)])[0]

    def by_size(levels: ChainLevels) -> Series:
        probabilities = _state_probabilities(levels, iteration, len(counts), np.flatnonzero(counts[-1] < size).tolist())
        return jax.ops.segment_sum(probabilities.reshape(counts.size, *levels.lanes.shape), counts.ravel(), size + 1)

    return by_forward_jacobian(functools.partial(with_levels, by_size))(chain)[:size]


def _state_probabilities(levels: ChainLevels, iteration: Iteration, count: int, lasting: list[int]) -> Array:
    """By level and phase, for `count` levels. The last stands for all further ones, in the `lasting` phases.

    Give each state a reward, its probe. The long-run average is linear in the probes, and its slope in each is that
    state's probability. So one reverse pass over a level reduction gives them all.
    """
    structure, lanes = levels.structure, levels.lanes
    base, high = structure.base, structure.base + count - 1
    start = max(high, structure.start)
    top = _passage_from(levels, start, _repeating_levels(levels, iteration), lanes + start, loops=True)
    beyond = reduce_levels(levels, top, start, high)

    def probed(rewards: Matrix, probe: Vector) -> Matrix:
        """The rewards with two columns: the time, and the probe in the place of the size."""
        return rewards.part(range(levels.size), [TIME, SIZE]).with_columns({SIZE: probe})

    def probed_level(n: Real, low: int, high: int, probe: Series) -> Level:
        blocks, rewards = levels.level(n, low, high)
        return Level(blocks, probed(rewards, levels.vector(probe)))

    def average(probes: Array) -> Lanes:
        collected = beyond.rewards.cleared().column(TIME)
        for phase in lasting:
            collected += beyond.rewards.column(FIXED + phase).map(lambda time, phase=phase: time * probes[-1, phase])
        passage = Passage(beyond.G, probed(beyond.rewards, collected), beyond.exponent)
        if count > 2:
            between = xp.arange(base + 1, high, dtype=lanes.dtype)
            advance, passage = looping(passage, probed_level(between[0], base + 1, high, probes[0]))

            def step(above: Passage, item: tuple[Array, Series]) -> tuple[Passage, None]:
                return advance(above, probed_level(item[0], base + 1, high, item[1])), None

            passage = lax.scan(step, passage, (between, probes[1:-1]), reverse=True)[0]
        sums = long_run_rewards(probed_level(base, base, base + 1, probes[0]), structure.lowest_phases, passage, lanes)
        return sums[SIZE] / sums[TIME]

    pull_back = jax.vjp(average, xp.zeros((count, levels.size, *lanes.shape), lanes.dtype))[1]
    return pull_back(xp.ones_like(lanes))[0]


def _counts(structure: Structure, size: int) -> Integers:
    """By level and phase, N, or `size` if it is no less. The last row stands for all further levels."""
    timed = [(piece, *piece.present) for piece in structure.pieces if piece.present]
    ends: list[float] = [structure.base + 1]
    for piece, slope, offset in timed:
        if slope > 0 and slope * piece.low + offset < size:
            ends.append(min(piece.high, math.ceil((size - offset) / slope)))
        elif slope <= 0 and (piece.high < math.inf or offset < size):
            ends.append(piece.high if piece.high < math.inf else structure.start)
    levels = np.arange(structure.base, int(max(ends)) + 1)
    counts = np.full((len(levels), structure.size), size)
    for piece, slope, offset in timed:
        inside = (levels >= piece.low) & (levels < piece.high)
        counts[inside, piece.phase] = np.minimum(slope * levels[inside] + offset, size)
    return counts
