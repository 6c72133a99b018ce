"""Uniformization, in the direct engine: e^(Qt) = Σₖ Poisson(k; Λt) Pᵏ, with P = I + Q/Λ and Λ at least every exit rate.

Nothing is subtracted, so a small probability keeps its digits. It takes about Λt products with P.

A. Jensen, "Markoff chains as an aid in the study of Markoff processes", Scandinavian Actuarial Journal 1953 (sup1),
87–91.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from qjax.backend import dual
from qjax.backend.arrays import xp
from qjax.backend.dual import Value
from qjax.backend.shapes import Floats, Series
from qjax.markov.finite.graph import Graph, sparse_matrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array

AT_ONCE = float(np.finfo(float).tiny)  # the least mean, whose logarithm is still finite


def steps_for(mean: Floats) -> Floats:
    """A count above which a Poisson law of this mean has less than 1e-18 of its mass."""
    return np.ceil(mean + 9 * np.sqrt(mean) + 20)


def poisson_weights(mean: Series, low: int, high: int) -> Series:
    """P(A = k) for k from `low` up to `high`, on a new last axis. Each mean is above 0."""
    return _poisson(mean[..., None], np.arange(low, high), log_factorials(low, high))


def log_factorials(low: int, high: int) -> Floats:
    from scipy.special import gammaln

    return gammaln(np.arange(low, high) + 1)


def step_shares(means: Value, counts: Value, k: Value, logs: Value) -> Value:
    """In either engine, the weights of the laws after `k` steps, given the `logs` of k!. The arguments broadcast.

    They are 0 past each lane's own count. A mean of `AT_ONCE` stands for 0.
    """
    return xp.where((k < counts) & ((means > AT_ONCE) | (k == 0)), _poisson(means, k, logs), 0.0)


def _poisson(mean: Value, k: Value, logs: Value) -> Series:
    return xp.exp(k * xp.log(mean) - mean - logs)


def stepper(graph: Graph, moving: Series, staying: Series) -> Callable[[Series], Series]:
    """v ↦ P v, from the probabilities of P's moves and of its diagonal. Each v is by lane, and then by state."""
    lanes, size = staying.shape[-1], graph.size
    firsts, states = size * np.arange(lanes), np.arange(size)
    rows, columns = ((np.concatenate([x, states])[:, None] + firsts).ravel() for x in (graph.source, graph.target))
    entries, matrices = xp.concatenate([moving, staying]), dict[int, "csr_array"]()

    @dual.bilinear
    def times(part: np.ndarray, v: np.ndarray) -> np.ndarray:
        if id(part) not in matrices:  # the values of the entries, or some of their slopes
            matrices[id(part)] = sparse_matrix(part.ravel(), rows, columns, (lanes * size,) * 2)
        return (matrices[id(part)] @ v.ravel()).reshape(lanes, size)

    return lambda v: times(entries, v)
