"""M/M/c/K+G: the wait V of an arrival who finds every server busy and never gives up, in the direct engine.

Let S be a patience, and m the number of places. Given V = v, the number waiting is Poisson with the mean
λ E[min(S, v)], cut off above m. V falls at the rate 1, and each arrival who finds room and outlasts it adds a time of
rate cμ. So its density is e^φ, where

    φ′(v) = λ P(S > v) P(room | V = v) − cμ.

The mean and φ are both integrated from P(S > v), which is then all that a law must give. φ is measured from its peak,
since in an overloaded queue it is huge there.

F. Baccelli and G. Hebuterne, "On queues with impatient customers", Performance '81, 159–179.
A. Movaghar, "On queueing with customer impatience until the beginning of service", Queueing Systems 29 (1998), 337–350.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from qjax.backend.arrays import at_least_zero, epsilon, stop_gradient, xp
from qjax.backend.engines import paced
from qjax.backend.shapes import Flags, Floats, Lanes, Series
from qjax.core.distributions.times import TimeLaw
from qjax.core.measures import MEASURE_SLACK
from qjax.models.multi_server.cut_poisson import UNDERFLOW, CutPoisson
from qjax.models.multi_server.patience import Patience, patience_of
from qjax.numerics.chebyshev_panels import AtNodes, Mesh, Panels, in_all, roughness, sums_after, sums_before

NOISE = 16 * np.finfo(float).eps  # what rounding alone may leave in the last coefficients of a law's tail
AIM = 16 * NOISE  # for the relative error that one panel adds to an integral
RUNGS = 40  # of the first mesh, each 4 times the last; so a wait may span 10²⁴ events
RUNGS_TOWARDS_ZERO = 16  # for a broken power of t, or a brief phase; what is left below them is too short to matter
MOST_ROUNDS = 60  # of halving; by then a panel has no number inside it
MOST_HALVED = 4096  # panels that halving may add in a lane

Result = TypeVar("Result")


class Impatient(NamedTuple):
    """The queue in each lane."""

    λ: Lanes
    μ: Lanes
    c: Lanes
    places: Lanes  # for those who wait; may be infinite
    patience: TimeLaw


class OfferedWait(NamedTuple):
    """The law of V, and what holds at each of its values."""

    panels: Panels
    density: AtNodes
    stays: AtNodes  # P(S > v)
    leaves: AtNodes
    line: CutPoisson  # the number waiting
    no_line: Lanes  # P(nobody is waiting), over all v

    @property
    def joining(self) -> AtNodes:
        """The part of the density in which an arrival finds room."""
        return self.density * self.line.not_full


# What is wanted of the law; and for each panel, the relative error that it adds to that.
Reading = Callable[[OfferedWait], tuple[Result, Series]]


def integrated(
    queue: Impatient, read: Reading[Result], edge: Lanes | float = 0.0, margin: Lanes | float = 0.0
) -> tuple[Result, Lanes]:
    """What is `read` from the law, and its error, once the panels have been halved until none adds more than `AIM`.

    Args:
        edge: a time that is to be an edge.
        margin: how far the panels must go on after the density has underflowed.
    """
    patience = patience_of(queue.patience)
    patience = patience._replace(kinks=patience.kinks + xp.zeros_like(queue.λ))
    mesh, halved = _first_mesh(queue, patience, *stop_gradient((edge, margin))), 0
    for _ in paced(range(MOST_ROUNDS), open_ended=True):
        wait, blur, too_blurred = _offered_wait(queue, patience, mesh)
        result, errors = read(wait)
        rough = too_blurred | (errors > AIM)
        halved = halved + rough.sum(axis=0)
        if not (to_halve := rough & (halved <= MOST_HALVED)).any():
            break
        mesh = mesh.halved(to_halve)
    error = in_all(errors + blur) + _rounding(*stop_gradient((queue, wait)))
    return result, xp.where(rough.any(axis=0), np.inf, error)


def _first_mesh(queue: Impatient, patience: Patience, edge: Floats, margin: Floats) -> Mesh:
    """A ladder of times, up to where the density must have underflowed, given that φ′ only falls."""
    λ, μ, c = stop_gradient(queue[:3])
    graded = patience.singular or not len(patience.kinks)  # halving would miss a phase that shows only in the slopes
    rungs = 4.0 ** np.arange(1 - RUNGS_TOWARDS_ZERO * graded, RUNGS + 1)[:, None] / (λ + c * μ)
    mesh = Mesh.of(np.vstack([0 * λ, edge + 0 * λ, rungs]), stop_gradient(patience.kinks))
    stays = stop_gradient(patience.tails(xp.asarray(mesh.edges[None, :-1]), mesh.pieces).above[0])
    fall = np.cumsum(np.maximum(c * μ - λ * stays, 0) * np.diff(mesh.edges, axis=0), axis=0)
    end = np.where(fall > UNDERFLOW, mesh.edges[1:], np.inf).min(axis=0) + margin
    end = np.where(rungs >= end, rungs, np.inf).min(axis=0)
    return mesh.up_to(np.where(end < np.inf, end, np.nan))


def _offered_wait(queue: Impatient, patience: Patience, mesh: Mesh) -> tuple[OfferedWait, Series, Flags]:
    """The law on a mesh; what each panel's error in φ does to a measure; and where halving would lessen that."""
    λ, μ, c, places, _ = queue
    panels = mesh.panels(xp.asarray(patience.kinks))
    stays, leaves = patience.tails(panels.nodes, mesh.pieces)
    line = CutPoisson.of(at_least_zero(λ * panels.from_start(stays)), places)
    inflow = λ * stays * line.not_full
    log = _from_the_peak(panels.within(inflow - c * μ))
    height = xp.exp(log)
    density = height / panels.total(height)

    inflow, highest, widths = stop_gradient(inflow), xp.max(height, axis=0), np.diff(mesh.edges, axis=0)
    blur = widths * roughness(inflow)
    noise = NOISE * (widths * inflow[0] + mesh.edges[1:] * np.abs(inflow[0] - inflow[-1]))  # in it, and in the nodes
    weight = xp.maximum(highest, (highest > 0) / MEASURE_SLACK)  # far from the peak, only a tiny measure suffers
    wait = OfferedWait(panels, density, stays, leaves, line, density[0, 0] / (c * μ))
    return wait, weight * blur, blur > AIM + noise


def _from_the_peak(rises: AtNodes) -> AtNodes:
    """A function less its greatest value, from how it rises within each panel."""
    steps = rises[-1]
    before = np.arange(len(steps))[:, None] < np.argmax(sums_before(stop_gradient(steps)), axis=0)
    climb, descent = xp.where(before, steps, 0.0), xp.where(before, 0.0, steps)
    values = sums_before(descent) - sums_after(climb) + (rises - climb)
    return values - xp.max(xp.max(values, axis=0), axis=0)


def _rounding(queue: Impatient, wait: OfferedWait) -> Lanes:
    """A rounding of φ′ tilts the density, over as many services as fit in its standard deviation."""
    panels, v = wait.panels, wait.panels.nodes
    deviation = xp.sqrt(np.abs(panels.total(wait.density * (v - panels.total(wait.density * v)) ** 2)))
    return epsilon(deviation) * (32 + 2 * queue.c * queue.μ * deviation)
