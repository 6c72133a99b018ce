"""One cache for all that is large and can be made again, such as tables of states. Its bound is in bytes."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, Protocol, TypeVar

MOST_BYTES = 2**31  # what a System of two million states holds; the entry that was used last is kept whatever its size
LEAST_BYTES = 2**16  # that an entry counts for, so that small ones are bounded in number too

Arguments = ParamSpec("Arguments")
T = TypeVar("T", bound="Sized")


class Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


class _Cache:
    def __init__(self) -> None:
        self.entries, self.bytes, self.lock = OrderedDict[Hashable, tuple[Any, int]](), 0, threading.RLock()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """What is made says in `nbytes` about how much it will hold once it has been used.

        One thing is made at a time, so threads neither make a table twice nor read the same rules at once.
        """
        with self.lock:
            if key not in self.entries:
                value = make()
                self.entries[key] = value, max(value.nbytes, LEAST_BYTES)
                self.bytes += self.entries[key][1]
            self.entries.move_to_end(key)
            while self.bytes > MOST_BYTES and len(self.entries) > 1:
                self.bytes -= self.entries.popitem(last=False)[1][1]
            return self.entries[key][0]


_cache = _Cache()
keep = _cache.get


def kept(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """Cache a function of hashable arguments."""

    @functools.wraps(function, updated=())
    def cached(*args: Arguments.args, **options: Arguments.kwargs) -> T:
        return keep((function, *args, *options.items()), lambda: function(*args, **options))

    return cached
