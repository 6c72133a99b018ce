"""A customer's wait or sojourn in any chain that declares its customers.

An arrival starts where the steady state's flows put it, and is followed through its tagged chain until that ends. For
those who are served, each state is weighted by the probability of being served from it. The arrays are as long as the
queue is deep, so this is always done by the direct engine.
"""

import functools
import weakref
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qjax.analysis.customers.tagged import tagged_chain
from qjax.analysis.deepening import rounded_depth
from qjax.analysis.steady.occupancy import Occupancy, closed_above, with_occupancy
from qjax.backend.arrays import epsilon, stop_gradient, xp
from qjax.backend.dual import magnitude
from qjax.backend.host import on_host
from qjax.backend.shapes import Floats, Series
from qjax.backend.tiles import DIRECT_NUMBERS, in_groups, in_parts
from qjax.core.customer_times import CustomerTime, Event
from qjax.core.distributions.times import Phases
from qjax.core.survival import Answers, Ask, answers
from qjax.markov.finite.absorption import Absorption
from qjax.markov.finite.graph import mapped
from qjax.markov.finite.slotted_absorption import SlottedAbsorption
from qjax.markov.qbd.blocks import ROUNDINGS
from qjax.rules.blocks.piecewise import FilledLevels
from qjax.rules.chain.customers import Census, census_of
from qjax.rules.chain.declaration import WAITING, Rules
from qjax.rules.chain.discipline import require_declarations
from qjax.rules.chain.reading import structure_of
from qjax.rules.chain.structure import MarkovChain
from qjax.rules.watch import package_of, warn_the_user

LEFT_OUT = 1e-14  # the share of the second moments that the levels left out may have
SPARE_LEVELS = 8  # a tail that is too light to be seen still has its slopes
CHECKED_LEVELS = 8  # past the last change of the rules, when the declarations are checked

_warned = weakref.WeakSet[object]()  # the rules whose authors have been told that their servers may differ


class _Following(NamedTuple):
    chain: MarkovChain
    at: Series
    service: Phases | None


def require_customers(rules: Rules, event: Event) -> None:
    """Raise a `ValueError` that shows what to add, unless the chain's declarations fit its moves."""
    require_declarations(rules)
    structure, cls = structure_of(rules), type(rules)
    census = census_of(structure, structure.start + CHECKED_LEVELS)
    doubtful = event == "sojourn" and getattr(rules, "alike_in_service", None) is not True
    if (
        doubtful
        and cls.transitions not in _warned
        and package_of(cls.transitions) != "qjax"
        and census.service_by_phase
    ):
        _warned.add(cls.transitions)
        warn_the_user(
            f"in {cls.__name__}, several are in service and their rate depends on the phase, as in "
            f"{census.service_by_phase}. Sojourns take each of them to be as likely to finish next. If the phase is an "
            "environment that they share, that is right: set alike_in_service = True in the class. If it counts "
            "servers or stages that differ, only the mean sojourn is right; PhaseTypeQueue follows each stage"
        )


def followed(chain: MarkovChain, time: CustomerTime, ask: Ask, at: Series, service: Phases | None = None) -> Answers:
    """The `answers` about one of a customer's times, in each lane of a chain.

    If the phase only counts the servers in each stage, and nobody is lost or interrupted, give the law of a `service`.
    A sojourn is then the wait and one of those.
    """

    def at_depth(high: float, asked: _Following) -> Answers:
        if not high:
            return _nothing(ask, asked)
        census = census_of(chain.structure, int(high))
        return in_parts(functools.partial(_answers, census, time, ask), asked, DIRECT_NUMBERS // len(census.source))

    def in_lanes(asked: _Following) -> Answers:
        needed = functools.partial(_levels_needed, chain)
        highs = with_occupancy(needed, asked.chain, None, chain.structure.start)
        return in_groups(at_depth, np.nan_to_num(highs + asked.chain.lanes), asked)

    rows = 2 if ask == "moments" else len(at)
    return Answers(*on_host(in_lanes, _Following(chain, at, service), [(rows,), (rows,), ()]))


def _nothing(ask: Ask, asked: _Following) -> Answers:
    values = np.full((2 if ask == "moments" else len(asked.at), len(asked.chain.lanes)), np.nan)
    return Answers(values, values, values[0])  # type: ignore[arg-type]


def _levels_needed(chain: MarkovChain, found: Occupancy) -> Floats:
    """The level below which all but a negligible share of the customers are, and of those who wait; or NaN."""
    structure, table, weights = chain.structure, found.table, magnitude(found.weights)
    count, levels = np.maximum(table.present, 0)[..., None], np.zeros(weights.shape[-1])
    waiting = magnitude(found.named[structure.columns.expectations[WAITING]])
    for squares in xp.sum(weights * count**2, axis=0), waiting * count.max(axis=0):
        above = np.cumsum(squares[::-1], axis=0)[::-1]
        levels = np.maximum(levels, np.count_nonzero(above > LEFT_OUT * above[0], axis=0) + 0 * above[0])
    endless = structure.tail != "none"
    high = structure.base + rounded_depth(levels + SPARE_LEVELS, np.array(np.inf if endless else len(table.n)))
    return np.where(endless & (levels == len(table.n)), np.nan, high)


def _answers(census: Census, time: CustomerTime, ask: Ask, asked: _Following) -> Answers:
    chain, at, service = asked
    until = time if service is None else CustomerTime("wait")
    weights = closed_above(chain, census.high).weights[census.phase, census.n - chain.structure.base]
    if (law := _law(census, until, weights, census.rates(FilledLevels(chain)))) is None:
        return _nothing(ask, asked)
    if service is not None and time.event == "sojourn":
        law = law.followed_by(*service)
    fixed, found = stop_gradient(weights), answers(law, ask, at)
    level = xp.sum(fixed * census.n[:, None], axis=0) / xp.sum(fixed, axis=0)
    return found._replace(error=found.error + epsilon(level) * ROUNDINGS * (16 + chain.structure.size + 2 * level))


def _law(census: Census, time: CustomerTime, weights: Series, rates: Series) -> Absorption | None:
    """From the steady state's `weights`, and the `rates` of the census's moves. None if it has too many states."""
    selective = time.of == "served" and bool((census.leaving * census.possible * ~census.served).any())
    if (chain := tagged_chain(census, rates, until_service=time.event == "wait" and not selective)) is None:
        return None
    if not chain.waiting and time.event == "wait":
        return Absorption.at_once(rates.shape[-1])
    flows, served = mapped(weights[census.source] * rates, chain.start), mapped(rates, chain.served)
    exits = served + mapped(rates, chain.lost)
    form = SlottedAbsorption if census.structure.discrete else Absorption
    law = form(chain.graph, mapped(rates, chain.rates), exits, flows[:-1], xp.ones_like(served))
    if selective:
        law = replace(law, weight=law.until_the_end(served))
    law = replace(law, start=law.start / (law.positive() + flows[-1]))
    return law.among_first(chain.waiting) if time.event == "wait" and selective else law
