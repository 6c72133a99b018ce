"""The line of M/M/c/K+G, as averages over the offered wait. Their arrays grow as they need, so this runs on NumPy."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from qjax.backend.arrays import stop_gradient, xp
from qjax.backend.engines import paced
from qjax.backend.host import Shape, on_host
from qjax.backend.loops import only
from qjax.backend.shapes import Lanes, Series
from qjax.backend.tiles import DIRECT_NUMBERS, in_every_lane, in_parts
from qjax.core.kinds import tolerance
from qjax.core.measures import MEASURE_SLACK
from qjax.models.multi_server.cut_poisson import UNDERFLOW, CutPoisson
from qjax.models.multi_server.offered_wait import Impatient, OfferedWait, integrated
from qjax.models.multi_server.steady_state import Line
from qjax.numerics.chebyshev_panels import NODES, AtNodes
from qjax.numerics.shares import shares

USUAL_PANELS = 32
PROBES_APART = 2  # in √k, of the probabilities that the panels are fitted to; that is 4 standard deviations of k

Rest = TypeVar("Rest")


def on_lanes(
    function: Callable[[Impatient, Rest], Sequence[Array]], queue: Impatient, rest: Rest, shapes: Sequence[Shape]
) -> list[Array]:
    """`function(queue, rest)` from either engine, for as many lanes at once as fit in the cache."""
    numbers = NODES * (USUAL_PANELS + sum(math.prod(x.shape[:-1]) for x in jax.tree.leaves(queue.patience)))

    def in_cache(given: tuple[Impatient, Rest]) -> Sequence[Array]:
        return in_parts(lambda part: list(function(*part)), in_every_lane(given), DIRECT_NUMBERS // numbers)

    return on_host(in_cache, (queue, rest), shapes)


def free_or_busy(queue: Impatient, wait: OfferedWait, free: CutPoisson) -> tuple[Lanes, Lanes]:
    """The probability that a server is free, and that none is, given the law of N in the first case."""
    return shares(queue.c * queue.μ * wait.no_line, queue.λ * free.full)


def while_free(queue: Impatient) -> CutPoisson:
    """The law of N, given that a server is free."""
    return CutPoisson.of(queue.λ / queue.μ, queue.c - 1)


def impatient_line(queue: Impatient, target: Lanes) -> tuple[Line, Lanes, Lanes]:
    """Given that no server is free: the line, and the chance that an arrival joins and gives up. Then the error."""
    *line, giving_up, error = on_lanes(_line, queue, target, [()] * (len(Line._fields) + 2))
    return Line(*line), giving_up, stop_gradient(error)


def _line(queue: Impatient, target: Lanes) -> list[Lanes]:
    def read(wait: OfferedWait) -> tuple[list[Lanes], Series]:
        panels, density, line = wait.panels, wait.density, wait.line
        mean, served = panels.total(density * line.mean), wait.joining * wait.stays
        parts = [density * (line.variance + (line.mean - mean) ** 2), density * line.full]
        parts += [wait.joining, wait.joining * wait.leaves]
        variance, full, not_full, giving_up = map(panels.total, parts)
        just_before = np.nextafter(stop_gradient(target), 0)[None]
        timely = panels.at(panels.from_start(served), target[None], panels.holding(just_before))[0]
        parts += [density * line.mean, served, served * (panels.edges[1:] <= target)]
        found = Line(mean, variance, wait.no_line, full, not_full, 0 * mean, timely)
        return [*found, giving_up], _worst(wait, parts)

    found, error = integrated(queue, read, edge=target)
    return [*found, error]


def _worst(wait: OfferedWait, integrands: Sequence[AtNodes]) -> Series:
    return functools.reduce(xp.maximum, map(wait.panels.shortfalls, integrands))


def impatient_pmf(queue: Impatient, size: int) -> Series:
    return on_lanes(_pmf, queue, xp.zeros((size, 1)), [(size,)])[0]


def _pmf(queue: Impatient, blank: Series) -> list[Series]:
    """Neighbouring lengths of the line have much the same integrand, so the panels are fitted to a few."""
    n = xp.arange(len(blank), dtype=float)[:, None]
    longest = np.clip(np.nan_to_num(stop_gradient(len(blank) - 1 - queue.c)), 0, np.nan_to_num(queue.places))

    def read(wait: OfferedWait) -> tuple[OfferedWait, Series]:
        fixed = stop_gradient(wait)
        roots = np.arange(0, math.sqrt(_reach(fixed, longest)) + PROBES_APART, PROBES_APART)
        probes = (fixed.density * fixed.line.probability(np.minimum(root**2, longest)) for root in roots)
        return wait, functools.reduce(xp.maximum, map(fixed.panels.shortfalls, probes), _worst(fixed, [fixed.density]))

    (wait, error), free = integrated(queue, read), while_free(queue)
    lengths = range(_reach(stop_gradient(wait), longest) + 1)
    line = xp.stack(
        [wait.panels.total(wait.density * wait.line.probability(xp.full(1, 1.0 * k))) for k in paced(lengths)]
    )
    k = np.nan_to_num(n - queue.c, nan=-1).astype(int)
    waiting = xp.where((k >= 0) & (k < len(line)), line[np.clip(k, 0, len(line) - 1), np.arange(len(error))], 0.0)
    some_free, all_busy = free_or_busy(queue, wait, free)
    return [only(error <= MEASURE_SLACK * tolerance(None), some_free * free.probability(n) + all_busy * waiting)]


def _reach(wait: OfferedWait, longest: Lanes) -> int:
    """The longest line that any lane asks for, and whose probability may not underflow."""
    load = np.where(wait.density > 0, wait.line.load, 0).max(axis=(0, 1))
    return int(np.minimum(longest, load + np.sqrt(2 * UNDERFLOW * load) + UNDERFLOW).max())
