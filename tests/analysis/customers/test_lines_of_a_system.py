"""The times of the customers in each of a system's lines."""

import heapq
from typing import ClassVar

import jax
import numpy as np
import pytest
from oracles.clocks import Line, LineSystem, Priorities
from scipy import stats

import qjax
from qjax import Deterministic, Exponential, Gamma, Move


class Classes(qjax.System):
    """The first class pushes the second off the servers. Those of the second who wait may give up."""

    first_rate: qjax.Rate
    second_rate: qjax.Rate
    impatience_rate: qjax.Rate = 0.0
    servers: int = 1
    leavers: ClassVar = {"served": "in_service", "lost": "waiting"}

    def variables(self):
        return {"first": qjax.UNBOUNDED, "second": qjax.UNBOUNDED}

    def in_service(self, s):
        first = np.minimum(s.first, self.servers)
        return {"first": first, "second": np.minimum(s.second, self.servers - first)}

    def moves(self, s):
        busy = self.in_service(s)
        yield Move(self.first_rate, first=s.first + 1)
        yield Move(self.second_rate, second=s.second + 1)
        yield Move(1.0 * busy["first"], name="served", first=s.first - 1)
        yield Move(1.0 * busy["second"], name="served", second=s.second - 1)
        yield Move((s.second - busy["second"]) * self.impatience_rate, name="lost", second=s.second - 1)


class Ranked(Priorities):
    leavers: ClassVar = {"served": "in_service"}

    def in_service(self, s):
        return {"high": 1 * (s.serving == "high"), "low": 1 * (s.serving == "low")}

    def moves(self, s):
        for move in super().moves(s):
            yield Move(move.rate, move.when, move.name and "served", **move.new_values)


class OneLine(LineSystem):
    leavers: ClassVar = {"served": "in_service"}

    def in_service(self, s):
        return {"jobs": np.minimum(s.jobs, 1)}


def test_the_first_class_does_not_notice_the_second():
    queue, alone = Classes(0.8, 0.5, 0.3, servers=2), qjax.models.MultiServer(0.8, 1, 2)
    for event in "wait", "sojourn":
        found, expected = getattr(queue, event)(line="first"), getattr(alone, event)()
        np.testing.assert_allclose(found.sf([0, 1, 4]), expected.sf([0, 1, 4]), rtol=1e-9)


@pytest.mark.parametrize("line", ["first", "second"])
def test_littles_law_holds_in_each_line(line):
    queue = Classes(0.6, 0.9, 0.3, servers=2)
    solution, rate = queue.solve(), getattr(queue, f"{line}_rate")
    mean = solution.measures[f"mean_{line}"] / rate
    found = [queue.sojourn("joined", line=line).mean, solution.measures[f"mean_sojourn_{line}"]]
    assert found == pytest.approx([mean, mean], rel=1e-9)
    assert set(solution.measures) == set(queue.measures)


def test_a_sojourn_is_what_a_simulation_of_the_customers_finds():
    random, times, line, now = np.random.default_rng(0), [], [], 0.0
    for arrival in random.exponential(2, 60_000).cumsum():
        while line and now + line[0][2][0] <= arrival:
            rank, came, (work,) = heapq.heappop(line)
            now += work
            times += [now - came] * rank
        if line:
            line[0][2][0] -= arrival - now
        heapq.heappush(line, (int(random.random() < 0.6), now := arrival, [random.exponential()]))
    at = np.array([1, 3, 8])
    found = Classes(0.2, 0.3).sojourn(line="second").sf(at)
    np.testing.assert_allclose(found, (np.array(times)[:, None] > at).mean(axis=0), atol=0.008)


