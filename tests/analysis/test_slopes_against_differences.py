"""Every analysis has the slopes that differences give: at random numbers, and at round ones, equal ones and zeros.

A step that is skipped because its value is 0 shows only at the last three.
"""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles.differences import slopes_from_the_right

import qjax
from qjax import Move, Rate, Steps
from qjax.models import (
    BatchVacation,
    DeterministicBalking,
    GeneralService,
    ImpatientVacation,
    MultiServer,
    PhaseTypeQueue,
    RetrialVacation,
    SlottedRetrial,
)


class Room(qjax.Chain):
    """A server that fails, and a few places. Those who find it busy may balk, and those who wait may give up."""

    arrival: Rate
    service: Rate
    repair: Rate
    failure: Rate
    joining: Rate
    impatience: Rate
    phases = ("up", "down")
    leavers = {"served": "in_service", "lost": "waiting"}  # noqa: RUF012

    def in_service(self, n, phase):
        return min(n, 1) if phase == "up" else 0

    def transitions(self, n, phase):
        if n < 3:
            yield n + 1, phase, self.joining if n else self.arrival
        yield n, "down" if phase == "up" else "up", self.failure if phase == "up" else self.repair
        yield n - 1, phase, self.in_service(n, phase) * self.service, "served"
        yield n - 1, phase, (n - self.in_service(n, phase)) * self.impatience, "lost"


class Slots(qjax.Chain):
    service: Rate
    joining: Rate
    discrete_time = True
    leavers = {"served": "in_service"}  # noqa: RUF012

    def in_service(self, n, phase):
        return min(n, 1)

    def transitions(self, n, phase):
        if n < 3:
            yield n + 1, phase, self.joining / 8 if n else 0.5
        if n > 0:
            yield n - 1, phase, self.service / 4, "served"


class Stations(qjax.System):
    arrival: Rate
    service: Rate
    repair: Rate
    failure: Rate
    detour: Rate

    def variables(self):
        return dict(first=range(3), second=range(3), up=(True, False))  # noqa: C408

    def moves(self, s):
        yield Move(self.arrival, when=s.first < 2, first=s.first + 1)
        yield Move(self.service, when=(s.first > 0) & s.up, first=s.first - 1, name="served")
        yield Move(self.detour, when=(s.first > 0) & (s.second < 2), first=s.first - 1, second=s.second + 1)
        yield Move(self.service, when=s.second > 0, second=s.second - 1)
        yield Move(np.where(s.up, self.failure, self.repair), up=~s.up)


def room(x):
    return Room(x["a"], x["b"], x["c"], x["x"], x["y"], x["z"])


def stations(x):
    return Stations(x["a"], x["b"], x["c"], x["x"], x["y"])


def measures(solution):
    return jnp.stack([jnp.ravel(x) for name, x in solution.measures.items() if name != "traffic_intensity"])


def plain(law):
    return law if isinstance(law, jax.Array) else law.values


def of_law(law, x):
    return jnp.stack([*law.sf(jnp.array([x["t"], 1.25])), law.quantile(0.96875), law.mean, law.var])


def tails(queue, t):
    laws = queue.wait(), queue.wait("joined"), queue.sojourn(), queue.sojourn("joined")
    return jnp.stack([law.sf(t) for law in laws])


def schedule(x, first="arrival", second="service"):
    return {first: Steps(jnp.array([x["t"]]), jnp.array([x["x"]])), second: Steps(jnp.array([x["u"]]), [3.0])}


def at_least_two(n, phase):
    return n >= 2


