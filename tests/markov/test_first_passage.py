"""The returns from above, entry by entry, against Newton's method on the matrix equation in high precision."""

import jax
import mpmath as mp
import numpy as np
import pytest

from qjax.backend.arrays import on_numpy
from qjax.markov.qbd import cyclic_reduction
from qjax.markov.qbd.blocks import Blocks
from qjax.markov.qbd.cyclic_reduction import by_cyclic_reduction
from qjax.markov.qbd.triangular import triangular_G
from qjax.numerics.dense import Dense
from qjax.numerics.sparse import Sparse

SIZE = 4


def sparse(array):
    return Sparse({key: np.array([x]) for key, x in np.ndenumerate(array) if x})


def as_array(matrix):
    if isinstance(matrix, Dense):
        return matrix.array[..., 0]
    return np.array([[matrix.entries.get((i, j), [0])[0] for j in range(SIZE)] for i in range(SIZE)])


def precise_H(down, local, up):
    """From G = 0, Newton's steps rise to the least solution of down + local G + up G² = 0."""
    with mp.workdps(120):
        down, local, up = map(mp.matrix, (down, local, up))
        local, G = local - mp.diag((down + local + up) * mp.ones(SIZE, 1)), mp.zeros(SIZE)
        cells = list(np.ndindex(SIZE, SIZE))
        while mp.norm(miss := down + (U := local + up * G) * G, 1) > 1e-100:
            slopes = mp.matrix([[U[i, k] * (j == m) + up[i, k] * G[m, j] for k, m in cells] for i, j in cells])
            for cell, step in zip(cells, mp.lu_solve(slopes, [miss[cell] for cell in cells]), strict=True):
                G[cell] -= step
        return np.array((up * G).tolist(), float)


def left_for_good(seed):
    """Three phases that may be overloaded, each leading only onwards, and one that drains."""
    rng = np.random.default_rng(seed)
    down, local, up = np.triu(10 ** rng.uniform(-6, 2, (3, SIZE, SIZE)) * (rng.random((3, SIZE, SIZE)) < 0.7))
    local = np.triu(local, 1) + np.diag(10 ** rng.uniform(-9, 0, SIZE - 1), 1)
    down[-1, -1], up[-1, -1] = 1, 0.9
    return down, local, up


def mixing(seed, load):
    """Full blocks, with one phase that is hardly ever entered."""
    down, local, up = np.random.default_rng(seed).uniform(0.1, 1, (3, SIZE, SIZE)) * [1, 1, 1, 1e-40]
    return down, local * (1 - np.eye(SIZE)), up * load * down.sum(1, keepdims=True) / up.sum(1, keepdims=True)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_phases_that_are_left_for_good_need_no_iteration(seed, monkeypatch):
    monkeypatch.setattr(cyclic_reduction, "_cyclic_reduction", None)
    with on_numpy():
        found = by_cyclic_reduction(Blocks(*map(sparse, left_for_good(seed))))
    np.testing.assert_allclose(as_array(found.H), precise_H(*left_for_good(seed)), rtol=4e-15, atol=1e-90)


def test_there_is_no_closed_form_if_a_phase_that_rises_comes_round_again():
    assert triangular_G(*map(sparse, mixing(0, 0.5))) is None


@pytest.mark.slow
@pytest.mark.parametrize("form", [sparse, lambda block: Dense(block[..., None])], ids=["sparse", "dense"])
@pytest.mark.parametrize("load", [0.01, 0.9, 1 - 1e-9])
def test_a_few_reductions_give_every_digit_at_any_load(form, load, monkeypatch):
    monkeypatch.setattr(cyclic_reduction, "MAX_REDUCTIONS", 6)  # the moves up would take 35 to die out
    blocks = mixing(1, load)
    with on_numpy():
        H, missing = by_cyclic_reduction(Blocks(*map(form, blocks)))
    np.testing.assert_allclose(as_array(H), precise_H(*blocks), rtol=4e-15)
    assert max(x.max() for x in jax.tree.leaves(missing)) < 1e-15


def test_a_rare_phase_that_lasts_is_not_taken_to_be_forgotten():
    down, local, up = mixing(2, 0.9)
    down[-1], local[-1], up[-1] = [0, 0, 0, 1], [1e-6, 0, 0, 0], [0, 0, 0, 0.9]
    with on_numpy():
        found = by_cyclic_reduction(Blocks(*map(sparse, (down, local, up))))
    np.testing.assert_allclose(as_array(found.H), precise_H(down, local, up), rtol=1e-14, atol=1e-90)
