"""A customer's wait or sojourn in any chain that declares its customers.

An arrival starts where the steady state's flows put it, and is followed through its tagged chain until that ends. For
those who are served, each state is weighted by the probability of being served from it. The arrays are as long as the
queue is deep, so this is always done by the direct engine.
"""

import functools
import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qjax.analysis.customers.tagged import tagged_chain
from qjax.analysis.deepening import rounded_depth
from qjax.analysis.steady.occupancy import Occupancy, closed_above, with_occupancy
from qjax.analysis.transient.dynamics import Condition
from qjax.analysis.transient.level_dynamics import passing
from qjax.backend import dual
from qjax.backend.arrays import epsilon, stop_gradient, xp
from qjax.backend.dual import magnitude
from qjax.backend.host import on_host
from qjax.backend.shapes import Flags, Floats, Real, Series
from qjax.backend.tiles import DIRECT_NUMBERS, in_groups, in_parts
from qjax.core.customer_times import NOBODY_COMES, CustomerTime, Event
from qjax.core.distributions.times import Phases
from qjax.core.survival import Answers, Ask, answers
from qjax.markov.finite.absorption import Absorption
from qjax.markov.finite.graph import mapped
from qjax.markov.finite.slotted_absorption import SlottedAbsorption
from qjax.markov.finite.sums import Sums
from qjax.markov.qbd.blocks import ROUNDINGS
from qjax.rules.blocks.piecewise import FilledLevels
from qjax.rules.census import Census
from qjax.rules.chain.customers import ChainCensus, census_of
from qjax.rules.chain.declaration import WAITING, Rules
from qjax.rules.chain.discipline import require_declarations
from qjax.rules.chain.pieces import own_phase
from qjax.rules.chain.reading import structure_of
from qjax.rules.chain.structure import MarkovChain, Structure
from qjax.rules.watch import package_of, warn_the_user

LEFT_OUT = 1e-14  # the share of the second moments that the levels left out may have
SPARE_LEVELS = 8  # a tail that is too light to be seen still has its slopes
CHECKED_LEVELS = 8  # past the last change of the rules, when the declarations are checked
SEARCHED = 2**14  # states past that change, among which one is sought that meets a condition

_warned = weakref.WeakSet[object]()  # the rules whose authors have been told that their servers may differ


class _Following(NamedTuple):
    chain: MarkovChain
    at: Series
    service: Phases | None


def require_customers(rules: Rules, event: Event) -> None:
    """Raise a `ValueError` that shows what to add, unless the chain's declarations fit its moves."""
    require_declarations(rules)
    structure = structure_of(rules)
    warn_if_unlike(rules, type(rules).transitions, census_of(structure, structure.start + CHECKED_LEVELS), event)


def require_condition(rules: Rules, given: Condition) -> None:
    """Raise here what it would raise in compiled code."""
    structure = structure_of(rules)
    _meeting(structure, given, range(structure.base, structure.base + CHECKED_LEVELS))


