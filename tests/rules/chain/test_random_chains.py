"""Seeded random rules, of every shape at once, against the same rules solved state by state."""

import numpy as np
import pytest
from oracles import rules
from unoptimised import jit_unoptimised

import qjax

LEVELS = 130


def random_chain(seed):
    rng = np.random.default_rng(seed)
    count, top, impatient = rng.integers(1, 4), rng.choice([6, np.inf, np.inf]), rng.random() < 0.25
    table = []
    for source in range(count):
        for jump in rng.choice([1, 1, 1, -1, -1, -1, 0, 0, 2, -2, None], rng.integers(2, 5)):
            low, high = (0, np.inf) if rng.random() < 0.7 else (int(rng.integers(3)), rng.choice([3, 5, np.inf]))
            rate = rng.uniform(0.2, 1) * (4 if jump in (-1, -2) else 1)
            table.append((source, jump, int(rng.integers(count)), low, high, rate))

    class Random(qjax.Chain):
        scale: qjax.Rate = 1
        phases = range(count)

        def transitions(self, n, phase):
            for source, jump, target, low, high, rate in table:
                level = 1 if jump is None else n + jump
                if source == phase and low <= n < high and 0 <= level <= top:
                    speed = n if impatient and jump == -1 else self.scale if jump == 1 else 1
                    yield level, target, rate * speed, "falls" if jump == -1 else None

        def in_system(self, n, phase):
            return n + phase % 2

    return Random()


def directly(chain):
    return chain.solve(engine="direct"), chain.pmf(5, engine="direct")


def compiled(chain):
    return jit_unoptimised(lambda chain: (chain.solve(), chain.pmf(5)))(chain)


def check(seed, answers):
    """Whether the chain could be compared."""
    chain = random_chain(seed)
    try:
        solution, first_five = answers(chain)
    except ValueError as error:
        assert "two closed classes" in str(error)
        return False
    if solution.status == qjax.Status.UNSTABLE:
        assert rules.measures(chain, LEVELS)[0]["mean_in_system"] > LEVELS / 4
        return False
    assert solution.status == qjax.Status.OK
    expected, pmf = rules.measures(chain, LEVELS)
    if pmf[-10:].sum() > 1e-13:
        return False
    for name, value in expected.items():
        assert solution.measures[name] == pytest.approx(value, rel=1e-9, abs=1e-10), name
    np.testing.assert_allclose(first_five, pmf[:5], rtol=1e-9, atol=1e-12)
    return True


def test_random_rules():
    assert sum(check(seed, directly) for seed in range(100)) >= 50


@pytest.mark.slow
def test_random_rules_as_the_compiled_engine_reads_them():
    assert sum(check(seed, compiled) for seed in range(12)) >= 6
