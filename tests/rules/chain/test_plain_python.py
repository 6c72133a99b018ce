"""Rules that use n as a plain integer, against the same rules called with plain integers."""

import functools
import math
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import rules

import qjax
from qjax.rules.chain.reading import structure_of

SPEEDS = [0.6, 0.7, 0.9, 1.3]


def queue_with(service, room=math.inf, **members):
    """Arrivals while there is room, and the given rate of service."""

    def transitions(self, n, phase):
        if n < room:
            yield n + 1, phase, self.up
        if n > 0:
            yield n - 1, phase, service(self, n), "served"

    declared = {"__annotations__": {"up": qjax.Rate, "down": qjax.Rate, "size": int}, "transitions": transitions}
    return type("Plain", (qjax.Chain,), declared | members)(up=0.5, down=1.1, size=7)


def assert_right(chain, levels, engine="direct"):
    solution, (expected, _) = chain.solve(engine=engine), rules.measures(chain, levels)
    for name, value in expected.items():
        assert float(getattr(solution, name)) == pytest.approx(value, rel=1e-8, abs=1e-13), name


def changes(chain):
    return [piece.low for piece in structure_of(chain).written]


def or_last(table, n):
    try:
        return table[n]
    except Exception:
        return table[-1]


def chats(q, n):
    each, extra = divmod(min(n, 3 * q.size), q.size)
    return ((q.size - extra) * SPEEDS[each] + extra * SPEEDS[min(each + 1, 3)]) * q.down / q.size


@functools.cache
def harmonic(n, start):
    return start if n == 0 else harmonic(n - 1, start) + 1 / n


@pytest.fixture
def short_horizon(monkeypatch):
    monkeypatch.setattr("qjax.rules.chain.runs.HORIZON", 64)
    monkeypatch.setattr("qjax.rules.chain.runs.LEAST_HORIZON", 64)


@pytest.mark.usefixtures("short_horizon")
@pytest.mark.parametrize(
    "service",
    [
        chats,
        lambda q, n: {1: 0.5, 2: 0.8}.get(n, q.down),
        lambda q, n: q.down * (2 if n in {2, 3, 9} else 1),
        lambda q, n: n * q.down * {(4, "a"): 0.1}.get((n + 1, "a"), 1),
        lambda q, n: jnp.where(q.down > 1, {3: 0.2}.get(n, 1.0), 2.0),
        lambda q, n: {"2": 0.3}.get(str(n), 1.0),
        lambda q, n: n * or_last(SPEEDS, n),
        lambda q, n: or_last(np.array(SPEEDS), n),
        lambda q, n: q.down * min(math.sqrt(0.5 * n), 3),
    ],
)
def test_a_rule_that_settles(service):
    assert_right(queue_with(service), 120)


@pytest.mark.parametrize(
    "service",
    [
        lambda q, n: q.down * math.exp(-0.003 * n) / 2,
        lambda q, n: np.log1p(n) * q.down / 11,
        lambda q, n: sum(1 / (k + 1) for k in range(n)) / 12,
        lambda q, n: harmonic(n, 1) / 14,
        lambda q, n: q.up * (1.5 if n % 2 else 0.66),
        lambda q, n: {"1": 0.75}.get(str(int(n) % 2), 0.33),
        lambda q, n: len(str(n)) / 6 + (n & 1) / 100,
    ],
)
def test_a_finite_chain_of_hundreds_of_levels(service):
    assert_right(queue_with(service, room=320), 320)


def test_a_rule_that_changes_at_hundreds_of_levels():
    chain = queue_with(lambda q, n: 0.3 + 0.4 * any(n == 2 * k for k in range(1, 170)) + (n > 340))
    assert_right(chain, 400)


class Aloha(qjax.Chain):
    send_prob: qjax.Probability
    retry_prob: qjax.Probability
    terminals: int
    discrete_time = True

    def transitions(self, n, phase):
        assert n <= self.terminals
        idle, s, p = self.terminals - n, self.send_prob, self.retry_prob
        new = [math.comb(idle, k) * s**k * (1 - s) ** (idle - k) for k in range(idle + 1)]
        if n > 0:
            yield n - 1, phase, new[0] * n * p * (1 - p) ** (n - 1)
        if idle > 0:
            yield n + 1, phase, new[1] * (1 - (1 - p) ** n)
        for k in range(2, idle + 1):
            yield n + k, phase, new[k]


class Clearing(qjax.Chain):
    """Only its rates bound it, and it jumps both by a distance and to a fixed level."""

    up: qjax.Rate

    def transitions(self, n, phase):
        yield n + 3, phase, self.up * math.sqrt(max(0, 600 - int(n)))
        yield 0, phase, 0.01 * math.log1p(n)
        yield int(n) - 1, phase, math.sqrt(n)

    def in_system(self, n, phase):
        return math.isqrt(n)

    @qjax.expectation
    def digits(self, n, phase):
        return len(str(n))


def test_jumps_counts_and_expectations():
    assert_right(Aloha(0.03, 0.2, 10), 10)
    assert_right(Clearing(0.4), 610)
    assert structure_of(Clearing(0.4)).size == 4


