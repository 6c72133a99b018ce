"""The logarithm of the gamma function, in both engines and with slopes of any order."""

import math

from jax import Array

from qjax.backend.arrays import xp

STIRLING_FROM = 10  # from here the series below is right to the last digit
_STIRLING = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156  # B₂ⱼ / (2j (2j − 1))


def stirling_remainder(x: Array) -> Array:
    """log Γ(x) − (x − ½) log x + x − ½ log 2π, for x at least `STIRLING_FROM`."""
    inverse, total = 1 / (x * x), 0 * x
    for coefficient in reversed(_STIRLING):
        total = total * inverse + coefficient
    return total / x


def log_gamma(x: Array) -> Array:
    """For x at least 1. It is Stirling's series at x + n, brought back by Γ(x + 1) = x Γ(x)."""
    far = x + STIRLING_FROM
    shrinkage = math.prod((x + j) / far for j in range(STIRLING_FROM))
    return (x - 0.5) * xp.log(far) - far - xp.log(shrinkage) + (math.log(2 * math.pi) / 2 + stirling_remainder(far))
