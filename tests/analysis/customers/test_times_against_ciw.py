"""Whole laws against Ciw, an outside simulator that follows each customer."""

import ciw
import numpy as np
import pytest
from following_cases import Lottery
from scipy import stats
from simulation.test_against_ciw import RUNS, records_by_run

import qjax
from qjax.models import GeneralService, MultiServer

pytestmark = pytest.mark.slow
exponential = ciw.dists.Exponential


@pytest.mark.parametrize(
    ("queue", "network"),
    [
        (
            MultiServer(3.5, 1, 3, 8, 0.8),
            {"number_of_servers": 3, "queue_capacities": 5, "reneging_time_distributions": exponential(0.8)},
        ),
        (Lottery(1.4, 1, 2), {"number_of_servers": 2, "service_disciplines": ciw.disciplines.SIRO}),
        (GeneralService(0.6, qjax.Deterministic(1)), {"service_distributions": ciw.dists.Deterministic(1)}),
        (
            GeneralService(1.1, qjax.Gamma(1, 0.5), 4),
            {"service_distributions": ciw.dists.Gamma(0.5, 2), "queue_capacities": 3},
        ),
    ],
    ids=["Erlang A", "random order", "M/D/1", "M/G/1/K"],
)
def test_a_law_is_that_of_simulated_customers(queue, network):
    usual = {"arrival_distributions": exponential(queue.arrival_rate), "service_distributions": exponential(1)}
    runs = list(records_by_run(1500 / queue.arrival_rate, **{"number_of_servers": 1, **usual, **network}))
    for law, kinds, stays in (queue.sojourn(), ["service"], True), (queue.wait("joined"), ["service", "renege"], False):
        limits = np.asarray(law.quantile(np.array([0.6, 0.8, 0.95])))
        times = [
            [x.exit_date - x.arrival_date if stays else x.waiting_time for x in run if x.record_type in kinds]
            for run in runs
        ]
        late = np.array([np.mean(np.array(some)[:, None] > limits, axis=0) for some in times])
        half_width = stats.t.ppf(0.9995, RUNS - 1) * stats.sem(late)
        assert (abs(late.mean(axis=0) - law.sf(limits)) < half_width).all()
        assert (half_width < 0.07).all()
