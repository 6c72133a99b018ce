"""The tails of Poisson and negative binomial counts, each to its full relative accuracy."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qjax.numerics import series
from qjax.numerics.derivatives import by_forward_jacobian
from qjax.numerics.loops import epsilon, iterate
from qjax.numerics.poisson import poisson_tails
from qjax.numerics.running import products

POISSON_REACH = 64  # in a queue, a Poisson jump over more levels than this changes no probability that a float can hold


class Tails(NamedTuple):
    """The law of a count A, with k = 0, 1, … on the first axis."""

    none: Array  # P(A = 0)
    more_than: Array  # P(A > k)
    excess: Array  # E[max(A − k, 0)]


def poisson_counts(mean: Array, size: int) -> Tails:
    """The Poisson law, for k below `size` and up to `POISSON_REACH`."""
    return Tails(jnp.exp(-mean), *poisson_tails(mean, min(size, POISSON_REACH + 1)))


def negative_binomial_counts(mean: Array, shape: Array, size: int) -> Tails:
    """The Poisson law whose mean is gamma distributed, for k below `size`.

    Within the bulk of the law the tails are complements. Past it, where they are small, they are summed from far out.
    """
    scale = mean / shape
    log_none, k = -shape * jnp.log1p(scale), jnp.arange(size, dtype=mean.dtype)[:, None]
    none, in_bulk = jnp.exp(log_none), k < mean + scale
    following = products(jnp.concatenate([none[None], _ratio(mean, scale, k)]))[1:]  # P(A = k + 1)

    near = -jnp.expm1(log_none) - series.shifted(series.accumulate(following))
    beyond, overshoot = _remainders((mean, scale, jnp.where(in_bulk[-1], 0, following[-1]), jnp.full_like(mean, size)))
    far = series.accumulate(following, reverse=True) + beyond
    return Tails(
        none,
        jnp.where(in_bulk, near, far),
        jnp.where(
            in_bulk,
            mean - series.shifted(series.accumulate(near)),
            series.accumulate(far, reverse=True) + overshoot,
        ),
    )


def _ratio(mean: Array, scale: Array, k: Array) -> Array:
    """P(A = k + 1) / P(A = k)."""
    return (mean + k * scale) / ((k + 1) * (1 + scale))


@by_forward_jacobian
def _remainders(point: tuple[Array, Array, Array, Array]) -> tuple[Array, Array]:
    """P(A > k) and E[max(A − k, 0)] for a k past the bulk, from (mean, scale, P(A = k), k)."""
    mean, scale, exactly, k = point

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        past, term, beyond, overshoot = state
        term = term * _ratio(mean, scale, k + past)
        return past + 1, term, beyond + term, overshoot + (past + 1) * term

    def unfinished(state: tuple[Array, ...]) -> Array:
        past, term, beyond, _ = state
        return term * (past + 1) ** 2 > epsilon(mean) * beyond

    zero = jnp.zeros_like(mean)
    start: tuple[Array, ...] = zero, exactly, zero, zero
    _, _, beyond, overshoot = iterate(step, start, unfinished=unfinished, limit=2**30)
    return beyond, overshoot
