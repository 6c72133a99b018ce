"""p e^(Qt) in steps whose length owes nothing to the fastest rate, for stiff chains and long times.

A step of length h applies r(hQ), where r = n/d is the Padé approximant to eᶻ of degrees 14 over 16. It is A-stable, and
falls to 0 as z⁻². It is a product of eight factors, each with one pair of conjugate poles b, and so one solve:

    g + 2 Re c / (b − z).

The error of a step is close to K z³¹ / d(z)², for small z and for large, and the same solves apply that. Steps come in
runs of equal ones, so that the factors are shared, and so that what the later ones damp is not counted.

B. L. Ehle, "A-stable methods and Padé approximations to the exponential", SIAM Journal on Mathematical Analysis 4
(1973), 671–680.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qjax.backend import dual
from qjax.backend.arrays import xp
from qjax.backend.dual import Value
from qjax.backend.shapes import Floats, Series
from qjax.markov.finite.graph import Graph
from qjax.markov.finite.resolvent import Resolvent, Solver, factored, row_solver, solve_cost

POLES = np.array(
    [
        19.810157452784484 + 1.6468145301525536j,
        19.426002390748188 + 4.945905365662765j,
        18.641495118467965 + 8.262332810102636j,
        17.42055935542599 + 11.611239664288957j,
        15.697618343948905 + 15.014978916141414j,
        13.354476000892422 + 18.51173976808155j,
        10.156078151693409 + 22.17983762577255j,
        5.493613186038636 + 26.239965504947193j,
    ]
)
ZEROS = np.array(  # the first pole has none
    [
        -21.1773103797175 + 1.8310300485065285j,
        -20.735521046789124 + 5.503727664992937j,
        -19.827852764040607 + 9.21050828707204j,
        -18.398768026467504 + 12.982558237192448j,
        -16.340187635277236 + 16.869649413842776j,
        -13.43061313496966 + 20.969494209530446j,
        -9.089747012738368 + 25.54949296426601j,
    ]
)

SHORT_RUN, LONG_RUN = 4, 6  # steps; they damp any fast mode to 1e-13 and to 1e-20
FIRST_EVENTS = 2000  # Λh of the first step. In a far longer one a lasting oscillation would be damped unseen,
MOST_GROWTH = 32  # and so it would if the steps grew faster than this
CAUTIOUS_GROWTH = 1.2  # after a run has failed; the error goes as the 31st power of the step
MOST_EVENTS = 1e14  # Λh; in a longer step rounding would defeat the refinement
LONGEST_WAY = 1e17  # Λt, which takes some hundreds of such runs
SLOPE_AIM = 1e-9  # relative, in a run
MOST_WORK = 2**30  # states times solves, which for a narrow band is about half a minute
SOLVE_WORK = 500  # what a solve costs besides its states
_EPSILON = float(np.finfo(float).eps)

Factor = tuple[int, float, np.complex128]  # the number of its pole; g, which is 0 or 1; and 2c


def _factor(pole: int, at_infinity: float, at_the_pole: complex) -> Factor:
    """Of a real quadratic over (z − b)(z − b̄), from its leading coefficient and its value at b."""
    return pole, at_infinity, np.complex128(1j * at_the_pole / POLES[pole].imag)


_STEP = [
    _factor(0, 0.0, abs(POLES[0]) ** 2 * np.prod(abs(POLES[1:] / ZEROS) ** 2)),
    *(_factor(j, 1.0, (b - a) * (b - a.conjugate())) for j, (b, a) in enumerate(zip(POLES[1:], ZEROS, strict=True), 1)),
]
_SQUARES = [_factor(j, 1.0, b * b) for j, b in enumerate(POLES)]
_ERROR = [*_SQUARES, *_SQUARES[1:], _factor(0, 0.0, POLES[0] * 16 * 15 / 31)]
_real = dual.linear(np.real)


@dataclass(frozen=True)
class _Step:
    """The factors for one length of step. `rates` are those of the moves times that length."""

    graph: Graph
    rates: Series
    solvers: list[Solver]

    def through(self, factors: list[Factor], v: Series) -> Series:
        if type(v) is np.ndarray:  # the same, without the calls that would double its time
            for pole, g, c in factors:
                x = self.solvers[pole](v)
                x *= c
                v = x.real + v if g else x.real
            return v
        for pole, g, c in factors:
            v = _real(self._solved(self.solvers[pole], self.rates, v) * c) + g * v
        return v

    def _solved(self, solver: Solver, rates: Value, v: Value) -> Value:
        """v (b − hQ)⁻¹. The slopes come from the equation."""
        if not (tag := dual.outermost([v, rates])):
            return _sparingly(solver, v)
        (v, change), (rates, moving) = dual.filled_parts(v, tag), dual.parts(rates, tag)
        x = self._solved(solver, rates, v)
        if moving is not None and (lanes := dual.magnitude(moving).any(axis=0)).any():
            inflow = self.graph.net_inflow(x[:, lanes], moving[:, lanes])
            change = change + xp.where(lanes, inflow[:, np.cumsum(lanes) - 1], 0.0)
        return dual.Dual(x, self._solved(solver, rates, change), tag)


def _sparingly(solver: Solver, v: np.ndarray) -> np.ndarray:
    """The lanes share their values, and many of their slopes are 0."""
    if (v == v[:, :1]).all():
        return np.broadcast_to(solver(v[:, :1]), v.shape)
    x, needed = np.zeros(v.shape, complex, order="F"), v.any(axis=0)
    x[:, needed] = solver(v[:, needed])
    return x


class Run(NamedTuple):
    """So many steps of one length, whose solves may need `refining`."""

    steps: int
    length: float
    refining: bool


def backwards(graph: Graph, rates: Value, runs: Sequence[Run], v: Value) -> Value:
    """A column v times what some runs multiplied a law by, at one point. It is NaN if rounding defeats it."""
    for steps, length, refining in reversed(runs):
        scaled, everywhere = rates * length, np.ones(v.shape)
        if refining:
            solvers: list[Callable[[Value], Value]] = [Resolvent.of(graph, scaled, pole * everywhere) for pole in POLES]
        else:
            leaving = graph.leaving(scaled)
            solvers = [factored(graph, scaled, leaving + pole) for pole in POLES]
        v = _Step(graph, scaled, solvers).through(_STEP * steps, v)
    return v


class PadeSteps:
    """Carries the law of a chain forward, in lanes that differ only in their slopes.

    Attributes:
        law: by state and lane.
        error: the estimate so far of Σ weights |error| / Σ weights law. It is infinite once it has given up.
    """

    def __init__(self, graph: Graph, rates: Series, law: Series, weights: Floats, aim: float) -> None:
        self._graph, self._rates, self._weights, self._aim = graph, rates, weights, aim
        self._values = dual.plain(rates)[:, 0]
        self._leaving = np.bincount(graph.source, self._values, graph.size)
        self._longest, self._growth = FIRST_EVENTS / self._leaving.max(), float(MOST_GROWTH)
        self._moving = sum(np.abs(x).max(axis=0) for x in list(dual.layers(rates))[1:]) / self._leaving.max()
        self._count, self._work = SHORT_RUN, 0
        self._step = functools.lru_cache(maxsize=1)(self._factored)
        self.law, self.error = law + 0 * rates[:1], 0.0

    def advance(self, time: float, abandon: Callable[[Floats], bool]) -> list[Run]:
        """The runs that it took. It ends early if `abandon` holds for the law."""
        fastest, runs = self._leaving.max(), []
        if time * fastest > LONGEST_WAY:
            self.error = np.inf
        while time > 0 and self.error < np.inf and not abandon(dual.plain(self.law)):
            span = time / np.ceil(time / (self._count * min(self._longest, MOST_EVENTS / fastest)))
            law, error, rough = self._run(span / self._count)
            if not self._work < MOST_WORK:
                self.error = np.inf
            elif error <= self._aim and not rough:
                self.law, self.error, time = law, self.error + error, time - span
                runs.append(Run(self._count, span / self._count, self._needs_refining(span / self._count)))
                self._longest = max(self._longest, span / self._count * self._growth)
                self._growth = min(self._growth**2, MOST_GROWTH)
            else:
                self._longest = span / LONG_RUN / (1 if self._count == SHORT_RUN else 2) * (1 + 1e-9)
                self._count, self._growth = LONG_RUN, CAUTIOUS_GROWTH
        return runs

    def _run(self, length: float) -> tuple[Series, float, bool]:
        """The law after a run, its error, and whether its slopes have too much."""
        step, law = self._step(length), self.law
        for _ in range(self._count):
            before, law = law, step.through(_STEP, law)
        self._work += (self._count + 2) * len(POLES) * (solve_cost(self._graph.reversed) + SOLVE_WORK)
        errors, sizes = (self._norms(x) for x in (step.through(_ERROR, before), law))
        # A slope that is no more than rounding, beside what the slopes of the rates could make of it, is not judged.
        rough = self._count * errors[1:] > SLOPE_AIM * sizes[1:] + _EPSILON * sizes[0] * self._moving
        return law / xp.sum(law, axis=0), self._count * errors[0, 0] / sizes[0, 0] + _EPSILON, bool(rough.any())

    def _norms(self, x: Series) -> Floats:
        """A row for the values, and one for each of their slopes."""
        return np.array([self._weights @ np.abs(part) for part in dual.layers(x)])

    def _needs_refining(self, length: float) -> bool:
        """Elimination rounds each diagonal entry, which makes or loses ε of the flow through its state."""
        return bool(_EPSILON * (self._leaving.max() * length) > self._aim * abs(POLES[0]))

    def _factored(self, length: float) -> _Step:
        rates, leaving, refining = self._values * length, self._leaving * length, self._needs_refining(length)
        solvers = [row_solver(self._graph, rates, leaving, pole, refining=refining) for pole in POLES]
        return _Step(self._graph, self._rates * length, solvers)
