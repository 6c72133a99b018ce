"""Which of a log's columns has each role: by its header, unless its cells speak against that."""

import enum
import itertools
import re
from collections.abc import Iterable
from pathlib import Path

from qjax.backend.shapes import Floats
from qjax.core.names import require_known
from qjax.io.errors import doubt
from qjax.io.read.cells import Column
from qjax.io.read.doubts import HOLD, WRAP_UP, doubt_counts, doubt_metrics, doubt_talk_alone
from qjax.io.read.headers import Vocabulary
from qjax.io.read.headings import heading
from qjax.io.read.log_headers import MAPPED, ROLES, field_of, lacking, role_of
from qjax.io.read.log_times import OUT_OF_ORDER, Times, lengths, moments
from qjax.io.read.meanings import Fields, Meanings
from qjax.io.read.numerals import Notation
from qjax.io.read.options import TableOptions, how_to_map
from qjax.io.read.sheets import NoHeaderError, Sheet, listed, read_sheet, rows_where, with_rows
from qjax.io.read.stamps import Stamp, read_stamp
from qjax.io.read.timetable import ROWS_SAMPLED
from qjax.io.read.totals import only_requests
from qjax.models.multi_server.queue import MultiServer

FEWEST_IN_DISORDER = 10  # rows; fewer may neither rise nor fall by chance

_LENGTHS = "gap", "duration"  # the other roles are moments
_PLAINLY_STAMPS = r"arriv\w+|start\w*|\w*stamp|received|created|end\w*"
_PART = "(?:%s)(?: up| work)?(?: time| duration)?"
_PLAINLY_DATES = "date|day|datum|fecha|data"


class Flaw(enum.IntEnum):
    """How much its cells speak against a column of stamps."""

    NONE = 0
    DATES_OF_ANOTHER = 1
    DATES_ALONE = 2
    LIKE_WAITS = 3
    NO_TIMES = 4


