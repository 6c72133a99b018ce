"""What one move of a chain does to one customer's rank.

Those present stand in one line: first those in service, in the order in which they started, and then those who wait.
A customer's rank is its place in that line, from 1. It is in service when its rank is at most the number in service, so
one who is interrupted heads those who wait, with the same rank. Within a move the leavers go first, then the arrivals
join at the back, and then free servers are taken.
"""

from typing import NamedTuple

import numpy as np

from qjax.backend.shapes import Floats, Integers
from qjax.rules.census import ANYONE, FIRST, IN_SERVICE, LAST, Census

GONE = 0  # the rank of a customer who has left


class RankTransitions(NamedTuple):
    """What can become of a customer in each of some cases, a case being a move and a rank. Each row is one outcome."""

    case: Integers
    probability: Floats  # given the case
    rank: Integers  # afterwards
    serving: Integers  # how many who were in service are still there

    def branched(self, rows: Integers, probability: Floats) -> "RankTransitions":
        """New outcomes, each of which follows one of the old `rows` with some `probability`."""
        return RankTransitions(
            self.case[rows], self.probability[rows] * probability, self.rank[rows], self.serving[rows]
        )


def integers_between(low: Integers, high: Integers) -> tuple[Integers, Integers]:
    """Every integer from each `low` to its `high`, both included: the number of its range, and the integer."""
    lengths = np.maximum(high - low + 1, 0)
    which = np.repeat(np.arange(len(lengths)), lengths)
    return which, np.arange(len(which)) + (low - np.cumsum(lengths) + lengths)[which]


def _hypergeometric(
    outcomes: RankTransitions, *, total: Integers, marked: Integers, drawn: Integers
) -> tuple[RankTransitions, Integers, Integers]:
    """Branch each outcome by how many of the `marked` are among those `drawn` from a `total`, without replacement.

    With the new outcomes come the old row of each, and that number.
    """
    least, most = np.maximum(drawn - total + marked, 0), np.minimum(marked, drawn)
    rows, hits = integers_between(least, most)
    total, marked, drawn, certain = total[rows], marked[rows], drawn[rows], (least == most)[rows]
    # Mostly one is marked or one is drawn, and then scipy.stats, which is slow to import, is not needed.
    bernoulli = np.where(hits > 0, marked * drawn, total - marked * drawn) / np.maximum(total, 1)
    probability = np.where(certain, 1.0, bernoulli)
    if (many := ~certain & (np.minimum(marked, drawn) > 1)).any():
        from scipy.stats import hypergeom

        probability[many] = hypergeom.pmf(hits[many], total[many], marked[many], drawn[many])
    return outcomes.branched(rows, probability), rows, hits


def rank_transitions(census: Census, move: Integers, rank: Integers) -> RankTransitions:
    """For a customer of each `rank` in each `move`. A rank above the number present is that of an arrival."""
    outcomes = _after_leaving(census, move, rank)
    move = move[outcomes.case]
    staying = census.present[census.source[move]] - census.leaving[move]
    free = np.maximum(census.serving[census.target[move]] - outcomes.serving, 0)
    if census.discipline.overtaking:  # arrivals take the free servers before those who wait
        taken, rank, serving = np.minimum(census.arriving[move], free), outcomes.rank, outcomes.serving
        overtakes, overtaken = (rank > staying) & (rank <= staying + taken), (rank > serving) & (rank <= staying)
        rank = np.where(overtakes, rank - staying + serving, rank + taken * overtaken)
        outcomes, free = outcomes._replace(rank=rank, serving=serving + taken), free - taken
    if census.discipline.at_random:
        waits = outcomes.rank > outcomes.serving
        return _after_choosing(outcomes, census.present[census.target[move]], np.where(waits, free, 0))
    return outcomes


def _after_leaving(census: Census, move: Integers, rank: Integers) -> RankTransitions:
    """Three draws: how many leavers were in service, whether the customer is one, and how many were ahead of it."""
    present, serving = census.present[census.source[move]], census.serving[census.source[move]]
    pool, leaving = census.pool[move], census.leaving[move]
    outcomes = RankTransitions(np.arange(len(move)), np.ones(len(move)), rank, serving)
    as_if_serving = np.select([pool == IN_SERVICE, pool == ANYONE], [present, serving])  # all, some or none of the pool
    outcomes, rows, finished = _hypergeometric(outcomes, total=present, marked=as_if_serving, drawn=leaving)
    present, serving, pool, leaving, rank = (x[rows] for x in (present, serving, pool, leaving, rank))

    # Those who leave from the customer's own part of the line are drawn from the ranks above `low` and up to `high`.
    waits = rank > serving
    drawn = np.where(waits, leaving - finished, finished)
    low = np.where(waits, np.where(pool == LAST, present - drawn, serving), 0)
    high = np.where(waits, np.where(pool == FIRST, serving + drawn, present), serving)
    exposed, ahead = ((low < rank) & (rank <= high)).astype(int), np.clip(rank - 1, low, high) - low
    outcomes = outcomes._replace(rank=rank - finished * waits, serving=serving - finished)
    outcomes, rows, gone = _hypergeometric(outcomes, total=high - low, marked=exposed, drawn=drawn)

    others, drawn = (high - low - exposed)[rows], np.where(gone, 0, drawn[rows])
    outcomes, rows, gone_ahead = _hypergeometric(outcomes, total=others, marked=ahead[rows], drawn=drawn)
    return outcomes._replace(rank=np.where(gone[rows], GONE, outcomes.rank - gone_ahead))


def _after_choosing(outcomes: RankTransitions, present: Integers, taken: Integers) -> RankTransitions:
    """So many are `taken` at random from those who wait, and start in any order.

    Three draws: whether the customer is one of them; if not, how many pass it from behind; and if so, its place.
    """
    waiting, exposed = present - outcomes.serving, (taken > 0).astype(int)
    behind = (present - outcomes.rank) * exposed
    outcomes, rows, chosen = _hypergeometric(outcomes, total=waiting, marked=exposed, drawn=taken)

    others, behind, taken = (waiting - exposed)[rows], behind[rows], taken[rows]
    outcomes, rows, passing = _hypergeometric(outcomes, total=others, marked=behind, drawn=np.where(chosen, 0, taken))

    first = np.where(chosen[rows], outcomes.serving + 1, outcomes.rank + passing)
    places = np.where(chosen, taken, 1)[rows]
    rows, rank = integers_between(first, first + places - 1)
    return outcomes.branched(rows, 1 / places[rows])._replace(rank=rank)


def can_interrupt(census: Census) -> bool:
    """Whether some move sends a customer from a server back to the line."""
    serving, waiting = census.serving[census.source], (census.present - census.serving)[census.source]
    from_anyone = np.maximum(census.leaving - waiting, 0)
    finished = np.select([census.pool == IN_SERVICE, census.pool == ANYONE], [census.leaving, from_anyone])
    return bool((census.possible & (census.target >= 0) & (census.serving[census.target] < serving - finished)).any())


def order_matters(census: Census) -> bool:
    """Whether those who wait fare differently by their place in the line."""
    return not census.discipline.at_random or bool(np.isin(census.pool, (FIRST, LAST)).any())
