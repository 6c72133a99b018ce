"""The log-likelihood that a search climbs, and its gradient. The times are rounded to a geometric grid.

Each time of the grid is twice one of the octave below, so all the matrices exp(D₀x) take one squaring each, however
many samples there are. Independent times then only need counting. A sequence takes the forward and backward recursions

    fₖ = fₖ₋₁ Mₖ,    bₖ₋₁ = Mₖ bₖ,    ∂ log L / ∂Mₖ = fₖ₋₁ᵀ bₖᵀ / L,    where Mₖ = exp(D₀xₖ) D₁.

L. R. Rabiner, "A tutorial on hidden Markov models and selected applications in speech recognition", Proceedings of the
IEEE 77 (1989), 257–286.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax.backend.arrays import broadcasting, product
from qjax.backend.compiling import FOR_SMALL_STEPS, jit_with
from qjax.backend.shapes import Floats, Integers, Scalar, Squares
from qjax.fitting.fitted_chains import SPARE_TERMS, FittedChain

STEPS = 32  # in an octave. Rounding moves a time by 0.6%, and the likelihood's maximum by the square of that
SHORTEST = 2.0**-30  # of the mean; a shorter time counts as this
OCTAVES_AT_ONCE = 8  # so that few sizes compile
FEWEST_OCTAVES = 32  # for independent times, whose whole search is quicker than one more compile
SHORTEST_BUFFER = 2**13  # samples; and above it powers of 4, for the same reason
LEAST_WEIGHT = 1e-12  # of a move, so that every phase leads to every other and to the end

_Octave = tuple[Squares, Array]  # its matrices, with the logarithms of their scales or with their mean numbers of jumps


def chain_of(theta: Array | Floats, *, independent: bool) -> FittedChain:
    """The chain that a point of the search stands for. Its α is that of independent times alone.

    Each row is a phase: the logarithm of the rate of leaving it, and then numbers whose squares are weights. A phase of
    independent times has one, its chance of being the first, and leads to the next phase. A phase of a sequence has one
    for each entry in its rows of D₀ and D₁. As squares, weights can reach 0, where the best ones often are.
    """
    rates, weights, size = (
        (np if isinstance(theta, np.ndarray) else jnp).exp(theta[:, :1]),
        theta[:, 1:] ** 2,
        len(theta),
    )
    eye, weights = np.eye(size), weights + LEAST_WEIGHT
    if independent:
        start = cast(Floats, weights[:, 0] / weights.sum())
        return FittedChain(start, rates * (np.eye(size, k=1) - eye), rates * eye[:, -1:] * start)
    weights = weights * np.hstack([1 - eye, np.ones_like(eye)])
    weights = weights / weights.sum(axis=1, keepdims=True)
    d0, d1 = rates * (weights[:, :size] - eye), rates * weights[:, size:]
    # In the jump chain's steady state, each move that brings a customer has its share.
    solve = np.linalg.solve if isinstance(theta, np.ndarray) else jnp.linalg.solve
    entered = abs(solve((eye - weights[:, :size] - weights[:, size:] + 1).T, np.ones(size)) @ weights[:, size:])
    return FittedChain(entered / entered.sum(), d0, d1)


@dataclass(frozen=True)
class RoundedSamples:
    """Times whose mean is about 1, each as its place in a grid that begins at `least`."""

    places: Integers
    least: float
    octaves: int
    independent: bool

    @classmethod
    def of(cls, times: Floats, phases: int, *, independent: bool) -> "RoundedSamples":
        """The grid reaches so far below the least time that no useful rate is more than 1 / `least`."""
        steps = np.round(STEPS * np.log2(np.maximum(times, SHORTEST))).astype(int)
        lowest = steps.min() // STEPS - (2 * phases).bit_length()
        octaves = OCTAVES_AT_ONCE * math.ceil((steps.max() // STEPS + 1 - lowest) / OCTAVES_AT_ONCE)
        return cls(steps - STEPS * lowest, 2.0**lowest, max(octaves, FEWEST_OCTAVES * independent), independent)

    def mean(self) -> float:
        return float(self.least * np.mean(2 ** (self.places / STEPS)))

    def thinned(self, count: int, runs: int) -> "RoundedSamples":
        """About `count` of a sequence's samples, in so many unbroken `runs` from its first to its last."""
        if self.independent or len(self.places) <= count:
            return self
        firsts = np.linspace(0, len(self.places) - count // runs, runs).astype(int)
        return replace(self, places=self.places[firsts[:, None] + np.arange(count // runs)].ravel())

    @functools.cached_property
    def _on_device(self) -> tuple[Array, Array | None]:
        counts = np.bincount(self.places, minlength=self.octaves * STEPS).astype(float)
        if self.independent:
            return jax.device_put(counts), None
        room = max(SHORTEST_BUFFER, 4 ** math.ceil(math.log(len(self.places), 4)))
        return jax.device_put((counts, np.resize(self.places, room).astype(np.int32)))

    def log_likelihood(self, theta: Floats) -> tuple[float, Floats]:
        """And its gradient."""
        value, gradient = _with_gradient(theta, self.least, *self._on_device)
        return float(value), np.asarray(gradient)


@jit_with(FOR_SMALL_STEPS)
@broadcasting
def _with_gradient(theta: Array, least: Scalar, counts: Array, places: Array | None) -> tuple[Scalar, Array]:
    def terms(theta: Array) -> tuple[Array, Squares, Scalar]:
        start, d0, d1 = map(jnp.asarray, chain_of(theta, independent=places is None))
        table, log_scales = _exponentials(d0, least, len(counts) // STEPS)
        return (
            start,
            product(table, (d1.sum(axis=1, keepdims=True) if places is None else d1)[..., None]),
            counts @ log_scales,
        )

    def of_independent_times(theta: Array) -> Scalar:
        start, ends, log_scale = terms(theta)
        return counts @ jnp.log(jnp.where(counts > 0, start @ ends[:, 0], 1)) + log_scale

    if places is None:
        return jax.value_and_grad(of_independent_times)(theta)
    (start, table, log_scale), pull_back = jax.vjp(terms, theta)
    value, by_start, by_table = _forward_and_backward(
        start, jnp.moveaxis(table, -1, 0), places, counts.sum().astype(int)
    )
    return value + log_scale, pull_back((by_start, jnp.moveaxis(by_table, 0, -1), jnp.zeros_like(log_scale)))[0]


def _exponentials(d0: Array, least: Scalar, octaves: int) -> tuple[Squares, Array]:
    """exp(D₀x) for each x of the grid, and the logarithm of what each has been divided by, which has no slope.

    Where x is short it comes from a series, since a matrix near the identity would lose digits in being squared.
    """
    size, fastest = len(d0), lax.stop_gradient(-d0.diagonal().min())
    jumps = fastest * least * 2 ** (np.arange(octaves * STEPS).reshape(octaves, STEPS) / STEPS)
    terms, step = np.arange(size + SPARE_TERMS), jnp.eye(size) + d0 / fastest
    powers = lax.scan(lambda power, k: (power @ step / (k + 1), power), jnp.eye(size), terms)[1]
    series = jnp.einsum("kij,kos->oijs", powers, jnp.exp(terms[:, None, None] * jnp.log(jnp.minimum(jumps, 2))))

    def double(below: _Octave, own: _Octave) -> tuple[_Octave, _Octave]:
        short = own[1] <= 2
        table = jnp.where(short, own[0], product(below[0], below[0]))
        scale = lax.stop_gradient(table.sum(axis=(0, 1)))
        return ((table / scale, jnp.where(short, -own[1], 2 * below[1]) + jnp.log(scale)),) * 2

    table, log_scales = lax.scan(double, (series[0], jumps[0]), (series, jumps))[1]
    return jnp.moveaxis(table, 0, 2).reshape(size, size, -1), log_scales.ravel()


def _forward_and_backward(start: Array, table: Array, places: Array, count: Array) -> tuple[Scalar, Array, Array]:
    """log L of the first `count` samples, and its slopes in `start` and in each matrix of the `table`."""

    def forward(k: Array, state: tuple[Array, Array, Scalar]) -> tuple[Array, Array, Scalar]:
        row, rows, total = state
        following = (row[:, None] * table[places[k]]).sum(axis=0)
        scale = following.sum()
        return following / scale, lax.dynamic_update_index_in_dim(rows, row / scale, k, 0), total + jnp.log(scale)

    def backward(done: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (column, slopes), k = state, count - 1 - done
        slopes = lax.dynamic_update_index_in_dim(slopes, slopes[places[k]] + rows[k][:, None] * column, places[k], 0)
        return (table[places[k]] * column).sum(axis=1) * rows[k].sum(), slopes

    _, rows, total = lax.fori_loop(0, count, forward, (start, jnp.zeros((len(places), len(start))), jnp.zeros(())))
    return total, *lax.fori_loop(0, count, backward, (jnp.ones_like(start), jnp.zeros_like(table)))