@pytest.mark.parametrize("law", [Gamma(1, 2), Deterministic(1)], ids=repr)
def test_cobhams_waits(law):
    queue, residual = Ranked(0.2, 0.3, law, law), 0.25 * (1 if isinstance(law, Deterministic) else 1.5)
    solution, expected = queue.solve(), [residual / 0.8, residual / (0.8 * 0.5)]
    assert [solution.mean_wait_high, solution.mean_wait_low] == pytest.approx(expected, rel=1e-9)
    if isinstance(law, Gamma):
        assert [queue.wait(line=line).mean for line in ("high", "low")] == pytest.approx(expected, rel=1e-9)
    found = qjax.simulate(queue, events=4096, confidence=0.999).mean_wait_low
    assert found.low < expected[1] < found.high


@pytest.mark.parametrize(
    "laws",
    [
        (Deterministic(2), Gamma(1, 2)),
        (Gamma(8, 2), qjax.TwoMoments(1, 2), qjax.Geometric(2)),
        (Deterministic(8), Exponential(1), [0.5, 0.5]),
    ],
    ids=["fixed gaps", "geometric", "listed"],
)
def test_one_line_is_the_same_chain(laws):
    system, chain = OneLine(*laws), Line(*laws)
    for method in None, "elimination":
        assert system.solve(method).mean_wait_jobs == pytest.approx(float(chain.solve().mean_wait), rel=1e-9)
    if isinstance(laws[0], Gamma):
        assert system.solve().wait_p90 == pytest.approx(float(chain.solve().wait_p90), rel=1e-8)


def test_a_condition_on_the_state():
    wait = Classes(0.2, 0.3).wait(line="first", given=lambda s: s.first == 40)
    assert wait.quantile(0.9) == pytest.approx(stats.gamma(40).ppf(0.9), rel=1e-8)
    assert "no arrival meets the condition" in repr(Classes(0.2, 0.3).wait(line="first", given=lambda s: s.first < 0))


def test_percentiles_are_measures_with_slopes():
    queue, rates = Classes(0.2, 0.3), np.array([0.1, 0.3, 2])
    names = ["sojourn_first_p99", "sojourn_first_cdf(2)"]
    swept = qjax.sweep(queue, {"first_rate": rates[:2]}, measures=names, gradients=["first_rate"])
    np.testing.assert_allclose(swept.sojourn_first_p99, np.log(100) / (1 - rates[:2]), rtol=1e-8)
    np.testing.assert_allclose(swept.d_sojourn_first_p99.squeeze(), np.log(100) / (1 - rates[:2]) ** 2, rtol=1e-7)
    np.testing.assert_allclose(swept["sojourn_first_cdf(2)"], -np.expm1(-2 * (1 - rates[:2])), rtol=1e-9)
    assert queue.solve().sojourn_first_cdf(2) == pytest.approx(-np.expm1(-1.6), rel=1e-9)
    compiled = jax.jit(lambda rate: queue.replace(first_rate=rate).sojourn(line="first").quantile(0.99))
    assert compiled(0.2) == pytest.approx(np.log(100) / 0.8, rel=1e-8)


def test_what_is_wrong_is_named():
    class Nameless(Classes):
        leavers: ClassVar = {"served": "in_service"}

    class Misspelt(Classes):
        def in_service(self, s):
            return super().in_service(s) | {"third": 0}

    with pytest.raises(TypeError, match="say which line is meant, of first, second"):
        Classes(0.1, 0.1).wait()
    with pytest.raises(TypeError, match="unknown line 'third'; the lines are first, second"):
        qjax.sweep(Classes(0.1, 0.1), {"first_rate": [0.1]}, measures=["wait_third_p99"])
    with pytest.raises(ValueError, match=r"(?s)declare its lines.*def in_service"):
        LineSystem(Exponential(2), Exponential(1)).wait()
    with pytest.raises(ValueError, match=r'line \d+ .* removes a customer, so add "lost" to leavers'):
        Nameless(0.1, 0.1, 0.1).wait(line="second")
    with pytest.raises(ValueError, match="unknown variable 'third'"):
        Misspelt(0.1, 0.1).solve()
    with pytest.raises(TypeError, match="only a System has lines"):
        Line(Exponential(2), Exponential(1)).wait(line="jobs")
