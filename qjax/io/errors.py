"""Bad input and where it is, and notes on how input was read."""

import contextlib
import logging
from collections.abc import Iterator
from contextvars import ContextVar

LONGEST_QUOTE = 80  # characters: about a line

_held: ContextVar[list[str] | None] = ContextVar("held", default=None)
_doubts: ContextVar[list[str] | None] = ContextVar("doubts", default=None)


class InputError(ValueError):
    """Something that the user can put right. The message says where it is, and how."""


class _Doubt(str):
    """A note that the result may be wrong."""


@contextlib.contextmanager
def at(place: object) -> Iterator[None]:
    """Turn a `ValueError` into an `InputError` that starts with `place`: a file, a key or a flag. Places nest."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{place}: {error}") from error


def tell(text: str) -> None:
    """Say how input was read: through the `qjax` logger, and so by default on standard error."""
    if (held := _held.get()) is not None:
        held.append(text)
    elif isinstance(text, _Doubt) and (doubts := _doubts.get()) is not None:
        doubts.append(text)
    else:
        logging.getLogger("qjax").warning("%s", text)


def doubt(text: str) -> None:
    """Say that the result may be wrong, why, and what would settle it."""
    tell(_Doubt(f"Warning: {text}"))


@contextlib.contextmanager
def collecting_doubts() -> Iterator[list[str]]:
    """The block's doubts go into the list, for a command to print after its result."""
    before = _doubts.set(doubts := list[str]())
    try:
        yield doubts
    finally:
        _doubts.reset(before)


@contextlib.contextmanager
def holding_notes() -> Iterator[None]:
    """Put off what the block tells until it ends well, so that bad input gets its error and nothing else."""
    notes: list[str] = []
    before = _held.set(notes)
    try:
        yield
    finally:
        _held.reset(before)
    for note in notes:
        tell(note)


def brief(value: object) -> str:
    """A value as a message quotes it."""
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= LONGEST_QUOTE else text[: LONGEST_QUOTE - 3] + "..."
