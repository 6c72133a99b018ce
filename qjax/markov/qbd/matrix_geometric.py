"""The first passage out of levels that repeat for ever, and the rewards until then: the matrix-geometric method.

Above the first such level πₙ₊₁ = πₙ R, so sums over the levels need (I − R)⁻¹. That is (−U) M⁻¹ with M = −U − up,
in which a phase's own rate upwards cancels on paper, so a slow phase costs no digits.

M. F. Neuts, Matrix-Geometric Solutions in Stochastic Models, Johns Hopkins University Press, 1981.
"""

from collections.abc import Sequence

import numpy as np

from qjax.backend.arrays import stop_gradient
from qjax.backend.shapes import Real
from qjax.core.measures import MEASURE_SLACK, Conditioning
from qjax.markov.qbd.blocks import ERROR, SIZE, TIME, Blocks
from qjax.markov.qbd.cyclic_reduction import Iteration
from qjax.markov.reachability import classes_of
from qjax.numerics.gth import Anchor, invert, invert_signed
from qjax.numerics.matrices import Deferred, Matrix, Operator, Vector, total
from qjax.numerics.sparse import Sparse

Polynomial = Sequence[Matrix]  # a, b and c, for the rewards a + b j + c j (j − 1) / 2 of the jth level


class RepeatingLevels:
    """Level-independent levels with these blocks.

    The error that is added to their rewards is the first-order effect of what rounding and the iteration left in the
    pivots of M.
    """

    def __init__(self, blocks: Blocks, iteration: Iteration) -> None:
        (down, local, up), (H, missing) = blocks, iteration(blocks)
        gross = (down + local + up.off_diagonal()).row_sums()
        self._up, self._times = up, invert(local + H, down.row_sums())  # (−U)⁻¹
        self.G = self._times @ down
        sums, anchor = (down.row_sums(), up.row_sums()), _anchor(down + local + up, self.G)
        found = invert_signed(local + up + H, sums, (gross, H.diagonal()), missing + missing, anchor)
        self._inverse, self._noise = found.inverse, found.noise
        # The second moments pass through the inverse three times, and a measure may be `MEASURE_SLACK` times as wrong.
        error, slopes_lose = 4 * found.error / MEASURE_SLACK, found.avoided + _climbs(up, found.inverse, anchor)
        self.conditioning = stop_gradient(Conditioning(error, found.stiffness, slopes_lose))

    @property
    def R(self) -> Matrix:
        return self._up @ self._times

    def rewards(self, polynomial: Polynomial) -> Matrix:
        """From each phase of the first level, the expected rewards until the chain is below it."""
        (a, b, c), inverse, up = polynomial, self._inverse, self._up
        effect = self._noise * (a.column(TIME) @ inverse.T)
        a, b = (x.with_columns({ERROR: x.column(ERROR) + x.column(SIZE) * effect}) for x in (a, b))
        return inverse @ (a + up @ (inverse @ (b + up @ (inverse @ c))))

    def deferred_rewards(self, polynomial: Polynomial) -> Deferred:
        """The same, worked out only once it is known with what weights the first level is entered."""
        (a, b, c), inverse, up = polynomial, self._inverse, self._up

        def weighted(inflow: Vector) -> Vector:
            mass = inflow @ inverse  # Σⱼ πⱼ
            first = mass @ up @ inverse  # Σⱼ j πⱼ
            sums = mass @ a + first @ b + first @ up @ inverse @ c
            size = mass * a.column(SIZE) + first * b.column(SIZE)
            return sums.plus_at(ERROR, ((size * self._noise) @ inverse * a.column(TIME)).sum())

        return Deferred(weighted)


def _anchor(A: Matrix, G: Matrix) -> Anchor | None:
    """M (I − G) = −A. On a class of phases that A leaves for good, both sides are known without subtraction.

    There v is the probability of coming down outside the class, and w the rate of leaving it. Such a class makes M
    nearly singular if it is overloaded and long-lived, as a long working vacation is.
    """
    if not (isinstance(A, Sparse) and isinstance(G, Sparse)):
        return None
    edges = np.array(list(A.entries), int).reshape(-1, 2)
    classes = dict(enumerate(classes_of(edges.max(initial=0) + 1, *edges.T).tolist()))
    v, w = (Sparse({(i, j): x for (i, j), x in m.entries.items() if classes[i] != classes[j]}) for m in (G, A))
    return Anchor(classes, v.row_sums(), w.row_sums())


def _climbs(up: Matrix, inverse: Operator, anchor: Anchor | None) -> Real:
    """The moves up that a passage expects, added over the phases.

    The slope of H is a sum of so many terms, which may cancel. A class that is left for good has its own count, in its
    anchored pivot.
    """
    climbs = up.row_sums() @ inverse.T
    if anchor is None:
        return climbs.sum()
    return total(x for i, x in climbs.entries.items() if i not in anchor.v.entries)
