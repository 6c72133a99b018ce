import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from unoptimised import jit_unoptimised

import qjax
from qjax import Status
from qjax.models import DeterministicBalking, ImpatientVacation, MultiServer, RetrialVacation

QUEUE = ImpatientVacation(4, 5, 2, 2, 0.5)
VACATION = {"vacation_end_rate": (0.05, 50)}
BOTH = {"service_rate": (1, 30), "vacation_end_rate": (0.1, 60)}
# With no impatience and the same speed on vacation this is M/M/1, whose optima are known: the mean is λ / (μ − λ).
PLAIN = ImpatientVacation(4, 1, 1, 1e9, 0)
SPEED = {"service_rate": (0.5, 100)}


def vacation_cost(price=2.0):
    return lambda q, s: 2 * s.mean_in_system + 25 * s.abandon_rate + price * q.vacation_end_rate


def staffing(served=0.98, sojourn=0.5, queue=QUEUE, over=BOTH, unit=1.0, **options):
    limits = {"served": lambda q, s: s.prob_served - served, "sojourn": lambda q, s: sojourn - s.mean_sojourn}
    return qjax.minimize(lambda q, s: unit * (3 * q.service_rate + q.vacation_end_rate), queue, over, limits, **options)


def test_the_vacation_rate_of_least_cost(compiles):
    best = qjax.minimize(vacation_cost(), QUEUE, VACATION)
    assert best.status == Status.OK
    assert float(best.cost) == pytest.approx(17.397028997412338, rel=1e-12)
    assert best.queue == QUEUE.replace(vacation_end_rate=best.queue.vacation_end_rate)
    assert best.queue.vacation_end_rate == pytest.approx(2.1362130537992683, rel=1e-7)
    assert float(best.solution.mean_in_system) == pytest.approx(float(best.queue.solve().mean_in_system), rel=1e-14)
    assert best.at_bound == {"vacation_end_rate": 0}
    assert best.path["vacation_end_rate"][-1] == best.queue.vacation_end_rate
    assert len(best.path["cost"]) > 1
    with compiles() as compiled:
        dearer = qjax.minimize(vacation_cost(3.0), QUEUE.replace(arrival_rate=3), {"vacation_end_rate": (0.1, 9)})
    assert dearer.status == Status.OK
    assert not compiled.of_models


@pytest.mark.parametrize(("bounds", "side"), [((3, 50), -1), ((0, 1.1), 1), ((3, 3), None)])
def test_an_optimum_on_a_bound_is_exactly_there(bounds, side):
    best = qjax.minimize(vacation_cost(), QUEUE, {"vacation_end_rate": bounds})
    assert best.queue.vacation_end_rate == bounds[side == 1]
    assert side is None or best.at_bound == {"vacation_end_rate": side}


@pytest.mark.slow
def test_two_service_levels_bind_and_their_prices_are_the_slopes():
    best = staffing()
    assert float(best.cost) == pytest.approx(27.164964654007484, rel=1e-9)
    assert best.binding.all()
    assert ((best.slack >= 0) & (best.slack < 1e-10)).all()
    step, nearby = 1e-5, functools.partial(staffing, engine="compiled")
    slopes = [nearby(served=0.98 + step).cost - nearby(served=0.98 - step).cost]
    slopes += [nearby(sojourn=0.5 - step).cost - nearby(sojourn=0.5 + step).cost]
    np.testing.assert_allclose(best.shadow_prices, np.array(slopes) / (2 * step), rtol=1e-5)
    assert "served             binds, shadow price 374.77" in str(best)


@pytest.mark.slow
@pytest.mark.parametrize(("time", "money"), [(1e-4, 1e8), (1e6, 1e-12)])
def test_units_do_not_matter(time, money):
    queue = QUEUE.replace(**{name: x * time for name, x in QUEUE._reals().items()})
    over = {name: (low * time, high * time) for name, (low, high) in BOTH.items()}
    best = staffing(sojourn=0.5 / time, queue=queue, over=over, unit=money)
    assert float(best.cost) == pytest.approx(27.164964654007484 * time * money, rel=1e-9)


@pytest.mark.slow
def test_a_stable_sliver_is_found():
    best = staffing(0.0, 1e9, over={"service_rate": (1e-3, 4.004), "vacation_end_rate": (0.1, 60)})
    assert best.status == Status.NOT_CONVERGED
    assert "saturation" in best.message
    best = staffing(0.0, 500.0, over={"service_rate": (1e-3, 4.004), "vacation_end_rate": (0.1, 60)})
    assert best.status == Status.OK
    assert best.solution.mean_sojourn == pytest.approx(500, rel=1e-10)


@pytest.mark.slow
def test_no_feasible_point_names_the_constraint_and_the_miss():
    best = staffing(sojourn=0.01, served=0.0)
    nearest = QUEUE.replace(service_rate=30, vacation_end_rate=60).solve().mean_sojourn
    assert best.status == best.solution.status == Status.INFEASIBLE
    assert np.isnan([best.cost, best.queue.service_rate, best.solution.mean_in_system]).all()
    assert best.message.endswith(f"misses sojourn by {float(nearest) - 0.01:.6g}")
    unstable = staffing(over=BOTH | {"service_rate": (1, 2)})
    assert unstable.status == Status.INFEASIBLE
    assert "the least traffic_intensity is 2," in unstable.message


