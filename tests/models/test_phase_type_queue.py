"""PhaseTypeQueue, its arrival processes, and TwoMoments."""

import pickle

import jax
import numpy as np
import pytest
from oracles.named_servers import NamedServers
from unoptimised import jit_unoptimised

import qjax
from qjax import MAP, MMPP, Exponential, Gamma, PhaseType, Status, TwoMoments
from qjax.cli import main
from qjax.models import QBD, GeneralService, MultiServer, PhaseTypeQueue

BURSTS = MMPP(rates=[1, 4], switching=[[0, 0.3], [0.5, 0]])
QUEUE = PhaseTypeQueue(BURSTS, TwoMoments(0.8, 3), servers=3)


def random_laws(seed):
    """D₀, D₁, α and T, with some entries 0. A service takes about one unit of time, and so does a gap."""
    random = np.random.default_rng(seed)
    a, m = random.integers(1, 4, 2)

    def rates(size):
        return random.exponential(size=(size, size)) * (random.random((size, size)) < 0.7)

    d0, d1, generator = rates(a) + 0.1 * np.roll(np.eye(a), 1, axis=1), rates(a) / a + 0.1 * np.eye(a), rates(m)
    d0 -= np.diag((d0 + d1).sum(axis=1))
    generator -= np.diag(generator.sum(axis=1) + random.uniform(0.3, 2, m))
    return d0, d1, random.dirichlet(np.ones(m)), generator


def random_pair(seed):
    """A queue and its oracle. Odd seeds have no capacity, and a load at which the oracle's is never reached."""
    d0, d1, initial, generator = random_laws(seed)
    servers, capacity = 1 + seed % 3, None if seed % 2 else 1 + seed % 3 + seed // 2
    queue = PhaseTypeQueue(MAP(d0, d1), PhaseType(initial, generator), servers, capacity)
    speed = (1.3 if capacity else 0.3) / float(queue.solve().traffic_intensity)
    queue = queue.replace(**{"arrivals.rate": speed * queue.arrivals.rate})
    return queue, NamedServers(speed * d0, speed * d1, initial, generator, servers, capacity or 60)


def assert_same(found, expected, names, rel=1e-10):
    for name in names:
        assert np.asarray(found[name]) == pytest.approx(np.asarray(expected[name]), rel=rel, abs=1e-13), name


