"""The time that a small, dense Markov chain spends in each state before it is absorbed."""

import jax.numpy as jnp
from jax import Array, lax


def times_before_exit(rates: Array, exits: Array) -> Array:
    """Entry (i, j) is the mean time in j from a start in i: the inverse of minus the generator.

    States are eliminated in turn, and each pivot is the sum of the rates out of its state, so nothing is subtracted
    (Grassmann, Taksar and Heyman). The diagonal of `rates` is not read.
    """
    size = len(exits)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=exits.dtype)[..., None], rates.shape)
    columns = jnp.arange(2 * size + 1)[:, None]

    def eliminate(table: Array, k: Array) -> tuple[Array, None]:
        others = jnp.where(columns == k, 0, table)
        row = others[k] / jnp.sum(others[k, : size + 1], axis=0)
        return jnp.where(columns[:size, None] == k, row, others + table[:, k, None] * row), None

    table = jnp.concatenate([rates, exits[:, None], identity], axis=1)
    return lax.scan(eliminate, table, jnp.arange(size))[0][:, size + 1 :]