@pytest.mark.slow
def test_an_optimum_at_a_kink():
    def cost(q, s):
        return q.service_rate + 100 * jnp.maximum(s.mean_in_system - 1.5, 0) + 5 * abs(q.vacation_end_rate - 3)

    best = qjax.minimize(cost, QUEUE, BOTH)
    assert best.status == Status.OK
    assert (best.solution.mean_in_system, best.queue.vacation_end_rate) == pytest.approx((1.5, 3), rel=1e-10)


@pytest.mark.slow
def test_an_integer_with_a_real():
    def cost(q, s):
        return s.mean_in_system + 40 * s.block_rate + 6 / q.service_time

    best = qjax.minimize(cost, DeterministicBalking(1, 1, 0.8, 5), {"service_time": (0.1, 3), "capacity": range(1, 21)})
    assert best.queue.capacity == 12
    assert float(best.cost) == pytest.approx(8.272941828961278, rel=1e-11)


def test_an_integer_alone_which_the_cost_may_use_as_one():
    queue, rent = DeterministicBalking(1.1, 1, 0.8, 5), {n: n**0.5 for n in range(5, 17)}
    sizes = qjax.sweep(queue, {"capacity": list(rent)}, measures="prob_full")
    over = {"capacity": (5, 16)}
    best = qjax.minimize(lambda q, s: rent[q.capacity], queue, over, [lambda q, s: 0.01 - s.prob_full])
    assert best.queue.capacity == sizes.capacity[sizes.prob_full <= 0.01][0]
    none = qjax.minimize(lambda q, s: rent[q.capacity], queue, over, [lambda q, s: 1e-9 - s.prob_full])
    assert (none.status, none.nearest) == (Status.INFEASIBLE, {"capacity": 16})


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.adam(0.02), optax.sgd(0.01, momentum=0.9), optax.lbfgs()])
def test_any_optax_optimiser(optimizer):
    best = qjax.minimize(vacation_cost(), QUEUE, VACATION, optimizer=optimizer, starts=16)
    assert float(best.cost) == pytest.approx(17.397028997412338, rel=1e-12)


@pytest.mark.slow
def test_an_unstable_start_on_the_retrial_queue():
    best = qjax.minimize(
        lambda q, s: 5 * s.mean_in_system + 3 * q.service_rate + 2 * q.vacation_end_rate,
        RetrialVacation(1, 1, 0.5, 2, 0.8, 0.2, 0.4, 0.8),
        {"service_rate": (0.5, 20), "vacation_end_rate": (0.05, 10)},
    )
    assert float(best.cost) == pytest.approx(18.29234311050964, rel=1e-11)


@pytest.mark.slow
def test_the_optimum_is_differentiable_in_parameters_and_prices():
    def optimum(x):
        λ, price, limit = x
        limits = [lambda q, s: limit - s.mean_in_system]
        best = qjax.minimize(
            lambda q, s: s.mean_in_system + price * q.service_rate, PLAIN.replace(arrival_rate=λ), SPEED, limits
        )
        return jnp.array([best.queue.service_rate, best.cost])

    def known(x):
        λ, price, limit = x
        μ = jnp.minimum(λ + jnp.maximum(jnp.sqrt(λ / price), λ / limit), 100)
        return jnp.array([μ, λ / (μ - λ) + price * μ])

    slopes = jit_unoptimised(jax.jacrev(optimum))
    for x in np.array([[4, 2, 9], [4, 2, 1], [4, 1e-5, 1]]):  # free, on the constraint, on the bound
        np.testing.assert_allclose(slopes(x), jax.jacrev(known)(x), rtol=1e-6, atol=1e-9)
    assert np.isfinite(slopes(np.array([200.0, 2, 1]))).all()


@pytest.mark.slow
def test_the_second_derivative_of_the_best_cost():
    def least(price):
        return qjax.minimize(lambda q, s: s.mean_in_system + price * q.service_rate, PLAIN, SPEED).cost

    assert jax.hessian(least)(2.0) == pytest.approx(-(2**-1.5), rel=1e-6)  # the least cost is 4 √price + 4 price


def test_a_pytree_or_a_pickle_of_an_optimum_does_not_depend_on_its_functions():
    def best(wage):
        queue = MultiServer(arrival_rate=4, service_rate=1, servers=1)
        return qjax.minimize(lambda q, s: s.mean_in_system + wage * q.servers, queue, {"servers": range(5, 9)})

    traces = []

    @jax.jit
    def passed_on(optimum):
        traces.append(optimum.constraints)
        return optimum

    assert [passed_on(best(wage)).queue.servers for wage in (1.0, 5.0)] == [6, 5]
    assert len(traces) == 1
    assert pickle.loads(pickle.dumps(best(1.0))).queue.servers == 6
    with jax.checking_leaks():
        assert jax.grad(lambda wage: ((found := best(wage)).cost, found), has_aux=True)(1.0)[0] == pytest.approx(6)


