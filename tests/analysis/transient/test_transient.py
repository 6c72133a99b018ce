"""Transients against dense exponentials, closed forms and high precision."""

import mpmath
import numpy as np
import pytest
from in_time_cases import Clock, Flickering, PlainLevels, Ruin, Shop, ShopChain, Tandem, Yule, assert_measures, near
from oracles import zoo
from oracles.named_servers import NamedServers
from oracles.points import build, random_point
from oracles.whole_generator import WholeGenerator, size_of
from scipy.linalg import expm

import qjax
from qjax import Status, Steps
from qjax.markov.finite import pade_steps
from qjax.models import QBD, BatchVacation, GeneralService, MultiServer, MultiServerRetrial, PhaseTypeQueue


@pytest.mark.parametrize(
    ("chain", "start"),
    [
        (zoo.Repairable(arrival_rate=3), (4, "down")),
        (zoo.Finite(), (25, None)),
        (zoo.Table(), None),
        (zoo.Bulk(), None),
        (zoo.Disasters(), (30, None)),
        (zoo.Stock(), None),
        (zoo.Pairs(), (3, None)),
        (zoo.Threshold(), None),
        (zoo.Modes(), None),
        (zoo.Slots(), (5, None)),
        (Ruin(), (6, None)),
        (PlainLevels(), None),
        (MultiServerRetrial(3, 2, 2, 0.5), (2, 1)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_chains_against_their_exponential(chain, start):
    times, whole = [4, 0, 1], WholeGenerator(chain, 70, start and [start])
    laws, found = whole.laws(times), chain.transient(times, start)
    flows = {f"flow_{name}": laws @ whole.flow(name) for name in {move[3] for move in whole.moves} - {None}}
    shares = {f"share_{x}": laws @ [phase == x for _, phase in whole.states] for x in chain.phases}
    assert_measures(found, size_of(laws, whole.present))
    assert_measures(found, {name: x for name, x in (flows | shares).items() if name in found.measures})


@pytest.mark.parametrize("model", ["BatchVacation", "ImpatientVacation", "RetrialVacation", "SlottedRetrial"])
@pytest.mark.parametrize("load", [0.6, 1.5])
def test_built_in_models_at_random_points(model, load):
    queue = build(model, random_point(model, np.random.default_rng(15), load=load, decades=0.3))
    whole = WholeGenerator(queue, 80)
    laws = whole.laws([1, 3])
    assert_measures(queue.transient([1, 3]), size_of(laws, whole.present) | {"throughput": laws @ whole.flow("served")})


def test_a_geometric_batch_is_a_long_list_of_sizes():
    sizes = 0.5 ** np.arange(1, 61)
    listed, geometric = (BatchVacation(1, 3, 0.5, 2, 0.6, 0.4, x) for x in (sizes / sizes.sum(), qjax.Geometric(2)))
    assert_measures(geometric.transient([0.5, 6], (3, "away")), listed.transient([0.5, 6], (3, "away")).measures)


@pytest.mark.parametrize(
    "queue",
    [
        MultiServer(21, 1, 20, impatience_rate=0.5),
        MultiServer(9, 1, 7, waiting_room=2),
        QBD([[2, 0], [0, 0]], [[-3.1, 0.1], [1, -2]], [[1, 0], [0, 1]], [[-1.1, 0.1], [1, -2]]),
        GeneralService(0.7, qjax.TwoMoments(1, 0.3), capacity=9),
        GeneralService(0.7, qjax.Exponential(1)),
        PhaseTypeQueue(qjax.TwoMoments(1, 3), qjax.Gamma(1.5, 2), servers=3),
        BatchVacation(1, 4, 0.5, 2, 0.6, 0.4, qjax.Geometric(2)),
        qjax.models.SlottedRetrial(0.2, 0.9, 0.5, [0.5, 0.5]),
        qjax.models.RetrialVacation(1, 2, 0.5, 2, 0.8, 0.2, 0.4, 0.8),
        Shop(),
    ],
    ids=lambda x: type(x).__name__,
)
@pytest.mark.slow
def test_the_steady_state_is_reached_and_kept(queue):
    late, kept, steady = queue.transient(3000), queue.transient([0, 2], start=queue), queue.solve()
    assert late.measures.keys() <= steady.measures.keys() - {"mean_wait", "service_level", "traffic_intensity"}
    for found in late, kept:
        assert_measures(found, {name: steady.measures[name] for name in found.measures})


@pytest.mark.parametrize("load", [0.01, 40, 3000])
def test_infinitely_many_servers_are_poisson(load):
    times = np.array([1e-9, 0.3, 2, 50])
    mean, found = -load * np.expm1(-times), MultiServer(load, 1, 1, impatience_rate=1).transient(times)
    assert_measures(found, {"mean_in_system": mean, "var_in_system": mean}, atol=0)
    assert np.abs(found.mean_in_system / mean - 1).max() <= max(found.error, 1e-14)


def test_a_very_long_time():
    assert_measures(MultiServer(1, 2, 1).transient([1e9, 1e15]), {"mean_in_system": 1, "var_in_system": 2})
    assert MultiServer(1, 2, 1).transient(1e300).status == Status.NOT_CONVERGED


def test_a_long_line_drains():
    left = np.exp(-np.array([0.1, 5, 30]))
    found = MultiServer(0.5, 1, 1, impatience_rate=1).transient(-np.log(left), start=5000)
    mean = 5000 * left + 0.5 * (1 - left)
    assert_measures(found, {"mean_in_system": mean, "var_in_system": mean - 5000 * left**2})


def test_a_long_overload():
    """E N(t) = (λ − μ) t + μ / (λ − μ), once the queue no longer empties."""
    assert_measures(MultiServer(3, 1, 1).transient(1000), {"mean_in_system": 2000.5})


def test_a_chain_may_start_where_its_first_state_never_leads():
    growth = np.exp([0.5, 2])
    expected = {"mean_in_system": 3 * growth, "var_in_system": 3 * growth * (growth - 1)}
    assert_measures(Yule().transient([0.5, 2], start=3), expected)


@pytest.mark.parametrize("switching", [1, 1e4, 1e9, 1e12])
def test_stiff_rates_cost_no_digits(switching):
    chain, times = Flickering(switching=switching), np.array([1e-3, 1, 20])
    assert_measures(chain.transient(times), {"mean_in_system": chain.mean(times)}, rtol=1e-11)


def test_a_steep_expectation_has_its_own_cut():
    """E 2ᴺ = exp(mean) for a Poisson law, and comes from levels near twice the mean."""
    times = np.array([1, 300])
    assert_measures(Flickering(30, 0).transient(times), {"doubled": np.exp(-30 * np.expm1(-times))}, rtol=1e-8)


def test_a_lasting_oscillation_is_not_damped():
    modes = np.exp(2j * np.pi * np.arange(200) / 200)
    assert_measures(Clock().transient(12_345), {"share_0": np.exp(12_345 * (modes - 1)).mean().real})


@pytest.mark.slow
def test_a_system_of_two_unbounded_variables():
    t = np.array([0.2, 3])
    first, second = 12 * (1 - np.exp(-t)), 6 * (1 - np.exp(-t)) ** 2
    expected = {"mean_first": first, "var_first": first, "var_second": second, "flow_served": 2 * second}
    assert_measures(Tandem(12).transient(t), expected)
    assert_measures(Tandem().transient(1e7), {"mean_first": 3, "var_second": 1.5})


def stepped(chains, changes, times, states):
    """The laws over the same `states`, for each of `chains` from its time on."""
    wholes, laws = [WholeGenerator(chain, max(n for n, _ in states), states) for chain in chains], []
    for time in times:
        law = np.eye(len(states))[0]
        for whole, span in zip(wholes, np.diff(np.minimum([*changes, np.inf], time)), strict=True):
            law = law @ whole.after(span)
        laws.append(law)
    return np.array(laws)


def test_a_schedule_of_rates_and_integers():
    states, times = [(n, phase) for n in range(7) for phase in ("up", "down")], [0.5, 1, 2.5, 9]
    laws = stepped(
        [ShopChain(2), ShopChain(5), ShopChain(5, servers=3), ShopChain(0, servers=3)], [0, 1, 2, 3], times, states
    )
    schedule = {"arrival_rate": Steps([1, 3], [5, 0]), "servers": Steps([2], [3])}
    size = size_of(laws, np.repeat(np.arange(7), 2))
    assert_measures(ShopChain().transient(times, schedule=schedule), size)
    expected = {
        "mean_line": size["mean_in_system"],
        "full": laws[:, -2:].sum(1),
        "share_machine_up": laws[:, ::2].sum(1),
    }
    assert_measures(Shop().transient(times, schedule=schedule), expected)


def test_a_schedule_in_discrete_time():
    laws = stepped([zoo.Slots(0.5, 0.2), zoo.Slots(0.1, 0.2)], [0, 20], [20, 45], [(n, None) for n in range(46)])
    found = zoo.Slots(0.5, 0.2).transient([20, 45], schedule={"arrival": Steps([20], [0.1])})
    assert_measures(found, size_of(laws, np.arange(46)))


def test_a_day_that_closes():
    """With no servers and no arrivals, the line only loses patience."""
    schedule = {"arrival_rate": Steps([0, 3], [30, 0]), "servers": Steps([0, 3], [25, 0])}
    found = MultiServer(1, 1, 1, impatience_rate=0.5).transient([3, 5], schedule=schedule)
    before = MultiServer(30, 1, 25, impatience_rate=0.5).transient(3).mean_in_system
    assert_measures(found, {"mean_in_queue": before * np.exp([0, -1]), "throughput": 0, "utilization": 0})


def test_nobody_is_sent_away_when_the_capacity_falls():
    schedule, times = {"capacity": Steps([2], [3]), "servers": Steps([2, 2.5], [1, 2])}, [2, 2.2, 4]
    erlang = MultiServer(9, 1, 4, capacity=12).transient(times, schedule=schedule)
    phased = PhaseTypeQueue(qjax.Exponential(1 / 9), qjax.Exponential(1), 4, 12).transient(times, schedule=schedule)
    assert_measures(phased, erlang.measures)
    assert erlang.mean_in_system[0] == near(MultiServer(9, 1, 4, capacity=12).transient(2).mean_in_system)


def test_phase_type_servers_against_named_ones():
    law = {"initial": [0.3, 0.7], "generator": [[-2, 1], [0.5, -1]]}
    named = NamedServers([[-1.3, 0.3], [0.5, -4.5]], [[1, 0], [0, 4]], **law, servers=3, capacity=6)
    queue = PhaseTypeQueue(qjax.MMPP([1, 4], [[0, 0.3], [0.5, 0]]), qjax.PhaseType(**law), 3, 6)
    full = [np.prod(np.take(law["initial"], busy)) * (i == 0 and line == 2) for i, busy, line in named.states]
    for start, first in (None, np.eye(len(full))[0]), (5, full):
        laws = np.array([first @ expm(named.Q.toarray() * t) for t in (0.4, 3)])
        assert_measures(queue.transient([0.4, 3], start), size_of(laws, named.size))


def test_servers_who_come_and_go_in_a_phase_type_queue():
    """Phases that all end at the same rate are one exponential time, whoever is moved."""
    disguised, times = qjax.PhaseType([0.3, 0.7], [[-3, 2], [0.5, -1.5]]), [1, 1.5, 4]
    schedule = {"servers": Steps([1, 2], [2, 6])}
    found = PhaseTypeQueue(qjax.Exponential(0.25), disguised, 5).transient(times, schedule=schedule)
    assert_measures(found, MultiServer(4, 1, 5).transient(times, schedule=schedule).measures)


def test_a_server_who_comes_starts_a_service():
    queue = PhaseTypeQueue(qjax.Exponential(1), qjax.PhaseType([0.25, 0.75], [[-8, 0], [0, -1]]), 1)
    found = queue.transient(0, start=queue.replace(capacity=1), schedule={"servers": Steps([0], [2])})
    assert found.throughput == near(queue.replace(capacity=1).solve().throughput)
    stuck = queue.replace(servers=2).transient(0, (3, (0, 2)), {"capacity": Steps([0], [3])})
    more = queue.replace(servers=2).transient(1e-12, (3, (0, 2)), {"servers": Steps([1e-12], [3])})
    assert (stuck.throughput, more.throughput) == near((2, 2 + 0.25 * 8 + 0.75))


def test_customers_of_servers_who_leave_join_the_orbit():
    queue = MultiServerRetrial(6, 1, 8, 0.5)
    before, after = queue.transient(2), queue.transient(2, schedule={"servers": Steps([2], [3])})
    assert after.mean_in_system == near(before.mean_in_system)
    assert after.mean_in_system - after.mean_in_orbit < 3 < before.mean_in_system - before.mean_in_orbit


def test_a_law_s_parameter_and_an_option_can_be_scheduled():
    found = GeneralService(2, qjax.Exponential(1)).transient([1, 3], schedule={"service.mean": Steps([1], [0.25])})
    erlang = MultiServer(2, 1, 1).transient([1, 3], schedule={"service_rate": Steps([1], [4])})
    assert_measures(found, {name: erlang.measures[name] for name in found.measures})
    queue = qjax.models.RetrialVacation(1, 2, 0.5, 2, 0.8, 0.2, 0.4, 0.8)
    changed = queue.transient(3, schedule={"give_up_when": Steps([0], ["busy"])})
    assert_measures(changed, queue.replace(give_up_when="busy").transient(3).measures)


def test_points_broadcast_and_fail_alone():
    rates = np.array([[0.5], [-1], [80]])
    found = MultiServer(rates, 1, 3).transient([[1, 2, 9]], start=MultiServer(np.array([1, 5]), 1, 2))
    assert found.mean_in_system.shape == (3, 2, 1, 3)
    np.testing.assert_array_equal(found.status, [[0, Status.UNSTABLE], [Status.INVALID] * 2, [0, Status.UNSTABLE]])
    assert np.isnan(found.mean_in_system[found.status != 0]).all()
    for i in 0, 2:
        alone = MultiServer(rates[i, 0], 1, 3).transient([1, 2, 9], start=MultiServer(1, 1, 2))
        np.testing.assert_array_equal(found.mean_in_system[i, 0, 0], alone.mean_in_system)


def test_many_times_in_any_order():
    times = np.random.default_rng(0).permutation(np.r_[np.linspace(0, 5, 150), 2.5, 2.5])
    found = MultiServer(4, 1, 1, impatience_rate=1).transient(times, schedule={"arrival_rate": Steps([2.5], [0])})
    mean = -4 * np.expm1(-np.minimum(times, 2.5)) * np.exp(-np.maximum(times - 2.5, 0))
    assert_measures(found, {"mean_in_system": mean})


@pytest.mark.parametrize("tol", [1e-3, 1e-7, 1e-12])
def test_the_error_covers_the_cut_and_the_steps(tol):
    rng = np.random.default_rng(3)
    rates, mean = rng.uniform(0, 400, 12), 0
    for rate in rates:
        mean = rate + (mean - rate) * np.exp(-2)
    schedule = {"arrival_rate": Steps(2 * np.arange(12), rates)}
    found = MultiServer(1, 1, 1, impatience_rate=1).transient(24, schedule=schedule, tol=tol)
    assert abs(found.mean_in_system / mean - 1) <= found.error <= tol


def test_too_long_a_way_is_not_converged(monkeypatch):
    monkeypatch.setattr(pade_steps, "MOST_WORK", 10**6)
    found = MultiServer(3, 1, 1).transient(1e6)
    assert found.status == Status.NOT_CONVERGED
    assert np.isnan(found.mean_in_system)
    assert "too long" in repr(found)


def test_an_explosion_is_not_converged():
    class Explosive(qjax.Chain):
        def transitions(self, n, phase):
            yield n + 1, phase, (n + 1) ** 2

    assert "explode" in repr(Explosive().transient(3))
    assert Explosive().transient(0.001).prob_empty == near(np.exp(-0.001))


def test_the_poles_and_zeros_are_pade_s():
    with mpmath.workdps(60):
        numerator, denominator = mpmath.pade([1 / mpmath.factorial(k) for k in range(31)], 14, 16)
        for roots, coefficients in (pade_steps.ZEROS, numerator), (pade_steps.POLES, denominator):
            assert 2 * len(set(roots)) == len(coefficients) - 1
            for root in roots:
                terms = [c * mpmath.mpc(root) ** k for k, c in enumerate(coefficients)]
                assert abs(sum(terms) / sum(k * term for k, term in enumerate(terms))) < 2e-16


def test_changed_rules_are_read_again():
    speed = [1.0]

    class Births(qjax.Chain):
        def transitions(self, n, phase):
            yield n + 1, phase, speed[0]

    assert Births().transient(2).mean_in_system == near(2)
    speed[0] = 3.0
    assert Births().transient(2).mean_in_system == near(6)
