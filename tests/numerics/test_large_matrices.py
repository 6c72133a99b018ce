"""Each way of inverting a dense M-matrix, against exact arithmetic; and products that skip zeros."""

import jax
import mpmath as mp
import numpy as np
import pytest

from qjax.backend.arrays import on_numpy
from qjax.numerics import block_gth
from qjax.numerics.banded import banded_product
from qjax.numerics.dense import Dense, DenseVector
from qjax.numerics.gth import dense_inverse, invert
from qjax.numerics.stationary import stationary_weights


def drawn(size, kind):
    """Rates and exits. A "stiff" half of the states is hardly ever left, a "loose" one soon; "mixed" has both."""
    rng = np.random.default_rng(size)
    rates = 10 ** rng.uniform(-6, 6, (size, size)) * (rng.random((size, size)) < 0.4) * (1 - np.eye(size))
    loose = {"stiff": 0, "mixed": size // 2, "loose": size}[kind] > np.arange(size)
    half = np.arange(size) < size // 2
    rates[~loose[:, None] & (half[:, None] != half)] *= 1e-9
    return rates, np.where(loose, 1 + 2 * rates.sum(axis=1), 10 ** rng.uniform(-12, -6, size))


def exact_row(rates, exits, row):
    with mp.workdps(60):
        matrix = mp.diag(mp.matrix(rates) * mp.ones(len(exits), 1) + mp.matrix(exits)) - mp.matrix(rates)
        return np.array(mp.lu_solve(matrix.T, mp.matrix(np.eye(len(exits))[row])).tolist(), float)[:, 0]


def directly(rates, exits):
    with on_numpy():
        return invert(Dense(rates), DenseVector(exits)).array


@pytest.mark.parametrize("kind", ["stiff", "mixed", "loose"])
@pytest.mark.parametrize("size", [2, 4, 10, 13, 23])
def test_both_engines_keep_every_digit(size, kind):
    rates, exits = drawn(size, kind)
    expected = exact_row(rates, exits, 1)
    np.testing.assert_allclose(directly(rates[..., None], exits[:, None])[1, :, 0], expected, rtol=2e-14, atol=1e-50)
    np.testing.assert_allclose(jax.jit(dense_inverse)(rates, exits)[1], expected, rtol=2e-14, atol=1e-50)


def test_lapack_serves_only_the_lanes_in_which_it_loses_nothing(monkeypatch):
    monkeypatch.setattr(block_gth, "LARGE_MATRIX", 40)
    monkeypatch.setattr(block_gth, "LARGEST_FOR_LAPACK", 20)
    served, by_lapack = [], block_gth._by_lapack
    monkeypatch.setattr(block_gth, "_by_lapack", lambda *x: served.append(by_lapack(*x)) or served[-1])
    lanes = [drawn(40, kind) for kind in ("stiff", "mixed", "loose")]
    inverses = directly(*(np.stack(x, axis=-1) for x in zip(*lanes, strict=True)))
    assert served[0].tolist() == [False, True, True]
    for k, (rates, exits) in enumerate(lanes):
        np.testing.assert_allclose(inverses[-1, :, k], exact_row(rates, exits, -1), rtol=2e-14)
        np.testing.assert_array_equal(inverses[..., k], directly(rates[..., None], exits[:, None])[..., 0])


def test_a_product_skips_only_zeros():
    rng, size = np.random.default_rng(0), 210
    full, offsets = rng.random((size, size)), np.subtract.outer(np.arange(size), np.arange(size))
    band = full * (abs(offsets) < 9)
    gapped = band * (np.arange(size)[:, None] // 32 != 2)  # a whole strip of zeros
    pairs = [(band, full), (full, band), (gapped, full), (full, full), (band, band)]
    found = banded_product(*(np.stack(x, axis=-1) for x in zip(*pairs, strict=True)))
    for k, (a, b) in enumerate(pairs):
        np.testing.assert_allclose(found[..., k], a @ b, rtol=1e-13)


@pytest.mark.parametrize("ratio", [0.5, 1e3, 1e100, np.inf])
def test_dense_stationary_weights_however_rare_the_first_state(ratio):
    size = 6
    rates = (np.eye(size, k=1) + np.eye(size, k=-1) / ratio)[..., None]
    expected = ratio ** (np.arange(size) - size + 1.0)
    with on_numpy():
        direct = stationary_weights(Dense(rates), range(size), rates[0, 0]).array[:, 0]
    compiled = jax.jit(lambda x: stationary_weights(Dense(x), range(size), x[0, 0]).array)(rates[..., 0])
    for weights in (direct, compiled):
        np.testing.assert_allclose(weights / weights.sum(), expected / expected.sum(), rtol=1e-14)
