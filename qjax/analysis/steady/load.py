"""The load of a chain: its drift upwards over its drift downwards, with the rates frozen at a high level."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from qjax.analysis.steady.clocked import clocked_state
from qjax.backend.arrays import epsilon, is_direct, precision, stop_gradient, xp
from qjax.backend.host import on_host
from qjax.backend.loops import at_each, repeat
from qjax.backend.shapes import Lanes, Mask, Real, Series
from qjax.markov.qbd.drift import drift_ratio, rounded_to_one
from qjax.markov.reachability import classes_of
from qjax.rules.blocks.levels import ChainLevels, with_levels
from qjax.rules.blocks.piecewise import PiecewiseLevels
from qjax.rules.chain.clocked import ClockedPhases, clocked_phases
from qjax.rules.chain.pieces import Piece, Transition
from qjax.rules.chain.structure import MarkovChain, Structure

WAVE = 60  # levels over which to average rates that go up and down; a multiple of the usual periods
HIGHEST_SEARCHED = 2**22  # for overload; no truncation is deeper
HORIZON = 2**14  # levels, with one phase; they take about a millisecond
FINE_STEP = 1 + 1 / 64  # a narrower band of overload would have to be absurdly steep to make up for the valley below it
ROUGH = 1e-6  # an error in a load with general clocks, beyond which it is not used
LIMIT_DIGITS = 0.1, 0.18, 0.4, 0.7, 0.97  # the levels at which a limit is sought, as shares of a float's digits


class _Class(NamedTuple):
    """Phases that lead to each other, among which the chain can rise."""

    inside: list[int]
    outside: list[int]  # the other phases, if a move leads to them
    surely_left: bool


def load(chain: MarkovChain) -> Lanes:
    """A finite chain has no drift at high levels, so it is given that of the level below its top, or else 0."""
    if not chain.structure.clocks:
        return with_levels(_load, chain)
    return on_host(lambda chain: [with_levels(_load, chain)], chain, [()])[0]


def _load(levels: ChainLevels) -> Lanes:
    structure = levels.structure
    if structure.tail == "none":
        ratio = _frozen(levels, max(structure.start - 2, structure.base))
        return xp.where(xp.isfinite(ratio), ratio, 0)
    if not structure.recurrent:
        return levels.lanes + np.inf
    return rounded_to_one(_in_the_limit(levels) if structure.varies else _frozen(levels, structure.start))


def overloaded_depth(levels: ChainLevels, start: int) -> Lanes:
    """How far above `start` the highest level is that is seen to drift upwards. NaN in a NaN lane.

    Where the rates are monotone, the levels start · 2ᵏ are looked at. Elsewhere overload may come and go, so every
    level up to the `horizon` is, and from there on one in each step of `FINE_STEP`.
    """
    structure, lanes = levels.structure, levels.lanes
    if not structure.varies:
        return lanes
    stride = WAVE // 2 if is_wavy(structure) else 1  # the drift of such rates is an average over a wave
    every, step = (0, 2.0) if structure.is_monotone else (horizon(levels.size) // stride, FINE_STEP ** min(stride, 8))
    last = start + every * stride
    count = every + max(math.ceil(math.log(HIGHEST_SEARCHED / last, step) - 1e-9), 1)

    def rung(k: Array) -> Array:
        return xp.floor(xp.where(k <= every, start + k * stride, last * step ** xp.maximum(k - every, 0)) + 0.5)

    if is_direct():
        rungs = rung(xp.arange(1.0, count + 1))
        return lanes + xp.max(xp.where(loads_at(levels, rungs) >= 1, rungs[:, None] - start, 0), axis=0)

    def climb(k: Array | int, depth: Lanes) -> Lanes:
        n = rung(xp.asarray(k + 1, lanes.dtype))
        return xp.where(_at_level(levels, n) >= 1, n - start + 0 * depth, depth)

    return stop_gradient(repeat(climb, lanes, count))


def horizon(phases: int) -> int:
    """How many levels are each looked at. A level costs more with more phases."""
    return HORIZON // phases


def is_wavy(structure: Structure) -> bool:
    return any(piece.growth[move.rate].wavy for piece in structure.top for move in piece.moves)


def _in_the_limit(levels: ChainLevels) -> Lanes:
    """The ratio at the highest of a few levels at which it is a number that can be told from 1."""
    digits, start, lanes = precision(levels.lanes).nmant, levels.structure.start, levels.lanes
    rungs = xp.asarray([start + 2.0 ** int(digits * share) for share in LIMIT_DIGITS], lanes.dtype)
    ratios = loads_at(levels, rungs)

    def climb(k: Array | int, state: tuple[Lanes, Mask]) -> tuple[Lanes, Mask]:
        level, clear = state
        distinct = xp.abs(ratios[k] - 1) > 64 * epsilon(lanes)
        return xp.where(distinct | (~clear & ~xp.isnan(ratios[k])), rungs[k], level), clear | distinct

    ratio = _at_level(levels, repeat(climb, (lanes + start, lanes != 0), len(rungs))[0])
    return xp.where(ratio < 2.0 ** (-0.6 * digits), 0, ratio)  # so little is what is left of a limit of 0


def loads_at(levels: ChainLevels, rungs: Array) -> Series:
    """With the rates frozen at each of some levels. They have no slopes."""
    if is_direct():
        levels = type(levels)(stop_gradient(levels.chain))
    return stop_gradient(at_each(functools.partial(_at_level, levels), rungs, levels.lanes, levels.size**2))


def _at_level(levels: ChainLevels, n: Array) -> Lanes:
    if not is_wavy(levels.structure):
        return _frozen(levels, n, span=n)
    offsets = xp.arange(WAVE, dtype=n.dtype)
    ratios = at_each(lambda k: _frozen(levels, n + k, span=n), offsets, n + levels.lanes, levels.size**2)
    return xp.exp(xp.sum(xp.log(ratios), axis=0) / WAVE)


def _frozen(levels: ChainLevels, n: Real, span: Real | None = None) -> Lanes:
    """The largest load among the classes of phases at a level. See `drift_ratio` for the `span`."""
    structure = levels.structure
    low, high = (int(n), n + 1) if structure.tail == "none" else (structure.start, math.inf)
    blocks = levels.blocks(n, low, high)  # type: ignore[arg-type]
    classes = [phases for phases in rising_classes(structure, low) if span is not None or not phases.surely_left]
    ratios = [drift_ratio(blocks, inside, levels.lanes, outside, span) for inside, outside, _ in classes]
    if structure.clocks and xp.ndim(n) < 2:  # the many levels at which overload is sought only steer the truncation
        by_class = (clocked_phases(structure, low, tuple(phases.inside)) for phases in classes)
        ratios = [_with_clocks(levels, x, n, span, ratio) for x, ratio in zip(by_class, ratios, strict=True)]
    return functools.reduce(xp.maximum, ratios) if ratios else levels.lanes


def _with_clocks(levels: ChainLevels, phases: ClockedPhases, n: Real, span: Real | None, plain: Lanes) -> Lanes:
    """A class's load, given the `plain` one that exponential clocks give.

    That stands where the class is left for good, and where moves are so quick that no clock's series can be summed.
    """
    if phases.is_insensitive:
        return plain
    assert isinstance(levels, PiecewiseLevels)
    values = ((piece, levels.values(piece, n)) for piece in phases.pieces)
    rates = xp.stack([rate + levels.lanes for pair in values for _, rate in levels.moves(*pair)])
    found = clocked_state(phases.graph, rates, levels.chain.laws)
    flows = rates * phases.graph.by_move(found.time, found.at_rings)
    steps = np.maximum(phases.jumps, 0), np.maximum(-phases.jumps, 0), phases.leaks
    rising, falling, leak = (xp.sum(flows * x[:, None], axis=0) for x in steps)
    ratio = rising / (falling if span is None else falling + leak * span)
    return xp.where((plain > 0) & (plain < np.inf) & (xp.sum(found.error, axis=0) < ROUGH), ratio, plain)


@functools.lru_cache(maxsize=1024)
def rising_classes(structure: Structure, n: int) -> list[_Class]:
    moves = [(piece, move) for piece in structure.at(n) for move in piece.moves]
    edges = np.array([(piece.phase, move.target) for piece, move in moves], int).reshape(-1, 2)
    labels, classes = classes_of(structure.size, *edges.T).tolist(), []
    for label in sorted({labels[p.phase] for p, m in moves if m.level > 0 and labels[m.target] == labels[p.phase]}):
        inside = [i for i, other in enumerate(labels) if other == label]
        own = [(piece, move) for piece, move in moves if labels[piece.phase] == label]
        leaks = any(labels[move.target] != label for _, move in own)
        outside = [i for i, other in enumerate(labels) if other != label and leaks]
        classes.append(_Class(inside, outside, _surely_left(own, inside)))
    return classes


def _surely_left(moves: Sequence[tuple[Piece, Transition]], phases: Sequence[int]) -> bool:
    """Whether rates that cannot be 0 lead out of the class from each of its phases."""
    sure = [(piece.phase, move.target) for piece, move in moves if piece.growth[move.rate].positive]
    inside = set(phases)
    while free := {i for i, j in sure if i in inside and j not in inside}:
        inside -= free
    return not inside