# Each is a function of some numbers: a, b and c are above 0; x, y and z may be 0; and t and u are times, which may too.
OF_USERS_RULES = {
    "a chain's steady state": ("abcxyz", lambda x: measures(room(x).solve())),
    "a chain's laws": ("abcxyz", lambda x: jnp.append(room(x).pmf(4), room(x).joint(4))),
    "a chain's wait": ("abcxyzt", lambda x: of_law(room(x).wait(), x)),
    "a chain's sojourn": ("abcxyzt", lambda x: of_law(room(x).sojourn("joined"), x)),
    "a wait in slots": ("by", lambda x: Slots(x["b"], x["y"]).wait().sf(jnp.arange(5.0))),
    "a chain's transient": ("abcxyzt", lambda x: measures(room(x).transient(jnp.array([x["t"], 1.0]), start=1))),
    "a transient from a steady state": ("abcxyz", lambda x: measures(room(x).replace(arrival=3).transient(1, room(x)))),
    "a chain's schedule": ("abcxyztu", lambda x: measures(room(x).transient(3.0, 1, schedule(x)))),
    "a chain's passage": ("abcxyzt", lambda x: of_law(room(x).time_until(lambda n, _: n == 0, start=2), x)),
    "a passage that may not end": ("abcxyzt", lambda x: room(x).time_until(at_least_two).sf(jnp.array([x["t"], 1.0]))),
    "a scheduled passage": (
        "abcxyztu",
        lambda x: of_law(room(x).time_until(lambda n, _: n == 0, 2, schedule=schedule(x)), x | {"t": 0.75}),
    ),
    "a system's steady state": ("abcxy", lambda x: measures(stations(x).solve())),
    "a system's law": ("abcxy", lambda x: plain(stations(x).marginal("first", "up"))),
    "a system's schedule": ("abcxytu", lambda x: measures(stations(x).transient(3.0, None, schedule(x)))),
    "a system's passage": ("abcxyt", lambda x: of_law(stations(x).time_until(lambda s: s.first == 2), x)),
    "an optimum": (
        "abx",
        lambda x: (
            qjax.minimize(
                lambda q, s: s.mean_in_system + q.service_rate,
                MultiServer(x["a"], 1, 1, capacity=3, impatience_rate=x["x"]),
                {"service_rate": (0.01, 9)},
                starts=8,
            ).cost
        ),
    ),
}


def erlang(x, **more):
    return MultiServer(x["a"], x["b"], 5, impatience_rate=x["x"], target_wait=x["t"], **more)


BUILT_IN = {
    "MultiServer": ("abxt", erlang),
    "MultiServer with a capacity": ("abxt", lambda x: erlang(x, capacity=7)),
    "ImpatientVacation": ("abcxyt", lambda x: ImpatientVacation(x["a"], 4 + x["b"], x["x"], x["c"], x["y"])),
    "GeneralService": ("abt", lambda x: GeneralService(x["a"], qjax.TwoMoments(x["b"] / 8, 2))),
    "GeneralService with a capacity": ("abt", lambda x: GeneralService(x["a"], qjax.Exponential(x["b"]), 3)),
    "DeterministicBalking": ("at", lambda x: DeterministicBalking(x["a"], 0.7, 0.5, 4)),
    "PhaseTypeQueue": ("abt", lambda x: PhaseTypeQueue(qjax.Gamma(4 * x["a"], 2), qjax.Exponential(x["b"]), 2)),
    "BatchVacation": ("axyt", lambda x: BatchVacation(x["a"] / 4, 2, x["x"], 2, 0.5, x["y"], [0.5, 0.5])),
    "RetrialVacation": ("axyt", lambda x: RetrialVacation(x["a"] / 4, 2, x["x"], 2, x["y"] / 4, 0.5, 2, 2)),
    "SlottedRetrial": ("ax", lambda x: SlottedRetrial(x["a"] / 16, x["x"] / 4, 0.5, [0.5, 0.5])),
}
ANALYSES = dict(OF_USERS_RULES)
for title, (letters, build) in BUILT_IN.items():
    ANALYSES[f"{title}'s steady state"] = letters, lambda x, build=build: measures(build(x).solve())
    ANALYSES[f"{title}'s times"] = letters, lambda x, build=build: tails(build(x), x.get("t", 2.0))


def drawn(letters, how, seed):
    """All equal, with zeros or without; or each one round, 0 or random."""
    draw = random.Random(seed)
    positive = {
        "equal": lambda: 1.0,
        "zeros": lambda: 1.0,
        "mixed": lambda: draw.choice([0.5, 1.0, 2.0, draw.uniform(0.5, 2)]),
    }[how]
    may_be_zero = {"equal": 0, "zeros": 1, "mixed": 0.5}[how]
    return {x: 0.0 if x > "c" and draw.random() < may_be_zero else positive() for x in letters}


