"""An order in which to eliminate the states of a sparse chain: nested dissection, by the states' own coordinates.

A part of the states is halved across its longest side. Those that join the halves, the *separator*, are eliminated
after both, so no fill passes between them. A separator with the later states that it then touches, its *boundary*, is a
dense *front*. On a grid of N states in two dimensions that takes O(N^1.5) operations and O(N log N) memory.

Fronts at one depth are independent. Those of like size are padded to one shape, and eliminated together as a `Group`.

A. George, "Nested dissection of a regular finite element mesh", SIAM Journal on Numerical Analysis 10 (1973), 345–363.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from qjax.backend.shapes import Flags, Floats, Integers

LARGEST_LEAF = 16  # states; a smaller part is eliminated whole
LARGEST_MERGED = 40  # states; in smaller fronts moving the numbers costs more than multiplying them
SAMPLED_MOVES = 2**14  # from which the usual step of a coordinate is judged
FEW_CHANGE = 0.25  # of the states; a greater share is left as it is, since a part may have twice the whole's
MOST_ENTRIES = 2**22  # in the fronts of one group, to bound the memory
HUB = 8  # a state with more moves across a split, such as the target of every reset, joins the separator first

# What the steps cost, in the operations of a matrix product that would take as long.
ENTRY_COST = 150  # of moving one entry of a front
PIVOT_COST = 6e5  # of the calls that each pivot of a group makes
GROUP_COST = 1e7


class Feed(NamedTuple):
    """What some fronts of an earlier group leave to their parents."""

    group: int
    fronts: Integers | slice
    parents: Integers
    places: Int[np.ndarray, "fronts boundary"]  # of their boundaries, in their parents


@dataclass
class Group:
    """Fronts of one shape. A front has rows for its inner states and its boundary, and one more column, for exits.

    Attributes:
        inner, boundary: the states of each front, padded with a number one past the last state's.
        moves: the moves that are first met here, and their `places` in the flattened fronts.
    """

    inner: Int[np.ndarray, "fronts inner"]
    boundary: Int[np.ndarray, "fronts boundary"]
    moves: Integers
    places: Integers
    feeds: list[Feed] = field(default_factory=list)

    @property
    def entries(self) -> int:
        rows = self.inner.shape[1] + self.boundary.shape[1]
        return len(self.inner) * rows * (rows + 1)

    @property
    def cost(self) -> float:
        return len(self.inner) * float(_cost(self.inner.shape[1], self.boundary.shape[1]))


class Tree(NamedTuple):
    """The fronts, numbered from the root down."""

    front: Integers  # of each state
    parent: Integers
    depth: Integers


class Ordering:
    """The groups of a chain's fronts, in the order of their elimination. It holds for any rates."""

    def __init__(self, coordinates: Integers, sources: Integers, targets: Integers, overhead: float = 1.0) -> None:
        """`overhead` scales what a further group is taken to cost. Where it must be compiled, that is much more."""
        self.size = coordinates.shape[1]
        tree = _merged(_dissect(coordinates, sources, targets), LARGEST_MERGED * overhead**0.2)
        self.groups = list(_groups(tree, sources, targets, overhead))
        self.cost = sum(group.cost for group in self.groups)

        shapes = [(*group.inner.shape, group.boundary.shape[1]) for group in self.groups]
        kept, passing = sum(n * m * (m + 2 * b) for n, m, b in shapes), max(n * (m + b) ** 2 for n, m, b in shapes)
        self.numbers = kept + 4 * passing  # about the most that are held at once


def _cost(inner: Floats | int, boundary: Floats | int) -> Floats:
    m, b = np.asarray(inner, float), np.asarray(boundary, float)
    return 2 * m * (m * m + m * b + b * b) + ENTRY_COST * ((m + b) ** 2 + 4 * m * m)


def first_separator(coordinates: Integers, sources: Integers, targets: Integers) -> int:
    """How many states the root has."""
    return int(np.count_nonzero(_dissect(coordinates, sources, targets, most=1).front == 0))


