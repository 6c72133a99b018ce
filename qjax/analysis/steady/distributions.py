"""The joint law of a chain's level and phase, or of some of a system's variables."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from qjax.analysis.steady.by_blocks import binned_law
from qjax.backend.arrays import is_direct, stop_gradient
from qjax.backend.engines import Engine, named_engine
from qjax.backend.pointwise import is_traced, points_shape
from qjax.backend.shapes import Integers, Lanes, Scalar, Series
from qjax.backend.tiles import DIRECT_NUMBERS, in_parts
from qjax.core.evaluation import at_points
from qjax.core.lanes import leaf_ranks, prepared
from qjax.core.memory import require_room_for_pmf
from qjax.core.model import Model, tolerance
from qjax.core.status import Status
from qjax.markov.qbd.cyclic_reduction import by_cyclic_reduction
from qjax.rules.chain.reading import markov_chain
from qjax.rules.chain.structure import MarkovChain


def checked_levels(levels: object) -> int:
    if isinstance(levels, bool) or not isinstance(levels, numbers.Integral) or levels < 1:
        raise ValueError(f"levels must be a plain whole number at least 1, not {levels!r}")
    return int(levels)


@dataclass(frozen=True)
class _Tabulating:
    """The work of a joint law: the probabilities that `find(tile, cells)` gives with their error, and the status."""

    find: Callable[[Any, Any], tuple[Series, Lanes]]
    cells: Any
    count: int

    def __call__(self, tile: Any, tol: Scalar) -> list[Array]:
        def solve(part: tuple[Model, Scalar]) -> list[Array]:
            probabilities, _, status, _ = part[0]._answer(part[1], lambda tile: self.find(tile, self.cells))
            return [probabilities, status]

        if not is_direct():
            return solve((tile, tol))
        return in_parts(solve, (tile, np.atleast_1d(tol)), max(8 * DIRECT_NUMBERS // self.count, 16))  # type: ignore[arg-type]

    def compile_seconds(self, model: Any) -> float:
        return 2 * model._compile_seconds(model.methods[0])

    def for_compiling(self) -> Self:
        return self


def count_points(model: Model) -> int:
    model = prepared(model)
    return math.prod(points_shape(jax.tree.leaves(model), leaf_ranks(model)))


def tabulated(
    model: Model,
    find: Callable[[Any, Any], tuple[Series, Lanes]],
    cells: object,
    shape: tuple[int, ...],
    tol: float | None,
    engine: Engine | None,
) -> Array:
    """A law of this `shape` at each point, on new last axes."""
    require_room_for_pmf(count := math.prod(shape), count_points(model))
    model._refresh()
    work = _Tabulating(find, cells, count)
    probabilities, status = at_points(work, prepared(model, bound=int), tolerance(tol), named_engine(engine))
    if not (is_traced((model, status)) or status.ndim) and int(status) in (Status.INVALID, Status.NOT_CONVERGED):
        model._raise_for_rates()
    return probabilities.reshape(*status.shape, *shape)


def chain_law(chain: MarkovChain, bins: Callable[[Integers, Integers], Integers], levels: int, count: int) -> Series:
    """The probability of each of `count` bins. `bins(n, phase)` is the same at every level from `levels` on."""
    structure = chain.structure
    n = np.arange(structure.base, max(levels, structure.base + 1) + 1)
    counts = np.full((len(n), structure.size), count)
    for phase in {piece.phase for piece in structure.pieces if piece.present}:
        counts[:, phase] = bins(n, np.full(len(n), phase))
    return binned_law(chain, by_cyclic_reduction, counts, count)


def _by_level_and_phase(tile: Any, levels: int) -> tuple[Series, Lanes]:
    chain = markov_chain(tile)
    width = len(chain.structure.phases)
    law = chain_law(chain, lambda n, phase: np.minimum(n * width + phase, levels * width), levels, levels * width)
    return law, stop_gradient(tile)._estimate(tile._default_method()).error


def joint_law(queue: Model, phases: int, levels: int, tol: float | None, engine: Engine | None) -> Array:
    """P(n, phase) of a model that has rules."""
    levels = checked_levels(levels)
    law = tabulated(queue, _by_level_and_phase, levels, (levels, phases), tol, engine)
    return law if isinstance(law, jax.Array) else jax.device_put(law)
