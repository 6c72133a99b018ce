"""What is measured of a system: the names and meanings, and the cells of a joint law."""

import functools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qjax.backend.shapes import Integers
from qjax.rules.rewards import share_names
from qjax.rules.system.variables import Positions, StateVariable


@functools.lru_cache(maxsize=1024)
def share_names_of(variable: StateVariable) -> list[str]:
    """`share_machine_up` for the label "up", in the order of the labels."""
    names = share_names(variable.labels).values() if variable.labels != (None,) else ["share_None"]
    return [f"share_{variable.name}_{name.removeprefix('share_')}" for name in names]


def flow_name(flow: str) -> str:
    return "_".join(["flow", *re.findall(r"\w+", flow)])


def meanings(variables: Sequence[StateVariable], flows: Sequence[str], expectations: dict[str, str]) -> dict[str, str]:
    """Every measure's, by name."""
    found = []
    for variable in variables:
        name = variable.name
        if variable.is_number:
            found += [(f"mean_{name}", f"mean of {name}"), (f"var_{name}", f"variance of {name}")]
        for share, label in zip(share_names_of(variable), variable.labels, strict=True):
            found.append((share, f"share of the time that {name} is {label!r}"))
    found += [*((flow_name(flow), f"{flow!r} moves per unit time") for flow in flows), *expectations.items()]
    if len(named := dict(found)) < len(found):
        names = [name for name, _ in found]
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
