"""A tile compiles to one kernel with no needless work, and computes what it would otherwise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from oracles import zoo

import qjax
from qjax.backend.compiling import FOR_DENSE_BLOCKS, FOR_SMALL_STEPS
from qjax.backend.fusion import as_one_kernel
from qjax.backend.loops import if_any
from qjax.core.lanes import options_for, prepared

pytestmark = pytest.mark.usefixtures("on_a_cpu")

LANES = list(np.random.default_rng(0).uniform(0.1, 0.2, (6, 64)))


def compiled(function):
    np.testing.assert_allclose(jax.jit(as_one_kernel(function))(LANES), jax.jit(function)(LANES), rtol=1e-13)
    return jax.jit(as_one_kernel(function)).lower(LANES).compile().as_text()


def test_shared_results_are_not_computed_again():
    def mix(_, row):
        for _ in range(3):
            row = [sum(a * b for a, b in zip(row, row[k:] + row[:k], strict=True)) + row[k] for k in range(6)]
        return row

    text = compiled(lambda row: sum(lax.fori_loop(0, 1 + (row[0][0] > 1), mix, row)))
    assert text.count(" multiply(") <= 3 * 36


def test_state_that_nothing_reads_is_not_carried_even_by_nested_loops():
    def inner(state):
        count, kept, feeds, unread = state
        return count + 1, kept + feeds, feeds * 0.5, jnp.tanh(unread + kept)

    def outer(state):
        return state[0] + 1, *lax.while_loop(lambda s: s[0] < 3, inner, (0, *state[1:]))[1:]

    assert "tanh" not in compiled(lambda row: lax.while_loop(lambda s: s[0] < 2, outer, (0, *row[:3]))[1])


def test_an_argument_that_simplifies_away_does_not_stop_the_compiler():
    assert "xla_cpu_small_call" in compiled(lambda row: jnp.where(jnp.ones(64, bool), row[0] * 2, row[1]))


def test_a_loop_over_tiles_is_one_kernel_only_if_the_tile_is():
    def kernels(tile):
        text = compiled(lambda row: as_one_kernel(lambda x: lax.map(as_one_kernel(tile), x))(jnp.tile(row[0], (99, 1))))
        return text[text.index("ENTRY") :].count(" while("), "xla_cpu_small_call" in text

    assert kernels(jnp.exp) == (0, True)
    assert kernels(jnp.sort)[0] == 1


def test_what_is_broadcast_is_computed_once_and_not_for_every_row():
    assert " map(" in compiled(lambda row: jnp.stack(row * 4) * (row[0] * row[1]))


def test_a_branch_that_few_lanes_need_stays_a_branch_under_vmap():
    batched = jax.vmap(lambda x: if_any(x > 1, lambda: jnp.where(x > 1, jnp.log(x), x), x))
    assert " conditional(" in jax.jit(batched).lower(jnp.stack(LANES)).compile().as_text()
    np.testing.assert_allclose(batched(jnp.array([[0.5], [2.0]])), [[0.5], [np.log(2)]], rtol=1e-15)


def test_only_dense_blocks_get_all_of_the_compiler_s_effort():
    light = zoo.Repairable(), qjax.models.ImpatientVacation(4, 5, 2, 2, 0.5)
    dense = zoo.Ring(), qjax.models.QBD(2, -3, 1, -1)
    assert {options_for(prepared(queue), FOR_SMALL_STEPS) for queue in light} == {FOR_SMALL_STEPS}
    assert {options_for(prepared(queue), FOR_SMALL_STEPS) for queue in dense} == {FOR_DENSE_BLOCKS}
