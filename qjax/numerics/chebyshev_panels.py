"""Functions on a row of panels, each known by its values at Chebyshev's points. It is for the direct engine alone.

In a panel a function stands for the polynomial through those values, which gives its integral up to any point. The last
coefficients of that polynomial say how well it does. Both ends of a panel are among the points, so a monotone function
cannot change unseen.

L. Greengard, "Spectral integration and two-point boundary value problems", SIAM Journal on Numerical Analysis 28
(1991), 1071–1080.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.polynomial import chebyshev

from qjax.backend import dual
from qjax.backend.arrays import product, stop_gradient, xp
from qjax.backend.shapes import Flags, Floats, Integers, Lanes, Series

NODES = 33  # give every digit of a power of t from 1 to 4, and of an exponential that falls by e²⁰
LAST_TERMS = 4  # judge a polynomial; symmetry or chance can make one or two vanish

AtNodes = Float[Array, "nodes panels lanes"]

_POINTS = chebyshev.chebpts2(NODES)
_FRACTIONS = ((_POINTS + 1) / 2)[:, None, None]
_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_POINTS, NODES - 1))
_INTEGRAL = chebyshev.chebval(_POINTS, chebyshev.chebint(_COEFFICIENTS, lbnd=-1)).T / 2 * (_POINTS > -1)[:, None]
_DERIVATIVE = chebyshev.chebval(_POINTS, chebyshev.chebder(_COEFFICIENTS)).T * 2

_cumsum = dual.linear(np.cumsum)  # unlike a sum in pairs, it is not changed by the zeros that pad a lane


def _applied(matrix: Floats, values: AtNodes) -> AtNodes:
    return product(xp.asarray(matrix)[:, :, None, None], values[:, None])[:, 0]


def sums_before(terms: Series) -> Series:
    """For each term, the sum of those before it."""
    return _cumsum(xp.concatenate([xp.zeros_like(terms[:1]), terms[:-1]]), axis=0)


def sums_after(terms: Series) -> Series:
    return sums_before(terms[::-1])[::-1]


def in_all(terms: Series) -> Lanes:
    return _cumsum(terms, axis=0)[-1]


def roughness(values: AtNodes) -> Series:
    """In each panel, about how far the polynomial is from the function."""
    return np.abs(_applied(_COEFFICIENTS[-LAST_TERMS:], stop_gradient(values))).max(axis=0)


def interpolated(values: AtNodes, fractions: Series) -> Series:
    """Each panel's polynomial, at some fraction of the way along it, by Clenshaw's recurrence."""
    x, (first, *others) = 2 * fractions - 1, _applied(_COEFFICIENTS, values)
    last, before = 0 * first, 0 * first
    for coefficient in reversed(others):
        last, before = coefficient + 2 * x * last - before, last
    return first + x * last - before


def ranks(rising: Series, x: Series) -> Integers:
    """For rows of x, how many of its own lane's `rising` numbers are at most each."""
    rising, x = stop_gradient((rising, x))
    count = np.zeros(x.shape, int)
    for bit in reversed(range(len(rising).bit_length())):
        trial = np.minimum(count + 2**bit, len(rising))
        count = np.where(picked(rising, trial - 1) <= x, trial, count)
    return count


def picked(values: Array, rows: Integers) -> Array:
    """In each lane, its own `rows` along the last axis but one."""
    return values[..., rows, np.arange(values.shape[-1])]


class Panels(NamedTuple):
    """The stretches between rising edges. A lane that needs fewer than the others ends with empty ones."""

    edges: Series

    @property
    def widths(self) -> Series:
        return self.edges[1:] - self.edges[:-1]

    @property
    def nodes(self) -> AtNodes:
        return self.edges[:-1] * (1 - _FRACTIONS) + self.edges[1:] * _FRACTIONS

    @property
    def offsets(self) -> AtNodes:
        """Of the nodes from their panel's start."""
        return self.widths * _FRACTIONS

    def within(self, values: AtNodes) -> AtNodes:
        """The integral from the start of its panel to each node."""
        return self.widths * _applied(_INTEGRAL, values)

    def each(self, values: AtNodes) -> Series:
        """The integral over each panel."""
        return self.widths * _applied(_INTEGRAL[-1:], values)[0]

    def total(self, values: AtNodes) -> Lanes:
        return in_all(self.each(values))

    def from_start(self, values: AtNodes) -> AtNodes:
        """The integral from the first edge to each node."""
        parts = self.within(values)
        return sums_before(parts[-1]) + parts

    def to_end(self, values: AtNodes) -> AtNodes:
        """The integral from each node to the last edge."""
        parts = self.within(values[::-1])[::-1]
        return sums_after(parts[0]) + parts

    def derivative(self, values: AtNodes) -> AtNodes:
        return xp.where(self.widths > 0, _applied(_DERIVATIVE, values) / self.widths, 0.0)

    def shortfalls(self, values: AtNodes) -> Series:
        """For a function that is nowhere negative, each panel's error as a share of the whole integral."""
        fixed, least = Panels(stop_gradient(self.edges)), np.finfo(float).tiny / np.finfo(float).eps
        return fixed.widths * roughness(values) / np.maximum(fixed.total(stop_gradient(values)), least)

    def holding(self, t: Series) -> Integers:
        """The panel of each t. An edge belongs to the one that it begins."""
        return ranks(self.edges[1:-1], t)

    def at(self, values: AtNodes, t: Series, panel: Integers) -> Series:
        """The function at rows of t in those panels. Past the last edge it stays as it is there."""
        fractions = (t - picked(self.edges, panel)) / picked(self.widths, panel)
        return xp.where(t >= self.edges[-1], values[-1, -1], interpolated(picked(values, panel), fractions))


class Mesh(NamedTuple):
    """Plain edges, and which of them are the kinks of a function."""

    edges: Floats
    is_kink: Flags

    @classmethod
    def of(cls, edges: Floats, kinks: Floats) -> "Mesh":
        return cls(kinks, np.ones(kinks.shape, bool))._with(edges)

    @property
    def pieces(self) -> Integers:
        """For each panel, how many kinks come before it."""
        return np.cumsum(self.is_kink.astype(int), axis=0)[:-1]

    def panels(self, kinks: Series) -> Panels:
        """The edges that are `kinks` move with them, and so give an integral its slopes."""
        if not len(kinks):
            return Panels(xp.asarray(self.edges))
        return Panels(xp.where(self.is_kink, picked(kinks, np.cumsum(self.is_kink, axis=0) - 1), self.edges))

    def up_to(self, end: Floats) -> "Mesh":
        inside = self.edges < end
        count = max(inside.sum(axis=0).max(), 1) + 1
        return Mesh(np.minimum(self.edges, end)[:count], (self.is_kink & inside)[:count])

    def halved(self, panels: Flags) -> "Mesh":
        end = self.edges[-1]
        return self._with(np.where(panels, (self.edges[:-1] + self.edges[1:]) / 2, end)).up_to(end)

    def _with(self, more: Floats) -> "Mesh":
        """They come before any equal edge, so that a kink at 0 has a panel on each side."""
        edges, is_kink = np.concatenate([more, self.edges]), np.concatenate([np.zeros(more.shape, bool), self.is_kink])
        order = np.argsort(edges, axis=0, kind="stable")
        return Mesh(np.take_along_axis(edges, order, 0), np.take_along_axis(is_kink, order, 0))
