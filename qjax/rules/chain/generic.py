"""Rates at parameters that are in no way special, so that an identity which holds among them holds at all parameters.

Sums, products and quotients are computed, from numbers of one order of magnitude, so that rounding hides no term. Of
any other step nothing is assumed, except that it gives the same for the same operands.

J. T. Schwartz, "Fast probabilistic algorithms for verification of polynomial identities", Journal of the ACM 27 (1980).
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from qjax.backend.jaxprs.program import ARITHMETIC, Operation
from qjax.backend.shapes import Floats
from qjax.rules.chain.expansion import Expansion
from qjax.rules.chain.pieces import Piece

DRAWN = 0.5, 0.9  # neither such a number nor its complement is small
HIGHEST_POWER = 4  # that is computed; like a constant beyond `WIDEST_SCALE`, a higher one could make a term too small
WIDEST_SCALE = 2.0**15  # above any number of servers whose levels are listed


class _Term(NamedTuple):
    """A value in a rule. Those of the same formula have the same `number`."""

    value: Floats  # by level if it varies with that, and otherwise a single one
    number: int


class _Terms:
    """The values of formulas at the levels from 0 up to `high`."""

    def __init__(self, high: int) -> None:
        self._numbers = dict[Hashable, int]()
        self._level = _Term(np.arange(high, dtype=float), self._number("level"))

    def of(self, piece: Piece) -> list[Floats | float]:
        """Its values, each at every level."""
        known = [growth.known for growth in piece.growth]
        if piece.program is None:
            return known  # type: ignore[return-value]
        parameters = [self._drawn(("parameter", i)) for i in range(len(piece.program.inputs) - 1)]
        constants = [self._constant(np.asarray(x)) for x in piece.program.constants]
        terms = piece.program.walk([*parameters, self._level], constants, self._after)
        return [term.value if number is None else number for term, number in zip(terms, known, strict=True)]

    def _number(self, formula: Hashable) -> int:
        return self._numbers.setdefault(formula, len(self._numbers))

    def _drawn(self, formula: Hashable, shape: tuple[int, ...] = ()) -> _Term:
        number = self._number(formula)
        return _Term(np.random.default_rng(number).uniform(*DRAWN, shape), number)

    def _constant(self, x: np.ndarray) -> _Term:
        formula = x.shape, x.dtype.name, x.tobytes()
        if x.shape == () and (x == 0 or 1 / WIDEST_SCALE <= abs(float(x)) <= WIDEST_SCALE):
            return _Term(x.astype(float), self._number(formula))
        return self._drawn(formula)

    def _after(self, step: Operation, operands: list[_Term]) -> list[_Term]:
        formula, values = (step.name, step.settings, *(x.number for x in operands)), [x.value for x in operands]
        if (value := _computed(step, values)) is not None and np.isfinite(value).all():
            return [_Term(value, self._number(formula))]
        shape = np.broadcast_shapes(*map(np.shape, values))
        return [self._drawn((formula, i), shape) for i in range(len(step.results))]


def _computed(step: Operation, values: list[Floats]) -> Floats | None:
    """The result of a step on single reals that keeps a polynomial in the level one; otherwise None."""
    if [(x.shape, x.dtype.kind) for x in step.results] != [((), "f")]:
        return None
    if step.name == "convert_element_type":
        return values[0]
    if step.name == "integer_pow":
        power = step.settings.values["y"]
        return values[0] ** power if 0 <= power <= HIGHEST_POWER else None
    by_the_level = step.name == "div" and np.ndim(values[1]) > 0
    return ARITHMETIC[step.name](*values) if step.name in ARITHMETIC and not by_the_level else None


def generic_rates(moves: Expansion, high: int) -> Floats:
    """Of some moves below level `high`, in one lane. Call it inside `on_numpy()`."""
    terms = _Terms(high)
    values = [[np.broadcast_to(x, high)[run.n, None] for x in terms.of(run.piece)] for run in moves.runs]
    return np.asarray(moves.rates(values, 1))  # type: ignore[arg-type]
