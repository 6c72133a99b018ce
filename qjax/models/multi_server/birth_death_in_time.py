"""Transient laws of a birth-death process by uniformization: p e^(Qt) = Σₖ Poisson(k; Λt) p Pᵏ, with P = I + Q/Λ.

P is tridiagonal, so Pᵐ is a band, and one product with it takes m steps for the cost of one call. The sum is then
Σᵣ (Σⱼ w(jm + r) p Pʲᵐ) Pʳ, by Horner's rule in r. This is plain NumPy, for searches: it has no slopes.

M. S. Paterson and L. J. Stockmeyer, "On the number of nonscalar multiplications necessary to evaluate polynomials",
SIAM Journal on Computing 2 (1973), 60–66.
"""

from typing import TYPE_CHECKING

import numpy as np

from qjax.backend.arrays import on_numpy
from qjax.backend.shapes import Floats
from qjax.markov.finite.uniformization import poisson_weights, steps_for

if TYPE_CHECKING:
    from scipy.sparse import dia_array

WIDEST_STRIDE = 48  # steps in one product; a wider band leaves the cache
BLOCK = 48  # laws and levels in one product of matrices; BLAS would share a larger one out, and wait on a busy machine


class SkipFreeChain:
    """Levels with rates up and down, and of leaving altogether. What goes past either end is lost too."""

    def __init__(self, up: Floats, down: Floats, leaving: Floats | float = 0.0) -> None:
        out = up + down + leaving
        self.rate = max(float(out.max()), np.finfo(float).eps)
        self._up, self._down, self._stay = up[:-1] / self.rate, down[1:] / self.rate, 1 - out / self.rate

    def rounding(self, time: float) -> float:
        """How much mass it can make or lose by then."""
        return float(np.finfo(float).eps * steps_for(np.array(self.rate * time)))

    def laws(self, start: Floats, at: Floats | list[float], integrated_to: list[float]) -> Floats:
        """A row for the law at each of some times, and then one for its integral from 0 to each of some others."""
        weights = self._weights(np.concatenate([at, integrated_to]))
        tails = np.cumsum(weights[len(at) :, :0:-1], axis=1)[:, ::-1] / self.rate  # ∫ P(A(s) = k) ds = P(A(t) > k)/Λ
        weights[len(at) :] = np.pad(tails, ((0, 0), (0, 1)))
        # Making the band and Horner's rule cost m² and m times a step, which pays at about this m.
        stride = max(1, min(round(weights.shape[1] ** 0.5 / 4), WIDEST_STRIDE))
        weights = np.pad(weights, ((0, 0), (0, -weights.shape[1] % stride))).reshape(len(weights), -1, stride)
        sums = _weighted_powers(self._band(stride), start, weights.transpose(2, 0, 1))
        total = sums[-1]
        for part in sums[-2::-1]:
            total = self._step(total) + part
        return total

    def each_after(self, starts: Floats, times: Floats) -> Floats:
        """Each row of `starts`, after its own time."""
        total = np.zeros_like(starts)
        for weight in self._weights(times).T:
            total += weight[:, None] * starts
            starts = self._step(starts)
        return total

    def _weights(self, times: Floats) -> Floats:
        """Of the number of steps by each time."""
        means = np.maximum(self.rate * times, np.finfo(float).tiny)
        with on_numpy():
            weights = np.asarray(poisson_weights(means, 0, int(steps_for(means.max()))))
        return weights / weights.sum(axis=1, keepdims=True)

    def _step(self, laws: Floats) -> Floats:
        following = laws * self._stay
        following[..., 1:] += laws[..., :-1] * self._up
        following[..., :-1] += laws[..., 1:] * self._down
        return following

    def _band(self, power: int) -> "dia_array":
        """The transpose of Pᵐ. Its diagonal m + d has the probability, from each level, of rising by d."""
        from scipy.sparse import dia_array  # BLAS would wake its threads for each product, which costs far more

        band = np.zeros((2 * power + 3, len(self._stay)))
        band[power + 1] = 1
        for reach in range(1, power + 1):  # one more step is put in front of the others
            old = band[power - reach : power + reach + 3]
            new = old[1:-1] * self._stay
            new[:, :-1] += old[:-2, 1:] * self._up
            new[:, 1:] += old[2:, :-1] * self._down
            old[1:-1] = new
        return dia_array((band[1:-1], np.arange(power, -power - 1, -1)), shape=(len(self._stay),) * 2)


def _weighted_powers(matrix: "dia_array", start: Floats, weights: Floats) -> Floats:
    """Σⱼ wⱼ Mʲ p, for each list of weights along the last axis."""
    size, (groups, rows, count) = len(start), weights.shape
    blocks = -(-size // BLOCK)
    laws, sums = np.zeros((BLOCK, blocks * BLOCK)), np.zeros((groups, blocks, rows, BLOCK))
    for first in range(0, count, BLOCK):
        some = np.ascontiguousarray(weights[:, None, :, first : first + BLOCK])
        used = laws[: some.shape[-1]]
        for law in used:
            law[:size], start = start, matrix @ start
        sums += some @ used.reshape(-1, blocks, BLOCK).swapaxes(0, 1)
    return sums.swapaxes(1, 2).reshape(groups, rows, -1)[..., :size]
