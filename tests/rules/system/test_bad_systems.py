"""What a user is told of a system that makes no sense, or is too large."""

import math

import numpy as np
import pytest
from oracles.systems import Cycle, Series, system_of

import qjax
from qjax import UNBOUNDED, Move, Status
from qjax.rules.system import exploration

VARIABLES = {"n": UNBOUNDED, "stock": range(3), "door": ("open", "shut")}


def with_move(make, variables=VARIABLES):
    def moves(self, s):
        yield Move(0.5, n=s.n + 1)
        yield Move(1.0, when=s.n > 0, n=s.n - 1)
        yield make(self, s)

    return system_of(variables, moves)


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (
            lambda q, s: Move(q.rate, stock=s.stock + 1),
            r"n=0, stock=2, door='open', .*line \d+.* stock=3, .*range\(0, 3\)",
        ),
        (lambda q, s: Move(q.rate, n=s.n - 1), "n=0, stock=0, .* leads to n=-1"),
        (lambda q, s: Move(q.rate, door="ajar"), "leads to door='ajar', but the values of door are 'open', 'shut'"),
        (lambda q, s: Move(q.rate, stock=0.5), "leads to stock=0.5"),
        (lambda q, s: Move(q.rate - s.n, door="shut"), r"n=3, stock=0, door='open', .*line \d+.* negative rate -1"),
        (lambda q, s: Move(q.rate - s.n / 50, door="open"), "n=101, .* negative rate"),
        (
            lambda q, s: Move(q.rate / s.n, door=np.where(s.door == "open", "shut", "open")),
            "n=0, .* gives the rate inf",
        ),
        (lambda q, s: Move(q.rate, stok=1), "unknown variable 'stok'; did you mean 'stock'"),
        (lambda q, s: Move(q.rate, when=s.stok > 0), "unknown variable 'stok'; did you mean 'stock'"),
        (lambda q, s: Move(q.rate, when=s.n > q.rate), "when depends on a real parameter"),
        (lambda q, s: Move(q.rate, when=s.n > 0 and s.stock > 0), "treats s as one state"),
        (lambda q, s: Move(q.rate * min(s.n, 2)), "treats s as one state"),
        (lambda q, s: Move(math.exp(q.rate)), "needs a plain number"),
        (lambda q, s: Move(np.ones((2, 2))), "one for each state"),
        (lambda q, s: (s.n, q.rate), "must yield a qjax.Move"),
        (
            lambda q, s: Move(q.rate, when=s.stock == 0, stock=1 + s.n % 2),
            r"two closed classes.*stock=1.*stock=2.*line \d+",
        ),
    ],
)
def test_a_fault_names_the_state_and_the_move(make, complaint):
    with pytest.raises(ValueError, match=complaint):
        with_move(make)(2).solve()


def test_in_an_array_a_negative_rate_is_a_point_without_an_answer():
    queue = with_move(lambda q, s: Move(q.rate - 1, door="shut"))([2, 0.5])
    for method in ("qbd", "elimination"):
        assert queue.solve(method).status.tolist() == [Status.OK, Status.INVALID]


def test_rates_of_0_may_leave_two_closed_classes():
    def moves(self, s):
        for side in (1, 2):
            yield Move(1.0, when=s.side == 0, side=side)
        yield Move(self.rate, side=0)

    queue = system_of({"side": range(3)}, moves)
    assert queue([1, 0]).solve().status.tolist() == [Status.OK, Status.NOT_CONVERGED]
    with pytest.raises(ValueError, match="at these rates the system has two closed classes"):
        queue(0).solve()


@pytest.mark.parametrize(
    ("variables", "complaint"),
    [
        ({}, "must return a dict"),
        ({"n": 5}, "the values of n must be"),
        ({"n": range(0)}, "at least one value"),
        ({"n": ("a", "a")}, "different, hashable labels"),
        ({"when": range(2)}, "an argument of Move"),
        ({"n": range(10**9)}, "n has 1,000,000,000 values"),
    ],
)
def test_bad_variables(variables, complaint):
    with pytest.raises(ValueError, match=complaint):
        with_move(lambda q, s: Move(1.0), variables)(1).solve()


def test_too_many_states_are_refused_with_the_variable_to_blame(monkeypatch):
    def moves(self, s):
        yield Move(1.0, when=s.short < 9, short=s.short + 1)
        yield Move(1.0, when=s.long < 99_999, long=s.long + 1)

    monkeypatch.setattr(exploration, "MOST_STATES", 5000)
    with pytest.raises(ValueError, match=r"more than 5,000 states.* 1,000,000; long takes the most values"):
        system_of({"short": range(10), "long": range(100_000)}, moves)(1).solve()


def test_questions_that_a_system_cannot_answer():
    for ask, complaint in [
        (lambda: Cycle(1, 1, 1, 3).pmf(3), r'marginal\("b"\)'),
        (lambda: Cycle(1, 1, 1, 3).marginal("d"), "unknown Cycle variable"),
        (lambda: Cycle(1, 1, 1, 3).marginal("b", "b"), "different variables"),
        (lambda: Series(1, [2]).marginal("q0", levels=0), "at least 1"),
        (lambda: Cycle(1, 1, 1, 3).solve("qbd"), "unknown Cycle method"),
        (lambda: system_of({"n": range(2)}, lambda q, s: (), mean_n=lambda q, s: 1)(1).solve(), "called mean_n"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            ask()
    with pytest.raises(TypeError, match="status is taken"):
        system_of({}, None, status=lambda q, s: 1)
    assert isinstance(Cycle(1, 1, 1, 3), qjax.Model)


def test_a_misspelt_label_gets_a_warning_and_a_tuple_is_one_label():
    def moves(self, s):
        yield Move(self.rate, when=s.mode == (0, "idle"), mode=(1, "busy"))
        yield Move(2.0, when=s.door != "shutt", mode=(0, "idle"))

    with pytest.warns(UserWarning, match="door is never 'shutt'; did you mean 'shut'"):
        solution = system_of({"mode": [(0, "idle"), (1, "busy")], "door": ("open", "shut")}, moves)(1).solve()
    assert solution.share_mode_1_busy == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("condition", "warning"),
    [
        (lambda s: s.door == "OPEN", "door is never 'OPEN'; did you mean 'open'"),
        (lambda s: (s.n > 0) & s.stock < 2, "put brackets round each comparison"),
        (lambda s: (s.n > 0) | s.stock == 1, "put brackets round each comparison"),
    ],
)
def test_a_condition_that_is_not_what_was_meant_gets_a_warning(condition, warning):
    with pytest.warns(UserWarning, match=warning):
        with_move(lambda q, s: Move(q.rate, when=condition(s), stock=2))(1).solve()


def test_discrete_time_is_refused_and_not_ignored():
    with pytest.raises(TypeError, match="for discrete_time, write a Chain"):
        type("Slotted", (Cycle,), {"discrete_time": True})


def test_an_unstable_system_points_to_no_measure_that_it_lacks():
    solution = with_move(lambda q, s: Move(q.rate, n=s.n + 1))(1).solve()
    assert "UNSTABLE: the unbounded variable drifts upwards" in repr(solution)
