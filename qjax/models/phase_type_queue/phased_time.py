"""A phase-type time with a full matrix T of rates: P(X > t) = α e^(Tt) 1, in both engines.

With q the greatest rate, e^(Tt) is a short series in a nonnegative matrix for the fraction of qt, times the squares of
e^(T/q) for the bits of its whole part. So the work grows only with the logarithm of t. A row of a square that is near 1
is rescaled by what is known, without subtraction, to have ended; then stiff rates cost no digits.

M. F. Neuts, Matrix-Geometric Solutions in Stochastic Models, Johns Hopkins University Press, 1981, chapter 2.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax

from qjax.backend.arrays import epsilon, product, stop_gradient, xp
from qjax.backend.loops import iterate, repeat
from qjax.backend.shapes import Lanes, Mask, Series, Squares
from qjax.core.distributions.times import Phases
from qjax.core.survival import Survival
from qjax.numerics.dense import Dense, DenseVector, lifted
from qjax.numerics.gth import invert
from qjax.numerics.laplace import TailValue

STEP = 1 / 8  # jumps in the shortest step; a further squaring costs less than the terms of the series that it saves
TERMS = 10  # of the series: STEP ** 11 / 11! is below the rounding
MOST_BITS = 1100  # as many as the greatest number has


def one_after_another(first: Phases, skipped: Lanes, second: Phases) -> Phases:
    """The sum of two independent times, of which the first is 0 with the probability `skipped`."""
    onward = first.exits[:, None] * second.initial[None]
    rows = [[first.rates, onward], [xp.zeros_like(xp.swapaxes(onward, 0, 1)), second.rates]]
    return Phases(
        xp.concatenate([first.initial, skipped * second.initial]),
        xp.concatenate([xp.concatenate(row, axis=1) for row in rows]),
        xp.concatenate([xp.zeros_like(first.exits), second.exits]),
    )


class _Power(NamedTuple):
    """e^(Tx) for some x, and the probability of having ended by then."""

    matrix: Squares
    ended: Series

    def squared(self) -> "_Power":
        matrix, ended = product(self.matrix, self.matrix), self.ended + xp.sum(self.matrix * self.ended[None], axis=1)
        sums = xp.where(ended < 0.5, xp.sum(matrix, axis=1), 1)
        return _Power(matrix * (xp.where(ended < 0.5, 1 - ended, 1) / sums)[:, None], ended)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PhasedTime(Survival):
    """What `start` lacks of a whole law is an atom at 0."""

    start: Series
    exits: Series
    pace: Lanes  # q
    jumps: Squares  # I + T / q
    shortest: _Power  # for x = STEP / q
    mean: Lanes
    variance: Lanes
    doubt: Lanes  # the relative error of the rates

    @classmethod
    def of(cls, phases: Phases, doubt: Lanes) -> "PhasedTime":
        """In one lane with no axis for it, too."""
        (start, rates, exits), size = phases, len(phases.exits)
        leaving = xp.sum(rates, axis=1) + exits
        pace = stop_gradient(xp.max(leaving, axis=0))
        jumps = Dense(rates).with_diagonal(DenseVector(pace - leaving)).array / pace
        # With the end as one more phase, its column of the exponential is what has ended.
        eye = lifted(xp.eye(size + 1, dtype=jumps.dtype), jumps) + 0 * pace
        whole = xp.concatenate([xp.concatenate([jumps, (exits / pace)[:, None]], axis=1), eye[-1:]])
        step = _series(eye[:-1], whole, STEP)
        times = invert(Dense(rates), DenseVector(exits))
        first = DenseVector(start) @ times
        mean, square = first.sum(), 2 * (first @ times).sum()
        return cls(start, exits, pace, jumps, _Power(step[:, :-1], step[:, -1]), mean, square - mean**2, doubt)

    def positive(self) -> Lanes:
        return xp.sum(self.start, axis=0)

    def moments(self) -> tuple[Lanes, Lanes]:
        return self.mean, self.variance

    def onset(self) -> Lanes:
        return xp.sum(self.start * self.exits, axis=0)

    def error(self) -> Lanes:
        return self.doubt

    def tail(self, t: Series) -> TailValue:
        steps = t * self.pace / STEP
        whole = xp.floor(stop_gradient(steps))
        rest = xp.where(xp.isinf(whole), 0, steps - whole)
        rows = _series(self.start[None] + 0 * rest[:, None], self.jumps, STEP * rest[:, None])

        def next_bit(state: tuple[Squares, _Power, Series]) -> tuple[Squares, _Power, Series]:
            rows, power, whole = state
            half = xp.floor(whole / 2)
            used = (whole > 2 * half) | xp.isinf(whole)
            return xp.where(used[:, None], product(rows, power.matrix), rows), power.squared(), half

        def unfinished(state: tuple[Squares, _Power, Series]) -> Mask:
            return (state[2] > 0).any(axis=0)

        rows = iterate(next_bit, (rows, self.shortest, whole), unfinished=unfinished, limit=MOST_BITS)[0]
        sf, density = xp.sum(rows, axis=1), xp.sum(rows * self.exits[None], axis=1)
        # Each squaring changes the rates by a rounding or two.
        roundings = (8 + math.sqrt(len(self.exits))) * xp.log2(2 + xp.minimum(whole, 1 / epsilon(t) ** 2))
        return TailValue(sf, density, stop_gradient(roundings * epsilon(t) * (sf + t * density)))


def _series(rows: Squares, jumps: Squares, mean: Squares | float) -> Squares:
    """`rows` after a Poisson number of `jumps`, whose `mean` is at most `STEP`. It is summed by Horner's rule."""
    total = repeat(lambda k, later: rows + product(later, jumps) * (mean / (TERMS - k)), rows, TERMS)
    return total * xp.exp(-mean)
