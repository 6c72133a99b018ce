"""Tails of the Poisson law that keep their relative accuracy."""

import math

import jax.numpy as jnp
from jax import Array, lax

from qjax.numerics import series


def poisson_tails(mean: Array, size: int) -> tuple[Array, Array]:
    """P(A > k) and E[max(A − k, 0)] for k below `size`, where A is Poisson.

    From the mean up they are summed from the far end; below it, where they are large, from the near end.
    """
    reach = size + math.ceil(9 * math.sqrt(size)) + 16  # nine deviations out, the terms are lost in rounding
    counts = jnp.arange(reach, dtype=mean.dtype)
    terms = lax.scan(lambda term, k: (term * mean / (k + 1), term), jnp.exp(-mean), counts)[1]
    above, up_to = series.tails(terms), series.accumulate(terms[:size])
    k = counts[:size, None]
    return (
        jnp.where(mean < k + 1, above[:size], 1 - up_to),
        jnp.where(
            mean < k, series.accumulate(above, reverse=True)[:size], mean - k + series.shifted(series.accumulate(up_to))
        ),
    )
