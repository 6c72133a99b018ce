"""What is measured of a system: the names and meanings, and the cells of a joint law."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qjax.backend.shapes import Integers
from qjax.rules.rewards import Expected, Moment, Reward, Share, flow_reward, share_names
from qjax.rules.system.variables import StateVariable, own_variables
from qjax.rules.table import Positions


def rewards_of(variables: Sequence[StateVariable], flows: Iterable[str], expected: Iterable[Expected]) -> list[Reward]:
    """A system's measures, in their order."""
    rewards = [
        reward for axis, variable in enumerate(own_variables(variables)) for reward in _of_variable(axis, variable)
    ]
    return [*rewards, *map(flow_reward, flows), *expected]


def _of_variable(axis: int, variable: StateVariable) -> Iterator[Reward]:
    name, labels = variable.name, variable.labels
    if variable.is_number:
        yield Moment(f"mean_{name}", f"mean of {name}", axis, variable.at, central=False)
        yield Moment(f"var_{name}", f"variance of {name}", axis, variable.at, central=True)
    for position, (label, share) in enumerate((share_names(labels) if labels != (None,) else {None: "None"}).items()):
        meaning = f"share of the time that {name} is {label!r}"
        yield Share(f"share_{name}_{share.removeprefix('share_')}", meaning, axis, position)


def meanings(rewards: Sequence[Reward]) -> dict[str, str]:
    if len(named := {reward.name: reward.meaning for reward in rewards}) < len(rewards):
        names = [reward.name for reward in rewards]
        raise ValueError(f"two measures would be called {max(names, key=names.count)}; rename one")
    return named


class Binning(NamedTuple):
    """The cells of a joint law: the numbers of some variables, and how many of each one's values are told apart.

    It is `exact` if the cuts must lie beyond those values, however unlikely they are.
    """

    axes: tuple[int, ...]
    shape: tuple[int, ...]
    exact: bool = False

    def of(self, states: Positions) -> tuple[Integers, int]:
        """Each state's cell, and the number of cells, which stands for a state that is in none."""
        positions, count = states[list(self.axes)], math.prod(self.shape)
        inside = (positions < np.array(self.shape)[:, None]).all(axis=0)
        return np.where(inside, np.ravel_multi_index(tuple(positions), self.shape, mode="clip"), count), count
