"""The entry to control: every kind of model, slopes, many points, and what is refused."""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles.decisions import Shared, Speeds, limit_law

import qjax
from qjax import Exponential, Move, Status, models

VACATION, GEARS = models.ImpatientVacation(4, 5, 2, 2, 0.5), {"gear": range(3)}


def close(expected, share=1e-8):
    return pytest.approx(np.asarray(expected), rel=share, nan_ok=True)


def size(q, s):
    return s.mean_in_system


class Batches(qjax.Chain):
    arrivals: qjax.ArrivalProcess
    service: qjax.TimeLaw
    batch: qjax.CountLaw
    door: qjax.Probability = 1.0
    leavers = {"served": "in_service"}  # noqa: RUF012

    def transitions(self, n, phase):
        yield n + self.batch, phase, self.door * self.arrivals
        yield n, phase, (1 - self.door) * self.arrivals
        if n > 0:
            yield n - 1, phase, self.service, "served"

    def in_service(self, n, phase):
        return min(n, 1)


class BatchSystem(qjax.System):
    service: qjax.TimeLaw
    batch: qjax.CountLaw
    mode: Literal["open", "shut"] = "open"

    def variables(self):
        return {"in_system": qjax.UNBOUNDED}

    def moves(self, s):
        if self.mode == "open":
            yield Move(0.25, in_system=s.in_system + self.batch)
        yield Move(self.service, when=s.in_system > 0, in_system=s.in_system - 1, name="served")


BATCHES = Batches(Exponential(4), Exponential(1), qjax.Geometric(2))


@pytest.mark.parametrize(
    ("queue", "name"),
    [
        (VACATION, "service_rate"),
        (models.BatchVacation(1, 3, 0.5, 2, 0.6, 0.4, qjax.Geometric(1.5)), "service_rate"),
        (models.GeneralService(0.5, Exponential(1), 9), "arrival_rate"),
        (models.MultiServer(4, 1, 5, capacity=9, impatience_rate=0.3), "servers"),
        (models.MultiServerRetrial(1, 1, 2, 1), "retrial_rate"),
        (models.PhaseTypeQueue(Exponential(1), Exponential(1.5), servers=2, capacity=6), "servers"),
        (models.RetrialVacation(1, 2, 0.5, 2, 0.8, 0.2, 0.4, 0.8), "service_rate"),
        (
            models.SlottedRetrial(arrival_prob=0.1, join_prob=0.9, retry_prob=0.5, service=qjax.Geometric(2)),
            "join_prob",
        ),
        (BATCHES, "door"),
        (BatchSystem(Exponential(1), qjax.Geometric(2)), "mode"),
    ],
    ids=lambda x: x if isinstance(x, str) else type(x).__name__,
)
def test_a_single_choice_gives_the_steady_state(queue, name):
    found, solved = qjax.control(size, queue, {name: [getattr(queue, name)]}).solution.measures, queue.solve().measures
    assert set(solved) - set(found) <= {"traffic_intensity", "mean_sojourn_served", "service_level"} | (
        {"prob_wait", "prob_full"} if name == "arrival_rate" else set()
    )
    assert found == pytest.approx({name: solved[name] for name in found}, rel=1e-9)


def test_batches_and_exponential_clocks_have_the_best_threshold_from_both_front_ends():
    n = np.arange(70)
    jumps, down = np.triu(0.25 * 0.5 ** (n - n[:, None]), 1), np.eye(70, k=-1)
    expected = min(limit_law(down + jumps * (n < room)[:, None]) @ (n - 8.0 * (n > 0)) for room in range(12))

    def cost(q, s):
        return s.mean_in_system - 8 * s.flow_served

    chain = qjax.control(cost, BATCHES, {"door": [0, 1]})
    system = qjax.control(cost, BatchSystem(Exponential(1), qjax.Geometric(2)), {"mode": ["shut", "open"]})
    assert np.array([chain.cost, system.cost]) == close([expected] * 2, 1e-10)
    assert (chain.policy.door.values[:20] == (system.policy["mode"].values[:20] == "open")).all()
    assert chain.policy.door.dims == ("n",)


def test_a_chosen_parameter_costs_what_it_is_in_each_state():
    """With as many servers as customers up to 3, the price of a server is that of its work."""
    queue = models.MultiServer(2, 1, 3)
    best = qjax.control(lambda q, s: s.mean_in_system + 0.5 * q.servers, queue, {"servers": range(4)})
    assert best.policy.servers.values[:6].tolist() == [0, 1, 2, 3, 3, 3]
    assert best.cost == close(queue.solve().mean_in_system + 0.5 * 2, 1e-12)


