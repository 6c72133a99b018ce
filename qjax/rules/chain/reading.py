"""A chain's rules as they have been read: its pieces, and from them its structure and its states in time."""

import functools
import itertools
from collections.abc import Hashable
from dataclasses import replace
from types import MethodType
from typing import Any, Self

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from qjax.backend.jaxprs.growth import Growth
from qjax.backend.jaxprs.program import ArrayType
from qjax.core.kinds import Interval
from qjax.core.lanes import lane_marks, leaf_kinds
from qjax.core.names import PastLimit
from qjax.rules.chain.cross_check import is_misread
from qjax.rules.chain.declaration import Rules, expectations_of, other_inputs, rule_inputs, tallies_of
from qjax.rules.chain.discipline import discipline_of
from qjax.rules.chain.pieces import Piece
from qjax.rules.chain.reader import Given, Reader
from qjax.rules.chain.structure import MarkovChain, Structure, structure_from
from qjax.rules.chain.table import Unfolding
from qjax.rules.chain.vanishing import MAX_PHASES
from qjax.rules.readings import RuleReading, Shapes
from qjax.rules.watch import is_users_class

SAMPLED_LEVELS = (*range(32), 48, 64, 128, 256)  # into a run of levels that must be read one by one
MOST_SAMPLES = 256  # of such states; they take some ten milliseconds


class ChainReading(RuleReading):
    """`pieces` cover every level of every phase. Those that a span of levels cannot read have a fault."""

    def __init__(self, layout: PyTreeDef, shapes: Shapes, dtype: np.dtype) -> None:
        super().__init__(layout, shapes, dtype)
        with self.calling_rules():
            self.reader = self._new_reader()
            self.pieces = self.reader.pieces()
            if is_users_class(type(self.blank)) and is_misread(self.reader, self.pieces):
                self.reader = replace(self.reader, integers_only=True)
                self.pieces = self.reader.pieces()
        with self.calling_rules():  # only now is it known all that they lead to
            self._samples = self._sampled(self.pieces) if self.needs_samples else None

    @functools.cached_property
    def structure(self) -> Structure:
        with self.calling_rules():
            return structure_from(self.blank, self.reader, self.pieces)

    @functools.cached_property
    def unfolding(self) -> Unfolding:
        return Unfolding(self.blank, self.reader, self.pieces, self.calling_rules)

    def _new_reader(self) -> Reader:
        blank, shapes = self.blank, self.shapes
        positive = [isinstance(kind, Interval) and kind.low >= 0 and not kind.holds(0) for kind in leaf_kinds(blank)]
        discipline_of(blank)  # a fault in it is told before any that it leads to
        phases, expectations = _checked(blank.phases), (*expectations_of(type(blank)), *tallies_of(blank))
        count, build = other_inputs(blank) or (0, functools.partial(jax.tree.unflatten, self.layout))
        if count:
            shapes, positive = ((),) * count, [False] * count
        return Reader(
            build,
            [ArrayType(shape, self.dtype) for shape in shapes],
            [Growth(positive=known) for known in positive],
            {phase: i for i, phase in enumerate(phases)},
            expectations,
            self.dtype,
        )

    def _sampled(self, pieces: list[Piece]) -> list[object]:
        """All that spans of levels can read, and some single states of the rest."""
        labels, unread = list(self.reader.phases), [piece for piece in pieces if piece.fault]
        states = ((x.phase, x.low + step) for step in SAMPLED_LEVELS for x in unread if x.low + step < x.high)
        singles = (self.reader.read(labels[i], n, n + 1, Given.INTEGER).piece for i, n in states)
        read = itertools.chain(pieces, itertools.islice(singles, MOST_SAMPLES))
        computed = [(x.high, x.moves, x.present, x.program and x.program.key) for x in read]
        return [tuple(self.blank.phases), discipline_of(self.blank), self.blank.discrete_time, *computed]

    def _passes_its_samples(self) -> bool:
        return tuple(self.blank.phases) == tuple(self.reader.phases) and self._samples == self._sampled(
            self.reader.pieces()
        )

    def _takes_over(self, again: Self) -> bool:
        if "structure" in vars(self):
            old, new = self.structure, again.structure
            if old.digest != new.digest or old.phases != new.phases:
                return False
        self.reader, self.pieces, self._samples = again.reader, again.pieces, again._samples
        vars(self).pop("unfolding", None)  # it has states that the digest does not cover
        return True


def structure_of(rules: Rules, *, reread: bool = False) -> Structure:
    """The structure of a model that is no tile, for all the values of its real parameters."""
    return ChainReading.of(rules, reread=reread).structure


def _checked(phases: Any) -> tuple[Hashable, ...]:
    if isinstance(phases, MethodType):
        raise ValueError("phases is a method; put @property above it")
    if isinstance(phases, str) or not hasattr(phases, "__iter__"):
        raise ValueError(f'phases must be a sequence of labels, such as ("up", "down"), not {phases!r}')
    if (count := len(phases) if hasattr(phases, "__len__") else len(phases := tuple(phases))) > MAX_PHASES or not count:
        raise (PastLimit if count else ValueError)(f"a chain may have 1 to {MAX_PHASES} phases, not {count:,}")
    if not all(isinstance(phase, Hashable) for phase in phases) or len(set(phases)) < count:
        raise ValueError(f"phases must be different, hashable labels, not {phases!r}")
    return tuple(phases)


def markov_chain(tile: Rules) -> MarkovChain:
    return MarkovChain(rule_inputs(tile), lane_marks(tile), ChainReading.of_tile(tile).structure)
