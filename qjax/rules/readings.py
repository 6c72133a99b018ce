"""What has been read of a model's rules, kept for as long as they compute the same.

A reading serves all the models that share their class, integers and options. If a user's rules are found to compute
anything else, their class gets a new edition, which leaves behind all that was read or compiled for it.
"""

import abc
import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from qjax.backend.arrays import working_dtype
from qjax.core.lanes import leaf_ranks
from qjax.core.record import EDITIONS, Record
from qjax.rules.watch import is_users_class, watch_of

MOST_READINGS = 16_384  # more than the 10,000 choices of integers that a search may have

Shapes = tuple[tuple[int, ...], ...]  # of each leaf, at one point

R = TypeVar("R")

_lock = threading.RLock()


class RuleReading(abc.ABC):
    """The base of what is known of a `Chain` or a `System` before its rates.

    Attributes:
        blank: such a model, with no values for its real parameters.
    """

    def __init__(self, layout: PyTreeDef, shapes: Shapes, dtype: np.dtype) -> None:
        self.layout, self.shapes, self.dtype = layout, shapes, dtype
        self.blank = jax.tree.unflatten(layout, [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes])
        self._watch = watch_of(type(self.blank)) if is_users_class(type(self.blank)) else None
        self._seen = (self._watch.alarm, self._watch.visit) if self._watch else None

    @classmethod
    def of(cls, model: Record, *, reread: bool = False) -> Self:
        """For a model that is no tile. It looks for edits; if `reread`, by reading all the rules again."""
        leaves, layout = jax.tree.flatten(model)
        shapes: Shapes = ((),) * len(leaves)
        if not all(type(leaf) is float for leaf in leaves):
            shapes = tuple(x.shape[-rank:] if rank else () for x, rank in zip(leaves, leaf_ranks(model), strict=True))
        if is_users_class(type(model)):
            watch_of(type(model)).look()
        return cls._current(model, layout, shapes, reread)

    @classmethod
    def of_tile(cls, tile: Record) -> Self:
        """It heeds the edits that have been seen, and does not look for more."""
        leaves, layout = jax.tree.flatten(tile)
        return cls._current(tile, layout, tuple(x.shape[:-1] for x in leaves), False)

    @classmethod
    def _current(cls, model: Record, layout: PyTreeDef, shapes: Shapes, reread: bool) -> Self:
        reading = _kept(cls, type(model), layout, shapes, working_dtype())
        if reading._watch is None or reading._is_current(reread):
            return reading
        EDITIONS[type(model)] = EDITIONS.get(type(model), 0) + 1
        return _kept(cls, type(model), jax.tree.structure(model), shapes, working_dtype())

    def _is_current(self, reread: bool) -> bool:
        watch = self._watch = watch_of(type(self.blank))
        if self._seen == (watch.alarm, watch.visit) and not reread:
            return True
        with _lock, contextlib.suppress(ValueError):  # it is raised again when the rules are needed
            alarmed = reread or self._seen is None or self._seen[0] != watch.alarm
            with self.calling_rules():
                unchanged = not alarmed and self._passes_its_samples()
                current = unchanged or self._takes_over(type(self)(self.layout, self.shapes, self.dtype))
            self._seen = (watch.alarm, watch.visit) if current else None
            return current
        return False

    @property
    def needs_samples(self) -> bool:
        """Whether the rules may read what no watch can see."""
        return self._watch is not None and self._watch.is_open

    def calling_rules(self) -> contextlib.AbstractContextManager[None]:
        return self._watch.calling_rules() if self._watch else contextlib.nullcontext()

    @abc.abstractmethod
    def _passes_its_samples(self) -> bool:
        """Whether the rules still give what they did in some states."""

    @abc.abstractmethod
    def _takes_over(self, again: Self) -> bool:
        """Whether a new reading computes all that this one does. If so, this one goes on in its place."""


class FromRules(Generic[R]):
    """An attribute that a model works out from its rules. Read from the class, it has what is known without them."""

    def __init__(self, of_class: Callable[[Any], R], of_model: Callable[[Any], R]) -> None:
        self._of_class, self._of_model = of_class, of_model

    def __get__(self, model: Record | None, owner: type) -> R:
        return self._of_class(owner) if model is None else self._of_model(model)


def _read(read: Callable[..., R], _: type, layout: PyTreeDef, shapes: Shapes, dtype: np.dtype) -> R:
    return read(layout, shapes, dtype)


_kept: Callable[..., Any] = functools.lru_cache(maxsize=MOST_READINGS)(_read)
