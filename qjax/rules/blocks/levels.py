"""Which form of a chain's levels suits its structure and the engine."""

from collections.abc import Callable
from typing import TypeVar

from qjax.backend.arrays import is_direct
from qjax.backend.shapes import PyTree
from qjax.backend.tiles import map_lanes
from qjax.rules.blocks.piecewise import FilledLevels, SparseLevels
from qjax.rules.blocks.vectorised import VectorisedLevels
from qjax.rules.chain.structure import MarkovChain

ChainLevels = SparseLevels | FilledLevels | VectorisedLevels
Result = TypeVar("Result")


def with_levels(function: Callable[..., Result], chain: MarkovChain, *more: PyTree) -> Result:
    """`function` of the chain's levels: for all its lanes at once, or for a few at a time if its blocks are dense.

    It also gets the same lanes of any `more` arguments.
    """
    structure = chain.structure
    if not structure.dense and not (is_direct() and structure.varies):
        return function(SparseLevels(chain), *more)
    form = FilledLevels if is_direct() else VectorisedLevels
    return map_lanes(lambda part, _: function(form(part[0]), *part[1:]), (chain, *more), chain.lanes, structure.size**2)
