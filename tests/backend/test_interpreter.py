"""JAX code that the direct engine interprets gives what JAX gives, in each lane and with its slopes."""

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
import pytest
from jax import lax

from qjax.backend.arrays import on_numpy
from qjax.backend.derivatives import jvp
from qjax.backend.jaxprs.interpreter import interpret
from qjax.backend.jaxprs.program import ArrayType, from_jaxpr, jaxpr_of

KEY = jax.random.key(7)
TABLE = np.arange(12.0).reshape(3, 4) ** 1.5


def index(x):
    return (3 * x).astype(int)


def halved_until_small(x, v):
    return lax.while_loop(lambda s: s[0] > 0.1, lambda s: (s[0] / 2, s[1] * v + x), (x, v))[1]


FUNCTIONS = {
    "smooth": lambda x, v: (
        jnp.exp(-x) * jnp.log1p(v) ** x + jnp.tanh(v) / jnp.sqrt(x) + lax.rsqrt(v) + jnp.arctan2(x, v)
    ),
    "activations": lambda x, v: jax.nn.relu(v - x) + jax.nn.softplus(x) + jax.nn.sigmoid(v) + jnp.clip(x, 0.5, v),
    "rounding": lambda x, v: jnp.round(4 * v) + lax.round(v) + (7 * x - 9) // 2 + (x - 5) % v + (index(x) - 4) // 3,
    "special": lambda x, v: special.gammaln(x + v) + special.erf(v) + special.xlogy(x, v),
    "products": lambda x, v: v @ TABLE @ TABLE.T * x + jnp.einsum("i,ij,ij->i", v, TABLE, TABLE * x),
    "shapes": lambda x, v: jnp.pad(jnp.stack([v, v[::-1] * x]).T.reshape(-1), (1, 2))[1::2] + jnp.tile(v, 2)[:4],
    "padding between": lambda x, v: lax.pad(v, x, [(-1, 2, 1)]),
    "reductions": lambda x, v: jnp.cumsum(v) * v.prod() + v.max() * v.argmin() + lax.cumsum(v * x, reverse=True),
    "lookups": lambda x, v: (
        v[index(x)] + jnp.asarray(TABLE)[index(v) % 3, index(x)] + jnp.take(v, index(v), fill_value=7)
    ),
    "rows": lambda x, v: jnp.take_along_axis(TABLE * x, index(v)[:, None] % 4, axis=1) + (TABLE * x)[index(v) % 3],
    "updates": lambda x, v: (
        v.at[index(x)].set(x).at[index(v)].add(v) + lax.dynamic_update_slice(v, v[:2] * x, [index(x)])
    ),
    "interpolation": lambda x, v: jnp.interp(x, jnp.array([0, 0.7, 3.0]), v),
    "while": halved_until_small,
    "cond": lambda x, v: lax.switch(index(x), [lambda: v, lambda: v * x, lambda: jnp.ones(3)]),
    "scan": lambda x, v: lax.scan(lambda total, y: (total * x + y, total), x, v, reverse=True)[1],
    "map": lambda x, v: lax.map(lambda y: halved_until_small(y, v * x), v),
    "complex numbers": lambda x, v: (
        jnp.abs(1 / (1 + 1j * x)) + jnp.real(jnp.exp(1j * v) / (x - 1j)) + jnp.fft.fft(v).imag
    ),
    "random numbers": lambda x, v: x * jax.random.normal(jax.random.key(1), (3,)) + v * jax.random.uniform(KEY),
    "keys in a loop": lambda x, v: lax.scan(
        lambda t, k: (t * x + jax.random.uniform(k), t), x, jax.random.split(KEY, 3)
    )[1],
    "raw keys": lambda x, v: v * jax.random.uniform(jax.random.fold_in(jax.random.PRNGKey(0), index(x))),
    "while under vmap": lambda x, v: jax.vmap(halved_until_small, (0, None))(v, x),
    "casts": lambda x, v: (
        x * jnp.sign((jnp.array([np.inf, -np.inf, np.nan]) * v).astype(int)) + (1e30 * v).astype("int32")
    ),
    "integers over 0": lambda x, v: v * lax.div(index(x), index(v) // 4) + lax.rem(index(x), index(v) // 4),
    "half precision": lambda x, v: x * jnp.round(v).astype(jnp.bfloat16).sum().astype(float) + v,
    "left to JAX": lambda x, v: jnp.sort(v * (x - 1)) + jnp.linalg.solve(jnp.eye(3) + jnp.outer(v, v), v),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_slopes(name):
    function, rng = FUNCTIONS[name], np.random.default_rng(0)
    point, direction = ([rng.uniform(0.05, 2, shape) for shape in [(7,), (3, 7)]] for _ in range(2))
    types = [ArrayType((), np.dtype(float)), ArrayType((3,), np.dtype(float))]
    program = from_jaxpr(jaxpr_of(lambda inputs: [function(*inputs)], types))
    with on_numpy():
        found = jvp(lambda inputs: interpret(program, inputs)[0], point, direction)
    expected = jax.jit(lambda *both: jax.jvp(jax.vmap(function, in_axes=-1, out_axes=-1), *both))(point, direction)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-13)