def _dissect(coordinates: Integers, sources: Integers, targets: Integers, most: float = np.inf) -> Tree:
    """All the parts of one depth are split at once, to `most` depths."""
    size = coordinates.shape[1]
    points = np.array([x / _usual_step(x, sources, targets) for x in coordinates])
    states, part = np.arange(size), np.zeros(size, int)
    front, side, parents, first = np.full(size, -1), np.zeros(size, np.int8), [np.array([-1])], 0
    while len(states) and len(parents) <= most:
        counts = np.bincount(part)
        offsets = points - np.array([np.bincount(part, x) / counts for x in points]).take(part, axis=1)
        longest = np.argmax([np.bincount(part, x * x) for x in offsets], axis=0)
        high, leaf = offsets[longest[part], np.arange(len(part))] > 0, (counts <= LARGEST_LEAF)[part]
        side[:] = 0
        side[states] = np.where(leaf, 0, np.where(high, 1, -1))
        done = leaf | _separator(side, states, part, sources, targets)
        front[states[done]] = first + part[done]

        states, points, halves = states[~done], points.compress(~done, axis=1), (2 * part + high)[~done]
        filled = np.bincount(halves, minlength=1) > 0
        part = (filled.cumsum() - 1)[halves]
        parents.append(first + np.flatnonzero(filled) // 2)
        first += len(counts)
    return Tree(front, np.concatenate(parents), np.arange(len(parents)).repeat([len(x) for x in parents]))


def _merged(tree: Tree, most: float) -> Tree:
    """From the root down, fronts take in their children for as long as none of them gets `most` states."""
    sizes, into, depth = (
        np.bincount(tree.front, minlength=len(tree.parent)),
        np.arange(len(tree.parent)),
        tree.depth * 0,
    )
    for level in range(1, tree.depth[-1] + 1):
        here = np.flatnonzero(tree.depth == level)
        above = into[tree.parent[here]]
        grown = sizes + np.bincount(above, sizes[here], len(sizes)).astype(int)
        if grown[above].max() < most:
            into[here], sizes = above, grown
        depth[here] = depth[above] + (into[here] == here)
    kept = into == np.arange(len(into))
    numbers = (kept.cumsum() - 1)[into]
    return Tree(numbers[tree.front], np.append(-1, numbers[tree.parent[kept][1:]]), depth[kept])


def _usual_step(x: Integers, sources: Integers, targets: Integers) -> float:
    """How far a move that changes a coordinate takes it. A few long jumps count for little in a harmonic mean.

    It counts for less if few states have such a move, since a separator across it is then as much thinner.
    """
    some = slice(None, None, len(sources) // SAMPLED_MOVES + 1)
    steps = np.abs(x[sources[some]] - x[targets[some]])
    if not steps.any():
        return 1.0
    changing = np.count_nonzero(np.bincount(sources[x[sources] != x[targets]])) / len(x)
    return min(changing / FEW_CHANGE, 1) / np.mean(1 / steps[steps > 0])


def _separator(side: Integers, states: Integers, part: Integers, sources: Integers, targets: Integers) -> Flags:
    """Among the `states`, an end of every move that crosses: in each part those on the side that has fewer."""
    crossing = np.flatnonzero(side.take(sources) * side.take(targets) < 0)
    ends = np.stack([sources[crossing], targets[crossing]])
    hubs = np.bincount(ends.ravel(), minlength=len(side)) > HUB
    touched = np.zeros(len(side), bool)
    touched[ends[:, ~hubs[ends].any(axis=0)]] = True
    signs = (side * touched)[states]
    return hubs[states] | (signs == np.where(np.bincount(part, signs) > 0, -1, 1)[part])


def _groups(tree: Tree, sources: Integers, targets: Integers, overhead: float) -> Iterator[Group]:
    """From the leaves up. A state on a front's boundary is known by the key front · states + state."""
    size, fronts = len(tree.front), len(tree.parent)
    inner, inner_counts = np.argsort(tree.front, kind="stable"), np.bincount(tree.front, minlength=fronts)
    inner_first, rank = inner_counts.cumsum() - inner_counts, np.empty(size, int)
    rank[inner] = np.arange(size) - inner_first[tree.front[inner]]
    owners = np.maximum(tree.front[sources], tree.front[targets])  # a move is met where its first end is eliminated
    depths = tree.depth.astype(np.int16)[owners]
    by_depth = np.split(np.argsort(depths, kind="stable"), np.bincount(depths, minlength=tree.depth[-1] + 1).cumsum())

    below, made, passed = list[tuple[int, Integers, Group]](), 0, np.zeros(0, int)
    for depth in range(tree.depth[-1], -1, -1):
        here, met = np.flatnonzero(tree.depth == depth), by_depth[depth]
        owner, ends = owners[met], np.stack([sources[met], targets[met]])
        holders = np.concatenate([owner, owner, tree.parent[passed // size]])
        touched = np.concatenate([*ends, passed % size])
        keys = np.sort((holders * size + touched)[tree.front[touched] != holders])
        passed = keys = keys[np.diff(keys, prepend=-1) > 0]
        counts = np.bincount(keys // size, minlength=fronts)
        first, level = counts.cumsum() - counts, list[tuple[int, Integers, Group]]()

        for members in _alike(here, inner_counts, counts, overhead):
            m, b = max(inner_counts[members].max(), 1), counts[members].max()
            local = np.full(fronts, -1)
            local[members] = np.arange(len(members))

            def places(front: Integers, states: Integers, m: int = m) -> Integers:
                outside = m + np.searchsorted(keys, front * size + states) - first[front]  # noqa: B023
                real = np.minimum(states, size - 1)  # padding adds only zeros, so it may go anywhere
                return np.where(states == size, 0, np.where(tree.front[real] == front, rank[real], outside))

            own = np.flatnonzero(local[owner] >= 0)
            rows, columns = places(owner[own], ends[:, own])
            group = Group(
                _padded(inner, inner_first[members], inner_counts[members], m, size),
                _padded(keys % size, first[members], counts[members], b, size),
                met[own],
                (local[owner[own]] * (m + b) + rows) * (m + b + 1) + columns,
            )
            for number, children, child in below:
                if (chosen := np.flatnonzero(local[tree.parent[children]] >= 0)).size:
                    parents, some = (
                        tree.parent[children[chosen]],
                        slice(None) if len(chosen) == len(children) else chosen,
                    )
                    group.feeds.append(
                        Feed(number, some, local[parents], places(parents[:, None], child.boundary[some]))
                    )
            level.append((made + len(level), members, group))
            yield group
        below, made = level, made + len(level)


def _padded(listed: Integers, first: Integers, counts: Integers, width: int, filler: int) -> Integers:
    steps = np.arange(width)
    return np.where(steps < counts[:, None], listed.take(first[:, None] + steps, mode="clip"), filler)


def _alike(fronts: Integers, inner: Integers, boundary: Integers, overhead: float) -> list[Integers]:
    """The fronts in groups, parted by one size or the other for as long as that saves more padding than it costs."""

    def costs(some: Integers) -> Floats:
        """Of the first one, the first two, and so on, as a group."""
        m, b = np.maximum.accumulate(inner[some]), np.maximum.accumulate(boundary[some])
        return np.arange(1, len(some) + 1) * _cost(m, b) + overhead * (GROUP_COST + PIVOT_COST * m)

    least, best = costs(fronts)[-1], []
    for sizes in (inner, boundary) if len(fronts) > 1 else ():
        order = fronts[np.argsort(sizes[fronts], kind="stable")]
        totals = costs(order)[:-1] + costs(order[::-1])[-2::-1]
        if totals.min() < least:
            least, best = totals.min(), np.split(order, [totals.argmin() + 1])
    if best:
        return [group for half in best for group in _alike(np.sort(half), inner, boundary, overhead)]
    entries = len(fronts) * int(inner[fronts].max() + boundary[fronts].max()) ** 2
    return np.array_split(fronts, min(int(entries / MOST_ENTRIES / overhead) + 1, len(fronts)))
