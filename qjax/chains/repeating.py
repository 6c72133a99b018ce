"""The passage out of levels that repeat for ever, summed exactly: the matrix-geometric method."""

from typing import Any

from qjax.chains.returns import Iteration, return_rates
from qjax.chains.rewards import DOUBT, ROUNDINGS, SIZE
from qjax.chains.rows import Blocks
from qjax.numerics.elimination import invert, invert_signed
from qjax.numerics.loops import epsilon
from qjax.numerics.matrix import add


def repeating_passage(blocks: Blocks, rewards: list[Any], iteration: Iteration) -> tuple[Any, Any]:
    """(−U)⁻¹, and what is earned on the way down, where the jth level up earns a + b j + c j (j − 1) / 2.

    What is earned is a quadratic in j too, and each of its terms solves with M = −U − up. There a phase's own rate
    upwards cancels on paper, so a slow phase costs no digits. The doubt is the first-order effect of what rounding and
    the iteration left in M's pivots.
    """
    (down, local, up), (a, b, c) = blocks, rewards
    returns, missing = return_rates(iteration, blocks)
    gross = (down + local + up.off_diagonal()).row_sums()
    inverse, cancelled = invert_signed(
        local + up + returns, (down.row_sums(), up.row_sums()), (gross, returns.diagonal())
    )
    earned = inverse @ (a + up @ (inverse @ (b + up @ (inverse @ c))))

    noise = add({i: ROUNDINGS * epsilon(x) * x for i, x in cancelled.items()}, missing)
    shift = {i: 2 * noise[i] * x for i, x in earned.column(SIZE).items()} @ inverse.T
    earned = earned.with_columns({DOUBT: add(earned.column(DOUBT), shift)})
    return invert(local + returns, down.row_sums()), earned
