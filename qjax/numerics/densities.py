"""Panels and moments for a law of a time that is known only by its functions.

The variable is z = log((t − least) / unit). In it a power of t at either end of the support is an exponential, which
Gauss's rule integrates well. Kinks, jumps and a pole at the upper end are closed in by halving. The few narrow panels
in which the density is still rough get their probability from the distribution function, and their shape cannot matter.
"""

import functools
import warnings
from typing import NamedTuple

import numpy as np

from qjax.backend.shapes import Flags, Floats
from qjax.numerics.panels import Density, Panels, gauss_nodes, resolving

EPSILON = float(np.finfo(float).eps)
LANDMARKS = 0.01, 0.5, 0.999  # quantiles, as first edges, so that a narrow law is not missed; the last gives the unit
STEP = 8.0  # in z, between the other first edges
LOWEST, HIGHEST = -80.0, 144.0  # z; below, a time is as good as the least, and above, its cube could overflow
CLOSEST = 1e-13  # to the least time, as a share of it; closer times have too few digits of their distance
FAR = 16.0  # z; a density that is still above `FAINTEST` here has a heavy tail, which is continued as a power
FAINTEST = 1e-200  # a density in z; in t it is smaller by up to the greatest time, and must not be subnormal
NARROW, NARROWEST = 1e-3, 1e-11  # widths as a share of the time: of a panel that may be rough, and of any
OFF_CENTRE = 0.382  # of a panel: the golden section, which no halving meets
SAME_POWER = 1e-9  # two powers that are so close differ by rounding
UNLIKELIEST = 1e-80  # a panel is left out if it holds no more than this of the probability and of the third moment


class Functions(NamedTuple):
    """Of a time."""

    pdf: Density
    cdf: Density
    sf: Density
    quantile: Density


class Surveyed(NamedTuple):
    """What was found out about a law."""

    least: float
    most: float
    unit: float
    panels: Panels = Panels(*np.empty((4, 0)))
    moments: tuple[float, ...] = ()  # E[S], E[S²] and E[S³]; NaN where the tail leaves one unknown
    outlying: float = 0.0  # the part of the mean that lies past the panels
    error: float = 0.0  # of a probability
    smooth: bool = False  # whether it is on all times above 0, with no kink there

    def time(self, z: Floats) -> Floats:
        return np.minimum(self.least + self.unit * np.exp(z), self.most)

    def density(self, pdf: Density, z: Floats) -> Floats:
        """Of z. Where the formula fails, as it may at a pole or far out, it counts as 0."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(pdf(self.time(z)) * (self.unit * np.exp(z)), nan=0, posinf=0, neginf=0)

    def width(self, panels: Panels) -> Floats:
        """As a share of the time."""
        return 1 - self.time(panels.low) / self.time(panels.high)


def surveyed(functions: Functions, least: float, most: float, jumps: Floats) -> Surveyed:
    """For a law on the times from `least` to `most`, whose density is known to jump at some of them."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the functions are tried far beyond their usual range
        landmarks = functions.quantile(np.array(LANDMARKS))
        law = Surveyed(least, most, float(landmarks[-1] - least))
        if not 0 < law.unit < np.inf:
            return law._replace(moments=(np.nan,) * 3, error=np.inf)
        density = functools.partial(law.density, functions.pdf)
        first = max(LOWEST, min(np.log(CLOSEST * least / law.unit), -STEP))
        last, tails = (np.log((most - least) / law.unit), np.zeros(4)) if most < np.inf else _tail(law, density)
        known = np.log((np.concatenate([landmarks, jumps[1:-1]]) - least) / law.unit)
        inner = np.concatenate([np.arange(LOWEST, last, STEP), known])
        edges = np.unique([first, *inner[(inner > first) & (inner < last - NARROWEST)], last])
        panels = _weighed(law, functions, resolving(density, edges, functools.partial(_is_harmless, law)))

        nodes, weights = gauss_nodes(density, panels.low, panels.high)
        weights *= np.nan_to_num(panels.mass / weights.sum(axis=1), nan=0, posinf=0)[:, None]
        parts = np.stack([(weights * law.time(nodes) ** j).sum(axis=1) for j in range(4)])
        sums = parts.sum(axis=1)
        total, *moments = sums + np.where(np.isnan(tails) & (parts[:, -1] < EPSILON**2 * sums), 0, tails)
        error = abs(total - 1) + panels.miss @ law.width(panels)
        kept = (parts[0] > UNLIKELIEST) | (parts[3] > UNLIKELIEST * sums[3])
        smooth = least == 0 and most == np.inf and not _has_kinks(law, density, panels)
    return law._replace(
        panels=Panels(*np.stack(panels._replace(mass=panels.mass / total))[:, kept]),
        moments=tuple(float(x / total) for x in moments),
        outlying=float(np.nan_to_num(tails[1] / total)),
        error=float(error),
        smooth=smooth,
    )


def _tail(law: Surveyed, density: Density) -> tuple[float, Floats]:
    """Where the panels end, and what lies beyond of E[Sʲ] for j = 0, …, 3: NaN unless the tail is a plain power."""
    z = np.arange(0, HIGHEST + 1, STEP / 2)
    heights = density(z)
    count = np.count_nonzero(np.logical_and.accumulate(heights > FAINTEST))
    if count < len(z) and z[count] <= FAR:
        return FAR, np.zeros(4)
    earlier, power = -np.log(heights[count - 2 : count] / heights[count - 3 : count - 1]) / (STEP / 2)
    orders, end = np.arange(4), z[count - 1]
    finite = power - orders > SAME_POWER
    if abs(power - earlier) <= SAME_POWER:
        return end, np.where(finite, heights[count - 1] * law.time(end) ** orders / (power - orders), np.inf)
    if power < earlier:  # a tail that grows heavier has no more moments
        return end, np.where(finite, np.nan, np.inf)
    return end + STEP / 2 * (count < len(z)), np.full(4, np.nan) if count == len(z) else np.zeros(4)


def _has_kinks(law: Surveyed, density: Density, panels: Panels) -> bool:
    """One may lie right on an edge of the panels, so others are tried that straddle those."""
    edges = panels.low + OFF_CENTRE * (panels.high - panels.low)
    others = resolving(density, edges, functools.partial(_is_harmless, law))
    return bool(np.any((law.width(others) < NARROW) & (others.mass > EPSILON**2)))


def _is_harmless(law: Surveyed, panels: Panels) -> Flags:
    """Probability that is misplaced within a panel changes a smooth function's mean by no more than its width."""
    width = law.width(panels)
    return (width < NARROWEST) | ((width < NARROW) & (panels.miss * width < EPSILON / 4))


def _weighed(law: Surveyed, functions: Functions, panels: Panels) -> Panels:
    """The panels with the distribution function's masses where those are better. The first takes all before it."""
    width, mass = law.width(panels), panels.mass.copy()
    doubt = panels.miss + EPSILON * mass / np.maximum(width, EPSILON)  # the second from the rounding of the times
    rough = np.flatnonzero((width < NARROW) & (doubt > EPSILON))
    if len(rough):
        ends = law.time(np.stack([panels.low[rough], panels.high[rough]]))
        below, above = functions.cdf(ends), functions.sf(ends)
        exact = np.maximum(np.where(below[1] < 0.5, below[1] - below[0], above[0] - above[1]), 0)
        # A distribution function that is itself a quadrature may be the worse of the two.
        mass[rough] = np.where(abs(exact - mass[rough]) < doubt[rough] / NARROW, exact, mass[rough])
    mass[0] += functions.cdf(law.time(panels.low[0]))
    return panels._replace(mass=mass)