def test_an_optimum_at_every_point_of_a_grid():
    def cost(q, s):
        return vacation_cost(q.price)(q, s)

    grid = {"arrival_rate": [-1, 1, 4, 6], "price": np.linspace(1, 3, 41)}
    ds = qjax.minimize(cost, QUEUE, VACATION, constants={"price": 2}, grid=grid, measures=["prob_served"])
    assert list(ds) == ["vacation_end_rate", "cost", "prob_served", "vacation_end_rate_at_bound", "status", "error"]
    assert (ds.status.T == [Status.INVALID, Status.OK, Status.OK, Status.INFEASIBLE]).all()
    assert "vacation_end_rate" not in ds.attrs
    for rate, price in [(1, 1.0), (4, 3.0)]:

        def plain(x, queue=QUEUE.replace(arrival_rate=rate), price=price):  # noqa: B008
            return float(
                vacation_cost(price)(queue.replace(vacation_end_rate=x), queue.replace(vacation_end_rate=x).solve())
            )

        expected = scipy.optimize.minimize_scalar(plain, bounds=(0.05, 50), options={"xatol": 1e-9})
        assert ds.cost.sel(arrival_rate=rate, price=price) == pytest.approx(expected.fun, rel=1e-12)


@pytest.mark.slow
def test_arrays_of_parameters_broadcast():
    rates = np.linspace(1, 9, 70)
    best = qjax.minimize(lambda q, s: s.mean_in_system + q.service_rate, PLAIN.replace(arrival_rate=rates), SPEED)
    np.testing.assert_allclose(best.queue.service_rate, rates + np.sqrt(rates), rtol=1e-7)


@pytest.mark.slow
def test_integers_at_every_point_of_a_grid():
    queue, limits = DeterministicBalking(1, 1, 0.8, 5), [lambda q, s: 0.01 - s.prob_full]
    grid = {"arrival_rate": np.linspace(0.2, 1.1, 10)}
    ds = qjax.minimize(lambda q, s: q.capacity, queue, {"capacity": range(1, 17)}, limits, grid=grid)
    sizes = qjax.sweep(queue, grid | {"capacity": range(1, 17)}, measures="prob_full")
    np.testing.assert_array_equal(ds.capacity, (sizes.prob_full <= 0.01).idxmax("capacity"))


@pytest.mark.slow
def test_a_trade_off_curve():
    levels = np.array([0.001, 0.1, 0.5, 2.0])
    ds = qjax.trade_off(lambda q, s: q.service_rate, PLAIN, SPEED, "mean_sojourn", at_most=levels)
    np.testing.assert_allclose(ds.cost, [np.nan, *(4 + 1 / levels[1:])], rtol=1e-7)
    np.testing.assert_allclose(ds.shadow_price.sel(constraint="mean_sojourn")[1:], levels[1:] ** -2, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"over": {}}, "over must name"),
        ({"over": {"vacation_rate": (1, 2)}}, "did you mean 'vacation_end_rate'"),
        ({"over": {"service_rate": (2, 1)}}, "two finite numbers"),
        ({"over": {"service_rate": (1, np.inf)}}, "two finite numbers"),
        ({"over": {"service_rate": (-1, 2)}}, "leave its range"),
        ({"over": {"service_rate": range(1, 10**6)}}, "limit is 10,000"),
        ({"subject_to": [lambda q, s: s.prob_served >= 0.9]}, "returns a comparison"),
        ({"subject_to": ["prob_served >= 0.9"]}, "must be a function"),
        ({"cost": lambda q, s: jnp.ones(2)}, "must return one number"),
        ({"constants": {"mean_wait": 1}}, "name that is taken"),
        ({"optimizer": "adam"}, "optax optimiser"),
        ({"subjectto": []}, "did you mean 'subject_to'"),
        ({"grid": VACATION}, "both swept and optimised"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        qjax.minimize(**{"cost": vacation_cost(), "queue": QUEUE, "over": VACATION} | arguments)


def test_a_queue_takes_its_best_integer_even_under_grad():
    queue = qjax.models.MultiServer(4, 1, 1)

    def wait(rate, read):
        best = qjax.minimize(lambda q, s: s.mean_in_system + q.servers, queue.replace(arrival_rate=rate), over)
        return read(best, queue.replace(arrival_rate=rate)).solve().mean_wait

    over = {"servers": range(1, 10)}
    expected = jax.value_and_grad(lambda rate: queue.replace(arrival_rate=rate, servers=6).solve().mean_wait)(4.0)
    for read in (lambda best, start: start.replace(**best.parameters), lambda best, _: best.queue):
        assert wait(4.0, read) == pytest.approx(expected[0])
        assert jax.grad(wait)(4.0, read) == pytest.approx(expected[1])
