"""A customer's times in M/M/c/K+G, on the panels of the offered wait V.

One who joins waits for the lesser of V and its patience S, and is served if that is V. A sojourn is longer than t if
the wait is, or if the customer is then in service. Where S has an atom, so have the times of those who join.
"""

import math
from dataclasses import dataclass

import jax
import numpy as np

from qjax.backend.arrays import epsilon, stop_gradient, xp
from qjax.backend.loops import scan
from qjax.backend.shapes import Lanes, Series
from qjax.core.customer_times import CustomerTime
from qjax.core.survival import NEAR_ZERO, Answers, Ask, Survival, answers
from qjax.models.multi_server.impatient_line import free_or_busy, on_lanes, while_free
from qjax.models.multi_server.offered_wait import NOISE, Impatient, OfferedWait, integrated
from qjax.models.multi_server.patience import patience_of
from qjax.numerics.chebyshev_panels import NODES, AtNodes, Panels, interpolated, picked, ranks, roughness
from qjax.numerics.laplace import TailValue
from qjax.numerics.roots import positive_root

NEGLIGIBLE = 1e-18  # a share of the customers that no quantile can ask for
STEEPEST = 1e3  # how far a tail may fall in half a panel, so that at its end a quantile still has six digits
MOST_SERVICES = 4  # mean services in a panel in which services begin; e to this power multiplies the rounding


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PanelledTime(Survival):
    """A law that is known at the nodes of some panels. It may have atoms at their edges."""

    panels: Panels
    sf: AtNodes
    cdf: AtNodes
    density: AtNodes
    first_density: Lanes
    longest: Lanes

    def positive(self) -> Lanes:
        return self.tail(xp.zeros_like(self.longest)[None]).sf[0]

    def onset(self) -> Lanes:
        return self.first_density

    def most(self) -> Lanes:
        return self.longest

    def moments(self) -> tuple[Lanes, Lanes]:
        """The variance is taken about an edge near the median, so that little cancels."""
        panels, median = self.panels, ranks(-self.sf[-1], xp.full_like(self.longest, -0.5)[None])
        centre, early = picked(panels.edges, median)[0], np.arange(len(self.sf[0]))[:, None] < median
        beyond = xp.where(early, -self.cdf, self.sf)
        return panels.total(self.sf), 2 * panels.total((panels.nodes - centre) * beyond) - panels.total(beyond) ** 2

    def tail(self, t: Series) -> TailValue:
        panel, sf = self.panels.holding(t), stop_gradient(self.sf)
        found, density = (self.panels.at(x, t, panel) for x in (self.sf, self.density))
        own = picked(sf, panel)
        return TailValue(found, density, roughness(own) + NOISE * np.abs(own[0]))

    def time_at(self, share: Series) -> tuple[Series, Series]:
        """In the first panel whose tail falls to the share: at its start if it has already, or else at a root."""
        panel = np.minimum(ranks(-self.sf[-1], -np.nextafter(stop_gradient(share), 1)), len(self.sf[0]) - 1)
        sf, start, width = (picked(x, panel) for x in (self.sf, self.panels.edges, self.panels.widths))
        atom = sf[0] <= share
        one = xp.where(sf[0] > share, 1.0, np.nan)  # the root finder needs a bracket above 0
        fraction = positive_root(lambda x: share - interpolated(sf, x - 1), one, 2 * one, 1.5 * one) - 1
        t, fixed = start + xp.where(atom, 0.0, width * fraction), stop_gradient(self)
        _, density, error = fixed.tail(stop_gradient(t))
        scale = stop_gradient(t) + NEAR_ZERO * fixed.panels.total(fixed.sf)
        return t, xp.where(atom, 0.0, (error + epsilon(error) * stop_gradient(share)) / np.abs(density) / scale)


def impatient_time(queue: Impatient, time: CustomerTime, ask: Ask, at: Series) -> Answers:
    def find(queue: Impatient, at: Series) -> list[Series]:
        law, error = _law(queue, time)
        values, errors, _ = answers(law, ask, at)
        return [values, errors, error]

    rows = (2 if ask == "moments" else len(at),)
    values, *errors = on_lanes(find, queue, at, [rows, rows, ()])
    return Answers(values, *stop_gradient(errors))


def _law(queue: Impatient, time: CustomerTime) -> tuple[PanelledTime, Lanes]:
    μ, free, patience, sojourn = queue.μ, while_free(queue), patience_of(queue.patience), time.event == "sojourn"

    def read(wait: OfferedWait) -> tuple[PanelledTime, Series]:
        panels, (at_once, all_busy) = wait.panels, free_or_busy(queue, wait, free)
        stays, leaves = (wait.stays, wait.leaves) if time.of == "joined" else (1.0, 0.0)
        offered = all_busy * wait.joining * (1.0 if time.of == "joined" else wait.stays)
        counted = at_once + panels.total(offered)
        at_once, offered = at_once / counted, offered / counted
        later, starting = panels.to_end(offered), offered * stays
        sf, cdf = stays * later, at_once + panels.from_start(offered) + leaves * later
        giving_up = later * _density_of_patience(wait) if time.of == "joined" else 0.0
        serving = _in_service(panels, μ, at_once, starting) if sojourn else 0.0
        sf, cdf, density = sf + serving, cdf - serving, giving_up + (μ * serving if sojourn else starting)

        zero = xp.zeros_like(μ)[None]
        unknown = np.nan if patience.singular and time.of == "joined" else 0.0
        first_density = panels.at(density, zero, panels.holding(zero))[0] + unknown
        law = PanelledTime(panels, sf, cdf, density, first_density, zero[0] + (np.inf if sojourn else patience.longest))
        too_wide = (sf[0] > NEGLIGIBLE) & (sf[0] > STEEPEST * sf[NODES // 2])
        too_wide |= sojourn & (μ * panels.widths > MOST_SERVICES) & (panels.each(starting) > NEGLIGIBLE)
        errors = [panels.shortfalls(x) for x in (wait.density, offered, starting, sf)]
        return law, xp.where(too_wide, np.inf, np.max(errors, axis=0))

    return integrated(queue, read, margin=-math.log(NEGLIGIBLE) / μ if sojourn else 0.0)


def _density_of_patience(wait: OfferedWait) -> AtNodes:
    """From whichever of its tails is the smaller."""
    return wait.panels.derivative(xp.where(wait.leaves[0] < 0.5, wait.leaves, -wait.stays))


def _in_service(panels: Panels, μ: Lanes, at_once: Lanes, starting: AtNodes) -> AtNodes:
    """The u with u(0) = `at_once` and u′ = `starting` − μu. In a panel that is too wide, next to nobody starts."""
    services = μ * panels.offsets
    growth = xp.exp(xp.where(services[-1] > MOST_SERVICES, 0.0, services))
    kept, added = xp.exp(-services), panels.within(growth * starting) / growth
    before = scan(lambda u, ends: (ends[0] * u + ends[1], u), at_once, xp.stack([kept[-1], added[-1]], axis=1))[1]
    return before * kept + added
