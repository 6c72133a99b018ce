"""What follows from which rates are positive, whatever their values: who reaches whom."""

import sys
from typing import TYPE_CHECKING

import numpy as np

from qjax.backend.shapes import Flags, Floats, Integers

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_EDGES_BY_HAND = 300_000  # up to here a search in Python is quicker than importing SciPy
FEW_EDGES = 10_000  # and up to here, than calling it


def _by_hand(edges: int) -> bool:
    return edges <= (FEW_EDGES if "scipy.sparse.linalg" in sys.modules else MOST_EDGES_BY_HAND)


def classes_of(size: int, sources: Integers, targets: Integers) -> Integers:
    """For each node of a directed graph, a label that it shares with the nodes it can reach and be reached from."""
    if size + len(sources) > MOST_EDGES_BY_HAND:
        from scipy.sparse import csgraph

        return csgraph.connected_components(_adjacency(size, sources, targets), connection="strong")[1]
    # Kosaraju's method: going backwards from the node that a search forwards finished last reaches only its class.
    finished = _search(_neighbours(size, sources, targets), list(range(size)))[0]
    return np.array(_search(_neighbours(size, targets, sources), finished[::-1])[1])


def reached_from(start: int, size: int, sources: Integers, targets: Integers) -> Flags:
    reached = np.zeros(size, bool)
    if _by_hand(size + len(sources)):
        reached[_search(_neighbours(size, sources, targets), [int(start)])[0]] = True
        return reached
    from scipy.sparse import csgraph

    reached[csgraph.breadth_first_order(_adjacency(size, sources, targets), start, return_predecessors=False)] = True
    return reached


def closed_classes(size: int, sources: Integers, targets: Integers, start: int | None = 0) -> Integers:
    """For each node, 0, 1, … for the classes that are never left, and that any `start` leads to; −1 for all others."""
    labels = classes_of(size, sources, targets)
    left = labels[sources[labels[sources] != labels[targets]]]
    closed = ~np.isin(labels, left) & (start is None or reached_from(start, size, sources, targets))
    numbers = np.full(size, -1)
    _, first, which = np.unique(labels[closed], return_index=True, return_inverse=True)
    numbers[closed] = np.argsort(np.argsort(first))[which]
    return numbers


def _neighbours(size: int, sources: Integers, targets: Integers) -> list[list[int]]:
    listed = targets[np.argsort(sources, kind="stable")].tolist()
    ends = np.bincount(sources, minlength=size).cumsum().tolist()
    return [listed[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def _search(neighbours: list[list[int]], roots: list[int]) -> tuple[list[int], list[int]]:
    """Depth first from each root in turn: the nodes as they are finished, and the root that found each, or −1."""
    finished, found_by = [], [-1] * len(neighbours)
    for root in roots:
        if found_by[root] < 0:
            found_by[root], path = root, [(root, iter(neighbours[root]))]
            while path:
                for node in path[-1][1]:
                    if found_by[node] < 0:
                        found_by[node] = root
                        path.append((node, iter(neighbours[node])))
                        break
                else:
                    finished.append(path.pop()[0])
    return finished, found_by


def _adjacency(size: int, sources: Integers, targets: Integers) -> "csr_array":
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(sources)), (sources, targets)), shape=(size, size))


def pattern_of_times(down: Floats, local: Floats, up: Floats) -> Floats:
    """1 where (−U)⁻¹ can be positive, for level-independent blocks of 0 and 1."""
    times = np.eye(len(local))
    while (times != (wider := np.sign(times + times @ (local + up @ times @ down) @ times))).any():
        times = wider
    return times


def pattern_of_G(down: Floats, local: Floats, up: Floats) -> Floats:
    """The same for G."""
    return np.sign(pattern_of_times(down, local, up) @ down)


def reached_from_any(starts: Integers, size: int, source: Integers, target: Integers) -> Flags:
    sources, targets = np.concatenate([source, np.full(len(starts), size)]), np.concatenate([target, starts])
    return reached_from(size, size + 1, sources, targets)[:-1]
