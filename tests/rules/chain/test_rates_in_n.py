"""A rate that is read with the stand-in for n has the value that it has with a plain n."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import zoo

from qjax.backend.arrays import on_numpy
from qjax.rules.blocks.piecewise import FilledLevels
from qjax.rules.blocks.stack import BlockStack
from qjax.rules.blocks.vectorised import VectorisedLevels
from qjax.rules.chain.reading import structure_of
from qjax.rules.chain.structure import MarkovChain

RATES = [
    lambda n, x: 1 + x * n + n * x + np.float64(2) * n + np.int64(2) * n + n * np.int32(3),
    lambda n, x: x**n + n**x + 2**n + n**2 + (n + 1) ** -1 + (n + 1) ** 0.5,
    lambda n, x: x / (n + 1) + n / x + n / (n + 2) + 1 / (1 + n) + n / 3 + n // 2 + n % 3,
    lambda n, x: (x + n) - (x - n) + (n - x) + abs(n - 4) + (9 - n) ** 2 + 0.5 + n * n,
    lambda n, x: jnp.exp(-n) + jnp.sqrt(n) + jnp.log(n + 1) + jnp.log1p(n) + jnp.tanh(n * x) + jnp.power(x, n),
    lambda n, x: jnp.maximum(n - 3, 0) + jnp.clip(n, 1, 3) + jnp.minimum(x, n) + jnp.asarray(n) + jnp.square(n),
    lambda n, x: jnp.where(n > 2, n, x) + jnp.where(n > x, 1, 2) + jnp.where(x >= n, 3, n) + jax.nn.sigmoid(n - 2.0),
    lambda n, x: (n > 2) * x + (2 <= n < 5) + (n in (1, 4)) + (n > 2.5) + (2 * n == 6) + (n < float("inf")),
    lambda n, x: max(1, min(n, 4)) * x + sum(range(min(n, 3))) + {0: 1, 1: 5, 2: 7}[min(n, 2)],
    lambda n, x: jnp.array([x, 2, 3])[jnp.minimum(n, 2)] + jnp.interp(n, jnp.array([0, 5]), jnp.array([1, x])),
]


@pytest.mark.slow
@pytest.mark.parametrize("rate", RATES)
def test_a_rate_has_its_plain_value(rate):
    class Varying(zoo.BirthDeath):
        def transitions(self, n, phase):
            yield n + 1, phase, rate(n, self.up)
            if n:
                yield n - 1, phase, self.down

    chain, levels = Varying(up=jnp.asarray(1.5)), range(1, 8)
    expected, structure = [rate(n, 1.5) for n in levels], structure_of(chain)
    traced = VectorisedLevels(MarkovChain(jax.tree.leaves(chain), jnp.zeros(()), structure))
    found = jax.jit(jax.vmap(lambda n: traced.blocks(n, 0, np.inf).up.array[0, 0]))(jnp.array(levels, float))
    np.testing.assert_allclose(found, expected, rtol=1e-13)
    with on_numpy():
        direct = FilledLevels(MarkovChain([np.full(1, x) for x in jax.tree.leaves(chain)], np.zeros(1), structure))
        np.testing.assert_allclose(BlockStack(direct, 1, 8).stack().up[0, 0, :, 0], expected, rtol=1e-13)
