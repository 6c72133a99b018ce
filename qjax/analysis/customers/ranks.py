"""What one move of a chain does to one customer's rank.

Those present stand in one line: first those in service, in the order in which they started, and then those who wait.
A customer's rank is its place in that line, from 1. It is in service when its rank is at most the number in service, so
one who is interrupted heads those who wait, with the same rank. Within a move the leavers go first, then the arrivals
join at the back, and then free servers are taken.
"""

from typing import NamedTuple

import numpy as np

from qjax.backend.shapes import Floats, Integers
from qjax.rules.chain.customers import ANYONE, FIRST, IN_SERVICE, LAST, Census

GONE = 0  # the rank of a customer who has left


class Fates(NamedTuple):
    """The ways in which some cases can turn out."""

    case: Integers
    share: Floats  # the probability, given the case
    rank: Integers
    serving: Integers  # how many who were in service are still there

    def at(self, rows: Integers, share: Floats | float = 1.0) -> "Fates":
        return Fates(self.case[rows], self.share[rows] * share, self.rank[rows], self.serving[rows])


def spans(low: Integers, high: Integers) -> tuple[Integers, Integers]:
    """Every integer from each `low` to its `high`, both included: the number of the span, and the integer."""
    lengths = np.maximum(high - low + 1, 0)
    which = np.repeat(np.arange(len(lengths)), lengths)
    return which, np.arange(len(which)) + (low - np.cumsum(lengths) + lengths)[which]


def _draw(fates: Fates, total: Integers, marked: Integers, drawn: Integers) -> tuple[Fates, Integers, Integers]:
    """Part each fate by how many `marked` ones are among those `drawn` from a `total`; also its old row, and those."""
    least, most = np.maximum(drawn - total + marked, 0), np.minimum(marked, drawn)
    rows, hits = spans(least, most)
    total, marked, drawn, certain = total[rows], marked[rows], drawn[rows], (least == most)[rows]
    single = np.where(hits > 0, marked * drawn, total - marked * drawn) / np.maximum(total, 1)
    share = np.where(certain, 1.0, single)
    if (many := ~certain & (np.minimum(marked, drawn) > 1)).any():
        from scipy.stats import hypergeom

        share[many] = hypergeom.pmf(hits[many], total[many], marked[many], drawn[many])
    return fates.at(rows, share), rows, hits


def after(census: Census, move: Integers, rank: Integers) -> Fates:
    """The fates of a customer of each `rank` in each `move`. A rank above the number present is that of an arrival."""
    fates = _after_leaving(census, move, rank)
    move = move[fates.case]
    staying = census.present[census.source[move]] - census.leaving[move]
    free = np.maximum(census.serving[census.target[move]] - fates.serving, 0)
    if census.discipline.overtaking:
        taken, rank = np.minimum(census.arriving[move], free), fates.rank
        overtakes, overtaken = (rank > staying) & (rank <= staying + taken), (rank > fates.serving) & (rank <= staying)
        rank = np.where(overtakes, rank - staying + fates.serving, rank + taken * overtaken)
        fates, free = fates._replace(rank=rank, serving=fates.serving + taken), free - taken
    if census.discipline.at_random:
        return _after_choosing(fates, census.present[census.target[move]], free * (fates.rank > fates.serving))
    return fates


def _after_leaving(census: Census, move: Integers, rank: Integers) -> Fates:
    present, serving = census.present[census.source[move]], census.serving[census.source[move]]
    pool, leaving = census.pool[move], census.leaving[move]
    fates = Fates(np.arange(len(move)), np.ones(len(move)), rank, serving)
    # How many of the leavers were in service.
    fates, _, finished = _draw(
        fates, present, np.select([pool == IN_SERVICE, pool == ANYONE], [present, serving]), leaving
    )
    present, serving, pool, leaving, rank = (x[fates.case] for x in (present, serving, pool, leaving, rank))

    # Those who leave from the customer's own part of the line are drawn from the ranks above `low` and up to `high`.
    waits = rank > serving
    drawn = np.where(waits, leaving - finished, finished)
    low = np.where(waits, np.where(pool == LAST, present - drawn, serving), 0)
    high = np.where(waits, np.where(pool == FIRST, serving + drawn, present), serving)
    exposed, ahead = ((low < rank) & (rank <= high)).astype(int), np.clip(rank - 1, low, high) - low
    fates = fates._replace(rank=rank - finished * waits, serving=serving - finished)
    fates, rows, gone = _draw(fates, high - low, exposed, drawn)
    fates, again, passed = _draw(fates, (high - low - exposed)[rows], ahead[rows], drawn[rows] * (1 - gone))
    return fates._replace(rank=np.where(gone[again], GONE, fates.rank - passed))


def _after_choosing(fates: Fates, present: Integers, taken: Integers) -> Fates:
    """So many are `taken` at random from those who wait, and start in any order."""
    waiting, behind = present - fates.serving, (present - fates.rank) * (taken > 0)
    fates, rows, chosen = _draw(fates, waiting, np.sign(taken), taken)
    others = waiting[rows] - np.sign(taken[rows])
    fates, again, passing = _draw(fates, others, behind[rows], taken[rows] * (1 - chosen))
    places = np.where(chosen, taken[rows], 0)[again]
    rank = np.where(places, fates.serving + 1, fates.rank + passing)
    rows, rank = spans(rank, rank + np.maximum(places - 1, 0))
    return fates.at(rows, 1 / np.maximum(places[rows], 1))._replace(rank=rank)


def can_interrupt(census: Census) -> bool:
    """Whether some move sends a customer from a server back to the line."""
    serving, waiting = census.serving[census.source], (census.present - census.serving)[census.source]
    from_anyone = np.maximum(census.leaving - waiting, 0)
    finished = np.select([census.pool == IN_SERVICE, census.pool == ANYONE], [census.leaving, from_anyone])
    return bool((census.possible & (census.target >= 0) & (census.serving[census.target] < serving - finished)).any())


def order_matters(census: Census) -> bool:
    """Whether those who wait fare differently by their place in the line."""
    return not census.discipline.at_random or bool(np.isin(census.pool, (FIRST, LAST)).any())
