"""A customer's time in compiled code. Where its chain has levels, that needs no host.

A CPU leaves to the host the lanes in which the transform misses `tol`, as it does at a very far percentile, and those
that are very deep. An accelerator does not call back.
"""

import math
from typing import get_args

from qjax.analysis.customers.following import followed
from qjax.analysis.customers.level_transform import LevelTime
from qjax.analysis.customers.tagged_levels import TaggedLevels, tagged_levels
from qjax.analysis.steady.load import overloaded_depth
from qjax.backend.arrays import is_direct, stop_gradient, xp
from qjax.backend.derivatives import by_forward_jacobian, without_slopes
from qjax.backend.fusion import as_one_kernel
from qjax.backend.loops import if_any, only, select
from qjax.backend.platforms import on_cpu
from qjax.backend.shapes import Lanes, Mask, Scalar, Series
from qjax.core.customer_times import CustomerTime, Event
from qjax.core.survival import Answers, Ask, answers
from qjax.markov.qbd.truncation import deep_enough, edge_share
from qjax.rules.blocks.levels import ChainLevels, with_levels
from qjax.rules.chain.structure import MarkovChain, Structure

DEEPEST = 2**16  # levels; enough for a load of 0.999
QUICKLY_READ = 256  # states below the repeating levels; with more, seeking a customer's would delay a first answer
COMPILE_SECONDS, SECONDS_AN_ENTRY = 8.0, 0.2  # measured on customers whose levels have from 4 to 100 entries


def customer_answers(chain: MarkovChain, time: CustomerTime, ask: Ask, at: Series, tol: Scalar) -> Answers:
    """The `answers` about one of a customer's times in each lane of a chain, by the route that suits the engine."""
    levels = None if is_direct() else tagged_levels(chain.structure, time)
    if levels is None:
        return followed(chain, time, ask, at)

    def find(asked: tuple[MarkovChain, Series, Lanes]) -> Answers:
        chain, at, tol = asked
        found, is_atom = _by_levels(levels, chain, ask, at, tol)
        if not on_cpu():
            return without_slopes(is_atom, found)
        worst = xp.maximum(xp.max(found.errors, axis=0), found.error)
        missed = (is_atom | ~(worst <= tol)) & (chain.lanes == 0)
        return if_any(missed, lambda: select(missed, followed(only(missed, chain), time, ask, at), found), found)

    return by_forward_jacobian(find)((chain, at, stop_gradient(tol) + chain.lanes))


def compile_seconds(structure: Structure) -> float:
    """For `customer_answers`. It is infinite unless compiled code is known to be quicker, and to answer every point."""
    if not on_cpu() or structure.dense or structure.start * structure.size > QUICKLY_READ:
        return math.inf
    found = [tagged_levels(structure, CustomerTime(event)) for event in get_args(Event)]
    entries = max(len(levels.listed.entries + levels.repeating.entries) if levels else math.inf for levels in found)
    return COMPILE_SECONDS + SECONDS_AN_ENTRY * entries


def _by_levels(levels: TaggedLevels, chain: MarkovChain, ask: Ask, at: Series, tol: Lanes) -> tuple[Answers, Mask]:
    """And where the time is always 0. There a rate of 0 may have a slope, which the transform does not give."""
    top, share = _top(stop_gradient(chain))
    law = LevelTime.of(levels, *only(share <= tol, (chain, top)))
    found = answers(law, ask, at)
    return found._replace(error=found.error + share), law.positive() == 0


@as_one_kernel
def _top(chain: MarkovChain) -> tuple[Lanes, Lanes]:
    """The level at which each lane is truncated, and the share of the time and its second moment that is near it."""
    start = chain.structure.start
    if chain.structure.tail == "none":
        return chain.lanes + (start - 1), chain.lanes

    def search(levels: ChainLevels) -> tuple[Lanes, Lanes]:
        depth, passage = deep_enough(levels, start, overloaded_depth(levels, start), (), DEEPEST)
        return start + depth, edge_share(passage)

    return with_levels(search, chain)
