"""A run of levels whose blocks are large and mostly empty, solved as the sparse chain that it is.

Blocks cost the cube of the phases at every level. Nested dissection, as a `System` has it, cuts across the levels as
well as between them. It is for the direct engine.
"""

import numpy as np

from qjax.backend import dual
from qjax.backend.arrays import epsilon, scattered, xp
from qjax.backend.caches import kept
from qjax.backend.shapes import Integers, Series
from qjax.markov.finite.anchored import stationary
from qjax.markov.finite.graph import Graph, sparse_matrix
from qjax.markov.finite.sums import numbered
from qjax.markov.qbd.odd_even import Weights
from qjax.rules.blocks.piecewise import PiecewiseLevels
from qjax.rules.chain.expansion import Expansion
from qjax.rules.chain.structure import Structure
from qjax.rules.table import MOST_MOVES, MOST_STATES, MOVE_BYTES, STATE_BYTES

LEAST_PHASES = 40  # with fewer, blocks are as quick at any depth
LEAST_WORK = 2**23  # levels times the cube of the phases; with less, they take no longer than finding an order would
BLOCK_COST = 20  # what each unit of that work costs, in the operations by which `Ordering.cost` counts
USUAL_DEPTH = 256  # of a truncation, where it must be guessed
LANDMARKS = 3  # phases whose distances serve as coordinates; so many part a plane of phases in any direction
MOST_JUMPS = 1e7  # to the anchor, on average; a slope loses as many units of rounding, which blocks do not


class _SparseLevels:
    """The states below level `high`. A move up from the top stays there, or `returns` to any phase there."""

    def __init__(self, structure: Structure, high: int, returns: bool) -> None:
        held = structure.held(high)
        numbers = numbered(held)
        (self.n, self.phase), self.moves = np.nonzero(held), Expansion(structure.pieces, numbers)
        source, level, phase = self.moves.columns()
        target = numbers[np.clip(level, 0, high - 1), phase]
        self.leaving = np.flatnonzero((level >= high) & returns)
        self.entering, self.top = phase[self.leaving], np.flatnonzero(held[-1])
        target[self.leaving] = source[self.leaving]
        source = np.concatenate([source, source[self.leaving].repeat(len(self.top))])
        target = np.concatenate([target, np.tile(numbers[-1, self.top], len(self.leaving))])
        self.is_closed = bool((target >= 0).all() and (level >= 0).all())
        coordinates = np.vstack([self.n, _phase_coordinates(structure)[:, self.phase]])
        self.graph = Graph(len(self.n), source, target, coordinates)
        self.nbytes = STATE_BYTES * len(self.n) + MOVE_BYTES * len(source)


_sparse_levels = kept(_SparseLevels)


def suits_dissection(structure: Structure, high: int) -> bool:
    """At a glance, for the levels below `high`."""
    size, count = structure.size, high - structure.base
    if size < LEAST_PHASES or count * size**3 < LEAST_WORK or high * size > MOST_STATES:
        return False
    moves = sum(len(piece.moves) * max(min(piece.high, high) - piece.low, 0) for piece in structure.pieces)
    return moves <= min(count * size**2 / 4, MOST_MOVES)


def is_dissected(structure: Structure, method: str) -> bool:
    """Whether a steady state is likely to be. Compiled code has only blocks, so it would then be the slower."""
    truncated = structure.is_truncated(has_iteration=method != "balance")
    return suits_dissection(structure, structure.start + (USUAL_DEPTH if truncated else 0))


def dissected_weights(levels: PiecewiseLevels, high: int, G: Series | None) -> Weights | None:
    """As `level_weights`; or None, if blocks would be quicker, or more exact in some lane."""
    structure, lanes = levels.structure, len(levels.lanes)
    count, found = high - structure.base, _sparse_levels(structure, high, G is not None)
    if not found.is_closed or found.graph.ordering.cost > BLOCK_COST * count * structure.size**3:
        return None
    rates = levels.rates_of(found.moves)
    if G is not None:
        returning = rates[found.leaving][:, None] * G[found.entering][:, found.top]
        rates = xp.concatenate([rates, returning.reshape(-1, lanes)])
    p, solved = stationary(found.graph, rates)
    is_exact = solved.error.sum(axis=1) <= epsilon(p) * solved.masses.sum(axis=1)
    is_exact &= (solved.jumps <= MOST_JUMPS) | (not dual.depth(rates))
    if not (is_exact | np.isnan(solved.masses).all(axis=1) & np.isnan(rates).any()).all():
        return None
    return scattered([p], [(found.phase, found.n - structure.base)], (structure.size, count, lanes))


def _phase_coordinates(structure: Structure) -> Integers:
    """The fewest moves from each of some phases that lie far apart, either way and at any level.

    A last row tells apart the phases for which those are all the same, since dissection could never part them.
    """
    from scipy.sparse.csgraph import shortest_path

    source, target = np.array([(x.phase, move.target) for x in structure.pieces for move in x.moves]).T
    links, rows = sparse_matrix(np.ones(len(source)), source, target, (structure.size,) * 2), list[Integers]()
    landmark = structure.lowest_phases[0]
    for _ in range(LANDMARKS + 1):  # the first only leads to an end of the graph
        distances = shortest_path(links, directed=False, unweighted=True, indices=landmark)
        rows.append(np.nan_to_num(distances, posinf=0).astype(int))
        landmark = int(np.argmax(np.min(rows[1:] or rows, axis=0)))
    places = np.unique(rows[1:], axis=1, return_inverse=True)[1].ravel()
    return np.vstack([rows[1:], np.tril(places[:, None] == places).sum(axis=1)])
