"""Truncation of level-dependent levels, at a depth that is found for each lane.

Moves up from the top level stay there. The depth is enough once the top eighth of the levels, weighted by n² and by
the expectations, holds less than a rounding error's share of the time. That share is added to the error.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from qjax.backend.arrays import epsilon, stop_gradient, xp
from qjax.backend.loops import count_down, iterate
from qjax.backend.shapes import Lanes, Mask, Real
from qjax.markov.qbd.blocks import EDGE, ERROR, TIME, Level, Levels
from qjax.markov.qbd.level_reduction import Passage, looping, one_level_down

FIRST_DEPTH = 24  # levels; enough for a load of about 0.15
MAX_DEPTH = 2**20  # about a second's work with 8 phases; with more, fewer levels in proportion
LEAST_MAX_DEPTH = 2**13
MOST_WORK = 2**38  # levels times the cube of the phases, under overload; a few minutes
PAST_THE_EDGE = 8  # what lies past a truncation, over what its top eighth holds, for terms that fall as n⁻²


class _Search(NamedTuple):
    """For a depth that is enough."""

    depth: Lanes
    passage: Passage
    edge_share: Lanes
    next_depth: Lanes


def deepest(phases: int, overloaded: Real = 0.0) -> Lanes:
    """The cap on the depth. Levels that are seen to be `overloaded` hold the mass up, so they count for less."""
    usual = max(MAX_DEPTH * 64 // max(phases**2, 64), LEAST_MAX_DEPTH)
    return xp.minimum(usual + 2 * overloaded, max(usual, min(MAX_DEPTH, MOST_WORK // phases**3)))


def first_depth(overloaded: Lanes, phases: int) -> Lanes:
    """Twice the depth that is seen to be `overloaded`, since probability can gather again beyond a valley."""
    depth = xp.maximum(2 * overloaded, 0) + FIRST_DEPTH + 2 * phases
    return xp.where(depth <= deepest(phases, overloaded), depth, np.nan)


def rim(start: int, top: Real) -> Array:
    """The first of the levels that count as the edge."""
    return top - 1 - xp.floor((top - start) / 8)


def next_depth(start: int, depth: Real, share: Lanes, most_growth: float) -> Lanes:
    """Extrapolate from the edge's `share` as if the tail were geometric, and add a tenth."""
    share = xp.minimum(share, 1 / epsilon(share))
    fallen = xp.log(xp.minimum(share / (start + depth) ** 2 * 8, 0.5))  # without the edge's factor n²
    still_to_fall = math.log(epsilon(share)) - xp.log(share)
    return xp.ceil(depth * xp.clip(1.1 + 1.1 * still_to_fall / fallen, 1.25, most_growth))


def deep_enough(
    levels: Levels, start: int, overloaded: Lanes, irregular: Sequence[int], cap: int = MAX_DEPTH
) -> tuple[Lanes, Passage]:
    """A depth that is enough, or else the greatest, at most `cap`; and the passage out of `start`, with the cut there.

    The edge is judged from each phase of `start`, whether or not that is likely. So derivatives in a rate of 0 are
    right too. It must also be negligible beside each of the `irregular` rewards, which may live far out.
    """
    most = xp.minimum(deepest(levels.size, overloaded), cap)
    cut_at = jax.jit(functools.partial(truncated_at, levels, start), inline=True)  # one trace gives its shapes too

    def deepen(search: _Search) -> _Search:
        depth = xp.where(unfinished(search), search.next_depth, np.nan)
        passage = cut_at(depth)
        edge, shares = passage.rewards.column(EDGE), [edge_share(passage)]
        shares += [_share(edge.sum(), passage.rewards.column(column).map(xp.abs).sum()) for column in irregular]
        share = stop_gradient(functools.reduce(xp.maximum, shares)) + 0 * depth
        deeper = xp.minimum(next_depth(start, depth, share, 4), most)
        return _Search(depth, passage, xp.where(depth < most, share, 0), deeper)

    def unfinished(search: _Search) -> Mask:
        return search.edge_share > epsilon(levels.lanes)

    depth = first_depth(overloaded, levels.size)
    depth = xp.where(depth <= cap, depth, np.nan)
    nothing = jax.tree.map(lambda x: xp.full(x.shape, np.nan, x.dtype), cut_at.eval_shape(depth))
    found = iterate(deepen, _Search(depth, nothing, depth, depth), unfinished=unfinished, limit=100)
    return found.depth, found.passage


def edge_share(passage: Passage) -> Lanes:
    """The greatest share of the time, from any phase, that the edge holds with its weights."""
    return passage.rewards.column(EDGE).against(passage.rewards.column(TIME), _share).max()


def _share(part: Lanes, whole: Real) -> Lanes:
    return xp.where(part > 0, part / whole, 0)


def truncated_at(levels: Levels, start: int, depth: Lanes) -> Passage:
    """The passage out of level `start`, by level reduction from `depth` levels above it."""
    top = start + depth

    def level(n: Array, centre: Lanes) -> Level:
        return levels.level(n, start, math.inf, centre, edge=(n >= rim(start, top)).astype(top.dtype))

    blocks, rewards = last = level(top, top)
    held = Level(blocks._replace(local=blocks.local + blocks.up), rewards)
    first = one_level_down((blocks.up.cleared(), rewards.cleared()), held)
    advance, above = looping(Passage(*first, exponent=0 * top, centre=top), last)
    passage = count_down(lambda n, above: advance(above, level(n, above.centre)), above, top - 1, start - 1)
    error = passage.rewards.column(ERROR) + passage.rewards.column(EDGE)
    return passage._replace(rewards=passage.rewards.with_columns({ERROR: error}))
