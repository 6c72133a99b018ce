"""Where a table of scenarios starts: at parameters' names, at words of the trade, or at the days of a week."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path

from qjax.io.errors import InputError, holding_notes
from qjax.io.read.crosstab import COUNTS, heads_counts, is_crosstab, is_day
from qjax.io.read.meanings import NAMED, Meanings
from qjax.io.read.options import how_to_map
from qjax.io.read.sheets import NoHeaderError, Sheet, listed, read_sheet, with_rows


def find_sheet(path: Path, data: bytes, meanings: Meanings) -> Sheet:
    """The trade's words help to find the header only if parameters' own names do not."""
    title = meanings.options.sheet
    strictly, loosely = (functools.cache(functools.partial(meanings.score, loosely=x)) for x in (False, True))
    with _attempt():
        sheet = read_sheet(path, data, strictly, title)
        if max(map(strictly, sheet.headers)) < NAMED:
            raise NoHeaderError(())
        return with_rows(sheet)
    try:
        with holding_notes():
            sheet = with_rows(read_sheet(path, data, loosely, title))
            if ("" in sheet.headers or len(sheet.headers) == 1) and _find_crosstab(path, data, meanings):
                raise NoHeaderError(())  # what looked like a header is a title, such as `Calls offered`
        return sheet
    except ValueError as error:
        if crosstab := _find_crosstab(path, data, meanings):
            return crosstab
        if not isinstance(error, NoHeaderError):
            raise
        if sum(map(is_day, error.likeliest)) > 1:
            read_sheet(path, data, heads_counts, title)  # it says what is wrong with a week, such as a second sheet
        raise ValueError(_how_to_head(error, meanings)) from error


@contextlib.contextmanager
def _attempt() -> Iterator[None]:
    """One way of reading, which may fail in silence. A workbook that is damaged or past a limit is refused at once."""
    try:
        with holding_notes():
            yield
    except InputError:
        raise
    except ValueError:
        return


def _find_crosstab(path: Path, data: bytes, meanings: Meanings) -> Sheet | None:
    with _attempt():
        sheet = read_sheet(path, data, heads_counts, meanings.options.sheet)
        if not (meanings.trade.field(COUNTS) and is_crosstab(sheet)):
            raise NoHeaderError(())
        return sheet
    return None


def _how_to_head(error: NoHeaderError, meanings: Meanings) -> str:
    names = [path for path in meanings.vocabulary.fields if "." not in path]
    advice = f"{error}; add one that has some of: {', '.join(names)}"
    if any(cell.strip()[:1].isalpha() for cell in error.likeliest):
        advice += f". Or say which of {listed(error.likeliest)} is which, as with {how_to_map('HEADER', 'NAME')}"
        if meanings.trade.field("calls") and meanings.trade.field("aht"):
            advice += "; NAME may also be calls, or aht; in a log, arrival, start, end or duration"
    return advice
