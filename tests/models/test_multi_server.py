"""MultiServer against published figures, the product form in 60 digits, and a tagged customer's own chain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import classic
from unoptimised import jit_unoptimised

import qjax
from qjax import Status
from qjax.models import MultiServer

REALS = ("arrival_rate", "service_rate", "impatience_rate", "target_wait")


def table(points):
    """Every measure at each point. One sweep takes them all, so that they share compiles."""
    columns = {name: [point[name] for point in points] for name in points[0]}
    return qjax.sweep(MultiServer(1, 1, 1), points=columns)


def random_points(seed, count, *, limited):
    rng = np.random.default_rng(seed)
    for i in range(count):
        servers, μ = int(rng.integers(5, 17)), 10 ** rng.uniform(-1, 1)
        θ = μ * 10 ** rng.uniform(-1, 1) * (i % 3 > 0)
        load = rng.uniform(0.05, 2 if limited or θ else 0.75)
        point = dict(zip(REALS, (load * servers * μ, μ, θ, rng.exponential(1 / μ) * (i % 4 > 0)), strict=True))
        yield point | {"servers": servers} | ({"capacity": int(rng.integers(17, 65))} if limited else {})


def assert_matches(solution, point, rel):
    for name, expected in classic.erlang(**point)[1].items():
        assert float(getattr(solution, name)) == pytest.approx(float(expected), rel=rel, abs=1e-300), (name, point)


def test_factorials_do_not_overflow():
    assert MultiServer(143, 1, 144).solve().prob_wait == pytest.approx(0.9012833014, abs=5e-11)


def test_powers_do_not_overflow():
    solution = MultiServer(2, 1, 1, capacity=1014).solve()
    assert (solution.mean_in_system, solution.prob_full) == pytest.approx((1013, 0.5), rel=1e-14)


def test_at_a_load_of_one_the_wait_is_per_admitted_customer():
    assert MultiServer(4, 2, 2, capacity=5).solve().mean_wait == pytest.approx(1 / 3, rel=1e-14)


def test_an_overload_is_unstable_unless_customers_give_up():
    solution = MultiServer([15.9, 14, 15.9, 14], 1, 14, impatience_rate=[0, 0, 0.1, 0.1]).solve()
    assert solution.status.tolist() == [Status.UNSTABLE, Status.UNSTABLE, Status.OK, Status.OK]
    assert np.isnan(solution.mean_wait[:2]).all()
    np.testing.assert_allclose(solution.traffic_intensity, [15.9 / 14, 1] * 2)


def test_staffing_does_not_round_up():
    queue = MultiServer(10 / 3, 1 / 3, 13, target_wait=0.33)
    assert queue.solve().service_level == pytest.approx(0.79491, abs=5e-6)
    best = qjax.minimize(
        lambda q, s: q.servers, queue, over={"servers": range(5, 17)}, subject_to=[lambda q, s: s.service_level - 0.8]
    )
    assert (best.status, best.queue.servers) == (Status.OK, 14)


@pytest.mark.parametrize("limited", [False, True])
def test_every_measure_at_random_points(limited):
    points = list(random_points(1, 12, limited=limited))
    solved = table(points)
    for i, point in enumerate(points):
        assert_matches(solved.isel(point=i), point, rel=1e-12)
        pmf, measures = classic.erlang(**point | {"target_wait": None})
        assert abs(float(solved.mean_in_system[i]) / measures["mean_in_system"] - 1) <= float(solved.error[i])
        tagged = {"capacity": None} | {name: x for name, x in point.items() if name != "arrival_rate"}
        assert float(solved.service_level[i]) == pytest.approx(classic.tagged_service_level(pmf, **tagged), rel=1e-9)
    assert set(solved.data_vars) >= set(MultiServer.measures) == {*measures, "service_level"}


@pytest.mark.parametrize("capacity", [None, 30])
def test_the_distribution(capacity):
    rates, impatience = [1e-3, 4, 5.5, 6, 9, 9, 400], [0, 0, 0, 0.5, 0.5, 0.02, 3]
    found = MultiServer(rates, 1, 6, capacity, impatience).pmf(40)
    for λ, θ, row in zip(rates, impatience, found, strict=True):
        expected = np.array(classic.erlang(λ, 1, 6, capacity, θ)[0][:40], float)
        np.testing.assert_allclose(row[: len(expected)], expected, rtol=1e-12)
        assert capacity is None or not row[capacity + 1 :].any()


@pytest.mark.slow
def test_a_million_servers():
    """With θ = μ everyone leaves at the same rate, so N is Poisson."""
    loads = np.array([1, 5e5, 999_000, 1e6, 1.2e6])
    solution = MultiServer(loads, 1, 1_000_000, impatience_rate=1).solve()
    assert (abs(solution.mean_in_system / loads - 1) <= solution.error).all()
    np.testing.assert_allclose(solution.var_in_system, loads, rtol=1e-11)
    waits = [1 - classic.mp.gammainc(10**6, a, regularized=True) for a in loads[2:4]]
    np.testing.assert_allclose(solution.prob_wait, np.array([0, 0, *waits, 1], float), rtol=1e-11)


def test_gradients_at_the_edges_are_untouched_by_bad_neighbours():
    good = [(4.0, 1.1, 0.0, 0.0), (4.0, 1.1, 0.0, 0.7), (7.0, 0.9, 0.4, 0.0), (6.0, 1.0, 0.4, 0.7)]
    bad = [(9.0, 1.0, 0.0, 0.1), (-1.0, 1.0, 0.0, 0.1), (9.0, 1.0, 1e-12, 0.1)]
    queue = MultiServer(servers=6, **dict(zip(REALS, np.transpose(good + bad), strict=True)))
    assert queue.solve().status[4:].tolist() == [Status.UNSTABLE, Status.INVALID, Status.NOT_CONVERGED]

    def loss(measures):
        return measures["mean_in_system"] + measures["var_in_system"] / 10 + 7 * measures["service_level"]

    gradient = jax.grad(lambda queue: jnp.nansum(loss(queue.solve().measures)))(queue)._reals()
    for name, slopes in gradient.items():
        points = (dict(zip(REALS, values, strict=True)) for values in good)
        expected = [classic.slope(lambda **p: loss(classic.erlang(servers=6, **p)[1]), p, name) for p in points]
        np.testing.assert_allclose(slopes, np.array([*expected, 0, 0, 0], float), rtol=1e-11, err_msg=name)


def test_a_capacity_below_the_servers_is_refused():
    with pytest.raises(ValueError, match=r"capacity counts those in service.* servers \(5\), not 3"):
        MultiServer(1, 1, 5, capacity=3)
    swept = qjax.sweep(MultiServer(1, 1, 5), {"capacity": [5, 6], "servers": [5, 6]}, measures=["prob_full"])
    assert swept.status.values.tolist() == [[Status.OK, Status.INVALID], [Status.OK, Status.OK]]
    assert float(swept.prob_full[0, 0]) == pytest.approx(1 / 326, rel=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(
    "point",
    [
        (1e-30, 1, 2, 4, 0, 1),  # the chance of a wait is 1e-60
        (30, 1, 3, 200, 0, 1),  # the service level is 1e-186
        (30, 1, 3, 200, 0.01, 20),
        (30, 1, 3, 200, 5, 4),
        (3, 1, 3, 200, 1e-14, 30),
        (3, 1, 3, 3, 1, 1),
        (5000, 1, 5000, 9000, 0.001, 0.2),  # e^(−cμt) underflows
        (5500, 1, 5000, 6000, 0.1, 0.19),
        (3000, 1, 5000, 5001, 0, 1e-4),
        (2e140, 1e140, 3, 200, 1e139, 1e-140),
    ],
    ids=str,
)
def test_tiny_measures_keep_their_digits(point):
    point = dict(zip(MultiServer.parameters, point, strict=False))
    assert_matches(MultiServer(**point).solve(), point, rel=1e-11)


@pytest.mark.slow
def test_the_error_covers_the_true_error_on_long_lines():
    rng, mp = np.random.default_rng(2), classic.mp
    μ = rng.uniform(0.5, 2, 24)
    λ = μ * (1 + rng.choice([-1, 1], 24) * 10 ** rng.uniform(-9, -1, 24))
    for capacity in (None, 1000, 1_000_000):
        solution = MultiServer(λ, μ, 1, capacity).solve(tol=1e-3)
        for i, ρ in enumerate(mp.mpf(a) / b for a, b in zip(λ, μ, strict=True)):
            if capacity or ρ < 1:
                mean = ρ / (1 - ρ) - ((capacity + 1) / (ρ ** -(capacity + 1) - 1) if capacity else 0)
                assert abs(float(solution.mean_in_system[i]) / mean - 1) <= float(solution.error[i]), (capacity, ρ)
                assert solution.error[i] <= 1e-10 or (capacity is None and ρ > 1 - 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("servers", "load", "impatience"), [(1, 0.46, 0.0075), (3, 0.67, 0.002), (1500, 0.67, 0.0)])
def test_the_error_covers_the_rounding_of_a_long_tail(servers, load, impatience):
    rates = servers * load * np.random.default_rng(3).uniform(0.98, 1.02, 12)
    solution = MultiServer(rates, 1, servers, 1700, impatience).solve()
    for rate, mean, error in zip(rates, solution.mean_in_system, solution.error, strict=True):
        weights = classic.erlang_weights(rate, 1, servers, 1700, impatience)
        exact = classic.mp.fdot(range(1701), weights) / classic.mp.fsum(weights)
        assert abs(float(mean) / exact - 1) <= float(error) / 2


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [None, 7])
def test_the_hessian_under_jit_and_vmap(capacity):
    names, corners = ["arrival_rate", "impatience_rate", "target_wait"], np.array([[3, 0, 0], [3, 0, 0.5], [7, 1, 0.5]])

    def loss(measures):
        return measures["mean_in_system"] + 7 * measures["service_level"]

    def exact(**point):
        return loss(classic.erlang(service_rate=1, servers=6, capacity=capacity, **point)[1])

    jit = jit_unoptimised if capacity else jax.jit  # one Hessian is compiled as a user's would be
    hessian = jit(jax.vmap(jax.hessian(lambda x: loss(MultiServer(x[0], 1, 6, capacity, *x[1:]).solve().measures))))
    for corner, found in zip(corners, hessian(corners), strict=True):
        point = dict(zip(names, map(classic.mp.mpf, corner), strict=True))
        expected = [
            [classic.slope(lambda b=b, **p: classic.slope(exact, p, b), point, a) for a in names] for b in names
        ]
        np.testing.assert_allclose(found, np.array(expected, float), rtol=1e-9, atol=1e-11)


@pytest.mark.slow
def test_the_distribution_has_derivatives():
    for λ, θ in [(4.0, 0.0), (6.0, 0.5), (12.0, 0.3)]:
        found = jax.jacrev(lambda queue: queue.pmf(9))(MultiServer(λ, 1, 6, impatience_rate=θ))
        point = {"arrival_rate": λ, "service_rate": 1, "servers": 6, "impatience_rate": θ}
        for name in ("arrival_rate", "impatience_rate"):
            expected = classic.slope(lambda **p: np.array(classic.erlang(**p)[0][:9]), point, name)
            np.testing.assert_allclose(getattr(found, name), expected.astype(float), rtol=1e-10, atol=1e-15)


@pytest.mark.slow
def test_an_overloaded_queue_with_impatience_can_be_tuned():
    def cost(service_rate, measures):
        return 30 * service_rate**2 + measures["abandon_rate"]

    queue = MultiServer(20, 1, 10, impatience_rate=1)
    best = qjax.minimize(lambda q, s: cost(q.service_rate, s.measures), queue, over={"service_rate": (0.01, 5)})
    assert (best.status, best.solution.traffic_intensity > 1) == (Status.OK, True)
    assert float(best.queue.service_rate) == pytest.approx(1 / 6, rel=1e-4)  # where 60μ = c, all servers being busy


@pytest.mark.slow
def test_a_range_of_servers_needs_few_compiles(compiles):
    with compiles() as compiled:
        swept = qjax.sweep(
            MultiServer(0.5, 1, 1), {"servers": range(1, 257)}, measures=["prob_wait"], engine="compiled"
        )
    assert (swept.status == Status.OK).all()
    assert sum("run_batch" in name for name in compiled) <= 4