def test_a_choice_that_changes_nothing_is_the_first():
    best = qjax.control(size, VACATION, {"vacation_service_rate": [2, 0, 4]})
    assert (best.policy.vacation_service_rate.sel(phase="normal")[1:] == 2).all()
    assert (best.policy.vacation_service_rate.sel(phase="vacation")[1:] == 4).all()


def least(arrival_rate, holding=1.0):
    queue = Speeds(arrival_rate, [2, 4, 7], [0, 6, 30])
    return qjax.control(lambda q, s: holding * s.mean_in_system + s.bill, queue, GEARS)


def difference(function, at, step=1e-5):
    return (function(at + step) - function(at - step)) / (2 * step)


def test_slopes_in_parameters_and_in_prices_that_the_cost_closes_over():
    def cost(*point):
        return least(*point).cost

    expected = [difference(cost, 3.0), least(3.0).solution.mean_in_system]
    assert np.array(jax.grad(cost, (0, 1))(3.0, 1.0)) == close(expected, 1e-8)
    assert np.array(jax.jit(jax.grad(cost, (0, 1)))(3.0, 1.0)) == close(expected, 1e-8)
    assert jax.hessian(cost)(3.0) == close(difference(jax.grad(cost), 3.0), 1e-7)


def test_slopes_in_the_arrays_of_a_system():
    def cost(queue):
        return qjax.control(lambda q, s: 3 * s.mean_left + 2 * s.mean_right, queue, {"serves_left": [True, False]}).cost

    queue = Shared([0.2, 0.3], [1, 2], serves_left=False)
    expected = jax.grad(lambda q: 3 * q.solve().mean_left + 2 * q.solve().mean_right)(queue)
    found = jax.grad(cost)(queue)
    assert np.append(found.arrivals, found.rates) == close(np.append(expected.arrivals, expected.rates))


def test_the_slope_in_a_rate_of_zero_is_that_from_above():
    assert jax.grad(lambda x: least(x).cost)(0.0) == close(least(1e-9).cost / 1e-9, 1e-6)


def test_arrays_vmap_and_grids_give_what_single_points_do():
    rates, expected = np.array([1.0, 3.0, 9.0]), [least(1.0).cost, least(3.0).cost, np.nan]
    swept = qjax.control(
        lambda q, s: q.holding * s.mean_in_system + s.bill,
        Speeds(1, [2, 4, 7], [0, 6, 30]),
        GEARS,
        constants={"holding": 1},
        grid={"holding": [1, 2], "arrival_rate": rates[:2]},
    )
    assert swept.cost.sel(holding=1).values == close(expected[:2], 1e-13)
    assert swept.mean_in_system[1, 1] == close(least(3.0, 2.0).solution.mean_in_system, 1e-13)
    many = least(rates)
    assert many.cost == close(np.array(expected), 1e-13)
    assert many.policy.gear.dims == ("point", "n")
    assert many.policy.gear[1, :30].values.tolist() == least(3.0).policy.gear[:30].values.tolist()
    mapped = jax.vmap(least)(jnp.array([1.0, 3.0, -1.0]))
    assert mapped.cost == close(np.array(expected), 1e-13)
    assert [many.status.tolist(), mapped.status.tolist()] == [[0, 0, Status.UNSTABLE], [0, 0, Status.INVALID]]
    with pytest.raises(ValueError, match="none under jit"):
        _ = mapped.policy


def test_a_grid_may_vary_a_count():
    def cost(q, s):
        return s.mean_in_system + q.servers * q.service_rate**2

    queue, choose = models.MultiServer(1, 1, 1, capacity=5), {"service_rate": [0.5, 2]}
    swept = qjax.control(cost, queue, choose, grid={"servers": [1, 2, 3, 7]})
    expected = [qjax.control(cost, queue.replace(servers=c), choose).cost for c in (1, 2, 3)]
    assert swept.cost.values[:3] == close(expected, 1e-13)
    assert swept.status[3] == Status.INVALID


