"""A system's steady state, by every solver, against product forms and a solver that goes state by state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles.systems import Cycle, Lamps, Series, Workshop, one_by_one, system_of

from qjax import UNBOUNDED, Move, Status

SLOW = pytest.mark.slow


def assert_agrees(system, cut, method=None):
    solution, right = system.solve(method), one_by_one(system, cut)
    assert solution.status == Status.OK, solution
    assert solution.measures == pytest.approx({name: right.get(name, 0) for name in solution.measures}, 1e-8, 1e-12)
    assert right.keys() <= solution.measures.keys()
    return solution


@pytest.mark.parametrize("method", ["qbd", "balance", "elimination", "iteration"])
def test_every_method_agrees_on_a_chain(method):
    assert assert_agrees(Workshop(0.8, 2, 2.5), 70, method).method == method


def test_one_unbounded_variable_gets_a_chains_solvers():
    assert assert_agrees(Workshop(3, 2, 2.5, impatience_rate=0.3, impatient=True), 60).method == "balance"
    solution = Series([0.5, 0.99999, 1.5], [1.0]).solve()
    assert (solution.method, solution.status.tolist()) == ("qbd", [Status.OK, Status.OK, Status.UNSTABLE])
    assert solution.mean_q0[1] == pytest.approx(99_999, rel=1e-9)


def birth_and_death(service):
    def moves(self, s):
        yield Move(self.rate, n=s.n + 1)
        yield Move(service(self, s), when=s.n > 0, n=s.n - 1, name="served")

    return system_of({"n": UNBOUNDED}, moves, square=lambda self, s: s.n**2)


@pytest.mark.parametrize(
    ("service", "method"),
    [
        (lambda self, s: np.minimum(s.n, 40) * 0.1 * self.rate, "qbd"),
        (lambda self, s: np.where(s.n > 20_000, 2.0, 1.5) * self.rate, "qbd"),
        (lambda self, s: np.stack([self.rate, 0.5 * self.rate, 3 * self.rate])[np.minimum(s.n, 2)], "qbd"),
        (lambda self, s: jnp.where(jnp.minimum(s.n, 4) > 3, 2 * self.rate, jnp.exp(-self.rate)), None),
        (lambda self, s: np.minimum(s.n * self.rate, 5.0), "balance"),
        (lambda self, s: self.rate * np.sqrt(s.n), "elimination"),
        (lambda self, s: self.rate * (1.2 + s.n % 3), "elimination"),
    ],
)
def test_rates_that_change_with_the_level(service, method):
    solution = assert_agrees(birth_and_death(service)(1.5), 90)
    assert method in (None, solution.method)


def test_a_phase_that_first_appears_at_a_high_level():
    def moves(self, s):
        yield Move(self.rate, n=s.n + 2, on=s.on | (s.n >= 70))
        yield Move(4.0, when=s.on, n=s.n - 1, on=s.n > 1)
        yield Move(0.01, when=s.n > 0, n=0, on=False, name="flushed")

    assert assert_agrees(system_of({"n": UNBOUNDED, "on": (False, True)}, moves)(0.5), 200).method == "qbd"


@pytest.mark.parametrize("rates", [[1.25, 4.0], [6.0, 5.5, 7.0]])
def test_the_error_covers_the_cuts(rates):
    loads = 1 / np.array(rates)
    for tol in (1e-3, 1e-6, 1e-10):
        solution = Series(1, rates).solve(tol=tol)
        means = np.array([solution.measures[f"mean_q{i}"] for i in range(len(rates))])
        assert np.abs(means * (1 - loads) / loads - 1).max() <= solution.error <= tol
    assert solution.method == ("elimination" if len(rates) == 2 else "iteration")


@pytest.mark.parametrize("rates", [(1, 1.5, 0.9), (1e3, 1e-3, 1), (1, 1e6, 1e-6), (1e-200, 3e-200, 2e-200)])
def test_every_probability_keeps_its_digits(rates):
    queue = Cycle(*rates, jobs=70)
    law, right = queue.marginal("b", "c").values, queue.product_form()
    assert law.min() == 0
    np.testing.assert_allclose(law, right, rtol=1e-11, atol=1e-150)


def test_slopes_of_any_order():
    def mean(log_rate):  # the start is far from the mode
        return Cycle(3.0, jnp.exp(log_rate), 0.7, jobs=30).solve().mean_b

    law = Cycle(3.0, 0.5, 0.7, jobs=30).product_form().sum(axis=1)
    offsets = np.arange(31) - law @ np.arange(31)  # in an exponential family the slopes of the mean are cumulants
    assert jax.grad(mean)(np.log(0.5)) == pytest.approx(-law @ offsets**2, rel=1e-9)
    assert jax.grad(jax.grad(mean))(np.log(0.5)) == pytest.approx(law @ offsets**3, rel=1e-9)
    slopes = jax.grad(lambda rates: Series(1, rates).solve().var_q1)(np.array([2.0, 3.0]))
    np.testing.assert_allclose(slopes, [0, -0.5], atol=1e-8)


def test_a_slope_at_a_rate_of_0_sees_states_that_have_no_probability():
    def moves(self, s):
        yield Move(1.0, n=s.n + 1)
        yield Move(5.0, when=(s.n > 0) & s.up, n=s.n - 1)
        yield Move(self.rate, up=False)
        yield Move(0.1, up=True)

    queue = system_of({"n": UNBOUNDED, "up": (True, False)}, moves)
    slopes = [jax.grad(lambda x, m=method: queue(x).solve(m).mean_n)(0.0) for method in ("qbd", "elimination")]
    assert slopes[1] == pytest.approx(float(slopes[0]), rel=1e-7)


def test_many_variables_are_solved_by_iteration_with_a_bound():
    wear = np.geomspace(0.01, 0.5, 12)
    solution, worn = Lamps(wear, 1.0).solve(), wear / (1 + wear)
    assert solution.method == "iteration"
    means = np.array([solution.measures[f"mean_lamp{i}"] for i in range(12)])
    assert np.abs(means / worn - 1).max() <= solution.error <= 1e-10
    assert solution.dark == pytest.approx(worn.prod(), rel=1e-8)
    slope = jax.grad(lambda x: Lamps(wear, x).solve().dark)(1.0)
    assert slope == pytest.approx(-worn.prod() * np.sum(1 / (1 + wear)), rel=1e-6)


@pytest.mark.parametrize("slow", [1e-4, 1e-6, 1e-8])
def test_a_stiff_iteration_is_bounded_without_extended_precision(slow, monkeypatch):
    def moves(self, s):
        for i, pace in enumerate([slow, *range(2, 10)]):
            name, neighbour = f"unit{i}", s[f"unit{(i + 1) % 9}"]
            yield Move(pace * self.rate, when=s[name] == 0, **{name: 1})
            yield Move(pace * (1.7 + 0.1 * neighbour), when=s[name] == 1, **{name: 0})

    monkeypatch.setattr(np, "longdouble", np.float64)  # as on Windows and on Apple's processors
    system = system_of({f"unit{i}": range(2) for i in range(9)}, moves)(1.1)
    solution = system.solve("iteration")
    assert abs(solution.mean_unit0 / system.solve("elimination").mean_unit0 - 1) <= solution.error <= 1e-10


@pytest.mark.slow
def test_elimination_takes_over_from_an_iteration_that_is_too_stiff():
    def moves(self, s):
        for i in range(12):
            yield Move(np.where(s[f"x{i}"], 2, 1) * (1.0 if i else self.rate), **{f"x{i}": ~s[f"x{i}"]})

    solution = system_of({f"x{i}": (False, True) for i in range(12)}, moves)(1e-14).solve()
    assert (solution.method, solution.mean_x0) == ("elimination", pytest.approx(1 / 3, rel=1e-12))


def test_only_reachable_states_are_built():
    seen = set()

    def moves(self, s):
        values = np.array([s[f"x{i}"] for i in range(30)])
        seen.update(map(tuple, values.T.tolist()))
        for i in range(30):
            yield Move(self.rate + i, when=values[i] == 9, **{f"x{i}": 0, f"x{(i + 1) % 30}": 9})

    variables = {f"x{i}": range(10) if i else range(9, -1, -1) for i in range(30)}
    times = 1 / np.arange(1, 31)
    assert system_of(variables, moves)(1).solve().mean_x4 == pytest.approx(9 * times[4] / times.sum())
    assert len(seen) == 30


def test_a_long_thin_system_is_explored_in_few_calls():
    calls = []

    def moves(self, s):
        calls.append(len(s.n))
        yield Move(self.rate, when=s.n < 40_000, n=s.n + 2)
        yield Move(1.0, when=s.n > 0, n=s.n - 2)

    assert system_of({"n": range(50_000)}, moves)(1).solve().mean_n == pytest.approx(20_000, rel=1e-10)
    assert len(calls) < 2000


@pytest.mark.parametrize("seed", [0, 2, 4, pytest.param(1, marks=SLOW)])
def test_random_systems(seed):
    rng = np.random.default_rng(seed)
    variables = {
        "a": range(-2, 9),
        "b": range(0, 21, 3),
        "c": ("x", "y", "z"),
        "d": UNBOUNDED if seed % 2 else range(4),
    }
    steps = [
        (rng.integers(-2, 3), 3 * rng.integers(-1, 2), rng.choice(list("xyz")), 10 ** rng.uniform(-2, 1))
        for _ in range(7)
    ]

    def moves(self, s):
        for da, db, label, rate in steps:
            inside = (s.a + da >= -2) & (s.a + da < 9) & (s.b + db >= 0) & (s.b + db < 21)
            yield Move(rate * (1 + s.b), when=inside & (s.c != label), a=s.a + da, b=s.b + db, c=label, name="step")
        yield Move(0.05, a=seed, b=3)  # the start is transient
        yield Move(self.rate, when=(s.a > 0) & (s.d < (99 if seed % 2 else 3)), d=s.d + 1)
        yield Move(s.d * 1.0, d=s.d - 1)

    assert_agrees(system_of(variables, moves, signed=lambda self, s: self.rate * s.a - s.b)(0.4), 11)


def test_a_cut_does_not_lock_a_server_that_favours_its_first_stage():
    def moves(self, s):
        yield Move(self.rate, first=s.first + 1)
        yield Move(4.0, when=s.first > 0, first=s.first - 1, second=s.second + 1)
        yield Move(4.0, when=(s.first == 0) & (s.second > 0), second=s.second - 1)

    solution = system_of({"first": UNBOUNDED, "second": UNBOUNDED}, moves)(1).solve()
    assert 2 * solution.mean_first + solution.mean_second == pytest.approx(1.5, rel=1e-9)  # stages of work in M/E₂/1


def two_lines(first_service, **expectations):
    def moves(self, s):
        yield Move(self.rate, a=s.a + 1)
        yield Move(first_service(s), when=s.a > 0, a=s.a - 1)
        yield Move(0.1, b=s.b + 1)
        yield Move(1.0, when=s.b > 0, b=s.b - 1)

    return system_of({"a": UNBOUNDED, "b": UNBOUNDED}, moves, **expectations)


@pytest.mark.parametrize(
    "service", [lambda s: np.where(s.a < 300, 5, 0.99), *(pytest.param(lambda s, x=x: x, marks=SLOW) for x in (0.5, 1))]
)
def test_an_unstable_system_has_no_number(service):
    solution = two_lines(service)(1).solve()
    assert solution.status == Status.NOT_CONVERGED
    assert np.isnan(list(solution.measures.values())).all()
    assert "a grows without bound" in repr(solution)


@pytest.mark.slow
def test_mass_far_from_the_start_is_found():
    assert two_lines(lambda s: s.a / 700)(1).solve().mean_a == pytest.approx(700, rel=1e-9)
    ratios = np.where((np.arange(1, 900) > 60) & (np.arange(1, 900) < 200), 2, 1 / 4)
    weights = np.cumprod([1, *ratios])
    valley = two_lines(lambda s: np.where((s.a > 60) & (s.a < 200), 0.5, 4))(1)
    assert valley.solve().mean_a == pytest.approx(weights @ np.arange(900) / weights.sum(), rel=1e-9)


def test_an_expectation_past_the_cut_is_right_or_nan():
    solution = two_lines(lambda s: 1.4, long=lambda self, s: s.a >= 200, absurd=lambda self, s: s.a > 10**5)(1).solve()
    assert solution.long == pytest.approx(1.4**-200, rel=1e-8, abs=0)
    assert np.isnan(solution.absurd)


def test_rates_of_0_are_harmless():
    idle = Series(0, [1, 2]).solve()
    assert list(idle.measures.values()) == [0] * 4
    solution = Cycle([0, 1, 0], [1, 0, 0], [1, 1, 0], jobs=5).solve()
    np.testing.assert_allclose(solution.mean_b, [0, 5, 0], atol=1e-60)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["elimination", "iteration"])
def test_traced_code_needs_no_callback(method):
    def mean(rate):
        return Cycle(rate, 0.5, 0.7, jobs=8).solve(method).mean_b

    traced = jax.jit(jax.vmap(jax.value_and_grad(mean))).trace(rates := jnp.array([3.0, 0.2]))
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    found = traced.lower().compile()(rates)
    np.testing.assert_allclose(np.transpose(found), [jax.value_and_grad(mean)(x) for x in rates], rtol=1e-8)


@pytest.mark.slow
def test_traced_code_has_fixed_cuts_and_says_when_they_are_too_shallow():
    class Shallow(Series):
        traced_cuts = {"q0": 20, "q1": 16}  # noqa: RUF012

    solution = Shallow([0.1, 0.8, 2], [1, 2]).solve(engine="compiled")
    assert solution.status.tolist() == [Status.OK, Status.NOT_CONVERGED, Status.NOT_CONVERGED]
    assert solution.mean_q1[0] == pytest.approx(1 / 19, rel=1e-10)


def test_what_happens_only_far_past_the_cuts_is_seen():
    def moves(self, s):
        service = np.where((s.a > 60) & (s.b > 60), self.rate, np.where(s.upgraded, 5, 3))
        for name in "ab":
            yield Move(1.0, **{name: s[name] + 1})
            yield Move(service, when=s[name] > 0, **{name: s[name] - 1})
        yield Move(1.0, when=s.a >= 50, upgraded=True)

    solution = system_of({"a": UNBOUNDED, "b": UNBOUNDED, "upgraded": (False, True)}, moves)(5).solve()
    assert solution.mean_a == pytest.approx(0.25)


@pytest.mark.slow
def test_a_collapse_that_needs_both_variables_to_be_large_is_seen():
    def moves(self, s):
        for name in "ab":
            yield Move(1.0, **{name: s[name] + 1})
            yield Move(np.where((s.a > 900) & (s.b > 900), self.rate, 9), when=s[name] > 0, **{name: s[name] - 1})

    assert system_of({"a": UNBOUNDED, "b": UNBOUNDED}, moves)(0.1).solve().status == Status.NOT_CONVERGED


def test_powers_of_a_variable_do_not_wrap():
    def moves(self, s):
        yield Move(self.rate, n=(s.n + 1) % 100)

    powers = {"doubled": lambda self, s: 2**s.n, "steep": lambda self, s: np.where(s.n > 0, s.n, 0) ** 6 * s.n**6}
    solution = system_of({"n": range(100)}, moves, **powers)(1).solve()
    assert solution.doubled == pytest.approx(2.0**100 / 100)
    assert solution.steep == pytest.approx(np.mean(np.arange(100.0) ** 12))
