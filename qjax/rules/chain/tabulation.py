"""Joining single levels whose formulas differ only in their numbers into one piece, which looks them up in tables.

The work of solving and of compiling grows with the number of pieces, and hardly with their length.
"""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax.backend.arrays import on_jax
from qjax.backend.jaxprs.growth import Growth, growth_of
from qjax.backend.jaxprs.program import ArrayType, Program, from_jaxpr, jaxpr_of
from qjax.rules.chain.pieces import Piece

FEWEST_JOINED = 16  # levels; for fewer, tracing the look-up takes longer than it saves


def tabulated(pieces: Sequence[Piece]) -> list[Piece]:
    """The same chain in fewer pieces. They must be in order, and leave no gaps in a phase."""
    found: list[Piece] = []
    for form, group in itertools.groupby(pieces, _form):
        run = list(group)
        found += [_joined(run)] if form and len(run) >= FEWEST_JOINED else run
    return found


def _form(piece: Piece) -> Hashable:
    """All but its numbers, or None for a piece that is too long to be in a table."""
    if (program := piece.program) is None or piece.high - piece.low > FEWEST_JOINED:
        return None
    formulas = program.inputs, program.steps, program.outputs, tuple(map(ArrayType.of, program.constants))
    return piece.phase, piece.moves, piece.present, formulas


def _joined(run: Sequence[Piece]) -> Piece:
    first, lengths = run[0], [int(piece.high) - piece.low for piece in run]
    programs: list[Program] = [piece.program for piece in run if piece.program]
    columns = zip(*(program.constants for program in programs), strict=True)
    tables = [np.repeat(np.stack(column), lengths, axis=0) for column in columns]

    def looked_up(inputs: list[Array]) -> list[Array]:
        row = inputs[-1].astype(np.int32) - first.low
        constants = [x[0] if (x == x[0]).all() else jnp.asarray(x).at[row].get(mode="clip") for x in tables]
        return replace(programs[0], constants=constants)(inputs)

    with on_jax():
        program = from_jaxpr(jaxpr_of(looked_up, programs[0].inputs))
    found = growth_of(program, [*[Growth()] * (len(program.inputs) - 1), Growth(1)])
    growth = tuple(x._replace(positive=all(piece.growth[i].positive for piece in run)) for i, x in enumerate(found))
    return replace(first, high=run[-1].high, program=program, growth=growth)
