"""Slopes by extrapolated differences, which share nothing with dual numbers or with JAX."""

import numpy as np

ONE_SIDED = np.array([-49 / 20, 6, -15 / 2, 20 / 3, -15 / 4, 6 / 5, -1 / 6])  # exact for polynomials of degree 6


def slopes_from_the_right(function, point, step=2**-9):
    """By name, for a function of a dict of numbers. A rate or a time of 0 can be approached from the right alone."""

    def along(name):
        values = [np.asarray(function(point | {name: point[name] + k * step})) for k in range(len(ONE_SIDED))]
        return np.tensordot(ONE_SIDED, values, 1) / step

    return {name: along(name) for name in point}
