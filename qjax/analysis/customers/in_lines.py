"""A customer's wait or sojourn in one of a system's lines, by the same tagged customer as in a chain."""

import functools
from typing import Any

import numpy as np

from qjax.analysis.customers.following import nothing, tagged_law, warn_if_unlike, with_error
from qjax.analysis.transient.starts import SEARCHED, steady_laws
from qjax.analysis.transient.system_dynamics import meeting
from qjax.backend.arrays import xp
from qjax.backend.host import on_host
from qjax.backend.shapes import Series
from qjax.backend.tiles import DIRECT_NUMBERS, count_lanes, gathered, in_parts, lanes_of
from qjax.core.customer_times import CustomerTime
from qjax.core.kinds import tolerance
from qjax.core.names import ArgumentError, unknown
from qjax.core.survival import Answers, Ask, answers
from qjax.rules.system.reading import StateSpace, space_of, space_of_tile
from qjax.rules.table import Positions, Table

_EXAMPLE = """
    leavers = {"served": "in_service"}  # whom each named move removes, as in Move(rate, name="served", …)

    def in_service(self, s):  # for each variable that counts customers, how many of them hold a server
        return dict(%s=np.minimum(s.%s, 1))"""


def require_line(system: Any, time: CustomerTime) -> None:
    """Raise an error that shows what to add, unless the system has such a line, which fits its moves."""
    space = space_of(system)
    if not space.rules.lines.axes:
        name = space.variables[0].name
        raise ValueError(
            f"to follow a customer through {type(system).__name__}, declare its lines:\n{_EXAMPLE % (name, name)}"
        )
    table = space.table().in_time
    warn_if_unlike(system, type(system).moves, space.census(table, _line(space, time)), time.event)
    if time.given is not None:
        meeting(time.given, space.variables, table.states)


def _line(space: StateSpace, time: CustomerTime) -> str:
    lines = list(space.rules.lines.axes)
    if time.line is None and len(lines) > 1:
        example = f'line="{lines[0]}", or as a measure {time.event}_{lines[0]}_p99'
        raise ArgumentError(f"say which line is meant, of {', '.join(lines)}: {example}")
    if time.line is not None and time.line not in lines:
        raise ArgumentError(f"{unknown('line', time.line, ()).partition(';')[0]}; the lines are {', '.join(lines)}")
    return time.line or lines[0]


def followed_in_line(tile: Any, time: CustomerTime, ask: Ask, at: Series) -> Answers:
    """The `answers` about one of a customer's times, in each lane of a system."""
    space = space_of_tile(tile)
    line, reach = _line(space, time), _reach(space, time)

    def in_table(table: Table, part: tuple[Any, Series, Series, Series]) -> Answers:
        (own, p, at, error), census = part, space.census(table, line)
        rates = census.fitting(own._dynamics().values(table).rates + np.zeros(p.shape[1]))
        if time.given is not None:
            p = p * meeting(time.given, space.variables, table.states)[:, None]
        if (found := tagged_law(census, time, p[census.order], rates)) is None:
            return nothing(ask, at, p.shape[1])
        return with_error(answers(found[0], ask, at), error, found[1])

    def direct(given: tuple[Any, Series]) -> Answers:
        parts, groups = [], []
        for start in steady_laws(given[0], count_lanes(given), float(tolerance(None)), reach=reach):
            own, times = lanes_of(given, start.lanes)
            if start.law is None or (table := start.table) is None:
                parts.append(nothing(ask, times, len(start.lanes)))
            else:
                asked = own, start.law.p, times + xp.zeros(len(start.lanes)), start.error
                parts.append(in_parts(functools.partial(in_table, table), asked, DIRECT_NUMBERS // len(table.source)))
            groups.append(start.lanes)
        return gathered(parts, groups)

    rows = 2 if ask == "moments" else len(at)
    return Answers(*on_host(direct, (tile, at), [(rows,), (rows,), ()]))


def _reach(space: StateSpace, time: CustomerTime) -> Positions | None:
    """The smallest state that meets the condition, so that a table has as much room above it as above the first."""
    truncation = space.first_truncation
    while time.given is not None:
        table = space.table(truncation).in_time
        if (met := meeting(time.given, space.variables, table.states)).any():
            return table.states[:, table.by_size[met[table.by_size]][:1]]
        if table.size > SEARCHED or not any(map(len, table.overflows.values())):
            break
        truncation = tuple(2 * depth for depth in truncation)
    return None