class UsersLog:
    """A file's cells, and the column that has each role."""

    def __init__(self, path: Path, data: bytes, options: TableOptions, needs_durations: bool = True) -> None:
        for given in options.columns.values():
            require_known("name of a column in a log", heading(given).words, [*ROLES, "aht", "note"])
        try:
            sheet = read_sheet(path, data, lambda x: role_of(x, options.name_of(x)) is not None, options.sheet)
        except NoHeaderError as error:
            raise lacking("arrival", error.likeliest) from error
        for header in options.columns:
            sheet.position_of(header)
        self._ranks, fields = dict[int, int](), Fields()
        for n, header in enumerate(sheet.headers):
            if found := role_of(header, name := options.name_of(header)):
                fields[n], self._ranks[n] = field_of(header, name, found[0]), found[1]
        sheet = rows_where(path, with_rows(sheet), options.where)
        sheet = rows_where(path, sheet, _of_requests(sheet, options))
        if units := sheet.units_in(fields):
            meanings = Meanings(Vocabulary(MultiServer), TableOptions())
            sheet, united = meanings.under_units(path, sheet, {n: fields[n] for n in units})
            fields |= united
        stamps = [n for n, field in fields.items() if field.path != "duration"]
        self.path, self.options, self._fields = path, options, fields
        self.sheet = with_rows(only_requests(path, sheet, stamps))
        self.parts = self._parts()
        for n in set(self.parts) - fields.keys():
            whole = self.having("duration")[0]
            fields[n], self._ranks[n] = fields[whole], self._ranks[whole]
        numeric = (cells for n in self._fields if ":" not in (cells := self.sheet.columns[n])[0])
        self._notation = Notation.of(numeric, sheet.delimiter, options.decimal)
        self._read: dict[int, Times] = {}
        self.roles = self._choose(needs_durations)

    def having(self, role: str) -> list[int]:
        """The columns whose headers give them this role, the surest first."""
        return sorted((n for n, field in self._fields.items() if field.path == role), key=self._ranks.__getitem__)

    def _choose(self, needs_durations: bool) -> dict[str, int]:
        """First comes the role that gives the arrivals. If its cells belie it, the next that they do not is taken."""
        coming = list(filter(self.having, ("arrival", "gap", "start", "end")))
        coming.sort(key=lambda role: role in ("start", "end") or self._ranks[self.having(role)[0]] != MAPPED)
        if not coming:
            raise lacking("arrival", self.sheet.headers)
        flaws = {role: self._flaw(self._best(role)) for role in coming}
        first = min((x for x in coming if x != "end" or x == coming[0]), key=flaws.__getitem__)
        if flaws[first] == Flaw.DATES_OF_ANOTHER and "end" in coming:
            first = "end"
        if self.having("duration"):
            others = ["duration"]
        elif "end" in coming and (first == "arrival" or "start" in coming):
            others = [role for role in ("start", "end") if role in coming]
        elif needs_durations or first == "end":
            raise lacking("duration", self.sheet.headers)
        else:
            others = []
        return {role: self._only(role) for role in [first, *others]}

    def _best(self, role: str) -> int:
        surest, *_ = positions = self.having(role)
        return min(positions, key=self._flaw) if self._flaw(surest) else surest

    def _only(self, role: str) -> int:
        position, headers = self._best(role), self.sheet.headers
        for n in self.having(role):
            is_rival = n not in (position, *self.parts) and self._ranks[n] == self._ranks[position]
            if is_rival and self._flaw(n) == self._flaw(position):
                raise ValueError(
                    f"{headers[position]!r} and {headers[n]!r} could each be the {role}; "
                    f"name the right one with {how_to_map('HEADER', role)}"
                )
        if not any(map(str.strip, self.sheet.columns[position])):
            raise ValueError(f"{self.sheet.place(position)}: the column is empty; fill it in or remove it")
        return position

    def _flaw(self, position: int) -> Flaw:
        if self._fields[position].path in _LENGTHS:
            return Flaw.NONE
        if position in map(self.dates_for, self._fields):
            return Flaw.DATES_OF_ANOTHER
        if self._ranks[position] == MAPPED:
            return Flaw.NONE
        if not any(re.search(r"\d", cell) for cell in self.sheet.columns[position]):
            return Flaw.NO_TIMES
        try:
            times = self.times(position)
        except ValueError:
            return Flaw.NONE  # so that it is taken, and its fault is told
        if times.are_dates_alone:
            return Flaw.DATES_ALONE
        is_plain = heading(self.sheet.headers[position]).has(_PLAINLY_STAMPS)
        return Flaw.NONE if is_plain or times.may_be_stamps else Flaw.LIKE_WAITS

    def column(self, position: int) -> Column:
        return Column(self.path, self.sheet, position, self._fields[position], self._notation, "second")

    def times(self, position: int) -> Times:
        if position not in self._read:
            column, dates = self.column(position), self.dates_for(position)
            self.sheet.require_saved([position, position if dates is None else dates])
            days = None if dates is None else self.sheet.columns[dates]
            self._read[position] = lengths(column) if column.gives.path in _LENGTHS else moments(column, days)
        return self._read[position]

    def dates_for(self, position: int) -> int | None:
        """The column that has the dates of these times of day. Beside a start, an end has only its own."""
        role, cells = self._fields[position].path, self.sheet.columns[position]
        if role in _LENGTHS or not all(stamp and not stamp.date for stamp in _sample(cells)):
            return None
        dates = [n for n, cells in enumerate(self.sheet.columns) if all(x and x.is_date for x in _sample(cells))]
        roles = {n: self._fields[n].path for n in dates if n in self._fields}
        plain = [n for n in dates if re.fullmatch(_PLAINLY_DATES, heading(self.sheet.headers[n]).words)]
        found = [n for n in roles if roles[n] == role] + (plain if role != "end" or self.having("duration") else [])
        return next(iter(found + [n for n in roles if "end" not in (role, roles[n])]), None)

    @property
    def stamps(self) -> Floats:
        """The column that gives the arrivals."""
        return self.times(next(iter(self.roles.values()))).in_seconds

    def _parts(self) -> list[int]:
        """The further columns that are added to the duration: those mapped to it, or else a call's hold and wrap-up.

        A hold time with no wrap-up beside it may be the wait in the queue.
        """
        durations, said = self.having("duration"), list(map(heading, self.sheet.headers))
        if not durations or self._ranks[durations[0]] == MAPPED or not said[durations[0]].has("talk"):
            return [n for n in durations[1:] if self._ranks[n] == MAPPED]
        alike = [n for n, x in enumerate(said) if x.unit == said[durations[0]].unit and self._is_unnamed(n)]
        holds, wraps = ([n for n in alike if re.fullmatch(_PART % x, said[n].words)] for x in (HOLD, WRAP_UP))
        return holds + wraps if len(holds) == len(wraps) == 1 else []

    def _is_unnamed(self, position: int) -> bool:
        return self.options.name_of(self.sheet.headers[position]) is None

    def doubt(self) -> None:
        sheet, (role, position) = self.sheet, next(iter(self.roles.items()))
        unused = [n for n in range(len(sheet.columns)) if n not in (*self.roles.values(), *self.parts)]
        flaw, place = self._flaw(position), sheet.column_in(self.path, position)
        clocks = [sheet.headers[n] for n in unused if (x := read_stamp(sheet.columns[n][0])) and x.clock > OUT_OF_ORDER]
        if flaw == Flaw.DATES_ALONE and clocks:
            doubt(
                f"{place}: it has only dates, and no time of day is read. If {listed(clocks)} has that of the arrival, "
                f"add {how_to_map(clocks[0] if len(clocks) == 1 else 'HEADER', 'arrival')}"
            )
        if flaw == Flaw.LIKE_WAITS and len(sheet.rows) >= FEWEST_IN_DISORDER:
            doubt(
                f"{place}: it is read as each request's {role}, but neither rises nor falls, like a wait. "
                f"Name the column that has the stamps, this or another, with {how_to_map('HEADER', role)}"
            )
        if (durations := self.roles.get("duration")) is not None:
            doubt_metrics(self.column(durations), position, unused)
            doubt_counts(self.column(durations), [n for n in unused if self._is_unnamed(n)])
            if self._ranks[durations] != MAPPED:
                doubt_talk_alone(self.column(durations), unused, "duration")


def _of_requests(sheet: Sheet, options: TableOptions) -> dict[str, list[str]]:
    """Where a column names each row's metric, and just one of those is a request's duration, the rows to keep.

    k6 also writes a line that only declares each metric.
    """
    kinds = dict(zip(sheet.headers, sheet.columns, strict=True)).get("type", ())
    points = {"type": ["Point"]} if set(kinds) == {"Metric", "Point"} else {}
    for header, cells in zip(sheet.headers, sheet.columns, strict=True):
        if heading(header).words in ("metric", "metric name") and len(names := set(cells)) > 1:
            durations = [name for name in names if heading(name).has("(?:req|request) (?:duration|latency)")]
            if len(durations) == 1 and sheet.position_of(header) not in map(sheet.position_of, options.where):
                return points | {header: durations}
    return points


def _sample(cells: Iterable[str]) -> list[Stamp | None]:
    """The first few that are not empty."""
    return list(map(read_stamp, itertools.islice(filter(str.strip, cells), ROWS_SAMPLED))) or [None]
