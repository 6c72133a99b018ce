"""MultiServer with a law of patience, against mpmath's quadrature, Erlang's own queues and differences."""

import subprocess
import sys

import jax
import mpmath
import numpy as np
import pytest
from oracles.differences import slopes_from_the_right
from oracles.impatience import Closed, Reference, closed
from scipy import stats

import qjax
from qjax import Status
from qjax.models import MultiServer

CENTRE = MultiServer(arrival_rate=10, service_rate=1, servers=10, target_wait=0.2)
CUTS = 0.25, 1, 2, 4, 12, 70
TIMES = [(event, of) for event in ("wait", "sojourn") for of in ("served", "joined")]
ENGINES = ["direct", pytest.param("compiled", marks=pytest.mark.slow)]
LAWS = [
    qjax.Deterministic(0.5),
    qjax.Gamma(1, 0.3),
    qjax.Uniform(0.1, 1),
    qjax.LogNormal(1, 4),
    qjax.Weibull(1, 0.5),
    qjax.Weibull(1, 6),
    qjax.Empirical([0, 0.25, 0.25, 0.7, 3]),
]
PHASED = [qjax.Exponential(0.7), qjax.TwoMoments(0.7, 3), qjax.TwoMoments(0.7, 0.3)]


def assert_covered(solution, expected):
    assert solution.status == Status.OK
    for name, value in expected.items():
        assert solution.measures[name] == pytest.approx(float(value), rel=3 * float(solution.error), abs=1e-280), name


def test_a_fixed_patience_loses_fewer_than_an_exponential_one():
    lost = qjax.sweep(CENTRE, {"patience": [qjax.Deterministic(1), qjax.Exponential(1)]}).abandon_rate / 10
    assert lost.round(3).values.tolist() == [0.068, 0.125]


@pytest.mark.parametrize("law", LAWS, ids=repr)
@pytest.mark.parametrize("queue", [CENTRE, MultiServer(3, 1, 1, target_wait=0.2, waiting_room=4)], ids=["ten", "one"])
def test_against_mpmath(queue, law):
    queue = queue.replace(patience=law)
    reference, c = Reference(queue, closed(law), CUTS), queue.servers
    assert_covered(queue.solve(), reference.measures())
    sizes = [0, c, c + 4, c + 5]
    np.testing.assert_allclose(np.array(queue.pmf(c + 6))[sizes], list(map(reference.probability, sizes)), rtol=1e-12)
    for event, of in TIMES:
        assert getattr(queue, event)(of).sf(0.35) == pytest.approx(reference.tail(event, of, 0.35), rel=1e-12)


@pytest.mark.parametrize("arrival_rate", [1900, 2000, 2600])
def test_many_servers_against_mpmath(arrival_rate):
    queue = MultiServer(arrival_rate, 1, 2000, target_wait=0.1, patience=qjax.Uniform(0.05, 0.5))
    assert_covered(queue.solve(), Reference(queue, closed(queue.patience), np.arange(0.02, 0.6, 0.02)).measures())


def test_a_long_tail_from_scipy_against_mpmath():
    queue = CENTRE.replace(arrival_rate=14, patience=stats.lomax(1.5))
    law = Closed(lambda v: (1 + v) ** -1.5, lambda v: 2 - 2 / mpmath.sqrt(1 + v))
    assert_covered(queue.solve(), Reference(queue, law, CUTS).measures())


def test_kinks_that_scipy_does_not_declare_are_found():
    histogram = stats.rv_histogram(([1, 1, 0], [0.1, 0.6, 1.1, 1.7]), density=True)
    assert_covered(
        CENTRE.replace(patience=histogram).solve(), CENTRE.replace(patience=qjax.Uniform(0.1, 1.1)).solve().measures
    )


def exponential_laws(rate):
    phases = qjax.PhaseType([0.3, 0.7], [[-2 * rate, rate], [0, -rate]])
    return [
        qjax.Exponential(1 / rate),
        *(law(1 / rate, 1) for law in (qjax.Gamma, qjax.Weibull, qjax.TwoMoments)),
        phases,
    ]