@pytest.mark.parametrize("seed", range(10))
def test_counting_by_phase_agrees_with_naming_each_server(seed):
    queue, oracle = random_pair(seed)
    assert_same(queue.solve().measures, expected := oracle.measures(), expected)
    assert queue.pmf(12) == pytest.approx(np.pad(oracle.pmf(), (0, 12))[:12], abs=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_waits_and_sojourns_agree_with_serving_those_ahead(seed):
    (queue, oracle), times = random_pair(seed), np.array([0, 0.3, 2, 9])
    solution = queue.solve()
    for law, mean in (queue.wait(), solution.mean_wait), (queue.sojourn(), solution.mean_sojourn):
        expected = oracle.survival(times, with_service=mean is solution.mean_sojourn)
        assert law.sf(times) == pytest.approx(expected, abs=1e-11)
        assert law.mean == pytest.approx(mean, rel=1e-10)


def test_a_transient_settles_into_the_steady_state():
    queue = QUEUE.replace(servers=2, capacity=6)
    late = {name: x[-1] for name, x in queue.transient([1, 400]).measures.items()}
    assert_same(late, queue.solve().measures, ["mean_in_system", "prob_wait", "prob_full", "throughput"], rel=1e-8)


def test_the_age_process_agrees_with_following_a_customer_in_values_and_slopes():
    def p99(point, capacity):
        changes = dict(zip(["arrivals.rate", "service.scv"], point, strict=True))
        return QUEUE.replace(servers=2, capacity=capacity, **changes).sojourn().quantile(0.99)

    short, general = (jax.value_and_grad(p99)((0.8, 0.45), capacity) for capacity in (None, 150))
    assert np.array(jax.tree.leaves(short)) == pytest.approx(np.array(jax.tree.leaves(general)), rel=1e-8)


@pytest.mark.parametrize(("load", "scv"), [(0.999, 9.0), (1e-6, 0.3), (0.5, 1e3)])
def test_one_server_has_the_percentiles_of_the_transform(load, scv):
    service, p = TwoMoments(1, scv), np.array([0.5, 0.99, 0.9999])
    found = PhaseTypeQueue(Exponential(1 / load), service).sojourn().quantile(p)
    assert found == pytest.approx(np.asarray(GeneralService(load, service).sojourn().quantile(p)), rel=1e-6)


@pytest.mark.parametrize(("load", "servers", "capacity"), [(0.999, 5, None), (0.9, 1000, None), (3, 2, 900), (1, 7, 7)])
def test_exponential_laws_make_erlangs_queue(load, servers, capacity):
    found = PhaseTypeQueue(Exponential(1 / (load * servers)), Exponential(1), servers, capacity).solve(engine="direct")
    assert_same(found.measures, MultiServer(load * servers, 1, servers, capacity).solve().measures, found.measures)


def test_a_loss_system_depends_on_the_mean_service_alone():
    found = PhaseTypeQueue(Exponential(1 / 30), TwoMoments(1, 9), 40, 40).solve()
    assert found.prob_full == pytest.approx(MultiServer(30, 1, 40, 40).solve().prob_full, rel=1e-12)


@pytest.mark.parametrize("capacity", [None, 6])
def test_two_moments_are_those_asked_for_and_one_law_in_both_models(capacity):
    scv = np.array([0.07, 0.2, 0.25, 1 / 3, 0.4999, 0.5, 0.8, 1, 9, 1e3])
    law = TwoMoments(2, scv)
    phased, general = PhaseTypeQueue(Exponential(2.5), law, 1, capacity), GeneralService(0.4, law, capacity)
    assert_same(phased.solve().measures, general.solve().measures, general.measures)
    assert phased.pmf(8) == pytest.approx(np.asarray(general.pmf(8)), rel=1e-11)
    if capacity is None:
        assert phased.solve().mean_wait == pytest.approx(4 * (1 + scv), rel=1e-11)


@pytest.mark.parametrize("scv", [0.25, 0.3, 0.5, 1.0, 9.0])
def test_the_slope_in_variability_is_pollaczek_and_khinchines(scv):
    def wait(scv):
        return PhaseTypeQueue(Exponential(2.5), TwoMoments(2, scv)).solve().mean_wait

    assert jax.grad(wait)(scv) == pytest.approx(4, rel=1e-9)


def test_each_point_of_a_sweep_has_the_phases_that_it_needs():
    values, wrt = [0.21, 0.4, 2.0], ["service.scv", "service.mean", "arrivals.rate"]
    swept = qjax.sweep(QUEUE, {"service.scv": values}, measures=["mean_wait"], gradients=wrt)
    for scv, wait, slopes in zip(values, swept.mean_wait.values, swept.d_mean_wait.values, strict=True):
        point = QUEUE.replace(**{"service.scv": scv})
        assert point.solve().mean_wait == pytest.approx(wait, rel=1e-13)
        for path, slope in zip(wrt, slopes, strict=True):
            low, high = point.replace(**{path: point._reals()[path] + np.array([-1e-6, 1e-6])}).solve().mean_wait
            assert slope == pytest.approx(float(high - low) / 2e-6, rel=1e-6)


def test_a_search_over_variability_has_phases_for_its_lower_bound():
    queue = PhaseTypeQueue(Exponential(2.5), TwoMoments(2, 3))
    best = qjax.minimize(lambda q, s: s.mean_wait + 0.36 / q.service.scv, queue, {"service.scv": (0.2, 3)})
    assert best.queue.service.scv == pytest.approx(0.3, rel=1e-6)


def test_the_rate_rescales_time_and_follows_the_matrices_unless_it_was_set():
    doubled = MMPP([2, 8], [[-0.6, 0.6], [1, -1]])
    one, other = (PhaseTypeQueue(x, Gamma(0.4, 2), 3).solve() for x in (BURSTS.replace(rate=4.25), doubled))
    assert_same(one.measures, other.measures, one.measures)
    assert BURSTS.replace(rates=[2, 8]).rate == pytest.approx(4.25)
    assert BURSTS.replace(rate=1, rates=[2, 8]).rate == 1

    def wait(rates):
        return QUEUE.replace(**{"arrivals.rates": rates}).solve().mean_wait

    difference = float(wait([1, 4 + 1e-6]) - wait([1, 4 - 1e-6])) / 2e-6
    assert jax.grad(wait)(np.array([1.0, 4]))[1] == pytest.approx(difference, rel=1e-6)


def test_a_law_of_the_gaps_is_the_process_that_restarts_it():
    restarted = MAP([[-4, 4], [0, -4]], [[0, 0], [4, 0]])
    one, other = (QUEUE.replace(arrivals=x).solve() for x in (Gamma(0.5, 2), restarted))
    assert_same(one.measures, other.measures, one.measures)


def test_a_point_with_no_answer_says_why():
    assert QUEUE.replace(**{"arrivals.rate": [1, 3.75, -1]}).solve().status.tolist() == [0, 1, Status.INVALID]
    swept = qjax.sweep(QUEUE, {"capacity": [2, 3]}, measures=["prob_wait"])
    assert (swept.status.values.tolist(), float(swept.prob_wait[1])) == ([Status.INVALID, Status.OK], 0)


def test_many_points_of_many_phases():
    size = 40
    up = np.array([0.5, 0.8] * 50)[:, None, None] * np.eye(size)
    local0 = np.roll(np.eye(size), 1, axis=1) - np.eye(size) - up
    found = QBD(np.eye(size), local0 - np.eye(size), up, local0).solve(engine="direct")
    assert found.mean_in_system == pytest.approx([1, 4] * 50, rel=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: QUEUE.replace(service=Gamma(1, 2.5)), r"TwoMoments\(mean=1, scv=0.4\).*fit_time"),
        (lambda: QUEUE.replace(arrivals=qjax.Deterministic(2)), "no phase-type law equals"),
        (lambda: QUEUE.replace(service=BURSTS), "service must be a phase-type law"),
        (lambda: QUEUE.replace(capacity=2), "at least servers"),
        (lambda: QUEUE.replace(servers=40, service=Gamma(1, 10)), "4,108,911,268 phases, and the limit is 2,048"),
        (lambda: QUEUE.replace(servers=400), "the limit on servers"),
        (lambda: QUEUE.replace(**{"service.scv": 1e-9}), "the limit is 256"),
        (lambda: QUEUE.replace(servers=25, capacity=25, service=Gamma(1, 3)).wait(), "at most 512 phases"),
        (lambda: MAP([[-1, 1], [0, -1]], np.eye(2)), r"row \[0\] of d0 \+ d1"),
        (lambda: MAP([[-1]], np.eye(2)), "d0 has 1 and d1 has 2"),
        (lambda: MMPP([1, -2], [[0, 1], [1, 0]]), r"rates\[1\] is a negative rate"),
        (lambda: MMPP([1, 2], [[0.9, 0.1], [0.1, 0.9]]), "0 on the diagonal"),
        (lambda: MMPP([1, 2], np.zeros((2, 2))), "no phase can be reached from all"),
        (lambda: MMPP([1, 0], [[0, 1], [0, 0]]), "nobody arrives"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_queue_is_what_it_prints():
    for queue in QUEUE, QUEUE.replace(**{"arrivals.rate": 2, "service.scv": 0.3}), QUEUE.replace(service=Gamma(1, 2)):
        assert pickle.loads(pickle.dumps(queue)) == queue == eval(repr(queue), vars(qjax) | vars(qjax.models))


def test_the_command_reads_its_laws(capsys):
    arrivals = 'arrivals={law="mmpp",rates=[1,4],switching=[[0,0.3],[0.5,0]]}'
    main(["solve", "PhaseTypeQueue", arrivals, 'service={law="two_moments",mean=0.8,scv=3}', "servers=3"])
    assert f"{float(QUEUE.solve().mean_wait):.10g}" in capsys.readouterr().out


@pytest.mark.slow
def test_the_engines_agree_and_a_traced_law_with_too_few_phases_has_no_answer():
    def p99(scv):
        return QUEUE.replace(servers=2, **{"service.scv": 0.4}).replace(**{"service.scv": scv}).sojourn().quantile(0.99)

    traced, direct = (np.asarray(function(np.array([0.4, 3, 0.3]))) for function in (jit_unoptimised(p99), p99))
    assert traced[:2] == pytest.approx(direct[:2], rel=1e-9)
    assert np.isnan(traced[2]) and direct[2] < direct[0]


@pytest.mark.slow
def test_simulation_agrees():
    queue = random_pair(4)[0]
    sim, exact = qjax.simulate(queue, events=16_384, confidence=0.9999), queue.solve().measures
    assert set(exact) - set(sim.measures) == {"traffic_intensity"}
    for name, found in sim.measures.items():
        assert found.low <= exact[name] <= found.high, name
