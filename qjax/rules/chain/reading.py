"""A chain's rules as they have been read: its pieces, and from them its structure and its states in time."""

import functools
import itertools
from collections.abc import Hashable, Sequence
from dataclasses import replace
from types import MethodType
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from qjax.backend.jaxprs.growth import Growth
from qjax.backend.jaxprs.program import ArrayType
from qjax.core.lanes import lane_marks, leaf_kinds, leaf_paths, positive_leaves
from qjax.core.names import PastLimit
from qjax.rules.chain.cross_check import is_misread
from qjax.rules.chain.declaration import Rules, expectations_of, other_inputs, owner_of, rule_inputs, tallies_of
from qjax.rules.chain.discipline import discipline_of
from qjax.rules.chain.pieces import Piece
from qjax.rules.chain.reachable import read_where_reached
from qjax.rules.chain.reader import Given, Reader
from qjax.rules.chain.staging import Staging
from qjax.rules.chain.structure import MarkovChain, Structure, structure_from
from qjax.rules.chain.table import Unfolding
from qjax.rules.chain.vanishing import MAX_PHASES
from qjax.rules.clocks import Clocks, batches_of, clocks_of, laws_of, require_restarting_moves
from qjax.rules.readings import RuleReading, Shapes
from qjax.rules.watch import is_users_class

SAMPLED_LEVELS = (*range(32), 48, 64, 128, 256)  # into a run of levels that must be read one by one
MOST_SAMPLES = 256  # of such states; they take some ten milliseconds


class ChainReading(RuleReading):
    """`pieces` cover every level of every phase. Those that a span of levels cannot read have a fault.

    If the rules use clocks or a geometric batch, they are read as written, and then with the phases of a `staging`.
    """

    def __init__(self, layout: PyTreeDef, shapes: Shapes, dtype: np.dtype) -> None:
        super().__init__(layout, shapes, dtype)
        self.staging: Staging | None = None
        self.written: list[Piece] = []  # the pieces without stages, if they use a clock or a batch
        self._unstaged: ValueError | None = None  # why the phases could not be found
        with self.calling_rules():
            self._own = self._new_reader()
            self.reader, self.pieces = self._own, self._own.pieces()
            if is_users_class(type(self.blank)) and is_misread(self.reader, self.pieces):
                self.reader = self._own = replace(self._own, integers_only=True)
                self.pieces = self.reader.pieces()
        with self.calling_rules():  # only now is it known all that they lead to
            self._samples = self._sampled(self.pieces) if self.needs_samples else None
            if laws_of(self.blank) or (batches_of(self.blank) and is_users_class(type(self.blank))):
                self._stage()

    def _stage(self) -> None:
        pieces = self.pieces
        try:
            if any(piece.fault for piece in pieces):
                pieces = read_where_reached(self.reader, pieces, self.blank)
            if _has_laws(pieces):
                self.written = pieces
                self.staging = Staging(self.blank, pieces, Clocks(self.blank))
                self.reader = self.staging.reader(self._own)
                self.pieces = self.reader.pieces()
        except ValueError as error:  # without clocks, a transient may still keep clear of the fault
            self._unstaged = error if laws_of(self.blank) or _has_laws(pieces) else None

    @functools.cached_property
    def structure(self) -> Structure:
        if self._unstaged:
            raise self._unstaged
        kinds = [kind for i, kind in enumerate(leaf_kinds(self.blank)) if i not in self._hidden]
        signed = frozenset(i for i, kind in enumerate(kinds) if getattr(kind, "low", -1) < 0)
        with self.calling_rules():
            structure = structure_from(self.blank, self.reader, self.pieces, signed)
        require_restarting_moves(clocks_of(self.blank), structure.flows)
        return structure

    def inputs(self, tile: Rules) -> list[Array]:
        """Those of the pieces' programs."""
        own = [x for i, x in enumerate(rule_inputs(tile)) if i not in self._hidden]
        return own + self.staging.inputs(tile) if self.staging else own

    @functools.cached_property
    def _hidden(self) -> set[int]:
        """The leaves that are arrays within a clock's law. No rule needs them, and without them JAX need not trace."""
        clocks, paths = laws_of(self.blank), enumerate(leaf_paths(self.blank))
        return {i for i, path in paths if path.partition(".")[0] in clocks and self.shapes[i]}

    @functools.cached_property
    def unfolding(self) -> Unfolding:
        if self._unstaged:
            raise self._unstaged
        return Unfolding(self.blank, self.reader, self.pieces, self.calling_rules)

    def _new_reader(self) -> Reader:
        blank, shapes = self.blank, self.shapes
        positive = positive_leaves(blank)
        discipline_of(blank), clocks_of(blank)  # a fault in these is told before any that it leads to
        phases, expectations = _checked(blank.phases), (*expectations_of(type(blank)), *tallies_of(blank))
        shown = [i for i in range(len(shapes)) if i not in self._hidden]

        def with_leaves(inputs: Sequence[object]) -> Rules:
            given = dict(zip(shown, inputs, strict=True))
            return jax.tree.unflatten(self.layout, [given.get(i, x) for i, x in enumerate(jax.tree.leaves(blank))])

        own = tuple(shapes[i] for i in shown), [positive[i] for i in shown], with_leaves
        shapes, positive, build = other_inputs(blank) or own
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
        labels, unread = list(self._own.phases), [piece for piece in pieces if piece.fault]
        states = ((x.phase, x.low + step) for step in SAMPLED_LEVELS for x in unread if x.low + step < x.high)
        singles = (self._own.read(labels[i], n, n + 1, Given.INTEGER).piece for i, n in states)
        read = itertools.chain(pieces, itertools.islice(singles, MOST_SAMPLES))
        computed = [(x.high, x.moves, x.present, x.program and x.program.key) for x in read]
        return [tuple(self.blank.phases), discipline_of(self.blank), self.blank.discrete_time, *computed]

    def _passes_its_samples(self) -> bool:
        return tuple(self.blank.phases) == tuple(self._own.phases) and self._samples == self._sampled(
            self._own.pieces()
        )

    def _takes_over(self, again: Self) -> bool:
        if "structure" in vars(self):
            old, new = self.structure, again.structure
            if old.digest != new.digest or old.phases != new.phases:
                return False
        self.reader, self.pieces, self._samples = again.reader, again.pieces, again._samples
        self._own, self.staging, self._unstaged = again._own, again.staging, again._unstaged
        self.written = again.written
        vars(self).pop("unfolding", None)  # it has states that the digest does not cover
        return True


def _has_laws(pieces: list[Piece]) -> bool:
    return any(move.clock or move.batch for piece in pieces for move in piece.moves)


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
    reading = ChainReading.of_tile(tile)
    laws = tuple(getattr(owner_of(tile), clock.name) for clock in reading.structure.clocks)
    return MarkovChain(reading.inputs(tile), lane_marks(tile), reading.structure, laws)