@pytest.mark.parametrize("seed", range(40))
def test_an_exponential_patience_is_erlang_a(seed):
    random = np.random.default_rng(seed)
    servers, load, μ, θ, t, room = np.exp(
        random.uniform(*np.log([[1, 0.2, 1e-4, 0.1, 1e-3, 1], [1e4, 4, 1e4, 1e3, 3, 200]]))
    )
    c, room = int(servers), None if seed % 3 else int(room) - 1
    load = load if seed % 2 else 1 + random.normal() / np.sqrt(c + 20)
    erlang = MultiServer(load * c * μ, μ, c, impatience_rate=θ * μ, target_wait=t / μ, waiting_room=room)
    general = erlang.replace(impatience_rate=0, patience=exponential_laws(θ * μ)[seed % 5])
    assert_covered(general.solve(), erlang.solve().measures)
    if c < 500:
        np.testing.assert_allclose(general.pmf(c + 40), erlang.pmf(c + 40), rtol=1e-10, atol=1e-280)


@pytest.mark.parametrize(("event", "of"), TIMES)
@pytest.mark.parametrize("capacity", [None, 14])
def test_its_times_are_those_of_erlang_a(event, of, capacity):
    queue, shares = CENTRE.replace(arrival_rate=13, capacity=capacity), np.array([0, 0.1, 0.5, 0.95, 0.9999, 1])
    found, expected = (
        getattr(queue.replace(**change), event)(of)
        for change in [{"patience": qjax.Exponential(2)}, {"impatience_rate": 0.5}]
    )
    np.testing.assert_allclose(found.quantile(shares), expected.quantile(shares), rtol=1e-6)
    np.testing.assert_allclose(found.sf([-1, 0, 0.3, 4, 1e9]), expected.sf([-1, 0, 0.3, 4, 1e9]), atol=1e-9)
    np.testing.assert_allclose([found.mean, found.var], [expected.mean, expected.var], rtol=1e-10)


def test_a_patience_that_is_never_reached_is_erlang_c():
    queue = CENTRE.replace(arrival_rate=8)
    assert_covered(queue.replace(patience=qjax.Deterministic(1e4)).solve(), queue.solve().measures)


@pytest.mark.parametrize("seed", range(24))
def test_customers_are_conserved_and_obey_littles_law(seed):
    random = np.random.default_rng(seed)
    servers, load, mean, shape = np.exp(random.uniform(*np.log([[1, 0.3, 0.01, 0.1], [300, 5, 10, 30]])))
    laws = [law(mean, shape) for law in (qjax.Gamma, qjax.Weibull, qjax.LogNormal, qjax.TwoMoments)]
    laws += [qjax.Uniform(mean, mean + shape), qjax.Empirical(random.exponential(mean, 30))]
    queue = MultiServer(
        load * int(servers), 1, int(servers), waiting_room=[None, 7][seed % 12 // 6], patience=laws[seed % 6]
    )
    found = queue.solve()
    assert found.throughput + found.abandon_rate + found.block_rate == pytest.approx(queue.arrival_rate, rel=1e-12)
    assert queue.wait("joined").mean == pytest.approx(float(found.mean_wait), rel=1e-11)
    assert queue.sojourn("joined").mean == pytest.approx(float(found.mean_sojourn), rel=1e-11)
    assert queue.sojourn().sf(found.sojourn_p95) == pytest.approx(0.05, abs=1e-9)


def test_those_who_give_up_at_a_fixed_time_make_an_atom():
    queue = CENTRE.replace(patience=qjax.Deterministic(0.5))
    wait, lost = queue.wait("joined"), float(queue.solve().abandon_rate) / 10
    np.testing.assert_allclose(wait.sf([0.5 - 1e-12, 0.5]), [lost, 0], atol=1e-10)
    assert wait.quantile([1 - lost / 2, 1]).tolist() == [0.5, 0.5]
    assert queue.replace(target_wait=0.5).solve().service_level == pytest.approx(1 - lost, rel=1e-13)
    assert jax.grad(lambda x: queue.replace(patience=qjax.Deterministic(x)).wait("joined").quantile(0.99))(0.5) == 1


def assert_slopes(function, point):
    found, expected = jax.jacfwd(function)(point), slopes_from_the_right(function, point)
    for name in point:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-8, err_msg=name)


def every_answer(queue, engine="direct"):
    times = [getattr(queue, event)(of, engine=engine) for event, of in TIMES[::3]]
    found = [*queue.solve(engine=engine).measures.values(), queue.pmf(13, engine=engine)[-1]]
    return jax.numpy.stack(found + [x for time in times for x in (time.sf(0.35), time.quantile(0.8), time.var)])


