"""Slopes by extrapolated differences, which share nothing with dual numbers or with JAX."""

import numpy as np

ONE_SIDED = np.array([-49 / 20, 6, -15 / 2, 20 / 3, -15 / 4, 6 / 5, -1 / 6])  # exact for polynomials of degree 6
LAST_TERM = np.array([1, -6, 15, -20, 15, -6, 1]) / 6  # of that formula, which so estimates its error
STEPS = 2**-9, 2**-11, 2**-13, 2**-15  # the shorter ones are for a function that bends sharply
SETTLED = 1e-6


def slopes_from_the_right(function, point):
    """By name, for a function of a dict of numbers. A rate or a time of 0 can be approached from the right alone."""

    def along(name):
        tries = []
        for step in STEPS:
            values = [np.asarray(function(point | {name: point[name] + k * step})) for k in range(len(ONE_SIDED))]
            slopes, last = (np.tensordot(weights, values, 1) / step for weights in (ONE_SIDED, LAST_TERM))
            tries.append((np.max(abs(last) / (0.1 + abs(slopes))), slopes))
            if not tries[-1][0] > SETTLED:
                break
        return min(tries, key=lambda pair: pair[0])[1]

    return {name: along(name) for name in point}
