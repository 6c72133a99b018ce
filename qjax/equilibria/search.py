"""Every equilibrium in each lane, and the one that is the answer.

At an equilibrium each parameter is on its lower bound, on its upper, or free with a gain of 0. So the box is scanned
once, and each of its corners, edges and faces is searched for the roots of the free gains. A root is an equilibrium if
the other gains press on their bounds.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qjax.backend.shapes import Flags, Floats, Integers
from qjax.backend.tiles import count_lanes
from qjax.equilibria.edges import Lines
from qjax.equilibria.faces import Face, on_grid, unit_rows
from qjax.equilibria.field import Field, Findings, Kind

MOST_LISTED = 32  # three parameters that each have three equilibria make 27

_LOWER, _UPPER, _FREE = slice(0, 1), slice(-1, None), slice(None)


class Survey(NamedTuple):
    """What a search has found, with the lanes last.

    Attributes:
        x, kind: where customers who begin at the top come to rest, and why. If nowhere, it is `UNSTABLE` and NaN.
        number: of the equilibria.
        listed, stable: the greatest `MOST_LISTED` of them in rising order, and 1 or 0 for each; then NaN.
    """

    x: Floats
    kind: Floats
    number: Floats
    listed: Floats
    stable: Floats


def survey(field: Field, cells: int) -> Survey:
    """From a scan with so many `cells` along each parameter."""
    lanes, nodes = count_lanes(field.tile), [bounds.nodes(cells) for bounds in field.bounds]
    gains = on_grid(field, np.arange(lanes), [x[None] for x in nodes])
    unknown = _unknown(nodes, gains)
    gains[:, unknown.lane] = -np.inf  # such a lane has no answer, and nothing more is sought in it
    typical, found = _typical(gains), []
    for sides in itertools.product([_LOWER, _UPPER, _FREE], repeat=len(nodes)):
        own = [x[side] for x, side in zip(nodes, sides, strict=True)]
        roots, there = _roots(field, own, gains[:, :, *sides], typical)
        found.append(roots if there is None else _judged(field, roots, there, typical))
    known = Findings.joined(found)
    return _summary(_merged(field, Findings.joined([known.taking(~np.isin(known.lane, unknown.lane)), unknown])), lanes)


def _unknown(nodes: Sequence[Floats], gains: Floats) -> Findings:
    """The first node of each lane at which a gain is NaN."""
    missing = np.isnan(gains).any(axis=0).reshape(gains.shape[1], -1)
    lane = np.flatnonzero(missing.any(axis=1))
    place = np.unravel_index(missing[lane].argmax(axis=1), gains.shape[2:])
    return Findings(lane, np.stack([x[i] for x, i in zip(nodes, place, strict=True)]), np.full(len(lane), Kind.UNKNOWN))


def _typical(gains: Floats) -> Floats:
    """The median size of each gain in each lane, where it is finite."""
    sizes = np.sort(np.abs(gains).reshape(*gains.shape[:2], -1))
    finite = np.count_nonzero(sizes < np.inf, axis=-1, keepdims=True)
    return np.where(finite, np.take_along_axis(sizes, finite // 2, axis=-1), 0)[..., 0]


def _roots(field: Field, nodes: Sequence[Floats], gains: Floats, typical: Floats) -> tuple[Findings, Floats | None]:
    """Those on a part of the box that has these nodes; and all the gains at them, unless they need no judging."""
    axes, lane = [axis for axis, x in enumerate(nodes) if len(x) > 1], np.arange(gains.shape[1])
    corner = np.broadcast_to([x[:1] for x in nodes], (len(nodes), len(lane)))
    if not axes:
        return Findings(lane, corner, np.full(len(lane), Kind.STABLE)), gains.reshape(corner.shape)
    if len(axes) > 1:
        roots = Face(field, axes, typical).roots(nodes, gains)
    else:
        (axis,) = axes
        roots = Lines(field, axis, lane, corner, typical[axis]).roots(nodes[axis], gains[axis].reshape(len(lane), -1))
    return roots, field.at(roots.lane, roots.x) if len(nodes) > 1 else None


def _judged(field: Field, roots: Findings, gains: Floats, typical: Floats) -> Findings:
    """The roots whose other gains press on their bounds, each marked stable or not.

    A parameter that is pressed on its bound returns to it. If only one other is left, the signs beside it have told
    whether that does too. Any more are judged by their Jacobian.
    """
    outwards = field.outwards(roots.x)
    pressure = np.where(outwards, outwards * gains, 0)
    slack = field.tolerances.indifference * typical[:, roots.lane]
    held, loose = (pressure >= -slack).all(axis=0), pressure <= slack
    doubtful = held & (roots.kind == Kind.STABLE) & ((loose.sum(axis=0) > 1) | (loose & (outwards != 0)).any(axis=0))
    kind = roots.kind.copy()
    kind[doubtful] = np.where(_attracts(field, roots.taking(doubtful), loose[:, doubtful]), Kind.STABLE, Kind.UNSTABLE)
    return roots._replace(kind=kind).taking(held)


def _attracts(field: Field, roots: Findings, loose: Flags) -> Flags:
    """Whether every eigenvalue of the `loose` gains' Jacobian has a real part that is clearly negative."""
    size, margin = len(loose), field.tolerances.singular
    jacobian = field.with_jacobian(roots.lane, roots.x, range(size))[1]
    jacobian = np.where(loose.T[:, :, None] & loose.T[:, None], jacobian, -np.eye(size))
    regular = np.abs(np.linalg.svd(unit_rows(jacobian * (field.high - field.low).T)[0], compute_uv=False)) > margin
    rates = np.linalg.eigvals(np.where(np.isfinite(jacobian), jacobian, 0))
    return (regular & (rates.real < -margin * np.abs(rates))).all(axis=1)


def _merged(field: Field, found: Findings) -> Findings:
    """In rising order in each lane, by the first parameter first. Of those that coincide, one is left."""
    gaps = field.tolerances.same * field.size(found.x)
    rank = found.lane
    for x, gap in zip(found.x, gaps, strict=True):
        rank = _refined(rank, x, gap)
    order = np.lexsort([found.kind, rank])
    return found.taking(order[np.diff(rank[order], append=-1) != 0])


def _refined(rank: Integers, x: Floats, gap: Floats) -> Integers:
    """Ranks whose ties are broken by `x`, where it differs by more than a `gap`."""
    order, finer = np.lexsort([x, rank]), np.empty_like(rank)
    finer[order] = np.cumsum((np.diff(rank[order], prepend=-1) != 0) | (np.diff(x[order], prepend=0) > gap[order]))
    return finer


def _summary(found: Findings, lanes: int) -> Survey:
    size, resting = len(found.x), found.taking(found.kind != Kind.UNSTABLE)
    x, kind = np.full((size, lanes), np.nan), np.full(lanes, float(Kind.UNSTABLE))
    last = resting.taking(np.diff(resting.lane, append=-1) != 0)
    x[:, last.lane], kind[last.lane] = last.x, last.kind

    roots = found.taking(found.kind <= Kind.UNSTABLE)
    count = np.bincount(roots.lane, minlength=lanes)
    place = np.arange(len(roots.lane)) - (np.cumsum(count) - np.minimum(count, MOST_LISTED))[roots.lane]
    roots, place = roots.taking(place >= 0), place[place >= 0]
    listed, stable = np.full((size, MOST_LISTED, lanes), np.nan), np.full((MOST_LISTED, lanes), np.nan)
    listed[:, place, roots.lane], stable[place, roots.lane] = roots.x, roots.kind == Kind.STABLE
    return Survey(x, kind, count.astype(float), listed, stable)