@pytest.mark.parametrize(
    "law",
    [*LAWS[:1], *(pytest.param(x, marks=pytest.mark.slow) for x in [*LAWS[1:], *PHASED, qjax.Uniform(0, 1)])],
    ids=repr,
)
@pytest.mark.parametrize("capacity", [None, pytest.param(14, marks=pytest.mark.slow)])
def test_slopes_against_differences(law, capacity):
    queue = CENTRE.replace(patience=law, capacity=capacity)
    point = {name: x for name, x in queue._reals().items() if name != "impatience_rate"}
    assert_slopes(lambda point: every_answer(queue.replace(**point)), point)


@pytest.mark.parametrize("law", [*LAWS[1:6], *PHASED], ids=repr)
def test_slopes_of_the_measures_in_a_laws_own_numbers(law):
    def measures(point):
        found = CENTRE.replace(patience=law.replace(**point), target_wait=0.3).solve(engine="direct")
        return jax.numpy.stack([found.abandon_rate, found.var_in_system, found.service_level])

    assert_slopes(measures, law._reals())


def test_slopes_in_samples_and_in_phases():
    def lost(point):
        a, b = point["a"], point["b"]
        laws = [
            qjax.Empirical(jax.numpy.array([b, 0.4, a, a])),
            qjax.PhaseType([1, 0], jax.numpy.array([[-3, a], [b, -2]])),
        ]
        return jax.numpy.stack([CENTRE.replace(patience=law).solve(engine="direct").abandon_rate for law in laws])

    assert_slopes(lost, {"a": 0.9, "b": 0.0})


def test_the_slope_towards_a_brief_phase_that_has_no_weight():
    def lost(point):
        law = qjax.PhaseType(jax.numpy.array([1 - point["weight"], point["weight"]]), [[-1, 0], [0, -1e4]])
        return CENTRE.replace(patience=law).solve(engine="direct").abandon_rate

    assert_slopes(lost, {"weight": 0.0})


@pytest.mark.parametrize(("law", "narrow", "too_narrow"), [(qjax.LogNormal, 1e-16, 1e-30), (qjax.Weibull, 1e8, 1e15)])
def test_a_law_that_is_nearly_fixed_has_the_right_slope_or_none(law, narrow, too_narrow):
    def slope(law):
        return jax.grad(lambda mean: CENTRE.replace(patience=law(mean)).solve(engine="direct").abandon_rate)(1.0)

    assert slope(lambda mean: law(mean, narrow)) == pytest.approx(float(slope(qjax.Deterministic)), rel=1e-6)
    assert CENTRE.replace(patience=law(1, too_narrow)).solve().status == Status.NOT_CONVERGED
    assert CENTRE.replace(patience=qjax.Gamma(1, 1e15)).solve().status == Status.NOT_CONVERGED


def test_slopes_at_no_target_wait():
    queue = CENTRE.replace(patience=qjax.Gamma(1, 2))
    assert_slopes(
        lambda point: queue.replace(**point).solve().service_level, {"target_wait": 0.0, "patience.mean": 1.0}
    )


@pytest.mark.parametrize("arrival_rate", [900.0, 1300.0])
def test_first_and_second_slopes_of_a_large_queue_are_those_of_erlang_a(arrival_rate):
    def general(x):
        return MultiServer(x[0], 1, 1000, patience=qjax.Gamma(1 / x[1], 1)).solve(engine="direct").mean_in_queue

    def erlang(x):
        return MultiServer(x[0], 1, 1000, impatience_rate=x[1]).solve(engine="direct").mean_in_queue

    point = np.array([arrival_rate, 0.5])
    np.testing.assert_allclose(jax.grad(general)(point), jax.grad(erlang)(point), rtol=1e-9)
    np.testing.assert_allclose(jax.hessian(general)(point), jax.hessian(erlang)(point), rtol=1e-6, atol=1e-9)


def test_jit_vmap_and_grad_agree_with_the_direct_engine():
    def lost(mean):
        return CENTRE.replace(patience=qjax.Weibull(mean, 2)).solve(engine="direct").abandon_rate

    means = np.array([0.5, 2.0, -1.0])
    found = jax.jit(jax.vmap(jax.value_and_grad(lost)))(means)
    np.testing.assert_allclose(np.array(found).T[:2], [jax.value_and_grad(lost)(x) for x in means[:2]], rtol=1e-12)
    assert np.isnan(found[0][2])


