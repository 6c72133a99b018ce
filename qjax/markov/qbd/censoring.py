"""Censoring a sparse quasi-birth-death process to the phases for which its returns from above need iterating.

Watched only on a set E of its states, a chain with generator Q is the chain with generator
Q_EE + Q_EF (−Q_FF)⁻¹ Q_FE, where F is the rest.

Two things are known from the pattern alone. Where the chain can come down in only one phase, it does so with
probability 1, so a move up to there is as good as a move within the level. And a phase that no move between levels
leads to can be censored once, not at every step. Often what is left has a closed form.

G. Latouche and V. Ramaswami, Introduction to Matrix Analytic Methods in Stochastic Modeling, SIAM, 1999, chapter 5.
"""

from collections.abc import Callable
from typing import cast

import numpy as np

from qjax.backend.arrays import stop_gradient
from qjax.markov.qbd.blocks import Blocks, Returns
from qjax.markov.qbd.triangular import triangular_G
from qjax.markov.reachability import pattern_of_G
from qjax.numerics.gth import invert
from qjax.numerics.matrices import Matrix, collect, total
from qjax.numerics.sparse import Sparse, SparseVector


def with_censoring(solve: Callable[[Blocks], Returns], blocks: Blocks) -> Returns:
    """What `solve(blocks)` gives, but from a smaller problem."""
    down, local, up = _sparse(*blocks)
    landings = _landings(down, local, up)
    sure = Sparse(collect(((i, landings[j][0]), x) for (i, j), x in up.entries.items() if len(landings[j]) == 1))
    up = Sparse({(i, j): x for (i, j), x in up.entries.items() if len(landings[j]) != 1})
    if not (up.entries and down.entries):  # with no way down, nothing returns
        return Returns(sure, stop_gradient(up.row_sums()))
    local, entered = (local + sure).off_diagonal(), {j for _, j in (up + down).entries}
    whole = all(i in entered for block in (down, local, up) for i, _ in block.entries)
    core = Blocks(down, local, up) if whole else _censored(down, local, up, entered)
    if (G := triangular_G(*_sparse(*core))) is not None:
        return Returns(sure + up @ G, SparseVector({}))
    H, missing = solve(core)
    if whole:
        return Returns(H + sure, missing)
    times = invert(core.local + H, core.down.row_sums())
    return Returns(sure + up @ (times @ core.down), stop_gradient(missing @ times.T @ up.T))


def _sparse(*blocks: Matrix) -> tuple[Sparse, ...]:
    return cast(tuple[Sparse, ...], blocks)


def _landings(*blocks: Sparse) -> dict[int, list[int]]:
    """For each phase, those in which the chain can first reach the level below."""
    size = 1 + max(max(key) for block in blocks for key in block.entries)
    patterns = np.zeros((3, size, size))
    for pattern, block in zip(patterns, blocks, strict=True):
        for key in block.entries:
            pattern[key] = 1
    return {i: np.flatnonzero(row).tolist() for i, row in enumerate(pattern_of_G(*patterns))}


def _censored(down: Sparse, local: Sparse, up: Sparse, kept: set[int]) -> Blocks:
    """The process seen only in the `kept` phases, to which all moves between levels lead."""
    inward, outward = (columns.T for columns in local.T.split_rows(kept))
    leaving, between = outward.split_rows(kept)
    parts = [block.split_rows(kept) for block in (down, inward, up)]
    through = leaving @ invert(between, total(censored for _, censored in parts).row_sums())
    down, local, up = (own + through @ censored for own, censored in parts)
    return Blocks(down, local.off_diagonal(), up)
