"""A system with no answer is given up on small tables, and no call changes what a later one answers."""

import jax
import numpy as np
import pytest

import qjax
from qjax import Move
from qjax.backend import engines
from qjax.backend.tiles import distinct
from qjax.rules.system import exploration
from qjax.rules.system import reading as state_space


class Two(qjax.System):
    arrival_rate: qjax.Rate
    traced_cuts = {"a": 8, "b": 8}  # noqa: RUF012

    def variables(self):
        return {"a": qjax.UNBOUNDED, "b": qjax.UNBOUNDED}


class Shorter(Two):
    def moves(self, s):
        yield Move(self.arrival_rate, a=s.a + (s.a <= s.b), b=s.b + (s.a > s.b))
        yield Move(1.0, when=s.a > 0, a=s.a - 1)
        yield Move(1.0, when=s.b > 0, b=s.b - 1)


class Feedback(Two):
    def moves(self, s):
        yield Move(self.arrival_rate, a=s.a + 1)
        yield Move(2.0, when=s.a > 0, a=s.a - 1, b=s.b + 1)
        yield Move(0.1 * s.b, a=s.a + 1, b=s.b - 1)
        yield Move(0.1 * s.b, b=s.b - 1)


@pytest.mark.parametrize(
    "system", [Feedback(1.2), *(pytest.param(Shorter(rate), marks=pytest.mark.slow) for rate in (2, 2.2))]
)
def test_overload_is_named_before_the_tables_are_large(system, monkeypatch):
    sizes, table = [], state_space.StateSpace.table
    monkeypatch.setattr(state_space.StateSpace, "table", lambda *x: (sizes.append(table(*x).size), table(*x))[1])
    assert "NOT_CONVERGED: a grows without bound" in repr(system.solve())
    assert max(sizes) < 300_000


def test_many_small_variables_are_refused_after_few_states_are_expanded(monkeypatch):
    class Fleet(qjax.System):
        def variables(self):
            return {f"machine_{i}": range(2) for i in range(30)}

        def moves(self, s):
            expanded.append(len(s.machine_0))
            for name in self.variables():
                yield Move(1.0, **{name: 1 - s[name]})

    expanded = []
    monkeypatch.setattr(exploration, "MOST_STATES", 400_000)
    with pytest.raises(ValueError, match="more than 400,000 states"):
        Fleet().solve()
    assert sum(expanded) < 40_000


@pytest.mark.slow
def test_compiled_cuts_do_not_stay(monkeypatch):
    monkeypatch.delenv("QJAX_ENGINE", raising=False)
    grid = {"arrival_rate": [1.0]}
    assert Shorter(1).solve(engine="compiled").status == qjax.Status.NOT_CONVERGED
    assert qjax.sweep(Shorter(1), grid, engine="compiled").status == qjax.Status.NOT_CONVERGED
    assert Shorter(1).solve().status == qjax.sweep(Shorter(1), grid).status == qjax.Status.OK


def test_a_callback_is_not_dropped_with_its_caller(monkeypatch):
    queue = qjax.models.MultiServer(1, 2, 1)
    mean = jax.jit(lambda t: queue.transient(t).mean_in_system)
    expected = mean(50.0)
    monkeypatch.setattr("qjax.analysis.transient.evolving.distinct", lambda *x: (engines.foresee(1e9), distinct(*x))[1])
    found = engines.by_engine("auto", ["work"], lambda _: 1, direct=lambda: mean(50.0), compiled=None)
    np.testing.assert_array_equal(found, expected)
