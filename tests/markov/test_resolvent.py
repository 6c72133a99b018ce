import numpy as np
import pytest

from qjax.markov.finite import graph
from qjax.markov.finite.resolvent import Resolvent, factored


@pytest.mark.parametrize("shift", [0.0, 2 + 1j])
@pytest.mark.parametrize("backwards", [False, True])
def test_a_block_triangular_generator_against_a_dense_solve(shift, backwards, monkeypatch):
    monkeypatch.setattr(graph, "STAGE", 50)
    random, size = np.random.default_rng(0), 600
    source, target = random.integers(size, size=(2, 90_000))
    order, kept = random.permutation(size), (source // 40 >= target // 40) & (source != target)
    moves = graph.Graph(size, order[source[kept]], order[target[kept]])
    moves, rates = moves.reversed if backwards else moves, random.uniform(size=(kept.sum(), 1))
    dense = np.zeros((size, size))
    np.add.at(dense, (moves.source, moves.target), rates[:, 0])
    diagonal, sides = dense.sum(axis=1) + 0.1 + shift, random.uniform(size=(size, 3))

    found = factored(moves, rates, diagonal[:, None])(sides)

    assert moves.band is None
    assert len(moves.stages) > 8
    np.testing.assert_allclose(found, np.linalg.solve(np.diag(diagonal) - dense, sides), rtol=1e-11)


def test_a_copy_that_overflows_leaves_the_others_alone():
    speeds = np.array([2, 1e-200, 1, 4, 1e-200])
    line = graph.Graph(3, np.array([1, 2]), np.array([0, 1]))
    times = Resolvent.of(line, np.ones((2, 1)) * speeds, np.eye(3, 1) * speeds)
    with np.errstate(all="ignore"):
        found = times(times(np.ones((3, 5))))
    np.testing.assert_allclose(found[:, [0, 2, 3]], np.array([[1], [3], [6]]) / speeds[[0, 2, 3]] ** 2)
    assert not np.isfinite(found[:, [1, 4]]).any()