def test_a_table_is_one_piece_with_the_right_slope_in_both_engines():
    chain = queue_with(lambda q, n: q.down * math.exp(-0.003 * n) / 2, room=300)
    assert len(changes(chain)) < 8
    assert_right(chain, 300, "compiled")
    ends = [rules.measures(chain.replace(down=1.1 + step), 300)[0]["mean_in_system"] for step in (-1e-5, 1e-5)]
    slope = jax.grad(lambda down: chain.replace(down=down).solve(engine="direct").mean_in_system)(1.1)
    assert slope == pytest.approx((ends[1] - ends[0]) / 2e-5, rel=1e-6)


@pytest.mark.usefixtures("short_horizon")
def test_jax_numpy_of_a_plain_level_is_plain_inside_jit():
    chain = queue_with(lambda q, n: q.down * SPEEDS[jnp.minimum(n, 3)])
    mean = jax.jit(lambda down: chain.replace(down=down).solve().mean_in_system)(1.1)
    assert mean == pytest.approx(rules.measures(chain, 60)[0]["mean_in_system"], rel=1e-9)


def test_quotients_make_few_pieces():
    assert changes(queue_with(chats).replace(size=1000)) == [0, 1, 1000, 1001, 2000, 2001, 3000, 3001]
    assert changes(queue_with(lambda q, n: 1 + sum(divmod(n, 3)))) == [0, 1]


def test_a_computed_key_within_the_horizon_is_found():
    assert changes(queue_with(lambda q, n: {(q.size + 50) * 71: 2.0}.get(n, 1.0))) == [0, 1, 4047, 4048]


@pytest.mark.usefixtures("short_horizon")
def test_changes_beyond_the_horizon_are_found():
    far, table = {30_000: 2.0}, [1.0] * 300 + [2.0] + [1.0] * 50
    assert changes(queue_with(lambda q, n: far.get(n - 5, 1.0))) == [0, 1, 30_005, 30_006]
    assert changes(queue_with(lambda q, n: {3 * q.size: 2.0}.get(n, 1.0)).replace(size=900)) == [0, 1, 2700, 2701]
    assert changes(queue_with(lambda q, n: or_last(table, n))) == [0, 1, 300, 301]
    assert changes(queue_with(lambda q, n: 1 + (math.sqrt(n) > 20))) == [0, 1, 401]
    with pytest.raises(ValueError, match="change somewhere between levels"):
        queue_with(lambda q, n: 1 + (math.sqrt(n) > 2000)).solve()


@pytest.mark.usefixtures("short_horizon")
def test_a_cache_gives_nothing_from_an_earlier_reading():
    @functools.cache
    def speed(n, factor):
        return 0.7 if n < 3 else factor * n

    for room in (9, math.inf, 5):
        assert_right(queue_with(lambda q, n: q.down * speed(n, 0.4), room), 60)
        assert speed.cache_info().currsize < 64 + 60  # less than a horizon of stand-ins, and the oracle's own calls


def test_a_parameter_kept_from_an_earlier_call_is_refused():
    kept = {}
    with pytest.raises(ValueError, match="in state n = "):
        queue_with(lambda q, n: kept.setdefault("rate", 2 * q.down) * min(n, 2)).solve()


@pytest.mark.slow
@pytest.mark.usefixtures("short_horizon")
@pytest.mark.parametrize("seed", range(12))
def test_random_rules(seed):
    draw = random.Random(seed)
    room, step, top = draw.choice([30, 280, math.inf]), draw.choice([-7, -2, 3, 5]), draw.randrange(5, 40)
    keys = {(draw.randrange(40), draw.choice("ab")): draw.uniform(0.5, 2) for _ in range(6)}
    table = [draw.uniform(0.8, 2) for _ in range(41)]
    factors = [
        lambda n, phase: keys.get((n, phase), 1),
        lambda n, phase: table[min(n, top) // step],
        lambda n, phase: table[(9 - 2 * min(n, top)) % step],
        lambda n, phase: or_last(table, n),
        lambda n, phase: 1 + math.comb(min(n, top), 2) / 100,
        lambda n, phase: 1 + n / 9,
    ]
    first, second, third = draw.sample(factors, 3)

    class Drawn(qjax.Chain):
        up: qjax.Rate
        phases = ("a", "b")

        def transitions(self, n, phase):
            if n < room:
                yield n + 2, phase, self.up
            yield n, "a" if phase == "b" else "b", third(n, phase), "switches"
            if n > 0:
                yield n - 1, phase, first(n, phase) * second(n, phase)

    assert_right(Drawn(0.1), 130)


def halved_or_slow(q, n):
    try:
        return q.down * SPEEDS[min(n // 2, 3)] if n > 9 else q.down * SPEEDS[n // 3]
    except Exception:
        return q.down


@pytest.mark.parametrize(
    "service",
    [
        lambda q, n: q.down * (2 if isinstance(n, int) else 1),
        lambda q, n: q.down * (2 if str(n % 2) == "0" else 1),
        lambda q, n: q.down * or_last(SPEEDS, n // 2),
        halved_or_slow,
    ],
)
def test_a_rule_that_can_tell_n_from_an_integer(service):
    assert_right(queue_with(service, room=40), 41)


def test_such_a_rule_is_refused_if_it_never_settles(monkeypatch):
    monkeypatch.setattr("qjax.rules.chain.reachable.MAX_PIECES", 50)
    with pytest.raises(ValueError, match="change at more than 50 levels"):
        queue_with(lambda q, n: q.down * (n if isinstance(n, int) else 1)).solve()
