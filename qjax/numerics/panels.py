"""Gauss's quadrature on panels: first those that resolve a density, then finer ones for what is integrated against it.

It is for the direct engine alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from qjax.backend.shapes import Flags, Floats, Integers

NODES = 16  # in a panel; they integrate exp(cx) to the last digit while c times the width is below 20
CHECKING_NODES = 12  # of Lobatto's rule, which is of lower degree, and sees a jump next to an edge
AGREEMENT = 1e-11  # of the two rules; for a smooth density Gauss's is then exact, with room for a second factor
NEGLIGIBLE = 1e-24  # a miss that is accepted in any panel, so a probability of 1e-20 still has several digits
MOST_PANELS = 4096  # that may be halved at once; a density that needs more is noise
MOST_HALVINGS = 64

Density = Callable[[Floats], Floats]


def _gauss() -> tuple[Floats, Floats]:
    nodes, weights = legendre.leggauss(NODES)
    return (1 + nodes) / 2, weights / 2


def _lobatto() -> tuple[Floats, Floats]:
    last = legendre.Legendre.basis(CHECKING_NODES - 1)
    nodes = np.array([-1, *last.deriv().roots(), 1])
    return (1 + nodes) / 2, 1 / (CHECKING_NODES * (CHECKING_NODES - 1) * last(nodes) ** 2)


_GAUSS, _LOBATTO = _gauss(), _lobatto()


class Panels(NamedTuple):
    """Intervals in ascending order, the probability of each, and by how much that may be off."""

    low: Floats
    high: Floats
    mass: Floats
    miss: Floats


def gauss_nodes(density: Density, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The nodes and their probabilities, in a row for each interval."""
    nodes = low[:, None] + (high - low)[:, None] * _GAUSS[0]
    return nodes, density(nodes) * _GAUSS[1] * (high - low)[:, None]


def resolving(density: Density, edges: Floats, harmless: Callable[[Panels], Flags] | None = None) -> Panels:
    """Halve the intervals between some `edges` until the density is smooth in each, or its miss is `harmless`."""
    low, high, found = edges[:-1], edges[1:], []
    while len(low):
        mass = gauss_nodes(density, low, high)[1].sum(axis=1)
        inset = 4 * np.spacing(1 + abs(low))  # an edge may be a jump, and must be seen from within
        places = np.clip(low + (high - low) * _LOBATTO[0][:, None], low + inset, high - inset)
        panels = Panels(low, high, mass, abs(_LOBATTO[1] @ density(places) * (high - low) - mass))
        smooth = panels.miss <= AGREEMENT * mass + NEGLIGIBLE
        done = smooth | (harmless is not None and harmless(panels))
        done |= np.count_nonzero(~done) > MOST_PANELS or len(found) == MOST_HALVINGS
        found.append(np.stack(panels._replace(miss=np.where(smooth, 0, panels.miss)))[:, done])
        middle = (low + high)[~done] / 2
        low, high = np.concatenate([low[~done], middle]), np.concatenate([middle, high[~done]])
    table = np.concatenate(found, axis=1)
    return Panels(*table[:, np.argsort(table[0])])


def refined(
    panels: Panels, density: Density, lanes: int, too_wide: Callable[[Integers, Floats], Flags]
) -> tuple[Integers, Floats, Floats]:
    """For each of so many `lanes`, the panels halved until none is `too_wide`.

    That gets the lane of each interval, and rows of their lower edges, middles and upper edges.

    Returns:
        For each interval, in the order of the lanes: its lane, a row of nodes, and a row of their probabilities. Those
        within a first panel add up to its mass.
    """
    count = len(panels.low)
    owner, low, high, found = np.arange(lanes * count), np.tile(panels.low, lanes), np.tile(panels.high, lanes), []
    while len(owner):
        middle = (low + high) / 2
        wide = too_wide(owner // count, np.stack([low, middle, high])) & (len(found) < MOST_HALVINGS)
        found.append((owner[~wide], low[~wide], high[~wide]))
        owner, middle = np.concatenate([owner[wide]] * 2), middle[wide]
        low, high = np.concatenate([low[wide], middle]), np.concatenate([middle, high[wide]])
    owner, low, high = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(owner, kind="stable")
    owner, (nodes, weights) = owner[order], gauss_nodes(density, low[order], high[order])
    sums = np.bincount(owner, weights.sum(axis=1))[owner]
    return owner // count, nodes, weights * (panels.mass[owner % count] / np.where(sums > 0, sums, 1))[:, None]
