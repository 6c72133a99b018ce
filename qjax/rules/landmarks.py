"""The numbers that a chain's code can reach, which are the far levels at which a rule is most likely to change."""

import functools
import gc
import itertools
import numbers
from collections.abc import Iterable
from types import CodeType, FunctionType, ModuleType
from typing import NamedTuple

import numpy as np

from qjax.rules.chain.declaration import Rules
from qjax.rules.watch import is_installed, is_users_class

MOST_OBJECTS = 500_000  # looking at them takes about half a second
MOST_DIGITS = 12  # of a level that is written as a string, as the keys of JSON are
MULTIPLES = 16  # of an integer parameter, such as the calls that each of its servers can hold

_CACHE = type(functools.cache(abs))


class Landmarks(NamedTuple):
    """The whole `numbers` that a chain can reach, the length of its `longest_table`, and its `caches`."""

    numbers: set[int]
    longest_table: int
    caches: list["functools._lru_cache_wrapper[object]"]


def landmarks_of(chain: Rules) -> Landmarks:
    found, longest, names = set[int](), 0, set[str]()
    parameters = [value for value in vars(chain).values() if isinstance(value, int)]
    found.update(size * k for size in parameters for k in range(1, MULTIPLES + 1))
    for a, b in itertools.product(parameters, repeat=2):
        found.update((a + b, a - b, a * b))

    seen, waiting = dict[int, object](), [type(chain), *vars(chain).values()]
    while waiting and len(seen) < MOST_OBJECTS:
        if id(value := waiting.pop()) in seen:
            continue
        seen[id(value)] = value
        if (number := _whole_number(value)) is not None:
            found.add(number)
        elif isinstance(value, list | tuple | str | bytes) or (isinstance(value, np.ndarray) and value.ndim):
            longest = max(longest, len(value))
        waiting += _leads_to(value, names)
    return Landmarks(found, longest, [x for x in seen.values() if isinstance(x, _CACHE)])


def _whole_number(value: object) -> int | None:
    if isinstance(value, str):
        return int(value) if value.isdecimal() and len(value) <= MOST_DIGITS else None
    is_whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    return int(value) if is_whole else None  # type: ignore[call-overload]


def _leads_to(value: object, names: set[str]) -> Iterable[object]:
    """In a module, only the `names` count that the code seen so far mentions."""
    if isinstance(value, FunctionType):
        if is_installed(value.__code__.co_filename) and hasattr(value, "__wrapped__"):
            return [value.__wrapped__]
        codes = [value.__code__]
        for code in codes:
            codes += [x for x in code.co_consts if isinstance(x, CodeType)]
        names |= (own := {name for code in codes for name in code.co_names})
        follows = not is_installed(value.__code__.co_filename)
        named = [value.__globals__.get(name) for name in own if follows]
        return [*named, *(x for code in codes for x in code.co_consts), value.__closure__, value.__defaults__]
    if isinstance(value, ModuleType):
        is_own = not is_installed(getattr(value, "__file__", None) or "<frozen>")
        return [vars(value).get(name) for name in names if is_own]
    if isinstance(value, type):
        bases = [base for base in value.__mro__ if is_users_class(base) and not base.__module__.startswith("qjax.")]
        return [x for base in bases for name, x in vars(base).items() if not name.startswith("_abc_")]
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, _CACHE):  # what a cache holds depends on who has called it
        return [getattr(value, "__wrapped__", None)]
    return gc.get_referents(value)
