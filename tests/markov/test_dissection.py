"""The order in which nested dissection eliminates the states."""

import numpy as np

from qjax.markov.finite.dissection import Ordering


def test_layers_that_touch_only_at_an_edge_are_parted_first():
    """So they are where a paused clock's count stands still, while long jumps fill each layer."""
    shape = (16, 16, 12)
    states = np.indices(shape).reshape(3, -1)
    steps = [(i, j, 0) for i in range(-1, 8) for j in range(8) if i or j]
    moves = [(np.arange(states.shape[1]), step) for step in steps] + [(np.flatnonzero(states[0] == 0), (0, 0, 1))]
    sources = np.concatenate([some for some, _ in moves])
    ends = np.hstack([states[:, some] + np.array(step)[:, None] for some, step in moves])
    ordering = Ordering(states, sources, np.ravel_multi_index(ends, shape, mode="clip"))
    assert max(group.inner.shape[1] for group in ordering.groups) <= 2 * 16 * 16
