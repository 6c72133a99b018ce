"""Bad input, and where it is."""

import contextlib
from collections.abc import Iterator


class InputError(ValueError):
    """Something that the user can put right. The message says where it is, and how."""


@contextlib.contextmanager
def at(place: object) -> Iterator[None]:
    """Turn a `ValueError` into an `InputError` that starts with `place`: a file, a key or a flag. Places nest."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{place}: {error}") from error


def brief(value: object) -> str:
    """A value as a message quotes it."""
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 80 else text[:77] + "..."
