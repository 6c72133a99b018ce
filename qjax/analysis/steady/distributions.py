"""The joint law of a chain's level and phase, or of some of a system's variables."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from qjax.analysis.steady.by_blocks import binned_law
from qjax.backend.arrays import stop_gradient
from qjax.backend.engines import Engine
from qjax.backend.shapes import Integers, Scalar, Series
from qjax.core.model import Model, on_device, tabulated
from qjax.core.solving import Tabulating
from qjax.core.verdicts import Found
from qjax.markov.qbd.cyclic_reduction import by_cyclic_reduction
from qjax.rules.chain.pieces import own_phase
from qjax.rules.chain.reading import markov_chain
from qjax.rules.chain.structure import MarkovChain


def checked_levels(levels: object) -> int:
    if isinstance(levels, bool) or not isinstance(levels, numbers.Integral) or levels < 1:
        raise ValueError(f"levels must be a plain whole number at least 1, not {levels!r}")
    return int(levels)


def law_of(
    model: Model,
    find: Callable[[Any, Any, Scalar], Found],
    cells: object,
    shape: tuple[int, ...],
    tol: float | None,
    engine: Engine | None,
) -> Array:
    """A law of this `shape` at each point, on new last axes."""
    probabilities = tabulated(model, Tabulating(find, cells, math.prod(shape)), tol, engine)
    return probabilities.reshape(*probabilities.shape[:-1], *shape)


def chain_law(chain: MarkovChain, bins: Callable[[Integers, Integers], Integers], levels: int, count: int) -> Series:
    """The probability of each of `count` bins. `bins(n, phase)` is the same at every level from `levels` on."""
    structure = chain.structure
    n = np.arange(structure.base, max(levels, structure.base + 1) + 1)
    counts = np.full((len(n), structure.size), count)
    for phase in {piece.phase for piece in structure.pieces if piece.present}:
        counts[:, phase] = bins(n, np.full(len(n), phase))
    return binned_law(chain, by_cyclic_reduction, counts, count)


def _by_level_and_phase(tile: Any, levels: int, _: Scalar) -> Found:
    chain = markov_chain(tile)
    numbers = chain.structure.own_phases
    own, width = np.array([numbers[own_phase(label)] for label in chain.structure.phases]), len(numbers)
    law = chain_law(chain, lambda n, phase: np.minimum(n * width + own[phase], levels * width), levels, levels * width)
    return Found(law, stop_gradient(tile)._estimate().error)


def joint_law(queue: Model, phases: int, levels: int, tol: float | None, engine: Engine | None) -> Array:
    """P(n, phase) of a model that has rules."""
    levels = checked_levels(levels)
    return on_device([law_of(queue, _by_level_and_phase, levels, (levels, phases), tol, engine)])[0]
