"""A state's moves and rewards do not depend on which states are read with it, and flags add up as Python's do."""

import jax.numpy as jnp
import numpy as np
import pytest

import qjax
from qjax import Move

MIXING = {
    "a sum with no axis": lambda s: np.sum([s.a, s.n]),
    "a maximum": lambda s: s.n.max(),
    "any": lambda s: np.any([s.a, s.b]),
    "all": lambda s: np.all([s.a, s.b]),
    "a length": lambda s: len(s.n) / 8,
    "a running sum": lambda s: np.cumsum(s.n),
    "a neighbour": lambda s: np.roll(s.n, 1),
    "a mean by JAX": lambda s: jnp.mean(jnp.asarray(s.n)),
}


def system(reward=lambda self, s: 0, rate=lambda s: 0, when=lambda s: True):
    class Flags(qjax.System):
        limit: qjax.Rate = 0.5

        def variables(self):
            return {"a": (False, True), "b": (False, True), "n": range(2), "side": ("left", "right")}

        def moves(self, s):
            yield Move(1.0, a=~s.a)
            yield Move(1.0, b=~s.b)
            yield Move(1.0, side=np.where(s.side == "left", "right", "left"))
            yield Move(1.0 + rate(s), n=1 - s.n)
            yield Move(1.0, when=when(s), name="counted")

        @qjax.expectation
        def raised(self, s):
            return reward(self, s)

    return Flags()


@pytest.mark.parametrize("name", MIXING)
def test_a_rule_that_mixes_states_is_refused(name):
    mix = MIXING[name]
    asked = [system(reward=lambda _, s: mix(s)).solve, system(rate=mix).solve, lambda: qjax.simulate(system(rate=mix))]
    for ask in asked:
        with pytest.raises(ValueError, match="depends on which other states are in s"):
            ask()


def test_so_is_a_condition():
    with pytest.raises(ValueError, match=r"line \d+ .*when=when\(s\).* depends on which other states"):
        system(when=MIXING["any"]).solve()
    with pytest.raises(ValueError, match="the condition gives depends on which other states"):
        system().time_until(lambda s: np.sum([s.a, s.n]) >= 2)


@pytest.mark.parametrize(
    "total",
    [
        lambda _, s: s.a + s.b,
        lambda _, s: np.sum([s.a, s.b], axis=0),
        lambda _, s: (s.n > 0) + (s.side == "left"),
        lambda _, s: (s.n / 2 > 0) + ~s.a,
        lambda _, s: np.logical_not(s.a) + np.isin(s.n, [1]),
        lambda self, s: (s.n > self.limit) + (s.a > self.limit),
        lambda _, s: 1 + (s.a - s.b),
    ],
)
def test_flags_add_up(total):
    assert system(total).solve().raised == pytest.approx(1)


@pytest.mark.parametrize(
    ("when", "share"),
    [(lambda s: s.a + s.b, 3 / 4), (lambda s: (s.a + s.b) & (s.n > 0), 3 / 8), (lambda s: ~(s.a + s.b), 1 / 4)],
)
def test_as_a_condition_their_sum_holds_where_either_does(when, share):
    assert system(when=when).solve().flow_counted == pytest.approx(share)


def test_a_rule_may_skip_a_move_that_no_state_has():
    class Skipping(qjax.System):
        def variables(self):
            return {"n": range(3)}

        def moves(self, s):
            yield Move(1.0, when=s.n < 2, n=s.n + 1)
            if (s.n > 0).any():
                yield Move(1.0, when=s.n > 0, n=s.n - 1)

    assert Skipping().solve().mean_n == pytest.approx(1)
