"""A Poisson law that is cut off above some top, which is that of the number present in a loss system."""

from typing import NamedTuple

import numpy as np
from jax import Array

from qjax.backend.arrays import stop_gradient, xp
from qjax.backend.loops import select
from qjax.backend.shapes import Lanes
from qjax.models.multi_server.steady_state import free_levels
from qjax.numerics.tail_functions import log_poisson_ratio

UNDERFLOW = -np.log(np.finfo(float).tiny)  # e to minus this power is the least number with all its digits
LEAST_LOAD = 1e-100  # is added, so that a load of 0 has a logarithm with finite slopes


class CutPoisson(NamedTuple):
    """P(N = k) ∝ loadᵏ / k! for k up to `top`, which may be infinite. It is for the direct engine alone."""

    load: Array
    top: Lanes
    mean: Array
    variance: Array
    full: Array  # P(N = top), which is Erlang's loss formula
    not_full: Array
    mode: Array  # NaN where the top is out of reach
    peak: Array  # P(N = mode)

    @classmethod
    def of(cls, load: Array, top: Lanes) -> "CutPoisson":
        fixed, zero = stop_gradient(load), xp.zeros_like(load)
        in_reach = top < fixed + np.sqrt(2 * UNDERFLOW * fixed) + UNDERFLOW  # by a Chernoff bound
        if not in_reach.any():
            return cls(load, top, load, load, zero, zero + 1, zero + np.nan, zero)
        mode = xp.where(in_reach, np.minimum(np.floor(fixed), top), np.nan)
        law = free_levels((load, xp.where(in_reach, top + 1, 1), mode))
        mean, variance, full = select(in_reach, (law.mean, law.variance, law.last), (load, load, zero))
        not_full = xp.where((full < 0.5) | (top == 0), 1 - full, mean / load)
        return cls(load, top, mean, variance, full, not_full, mode, law.peak)

    def probability(self, k: Array) -> Array:
        load, cut = self.load + LEAST_LOAD, self.mode >= 0
        log_factor = xp.where(cut, xp.log(self.peak) - log_poisson_ratio(self.mode, load), 0.0)
        log = log_poisson_ratio(k, load) + (k - xp.where(cut, self.mode, load)) + log_factor
        return xp.where((k < 0) | (k > self.top), 0.0, xp.exp(log))
