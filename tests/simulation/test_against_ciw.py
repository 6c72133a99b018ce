"""Solves and simulations against Ciw, an outside simulator that follows each customer."""

import ciw
import numpy as np
import pytest
from scipy import stats

import qjax
from qjax.models import DeterministicBalking, MultiServer

pytestmark = pytest.mark.slow
RUNS = 12


def records_by_run(horizon, **network):
    """For each run, the records of those who arrived well clear of its ends."""
    for seed in range(RUNS):
        ciw.seed(seed)
        simulation = ciw.Simulation(ciw.create_network(**{name: [value] for name, value in network.items()}))
        simulation.simulate_until_max_time(horizon)
        yield [record for record in simulation.get_all_records() if 0.05 < record.arrival_date / horizon < 0.95]


def assert_agrees(queue, runs):
    exact, sim = queue.solve().measures, qjax.simulate(queue, events=16_384, confidence=0.999).measures
    for name in runs[0]:
        values = [run[name] for run in runs]
        mean, half_width = np.mean(values), stats.t.ppf(0.9995, RUNS - 1) * stats.sem(values)
        assert abs(mean - exact[name]) <= half_width < 0.25 * mean, name
        assert abs(mean - sim[name]) <= np.hypot(half_width, sim[name].half_width), name


def test_deterministic_service_with_balking():
    def measure(records):
        served = [record for record in records if record.record_type == "service"]
        return {
            "prob_served": len(served) / len(records),
            "mean_wait": np.mean([record.waiting_time for record in served]),
            "prob_full": np.mean([record.record_type == "rejection" for record in records]),
        }

    runs = records_by_run(
        2500,
        arrival_distributions=ciw.dists.Exponential(1.3),
        service_distributions=ciw.dists.Deterministic(1),
        number_of_servers=1,
        queue_capacities=3,
        baulking_functions=lambda n, **_: 0.2,
    )
    assert_agrees(DeterministicBalking(1.3, 1, 0.8, 4), [measure(records) for records in runs])


@pytest.mark.parametrize("capacity", [None, 8])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"impatience_rate": 0.8}, ciw.dists.Exponential(0.8)),
        ({"patience": qjax.Uniform(0.2, 1.5)}, ciw.dists.Uniform(0.2, 1.5)),
    ],
    ids=["exponential", "uniform"],
)
def test_customers_who_give_up(capacity, ours, theirs):
    def measure(records):
        joined = [record for record in records if record.record_type != "rejection"]
        served = [record for record in joined if record.record_type == "service"]
        return {
            "prob_served": len(served) / len(records),
            "prob_wait": sum(record.waiting_time > 0 for record in joined) / len(records),
            "mean_wait": np.mean([record.waiting_time for record in joined]),
            "service_level": sum(record.waiting_time <= 0.3 for record in served) / len(records),
        }

    runs = records_by_run(
        400,
        arrival_distributions=ciw.dists.Exponential(5.5),
        service_distributions=ciw.dists.Exponential(1),
        number_of_servers=5,
        queue_capacities=capacity - 5 if capacity else float("inf"),
        reneging_time_distributions=theirs,
    )
    assert_agrees(MultiServer(5.5, 1, 5, capacity, target_wait=0.3, **ours), [measure(records) for records in runs])