def test_a_linear_cost_may_be_written_with_arrays_and_conditions_on_parameters():
    def cost(q, s):
        weighed = jnp.array([2.0, 25.0]) @ jnp.array([s.mean_in_system, s.abandon_rate])
        return weighed + jnp.where(q.vacation_end_rate > 1, s.prob_vacation, 0) / 4

    def plainly(q, s):
        return 2 * s.mean_in_system + 25 * s.abandon_rate + (q.vacation_end_rate - 0.5) / 30 * s.prob_vacation

    found, expected = (qjax.control(x, VACATION, {"vacation_end_rate": [0.5, 8]}).cost for x in (cost, plainly))
    assert found == close(expected, 1e-13)


@pytest.mark.parametrize(
    ("cost", "complaint"),
    [
        (lambda q, s: s.mean_in_system**2, "must be linear"),
        (lambda q, s: s.mean_in_system * s.prob_busy, "must be linear"),
        (lambda q, s: 1 / s.throughput, "must be linear"),
        (lambda q, s: jnp.maximum(s.mean_in_system, 100), "must be linear"),
        (lambda q, s: jnp.where(s.prob_busy > 2, 1.0, 0.0), "must be linear"),
        (lambda q, s: s.mean_sojourn, "Little's law"),
        (lambda q, s: s.var_in_system, "var_in_system, which .* is no average"),
        (lambda q, s: s.wait_p95, "wait_p95, which .* is no average"),
        (lambda q, s: s.traffic_intensity, "no average"),
        (lambda q, s: 1 / (q.service_rate - 5), "not a finite number"),
        (3, "must be a function"),
    ],
)
def test_a_cost_that_states_do_not_have_is_refused(cost, complaint):
    with pytest.raises(ValueError, match=complaint):
        qjax.control(cost, VACATION, {"service_rate": [5, 6]})


def test_what_arrivals_find_is_no_average_if_their_rate_is_chosen():
    with pytest.raises(ValueError, match="prob_wait, which"):
        qjax.control(lambda q, s: s.prob_wait, models.MultiServer(1, 2, 1), {"arrival_rate": [0.5, 1]})


class Falls(qjax.Chain):
    service_rate: float = 2.0

    def transitions(self, n, phase):
        yield n + 1, phase, 1.0
        if n > 0:
            yield n - 1, phase, self.service_rate


@pytest.mark.parametrize(
    ("queue", "choose", "complaint"),
    [
        (BATCHES.replace(service=qjax.Gamma(1, 3)), {"door": [0, 1]}, "service has 3 stages, which a controller"),
        (BATCHES.replace(service=qjax.Deterministic(1)), {"door": [0, 1]}, "service is a general Deterministic"),
        (BATCHES.replace(arrivals=qjax.MMPP([1, 2], [[0, 1], [1, 0]])), {"door": [0, 1]}, "arrivals has 2 stages"),
        (models.GeneralService(0.5, qjax.Deterministic(1)), {"arrival_rate": [0.5]}, "general Deterministic"),
        (models.DeterministicBalking(1, 1, 0.8, 5), {"join_prob": [0, 1]}, "no Markov chain"),
        (models.MultiServerRetrial(1, 1, 2, 1), {"servers": [2, 3]}, "change which phases"),
        (models.MultiServer(1, 1, 1, capacity=2), {"servers": [2, 3]}, "at least servers"),
        (Falls(), {"service_rate": [2, -1]}, "negative rate"),
        (BATCHES, {"service": [Exponential(1)]}, "cannot be chosen"),
        (VACATION, {}, "choose must list"),
        (VACATION, {"servce_rate": [5]}, "did you mean 'service_rate'"),
        (VACATION, {"service_rate": 5}, "a list of the values"),
        (VACATION, {"service_rate": []}, "from 1 to 1,024 values"),
        (VACATION, {"service_rate": range(10**12)}, "from 1 to 1,024 values"),
        (VACATION, {"service_rate": [-1]}, "at least 0"),
        (VACATION, {"service_rate": [[5, 6]]}, "one plain value"),
        (VACATION, {"service_rate": range(40), "arrival_rate": range(40)}, "1,600 combinations"),
        (models.MultiServer, {"servers": [1]}, "must be a model"),
    ],
)
def test_a_model_or_a_choice_that_cannot_be_controlled_is_refused(queue, choose, complaint):
    with pytest.raises(ValueError, match=complaint):
        qjax.control(size, queue, choose)


def test_a_chosen_parameter_cannot_be_swept():
    with pytest.raises(ValueError, match="both swept and chosen"):
        qjax.control(size, VACATION, {"service_rate": [5, 6]}, grid={"service_rate": [5]})
