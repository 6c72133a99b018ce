import jax
import mpmath as mp
import numpy as np
import pytest
import scipy.stats

from qjax.numerics.counts import poisson_counts
from qjax.numerics.quadrature import kummer_moments
from qjax.numerics.roots import positive_root


@pytest.mark.parametrize("size", [2, 5, 65])
def test_poisson_tails_keep_their_digits(size):
    means, k = np.array([1e-3, 0.9, 1, 3.9, 4.1, 20, 64, 64.1, 65.5, 740, 900]), np.arange(2000)[:, None]
    tails, slopes = jax.jvp(lambda means: poisson_counts(means, size), (means,), (np.ones_like(means),))
    expected = scipy.stats.poisson.sf(k, means)
    np.testing.assert_allclose(tails.more_than, expected[:size], rtol=1e-12, atol=1e-300)
    np.testing.assert_allclose(tails.excess, expected[size - 1 :].sum(axis=0), rtol=1e-12, atol=1e-300)
    np.testing.assert_allclose(slopes.excess, expected[size - 2], rtol=1e-12, atol=1e-300)
    np.testing.assert_allclose(slopes.more_than, scipy.stats.poisson.pmf(k[:size], means), rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize(
    "shape", [(8, 5, 4), (1.6, 1.008, 0.004), (4e3, 2e3, 2), (7, 6.5e3, 1.2), (30, 1, 1e-7), (1e-6, 1, 1e5)]
)
def test_kummer_moments_are_within_their_error(shape):
    moments, error = jax.jit(kummer_moments, static_argnums=3)(*np.array(shape, float)[:, None], 2)
    with mp.workdps(40):
        a, p, q = map(mp.mpf, shape)
        integrals = [mp.beta(p, q + j) * mp.hyp1f1(q + j, p + q + j, a, maxterms=10**6) for j in range(3)]
        assert (
            max(abs(float(moments[j - 1, 0]) * integrals[0] / integrals[j] - 1) for j in (1, 2))
            <= float(error[0])
            < 1e-10
        )


def test_a_root_that_newton_alone_would_miss():
    def root(target):
        low = np.full(3, 1e-30)
        return positive_root(lambda x: jax.numpy.arctan(jax.numpy.log(x / target)), low, 1 / low, low)

    targets = np.array([1e-20, 3.0, 1e25])
    found, slopes = jax.jvp(root, (targets,), (np.ones(3),))
    np.testing.assert_allclose(found, targets, rtol=1e-15)
    np.testing.assert_allclose(slopes, 1, rtol=1e-14)
