"""Uniformization in the compiled kernel, against NumPy's."""

import jax
import numpy as np
import pytest
from in_time_cases import Flickering, Shop

import qjax
from qjax.backend import engines
from qjax.backend.platforms import keeping_to_the_cpu
from qjax.markov.finite import propagation, uniformized_tiles
from qjax.markov.finite.graph import Graph
from qjax.markov.finite.uniformized_tiles import NARROW, WIDE, Layout

TIMES, RATES = [0, 0.4, 3], np.linspace(0, 9, 200)


@pytest.fixture
def layouts(monkeypatch):
    """Those for which the kernel is called. No earlier test counts towards "auto"."""
    seen = []

    def noted(layout, *given):
        seen.append(layout)
        return uniformized_tiles.mixed_in_tiles(layout, *given)

    monkeypatch.setattr(propagation, "mixed_in_tiles", noted)
    engines.account_of.cache_clear()
    return seen


def assert_alike(found, expected):
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=1e-11), found, expected)


def test_the_engines_agree_to_the_digits_of_small_probabilities(layouts):
    queue = Shop(np.append(RATES, -1), room=20)
    direct = queue.transient(TIMES, engine="direct")
    assert not layouts
    assert_alike(queue.transient(TIMES, engine="compiled"), direct)
    assert [x.lanes for x in layouts] == [WIDE]
    assert 0 < direct.full[1, 1] < 1e-40


def test_a_point_does_not_depend_on_its_neighbours(layouts):
    def means(rates):
        return Shop(rates, room=20).transient(TIMES, engine="compiled").mean_line

    everywhere = means(RATES)
    np.testing.assert_array_equal(means(RATES[::-7]), everywhere[::-7])
    np.testing.assert_array_equal(means(RATES[50]), everywhere[50])
    assert [x.lanes for x in layouts] == [WIDE, WIDE, NARROW]


def test_more_steps_than_one_call_takes(layouts):
    queue = Shop(np.linspace(1, 600, 9), room=20)
    assert_alike(*(queue.transient(TIMES, engine=x) for x in ("compiled", "direct")))
    assert layouts


@pytest.mark.slow
def test_a_sweep_whose_tables_grow(layouts):
    asked = {"points": {"up": RATES[::5]}, "times": TIMES, "start": 2, "schedule": {"switching": qjax.Steps([1], [4])}}
    direct, compiled = (qjax.sweep(Flickering(), **asked, engine=x) for x in ("direct", "compiled"))
    assert_alike(
        *({name: x[name].values for name in ("mean_in_system", "doubled", "status")} for x in (compiled, direct))
    )
    assert len({x.states for x in layouts}) > 1


def test_in_single_precision_the_steps_are_in_double(layouts):
    with jax.enable_x64(False):
        direct, compiled = (Shop(RATES, room=20).transient(TIMES, engine=x).full for x in ("direct", "compiled"))
    np.testing.assert_allclose(compiled, direct, rtol=2e-7)
    assert layouts


def test_auto_compiles_only_what_has_become_worth_it(layouts):
    layout = Layout(48, 3, len(TIMES), WIDE)
    direct = Shop(RATES, room=20).transient(TIMES, engine="auto")
    with keeping_to_the_cpu():
        for lanes in (WIDE, NARROW):
            engines.account_of(layout._replace(lanes=lanes), jax.default_device.value).spent = 100
    Shop(room=20).transient(TIMES, engine="auto")
    assert not layouts
    assert_alike(Shop(RATES, room=20).transient(TIMES, engine="auto"), direct)
    assert layouts == [layout]


def test_a_state_that_all_lead_to_is_left_to_numpy():
    n = np.arange(1, 15)
    assert Layout.of(Graph(15, n, n - 1), 100, 3) == (16, 1, 3, WIDE)
    assert Layout.of(Graph(15, n, 0 * n), 100, 3) is None
