"""A rule that cannot be right gets a message that names the state and the rule."""

import functools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from oracles import zoo

import qjax


def chain_with(rule, **members):
    """A queue with one more rule, which gives a list of moves."""

    def transitions(self, n, phase):
        yield n + 1, phase, self.up
        if n > 0:
            yield n - 1, phase, self.down
        yield from rule(self, n, phase)

    return type("Bad", (zoo.BirthDeath,), {"transitions": transitions, "phases": ("on", "off")} | members)()


@pytest.mark.filterwarnings("ignore:overflow encountered in exp")
@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda q, n, p: [(n, "of", 1)] * (n == 3), r"n = 3, phase 'on'.*unknown phase 'of'; did you mean 'off'"),
        (
            lambda q, n, p: [(n - 2, p, 1)] * (n > 0),
            r"n = 1, phase 'on'.*line \d+.*level -1; guard it with `if n >= 2`",
        ),
        (lambda q, n, p: [(-3, p, 1)], "leads to level -3"),
        (lambda q, n, p: [(n, p, q.up - q.down)] * (n > 4), r"n = 5, phase 'on'.*negative rate -1"),
        (lambda q, n, p: [(n + 1, p, 0.5 - 0.03 * n)], r"n = 17, phase 'on'.*negative rate -0.01"),
        (lambda q, n, p: [(n, p, math.exp(n))], r"math.exp\(n\).*jnp.exp\(n\)"),
        (lambda q, n, p: [(n, p, np.exp(n))], r"jnp.exp\(n\)"),
        (lambda q, n, p: [(n, p, math.exp(q.up))], "real parameters are traced"),
        (lambda q, n, p: [(n, p, [1, 2][n])], r"table\[min\(n"),
        (lambda q, n, p: [(k, p, 1) for k in range(n)], r"range\(min\(n"),
        (lambda q, n, p: [(n, p, 1)] if q.up > 1 else [], "jnp.where"),
        (lambda q, n, p: [(n, p, min(n * q.up, 3))], "jnp.minimum"),
        (lambda q, n, p: [(n, p, 1)] if n % 2 else [], "jnp.where"),
        (lambda q, n, p: [(2 * n, p, 1)], "n plus an integer"),
        (lambda q, n, p: [(jnp.minimum(n, q.up), p, 1)], "Python's min"),
        (lambda q, n, p: [(n, n, 1)] * (n > 0), "n = 1, phase 'on'.*unknown phase 1"),
        (lambda q, n, p: [(n, p)], r"must yield \(level, phase, rate\).*not a tuple of 2$"),
        (lambda q, n, p: [qjax.Move(q.up, n=n + 1)], "not a qjax.Move, which is for a System$"),
        (lambda q, n, p: [(n, p, "lost", q.up)], "with a string, not a number$"),
        (lambda q, n, p: [(n, p, q.solve)], "not the method solve, uncalled$"),
        (lambda q, n, p: [(n, p, "fast")], "one real number"),
        (lambda q, n, p: [(n, p, 1, 2)], "name its flow with a string"),
        (lambda q, n, p: [(n, p, q.upp)], "AttributeError.*upp"),
        (lambda q, n, p: [(n + 600, p, 1)], "more than 512 phases"),
        (lambda q, n, p: [(n, p, 1)] * (n > 10**9), "20,000,000 states"),
        (lambda q, n, p: [(n, p, math.log(n + 1))], r"more than 800 levels.*math.log.*Bound the chain"),
        (lambda q, n, p: [(n, p, {0: 1}[n])], r"n = 1, phase 'on'.*KeyError.*table.get"),
        (lambda q, n, p: [(n, p, functools.cache(abs)(q.up))], "no real parameter to a cached function"),
    ],
)
def test_a_bad_rule(rule, message, monkeypatch):
    monkeypatch.setattr("qjax.rules.chain.reachable.MAX_PIECES", 800)
    with pytest.raises(ValueError, match=message):
        chain_with(rule).solve()


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"phases": "up"}, "sequence of labels"),
        ({"phases": lambda q: range(2)}, "put @property above it"),
        ({"phases": (None,), "transitions": lambda q, n, p: [(n + 1, 0, q.up)]}, "unknown phase 0; declare the phases"),
        ({"transitions": lambda q, n: []}, r"a rule raises TypeError.*must be \(self, n, phase\)"),
        ({"phases": ()}, "1 to 512 phases"),
        ({"phases": range(10**9)}, "1 to 512 phases"),
        ({"phases": ("a", "a")}, "different"),
        ({"in_system": lambda q, n, p: n - 1}, "n = 0.*cannot be negative"),
        ({"in_system": lambda q, n, p: n / 2}, "whole number"),
    ],
)
def test_a_bad_declaration(members, message):
    with pytest.raises(ValueError, match=message):
        chain_with(lambda *_: [], **members).solve()


def test_two_closed_classes():
    def rule(q, n, phase):
        return [(n, "left", 1), (n, "right", 1)] * (phase == "start")

    with pytest.raises(ValueError, match=r"two closed classes.*'left'.*'right'"):
        chain_with(rule, phases=("start", "left", "right")).solve()


def test_probabilities_above_one_raise_at_a_point_and_are_invalid_in_an_array():
    for call in zoo.Slots(0.6, 0.7).solve, lambda: zoo.Slots(0.6, 0.7).pmf(12):
        with pytest.raises(ValueError, match=r"n = 1, the probabilities add up to more than 1: 0.6 from.*zoo.py"):
            call()
    assert zoo.Slots([0.3, 0.6], 0.7).solve().status.tolist() == [qjax.Status.OK, qjax.Status.INVALID]


def test_an_expectation_may_not_hide_another_name():
    with pytest.raises(TypeError, match="status"):
        chain_with(lambda *_: [], status=qjax.expectation(lambda q, n, p: n))


def test_a_solution_says_where_to_find_what_it_lacks():
    solution = zoo.Slots(0.3, 0.6).solve()
    for name, advice in ("pmf", r"call queue.pmf\(\)"), ("mean_wait", "declares in_service and leavers"):
        with pytest.raises(AttributeError, match=advice):
            getattr(solution, name)
