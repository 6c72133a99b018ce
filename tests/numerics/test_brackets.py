"""Brackets close quickly on smooth roots, and surely on anything else."""

import numpy as np
from numpy.testing import assert_allclose

from qjax.numerics.brackets import Brackets, narrowed


def closed(function, low, high):
    """The last brackets, and how many steps the slowest took."""
    steps, everyone = [], np.arange(len(low))

    def counted(which, x):
        steps.append(which)
        return function(which, x)

    with np.errstate(all="ignore"):
        start = Brackets(low, high, function(everyone, low), function(everyone, high))
        return narrowed(counted, start, 1e-15, 1e-6), len(steps)


def test_smooth_roots_take_few_steps():
    cubes = np.array([1.5, 8, 20, 27])
    last, steps = closed(lambda which, x: cubes[which] - x**3, np.ones(4), np.full(4, 3.0))
    assert_allclose(last.a, np.cbrt(cubes), rtol=2e-15)
    assert steps <= 10


def test_a_jump_to_infinity_is_closed_from_both_sides():
    last, _ = closed(lambda _, x: np.where(x < 0.3, 1, -np.inf), np.zeros(1), np.ones(1))
    assert last.a < 0.3 <= last.b < last.a + 1e-15
    assert (last.at_a, last.at_b) == (1, -np.inf)