def warn_if_unlike(model: object, rule: Callable[..., object], census: Census, event: Event) -> None:
    """Once for each `rule`, if those in service may not be equally likely to finish next."""
    doubtful, cls = event == "sojourn" and getattr(model, "alike_in_service", None) is not True, type(model)
    if doubtful and rule not in _warned and package_of(rule) != "qjax" and census.service_by_phase:
        _warned.add(rule)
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
            return nothing(ask, asked.at, len(asked.chain.lanes), np.nan if start < np.inf else NOBODY_COMES)
        census = census_of(chain.structure, int(high))
        return in_parts(functools.partial(_answers, census, time, ask), asked, DIRECT_NUMBERS // len(census.source))

    def in_lanes(asked: _Following) -> Answers:
        if start == np.inf:
            return at_depth(0, asked)
        highs = with_occupancy(functools.partial(_levels_needed, chain, time.given), asked.chain, None, int(start))
        return in_groups(at_depth, np.nan_to_num(highs + asked.chain.lanes), asked)

    start = chain.structure.start if time.given is None else _start_beyond(chain.structure, time.given)
    rows = 2 if ask == "moments" else len(at)
    return Answers(*on_host(in_lanes, _Following(chain, at, service), [(rows,), (rows,), ()]))


def nothing(ask: Ask, at: Series, lanes: int, error: float = np.nan) -> Answers:
    values = np.full((2 if ask == "moments" else len(at), lanes), np.nan)
    return Answers(values, values, np.full(lanes, error))  # type: ignore[arg-type]


def _meeting(structure: Structure, given: Condition, levels: range) -> Flags:
    """By phase and level, the states that take time and pass a test."""
    n, timed = np.array(levels), np.zeros((structure.size, len(levels)), bool)
    for piece in structure.pieces:
        timed[piece.phase] |= (n >= piece.low) & (n < piece.high) & bool(piece.present)
    phase, place = np.nonzero(timed & structure.states[np.minimum(n, structure.start)].T)
    timed[:] = False
    timed[phase, place] = passing(given, n[place].tolist(), [own_phase(structure.phases[i]) for i in phase.tolist()])
    return timed


def _start_beyond(structure: Structure, given: Condition) -> float:
    """The first level from which the rules stay the same, and below which some state meets a condition; or infinity."""
    low, last = structure.base, structure.start + (structure.tail != "none") * SEARCHED // structure.size
    while low < last:
        levels = range(low, min(2 * low + CHECKED_LEVELS, last))
        if (met := _meeting(structure, given, levels).any(axis=0)).any():
            return max(structure.start, levels[int(met.argmax())] + 1)
        low = levels.stop
    return np.inf


def _levels_needed(chain: MarkovChain, given: Condition | None, found: Occupancy) -> Floats:
    """The level below which all but a negligible share of the customers are, and of those who wait; or NaN."""
    structure, table, weights = chain.structure, found.table, magnitude(found.weights)
    count, waiting = (
        np.maximum(table.present, 0)[..., None],
        magnitude(found.named[structure.columns.expectations[WAITING]]),
    )

    def holding(squares: Floats) -> Floats:
        above = np.cumsum(squares[::-1], axis=0)[::-1]
        return np.count_nonzero(above > LEFT_OUT * above[0], axis=0) + 0 * above[0]

    levels = longest = np.maximum(holding(np.sum(weights * count**2, axis=0)), holding(waiting * count.max(axis=0)))
    if given is not None:  # as many may come behind such a customer as are ever there
        met = _meeting(structure, given, range(structure.base, structure.base + len(table.n)))[..., None]
        levels = levels + holding(np.sum(met * weights * (1 + count) ** 2, axis=0))
    endless = structure.tail != "none"
    high = structure.base + rounded_depth(levels + SPARE_LEVELS, np.array(np.inf if endless else len(table.n)))
    return np.where(endless & (longest == len(table.n)), np.nan, high)


def _answers(census: ChainCensus, time: CustomerTime, ask: Ask, asked: _Following) -> Answers:
    (chain, at, service), rates = asked, census.rates(FilledLevels(asked.chain))
    until, places = time if service is None else CustomerTime("wait"), (census.phase, census.n - chain.structure.base)
    weights = closed_above(chain, census.high).weights[places]
    if time.given is not None:
        met = _meeting(chain.structure, time.given, range(chain.structure.base, census.high))
        weights = _with_their_batches(census, weights * met[places][:, None], rates)
    if (found := tagged_law(census, until, weights, rates)) is None:
        return nothing(ask, at, len(chain.lanes))
    law, nobody = found
    if service is not None and time.event == "sojourn":
        law = law.followed_by(*service)
    fixed = stop_gradient(weights)
    level = xp.sum(fixed * census.n[:, None], axis=0) / xp.sum(fixed, axis=0)
    return with_error(
        answers(law, ask, at), epsilon(level) * ROUNDINGS * (16 + chain.structure.size + 2 * level), nobody
    )


def with_error(found: Answers, more: Real, nobody: Flags) -> Answers:
    return found._replace(error=xp.where(nobody, NOBODY_COMES, found.error + more))


def _with_their_batches(census: ChainCensus, weights: Series, rates: Series) -> Series:
    """The weights of some states that take time, with those of the vanishing states through which they lead."""
    moves = np.flatnonzero((census.entering >= 0) & ~census.timed[census.entering])
    into, leaving = Sums(census.entering[moves], len(census.n)), Sums(census.source, len(census.n))(rates)
    shares, reached = rates[moves] / leaving[census.entering[moves]], weights
    for _ in range(census.high * bool(len(moves))):
        reached = into(reached[census.source[moves]] * shares)
        weights = weights + reached
        if not (magnitude(reached) > epsilon(rates) * magnitude(weights).max(axis=0) / census.high**2).any():
            break
    return weights


def tagged_law(census: Census, time: CustomerTime, weights: Series, rates: Series) -> tuple[Absorption, Flags] | None:
    """The law, and the lanes that have no such customer; or None if there are too many states.

    It is from the `weights` of the states in which customers arrive, and the `rates` of the census's moves.
    """
    selective = census.is_selective(time.of)
    if (chain := tagged_chain(census, rates, until_service=time.event == "wait" and not selective)) is None:
        return None
    flows, served = mapped(weights[census.source] * rates, chain.start), mapped(rates, chain.served)
    if not chain.waiting and time.event == "wait":
        return Absorption.at_once(rates.shape[-1]), dual.plain(xp.sum(flows, axis=0)) == 0
    exits = served + mapped(rates, chain.lost)
    form = SlottedAbsorption if census.discrete else Absorption
    law = form(chain.graph, mapped(rates, chain.rates), exits, flows[:-1], xp.ones_like(served))
    if selective:
        law = replace(law, weight=law.until_the_end(served))
    law = replace(law, start=law.start / (whole := law.positive() + flows[-1]))
    return law.among_first(chain.waiting) if time.event == "wait" and selective else law, dual.plain(whole) == 0
