"""The chains that are fitted, as matrices on the host: their exact likelihood, and what is compared with the data.

Times x₁, x₂, … have the likelihood α exp(D₀x₁) D₁ exp(D₀x₂) D₁ ⋯ 1, for α the phase just after an arrival in the steady
state. Independent phase-type times are the case D₁ = tα.

exp(D₀x) is exp(D₀ r/q) times a power of exp(D₀/q), for q the greatest rate and r the fraction of qx. The first is a
short series in a nonnegative matrix, and the second a product over the digits of the power. Nothing is subtracted.

S. Asmussen, O. Nerman and M. Olsson, "Fitting phase-type distributions via the EM algorithm", Scandinavian Journal of
Statistics 23 (1996), 419–441.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qjax.backend.shapes import Floats

SPARE_TERMS = 18  # of the series, beyond one for each phase: 1 / 18! is below the rounding
DIGIT_BITS = 8
NUMBERS_AT_ONCE = 2**18  # in a stack of matrices, which then stays in the cache


class FittedChain(NamedTuple):
    """α, D₀ with its diagonal, and D₁."""

    start: Floats
    d0: Floats
    d1: Floats

    def slowed(self, factor: float) -> "FittedChain":
        return FittedChain(self.start, self.d0 / factor, self.d1 / factor)

    def moments(self) -> tuple[float, float]:
        """The mean of one time, and its squared coefficient of variation."""
        times = np.linalg.inv(-self.d0)
        mean = (self.start @ times).sum()
        return float(mean), float(2 * (self.start @ (times / mean) @ (times / mean)).sum() - 1)

    def autocorrelation(self, lags: int) -> Floats:
        """Of the times, at lags 1 to `lags`."""
        mean, scv = self.moments()
        times = np.linalg.inv(-self.d0 * mean)
        row, onward = self.start @ times, times @ self.d1 * mean
        return np.array([((row := row @ onward) @ times).sum() - 1 for _ in range(lags)]) / scv

    def survival(self, times: Floats) -> Floats:
        rows = np.concatenate([x[:, 0] for x in self._exponentials(times, self.start[None])])
        return rows.sum(axis=1) * np.exp(-self._decay() * times)

    def log_likelihood(self, times: Floats, *, independent: bool) -> float:
        total = -self._decay() * times.sum()
        if independent:
            exits = self.d1.sum(axis=1)
            return float(total + sum(np.log(x @ exits).sum() for x in self._exponentials(times, self.start[None])))
        row = self.start
        for stack in self._exponentials(times, np.eye(len(row))):
            product, log_scale = _product(stack @ self.d1)
            row = row @ product
            total, row = total + log_scale + math.log(row.sum()), row / row.sum()
        return float(total)

    def _decay(self) -> float:
        """The rate at which exp(D₀x) dies away in the end."""
        return float(-np.linalg.eigvals(self.d0).real.max())

    def _exponentials(self, times: Floats, left: Floats) -> Iterator[Floats]:
        """`left` exp(D₀x) for each x, in stacks. They are divided by exp(−decay · x), so that none underflows."""
        size, fastest = len(self.d0), -self.d0.diagonal().min()
        kept, terms = 1 - self._decay() / fastest, np.arange(size + SPARE_TERMS)
        series = np.array(
            [np.linalg.matrix_power(np.eye(size) + self.d0 / fastest, k) / math.factorial(k) for k in terms]
        )
        unit, tables = series.sum(axis=0) * math.exp(-kept), []
        for _ in range(0, int(fastest * times.max()).bit_length(), DIGIT_BITS):
            powers = np.eye(size)[None]
            for _ in range(DIGIT_BITS):
                powers, unit = np.concatenate([powers, powers @ unit]), unit @ unit
            tables.append(powers)
        series, step = (left @ series).reshape(len(terms), -1), max(NUMBERS_AT_ONCE // size**2, 1)
        for first in range(0, len(times), step):
            whole, rest = np.divmod(fastest * times[first : first + step], 1)
            stack = np.vander(rest, len(terms), increasing=True) @ series * np.exp(-kept * rest)[:, None]
            stack = stack.reshape(-1, *left.shape)
            for powers in tables:
                whole, digit = np.divmod(whole, len(powers))
                some = np.flatnonzero(digit)
                stack[some] = stack[some] @ powers[digit[some].astype(int)]
            yield stack


def _product(stack: Floats) -> tuple[Floats, float]:
    """The product of nonnegative matrices, in pairs, and the logarithm of what it has been divided by."""
    log_scale = 0.0
    while len(stack) > 1:
        scales = stack.reshape(len(stack), -1).sum(axis=1)
        stack, log_scale, paired = stack / scales[:, None, None], log_scale + np.log(scales).sum(), len(stack) // 2 * 2
        stack = np.concatenate([stack[:paired:2] @ stack[1:paired:2], stack[paired:]])
    return stack[0], log_scale
