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
from qjax.io.read.doubts import doubt_metrics, doubt_talk_alone
from qjax.io.read.headers import Vocabulary
from qjax.io.read.headings import heading
from qjax.io.read.log_headers import MAPPED, ROLES, field_of, lacking, role_of
from qjax.io.read.log_times import OUT_OF_ORDER, Times, lengths, moments
from qjax.io.read.meanings import Fields, Meanings
from qjax.io.read.numerals import Notation
from qjax.io.read.options import TableOptions, how_to_map
from qjax.io.read.sheets import NoHeaderError, listed, read_sheet, rows_where, with_rows
from qjax.io.read.stamps import Stamp, read_stamp
from qjax.io.read.timetable import ROWS_SAMPLED
from qjax.io.read.totals import only_requests
from qjax.models.multi_server.queue import MultiServer

FEWEST_IN_DISORDER = 10  # rows; fewer may neither rise nor fall by chance

_PLAINLY_STAMPS = r"arriv\w+|start\w*|\w*stamp|received|created|end\w*"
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
        for name in options.columns.values():
            require_known("name of a column in a log", heading(name).words, [*ROLES, "aht", "note"])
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
        if units := sheet.units_in(fields):
            meanings = Meanings(Vocabulary(MultiServer), TableOptions())
            sheet, united = meanings.under_units(path, sheet, {n: fields[n] for n in units})
            fields |= united
        stamps = [n for n, field in fields.items() if field.path != "duration"]
        self.path, self.options, self._fields = path, options, fields
        self.sheet = with_rows(only_requests(path, sheet, stamps))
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
        if self._fields[position].path in ("gap", "duration"):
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
            dates = self.dates_for(position)
            self.sheet.require_saved([position, position if dates is None else dates])
            if self._fields[position].path in ("gap", "duration"):
                self._read[position] = lengths(self.column(position))
            else:
                days = None if dates is None else self.sheet.columns[dates]
                self._read[position] = moments(self.column(position), days)
        return self._read[position]

    def dates_for(self, position: int) -> int | None:
        """The column that has the dates of these times of day. Beside a start, an end has only its own."""
        role, cells = self._fields[position].path, self.sheet.columns[position]
        if role in ("gap", "duration") or not all(stamp and not stamp.date for stamp in _sample(cells)):
            return None
        dates = [n for n, cells in enumerate(self.sheet.columns) if all(x and x.is_date for x in _sample(cells))]
        roles = {n: self._fields[n].path for n in dates if n in self._fields}
        plain = [n for n in dates if re.fullmatch(_PLAINLY_DATES, heading(self.sheet.headers[n]).words)]
        found = [n for n in roles if roles[n] == role] + (plain if role != "end" or self.having("duration") else [])
        return next(iter(found + [n for n in roles if "end" not in (role, roles[n])]), None)

    @property
    def stamps(self) -> Floats:
        """The column that gives the arrivals, in seconds if it has a unit."""
        times = self.times(next(iter(self.roles.values())))
        return times.values * (times.seconds or 1)

    @property
    def parts(self) -> list[int]:
        """The further columns that the user has mapped to the duration, which are added to it."""
        return [n for n in self.having("duration")[1:] if self._ranks[n] == MAPPED]

    def doubt(self) -> None:
        sheet, (role, position) = self.sheet, next(iter(self.roles.items()))
        unused = [n for n in range(len(sheet.columns)) if n not in self.roles.values()]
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
            if self._ranks[durations] != MAPPED:
                doubt_talk_alone(self.column(durations), unused, "duration")


def _sample(cells: Iterable[str]) -> list[Stamp | None]:
    """The first few that are not empty."""
    return list(map(read_stamp, itertools.islice(filter(str.strip, cells), ROWS_SAMPLED))) or [None]
