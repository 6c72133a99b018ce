"""Messages for names that are not known."""

import difflib
from collections.abc import Callable, Iterable


class ArgumentError(TypeError, ValueError):
    """An argument that is unknown, missing or of the wrong type. Python's custom is TypeError, ours is ValueError."""


class PastLimit(ValueError):
    """A model is larger than a stated limit. That is no fault of its rules, so a sweep refuses it at once."""


def fault_in(check: Callable[[], object]) -> ValueError | None:
    """What a check of some rules raises. A model that is too large has no fault, and is refused."""
    try:
        check()
    except PastLimit:
        raise
    except ValueError as fault:
        return fault
    return None


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """A message for an unknown name that offers the nearest known one, or lists them all."""
    known = list(known)
    by_lowercase = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lowercase, n=1)
    advice = f"did you mean {by_lowercase[nearest[0]]!r}?" if nearest else f"choose from: {', '.join(known) or 'none'}"
    return f"unknown {what} {name!r}; {advice}"


def require_known(what: str, name: object, known: Iterable[str]) -> None:
    """Raise `ArgumentError` unless `name` is among `known`."""
    known = list(known)
    if not (isinstance(name, str) and name in known):
        raise ArgumentError(unknown(what, name, known))


def a_kind_of(value: object) -> str:
    """What a value is, for a message, such as "a Solution", "an array" or "the class MultiServer"."""
    if isinstance(value, type):
        return f"the class {value.__name__}"
    name = "array" if hasattr(value, "__dlpack__") else type(value).__name__
    return f"{'an' if name[0] in 'aeiouAEIOU' else 'a'} {name}"