def check(name, how, seed):
    letters, function = ANALYSES[name]
    point = drawn(letters, how, f"{name} {seed}")
    value, slopes = jax.linearize(function, point)
    np.testing.assert_allclose(value, function(point), rtol=1e-9, atol=1e-12, err_msg=str(point))
    for letter, expected in slopes_from_the_right(function, point).items():
        found = slopes({x: float(x == letter) for x in point})
        assert np.isfinite(expected).all(), f"in {letter} at {point}"
        np.testing.assert_allclose(found, expected, rtol=2e-6, atol=2e-7, err_msg=f"in {letter} at {point}")


@pytest.fixture(autouse=True)
def direct_engine(monkeypatch):
    monkeypatch.setenv("QJAX_ENGINE", "direct")


@pytest.mark.parametrize("name", ANALYSES)
def test_at_zeros_and_equal_rates(name):
    check(name, "zeros", 0)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
@pytest.mark.parametrize("name", OF_USERS_RULES)
def test_at_a_mixture(name, seed):
    check(name, "mixed", seed)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["equal", "mixed"])
@pytest.mark.parametrize("name", ANALYSES)
def test_at_more_points(name, how):
    check(name, how, 3)


class Forked(qjax.System):
    """A failure is repaired, if `repair` is above 0. The odd state is neither entered nor left."""

    failure: Rate
    repair: Rate
    never: Rate = 0

    def variables(self):
        return {"n": range(3), "state": ("up", "down", "odd")}

    def moves(self, s):
        yield Move(1.0, when=s.n < 2, n=s.n + 1)
        yield Move(2.0, when=(s.n > 0) & (s.state == "up"), n=s.n - 1)
        yield Move(self.failure, when=s.state == "up", state="down")
        yield Move(self.repair, when=s.state == "down", state="up")
        yield Move(self.never, state=np.where(s.state == "odd", "up", "odd"))


def test_a_trap_that_is_never_entered_spoils_no_other_slope():
    def mean(x):
        return Forked(x["failure"], 1.0).solve().mean_n

    expected = slopes_from_the_right(mean, {"failure": 0.0})
    assert jax.grad(mean)({"failure": 0.0})["failure"] == pytest.approx(expected["failure"], rel=1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: Forked(x, 0).solve().mean_n,
        lambda x: Room(1, 2, 0, x, 1, 0).solve().mean_in_system,
        lambda x: Forked(x, 0).time_until(lambda s: s.n == 0, {"n": 1}).mean,
    ],
)
def test_a_rate_of_0_into_a_trap_has_no_ordinary_slope(function):
    value, slope = jax.value_and_grad(function)(0.0)
    assert value == function(0.0) < 2
    assert not abs(slope) < 1e100


def test_time_0_comes_before_a_change_at_time_0():
    def at_zero(change):
        queue, steps = MultiServer(3, 2, 1), {"arrival_rate": Steps(jnp.array([change]), [0.0])}
        return queue.transient([0, 1], 1, steps).mean_in_system[0] + queue.time_until(
            at_least_two, 1, schedule=steps
        ).sf(0)

    assert jax.grad(at_zero)(0.0) == 0


@pytest.mark.parametrize("transform", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_the_edges_of_a_law(transform):
    sojourn, peaked = (
        MultiServer(1, 3, 1).sojourn(),
        lambda x: GeneralService(x[0], qjax.Gamma(1, 0.5)).sojourn().sf(x[1]),
    )
    assert transform(jax.grad(sojourn.cdf))(0.0) == pytest.approx(2)
    assert transform(jax.grad(sojourn.quantile))(0.0) == pytest.approx(1 / 2)
    assert transform(jax.grad(peaked))(jnp.array([0.5, 0])).tolist() == [0, -np.inf]
    assert np.isnan(transform(jax.grad(jax.grad(sojourn.cdf)))(0.0))
