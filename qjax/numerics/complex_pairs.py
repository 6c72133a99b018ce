"""Complex arithmetic on pairs of real arrays, which XLA vectorises on a CPU as it does not its own complex numbers."""

from dataclasses import dataclass
from typing import Any

import jax

from qjax.backend.shapes import Real


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ComplexPair:
    """`real` + i `imag`. The other operand may be a real."""

    real: Any
    imag: Any

    __array_ufunc__ = None  # so that NumPy's arrays leave arithmetic to this class

    def __add__(self, other: "ComplexPair | Real") -> "ComplexPair":
        if isinstance(other, ComplexPair):
            return ComplexPair(self.real + other.real, self.imag + other.imag)
        return ComplexPair(self.real + other, self.imag)

    def __mul__(self, other: "ComplexPair | Real") -> "ComplexPair":
        a, b = self.real, self.imag
        if isinstance(other, ComplexPair):
            return ComplexPair(a * other.real - b * other.imag, a * other.imag + b * other.real)
        return ComplexPair(a * other, b * other)

    def __rtruediv__(self, other: Real) -> "ComplexPair":
        """It is 0 where the square of the modulus overflows, and not finite where that underflows."""
        scale = other / (self.real**2 + self.imag**2)
        return ComplexPair(self.real * scale, -self.imag * scale)

    __radd__, __rmul__ = __add__, __mul__