@pytest.mark.slow
@pytest.mark.parametrize("law", [LAWS[0], LAWS[-1], PHASED[1], stats.lomax(3)], ids=lambda law: type(law).__name__)
def test_both_engines_agree(law):
    queue = CENTRE.replace(patience=law, capacity=15)
    np.testing.assert_allclose(every_answer(queue, "compiled"), every_answer(queue), rtol=1e-11)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_sweep_gives_what_each_point_does_alone(engine):
    queue = CENTRE.replace(patience=qjax.Uniform(0.1, 1))
    grid = {"patience.high": [0.05, 0.5, 30, np.nan], "servers": [3, 10, 40]}
    found = qjax.sweep(queue, grid, measures=["mean_wait", "wait_p90"], gradients=["patience.low"], engine=engine)
    assert found.status.values.T.tolist() == [[Status.INVALID, Status.OK, Status.OK, Status.INVALID]] * 3
    for high, servers in [(0.5, 3), (30, 10), (30, 40)]:
        point, alone = found.sel({"patience.high": high, "servers": servers}), queue.replace(servers=servers)
        solution = alone.replace(**{"patience.high": high}).solve()
        np.testing.assert_allclose(
            [point.mean_wait, point.wait_p90], [solution.mean_wait, solution.wait_p90], rtol=1e-12
        )


def test_a_sweep_over_whole_laws_may_leave_the_patience_out():
    found = qjax.sweep(
        CENTRE, {"patience": [None, qjax.Exponential(2), stats.expon(scale=2)], "impatience_rate": [0, 0.5]}
    )
    assert found.status.values.tolist() == [[Status.UNSTABLE, Status.OK], *[[Status.OK, Status.INVALID]] * 2]
    np.testing.assert_allclose(found.mean_wait[1:, 0], found.mean_wait[0, 1], rtol=1e-12)


def test_minimize_finds_servers_and_a_laws_number():
    queue = CENTRE.replace(patience=qjax.Gamma(1, 2))
    levels = qjax.sweep(queue, {"servers": range(5, 20)}).service_level
    level = [lambda q, s: s.service_level - 0.9]
    fewest = qjax.minimize(lambda q, s: q.servers, queue, {"servers": range(5, 20)}, subject_to=level)
    assert fewest.queue.servers == levels.servers[levels >= 0.9].min()

    best = qjax.minimize(lambda q, s: s.abandon_rate + q.patience.mean, queue, {"patience.mean": (0.05, 5)})
    slope = jax.grad(lambda x: queue.replace(**{"patience.mean": x}).solve().abandon_rate)(best.queue.patience.mean)
    assert slope == pytest.approx(-1, abs=1e-6)


def test_single_precision():
    queue = CENTRE.replace(patience=qjax.Gamma(1, 2))
    expected = every_answer(queue)
    with jax.enable_x64(False):
        np.testing.assert_allclose(every_answer(queue), np.array(expected), rtol=1e-4)


def test_a_line_of_billions_has_lost_its_digits_and_says_so():
    queue = CENTRE.replace(patience=qjax.Deterministic(1e9))
    assert queue.solve().status == Status.NOT_CONVERGED
    assert np.isnan([queue.solve().mean_wait, queue.wait().quantile(0.5), *queue.pmf(2)]).all()
    assert queue.solve(tol=1e-4).mean_wait == pytest.approx(5e8, rel=1e-4)


def test_what_cannot_be_done_is_refused():
    queue = CENTRE.replace(patience=qjax.Gamma(1, 2))
    with pytest.raises(ValueError, match="give only one"):
        queue.replace(impatience_rate=1)
    with pytest.raises(ValueError, match="the law of a time"):
        CENTRE.replace(patience=120)
    for ask in [
        lambda: queue.transient([1.0]),
        lambda: queue.time_until(lambda n, phase: n > 12).mean,
        lambda: CENTRE.transient([1.0], start=queue),
        lambda: qjax.sweep(queue, {"servers": [9, 10]}, times=[1.0]),
        lambda: qjax.sweep(CENTRE, {"patience": [queue.patience]}, times=[1.0]),
    ]:
        with pytest.raises(ValueError, match="write impatience_rate="):
            ask()
    with pytest.raises(ValueError, match="patience"):
        CENTRE.transient([1.0], schedule={"patience": qjax.Steps([0, 1], [1, 2])})


@pytest.mark.slow
def test_only_what_is_used_is_imported():
    program = """
import sys, qjax
queue = qjax.models.MultiServer(4, 1, 5)
queue.solve().wait_p95
assert not [name for name in sys.modules if name.endswith(("offered_wait", "chebyshev_panels", "tail_functions"))]
queue.replace(patience=qjax.Gamma(1, 2)).solve()
assert "scipy.stats" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)
