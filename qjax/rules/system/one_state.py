"""Checking that what a system's rule gives for a state does not depend on which others are read with it.

A rule that mixes states, as `np.sum([s.a, s.b])` does for lack of an axis, describes no Markov chain. So some states
are read together, then in another order, and then a few of them alone.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence

import jax
import numpy as np

from qjax.backend.shapes import Integers
from qjax.rules.system.calling import HasMoves, RuleError, outcomes, reward_of
from qjax.rules.system.stand_ins import value_of
from qjax.rules.system.variables import StateVariable, name_values
from qjax.rules.table import Positions

TOGETHER = 256  # states; it is the shortest length at which exploration calls `jax.numpy`, which compiles for each
ALONE = 6  # of them; each costs a call of the rules
ALIKE = 1e-5  # relative; a long array may be rounded in another way than a short one, even in single precision

Effects = dict[tuple[Hashable, Hashable], float]  # of one state, by where each is from and what it is


def spread_over(states: Positions, most: int) -> Positions:
    """At `most` so many, from the first to the last."""
    return states[:, np.unique(np.linspace(0, states.shape[1] - 1, most).astype(int))]


def require_each_state_alone(
    system: HasMoves, variables: Sequence[StateVariable], expectations: Sequence[str], states: Positions
) -> None:
    """For a system with made-up parameters. Raises a `RuleError` that names the rule."""
    uses_jax = False

    def read(some: Positions, columns: Integers) -> list[Effects]:
        nonlocal uses_jax
        found, count = list[Effects](defaultdict(float) for _ in columns), some.shape[1]
        for rows, targets, rate, move, place, *_ in outcomes(system, variables, some):
            terms = value_of([rate, move.when, *move.new_values.values()])
            uses_jax |= any(isinstance(x, jax.Array) for x in terms)
            rates, numbers = np.broadcast_to(terms[0], count), dict(zip(rows.tolist(), range(count), strict=False))
            for effects, column in zip(found, columns.tolist(), strict=True):
                if column in numbers:
                    effects[place, (move.name, *targets[:, numbers[column]].tolist())] += float(rates[column])
        for name in expectations:
            uses_jax |= isinstance(reward := value_of(reward_of(system, name, variables, some)), jax.Array)
            for effects, x in zip(found, np.broadcast_to(reward, count)[columns].tolist(), strict=True):
                effects[f"the expectation {name}", None] = x
        return found

    require_alike(read, variables, states, copies=lambda: TOGETHER if uses_jax else 1)


def require_alike(
    read: Callable[[Positions, Integers], list[Effects]],
    variables: Sequence[StateVariable],
    states: Positions,
    copies: Callable[[], int] = lambda: 1,
) -> None:
    """`read(states, columns)` gives the effects of some of the states. One that is read alone has so many `copies`."""
    spread = spread_over(states, TOGETHER)
    together = spread[:, np.arange(TOGETHER) % spread.shape[1]]
    ends = [0, spread.shape[1] - 1, *spread.argmax(axis=1), *np.linspace(0, spread.shape[1] - 1, ALONE).astype(int)]
    chosen = np.array(list(dict.fromkeys(ends))[:ALONE])
    expected, shuffled = read(together, chosen), np.arange(TOGETHER) * 37 % TOGETHER  # 37 is prime to it
    reordered = read(together[:, shuffled], np.argsort(shuffled)[chosen])
    for column, first, second in zip(chosen, expected, reordered, strict=True):
        (third,) = read(together[:, [column] * copies()], np.zeros(1, int))
        if place := _difference(first, second) or _difference(first, third):
            raise RuleError(
                f"in the state {name_values(variables, together[:, column])}, what {place} gives depends on which "
                "other states are in s. Treat each state alone: give a sum, a maximum or an `any` an axis, as in "
                "np.sum([s.a, s.b], axis=0), or write s.a + s.b and np.maximum(s.a, s.b)"
            )


def _difference(first: Effects, second: Effects) -> Hashable:
    """A place at which they differ, unless the same is given at another."""
    totals = defaultdict[Hashable, float](float), defaultdict[Hashable, float](float)
    for effects, total in zip((first, second), totals, strict=True):
        for (place, what), amount in effects.items():
            total[place if what is None else what] += amount
    for place, what in (*first, *second):
        a, b = (total[place if what is None else what] for total in totals)
        if a != b and not abs(a - b) <= ALIKE * abs(a) and (a == a or b == b):  # NaN is judged with the true rates
            return place
    return ""
